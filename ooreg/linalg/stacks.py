"""Least squares for many groups at once. Every array has a line for each *member*, a group of the stack.

A member's Gram matrix, of y and then of its own slots, is summed and factored in double-double. That has the digits to
square any condition number at which columns are not aliased, so one pass does what TSQR and refinement would, and no
shift need be known before it. Members with fewer slots than the widest are padded with empty ones.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.exact import Exact
from ooreg.linalg.factorisation import ROUNDING, SINGLE_NOISE, SIX_DIGITS, STORED_NOISE, UNIT_ROUNDOFF

_CELLS_AT_A_TIME = 1 << 15
_Y, _ONES = 0, 1
"""Their places in a Gram matrix. Each slot is at the place after its number."""


def packed_size(width: Any) -> Any:
    return width * (width + 1) // 2


def packed(triangles: np.ndarray) -> np.ndarray:
    later, earlier = np.tril_indices(width := triangles.shape[1])
    return triangles.reshape(len(triangles), -1).take(earlier * width + later, axis=1)


def unpacked(values: np.ndarray) -> np.ndarray:
    """As upper triangles."""
    places = np.arange(math.isqrt(2 * values.shape[1]))
    return np.where(places[:, None] <= places, values.take(np.triu(places[:, None] + packed_size(places)), axis=1), 0.0)


def add_exactly(sums: np.ndarray, others: np.ndarray, sign: float = 1.0) -> None:
    """In place, and in pieces, so that the temporaries stay in the cache."""
    step = max(1, _CELLS_AT_A_TIME // sums.shape[1])
    for start in range(0, len(sums), step):
        ours, theirs = sums[start : start + step], others[start : start + step]
        if not ours.any():  # Where the rows are sorted by group, a task has few of the members.
            ours[:] = sign * theirs
        elif theirs.any():
            with np.errstate(all="ignore"):
                added = Exact(sign * theirs[..., 0], sign * theirs[..., 1])
                ours[..., 0], ours[..., 1] = Exact(ours[..., 0], ours[..., 1]).plus(added)


@dataclass(frozen=True)
class StackColumns:
    """Each member's slots in the order in which they are factored: its model's columns, and then the others."""

    order: np.ndarray
    columns: np.ndarray
    """The position of each among the columns of all the groups together; -1 for the others."""
    intercept: bool

    @property
    def width(self) -> int:
        return self.order.shape[1]

    def take(self, members: np.ndarray | slice) -> StackColumns:
        return replace(self, order=self.order[members], columns=self.columns[members])

    def ordered(self, by_slot: np.ndarray) -> np.ndarray:
        return np.take_along_axis(by_slot, self.order, axis=1)

    def by_slot(self, ordered: np.ndarray) -> np.ndarray:
        result = np.empty(ordered.shape, ordered.dtype)
        result[np.arange(len(result))[:, None], self.order] = ordered
        return result

    def centres(self, shift: np.ndarray) -> np.ndarray:
        """From a shift of the dense slots and y to that of each slot, in order."""
        return self.ordered(np.pad(shift[:, :-1], ((0, 0), (1, self.width - shift.shape[1]))))

    def penalties(self, ridge: float) -> np.ndarray:
        return np.where((self.columns >= 0) & (self.order > 0), ridge, 0.0)


@dataclass(frozen=True)
class Grams:
    sums: np.ndarray
    columns: StackColumns
    rows: np.ndarray
    """At least as many as were summed."""

    def take(self, members: np.ndarray) -> Grams:
        return Grams(self.sums[members], self.columns.take(members), self.rows[members])

    @property
    def weight(self) -> np.ndarray:
        return self.sums[:, packed_size(_ONES) + _ONES, 0]

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return np.pad(self.columns.order.astype(np.int64) + 1, ((0, 0), (0, 1)), constant_values=_Y)

    @staticmethod
    def _at(first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
        return packed_size(np.maximum(first, second)) + np.minimum(first, second)

    def _entries(self, first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.sums[..., 0], self._at(first, second), axis=1)

    @functools.cached_property
    def stored(self) -> np.ndarray:
        """The norms of the slots, in order, and last of y. A square that underflowed shows in the plain sum."""
        with np.errstate(all="ignore"):
            return np.maximum(np.sqrt(np.abs(self._entries(self._places, self._places))), self._mean_parts)

    @functools.cached_property
    def _mean_parts(self) -> np.ndarray:
        sums, roots = np.abs(self._entries(_ONES, self._places)), np.sqrt(np.abs(self.weight))[:, None]
        return np.divide(sums, roots, out=np.zeros(sums.shape), where=roots > 0)

    def means(self, dense: int) -> np.ndarray:
        """A shift for the dense slots and y: zeros, without an intercept."""
        sums = self.sums[:, self._at(_ONES, np.append(np.arange(dense) + 2, _Y)), 0]
        return sums / self.weight[:, None] if self.columns.intercept else np.zeros(sums.shape)

    def constant_columns(self, dense: int) -> np.ndarray:
        """Which of the dense slots, in order, have one value in all the rows. It needs an intercept."""
        is_dense = (self.columns.order > 0) & (self.columns.order <= dense)
        spreads = np.linalg.norm(self.solved(self.means(dense)).triangles.r[:, 1:, :-1], axis=1)
        return is_dense & (spreads <= self.rounding[:, :-1])

    def penalised(self, ridge: float, position: np.ndarray | None = None) -> Grams:
        """With a ridge about zero; or, for the step from a `position`, about minus that."""
        if not ridge:
            return self
        added, places, penalties = np.zeros(self.sums.shape), self._places[:, :-1], self.columns.penalties(ridge)
        np.put_along_axis(added[..., 0], self._at(places, places), penalties, axis=1)
        if position is not None:
            np.put_along_axis(added[..., 0], self._at(_Y, places), -penalties * position, axis=1)
        add_exactly(added, self.sums)
        return replace(self, sums=added)

    @property
    def rounding(self) -> np.ndarray:
        """What the sums' rounding can leave of a column. Where the values are alike, it does not average out."""
        return 2 * UNIT_ROUNDOFF * np.sqrt(self.rows + self.columns.width)[:, None] * self.stored

    def revealed(self, shift: np.ndarray, single: np.ndarray) -> Solved:
        """Solve, aliasing by the rule of `Noise`. `single` flags the model's columns that have seven digits."""
        stored, floor = self.stored, np.zeros(self.stored.shape)
        norms = np.sqrt(np.maximum(stored**2 - self._mean_parts**2, 0.0)) if self.columns.intercept else stored
        if single.any():
            floor[:, :-1] = SINGLE_NOISE * stored[:, :-1] * np.append(single, False)[self.columns.columns]
        return self._solved(shift, ROUNDING * norms + STORED_NOISE * stored + self.rounding, floor)

    def solved(self, shift: np.ndarray, kept: np.ndarray | None = None) -> Solved:
        """With the rank settled: only columns that are not `kept`, or are lost in rounding, are left out."""
        floor = np.zeros(self.stored.shape)
        if kept is not None:
            floor[:, :-1][~kept] = math.inf
        return self._solved(shift, self.rounding, floor)

    def _solved(self, shift: np.ndarray, shared: np.ndarray, floor: np.ndarray) -> Solved:
        from ooreg.linalg import stack_kernels

        columns, (count, width) = self.columns, shared.shape
        r, coef, counts = np.zeros((count, width, width)), np.zeros((count, width)), (columns.columns >= 0).sum(axis=1)
        centres, work = np.column_stack([columns.centres(shift), shift[:, -1]]), np.empty((6, width, width))
        arrays = map(np.ascontiguousarray, (self.sums, self._places, counts, centres, np.array([shared, floor])))
        stack_kernels.factor(*arrays, work, r, coef)
        intercepts = coef[:, 0].copy()
        if columns.intercept:
            coef[:, 0] = coef[:, -1]
        return Solved(Triangles(r, columns), coef[:, :-1], intercepts)


