"""Parquet files as a table, cut at row groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pyarrow.parquet as pq

from ooreg.sources.base import Column, Partition, Sizing, Use
from ooreg.sources.files.listing import File
from ooreg.sources.files.table import FileTable
from ooreg.sources.frames.table import first_type
from ooreg.sources.notes import Notes
from ooreg.sources.parquet import pages
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import all_null, check_columns, group_rows, read_footer
from ooreg.sources.parquet.row_groups import OPEN_COLUMN_BYTES, RowGroups

_PARSED_FOOTER = 10
"""How much larger a footer is in memory than in its file."""
# With this many files there is work for every core, and a small file's footer can wait until it is read.
_MANY_FILES = 64
_SMALL_FILE = 1 << 28
# Reading by pages needs the compiled kernels, which only this many values repay.
_LEAST_PAGED_VALUES = 5_000_000


class ParquetTable(FileTable):
    def __init__(self, files: Sequence[File]) -> None:
        self._checked: set[str] = set()
        # A writer with no rows may have had no types either, so the first file with rows speaks for all.
        for file in files:
            self._first, self._footer = file, read_footer(file)
            if any(group_rows(self._footer)):
                break
        declared = Declared(self._footer, self._first)
        super().__init__(files, declared.names, declared.notes)
        self.slow = any(file.filesystem is not None for file in files)

    def _footer_of(self, file: File) -> pq.FileMetaData:
        footer = self._footer if file is self._first else read_footer(file, checked=file.path in self._checked)
        self._checked.add(file.path)
        return footer

    def notes_in(self, file: File) -> Notes:
        return Declared(self._footer_of(file), file).notes

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        known: dict[str, Column | None] = dict.fromkeys(uses)
        for file in self.files[self.files.index(self._first) :]:
            unknown = [name for name, column in known.items() if column is None]
            if not unknown:
                break
            footer = self._footer_of(file)
            if any(group_rows(footer)):
                declared = Declared(footer, file)
                check_columns(declared.schema, unknown, file)
                for name in set(unknown) - all_null(footer, unknown, file):
                    known[name] = declared.column(name)
        return {name: first_type([column]) for name, column in known.items()}

    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        names = tuple(uses)
        rows_per_byte = sum(group_rows(self._footer)) / self._first.size
        total = int(rows_per_byte * sum(file.size for file in self.files))
        target, paged = (
            sizing.rows_per_partition(total),
            pages.IS_SUPPORTED and total * len(names) > _LEAST_PAGED_VALUES,
        )
        parts: list[tuple[File, Partition]] = []
        largest, room = max(group_rows(self._footer), default=0), sizing.memory // 4
        for file in self.files:
            if len(self.files) >= _MANY_FILES and file.size < _SMALL_FILE:
                parts.append(
                    (file, RowGroups(file, None, names, sizing.batch_rows, paged, int(rows_per_byte * file.size) + 1))
                )
                continue
            footer = self._footer_of(file)
            if any(group_rows(footer)):
                check_columns(footer.schema.to_arrow_schema(), names, file)
            counts = group_rows(footer)
            largest = max([largest, *counts])
            runs = list(_runs_of_at_least(counts, target))
            # Each partition would parse the whole footer anew, which grows with their number. The first is held anyway.
            room -= _PARSED_FOOTER * footer.serialized_size * (len(runs) > 2 and file is not self._first)
            shared = footer if len(runs) > 2 and (room > 0 or file is self._first) else None
            parts += [(file, RowGroups(file, run, names, sizing.batch_rows, paged, rows, shared)) for run, rows in runs]
        return parts, len(names) * min(8 * largest, OPEN_COLUMN_BYTES)


def _runs_of_at_least(counts: Sequence[int], target: int) -> Iterator[tuple[range, int]]:
    first, rows = 0, 0
    for index, count in enumerate(counts):
        rows += count
        if rows >= target or index == len(counts) - 1:
            yield range(first, index + 1), rows
            first, rows = index + 1, 0
