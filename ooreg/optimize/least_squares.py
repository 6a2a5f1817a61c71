"""Direct least squares, by the cheapest route that keeps ten digits.

1. The Gram pass and Cholesky. One pass, and all that ordinary data needs.
2. If columns look collinear, a proof from counts, or one pass that checks them at full precision.
3. If the condition number or the cancellation in the RSS puts digits at risk, the TSQR pass.
4. After TSQR, or in its place, refinement passes: usually one.

Small data takes every step. A large design of factors skips the third where it can, since TSQR would expand them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import AccuracyWarning, warn
from ooreg.linalg.cholesky import exactly_collinear, lu_coefficients
from ooreg.linalg.factorisation import ROUNDING, SIX_DIGITS, TEN_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.accuracy import error_of, rss_error, rss_of, warn_if_inaccurate
from ooreg.optimize.refine import polished, refine, truly_aliased
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.base import Rows
from ooreg.passes.gram import GramPass
from ooreg.passes.tsqr import TrianglePass

DIRECT = ("cholesky", "lu", "qr")
_CHEAP_FLOPS, _CHEAP_GRAM_PASSES = 3e10, 400
_POLISHED_CELLS, _LEAST_POLISHED_CONDITION = 50_000, 10
_REFINED_TO = TEN_DIGITS / 1000


def qr_is_affordable(rows: Rows) -> bool:
    flops = 2.0 * rows.shape.slots**2
    return flops * rows.count < _CHEAP_FLOPS or flops < _CHEAP_GRAM_PASSES * rows.shape.gram_row_cost


def sharpened(rows: Rows, gram: Moments) -> Moments:
    """The same moments from another pass, as an R factor."""
    with np.errstate(all="ignore"):
        means = gram.means()
    return rows.run(TrianglePass(rows.shape, means if np.isfinite(means).all() else None))


def factorise(rows: Rows, solver: str, penalty: Penalty, *, rank_only: bool = False) -> Factorisation:
    """Steps 1 to 3. With `rank_only`, digits matter only as far as they decide which columns are aliased."""
    if solver == "qr" or (solver == "auto" and not rows.rereadable):
        return rows.run(TrianglePass(rows.shape)).factor(rows.columns(), penalty)
    gram = rows.run(GramPass(rows.shape))
    if solver != "auto" or not rows.is_small:
        factorisation = gram.factor(rows.columns(), penalty, weighted=rows.weighted, rows=rows.count)
        if qr_is_affordable(rows) and not rank_only:
            at_risk = max(factorisation.contraction, rss_error(factorisation)) > TEN_DIGITS
        else:
            at_risk = factorisation.contraction > SIX_DIGITS
        if solver != "auto" or not (at_risk or _doubtful(rows, factorisation)):
            return factorisation
        del factorisation
    return sharpened(rows, gram).factor(rows.columns(), penalty)


def _doubtful(rows: Rows, factorisation: Factorisation) -> Sequence[str]:
    """The aliased columns that may be only nearly collinear."""
    if not factorisation.suspects.any():
        return []
    is_proved = not factorisation.penalty and (
        (not rows.weighted and exactly_collinear(factorisation))
        or (rows.rereadable and truly_aliased(rows, factorisation))
    )
    return [] if is_proved else factorisation.aliases.columns.take(factorisation.suspects).names()


def solve_direct(rows: Rows, solver: str, penalty: Penalty) -> Solution:
    factorisation = factorise(rows, solver, penalty)
    solution = _solution(factorisation, solver)
    if solver == "auto" and rows.rereadable:
        is_exact = factorisation.squared and error_of(factorisation, solution, rows.count) <= TEN_DIGITS
        return solution if is_exact else _refined(rows, factorisation, solution)
    remedy = "Use" if rows.rereadable else "Pass a function that returns the iterator, with"
    remedy += " solver='auto', which reads the data again to refine the result."
    warn_if_inaccurate(factorisation, solution, rows.count, _doubtful(rows, factorisation), remedy)
    return solution


def _refined(rows: Rows, factorisation: Factorisation, first: Solution) -> Solution:
    refined = refine(rows, factorisation, first.estimate, UNIT_ROUNDOFF / 4 if rows.is_small else _REFINED_TO)
    if not refined.reached or factorisation.contraction > SIX_DIGITS:
        warn(
            f"The columns are nearly collinear (condition number {factorisation.condition:.1e}), so "
            f"{'standard errors' if refined.reached else 'the results'} may have fewer than six correct digits. "
            "Leave a column out, use orthogonal polynomials, or add a ridge.",
            AccuracyWarning,
        )
    is_cheap = rows.is_small and rows.count * len(factorisation.r) ** 2 < _POLISHED_CELLS
    if is_cheap and not factorisation.penalty and factorisation.condition > _LEAST_POLISHED_CONDITION:
        factorisation = polished(rows, factorisation)
    return replace(first, estimate=refined.estimate, deviance=refined.rss, factorisation=factorisation)


def hides_columns(factorisation: Factorisation) -> bool:
    """Whether it has aliased a numeric column that may be only nearly collinear."""
    return not factorisation.aliases.columns.indicators[factorisation.suspects].all()


def solve_moments(factorisation: Factorisation, columns: Columns, rows: float) -> Solution:
    """Solve from the factorisation of these columns alone, with no rows to go back to."""
    moments, penalty = factorisation.moments, factorisation.penalty
    doubtful: Sequence[str] = []
    if not columns.intercept and hides_columns(factorisation):
        moments = moments.as_triangle()  # It is factored about its means, where the sums still have their digits.
        factorisation = moments.factor(columns, penalty)
    solution = _solution(factorisation, "auto")
    if moments.rounding_error > ROUNDING:  # Some of its rows came through a Gram matrix, with that matrix's rounding.
        if not factorisation.kept.all():
            kept = replace(moments.as_triangle(), rounding_error=ROUNDING).factor(columns, penalty).kept
            doubtful = columns.take(kept & ~factorisation.kept).names() if kept.sum() > len(factorisation.r) else []
        factorisation = replace(factorisation, inflation=factorisation.inflation * factorisation.condition)
    remedy = "Fit the rows themselves, or make the fits that this one comes from with solver='qr'."
    warn_if_inaccurate(factorisation, solution, rows, doubtful, remedy)
    return solution


def method_of(factorisation: Factorisation, solver: str) -> str:
    return "lu" if solver == "lu" else "cholesky" if factorisation.squared else "qr"


def shifted_coefficients(factorisation: Factorisation, solver: str) -> np.ndarray:
    """Of the shifted columns, for y itself."""
    coef = lu_coefficients(factorisation) if solver == "lu" else factorisation.solve(factorisation.z)
    coef[: int(factorisation.columns.intercept)] += factorisation.shift[-1]
    return coef


def _solution(factorisation: Factorisation, solver: str) -> Solution:
    columns, coef = factorisation.columns, shifted_coefficients(factorisation, solver)
    slopes = factorisation.z[int(columns.intercept) :]
    return Solution(
        Estimate.from_shifted(columns, factorisation.kept, coef, factorisation.shift, factorisation.moments.shape),
        method_of(factorisation, solver),
        rss_of(factorisation, coef),
        factorisation.y_norm**2,
        factorisation,
        explained=None if factorisation.penalty else float(slopes @ slopes),
        condition=factorisation.condition,
    )
