"""Passes that prepare absorbed effects: what each level's rows are like, and the centres of varying slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.passes.base import S, States, Sums, Wrapping

ROWS, ABOVE_ZERO, BELOW_ONE, CODES = range(4)
"""The rows of a census. From `CODES` on, there is one for each factor."""


@dataclass(frozen=True)
class CensusPass:
    """For each factor, sums over each level's rows, leaving out those with a level that is `gone`.

    Where a level has one row, the sums of the factors' codes tell which other levels that row has.
    """

    gone: tuple[np.ndarray, ...]
    family: Family | None
    """If given, the rows whose response is off each end of its range are counted."""
    frequency: bool
    with_codes: bool

    @property
    def _height(self) -> int:
        return CODES + (len(self.gone) if self.with_codes else 0)

    @property
    def state_bytes(self) -> int:
        return 8 * self._height * sum(map(len, self.gone))

    def start(self) -> States:
        return States([Sums(np.zeros((self._height, len(flags)))) for flags in self.gone])

    def update(self, state: States, block: Block) -> None:
        factors, counted = block.effects[: len(self.gone)], np.ones(block.rows)
        for flags, codes in zip(self.gone, factors, strict=True):
            if flags.any():
                counted[flags[codes]] = 0.0
        amounts = {ROWS: counted * block.weights if self.frequency and block.weights is not None else counted}
        if self.family is not None:
            self.family.check(block.y, block.trials)
            y = self.family.observed(block.y, None, block.trials)[0]
            amounts |= {ABOVE_ZERO: counted * (y > 0), BELOW_ONE: counted * (y < 1)}
        if self.with_codes:
            amounts |= {CODES + factor: counted * codes for factor, codes in enumerate(factors)}
        for factor, sums in enumerate(state.parts):
            places = factors[factor].astype(np.intp)
            for row in amounts.keys() - {CODES + factor}:
                np.add.at(sums.values[row], places, amounts[row])


@dataclass(frozen=True)
class CentresPass:
    """For each varying slope, the weight of each level and the weighted sum of its variable."""

    sizes: tuple[int, ...]

    @property
    def state_bytes(self) -> int:
        return 16 * sum(self.sizes)

    def start(self) -> States:
        return States([Sums(np.zeros((2, size))) for size in self.sizes])

    def update(self, state: States, block: Block) -> None:
        weights = np.ones(block.rows) if block.weights is None else block.weights
        for sums, codes, values in zip(state.parts, block.effects[-len(self.sizes) :], block.slopes, strict=True):
            np.add.at(sums.values[0], codes, weights)
            np.add.at(sums.values[1], codes, weights * values)


@dataclass(frozen=True)
class CentredPass(Wrapping[S]):
    """Another pass, with the variable of each varying slope less its level's centre."""

    centres: tuple[np.ndarray, ...]

    def update(self, state: S, block: Block) -> None:
        slopes = zip(block.slopes, self.centres, block.effects[-len(self.centres) :], strict=True)
        self.inner.update(state, replace(block, slopes=tuple(own - centre[codes] for own, centre, codes in slopes)))
