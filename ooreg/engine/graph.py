"""Passes as Dask graphs, in waves; and running one on a local scheduler of Dask's, which shares the work in common."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ooreg.engine.job import Merger, Task
from ooreg.sources.dask.deferred import Deferred, Graph

_FAN_IN = 4
_MOST_WAVE = 1024


def merge_states(depth: int, *states: Any, fresh: bool = False) -> Any:
    """Merge neighbours as the local tree would. `fresh` leaves the inputs as they were, for Dask to use again."""
    merger = Merger(depth)
    for state in states:
        merger.add(copy.deepcopy(state) if fresh else state)
    return merger.finish()


def merge_tree(nodes: Sequence[Any], merge: Callable[..., Any]) -> Any:
    while len(nodes) > 1:
        nodes = [merge(*nodes[start : start + _FAN_IN]) for start in range(0, len(nodes), _FAN_IN)]
    return nodes[0]


def waves(first: int, count: int, size: int) -> Iterator[range]:
    """Runs of tasks that are whole subtrees of the merge: `size` is a power of two."""
    while first < count:
        length = min(size, first & -first or size)
        yield range(first, min(count, first + length))
        first += length


def wave_size(tasks: int, threads: int, *, watched: bool, entangled: bool) -> int:
    """How many tasks a scheduler is given at a time: few if `watched` by checkpoints or a progress bar.

    Each wave would do anew the work that `entangled` tasks share, so they all go in one.
    """
    if entangled:
        return 1 << tasks.bit_length()
    return min(_MOST_WAVE, 1 << max(4 * threads - 1, tasks // 64).bit_length()) if watched else _MOST_WAVE


def run_graph(
    run: Callable[[int, Task], Any],
    portable: Callable[[Task], Any],
    parts: Sequence[Deferred],
    wave: range,
    is_kept: Callable[[int], bool],
    workers: int,
    depth: int,
) -> Any:
    """Schedulers that may not share this process's memory get the `portable` function, which keeps no blocks."""
    import dask
    from dask import local, threaded

    get = dask.base.get_scheduler() if dask.config.get("scheduler", None) else threaded.get
    workers = min(workers, dask.config.get("num_workers", None) or workers)

    def built(index: int, *values: Any) -> Any:
        return run(index, (parts[index].build(*values),) if values else ())

    graph = Graph()
    if get in (threaded.get, local.get_sync):
        leaves = [graph.add("fold", built, index, *(() if is_kept(index) else parts[index].values)) for index in wave]
    else:
        fold = functools.partial(_fold_built, portable)
        leaves = [graph.add("fold", fold, parts[index].build, *parts[index].values) for index in wave]
    root = merge_tree(leaves, functools.partial(graph.add, "merge", functools.partial(merge_states, depth)))
    return graph.run(get, [root], num_workers=workers)[0]


def _fold_built(fold: Callable[[Task], Any], build: Callable[..., Any], *values: Any) -> Any:
    return fold((build(*values),))
