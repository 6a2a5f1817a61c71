"""Objects put aside on disk by this process, for this process."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, Generic, TypeVar

from ooreg.errors import StorageError

T = TypeVar("T")


@dataclass(frozen=True)
class Held(Generic[T]):
    """An object in memory, behind the same call as one on disk."""

    item: T

    def __call__(self) -> T:
        return self.item


class Spool:
    """A nameless temporary file, which the system removes however the process ends."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, item: T) -> Callable[[], T]:
        """Write an object, and return the function that reads it back."""
        payload = pickle.dumps(item, protocol=5)
        return _Place(self, self.append(payload), len(payload))

    def append(self, payload: bytes) -> int:
        """Write bytes, and return where they start."""
        try:
            with self._lock:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="ooreg-", buffering=0)  # noqa: SIM115 - closed with self
                    weakref.finalize(self, self._file.close)
                start = self._file.seek(0, os.SEEK_END)
                rest = memoryview(payload)
                while rest:
                    rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise StorageError(
                f"Could not put rows aside in {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with more room."
            ) from error
        return start

    def read(self, start: int, size: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(start)
            payload = self._file.read(size)
            while len(payload) < size and (more := self._file.read(size - len(payload))):  # One read stops at 2 GiB.
                payload += more
        return payload


@dataclass(frozen=True)
class _Place:
    spool: Spool
    start: int
    size: int

    def __call__(self) -> Any:
        return pickle.loads(self.spool.read(self.start, self.size))

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self(),)  # A worker cannot open the file, so it is sent the object.
