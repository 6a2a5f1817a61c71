"""What tables of files share: Hive partition columns, and the files' identity."""

from __future__ import annotations

import copy
import itertools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ooreg.errors import NoRowsError
from ooreg.sources.base import Batch, Column, Partition, Plan, Sizing, Table, Use, absent_column, total_rows
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.files.ahead import keep_copies, read_ahead, shared_bytes
from ooreg.sources.files.joining import join_tiny
from ooreg.sources.files.listing import File, files_digest
from ooreg.sources.frames.table import first_type, row_labels
from ooreg.sources.keys import key_values, repeated
from ooreg.sources.notes import Notes, numbered


class FileTable(Table):
    """Files of one format. A subclass reads the stored columns; this class adds those that folder names give."""

    steady = True
    joins_tiny = False
    """Whether the batches of many tiny files may be joined."""
    condition: Condition | None = None
    """If the table has been narrowed: what a format with statistics may hold against them."""

    def __init__(self, files: Sequence[File], stored: Sequence[str], notes: Notes | None = None) -> None:
        """`notes` are those of the first file."""
        self.files, self._notes = files, notes or Notes(pa.schema([]))
        self._listed = files
        """Also those that `narrowed` leaves out, so that a key's type does not depend on the condition."""
        self.paths = [file.path for file in files if file.filesystem is None]
        keys = dict.fromkeys(key for file in files for key in file.keys if key not in stored)
        self._keys, self._ranges = list(keys), [name for name in self._notes.ranges if name not in keys]
        self.names = self._notes.in_order([*stored, *keys, *self._ranges], keys)
        # A key that never varies is part of the path to the data, and no predictor.
        constant = {key for key in keys if len({file.keys.get(key) for file in files}) == 1}
        self.hidden = row_labels(stored) | self._notes.row_labels | constant

    def notes_in(self, file: File) -> Notes:
        """For a format whose files each have notes."""
        return self._notes

    @abstractmethod
    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]: ...

    @abstractmethod
    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        """Partitions with the file of each, and the bytes that one reader holds."""

    def _stored(self, uses: Mapping[str, Use]) -> dict[str, Use]:
        added = {*self._keys, *self._ranges}
        return {name: Use.LABEL if use is Use.CODE else use for name, use in uses.items() if name not in added}

    def narrowed(self, condition: Condition) -> Table:
        keys = {name: self._key_values(name, use) for name, use in condition.uses.items() if name in self._keys}
        wanted = condition.may_match({name: Bounds.of_keys(values) for name, values in keys.items()}, len(self._listed))
        if not wanted.any():
            raise NoRowsError("The data has no rows.")
        table = copy.copy(self)
        table.files, table.condition = list(itertools.compress(self._listed, wanted)), condition
        return table

    def keys_by_path(self, uses: Mapping[str, Use]) -> dict[str, dict[str, pa.Scalar]]:
        """For each file, the values of those of the columns that its folders give."""
        keys = {name: self._key_values(name, uses[name]) for name in uses if name in self._keys}
        return {file.path: {name: keys[name][index] for name in keys} for index, file in enumerate(self._listed)}

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        columns = self.describe_stored(self._stored(uses))
        for name in uses.keys() & self._keys:
            columns[name] = first_type([self._notes.key_column(name, self._key_values(name, uses[name]).type)])
        return columns | {name: first_type([]) for name in uses.keys() & self._ranges}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        table = self
        if uses.keys() & self._ranges:  # A range is counted along the rows of a file, so none may be skipped.
            (table := copy.copy(self)).condition = None
        parts, reader_bytes = table.plan_stored(self._stored(uses), sizing)
        parts = read_ahead(parts, sizing.memory)
        for name in uses.keys() & self._ranges:
            groups = (list(group) for _, group in itertools.groupby(parts, lambda pair: pair[0].path))
            parts = [(group[0][0], self._with_range(name, group[0][0], [p for _, p in group])) for group in groups]
        keys = self.keys_by_path(uses)
        partitions = [_WithKeys(part, keys[file.path]) if keys[file.path] else part for file, part in parts]
        return Plan(
            join_tiny(partitions, sizing) if self.joins_tiny else partitions,
            reader_bytes,
            shared_bytes(self.files, sizing.memory),
        )

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        keep_copies(self.files, sizing.memory, again=again)
        return self

    def _with_range(self, name: str, file: File, parts: Sequence[Partition]) -> Partition:
        return _WithRange(parts, name, self.notes_in(file).range_of(name, file.label))

    def _key_values(self, name: str, use: Use) -> pa.Array:
        """One value for each file."""
        for file in self._listed:
            if name not in file.keys:
                raise absent_column(name, file.label)
        return key_values([file.keys[name] for file in self._listed], use, self._notes.of(name))

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        return files_digest(self._listed)


@dataclass(frozen=True)
class _WithKeys:
    stored: Partition
    keys: Mapping[str, pa.Scalar]

    @property
    def rows(self) -> int | None:
        return self.stored.rows

    def batches(self) -> Iterator[Batch]:
        longest, filled = -1, dict[str, pa.Array]()
        for batch in self.stored.batches():
            if batch.rows > longest:  # Filling a column takes as long as decoding one, so the batches share it.
                longest, filled = batch.rows, {name: repeated(value, batch.rows) for name, value in self.keys.items()}
            keys = {name: array.slice(0, batch.rows) for name, array in filled.items()}
            yield replace(batch, columns={**batch.columns, **keys}, constant=frozenset(keys))
            del batch


@dataclass(frozen=True)
class _WithRange:
    """A whole file, with the index that its notes give as a range."""

    stored: Sequence[Partition]
    name: str
    index: range

    @property
    def rows(self) -> int | None:
        return total_rows(self.stored)

    def batches(self) -> Iterator[Batch]:
        return numbered((batch for part in self.stored for batch in part.batches()), self.name, self.index)
