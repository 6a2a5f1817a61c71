"""The first pass of a GLM, which settles its columns, scales and starting point, and the sample before it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.linalg.factorisation import SIX_DIGITS, Factorisation
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import NO_PENALTY, Penalty
from ooreg.optimize.least_squares import DIRECT, factorise
from ooreg.optimize.newton import newton
from ooreg.optimize.null_model import WithNullModel
from ooreg.optimize.objective import Evaluation, Objective
from ooreg.optimize.steps import DirectStepper, Stepper
from ooreg.passes.base import Pass, Rows, Together
from ooreg.passes.columns import ColumnPass, ColumnSums, FourthPowersPass
from ooreg.passes.gram import GramPass
from ooreg.passes.likelihood import RemainderPass, Reweighted
from ooreg.passes.predictor import Predictor
from ooreg.passes.response import ResponsePass
from ooreg.passes.tsqr import TrianglePass

_WORST_START = 3
"""How many times the sample's mean deviance all the rows may have, at the sample's coefficients."""
_WORSE_THAN_NULL = 1.001
_SAMPLE_TOL, _SAMPLE_STEPS, _MOST_SAMPLE_CONDITION = 3e-3, 12, 1e6
_FLOPS_PER_NANOSECOND = 5


@dataclass(frozen=True)
class Setting:
    """What a GLM minimises, and how."""

    family: Family
    penalty: Penalty
    solver: str
    frequency: bool
    factorised: bool
    """Whether p x p matrices are made, for the steps or for standard errors."""

    @property
    def is_direct(self) -> bool:
        return self.factorised and self.solver in ("auto", *DIRECT)

    def stepper(self, objective: Objective) -> DirectStepper:
        return DirectStepper(objective, self.solver if self.solver in DIRECT else "auto")


@dataclass(frozen=True)
class Problem:
    """What the first pass has settled."""

    objective: Objective
    null: WithNullModel
    totals: dict[str, float]
    guess: np.ndarray | None
    """The solution of the first weighted least-squares problem, if there was one."""

    @property
    def origin(self) -> np.ndarray:
        return self.objective.origin(self.null.intercept)

    def first(self, stepper: Stepper, *, from_null: bool = False) -> Evaluation:
        """The guess, unless it is out of the family's range or worse than the null model."""
        if self.guess is not None and not from_null:
            here = stepper.evaluate(self.guess)
            if math.isfinite(here.value) and not here.value > self.null.deviance * _WORSE_THAN_NULL > 0:
                return here
        for position in (self.origin, self.guess):
            if position is not None and math.isfinite((here := stepper.evaluate(position)).value):
                return here
        self.null.solved()  # With an offset, only then is its intercept in range.
        if math.isfinite((here := stepper.evaluate(self.origin)).value):
            return here
        family, remedy = (
            self.objective.family,
            "Use" if self.objective.columns.intercept else "Add an intercept, or use",
        )
        raise DataError(
            f"No starting point keeps every mean within the range of the {family} family with the {family.link_name} "
            f"link. {remedy} another link."
        )


class _SampleFit(NamedTuple):
    rows: Rows
    predictor: Predictor
    deviance: float
    """For each unit of weight."""


def set_up(rows: Rows, setting: Setting) -> Problem:
    """Large data takes Newton's slow first steps on a sample."""
    is_worth_it = rows.shape.slots**3 / _FLOPS_PER_NANOSECOND <= rows.count * rows.shape.gram_row_cost
    sample = rows.sample() if setting.is_direct and is_worth_it else None
    return _first_pass(rows, setting, None if sample is None else _fit_sample(sample, setting, rows.count))


