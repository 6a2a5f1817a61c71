"""The linear model with several responses, `cbind(y1, y2) ~ x`, on the rows that are complete in all of them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset, open_dataset
from ooreg.errors import BudgetError, FormulaError
from ooreg.inference.assembly import Fitted, sample_of
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design, check_held_fits, direct_bytes, fits_directly
from ooreg.models.linear import needs_more_passes
from ooreg.models.panel import check_panel_request, open_panel, pruned_sample
from ooreg.optimize.iterative import solve_iteratively
from ooreg.optimize.least_squares import DIRECT
from ooreg.optimize.lockstep import in_lockstep
from ooreg.optimize.responses import JointMoments, SharedSolver, SharingRows
from ooreg.optimize.within import Within, absorb
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Chosen, Derived, Pass, Rows, S, Together
from ooreg.passes.responses import ResponsesPass, WithResponses, joint_shape
from ooreg.sources.base import Table

_LEAST_BUNDLE = 64
"""The responses that share a Gram matrix; or as many as there are slots, if that is more."""
_STATES, _LEAST_MEMORY = 4, 1 << 22
_LOCKSTEP_SHARE, _MOST_IN_LOCKSTEP = 8, 256

Fitter = Callable[[int, Rows], Record]
"""From a response's number and the rows with all the responses."""


def fit_responses(table: Table, spec: Spec, names: Sequence[Any], options: Options) -> ResponsesRecord:
    if spec.formula.instruments or spec.group:
        raise FormulaError(
            f"Several responses do not go with {'by=' if spec.group else 'instruments'}. Fit each alone."
        )
    if spec.formula.absorbed:
        check_panel_request(spec, options)
    again = bool(spec.formula.absorbed) or needs_more_passes(table, spec, options)
    with open_dataset(table, spec, options, again=again) as data:
        check_design(data.design, options)
        shape, is_direct = (
            data.design.shape,
            fits_directly(data.design, options) and options.solver in ("auto", *DIRECT),
        )
        matrix_bytes = direct_bytes(shape) if is_direct or options.vcov is not None else 8 * shape.slots
        check_held_fits(len(spec.responses), "responses", matrix_bytes, options)
        coding, records = (_absorbed if spec.formula.absorbed else _plain)(data, options)
        records = [replace(own, sample=replace(own.sample, passes=data.passes)) for own in records]
    return ResponsesRecord(coding, tuple(names), tuple(records))


def _plain(data: Dataset, options: Options) -> tuple[Coding, list[Record]]:
    shape, count, penalty = data.design.shape, len(data.design.spec.responses), Penalty(options.ridge)
    if not fits_directly(data.design, options) or options.solver not in ("auto", *DIRECT):
        return _iteratively(data, options)
    bundle = max(_LEAST_BUNDLE, shape.slots)
    spans = [(first, min(first + bundle, count)) for first in range(0, count, bundle)]
    shapes = [joint_shape(shape, stop - first) for first, stop in spans]
    _check_room(state_bytes := sum(map(direct_bytes, shapes)), count, options)
    source = data.rows(state_bytes)

    def run(steps: Sequence[Pass[Any]]) -> list[Any]:
        return source.run(
            Together(tuple(ResponsesPass(step, *span) for step, span in zip(steps, spans, strict=True)))
        ).parts

    def rows_of(response: int, rows: Rows) -> Rows:
        return SharingRows(WithResponses(rows, response, response + 1), joint, response)

    def fit(response: int, rows: Rows) -> Record:
        own, coding = rows_of(response, rows), _own_coding(source.coding, response)
        fitted = Fitted(coding, solver.solve(own, response), sample_of(source.tally), None, penalty)
        return fitted.record(fitted.errors(options.vcov, own), 0)

    joint = JointMoments(shapes, bundle, run)
    solver = SharedSolver(rows_of(0, source), options.solver, penalty)
    return source.coding, _each(fit, count, source)


