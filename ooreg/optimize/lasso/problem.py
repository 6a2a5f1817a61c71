"""What a path minimises. For each training set, of weight W, and each penalty lambda, it is glmnet's objective:

    deviance / (2 W) + lambda * sum(factor * (l1_ratio * |b| + (1 - l1_ratio) * b**2 / (2 s)))

Here b is a slope times its column's standard deviation in that training set, and s is the scale of y in a linear model
and otherwise 1. Solvers work on these standardised slopes, in vectors that start with the intercept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ooreg.errors import DataError
from ooreg.families.family import GAUSSIAN, Family
from ooreg.passes.columns import ColumnSums
from ooreg.passes.folds import WHOLE
from ooreg.storage.mapped import Mapped

LEAST_L1_RATIO = 1e-3
"""No penalty zeroes a ridge's slopes, so its path starts where this ratio's would, as in glmnet."""
_BARRIER = 1e300
"""The l1 weight under an infinite penalty. Unlike infinity, it gives 0 with a slope of 0."""
_CONSTANT, _SHIFT_ROUNDING = 1e-12, 1e-28
"""A column is constant if its variance is this share of its mean square, or that of its shift's square."""
_SMALL_PENALTY, _LEAST_SHARE = 1e-2, 1e-3
"""Below this part of the largest penalty the tolerance falls with the penalty, down to this share of itself."""
_PART_COLUMNS = 1 << 15

Tick = Callable[[int], None]


def column_parts(width: int) -> Iterator[slice]:
    """A formula on a million columns at once would take the whole of a small budget for its temporaries."""
    return (slice(start, min(width, start + _PART_COLUMNS)) for start in range(0, width, _PART_COLUMNS))


class Host(Protocol):
    """Where the work between passes runs; see `engine.runner.Runner`."""

    def compute(self, job: Callable[[int, Tick], Any], count: int, workers: int) -> list[Any]: ...

    def announce(self, label: str, total: int, unit: str) -> None: ...

    def remembered(self, inputs: Callable[[], Any], compute: Callable[[], Any]) -> Any: ...


@dataclass(frozen=True)
class Point:
    """One training set's solution at one penalty, on a working set."""

    penalty: float
    columns: np.ndarray
    slopes: np.ndarray
    """Those that are not zero, in their columns' own units."""
    intercept: float
    """For the shifted columns and response."""
    errors: np.ndarray
    """See `passes.points.ERRORS`."""
    converged: bool = True
    entry: float = 0.0
    """The largest penalty at which a column that is zero here would be pulled in."""
    diverging: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """Unpenalised columns whose slopes have no finite optimum."""
    sweeps: int = 0
    """What coordinate descent on the rows last needed for a penalty."""

    def bare(self) -> Point:
        """Without its slopes, of which a fold needs only the latest."""
        return replace(self, columns=np.empty(0, np.int32), slopes=np.empty(0))


@dataclass(frozen=True)
class Training:
    """All the rows, or all but one fold's."""

    fold: int
    weight: float
    inverse_scales: np.ndarray | Mapped = field(compare=False)
    """0 for a column that is constant in these rows."""
    y_scale: float
    unit: float
    """The size of a row's score under the null model, to which tolerances are relative."""
    origin: Point
    """Where to start looking for the null model."""

    def inverse_of(self, columns: np.ndarray | slice) -> np.ndarray:
        if isinstance(self.inverse_scales, np.ndarray):
            return self.inverse_scales[columns]
        values = self.inverse_scales.vector[columns].copy()
        self.inverse_scales.release()
        return values


