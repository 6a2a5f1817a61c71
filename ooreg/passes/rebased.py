"""A Gram pass in a better basis: a few columns less what the others explain of them, and factors left as they are."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.factors import INDICATOR
from ooreg.blocks.products import several_times
from ooreg.linalg.gram import Gram
from ooreg.passes.gram import GramPass

_CELLS_AT_A_TIME = 1 << 20


@dataclass(frozen=True)
class RebasedPass:
    """The state's dense slots are the block's own and then the extra columns, and its y is a residual."""

    shape: Shape
    shift: np.ndarray
    centres: np.ndarray
    """By slot: first subtracted from the values of a number within the levels of a factor."""
    extras: np.ndarray
    """A row of coefficients by slot for each extra column; the last is added to y."""

    @functools.cached_property
    def _summed(self) -> GramPass:
        shift = np.append(self.shift[:-1], np.zeros(len(self.extras)))
        return GramPass(replace(self.shape, dense=len(shift) - 1), shift=shift)

    @property
    def state_bytes(self) -> int:
        return self._summed.state_bytes

    def start(self) -> Gram:
        return self._summed.start()

    def update(self, state: Gram, block: Block) -> None:
        for part in block.pieces(_CELLS_AT_A_TIME // len(self.extras)):
            part = self._centred(part)
            *extras, fitted = self._extras(part)
            fitted += part.y - self.shift[-1]
            self._summed.update(state, replace(part, dense=[*part.dense, *extras], y=fitted))

    def _extras(self, block: Block) -> list[np.ndarray]:
        """The first few often have no dense part, as the check of redundant levels has none."""
        dense = np.s_[1 : 1 + self.shape.dense]
        count = int(np.argmax(np.append(self.extras[:, dense].any(axis=1), True)))
        sparse = several_times(replace(block, dense=[]), np.delete(self.extras[:count], dense, axis=1), self.shift[:0])
        return [*sparse, *several_times(block, self.extras[count:], self.shift[:-1])]

    def _centred(self, block: Block) -> Block:
        if block.factors is None or not self.centres.any():
            return block
        values, centres = np.array(block.factors.values, np.float64), self.centres[1 + self.shape.dense :]
        for term, start, _, row in block.factors.entries.tolist():
            if row != INDICATOR:
                values[row] -= centres[start:].take(block.factors.codes[term], mode="clip")
        return replace(block, sparse=replace(block.factors, values=values).as_sparse())
