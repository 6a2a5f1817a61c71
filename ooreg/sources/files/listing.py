"""From paths, folders, globs and URLs to a sorted list of files, and the guarded reading of one."""

from __future__ import annotations

import contextlib
import glob
import hashlib
import itertools
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from ooreg.errors import DataError, MissingExtraError, NotFoundError, OoregError, StorageError, listing, nearest, warn

T = TypeVar("T")

_ATTEMPTS = 4
_FIRST_WAIT = 0.25
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_STAMP_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "updated", "created")


@dataclass(frozen=True)
class File:
    path: str
    """Absolute, so that a worker with another working folder finds it."""
    label: str
    """As the caller would write it."""
    size: int
    stamp: str
    filesystem: Any = None
    """An fsspec file system; None for a local file."""
    keys: Mapping[str, str | None] = field(default_factory=dict)
    """Hive partition values, from `key=value` folders."""
    in_folder: bool = False

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The file, open for reading. Failures name it, and so does a change since it was listed."""
        try:
            self._check_unchanged()
            with pa.OSFile(self.path) if self.filesystem is None else _RemoteReader(self) as handle:
                yield handle
            self._check_unchanged()
        except OoregError:
            raise
        except FileNotFoundError:
            raise NotFoundError(
                f"{self.label} was removed while it was being read, or is out of a worker's sight."
            ) from None
        except (pa.ArrowException, OSError, EOFError, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            self._check_unchanged()
            if isinstance(error, OSError) and error.errno is not None:
                raise StorageError(f"Could not read {self.label}: {error}") from error
            raise DataError(f"{self.label} is damaged or cut off: {str(error).strip()}") from error

    def _check_unchanged(self) -> None:
        if self.filesystem is None:
            now = _local_stamp(os.stat(self.path))
        else:
            self.filesystem.invalidate_cache(self.path)
            now = _remote_stamp(_retrying(self.label, lambda: self.filesystem.info(self.path)))
        # A listing may tell less than a direct look-up, so only what both give is compared.
        if now[0] != self.size or (self.stamp and now[1] and now[1] != self.stamp):
            raise DataError(f"{self.label} changed while it was being read. Fit again once it is no longer written to.")

    def head(self, size: int) -> bytes:
        with self.open() as handle:
            return bytes(handle.read(size))


class _RemoteReader:
    """A seekable file over range requests, each tried again after a passing failure."""

    closed = False

    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def read(self, size: int = -1) -> bytes:
        file, start = self._file, self._position
        stop = file.size if size < 0 else min(file.size, start + size)
        if stop <= start:
            return b""
        self._position = stop
        return _retrying(file.label, lambda: file.filesystem.cat_file(file.path, start=start, end=stop))

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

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


def _retrying(label: str, request: Callable[[], T]) -> T:
    attempt = 0
    while True:
        attempt += 1
        try:
            return request()
        except FileNotFoundError:
            raise
        except Exception as error:  # Each store's client has its own classes for a lost connection.
            if attempt == _ATTEMPTS or isinstance(error, PermissionError | ValueError | TypeError):
                raise StorageError(f"Could not read {label} (tried {attempt} times): {error}") from error
            time.sleep(_FIRST_WAIT * 2 ** (attempt - 1))


def list_files(paths: Sequence[str], storage_options: Mapping[str, Any]) -> list[File]:
    """Every data file that the paths name. Empty files and hidden ones (`_SUCCESS`, `.crc`) in folders are skipped."""
    files: list[File] = []
    for path in paths:
        found = _list_remote(path, storage_options) if re.match(r"[\w+:]{2,}://", path) else _list_local(path)
        if not found:
            raise NotFoundError(f"There are no data files in {path!r}.")
        files += found
    if len(paths) > 1 and (
        twice := [path for path, count in Counter(file.path for file in files).items() if count > 1]
    ):
        warn(f"The paths name {listing(twice, 3)} more than once, so those rows count as often. Name each file once.")
    if not any(file.size for file in files):
        raise DataError(f"{files[0].label} is empty.")
    return [file for file in files if file.size]


def _list_local(pattern: str) -> list[File]:
    pattern = os.path.expanduser(pattern)
    matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
    if not matches:
        folder, name = os.path.split(pattern.rstrip(os.sep))
        siblings = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
        raise NotFoundError(f"No file or folder matches {pattern!r}.{nearest(name, siblings)}")
    literal = matches == [pattern]
    found: dict[str, File] = {}
    for match in matches:
        if not literal and _hidden_below(match, re.split(r"[*?\[]", pattern)[0].rpartition(os.sep)[0]):
            continue
        folder_given = os.path.isdir(match)
        for path in _walk(match) if folder_given else [match]:
            size, stamp = _local_stamp(os.stat(path))
            keys = _hive_keys(path)
            found.setdefault(
                os.path.abspath(path), File(os.path.abspath(path), path, size, stamp, None, keys, folder_given)
            )
    return list(found.values())


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise StorageError(f"Could not list {error.filename}: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        _refuse_versioned(parent, folders)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        for name in sorted(names):
            if not _is_hidden(name):
                path = os.path.join(parent, name)
                if not os.path.exists(path):
                    raise NotFoundError(f"{path} is a link to a file that does not exist.")
                yield path


def _list_remote(url: str, storage_options: Mapping[str, Any]) -> list[File]:
    import fsspec

    try:
        filesystem, root = fsspec.core.url_to_fs(url, **storage_options)
    except ImportError as error:
        remedy = "pip install 'ooreg[s3]'" if url.startswith("s3") else str(error)
        raise MissingExtraError(f"Reading {url} needs another package: {remedy}") from error
    except (ValueError, TypeError) as error:
        raise DataError(f"Cannot open {url}: {error}") from error
    if "file" in filesystem.protocol:
        return _list_local(root)
    filesystem.invalidate_cache()
    is_glob = (
        glob.has_magic(root) and not url.startswith("http") and not _retrying(url, lambda: filesystem.exists(root))
    )

    def search() -> dict[str, Any]:
        tops = filesystem.glob(root, detail=True) if is_glob else {root: filesystem.info(root)}
        found: dict[str, Any] = {}
        for path, info in tops.items():
            found.update(filesystem.find(path, detail=True) if info["type"] == "directory" else {path: info})
        return found

    try:
        found = _retrying(url, search)
    except FileNotFoundError:
        raise NotFoundError(f"No file or folder matches {url!r}.") from None
    base = re.split(r"[*?\[]", root)[0].rpartition("/")[0] if is_glob else root
    _refuse_versioned(url, {folder for path in found for folder in path[len(base) :].split("/")[:-1]})
    return [
        File(path, filesystem.unstrip_protocol(path), *_remote_stamp(info), filesystem, _hive_keys(path), path != root)
        for path, info in sorted(found.items())
        if not _hidden_below(path, base)
    ]


def _refuse_versioned(place: str, folders: Collection[str]) -> None:
    if "_delta_log" in folders or ".hoodie" in folders:
        raise DataError(
            f"{place} is a Delta Lake or Hudi table, whose folder also holds deleted rows. "
            "Open it with its own library and pass the Arrow dataset or stream."
        )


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
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith((".crc", "$folder$"))


def _hidden_below(path: str, base: str) -> bool:
    return any(_is_hidden(part) for part in re.split(r"[/\\]", path[len(base) :]) if part not in (".", ".."))


def _local_stamp(status: os.stat_result) -> tuple[int, str]:
    return status.st_size, str(status.st_mtime_ns)


def _remote_stamp(info: Mapping[str, Any]) -> tuple[int, str]:
    if info.get("size") is None:
        raise StorageError(f"The server does not tell the size of {info['name']}. Download the file first.")
    value = next((info[key] for key in _STAMP_KEYS if info.get(key)), "")
    return int(info["size"]), str(value.timestamp() if hasattr(value, "timestamp") else value).strip('"')


def _hive_keys(path: str) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in re.split(r"[/\\]", path)[:-1] if "=" in part[1:])
    return {unquote(key): None if value in (_NULL_PARTITION, "NULL", "") else unquote(value) for key, value in pairs}


def files_digest(files: Sequence[File]) -> str:
    return hashlib.blake2b(repr([(f.path, f.size, f.stamp) for f in files]).encode(), digest_size=16).hexdigest()
