"""The function that iterative solvers minimise: the deviance plus ridge * sum(b**2), with its derivatives by passes.

A position holds a coefficient for each kept column, with the dense columns less their means. "Gradient" means
minus half the derivative, X' score - ridge * b, and "curvature" half the expected second derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.blocks.exact import Exact
from ooreg.errors import DataError, listing
from ooreg.families.family import Family
from ooreg.linalg.factorisation import check_range
from ooreg.optimize.solution import Estimate
from ooreg.passes.base import Data, Pass
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.likelihood import CurvaturePass, Extremes, Likelihood, LikelihoodPass, Point, RecessionPass, RisePass
from ooreg.passes.residual import ResidualPass

_MOST_NULL_STEPS = 100
_MOST_SEARCH_STEPS = 20
_MOST_RISE = 3
_LEAST_INFORMATION = 1e-12
_LEAST_VARIATION = 1e-13


@dataclass(frozen=True)
class Local:
    """The objective at one position."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    pearson: float = math.nan

    @property
    def noise(self) -> float:
        """Changes in the value below this may be rounding."""
        return 1e-13 * abs(self.value)


@dataclass(frozen=True)
class Scales:
    """Centres and scales the columns algebraically: the Jacobi preconditioner, and a norm that has no units."""

    means: np.ndarray
    """What is left of each column's mean: zero for the dense ones, and for all without an intercept."""
    squares: np.ndarray
    reach: np.ndarray
    """A typical size of each column where it is not zero."""
    intercept: bool
    tails: np.ndarray | None = None
    """If known, each column's size in the rows that decide its coefficient: the root of sum(x**4) / sum(x**2)."""

    @classmethod
    def of(cls, sums: ColumnSums, columns: Columns, ridge: float, *, settled: bool) -> tuple[Scales, np.ndarray]:
        """The scales of the columns that vary (of all, if the rank is `settled`), and which those are.

        `sums` is moved to the shift that positions use.
        """
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.sqrt(sums.squares), np.abs(sums.sums) / math.sqrt(sums.weight))
            sizes[sums.shifted_places] += np.abs(sums.shift) * math.sqrt(sums.weight)
        check_range(columns, sizes[columns.slots], sizes[-1])
        sums.move_to(sums.means() if columns.intercept else np.zeros_like(sums.shift))
        raw, totals = sums.squares[columns.slots], sums.sums[columns.slots]
        means = totals / sums.weight * (columns.slots >= len(sums.shift)) * columns.intercept
        squares = raw - means * totals
        varies = squares > np.maximum(_LEAST_VARIATION * raw, (1e-14 * sizes[columns.slots]) ** 2)
        kept = varies | (ridge > 0 or settled)
        reach = np.where(
            means != 0, raw / np.maximum(np.abs(totals), np.sqrt(raw) + 1e-300), np.sqrt(np.abs(raw) / sums.weight)
        )
        squares = np.where(varies, squares, _LEAST_VARIATION * raw) + columns.penalties(ridge)
        return cls(means[kept], squares[kept], reach[kept], columns.intercept), kept

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        if not self.intercept:
            return gradient / self.squares
        step = (gradient - gradient[0] * self.means) / self.squares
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


def check_constants(data: Data, sums: ColumnSums, columns: Columns) -> None:
    """Sparse columns are not shifted, so their sums cannot tell a timestamp from a constant. One exact pass can."""
    slots = columns.slots[columns.slots >= len(sums.shift)]
    raw, means = sums.squares[slots], sums.sums[slots] / sums.weight
    flat = (raw > 0) & (raw - means**2 * sums.weight <= _LEAST_VARIATION * raw)
    if not columns.intercept or not flat.any():
        return
    coef = np.zeros(data.shape.slots)
    mixture = np.random.default_rng(0).uniform(1, 2, flat.sum())
    coef[0], coef[slots[flat]] = -mixture.sum(), mixture / means[flat]
    if data.run(ResidualPass(Exact.of(coef), with_response=False)).high[-1] > 1e-22 * sums.weight * len(mixture) ** 2:
        raise DataError(
            f"The sparse column {listing(columns.take(np.isin(columns.slots, slots[flat])).names())} varies too little "
            "beside its mean for an iterative solver. Subtract a rough mean from it, or use solver='qr'."
        )


class NullModel:
    """The model with an intercept alone (or nothing), solved by Newton steps that ride along with other passes."""

    def __init__(self, family: Family, totals: dict[str, float], *, intercept: bool) -> None:
        if totals.get("negative") and totals.get("below_one"):
            raise DataError("The response has the value -1 beside 0 or proportions. Code it as 0/1 or as -1/+1.")
        self._fixed, self._best, self._steps = not intercept, (math.inf, 0.0), 0
        with np.errstate(all="ignore"):
            level = family.link.predictor(np.float64(totals["response"] / totals["weight"])) if intercept else 0.0
        # With an offset, that level can put some means out of range. They come back in this direction.
        self._inward = (abs(float(level)) or 1.0) * (-1 if family.is_binary else 1)
        self.level = float(level) - intercept * totals["offset"] / totals["weight"]
        # A response that never leaves the edge of its range is fitted perfectly, in the limit.
        self.deviance = math.nan if math.isfinite(self.level) or not family.can_separate else 0.0
        self.wanted: float | None = self.level if math.isfinite(self.level) else None

    def take(self, totals: dict[str, float]) -> None:
        if self.wanted is None:
            return
        deviance, score, information = (totals[f"null_{name}"] for name in ("deviance", "score", "information"))
        self._steps += 1
        is_lost = not math.isfinite(min(self._best[0], deviance))
        if self._fixed or self._steps > (_MOST_SEARCH_STEPS if is_lost else _MOST_NULL_STEPS):
            self.deviance, self.wanted = deviance if self._fixed else math.nan, None
        elif is_lost:
            self.wanted += self._inward * 4 ** (self._steps - 1)
        elif not deviance <= self._best[0] * (1 + 1e-13):
            self.wanted = (self.wanted + self._best[1]) / 2
        else:
            self._best, self.level = (deviance, self.wanted), self.wanted
            gain = score**2 / information if information > 0 else 0.0
            self.wanted = self.level + score / information if gain > 1e-13 * deviance + 1e-26 * information else None
            self.deviance = deviance - gain * (self.wanted is None)


