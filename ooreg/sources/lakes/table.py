"""A snapshot as a table. It is fixed when the table is opened, so later commits change no pass."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ooreg.errors import NoRowsError
from ooreg.sources.base import Column, Partition, Plan, Sizing, Table, Use, column_of
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.files.ahead import fetched, keep_copies, read_ahead, shared_bytes
from ooreg.sources.files.joining import join_tiny
from ooreg.sources.files.listing import File
from ooreg.sources.frames.table import first_type, row_labels
from ooreg.sources.lakes.rows import LiveRows
from ooreg.sources.lakes.snapshot import Field, LiveFile, Snapshot
from ooreg.sources.parquet import pages
from ooreg.sources.parquet.footer import footer_spans, read_footer
from ooreg.sources.parquet.row_groups import OPEN_COLUMN_BYTES
from ooreg.sources.parquet.table import LEAST_PAGED_VALUES, PARSED_FOOTER
from ooreg.storage.codec import digest

_VALUE_BYTES = 4
"""A guess, for a file whose rows the log does not count."""


class LakeTable(Table):
    steady = True

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._live = snapshot, snapshot.files
        self._fields = {field.name: field for field in snapshot.fields}
        self._condition: Condition | None = None
        self.names, self.hidden = list(self._fields), row_labels(self._fields)
        self.paths = [live.file.path for live in snapshot.files if live.file.filesystem is None]
        self.slow = len(self.paths) < len(snapshot.files)

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: first_type([column_of(name, self._fields[name].type, self._snapshot.label)]) for name in uses}

    def narrowed(self, condition: Condition) -> Table:
        bounds = {name: self._bounds(self._fields[name]) for name in condition.uses}
        wanted = condition.may_match(bounds, len(self._live)) if self._live else np.zeros(0, bool)
        if not wanted.any():
            raise NoRowsError("The data has no rows.")
        table = copy.copy(self)
        table._live, table._condition = list(itertools.compress(self._live, wanted)), condition
        return table

    def _bounds(self, field: Field) -> Bounds:
        """A column may have been a partition's for only a part of the table's life."""
        import pyarrow.compute as pc

        is_key = np.array([field.name in live.constants for live in self._live], bool)
        unknown = pa.nulls(len(is_key), field.type)
        known = None if is_key.all() else self._snapshot.bounds(field, self._live)
        sides = known[:2] if known else (unknown, unknown)
        if not is_key.any() or isinstance(field.type, pa.BaseExtensionType):
            return Bounds(*sides, np.zeros(len(is_key), bool))
        keys = pa.array([live.constants.get(field.name, unknown[0]) for live in self._live], field.type)
        return Bounds(pc.if_else(is_key, keys, sides[0]), pc.if_else(is_key, keys, sides[1]), is_key)

    def _rows(self, live: LiveFile) -> int:
        return live.file.size // (_VALUE_BYTES * len(self.names)) + 1 if live.rows is None else live.rows

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        fields, files = [self._fields[name] for name in uses], [live.file for live in self._live]
        total = sum(map(self._rows, self._live))
        target, room = sizing.rows_per_partition(total), sizing.memory // 4
        paged = pages.IS_SUPPORTED and total * len(fields) > LEAST_PAGED_VALUES
        # The log has counted the rows, so only a file that is to be cut needs its footer now.
        cut = {live.file.path for live in self._live if self._rows(live) >= 2 * target}
        parts: list[tuple[File, Partition]] = []
        in_turn = fetched(files, footer_spans, sizing.memory, lambda file: file.path in cut)
        for file, live in zip(in_turn, self._live, strict=True):
            whole = LiveRows(live, fields, self._condition, sizing.batch_rows, paged, self._rows(live))
            if file.path not in cut:
                parts.append((file, whole))
                continue
            runs = whole.runs(footer := read_footer(file), target)
            room -= PARSED_FOOTER * footer.serialized_size
            whole = replace(whole, footer=footer if room > 0 else None)
            parts += [
                (file, replace(whole, groups=run, rows=rows, is_first=not n)) for n, (run, rows) in enumerate(runs)
            ]
        largest = max((part.rows or 0 for _, part in parts), default=0)
        partitions = join_tiny([part for _, part in read_ahead(parts, sizing.memory)], sizing)
        return Plan(partitions, len(fields) * min(8 * largest, OPEN_COLUMN_BYTES), shared_bytes(files, sizing.memory))

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        keep_copies([live.file for live in self._live], sizing.memory, again=again)
        return self

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        snapshot = self._snapshot
        return digest([snapshot.table_id, repr(snapshot.version), repr([live.key for live in snapshot.files])])
