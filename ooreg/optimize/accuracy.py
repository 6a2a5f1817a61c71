"""How many digits a direct least-squares solution has, and the warning where they are too few."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ooreg.errors import AccuracyWarning, listing, warn
from ooreg.linalg.factorisation import SIX_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.optimize.refine import row_norms
from ooreg.optimize.solution import Solution

_VANISHING_RSS, _SMALL_RESIDUAL, _LEAST_SIGMA = 1e-40, 1e-4, 1e-8
"""Shares of the response's size (squared, for the first)."""


def rss_of(factorisation: Factorisation, coef: np.ndarray) -> float:
    return max(0.0, factorisation.residual - factorisation.penalty.value(factorisation.columns, coef))


def _size(factorisation: Factorisation, coef: np.ndarray) -> float:
    """Of the terms that cancel in the residual."""
    return math.hypot(factorisation.y_norm, np.linalg.norm(coef * factorisation.norms))


def rss_error(factorisation: Factorisation) -> float:
    """The relative error that cancellation leaves in the residual sum of squares."""
    coef = factorisation.solve(factorisation.z)
    rss, size = rss_of(factorisation, coef), _size(factorisation, coef)
    if rss <= _VANISHING_RSS * size**2:
        return math.inf if size else 0.0
    rounded = size**2 if factorisation.squared else size * math.sqrt(factorisation.residual)
    return 4 * UNIT_ROUNDOFF * factorisation.inflation * rounded / rss


def error_of(factorisation: Factorisation, solution: Solution, rows: float) -> float:
    """An estimate of the worst relative error among the coefficients and the RSS."""
    return max(_coefficient_error(factorisation, solution, rows), rss_error(factorisation))


def _coefficient_error(factorisation: Factorisation, solution: Solution, rows: float) -> float:
    """A coefficient that is small beside its standard error is judged against that."""
    if not len(factorisation.z) or not factorisation.y_norm:
        return 0.0
    residual, size = math.sqrt(solution.deviance), _size(factorisation, factorisation.solve(factorisation.z))
    if factorisation.squared and residual > _SMALL_RESIDUAL * size:
        return factorisation.contraction
    spreads, sigma, condition = row_norms(factorisation), residual / math.sqrt(rows), factorisation.condition
    rounding = size * condition if factorisation.squared else size + condition * sigma
    scales = np.maximum(np.abs(solution.estimate.coef), spreads * max(sigma, _LEAST_SIGMA * factorisation.y_norm))
    worst = float(np.max(UNIT_ROUNDOFF * factorisation.inflation * rounding * spreads / scales))
    return max(factorisation.contraction, worst)


def warn_if_inaccurate(
    factorisation: Factorisation, solution: Solution, rows: float, doubtful: Sequence[str], remedy: str
) -> None:
    """`doubtful` columns were aliased only because the moments cannot resolve them."""
    if doubtful:
        cause = f"cannot tell whether {listing(doubtful)} is collinear with other columns, and has aliased it"
    elif error_of(factorisation, solution, rows) <= SIX_DIGITS:
        return
    elif _coefficient_error(factorisation, solution, 1) > SIX_DIGITS:
        cause = f"may keep fewer than six digits at a condition number of {factorisation.condition:.1e}"
    elif factorisation.squared:
        cause = "may keep fewer than six digits of sigma and the standard errors, as the fit is nearly perfect"
    else:
        return  # The residuals are as small as the rounding in the data itself.
    warn(f"The {solution.solver} solver {cause}. {remedy}", AccuracyWarning)
