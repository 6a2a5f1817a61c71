"""Where files are kept: the local disk, or an fsspec file system whose every answer is checked."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from ooreg.errors import NotFoundError, OoregError, StorageError
from ooreg.sources.files.copies import MOST_REQUESTS, Copies
from ooreg.sources.files.spool import Spool

T = TypeVar("T")
U = TypeVar("U")

_ATTEMPTS = 4
_FIRST_WAIT = 0.25
_LONGEST_WAIT = 30.0
_PASSING_STATUSES = (408, 425, 429)
"""Besides the server's own errors, from 500 up."""
_STAMP_KEYS = "ETag etag generation mtime LastModified last_modified Last-Modified updated"
_COPY_BYTES = 1 << 22


class Entry(NamedTuple):
    path: str
    is_folder: bool
    info: Mapping[str, Any] = {}
    """What a remote listing tells of it."""


class Answer(NamedTuple):
    content: bytes
    stamp: str | None = None
    """Of the version that the bytes came from; None if the answer does not tell."""


def side_by_side(ask: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """For requests, which take long and little CPU."""
    items = list(items)
    if len(items) < 2:
        return list(map(ask, items))
    pool = ThreadPoolExecutor(MOST_REQUESTS, "ooreg-ask")
    try:
        return list(pool.map(ask, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def stamp_in(info: Mapping[str, Any]) -> str:
    value = next((info[key] for key in _STAMP_KEYS.split() if info.get(key)), "")
    return str(value.timestamp() if hasattr(value, "timestamp") else value).strip('"')


class Disk:
    """The local file system, behind the calls by which a `Store` is listed."""

    def join(self, folder: str, name: str) -> str:
        return os.path.join(folder, name)

    def look_up(self, path: str) -> list[Entry]:
        if os.path.lexists(path or "."):
            return [Entry(path, os.path.isdir(path or "."))]
        return []

    def children(self, folders: Sequence[str], *, deep: bool = False) -> list[Entry]:
        entries = []
        for folder in folders:
            with _listing(folder), os.scandir(folder or ".") as found:
                entries += [Entry(os.path.join(folder, entry.name), entry.is_dir()) for entry in found]
        return entries

    def has_folder(self, folder: str, name: str) -> bool:
        return os.access(os.path.join(folder, name, ""), os.R_OK)

    def size_and_stamp(self, entry: Entry) -> tuple[int, str]:
        try:
            return local_stamp(entry.path)
        except FileNotFoundError:
            raise NotFoundError(f"{entry.path} was removed, or is a link to a file that does not exist.") from None
        except OSError as error:
            raise StorageError(f"Could not read {entry.path}: {error.strerror}") from error


@contextlib.contextmanager
def _listing(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise StorageError(f"Could not list {path[:1000]}: {getattr(error, 'strerror', error)}") from error


def local_stamp(path: str) -> tuple[int, str]:
    status = os.stat(path)
    return status.st_size, str(status.st_mtime_ns)


class Store:
    """An fsspec file system, for the length of one fit."""

    def __init__(self, filesystem: Any, token: str | None = None) -> None:
        self.filesystem, self._token = filesystem, token or uuid.uuid4().hex
        self._listed: dict[str, dict[tuple[str, bool], Entry]] = {}
        self._looked_up: dict[str, list[Entry] | StorageError] = {}
        # The clients of archives, FTP and the like share one handle among their files.
        is_shared = not filesystem.async_impl and "hdfs" not in str(filesystem.protocol).lower()
        self._turn: Any = threading.RLock() if is_shared else contextlib.nullcontext()
        self._copying, self._spool = threading.Lock(), Spool()
        self.copies = Copies()
        self._whole: dict[str, tuple[int, int]] = {}
        """Where in the spool, and how long, the files are that could only be had whole."""
        _STORES[self._token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_store, (type(self), self.filesystem, self._token)

    def label(self, path: str) -> str:
        return self.filesystem.unstrip_protocol(path)

    def request(self, path: str, send: Callable[[], T]) -> T:
        """The answer, after as many tries as a passing failure deserves."""
        attempt = 0
        while True:
            attempt += 1
            try:
                with self._turn:
                    return send()
            except OoregError:
                raise
            except Exception as raised:  # Each store's client has its own classes for a lost connection.
                error = self.cause_of(raised)
                status = getattr(error, "status", None)
                if isinstance(error, FileNotFoundError) or status in (404, 410):
                    raise FileNotFoundError(path) from error
                is_final = (
                    _is_refusal(error)
                    or isinstance(error, TypeError | MemoryError)
                    or (isinstance(status, int) and 400 <= status < 500 and status not in _PASSING_STATUSES)
                )
                if is_final or attempt == _ATTEMPTS:
                    tries = f" (tried {attempt} times)" if attempt > 1 else ""
                    raise StorageError(f"Could not read {self.label(path)}{tries}: {error}") from error
                asked = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
                wait = max(_FIRST_WAIT * 2 ** (attempt - 1), int(asked) if asked.isdecimal() else 0)
                time.sleep(min(wait, _LONGEST_WAIT))

    def cause_of(self, error: BaseException) -> BaseException:
        return error

    def join(self, folder: str, name: str) -> str:
        return f"{folder.removesuffix('/')}/{name}" if folder else name

    def look_up(self, path: str) -> list[Entry]:
        """Two entries for an object that shares its name with a folder, as the markers of some tools do."""
        self.look_ahead([path])
        if isinstance(found := self._looked_up[path], StorageError):
            raise found
        return found

    def look_ahead(self, paths: Iterable[str]) -> None:
        """Ask for them all at once. `look_up` then gives each answer, or raises its failure."""
        new = [path for path in dict.fromkeys(paths) if path not in self._looked_up]
        self._looked_up |= zip(new, side_by_side(self._entries_at, new), strict=True)

    def _entries_at(self, path: str) -> list[Entry] | StorageError:
        try:
            info = self.request(path, lambda: self.filesystem.info(path))
        except FileNotFoundError:
            return []
        except StorageError as error:
            return error
        entry = Entry(path, info["type"] == "directory", info)
        is_marker = not entry.is_folder and info.get("size") == 0 and self.children([path])
        return [entry, Entry(path, True)] if is_marker else [entry]

    def children(self, folders: Sequence[str], *, deep: bool = False) -> list[Entry]:
        """`deep` says that all below them will be asked for. fsspec's own walk leaves out what it fails to list."""
        new = [folder for folder in folders if folder not in self._listed]
        is_flat = deep and "_find" in vars(type(self.filesystem))  # An object store lists a whole tree at once.
        for folder, infos in zip(new, side_by_side(lambda path: self._list(path, is_flat), new), strict=True):
            self._listed.setdefault(folder, {})
            for info in infos:
                self._note(Entry(info["name"].rstrip("/"), info["type"] == "directory", info), folder, is_flat)
        return [entry for folder in folders for entry in self._listed[folder].values()]

    def _list(self, folder: str, is_flat: bool) -> list[Any]:
        filesystem = self.filesystem
        try:
            if is_flat:
                return list(self.request(folder, lambda: filesystem.find(folder, detail=True)).values())
            return self.request(folder, lambda: filesystem.ls(folder, detail=True))
        except FileNotFoundError:
            raise NotFoundError(f"{self.label(folder)} was removed while it was being listed.") from None

    def _note(self, entry: Entry, top: str, is_flat: bool) -> None:
        """Enter a listed path under its folder, and that under its own, up to `top`."""
        while len(entry.path.strip("/")) > len(top.strip("/")):
            folder = entry.path.rpartition("/")[0] if is_flat else top
            self._listed.setdefault(folder, {})[entry.path, entry.is_folder] = entry
            entry = Entry(folder, True)

    def has_folder(self, folder: str, name: str) -> bool:
        path = self.join(folder, name)
        if folder in self._listed:
            return (path, True) in self._listed[folder]
        try:
            return any(entry.is_folder for entry in self.look_up(path))
        except StorageError as error:
            if _is_refusal(error.__cause__):  # A grant may cover the data alone.
                return False
            raise

    def size_and_stamp(self, entry: Entry) -> tuple[int, str]:
        size = entry.info.get("size")
        if size is None:  # The content is made as it is sent, so its time says nothing either.
            return self._copy(entry.path, None)[1], ""
        stamp = stamp_in(entry.info)
        if not stamp and entry.info.get("created"):  # A file that is written over may keep that time.
            stamp = self.request(entry.path, lambda: self._last_change(entry))
        return int(size), stamp

    def _last_change(self, entry: Entry) -> str:
        try:
            return stamp_in({"mtime": self.filesystem.modified(entry.path)})
        except NotImplementedError:
            return stamp_in({"mtime": entry.info["created"]})

    def current_stamp(self, path: str) -> tuple[int, str]:
        self.filesystem.invalidate_cache(path)
        return self.size_and_stamp(Entry(path, False, self.request(path, lambda: self.filesystem.info(path))))

    def is_at_hand(self, path: str) -> bool:
        """Whether a read of this file costs no request."""
        return path in self._whole

    def read(self, path: str, size: int, start: int, stop: int) -> Answer:
        """Exactly these bytes of a file of this size."""
        pieces = []
        while start < stop and path not in self._whole:
            piece = self.request(path, lambda: self.read_range(path, size, start, stop))  # noqa: B023 - called at once
            if piece is None:
                break
            pieces.append(piece)
            start += len(piece.content)
        if start < stop:
            pieces.append(Answer(self._spool.read(self._copy(path, size)[0] + start, stop - start)))
        stamps = {piece.stamp for piece in pieces}
        return Answer(b"".join(piece.content for piece in pieces), stamps.pop() if len(stamps) == 1 else None)

    def read_range(self, path: str, size: int, start: int, stop: int) -> Answer | None:
        """At least the first byte of the range; None if the store gives only whole files."""
        answer = self.ask_for_range(path, start, stop)
        if len(answer.content) == stop - start:
            return answer
        if len(answer.content) != size:
            raise OSError(f"{len(answer.content):,} bytes came where {stop - start:,} were asked for")
        return None

    def ask_for_range(self, path: str, start: int, stop: int) -> Answer:
        return Answer(self.filesystem.cat_file(path, start=start, end=stop))

    def download(self, path: str, write: Callable[[bytes], Any]) -> None:
        with self.filesystem.open(path, "rb") as stream:
            while piece := stream.read(_COPY_BYTES):
                write(piece)

    def _copy(self, path: str, size: int | None) -> tuple[int, int]:
        def fetch() -> tuple[int, int]:
            start = self._spool.append(b"")
            self.download(path, self._spool.append)
            length = self._spool.append(b"") - start
            if size not in (None, length):
                raise OSError(f"{length:,} bytes came of a file of {size:,}")
            return start, length

        with self._copying:
            if path not in self._whole:
                self._whole[path] = self.request(path, fetch)
            return self._whole[path]


def _is_refusal(error: BaseException | None) -> bool:
    """Some clients say so only in words."""
    words = r"Forbidden|Unauthori[sz]ed|not authori[sz]ed|Access ?Denied"
    return isinstance(error, PermissionError | ValueError) or bool(re.search(words, str(error)))


_STORES: weakref.WeakValueDictionary[str, Store] = weakref.WeakValueDictionary()


def _shared_store(kind: type[Store], filesystem: Any, token: str) -> Store:
    """The tasks on one worker share a store, and so its copies."""
    return _STORES.get(token) or kind(filesystem, token)
