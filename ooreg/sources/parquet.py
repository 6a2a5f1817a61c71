"""Parquet files, cut at row groups and read a few pages at a time."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources import pages
from ooreg.sources.base import Batch, Column, Partition, Sizing, Use, absent_column, column_of, is_text, repeated_column
from ooreg.sources.file_table import FileTable
from ooreg.sources.files import File
from ooreg.sources.frames import first_type, one_chunk

# Without a buffer size PyArrow holds a whole column chunk. A remote file gets a larger one, to save requests.
_BUFFER = {True: 1 << 16, False: 1 << 22}
# What PyArrow holds for each open column: a dictionary, a compressed page and a decompressed one.
_OPEN_COLUMN_BYTES = 3_000_000
_PAGED_COLUMN_BYTES = 1_700_000
_PARSED_FOOTER = 10
"""How much larger a footer is in memory than in its file."""
# With this many files there is work for every core, and a small file's footer can wait until it is read.
_MANY_FILES = 64
_SMALL_FILE = 1 << 28
# Reading by pages needs the compiled kernels, which only this many values repay, and row groups that are not tiny.
_LEAST_PAGED_VALUES = 5_000_000
_LEAST_PAGED_ROWS = 8192


class ParquetTable(FileTable):
    def __init__(self, files: Sequence[File]) -> None:
        # A writer with no rows may have had no types either, so the first file with rows speaks for all.
        for file in files:
            self._first, self._footer = file, _footer(file)
            if self._footer.num_rows:
                break
        schema = self._footer.schema.to_arrow_schema()
        super().__init__(files, schema.names)
        self.hidden |= {name for name in _pandas_notes(schema).get("index_columns", ()) if isinstance(name, str)}
        self.slow = any(file.filesystem is not None for file in files)

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        known: dict[str, Column | None] = dict.fromkeys(uses)
        for file in self.files[self.files.index(self._first) :]:
            unknown = [name for name, column in known.items() if column is None]
            if not unknown:
                break
            footer = self._footer if file is self._first else _footer(file)
            if footer.num_rows:
                schema = footer.schema.to_arrow_schema()
                _check_columns(schema, unknown, file)
                for name in set(unknown) - _all_null(footer, unknown):
                    known[name] = column_of(name, schema.field(name).type, file.label)
        return {name: first_type([column]) for name, column in known.items()}

    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        names = tuple(uses)
        rows_per_byte = self._footer.num_rows / self._first.size
        total = int(rows_per_byte * sum(file.size for file in self.files))
        target, paged = (
            sizing.rows_per_partition(total),
            pages.IS_SUPPORTED and total * len(names) > _LEAST_PAGED_VALUES,
        )
        parts: list[tuple[File, Partition]] = []
        largest, room = max(_group_rows(self._footer), default=0), sizing.memory // 4
        for file in self.files:
            if len(self.files) >= _MANY_FILES and file.size < _SMALL_FILE:
                parts.append(
                    (file, RowGroups(file, None, names, sizing.batch_rows, paged, int(rows_per_byte * file.size) + 1))
                )
                continue
            footer = self._footer if file is self._first else _footer(file)
            if footer.num_rows:
                _check_columns(footer.schema.to_arrow_schema(), names, file)
            counts = _group_rows(footer)
            largest = max([largest, *counts])
            runs = list(_runs_of_at_least(counts, target))
            # Each partition would parse the whole footer anew, which grows with their number. The first is held anyway.
            room -= _PARSED_FOOTER * footer.serialized_size * (len(runs) > 2 and file is not self._first)
            shared = footer if len(runs) > 2 and (room > 0 or file is self._first) else None
            parts += [(file, RowGroups(file, run, names, sizing.batch_rows, paged, rows, shared)) for run, rows in runs]
        return parts, len(names) * min(8 * largest, _OPEN_COLUMN_BYTES)


def _runs_of_at_least(counts: Sequence[int], target: int) -> Iterator[tuple[range, int]]:
    first, rows = 0, 0
    for index, count in enumerate(counts):
        rows += count
        if rows >= target or index == len(counts) - 1:
            yield range(first, index + 1), rows
            first, rows = index + 1, 0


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
            reader = self._open(handle, metadata=self.footer)
            footer = reader.metadata
            if not footer.num_rows:
                return
            schema = reader.schema_arrow
            _check_columns(schema, self.names, self.file)
            types = {name: schema.field(name).type for name in self.names}
            if text := [name for name in self.names if is_text(types[name])]:
                reader = self._open(handle, metadata=footer, read_dictionary=text)
            declared = (
                _declared_orders(schema) & set(self.names) if any(map(pa.types.is_dictionary, types.values())) else ()
            )
            may_page = self.paged and self.file.filesystem is None and footer.num_rows >= _LEAST_PAGED_ROWS
            leaves = _leaves(footer) if may_page else {}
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
                    for name in declared:
                        columns[name] = _ordered(columns[name])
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
        if 8 * rows <= (_PAGED_COLUMN_BYTES if paged else _OPEN_COLUMN_BYTES):
            # Decoded whole, a short column takes less memory than its open reader would, so one is open at a time.
            # Tiny ones are read several together, as each call costs more than their values.
            whole, step = dict[str, pa.Array](), max(1, _OPEN_COLUMN_BYTES // (8 * rows + 1))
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


def _footer(file: File) -> pq.FileMetaData:
    with file.open() as handle:
        return pq.read_metadata(handle)


def _group_rows(footer: pq.FileMetaData) -> list[int]:
    return [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]


def _leaves(footer: pq.FileMetaData) -> dict[str, int]:
    return {footer.schema.column(leaf).path: leaf for leaf in range(footer.num_columns)}


def _check_columns(schema: pa.Schema, names: Sequence[str], file: File) -> None:
    """PyArrow would silently leave out a column that the file lacks."""
    for name in names:
        count = len(schema.get_all_field_indices(name))
        if count != 1:
            raise (repeated_column if count else absent_column)(name, file.label)


def _all_null(footer: pq.FileMetaData, names: Sequence[str]) -> set[str]:
    """Columns without a value, whose type is only the writer's guess."""

    def empty(group: int, leaf: int) -> bool:
        chunk = footer.row_group(group).column(leaf)
        return chunk.is_stats_set and chunk.statistics.null_count == chunk.num_values

    leaves, groups = _leaves(footer), range(footer.num_row_groups)
    return {name for name in names if name in leaves and all(empty(group, leaves[name]) for group in groups)}


def _pandas_notes(schema: pa.Schema) -> dict[str, Any]:
    try:
        return dict(json.loads((schema.metadata or {}).get(b"pandas", b"{}")))
    except (ValueError, TypeError):
        return {}


def _declared_orders(schema: pa.Schema) -> set[str]:
    """Columns saved from a pandas Categorical, a Polars Enum or an ordered Arrow dictionary."""
    notes = _pandas_notes(schema).get("columns", ())
    categorical = {note.get("field_name") for note in notes if note.get("pandas_type") == "categorical"}
    return {
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type)
        and (field.type.ordered or field.name in categorical or any(b"_PL_ENUM" in key for key in field.metadata or ()))
    }


def _ordered(array: pa.DictionaryArray) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True, safe=False)
