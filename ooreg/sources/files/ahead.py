"""Fetching the next partitions of remote files while one is being read."""

from __future__ import annotations

import contextlib
import functools
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ooreg.sources.base import Batch, Partition
from ooreg.sources.files.copies import MOST_REQUESTS, Claim, Copies, Span, transit_bytes
from ooreg.sources.files.listing import File

Spans = Callable[[], Iterable[Iterable[Span]]]
"""The bytes that a reader will need, in rounds. A round may depend on the bytes of the one before, as on a footer."""


@dataclass(eq=False)
class _Order:
    """One reader's claim. Whichever thread comes first works out its spans."""

    file: File
    copies: Copies
    spans: Spans
    claim: Claim = field(default_factory=Claim)
    is_placed: bool = False
    lock: Any = field(default_factory=threading.Lock)

    def place(self) -> None:
        with self.lock:
            if not self.is_placed and not self.claim.is_released:
                with contextlib.suppress(Exception):  # The reader meets the same fault, and reports it in its turn.
                    for spans in self.spans():
                        self.copies.expect(self.file, spans, self.claim)
            self.is_placed = True


def _place(ordered: Callable[[], _Order | None]) -> None:
    if order := ordered():
        order.place()


class ReadAhead:
    """Readers in their order. When one begins, those after it are fetched too, up to `memory` bytes of them on disk."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._readers: list[tuple[File, Copies, Spans, int]] = []
        self._orders: dict[int, _Order] = {}
        self._begun: set[int] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadAhead, (self._memory,)  # On a worker, it is joined by the partitions of one task alone.

    def add(self, file: File, spans: Spans, most_bytes: int) -> int:
        assert file.filesystem is not None
        file.filesystem.copies.allow(self._memory)
        self._readers.append((file, file.filesystem.copies, spans, most_bytes))
        return len(self._readers) - 1

    @contextlib.contextmanager
    def reading(self, index: int) -> Iterator[None]:
        with self._lock:
            if index in self._begun:  # Another pass has begun.
                self._begun.clear()
            self._begun.add(index)
            ended = [self._orders.pop(index, None) or _Order(*self._readers[index][:3])]
            self._order_after(index)
        try:
            ended[0].place()
            yield
        except BaseException:  # After an error, or the first rows of a sample, the next reader is not about to begin.
            with self._lock:
                ended += [self._orders.pop(later) for later in list(self._orders)]
            raise
        finally:
            for order in ended:
                order.copies.release(order.file, order.claim)

    def _order_after(self, index: int) -> None:
        taken = 0
        for later in range(index + 1, min(index + MOST_REQUESTS, len(self._readers))):
            file, copies, spans, most_bytes = self._readers[later]
            if later in self._begun or taken >= min(self._memory, copies.room):
                return
            if later not in self._orders:
                self._orders[later] = _Order(file, copies, spans)
                copies.in_background(_place, weakref.ref(self._orders[later]))
            taken += self._orders[later].claim.size if self._orders[later].is_placed else most_bytes


class _Fetched:
    def __init__(self, ahead: ReadAhead, file: File, stored: Any, most_bytes: int) -> None:
        self._ahead, self._file, self._stored, self._most_bytes = ahead, file, stored, most_bytes
        self._index = ahead.add(file, stored.spans, most_bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fetched, (self._ahead, self._file, self._stored, self._most_bytes)

    @property
    def rows(self) -> int | None:
        return self._stored.rows

    def batches(self) -> Iterator[Batch]:
        with self._ahead.reading(self._index):
            yield from self._stored.batches()


def read_ahead(parts: Sequence[tuple[File, Partition]], memory: int) -> list[tuple[File, Partition]]:
    """The same partitions. Those of remote files have a method `spans`, by which they are fetched ahead."""
    ahead, counts = ReadAhead(memory), Counter(file.path for file, _ in parts)
    return [
        (file, _Fetched(ahead, file, part, file.size // counts[file.path]) if file.is_fetched else part)
        for file, part in parts
    ]


def keep_copies(files: Sequence[File], memory: int, *, again: bool) -> None:
    for store in filter(None, {file.filesystem for file in files}):
        store.copies.allow(memory, again=again)


def shared_bytes(files: Sequence[File], memory: int) -> int:
    """What answers on their way may take."""
    return min(transit_bytes(memory), 2 * sum(file.size for file in files if file.is_fetched))


def fetched(
    files: Sequence[File],
    spans: Callable[[File], Iterable[Iterable[Span]]],
    memory: int,
    is_read: Callable[[File], bool] = lambda _: True,
) -> Iterator[File]:
    """The files in turn, for a caller who reads a few bytes of each, such as its footer."""
    ahead = ReadAhead(memory)
    places = [ahead.add(f, functools.partial(spans, f), 0) if f.is_fetched and is_read(f) else None for f in files]
    for file, place in zip(files, places, strict=True):
        with contextlib.nullcontext() if place is None else ahead.reading(place):
            yield file
