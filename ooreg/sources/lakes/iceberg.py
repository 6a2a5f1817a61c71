"""An Iceberg table's metadata and manifests, as read by pyiceberg."""

from __future__ import annotations

import contextlib
import functools
import gzip
import io
import os
import struct
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, NotFoundError, OptionError, import_extra
from ooreg.sources.base import is_a
from ooreg.sources.bounds import Bounds
from ooreg.sources.files.lake_folders import ICEBERG_LOG, ICEBERG_METADATA, Lake
from ooreg.sources.files.listing import File
from ooreg.sources.files.stores import Disk, Store, local_stamp, side_by_side
from ooreg.sources.lakes.deletes import PositionFile, PuffinVector
from ooreg.sources.lakes.snapshot import (
    Field,
    LiveFile,
    ObjectFiles,
    Snapshot,
    local_path,
    path_beside,
    plain_type,
    reading_log,
    scheme_of,
    table_file,
)

Locate = Callable[[str], tuple[Store | None, str]]
"""From a location in the metadata to a store and a path in it."""

_NO_SNAPSHOT = -1
_DELETES: dict[str, Any] = {"PARQUET": PositionFile, "PUFFIN": PuffinVector}


def snapshots(source: Any) -> tuple[Snapshot, Callable[[tuple[int, ...]], Snapshot | None]]:
    """The snapshot that a `Lake`, a table or a scan stands for, and a way to an earlier one."""
    library = import_extra("pyiceberg.table", "iceberg")
    if isinstance(source, Lake):
        label = f"the Iceberg table {source.label}"
        with reading_log(label):
            metadata = _metadata(source.store, source.metadata) if source.metadata else _present_metadata(source)
        locate: Locate = functools.partial(_in_folder, source, metadata.location.rstrip("/") + "/", label)
        scan, is_chosen = library.DataScan(metadata, _Manifests(locate)), source.metadata is not None
    else:
        scan = source if is_a(source, "pyiceberg", "DataScan") else source.scan()
        label, is_chosen = f"the Iceberg table {scan.table_metadata.location}", scan.snapshot_id is not None
        if scan.limit is not None or scan.row_filter != library.ALWAYS_TRUE:
            raise OptionError("An Iceberg scan may choose a snapshot and columns. Choose its rows with subset=.")
        locate = functools.partial(_by_client, Store(ObjectFiles(functools.partial(_opened, scan.io))))

    def earlier(version: tuple[int, ...]) -> Snapshot | None:
        if is_chosen:
            return None
        with reading_log(label):
            if scan.table_metadata.snapshot_by_id(version[0]) is None:
                raise DataError("It has expired.")
            schema = scan.table_metadata.schema_by_id(version[1])
            return _snapshot(scan.update(snapshot_id=version[0]), schema, locate, label)

    with reading_log(label):
        return _snapshot(scan, scan.projection(), locate, label), earlier


def _opened(client: Any, location: str) -> Any:
    return client.new_input(location).open()


def _by_client(store: Store, location: str) -> tuple[Store | None, str]:
    return (store, location) if scheme_of(location) else (None, local_path(location))


def _in_folder(lake: Lake, written_at: str, label: str, location: str) -> tuple[Store | None, str]:
    """Locations are absolute, so those of a table that has been moved or copied are taken from where it is now."""
    if location.startswith(written_at):
        return lake.store, (lake.store or Disk()).join(lake.folder, location.removeprefix(written_at))
    return lake.store, path_beside(lake.store, location, label)


def _content(store: Store | None, path: str) -> bytes:
    try:
        size = (store.current_stamp(path) if store else local_stamp(path))[0]
    except FileNotFoundError:
        raise NotFoundError(f"There is no file {store.label(path) if store else path}.") from None
    return table_file(store, path, size).head(size)


@dataclass(frozen=True)
class _Manifests:
    """What pyiceberg needs of a `FileIO` to plan a scan, and of its `InputFile`. Its own would need other options."""

    locate: Locate
    location: str = ""

    def new_input(self, location: str) -> _Manifests:
        return _Manifests(self.locate, location)

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(_content(*self.locate(self.location)))


def _metadata(store: Store | None, path: str) -> Any:
    from pyiceberg.table.metadata import TableMetadataUtil

    content = _content(store, path)
    return TableMetadataUtil.parse_raw(
        (gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content).decode()
    )


