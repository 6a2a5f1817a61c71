"""Telling that a path is, or lies in, a Delta Lake, Iceberg or Hudi table.

These formats keep replaced and deleted rows in their files, and only their logs tell which are live.
"""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ooreg.errors import DataError
from ooreg.sources.files.listing import File, Place
from ooreg.sources.files.stores import Disk, Store
from ooreg.sources.files.urls import is_web

DELTA, ICEBERG, _HUDI = "Delta Lake", "Iceberg", "Hudi"
DELTA_LOG, ICEBERG_LOG = "_delta_log", "metadata"
ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[\w-]+)(\.gz)?\.metadata\.json(\.gz)?")
_MARKERS = {DELTA_LOG: DELTA, ".hoodie": _HUDI}
_OTHER_ICEBERG_FILES = re.compile(r"version-hint\.text|snap-.*\.avro")


class Lake(NamedTuple):
    kind: str
    store: Store | None
    folder: str
    metadata: str | None = None
    """The Iceberg metadata file that was named."""
    named: Sequence[File] | None = None
    """The files within the table that were named in place of its folder."""

    @property
    def label(self) -> str:
        return self.store.label(self.folder) if self.store else self.folder

    def refusal(self, file: File, reason: str) -> DataError:
        return DataError(
            f"{file.label} belongs to {'an' if self.kind == ICEBERG else 'a'} {self.kind} table, {self.label}, whose "
            f"files also hold replaced and deleted rows. {reason}"
        )


def lake_at(place: Place) -> Lake | None:
    """The table whose own folder or metadata file this is. It is found without a listing of its data."""
    store, path = place.store, place.path.rstrip("/") if place.store else os.path.abspath(place.path)
    if ICEBERG_METADATA.fullmatch(os.path.basename(path)):
        return Lake(ICEBERG, store, os.path.dirname(os.path.dirname(path)), path)
    if not place.path or is_web(store) or not any(entry.is_folder for entry in (store or Disk()).look_up(place.path)):
        return None
    kind = _kind_of(store or Disk(), path)
    return Lake(kind, store, path) if kind in (DELTA, ICEBERG) else None


def look_ahead(places: Sequence[Place], may_be_folder: bool) -> None:
    """Ask a store in one round about the paths and all the folders above them."""
    for store in filter(None, {place.store for place in places}):
        paths, seen = [place.path for place in places if place.store is store], set[tuple[Store | None, str]]()
        starts = [store.join(path, "") if may_be_folder else path for path in paths if not is_web(store)]
        folders = [folder for start in starts for folder in _folders_above(start, store, seen)]
        tops = (folder for folder in folders if may_be_folder or not _is_partition(folder))
        store.look_ahead([*paths, *_marker_paths(store, tops)])


def lake_around(suspects: Sequence[File], files: Sequence[File]) -> Lake | None:
    """The table that one of the `suspects` lies in. All the `files` must then lie in it."""
    seen: set[tuple[Store | None, str]] = set()
    for file in suspects:
        store = file.filesystem
        for folder in () if is_web(store) else _folders_above(file.path, store, seen):
            if store and not file.in_folder and _is_partition(folder):
                continue  # A partition is no table, and each look would cost several requests.
            if (kind := _kind_of(store or Disk(), folder)) is None:
                continue
            lake = Lake(kind, store, folder, named=files)
            if kind == _HUDI:
                raise lake.refusal(file, "Open it with its own library, and pass the Arrow dataset or stream.")
            top = os.path.join(true_path(store, folder), "")
            if not all(other.filesystem is store and true_path(store, other.path).startswith(top) for other in files):
                raise lake.refusal(file, "Pass the table's folder, and nothing beside it.")
            return lake
    return None


def true_path(store: Store | None, path: str) -> str:
    return path if store else os.path.realpath(path)


def _is_partition(folder: str) -> bool:
    return "=" in os.path.basename(folder)


def _marker_paths(store: Store, folders: Iterable[str]) -> list[str]:
    return [store.join(f, name) for f in folders if not glob.has_magic(f) for name in (*_MARKERS, ICEBERG_LOG)]


def _folders_above(start: str, store: Store | None, seen: set[tuple[Store | None, str]]) -> Iterator[str]:
    """Those that are not yet `seen`. Locally, also those above wherever a link leads."""
    paths = [start]
    for path in paths:
        if store is None and os.path.islink(path) and os.path.exists(path):
            paths.append(os.path.realpath(path))
        folder = os.path.dirname(path)
        if (store, folder) not in seen and (folder.strip("/") or store is None):
            seen.add((store, folder))
            paths.append(folder)
            yield folder


def _kind_of(place: Disk | Store, folder: str) -> str | None:
    for marker, name in _MARKERS.items():
        if place.has_folder(folder, marker):
            return name
    entries = place.children([place.join(folder, ICEBERG_LOG)]) if place.has_folder(folder, ICEBERG_LOG) else []
    names = (os.path.basename(entry.path) for entry in entries)
    return ICEBERG if any(ICEBERG_METADATA.fullmatch(n) or _OTHER_ICEBERG_FILES.fullmatch(n) for n in names) else None
