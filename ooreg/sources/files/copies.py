"""The bytes fetched from a store: asked for ahead of need, side by side, and kept on disk for later passes.

A file is fetched in pieces that never overlap. Whichever thread first needs a piece fetches it, so a reader never
waits for a request that is only queued.
"""

from __future__ import annotations

import bisect
import contextlib
import itertools
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Protocol

from ooreg.errors import OoregError, StorageError
from ooreg.sources.files.spool import Spool

Span = tuple[int, int]

MOST_REQUESTS = 64
"""At once, to one store."""
_LEAST_PIECE, _MOST_PIECE = 1 << 18, 1 << 22
_TRANSIT_SHARE = 8
"""Answers on their way take at most this part of `memory=`."""
_PIECES_IN_TRANSIT = 32
_ANSWER_COPIES = 2
"""A client holds an answer as it came, and again joined."""
# Unwanted bytes between two spans are fetched if they are hardly more than a request's headers, or a tenth of the span.
_FREE_GAP, _GAP_SHARE = 1 << 11, 10
_DISK_SHARE = 4
_TAIL_SHARE, _LEAST_TAIL, _MOST_TAIL = 512, 1 << 14, 1 << 18
_FIRST_MEMORY = 1 << 26
"""Stands for `memory=` while a table is being opened."""


