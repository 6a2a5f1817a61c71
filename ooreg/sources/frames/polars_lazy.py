"""A Polars LazyFrame, run by its streaming engine."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Any

from ooreg.errors import NotFoundError, OptionError
from ooreg.sources.base import Batch, Column, Plan, Sizing, Table, Use, column_of
from ooreg.sources.frames.streams import Stream
from ooreg.sources.frames.table import Frame, first_type, row_labels, to_arrow

_PREFETCH_SHARE = 32
"""What Polars may read ahead, as a part of `memory=`. Unpacked and queued, it takes several times as much."""
_MOST_PREFETCHED = 8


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
            for piece in _in_pieces(_morsels(chosen, sizing.memory), sizing.batch_rows):
                frame = Frame.of(piece, self._empty.origin)
                yield from frame.part(uses, 0, frame.rows, sizing.batch_rows).batches()

        return Plan([Stream(batches)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        raise OptionError(
            "checkpoint= does not go with a Polars LazyFrame. Pass the files, or sink it to Parquet first."
        )


def _morsels(frame: Any, memory: int) -> Iterator[Any]:
    """The pieces that Polars makes by itself. Asked for pieces of one size, it queues hundreds of them.

    It would also read ahead by a sixteenth of the machine's memory. Only environment variables limit that, and it
    reads them as the query starts. Those that the caller has set stay.
    """
    limits = {"SIZE": _MOST_PREFETCHED, "KBYTES_BUDGET": memory // _PREFETCH_SHARE // 1024 + 1}
    wanted = {
        f"POLARS_{unit}_PREFETCH_{name}": str(limits[name]) for unit in ("ROW_GROUP", "RECORD_BATCH") for name in limits
    }
    added = {name: value for name, value in wanted.items() if name not in os.environ}
    os.environ.update(added)
    try:
        morsels = iter(frame.collect_batches())
        first = list(itertools.islice(morsels, 1))
    finally:
        for name in added:
            os.environ.pop(name, None)
    while first:
        yield first.pop()
    yield from morsels


def _in_pieces(morsels: Iterator[Any], rows: int) -> Iterator[Any]:
    """The size of a morsel depends on Polars' threads, and the bits of a result must not."""
    held = None
    for morsel in morsels:
        held = morsel if held is None or not len(held) else held.vstack(morsel)
        while len(held) >= rows:
            yield held[:rows]
            held = held[rows:]
    if held is not None and len(held):
        yield held
