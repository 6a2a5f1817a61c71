"""Compiled kernels on disk. The cache only saves time: whatever is wrong with it, the kernel is compiled afresh.

Numba's own files will not do. It loads machine code without a checksum, and it does not notice a change in a kernel
that another one calls. Its index numbers the entries, and can point at the wrong one after a failed write.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from ooreg.blocks.background import Background
from ooreg.storage.atomic import replacing

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (ooreg[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class StillCompilingError(Exception):
    """The kernel is not in the cache yet, and another process is compiling it."""


def cached(dispatcher: Any, background: Background | None = None) -> Any:
    """Give a function from `numba.njit` its cache, if any folder can hold one."""
    with contextlib.suppress(RuntimeError, OSError, AttributeError):  # With NUMBA_DISABLE_JIT it is a plain function.
        dispatcher._cache = _KernelCache(dispatcher.py_func, background)
    return dispatcher


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], background: Background | None) -> None:
        super().__init__(function)
        self._background, self._stem = background, os.path.join(self.cache_path, self._impl.filename_base)
        self._cache_file = _Entries(self._stem, _stamp(Path(function.__code__.co_filename)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = self._loaded(signature, context)
        if compiled is not None or self._background is None:
            return compiled
        if self._background.is_compiling(signature, f"{self._stem}.lock"):
            raise StillCompilingError
        return self._loaded(signature, context)  # It may just have finished.

    def _loaded(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            # Numba's own method would first import the whole compiler, of which machine code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError, ValueError):
            super().save_overload(signature, compiled)


class _Entries:
    """One file for each signature and processor, which starts with a checksum of its content and of the sources."""

    def __init__(self, stem: str, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def _path(self, key: Any) -> str:
        return f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.kernel"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def load(self, key: Any) -> Any:
        content = Path(self._path(key)).read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != self._checksum(payload):
            return None
        saved_key, compiled = pickle.loads(payload)
        return compiled if saved_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        payload = serialize.dumps((key, compiled))
        with replacing(self._path(key), durable=False) as file:
            file.write(self._checksum(payload) + payload)


@functools.cache
def _stamp(module: Path) -> bytes:
    """A digest of all that decides a module's machine code: the compiler, its source, and the sources it imports."""
    hasher = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    sources = [module]
    for path in sources:
        hasher.update(text := path.read_bytes())
        for package, names in _IMPORT.findall(text):
            place = _ROOT.joinpath(*package.decode().split("."))
            candidates = [place.with_suffix(".py"), *(place / f"{n}.py" for n in re.findall(r"\w+", names.decode()))]
            sources += [candidate for candidate in candidates if candidate not in sources and candidate.is_file()]
    return hasher.digest()
