"""Frames that are plans of a computation: Dask's and Polars'."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ooreg.errors import NotFoundError, OptionError
from ooreg.sources.base import Batch, Column, Deferred, Partition, Plan, Sizing, Table, Use, column_of
from ooreg.sources.frames import Frame, first_type, row_labels, to_arrow
from ooreg.sources.streams import Stream


class DaskFrameTable(Table):
    """A Dask frame. Its lengths are never asked for, and only the needed columns are computed."""

    slow = True

    def __init__(self, frame: Any) -> None:
        self.collection = frame
        self._meta = Frame.of(frame._meta, "the Dask frame")
        self.names = list(self._meta.keys)
        self.hidden = row_labels(self.names)

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        def types(name: str) -> Iterator[Column | None]:
            column = self._meta.column(name)
            if column.dtype != object:
                yield column_of(name, to_arrow(column, name, self._meta.origin).type, self._meta.origin)
            for part in self.collection[[self._meta.keys[name]]].partitions:
                yield Frame.of(part.dropna().head(4096), self._meta.origin).describe(name)

        return {name: first_type(types(name)) for name in uses}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        parts = self.collection[[self._meta.keys[name] for name in uses or self.names[:1]]].to_delayed()
        build = functools.partial(frame_partition, tuple(uses), sizing.batch_rows)
        return Plan([Deferred((part,), functools.partial(build, index)) for index, part in enumerate(parts)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(self.collection)


def frame_partition(names: Sequence[str], batch_rows: int, index: int, value: Any) -> Partition:
    frame = Frame.of(value, f"partition {index} of the Dask frame")
    return frame.part(names, 0, frame.rows, batch_rows)


class PolarsLazyTable(Table):
    """A Polars LazyFrame, run by its streaming engine."""

    slow = True

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        try:
            self._empty = Frame.of(frame.collect_schema().to_frame(), "the LazyFrame")
        except FileNotFoundError as error:
            raise NotFoundError(f"The LazyFrame cannot be read: {error}") from error
        self.names = list(self._empty.keys)
        self.hidden = row_labels(self.names)

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        origin = self._empty.origin
        types = {name: to_arrow(self._empty.column(name), name, origin).type for name in uses}
        return {name: first_type([column_of(name, type_, origin)]) for name, type_ in types.items()}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        import polars

        def batches() -> Iterator[Batch]:
            chosen = self._frame.select(polars.selectors.by_name(list(uses or self.names[:1])))
            for piece in chosen.collect_batches(chunk_size=sizing.batch_rows):
                frame = Frame.of(piece, self._empty.origin)
                yield from frame.part(uses, 0, frame.rows, sizing.batch_rows).batches()

        return Plan([Stream(batches)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        raise OptionError(
            "checkpoint= does not go with a Polars LazyFrame. Pass the files, or sink it to Parquet first."
        )
