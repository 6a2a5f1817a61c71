"""Applying a fit to rows: in memory, lazily for Dask, or streamed to a file."""

from __future__ import annotations

import contextlib
import copy
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.cores import usable_cores
from ooreg.design.quantiles import MOST_CAPACITY, Brackets, Quantiles, capacity_within
from ooreg.design.subset import with_subset
from ooreg.engine.blas import blas_threads
from ooreg.engine.budget import Budget, sizing_for
from ooreg.engine.graph import waves
from ooreg.engine.inputs import later_input, own_rows
from ooreg.engine.job import group_tasks, items_of
from ooreg.engine.progress import Progress
from ooreg.engine.threads import Threads
from ooreg.errors import DataError, OoregError, OptionError, silenced, warn
from ooreg.fits import keeping
from ooreg.fits.keeping import KEPT, Keeping
from ooreg.inference.record import Record
from ooreg.inference.rowwise import INESTIMABLE, Outputs, Request, Scorer, warn_of_inestimable
from ooreg.options import Options, check_path
from ooreg.sources.base import Partition, Plan, Use, is_a, total_rows
from ooreg.sources.dask.deferred import Graph, are_entangled
from ooreg.sources.dask.pairing import disk_shuffles
from ooreg.sources.dask.table import DaskTable, is_dask, is_dask_frame, map_frames, scheduler_for
from ooreg.sources.files.listing import warn_of_order
from ooreg.sources.frames.table import FrameTable, is_labelled
from ooreg.sources.opening import as_paths, open_table
from ooreg.storage.atomic import refuse_overwrite, replacing
from ooreg.storage.output import ending_of, is_text_format, write_tables

_DASK_WAVE = 64
"""A wave's results are held whole, so unlike a fit's waves, these must not grow with the number of partitions."""
_KEPT_VALUES = 8
"""A kept value is taken to be as large as this many numbers."""


