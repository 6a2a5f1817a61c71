"""The first pass of a GLM, which settles its columns, scales and starting point, and the sample before it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.linalg.cholesky import cholesky_factor
from ooreg.linalg.qr import qr_factor
from ooreg.optimize.direct import SIX_DIGITS, factorise
from ooreg.optimize.newton import FactorStepper, Stepper, newton
from ooreg.optimize.objective import Local, NullModel, Objective, Scales, check_constants
from ooreg.optimize.routes import DIRECT
from ooreg.options import Options
from ooreg.passes.base import Data, Pass, Subsample
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.likelihood import LikelihoodPass, Point, RemainderPass, Tails, TailsPass
from ooreg.passes.triangle import Triangle, TrianglePass

_WORST_START = 3
_SAMPLE_TOL, _SAMPLE_STEPS = 3e-3, 12


@dataclass(frozen=True)
class Problem:
    """What the first pass has settled."""

    objective: Objective
    scales: Scales
    stepper: FactorStepper
    kept: np.ndarray
    totals: dict[str, float]
    start: Point | None
    """Where the first pass was made, if not at the family's starting values."""
    guess: np.ndarray | None
    """The solution of the first weighted least-squares problem, if there was one."""

    @property
    def origin(self) -> np.ndarray:
        assert self.objective.null is not None
        return self.objective.origin(self.objective.null.level)

    def first(self, stepper: Stepper, *, from_null: bool = False) -> Local:
        """The guess, unless it is out of the family's range or worse than the null model."""
        null, family = self.objective.null, self.objective.family
        assert null is not None
        if self.guess is not None and not from_null:
            local = stepper.evaluate(self.guess)
            if math.isfinite(local.value) and not local.value > null.deviance * 1.001 > 0:
                return local
        for position in (self.origin, self.guess):
            if position is not None and math.isfinite((local := stepper.evaluate(position)).value):
                return local
        # With an offset, the null model must itself be solved before its level is in range.
        self.objective.null_deviance(self.origin)
        if math.isfinite((local := stepper.evaluate(self.origin)).value):
            return local
        remedy = "Use" if self.objective.columns.intercept else "Add an intercept, or use"
        raise DataError(
            f"No starting point keeps every mean within the range of the {family} family with the {family.link_name} "
            f"link. {remedy} another link."
        )


class _Start(NamedTuple):
    point: Point
    deviance: float
    """For each unit of weight, in the sample."""
    with_tails: bool


def set_up(
    data: Data, family: Family, options: Options, start: _Start | None, *, with_factor: bool, frequency: bool = False
) -> Problem:
    shape, ridge, point = data.shape, options.ridge, start and start.point
    inner: Pass[Any] = ColumnPass(shape)
    if with_factor:
        inner = TrianglePass(shape) if options.solver == "qr" else GramPass(shape)
    if start and start.with_tails:
        inner = TailsPass(inner, shape, start.point.shift)
    state = data.run(LikelihoodPass(family, shape, point, inner, first=True, frequency=frequency))
    # A row far outside the sample can get a weight that drowns all the others. Its deviance gives it away.
    if start and not state.totals["deviance"] <= _WORST_START * start.deviance * state.totals["weight"]:
        return set_up(data, family, options, None, with_factor=with_factor, frequency=frequency)
    if not math.isfinite(state.totals["deviance"]):
        raise DataError(f"The response is too large or too small for the {family} family. Rescale it.")
    tails = state.moments if isinstance(state.moments, Tails) else None
    columns, moments = data.columns(), (tails or state).moments
    null = NullModel(family, state.totals, intercept=columns.intercept)
    kept = _settle_rank(data, moments, columns, options) if with_factor else np.ones(len(columns), bool)
    sums = ColumnSums(moments.shift, moments.sums(), moments.squares()) if with_factor else moments
    if family.curvature_bound is not None and options.solver == "mm":
        sums = data.run(ColumnPass(shape))  # MM's bound is in the prior weights, so its scales should be too.
    scales, varies = Scales.of(sums, columns.take(kept), ridge, settled=with_factor)
    if not with_factor:
        check_constants(data, sums, columns)
    kept[kept] = varies
    if tails is not None:
        scales = replace(scales, tails=_tail_sizes(tails.fourths, sums.squares[:-1])[columns.slots[kept]])
    objective = Objective(data, family, columns.take(kept), sums.shift, ridge, null)
    stepper, guess = FactorStepper(objective, options.solver if options.solver in DIRECT else "auto"), None
    if with_factor:
        stepper.factor_of(moments)
        guess = stepper.solve(np.zeros(len(objective.columns)))
        stepper.note_condition()
    return Problem(objective, scales, stepper, kept, state.totals, point, guess)


