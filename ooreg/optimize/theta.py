"""The negative binomial's theta, by maximum likelihood together with the coefficients.

With s and h the slope and curvature of the log-likelihood in u = log(theta), H the coefficients' information, d their
Newton step at this theta and c the derivative of their score in u, the joint step is

    du = (s + c'd) / (h - c'H^-1 c)        db = d + H^-1 c du

Its sums go along with the coefficients' own passes, so theta costs one or two more. It needs O(p) memory besides.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import Block
from ooreg.errors import ConvergenceWarning, DataError, warn
from ooreg.families.family import Family
from ooreg.optimize.first_step import Setting
from ooreg.optimize.newton import newton
from ooreg.optimize.objective import Evaluation, Objective
from ooreg.optimize.solution import Solution
from ooreg.optimize.start import Problem, set_up
from ooreg.optimize.steps import DirectStepper, KrylovStepper, Step, Stepper
from ooreg.passes.base import Derived, Held, Pass, Rows, S, Together
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor
from ooreg.passes.response import ResponsePass
from ooreg.passes.theta import CountsPass, GammaPartPass, MeanPartPass

_FIRST_THETA = 1.0
_TABLE_SIZE, _TABLE_MEMORY_SHARE = 1 << 16, 256
"""The most counts in the table of responses, and the bytes of the budget that each must have."""
_LONGEST_STEP, _MOST_STEPS = math.log(10), 60
_AS_GOOD_AS_INFINITE = 1e5
"""Of a typical response. Beyond it, the variance is Poisson's to five digits, and the slope is mostly rounding."""
_SLOPE_ROUNDING = 2e-15
"""Of the sum of the response."""
_ROUGH_TOL, _SAMPLE_TOL, _SMALL_TOL = 0.03, 0.01, 1e-11
"""For the coefficients while theta still moves; for a sample's theta; and for that of small data."""
_TOL_SLACK = 10
_LONGEST_SECANT, _LEAST_CURVATURE = 0.1, 0.1
"""A secant is believed over a step in log(theta) below the first, and down to this share of the known curvature."""
_MOST_JOINT_STEPS = 15
"""Fisher's steps can swing about the optimum. After so many, the coefficients are solved in full at each theta."""
_SHORT_GAIN = 0.02
"""Of the deviance."""


class _Carrying(Derived):
    """The same rows. The next pass over them carries another along."""

    _waiting: Pass[Any] | None = None
    _state: Any = None

    def ask(self, step: Pass[Any]) -> None:
        self._waiting = step

    def answer(self) -> Any:
        """The state of the pass that was asked for, from a read of its own if there has been no other."""
        if self._waiting is not None:
            self.run(Together(()))
        return self._state

    def run(self, step: Pass[S]) -> S:
        if self._waiting is None:
            return self.source.run(step)
        (state, self._state), self._waiting = self.source.run(Together((step, self._waiting))).parts, None
        return state

    def sample(self, *, glance: bool = False) -> Rows | None:
        return self.source.sample(glance=glance)


class Slope(NamedTuple):
    """Of the log-likelihood, in log(theta)."""

    value: float
    curvature: float
    rounding: float
    most_theta: float
    error: float
    """Theta's standard error, with the means held fixed."""


