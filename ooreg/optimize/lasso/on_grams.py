"""Following a linear model's path on a Gram matrix for each fold. That takes no further pass."""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.linalg.gram import Gram
from ooreg.optimize.lasso.problem import Host, Point, Problem, Tick, Training, violations
from ooreg.optimize.lasso.quadratic import GramQuadratic
from ooreg.passes.folds import WHOLE

WORKING_MATRICES = 6
_GOAL = 1e-13
"""Steps cost little here, so they go on as far as rounding allows."""
_ATTEMPTS = 3
_ROUNDING_TOL = 1e-10


@dataclass(frozen=True)
class OnGrams:
    columns: np.ndarray
    folds: list[Gram]
    slots: np.ndarray
    """Of the columns, in the Gram matrices."""
    shift: np.ndarray
    """The one, for the matrices' dense slots and y, to which a point's intercept refers."""
    workers: int

    def solve(
        self, problem: Problem, training: Training, earlier: list[Point], penalties: np.ndarray, host: Host, tick: Tick
    ) -> list[Point]:
        slots, weights = np.append(0, self.slots), problem.weights(training, self.columns)
        gram = self._pooled(training.fold)
        # About the training set's own means, so that an outlier in the fold that is left out costs it no digits.
        shift = gram.means() if problem.intercept else self.shift
        matrix, products, squares = _equations(gram.shifted(shift), slots, weights.inverse)
        del gram
        matrix /= training.weight
        products /= training.weight
        quadratic, moves = GramQuadratic(matrix), np.append(self.shift[:-1] - shift[:-1], 0.0)
        moves = moves[np.minimum(self.slots, len(moves)) - 1] * weights.inverse[1:]
        coef, coefs, points = weights.coef_of(earlier[-1], problem.places(self.columns)), [], []
        coef[0] = 0.0
        pull = products - matrix @ coef
        for penalty in penalties.tolist():
            (l1, l2), goal = weights.at(penalty), min(_GOAL * training.unit, problem.tolerance(training, penalty))
            enough = max(problem.tolerance(training, penalty), _ROUNDING_TOL * training.unit)
            for _ in range(_ATTEMPTS):
                coef = quadratic.minimum(coef, pull, l1, l2, goal)
                pull = products - matrix @ coef
                if converged := bool(violations(coef, pull, l1, l2).max() <= enough):
                    break
            deviance = max(0.0, squares - training.weight * coef @ (products + pull))
            entry = float(problem.entries(weights, pull).max()) if penalty == math.inf else penalty
            point = weights.point(penalty, coef, np.array([deviance, 0.0, 0.0]), converged=converged, entry=entry)
            points.append(replace(point, intercept=float(coef[0] + moves @ coef[1:] + shift[-1] - self.shift[-1])))
            coefs.append(coef.copy())
            tick(1)
        if training.fold == WHOLE:
            return points
        del matrix, quadratic
        matrix, products, squares = _equations(self.folds[training.fold].shifted(shift), slots, weights.inverse)
        path = np.array(coefs)
        errors = np.maximum(0.0, squares - 2 * path @ products + np.einsum("ij,ij->i", path @ matrix, path))
        return [replace(own, errors=np.array([own.errors[0], e, e])) for own, e in zip(points, errors, strict=True)]

    def _pooled(self, left_out: int) -> Gram:
        first, *rest = (gram for number, gram in enumerate(self.folds) if number != left_out and gram.weight)
        return functools.reduce(lambda total, gram: total.merge(copy.deepcopy(gram)), rest, copy.deepcopy(first))


def _equations(gram: Gram, slots: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """X'WX, X'Wy and y'Wy, for the standardised columns."""
    matrix = gram.symmetric(slots)
    matrix *= inverse
    matrix *= inverse[:, None]
    return matrix, gram.with_response()[slots] * inverse, float(gram.head[-1, -1])
