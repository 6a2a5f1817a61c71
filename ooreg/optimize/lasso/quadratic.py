"""Minimising a quadratic plus the penalty: the whole of a linear model's problem, and one Newton step of a GLM's.

Coordinate descent finds which coefficients are not zero, and their signs. Where columns are correlated it then crawls,
and each kind of quadratic has its remedy. The intercept comes first in every vector; it is eliminated by centring the
columns in the quadratic's own weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack

from ooreg.optimize.lasso.held import HeldColumns

MIXED = 4
"""The sweeps whose results are mixed."""
_SHALLOW_SWEEPS, _MOST_MIXED, _MIXING_VECTORS = 15, 24, 6
"""Nested factors leave many slow directions. So after so many sweeps more are mixed, in so many numbers a row."""
_ROUNDS, _LEAST_SWEEPS, _MOST_SWEEPS = 200, 30, 300
_COLUMNS_PER_SWEEP = 40
"""A Cholesky factor takes about as long as one sweep for each so many of its columns."""
_DAMPINGS = (1e-12, 1e-6)
"""Among collinear columns they make the step long, so that it ends where one of them drops out."""
_NO_CURVATURE = 1e-13
"""What rounding may leave of a column's square when it is centred."""
_SHORTER_STEPS = (1.0, 0.3, 0.1, 0.01)
_SLOW_RATE, _MIXING_DAMPING = 0.25, 1e-10
_LEAST_SECANT = 1e-8

Pairs = Sequence[tuple[np.ndarray, np.ndarray]]
"""Steps of the coefficients, each with the change that it made in the gradient."""


class GramQuadratic:
    """Once descent has found the signs, one linear solve makes the coefficients exact."""

    def __init__(self, matrix: np.ndarray, pairs: Pairs = ()) -> None:
        """`matrix` is the standardised Hessian. `pairs` correct one that was made at another point."""
        matrix = _corrected(matrix, pairs) if pairs else matrix
        self._weight = matrix[0, 0] or np.inf
        self._means = matrix[0, 1:] / self._weight
        self._matrix = np.outer(matrix[0, 1:], -self._means)
        self._matrix += matrix[1:, 1:]
        diagonal = np.diag(self._matrix)
        np.fill_diagonal(self._matrix, np.where(diagonal > _NO_CURVATURE * np.diag(matrix)[1:], diagonal, 0.0))

    def minimum(self, start: np.ndarray, pull: np.ndarray, l1: np.ndarray, l2: np.ndarray, tol: float) -> np.ndarray:
        from ooreg.optimize.coordinate_kernels import sweep_gram

        coef, l1, l2, centred = start[1:].copy(), l1[1:], l2[1:], pull[1:] - self._means * pull[0]
        for _ in range(_ROUNDS):
            sweeps = _LEAST_SWEEPS + np.count_nonzero(coef) // _COLUMNS_PER_SWEEP
            if not sweep_gram(self._matrix, centred, coef, l1, l2, sweeps, tol) > tol:
                break
            self._solve_with_signs(coef, centred, np.copysign(l1, coef), l2)
        return np.append(start[0] + pull[0] / self._weight - self._means @ (coef - start[1:]), coef)

    def _solve_with_signs(self, coef: np.ndarray, pull: np.ndarray, signed: np.ndarray, l2: np.ndarray) -> None:
        """Move toward the minimum over the coefficients that are not zero. One that would cross zero stops there."""
        used, left, direction = np.flatnonzero(coef), pull - signed - l2 * coef, np.zeros(len(coef))
        matrix = self._matrix[np.ix_(used, used)]
        for damping in _DAMPINGS:
            np.fill_diagonal(matrix, np.diag(self._matrix)[used] * (1 + damping) + l2[used])
            try:  # NumPy's releases the GIL, and SciPy's does not.
                direction[used] = cho_solve((np.linalg.cholesky(matrix).T, False), left[used], check_finite=False)
                break
            except np.linalg.LinAlgError:
                continue
        crossing = np.flatnonzero(signed * (coef + direction) < 0)
        reaches = -coef[crossing] / direction[crossing]
        first = reaches.min(initial=1.0)
        for length in (*(length for length in _SHORTER_STEPS if length > first), first):
            step, stopped = length * direction, crossing[reaches <= length]
            step[stopped] = -coef[stopped]
            change = self._matrix @ step
            if (change + l2 * step) @ step < 2 * left @ step:
                coef += step
                pull -= change
                return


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


class Vectors(NamedTuple):
    """A value for each row."""

    scores: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    history: np.ndarray
    """`MIXED` more vectors, which save a product in each sweep; or none."""


