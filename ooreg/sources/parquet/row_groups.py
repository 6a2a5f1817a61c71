"""Reading row groups of a Parquet file, a few pages at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import Batch, is_text
from ooreg.sources.files.listing import File
from ooreg.sources.frames.table import one_chunk
from ooreg.sources.parquet import pages
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import check_columns, footer_in, group_rows, leaf_numbers
from ooreg.sources.parquet.required import check_required

# Without a buffer size PyArrow holds a whole column chunk. A remote file gets a larger one, to save requests.
_BUFFER = {True: 1 << 16, False: 1 << 22}
# What PyArrow holds for each open column: a dictionary, a compressed page and a decompressed one.
OPEN_COLUMN_BYTES = 3_000_000
_PAGED_COLUMN_BYTES = 1_700_000
_LEAST_PAGED_ROWS = 8192


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range | None
    """None for the whole file."""
    names: tuple[str, ...]
    batch_rows: int
    paged: bool
    """Whether columns of doubles may be read by `pages`."""
    rows: int
    footer: pq.FileMetaData | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"footer": None}  # A worker reads it sooner than it could be sent.

    def batches(self) -> Iterator[Batch]:
        with self.file.open() as handle, contextlib.ExitStack() as opened:
            footer = self.footer or footer_in(handle, self.file, checked=self.groups is not None)
            if not any(group_rows(footer) if self.groups is None else [self.rows]):
                return
            declared = Declared(footer, self.file)
            check_columns(declared.schema, self.names, self.file)
            required = [name for name in self.names if not declared.schema.field(name).nullable]
            if required and (self.groups is None or self.groups.start == 0):
                check_required(handle, footer, required, self.file)
            types = {name: declared.schema.field(name).type for name in self.names}
            text = [name for name in self.names if is_text(types[name])]
            reader = self._open(handle, metadata=footer, read_dictionary=text or None, **declared.reader_settings)
            may_page = self.paged and self.file.filesystem is None and footer.num_rows >= _LEAST_PAGED_ROWS
            leaves = leaf_numbers(footer) if may_page else {}
            doubles = {n: leaves[n] for n in self.names if may_page and types[n] == pa.float64() and "." not in n}
            descriptor = opened.enter_context(open(self.file.path, "rb", 0)).fileno() if doubles else -1
            for run in self._runs(footer):
                group = footer.row_group(run[0])
                is_long = len(run) == 1 and group.num_rows >= _LEAST_PAGED_ROWS
                chosen = {
                    name: leaf for name, leaf in doubles.items() if is_long and pages.can_read(group.column(leaf))
                }
                paged = pages.DoubleColumns(reader, descriptor, run[0], chosen) if chosen else None
                for columns, rows in self._read(reader, run, paged):
                    columns = declared.restored(columns)
                    yield Batch(columns, rows, self.file.label, finite=paged.finite if paged else frozenset())
                    del columns

    def _open(self, handle: Any, **settings: Any) -> pq.ParquetFile:
        size = _BUFFER[self.file.filesystem is None]
        return pq.ParquetFile(handle, pre_buffer=False, buffer_size=size, page_checksum_verification=True, **settings)

    def _runs(self, footer: pq.FileMetaData) -> Iterator[list[int]]:
        """Row groups, with tiny ones joined until they fill a batch."""
        run: list[int] = []
        total = 0
        for group in range(footer.num_row_groups) if self.groups is None else self.groups:
            rows = footer.row_group(group).num_rows
            if run and total + rows > min(self.batch_rows, 2 * _LEAST_PAGED_ROWS if self.paged else self.batch_rows):
                yield run
                run, total = [], 0
            run.append(group)
            total += rows
        if run:
            yield run

    def _read(
        self, reader: pq.ParquetFile, groups: list[int], paged: pages.DoubleColumns | None
    ) -> Iterator[tuple[Any, int]]:
        rows = sum(reader.metadata.row_group(group).num_rows for group in groups)
        others = [name for name in self.names if not paged or name not in paged.names]
        if 8 * rows <= (_PAGED_COLUMN_BYTES if paged else OPEN_COLUMN_BYTES):
            # Decoded whole, a short column takes less memory than its open reader would, so one is open at a time.
            # Tiny ones are read several together, as each call costs more than their values.
            whole, step = dict[str, pa.Array](), max(1, OPEN_COLUMN_BYTES // (8 * rows + 1))
            for names in (others[start : start + step] for start in range(0, len(others), step)):
                table = reader.read_row_groups(groups, names, use_threads=False)
                whole |= {name: one_chunk(table[name]) for name in names}
            whole |= paged.read(rows) if paged else {}
            _check_length(min(map(len, whole.values()), default=rows), rows)
            yield from ((batch.columns, batch.rows) for batch in Batch(whole, rows, "").in_slices(self.batch_rows))
            return
        batches = reader.iter_batches(self.batch_rows, groups, others, use_threads=False) if others else None
        while rows > 0:
            batch = None if batches is None else next(batches, ())
            count = min(self.batch_rows, rows) if batch is None else len(batch)
            _check_length(count, 1)
            columns = {name: batch.column(name) for name in others} if batch else {}
            yield columns | (paged.read(count) if paged else {}), count
            rows -= count


def _check_length(found: int, wanted: int) -> None:
    if found < wanted:
        raise OSError("a column is shorter than its row group")
