"""Choosing and running the solver of a generalised linear model."""

from __future__ import annotations

from dataclasses import replace

from ooreg.errors import AccuracyWarning, BudgetError, OptionError, warn
from ooreg.families.family import Family
from ooreg.optimize.descent import METHODS, descend
from ooreg.optimize.direct import SIX_DIGITS
from ooreg.optimize.newton import KrylovStepper, newton
from ooreg.optimize.objective import Outcome
from ooreg.optimize.routes import (
    DEFAULT_STEPS,
    DEFAULT_TOL,
    DIRECT,
    UNCHECKED_RANK,
    direct_bytes,
    fits_directly,
    report,
)
from ooreg.optimize.solution import Solution
from ooreg.optimize.start import Problem, set_up, set_up_from_sample
from ooreg.options import Options
from ooreg.passes.base import Data

_SMALL_TOL = 1e-13


def solve_glm(data: Data, family: Family, options: Options, *, frequency: bool) -> Solution:
    solver, shape = options.solver, data.shape
    if solver == "mm" and family.curvature_bound is None:
        raise OptionError(
            f"solver='mm' needs a bound on the curvature, which the {family} family with the {family.link_name} link "
            "lacks. Use solver='lbfgs' or 'auto'."
        )
    fits = fits_directly(shape, options)
    if not fits and solver in DIRECT:
        raise BudgetError(
            f"A GLM with {shape.slots:,} columns is too wide for solver={solver!r} in this budget. Use 'auto'."
        )
    with_factor = fits and (options.vcov is not None or solver in ("auto", *DIRECT))
    data.reserve(direct_bytes(shape) if with_factor else 8 * shape.slots, keep=True)
    by_factor = with_factor and solver in ("auto", *DIRECT)
    problem = set_up_from_sample(data, family, options, frequency=frequency) if by_factor else None
    problem = problem or set_up(data, family, options, None, with_factor=with_factor, frequency=frequency)
    objective, scales, stepper = problem.objective, problem.scales, problem.stepper
    tol = options.tol or (_SMALL_TOL if by_factor and data.is_small else DEFAULT_TOL)

    if by_factor:
        most_steps = options.max_iter or DEFAULT_STEPS["newton"]
        outcome = newton(
            objective, stepper, scales, problem.first(stepper), tol, most_steps, options.tol or DEFAULT_TOL
        )
        solver = "qr" if stepper.factor and not stepper.factor.squared else "lu" if solver == "lu" else "cholesky"
    else:
        is_unique = with_factor or options.ridge > 0
        krylov = KrylovStepper(objective, scales, problem.origin, tol, rescale=is_unique and not data.is_early)
        local = problem.first(krylov, from_null=True)
        if solver in METHODS:
            outcome = descend(solver, objective, scales, local, options.tol, options.max_iter or DEFAULT_STEPS[solver])
        else:
            outcome, solver = (
                newton(objective, krylov, scales, local, tol, options.max_iter or DEFAULT_STEPS["newton"]),
                "cg",
            )
        if outcome.converged and objective.is_stranded(scales, outcome.local.position):
            outcome = replace(outcome, converged=False)
        if with_factor:
            stepper.evaluate(outcome.local.position)
            if not stepper.note_condition():
                stepper.evaluate(outcome.local.position)
    return _finish(problem, outcome, solver, with_factor=with_factor)


def _finish(problem: Problem, outcome: Outcome, solver: str, *, with_factor: bool) -> Solution:
    objective, local, factor = problem.objective, outcome.local, problem.stepper.factor
    notes = report(outcome, solver, objective, problem.scales)
    if factor is not None and outcome.converged and factor.contraction > SIX_DIGITS:
        remedy = "Use solver='qr'." if factor.squared else "Leave a column out, or add a ridge."
        warn(
            f"At a condition number of {factor.condition:.1e}, fewer than six digits may be right. {remedy}",
            AccuracyWarning,
        )
    estimate = objective.estimate(local.position, problem.kept)
    if factor is not None and objective.columns.intercept:
        # The covariance is about the factor's means, and predictions use one shift for both.
        moved = problem.stepper.moved()
        estimate = replace(estimate, shift=factor.shift[:-1], level=float(local.position[0] + moved @ local.position))
    return Solution(
        estimate,
        solver,
        max(0.0, local.value - objective.penalty(local.position)),
        objective.null_deviance(local.position),
        factor,
        problem.stepper.moments,
        converged=outcome.converged,
        history=tuple(outcome.history),
        condition=outcome.condition if factor is None else factor.condition,
        pearson=local.pearson,
        constant=problem.totals["constant"],
        weight=problem.totals["weight"],
        notes=notes + (UNCHECKED_RANK,) * (not with_factor and not objective.ridge),
    )
