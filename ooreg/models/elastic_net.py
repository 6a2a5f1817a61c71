"""The elastic-net path with K-fold cross-validation, from one Gram state for each fold.

It minimises glmnet's objective, for columns and y scaled to unit variance (with divisor n) and s the scale of y:

    RSS / (2 n) + lambda / s * (l1_ratio * |b| + (1 - l1_ratio) * b'b / 2)
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ooreg.blocks.columns import Columns
from ooreg.design.coding import Coding
from ooreg.errors import ConvergenceWarning, DataError, warn
from ooreg.inference.path import PathRecord
from ooreg.inference.record import Sample
from ooreg.linalg.cholesky import centred
from ooreg.linalg.gram import Gram

_PENALTIES = 100
_TOLERANCE, _FLAT_TOLERANCE = 1e-13, 1e-10
_ROUNDS = 500
_DAMPING = 1e-12


@dataclass(frozen=True)
class _Standardised:
    """The normal equations of the columns that vary, at unit scale."""

    shift: np.ndarray
    means: np.ndarray
    """Of the shifted slopes' columns; zero without an intercept."""
    varies: np.ndarray
    scales: np.ndarray
    y_scale: float
    matrix: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, gram: Gram, columns: Columns) -> _Standardised:
        slopes = columns.slots[int(columns.intercept) :]
        central, _ = centred(gram, Columns(np.append(0, slopes), True, columns.single, columns.single, columns.names))
        whole = central.symmetric(np.append(0, slopes)) / gram.weight
        variances = np.diag(whole)[1:] - whole[0, 1:] ** 2
        stored = np.diag(whole)[1:] + 1e-15 * columns.centres(central.shift, gram.shape)[int(columns.intercept) :] ** 2
        varies = variances > 1e-13 * stored
        if columns.intercept:
            gram, means, matrix = central, whole[0, 1:], whole[1:, 1:] - np.outer(whole[0, 1:], whole[0, 1:])
        else:
            gram = gram.shifted(np.zeros_like(gram.shift))
            means, matrix = np.zeros(len(slopes)), gram.symmetric(slopes) / gram.weight
        _, xy, yy = gram.products(slopes)
        scales, y_scale = np.sqrt(variances[varies]), math.sqrt(max(0.0, yy) / gram.weight) or 1.0
        matrix = matrix[np.ix_(varies, varies)] / scales / scales[:, None]
        return cls(gram.shift, means, varies, scales, y_scale, matrix, xy[varies] / gram.weight / scales / y_scale)

    def path(self, penalties: np.ndarray, l1_ratio: float) -> np.ndarray:
        """For each penalty: the central value of the shifted y, then the slopes in their own units."""
        coefs, coef = np.zeros((len(penalties), len(self.varies))), np.zeros(len(self.scales))
        for row, penalty in zip(coefs, penalties / self.y_scale, strict=True):
            coef = self._solve(coef, penalty * l1_ratio, penalty * (1 - l1_ratio))
            row[self.varies] = coef * self.y_scale / self.scales
        return np.column_stack([-coefs @ self.means, coefs])

    def _solve(self, coef: np.ndarray, l1: float, l2: float) -> np.ndarray:
        """Descent finds which coefficients are not zero, and their signs; one linear solve then makes them exact."""
        from ooreg.optimize.coordinate_kernels import sweep

        for _ in range(_ROUNDS):
            if sweep(self.matrix, self.products - self.matrix @ coef, coef, l1, l2, 20 + len(coef) // 10, _TOLERANCE):
                return coef
            active = np.flatnonzero(coef)
            # Among collinear columns, the damping makes the step long, so that it ends where one of them drops out.
            matrix = self.matrix[np.ix_(active, active)]
            try:
                factor = cho_factor(matrix + (l2 + _DAMPING) * np.eye(len(active)), check_finite=False)
            except LinAlgError:
                continue
            pull = self.products[active] - matrix @ coef[active] - l2 * coef[active] - l1 * np.sign(coef[active])
            step = cho_solve(factor, pull)
            crossing = (coef[active] * (coef[active] + step) < 0) & (l1 > 0)
            coef[active] += step * np.min(-coef[active][crossing] / step[crossing], initial=1.0)
        # Along a direction in which the objective is flat, the coefficients can drift for ever.
        if not sweep(self.matrix, self.products - self.matrix @ coef, coef, l1, l2, 1, _FLAT_TOLERANCE):
            warn("The path did not converge at some penalty; the columns may be nearly collinear.", ConvergenceWarning)
        return coef


def _pooled(folds: Sequence[Gram]) -> Gram:
    return functools.reduce(lambda total, fold: total.merge(copy.deepcopy(fold)), folds[1:], copy.deepcopy(folds[0]))


def _mean_squares(gram: Gram, shift: np.ndarray, slopes: np.ndarray, path: np.ndarray) -> np.ndarray:
    gram, slots = gram.shifted(shift), np.append(0, slopes)
    _, xy, yy = gram.products(slots)
    return np.maximum(0.0, yy - 2 * path @ xy + np.einsum("ij,ij->i", path @ gram.symmetric(slots), path)) / gram.weight


def elastic_net_path(
    folds: Sequence[Gram], coding: Coding, sample: Sample, l1_ratio: float, penalties: np.ndarray | None
) -> PathRecord:
    folds, columns = [fold for fold in folds if fold.weight], coding.columns
    slopes = columns.slots[int(columns.intercept) :]
    if len(folds) < 2:
        raise DataError("Cross-validation needs at least two folds that have rows.")
    total = _pooled(folds)
    whole = _Standardised.of(total, columns)
    if not whole.products.any():
        raise DataError("There is no path: the response, or every column, is constant.")
    if penalties is None:
        largest = np.abs(whole.products).max() * whole.y_scale / max(l1_ratio, 1e-3) * (1 + 1e-12)
        penalties = largest * np.geomspace(1, 1e-4 if sample.nobs >= len(slopes) else 1e-2, _PENALTIES)
    errors = []
    for number, fold in enumerate(folds):
        rest = _Standardised.of(_pooled([*folds[:number], *folds[number + 1 :]]), columns)
        errors.append(_mean_squares(fold, rest.shift, slopes, rest.path(penalties, l1_ratio)))
    shares = np.array([fold.weight for fold in folds]) / total.weight
    mean = shares @ errors
    spread = np.sqrt(shares @ (errors - mean) ** 2 / (len(folds) - 1))
    path = whole.path(penalties, l1_ratio)
    explained = 1 - _mean_squares(total, whole.shift, slopes, path) / whole.y_scale**2
    central = path[:, 0] + whole.shift[-1]
    intercepts = central - path[:, 1:] @ columns.centres(whole.shift, total.shape)[int(columns.intercept) :]
    coefs = np.column_stack([intercepts, path[:, 1:]])[:, int(not columns.intercept) :]
    table = np.column_stack([penalties, np.count_nonzero(path[:, 1:], axis=1), explained, mean, spread])
    return PathRecord(coding, sample, l1_ratio, table, np.ascontiguousarray(coefs), whole.shift[:-1], central)