class Weights(NamedTuple):
    """A training set's view of some columns, after the intercept."""

    columns: np.ndarray
    inverse: np.ndarray
    """A standardised coefficient times this is in its column's own units."""
    l1: np.ndarray
    l2: np.ndarray

    def take(self, places: np.ndarray) -> Weights:
        """`places` start with 0, for the intercept."""
        return Weights(self.columns[places[1:] - 1], self.inverse[places], self.l1[places], self.l2[places])

    def at(self, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        if penalty == math.inf:
            return np.where(self.is_penalised, _BARRIER, 0.0), np.zeros_like(self.l2)
        return penalty * self.l1, penalty * self.l2

    @property
    def is_penalised(self) -> np.ndarray:
        return (self.l1 > 0) | (self.l2 > 0)

    def coef_of(self, point: Point, places: np.ndarray) -> np.ndarray:
        """`places` gives the position here of each of the problem's columns, or 0 for one that is not here."""
        coef = np.zeros(len(self.inverse))
        coef[places[point.columns]] = point.slopes
        coef[0] = point.intercept
        return np.divide(coef, self.inverse, out=np.zeros_like(coef), where=self.inverse > 0)

    def point(self, penalty: float, coef: np.ndarray, errors: np.ndarray, **facts: Any) -> Point:
        used = np.flatnonzero(coef[1:])
        slopes = coef[1:][used] * self.inverse[1:][used]
        return Point(float(penalty), self.columns[used].astype(np.int32), slopes, float(coef[0]), errors, **facts)


@dataclass(frozen=True)
class Problem:
    family: Family
    intercept: bool
    l1_ratio: float
    factors: np.ndarray
    """Each column's share of the penalty."""
    standardise: bool
    scales_response: bool
    tol: float
    max_iter: int
    largest: float = math.inf
    """The least penalty that zeroes every penalised slope, once it is known."""

    def training(self, fold: int, sums: ColumnSums, shift: np.ndarray, y_shift: float) -> Training:
        """From the sums of its columns, of which the dense ones and y were already less these shifts."""
        family, width = self.family, len(sums.sums) - 2
        inverse, shifts = np.zeros(width), sums.shift[:-1] + shift
        with np.errstate(over="ignore", invalid="ignore"):
            for part in column_parts(width):
                means, variances = _moments(sums, slice(part.start + 1, part.stop + 1), shifts[part])
                if not self.intercept and not self.standardise:  # A constant column may stand in for the intercept.
                    variances += means**2
                np.divide(1.0, np.sqrt(variances), out=inverse[part], where=variances > 0)
            (y_mean,), (y_variance,) = _moments(sums, slice(-1, None), sums.shift[-1:] + y_shift)
        mean, spread = float(y_mean), math.sqrt(y_variance + (0.0 if self.intercept else y_mean**2))
        if family == GAUSSIAN:
            start, unit = float(sums.means()[-1]), spread or 1.0
        else:
            start, unit = self._null_start(fold, mean, spread)
        origin = Point(math.inf, np.empty(0, np.int32), np.empty(0), start if self.intercept else 0.0, np.zeros(0))
        y_scale = unit if family == GAUSSIAN and self.scales_response else 1.0
        return Training(fold, sums.weight, inverse, y_scale, unit, origin)

    def _null_start(self, fold: int, mean: float, spread: float) -> tuple[float, float]:
        family = self.family
        with np.errstate(all="ignore"):
            eta = family.link.predictor(np.array([mean]))
            rate = float(abs(family.terms(eta, np.array([mean]), None).information / family.link.slope(eta))[0])
        if math.isfinite(rate) and np.isfinite(eta[0]) and (spread or not family.is_binary or 0 < round(mean, 12) < 1):
            return float(eta[0]), rate * (spread or abs(mean))
        what = "has only one class" if family.is_binary else f"has the mean {mean:g}, which the link cannot give"
        if fold == WHOLE:
            raise DataError(f"There is no path: the response {what}.")
        raise DataError(f"Without one of the folds, the response {what}. Choose other folds, or folds=None.")

    def weights(self, training: Training, columns: np.ndarray) -> Weights:
        inverse, factors = training.inverse_of(columns), self.factors[columns]
        sizes = 1.0 if self.standardise else np.where(inverse > 0, inverse, 1.0)
        l1, l2 = self.l1_ratio * factors * sizes, (1 - self.l1_ratio) / training.y_scale * factors * sizes**2
        return Weights(columns, np.append(float(self.intercept), inverse), np.append(0.0, l1), np.append(0.0, l2))

    def entries(self, weights: Weights, pull: np.ndarray) -> np.ndarray:
        """For each coefficient that is zero, the penalty below which this pull would move it. 0 if unpenalised."""
        sizes = np.append(0.0, self.factors[weights.columns]) * (1.0 if self.standardise else weights.inverse)
        sizes *= max(self.l1_ratio, LEAST_L1_RATIO)
        return np.divide(np.abs(pull), sizes, out=np.zeros(len(pull)), where=sizes > 0)

    def tolerance(self, training: Training, penalty: float) -> float:
        """By how much a solution may miss its optimality conditions."""
        share = penalty / self.largest / _SMALL_PENALTY if penalty < self.largest else 1.0
        return self.tol * training.unit * (_LEAST_SHARE if penalty == math.inf else min(1.0, max(_LEAST_SHARE, share)))

    def places(self, columns: np.ndarray) -> np.ndarray:
        """For `Weights.coef_of`."""
        places = np.zeros(len(self.factors), np.int32)
        places[columns] = np.arange(1, len(columns) + 1)
        return places


def _moments(sums: ColumnSums, slots: slice, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances of these slots, of which the first have these shifts. A constant's variance is 0."""
    means, squares = sums.sums[slots] / sums.weight, sums.squares[slots] / sums.weight
    variances, shifts = squares - means**2, np.pad(shifts, (0, len(means) - len(shifts)))
    variances[variances <= _CONSTANT * squares + _SHIFT_ROUNDING * shifts**2] = 0.0
    return means + shifts, variances


def violations(coef: np.ndarray, pull: np.ndarray, l1: np.ndarray, l2: np.ndarray) -> np.ndarray:
    """How far each coefficient is from its optimality condition. `pull` is minus the gradient of the loss."""
    return np.where(coef == 0, np.abs(pull) - l1, np.abs(pull - l2 * coef - np.copysign(l1, coef)))
