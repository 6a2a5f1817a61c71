"""From paths, folders, globs and URLs to a sorted list of files, and the guarded reading of one."""

from __future__ import annotations

import contextlib
import fnmatch
import functools
import glob
import hashlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ooreg.errors import DataError, NotFoundError, OoregError, StorageError, listing, nearest, warn
from ooreg.sources.files.copies import Claim, Span
from ooreg.sources.files.stores import Disk, Entry, Store, local_stamp
from ooreg.sources.files.urls import is_url, is_web, open_store

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    path: str
    """Absolute, so that a worker with another working folder finds it."""
    label: str
    """As the caller would write it."""
    size: int
    stamp: str
    filesystem: Store | None = None
    """None for a local file."""
    keys: Mapping[str, str | None] = field(default_factory=dict)
    """Hive partition values, from `key=value` folders."""
    in_folder: bool = False
    """Whether a folder or a glob led to it, and not its own name."""
    immutable: bool = False
    """Whether it is a lake table's, and so never written to again."""

    @functools.cached_property
    def name(self) -> str:
        return os.path.basename(_without_query(self.path, self.filesystem))

    @property
    def is_fetched(self) -> bool:
        """Whether its bytes take requests, and so are fetched ahead and kept."""
        return self.filesystem is not None and not self.filesystem.is_at_hand(self.path)

    @contextlib.contextmanager
    def expecting(self, spans: Iterable[Span]) -> Iterator[None]:
        """Have these bytes of a remote file fetched side by side, for reads that are about to come."""
        if self.filesystem is None or not self.is_fetched:
            yield
            return
        self.filesystem.copies.expect(self, spans, claim := Claim())
        try:
            yield
        finally:
            self.filesystem.copies.release(self, claim)

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The file, open for reading. Failures name it, and so does a change since it was listed."""
        try:
            self._check_reads()
            with self.handle() as handle:
                yield handle
            self._check_reads()
        except OoregError:
            if self.is_fetched:
                with contextlib.suppress(OSError):
                    self.check_unchanged()
            raise
        except FileNotFoundError:
            raise NotFoundError(
                f"{self.label} was removed while it was being read, or is out of a worker's sight."
            ) from None
        except (pa.ArrowException, OSError, EOFError, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            self.check_unchanged()
            if isinstance(error, OSError) and error.errno is not None:
                raise StorageError(f"Could not read {self.label}: {error}") from error
            raise DataError(f"{self.label} is damaged or cut off: {str(error).strip()}") from error

    def handle(self) -> Any:
        """Unguarded, for use within `open`."""
        return pa.OSFile(self.path) if self.filesystem is None else _RemoteReader(self, self.filesystem)

    def download(self, start: int, stop: int) -> tuple[bytes, bool]:
        """The bytes of a remote file, and whether the answer showed them to be of the version that was listed."""
        assert self.filesystem is not None
        content, stamp = self.filesystem.read(self.path, self.size, start, stop)
        return content, self.immutable or stamp == self.stamp

    def _check_reads(self) -> None:
        """Bytes that have been fetched stay good, whatever becomes of the file."""
        if self.filesystem is not None and self.is_fetched:
            self.filesystem.copies.confirm(self)
        else:
            self.check_unchanged()

    def check_unchanged(self) -> None:
        now = local_stamp(self.path) if self.filesystem is None else self.filesystem.current_stamp(self.path)
        # A listing may tell less than a direct look-up, so only what both give is compared.
        if now[0] != self.size or (self.stamp and now[1] and now[1] != self.stamp):
            raise DataError(f"{self.label} changed while it was being read. Fit again once it is no longer written to.")

    def head(self, size: int) -> bytes:
        with self.open() as handle:
            return bytes(handle.read(size))


class _RemoteReader:
    """A seekable file over range requests."""

    closed = False

    def __init__(self, file: File, store: Store) -> None:
        self._file, self._store, self._position = file, store, 0

    def read(self, size: int = -1) -> bytes:
        if self.closed:
            raise OSError("the file is closed")
        file, start = self._file, self._position
        stop = file.size if size < 0 else min(file.size, start + size)
        if stop <= start:
            return b""
        self._position = stop
        return self._store.copies.read(file, start, stop) if file.is_fetched else file.download(start, stop)[0]

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("an offset lies before the start of the file")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self.closed = True

    def __enter__(self) -> _RemoteReader:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Place(NamedTuple):
    store: Store | None
    """None for the local disk."""
    path: str
    given: str


def places_of(paths: Sequence[str], storage_options: Mapping[str, Any]) -> list[Place]:
    stores: dict[int, Store] = {}
    return [
        Place(*(open_store(path, storage_options, stores) if is_url(path) else (None, os.path.expanduser(path))), path)
        for path in paths
    ]


def list_files(paths: Sequence[str], storage_options: Mapping[str, Any]) -> list[File]:
    return files_in(places_of(paths, storage_options))


def files_in(places: Sequence[Place]) -> list[File]:
    """Every data file that the paths name. Empty files and hidden ones (`_SUCCESS`, `.crc`) in folders are skipped."""
    files: list[File] = []
    for remote in filter(None, {place.store for place in places}):
        remote.look_ahead(place.path for place in places if place.store is remote)
    for store, root, path in places:
        found = _files_at(store, root, path)
        if not found:
            raise NotFoundError(f"There are no data files in {path!r}.")
        files += found
    if twice := [path for path, count in Counter(file.path for file in files).items() if count > 1]:
        warn(f"The paths name {listing(twice, 3)} more than once, so those rows count as often. Name each file once.")
    if not any(file.size for file in files):
        raise DataError(f"{files[0].label} is empty.")
    return [file for file in files if file.size]


def _files_at(store: Store | None, root: str, given: str) -> list[File]:
    """In the order of their whole paths, as pandas and PyArrow read a folder."""
    place = store or Disk()
    tops = place.look_up(root) if root or store else []
    named = {entry.path for entry in tops if not entry.is_folder}
    if not tops and glob.has_magic(root) and not is_web(store):
        tops = _matches(place, root)
    if not tops:
        folder, name = os.path.split(root.rstrip(os.sep))
        siblings = os.listdir(folder or ".") if store is None and os.access(f"{folder or '.'}/", os.R_OK) else []
        raise NotFoundError(f"No file or folder matches {given!r}.{nearest(name, siblings)}")
    entries = {entry.path: entry for entry in _with_descendants(place, tops) if not entry.is_folder}
    return [
        File(
            path if store else os.path.abspath(path),
            store.label(path) if store else path,
            *place.size_and_stamp(entries[path]),
            store,
            hive_keys(_without_query(path, store)),
            path not in named,
        )
        for path in sorted(entries, key=lambda path: path.replace(os.sep, "/"))
    ]


def _matches(place: Disk | Store, pattern: str) -> list[Entry]:
    """What a glob names. The `glob` modules of Python and fsspec leave out a folder that they fail to list."""
    is_local = isinstance(place, Disk)
    fixed = re.split(r"[*?\[]", pattern)[0]
    base = os.path.dirname(fixed) if is_local else fixed.rpartition("/")[0]
    found = place.look_up(base)
    for part in filter(None, pattern[len(base) :].replace(os.sep, "/").split("/")):
        folders = [entry for entry in found if entry.is_folder]
        if part == "**":
            found = _with_descendants(place, folders)
        elif part in (".", ".."):
            found = [Entry(place.join(folder.path, part), True) for folder in folders]
        else:
            fits = fnmatch.fnmatch if is_local else fnmatch.fnmatchcase
            found = [entry for entry in _visible(place, folders) if fits(os.path.basename(entry.path), part)]
    return [entry for entry in found if entry.is_folder or not pattern.endswith(("/", os.sep))]


def _visible(place: Disk | Store, folders: Sequence[Entry], *, deep: bool = False) -> list[Entry]:
    children = place.children([folder.path for folder in folders], deep=deep)
    return [entry for entry in children if not _is_hidden(os.path.basename(entry.path))]


def _with_descendants(place: Disk | Store, entries: Sequence[Entry]) -> list[Entry]:
    found: dict[tuple[str, bool], Entry] = {}
    first_paths: dict[str, str] = {}
    while entries := [entry for entry in entries if (entry.path, entry.is_folder) not in found]:
        found |= {(entry.path, entry.is_folder): entry for entry in entries}
        folders = [entry for entry in entries if entry.is_folder]
        for folder in folders if isinstance(place, Disk) else ():
            if (first := first_paths.setdefault(os.path.realpath(folder.path), folder.path)) != folder.path:
                facts = f"Through a link, {first or '.'} and {folder.path} are one folder"
                if os.path.abspath(folder.path).startswith(os.path.join(os.path.abspath(first), "")):
                    raise DataError(f"{facts}, which holds itself. Remove the link, or name the files by a glob.")
                warn(f"{facts}, so its rows count twice. Name the files by a glob that leaves one out.")
        entries = _visible(place, folders, deep=True)
    return list(found.values())


def _without_query(path: str, store: Store | None) -> str:
    return path.partition("?")[0] if is_web(store) else path


def warn_of_order(paths: Sequence[str], files: Sequence[File]) -> None:
    """For rows that pair by position. pandas and Polars sort a folder's names as text, but Dask by their numbers."""
    given = {os.path.basename(path) for path in paths}
    names = [os.path.basename(file.path) for file in files if not file.path.endswith(".npy")]
    for earlier, later in itertools.pairwise(name for name in names if name not in given):
        parts, others = (re.split("([0-9]+)", name) for name in (earlier, later))
        if earlier < later and parts[::2] == others[::2] and [*map(int, parts[1::2])] > [*map(int, others[1::2])]:
            warn(
                f"Files are read in the order of their names as text, so the rows of {earlier} come before those of "
                f"{later}. To choose the order, or to confirm it, pass a list of the files."
            )
            return


def _is_hidden(name: str) -> bool:
    is_marked = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return is_marked or name.endswith((".crc", "$folder$")) or name == "lost+found"


def hive_keys(path: str) -> dict[str, str | None]:
    if "=" not in path:
        return {}
    pairs = (part.split("=", 1) for part in re.split(r"[/\\]", path)[:-1] if "=" in part[1:])
    return {unquote(key): None if value in (_NULL_PARTITION, "NULL", "") else unquote(value) for key, value in pairs}


def files_digest(files: Sequence[File]) -> str:
    return hashlib.blake2b(repr([(f.path, f.size, f.stamp) for f in files]).encode(), digest_size=16).hexdigest()
