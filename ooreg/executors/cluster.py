"""Tasks on a dask.distributed cluster. Workers read their own partitions, and only states travel.

Every task is a pure function of its inputs, so Dask can run it again when a worker is lost, and each state enters the
merge tree exactly once. Our objects travel as pickled bytes, which Dask neither walks nor takes for keys.
"""

from __future__ import annotations

import functools
import itertools
import pickle
import pkgutil
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import ooreg
from ooreg.errors import ClusterError
from ooreg.executors.blas import blas_threads
from ooreg.executors.graph import merge_states, merge_tree, waves
from ooreg.executors.job import Decode, Step, Task, fold, items_of, task_rows
from ooreg.executors.threads import result_of
from ooreg.sources.base import Deferred

_WAVE = 1024
_KEPT_OVERHEAD = 10_000
_VERSION_NAME = "ooreg:__version__"


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._name, self._numbers = uuid.uuid4().hex[:8], itertools.count()
        found = client.run(pkgutil.resolve_name, _VERSION_NAME, on_error="return")
        try:
            found["the scheduler"] = client.run_on_scheduler(pkgutil.resolve_name, _VERSION_NAME)
        except ImportError as error:
            found["the scheduler"] = error
        for place, version in found.items():
            _check_version(ooreg.__version__, version, place if place == "the scheduler" else f"the worker {place}")
        threads = client.nthreads()
        self._workers, self._threads = max(1, len(threads)), max(1, sum(threads.values()))
        self._tasks: Sequence[Task] = ()
        self._futures: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def load(self, tasks: Sequence[Task], decode: Decode | None, room: int, row_bytes: float) -> None:
        """Take on new tasks. `room` is what each worker may spend on keeping blocks."""
        self.close()
        self._tasks, self._decode = tasks, self._share(decode)
        self._packed: dict[int, tuple[Any, ...]] = {}
        self._kept: dict[int, Any] = {}
        self._settled = False
        total = room * self._workers
        self._allowances = []
        left = total
        for task in tasks:
            rows = task_rows(task)
            allowance = total // len(tasks) if rows is None else int(1.25 * rows * row_bytes) + _KEPT_OVERHEAD
            left -= allowance
            self._allowances.append(allowance if room and left >= 0 else 0)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        name = getattr(function, "func", function).__name__.strip("_")
        return self._tracked(
            self._client.submit(function, *arguments, key=f"ooreg_{name}-{self._name}-{next(self._numbers)}")
        )

    def _tracked(self, future: Any) -> Any:
        self._futures[id(future)] = future
        return future

    def _share(self, value: Any) -> Any:
        """Send a value once. As a task's result, unlike scattered data, it survives the loss of a worker."""
        return self._submit(_unpack, ooreg.__version__, pickle.dumps(value))

    def _inputs(self, indices: Sequence[int]) -> dict[int, tuple[Any, ...]]:
        """For each task, the arguments from which a worker rebuilds it."""
        from dask.base import is_dask_collection

        deferred = {i: task[0] for i in indices if (task := self._tasks[i]) and isinstance(task[0], Deferred)}
        lazy = [value for part in deferred.values() for value in part.values if is_dask_collection(value)]
        futures = map(self._tracked, self._client.compute(lazy) if lazy else ())
        inputs = {}
        for index in indices:
            if index in deferred:
                values = [next(futures) if is_dask_collection(v) else self._share(v) for v in deferred[index].values]
                inputs[index] = (pickle.dumps(deferred[index].build), *values)
                continue
            if index not in self._packed:
                payload = pickle.dumps(self._tasks[index])
                # Rows from the client's own memory are sent once, not with every pass.
                self._packed[index] = (self._submit(bytes, payload) if len(payload) > 1 << 16 else payload,)
            inputs[index] = self._packed[index]
        return inputs

    def _launch(self, step: Any, wave: range, depth: int) -> Any:
        inputs = self._inputs([index for index in wave if index not in self._kept])
        leaves = []
        for index in wave:
            if self._allowances[index] and index not in self._kept:
                self._kept[index] = self._submit(_keep, self._decode, self._allowances[index], *inputs[index])
            kept = self._kept.get(index)
            leaves.append(self._submit(_fold, ooreg.__version__, step, self._decode, kept, *inputs.get(index, ())))
        return merge_tree(leaves, functools.partial(self._submit, functools.partial(merge_states, depth, fresh=True)))

    def _forget_oversized(self) -> None:
        """Tasks that outgrew their allowance are read anew in each pass."""
        sizes = self._client.nbytes([future.key for future in self._kept.values()], summary=False)
        for index, future in list(self._kept.items()):
            if sizes.get(future.key, 0) < _KEPT_OVERHEAD:
                del self._kept[index]
                self._allowances[index] = 0

    def results(self, step: Step, first: int, depth: int, *, watched: bool) -> Generator[tuple[range, Any], None, None]:
        """The merged state of each wave of tasks. `watched` asks for small waves, for checkpoints or progress."""
        from distributed import KilledWorker

        size = 1 << max(4 * self._threads - 1, len(self._tasks) // 64).bit_length() if watched else _WAVE
        shared, pending = self._share(step), deque[tuple[range, Any]]()
        remaining = waves(first, len(self._tasks), size)
        try:
            while True:
                for wave in itertools.islice(remaining, 2 - len(pending)):
                    pending.append((wave, self._launch(shared, wave, depth)))
                if not pending:
                    break
                wave, root = pending[0]
                state = result_of(root)
                pending.popleft()
                yield wave, state
            if self._kept and not self._settled:
                self._forget_oversized()
                self._settled = True
        except KilledWorker as error:
            raise ClusterError(
                f"Workers keep dying on one task, perhaps for lack of memory; lower memory=. {error}"
            ) from error

    def close(self) -> None:
        """Let go of every task, which stops those that wait and frees the workers' memory.

        A traceback may still hold futures, so this does not wait for them to be collected. Cancelling would also reach
        the caller's own tasks on the same collection.
        """
        for future in list(self._futures.values()):
            future.release()
        self._futures.clear()


def _check_version(wanted: str, found: Any, place: str) -> None:
    if isinstance(found, BaseException):
        raise ClusterError(f"ooreg cannot be imported on {place} ({found}). Install ooreg {wanted} there.")
    if found != wanted:
        raise ClusterError(f"The client has ooreg {wanted}, but {place} has {found}. Install the same version on both.")


def _unpack(version: str, payload: bytes) -> Any:
    _check_version(version, ooreg.__version__, "a worker")
    return pickle.loads(payload)


def _items(decode: Decode | None, payload: bytes, *values: Any) -> Iterator[Any]:
    task = pickle.loads(payload)
    return items_of((task(*values),) if values else task, decode)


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
            allowance -= item.nbytes
            if allowance < 0:
                return None
            items.append(item)
    return _Kept(items)


def _fold(version: str, step: Step, decode: Decode | None, kept: _Kept | None, *inputs: Any) -> Any:
    _check_version(version, ooreg.__version__, "a worker")
    with blas_threads(1):
        return fold(step, _items(decode, *inputs) if kept is None else kept.items)
