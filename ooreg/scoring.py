"""Applying a fit to rows: in memory, lazily for Dask, or streamed to a file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.design.summaries import Quantiles
from ooreg.errors import DataError, OptionError, warn
from ooreg.executors.blas import blas_threads
from ooreg.executors.budget import Budget, sizing_for, usable_cores
from ooreg.executors.job import group_tasks, items_of, task_rows
from ooreg.executors.progress import Progress
from ooreg.executors.threads import Threads
from ooreg.inputs import later_input
from ooreg.options import Options, check_path
from ooreg.results.record import Record
from ooreg.results.rowwise import Outputs, Request, Scorer
from ooreg.sources.arrays import is_dask
from ooreg.sources.base import Deferred
from ooreg.sources.frames import is_a
from ooreg.storage.atomic import refuse_overwrite
from ooreg.storage.output import write_columns


class Scoring:
    def __init__(
        self, record: Record, request: Request, data: Any, vectors: Mapping[str, Any], options: Options
    ) -> None:
        if options.client is not None and not is_dask(data):
            raise OptionError("To predict on a cluster, pass a Dask collection and compute the lazy result.")
        record = replace(record, moments=None, covariance=record.covariance if request.interval else None)
        self._data, self._options, self.names = data, options, request.outputs
        self._scorer = Scorer(record, replace(request, weighted=False) if request.interval else request)
        self._table = later_input(
            record.design, set(self._scorer.uses()), data, vectors, replace(options, keep_empty_rows=True)
        )
        if Scorer(record, request).uses().keys() <= set(self._table.names):
            self._scorer = Scorer(record, request)
        else:
            warn("The fit is weighted but these rows have no weights, so prediction intervals assume a weight of 1.")
        uses = self._scorer.uses()
        self._row_bytes = 8 * (record.design.shape.row_values + len(uses) + 4)
        self._sizing = sizing_for(options.memory, self._row_bytes)
        self._table.stop_guessing()  # Rows that have been written cannot be taken back.
        self._plan = self._table.plan(uses, self._sizing)

    def pieces(self) -> Iterator[Outputs]:
        """The results in row order. Tasks run side by side only if each one's results are small enough to wait."""
        options, tasks = self._options, group_tasks(self._plan.partitions, self._sizing.partition_rows)
        counts = [task_rows(task) for task in tasks]
        batch_bytes = int(self._sizing.batch_rows * self._row_bytes)
        budget = Budget(options.memory, options.threads or usable_cores(), batch_bytes, self._plan.reader_bytes)
        held = 8 * len(self.names) * max(options.memory if count is None else count for count in counts)
        workers = 1 if self._table.collection is not None else min(len(tasks), budget.workers(held))
        progress = Progress(options.progress)
        progress.begin("Predicting", self._plan.rows, len(tasks))

        def scored(index: int, tick: Any) -> Iterator[Outputs]:
            for piece in self._scorer(items_of(tasks[index], None)):
                tick(len(piece[self.names[0]]))
                yield piece

        with contextlib.closing(progress), contextlib.closing(Threads(progress.advance)) as threads:
            if workers == 1:
                yield from (piece for index in range(len(tasks)) for piece in scored(index, progress.advance))
                return
            results = threads.map(
                lambda index, tick: list(scored(index, tick)), range(len(tasks)), workers, budget.window(held)
            )
            with blas_threads(1), contextlib.closing(results):
                yield from (piece for pieces in results for piece in pieces)

    def deliver(self, out: Any) -> Any:
        """A Series, or a frame for several outputs; their Dask counterparts for Dask input; or nothing, given `out`."""
        if out is not None:
            refuse_overwrite(path := check_path("out", out), self._table.paths)
            return write_columns(path, self.names, self.pieces())
        if self._table.collection is not None:
            return self._lazy()
        index = self._data.index if is_a(self._data, "pandas", "DataFrame", "Series") else None
        return _as_pandas(_joined(self.names, self.pieces()), index)

    def _lazy(self) -> Any:
        import dask

        scorer, parts = (
            dask.delayed(self._scorer, traverse=False),
            [p for p in self._plan.partitions if isinstance(p, Deferred)],
        )
        is_frame = is_a(self._data, "dask.dataframe", "DataFrame", "Series")
        results = [
            dask.delayed(functools.partial(_score_part, part.build, is_frame))(scorer, *part.values) for part in parts
        ]
        if is_frame:
            import dask.dataframe as dd

            meta = _as_pandas(_joined(self.names, iter(())), self._data._meta.index)
            return dd.from_delayed(
                results, meta, self._data.divisions if self._data.known_divisions else None, verify_meta=False
            )
        import dask.array as da

        tail = (len(self.names),) * (len(self.names) > 1)
        shapes = [(np.nan if part.rows is None else part.rows, *tail) for part in parts]
        arrays = [da.from_delayed(result, shape, float) for result, shape in zip(results, shapes, strict=True)]
        return da.concatenate(arrays, allow_unknown_chunksizes=True)

    def quartiles(self) -> np.ndarray:
        summary = Quantiles()
        for piece in self.pieces():
            used = (piece["copies"] > 0) & ~np.isnan(piece["residual"])
            if used.any():
                summary.add(piece["residual"][used], piece["copies"][used])
        if summary.least > summary.most:
            raise DataError("The data has no complete rows, so there are no residuals to summarise.")
        return np.array([summary.least, *summary.at(np.array([0.25, 0.5, 0.75])), summary.most])


def _joined(names: tuple[str, ...], pieces: Iterator[Outputs]) -> Outputs:
    every = list(pieces)
    return {name: np.concatenate([np.empty(0), *(piece.pop(name) for piece in every)]) for name in names}


def _as_pandas(outputs: Outputs, index: Any) -> Any:
    import pandas as pd

    frame = pd.DataFrame(outputs, index=index, copy=False)
    return frame if len(outputs) > 1 else frame.iloc[:, 0]


def _score_part(build: Any, is_frame: bool, scorer: Scorer, *values: Any) -> Any:
    outputs = _joined(scorer.request.outputs, scorer(items_of((build(*values),), None)))
    if is_frame:
        return _as_pandas(outputs, values[-1].index)
    return np.column_stack(list(outputs.values())) if len(outputs) > 1 else next(iter(outputs.values()))