def _iteratively(data: Dataset, options: Options) -> tuple[Coding, list[Record]]:
    """Each response takes its own steps, over blocks that are read once."""
    shape, penalty, records = data.design.shape, Penalty(options.ridge), []
    source = data.rows(8 * shape.slots if options.vcov is None else direct_bytes(shape), keep=True)
    for response in range(len(data.design.spec.responses)):
        solution = solve_iteratively(rows := WithResponses(source, response, response + 1), penalty, options)
        assert solution is not None
        fitted = Fitted(_own_coding(source.coding, response), solution, sample_of(source.tally), None, penalty)
        records.append(fitted.record(fitted.errors(options.vcov, rows), 0))
    return source.coding, records


def _absorbed(data: Dataset, options: Options) -> tuple[Coding, list[Record]]:
    """All the responses are projected on the effects beside the columns."""
    count, penalty = len(data.design.spec.responses), Penalty(options.ridge)
    source, panel, pruned = open_panel(data, options)
    every = WithResponses(panel.rows, 0, count)
    step = replace(panel.step, shape=every.shape)
    _check_room(step.state_bytes + direct_bytes(every.shape), count, options)
    absorbed, coding = absorb(replace(panel, rows=every, step=step), options.tol)[0], source.coding
    columns, order, within = coding.columns, coding.baselines_last(), Within(every, absorbed)

    def absorbed_of(response: int) -> Any:
        place = len(columns) + response - 1 if response else -1
        return absorbed.take(columns, np.arange(len(columns)), np.arange(source.shape.dense), place)

    def rows_of(response: int, rows: Rows) -> Rows:
        own = Within(WithResponses(rows, response, response + 1), absorbed_of(response))
        return Chosen(SharingRows(own, joint, response), order)

    def fit(response: int, rows: Rows) -> Record:
        own, sample = rows_of(response, rows), pruned_sample(source, pruned)
        solution = solver.solve(own, response)
        fitted = Fitted(_own_coding(coding, response), solution, sample, None, penalty, absorbed_of(response), order)
        return fitted.record(fitted.errors(options.vcov, own), 0)

    joint = JointMoments([within.shape], count, lambda steps: [within.run(steps[0])])
    solver = SharedSolver(rows_of(0, panel.rows), options.solver, penalty)
    return coding, _each(fit, count, panel.rows)


def _check_room(state_bytes: int, count: int, options: Options) -> None:
    if (needed := _STATES * state_bytes) > max(options.memory, _LEAST_MEMORY):
        raise BudgetError(
            f"The sums for {count:,} responses need about {format_bytes(needed)}, more than "
            f"memory={format_bytes(options.memory)!r}. Raise memory=, or fit fewer at a time."
        )


class _Watched(Derived):
    def __init__(self, source: Rows) -> None:
        super().__init__(source)
        self.state_bytes = 0

    def run(self, step: Pass[S]) -> S:
        self.state_bytes += step.state_bytes
        return self.source.run(step)


def _each(fit: Fitter, count: int, rows: Rows) -> list[Record]:
    """If the first response needs passes of its own, as for robust errors, the others share theirs."""
    records = [fit(0, watched := _Watched(rows))]
    if rows.is_small or not watched.state_bytes:
        return records + [fit(response, rows) for response in range(1, count)]
    # Two-way clustering keeps scores whose size no pass can tell in advance, so each response needs the whole budget.
    room = 0 if len(records[0].clusters) > 1 else rows.memory // _LOCKSTEP_SHARE
    width = max(1, min(_MOST_IN_LOCKSTEP, room // watched.state_bytes))
    return records + in_lockstep(rows, [functools.partial(fit, response) for response in range(1, count)], width)


def _own_coding(coding: Coding, response: int) -> Coding:
    """As if this response had been the only one. Every response of a matrix is then its `y`."""
    spec = replace(coding.design.spec, responses=())
    if spec.text is not None:
        formula = replace(spec.formula, response=coding.design.spec.responses[response])
        right = spec.text.partition("~")[2]
        # A dot would now take in the other responses.
        is_as_written = "~" not in right and not re.search(r"(?<![\w.])\.(?![\w.])", right)
        spec = replace(spec, formula=formula, text=f"{formula.response} ~{right}" if is_as_written else str(formula))
    return replace(coding, design=replace(coding.design, spec=spec))
