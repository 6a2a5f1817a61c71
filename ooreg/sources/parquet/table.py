"""Parquet files as a table, cut at row groups."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow.parquet as pq

from ooreg.sources.base import Column, Partition, Sizing, Table, Use
from ooreg.sources.bounds import Condition
from ooreg.sources.files.ahead import fetched
from ooreg.sources.files.listing import File
from ooreg.sources.files.table import FileTable
from ooreg.sources.frames.table import first_type
from ooreg.sources.notes import Notes
from ooreg.sources.parquet import pages
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import all_null, check_columns, footer_spans, group_rows, read_footer
from ooreg.sources.parquet.row_groups import OPEN_COLUMN_BYTES, RowGroups
from ooreg.sources.parquet.skipping import GroupSieve, SiftedFile, runs_of_at_least

PARSED_FOOTER = 10
"""How much larger a footer is in memory than in its file."""
_KEPT_FOOTER_BYTES = 1 << 23
# With this many files there is work for every core, and a small file's footer can wait until it is read.
_MANY_FILES = 64
_SMALL_FILE = 1 << 28
# Reading by pages needs the compiled kernels, which only this many values repay.
LEAST_PAGED_VALUES = 5_000_000


class ParquetTable(FileTable):
    joins_tiny = True

    def __init__(self, files: Sequence[File]) -> None:
        self._checked: set[str] = set()
        self._kept: dict[str, pq.FileMetaData] = {}
        """Small footers, by path. A fit makes several plans, and no thread works meanwhile."""
        self._sifted: dict[str, tuple[list[bool], float]] = {}
        """By path: which row groups may meet the condition, and their share of the rows."""
        # A writer with no rows may have had no types either, so the first file with rows speaks for all.
        for file in files:
            self._first, self._footer = file, read_footer(file)
            if any(group_rows(self._footer)):
                break
        declared = Declared(self._footer, self._first)
        super().__init__(files, declared.names, declared.notes)
        self.slow = any(file.filesystem is not None for file in files)

    def _footer_of(self, file: File) -> pq.FileMetaData:
        if (footer := self._footer if file is self._first else self._kept.get(file.path)) is None:
            footer = read_footer(file, checked=file.path in self._checked)
            if PARSED_FOOTER * footer.serialized_size * (1 + len(self._kept)) <= _KEPT_FOOTER_BYTES:
                self._kept[file.path] = footer
        self._checked.add(file.path)
        return footer

    def notes_in(self, file: File) -> Notes:
        return Declared(self._footer_of(file), file).notes

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        known: dict[str, Column | None] = dict.fromkeys(uses)
        for file in self.files:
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
        names, sieves = tuple(uses), self._sieves()
        rows_per_byte = sum(group_rows(self._footer)) / self._first.size
        is_put_off = {file.path: len(self.files) >= _MANY_FILES and file.size < _SMALL_FILE for file in self.files}
        unsifted = [file for file in self.files if sieves and not is_put_off[file.path]]
        shares = {f.path: self._share(f, sieves[f.path]) for f in fetched(unsifted, footer_spans, sizing.memory)}
        total = int(rows_per_byte * sum(file.size * shares.get(file.path, 1) for file in self.files))
        target, paged = (
            sizing.rows_per_partition(total),
            pages.IS_SUPPORTED and total * len(names) > LEAST_PAGED_VALUES,
        )
        parts: list[tuple[File, Partition]] = []
        largest, room = max(group_rows(self._footer), default=0), sizing.memory // 4
        sound = None  # The last schema that had the columns. Most files have the same.
        wanted = [file for file in self.files if shares.get(file.path, 1)]
        for file in fetched(wanted, footer_spans, sizing.memory, lambda file: not is_put_off[file.path]):
            whole = RowGroups(file, None, names, sizing.batch_rows, paged, int(rows_per_byte * file.size) + 1)
            if is_put_off[file.path]:
                parts.append((file, SiftedFile(whole, sieves[file.path]) if sieves else whole))
                continue
            footer = self._footer_of(file)
            counts = group_rows(footer)
            if any(counts) and not (sound and footer.schema.equals(sound)):
                check_columns(footer.schema.to_arrow_schema(), names, file)
                sound = footer.schema
            largest = max([largest, *counts])
            runs = list(
                runs_of_at_least(counts, self._sifted[file.path][0] if sieves else [True] * len(counts), target)
            )
            # Each partition would parse the whole footer anew, which grows with their number. The first is held anyway.
            room -= PARSED_FOOTER * footer.serialized_size * (len(runs) > 2 and file is not self._first)
            is_shared = file.path in self._kept or file is self._first or (len(runs) > 2 and room > 0)
            shared = footer if is_shared else None
            parts += [
                (file, replace(whole, groups=run, rows=rows, footer=shared, is_first=not number))
                for number, (run, rows) in enumerate(runs)
            ]
        return parts, len(names) * min(8 * largest, OPEN_COLUMN_BYTES)

    def narrowed(self, condition: Condition) -> Table:
        table = super().narrowed(condition)
        assert isinstance(table, ParquetTable)
        table._sifted = {}
        return table

    def _sieves(self) -> dict[str, GroupSieve]:
        """By path, if the condition reads a stored column."""
        if self.condition is None or not self._stored(self.condition.uses):
            return {}
        return {path: GroupSieve(self.condition, own) for path, own in self.keys_by_path(self.condition.uses).items()}

    def _share(self, file: File, sieve: GroupSieve) -> float:
        if file.path not in self._sifted:
            footer = self._footer_of(file)
            wanted, counts = sieve.wanted(footer, file), group_rows(footer)
            self._sifted[file.path] = wanted, sum(itertools.compress(counts, wanted)) / max(1, sum(counts))
        return self._sifted[file.path][1]
