"""Checkpoints: the merged state of each pass, under a name made from everything that the pass depends on.

A fit is deterministic, so running it again asks for the same passes, finds their states here and reaches the point
where it stopped without reading a row. A pass that differs in any way has another name and is simply run.
"""

from __future__ import annotations

import contextlib
import glob
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ooreg.design.spec import Spec
from ooreg.engine.job import Merger
from ooreg.errors import DataError, OptionError, StorageError, warn
from ooreg.options import Options
from ooreg.sources.base import Table, Use
from ooreg.storage.codec import digest, read_archive, write_archive

VERSION = 4
"""Version 4 only adds tags and fields. Version 2 lacks a tally's `sums`.

Version 1's identity has only `data` and `model`. Those of 2 and 3 also have a `recipe`, which is not read.
"""
_KIND = "ooreg checkpoint"
_OTHERS = {
    "data": "other data (or the data has changed since)",
    "orders": "other data, whose levels are in another order",
    "model": "another model",
    "reading": "another model, which read the files in another way",
}
_LEAST_INTERVAL = 0.2
_WORK_PER_WRITE = 20


def as_hashed(spec: Spec) -> Spec:
    """In the format's hashes, a column of folds stands among the clusters."""
    return replace(spec, clusters=spec.clusters + spec.folds, folds=())


def checkpoint_for(
    table: Table, uses: Mapping[str, Use], spec: Spec, family: Any, options: Options
) -> Checkpoint | None:
    """What identifies the model here is part of the format: the same call must always give the same hash."""
    if options.checkpoint is None:
        return None
    hashed = replace(as_hashed(spec), text=None)
    settings = [options.ridge, options.solver, options.missing, options.na_values, options.decimal, options.thousands]
    model = (hashed, family, settings, options.sep, options.skip_rows, options.types)
    return Checkpoint(options.checkpoint, table.fingerprint(uses), model, options.encoding)


class Checkpoint:
    def __init__(self, folder: str, data: str, model: Any, reading: Any) -> None:
        if "://" in folder:
            raise OptionError(f"checkpoint= must be a local folder, not {folder}.")
        data, _, orders = data.partition(":")
        added = {"orders": orders, "reading": digest(reading)}
        self._folder = folder
        self._due = time.monotonic() + _LEAST_INTERVAL
        identity, path = {"data": data, "model": digest(model)}, os.path.join(folder, "identity.ooreg")
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise StorageError(f"Could not make the checkpoint folder {folder}: {error.strerror}.") from error
        if not os.path.exists(path):
            write_archive(path, _KIND, VERSION, identity | added)
        found = read_archive(path, _KIND, VERSION)
        found = added | found if isinstance(found, dict) else {}
        for part, other in _OTHERS.items():
            if found.get(part) != (identity | added)[part]:
                raise OptionError(
                    f"The checkpoint in {folder} belongs to {other}. Choose another folder, or delete it."
                )
        self._identity = identity
        for leftover in glob.glob(os.path.join(glob.escape(folder), ".pass-*.partial")):
            with contextlib.suppress(OSError):
                os.remove(leftover)

    def path_for(self, *inputs: Any) -> str:
        return os.path.join(self._folder, f"pass-{digest([self._identity, *inputs])}.ooreg")

    def load(self, path: str) -> Merger | None:
        if not os.path.exists(path):
            return None
        try:
            return read_archive(path, _KIND, VERSION)
        except DataError:
            warn(f"{path} is damaged, so that pass is run again.")
            return None

    def save(self, path: str, merger: Merger, *, finished: bool) -> None:
        """Write now if the pass is over, and otherwise only so often that writing takes a twentieth of the time."""
        started = time.monotonic()
        if finished or started >= self._due:
            write_archive(path, _KIND, VERSION, merger, durable=False)
            self._due = time.monotonic() + max(_LEAST_INTERVAL, _WORK_PER_WRITE * (time.monotonic() - started))
