"""Centring and scaling the columns algebraically: the Jacobi preconditioner, and a norm that has no units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.blocks.exact import Exact
from ooreg.errors import DataError, listing
from ooreg.linalg.factorisation import STORED_NOISE, TINY, check_range
from ooreg.linalg.penalty import Penalty
from ooreg.passes.base import Rows
from ooreg.passes.columns import ColumnSums
from ooreg.passes.residual import ResidualPass

_LEAST_VARIATION = 1e-13
"""If centring leaves less than this share of a column's squares, what is left may be rounding."""
_CONSTANT_WITHIN = 1e-11
_HUGE_TAIL = 1e140
"""Where fourth powers are out of range, so that no step counts as short."""


@dataclass(frozen=True)
class Scales:
    means: np.ndarray
    """What is left of each column's mean: zero for the dense ones, and for all without an intercept."""
    squares: np.ndarray
    reach: np.ndarray
    """A typical size of each column where it is not zero."""
    intercept: bool
    tails: np.ndarray | None = None
    """If known, each column's size in the rows that decide its coefficient: the root of sum(x**4) / sum(x**2)."""

    @classmethod
    def of(cls, sums: ColumnSums, columns: Columns, penalty: Penalty, *, settled: bool) -> tuple[Scales, np.ndarray]:
        """The scales of the columns that vary (of all, if the rank is `settled`), and which those are.

        `sums` is moved to the shift that positions use.
        """
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.sqrt(sums.squares), np.abs(sums.sums) / math.sqrt(sums.weight))
            sizes[sums.shifted_places] += np.abs(sums.shift) * math.sqrt(sums.weight)
        check_range(columns, sizes[columns.slots], sizes[-1])
        sums.move_to(sums.means() if columns.intercept else np.zeros_like(sums.shift))
        raw, totals = sums.squares[columns.slots], sums.sums[columns.slots]
        means = np.where((columns.slots >= len(sums.shift)) & columns.intercept, totals / sums.weight, 0.0)
        squares = raw - means * totals
        varies = squares > np.maximum(_LEAST_VARIATION * raw, (STORED_NOISE * sizes[columns.slots]) ** 2)
        kept = varies | (bool(penalty) or settled)
        reach = np.where(
            means != 0, raw / np.maximum(np.abs(totals), np.sqrt(raw) + TINY), np.sqrt(np.abs(raw) / sums.weight)
        )
        squares = np.where(varies, squares, _LEAST_VARIATION * raw) + penalty.diagonal(columns)
        return cls(means[kept], squares[kept], reach[kept], columns.intercept), kept

    def with_tails(self, fourths: np.ndarray, squares: np.ndarray) -> Scales:
        with np.errstate(all="ignore"):
            sizes = np.sqrt(fourths / squares)
        return replace(self, tails=np.where((fourths > TINY) & np.isfinite(sizes), sizes, _HUGE_TAIL))

    def reweighted(self, sums: ColumnSums, columns: Columns, penalty: Penalty) -> Scales:
        """The preconditioner for other weights, from sums about the positions' shift."""
        raw, totals = sums.squares[columns.slots], sums.sums[columns.slots]
        means = np.where(columns.slots > 0, totals / sums.weight, 0.0) if self.intercept else np.zeros(len(raw))
        squares = np.maximum(raw - means * totals, _LEAST_VARIATION * self.squares) + penalty.diagonal(columns)
        return replace(self, means=means, squares=squares) if np.isfinite(squares).all() else self

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        if not self.intercept:
            return gradient / self.squares
        step = self.means * -gradient[0]
        step += gradient
        step /= self.squares
        step[0] -= self.means @ step
        return step

    def norm(self, step: np.ndarray) -> float:
        rest = step[1:] if self.intercept else step
        first = self.squares[0] * (step[0] + self.means @ step) ** 2 if self.intercept else 0.0
        return math.sqrt(first + (self.squares[len(step) - len(rest) :] * rest) @ rest)

    def drift(self, step: np.ndarray) -> float:
        """How far a step moves the predictor, in typical rows and in those that decide any one coefficient."""
        if self.tails is None:
            return math.inf
        return max(float(np.linalg.norm(step * self.reach)), float(np.max(np.abs(step) * self.tails, initial=0.0)))

    def gradient_norm(self, gradient: np.ndarray) -> float:
        return math.sqrt(max(0.0, gradient @ self.precondition(gradient)))


def check_constants(rows: Rows, sums: ColumnSums, columns: Columns) -> None:
    """Sparse columns are not shifted, so their sums cannot tell a timestamp from a constant. One exact pass can."""
    slots = columns.slots[columns.slots >= len(sums.shift)]
    raw, means = sums.squares[slots], sums.sums[slots] / sums.weight
    flat = (raw > 0) & (raw - means**2 * sums.weight <= _LEAST_VARIATION * raw)
    if not columns.intercept or not flat.any():
        return
    coef = np.zeros(rows.shape.slots)
    mixture = np.random.default_rng(0).uniform(1, 2, flat.sum())
    coef[0], coef[slots[flat]] = -mixture.sum(), mixture / means[flat]
    if (
        rows.run(ResidualPass(Exact.of(coef), with_response=False)).high[-1]
        > sums.weight * (_CONSTANT_WITHIN * len(mixture)) ** 2
    ):
        raise DataError(
            f"The sparse column {listing(columns.take(np.isin(columns.slots, slots[flat])).names())} varies too little "
            "beside its mean for an iterative solver. Subtract a rough mean from it, or use solver='qr'."
        )
