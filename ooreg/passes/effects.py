"""Passes for absorbed factors: grouped sums and cross-tabulations, then the rows with those effects taken out."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.passes.base import Pass, S
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.groups import add_group_sums
from ooreg.passes.pairs import PairSums

# Large arrays are worked on in pieces, so that their temporaries stay small.
_LEVELS_AT_A_TIME = 1 << 13
_CELLS_AT_A_TIME = 1 << 19


@dataclass
class EffectSums:
    totals: ColumnSums
    groups: list[np.ndarray]
    """For each factor, the sums within its levels about `totals.shift`, laid out by `add_group_sums`."""
    pairs: list[PairSums]
    """The weight of each pair of levels, for each pair of factors."""
    homes: list[np.ndarray | None]
    """For each factor and clustering: a level's cluster, or -1; None once a level is found in two."""

    def merge(self, other: EffectSums) -> EffectSums:
        heavy, light = (self, other) if self.totals.weight >= other.totals.weight else (other, self)
        move = light.totals.shift - heavy.totals.shift
        for ours, theirs in zip(heavy.groups, light.groups, strict=True):
            ours += theirs
            for start in range(0, len(ours), _LEVELS_AT_A_TIME):
                rows = slice(start, start + _LEVELS_AT_A_TIME)
                ours[rows, 1 : 1 + len(move)] += theirs[rows, :1] * move
        for index, pair in enumerate(light.pairs):
            heavy.pairs[index] += pair
        for index, (mine, yours) in enumerate(zip(heavy.homes, light.homes, strict=True)):
            clash = mine is None or yours is None or ((mine != yours) & (mine >= 0) & (yours >= 0)).any()
            heavy.homes[index] = None if clash or mine is None or yours is None else np.maximum(mine, yours)
        heavy.totals = heavy.totals.merge(light.totals)
        return heavy


@dataclass(frozen=True)
class EffectsPass:
    shape: Shape
    sizes: tuple[int, ...]
    clusterings: int
    pair_budget: int

    @property
    def state_bytes(self) -> int:
        return 8 * sum(self.sizes) * (self.shape.slots + 1 + self.clusterings)

    def start(self) -> EffectSums:
        return EffectSums(
            ColumnPass(self.shape).start(),
            [np.zeros((size, self.shape.slots + 1)) for size in self.sizes],
            [PairSums(sizes, self.pair_budget) for sizes in itertools.combinations(self.sizes, 2)],
            [np.full(size, -1, np.int32) for size in self.sizes for _ in range(self.clusterings)],
        )

    def update(self, state: EffectSums, block: Block) -> None:
        ColumnPass(self.shape).update(state.totals, block)
        for codes, sums in zip(block.effects, state.groups, strict=True):
            add_group_sums(block, codes, block.weights, state.totals.shift, sums)
        for (first, second), pair in zip(itertools.combinations(block.effects, 2), state.pairs, strict=True):
            pair.add(first, second, None if block.weights is None else block.weights.copy())
        for index, (codes, clusters) in enumerate(itertools.product(block.effects, block.clusters)):
            home = state.homes[index]
            if home is not None and codes is not clusters:
                before = home[codes]
                home[codes] = clusters
                if ((before >= 0) & (before != clusters)).any() or (home[codes] != clusters).any():
                    state.homes[index] = None


@dataclass(frozen=True)
class WithinPass(Generic[S]):
    """Another pass, over the model's columns and y less their projections on the absorbed factors."""

    inner: Pass[S]
    slots: np.ndarray
    shift: np.ndarray
    projections: tuple[np.ndarray, ...]
    """For each factor: a row for each level, and a column for each of `slots` and last for y."""

    @property
    def state_bytes(self) -> int:
        return self.inner.state_bytes

    def start(self) -> S:
        return self.inner.start()

    def update(self, state: S, block: Block) -> None:
        step = max(1, _CELLS_AT_A_TIME // (len(self.slots) + 1))
        for start in range(0, block.rows, step):
            part = block if step >= block.rows else block.take(np.arange(start, min(start + step, block.rows)))
            self.inner.update(state, self._within(part))

    def _within(self, block: Block) -> Block:
        fitted: Any = np.take(self.projections[0], block.effects[0], axis=0)
        for projection, codes in zip(self.projections[1:], block.effects[1:], strict=True):
            fitted += np.take(projection, codes, axis=0)
        values, width = np.empty((len(self.slots) + 1, block.rows)), len(block.dense)
        for place in np.flatnonzero(self.slots <= width):
            np.subtract(block.dense[self.slots[place] - 1], self.shift[self.slots[place] - 1], out=values[place])
        if block.sparse is not None:
            values[:-1][self.slots > width] = block.sparse[:, self.slots[self.slots > width] - width - 1].toarray().T
        np.subtract(block.y, self.shift[-1], out=values[-1])
        values -= fitted.T
        return replace(block, dense=values[:-1], sparse=None, y=values[-1])
