"""Choosing the snapshot of a table: the present one, or the one that a checkpoint began with."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ooreg.errors import DataError, OptionError, warn
from ooreg.options import Options
from ooreg.sources.base import is_a
from ooreg.sources.files.lake_folders import DELTA, Lake, true_path
from ooreg.sources.lakes import delta, iceberg
from ooreg.sources.lakes.snapshot import Snapshot
from ooreg.sources.lakes.table import LakeTable
from ooreg.storage.codec import digest, read_archive, write_archive

_NOTE, _NOTE_VERSION = "ooreg snapshot", 1


def open_lake(source: Any, options: Options) -> LakeTable:
    """From a `Lake`, or from a table object of either library."""
    is_delta = source.kind == DELTA if isinstance(source, Lake) else is_a(source, "deltalake", "DeltaTable")
    snapshot, earlier = (delta if is_delta else iceberg).snapshots(source)
    if options.checkpoint is not None and "://" not in options.checkpoint:
        snapshot = _resumed(snapshot, earlier, options.checkpoint)
    if isinstance(source, Lake):
        _check_named(source, snapshot)
    return LakeTable(snapshot)


def _resumed(present: Snapshot, earlier: Callable[[tuple[int, ...]], Snapshot | None], folder: str) -> Snapshot:
    """The first run notes its snapshot in the checkpoint's folder, with the order of the files, which a log may change.

    `earlier` gives None if the caller has chosen the present snapshot.
    """
    path = os.path.join(folder, f"snapshot-{digest(present.table_id)}.ooreg")
    if not os.path.exists(path):
        with contextlib.suppress(OSError):  # The checkpoint itself reports a folder that cannot be made.
            os.makedirs(folder, exist_ok=True)
        if os.path.isdir(folder):
            write_archive(path, _NOTE, _NOTE_VERSION, [list(present.version), [live.key for live in present.files]])
        return present
    numbers, keys = read_archive(path, _NOTE, _NOTE_VERSION)
    snapshot, version = present, tuple(numbers)
    if version != present.version:
        began = f"The checkpoint in {folder} began with snapshot {version[0]} of {present.label}"
        try:
            found = earlier(version)
        except (DataError, OSError) as error:
            raise OptionError(f"{began}, which is gone. Choose another folder, or delete it. {error}") from error
        if found is None:
            raise OptionError(f"{began}, not with the one that was passed. Choose another folder, or delete it.")
        warn(f"{began}, so the fit is of that one. For the table's later changes, use a new folder.")
        snapshot = found
    place = {key: index for index, key in enumerate(keys)}
    return replace(snapshot, files=sorted(snapshot.files, key=lambda live: place.get(live.key, len(place))))


def _check_named(lake: Lake, snapshot: Snapshot) -> None:
    """A path within a table stands for it if it reaches every live file. A list must name no other."""
    if lake.named is None:
        return
    live = {true_path(lake.store, own.file.path) for own in snapshot.files}
    named = {true_path(lake.store, file.path): file for file in lake.named}
    if not live <= named.keys():
        raise lake.refusal(lake.named[0], "Pass the table's folder, and choose rows with subset=.")
    for path, file in named.items():
        if path not in live and not file.in_folder:
            raise lake.refusal(file, "This one is not live. Pass the table's folder.")
