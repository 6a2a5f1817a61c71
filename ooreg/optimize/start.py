"""Setting a GLM up. Large data spares its passes in three ways:

- Rows that repeat are collapsed into cells.
- Newton's slow first steps are taken on a sample: the heads of some partitions; or, where those would miss levels or
  cannot be had, one that is drawn during the first pass.
- Levels with only one outcome are found from counts, and set aside.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Engine
from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.linalg.factorisation import Factorisation
from ooreg.optimize.cells import Cells, cells_pass
from ooreg.optimize.edge import edge_notes
from ooreg.optimize.exclusion import Exclusion
from ooreg.optimize.feasible import feasible_near, needs_positive_predictor
from ooreg.optimize.first_step import FirstSums, SampleFit, Setting, first_step, first_sums
from ooreg.optimize.newton import newton
from ooreg.optimize.null_model import WithNullModel
from ooreg.optimize.objective import Evaluation, Objective
from ooreg.optimize.outcome import Outcome
from ooreg.optimize.solution import Solution
from ooreg.optimize.steps import DirectStepper, Stepper
from ooreg.passes.base import Held, Rows, Together
from ooreg.passes.columns import ColumnPass
from ooreg.passes.one_sided import SidesPass
from ooreg.passes.thinned import ThinnedPass

_CLEARLY_WORSE = 1.001
_SAMPLE_TOL, _SAMPLE_STEPS, _MOST_SAMPLE_CONDITION = 3e-3, 20, 1e6
_SAMPLE_GAIN = 0.01
"""Of a row's mean deviance. Such a step moves no coefficient by a tenth of its error in the sample."""
_FLOPS_PER_NANOSECOND = 5
_LEAST_GLANCED = 30
"""Rows of each level in a glance, for the heads of partitions to be trusted."""
_LEAST_THINNED_ROWS, _MOST_THINNED_ROWS, _THINNED_MEMORY_SHARE = 150_000, 600_000, 12


@dataclass(frozen=True)
class Problem:
    """What the first pass has settled."""

    objective: Objective
    null: WithNullModel
    totals: dict[str, float]
    guess: np.ndarray | None
    """The solution of the first weighted least-squares problem, if there was one."""
    rank: Factorisation | None
    exclusions: tuple[tuple[Exclusion, Factorisation], ...] = ()
    """Rows that are left out as fitted perfectly, each with the rank of those that remain; the last found first."""
    cells: Cells | None = None
    sample: Rows | None = None
    """The one that gave the guess, where a theta is still to be found from it."""
    sampled: tuple[np.ndarray, float] | None = None
    """The position from which the guess is a step, and the value of this very objective there."""

    @property
    def origin(self) -> np.ndarray:
        return self.objective.origin(self.null.intercept)

    def solution(self, outcome: Outcome, solver: str, factorisation: Factorisation | None) -> Solution:
        """For all the rows that were given."""
        totals, separated = (self.totals["constant"], self.totals["weight"]), [e.separated for e, _ in self.exclusions]
        solution = outcome.solution(self.objective, solver, factorisation, self.null.solved(), *totals, separated)
        notes = edge_notes(self.objective.rows, self.objective.family, self.objective.predictor(outcome.end.position))
        solution = replace(solution, rank=self.rank, notes=solution.notes + notes)
        for exclusion, rank in self.exclusions:
            solution = exclusion.restored(solution, rank)
        return solution if self.cells is None else self.cells.on_rows(solution, self.objective.family)

    def first(self, stepper: Stepper, *, from_null: bool = False) -> Evaluation:
        """The guess, unless it is out of the family's range, or worse than the null model or the sample's fit."""
        if self.guess is not None and not from_null:
            here = stepper.evaluate(self.guess)
            if self.sampled is not None and not here.value <= self.sampled[1] * _CLEARLY_WORSE:
                here = stepper.evaluate(self.sampled[0])
            if not math.isfinite(here.value) and (position := self._feasible(stepper, self.guess)) is not None:
                here = stepper.evaluate(position)
            if math.isfinite(here.value) and not here.value > self.null.deviance * _CLEARLY_WORSE > 0:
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

    def _feasible(self, stepper: Stepper, guess: np.ndarray) -> np.ndarray | None:
        is_wanted = needs_positive_predictor(self.objective.family) and not self.objective.rows.is_small
        return feasible_near(stepper, guess) if is_wanted and isinstance(stepper, DirectStepper) else None


