"""The Gram pass: the weighted cross-products of [1, dense, y] and of the sparse slots.

Each state shifts the dense columns by rough means of its own, so a timestamp costs no digits. A change of shift is
exact algebra on the row of ones, which lets any two states merge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from ooreg.blocks import products
from ooreg.blocks.block import Block, Shape
from ooreg.passes.base import dense_mixture, rough_means
from ooreg.passes.pairs import PairSums

_MOST_OFFSET_SHARE = 0.99
_MOST_RETRIED_COLUMNS = 320


class Products(NamedTuple):
    xx: np.ndarray
    """Only the upper triangle is meaningful."""
    xy: np.ndarray
    yy: float


@dataclass
class Gram:
    shift: np.ndarray
    """For the dense slots, then y."""
    head: np.ndarray
    """[1, dense, y] by itself: the upper triangle."""
    cross: np.ndarray
    """The sparse slots by [1, dense, y]."""
    table: Any
    """The sparse slots by themselves: an upper triangle, or `PairSums` where that would be too large."""

    @property
    def shape(self) -> Shape:
        return Shape(len(self.shift) - 1, len(self.cross))

    @property
    def weight(self) -> float:
        return float(self.head[0, 0])

    def means(self) -> np.ndarray:
        return self.shift + self.head[0, 1:] / self.weight

    def shifted(self, shift: np.ndarray) -> Gram:
        """The same rows about another shift. The table is shared, not copied."""
        move = np.concatenate([[0.0], self.shift - shift])
        with np.errstate(over="ignore", invalid="ignore"):
            head = blas.dsyr2(1.0, move, self.head[0] + self.weight / 2 * move, a=self.head.T, lower=1).T
            return Gram(shift, head, self.cross + np.outer(self.cross[:, 0], move), self.table)

    def merge(self, other: Gram) -> Gram:
        if not self.weight or not other.weight:
            return self if self.weight else other
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        light = light.shifted(heavy.shift)
        with np.errstate(over="ignore", invalid="ignore"):
            heavy.head += light.head
            heavy.cross += light.cross
            heavy.table += light.table
        return heavy

    def sums(self) -> np.ndarray:
        """The weighted sum of each slot, and last of y."""
        return np.concatenate([self.head[0, :-1], self.cross[:, 0], self.head[0, -1:]])

    def with_response(self) -> np.ndarray:
        """Each slot's product with y."""
        return np.concatenate([self.head[:-1, -1], self.cross[:, -1]])

    def squares(self) -> np.ndarray:
        """The sum of squares of each slot, and last of y."""
        diagonal = np.diag(self.head)
        return np.concatenate([diagonal[:-1], self.table.diagonal(), diagonal[-1:]])

    def products(self, slots: np.ndarray) -> Products:
        """The normal equations of these slots, in their order."""
        split = len(self.head) - 1
        is_dense = slots < split
        dense, sparse = slots[is_dense], slots[~is_dense] - split
        xy = self.with_response()[slots]
        if not len(sparse):
            return Products(_upper_part(self.head, dense), xy, float(self.head[-1, -1]))
        xx = _upper_part(self.table, np.maximum(slots - split, 0), sparse)
        beside = np.empty((len(dense), len(slots)))
        corner = np.triu(_upper_part(self.head, dense))
        beside[:, is_dense], beside[:, ~is_dense] = corner + np.triu(corner, 1).T, self.cross[np.ix_(sparse, dense)].T
        xx[is_dense], xx[:, is_dense] = beside, beside.T
        return Products(xx, xy, float(self.head[-1, -1]))

    def symmetric(self, slots: np.ndarray) -> np.ndarray:
        matrix = self.products(slots).xx
        for row in range(1, len(matrix)):  # In place, as a copy of a large one would break the budget.
            matrix[row, :row] = matrix[:row, row]
        return matrix

    def rearranged(self, dense: np.ndarray, sparse: np.ndarray) -> Gram:
        """The same rows in other slots.

        Each row of `dense` makes a dense slot from 1 and the present ones, unshifted. Each entry of `sparse` is one of
        the present sparse slots, counted from 0, or -1 for an empty slot.
        """
        mixture, shift = dense_mixture(dense, self.shift)
        empty, head = sparse < 0, np.triu(self.head)
        table, cross = _upper_part(self.table, np.maximum(sparse, 0), sparse[~empty]), self.cross[sparse] @ mixture.T
        table[empty], table[:, empty], cross[empty] = 0.0, 0.0, 0.0
        return Gram(shift, mixture @ (head + np.triu(head, 1).T) @ mixture.T, cross, table)