def _first_pass(rows: Rows, setting: Setting, sampled: _SampleFit | None) -> Problem:
    family, shape = setting.family, rows.shape
    kind: Any = ColumnPass if not setting.factorised else TrianglePass if setting.solver == "qr" else GramPass
    inner: list[Pass[Any]] = [kind(shape)] + ([FourthPowersPass(shape, sampled.predictor.shift)] if sampled else [])
    weighted = Reweighted(rows, family, sampled and sampled.predictor, whole=True).step(Together(tuple(inner)))
    response, state = rows.run(Together((ResponsePass(family, setting.frequency), weighted))).parts
    # A row far outside the sample can get a weight that drowns all the others. Its deviance gives it away.
    if sampled and not state.totals["deviance"] <= _WORST_START * sampled.deviance * response.totals["weight"]:
        return _first_pass(rows, setting, None)
    if not math.isfinite(state.totals["deviance"]):
        raise DataError(f"The response is too large or too small for the {family} family. Rescale it.")

    null, moments = WithNullModel(rows, family, response.totals), state.moments.parts[0]
    independent = _independent_columns(rows, moments, setting) if setting.factorised else None
    if setting.solver == "mm":  # Its bound is in the prior weights, so its scales should be too.
        sums = rows.run(ColumnPass(shape))
    else:
        sums = ColumnSums.of(moments) if setting.factorised else moments
    fourths = state.moments.parts[1].values if sampled else None
    objective = Objective.of(null, family, setting.penalty, sums, independent, fourths)
    if not setting.factorised:
        return Problem(objective, null, response.totals, None)
    factorisation = moments.factor(objective.columns, setting.penalty, reveal=False)
    guess = setting.stepper(objective).solve(factorisation, np.zeros(len(objective.columns)))
    if sampled and family.is_canonical:
        guess += _second_order(setting.stepper(objective), factorisation, sampled, guess)
    return Problem(objective, null, response.totals, guess)


def _independent_columns(rows: Rows, moments: Moments, setting: Setting) -> np.ndarray:
    """Aliasing is decided once, and by the prior weights: uneven working ones make full rank look deficient."""
    if setting.penalty:
        return np.ones(len(rows.columns()), bool)
    first = moments.factor(rows.columns(), NO_PENALTY)
    if not (first.aliases.norms > 0).any() and (not first.squared or first.contraction <= SIX_DIGITS):
        return first.kept
    return factorise(rows, "auto" if first.squared else "qr", NO_PENALTY, rank_only=True).kept


def _second_order(
    stepper: DirectStepper, factorisation: Factorisation, sampled: _SampleFit, guess: np.ndarray
) -> np.ndarray | float:
    """The first step on all the rows leaves a gradient of second order in its length.

    The sample shows this to within about a hundredth, and taking it out (Chebyshev's method) usually saves a pass. It
    moves only the guess, not the answer.
    """
    objective = stepper.objective
    slots, before = objective.columns.slots, sampled.predictor.shifted(objective.shift)
    step = Predictor(objective.predictor(guess).coef - before.coef, before.shift)
    left = sampled.rows.run(RemainderPass(objective.family, before, step)).values[slots]
    correction = stepper.solve_for(factorisation, left * objective.rows.count / sampled.rows.count)
    return correction if objective.scales.norm(correction) < objective.scales.norm(step.coef[slots]) / 2 else 0.0


def _fit_sample(sample: Rows, setting: Setting, all_rows: int) -> _SampleFit | None:
    """Any trouble with the sample just means no such start."""
    setting = replace(setting, solver="auto", penalty=setting.penalty.scaled(sample.count / all_rows))
    try:
        problem = _first_pass(sample, setting, None)
        stepper = setting.stepper(problem.objective)
        outcome = newton(stepper, problem.first(stepper), _SAMPLE_TOL, _SAMPLE_STEPS)
    except DataError:
        return None
    end = outcome.end
    if not outcome.converged or end.information is None:
        return None
    is_sound = end.information.factorisation.condition < _MOST_SAMPLE_CONDITION
    predictor = problem.objective.predictor(end.position)
    return _SampleFit(sample, predictor, end.value / problem.totals["weight"]) if is_sound else None
