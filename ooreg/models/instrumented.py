"""The linear model with instruments, with or without absorbed effects: `y ~ x | firm | d ~ z`.

The data is read under one design that has the regressors and the instruments as its terms. The fit and its first stages
each get the design of their own formula, so that a prediction needs no instrument.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.design.spec import Spec
from ooreg.design.syntax import column
from ooreg.engine.dataset import open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import BudgetError, DataError, OptionError
from ooreg.inference import statistics
from ooreg.inference.assembly import Errors, Fitted
from ooreg.inference.record import Record, Sample, Stages
from ooreg.linalg.penalty import NO_PENALTY
from ooreg.models.limits import check_design, check_held_fits, direct_bytes, most_direct_slots
from ooreg.models.panel import check_panel_request, open_panel, pruned_sample
from ooreg.optimize.least_squares import DIRECT
from ooreg.optimize.pruning import Pruned
from ooreg.optimize.two_stage import Regression, TwoStage, moments_of_stages
from ooreg.optimize.within import Absorbed, Within, absorb
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.sources.base import Column, Kind, Table


def fit_instrumented(table: Table, spec: Spec, options: Options) -> Record:
    _check_request(spec, options)
    formula = spec.formula
    joint = replace(spec, formula=replace(formula, terms=formula.terms + formula.instruments))
    with open_dataset(table, joint, options, again=True) as data:
        _check_room(data.design, options)
        rows: Rows
        if formula.absorbed:
            source, panel, pruned = open_panel(data, options)
            both = _BothStages(panel.rows, source, spec)
            absorbed = absorb(replace(panel, rows=both), options.tol)[0]
            rows = Within(both, absorbed)
        else:
            source, absorbed, pruned = data.rows(direct_bytes(data.design.shape)), None, Pruned()
            rows = both = _BothStages(source, source, spec)
        stages = TwoStage(rows, *moments_of_stages(rows, options.solver), *both.positions)
        model = _Model(stages, both, absorbed, pruned_sample(source, pruned), options.vcov)

        firsts = [stages.first_stage(position) for position in stages.endogenous]
        second = stages.second_stage(firsts)
        errors = [model.errors(regression) for regression in firsts]
        own_errors, tests = model.errors(second, is_second=True), _tests(model, firsts, errors, second)
        records = map(functools.partial(model.first_record, data.passes), stages.endogenous, firsts, errors)
        found = Stages(dict(zip(both.columns().take(stages.endogenous).names(), records, strict=True)), tests)
        return model.record(both.structural, second, own_errors, data.passes, stages=found)


def _check_request(spec: Spec, options: Options) -> None:
    if spec.formula.absorbed:
        check_panel_request(spec, options)
    if options.solver not in ("auto", *DIRECT):
        raise OptionError(f"solver={options.solver!r} does not go with instruments. Use 'auto'.")
    if options.ridge:
        raise OptionError("ridge= does not go with instruments.")


def _check_room(design: Design, options: Options) -> None:
    check_design(design, options)
    if design.shape.slots > most_direct_slots(options):
        raise BudgetError(
            f"Two-stage least squares on {design.shape.slots:,} columns needs more than "
            f"memory={format_bytes(options.memory)!r}. Raise memory=, or absorb a large factor by writing it after '|'."
        )
    count = sum(term.size for term in design.terms if term.term in design.spec.formula.endogenous)
    check_held_fits(count, "endogenous columns", direct_bytes(design.shape), options)


@dataclass(frozen=True)
class _Stage:
    """One formula's coding, and where its slots and columns lie in the joint design."""

    coding: Coding
    slots: np.ndarray
    """For each of its slots."""

    @classmethod
    def of(cls, joint: Coding, spec: Spec) -> _Stage:
        texts, placed = {text for text, *_ in spec.expressions()}, {term.term: term for term in joint.design.terms}
        design = replace(
            joint.design, spec=spec, levels={t: own for t, own in joint.design.levels.items() if t in texts}
        )
        slots = np.zeros(design.shape.slots, np.int64)
        for term in design.terms:
            places = np.arange(term.size)
            slots[design.first_slot(term) + places] = joint.design.first_slot(placed[term.term]) + places
        return cls(Coding(design, {text: joint.present[text] for text in design.levels}), slots)

    @property
    def columns(self) -> Columns:
        """In the joint design's slots."""
        return replace(self.coding.columns, slots=self.slots[self.coding.slots])

    @property
    def dense(self) -> np.ndarray:
        """Where its dense slots stand in a shift of the joint design."""
        return self.slots[1 : 1 + self.coding.design.shape.dense] - 1


class _BothStages(Derived):
    """The same rows, with the columns of both stages in the order of `TwoStage`."""

    def __init__(self, rows: Rows, source: SourceRows, spec: Spec) -> None:
        super().__init__(rows)
        self._source, self._spec = source, spec

    def run(self, step: Pass[S]) -> S:
        return self.source.run(step)

    @functools.cached_property
    def structural(self) -> _Stage:
        return _Stage.of(self._source.coding, self._spec)

    @functools.cached_property
    def first(self) -> _Stage:
        """Its response is not yet its own."""
        own = self._spec.formula
        terms = sorted([*(term for term in own.terms if term not in own.endogenous), *own.instruments], key=len)
        formula = replace(own, terms=tuple(terms), offsets=(), endogenous=(), instruments=())
        return _Stage.of(self._source.coding, replace(self._spec, formula=formula))

    @functools.cached_property
    def _parts(self) -> tuple[Columns, Columns, Columns]:
        regressors = self.structural.columns.take(self.structural.coding.baselines_last())
        instruments = self.first.columns
        is_exogenous = np.isin(regressors.slots, instruments.slots)
        if is_exogenous.all():
            raise DataError("The endogenous terms have no column in the complete rows.")
        excluded = instruments.take(~np.isin(instruments.slots, regressors.slots))
        return regressors.take(is_exogenous), excluded, regressors.take(~is_exogenous)

    @property
    def positions(self) -> list[np.ndarray]:
        ends = np.cumsum(list(map(len, self._parts)))
        return np.split(np.arange(ends[-1]), ends[:-1])

    def columns(self) -> Columns:
        parts = self._parts
        slots, single, indicators = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("slots", "single", "indicators")
        )
        return Columns(slots, parts[0].intercept, single, indicators, lambda: [n for own in parts for n in own.names()])


