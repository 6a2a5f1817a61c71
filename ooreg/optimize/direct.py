"""Direct least squares, by the cheapest route that keeps ten digits.

1. The Gram pass and Cholesky. One pass, and all that ordinary data needs.
2. If columns look collinear, a proof from counts, or one pass that checks them at full precision.
3. If the condition number or the cancellation in the RSS puts digits at risk, the TSQR pass.
4. After TSQR, or in its place, refinement passes: usually one.

Small data takes every step. A large design of factors skips the third where it can, since TSQR would expand them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import AccuracyWarning, listing, warn
from ooreg.linalg.cholesky import cholesky_factor, exactly_collinear, lu_coefficients
from ooreg.linalg.factorisation import UNIT_ROUNDOFF, Factor
from ooreg.linalg.qr import as_triangle, qr_factor
from ooreg.optimize.refine import polished, refine, row_norms, truly_aliased
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.base import Data
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.triangle import Triangle, TrianglePass

TEN_DIGITS, SIX_DIGITS = 1e-10, 1e-6
_CHEAP_FLOPS = 3e10
_POLISHED_CELLS = 50_000


@dataclass(frozen=True)
class Factored:
    moments: Gram | Triangle
    factor: Factor
    doubtful: tuple[str, ...] = ()
    """Columns that were aliased only because the Gram matrix cannot resolve them."""


def qr_is_affordable(data: Data) -> bool:
    flops = 2.0 * data.shape.slots**2
    return flops * (data.rows or 0) < _CHEAP_FLOPS or flops < 400 * data.shape.gram_row_cost


def factorise(data: Data, solver: str, ridge: float, *, rank_only: bool = False) -> Factored:
    """Steps 1 to 3. With `rank_only`, digits matter only as far as they decide which columns are aliased."""
    if solver == "qr" or (solver == "auto" and not data.rereadable):
        triangle = data.run(TrianglePass(data.shape))
        return Factored(triangle, qr_factor(triangle, data.columns(), ridge))
    gram = data.run(GramPass(data.shape))
    columns = data.columns()
    if solver != "auto" or not data.is_small:
        factor, suspects = cholesky_factor(gram, columns, ridge, weighted=data.weighted, rows=data.rows or 0)
        bearable = TEN_DIGITS if qr_is_affordable(data) and not rank_only else SIX_DIGITS
        at_risk = factor.contraction > bearable or (bearable == TEN_DIGITS and _rss_error(factor, ridge) > TEN_DIGITS)
        if solver != "auto" or not at_risk:
            certain = not len(suspects.slots) or (
                not ridge
                and (
                    (not data.weighted and exactly_collinear(gram, factor, suspects))
                    or (data.rereadable and truly_aliased(data, factor, suspects))
                )
            )
            if certain:
                return Factored(gram, factor)
            if solver != "auto":
                return Factored(gram, factor, tuple(columns.take(np.isin(columns.slots, suspects.slots)).names()))
        del factor, suspects
    with np.errstate(all="ignore"):
        means = gram.means()
    del gram
    triangle = data.run(TrianglePass(data.shape, means if np.isfinite(means).all() else None))
    return Factored(triangle, qr_factor(triangle, columns, ridge))


def solve_direct(data: Data, solver: str, ridge: float) -> Solution:
    factored = factorise(data, solver, ridge)
    factor = factored.factor
    solution = from_factor(factored, ridge, solver)
    error = _error(factor, solution, ridge, data.rows or 1)
    if solver == "auto" and data.rereadable and (not factor.squared or error > TEN_DIGITS):
        refined = refine(
            data, factor, solution.estimate, ridge, UNIT_ROUNDOFF / 4 if data.is_small else TEN_DIGITS / 1000
        )
        explained = None if ridge else solution.explained
        solution = replace(solution, estimate=refined.estimate, deviance=refined.rss, explained=explained)
        if (
            data.is_small
            and not ridge
            and factor.condition > 10
            and (data.rows or 0) * len(factor.r) ** 2 < _POLISHED_CELLS
        ):
            solution = replace(solution, factor=polished(data, factor))
        if not refined.reached or factor.contraction > SIX_DIGITS:
            warn(
                f"The columns are nearly collinear (condition number {factor.condition:.1e}), so "
                f"{'standard errors' if refined.reached else 'the results'} may have fewer than six correct digits. "
                "Leave a column out, use orthogonal polynomials, or add a ridge.",
                AccuracyWarning,
            )
    else:
        remedy = (
            "Use solver='auto'" if data.rereadable else "Pass a function that returns the iterator, with solver='auto'"
        )
        _warn_if_inaccurate(factored, solution, error, f"{remedy}, which reads the data again to refine the result.")
    return solution


def hides_columns(gram: Gram, columns: Columns, ridge: float) -> bool:
    """Whether it would alias a numeric column that may be only nearly collinear."""
    is_numeric = not columns.indicators.all()
    return is_numeric and not cholesky_factor(gram, columns, ridge)[1].indicators.all()


def solve_moments(moments: Gram | Triangle, columns: Columns, ridge: float, rows: float, *, weighted: bool) -> Solution:
    """Solve from a state alone, with no rows to go back to."""
    if isinstance(moments, Gram) and not columns.intercept and hides_columns(moments, columns, ridge):
        moments = as_triangle(moments)  # It is factored about its means, where the sums still have their digits.
    if isinstance(moments, Triangle):
        factored = Factored(moments, qr_factor(moments, columns, ridge))
    else:
        factored = Factored(moments, cholesky_factor(moments, columns, ridge, weighted=weighted, rows=rows)[0])
    solution, factor = from_factor(factored, ridge, "auto"), factored.factor
    if isinstance(moments, Triangle) and moments.blur > Triangle.blur:
        # Some of its rows came through a Gram matrix, with that matrix's rounding.
        sharp = factor if factor.kept.all() else qr_factor(replace(moments, blur=Triangle.blur), columns, ridge)
        doubtful = tuple(columns.take(sharp.kept & ~factor.kept).names()) if sharp.kept.sum() > len(factor.r) else ()
        factored = Factored(moments, replace(factor, inflation=factor.inflation * factor.condition), doubtful)
    remedy = "Fit the rows themselves, or make the fits that this one comes from with solver='qr'."
    _warn_if_inaccurate(factored, solution, _error(factored.factor, solution, ridge, rows), remedy)
    return solution


def from_factor(factored: Factored, ridge: float, solver: str) -> Solution:
    factor, moments = factored.factor, factored.moments
    columns = factor.columns
    coef = (
        lu_coefficients(moments, factor, ridge)
        if solver == "lu" and isinstance(moments, Gram)
        else factor.solve(factor.z)
    )
    rss = max(0.0, factor.residual - columns.penalties(ridge) @ coef**2)
    slopes = factor.z[int(columns.intercept) :]
    if columns.intercept:
        coef[0] += factor.shift[-1]
    return Solution(
        Estimate.from_shifted(columns, factor.kept, coef, factor.shift, moments.shape),
        "lu" if solver == "lu" else "cholesky" if factor.squared else "qr",
        rss,
        factor.y_norm**2,
        factor,
        moments,
        explained=None if ridge else float(slopes @ slopes),
        condition=factor.condition,
    )


def _rss_error(factor: Factor, ridge: float) -> float:
    """The relative error that cancellation leaves in the residual sum of squares."""
    coef = factor.solve(factor.z)
    rss = factor.residual - factor.columns.penalties(ridge) @ coef**2
    size = math.hypot(factor.y_norm, np.linalg.norm(coef * factor.norms))
    if rss <= 0 or size**2 > 1e40 * rss:
        return math.inf if size else 0.0
    return (
        4
        * UNIT_ROUNDOFF
        * factor.inflation
        * (size**2 / rss if factor.squared else size * math.sqrt(factor.residual) / rss)
    )


def _error(factor: Factor, solution: Solution, ridge: float, rows: float) -> float:
    """An estimate of the worst relative error among the coefficients and the RSS."""
    return max(_coefficient_error(factor, solution, rows), _rss_error(factor, ridge))


def _coefficient_error(factor: Factor, solution: Solution, rows: float) -> float:
    """A coefficient that is small beside its standard error is judged against that."""
    if not len(factor.z) or not factor.y_norm:
        return 0.0
    shifted = factor.solve(factor.z)
    residual, size = math.sqrt(solution.deviance), math.hypot(factor.y_norm, np.linalg.norm(shifted * factor.norms))
    if factor.squared and residual > 1e-4 * size:
        return factor.contraction
    spreads = row_norms(factor)
    rounding = size * factor.condition if factor.squared else size + factor.condition * residual / math.sqrt(rows)
    scales = np.maximum(np.abs(solution.estimate.coef), spreads * max(residual / math.sqrt(rows), 1e-8 * factor.y_norm))
    return max(factor.contraction, float(np.max(UNIT_ROUNDOFF * factor.inflation * rounding * spreads / scales)))


def _warn_if_inaccurate(factored: Factored, solution: Solution, error: float, remedy: str) -> None:
    factor = factored.factor
    if factored.doubtful:
        cause = f"cannot tell whether {listing(factored.doubtful)} is collinear with other columns, and has aliased it"
    elif error <= SIX_DIGITS:
        return
    elif _coefficient_error(factor, solution, 1) > SIX_DIGITS:
        cause = f"may keep fewer than six digits at a condition number of {factor.condition:.1e}"
    elif factor.squared:
        cause = "may keep fewer than six digits of sigma and the standard errors, as the fit is nearly perfect"
    else:
        return  # The residuals are as small as the rounding in the data itself.
    warn(f"The {solution.solver} solver {cause}. {remedy}", AccuracyWarning)
