"""Inference under a ridge. With G = X'WX and A = G + penalties, the covariance is A^-1 G A^-1.

Where columns are collinear, G is zero and A^-1 is 1 / ridge, so the rounding in G would swamp the true variances. But
the estimate has no part in those directions, whatever the response, so they are projected out.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ooreg.errors import AccuracyWarning, warn
from ooreg.linalg.cholesky import cholesky_factor
from ooreg.linalg.factorisation import UNIT_ROUNDOFF, Factor
from ooreg.linalg.qr import qr_factor
from ooreg.optimize.direct import SIX_DIGITS, TEN_DIGITS, factorise
from ooreg.passes.base import Data
from ooreg.passes.gram import Gram
from ooreg.passes.triangle import Triangle

_LEAST_PART = 1e-12
"""A column with a smaller part than this in a dependency has none but for rounding."""


def effective_parameters(factor: Factor, ridge: float) -> float:
    """The trace of the hat matrix, from the penalties alone."""
    shrunk = factor.columns.penalties(ridge) @ np.einsum("ij,ij->i", factor.inverse, factor.inverse)
    return max(0.0, len(factor.r) - float(shrunk))


def ridge_covariance(factor: Factor, moments: Gram | Triangle, data: Data | None) -> tuple[np.ndarray, np.ndarray]:
    """The root and the meat. Given the `data`, a few passes confirm a collinearity that a Gram matrix only suggests."""
    moments, slots, root = moments.shifted(factor.shift), factor.columns.slots, factor.inverse
    if isinstance(moments, Triangle):
        whitened = moments.lower[slots].T @ root
        meat = whitened.T @ whitened
        del whitened
    else:
        meat = root.T @ moments.symmetric(slots) @ root
    norms = np.sqrt(np.maximum(moments.squares()[slots], 0.0))
    error = _error(factor, root, meat, norms)
    if error > (SIX_DIGITS if factor.squared else TEN_DIGITS) and (found := _dependencies(factor, moments, data)):
        kept, combinations = found
        null = np.zeros((len(kept), combinations.shape[1]))
        null[kept] = -combinations * (np.abs(combinations) * norms[kept, None] > _LEAST_PART * norms[~kept])
        null[~kept] = np.eye(null.shape[1])
        slopes = slice(int(factor.columns.intercept), None)
        basis, triangle = np.linalg.qr(null[slopes])
        root = root - null @ solve_triangular(triangle, basis.T @ root[slopes])
        error = _error(factor, root, meat, norms)
    if error > SIX_DIGITS:
        warn(
            "The columns are nearly collinear, so with this ridge the standard errors may have fewer than six correct "
            f"digits. {'Use solver=' + repr('qr') if factor.squared else 'Leave a column out'}, or raise the ridge.",
            AccuracyWarning,
        )
    return root, meat


def _error(factor: Factor, root: np.ndarray, meat: np.ndarray, norms: np.ndarray) -> float:
    """The worst relative error that rounding in the sums can leave in a standard error."""
    pulls = root @ factor.inverse.T
    pulls *= norms
    sizes, variances = np.einsum("ij,ij->i", pulls, pulls), np.einsum("ij,ij->i", root, root @ meat)
    ratio = float(np.max(sizes[sizes > 0] / np.maximum(variances, 1e-40 * sizes)[sizes > 0], initial=0.0))
    return UNIT_ROUNDOFF * factor.inflation * (ratio if factor.squared else ratio**0.5)


def _dependencies(factor: Factor, moments: Gram | Triangle, data: Data | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Which columns a fit without a ridge would keep, and each other one in terms of those; None if there is none."""
    columns = factor.columns
    if isinstance(moments, Triangle):
        kept = qr_factor(moments, columns, 0.0).kept
        if kept.all():
            return None
        r, rank = moments.reduced(np.append(columns.slots[kept], columns.slots[~kept])), int(kept.sum())
        return kept, solve_triangular(r[:rank, :rank], r[:rank, rank:-1])
    plain = cholesky_factor(moments, columns, 0.0)[0]
    if plain.kept.all() or data is None or not data.rereadable or not factor.kept.all():
        return None
    if not np.array_equal(plain.kept, factorise(data, "auto", 0.0, rank_only=True).factor.kept):
        return None
    beside = moments.symmetric(columns.slots)[np.ix_(plain.kept, ~plain.kept)]
    return plain.kept, plain.solve(plain.solve_transposed(beside))