def _tail_sizes(fourths: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Huge where the powers are out of range, so that no step counts as short."""
    with np.errstate(all="ignore"):
        sizes = np.sqrt(fourths / squares)
    return np.where((fourths > 1e-280) & np.isfinite(sizes), sizes, 1e140)


def _settle_rank(data: Data, moments: Gram | Triangle, columns: Columns, options: Options) -> np.ndarray:
    """Aliasing is decided once, and by the prior weights: uneven working ones make full rank look deficient."""
    if options.ridge:
        return np.ones(len(columns), bool)
    if isinstance(moments, Triangle):
        kept = qr_factor(moments, columns, 0.0).kept
        return kept if kept.all() else factorise(data, "qr", 0.0).factor.kept
    factor, suspects = cholesky_factor(moments, columns, 0.0)
    if not len(suspects.slots) and factor.contraction <= SIX_DIGITS:
        return factor.kept
    return factorise(data, "auto", 0.0, rank_only=True).factor.kept


def set_up_from_sample(data: Data, family: Family, options: Options, *, frequency: bool) -> Problem | None:
    """Take Newton's slow first steps on a tenth of the rows, and let them improve the first step on all.

    That step leaves a gradient of second order in its length. The sample shows this to within about a hundredth,
    and taking it out (Chebyshev's method) usually saves a pass. It moves only the guess, not the answer.
    """
    shape = data.shape
    if shape.slots**3 / 5 > (data.rows or 0) * shape.gram_row_cost or (sample := data.sample()) is None:
        return None
    if (start := _fit_sample(sample, family, options)) is None:
        return None
    problem = set_up(data, family, options, start, with_factor=True, frequency=frequency)
    if data.is_early or not family.is_canonical or problem.guess is None or problem.start is None:
        return problem
    objective = problem.objective
    before = problem.start.shifted(objective.shift)
    step = Point(objective.point(problem.guess).coef - before.coef, before.shift)
    left = sample.data.run(RemainderPass(family, before, step)).values[objective.columns.slots]
    correction = problem.stepper.solve_for(left * (data.rows or 0) / (sample.data.rows or 1))
    is_small = problem.scales.norm(correction) < problem.scales.norm(step.coef[objective.columns.slots]) / 2
    return replace(problem, guess=problem.guess + correction) if is_small else problem


def _fit_sample(sample: Subsample, family: Family, options: Options) -> _Start | None:
    """Any trouble with the sample just means no such start."""
    try:
        problem = set_up(
            sample.data,
            family,
            replace(options, solver="auto", ridge=options.ridge / sample.share),
            None,
            with_factor=True,
        )
        objective = problem.objective
        outcome = newton(
            objective, problem.stepper, problem.scales, problem.first(problem.stepper), _SAMPLE_TOL, _SAMPLE_STEPS
        )
    except DataError:
        return None
    sound = outcome.converged and problem.stepper.factor is not None and problem.stepper.factor.condition < 1e6
    deviance = outcome.local.value / problem.totals["weight"]
    return _Start(objective.point(outcome.local.position), deviance, not sample.data.is_early) if sound else None
