"""The progress bar of a fit."""

from __future__ import annotations

import functools
import sys
import threading
import time
from typing import Any

_DELAY = 1.0


@functools.cache
def _bar_class() -> Any:
    """tqdm's default lock comes from `multiprocessing`, which would fix the caller's start method for good."""
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {})
    bar.set_lock(getattr(tqdm, "_lock", None) or threading.RLock())
    return bar


class Progress:
    """One bar for all the passes of a fit. tqdm is imported only once there is something to show."""

    def __init__(self, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
        self._from = 0.0 if wanted else time.monotonic() + _DELAY if wanted is None and watched else None
        self._lock = threading.Lock()
        self._bar: Any = None
        self.begin("", None, 1)

    @property
    def wanted(self) -> bool:
        return self._from is not None

    def begin(self, label: str, rows: int | None, tasks: int, unit: str = "rows") -> None:
        with self._lock:
            self._label, self._total, self._tasks, self._unit = label, rows, tasks, f" {unit}"
            self._guess_total, self._rows, self._started = rows is None and tasks > 1, 0, time.time()
            if self._bar is not None:
                self._bar.set_description(label, refresh=False)
                self._bar.n = self._bar.last_print_n = 0
                self._bar.total, self._bar.start_t, self._bar.unit = rows, self._started, self._unit

    def advance(self, rows: int) -> None:
        if self._from is None:
            return
        with self._lock:
            self._rows += rows
            if self._bar is None and time.monotonic() >= self._from:
                self._bar = _bar_class()(
                    desc=self._label,
                    total=self._total,
                    unit=self._unit,
                    unit_scale=True,
                    leave=False,
                    smoothing=0,
                    miniters=0,
                )
                self._bar.start_t = self._started
            if self._bar is not None:
                self._bar.total = None if self._total is None else max(self._total, self._rows)
                self._bar.update(self._rows - self._bar.n)

    def tasks_done(self, count: int) -> None:
        """Where the lengths are unknown, the finished tasks give an estimate."""
        if self._guess_total:
            self._total = self._rows * self._tasks // count

    def close(self) -> None:
        with self._lock:
            self._from = None
            if self._bar is not None:
                self._bar.close()
                self._bar = None
