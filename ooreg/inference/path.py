"""What a penalised path knows, and how that follows from the solutions of its training sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooreg.design.coding import Coding
from ooreg.errors import ConvergenceWarning, OptionError, SeparationWarning, listing, warn
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.record import Record, Sample
from ooreg.optimize.lasso.problem import Point, Training
from ooreg.optimize.lasso.screening import Path
from ooreg.optimize.solution import Estimate

_MOST_DENSE_COLUMNS = 1000


@dataclass(frozen=True)
class PathRecord:
    coding: Coding
    sample: Sample
    l1_ratio: float
    table: np.ndarray
    """A row for each penalty, from the largest: it, the slopes that are not zero, the share of the deviance that is
    explained, and the cross-validated mean deviance with its standard error, which are NaN without folds."""
    coefs: Any
    """A row for each penalty: an array, or a CSR array if the path is wide."""
    shift: np.ndarray
    central_values: np.ndarray
    """As in `Estimate`, for each penalty."""
    family: Family | None = None
    """None for a linear model."""
    cv_mse: np.ndarray | None = None
    """For a GLM, where it is not the deviance."""
    fold_errors: np.ndarray | None = None
    """The mean deviance of each fold, by penalty."""
    unconverged: tuple[int, ...] = ()

    @property
    def is_validated(self) -> bool:
        return not np.isnan(self.table[:, 3]).all()

    @property
    def best(self) -> int:
        if not self.is_validated and len(self.table) > 1:
            raise OptionError(
                "This path has no cross-validation, so no penalty is the best. Choose one of its table's with at=."
            )
        return int(np.argmin(self.table[:, 3]))

    @property
    def one_se(self) -> int:
        """The largest penalty whose error is within one standard error of the least."""
        return int(np.argmax(self.table[:, 3] <= self.table[self.best, 3:].sum()))

    def coef(self, index: int) -> np.ndarray:
        return self.coefs[index] if isinstance(self.coefs, np.ndarray) else self.coefs[[index]].toarray()[0]

    def record(self, index: int) -> Record:
        kept = np.ones(self.coefs.shape[1], bool)
        estimate = Estimate(kept, self.coef(index), self.shift, float(self.central_values[index]))
        converged = index not in self.unconverged
        return Record(self.coding, estimate, self.sample, "coordinate descent", family=self.family, converged=converged)


class Layout(NamedTuple):
    """How the solver saw the model."""

    columns: np.ndarray
    """For each of its columns, which of the model's slopes it is."""
    shift: np.ndarray
    """Of its first columns."""
    y_shift: float


def path_record(
    coding: Coding,
    sample: Sample,
    family: Family,
    l1_ratio: float,
    layout: Layout,
    trainings: list[Training],
    path: Path,
) -> PathRecord:
    points = path.points[0]
    errors = np.array([[point.errors for point in own] for own in path.points])
    table = np.full((len(points), 5), np.nan)
    table[:, :2] = [(point.penalty, len(point.slopes)) for point in points]
    table[:, 2] = 1 - errors[0, :, 0] / path.null_deviance if path.null_deviance > 0 else 0.0
    fold_errors = cv_mse = None
    if len(trainings) > 1:
        weights = np.array([trainings[0].weight - own.weight for own in trainings[1:]])
        # A left-out row whose mean is out of the family's range rules its penalty out.
        means = np.where(np.isnan(errors[1:]), np.inf, errors[1:]) / weights[:, None, None]
        fold_errors, shares = np.ascontiguousarray(means[:, :, 1]), weights / weights.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            table[:, 3], cv_mse = shares @ fold_errors, shares @ means[:, :, 2]
            table[:, 4] = np.sqrt(shares @ (fold_errors - table[:, 3]) ** 2 / (len(shares) - 1))
        if np.isinf(table[:, 3]).all():
            warn(
                f"At every penalty, some left-out row has a mean outside the range of the {family} family, so "
                "cross-validation cannot choose among them. Use another link."
            )
    coefs, shift, central_values = _coefficients(points, coding, layout)
    own, cv_mse = (None, None) if family == GAUSSIAN else (family, cv_mse)
    unconverged = _unconverged(path, coding, layout)
    return PathRecord(
        coding, sample, l1_ratio, table, coefs, shift, central_values, own, cv_mse, fold_errors, unconverged
    )


def _coefficients(points: list[Point], coding: Coding, layout: Layout) -> tuple[Any, np.ndarray, np.ndarray]:
    """The coefficients in the model's order; the shift of its dense slots; and the predictor there."""
    from scipy.sparse import csr_array

    first, dense = int(coding.intercept), coding.design.shape.dense
    slots = coding.slots[layout.columns[: len(layout.shift)] + first]
    shift, shifts = np.zeros(dense), np.zeros((2, len(layout.columns)))
    shift[slots[slots <= dense] - 1] = layout.shift[slots <= dense]
    shifts[:, : len(slots)] = layout.shift, np.where(slots > dense, layout.shift, 0.0)
    # The intercept, and the central value, which keeps only the shifts of the dense slots.
    levels = np.array([own.intercept + layout.y_shift - shifts[:, own.columns] @ own.slopes for own in points])
    data = [np.append([level][:first], own.slopes) for own, level in zip(points, levels[:, 0], strict=True)]
    places = [
        np.append(np.zeros(first, np.int32), layout.columns[own.columns].astype(np.int32) + first) for own in points
    ]
    ends = np.cumsum([0, *map(len, data)])
    coefs = csr_array((np.concatenate(data), np.concatenate(places), ends), shape=(len(points), len(coding.slots)))
    coefs.sort_indices()
    return coefs.toarray() if coefs.shape[1] <= _MOST_DENSE_COLUMNS else coefs, shift, levels[:, 1].copy()


def _unconverged(path: Path, coding: Coding, layout: Layout) -> tuple[int, ...]:
    """The penalties at which any training set's solution is not to be trusted, each cause with its warning."""
    points, count = path.points[0], len(path.points[0])
    failed = [index for index in range(count) if not all(own[index].converged for own in path.points)]
    if failed:
        warn(
            f"The path did not converge at {len(failed)} of its {count} penalties, the largest of them "
            f"{points[failed[0]].penalty:.6g}; see its `unconverged`. The columns may be nearly collinear, or the "
            "optimum may lie where a mean leaves the family's range. Raise max_iter= or tol=.",
            ConvergenceWarning,
        )
    everywhere = path.nulls[0].diverging
    separated = [index for index, point in enumerate(points) if len(point.diverging) or len(everywhere)]
    if separated:
        columns = np.unique(np.concatenate([everywhere, *(point.diverging for point in points)]))
        names = [coding.name(layout.columns[column] + coding.intercept) for column in columns[:1000]]
        warn(
            f"With no penalty on {listing(names)}, some rows are fitted perfectly, and those coefficients run to "
            "infinity. The values given are where the solver stopped. Penalise them, or leave them out.",
            SeparationWarning,
        )
    return tuple(sorted({*failed, *separated}))
