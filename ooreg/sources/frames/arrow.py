"""Arrow IPC (Feather) files, and Arrow datasets."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import Batch, Column, Partition, Plan, Sizing, Table, Use, absent_column, column_of
from ooreg.sources.files.ipc_footer import check_footer
from ooreg.sources.files.listing import File, files_digest, list_files
from ooreg.sources.files.table import FileTable
from ooreg.sources.frames.streams import Stream
from ooreg.sources.frames.table import Frame, digest, first_type, row_labels

FILE_MAGIC = b"ARROW1"


class IpcTable(FileTable):
    def __init__(self, files: Sequence[File]) -> None:
        super().__init__(files, _schema(files[0]).names)

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        schema = functools.cache(lambda index: _schema(self.files[index]))

        def types(name: str) -> Iterator[Column | None]:
            for index, file in enumerate(self.files):
                yield from (column_of(name, field.type, file.label) for field in schema(index) if field.name == name)

        return {name: first_type(types(name)) for name in uses}

    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        parts: list[tuple[File, Partition]] = []
        largest = 0
        for file in self.files:
            with file.open() as handle:
                check_footer(handle, file)
                count = getattr(_reader(handle), "num_record_batches", None)
            rows = file.size // (8 * len(self.names) + 1) + 1
            pieces = max(1, min(count or 1, rows // sizing.rows_per_partition(rows)))
            # A record batch is held whole, as stored and again as unpacked.
            largest = max(largest, 2 * file.size // count * len(uses) // len(self.names) if count else 0)
            for index in range(pieces):
                chosen = None if count is None else range(count * index // pieces, count * (index + 1) // pieces)
                parts.append((file, _IpcPart(file, chosen, tuple(uses), sizing.batch_rows, rows // pieces)))
        return parts, largest


@dataclass(frozen=True)
class _IpcPart:
    file: File
    chosen: range | None
    """Record batches by number; None in the stream format, which has no index."""
    names: tuple[str, ...]
    batch_rows: int
    rows: int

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
        check_footer(handle, file)
        return _reader(handle).schema


class DatasetTable(Table):
    """A `pyarrow.dataset.Dataset`, read one fragment at a time and with its filter, if it has one."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.names = dataset.schema.names
        self.hidden = row_labels(self.names)
        self.paths = [os.path.abspath(path) for path in getattr(dataset, "files", ()) if os.path.isfile(path)]

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        schema = self._dataset.schema
        return {name: first_type([column_of(name, schema.field(name).type, "the dataset")]) for name in uses}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        names, dataset = list(uses), self._dataset
        try:
            fragments = list(dataset.get_fragments())
        except ValueError:  # A filtered dataset does not give out its fragments.
            keys = getattr(getattr(dataset, "partitioning", None), "schema", pa.schema([])).names
            for path in getattr(dataset, "files", ()):
                _check_present(
                    dataset.format.make_fragment(path, dataset.filesystem), [n for n in names if n not in keys]
                )
            return Plan([Stream(lambda: _scan(dataset, names, sizing.batch_rows, "the dataset"))])
        parts = []
        for fragment in fragments:
            is_parquet = hasattr(fragment, "split_by_row_group")
            for piece in fragment.split_by_row_group() if is_parquet and len(fragments) < 64 else [fragment]:
                parts.append(_Fragment(piece, dataset.schema, names, sizing.batch_rows))
        return Plan(parts, len(names) * 8 * sizing.batch_rows * 4)

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        parts = self.plan(uses, Sizing(1 << 16, 1, 1 << 30)).partitions
        if self.paths and not any(isinstance(part, Stream) for part in parts):
            return files_digest(list_files(self.paths, {}))
        return digest(batch for part in parts for batch in part.batches())


@dataclass(frozen=True)
class _Fragment:
    fragment: Any
    schema: pa.Schema
    names: list[str]
    batch_rows: int
    rows: None = None

    def batches(self) -> Iterator[Batch]:
        import pyarrow.dataset as ds

        origin = getattr(self.fragment, "path", "the dataset")
        _check_present(self.fragment, self.names)
        extra = {"schema": self.schema}
        if isinstance(self.fragment, ds.ParquetFileFragment):
            extra["fragment_scan_options"] = ds.ParquetFragmentScanOptions(
                pre_buffer=False, use_buffered_stream=True, buffer_size=1 << 16
            )
        return _scan(self.fragment, self.names, self.batch_rows, origin, **extra)


def _check_present(fragment: Any, names: list[str]) -> None:
    """A dataset would fill a column that a file lacks with nulls, and those rows would be dropped."""
    import pyarrow.dataset as ds

    origin = getattr(fragment, "path", "the dataset")
    present = {*fragment.physical_schema.names, *ds.get_partition_keys(fragment.partition_expression)}
    for name in names:
        if name not in present and f"{name}=" not in origin:
            raise absent_column(name, origin)


def _scan(source: Any, names: list[str], batch_rows: int, origin: str, **extra: Any) -> Iterator[Batch]:
    try:
        for record in source.to_batches(
            columns=names, batch_size=batch_rows, batch_readahead=0, fragment_readahead=1, use_threads=False, **extra
        ):
            yield Batch({name: record.column(name) for name in names}, record.num_rows, origin)
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Could not read {origin}: {error}") from error