def set_up(rows: Rows, setting: Setting) -> Problem:
    is_long = not rows.count or rows.shape.slots**3 / _FLOPS_PER_NANOSECOND <= rows.count * rows.shape.gram_row_cost
    if not setting.is_direct or not is_long or 0 < rows.count < _LEAST_THINNED_ROWS:
        return _problem(rows, setting, first_sums(rows, setting, None, None))
    if (glance := rows.sample(glance=True)) is not None:
        if problem := _on_cells(rows, setting, glance):
            return problem
        if _has_every_level(glance, setting.family) and (heads := rows.sample()) is not None:
            scaled = replace(setting, penalty=setting.penalty.scaled(heads.count / rows.count))
            if (start := _fit_sample(heads, scaled, may_separate=False)) is not None:
                return _problem(rows, setting, first_sums(rows, setting, start, None))
    most_rows = rows.memory // _THINNED_MEMORY_SHARE // ThinnedPass.row_bytes(rows.shape)
    sums = first_sums(rows, setting, None, None, ThinnedPass(rows.shape, min(most_rows, _MOST_THINNED_ROWS)))
    if rows.count < _LEAST_THINNED_ROWS or not sums.beside[0].numbers:
        return _problem(rows, setting, sums)
    sample = Held(rows, sums.beside.pop().block(rows.shape, Engine.COMPILED))
    return _on_cells(rows, setting, sample) or _problem(rows, setting, sums, _fit_sample(sample, setting))


def _on_cells(rows: Rows, setting: Setting, sample: Rows) -> Problem | None:
    if (step := cells_pass(rows, sample, setting.family)) is None:
        return None
    response, table = rows.run_last(Together((setting.response, step))).parts
    if table.gave_up:
        return None
    cells = Cells(rows, step, table)
    return replace(_problem(cells, setting, first_sums(cells, setting, None, response.totals)), cells=cells)


def _has_every_level(glance: Rows, family: Family) -> bool:
    """With enough rows, and with both outcomes. A level that is separated in a sample would start far from its end."""
    try:
        sums, sides = glance.run(Together((ColumnPass(glance.shape), SidesPass(family, glance.shape)))).parts
    except DataError:
        return False
    if family.can_separate and not sides.flags[:, 1 + glance.shape.dense :].all():
        return False
    columns = glance.columns()
    counts = sums.sums[columns.slots[columns.indicators]] * glance.count / sums.weight
    has_factors = columns.indicators[columns.slots > 0].any()
    return not has_factors or bool(sums.squares[1 + glance.shape.dense : -1].all() and (counts >= _LEAST_GLANCED).all())


def _problem(rows: Rows, setting: Setting, sums: FirstSums, better: SampleFit | None = None) -> Problem:
    """From a `better` start than the sums had, they are made again; as they are without any separated rows."""
    null = WithNullModel(rows, setting.family, sums.totals)
    step, exclusions = first_step(null, setting, sums), list[tuple[Exclusion, Factorisation]]()
    rank, start = step.rank, better or sums.start
    sample = start.rows if start and setting.family.estimated else None
    # Small data is left to Newton's method, whose many steps cost it nothing.
    while sums.sides and step.factorisation and not rows.is_small:
        if (exclusion := Exclusion.of(step.objective, step.factorisation, sums.sides)) is None:
            break
        rest = first_sums(exclusion.rows, setting, better or sums.start, sums.totals)
        later = first_step(exclusion.rows, setting, rest) if rest.moments.weight else step
        freed = step.objective.kept.astype(int) - later.objective.kept
        if later.rank is None or freed.min() < 0 or not freed.any():
            break
        step, sums, better = later, rest, None
        exclusions.insert(0, (exclusion, later.rank))
    if better is not None:
        step = first_step(null, setting, first_sums(null, setting, better, sums.totals), step.rank)
    return Problem(
        step.objective, null, sums.totals, step.guess, rank, tuple(exclusions), sample=sample, sampled=step.sampled
    )


def _fit_sample(sample: Rows, setting: Setting, *, may_separate: bool = True) -> SampleFit | None:
    """Any trouble with the sample just means no such start."""
    setting = replace(setting, solver="auto")
    try:
        problem = _problem(sample, setting, first_sums(sample, setting, None, None))
        if problem.exclusions and not may_separate:
            return None
        stepper = setting.stepper(problem.objective)
        outcome = newton(
            stepper, problem.first(stepper), _SAMPLE_TOL, _SAMPLE_STEPS, least_gain=_SAMPLE_GAIN / sample.count
        )
    except DataError:
        return None
    end = outcome.end
    if not outcome.converged or end.information is None:
        return None
    is_sound = end.information.factorisation.condition < _MOST_SAMPLE_CONDITION
    predictor = problem.objective.predictor(end.position)
    return SampleFit(problem.objective.rows, predictor, end.value, problem.totals["weight"]) if is_sound else None
