"""Passes for absorbed factors: grouped sums and cross-tabulations, then the rows with those effects taken out."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.passes.base import S, Wrapping
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.groups import add_group_sums
from ooreg.passes.pairs import PairSums

# Large arrays are worked on in pieces, so that their temporaries stay small.
_LEVELS_AT_A_TIME = 1 << 13
_CELLS_AT_A_TIME = 1 << 19


@dataclass
class EffectSums:
    totals: ColumnSums
    groups: list[np.ndarray]
    """For each effect, the sums within its levels about `totals.shift`, laid out by `add_group_sums`."""
    pairs: list[PairSums]
    """The weighted products of each two effects, for each pair of their levels."""
    homes: list[np.ndarray | None]
    """For each factor and clustering: a level's cluster, or -1; None once a level is found in two."""
    squares: tuple[np.ndarray, ...] = ()
    """For each varying slope, the weighted squares of its variable within its levels."""
    gram: Gram | None = None
    """Of the columns themselves. Older checkpoints lack it."""

    def move_to(self, shift: np.ndarray) -> None:
        for sums in self.groups:
            for start in range(0, len(sums), _LEVELS_AT_A_TIME):
                part = sums[start : start + _LEVELS_AT_A_TIME]
                if part[:, 0].any():  # Where the rows are sorted, a task has few of the levels.
                    part[:, 1 : 1 + len(shift)] += part[:, :1] * (self.totals.shift - shift)
        self.totals.move_to(shift)

    def merge(self, other: EffectSums) -> EffectSums:
        heavy, light = (self, other) if self.totals.weight >= other.totals.weight else (other, self)
        light.move_to(heavy.totals.shift)
        for ours, theirs in zip([*heavy.groups, *heavy.squares], [*light.groups, *light.squares], strict=True):
            ours += theirs
        for index, pair in enumerate(light.pairs):
            heavy.pairs[index] += pair
        heavy.homes = [_merged_homes(ours, theirs) for ours, theirs in zip(heavy.homes, light.homes, strict=True)]
        heavy.gram = heavy.gram and light.gram and heavy.gram.merge(light.gram)
        heavy.totals = heavy.totals.merge(light.totals)
        return heavy


def _merged_homes(ours: np.ndarray | None, theirs: np.ndarray | None) -> np.ndarray | None:
    if ours is None or theirs is None or ((ours != theirs) & (ours >= 0) & (theirs >= 0)).any():
        return None
    return np.maximum(ours, theirs)


@dataclass(frozen=True)
class EffectsPass:
    shape: Shape
    sizes: tuple[int, ...]
    clusterings: int
    pair_budget: int
    slopes: int = 0
    """How many of the effects, at their end, are varying slopes."""

    @property
    def state_bytes(self) -> int:
        return 8 * sum(self.sizes) * (self.shape.slots + 1 + self.clusterings)

    def start(self) -> EffectSums:
        split = len(self.sizes) - self.slopes
        return EffectSums(
            ColumnPass(self.shape).start(),
            [np.zeros((size, self.shape.slots + 1)) for size in self.sizes],
            [PairSums(sizes, self.pair_budget) for sizes in itertools.combinations(self.sizes, 2)],
            [np.full(size, -1, np.int32) for size in self.sizes[:split] for _ in range(self.clusterings)],
            tuple(map(np.zeros, self.sizes[split:])),
            GramPass(self.shape).start(),
        )

    def update(self, state: EffectSums, block: Block) -> None:
        ColumnPass(self.shape).update(state.totals, block)
        assert state.gram is not None
        GramPass(self.shape).update(state.gram, block)
        # Pairs wait to be summed, and by then the source may have reused its buffers.
        weights, split = None if block.weights is None else block.weights.copy(), len(self.sizes) - self.slopes
        values = [None if own is None else own.copy() for own in block.effect_values]
        weighted = [_product(weights, own) for own in values]
        for codes, amounts, sums in zip(block.effects, weighted, state.groups, strict=True):
            add_group_sums(block, codes, amounts, state.totals.shift, sums)
        for effect, squares in enumerate(state.squares, split):
            np.add.at(squares, block.effects[effect], _product(weighted[effect], values[effect]))
        for (first, second), pair in zip(itertools.combinations(range(len(values)), 2), state.pairs, strict=True):
            pair.add(block.effects[first], block.effects[second], _product(weighted[first], values[second]))
        clusterings = block.clusters[: self.clusterings]
        for index, (codes, clusters) in enumerate(itertools.product(block.effects[:split], clusterings)):
            home = state.homes[index]
            if home is not None and codes is not clusters:
                before = home[codes]
                home[codes] = clusters
                if ((before >= 0) & (before != clusters)).any() or (home[codes] != clusters).any():
                    state.homes[index] = None


def _product(first: Any, second: Any) -> Any:
    """None stands for ones."""
    return second if first is None else first if second is None else first * second


@dataclass(frozen=True)
class WithinPass(Wrapping[S]):
    """Another pass, over some columns and y less their projections on the absorbed effects."""

    slots: np.ndarray
    shift: np.ndarray
    projections: tuple[np.ndarray, ...]
    """For each effect: a row for each level, and a column for each of `slots` and last for y."""
    as_offset: bool = False
    """Whether y stays as it is, and the last column is added to the offset."""

    def update(self, state: S, block: Block) -> None:
        for part in block.pieces(_CELLS_AT_A_TIME // (len(self.slots) + 1)):
            self.inner.update(state, self._within(part))

    def _within(self, block: Block) -> Block:
        values, width = np.empty((len(self.slots) + 1, block.rows)), len(block.dense)
        values[:-1][self.slots == 0] = 1.0
        for place in np.flatnonzero((self.slots > 0) & (self.slots <= width)):
            np.subtract(block.dense[self.slots[place] - 1], self.shift[self.slots[place] - 1], out=values[place])
        if (self.slots > width).any():
            values[:-1][self.slots > width] = block.sparse[:, self.slots[self.slots > width] - width - 1].toarray().T
        np.subtract(0.0 if self.as_offset else block.y, self.shift[-1], out=values[-1])
        for projection, codes, own in zip(self.projections, block.effects, block.effect_values, strict=True):
            if block.compiled:
                from ooreg.linalg.table_kernels import subtract_effects

                subtract_effects(projection, codes, np.empty(0) if own is None else own, values)
            else:
                values -= _product(np.take(projection, codes, axis=0).T, own)
        if not self.as_offset:
            return replace(block, dense=values[:-1], sparse=None, y=values[-1])
        offset = -values[-1] if block.offset is None else block.offset - values[-1]
        return replace(block, dense=values[:-1], sparse=None, offset=offset)
