"""How `memory=` is shared out between batches, states and kept blocks."""

from __future__ import annotations

from dataclasses import dataclass

from ooreg.sources.base import Sizing

MOST_BATCH_ROWS = 1 << 16
_MOST_BATCH_BYTES = 1 << 25
_MOST_NARROW_ROWS, _NARROW_BYTES = 3 << 16, 16 << 20
"""Python's work for a batch, which threads cannot share, would outweigh that on so few narrow rows."""
_BATCH_COPIES = 3
"""A batch is held as read, as evaluated, and perhaps without its incomplete rows."""


def sizing_for(memory: int, row_bytes: float, row_cost: float = 100.0, state_bytes: int = 0) -> Sizing:
    """`row_cost` is in rough nanoseconds. A state costs about one a byte, so each should serve many rows."""
    batch_rows = int(min(memory / 24, _MOST_BATCH_BYTES) / row_bytes)
    most = max(MOST_BATCH_ROWS, min(_MOST_NARROW_ROWS, int(_NARROW_BYTES / row_bytes)))
    return Sizing(max(1, min(most, batch_rows)), int(max(2e6, 3 * state_bytes) / row_cost) + 1, memory)


@dataclass(frozen=True)
class Budget:
    memory: int
    threads: int
    batch_bytes: int
    reader_bytes: int
    shared_bytes: int = 0

    def _task_bytes(self, state_bytes: int) -> int:
        return self.reader_bytes + _BATCH_COPIES * self.batch_bytes + state_bytes

    def merge_depth(self, state_bytes: int) -> int:
        return min(30, self.memory // (16 * max(1, state_bytes)))

    def _free(self, state_bytes: int) -> int:
        return self.memory - self.shared_bytes - (1 + min(self.merge_depth(state_bytes), 12)) * state_bytes

    def workers(self, state_bytes: int, kept_bytes: int = 0) -> int:
        """How many tasks may run at once."""
        return max(1, min(self.threads, (self._free(state_bytes) - kept_bytes) // self._task_bytes(state_bytes)))

    def window(self, state_bytes: int, kept_bytes: int = 0) -> int:
        """How many tasks may be running, or finished and waiting for an earlier one."""
        workers = self.workers(state_bytes, kept_bytes)
        spare = self._free(state_bytes) - kept_bytes - workers * self._task_bytes(state_bytes)
        return workers + max(0, min(2 * workers, spare // max(1, state_bytes)))

    def room(self, state_bytes: int) -> int:
        """What is left for keeping blocks between passes. Allocators waste some, hence the margin."""
        working = self.workers(state_bytes) * self._task_bytes(state_bytes) + 5 * state_bytes
        return max(0, int(0.8 * (self.memory - self.shared_bytes - working)))
