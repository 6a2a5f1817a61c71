"""Minimising a quadratic plus the penalty: the whole of a linear model's problem, and one Newton step of a GLM's.

Coordinate descent finds which coefficients are not zero, and their signs: the *face*. Where columns are correlated it
then crawls, so a linear solve on the face takes over, by Cholesky or conjugate gradients. The intercept is eliminated
by centring the columns in the quadratic's own weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from ooreg.optimize.lasso.held import HeldColumns

_ROUNDS = 200
_DAMPING = 1e-12
"""Among collinear columns it makes the step long, so that the step ends where one of them drops out."""
_NO_CURVATURE = 1e-13
"""What rounding may leave of a column's square when it is centred."""
_SHORTER_STEPS = (1.0, 0.3, 0.1, 0.01)
_SLOW_RATE = 0.5
_MOST_SWEEPS, _MOST_CG_STEPS, _MOST_EFFORT = 30, 300, 1000
_COLUMNS_PER_SWEEP = 40
"""A Cholesky factor takes about as long as one sweep for each so many of its columns."""
_LEAST_SECANT = 1e-8

Pairs = Sequence[tuple[np.ndarray, np.ndarray]]
"""Steps of the coefficients, each with the change that it made in the gradient."""


class Quadratic(ABC):
    """It is used up by one `minimum`. The methods below that see only the slopes."""

    means: np.ndarray
    """Of the standardised columns. Zeros without an intercept."""
    intercept_step: float
    """The best one, were the slopes to stay."""

    def minimum(self, start: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: float) -> np.ndarray:
        coef, l1, l2 = start[1:].copy(), l1[1:], l2[1:]
        for _ in range(_ROUNDS):
            if self._descend(coef, l1, l2, tolerance):
                break
            face = np.flatnonzero(coef)
            own, signed = coef[face], np.copysign(l1[face], coef[face])
            pull = self._pull(face) - l2[face] * own
            coef[face] += self._along(face, own, pull, signed, l2[face], tolerance)
        return np.append(start[0] + self.intercept_step - self.means @ (coef - start[1:]), coef)

    def _along(
        self, face: np.ndarray, coef: np.ndarray, pull: np.ndarray, signed: np.ndarray, l2: np.ndarray, tol: float
    ) -> np.ndarray:
        """Move toward the face's minimum. A coefficient that would change its sign stops at zero."""
        direction = self._direction(face, coef, pull - signed, signed, l2, tol)
        crossing = np.flatnonzero(signed * (coef + direction) < 0)
        reaches = -coef[crossing] / direction[crossing]
        first = reaches.min(initial=1.0)
        for length in (*(length for length in _SHORTER_STEPS if length > first), first):
            step, stopped = length * direction, crossing[reaches <= length]
            step[stopped] = -coef[stopped]
            if self._move(face, step, gain=2 * (pull - signed) @ step - l2 @ step**2):
                return step
        return np.zeros(len(face))

    @abstractmethod
    def _descend(self, coef: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: float) -> bool:
        """Sweep for as long as that pays. True if there is nothing more to do."""

    @abstractmethod
    def _pull(self, face: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _direction(
        self, face: np.ndarray, coef: np.ndarray, pull: np.ndarray, signed: np.ndarray, l2: np.ndarray, tol: float
    ) -> np.ndarray:
        """Solve (H + l2) d = pull on the face, perhaps roughly."""

    @abstractmethod
    def _move(self, face: np.ndarray, step: np.ndarray, gain: float) -> bool:
        """Take the step if step'H step is less than `gain`, which is when the objective falls."""


class GramQuadratic(Quadratic):
    def __init__(self, matrix: np.ndarray, pull: np.ndarray, pairs: Pairs = ()) -> None:
        """`matrix` is the standardised Hessian, with the intercept first. `pairs` correct one from elsewhere."""
        matrix = _corrected(matrix, pairs) if pairs else matrix
        weight = matrix[0, 0] or np.inf
        self.means, self.intercept_step = matrix[0, 1:] / weight, pull[0] / weight
        self._matrix = np.outer(matrix[0, 1:], -self.means)
        self._matrix += matrix[1:, 1:]
        self._diagonal = np.diag(self._matrix).copy()
        self._diagonal[self._diagonal <= _NO_CURVATURE * np.diag(matrix)[1:]] = 0.0
        np.fill_diagonal(self._matrix, self._diagonal)
        self.restart(pull[1:] - self.means * pull[0])

    def restart(self, pull: np.ndarray) -> None:
        """For another `minimum`, from a point with this centred pull on its slopes."""
        self._pulls = pull

    def _descend(self, coef: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: float) -> bool:
        from ooreg.optimize.coordinate_kernels import sweep_gram

        sweeps = _MOST_SWEEPS + np.count_nonzero(coef) // _COLUMNS_PER_SWEEP
        return not sweep_gram(self._matrix, self._pulls, coef, l1, l2, sweeps, tolerance) > tolerance

    def _pull(self, face: np.ndarray) -> np.ndarray:
        return self._pulls[face]

    def _direction(
        self, face: np.ndarray, coef: np.ndarray, pull: np.ndarray, signed: np.ndarray, l2: np.ndarray, tol: float
    ) -> np.ndarray:
        matrix = self._matrix[np.ix_(face, face)]
        for damping in (_DAMPING, np.sqrt(_DAMPING)):
            np.fill_diagonal(matrix, self._diagonal[face] * (1 + damping) + l2)
            try:  # NumPy's releases the GIL, and SciPy's does not.
                return cho_solve((np.linalg.cholesky(matrix).T, False), pull, check_finite=False)
            except np.linalg.LinAlgError:
                continue
        return np.zeros(len(face))

    def _move(self, face: np.ndarray, step: np.ndarray, gain: float) -> bool:
        whole = np.zeros(len(self._pulls))
        whole[face] = step
        change = self._matrix @ whole
        if is_better := bool(change @ whole < gain):
            self._pulls -= change
        return is_better


def _corrected(matrix: np.ndarray, pairs: Pairs) -> np.ndarray:
    """BFGS's updates, gathered into one product."""
    vectors, signs = np.zeros((2 * len(pairs), len(matrix))), np.tile([-1.0, 1.0], len(pairs))
    for number, (step, change) in enumerate(pairs):
        expected = matrix @ step + (signs * (vectors @ step)) @ vectors
        before, after = step @ expected, step @ change
        if before > 0 and _LEAST_SECANT < after / before < 1 / _LEAST_SECANT:
            vectors[2 * number : 2 * number + 2] = expected / np.sqrt(before), change / np.sqrt(after)
    result = (vectors.T * signs) @ vectors
    result += matrix
    return result


class RowQuadratic(Quadratic):
    """The same without a matrix: each product reads the columns."""

    def __init__(
        self, held: HeldColumns, inverse: np.ndarray, vectors: tuple[np.ndarray, np.ndarray, np.ndarray], weight: float
    ) -> None:
        """`vectors` have a value for each row: the scores, which are overwritten; the weights; and scratch."""
        self._held, (self._residual, self._weights, self._scratch) = held, vectors
        self._totals = np.array([self._residual.sum(), self._weights.sum(), weight])
        self._inverse, self._weight = inverse[1:], weight
        sums, squares = held.moments(self._weights).T
        share = inverse[0] / (self._totals[1] or np.inf)
        self._centres = sums * share
        self.means, self.intercept_step = self._centres * self._inverse, self._totals[0] * share
        centred = squares - sums * self._centres
        self._diagonal = np.where(centred > _NO_CURVATURE * squares, centred, 0.0) * self._inverse**2 / weight
        self.sweeps = 0

    def _descend(self, coef: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: float) -> bool:
        terms, before = np.column_stack([self._inverse, self._centres, self._diagonal, l1, l2]), np.inf
        for _ in range(_MOST_SWEEPS):
            largest = self._held.sweep(terms, coef, self._weights, self._residual, self._totals, tolerance)
            self.sweeps += 1
            if not largest > tolerance:
                return True
            if largest > _SLOW_RATE * before and largest * (largest / before) ** 3 > tolerance:
                break
            before = largest
        return self.sweeps > _MOST_EFFORT

    def _pull(self, face: np.ndarray) -> np.ndarray:
        products = self._held.take(face).transposed_times(self._residual)
        return (products - self._centres[face] * self._totals[0]) * self._inverse[face] / self._weight

    def _direction(
        self, face: np.ndarray, coef: np.ndarray, pull: np.ndarray, signed: np.ndarray, l2: np.ndarray, tol: float
    ) -> np.ndarray:
        """It stops once the signs that change matter more than what is left to solve, since the face is then wrong."""
        held, inverse, centres = self._held.take(face), self._inverse[face], self._centres[face]
        diagonal, scratch = self._diagonal[face] + l2, self._scratch
        diagonal[diagonal == 0] = 1.0
        direction, search = np.zeros(len(face)), pull / diagonal
        left = pull @ search
        for _ in range(_MOST_CG_STEPS):
            held.times(search * inverse, -centres @ (search * inverse), scratch)
            scratch *= self._weights
            product = held.transposed_times(scratch) * inverse / self._weight + l2 * search
            self.sweeps += 1
            if not (curvature := search @ product) > 0:
                break
            direction += left / curvature * search
            pull = pull - left / curvature * product
            before, left = left, pull @ (pull / diagonal)
            beyond = np.where(signed * (coef + direction) < 0, coef + direction, 0.0)
            if np.abs(pull).max() <= tol / 2 or diagonal @ beyond**2 > left:
                break
            search = pull / diagonal + left / before * search
        return direction

    def _move(self, face: np.ndarray, step: np.ndarray, gain: float) -> bool:
        own, scratch = step * self._inverse[face], self._scratch
        self._held.take(face).times(own, 0.0, scratch)
        self.sweeps += 1
        mean, total = self._centres[face] @ own, self._totals[1]
        if not (np.einsum("i,i,i", scratch, scratch, self._weights) - total * mean**2) / self._weight < gain:
            return False
        scratch *= self._weights
        self._residual -= scratch
        self._totals[0] -= mean * total
        return True
