"""The store behind a URL. Web servers, S3 and fsspec's caches each need checks of their own."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ooreg.errors import DataError, MissingExtraError, StorageError
from ooreg.sources.files.copies import MOST_REQUESTS
from ooreg.sources.files.stores import Answer, Entry, Store, stamp_in

_RANGE_SLACK = 1 << 23
"""How much more than was asked for is still taken, as from a proxy that sends whole blocks."""
_SILENT_SECONDS = 300
# A cache shows a file to other threads while it is still fetching it.
_CACHE_LOCK = threading.Lock()


def is_url(path: str) -> bool:
    return bool(re.match(r"[\w+:]{2,}://|(file|simple|block)cache::", path))


def open_store(url: str, storage_options: Mapping[str, Any], opened: dict[int, Store]) -> tuple[Store | None, str]:
    """The store, or None for the local disk, and the path within it. URLs share the stores in `opened`."""
    import fsspec
    from fsspec.implementations.cached import CachingFileSystem
    from fsspec.implementations.local import LocalFileSystem

    if re.match(r"s3a?://", url):  # Its client would make ten requests at a time.
        in_force = {**fsspec.config.conf.get("s3", {}), **storage_options}.get("config_kwargs") or {}
        storage_options = {**storage_options, "config_kwargs": {"max_pool_connections": MOST_REQUESTS, **in_force}}
    try:
        is_web = re.match(r"https?://", url)
        if is_web and "retries" in inspect.signature(fsspec.get_filesystem_class("http").__init__).parameters:
            storage_options = {"retries": 0, **storage_options}  # They would multiply the store's own.
        filesystem, path = fsspec.core.url_to_fs(url, **storage_options)
    except ImportError as error:
        remedy = "pip install 'ooreg[s3]'" if re.search(r"\bs3a?://", url) else str(error)
        raise MissingExtraError(f"Reading {url} needs another package: {remedy}") from error
    except Exception as error:  # Some file systems connect, or open their archive, at once.
        raise (StorageError if isinstance(error, OSError) else DataError)(f"Cannot open {url}: {error}") from error
    is_cache = isinstance(filesystem, CachingFileSystem)
    if isinstance(filesystem.fs if is_cache else filesystem, LocalFileSystem):
        return None, path
    if id(filesystem) not in opened:
        opened[id(filesystem)] = store = CachedStore(filesystem) if is_cache else _plain_store(filesystem)
        store.filesystem.invalidate_cache()
    return opened[id(filesystem)], path


def _plain_store(filesystem: Any) -> Store:
    if hasattr(filesystem, "_call_s3"):
        return S3Store(filesystem)
    return (WebStore if hasattr(filesystem, "encode_url") else Store)(filesystem)


def is_web(store: Any) -> bool:
    return isinstance(store.origin if isinstance(store, CachedStore) else store, WebStore)


class S3Store(Store):
    """fsspec drops the ETag of an answer, which saves a look-up to tell that the file has not changed."""

    def ask_for_range(self, path: str, start: int, stop: int) -> Answer:
        from fsspec.asyn import sync

        async def receive() -> Answer:
            bucket, key, version = self.filesystem.split_path(path)
            place = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{stop - 1}", **self.filesystem.req_kw}
            response = await self.filesystem._call_s3(
                "get_object", **place, **({"VersionId": version} if version else {})
            )
            with contextlib.closing(response["Body"]) as body:
                return Answer(await body.read(), stamp_in(response))

        return sync(self.filesystem.loop, receive)


class WebStore(Store):
    """HTTP, which has no folders. fsspec takes any answer to a range request for the range."""

    def cause_of(self, error: BaseException) -> BaseException:
        """fsspec reports every failed look-up as a missing file."""
        return (error.__cause__ or error) if isinstance(error, FileNotFoundError) else error

    def children(self, folders: Sequence[str], *, deep: bool = False) -> list[Entry]:
        return []

    def has_folder(self, folder: str, name: str) -> bool:
        return False

    def read_range(self, path: str, size: int, start: int, stop: int) -> Answer | None:
        from fsspec.asyn import sync

        return sync(self.filesystem.loop, self._get_range, path, size, start, stop)

    async def _get(self, url: str, headers: Mapping[str, str], **defaults: Any) -> Any:
        settings = {**defaults, **self.filesystem.kwargs}
        settings["headers"] = {**settings.get("headers", {}), "Accept-Encoding": "identity", **headers}
        session = await self.filesystem.set_session()
        return await session.get(self.filesystem.encode_url(url), **settings)

    async def _get_range(self, url: str, size: int, start: int, stop: int) -> Answer | None:
        async with await self._get(url, {"Range": f"bytes={start}-{stop - 1}"}) as response:
            response.raise_for_status()
            sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", response.headers.get("Content-Range", ""))
            is_packed = response.headers.get("Content-Encoding", "") not in ("", "identity")
            if response.status != 206 or is_packed or not sent or not int(sent[1]) <= start <= int(sent[2]):
                return None
            if sent[3] not in ("*", str(size)):
                raise OSError(f"it now has {int(sent[3]):,} bytes, not {size:,}. Did it change?")
            first, last = int(sent[1]), int(sent[2])
            if last - first > 2 * (stop - start) + _RANGE_SLACK:
                return None
            content = await response.read()
        if len(content) != last + 1 - first:
            raise OSError(f"{len(content):,} bytes came where {last + 1 - first:,} were announced")
        return Answer(content[start - first : stop - first], None if sent[3] == "*" else stamp_in(response.headers))

    def download(self, path: str, write: Callable[[bytes], Any]) -> None:
        from aiohttp import ClientTimeout
        from fsspec.asyn import sync

        async def receive() -> None:
            # The client's default limit is for the whole request, which a large file may outlast.
            async with await self._get(path, {}, timeout=ClientTimeout(sock_read=_SILENT_SECONDS)) as response:
                response.raise_for_status()
                async for piece in response.content.iter_any():
                    write(piece)

        sync(self.filesystem.loop, receive)


class CachedStore(Store):
    """`filecache::` and its kin. The origin is listed, since a cache answers from copies that may be out of date."""

    def __init__(self, cache: Any, token: str | None = None) -> None:
        super().__init__(cache.fs, token)
        self._cache, self.origin = cache, _plain_store(cache.fs)

    def __reduce__(self) -> tuple[Any, ...]:
        restore, (kind, _, token) = super().__reduce__()
        return restore, (kind, self._cache, token)

    def cause_of(self, error: BaseException) -> BaseException:
        return self.origin.cause_of(error)

    def is_at_hand(self, path: str) -> bool:
        return True

    def read_range(self, path: str, size: int, start: int, stop: int) -> Answer:
        with _CACHE_LOCK:
            with self._cache.open(path, "rb") as copy:
                length = copy.seek(0, os.SEEK_END)
                copy.seek(start)
                content = copy.read(stop - start)
            if length == size and len(content) == stop - start:
                return Answer(content)
            if found := self._cache._check_file(path):  # The next try fetches it anew.
                os.remove(found if isinstance(found, str) else found[1])
        raise OSError(f"its copy in the cache has {length:,} bytes, not {size:,}")
