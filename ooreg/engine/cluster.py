"""Tasks on a dask.distributed cluster. Workers read their own partitions, and only states travel.

Every task is a pure function of its inputs, so Dask can run it again when a worker is lost, and each state enters the
merge tree exactly once. Our objects travel as pickled bytes, which Dask neither walks nor takes for keys.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import pickle
import pkgutil
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle

import ooreg
from ooreg.engine.blas import blas_threads
from ooreg.engine.graph import merge_states, merge_tree
from ooreg.engine.job import Decode, Step, Task, fold, items_of
from ooreg.engine.threads import result_of
from ooreg.errors import ClusterError
from ooreg.passes.base import for_task
from ooreg.sources.base import total_rows
from ooreg.sources.dask.deferred import Deferred, Graph, is_delayed

_MOST_INLINE_BYTES = 1 << 13
_KEPT_OVERHEAD = 10_000
_VERSION_NAME = "ooreg:__version__"


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        if not client.nthreads():  # A worker without ooreg would die on its first task, before it could be asked.
            with contextlib.suppress(ImportError), _failures_explained():
                result_of(client.submit(pkgutil.resolve_name, _VERSION_NAME, pure=False))
        found = client.run(pkgutil.resolve_name, _VERSION_NAME, on_error="return")
        try:
            found["the scheduler"] = client.run_on_scheduler(pkgutil.resolve_name, _VERSION_NAME)
        except ImportError as error:
            found["the scheduler"] = error
        for place, version in found.items():
            _check_version(ooreg.__version__, version, place if place == "the scheduler" else f"the worker {place}")
        threads = client.nthreads()
        self.workers, self.threads = max(1, len(threads)), max(1, sum(threads.values()))
        self._futures: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def tracked(self, future: Any) -> Any:
        self._futures[id(future)] = future
        return future

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """As a task's result, unlike scattered data, a value survives the loss of a worker."""
        return self.tracked(self.client.submit(function, *arguments, key=f"ooreg_share-{uuid.uuid4().hex}"))

    def share(self, value: Any) -> Any:
        return self.submit(_unpack, ooreg.__version__, pickle.dumps(value))

    def close(self) -> None:
        """Let go of every task, which stops those that wait and frees the workers' memory.

        A traceback may still hold futures, so this does not wait for them to be collected. Cancelling would also reach
        the caller's own tasks on the same collection.
        """
        for future in list(self._futures.values()):
            future.release()
        self._futures.clear()