@dataclass(frozen=True)
class Triangles:
    """R factors of the shifted slots, in order, and of y. An aliased slot has a row of zeros."""

    r: np.ndarray
    columns: StackColumns

    @property
    def pivots(self) -> np.ndarray:
        return np.einsum("nii->ni", self.r)[:, :-1]

    @functools.cached_property
    def kept(self) -> np.ndarray:
        return (self.pivots > 0) & (self.columns.columns >= 0)

    @property
    def z(self) -> np.ndarray:
        """The part of y along each kept column."""
        return self.r[:, :-1, -1] * self.kept

    @property
    def norms(self) -> np.ndarray:
        return np.sqrt(np.einsum("nij,nij->nj", self.r, self.r)[:, :-1])

    def inverse(self) -> np.ndarray:
        """In the place of a slot that is not kept, it has the combination of slots that leaves the least of it."""
        r, pivots = self.r[:, :-1, :-1] * self.kept[:, :, None], np.where(self.kept, self.pivots, 1.0)
        inverse = np.zeros(r.shape)
        for j in range(r.shape[1]):
            inverse[:, j, j] = 1 / pivots[:, j]
            inverse[:, :j, j] = -np.einsum("nik,nk->ni", inverse[:, :j, :j], r[:, :j, j]) / pivots[:, j, None]
        return inverse

    @functools.cached_property
    def root(self) -> np.ndarray:
        """The inverse for the kept columns, and zeros for the others."""
        return self.inverse() * self.kept[:, None, :]

    def sandwiched(self, root: np.ndarray) -> np.ndarray:
        """root' X'WX root."""
        whitened = self.r[:, :, :-1] @ root
        return whitened.swapaxes(1, 2) @ whitened

    def lack_digits(self, stored: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Which members may have fewer than six: from rounding R to a double, or from the rounding in its sums."""
        sizes = np.abs(self.root)
        centred, plain = (np.einsum("ni,nij->nj", own, sizes).max(axis=1) for own in (self.norms, stored[:, :-1]))
        return np.maximum(UNIT_ROUNDOFF * centred, np.sqrt(rows) * (UNIT_ROUNDOFF * plain) ** 2) > SIX_DIGITS


class Solved(NamedTuple):
    triangles: Triangles
    coef: np.ndarray
    """In order, for the shifted columns and y itself."""
    intercepts: np.ndarray
    """For the columns as they are, if there is one."""
