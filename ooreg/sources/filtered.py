"""Some rows of any table. All that reads it sees those alone, as if the data had been filtered first."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.sources.base import Batch, Column, Partition, Plan, Sizing, Table, Use
from ooreg.sources.bounds import Condition
from ooreg.sources.dask.deferred import Deferred
from ooreg.sources.frames.streams import Stream
from ooreg.sources.values import unwrapped

# Arrow cannot take rows of a view.
_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


class FilteredTable(Table):
    def __init__(self, table: Table, condition: Condition) -> None:
        self._table, self._condition = table, condition
        self.names, self.hidden, self.matrix = table.names, table.hidden, table.matrix
        self.rereadable, self.volatile = table.rereadable, table.volatile
        self.steady, self.slow = table.steady, table.slow
        self.collection, self.files, self.paths = table.collection, table.files, table.paths

    def _read(self, uses: Mapping[str, Use]) -> dict[str, Use]:
        return {**uses, **self._condition.uses}

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return self._table.describe(uses)

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        plan = self._table.plan(self._read(uses), sizing)
        return replace(plan, partitions=[_filtered(part, self._condition, tuple(uses)) for part in plan.partitions])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        return self._table.fingerprint(self._read(uses))

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        return FilteredTable(self._table.settle(self._read(uses), sizing, again=again), self._condition)

    def stop_guessing(self) -> None:
        self._table.stop_guessing()


def _filtered(partition: Partition, condition: Condition, names: tuple[str, ...]) -> Partition:
    """Streams and Dask's partitions keep their classes, by which the engine knows how to run them."""
    if isinstance(partition, Deferred):
        return replace(partition, build=functools.partial(_built, partition.build, condition, names))
    inner = _FilteredPart(partition, condition, names)
    return Stream(inner.batches, inner.rows) if isinstance(partition, Stream) else inner


def _built(build: Callable[..., Partition], condition: Condition, names: tuple[str, ...], *values: Any) -> Partition:
    return _FilteredPart(build(*values), condition, names)


@dataclass(frozen=True)
class _FilteredPart:
    whole: Partition
    condition: Condition
    names: tuple[str, ...]

    @property
    def rows(self) -> int | None:
        return self.whole.rows

    def batches(self) -> Iterator[Batch]:
        for batch in self.whole.batches():
            rows = self._wanted(batch)
            kept = replace(batch, columns={name: batch.columns[name] for name in self.names})
            if rows is None:
                yield kept
            else:  # Repeated positions can give more rows than a batch may have.
                starts = range(0, len(rows), max(1, batch.rows))
                yield from (taken(kept, rows[start : start + starts.step]) for start in starts)
            del batch, kept

    def _wanted(self, batch: Batch) -> np.ndarray | None:
        if batch.rows and batch.constant.issuperset(self.condition.uses):  # The first row speaks for all.
            return self.condition.rows_of(next(batch.in_slices(1)))
        return self.condition.rows_of(batch)


def taken(batch: Batch, rows: np.ndarray) -> Batch:
    positions = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype(np.int64, copy=False))])
    return replace(
        batch,
        columns={name: _takeable(array).take(positions) for name, array in batch.columns.items()},
        rows=len(rows),
        matrix=None if batch.matrix is None else batch.matrix[rows],
        borrowed=False,
    )


def _takeable(array: pa.Array) -> pa.Array:
    array = unwrapped(array) if pa.types.is_run_end_encoded(array.type) else array
    return array.cast(_WITHOUT_VIEWS[array.type]) if array.type in (*_WITHOUT_VIEWS,) else array
