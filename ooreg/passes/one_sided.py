"""Passes for columns that separate the response by themselves, as a level does in which every response is zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.factors import INDICATOR
from ooreg.blocks.products import add_transposed_times, times
from ooreg.families.family import Family
from ooreg.passes.base import S, Wrapping
from ooreg.passes.extremes import Extremes
from ooreg.passes.predictor import Predictor

_FIRST_LOOK = 256
"""So many rows settle nearly any dense column."""


@dataclass
class Sides:
    flags: np.ndarray
    """By slot: whether it is positive in a row whose response is above the least; then, below the greatest.

    A negative value sets both.
    """

    def merge(self, other: Sides) -> Sides:
        self.flags |= other.flags
        return self


@dataclass(frozen=True)
class SidesPass:
    family: Family
    shape: Shape

    @property
    def state_bytes(self) -> int:
        return 2 * self.shape.slots

    def start(self) -> Sides:
        flags = np.zeros((2, self.shape.slots), bool)
        flags[1] = not self.family.rises_to_one
        flags[:, 0] = True
        return Sides(flags)

    def update(self, state: Sides, block: Block) -> None:
        if state.flags.all():
            return
        split, sides = 1 + self.shape.dense, (block.y > 0, block.y < (1 if block.trials is None else block.trials))
        for rows in (slice(_FIRST_LOOK), slice(None)):
            for slot in np.flatnonzero(~state.flags[:, :split].all(axis=0)).tolist():
                column = block.dense[slot - 1][rows]
                state.flags[:, slot] |= [bool(column[side[rows]].any() or column.min() < 0) for side in sides]
        if block.sparse is None:
            return
        state.flags[:, split:][:, _signed_slots(block)] = True
        for flags, side in zip(state.flags[:, split:], sides, strict=True):
            if not flags.all():
                sums = np.zeros(1 + len(flags))
                add_transposed_times(replace(block, dense=[]), side.astype(np.float64), sums[:0], sums)
                flags |= sums[1:] != 0


def _signed_slots(block: Block) -> np.ndarray:
    if (factors := block.factors) is None:
        return block.sparse.indices[block.sparse.data < 0]
    signed = [
        start + factors.codes[term][factors.values[row] < 0].astype(np.int64)
        for term, start, _, row in factors.entries.tolist()
        if row != INDICATOR
    ]
    return np.concatenate([np.zeros(0, np.int64), *signed])


def _within(block: Block, slots: np.ndarray) -> np.ndarray:
    """The rows in which any of these slots is positive."""
    found, split = np.zeros(block.rows, bool), 1 + len(block.dense)
    for slot in slots[slots < split]:
        found |= block.dense[slot - 1] > 0
    if (slots >= split).any():
        coef = np.zeros(1 + block.slots - split)
        coef[1 + slots[slots >= split] - split] = 1.0
        found |= times(replace(block, dense=[]), coef, coef[:0]) > 0
    return found


@dataclass(frozen=True)
class ExcludingPass(Wrapping[S]):
    """Another pass, over the rows in which all these slots are zero."""

    slots: np.ndarray

    def update(self, state: S, block: Block) -> None:
        if len(rows := np.flatnonzero(~_within(block, self.slots))):
            self.inner.update(state, block if len(rows) == block.rows else block.take(rows))


@dataclass(frozen=True)
class DistancePass:
    """As `helps`: how far to go along a direction until the rows within these slots are all fitted almost perfectly."""

    slots: np.ndarray
    predictor: Predictor
    direction: Predictor
    ends: tuple[float, float]
    """The predictor that will do for the least response, and for the greatest."""
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        if len(rows := np.flatnonzero(_within(block, self.slots))):
            block = block.take(rows)
            gaps = np.where(block.y > 0, self.ends[1], self.ends[0]) - self.predictor(block)
            state.helps = max(state.helps, float((gaps / self.direction.times(block)).max()))
