"""Moments as a Gram matrix: the weighted cross-products of [1, dense, y] and of the sparse slots.

Each state shifts the dense columns by rough means of its own, so a timestamp costs no digits. A change of shift is
exact algebra on the row of ones, which lets any two states merge.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.linalg.cholesky import cholesky_factor
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.moments import dense_mixture
from ooreg.linalg.penalty import NO_PENALTY, Penalty
from ooreg.linalg.triangle import Triangle

# An R factor made from a Gram matrix keeps exact dependencies to about half the digits.
_SQUARED_ROUNDING = 1e-8
_ROWS_AT_A_TIME = 64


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

    squared = True
    method = "cholesky"
    rounding_error = 0.0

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
        heavy, light = (self, other) if abs(self.weight) >= abs(other.weight) else (other, self)
        light = light.shifted(heavy.shift)
        with np.errstate(over="ignore", invalid="ignore"):
            heavy.head += light.head
            heavy.cross += light.cross
            heavy.table += light.table
        return heavy

    def sums(self) -> np.ndarray:
        return np.concatenate([self.head[0, :-1], self.cross[:, 0], self.head[0, -1:]])

    def with_response(self) -> np.ndarray:
        return np.concatenate([self.head[:-1, -1], self.cross[:, -1]])

    def squares(self) -> np.ndarray:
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

    def sandwiched(self, slots: np.ndarray, root: np.ndarray) -> np.ndarray:
        return root.T @ self.symmetric(slots) @ root

    def factor(
        self, columns: Columns, penalty: Penalty, *, reveal: bool = True, weighted: bool = False, rows: float = 0
    ) -> Factorisation:
        return cholesky_factor(self, columns, penalty, reveal=reveal, weighted=weighted, rows=rows)

    def as_triangle(self) -> Triangle:
        count = self.shape.slots
        every, flags = np.arange(count), np.zeros(count, bool)
        whole = self.factor(Columns(every, True, flags, flags, lambda: ["a column"] * count), NO_PENALTY)
        lower = np.zeros((count + 1, count + 1))
        rows = whole.solve_transposed(self.shifted(whole.shift).symmetric(every)[whole.kept])
        lower[:-1, np.flatnonzero(whole.kept)] = rows.T
        lower[-1] = np.append(whole.columns.spread(whole.z, self.shape), np.sqrt(whole.residual))
        return Triangle(whole.shift, np.tril(lower), _SQUARED_ROUNDING)

    def sizes(self, shape: Shape) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        side, sparse = shape.dense + 2, shape.sparse
        arrays = self.shift, self.head, self.cross, self.table
        return list(zip(arrays, [(side - 1,), (side, side), (sparse, side), (sparse, sparse)], strict=True))

    def rearranged(self, dense: np.ndarray, sparse: np.ndarray) -> Gram:
        mixture, shift = dense_mixture(dense, self.shift)
        empty, head = sparse < 0, np.triu(self.head)
        table, cross = _upper_part(self.table, np.maximum(sparse, 0), sparse[~empty]), self.cross[sparse] @ mixture.T
        table[empty], table[:, empty], cross[empty] = 0.0, 0.0, 0.0
        return Gram(shift, mixture @ (head + np.triu(head, 1).T) @ mixture.T, cross, table)


def _upper_part(upper: np.ndarray, index: np.ndarray, meant: np.ndarray | None = None) -> np.ndarray:
    """Rows and columns of a symmetric matrix of which only the upper triangle is kept. Only `meant` need be right."""
    part = np.empty((len(index), len(index)))
    for start in range(0, len(index), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        np.take(upper[index[rows]], index, axis=1, out=part[rows], mode="clip")
    if (np.diff(index if meant is None else meant) < 0).any():
        return np.where(index[:, None] <= index, part, part.T)
    return part
