"""Tuning a GLM's penalties between its passes.

Each pass gives a weighted least-squares problem, whose penalties are chosen by REML before the step is taken (Wood,
Goude and Shaw 2015). Near the end, a second pass at each step adds what that leaves out of Laplace's approximation:
that the weights move with the coefficients. The steps then end at the optimum of Wood (2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ooreg.families.family import Family
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.penalty import Penalties, Penalty
from ooreg.optimize.first_step import Setting, first_sums
from ooreg.optimize.multipliers import Optimum, Range, minimise
from ooreg.optimize.newton import lower_along, newton
from ooreg.optimize.null_model import WithNullModel
from ooreg.optimize.objective import Evaluation, Objective
from ooreg.optimize.reml import TUNED_DIGITS, Reml, Tuned, Tuner, search_notes, tuner_for
from ooreg.optimize.start import Problem
from ooreg.optimize.steps import DirectStepper, Step
from ooreg.optimize.theta import Slope, ThetaSearch
from ooreg.passes.base import Rows, Together
from ooreg.passes.columns import ColumnSums
from ooreg.passes.leverage import LeveragePass
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.theta import MeanPartPass

# A step's gain, over the dispersion, is its squared length in standard errors.
_NEAR_GAIN, _LAST_GAIN, _LAST_SMALL_GAIN = 10.0, 1e-7, 1e-12
_MOST_ROUGH_STEPS, _MANY_ROWS, _RECOVERY = 12, 50_000, 1.25
_NEAR_THETA, _THETA_TOL, _SMALL_THETA_TOL = 0.2, 1e-6, 1e-8
"""Steps in log(theta). The last is for small data, whose passes cost nothing."""
_SAFE_GAIN = 0.02
"""Of the deviance."""
_SETTLED_MOVE = 0.01
"""In standard errors of the logarithms, squared."""
_LEAST_SKEW = -0.9
_LEAST_OBSERVED = 1e-3
"""The share of Fisher's information that the observed must have in every direction, to be used."""


def has_dispersion(family: Family) -> bool:
    """As in mgcv, a negative binomial's is 1."""
    return family.estimates_dispersion and family.name != "negative_binomial"


class Limits(NamedTuple):
    tol: float
    steps: int


class _Search(NamedTuple):
    """Where the search for the penalties has ended."""

    stepper: DirectStepper
    here: Evaluation
    optimum: Optimum
    history: list[tuple[float, float]]
    skew: float


def tune_glm(rows: Rows, penalties: Penalties, setting: Setting, nobs: Callable[[], float], limits: Limits) -> Tuned:
    """`nobs` gives the number of observations, once a pass has run. A theta is estimated by the same criterion."""
    theta = ThetaSearch(rows, setting.family, _THETA_TOL, _SMALL_THETA_TOL) if setting.family.needs_theta else None
    rows, setting = (rows, setting) if theta is None else (theta.rows, replace(setting, family=theta.family))
    family, sums = setting.family, first_sums(rows, setting, None, None)
    null, tuner = WithNullModel(rows, family, sums.totals), tuner_for(rows, penalties, setting.solver, sums.moments)
    df = tuner.residual_df(nobs()) if has_dispersion(family) else None
    optimum = _rough_optimum(tuner.criterion(tuner.factor(sums.moments), df), rows)
    penalty = tuner.penalties.at(optimum.logs)
    stepper = setting.stepper(Objective.of(null, family, penalty, ColumnSums.of(sums.moments), tuner.kept))
    guess = stepper.solve(sums.moments.factor(tuner.columns, penalty, reveal=False), np.zeros(len(tuner.columns)))
    problem = Problem(stepper.objective, null, sums.totals, guess, tuner.rank)
    stepper, here, optimum, history, skew = _search(problem, tuner, setting, optimum, df, theta, limits.steps)

    # With the penalty settled, the usual solver takes the last step, and reports any separation.
    outcome = newton(stepper, here, *limits)
    information = outcome.end.information or stepper.evaluate(outcome.end.position).information
    assert information is not None
    factorisation = stepper.with_digits(information, TUNED_DIGITS).factorisation
    outcome = replace(outcome, history=history + outcome.history[1:])
    problem = replace(problem, objective=stepper.objective)
    solution = problem.solution(outcome, factorisation.moments.method, factorisation)
    notes = solution.notes + search_notes(optimum.converged)
    solution = replace(solution, converged=solution.converged and optimum.converged, notes=notes)
    left = nobs() - len(factorisation.r) + factorisation.penalty.trace(factorisation.columns, factorisation.inverse)
    dispersion = 1.0 if df is None else solution.pearson / left / (1 + max(_LEAST_SKEW, skew / nobs()))
    return Tuned(solution if theta is None else theta.finished(solution), tuner.penalties, optimum, dispersion)


