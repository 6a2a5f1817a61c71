"""One version of a table, in the same terms for every format."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, OoregError, StorageError
from ooreg.sources.bounds import Bounds
from ooreg.sources.files.listing import File
from ooreg.sources.files.stores import Store


class Field(NamedTuple):
    """A column of the table, and how it is found in a file that may be older than its name."""

    name: str
    type: pa.DataType
    id: int | None
    """Its field id, if files that have ids are read by them."""
    stored_names: tuple[str, ...] | None
    """Its names in other files. None if the table does not tell them, so that such a file cannot be read."""
    default: Any = None
    """Its value in the rows that were written before it was added."""


@dataclass(frozen=True)
class LiveFile:
    file: File
    key: str
    """What the log calls it."""
    rows: int | None
    """With the deleted ones."""
    constants: Mapping[str, pa.Scalar]
    """Partition values, by column."""
    deletes: Sequence[Callable[[], np.ndarray]] = ()
    """Each gives the positions of some deleted rows."""


@dataclass(frozen=True)
class Snapshot:
    label: str
    table_id: str
    version: tuple[int, ...]
    """All that the format needs to open this snapshot again. The first number names it to the user."""
    fields: Sequence[Field]
    files: Sequence[LiveFile]
    bounds: Callable[[Field, Sequence[LiveFile]], Bounds | None]
    """What the log's statistics tell of a column in these files."""


@contextlib.contextmanager
def reading_log(label: str) -> Iterator[None]:
    """The libraries raise errors of many classes, some of them bare."""
    try:
        yield
    except (OoregError, MemoryError):
        raise
    except Exception as error:
        raise (StorageError if isinstance(error, OSError) else DataError)(f"Could not read {label}: {error}") from error


def plain_type(type_: pa.DataType) -> pa.DataType:
    return pa.string() if type_ in (pa.large_string(), pa.string_view()) else type_


def table_file(store: Store | None, path: str, size: int) -> File:
    return File(path, store.label(path) if store else path, size, "", store, immutable=True)


def scheme_of(uri: str) -> str:
    """Nothing for a local path. A single letter is a Windows drive."""
    scheme = urlsplit(uri).scheme.lower()
    return "" if scheme == "file" or len(scheme) < 2 else {"s3a": "s3", "s3n": "s3"}.get(scheme, scheme)


def local_path(uri: str) -> str:
    import fsspec

    return os.path.abspath(fsspec.filesystem("file")._strip_protocol(uri))


def path_beside(store: Store | None, uri: str, label: str) -> str:
    """A file that the log places outside its table. It must be in the same store, whose credentials are at hand."""
    scheme = scheme_of(uri)
    if store is None and not scheme:
        return local_path(uri)
    if store is None or scheme not in np.atleast_1d(store.filesystem.protocol):
        raise DataError(f"{label} has a file in another store, {uri}. Pass a table object that can reach both.")
    return store.filesystem._strip_protocol(f"{scheme}:{uri.partition(':')[2]}")


@dataclass(frozen=True)
class ObjectFiles:
    """The client of a table object, with its credentials, as much like an fsspec file system as a `Store` needs."""

    open_file: Callable[[str], Any]
    prefix: str = ""
    async_impl = True
    protocol = ()

    def unstrip_protocol(self, path: str) -> str:
        return self.prefix + path

    def cat_file(self, path: str, start: int, end: int) -> bytes:
        with contextlib.closing(self.open_file(path)) as stream:
            stream.seek(start)
            return bytes(stream.read(end - start))

    def info(self, path: str) -> dict[str, Any]:
        with contextlib.closing(self.open_file(path)) as stream:
            stream.seek(0, os.SEEK_END)
            return {"size": stream.tell(), "type": "file"}

    def invalidate_cache(self, path: str) -> None:
        """It has none."""
