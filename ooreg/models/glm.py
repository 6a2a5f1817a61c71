"""The generalised linear model."""

from __future__ import annotations

from dataclasses import replace

from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.errors import AccuracyWarning, BudgetError, FormulaError, OptionError, warn
from ooreg.families.family import Family
from ooreg.inference.assembly import Fitted, sample_of
from ooreg.inference.record import Record
from ooreg.linalg.factorisation import SIX_DIGITS, TEN_DIGITS, Factorisation
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design, direct_bytes, fits_directly
from ooreg.optimize.descent import METHODS, descend
from ooreg.optimize.first_step import Setting
from ooreg.optimize.least_squares import DIRECT, method_of
from ooreg.optimize.newton import newton
from ooreg.optimize.objective import Evaluation
from ooreg.optimize.outcome import Outcome
from ooreg.optimize.solution import Solution
from ooreg.optimize.start import Problem, set_up
from ooreg.optimize.steps import DirectStepper, KrylovStepper
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.optimize.theta import find_theta
from ooreg.options import Options
from ooreg.passes.base import Rows, Together
from ooreg.passes.likelihood import GradientPass
from ooreg.passes.response import NullPass
from ooreg.sources.base import Table

_SMALL_TOL = 1e-13
"""Where passes cost nothing, Newton's method goes on as far as rounding allows."""


def fit_glm(table: Table, spec: Spec, family: Family, options: Options) -> Record:
    spec = checked_spec(spec, family, options)
    with open_dataset(table, spec, options, again=True, family=family) as data:
        check_design(data.design, options)
        shape, fits = data.design.shape, fits_directly(data.design, options)
        if not fits and options.solver in DIRECT:
            raise BudgetError(
                f"A GLM with {shape.slots:,} columns is too wide for solver={options.solver!r} in this budget. "
                "Use 'auto'."
            )
        factorised = fits and (options.vcov is not None or options.solver in ("auto", *DIRECT))
        setting = Setting(family, Penalty(options.ridge), options.solver, spec.frequency, factorised)
        rows = data.rows(direct_bytes(shape) if factorised else 8 * shape.slots, keep=True)
        solution = solve_glm(rows, setting, options)
        fitted = Fitted(rows.coding, solution, sample_of(rows.tally), solution.family or family, setting.penalty)
        return fitted.record(fitted.errors(options.vcov, rows), data.passes)


def solve_glm(rows: Rows, setting: Setting, options: Options) -> Solution:
    if setting.family.needs_theta:
        search, problem, here = find_theta(rows, setting, options.tol or DEFAULT_TOL, DEFAULT_STEPS["newton"])
        return search.finished(_solve(problem, setting, options, here))
    problem = set_up(rows, replace(setting, family=setting.family.with_zeros("shifted")))
    solution, family = _solve(problem, setting, options), setting.family.with_zeros("floored")
    if not family.zeros:
        return solution
    predictor = solution.estimate.predictor(rows.columns().slots, rows.shape)
    states = rows.run(Together((GradientPass(family, predictor), NullPass(family, problem.null.intercept)))).parts
    deviance, null_deviance = (state.totals["deviance"] for state in states)
    return replace(solution, deviance=deviance, null_deviance=null_deviance, family=family)


def _solve(problem: Problem, setting: Setting, options: Options, here: Evaluation | None = None) -> Solution:
    outcome = _minimise(problem, setting, options, here)
    factorisation = (
        _information(setting.stepper(problem.objective), outcome, options.tol) if setting.factorised else None
    )
    if factorisation is not None and setting.is_direct:
        solver = method_of(factorisation, setting.solver)
    else:
        solver = setting.solver if setting.solver in METHODS else "cg"
    return problem.solution(outcome, solver, factorisation)


def _minimise(problem: Problem, setting: Setting, options: Options, here: Evaluation | None) -> Outcome:
    objective, tol, steps = problem.objective, options.tol or DEFAULT_TOL, options.max_iter or DEFAULT_STEPS["newton"]
    if setting.is_direct:
        direct, goal = setting.stepper(objective), options.tol or (_SMALL_TOL if objective.rows.is_small else tol)
        return newton(direct, here or problem.first(direct), goal, steps, enough=tol)
    krylov = KrylovStepper(objective, problem.origin, tol, rescale=setting.factorised or bool(setting.penalty))
    start = problem.first(krylov, from_null=True)
    if setting.solver in METHODS:
        outcome = descend(setting.solver, objective, start, options.tol, options.max_iter)
    else:
        outcome = newton(krylov, start, tol, steps)
    is_stranded = outcome.converged and objective.is_stranded(outcome.end.position)
    return replace(outcome, converged=False) if is_stranded else outcome


def _information(stepper: DirectStepper, outcome: Outcome, tol: float | None) -> Factorisation | None:
    """Fisher's information where the solver stopped, with more digits than the tolerance leaves it."""
    information = outcome.end.information or stepper.evaluate(outcome.end.position).information
    if information is None:
        return None
    error = min(tol or DEFAULT_TOL, DEFAULT_TOL) / 10
    error = TEN_DIGITS if stepper.objective.rows.is_small else max(error, TEN_DIGITS)
    factorisation = stepper.with_digits(information, error).factorisation
    if outcome.converged and factorisation.contraction > SIX_DIGITS:
        remedy = "Use solver='qr'." if factorisation.squared else "Leave a column out, or add a ridge."
        warn(
            f"At a condition number of {factorisation.condition:.1e}, fewer than six digits may be right. {remedy}",
            AccuracyWarning,
        )
    return factorisation


def checked_spec(spec: Spec, family: Family, options: Options) -> Spec:
    if spec.formula.instruments:
        raise FormulaError("Instruments go with linear models only. Use lm.")
    if spec.trials and not family.is_binary:
        raise OptionError(f"trials= applies to the binomial families, not to {family}.")
    if options.solver == "mm" and family.curvature_bound is None:
        raise OptionError(
            f"solver='mm' needs a bound on the curvature, which the {family} family with the {family.link_name} link "
            "lacks. Use solver='lbfgs' or 'auto'."
        )
    return replace(spec, labelled_response=family.is_binary and not spec.trials)
