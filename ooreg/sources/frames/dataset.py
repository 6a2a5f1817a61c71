"""Arrow datasets, with the types that their files declare where Arrow has only guessed."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from ooreg.errors import DataError
from ooreg.sources.base import Batch, Column, Plan, Sizing, Table, Use, absent_column
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.files.listing import files_digest, hive_keys, list_files
from ooreg.sources.frames.streams import Stream
from ooreg.sources.frames.table import digest, first_type, row_labels
from ooreg.sources.keys import key_values, repeated
from ooreg.sources.notes import Notes, numbered
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.skipping import GroupSieve

# With this many files there is work for every core, so they are not cut at row groups.
_MANY_FILES = 64
_FILE_NAME = "__filename"
_NANOSECONDS = pa.timestamp("ns")


class DatasetTable(Table):
    """A `pyarrow.dataset.Dataset`, read one fragment at a time and with its filter, if it has one."""

    def __init__(self, dataset: Any, condition: Condition | None = None) -> None:
        self._condition = condition
        self._dataset, self._notes = dataset, Notes(dataset.schema)
        self._folders = {path: hive_keys(path) for path in getattr(dataset, "files", ())}
        self._keys = self._guessed_keys()
        self.names = self._notes.in_order([*dataset.schema.names, *self._notes.ranges], self._keys)
        self.hidden = row_labels(self.names) | self._notes.row_labels
        self.paths = [os.path.abspath(path) for path in self._folders if os.path.isfile(path)]

    def _file(self, path: str) -> _File:
        return _File(self._dataset.format.make_fragment(path, self._dataset.filesystem))

    def _guessed_keys(self) -> list[str]:
        """Hive keys, unless the caller gave their types or the files hold them too."""
        partitioning = getattr(self._dataset, "partitioning", None)
        if not isinstance(partitioning, ds.HivePartitioning) or not self._folders:
            return []
        stored = self._file(next(iter(self._folders))).fragment.physical_schema.names
        pairs = zip(partitioning.schema.names, partitioning.dictionaries, strict=False)
        guessed = [name for name, values in pairs if values is not None and name not in stored]
        return [name for name in guessed if name in self._dataset.schema.names]

    def _key_values(self, name: str, use: Use) -> pa.Array:
        return key_values([keys.get(name) for keys in self._folders.values()], use, self._notes.of(name))

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        first = self._file(next(iter(self._folders))) if self._folders else None

        def column(name: str) -> Column | None:
            if name in self._keys:
                return self._notes.key_column(name, self._key_values(name, uses[name]).type)
            if name in self._notes.ranges:
                return None
            empty = {name: pa.nulls(0, self._dataset.schema.field(name).type)}
            type_ = (first.restored(empty) if first else empty)[name].type
            return self._notes.column_of(name, type_, "the dataset")

        return {name: first_type([column(name)]) for name in uses}

    def narrowed(self, condition: Condition) -> Table:
        return DatasetTable(self._dataset, condition)

    def _wanted_files(self, fragments: list[Any]) -> tuple[list[Any], dict[str, dict[str, pa.Scalar]]]:
        """Those whose keys may meet the condition, and those keys by path."""
        if self._condition is None or not self._folders:
            return fragments, {}
        uses = self._condition.uses
        keys = {name: self._key_values(name, use) for name, use in uses.items() if name in self._keys}
        flags = self._condition.may_match({name: Bounds.of_keys(keys[name]) for name in keys}, len(self._folders))
        found = {path: {n: keys[n][index] for n in keys} for index, path in enumerate(self._folders) if flags[index]}
        return [fragment for fragment in fragments if fragment.path in found], found

    def _wanted_groups(self, fragment: Any, keys: Mapping[str, pa.Scalar] | None) -> list[Any]:
        """Statistics count only where the dataset does not cast their column."""
        pieces, own, schema = fragment.split_by_row_group(), fragment.physical_schema, self._dataset.schema
        if self._condition is None or keys is None:
            return pieces
        if any(own.field(n).type != schema.field(n).type for n in self._condition.uses if n in own.names):
            return pieces
        wanted = GroupSieve(self._condition, keys).wanted(fragment.metadata, _File(fragment))
        return [piece for piece in pieces if wanted[piece.row_groups[0].id]]

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        values = {name: self._key_values(name, use) for name, use in uses.items() if name in self._keys}
        keys = {path: {name: values[name][index] for name in values} for index, path in enumerate(self._folders)}
        ranges = [name for name in uses if name in self._notes.ranges]
        names = [name for name in uses if name not in ranges]
        try:
            fragments = list(self._dataset.get_fragments())
        except ValueError:  # A filtered dataset does not give out its fragments.
            if ranges:
                raise DataError(f"The filter hides which rows of the index {ranges[0]!r} are left.") from None
            self._check_files(names)
            return Plan([Stream(lambda: self._filtered(names, keys, sizing.batch_rows))])
        parts, (fragments, known) = [], self._wanted_files(fragments)
        for fragment in fragments:
            is_cut = isinstance(fragment, ds.ParquetFileFragment) and len(fragments) < _MANY_FILES and not ranges
            own = keys.get(getattr(fragment, "path", ""), {})
            for piece in self._wanted_groups(fragment, known.get(fragment.path)) if is_cut else [fragment]:
                parts.append(_Fragment(piece, self._dataset.schema, names, own, ranges, sizing.batch_rows))
        return Plan(parts, len(names) * 8 * sizing.batch_rows * 4)

    def _check_files(self, names: list[str]) -> None:
        keys = getattr(getattr(self._dataset, "partitioning", None), "schema", pa.schema([])).names
        for file in map(self._file, self._folders):
            file.check_present([name for name in names if name not in keys])
            file.check_unwrapped(names)

    def _filtered(self, names: list[str], keys: Mapping[str, Mapping[str, Any]], batch_rows: int) -> Iterator[Batch]:
        file_at = functools.lru_cache(maxsize=1)(self._file)
        for batch in _scan(self._dataset, [*names, _FILE_NAME] if keys else names, batch_rows, "the dataset"):
            if not keys:
                yield replace(batch, columns={n: self._notes.restored(n, batch.columns[n]) for n in names})
            elif batch.rows:
                path = batch.columns[_FILE_NAME][0].as_py()
                yield file_at(path).finished(replace(batch, columns={n: batch.columns[n] for n in names}), keys[path])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        parts = self.plan(uses, Sizing(1 << 16, 1, 1 << 30)).partitions
        if self.paths and not any(isinstance(part, Stream) for part in parts):
            return files_digest(list_files(self.paths, {}))
        return digest(batch for part in parts for batch in part.batches())


class _File:
    """A fragment, with what its own file declares."""

    def __init__(self, fragment: Any) -> None:
        self.fragment, self.label = fragment, getattr(fragment, "path", "the dataset")
        try:
            self.notes = Notes(fragment.physical_schema)
            is_parquet = isinstance(fragment, ds.ParquetFileFragment)
            self._declared = Declared(fragment.metadata, self) if is_parquet else None
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"Could not read {self.label}: {error}") from error

    def open(self) -> Any:
        return self.fragment.open()

    def restored(self, columns: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
        if self._declared is None:
            return {name: self.notes.restored(name, array) for name, array in columns.items()}
        stored = {name: array for name, array in columns.items() if self._declared.schema.get_field_index(name) >= 0}
        return {**columns, **self._declared.restored(stored)}

    def finished(self, batch: Batch, keys: Mapping[str, pa.Scalar]) -> Batch:
        constants = {name: repeated(value, batch.rows) for name, value in keys.items()}
        return replace(batch, columns=self.restored(batch.columns) | constants, constant=frozenset(constants))

    def check_present(self, names: list[str]) -> None:
        """A dataset would fill a column that a file lacks with nulls, and those rows would be dropped."""
        present = {*self.fragment.physical_schema.names, *ds.get_partition_keys(self.fragment.partition_expression)}
        present.update(hive_keys(self.label))  # Arrow leaves out a key whose value is missing.
        for name in names:
            if name not in present:
                raise absent_column(name, self.label)

    def wrapping(self, names: list[str]) -> list[str]:
        """The INT96 columns that the dataset would read in nanoseconds, though they may lie beyond their range."""
        if self._declared is None or not self._declared.reader_settings:
            return []
        schema = self.fragment.physical_schema
        return [name for name in names if self._declared.is_int96(name) and schema.field(name).type == _NANOSECONDS]

    def in_microseconds(self) -> Any:
        fragment, usual = self.fragment, self.fragment.format
        format_ = ds.ParquetFileFormat(
            read_options=ds.ParquetReadOptions(usual.read_options.dictionary_columns, "us"),
            default_fragment_scan_options=usual.default_fragment_scan_options,
        )
        groups = [group.id for group in fragment.row_groups]
        source = fragment.path if fragment.buffer is None else fragment.buffer
        return format_.make_fragment(source, fragment.filesystem, fragment.partition_expression, groups)

    def check_unwrapped(self, names: list[str]) -> None:
        for name in self.wrapping(names):
            for batch in _scan(self.in_microseconds(), [name], 1 << 16, self.label):
                if (pc.max(pc.abs(batch.columns[name].view(pa.int64()))).as_py() or 0) * 1000 >= 2**63:
                    raise DataError(
                        f"Column {name!r} of {self.label} has times that the dataset would wrap around. "
                        "Open it with format=ParquetFileFormat(coerce_int96_timestamp_unit='us')."
                    )


@dataclass(frozen=True)
class _Fragment:
    fragment: Any
    schema: pa.Schema
    names: list[str]
    keys: Mapping[str, pa.Scalar]
    ranges: list[str]
    batch_rows: int
    rows: None = None

    def batches(self) -> Iterator[Batch]:
        file, schema = _File(self.fragment), self.schema
        file.check_present(self.names)
        wrapping = file.wrapping(self.names)
        for place in map(schema.get_field_index, wrapping):
            schema = schema.set(place, schema.field(place).with_type(pa.timestamp("us")))
        extra = {"schema": schema}
        if isinstance(self.fragment, ds.ParquetFileFragment):
            extra["fragment_scan_options"] = ds.ParquetFragmentScanOptions(
                pre_buffer=False, use_buffered_stream=True, buffer_size=1 << 16
            )
        source = file.in_microseconds() if wrapping else self.fragment
        read = _scan(source, self.names, self.batch_rows, file.label, **extra)
        batches: Iterator[Batch] = (file.finished(batch, self.keys) for batch in read)
        for name in self.ranges:
            batches = numbered(batches, name, file.notes.range_of(name, file.label))
        return batches


def _scan(source: Any, names: list[str], batch_rows: int, origin: str, **extra: Any) -> Iterator[Batch]:
    try:
        for record in source.to_batches(
            columns=names, batch_size=batch_rows, batch_readahead=0, fragment_readahead=1, use_threads=False, **extra
        ):
            yield Batch({name: record.column(name) for name in names}, record.num_rows, origin)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Could not read {origin}: {error}") from error