def _search(
    problem: Problem,
    tuner: Tuner,
    setting: Setting,
    optimum: Optimum,
    df: float | None,
    theta: ThetaSearch | None,
    most_steps: int,
) -> _Search:
    rows, stepper = problem.null, setting.stepper(problem.objective)
    here, history, skew = problem.first(stepper), list[tuple[float, float]](), 0.0
    pace, is_near, is_done, may_jump = _Pace.first(len(tuner.penalties)), False, False, True
    while not is_done and len(history) < most_steps:
        history.append(stepper.objective.progress(here))
        scale = 1.0 if df is None else here.value / df
        sums, slope = _slopes(rows, _leverage_pass(stepper.objective, here, scale, setting.frequency), is_near, theta)
        if sums is None:
            optimum = _rough_optimum(_working(tuner, here, df), rows)
        else:
            if df is not None:
                df, skew = max(1.0, sums.totals["informative"] - tuner.unpenalised), sums.totals["skew"]
            criterion = _laplace(tuner, stepper.objective, here, df, sums)
            optimum, pace = pace.moved(criterion, optimum.logs)
            if may_jump and pace.is_settled:  # Only once, as the criterion is approximate so far away.
                may_jump = False
                if (other := criterion.improved(optimum)) is not optimum:
                    optimum, pace = other, _Pace.first(len(tuner.penalties))
        stepper, here = _penalised(stepper, here, tuner.penalties.at(optimum.logs))
        step = stepper.step(here, None)
        move = None if theta is None or slope is None else theta.move(slope)
        least = scale * pace.share**2 * (_LAST_SMALL_GAIN if rows.is_small else _LAST_GAIN)
        is_done = is_near and step.gain <= least + step.noise and not pace.is_limited.any() and move is None
        is_short = step.gain < _NEAR_GAIN * scale and abs(move or 0) < _NEAR_THETA
        is_near = is_near or is_short or len(history) >= _MOST_ROUGH_STEPS
        if theta is not None and move is not None:
            rows.restart(theta.family)
            stepper, here = _after_theta(stepper, here, step, theta.family)
        elif not is_done:
            here = _after(stepper, here, step)
    return _Search(stepper, here, optimum._replace(converged=is_done and optimum.converged), history, skew)


def _slopes(
    rows: Rows, leverage: LeveragePass, is_near: bool, theta: ThetaSearch | None
) -> tuple[Likelihood | None, Slope | None]:
    """From one pass at most: the leverages' sums, if the end is near; and the slope of a finite theta.

    With those sums, the slope includes that of log|H + P|.
    """
    if theta is None or theta.theta == math.inf:
        return rows.run(leverage) if is_near else None, None
    theta.prepare()
    mean_part = MeanPartPass(theta.family, leverage.predictor)
    if not is_near:
        return None, theta.slope(rows.run(mean_part))
    sums, means = rows.run(Together((leverage, mean_part))).parts
    slope, through_coefficients = theta.slope(means), (sums.gradient @ leverage.root) @ (means.gradient @ leverage.root)
    return sums, slope._replace(value=slope.value - (sums.totals["theta"] + float(through_coefficients)) / 2)


def _after_theta(
    stepper: DirectStepper, here: Evaluation, step: Step, family: Family
) -> tuple[DirectStepper, Evaluation]:
    """The step, and then another theta. Deviances at two thetas do not compare, so only a long step is checked."""
    is_safe = step.gain < _SAFE_GAIN * here.value and stepper.objective.safe_share(step.direction) == 1
    position = here.position + step.direction if is_safe else _after(stepper, here, step).position
    moved = replace(stepper, objective=replace(stepper.objective, family=family))
    there = moved.evaluate(position, step := replace(step, pause=0))
    return moved, there if math.isfinite(there.value) else moved.evaluate(here.position, step)


def _rough_optimum(criterion: Reml, rows: Rows) -> Optimum:
    """With few rows, a working problem can miss an optimum of Laplace's, so the penalties stay light until later."""
    bounds = criterion.range()
    return minimise(criterion, bounds._replace(upper=bounds.start) if rows.count < _MANY_ROWS else bounds)


class _Pace(NamedTuple):
    """How far the logarithms may move in a step, as the weights' movement is known only to first order."""

    reach: np.ndarray
    """It doubles for a logarithm that went so far."""
    share: float
    """Of the move, which is halved whenever one undoes most of the last."""
    last_move: np.ndarray
    is_limited: np.ndarray
    is_settled: bool = False
    """Whether the last move all but reached an optimum."""

    @classmethod
    def first(cls, count: int) -> _Pace:
        return cls(np.ones(count), 1.0, np.zeros(count), np.zeros(count, bool))

    def moved(self, criterion: Reml, logs: np.ndarray) -> tuple[Optimum, _Pace]:
        lower, upper, _, flat = criterion.range()
        logs = logs.clip(lower, upper)
        near = Range(np.maximum(lower, logs - self.reach), np.minimum(upper, logs + self.reach), logs, flat)
        optimum = minimise(criterion, near)
        move, weights = optimum.logs - logs, np.abs(np.diag(optimum.hessian))
        is_back = (weights * move) @ self.last_move < -(weights @ self.last_move**2) / 2
        share = self.share / 2 if is_back else min(1.0, self.share * _RECOVERY)
        is_limited = np.isclose(np.abs(move), self.reach)
        is_settled = bool(weights @ move**2 < _SETTLED_MOVE)
        pace = _Pace(np.where(is_limited, 2 * self.reach, 1.0), share, move, is_limited, is_settled)
        return optimum._replace(logs=logs + share * move), pace


