"""Partitions that a Dask graph computes.

Every block of a collection carries the whole collection's graph, so Dask's own calls cost that much for each block.
Here a graph is merged, walked or culled once for many blocks.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ooreg.sources.base import Batch, Partition, is_a

# With fewer partitions than this, scheduling costs nothing, and Dask may find work to spread within each.
_MANY_PARTITIONS = 64
_SHARED_PART = 8
"""After a shuffle, two partitions share a task for each of the others. One for this many is taken as a sign of it."""


@dataclass(frozen=True)
class Deferred:
    """A partition that Dask must compute first: `build(*values)` gives it. Values are `Delayed`, or plain."""

    values: tuple[Any, ...]
    build: Callable[..., Partition]
    rows: int | None = None

    def batches(self) -> Iterator[Batch]:
        import dask

        return self.build(*dask.compute(*self.values)).batches()


def is_delayed(value: Any) -> bool:
    return is_a(value, "dask.delayed", "Delayed")


class Graph:
    """Tasks of our own on top of collections' blocks."""

    def __init__(self) -> None:
        self._name, self._numbers = uuid.uuid4().hex, itertools.count()
        self._tasks: dict[Any, Any] = {}
        self._below: dict[int, Any] = {}

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A reference to a new task. Its arguments may be such references, blocks, futures or plain values."""
        from dask.task_spec import Task, TaskRef

        key = (f"ooreg_{name}-{self._name}", next(self._numbers))
        self._below.update((id(block.dask), block) for block in filter(is_delayed, arguments))
        self._tasks[key] = Task(key, function, *(TaskRef(a.key) if is_delayed(a) else a for a in arguments))
        return TaskRef(key)

    def _whole(self) -> Any:
        from dask.highlevelgraph import HighLevelGraph

        return HighLevelGraph.from_collections(self._name, self._tasks, list(self._below.values()))

    def blocks(self, references: Iterable[Any]) -> list[Any]:
        """The tasks as `Delayed`, all on one graph."""
        from dask.delayed import Delayed

        whole = self._whole()
        return [Delayed(reference.key, whole, layer=self._name) for reference in references]

    def array_layer(self, references: Iterable[Any], dimensions: int) -> tuple[Any, str]:
        """The graph and name of a Dask array whose blocks of rows are these tasks."""
        from dask.task_spec import Alias

        for index, reference in enumerate(references):
            key = (self._name, index, *[0] * (dimensions - 1))
            self._tasks[key] = Alias(key, reference.key)
        return self._whole(), self._name

    def run(self, get: Callable[..., Any], references: Iterable[Any], **settings: Any) -> Any:
        """Give a scheduler's `get` only what these tasks need."""
        keys = [reference.key for reference in references]
        return get(self._whole().cull(set(keys)), keys, **settings)


def graph_of(values: Iterable[Any]) -> dict[Any, Any]:
    """All the tasks behind the blocks among these values. Futures, as from `persist` or `scatter`, are not tasks."""
    from dask.core import convert_legacy_graph

    graphs = {id(block.dask): block.dask for block in filter(is_delayed, values)}
    return convert_legacy_graph({key: task for graph in graphs.values() for key, task in graph.items()})


def _needs(part: Deferred, graph: Mapping[Any, Any]) -> set[Any]:
    found: set[Any] = set()
    waiting = [block.key for block in filter(is_delayed, part.values)]
    while waiting:
        if (key := waiting.pop()) not in found:
            found.add(key)
            waiting += graph[key].dependencies if key in graph else ()
    return found


def are_entangled(parts: Sequence[Deferred]) -> bool:
    """Whether partitions share much of their work, as after a shuffle, so that they are best computed at once."""
    graph = graph_of(value for part in parts[-2:] for value in part.values)
    return len(parts) > 1 and len(_needs(parts[-1], graph) & _needs(parts[-2], graph)) > len(parts) // _SHARED_PART


@dataclass(frozen=True)
class _Detached:
    """A partition that runs its own part of a graph."""

    graph: dict[Any, Any]
    keys: dict[int, Any]
    """The key of each value that is computed, by its place."""
    values: tuple[Any, ...]
    build: Callable[..., Partition]
    rows: int | None

    def batches(self) -> Iterator[Batch]:
        from dask.core import get

        computed = dict(zip(self.keys, get(self.graph, list(self.keys.values())), strict=True))
        return self.build(*(computed.pop(place, value) for place, value in enumerate(self.values))).batches()


def detached(parts: Sequence[Any]) -> Sequence[Partition]:
    """Many partitions that need nothing of each other or of the scheduler, as plain ones that can share a task."""
    if len(parts) < _MANY_PARTITIONS or not isinstance(parts[0], Deferred):
        return parts
    layers = (
        layer for value in parts[0].values if is_delayed(value) for layer in getattr(value.dask, "layers", {}).values()
    )
    if any(layer.annotations for layer in layers):
        return parts
    graph = graph_of(value for part in parts for value in part.values)
    unclaimed, result = set(graph), []
    for part in parts:
        if not (own := _needs(part, graph)) <= unclaimed:
            return parts
        unclaimed -= own
        keys = {place: value.key for place, value in enumerate(part.values) if is_delayed(value)}
        plain = tuple(None if place in keys else value for place, value in enumerate(part.values))
        result.append(_Detached({key: graph[key] for key in own}, keys, plain, part.build, part.rows))
    return result
