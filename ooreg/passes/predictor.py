"""The linear predictor of a model: its slopes, and the effects of any absorbed factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.products import times
from ooreg.families.family import Family, RowTerms


@dataclass(frozen=True)
class Predictor:
    coef: np.ndarray
    """By slot, for dense columns less `shift`."""
    shift: np.ndarray
    effects: tuple[np.ndarray, ...] = ()
    """For each absorbed factor, by level."""

    def shifted(self, shift: np.ndarray) -> Predictor:
        """The same predictor, about another shift."""
        first = self.coef[0] + self.coef[1 : 1 + len(shift)] @ (shift - self.shift)
        return replace(self, coef=np.append(first, self.coef[1:]), shift=shift)

    def times(self, block: Block) -> np.ndarray:
        """Its value in each row, without the offset."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = times(block, self.coef, self.shift)
        for effect, codes, own in zip(self.effects, block.effects, block.effect_values, strict=False):
            values += effect[codes] if own is None else effect[codes] * own
        return values

    def __call__(self, block: Block) -> np.ndarray:
        return self.times(block) if block.offset is None else self.times(block) + block.offset

    def terms(self, block: Block, family: Family) -> RowTerms:
        return family.terms(
            self(block), *family.observed(block.y, block.weights, block.trials), compiled=block.compiled
        )
