"""Iterators of frames: read in order, on the caller's thread, since cursors are often tied to it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ooreg.errors import DataError, OptionError
from ooreg.sources.base import Batch, Column, Partition, Plan, Sizing, Table, Use
from ooreg.sources.files.spool import Held, Spool
from ooreg.sources.frames.table import Frame, digest, first_type
from ooreg.sources.notes import ordered

_MOST_PEEKED_ROWS = 1_000_000
_MOST_READ_AHEAD = 64 * 2**20


@dataclass(frozen=True)
class Stream:
    """The one partition of an iterator. It stays in the process that made it."""

    batches: Callable[[], Iterator[Batch]]
    rows: int | None = None


def with_enums(reader: pa.RecordBatchReader) -> pa.RecordBatchReader:
    """DuckDB's only dictionaries are its enums, which declare an order."""

    def marked(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [ordered(column) if pa.types.is_dictionary(column.type) else column for column in batch.columns]
        return pa.RecordBatch.from_arrays(columns, batch.schema.names)

    empty = marked(
        pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in reader.schema], reader.schema.names)
    )
    return pa.RecordBatchReader.from_batches(empty.schema, map(marked, reader))


class StreamTable(Table):
    """A function that returns a fresh iterator of frames, or an iterator that can be read once."""

    volatile = True
    slow = True

    def __init__(self, start: Callable[[], Iterator[Frame]], *, rereadable: bool) -> None:
        self._start = start
        self.rereadable = rereadable
        self._rest: Iterator[Frame] | None = start()
        first = empty = next(self._rest, None)
        while first is not None and not first.rows:
            first = next(self._rest, None)
        first = first or empty
        if first is None:
            raise DataError("The iterator gave no data. If it was read before, pass a function that makes a new one.")
        self._head = [first]
        self.names, self.hidden = first.names, first.hidden
        self.matrix = None if first.matrix is None else first.matrix.info()
        self._columns: dict[str, Column] = {}

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        for name in uses.keys() - self._columns.keys():
            self._columns[name] = first_type(frame.describe(name, uses[name]) for frame in self._peek())
        return {name: self._columns[name] for name in uses}

    def _peek(self) -> Iterator[Frame]:
        """The first frames, which are kept for the first pass."""
        yield from list(self._head)
        while self._rest is not None and sum(frame.rows for frame in self._head) < _MOST_PEEKED_ROWS:
            self._head[-1] = self._head[-1].copy()
            frame = next(self._rest, None)
            if frame is None:
                return
            self._head.append(frame)
            yield frame

    def _frames(self) -> Iterator[Frame]:
        if self._rest is None:
            assert self.rereadable, "settle() keeps a one-shot iterator's rows when they are needed again"
            yield from self._start()
            return
        rest, self._rest = self._rest, None
        while self._head:
            yield self._head.pop(0)
        yield from rest

    def _batches(self, names: Iterable[str], batch_rows: int) -> Iterator[Batch]:
        for frame in self._frames():
            for batch in frame.part(names, 0, frame.rows, batch_rows).batches():
                yield replace(batch, borrowed=False)

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        return Plan([Stream(lambda: self._batches(uses, sizing.batch_rows))])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        raise OptionError(
            "checkpoint= does not go with an iterator: a later run could not tell that it gives the same rows. "
            "Write the rows to files first."
        )

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        return self if self.rereadable else settled(self, self._batches(uses, sizing.batch_rows), sizing, again=again)


def settled(table: Table, batches: Iterator[Batch], sizing: Sizing, *, again: bool) -> Table:
    """Rows that come only once. A few are held in memory; many go to disk if they are needed `again`."""
    ahead: list[Batch] = []
    room = min(sizing.memory // 4, _MOST_READ_AHEAD)
    for batch in batches:
        ahead.append(batch.copy())
        room -= batch.nbytes
        if room < 0:
            break
    else:
        return _Settled(table, [_Kept(Held(batch), batch.rows) for batch in ahead])
    stream = Stream(lambda: itertools.chain((ahead.pop(0) for _ in range(len(ahead))), batches))
    return _Settled(table, spooled(stream) if again else [stream])


@dataclass(frozen=True)
class _Kept:
    get: Callable[[], Batch]
    rows: int

    def batches(self) -> Iterator[Batch]:
        yield self.get()


def spooled(partition: Partition) -> list[Partition]:
    """A stream's rows as partitions that can be read again, in any order, or sent to a worker."""
    spool = Spool()
    return [_Kept(spool.put(batch.copy()), batch.rows) for batch in partition.batches()]


def resized(partitions: Sequence[Partition], sizing: Sizing) -> list[Partition]:
    """Rows are put aside before the design is known, and one of many columns needs shorter batches."""
    parts = (_Resized(partition, sizing.batch_rows) for partition in partitions)
    return [Stream(part.batches, part.rows) if isinstance(part.whole, Stream) else part for part in parts]


@dataclass(frozen=True)
class _Resized:
    whole: Partition
    batch_rows: int

    @property
    def rows(self) -> int | None:
        return self.whole.rows

    def batches(self) -> Iterator[Batch]:
        for batch in self.whole.batches():
            yield from batch.in_slices(self.batch_rows)
            del batch


class _Settled(Table):
    """A one-shot iterator once its columns are chosen."""

    steady = True

    def __init__(self, stream: Table, partitions: Sequence[Partition]) -> None:
        self._stream, self._partitions = stream, partitions
        self.names, self.hidden, self.matrix = stream.names, stream.hidden, stream.matrix
        self.volatile = any(isinstance(partition, Stream) for partition in partitions)
        self.rereadable = not self.volatile

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return self._stream.describe(uses)

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        return Plan(resized(self._partitions, sizing))

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        if not self.rereadable:
            return self._stream.fingerprint(uses)
        return digest(batch for partition in self._partitions for batch in partition.batches())
