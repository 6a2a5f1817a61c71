"""Dask collections as tables: what they share, and a frame for a formula."""

from __future__ import annotations

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from ooreg.sources.base import Column, Partition, Plan, Sizing, Table, Use, column_of, is_a
from ooreg.sources.dask.deferred import Deferred
from ooreg.sources.frames.table import PROBE_ROWS, Frame, first_type, to_arrow


def is_dask_frame(value: Any) -> bool:
    return is_a(value, "dask.dataframe", "DataFrame", "Series")


def is_dask(value: Any) -> bool:
    return is_a(value, "dask.array", "Array") or is_dask_frame(value)


class DaskTable(Table):
    slow = True

    @abstractmethod
    def builder(self, uses: Mapping[str, Use], sizing: Sizing) -> Callable[..., Partition]:
        """From a partition's number and its computed values to the partition."""

    @abstractmethod
    def frames(self, uses: Mapping[str, Use]) -> list[Any] | None:
        """The Dask frames whose partitions are those values, if all of them come from frames."""


class DaskFrameTable(DaskTable):
    """A Dask frame. Its lengths are never asked for, and only the needed columns are computed."""

    def __init__(self, frame: Any) -> None:
        self.collection = frame
        self._meta = Frame.of(frame._meta, "the Dask frame")
        self.names, self.hidden = self._meta.names, self._meta.hidden

    def _selected(self, names: Iterable[str]) -> Any:
        """The index comes with any column."""
        keys = self._meta.keys
        return self.collection[[keys[name] for name in names if name in keys] or list(keys.values())[:1]]

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        def types(name: str) -> Iterator[Column | None]:
            column = self._meta.column(name)
            if column.dtype != object:
                yield column_of(name, to_arrow(column, name, self._meta.origin).type, self._meta.origin)
            for part in self._selected([name]).partitions:
                present = part.dropna() if name in self._meta.keys else part
                yield Frame.of(present.head(PROBE_ROWS), self._meta.origin).describe(name)

        return {name: first_type(types(name)) for name in uses}

    def builder(self, uses: Mapping[str, Use], sizing: Sizing) -> Callable[..., Partition]:
        return functools.partial(_frame_partition, tuple(uses), sizing.batch_rows)

    def frames(self, uses: Mapping[str, Use]) -> list[Any]:
        return [self._selected(uses)]

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        build, blocks = self.builder(uses, sizing), self.frames(uses)[0].to_delayed()
        return Plan([Deferred((block,), functools.partial(build, index)) for index, block in enumerate(blocks)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(token_of(self.collection))


def _frame_partition(names: Sequence[str], batch_rows: int, index: int, value: Any) -> Partition:
    frame = Frame.of(value, f"partition {index} of the Dask frame")
    return frame.part(names, 0, frame.rows, batch_rows)


def scheduler_for(collection: Any, client: Any) -> Callable[..., Any]:
    """The `get` that the collection's own `compute` would use."""
    from dask.base import get_scheduler

    return get_scheduler(scheduler=client, collections=[collection])


def map_frames(function: Callable[..., Any], frames: Sequence[Any], meta: Any, *before: Any) -> Any:
    """A Dask frame of `function(*before, *partitions)`, with the partitions paired by position."""
    import dask.dataframe as dd

    return dd.map_partitions(
        function, *before, *frames, meta=meta, align_dataframes=False, enforce_metadata=False, transform_divisions=False
    )


def token_of(collection: Any) -> Any:
    """What Dask tokenises, unless a read of Parquet, whose own token differs in each process, must be spelled out."""

    def spelled(part: Any) -> Any:
        if not hasattr(part, "operands"):
            return part
        operands = itertools.zip_longest(part._parameters, part.operands)
        kept = [spelled(value) for name, value in operands if name != "_dataset_info_cache"]
        return type(part).__name__, part.checksum if hasattr(type(part), "checksum") else None, kept

    nodes = collection.expr.walk() if is_dask_frame(collection) else ()
    return spelled(collection.expr) if any(type(node).__name__ == "ReadParquetFSSpec" for node in nodes) else collection
