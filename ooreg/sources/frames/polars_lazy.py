"""A Polars LazyFrame, run by its streaming engine."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ooreg.errors import NotFoundError, OptionError
from ooreg.sources.base import Batch, Column, Plan, Sizing, Table, Use, column_of
from ooreg.sources.frames.streams import Stream
from ooreg.sources.frames.table import Frame, first_type, row_labels, to_arrow


class PolarsLazyTable(Table):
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
