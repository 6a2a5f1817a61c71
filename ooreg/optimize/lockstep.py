"""Several solvers that share their passes.

Each runs on a thread of its own, but only one at a time and in a fixed order: a thread is just a place to wait in the
middle of a solver. When all are waiting, one read serves them all.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

from ooreg.passes.base import Derived, Pass, Rows, S, Together

T = TypeVar("T")


class _Abandoned(BaseException):
    """Unwinds a solver whose pass will never come."""


class _Solver(Derived):
    """The rows as one solver sees them."""

    def __init__(self, source: Rows, job: Callable[[Rows], Any], memory: int) -> None:
        super().__init__(source)
        self.memory, self._job = memory, job
        self.wanted: Pass[Any] | None = None
        self.result: Any = None
        self._states: SimpleQueue[Any] = SimpleQueue()
        self._paused: SimpleQueue[BaseException | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        try:
            self._next_state()
            self.result = self._job(self)
        except BaseException as error:
            self._paused.put(error)
        else:
            self._paused.put(None)

    def _next_state(self) -> Any:
        if (state := self._states.get()) is _Abandoned:
            raise _Abandoned
        return state

    def run(self, step: Pass[S]) -> S:
        self.wanted = step
        self._paused.put(None)
        return self._next_state()

    def resume(self, state: Any) -> None:
        """Let it run until it wants another pass, or ends."""
        self.wanted = None
        self._states.put(state)
        if (error := self._paused.get()) is not None:
            raise error

    def close(self) -> None:
        self._states.put(_Abandoned)
        self._thread.join()


def in_lockstep(rows: Rows, jobs: Sequence[Callable[[Rows], T]], width: int) -> list[T]:
    """Each job's result. At most `width` are under way at once, each with its share of the memory."""
    solvers: list[_Solver] = []
    try:
        while True:
            waiting = [solver for solver in solvers if solver.wanted is not None]
            if len(waiting) < width and len(solvers) < len(jobs):
                solvers.append(_Solver(rows, jobs[len(solvers)], rows.memory // min(width, len(jobs))))
                solvers[-1].resume(None)
            elif waiting:
                states = rows.run(Together(tuple(own.wanted for own in waiting if own.wanted is not None))).parts
                for solver in waiting:
                    solver.resume(states.pop(0))
            else:
                return [solver.result for solver in solvers]
    finally:
        for solver in solvers:
            solver.close()
