"""Rows pair by position, which Dask does not always keep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ooreg.errors import warn
from ooreg.sources.dask.deferred import graph_of
from ooreg.sources.dask.table import is_dask, is_dask_frame
from ooreg.sources.frames.table import misaligned


def disk_shuffles(*blocks: Any) -> set[str]:
    """Dask's shuffle through the disk, whose store is a task named zpartd, gives rows in the order that threads end."""
    return {key[0] for key in graph_of(blocks) if isinstance(key, tuple) and str(key[0]).startswith("zpartd")}


def warn_of_pairing(subject: str) -> None:
    warn(
        f"{subject} comes from a Dask shuffle (a merge, set_index or the like), which can give its rows in another "
        "order each time, so rows may pair wrongly. Pass all as columns of one Dask frame, or persist() that frame "
        "first."
    )


def warn_of_labels(named: Mapping[Any, Any]) -> None:
    """Only a warning, since Dask's labels are often just row numbers, which a file or `reset_index` gave it."""
    if (pair := misaligned(named)) is not None:
        warn(
            f"{pair} have the same row labels in different orders, as when Dask's from_pandas has sorted one of them. "
            "Rows pair by position. If that is right, pass NumPy arrays; otherwise reindex."
        )


def computed(named: Mapping[Any, Any], x: Any = None) -> Mapping[Any, Any]:
    """Columns that go beside others in memory, and beside `x`. Dask's frames are computed together, as arrays."""
    lazy = {name: value for name, value in named.items() if is_dask(value)}
    if not lazy:
        return named
    import dask

    for name, value in lazy.items():
        if disk_shuffles(value.to_delayed()[0] if is_dask_frame(value) else value.to_delayed().flat[0]):
            warn_of_pairing(str(name))
            break
    frames = [name for name, value in lazy.items() if is_dask_frame(value)]
    values = dict(zip(frames, dask.compute(*map(lazy.get, frames)), strict=True))
    if values:
        warn_of_labels({"X": x, **named, **values})
    return {**named, **{name: value.to_numpy() for name, value in values.items()}}