class Loaded:
    """Some tasks on a cluster, with the blocks that workers keep of them for as long as this object lives."""

    def __init__(
        self, cluster: Cluster, tasks: Sequence[Task], decode: Decode | None, room: int, row_bytes: float
    ) -> None:
        """`room` is what each worker may spend on keeping blocks."""
        self._cluster, self._tasks, self._decode = cluster, tasks, cluster.share(decode)
        self._packed: dict[int, Any] = {}
        self._kept: dict[int, Any] = {}
        self._unweighed: list[int] = []
        total = room * cluster.workers
        self._allowances = []
        left = total
        for task in tasks:
            rows = total_rows(task)
            allowance = total // len(tasks) if rows is None else int(1.25 * rows * row_bytes) + _KEPT_OVERHEAD
            left -= allowance
            self._allowances.append(allowance if room and left >= 0 else 0)

    def _inputs(self, index: int) -> tuple[Any, ...]:
        """What a worker rebuilds a task from: its pickled form, then any blocks that Dask computes for it."""
        task, blocks = self._tasks[index], []
        if task and isinstance(part := task[0], Deferred):
            blocks = list(filter(is_delayed, part.values))
            task = (replace(part, values=tuple(None if is_delayed(value) else value for value in part.values)),)
        if index not in self._packed:
            payload = cloudpickle.dumps(task)
            # Rows from the client's own memory are sent once, not with every pass.
            self._packed[index] = self._cluster.submit(bytes, payload) if len(payload) > _MOST_INLINE_BYTES else payload
        return self._packed[index], *blocks

    def _launch(self, step: Any, wave: range, depth: int) -> Any:
        """Submit a wave as one graph, and return the future of its merged state."""
        graph, keeping, leaves = Graph(), {}, []
        for index in wave:
            kept, inputs = self._kept.get(index), () if index in self._kept else self._inputs(index)
            if kept is None and self._allowances[index]:
                kept = keeping[index] = graph.add("keep", _keep, self._decode, self._allowances[index], *inputs)
            leaves.append(graph.add("fold", _fold, ooreg.__version__, step, index, self._decode, kept, *inputs))
        root = merge_tree(
            leaves, functools.partial(graph.add, "merge", functools.partial(merge_states, depth, fresh=True))
        )
        result, *futures = map(
            self._cluster.tracked, graph.run(self._cluster.client.get, [root, *keeping.values()], sync=False)
        )
        self._kept.update(zip(keeping, futures, strict=True))
        self._unweighed += keeping
        return result

    def _forget_oversized(self) -> None:
        """Tasks that outgrew their allowance are read anew in each pass."""
        keys, self._unweighed = {index: self._kept[index].key for index in self._unweighed}, []
        sizes = self._cluster.client.nbytes(list(keys.values()), summary=False)
        for index, key in keys.items():
            if sizes.get(key, 0) < _KEPT_OVERHEAD:
                del self._kept[index]
                self._allowances[index] = 0

    def results(self, step: Step, waves: Iterator[range], depth: int) -> Generator[tuple[range, Any], None, None]:
        """The merged state of each wave of tasks. The scheduler has two waves at a time."""
        shared, pending = self._cluster.share(step), deque[tuple[range, Any]]()
        with _failures_explained():
            while True:
                for wave in itertools.islice(waves, 2 - len(pending)):
                    pending.append((wave, self._launch(shared, wave, depth)))
                if not pending:
                    break
                wave, root = pending[0]
                state = result_of(root)
                pending.popleft()
                yield wave, state
            if self._unweighed:
                self._forget_oversized()


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    from distributed import CancelledError, KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"Workers keep dying on one task, perhaps for lack of memory; lower memory=. {error}"
        ) from error
    except (CancelledError, CommClosedError, ClosedClientError) as error:
        raise ClusterError(f"The scheduler was lost, or the work was cancelled there: {error}") from error


def _check_version(wanted: str, found: Any, place: str) -> None:
    if isinstance(found, BaseException):
        raise ClusterError(f"ooreg cannot be imported on {place} ({found}). Install ooreg {wanted} there.")
    if found != wanted:
        raise ClusterError(f"The client has ooreg {wanted}, but {place} has {found}. Install the same version on both.")


def _unpack(version: str, payload: bytes) -> Any:
    _check_version(version, ooreg.__version__, "a worker")
    return pickle.loads(payload)


def _items(decode: Decode | None, payload: bytes, *blocks: Any) -> Iterator[Any]:
    task, computed = pickle.loads(payload), iter(blocks)
    if blocks:
        task = (task[0].build(*(next(computed) if value is None else value for value in task[0].values)),)
    return items_of(task, decode)


class _Kept:
    """A task's blocks on a worker. Dask asks for their size, and so runs later passes where they lie."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __sizeof__(self) -> int:
        return _KEPT_OVERHEAD + sum(item.nbytes for item in self.items)


def _keep(decode: Decode, allowance: int, *inputs: Any) -> _Kept | None:
    items = []
    with blas_threads(1):
        for item in _items(decode, *inputs):
            items.append(item.packed())
            allowance -= items[-1].nbytes
            if allowance < 0:
                return None
    return _Kept(items)


def _fold(version: str, step: Step, index: int, decode: Decode | None, kept: _Kept | None, *inputs: Any) -> Any:
    _check_version(version, ooreg.__version__, "a worker")
    step = for_task(step, index)
    with blas_threads(1):
        return fold(step, _items(decode, *inputs) if kept is None else (item.unpacked() for item in kept.items))
