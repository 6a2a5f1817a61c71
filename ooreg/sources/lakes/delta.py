"""A Delta Lake table's log, as read by deltalake."""

from __future__ import annotations

import base64
import contextlib
import functools
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, import_extra, listing
from ooreg.sources.bounds import Bounds
from ooreg.sources.files.lake_folders import DELTA_LOG, Lake
from ooreg.sources.files.listing import File
from ooreg.sources.files.stores import Disk, Entry, Store, side_by_side
from ooreg.sources.frames.table import one_chunk
from ooreg.sources.lakes.deletes import InlineVector, StoredVector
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

_MOST_READER_VERSION = 3
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "variantType", "variantShredding"),
}
_MAPPING = "delta.columnMapping."
_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint\..*)")
_Z85 = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_B85 = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
_UUID_LETTERS = 20
_COPY_BYTES = 1 << 20


def snapshots(source: Any) -> tuple[Snapshot, Callable[[tuple[int, ...]], Snapshot | None]]:
    """The snapshot that a `Lake` or a `DeltaTable` stands for, and a way to an earlier one."""
    library = import_extra("deltalake", "delta")
    if isinstance(source, Lake):
        return _at_path(library, source, None), lambda version: _at_path(library, source, version[0])
    uri, settings = source.table_uri, getattr(source, "_storage_options", None)
    label = f"the Delta Lake table {uri}"

    def earlier(version: tuple[int, ...]) -> Snapshot | None:
        with reading_log(label):
            if source.version() != library.DeltaTable(uri, storage_options=settings).version():
                return None
            return _of_object(library.DeltaTable(uri, version[0], settings), settings, label)

    with reading_log(label):
        return _of_object(source, settings, label), earlier


def _of_object(table: Any, settings: Any, label: str) -> Snapshot:
    from deltalake.fs import DeltaStorageHandler

    if not scheme_of(uri := table.table_uri):
        return _snapshot(table, None, local_path(unquote(uri)), label)
    actions = pa.table(table.get_add_actions())
    sizes = dict(zip(map(unquote, actions["path"].to_pylist()), actions["size_bytes"].to_pylist(), strict=True))
    handler = DeltaStorageHandler(uri, settings, sizes)
    return _snapshot(table, Store(ObjectFiles(handler.open_input_file, uri.rstrip("/") + "/")), "", label)


def _at_path(library: Any, lake: Lake, version: int | None) -> Snapshot:
    label = f"the Delta Lake table {lake.label}"
    with reading_log(label), _local_log(lake, version) as folder:
        return _snapshot(library.DeltaTable(folder, version), lake.store, lake.folder, label)


@contextlib.contextmanager
def _local_log(lake: Lake, version: int | None) -> Iterator[str]:
    """A remote log is copied, from its last checkpoint on. The library's own client would need other options."""
    if (store := lake.store) is None:
        yield lake.folder
        return
    log = store.join(lake.folder, DELTA_LOG)
    entries = {os.path.basename(entry.path): entry for entry in store.children([log])}
    numbers = {name: int(found[1]) for name in entries if (found := _LOG_FILE.fullmatch(name))}
    last = max(numbers.values(), default=0) if version is None else version
    first = max((n for name, n in numbers.items() if n <= last and _is_whole_checkpoint(name, numbers)), default=0)
    wanted = [entries[name] for name, number in numbers.items() if first <= number <= last]
    with tempfile.TemporaryDirectory(prefix="ooreg-") as folder:

        def copy(entry: Entry) -> None:
            path = os.path.join(folder, DELTA_LOG, os.path.relpath(entry.path, log))
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with (
                table_file(store, entry.path, store.size_and_stamp(entry)[0]).open() as original,
                open(path, "wb") as own,
            ):
                shutil.copyfileobj(original, own, _COPY_BYTES)

        side_by_side(copy, wanted)
        if "_sidecars" in entries:
            side_by_side(copy, [entry for entry in store.children([entries["_sidecars"].path]) if not entry.is_folder])
        yield folder


def _is_whole_checkpoint(name: str, names: Mapping[str, int]) -> bool:
    """One in several parts may have been broken off."""
    if parts := re.fullmatch(r"(\d+\.checkpoint\.)\d{10}\.(\d{10})\.parquet", name):
        return all(f"{parts[1]}{part + 1:010}.{parts[2]}.parquet" in names for part in range(int(parts[2])))
    return ".checkpoint." in name


