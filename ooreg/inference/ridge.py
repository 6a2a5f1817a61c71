"""Inference under a ridge. With G = X'WX and A = G + penalties, the covariance is A^-1 G A^-1.

Where columns are collinear, G is zero and A^-1 is 1 / ridge, so the rounding in G would swamp the true variances. But
the estimate has no part in those directions, whatever the response, so they are projected out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ooreg.errors import AccuracyWarning, warn
from ooreg.inference.covariance import Covariance
from ooreg.linalg.factorisation import ROUNDING, SIX_DIGITS, TEN_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import NO_PENALTY
from ooreg.optimize.least_squares import factorise
from ooreg.optimize.solution import Estimate
from ooreg.passes.base import Rows

_LEAST_PART = 1e-12
"""A column with a smaller part than this in a dependency has none but for rounding."""


def ridge_covariance(factorisation: Factorisation, rows: Rows | None) -> tuple[np.ndarray, np.ndarray]:
    """The root and the meat. Given the rows, a few passes confirm a collinearity that a Gram matrix only suggests."""
    moments, slots = factorisation.moments.shifted(factorisation.shift), factorisation.columns.slots
    root = factorisation.inverse
    meat = moments.sandwiched(slots, root)
    norms = np.sqrt(np.maximum(moments.squares()[slots], 0.0))
    error = _error(factorisation, root, meat, norms)
    if error > (SIX_DIGITS if factorisation.squared else TEN_DIGITS) and (
        found := _dependencies(factorisation, moments, rows)
    ):
        kept, combinations = found
        null = np.zeros((len(kept), combinations.shape[1]))
        null[kept] = -combinations * (np.abs(combinations) * norms[kept, None] > _LEAST_PART * norms[~kept])
        null[~kept] = np.eye(null.shape[1])
        slopes = slice(int(factorisation.columns.intercept), None)
        basis, triangle = np.linalg.qr(null[slopes])
        root = root - null @ solve_triangular(triangle, basis.T @ root[slopes])
        error = _error(factorisation, root, meat, norms)
    if error > SIX_DIGITS:
        remedy = "Use solver='qr'" if factorisation.squared else "Leave a column out"
        warn(
            "The columns are nearly collinear, so with this ridge the standard errors may have fewer than six correct "
            f"digits. {remedy}, or raise the ridge.",
            AccuracyWarning,
        )
    return root, meat


def without_constants(estimate: Estimate, factorisation: Factorisation, covariance: Covariance) -> Estimate:
    """A constant column's slope and its error are both 0. Rounding in the slope would make it look significant."""
    moments, slots = factorisation.moments.shifted(factorisation.shift), factorisation.columns.slots
    means, squares = moments.sums()[slots] / moments.weight, moments.squares()[slots] / moments.weight
    is_constant = (slots > 0) & (squares - means**2 <= ROUNDING * (squares + factorisation.centres**2))
    if not factorisation.columns.intercept or not is_constant.any():
        return estimate
    noise = np.where(is_constant & (covariance.errors() == 0), estimate.coef, 0.0)
    coef = estimate.coef - noise
    coef[0] += noise @ (means + factorisation.centres)
    return replace(estimate, coef=coef, central_value=estimate.central_value + float(noise @ means))


def _error(factorisation: Factorisation, root: np.ndarray, meat: np.ndarray, norms: np.ndarray) -> float:
    """The worst relative error that rounding in the sums can leave in a standard error."""
    pulls = root @ factorisation.inverse.T
    pulls *= norms
    sizes, variances = np.einsum("ij,ij->i", pulls, pulls), np.einsum("ij,ij->i", root, root @ meat)
    ratio = float(np.max(sizes[sizes > 0] / np.maximum(variances, UNIT_ROUNDOFF**2 * sizes)[sizes > 0], initial=0.0))
    return UNIT_ROUNDOFF * factorisation.inflation * (ratio if factorisation.squared else ratio**0.5)


def _dependencies(
    factorisation: Factorisation, moments: Moments, rows: Rows | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Which columns a fit without a ridge would keep, and each other one in terms of those; None if there is none."""
    plain = moments.factor(factorisation.columns, NO_PENALTY)
    if plain.kept.all():
        return None
    if plain.squared:
        if rows is None or not rows.rereadable or not factorisation.kept.all():
            return None
        if not np.array_equal(plain.kept, factorise(rows, "auto", NO_PENALTY, rank_only=True).kept):
            return None
    return plain.kept, plain.dependencies()[0]
