"""A pass that keeps a weighted sample of the rows, in which rare levels and rare outcomes are all but complete.

A row's chance is about its leverage within its block, among the rows with its outcome. Where the sample grows too
large, every chance is halved.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Engine, Shape
from ooreg.blocks.factors import INDICATOR, Factors
from ooreg.blocks.products import add_transposed_times, times

_SHARE = 1 / 20
"""Of a block's rows. Half are spread evenly over its levels, and half over its rows."""
_DRAW, _CHANCE, _Y, _WEIGHTS, _OFFSET, _TRIALS, _COLUMNS = range(7)


@dataclass
class Thinned:
    most_rows: int
    scale: float = 1.0
    """A row is kept while its draw is below this times its chance."""
    numbers: list[np.ndarray] = field(default_factory=list)
    """Pieces, with a row for each of the vectors above, each dense column, and each number within levels."""
    codes: list[np.ndarray] = field(default_factory=list)
    entries: Any = None
    has_trials: bool = False

    def merge(self, other: Thinned) -> Thinned:
        self.numbers, self.codes = self.numbers + other.numbers, self.codes + other.codes
        self.entries = self.entries if other.entries is None else other.entries
        self.scale, self.has_trials = min(self.scale, other.scale), self.has_trials or other.has_trials
        if sum(part.shape[1] for part in self.numbers) > 2 * self.most_rows:
            self._thin()
        return self

    def _thin(self) -> None:
        numbers, codes = np.hstack(self.numbers), np.hstack(self.codes)
        while np.count_nonzero(kept := numbers[_DRAW] < self.scale * numbers[_CHANCE]) > self.most_rows:
            self.scale /= 2
        self.numbers, self.codes = [numbers.compress(kept, axis=1)], [codes.compress(kept, axis=1)]

    def block(self, shape: Shape, engine: Engine) -> Block:
        """Its weights stand for all the rows."""
        self._thin()
        numbers, split = self.numbers[0], _COLUMNS + shape.dense
        return Block(
            numbers[_COLUMNS:split],
            None if self.entries is None else Factors(self.codes[0], numbers[split:], self.entries).as_sparse(),
            numbers[_Y],
            weights=numbers[_WEIGHTS] / np.minimum(1.0, self.scale * numbers[_CHANCE]),
            offset=numbers[_OFFSET] if numbers[_OFFSET].any() else None,
            trials=numbers[_TRIALS] if self.has_trials else None,
            engine=engine,
        )


@dataclass(frozen=True)
class ThinnedPass:
    """For dense columns and factors. With any other sparse columns, it keeps nothing."""

    shape: Shape
    most_rows: int

    @staticmethod
    def row_bytes(shape: Shape) -> int:
        return int(8 * (_COLUMNS + shape.row_values))

    @property
    def state_bytes(self) -> int:
        return 2 * self.most_rows * self.row_bytes(self.shape)

    def start(self) -> Thinned:
        return Thinned(self.most_rows)

    def update(self, state: Thinned, block: Block) -> None:
        if block.sparse is not None and block.factors is None:
            return
        # Copies of one file should not all give the same rows.
        seed = np.array([len(state.numbers), *(column[:16].sum() for column in (block.y, *block.dense))])
        draws, chances = np.random.default_rng(seed.view(np.uint64)).random(block.rows), _chances(block)
        rows = np.flatnonzero(draws < state.scale * chances)
        part, ones = block.take(rows), np.ones(len(rows))
        vectors = [ones if part.weights is None else part.weights, 0 * ones if part.offset is None else part.offset]
        vectors = [draws[rows], chances[rows], part.y, *vectors, ones if part.trials is None else part.trials]
        codes, values, entries = part.factors.parts if part.factors else (np.empty((0, len(rows)), np.uint16), (), None)
        numbers = np.array([*vectors, *part.dense, *values], np.float64)
        state.merge(Thinned(self.most_rows, 1.0, [numbers], [codes], entries, part.trials is not None))


def _chances(block: Block) -> np.ndarray:
    chances = np.full(block.rows, _SHARE)
    if block.factors is None:
        return chances
    levels, positive = replace(block, dense=[]), block.y > 0
    is_level = np.zeros(levels.slots, bool)
    for _, start, size, row in block.factors.entries.tolist():
        is_level[1 + start : 1 + start + size] = row == INDICATOR
    leverages, total = [], 0
    for side in (positive, ~positive):
        counts = np.zeros(levels.slots)
        add_transposed_times(levels, side.astype(np.float64), counts[:0], counts)
        counts *= is_level
        leverages.append(times(levels, np.divide(1, counts, out=counts, where=counts > 0), counts[:0]))
        total += int(np.count_nonzero(counts))
    return chances / 2 + np.where(positive, *leverages) * (_SHARE / 2 * block.rows / total) if total else chances