class Objective:
    def __init__(
        self,
        data: Data,
        family: Family,
        columns: Columns,
        shift: np.ndarray,
        ridge: float,
        null: NullModel | None = None,
    ) -> None:
        self.data, self.family, self.columns, self.ridge, self.null = data, family, columns, ridge, null
        self.shift = shift[: data.shape.dense]
        self.penalties = columns.penalties(ridge)
        self._is_linear = family.curvature_bound == 1 and not family.is_binary
        self._whole = len(columns) == data.shape.slots and not (np.diff(columns.slots) < 0).any()

    def point(self, position: np.ndarray) -> Point:
        return Point(position if self._whole else self.columns.spread(position, self.data.shape), self.shift)

    def _by_column(self, by_slot: np.ndarray) -> np.ndarray:
        return by_slot if self._whole else by_slot[self.columns.slots]

    def penalty(self, position: np.ndarray) -> float:
        return float(self.penalties @ position**2) if self.ridge else 0.0

    def run(self, position: np.ndarray, inner: Pass[Any] | None = None) -> Likelihood:
        wanted = None if self.null is None else self.null.wanted
        state = self.data.run(LikelihoodPass(self.family, self.data.shape, self.point(position), inner, wanted))
        if self.null is not None:
            self.null.take(state.totals)
        return state

    def evaluate(self, position: np.ndarray) -> Local:
        state = self.run(position)
        assert state.gradient is not None
        value = state.totals["deviance"] + self.penalty(position)
        gradient = self._by_column(state.gradient) - self.penalties * position
        return Local(
            position, value if math.isfinite(value) else math.inf, gradient, state.totals.get("pearson", math.nan)
        )

    def curvature(self, position: np.ndarray | None, weight: float = 1.0) -> Callable[[np.ndarray], np.ndarray]:
        """The curvature at a position, as an operator; for None, that of `weight` times the prior weights."""
        point = None if position is None or self._is_linear else self.point(position)

        def times(vector: np.ndarray) -> np.ndarray:
            product = self._by_column(self.data.run(CurvaturePass(self.point(vector), self.family, point)).values)
            product *= weight
            return product + self.penalties * vector if self.ridge else product

        return times

    def rescaled(self, scales: Scales, position: np.ndarray) -> Scales:
        """The Jacobi preconditioner for the weights at this position."""
        sums = self.run(position, ColumnPass(self.data.shape)).moments
        sums.move_to(np.append(self.shift, 0.0))
        raw, totals = sums.squares[self.columns.slots], sums.sums[self.columns.slots]
        means = totals / sums.weight * (self.columns.slots > 0) * self.columns.intercept
        squares = np.maximum(raw - means * totals, _LEAST_VARIATION * scales.squares) + self.penalties
        return replace(scales, means=means, squares=squares) if np.isfinite(squares).all() else scales

    def extremes(self, direction: np.ndarray) -> Extremes:
        return self.data.run(RecessionPass(self.family, self.point(direction)))

    def safe_share(self, step: np.ndarray, scales: Scales) -> float:
        """How much of a step to try. With the log link, a step of m should multiply a mean by 1 + m, not by exp(m).

        Where overshooting costs little deviance, it would be accepted, and leave the fit where no gradient is left.
        """
        # A rare indicator moves its rows by its whole coefficient, however small its typical size.
        if not self.family.forgives_overshoot or not (np.abs(step) * np.maximum(scales.reach, 1.0) > 1).any():
            return 1.0
        rise = self.data.run(RisePass(self.point(step))).helps
        return math.log1p(rise) / rise if _MOST_RISE < rise < math.inf else 1.0

    def is_stranded(self, scales: Scales, position: np.ndarray) -> bool:
        """Whether some column's means have run so far under the log link that its gradient is zero at no optimum."""
        if self.family.link_name != "log" or self.family.can_separate:
            return False
        return bool((self.rescaled(scales, position).squares < _LEAST_INFORMATION * scales.squares).any())

    def origin(self, level: float) -> np.ndarray:
        """The position of a model with this intercept alone."""
        position = np.zeros(len(self.columns))
        position[: int(self.columns.intercept)] = level if math.isfinite(level) else 0.0
        return position

    def estimate(self, position: np.ndarray, kept: np.ndarray) -> Estimate:
        return Estimate.from_shifted(self.columns, kept, position, self.shift, self.data.shape)

    def null_deviance(self, position: np.ndarray) -> float:
        assert self.null is not None
        while self.null.wanted is not None:
            self.run(position)
        return self.null.deviance


@dataclass(frozen=True)
class Outcome:
    """Where an iterative solver stopped."""

    local: Local
    converged: bool
    history: list[tuple[float, float]]
    receding: np.ndarray | None = None
    """Under separation, the direction in which the coefficients run off."""
    condition: float = math.nan
