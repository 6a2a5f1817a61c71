"""The lasso, elastic-net and ridge path of a linear model or a GLM, with cross-validation.

A narrow linear model takes one pass, for a Gram matrix of each fold. Any other takes one to count the columns' entries,
one for their scales in each training set, and then those of `optimize.lasso`. A linear model's seeded folds are the
same either way, and are drawn again if they prove to be in step with a cycle in the rows.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.design.coding import Coding
from ooreg.design.penalty_factors import check_factors, factors_by_column
from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset, open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import BudgetError, DataError, FormulaError, NoPathError, OptionError, warn
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.assembly import sample_of
from ooreg.inference.path import Layout, PathRecord, path_record
from ooreg.linalg.gram import Gram
from ooreg.models.path_settings import PathSettings
from ooreg.optimize.lasso.balance import MOST_WATCHED, Balance
from ooreg.optimize.lasso.on_grams import WORKING_MATRICES, OnGrams
from ooreg.optimize.lasso.problem import Problem, Training
from ooreg.optimize.lasso.routes import LEAST_THREADED_COLUMNS, SLACK, Planner
from ooreg.optimize.lasso.screening import Path, follow_screened, follow_whole
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Pass, Rows, Together
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.folds import WHOLE, FoldPass, Seeded, SquaredWeightsPass, TrainingPass
from ooreg.passes.response import ResponsePass
from ooreg.passes.working_set import Census, CensusPass, Selected, Selection
from ooreg.sources.base import Table
from ooreg.storage.mapped import Mapped

MOST_FOLDS = 1000
_LEAST_MEMORY = 1 << 22
_ALWAYS_NARROW, _LIKELY_NARROW = 500, 1000
"""Slots, for any data and for data of unknown length. Other data is narrow if its rows outweigh its Gram matrix."""
_LIKELY_FOLDS = 20
_SOLVER_SHARE = 0.7
"""Of the budget. The rest is for the batches of a pass."""
_SLOT_BYTES, _COLUMN_BYTES = 48, 64
"""What every slot takes, and what one with entries takes besides."""
_TYPICAL_STATE_VECTORS = 16
_TOL, _SMALL_TOL, _SMALL_ENTRIES = 1e-7, 1e-10, 100_000
"""Digits cost little on small data. Its tolerance rises to the usual one as the entries grow tenfold."""
_STEPS = 100
_NO_PATH = 1e-12


class _Solved(NamedTuple):
    rows: SourceRows
    layout: Layout
    trainings: list[Training]
    path: Path


def fit_path(table: Table, spec: Spec, options: Options, settings: PathSettings) -> PathRecord:
    family, memory = settings.family, max(options.memory, _LEAST_MEMORY)
    _check_request(spec, settings, table)
    spec = replace(spec, labelled_response=family.is_binary and not spec.trials)
    width = len(spec.formula.terms) if table.matrix is None else table.matrix.width
    again = family != GAUSSIAN or _single_pass_bytes(width + 1, settings.folds or _LIKELY_FOLDS) > memory
    with open_dataset(table, spec, options, again=again, family=None if family == GAUSSIAN else family) as data:
        shape, folds = data.design.shape, settings.folds or len(data.design.levels[spec.folds[0]])
        if folds > MOST_FOLDS:
            raise BudgetError(f"There are {folds:,} folds, and the limit is {MOST_FOLDS:,}. Use fewer folds.")
        step = FoldPass(shape, folds, settings.seed if settings.folds else None)
        solved = None
        if family == GAUSSIAN and _single_pass_bytes(shape.slots, folds) <= memory:
            rows = data.rows(step.state_bytes)
            solved = _in_one_pass(data, rows, step, settings, options) if _is_narrow(rows) else None
        rows, layout, trainings, path = solved or _in_several_passes(data, folds, settings, options, memory)
        sample = sample_of(rows.tally, data.passes)
        return path_record(rows.coding, sample, family, settings.l1_ratio, layout, trainings, path)


def _single_pass_bytes(slots: int, folds: int) -> int:
    return (2 * folds + WORKING_MATRICES) * 8 * (slots + 1) ** 2


def _is_narrow(rows: Rows) -> bool:
    """Whether Gram matrices, which fit, are also quicker than the rows: that is, smaller."""
    cells, slots = rows.count * rows.shape.row_values, rows.shape.slots
    if slots <= _ALWAYS_NARROW or not rows.rereadable:
        return True
    return cells >= slots**2 if cells else slots <= _LIKELY_NARROW


def _in_one_pass(data: Dataset, rows: SourceRows, step: FoldPass, settings: PathSettings, options: Options) -> _Solved:
    grams, coding, dense = _fold_grams(rows, step, settings), rows.coding, rows.shape.dense
    factors = factors_by_column(settings.factors, coding)
    columns = np.flatnonzero(np.isfinite(factors))
    columns = columns[np.argsort(coding.slots[columns + coding.intercept] > dense, kind="stable")]
    slots = coding.slots[columns + coding.intercept]
    problem = _problem(settings, options, coding, factors[columns], _SMALL_TOL)
    own = np.append(slots[slots <= dense] - 1, dense)
    places = np.concatenate([[0], slots, [-1]])
    parts = [ColumnSums(gram.shift[own], gram.sums()[places], gram.squares()[places]) for gram in grams]
    shift, trainings = np.zeros(dense + 1), []
    left_out = [number for number, gram in enumerate(grams) if gram.weight and settings.folds != 1]
    _check_folds(settings, len(left_out))
    for fold in (WHOLE, *left_out):
        sums = _pooled([part for number, part in enumerate(parts) if number != fold])
        _check_finite(sums, columns, coding)
        if fold == WHOLE and coding.intercept:
            shift[own] = sums.means()
        trainings.append(problem.training(fold, sums, np.zeros(len(own) - 1), 0.0))
    workers = (options.memory - step.state_bytes) // _single_pass_bytes(rows.shape.slots, 0)
    route = OnGrams(np.arange(len(slots)), grams, slots, shift, workers if len(slots) >= LEAST_THREADED_COLUMNS else 1)
    path = follow_whole(problem, trainings, route, functools.partial(_grid, settings, rows, trainings[0]), data.runner)
    return _Solved(rows, Layout(columns, shift[own[:-1]], float(shift[-1])), trainings, path)


def _fold_grams(rows: SourceRows, step: FoldPass, settings: PathSettings) -> list[Gram]:
    if not settings.is_seeded:
        return rows.run(step).states
    if rows.weighted:
        folded, squared = rows.run(Together((step, SquaredWeightsPass(ColumnPass(rows.shape))))).parts
    else:
        folded, squared = rows.run(step), None
    parts, coding = [ColumnSums.of(gram) for gram in folded.states if gram.weight], rows.coding
    whole, slots = _pooled(parts), coding.slots[coding.intercept :]
    balance = Balance(whole, squared or whole, slots - 1, step.count)
    for part in parts:
        balance.add(part)
    if (column := balance.column_in_step(rows.shape.row_values)) is None:
        return folded.states
    if not rows.rereadable:
        name = coding.name(np.flatnonzero(coding.slots == column + 1)[0])
        warn(
            f"The folds are in step with {name!r}, as happens where the rows follow a cycle and the response has few "
            "values, so the cross-validation misleads. Pass data that can be read again, or a column of random folds."
        )
        return folded.states
    del folded
    lengths = rows.run(CensusPass(rows.shape)).lengths
    return Seeded(rows, step.count, settings.seed, lengths, by_runs=True).run(replace(step, seed=None)).states


def _pooled(parts: list[ColumnSums]) -> ColumnSums:
    return functools.reduce(ColumnSums.merge, copy.deepcopy(parts))


def _in_several_passes(data: Dataset, folds: int, settings: PathSettings, options: Options, memory: int) -> _Solved:
    shape, spec, family = data.design.shape, data.design.spec, settings.family
    _check_width(shape, 0, memory)
    rows = data.rows(min(memory // 16, 8 * _TYPICAL_STATE_VECTORS * shape.slots), keep=True)
    if not rows.rereadable:
        raise BudgetError(
            f"A path of {shape.slots:,} columns needs several passes in this budget, and this data can be read only "
            "once. Pass a function that returns the iterator, or raise memory=."
        )
    rows.reserve(int(_SOLVER_SHARE * memory))
    census, response = rows.run(Together((CensusPass(shape), ResponsePass(family, spec.frequency)))).parts
    if response.totals.get("negative") and response.totals.get("below_one"):
        raise DataError("The response has the value -1 beside 0 or proportions. Code it as 0/1 or as -1/+1.")
    coding = rows.coding
    factors = factors_by_column(settings.factors, coding)
    is_centred = family == GAUSSIAN and coding.intercept
    y_shift = response.totals["response"] / response.totals["weight"] if is_centred else 0.0
    columns, selection = _selection(census, coding, np.isfinite(factors), family, y_shift)
    _check_width(shape, len(columns), memory)
    growth = float(np.clip(np.log10((selection.entries.sum() + rows.count) / _SMALL_ENTRIES), 0, 1))
    problem = _problem(settings, options, coding, factors[columns], _SMALL_TOL * (_TOL / _SMALL_TOL) ** growth)
    lengths = census.lengths
    del census, factors

    room = int(_SOLVER_SHARE * memory)
    room = max(room // 2, room - _COLUMN_BYTES * len(columns))
    for by_runs in (family != GAUSSIAN, True):  # A linear model first tries the folds that a single pass would have.
        source = Seeded(rows, folds, settings.seed, lengths, by_runs=by_runs) if settings.is_seeded else rows
        selected, is_watched = Selected(source, selection), settings.is_seeded and not by_runs
        trainings, balance = _trainings(problem, selected, folds, room, columns, coding, is_watched=is_watched)
        if balance is None or balance.column_in_step(shape.row_values) is None:
            break
    _check_folds(settings, len(trainings) - 1)
    room -= sum(own.inverse_scales.nbytes for own in trainings if isinstance(own.inverse_scales, np.ndarray))
    has_weights, has_offset = spec.weights or spec.trials, spec.formula.offsets and family != GAUSSIAN
    planner = Planner(selected, folds, 8 * (1 + bool(has_weights) + bool(has_offset)) + 4 * (folds > 1), room)
    grid = functools.partial(_grid, settings, rows, trainings[0])
    if (route := planner.whole()) is not None:
        path = follow_whole(problem, trainings, route, grid, data.runner)
    else:
        path = follow_screened(problem, trainings, planner, grid, data.runner)
    if path.unreached:
        _cut_short(path, planner, options)
    return _Solved(rows, Layout(columns, selection.shift, y_shift), trainings, path)


def _selection(
    census: Census, coding: Coding, allowed: np.ndarray, family: Family, y_shift: float
) -> tuple[np.ndarray, Selection]:
    """The slopes that have entries, and their selection: dense slots, then sparse ones that are full, then the rest."""
    count, dense = sum(census.lengths), coding.design.shape.dense
    slots = coding.slots[coding.intercept :]
    entries = np.concatenate([np.full(1 + dense, count), census.entries])[slots]
    columns = np.flatnonzero(allowed & (entries > 0))
    kinds = np.where(slots[columns] <= dense, 0, np.where(entries[columns] == count, 1, 2))
    columns = columns[np.lexsort((slots[columns], kinds))]
    means = census.sums[slots[columns[: np.count_nonzero(kinds < 2)]]] / count
    shift = np.nan_to_num(means, posinf=0.0, neginf=0.0) if coding.intercept else np.zeros(len(means))
    return columns, Selection(slots[columns], shift, entries[columns], family, y_shift)


def _problem(settings: PathSettings, options: Options, coding: Coding, factors: np.ndarray, tol: float) -> Problem:
    penalty = settings.l1_ratio, factors, settings.standardise, settings.scales_response
    return Problem(settings.family, coding.intercept, *penalty, options.tol or tol, options.max_iter or _STEPS)


def _trainings(
    problem: Problem, rows: Selected, folds: int, room: int, columns: np.ndarray, coding: Coding, *, is_watched: bool
) -> tuple[list[Training], Balance | None]:
    """Where their scales would take a quarter of the budget, they go to files."""
    step, selection, trainings = ColumnPass(rows.shape), rows.selection, list[Training]()
    wanted, balance = [WHOLE, *range(folds if folds > 1 else 0)], None
    steps: list[Pass[ColumnSums]] = [TrainingPass(step, fold) for fold in wanted]
    if is_watched and rows.weighted:
        steps.insert(1, SquaredWeightsPass(step))
    states = _in_few_passes(rows, steps, max(1, room // (4 * step.state_bytes)))
    for fold in wanted:
        sums = next(states)
        _check_finite(sums, columns, coding)
        if fold == WHOLE and is_watched:
            watched = np.argsort(-selection.entries, kind="stable")[:MOST_WATCHED].copy()
            balance = Balance(sums, next(states) if rows.weighted else sums, watched, folds)
        if fold == WHOLE or 0 < sums.weight < trainings[0].weight:
            if balance is not None and fold != WHOLE:
                balance.add(sums)
            training = problem.training(fold, sums, selection.shift, selection.y_shift)
            if 8 * len(columns) * len(wanted) > room // 4:
                training = replace(training, inverse_scales=Mapped(training.inverse_of(slice(None))))
            trainings.append(training)
        del sums
    return trainings, balance


def _in_few_passes(rows: Rows, steps: list[Pass[ColumnSums]], size: int) -> Iterator[ColumnSums]:
    """The state of each, from passes that take so many together."""
    for first in range(0, len(steps), size):
        states = rows.run(Together(tuple(steps[first : first + size]))).parts
        while states:
            yield states.pop(0)


def _check_folds(settings: PathSettings, with_rows: int) -> None:
    if settings.folds != 1 and with_rows < 2:
        raise DataError("Cross-validation needs at least two folds that have rows.")


def _grid(settings: PathSettings, rows: SourceRows, whole: Training, largest: float) -> np.ndarray:
    if settings.penalties is not None:
        return settings.penalties
    if not largest > (_NO_PATH * whole.unit if settings.standardise else 0.0):
        raise NoPathError(
            "There is no path: the response, or every penalised column, is constant or is explained by the rest."
        )
    is_tall = rows.tally.nobs >= len(rows.coding.slots) - rows.coding.intercept
    return (
        largest * (1 + _NO_PATH) * np.geomspace(1, settings.least_ratio or (1e-4 if is_tall else 1e-2), settings.count)
    )


def _check_request(spec: Spec, settings: PathSettings, table: Table) -> None:
    if spec.formula.instruments:
        raise FormulaError("A penalised path does not take instruments. Use lm.")
    if spec.formula.absorbed:
        raise FormulaError("Effects after '|' do not go with a penalised path. Write the factor as an ordinary term.")
    if spec.trials and not settings.family.is_binary:
        raise OptionError(f"trials= applies to the binomial families, not to {settings.family}.")
    spec.refuse_contrasts("a penalised path, which would penalise other coefficients")
    check_factors(settings.factors, table.matrix)


def _check_width(shape: Shape, with_entries: int, memory: int) -> None:
    if (needed := _SLOT_BYTES * shape.slots + _COLUMN_BYTES * with_entries) > memory + SLACK:
        raise BudgetError(
            f"A path of {shape.slots:,} columns needs at least {format_bytes(needed)}, more than "
            f"memory={format_bytes(memory)!r}. Raise memory=."
        )


def _check_finite(sums: ColumnSums, columns: np.ndarray, coding: Coding) -> None:
    if len(odd := np.flatnonzero(~np.isfinite(sums.squares[1:]))):
        name = "The response" if odd[0] == len(columns) else repr(coding.name(columns[odd[0]] + coding.intercept))
        raise DataError(f"{name} has values too large to square. Rescale it.")


def _cut_short(path: Path, planner: Planner, options: Options) -> None:
    done, needed = len(path.points[0]), format_bytes(1.5 * planner.vector_bytes / _SOLVER_SHARE)
    cause = (
        f"neither the Gram matrix of the columns in use nor a few numbers for each row fit in "
        f"memory={format_bytes(options.memory)!r}. With memory={needed!r} they would."
    )
    if not done:
        raise BudgetError(f"The path cannot reach its first penalty: {cause}")
    warn(f"The path stops after {done} of its {done + path.unreached} penalties, where {cause}")