class ThetaSearch:
    """Newton's steps in log(theta), within a reach that halves whenever they turn back. Fit the model to its `rows`."""

    def __init__(self, rows: Rows, family: Family, tol: float, small_tol: float = math.inf) -> None:
        self.rows, self.family = _Carrying(rows), family.with_theta(_FIRST_THETA)
        self.rows.ask(CountsPass(min(_TABLE_SIZE, 1 + rows.memory // _TABLE_MEMORY_SHARE)))
        self._tol, self._reach, self._moves, self._error = tol, _LONGEST_STEP, [0.0], math.nan
        self._small_tol, self._last_slope = small_tol, math.nan
        self._responses: _Carrying | None = None

    @property
    def theta(self) -> float:
        assert self.family.parameter is not None
        return self.family.parameter

    @property
    def responses(self) -> _Carrying:
        """The table of the response's values, or the rows themselves where it could not hold them."""
        if self._responses is None:
            weights = self.rows.answer().values
            if not weights[1:].any():
                raise DataError("The response is 0 in every row, so theta has no estimate.")
            values = np.flatnonzero(weights)
            table = Block(np.empty((0, len(values))), None, values.astype(np.float64), weights=weights[values])
            self._responses = self.rows if weights[-1] else _Carrying(Held(self.rows, table))
        return self._responses

    def prepare(self) -> None:
        """Before the pass at this theta."""
        self.responses.ask(GammaPartPass(self.theta))

    def slope(self, means: Likelihood) -> Slope:
        sums, theta = self.responses.answer().totals, self.theta
        first, second = (sums[name] + means.totals[name] for name in ("first", "second"))
        most = _AS_GOOD_AS_INFINITE * sums["squares"] / sums["response"]
        error = 1 / math.sqrt(-second) if second < 0 else math.nan
        return Slope(theta * first, -theta * (first + theta * second), _SLOPE_ROUNDING * sums["response"], most, error)

    def slope_at(self, rows: Rows, predictor: Predictor) -> Slope:
        self.prepare()
        return self.slope(rows.run(MeanPartPass(self.family, predictor)))

    def move(self, slope: Slope, doubt: float = 0.0) -> float | None:
        """Take a step, and return it; or None at the optimum. The slope may be wrong by `doubt`."""
        self._error = slope.error
        # The last step is not taken, so that every sum is at one theta. Like the errors, it gets some slack.
        is_shrinking = abs(slope.value) < abs(self._moves[-1]) * slope.curvature / 2
        tol = min(self._tol, self._small_tol) if self.rows.is_small else self._tol
        tol = min(tol, _SMALL_TOL) if self.rows.is_small and is_shrinking else _TOL_SLACK * tol
        if abs(slope.value) + doubt <= tol * max(slope.curvature, 0.0) + slope.rounding or self.has_given_up:
            return None
        # A step above a half, upward, would pass infinity if it were taken in 1 / theta.
        is_trusted = slope.curvature > max(0.0, 2 * slope.value)
        step = slope.value / slope.curvature if is_trusted else math.copysign(math.inf, slope.value)
        if step * self._moves[-1] < 0 and abs(step) > self._reach / 2:
            self._reach /= 2
        self._moves.append(step := max(-self._reach, min(self._reach, step)))
        is_infinite = step > 0 and self.theta >= slope.most_theta
        self.family = self.family.with_theta(math.inf if is_infinite else self.theta * math.exp(step))
        return step

    @property
    def is_slow(self) -> bool:
        return len(self._moves) > _MOST_JOINT_STEPS

    @property
    def has_given_up(self) -> bool:
        return len(self._moves) > _MOST_STEPS

    def start_from(self, sample: Rows | None, predictor: Predictor) -> None:
        """The theta of a sample at these means; or, if that is infinite, the last finite one that was tried."""
        if sample is None:
            return
        rough = ThetaSearch(sample, self.family, _SAMPLE_TOL)
        with contextlib.suppress(DataError):
            while rough.theta < math.inf and math.isfinite((slope := rough.slope_at(rough.rows, predictor)).value):
                self.family = rough.family
                if rough.move(slope) is None:
                    last = slope.value / slope.curvature if slope.curvature > abs(slope.value) else 0.0
                    self.family = rough.family.with_theta(rough.theta * math.exp(last))
                    return

    def finished(self, solution: Solution) -> Solution:
        """From the solution at the last theta. This warns if there is no finite optimum."""
        notes = []
        if self.theta == math.inf:
            notes.append(
                "The estimate of theta runs to infinity: the counts vary no more than Poisson counts do, so this is "
                "the Poisson fit. Use family='poisson' or 'quasipoisson'."
            )
        elif self.has_given_up:
            notes.append(f"The estimate of theta did not converge in {_MOST_STEPS} steps. Give it a value.")
        for note in notes:
            warn(note, ConvergenceWarning)
        return replace(
            solution,
            converged=solution.converged and not self.has_given_up,
            constant=self.responses.run(ResponsePass(self.family, False)).totals["constant"],
            notes=(*solution.notes, *notes),
            family=self.family,
            theta_se=self._error if self.theta < math.inf else math.nan,
        )

    def moves_on(self, rows: Rows, predictor: Predictor) -> bool:
        """For a solver that fits at one theta at a time: whether there is another theta after this fit's.

        A secant gives the curvature that refitting leaves, which many effects make much less than that at fixed means.
        """
        if self.theta == math.inf:
            return False
        slope, last = self.slope_at(rows, predictor), self._moves[-1]
        secant = (self._last_slope - slope.value) / last if 0 < abs(last) < _LONGEST_SECANT else math.nan
        is_local = _LEAST_CURVATURE * slope.curvature < secant < slope.curvature
        self._last_slope = slope.value
        return self.move(slope._replace(curvature=secant) if is_local else slope) is not None


class AtTheta(NamedTuple):
    search: ThetaSearch
    problem: Problem
    here: Evaluation | None
    """Within a step of the optimum, if the last pass is of use to the solver."""


def find_theta(rows: Rows, setting: Setting, tol: float, most_steps: int) -> AtTheta:
    search = ThetaSearch(rows, setting.family, tol)
    problem = set_up(search.rows, replace(setting, family=search.family))
    carrying, position, last_gain = _Carrying(problem.objective.rows), problem.guess, math.inf
    if position is not None:
        search.start_from(problem.sample, problem.objective.predictor(position))
    while True:
        problem.null.restart(search.family)
        objective = replace(problem.objective, rows=carrying, family=search.family)
        problem = replace(problem, objective=objective, guess=position, sample=None, sampled=None)
        if search.theta == math.inf:
            return AtTheta(search, problem, None)
        stepper: Stepper = KrylovStepper(objective, problem.origin, _ROUGH_TOL, bool(setting.penalty))
        stepper = setting.stepper(objective) if setting.is_direct else stepper
        asked = problem.origin if position is None else position
        search.prepare()
        carrying.ask(MeanPartPass(search.family, objective.predictor(asked)))
        here = problem.first(stepper)
        step = stepper.step(here, None)
        if not search.is_slow and _is_safe(objective, here, step, last_gain) and np.array_equal(here.position, asked):
            position, doubt = here.position + step.direction, step.gain
        else:  # A linear correction of theta's slope will not do.
            outcome = newton(stepper, here, tol if search.is_slow else _ROUGH_TOL, most_steps)
            carrying.ask(MeanPartPass(search.family, objective.predictor(asked := outcome.end.position)))
            position, doubt = asked, step.gain if outcome.converged else 0.0
        slope, follow = _joint(search, carrying.answer(), stepper, here, position - asked)
        if (move := search.move(slope, doubt)) is None:
            return AtTheta(search, problem, here if setting.is_direct else None)
        # A long move of theta makes new work for the coefficients.
        position, last_gain = position + follow * move, step.gain + move**2 * abs(slope.curvature)
        del here


def _is_safe(objective: Objective, here: Evaluation, step: Step, last_gain: float) -> bool:
    """Whether to take a step unchecked. If it does harm, the next one gains more, and is checked."""
    is_short = step.gain <= min(_SHORT_GAIN * here.value, last_gain + step.noise)
    return is_short and objective.safe_share(step.direction) == 1


def _joint(
    search: ThetaSearch, means: Likelihood, stepper: Stepper, here: Evaluation, step: np.ndarray
) -> tuple[Slope, np.ndarray]:
    """Theta's slope after the coefficients' step, and how they follow log(theta)."""
    assert means.gradient is not None
    slope, crossed, follow = search.slope(means), means.gradient[stepper.objective.columns.slots], 0 * step
    if isinstance(stepper, DirectStepper) and here.information is not None:
        follow = stepper.solve_for(here.information.factorisation, crossed)
    if not crossed @ follow < slope.curvature / 2:  # Far from the optimum, or where theta is hardly known.
        follow = 0 * step
    return slope._replace(value=slope.value + crossed @ step, curvature=slope.curvature - crossed @ follow), follow