def _snapshot(table: Any, store: Store | None, folder: str, label: str) -> Snapshot:
    protocol, metadata = table.protocol(), table.metadata()
    unknown = sorted(
        name for name in protocol.reader_features or () if name.removesuffix("-preview") not in _READER_FEATURES
    )
    if unknown or protocol.min_reader_version > _MOST_READER_VERSION:
        needs = listing(unknown) or f"version {protocol.min_reader_version} of the protocol"
        raise DataError(f"To read {label} takes {needs}, which ooreg lacks. Pass its rows as an Arrow stream.")
    fields, actions = _fields(table), pa.table(table.get_add_actions(flatten=False)).combine_chunks()
    keys = {
        own.name: _nested(actions, "partition", own.name, own.type)
        for own in fields
        if own.name in metadata.partition_columns
    }
    if absent := [name for name, values in keys.items() if values is None and len(actions)]:
        raise DataError(f"The log of {label} has no values for the partition column {absent[0]!r}.")
    if (
        "deletionVectors" in (protocol.reader_features or ())
        and len(actions)
        and "deletion_vector" not in actions.schema.names
    ):
        raise DataError(f"{label} may have deletion vectors, which take a newer deltalake: pip install -U deltalake")

    def locate(path: str) -> str:
        if scheme_of(path) or path.startswith(("/", "file:")):
            return path_beside(store, path, label)
        return (store or Disk()).join(folder, path)

    @functools.cache
    def vector_file(path: str) -> File:
        size = os.path.getsize(path) if store is None else store.current_stamp(path)[0]
        return table_file(store, path, size)

    plain = [name for name in ("path", "size_bytes", "num_records", "deletion_vector") if name in actions.schema.names]
    records = actions.select(plain).to_pylist()
    vectors = [record.get("deletion_vector") for record in records]
    vector_paths = [vector and _vector_path(vector) for vector in vectors]
    side_by_side(vector_file, {locate(path) for path in vector_paths if path})
    files = []
    for index, (record, vector, path) in enumerate(zip(records, vectors, vector_paths, strict=True)):
        deletes: list[Any] = []
        if path:
            deletes = [StoredVector(vector_file(locate(path)), vector["offset"] or 0, vector["sizeInBytes"], "delta")]
        elif vector:
            deletes = [InlineVector(_from_z85(vector["pathOrInlineDv"])[: vector["sizeInBytes"]], label)]
        file = table_file(store, locate(unquote(record["path"])), record["size_bytes"])
        constants = {name: values[index] for name, values in keys.items() if values is not None}
        files.append(LiveFile(file, record["path"], record.get("num_records"), constants, deletes))
    return Snapshot(label, metadata.id, (table.version(),), fields, files, functools.partial(_bounds, actions))


def _fields(table: Any) -> list[Field]:
    mode = table.metadata().configuration.get(f"{_MAPPING}mode", "none").lower()
    notes = {own["name"]: own.get("metadata") or {} for own in json.loads(table.schema().to_json())["fields"]}
    return [
        Field(
            own.name,
            plain_type(own.type),
            int(notes[own.name][f"{_MAPPING}id"]) if mode == "id" else None,
            (own.name if mode == "none" else notes[own.name][f"{_MAPPING}physicalName"],),
        )
        for own in pa.schema(table.schema().to_arrow())
    ]


def _nested(actions: pa.Table, group: str, name: str, type_: pa.DataType) -> pa.Array | None:
    """A column's partition values, which go by its name, or its statistics, which go by its name in the files."""
    if group not in actions.schema.names:
        return None
    struct = one_chunk(actions[group])
    own = dict(zip(struct.type.names, struct.flatten(), strict=True))
    return own[name].cast(type_) if name in own else None


def _bounds(actions: pa.Table, field: Field, files: Sequence[LiveFile]) -> Bounds | None:
    """Writers shorten text and round decimals, so those bound nothing. Times are cut to milliseconds."""
    import pyarrow.compute as pc

    types = pa.types
    is_time = types.is_timestamp(field.type)
    if not (is_time or types.is_integer(field.type) or types.is_floating(field.type) or types.is_date(field.type)):
        return None
    assert field.stored_names is not None
    least, most = (_nested(actions, side, field.stored_names[0], field.type) for side in ("min", "max"))
    if least is None or most is None:
        return None
    if is_time:
        millisecond = pa.scalar(1, pa.duration("ms"))
        least, most = pc.subtract(least, millisecond), pc.add(most, millisecond)
    places = pc.index_in(pa.array([live.key for live in files], actions["path"].type), one_chunk(actions["path"]))
    return Bounds(least.take(places), most.take(places), np.zeros(len(files), bool))


def _vector_path(vector: Mapping[str, Any]) -> str | None:
    """None for a vector that is in the log itself."""
    kind, text = vector["storageType"], vector["pathOrInlineDv"]
    if kind != "u":
        return {"i": None, "p": unquote(text)}[kind]
    prefix, name = text[:-_UUID_LETTERS], f"deletion_vector_{uuid.UUID(bytes=_from_z85(text[-_UUID_LETTERS:]))}.bin"
    return f"{prefix}/{name}" if prefix else name


def _from_z85(text: str) -> bytes:
    return base64.b85decode(text.encode().translate(bytes.maketrans(_Z85, _B85)))
