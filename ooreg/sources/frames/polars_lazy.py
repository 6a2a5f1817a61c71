"""A Polars LazyFrame, run by its streaming engine."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from ooreg.errors import NotFoundError, OptionError
from ooreg.sources.base import Batch, Column, Plan, Sizing, Table, Use, column_of
from ooreg.sources.frames.streams import Stream
from ooreg.sources.frames.table import Frame, first_type, row_labels, to_arrow

_PREFETCH_SHARE = 32
"""What Polars may read ahead, as a part of `memory=`. Unpacked and queued, it takes several times as much."""
_MOST_PREFETCHED = 8
_SCAN_BYTES = 1 << 28
"""Of `memory=`, for each file that Polars reads at once: it decodes a whole row group of each."""
_PREFETCHED = ("ROW_GROUP", "RECORD_BATCH")
_MORSELS_IN_BATCH, _LEAST_MORSEL_ROWS = 8, 256
_MORSEL_SETTINGS = ("POLARS_IDEAL_MORSEL_SIZE", "POLARS_STREAMING_CHUNK_SIZE")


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
            for piece in _in_pieces(_morsels(chosen, sizing), sizing.batch_rows):
                frame = Frame.of(piece, self._empty.origin)
                yield from frame.part(uses, 0, frame.rows, sizing.batch_rows).batches()

        return Plan([Stream(batches)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        raise OptionError(
            "checkpoint= does not go with a Polars LazyFrame. Pass the files, or sink it to Parquet first."
        )


class _Limits:
    """Polars queues dozens of morsels, and would read ahead by a sixteenth of the machine's memory.

    Only the process's settings limit these, and it reads them anew for each file. So they stay lowered until the last
    of the queries that run at once has ended. Those that the caller has set stay as they are.
    """

    def __init__(self) -> None:
        self._lock, self._queries, self._restoring = threading.RLock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def lowered(self, sizing: Sizing) -> Iterator[None]:
        try:
            with self._lock:
                self._queries += 1
                self._lower(sizing)
            yield
        finally:
            with self._lock:
                self._queries -= 1
                if not self._queries:
                    self._restoring.close()

    def _lower(self, sizing: Sizing) -> None:
        import polars

        if os.environ.keys().isdisjoint(_MORSEL_SETTINGS):
            polars.Config.set_streaming_chunk_size(max(_LEAST_MORSEL_ROWS, sizing.batch_rows // _MORSELS_IN_BATCH))
            self._restoring.callback(polars.Config.set_streaming_chunk_size, None)
        limits = {"SIZE": _MOST_PREFETCHED, "KBYTES_BUDGET": sizing.memory // _PREFETCH_SHARE // 1024 + 1}
        wanted = {f"POLARS_{unit}_PREFETCH_{name}": limits[name] for unit in _PREFETCHED for name in limits}
        wanted["POLARS_MAX_CONCURRENT_SCANS"] = max(1, min(_MOST_PREFETCHED, sizing.memory // _SCAN_BYTES))
        for name in wanted.keys() - os.environ.keys():
            os.environ[name] = str(wanted[name])
            self._restoring.callback(os.environ.pop, name, None)


_LIMITS = _Limits()


def _morsels(frame: Any, sizing: Sizing) -> Iterator[Any]:
    """The pieces that Polars makes by itself."""
    import polars

    # A scan whose rows go straight to the caller hands on whole row groups. Before any expression, it cuts them up.
    frame = frame.with_columns(polars.first().is_null().alias("ooreg's cut"))
    with _LIMITS.lowered(sizing):
        yield from frame.collect_batches()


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
