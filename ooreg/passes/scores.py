"""Passes for sandwich covariances: the rows' scores, squared row by row or summed within clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.products import quadratic_form, times_matrix
from ooreg.errors import BudgetError
from ooreg.families.family import Family
from ooreg.options import format_bytes
from ooreg.passes.base import Pass
from ooreg.passes.gram import GramPass
from ooreg.passes.groups import add_group_sums
from ooreg.passes.predictor import Predictor

LEAST_SLACK = 1e-10
"""A leverage this close to 1 is 1 but for rounding."""
_LEAST_JOINED_PAIRS = 1 << 16


@dataclass(frozen=True)
class SandwichBasis:
    """What both passes share: the fitted model, and the basis in which its columns are summed."""

    family: Family
    predictor: Predictor
    shape: Shape
    whitener: np.ndarray | None
    """For an ill-conditioned meat: the inverse R factor by slot, which makes the columns orthonormal first."""

    @property
    def summed_shape(self) -> Shape:
        return self.shape if self.whitener is None else Shape(self.whitener.shape[1], 0)

    @property
    def summed_shift(self) -> np.ndarray:
        return np.append(
            self.predictor.shift[: self.shape.dense] if self.whitener is None else np.zeros(self.summed_shape.dense), 0
        )

    def summed(self, block: Block) -> Block:
        if self.whitener is None:
            return block
        parts = [part for _, part in times_matrix(block, self.whitener, self.predictor.shift)]
        return replace(block, dense=np.concatenate(parts).T, sparse=None)


@dataclass
class Meat:
    gram: Any
    """The state of the inner pass."""
    saturated: int = 0
    """Rows whose leverage is 1."""

    def merge(self, other: Meat) -> Meat:
        return Meat(self.gram.merge(other.gram), self.saturated + other.saturated)


@dataclass(frozen=True)
class MeatPass:
    """The sum of x x' score^2 / (1 - leverage)^power."""

    basis: SandwichBasis
    frequency: bool
    power: int = 0
    bread: np.ndarray | None = None
    """The inverse information by slot, or a root of it."""
    bread_is_root: bool = False
    inner: Pass[Any] | None = None
    """What sums the weighted rows, if not a `GramPass`."""

    @property
    def _summing(self) -> Pass[Any]:
        return self.inner or GramPass(self.basis.summed_shape)

    @property
    def state_bytes(self) -> int:
        return self._summing.state_bytes

    def start(self) -> Meat:
        return Meat(self._summing.start())

    def update(self, state: Meat, block: Block) -> None:
        _, score, information = self.basis.predictor.terms(block, self.basis.family)
        copies = block.weights if self.frequency and block.weights is not None else 1.0
        weights = score**2 / copies
        if self.bread is not None:
            spread = quadratic_form(block, self.bread, self.basis.predictor.shift, is_root=self.bread_is_root)
            slack = 1 - information / copies * spread
            state.saturated += int(np.count_nonzero(slack < LEAST_SLACK))
            weights /= np.maximum(slack, LEAST_SLACK) ** self.power
        self._summing.update(state.gram, replace(self.basis.summed(block), weights=weights))


@dataclass
class ClusterSums:
    """Score sums, laid out by `add_group_sums`: for each cluster, and for each pair of clusters that occurs."""

    budget: int
    single: list[np.ndarray]
    pair_keys: list[np.ndarray] = field(default_factory=list)
    pair_sums: list[np.ndarray] = field(default_factory=list)

    def merge(self, other: ClusterSums) -> ClusterSums:
        for ours, theirs in zip(self.single, other.single, strict=False):
            ours += theirs
        self.pair_keys += other.pair_keys
        self.pair_sums += other.pair_sums
        if sum(map(len, self.pair_keys)) > 2 * sum(map(len, self.pair_keys[:1])) + _LEAST_JOINED_PAIRS:
            self.pairs()
        return self

    def pairs(self) -> np.ndarray:
        keys, places = np.unique(np.concatenate(self.pair_keys), return_inverse=True)
        size = 8 * len(keys) * (self.pair_sums[0].shape[1] + 1)
        if 3 * size > self.budget:
            raise BudgetError(
                f"Two-way clustering keeps a score for each of over {len(keys):,} pairs of clusters, which needs more "
                f"than memory={format_bytes(self.budget)!r}. Raise memory=."
            )
        sums, start = np.zeros((len(keys), self.pair_sums[0].shape[1])), 0
        for part in self.pair_sums:
            sums[places[start : start + len(part)]] += part  # Within one part, the keys are distinct.
            start += len(part)
        self.pair_keys, self.pair_sums = [keys], [sums]
        return sums


@dataclass(frozen=True)
class ClusterPass:
    basis: SandwichBasis
    sizes: tuple[int, ...]
    budget: int

    @property
    def state_bytes(self) -> int:
        return 8 * sum(self.sizes) * (self.basis.shape.slots + 1)

    def start(self) -> ClusterSums:
        return ClusterSums(self.budget, [np.zeros((size, self.basis.shape.slots + 1)) for size in self.sizes])

    def update(self, state: ClusterSums, block: Block) -> None:
        score = self.basis.predictor.terms(block, self.basis.family).score
        shift = self.basis.summed_shift
        for codes, sums in zip(block.clusters, state.single, strict=True):
            add_group_sums(block, codes, score, shift, sums)
        if len(self.sizes) == 2:
            keys, codes = np.unique(
                block.clusters[0].astype(np.int64) * self.sizes[1] + block.clusters[1], return_inverse=True
            )
            sums = np.zeros((len(keys), state.single[0].shape[1]))
            add_group_sums(block, codes.astype(np.int32), score, shift, sums)
            state.merge(ClusterSums(self.budget, [], [keys], [sums]))