class Scoring:
    def __init__(
        self,
        record: Record,
        request: Request,
        data: Any,
        vectors: Mapping[str, Any],
        options: Options,
        scorer: Callable[[Record, Request], Scorer] = Scorer,
    ) -> None:
        if options.client is not None and not is_dask(data):
            raise OptionError("To predict on a cluster, pass a Dask collection and compute the lazy result.")
        record = replace(record, moments=None, covariance=record.covariance if request.interval else None)
        self._scorer = scorer(record, replace(request, weighted=False) if request.interval else request)
        self._data, self._options, self.names, self._keep = data, options, self._scorer.outputs, request.keep
        if self._keep and record.design.matrix is not None:
            raise OptionError("keep= needs a fit with a formula: a matrix has no other columns to carry.")
        for name in set(self._keep) & set(self.names):
            raise OptionError(f"The result has a column {name!r} of its own, so the data's cannot be kept. Rename it.")
        source = (
            record.design,
            {*self._scorer.uses(), *self._keep},
            data,
            vectors,
            replace(options, keep_empty_rows=True),
        )
        # Summaries and plots describe the fit's own rows. Predictions and residuals are for every row.
        self._table, subset = own_rows(*source) if "copies" in request.outputs else (later_input(*source), None)
        if scorer(record, request).uses().keys() <= set(self._table.names):
            self._scorer = scorer(record, request)
        else:
            warn("The fit is weighted but these rows have no weights, so prediction intervals assume a weight of 1.")
        self._uses = uses = self._scorer.uses()
        self._table = with_subset(self._table, subset, uses)
        self._row_bytes = 8 * (record.design.shape.row_values + len(uses) + 4 + _KEPT_VALUES * len(self._keep))
        self._sizing = sizing_for(options.memory, self._row_bytes)
        self._table.stop_guessing()  # Rows that have been written cannot be taken back.

    def _plan(self, keep: tuple[str, ...] = ()) -> Plan:
        return self._table.plan(dict.fromkeys(keep, Use.KEPT) | self._uses, self._sizing)

    def pieces(self, keep: tuple[str, ...] = ()) -> Iterator[Outputs]:
        """The results in row order, with these columns of the data under `KEPT`."""
        scorer, plan = Keeping(self._scorer, keep), self._plan(keep)
        with contextlib.closing(Progress(self._options.progress)) as progress:
            progress.begin("Predicting", plan.rows, 1)
            count, pieces = 0, self._by_threads if self._table.collection is None else self._by_dask
            for piece in pieces(scorer, plan, progress):
                count += piece.pop(INESTIMABLE).sum()
                yield piece
        warn_of_inestimable(count)

    def by_position(self) -> Iterator[Outputs]:
        """The same, for a caller who can match them to the rows only by their order, unless columns are kept."""
        if self._keep:
            return self.pieces(self._keep)
        warn_of_order(as_paths(self._data), self._table.files)
        parts: Any = () if self._table.collection is None else self._plan().partitions
        if parts and disk_shuffles(*parts[0].values):
            warn(
                "The rows come from a Dask shuffle, which can give them in another order each time, so the file may "
                "not line up with them. Assign the lazy result to the frame and write that, or persist() it first."
            )
        return self.pieces()

    def _by_threads(self, scorer: Keeping, plan: Plan, progress: Progress) -> Iterator[Outputs]:
        """Tasks run side by side only if each one's results are small enough to wait."""
        options, tasks = self._options, group_tasks(plan.partitions, self._sizing.partition_rows)
        batch_bytes = int(self._sizing.batch_rows * self._row_bytes)
        budget = Budget(
            options.memory, options.threads or usable_cores(), batch_bytes, plan.reader_bytes, plan.shared_bytes
        )
        values = len(self.names) + _KEPT_VALUES * len(scorer.names)
        held = 8 * values * max(options.memory if rows is None else rows for rows in map(total_rows, tasks))
        workers = min(len(tasks), budget.workers(held))

        def scored(index: int, tick: Any) -> Iterator[Outputs]:
            for piece in scorer(items_of(tasks[index], None)):
                tick(len(piece[self.names[0]]))
                yield piece

        if workers == 1:
            yield from (piece for index in range(len(tasks)) for piece in scored(index, progress.advance))
            return
        with contextlib.closing(Threads(progress.advance)) as threads:
            results = threads.map(
                lambda index, tick: list(scored(index, tick)), range(len(tasks)), workers, budget.window(held)
            )
            with blas_threads(1), contextlib.closing(results):
                yield from (piece for pieces in results for piece in pieces)

    def _by_dask(self, scorer: Keeping, plan: Plan, progress: Progress) -> Iterator[Outputs]:
        """Rows are scored where they are computed, and only the results travel."""
        parts: Any = plan.partitions
        get = scheduler_for(self._table.collection, self._options.client)
        threads = self._options.threads
        for wave in waves(0, len(parts), 1 << len(parts).bit_length() if are_entangled(parts) else _DASK_WAVE):
            graph = Graph()
            tasks = _add_tasks(graph, _score_part, scorer, parts[wave.start : wave.stop])
            for piece in graph.run(get, tasks, **({"num_workers": threads} if threads else {})):
                progress.advance(len(piece[self.names[0]]))
                yield piece

    def deliver(self, out: Any) -> Any:
        """A Series, or a frame for several outputs; their Dask counterparts for Dask input; or nothing, given `out`."""
        if out is not None:
            refuse_overwrite(path := check_path("out", out), self._table.paths)
            is_callers = isinstance(self._table, FrameTable) or isinstance(self._data, Iterator) or callable(self._data)
            if not is_callers and not self._table.paths:
                self._refuse_likely_input(path)
            ending = ending_of(path)
            with replacing(path) as file:
                return self.write(file, ending)
        if self._table.collection is not None:
            return self._lazy()
        if self._keep and is_a(self._data, "pandas", "DataFrame"):
            kept = keeping.from_frame(self._data, self._keep)
            return _as_pandas(_joined(self.names, self.pieces()), self._data.index, kept)
        outputs = _joined(self.names, self.by_position())
        index = self._data.index if is_labelled(self._data) else None
        return _as_pandas(outputs, index, keeping.from_tables(outputs.pop(KEPT), self._keep))

    def write(self, file: IO[bytes], ending: str) -> None:
        is_pandas = is_a(self._data, "pandas", "DataFrame") or is_a(self._data, "dask.dataframe", "DataFrame")
        dtypes = {str(name): dtype for name, dtype in self._data.dtypes.items()} if is_pandas else {}
        as_text = is_text_format(ending)
        tables = (table for piece in self.by_position() for table in _as_tables(piece, self._scorer, as_text))
        written = map(keeping.for_text_file, tables) if as_text else tables
        empty = pa.schema(
            dict.fromkeys(self._keep, pa.large_string()) | dict.fromkeys(map(str, self.names), pa.float64())
        )
        write_tables(file, ending, keeping.in_one_schema(written, dtypes), empty)

    def _refuse_likely_input(self, path: str) -> None:
        """Dask, Polars and DuckDB do not tell which files they read, so an input is known only by its columns."""
        try:
            with silenced():
                names = set(open_table(path, self._uses.keys(), Options()).names) if os.path.isfile(path) else set()
        except OoregError:
            return
        if names & self._uses.keys() and names.isdisjoint(self.names):
            raise OptionError(
                f"The output {path} has columns that the model reads, so it may be an input. "
                "Choose another name, or delete it first."
            )

    def _lazy(self) -> Any:
        import dask

        table, scorer = self._table, Keeping(self._scorer, ())
        assert isinstance(table, DaskTable)
        graph = Graph()
        if is_dask_frame(self._data):
            import dask.dataframe as dd

            empty = self._data._meta
            meta = _as_pandas(
                _joined(self.names, iter(()), self._scorer.dtype), empty.index, keeping.from_frame(empty, self._keep)
            )
            if frames := table.frames(dict.fromkeys(self._keep, Use.KEPT) | self._uses):
                # As part of the frame's own expression, the result keeps in line with it, also after a shuffle.
                score = functools.partial(_score_partition, table.builder(self._uses, self._sizing))
                return map_frames(score, frames, meta, dask.delayed(scorer, traverse=False))
            blocks = graph.blocks(_add_tasks(graph, _score_frame, scorer, self._plan().partitions))
            divisions = self._data.divisions if self._data.known_divisions else None
            return dd.from_delayed(blocks, meta, divisions, verify_meta=False)
        import dask.array as da

        tail = (len(self.names),) * (len(self.names) > 1)
        parts = self._plan().partitions
        results = _add_tasks(graph, _score_array, scorer, parts)
        chunks = (tuple(np.nan if part.rows is None else part.rows for part in parts), *((size,) for size in tail))
        return da.Array(
            *graph.array_layer(results, len(chunks)), chunks, meta=np.empty((0,) * len(chunks), self._scorer.dtype)
        )

    def quartiles(self) -> np.ndarray:
        """Exact, unless there are many distinct residuals in rows that can be read only once."""
        probabilities = np.array([0.25, 0.5, 0.75])
        summary: Quantiles | Brackets = Quantiles(capacity=capacity_within(self._options.memory // 2, MOST_CAPACITY))
        while True:
            for piece in self.pieces():
                used = (piece["copies"] > 0) & ~np.isnan(piece["residual"])
                if used.any():
                    summary.add(piece["residual"][used], piece["copies"][used])
            if summary.least > summary.most:
                raise DataError("The data has no complete rows, so there are no residuals to summarise.")
            if not self._table.rereadable or (narrower := summary.narrowed(probabilities)) is None:
                return np.array([summary.least, *summary.at(probabilities), summary.most])
            summary = narrower


def _add_tasks(graph: Graph, score: Callable[..., Any], scorer: Keeping, parts: Any) -> list[Any]:
    shared = graph.add("model", copy.copy, scorer)  # As a task, it is sent to each worker once.
    return [graph.add("score", score, shared, part.build, *part.values) for part in parts]


def _joined(names: tuple[Any, ...], pieces: Iterator[Any], dtype: Any = np.float64) -> dict[str, Any]:
    every = list(pieces)
    outputs = {name: np.concatenate([np.empty(0, dtype), *(piece.pop(name) for piece in every)]) for name in names}
    return outputs | {KEPT: [table for piece in every for table in piece[KEPT]]}


def _as_tables(piece: Any, scorer: Scorer, as_text: bool) -> Iterator[pa.Table]:
    names = list(map(str, scorer.outputs))
    results, start = pa.table([scorer.as_arrow(piece[name], as_text=as_text) for name in scorer.outputs], names), 0
    if not piece[KEPT] and len(results):
        yield results
    for kept in piece[KEPT]:
        yield pa.table([*kept.columns, *results.slice(start, len(kept)).columns], [*kept.column_names, *names])
        start += len(kept)


def _as_pandas(outputs: Outputs, index: Any, kept: Mapping[str, Any]) -> Any:
    import pandas as pd

    columns = {name: column.reset_index(drop=True) for name, column in kept.items()}  # An index may repeat its labels.
    frame = pd.DataFrame(columns | {name: values for name, values in outputs.items() if name != KEPT}, copy=False)
    if index is not None:
        frame.index = index
    return frame if len(frame.columns) > 1 else frame.iloc[:, 0]


def _score_part(scorer: Keeping, build: Callable[..., Partition], *values: Any) -> Outputs:
    return _joined((*scorer.scorer.outputs, INESTIMABLE), scorer(items_of((build(*values),), None)))


def _score_lazily(scorer: Keeping, build: Callable[..., Partition], *values: Any) -> Outputs:
    """Nothing sees all of a lazy result, so each partition warns for itself."""
    outputs = _score_part(scorer, build, *values)
    warn_of_inestimable(outputs[INESTIMABLE].sum())
    return {name: outputs[name] for name in scorer.scorer.outputs}


def _score_array(scorer: Keeping, build: Callable[..., Partition], *values: Any) -> np.ndarray:
    columns = list(_score_lazily(scorer, build, *values).values())
    return np.column_stack(columns) if len(columns) > 1 else columns[0]


def _score_frame(scorer: Keeping, build: Callable[..., Partition], *values: Any) -> Any:
    kept = keeping.from_frame(values[-1], scorer.request.keep)
    return _as_pandas(_score_lazily(scorer, build, *values), values[-1].index, kept)


def _score_partition(build: Callable[..., Partition], scorer: Keeping, *values: Any, partition_info: Any = None) -> Any:
    return _score_frame(scorer, functools.partial(build, partition_info["number"] if partition_info else 0), *values)
