"""Tasks on local threads. Readers, BLAS and the kernels all release the GIL."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

_POLL_SECONDS = 0.1
_LARGE_BLOCK = 30 << 20


class _StoppedError(Exception):
    """Ends a task whose result is no longer wanted."""


def result_of(future: Any) -> Any:
    """Wait in short spells. One long wait would miss Ctrl-C on Windows, and wherever Polars has been imported."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
    return future.result()


@functools.cache
def _warm_allocator() -> None:
    """glibc hands freed memory back to the system beyond twice the largest block that it has freed, up to 32 MB.

    Each batch's columns would then be faulted in anew. Freeing one untouched block raises that limit.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


class Threads:
    def __init__(self, advance: Callable[[int], None]) -> None:
        self._advance = advance
        _warm_allocator()
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def map(
        self, run: Callable[[int, Callable[[int], None]], Any], indices: Iterable[int], workers: int, window: int
    ) -> Generator[Any, None, None]:
        """`run(index, tick)` for each index, in order. After an error or Ctrl-C, tasks end at their next tick."""
        if workers == 1:
            yield from (run(index, self._advance) for index in indices)
            return
        stopped = threading.Event()

        def tick(rows: int) -> None:
            if stopped.is_set():
                raise _StoppedError
            self._advance(rows)

        def begin(index: int) -> Any:
            tick(0)
            return run(index, tick)

        if workers not in self._pools:
            self._pools[workers] = ThreadPoolExecutor(workers, "ooreg")
        pending: deque[Future[Any]] = deque()
        try:
            for index in indices:
                pending.append(self._pools[workers].submit(begin, index))
                if len(pending) >= window:
                    yield result_of(pending.popleft())
            while pending:
                yield result_of(pending.popleft())
        finally:
            stopped.set()

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait=False, cancel_futures=True)
