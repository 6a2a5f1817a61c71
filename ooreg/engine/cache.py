"""Decoded blocks kept between passes: in memory while there is room, and on disk if reading again is slower."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from typing import Any

from ooreg.sources.files.spool import Held, Spool

_ITEM_OVERHEAD = 2_000
_UNPACKED_SHARE = 16
"""Blocks are kept as they are until they take this part of the room, so data that fits easily is never unpacked."""


class BlockCache:
    def __init__(self, room: int, *, spill: bool = False, copy: bool = False, all_or_none: bool = False) -> None:
        """`copy` is for sources that reuse their buffers. `all_or_none` lets go of everything once it overflows."""
        self.room, self.used = room, 0
        self._spool = Spool() if spill else None
        self._copy, self.all_or_none, self._full = copy, all_or_none, False
        self._tasks: dict[int, list[Callable[[], Any]]] = {}
        self._lock = threading.Lock()

    def __contains__(self, index: int) -> bool:
        return index in self._tasks

    def __len__(self) -> int:
        return len(self._tasks)

    def items(self, index: int, read: Callable[[], Iterator[Any]]) -> Iterator[Any]:
        """A task's items: the same ones, whether they were kept or must be read."""
        if index in self._tasks:
            yield from (get().unpacked() for get in self._tasks[index])
            return
        kept: list[Callable[[], Any]] | None = None if self._full else []
        taken = 0
        for item in read():
            if kept is not None:
                is_roomy = self.all_or_none or self.used + item.nbytes <= self.room // _UNPACKED_SHARE
                stored = item if is_roomy else item.packed()
                size = stored.nbytes + _ITEM_OVERHEAD
                if self._take(size):
                    taken += size
                    kept.append(Held(stored.copy() if self._copy else stored))
                elif self._spool is not None:
                    kept.append(self._spool.put(stored))
                else:
                    kept = None
                    self.give_up(taken)
                del stored
            yield item if kept is None else item.unpacked()
            del item
        with self._lock:
            if kept is not None and not (self._full and self.all_or_none):
                self._tasks[index] = kept

    def _take(self, size: int) -> bool:
        with self._lock:
            fits = self.used + size <= self.room
            self.used += size * fits
            return fits

    def give_up(self, taken: int = 0) -> None:
        """Keep no further task. `taken` bytes of an unfinished one are let go."""
        with self._lock:
            self.used = max(0, self.used - taken)
            self._full = True
            if self.all_or_none:
                self._tasks, self.used = {}, 0
