"""Reading row groups of a Parquet file, a few pages at a time."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import Batch, is_text
from ooreg.sources.files.copies import Span
from ooreg.sources.files.listing import File
from ooreg.sources.frames.table import one_chunk
from ooreg.sources.parquet import pages
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import (
    check_columns,
    chunk_spans,
    footer_in,
    footer_spans,
    group_rows,
    leaf_numbers,
    read_footer,
)
from ooreg.sources.parquet.required import check_required

# Without a buffer size PyArrow holds a whole column chunk. A remote file is read through Python, in fewer calls.
_BUFFER = {True: 1 << 16, False: 1 << 19}
# What PyArrow holds for each open column: a dictionary, a compressed page and a decompressed one.
OPEN_COLUMN_BYTES = 3_000_000
_PAGED_COLUMN_BYTES = 1_700_000
_MOST_JOINED_ROWS = 1 << 16
"""Joined row groups go to PyArrow, so those of over half this size are left apart, for the page decoder."""
_LEAST_PAGED_ROWS = 8192
_LEAST_BATCH_VALUES = 400_000
"""Row groups with fewer are joined, though that rules out reading by pages: each batch has a fixed cost."""


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range | None
    """None for the whole file."""
    names: tuple[str, ...]
    batch_rows: int
    paged: bool
    """Whether columns may be read by `pages`."""
    rows: int
    footer: pq.FileMetaData | None = None
    is_first: bool = True
    """Whether these are the first row groups that are read of the file, so that the checks of it fall to them."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"footer": None}  # A worker reads it sooner than it could be sent.

    def spans(self) -> Iterator[list[Span]]:
        if self.footer is None:
            yield from footer_spans(self.file)
        footer = self.footer or read_footer(self.file, checked=self.groups is not None)
        yield chunk_spans(footer, range(footer.num_row_groups) if self.groups is None else self.groups, self.names)

    def batches(self) -> Iterator[Batch]:
        with self.file.open() as handle, contextlib.ExitStack() as opened:
            footer = self.footer or footer_in(handle, self.file, checked=self.groups is not None)
            if not any(group_rows(footer) if self.groups is None else [self.rows]):
                return
            declared = Declared(footer, self.file)
            check_columns(declared.schema, self.names, self.file)
            required = [name for name in self.names if not declared.schema.field(name).nullable]
            if required and self.is_first:
                check_required(handle, footer, required, self.file)
            # It is opened only if some column needs it.
            readers: list[pq.ParquetFile] = []

            def reader() -> pq.ParquetFile:
                if not readers:
                    readers.append(self._open(handle, footer, declared))
                return readers[0]

            leaves = self._paged_leaves(footer, declared.schema)
            descriptor = opened.enter_context(open(self.file.path, "rb", 0)).fileno() if leaves else -1
            for run in self._runs(footer):
                group, paged = footer.row_group(run[0]), None
                if len(run) == 1 and group.num_rows >= _LEAST_PAGED_ROWS:
                    chosen = {name: leaf for name, leaf in leaves.items() if pages.can_read(group.column(leaf.number))}
                    by_pyarrow = functools.partial(self._one_column, reader, run)
                    paged = pages.PagedColumns(descriptor, group, chosen, by_pyarrow) if chosen else None
                rows = sum(footer.row_group(number).num_rows for number in run)
                for columns, count in self._read(reader, run, rows, paged):
                    restored = declared.restored(columns)
                    finite = frozenset(n for n in (paged.finite if paged else ()) if restored[n] is columns[n])
                    yield Batch(restored, count, self.file.label, finite=finite)
                    del columns, restored

    def _open(self, handle: Any, footer: pq.FileMetaData, declared: Declared) -> pq.ParquetFile:
        return pq.ParquetFile(
            handle,
            metadata=footer,
            read_dictionary=[name for name in self.names if is_text(declared.schema.field(name).type)] or None,
            pre_buffer=False,
            buffer_size=_BUFFER[self.file.filesystem is None],
            page_checksum_verification=True,
            **declared.reader_settings,
        )

    def _paged_leaves(self, footer: pq.FileMetaData, schema: pa.Schema) -> dict[str, pages.Leaf]:
        if not self.paged or self.file.filesystem is not None or footer.num_rows < _LEAST_PAGED_ROWS:
            return {}
        # Without nesting, the stored columns are the schema's, which saves asking each for its name.
        is_flat = len(schema) == footer.num_columns
        numbers = {name: schema.get_field_index(name) for name in self.names} if is_flat else leaf_numbers(footer)
        leaves = {
            name: pages.leaf_of(name, schema.field(name).type, numbers[name], footer.schema.column(numbers[name]))
            for name in self.names
            if name in numbers
        }
        return {name: leaf for name, leaf in leaves.items() if leaf}

    def _one_column(self, reader: Callable[[], pq.ParquetFile], groups: list[int], name: str) -> Iterator[pa.Array]:
        return (batch.column(name) for batch in reader().iter_batches(self.batch_rows, groups, [name], False))

    def _runs(self, footer: pq.FileMetaData) -> Iterator[list[int]]:
        """Row groups, with tiny ones joined until they fill a batch."""
        run: list[int] = []
        total, most = 0, self.batch_rows
        if self.paged:
            most = min(most, _MOST_JOINED_ROWS, max(2 * _LEAST_PAGED_ROWS, _LEAST_BATCH_VALUES // len(self.names)))
        for group in range(footer.num_row_groups) if self.groups is None else self.groups:
            rows = footer.row_group(group).num_rows
            if run and total + rows > most:
                yield run
                run, total = [], 0
            run.append(group)
            total += rows
        if run:
            yield run

    def _read(
        self, reader: Callable[[], pq.ParquetFile], groups: list[int], rows: int, paged: pages.PagedColumns | None
    ) -> Iterator[tuple[Any, int]]:
        others = [name for name in self.names if not paged or name not in paged.names]
        if 8 * rows <= (_PAGED_COLUMN_BYTES if paged else OPEN_COLUMN_BYTES):
            # Decoded whole, a short column takes less memory than its open reader would, so one is open at a time.
            # Tiny ones are read several together, as each call costs more than their values.
            whole, step = dict[str, pa.Array](), max(1, OPEN_COLUMN_BYTES // (8 * rows + 1))
            for names in (others[start : start + step] for start in range(0, len(others), step)):
                table = reader().read_row_groups(groups, names, use_threads=False)
                whole |= {name: one_chunk(table[name]) for name in names}
            whole |= paged.read(rows) if paged else {}
            _check_length(min(map(len, whole.values()), default=rows), rows)
            yield from ((batch.columns, batch.rows) for batch in Batch(whole, rows, "").in_slices(self.batch_rows))
            return
        batches = reader().iter_batches(self.batch_rows, groups, others, use_threads=False) if others else None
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