def _upper_part(upper: np.ndarray, index: np.ndarray, meant: np.ndarray | None = None) -> np.ndarray:
    """Rows and columns of a symmetric matrix of which only the upper triangle is kept. Only `meant` need be right."""
    part = np.empty((len(index), len(index)))
    for start in range(0, len(index), 64):
        np.take(upper[index[start : start + 64]], index, axis=1, out=part[start : start + 64], mode="clip")
    if (np.diff(index if meant is None else meant) < 0).any():
        return np.where(index[:, None] <= index, part, part.T)
    return part


def _add_dense(state: Gram, block: Block) -> None:
    products.add_dense_gram(block, state.shift, state.head)


def _add_weighted_dense(state: Gram, block: Block) -> None:
    """The first rows, which set the shift, may lie far out and weigh nothing. It must then move before this block.

    Sums about such a shift would lose digits, and once merged would no longer show it.
    """
    if len(state.head) <= _MOST_RETRIED_COLUMNS:
        before = state.head.copy()
        _add_dense(state, block)
        if (move := _needed_move(state.head[0], np.diag(state.head))) is None:
            return
        state.head = before
    else:
        assert block.weights is not None
        sums, squares = state.head[0].copy(), np.diag(state.head).copy()
        dense = replace(block, dense=[*block.dense, block.y], sparse=None)
        products.add_transposed_times(dense, block.weights, state.shift, sums)
        products.add_transposed_times(dense, block.weights, state.shift, squares, power=2)
        move = _needed_move(sums, squares)
    if move is not None:
        moved = state.shifted(state.shift + move)
        state.shift, state.head, state.cross = moved.shift, moved.head, moved.cross
    _add_dense(state, block)


def _needed_move(sums: np.ndarray, squares: np.ndarray) -> np.ndarray | None:
    """To the mean, for each column whose squares are nearly all its distance from the shift."""
    with np.errstate(all="ignore"):
        means = sums[1:] / sums[0]
        is_far = (means * sums[1:] > _MOST_OFFSET_SHARE * squares[1:]) & np.isfinite(squares[1:])
    return np.where(is_far, means, 0.0) if is_far.any() else None


@dataclass(frozen=True)
class GramPass:
    shape: Shape
    sparse_budget: int | None = None
    """If given, the table stays sparse, within this many bytes."""

    @property
    def state_bytes(self) -> int:
        dense, sparse = self.shape.dense + 2, self.shape.sparse
        return 8 * dense * (dense + sparse) + (8 * sparse**2 if self.sparse_budget is None else self.sparse_budget)

    def start(self) -> Gram:
        dense, sparse = self.shape.dense + 2, self.shape.sparse
        table = (
            np.zeros((sparse, sparse)) if self.sparse_budget is None else PairSums((sparse, sparse), self.sparse_budget)
        )
        return Gram(np.zeros(dense - 1), np.zeros((dense, dense)), np.zeros((sparse, dense)), table)

    def update(self, state: Gram, block: Block) -> None:
        if not state.weight:
            state.shift = rough_means(block)
        with np.errstate(over="ignore", invalid="ignore"):  # The solver names a column that overflowed.
            (_add_dense if block.weights is None else _add_weighted_dense)(state, block)
            if block.sparse is None:
                return
            products.add_cross(block, state.shift, state.cross)
            if self.sparse_budget is None:
                products.add_sparse_gram(block, state.table)
            else:
                state.table.add_gram(block)