@dataclass(frozen=True)
class _Model:
    stages: TwoStage
    both: _BothStages
    absorbed: Absorbed | None
    sample: Sample
    vcov: str | None

    def fitted(self, regression: Regression) -> Fitted:
        return Fitted(self.both.structural.coding, regression.solution, self.sample, None, NO_PENALTY, self.absorbed)

    def errors(self, regression: Regression, *, is_second: bool = False) -> Errors:
        fitted, slots = self.fitted(regression), regression.rows.columns().slots.copy()
        if is_second:
            slots[len(self.stages.exogenous) :] += len(self.stages.endogenous)
            fitted = replace(fitted, regressors=slots[regression.solution.estimate.kept])
        return fitted.errors(self.vcov, regression.rows)

    def test_of_last(self, regression: Regression, errors: Errors, count: int) -> statistics.Test:
        """That the last columns have no effect. Without a covariance to report, it takes the classical one."""
        fitted, estimate = self.fitted(regression), regression.solution.estimate
        covariance = errors.covariance or fitted.errors("classical", None).covariance
        assert covariance is not None
        first = int(estimate.kept[: len(estimate.kept) - count].sum())
        return statistics.wald_test_from(first, estimate.coef, covariance, fitted.test_df(errors))

    def first_record(self, passes: int, position: int, regression: Regression, errors: Errors) -> Record:
        first, own = self.both.first, self.both.columns().take(np.array([position]))
        design = _with_response(first.coding.design, self.both.structural.coding, own.names()[0])
        stage = replace(first, coding=replace(first.coding, design=design))
        record = self.record(stage, regression, errors, passes, position)
        if record.moments is None:
            return record
        dense = np.eye(1 + self.both.shape.dense)[1 + stage.dense]
        sparse = stage.slots[1 + len(dense) :] - 1 - self.both.shape.dense
        return replace(record, moments=record.moments.rearranged(dense, sparse))

    def record(
        self,
        stage: _Stage,
        regression: Regression,
        errors: Errors,
        passes: int,
        response: int = -1,
        stages: Stages | None = None,
    ) -> Record:
        """The regression in the stage's own slots. `response` is the position of a first stage's."""
        joint, own, solution = self.both.columns().slots.tolist(), stage.columns.slots.tolist(), regression.solution
        places = np.array(list(map({slot: place for place, slot in enumerate(joint)}.get, own)), np.int64)
        order, estimate = np.argsort(places), solution.estimate
        if self.absorbed is not None:
            absorbed = self.absorbed.take(stage.coding.columns, places, stage.dense, response)
        else:
            absorbed, estimate = None, replace(estimate, shift=estimate.shift[stage.dense])
        if self.absorbed is None and stage.coding.intercept:
            # The fitted values of a factor's column were centred, and the column itself is not.
            assert solution.factorisation is not None
            centres = stage.coding.columns.centres(estimate.shift, stage.coding.design.shape)[order][estimate.kept]
            move = centres - solution.factorisation.centres
            estimate = replace(estimate, central_value=estimate.central_value + float(move @ estimate.coef))
            errors = errors._replace(covariance=errors.covariance and errors.covariance.about(centres))
        solution = replace(solution, estimate=estimate)
        return Fitted(stage.coding, solution, self.sample, None, NO_PENALTY, absorbed, order).record(
            errors, passes, stages=stages
        )


def _with_response(design: Design, structural: Coding, name: str) -> Design:
    """A first stage's response is its term, if that is one numeric column. Otherwise it goes by the column's name."""
    own = [term.placed.term for term in structural.terms if not term.placed.factors and term.names() == [name]]
    if own:
        response = own[0][0] if len(own[0]) == 1 else f"I({' * '.join(own[0])})"
    else:
        response, design = column(name).text, replace(design, columns={**design.columns, name: Column(Kind.NUMBER)})
    formula = replace(design.spec.formula, response=response)
    return replace(design, spec=replace(design.spec, formula=formula, text=str(formula)))


def _tests(
    model: _Model, firsts: list[Regression], errors: list[Errors], second: Regression
) -> dict[str, tuple[float, ...]]:
    """As AER's `ivreg` has them, the first two with the fit's covariance."""
    stages, tests = model.stages, {}
    for name, first, own in zip(model.both.columns().take(stages.endogenous).names(), firsts, errors, strict=True):
        label = "Weak instruments" if len(firsts) == 1 else f"Weak instruments ({name})"
        tests[label] = model.test_of_last(first, own, len(stages.instruments))
    augmented = stages.augmented(firsts)
    tests["Wu-Hausman"] = model.test_of_last(augmented, model.errors(augmented), len(firsts))
    spare = len(firsts[0].solution.estimate.coef) - len(second.solution.estimate.coef)
    left = statistics.ratio(stages.unexplained_by_instruments(second), second.solution.deviance)
    statistic = model.sample.nobs * max(0.0, 1 - left) / spare if spare and math.isfinite(left) else math.nan
    tests["Sargan"] = statistics.f_test(statistic, spare, math.inf)
    return {name: tuple(map(float, test)) for name, test in tests.items()}