class RowQuadratic:
    """Without a matrix, slow sweeps are sped up by Anderson's mixing of the last few (Bertrand and Massias, 2021).

    It is used up by one `minimum`, which overwrites the scores with residuals.
    """

    def __init__(self, held: HeldColumns, inverse: np.ndarray, vectors: Vectors, weight: float) -> None:
        self._held, self._vectors, self._inverse = held, vectors, inverse[1:]
        self._totals = np.array([vectors.scores.sum(), vectors.weights.sum(), weight])
        sums, squares = held.moments(vectors.weights).T
        self._share = inverse[0] / (self._totals[1] or np.inf)
        self._centres = sums * self._share
        centred = squares - sums * self._centres
        self._diagonal = np.where(centred > _NO_CURVATURE * squares, centred, 0.0) * self._inverse**2 / weight
        self.sweeps = 0

    def minimum(self, start: np.ndarray, pull: np.ndarray, l1: np.ndarray, l2: np.ndarray, tol: float) -> np.ndarray:
        coef, l1, l2, vectors = start[1:].copy(), l1[1:], l2[1:], self._vectors
        terms = np.column_stack([self._inverse, self._centres, self._diagonal, l1, l2])
        mixer, largest = None, np.inf
        while self.sweeps < _MOST_SWEEPS:
            before, earlier = coef.copy(), largest
            largest = self._held.sweep(terms, coef, vectors.weights, vectors.scores, self._totals, tol)
            self.sweeps += 1
            if not largest > tol:
                break
            if mixer is None and largest > _SLOW_RATE * earlier:
                mixer = _Mixer(MIXED, np.sqrt(self._diagonal + l2), vectors.history)
            elif mixer is not None and self.sweeps == _SHALLOW_SWEEPS:
                depth = min(_MOST_MIXED, max(MIXED, _MIXING_VECTORS * vectors.scores.size // (2 * len(coef))))
                mixer = mixer if depth == MIXED else _Mixer(depth, mixer.sizes, vectors.history[:0])
            if mixer is not None and mixer.add(before, coef, vectors.scores):
                self._mix(coef, mixer, l1, l2)
        return np.append(start[0] + self._totals[0] * self._share, coef)

    def _mix(self, coef: np.ndarray, mixer: _Mixer, l1: np.ndarray, l2: np.ndarray) -> None:
        """Move to the mixture of the results, with no sign changed, if the objective is lower there."""
        from ooreg.optimize.coordinate_kernels import residual_change

        (residual, weights, change, _), (total, weights_sum, weight) = self._vectors, self._totals
        (shares, mixed), history = mixer.mixture(coef), mixer.history
        step = np.where((coef * (coef + mixed) <= 0) & (l1 > 0), -coef, mixed)
        self._held.times((step - mixed if len(history) else step) * self._inverse, 0.0, change)
        squares = residual_change(history[: len(shares)], shares, residual, weights, change)
        moved = -weights_sum * (self._centres @ (step * self._inverse))
        loss = (squares - moved * (2 * total + moved) * self._share) / (2 * weight)
        if loss + l1 @ (np.abs(coef + step) - np.abs(coef)) + l2 @ (step * (coef + step / 2)) < 0:
            coef += step
            residual += change
            self._totals[0] += moved


class _Mixer:
    """The results of the last sweeps, and the moves that led to them."""

    def __init__(self, depth: int, sizes: np.ndarray, history: np.ndarray) -> None:
        self.sizes, self.history = sizes, history
        self._results, self._moves = np.zeros((2, depth, len(sizes)))
        self._products, self._count = np.zeros((depth, depth)), 0

    def add(self, before: np.ndarray, after: np.ndarray, residual: np.ndarray) -> bool:
        """Whether there is now something to mix."""
        place, self._count = self._count % len(self._moves), self._count + 1
        self._results[place], self._moves[place] = after, (after - before) * self.sizes
        self._products[place] = self._products[:, place] = self._moves @ self._moves[place]
        self._products[place, place] *= 1 + _MIXING_DAMPING
        self.history[place : place + 1] = residual
        return self._count > 1

    def mixture(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares, adding to 1, in which the moves cancel best; and the step from `coef` to that mixture."""
        products = self._products[: self._count, : self._count]
        _, shares, failed = lapack.dposv(products / products.max(), np.ones(len(products)))
        shares = np.zeros(len(products)) if failed else shares / shares.sum()
        return shares, shares @ (self._results[: self._count] - coef)


Quadratic = GramQuadratic | RowQuadratic