def _present_metadata(lake: Lake) -> Any:
    """Only a catalogue knows for certain. The highest number will do, unless another file has as good a claim."""
    place = lake.store or Disk()
    paths = [entry.path for entry in place.children([place.join(lake.folder, ICEBERG_LOG)])]
    found = {path: ICEBERG_METADATA.fullmatch(os.path.basename(path)) for path in paths}
    numbers = {path: int(name[1] or name[2]) for path, name in found.items() if name}
    if not numbers:
        raise NotFoundError(f"The Iceberg table {lake.label} has no metadata file.")
    last = max(numbers, key=numbers.__getitem__)
    metadata = _metadata(lake.store, last)
    ancestors = {os.path.basename(entry.metadata_file) for entry in metadata.metadata_log}
    counts = Counter(numbers.values())
    # A number is shared after a failed commit, and where a table was dropped and made anew in its folder.
    strays = [path for path, n in numbers.items() if counts[n] > 1 and os.path.basename(path) not in ancestors]
    strays = [path for path in strays if path != last]
    for path, stray in zip(strays, side_by_side(functools.partial(_metadata, lake.store), strays), strict=True):
        if numbers[path] == numbers[last] or (
            stray.table_uuid != metadata.table_uuid and stray.last_updated_ms > metadata.last_updated_ms
        ):
            raise DataError(
                f"Either {os.path.basename(last)} or {os.path.basename(path)} may describe the Iceberg table "
                f"{lake.label}. Pass the table from its catalogue, or the path of its present metadata file."
            )
    return metadata


def _snapshot(scan: Any, schema: Any, locate: Locate, label: str) -> Snapshot:
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    metadata, mapping = scan.table_metadata, scan.table_metadata.name_mapping()
    names = None if mapping is None else {own.field_id: tuple(own.names) for own in mapping.root}
    fields = {
        own.field_id: Field(
            own.name,
            plain_type(schema_to_pyarrow(own.field_type)),
            own.field_id,
            None if names is None else names.get(own.field_id, ()),
            own.initial_default,
        )
        for own in schema.fields
    }

    def file_of(entry: Any, formats: Any) -> File:
        if entry.file_format.name not in formats:
            raise DataError(f"{label} has {entry.file_format.name} files, and ooreg reads its Parquet files only.")
        return table_file(*locate(entry.file_path), entry.file_size_in_bytes)

    files, entries, specs = [], {}, metadata.specs()
    for task in scan.plan_files():  # It refuses equality deletes, by name.
        entry, deletes = task.file, []
        for delete in sorted(task.delete_files, key=lambda delete: delete.file_path):
            file = file_of(delete, _DELETES)
            deletes.append(_DELETES[delete.file_format.name](file, entry.file_path))
        constants = {
            fields[key.source_id].name: _scalar(entry.partition[place], fields[key.source_id].type)
            for place, key in enumerate(specs[entry.spec_id].fields)
            if str(key.transform) == "identity" and key.source_id in fields
        }
        files.append(LiveFile(file_of(entry, ["PARQUET"]), entry.file_path, entry.record_count, constants, deletes))
        entries[entry.file_path] = entry
    version = _NO_SNAPSHOT if scan.snapshot() is None else scan.snapshot().snapshot_id, schema.schema_id
    bounds = functools.partial(_bounds, schema, entries)
    return Snapshot(label, str(metadata.table_uuid), version, list(fields.values()), files, bounds)


def _scalar(value: Any, type_: pa.DataType) -> pa.Scalar:
    return pa.scalar(value.bytes if isinstance(value, uuid.UUID) else value, type_)


def _bounds(schema: Any, entries: Mapping[str, Any], field: Field, files: Sequence[LiveFile]) -> Bounds | None:
    from pyiceberg.conversions import from_bytes

    type_ = schema.find_type(field.id)

    def value(stored: Any) -> Any:
        # It may have been written in a narrower type, or cut within a letter.
        with contextlib.suppress(struct.error, ValueError):
            return from_bytes(type_, stored[field.id]) if stored and field.id in stored else None

    if not (pa.types.is_primitive(field.type) or pa.types.is_decimal(field.type) or field.type == pa.string()):
        return None
    least = pa.array([value(entries[live.key].lower_bounds) for live in files], field.type)
    most = pa.array([value(entries[live.key].upper_bounds) for live in files], field.type)
    return Bounds(least, most, np.zeros(len(files), bool))
