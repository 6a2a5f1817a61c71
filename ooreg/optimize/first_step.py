"""The first weighted least-squares problem of a GLM, which settles its columns, scales and starting point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.linalg.factorisation import SIX_DIGITS, Factorisation
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import NO_PENALTY, Penalty
from ooreg.optimize.least_squares import DIRECT, factorise
from ooreg.optimize.objective import Objective
from ooreg.optimize.steps import DirectStepper
from ooreg.passes.base import Pass, Rows, Together
from ooreg.passes.columns import ColumnPass, ColumnSums, FourthPowersPass
from ooreg.passes.gram import GramPass
from ooreg.passes.likelihood import RemainderPass, Reweighted
from ooreg.passes.one_sided import Sides, SidesPass
from ooreg.passes.predictor import Predictor
from ooreg.passes.response import ResponsePass
from ooreg.passes.tsqr import TrianglePass

_WORST_START = 3
"""How many times the sample's mean deviance all the rows may have, at the sample's coefficients."""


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

    @property
    def response(self) -> ResponsePass:
        return ResponsePass(self.family, self.frequency)

    def stepper(self, objective: Objective) -> DirectStepper:
        return DirectStepper(objective, self.solver if self.solver in DIRECT else "auto")


class SampleFit(NamedTuple):
    rows: Rows
    predictor: Predictor
    deviance: float
    weight: float


class FirstSums(NamedTuple):
    moments: Any
    totals: dict[str, float]
    """Those of a `ResponsePass` over all the rows."""
    start: SampleFit | None
    fourths: np.ndarray | None
    sides: Sides | None
    beside: list[Any]
    """The states of the passes that went along."""
    deviance: float


class FirstStep(NamedTuple):
    """Without p x p matrices, there is only the objective."""

    objective: Objective
    factorisation: Factorisation | None = None
    guess: np.ndarray | None = None
    rank: Factorisation | None = None
    """The factorisation that decided which columns are aliased."""
    sampled: tuple[np.ndarray, float] | None = None
    """The sample's position, from which the guess is a step, and the objective there."""


def first_sums(
    rows: Rows, setting: Setting, start: SampleFit | None, totals: dict[str, float] | None, *beside: Pass[Any]
) -> FirstSums:
    """At the coefficients of a sample, or else at the family's starting values. It finds `totals` if they are None."""
    family, shape = setting.family, rows.shape
    kind: Any = ColumnPass if not setting.factorised else TrianglePass if setting.solver == "qr" else GramPass
    inner: list[Pass[Any]] = [kind(shape)] + ([FourthPowersPass(shape, start.predictor.shift)] if start else [])
    weighted = Reweighted(rows, family, start.predictor if start else None, whole=True).step(Together(tuple(inner)))
    may_separate = setting.is_direct and family.can_separate and not setting.penalty
    sides = SidesPass(family, shape) if may_separate else Together(())
    steps = (Together(()) if totals else setting.response, weighted, sides, *beside)
    response, state, found, *others = rows.run(Together(steps)).parts
    totals, deviance = totals or response.totals, state.totals.get("deviance", 0.0)
    # A row far outside the sample can get a weight that drowns all the others. Its deviance gives it away.
    if start and not deviance <= _WORST_START * start.deviance / start.weight * totals["weight"]:
        return first_sums(rows, setting, None, totals, *beside)
    if not math.isfinite(deviance):
        raise DataError(f"The response is too large or too small for the {family} family. Rescale it.")
    fourths = state.moments.parts[1].values if start else None
    return FirstSums(state.moments.parts[0], totals, start, fourths, found if may_separate else None, others, deviance)


def first_step(rows: Rows, setting: Setting, first: FirstSums, rank: Factorisation | None = None) -> FirstStep:
    moments, independent = first.moments, None
    if setting.factorised:
        rank = None if setting.penalty else rank or _rank(rows, moments)
        independent = np.ones(len(rows.columns()), bool) if rank is None else rank.kept
    if setting.solver == "mm":  # Its bound is in the prior weights, so its scales should be too.
        sums = rows.run(ColumnPass(rows.shape))
    else:
        sums = ColumnSums.of(moments) if setting.factorised else moments
    objective = Objective.of(rows, setting.family, setting.penalty, sums, independent, first.fourths)
    if not setting.factorised:
        return FirstStep(objective)
    is_same = rank is not None and rank.moments is moments
    factorisation = rank if rank and is_same else moments.factor(objective.columns, setting.penalty, reveal=False)
    guess = setting.stepper(objective).solve(factorisation, np.zeros(len(objective.columns)))
    if first.start is None:
        return FirstStep(objective, factorisation, guess, rank)
    if setting.family.is_canonical:
        guess += _second_order(setting.stepper(objective), factorisation, first.start, guess, first.totals["weight"])
    position = first.start.predictor.shifted(objective.shift).coef[objective.columns.slots]
    value = first.deviance + setting.penalty.value(objective.columns, position)
    return FirstStep(objective, factorisation, guess, rank, (position, value))


def _rank(rows: Rows, moments: Moments) -> Factorisation:
    """Aliasing is decided once, and by the prior weights: uneven working ones make full rank look deficient."""
    first = moments.factor(rows.columns(), NO_PENALTY)
    if not (first.aliases.norms > 0).any() and (not first.squared or first.contraction <= SIX_DIGITS):
        return first
    return factorise(rows, "auto" if first.squared else "qr", NO_PENALTY, rank_only=True)


def _second_order(
    stepper: DirectStepper, factorisation: Factorisation, start: SampleFit, guess: np.ndarray, weight: float
) -> np.ndarray | float:
    """The first step on all the rows leaves a gradient of second order in its length.

    The sample shows this to within about a hundredth, and taking it out (Chebyshev's method) usually saves a pass. It
    moves only the guess, not the answer.
    """
    objective = stepper.objective
    slots, before = objective.columns.slots, start.predictor.shifted(objective.shift)
    step = Predictor(objective.predictor(guess).coef - before.coef, before.shift)
    left = start.rows.run(RemainderPass(objective.family, before, step)).values[slots]
    correction = stepper.solve_for(factorisation, left * weight / start.weight)
    return correction if objective.scales.norm(correction) < objective.scales.norm(step.coef[slots]) / 2 else 0.0
