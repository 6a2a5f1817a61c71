"""Arrow IPC (Feather) files."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import Batch, Column, Partition, Sizing, Use
from ooreg.sources.files.ahead import fetched
from ooreg.sources.files.copies import Span, tail_of
from ooreg.sources.files.ipc_footer import FILE_MAGIC, check_footer
from ooreg.sources.files.listing import File
from ooreg.sources.files.table import FileTable
from ooreg.sources.frames.table import Frame, first_type
from ooreg.sources.notes import Notes

_HEAD_BYTES = 1 << 14
_WHOLE_SHARE = 0.5


class IpcTable(FileTable):
    def __init__(self, files: Sequence[File]) -> None:
        schema = _schema(files[0])
        super().__init__(files, schema.names, Notes(schema))

    def notes_in(self, file: File) -> Notes:
        return Notes(_schema(file))

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        schema = functools.cache(lambda index: _schema(self.files[index]))

        def types(name: str) -> Iterator[Column | None]:
            for index, file in enumerate(self.files):
                for place in schema(index).get_all_field_indices(name):
                    notes, empty = Notes(schema(index)), pa.nulls(0, schema(index).field(place).type)
                    yield notes.column_of(name, notes.restored(name, empty).type, file.label)

        return {name: first_type(types(name)) for name in uses}

    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        parts: list[tuple[File, Partition]] = []
        largest = 0
        # Record batches are fetched whole, so only if the model reads most of their columns.
        is_whole = len(uses) >= _WHOLE_SHARE * len(self.names)
        for file in fetched(self.files, lambda file: [[(0, _HEAD_BYTES), tail_of(file.size)]], sizing.memory):
            with file.open() as handle:
                check_footer(handle, file)
                count = getattr(_reader(handle), "num_record_batches", None)
            rows = file.size // (8 * len(self.names) + 1) + 1
            pieces = max(1, min(count or 1, rows // sizing.rows_per_partition(rows)))
            # A record batch is held whole, as stored and again as unpacked.
            largest = max(largest, 2 * file.size // count * len(uses) // len(self.names) if count else 0)
            for index in range(pieces):
                chosen = None if count is None else range(count * index // pieces, count * (index + 1) // pieces)
                span = file.size * index // pieces, file.size * (index + 1) // pieces
                ahead = [span] if is_whole or count is None else []
                parts.append((file, _IpcPart(file, chosen, tuple(uses), sizing.batch_rows, rows // pieces, ahead)))
        return parts, largest


@dataclass(frozen=True)
class _IpcPart:
    file: File
    chosen: range | None
    """Record batches by number; None in the stream format, which has no index."""
    names: tuple[str, ...]
    batch_rows: int
    rows: int
    ahead: list[Span]
    """Roughly where its bytes lie."""

    def spans(self) -> Iterator[list[Span]]:
        yield self.ahead

    def batches(self) -> Iterator[Batch]:
        with self.file.open() as handle:
            fields = [index for index, name in enumerate(_reader(handle).schema.names) if name in self.names]
            reader = _reader(handle, pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False))
            for record in reader if self.chosen is None else map(reader.get_batch, self.chosen):
                record.validate(full=True)
                yield from Frame.of(record, self.file.label).part(self.names, 0, len(record), self.batch_rows).batches()


def _reader(handle: Any, options: Any = None) -> Any:
    handle.seek(0)
    is_file = handle.read(len(FILE_MAGIC)) == FILE_MAGIC
    handle.seek(0)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(handle, options=options)


def _schema(file: File) -> pa.Schema:
    with file.open() as handle:
        try:
            check_footer(handle, file)
            return _reader(handle).schema
        except TypeError as error:  # Once pandas has registered its intervals, it fails on a Categorical of them.
            raise DataError(
                f"{file.label} has a column whose type pandas cannot rebuild ({error}). "
                "If it comes from pd.cut, give its categories labels."
            ) from error
