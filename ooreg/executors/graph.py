"""Tasks whose partitions Dask must compute, on its local scheduler, which shares the work they have in common."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ooreg.executors.job import Merger, Task
from ooreg.sources.base import Deferred

FAN_IN = 4


def merge_states(depth: int, *states: Any, fresh: bool = False) -> Any:
    """Merge neighbours as the local tree would. `fresh` leaves the inputs as they were, for Dask to use again."""
    merger = Merger(depth)
    for state in states:
        merger.add(copy.deepcopy(state) if fresh else state)
    return merger.finish()


def merge_tree(nodes: Sequence[Any], merge: Callable[..., Any]) -> Any:
    while len(nodes) > 1:
        nodes = [merge(*nodes[start : start + FAN_IN]) for start in range(0, len(nodes), FAN_IN)]
    return nodes[0]


def waves(first: int, count: int, size: int) -> Iterator[range]:
    """Runs of tasks that are whole subtrees of the merge: `size` is a power of two."""
    while first < count:
        length = min(size, first & -first or size)
        yield range(first, min(count, first + length))
        first += length


def run_graph(
    run: Callable[[int, Task], Any],
    tasks: Sequence[Task],
    wave: range,
    is_kept: Callable[[int], bool],
    workers: int,
    depth: int,
) -> Any:
    import dask

    def built(index: int, deferred: Deferred, *values: Any) -> Any:
        return run(index, (deferred.build(*values),) if values else ())

    nodes = []
    for index in wave:
        (deferred,) = tasks[index]
        assert isinstance(deferred, Deferred)
        call = dask.delayed(functools.partial(built, index, deferred), name=f"ooreg-fold-{index}", traverse=False)
        nodes.append(call(*(() if is_kept(index) else deferred.values)))
    root = merge_tree(nodes, dask.delayed(functools.partial(merge_states, depth), name="ooreg-merge"))
    return root.compute(scheduler="threads", num_workers=workers)
