"""Holding BLAS to a number of threads, for as long as any task in the process asks for it."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

_OPENMP_FLAG = "KMP_DUPLICATE_LIB_OK"
_LOCK = threading.Lock()
_requests: list[int] = []
_original: list[Any] = []


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found

    was_set = _OPENMP_FLAG in os.environ or "threadpoolctl" in sys.modules
    from threadpoolctl import ThreadpoolController

    if not was_set:  # The import sets it, and every child process would inherit it.
        os.environ.pop(_OPENMP_FLAG, None)
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit is global, so overlapping requests get the least of them, and the last to leave restores it."""
    with _LOCK:
        if not _requests:
            _original.append(_controller().limit(limits=count))
        elif count < min(_requests):
            _controller().limit(limits=count)
        _requests.append(count)
    try:
        yield
    finally:
        with _LOCK:
            _requests.remove(count)
            if not _requests:
                _original.pop().restore_original_limits()
            elif count < min(_requests):
                _controller().limit(limits=min(_requests))
