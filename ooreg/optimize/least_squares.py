"""Direct least squares, by the cheapest route that keeps ten digits.

1. The Gram pass and Cholesky. One pass, and all that ordinary data needs.
2. If columns look collinear, a proof from counts, or one pass that checks them at full precision.
3. If the condition number or the cancellation in the RSS puts digits at risk, a pass that gives the R factor: for a
   large design of 16 columns or more a second Gram pass, which serves for step 2 as well, and otherwise TSQR.
4. After TSQR, or where digits are still at risk, refinement passes: usually one.

Small data takes every step. A design too wide for the third skips it where it can.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import AccuracyWarning, DataError, warn
from ooreg.linalg.cholesky import exactly_collinear, lu_coefficients
from ooreg.linalg.factorisation import ROUNDING, SIX_DIGITS, TEN_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.gram import Gram
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import NO_PENALTY, Penalty
from ooreg.linalg.triangle import Triangle
from ooreg.optimize.accuracy import error_of, rss_error, rss_of, warn_if_inaccurate
from ooreg.optimize.rebasing import can_rebase, rebased
from ooreg.optimize.refine import polished, refine, truly_aliased
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.base import Rows
from ooreg.passes.gram import GramPass
from ooreg.passes.tsqr import TrianglePass

DIRECT = ("cholesky", "lu", "qr")
_CHEAP_FLOPS, _CHEAP_GRAM_PASSES = 3e10, 400
_POLISHED_CELLS, _LEAST_POLISHED_CONDITION = 50_000, 10
_MOST_GLANCED_SLOTS = 600
_REFINED_TO = TEN_DIGITS / 1000


def _affordable_columns(rows: Rows) -> int:
    """How many columns may be worked on as dense ones."""
    return math.isqrt(int(max(_CHEAP_FLOPS / max(1, rows.count), _CHEAP_GRAM_PASSES * rows.shape.gram_row_cost) / 2))


def qr_is_affordable(rows: Rows) -> bool:
    return rows.shape.slots <= _affordable_columns(rows)


def second_gram(rows: Rows, guide: Moments, *, at_any_cost: bool = False) -> Triangle | None:
    """The R factor by a Gram pass in a better basis, where that can serve."""
    most_weak = rows.shape.slots // 2 if at_any_cost else min(rows.shape.slots // 2, _affordable_columns(rows))
    return rebased(rows, guide, most_weak) if can_rebase(rows) else None


def sharpened(rows: Rows, gram: Gram, *, at_any_cost: bool = False) -> Triangle | None:
    """The same moments from another pass, as an R factor; or None, if that would take very long."""
    if (triangle := second_gram(rows, gram, at_any_cost=at_any_cost)) is not None:
        return triangle
    if not at_any_cost and not qr_is_affordable(rows):
        return None
    with np.errstate(all="ignore"):
        means = gram.means()
    return rows.run(TrianglePass(rows.shape, means if np.isfinite(means).all() else None))


def factorise(rows: Rows, solver: str, penalty: Penalty, *, rank_only: bool = False) -> Factorisation:
    """Steps 1 to 3. With `rank_only`, digits matter only as far as they decide which columns are aliased."""
    if solver == "qr" or (solver == "auto" and not rows.rereadable):
        return rows.run(TrianglePass(rows.shape)).factor(rows.columns(), penalty)
    if solver == "auto" and not rank_only and (foreseen := _foreseen(rows)) is not None:
        return foreseen.factor(rows.columns(), penalty)
    gram = rows.run(GramPass(rows.shape))
    if solver != "auto" or not rows.is_small:
        first = gram.factor(rows.columns(), penalty, weighted=rows.weighted, rows=rows.count)
        if solver != "auto":
            return first
        if first.contraction <= SIX_DIGITS:
            at_risk = not rank_only and max(first.contraction, rss_error(first)) > TEN_DIGITS
            if (at_risk or (can_rebase(rows) and not _is_counted(rows, first))) and (sharp := sharpened(rows, gram)):
                return sharp.factor(rows.columns(), penalty)
            if not _doubtful(rows, first):
                return first
        del first
    sharp = sharpened(rows, gram, at_any_cost=True)
    assert sharp is not None
    return sharp.factor(rows.columns(), penalty)


def _foreseen(rows: Rows) -> Triangle | None:
    """Where the first rows show that the second Gram pass will be needed, it comes first.

    If they lack a level, it runs twice. That costs little more than the first Gram pass would have.
    """
    is_narrow = rows.shape.sparse and rows.shape.slots <= _MOST_GLANCED_SLOTS
    if not is_narrow or (glance := rows.sample(glance=True)) is None:
        return None
    try:
        gram = glance.run(GramPass(rows.shape))
        first = gram.factor(glance.columns(), NO_PENALTY, weighted=rows.weighted, rows=rows.count)
    except DataError:  # A fault in the data comes up again in the pass proper.
        return None
    # A number within an unseen level could not be centred.
    is_ready = all(gram.table.diagonal()[start : start + size].all() for _, start, size in rows.shape.partners)
    is_needed = max(first.contraction, rss_error(first)) > TEN_DIGITS or not _is_counted(rows, first)
    return second_gram(rows, gram) if is_ready and is_needed else None


def _is_counted(rows: Rows, factorisation: Factorisation) -> bool:
    """Whether the aliasing is certain without another pass."""
    may_count = not factorisation.penalty and not rows.weighted
    return not factorisation.suspects.any() or (may_count and exactly_collinear(factorisation))


def _doubtful(rows: Rows, factorisation: Factorisation) -> Sequence[str]:
    """The aliased columns that may be only nearly collinear."""
    may_check = not factorisation.penalty and rows.rereadable
    if _is_counted(rows, factorisation) or (may_check and truly_aliased(rows, factorisation)):
        return []
    return factorisation.aliases.columns.take(factorisation.suspects).names()


def solve_direct(rows: Rows, solver: str, penalty: Penalty) -> Solution:
    return solve_factorised(rows, factorise(rows, solver, penalty), solver)


def solve_factorised(rows: Rows, factorisation: Factorisation, solver: str) -> Solution:
    solution = _solution(factorisation, solver)
    if solver == "auto" and rows.rereadable:
        is_exact = solution.solver != "qr" and error_of(factorisation, solution, rows.count) <= TEN_DIGITS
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
    return "lu" if solver == "lu" else factorisation.moments.method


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
