"""The pass that iterative solvers start with: the weighted sum and sum of squares of each slot, in O(p) memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.products import add_sums_and_squares, add_transposed_times
from ooreg.linalg.moments import Moments
from ooreg.passes.base import Sums, rough_means


@dataclass
class ColumnSums:
    shift: np.ndarray
    """For the dense slots, then y."""
    sums: np.ndarray
    """By slot, and last for y; so is `squares`."""
    squares: np.ndarray

    @classmethod
    def of(cls, moments: Moments) -> ColumnSums:
        return cls(moments.shift, moments.sums(), moments.squares())

    @property
    def weight(self) -> float:
        return float(self.sums[0])

    @property
    def shifted_places(self) -> np.ndarray:
        return np.append(np.arange(1, len(self.shift)), len(self.sums) - 1)

    def means(self) -> np.ndarray:
        return self.shift + self.sums[self.shifted_places] / self.weight

    def move_to(self, shift: np.ndarray) -> None:
        move, places = self.shift - shift, self.shifted_places
        with np.errstate(over="ignore", invalid="ignore"):
            self.squares[places] += move * (2 * self.sums[places] + self.weight * move)
            self.sums[places] += self.weight * move
        self.shift = shift

    def merge(self, other: ColumnSums) -> ColumnSums:
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        light.move_to(heavy.shift)
        heavy.sums += light.sums
        heavy.squares += light.squares
        return heavy


@dataclass(frozen=True)
class ColumnPass:
    shape: Shape

    @property
    def state_bytes(self) -> int:
        return 16 * self.shape.slots

    def start(self) -> ColumnSums:
        return ColumnSums(
            np.zeros(self.shape.dense + 1), np.zeros(self.shape.slots + 1), np.zeros(self.shape.slots + 1)
        )

    def update(self, state: ColumnSums, block: Block) -> None:
        if not state.weight:
            state.shift = rough_means(block)
        weights = np.ones(block.rows) if block.weights is None else block.weights
        with np.errstate(over="ignore", invalid="ignore"):
            add_sums_and_squares(block, weights, state.shift, state.sums[:-1], state.squares[:-1])
            y = block.y - state.shift[-1]
            state.sums[-1] += weights @ y
            state.squares[-1] += weights @ y**2


@dataclass(frozen=True)
class FourthPowersPass:
    """The weighted sum of each slot's fourth powers, which shows how far its outlying rows reach."""

    shape: Shape
    shift: np.ndarray

    @property
    def state_bytes(self) -> int:
        return 8 * self.shape.slots

    def start(self) -> Sums:
        return Sums(np.zeros(self.shape.slots))

    def update(self, state: Sums, block: Block) -> None:
        with np.errstate(all="ignore"):
            weights = np.ones(block.rows) if block.weights is None else block.weights
            add_transposed_times(block, weights, self.shift, state.values, power=4)
