"""What an executor runs: a task's items folded into a state, and states merged in a tree."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from ooreg.sources.base import Batch, Partition
from ooreg.sources.dask.deferred import Deferred

MOST_TASKS = 4096

Task = tuple[Partition, ...]
"""Neighbouring partitions that share one state."""

Decode = Callable[[Iterable[Batch]], Iterator[Any]]
"""Turns a task's batches into items, which have `rows`, `nbytes`, `copy()` and, to be kept, `packed()`."""


class Step(Protocol):
    """A pass. Its states have `merge(later)`, which may change and return its own state."""

    @property
    def state_bytes(self) -> int: ...

    def start(self) -> Any: ...

    def update(self, state: Any, item: Any) -> None: ...


def group_tasks(partitions: Sequence[Partition], least_rows: int) -> list[Task]:
    """Join small partitions, so that 100,000 of them cost no more states or scheduling than a few thousand."""
    if any(isinstance(partition, Deferred) for partition in partitions):
        return [(partition,) for partition in partitions]  # Dask holds all of a task's inputs at once.
    ends = np.cumsum([least_rows if partition.rows is None else max(1, partition.rows) for partition in partitions])
    count = min(MOST_TASKS, max(1, int(ends[-1]) // least_rows)) if len(ends) else 1
    if count >= len(partitions):
        return [(partition,) for partition in partitions] or [()]
    count = 1 << count.bit_length() - 1  # A few tasks balance best over the cores if they are a power of two.
    cuts = np.searchsorted(ends, ends[-1] * np.arange(1, count) / count) + 1
    return [tuple(partitions[start:stop]) for start, stop in itertools.pairwise(sorted({0, *cuts.tolist(), len(ends)}))]


def deferred_parts(tasks: Sequence[Task]) -> list[Deferred]:
    """The one partition of each task, if Dask must compute them; else nothing."""
    return [task[0] for task in tasks if task and isinstance(task[0], Deferred)]


def items_of(task: Task, decode: Decode | None) -> Iterator[Any]:
    """Here and all along the way, no variable holds one item while the next is read: that would double the memory."""
    batches = filter(attrgetter("rows"), itertools.chain.from_iterable(partition.batches() for partition in task))
    return batches if decode is None else decode(batches)


def fold(step: Step, items: Iterable[Any], tick: Callable[[int], None] | None = None) -> Any:
    state = step.start()
    for item in items:
        step.update(state, item)
        if tick is not None:
            tick(item.rows)
        del item
    return state


@dataclass
class Merger:
    """Merges states, as they arrive in order, in a binary tree whose shape depends on their number alone.

    It holds one state for each level, so a tree of large states is cut off at `depth`, and is a chain above that.
    """

    depth: int
    count: int = 0
    levels: list[int] = field(default_factory=list)
    states: list[Any] = field(default_factory=list)

    def add(self, state: Any, count: int = 1) -> None:
        """Take the state of the next `count` tasks."""
        self.count += count
        level = min((count - 1).bit_length(), self.depth)
        while self.levels and self.levels[-1] <= level:
            level = min(level + (self.levels.pop() == level), self.depth)
            state = self.states.pop().merge(state)
        self.levels.append(level)
        self.states.append(state)

    def finish(self) -> Any:
        while len(self.states) > 1:
            self.levels.pop()
            later = self.states.pop()
            self.states[-1] = self.states[-1].merge(later)
        return self.states[0]