class Remote(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def size(self) -> int: ...

    def download(self, start: int, stop: int) -> tuple[bytes, bool]:
        """The bytes, and whether the answer showed them to be of the version that was listed."""

    def check_unchanged(self) -> None: ...


@dataclass(eq=False)
class _Piece:
    start: int
    stop: int
    spool: Spool | None
    """None if there is no room for it, so that each read goes to the store."""
    offset: int | None = None
    """Its place in the spool, once it has come."""
    error: Exception | None = None
    lock: Any = field(default_factory=threading.Lock)


@dataclass
class _Copy:
    pieces: list[_Piece] = field(default_factory=list)
    in_transit: int = 0
    doubted: int = 0
    """How many answers did not tell the file's version; a look-up has come after the first `cleared` of them."""
    cleared: int = 0


@dataclass(eq=False)
class Claim:
    """Bytes that a reader is about to need. Those that the store may not keep go when the claim is released."""

    spool: Spool = field(default_factory=Spool)
    size: int = 0
    is_released: bool = False


def transit_bytes(memory: int) -> int:
    return min(memory // _TRANSIT_SHARE, _ANSWER_COPIES * MOST_REQUESTS * _MOST_PIECE)


def disk_room(memory: int) -> int:
    """What copies may take of the temporary folder. Where that is held in memory, they take little."""
    try:
        folder = os.path.realpath(tempfile.gettempdir())
        room = shutil.disk_usage(folder).free // _DISK_SHARE
    except OSError:
        return 0
    with contextlib.suppress(OSError, ValueError), open("/proc/mounts") as mounts:
        kinds = {place: kind for _, place, kind, *_ in map(str.split, mounts)}
        above = (place for place in kinds if f"{folder}/".startswith(f"{place.rstrip('/')}/"))
        if kinds[max(above, key=len)] == "tmpfs":
            return min(room, memory // _TRANSIT_SHARE)
    return room


def tail_of(size: int) -> Span:
    """The end of a file: as much as is likely to hold its footer."""
    return max(0, size - max(_LEAST_TAIL, min(_MOST_TAIL, size // _TAIL_SHARE))), size


def joined(spans: Iterable[Span]) -> list[Span]:
    result: list[Span] = []
    for start, stop in sorted(spans):
        if result and start - result[-1][1] <= max(_FREE_GAP, (stop - start) // _GAP_SHARE):
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result


class Copies:
    """Of the files in one store, for the length of one fit."""

    def __init__(self) -> None:
        self._files: dict[str, _Copy] = {}
        self._spool, self._kept, self._in_transit = Spool(), 0, 0
        self._change = threading.Condition()
        self._pool = ThreadPoolExecutor(MOST_REQUESTS, "ooreg-fetch")
        self._memory, self._again = 0, False
        self.allow(_FIRST_MEMORY)

    def allow(self, memory: int, *, again: bool = False) -> None:
        """`again` says that later passes will come. Without it, `memory` bytes are kept in case one does."""
        if (memory, again or self._again) != (self._memory, self._again):
            self._memory, self._again, self.room = memory, again or self._again, disk_room(memory)
            self._most_kept = self.room if self._again else min(self.room, memory)
            self._piece_bytes = max(_LEAST_PIECE, min(_MOST_PIECE, transit_bytes(memory) // _PIECES_IN_TRANSIT))

    def read(self, file: Remote, start: int, stop: int) -> bytes:
        pieces, claim = self._cover(file, start, stop, None), Claim()
        self._queue(file, pieces[1:], claim)
        parts = []
        for piece in pieces:
            self._fetch(file, piece)
            if piece.error is not None:
                raise piece.error
            first, last = max(start, piece.start), min(stop, piece.stop)
            if piece.spool is None or piece.offset is None:
                parts.append(self._download(file, first, last))
            else:
                parts.append(piece.spool.read(piece.offset + first - piece.start, last - first))
        return b"".join(parts)

    def expect(self, file: Remote, spans: Iterable[Span], claim: Claim) -> None:
        """Start to fetch these bytes. A failure is left for the reader to meet."""
        for start, stop in joined((start, min(stop, file.size)) for start, stop in spans):
            claim.size += stop - start
            self._queue(file, self._cover(file, start, stop, claim), claim)

    def release(self, file: Remote, claim: Claim) -> None:
        with self._change:
            claim.is_released = True
            if copy := self._files.get(file.path):
                copy.pieces = [piece for piece in copy.pieces if piece.spool is not claim.spool]

    def in_background(self, job: Callable[..., Any], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # No thread can be started, so the reader does the work.
            self._pool.submit(job, *arguments)

    def confirm(self, file: Remote) -> None:
        """Raise unless all that has come of the file is of the version that was listed."""
        copy = self._files.get(file.path)
        if copy and copy.cleared < (doubted := copy.doubted):
            file.check_unchanged()
            copy.cleared = max(copy.cleared, doubted)

    def _cover(self, file: Remote, start: int, stop: int, claim: Claim | None) -> list[_Piece]:
        """The pieces that hold these bytes, with new ones for the gaps."""
        with self._change:
            pieces = self._files.setdefault(file.path, _Copy()).pieces
            first = bisect.bisect_right(pieces, start, key=attrgetter("stop"))
            last = bisect.bisect_left(pieces, stop, key=attrgetter("start"))
            found: list[_Piece] = []
            for piece in pieces[first:last]:
                found += [*self._new_pieces(start, piece.start, claim), piece]
                start = piece.stop
            found += self._new_pieces(start, stop, claim)
            pieces[first:last] = [piece for piece in found if piece.spool is not None]
            return found

    def _new_pieces(self, start: int, stop: int, claim: Claim | None) -> Iterator[_Piece]:
        size = stop - start
        if size <= 0:
            return
        spool = claim.spool if claim and not claim.is_released and claim.size <= self.room else None
        if self._kept + size <= self._most_kept:
            spool, self._kept = self._spool, self._kept + size
        count = -(-size // self._piece_bytes) if spool else 1
        for first, last in itertools.pairwise(start + size * index // count for index in range(count + 1)):
            yield _Piece(first, last, spool)

    def _queue(self, file: Remote, pieces: Iterable[_Piece], claim: Claim) -> None:
        for piece in pieces:
            if piece.spool is not None and piece.offset is None:
                self.in_background(self._fetch_ahead, file, piece, weakref.ref(claim))

    def _fetch_ahead(self, file: Remote, piece: _Piece, claimed: Callable[[], Claim | None]) -> None:
        size = _ANSWER_COPIES * (piece.stop - piece.start)
        with self._change:
            self._change.wait_for(lambda: self._in_transit + size <= max(size, transit_bytes(self._memory)))
            self._in_transit += size
        try:
            if not getattr(claimed(), "is_released", True):
                self._fetch(file, piece)
                if not self._files[file.path].in_transit:  # It saves the reader the wait for this look-up.
                    self.confirm(file)
        finally:
            with self._change:
                self._in_transit -= size
                self._change.notify_all()

    def _fetch(self, file: Remote, piece: _Piece) -> None:
        with piece.lock:
            if piece.spool is None or piece.offset is not None or piece.error is not None:
                return
            try:
                content = self._download(file, piece.start, piece.stop)
            except (OoregError, OSError) as error:
                piece.error = error
                return
            try:
                piece.offset = piece.spool.append(content)
            except StorageError:  # The disk is full, so do without it from now on.
                piece.spool, self.room, self._most_kept = None, 0, 0

    def _download(self, file: Remote, start: int, stop: int) -> bytes:
        copy, is_vouched = self._files[file.path], False
        with self._change:
            copy.in_transit += 1
        try:
            content, is_vouched = file.download(start, stop)
            return content
        finally:
            with self._change:
                copy.in_transit -= 1
                copy.doubted += not is_vouched