def _after(stepper: DirectStepper, here: Evaluation, step: Step) -> Evaluation:
    """No step pauses the sums of the observed information, which the criterion needs."""
    for own in filter(None, (step, step.fallback)):
        if (moved := lower_along(stepper, here, replace(own, pause=0))) is not here:
            return moved
    return here


def _penalised(stepper: DirectStepper, here: Evaluation, penalty: Penalty) -> tuple[DirectStepper, Evaluation]:
    """The same position under another penalty, without a pass."""
    old, new, position = stepper.objective, replace(stepper.objective, penalty=penalty), here.position
    assert here.information is not None
    factorisation = here.information.factorisation.moments.factor(old.columns, penalty, reveal=False)
    totals = {"deviance": here.value - old.penalty.value(old.columns, position), "pearson": here.pearson}
    gradient = here.gradient + old.penalty.times(old.columns, position)
    information = here.information._replace(factorisation=factorisation)
    return replace(stepper, objective=new), new.penalised(position, totals, gradient, information)


def _leverage_pass(objective: Objective, here: Evaluation, dispersion: float, frequency: bool) -> LeveragePass:
    assert here.information is not None
    factorisation = here.information.factorisation
    root = factorisation.inverse @ np.linalg.inv(_observed(here, factorisation))
    predictor = objective.predictor(here.position).shifted(factorisation.shift[:-1])
    by_slot = factorisation.columns.spread(root, objective.rows.shape)
    return LeveragePass(objective.family, predictor, by_slot, dispersion, frequency)


def _observed(here: Evaluation, factorisation: Factorisation) -> np.ndarray:
    """The upper triangle U for which U R factors the observed information, where R factors Fisher's."""
    identity, excess = np.eye(len(factorisation.r)), here.information and here.information.excess
    if not excess:
        return identity
    excess = excess.shifted(np.append(factorisation.shift[:-1], 0.0))
    share = identity - excess.sandwiched(factorisation.columns.slots, factorisation.inverse)
    is_positive = np.isfinite(share).all() and np.linalg.eigvalsh(share)[0] > _LEAST_OBSERVED
    return np.linalg.cholesky(share).T if is_positive else identity


def _about_position(tuner: Tuner, here: Evaluation) -> tuple[Factorisation, np.ndarray, np.ndarray]:
    """The moments are of the working residuals. Their factor, the position, and R times the step under its ridge."""
    assert here.information is not None
    factorisation, position = tuner.factor(here.information.factorisation.moments), here.position[tuner.order]
    pull = factorisation.solve_transposed(factorisation.penalty.times(factorisation.columns, position))
    return factorisation, position, factorisation.z - pull


def _working(tuner: Tuner, here: Evaluation, df: float | None) -> Reml:
    """The criterion of the weighted least-squares problem."""
    (factorisation, position, step), own = _about_position(tuner, here), slice(tuner.unpenalised, None)
    criterion = tuner.criterion(factorisation, df)
    least = factorisation.y_norm**2 + factorisation.penalty.value(factorisation.columns, position) - step @ step
    z = step[own] + criterion.quadratic.r @ position[own]
    return replace(criterion, quadratic=replace(criterion.quadratic, z=z, least=least))


def _laplace(tuner: Tuner, objective: Objective, here: Evaluation, df: float | None, leverage: Likelihood) -> Reml:
    """Laplace's criterion, with the deviance to second order in the coefficients, and the determinant to first."""
    (factorisation, position, step), own = _about_position(tuner, here), slice(tuner.unpenalised, None)
    criterion, columns = tuner.criterion(factorisation, df), factorisation.columns
    step[: int(columns.intercept)] += factorisation.shift[-1] * factorisation.r[:1, 0]
    observed = _observed(here, factorisation)
    step, r = solve_triangular(observed, step, trans="T"), observed @ factorisation.r
    assert leverage.gradient is not None
    tilt = solve_triangular(r, leverage.gradient[columns.slots], trans="T")[own] @ r[own, own]
    deviance = here.value - objective.penalty.value(objective.columns, here.position)
    least = deviance + factorisation.penalty.value(columns, position) - step @ step
    z = step[own] + r[own, own] @ position[own]
    return replace(criterion, quadratic=replace(criterion.quadratic, r=r[own, own], z=z, least=least, tilt=tilt))
