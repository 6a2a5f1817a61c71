"""Running the passes of one fit, wherever its options say."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ooreg.blocks.cores import usable_cores
from ooreg.engine.blas import blas_threads
from ooreg.engine.budget import Budget
from ooreg.engine.cache import BlockCache
from ooreg.engine.checkpoint import Checkpoint
from ooreg.engine.graph import run_graph, wave_size, waves
from ooreg.engine.job import Decode, Merger, Step, Task, deferred_parts, fold, items_of
from ooreg.engine.progress import Progress
from ooreg.engine.threads import Threads
from ooreg.options import Options
from ooreg.passes.base import for_task
from ooreg.sources.base import Table, total_rows
from ooreg.sources.dask.deferred import Deferred, are_entangled
from ooreg.sources.dask.table import scheduler_for

if TYPE_CHECKING:
    from ooreg.engine.cluster import Cluster, Loaded

_LARGE_STATE = 1 << 24


@dataclass(frozen=True, eq=False)
class Work:
    """Rows to make passes over."""

    tasks: Sequence[Task]
    decode: Decode | None
    budget: Budget
    cache: BlockCache
    row_bytes: float
    identity: Any
    """What decides the items, besides the data: part of the name of each checkpointed pass."""

    @functools.cached_property
    def counts(self) -> list[int | None]:
        return list(map(total_rows, self.tasks))

    @functools.cached_property
    def deferred(self) -> list[Deferred]:
        return deferred_parts(self.tasks)

    @functools.cached_property
    def entangled(self) -> bool:
        return are_entangled(self.deferred)


def client_for(table: Table, options: Options) -> Any:
    """The caller's client; or, for a Dask collection, the one that its own `compute` would use."""
    if options.client is not None or table.collection is None:
        return options.client
    owner = getattr(scheduler_for(table.collection, None), "__self__", None)
    return owner if hasattr(owner, "run_on_scheduler") else None


def _fold_task(step: Step, decode: Decode | None, task: Task) -> Any:
    return fold(step, items_of(task, decode))


class Runner:
    def __init__(self, options: Options, client: Any, checkpoint: Checkpoint | None) -> None:
        self.threads = options.threads or usable_cores()
        self._checkpoint = checkpoint
        self._progress = Progress(options.progress)
        self._local = Threads(self._progress.advance)
        self._cluster: Cluster | None = None
        self._loaded: weakref.WeakKeyDictionary[Work, Loaded] = weakref.WeakKeyDictionary()
        self._exit, self._held = contextlib.ExitStack(), contextlib.ExitStack()
        if client is not None:
            from ooreg.engine import cluster

            self._cluster = cluster.Cluster(client)
        if options.threads is not None:
            self._exit.enter_context(blas_threads(options.threads))

    @property
    def is_remote(self) -> bool:
        return self._cluster is not None

    def hold_blas(self, *, to_one: bool) -> None:
        """For a solver of little algebra, between passes too: idle BLAS threads spin on the cores that passes need."""
        self._held.close()
        if to_one:
            self._held.enter_context(blas_threads(1))

    def close(self) -> None:
        self._held.close()
        self._local.close()
        self._progress.close()
        self._exit.close()
        if self._cluster is not None:
            self._cluster.close()

    def run(self, step: Step, work: Work, label: str) -> Any:
        merger, path = Merger(work.budget.merge_depth(step.state_bytes)), ""
        if self._checkpoint is not None:
            path = self._checkpoint.path_for(step, work.identity, work.counts, work.budget.memory)
            merger = self._checkpoint.load(path) or merger
        if merger.count == len(work.tasks):
            return merger.finish()
        first, left = merger.count, work.counts[merger.count :]
        self._progress.begin(label, None if None in left else sum(count or 0 for count in left), len(left))
        with contextlib.closing(self._results(step, work, merger)) as results:
            for count, state in results:
                merger.add(state, count)
                del state  # Else it would stay alive beside the next one.
                self._progress.tasks_done(merger.count - first)
                if self._checkpoint is not None and merger.count < len(work.tasks):
                    self._checkpoint.save(path, merger, finished=False)
        state = merger.finish()
        if self._checkpoint is not None:
            self._checkpoint.save(path, merger, finished=True)
        return state

    def compute(self, job: Callable[[int, Callable[[int], None]], Any], count: int, workers: int) -> list[Any]:
        """Between passes: `job(index, tick)` for each index, on local threads. `tick` moves the bar, or raises."""
        workers = max(1, min(workers, self.threads, count))
        with blas_threads(1), contextlib.closing(self._local.map(job, range(count), workers, count)) as results:
            return list(results)

    def announce(self, label: str, total: int, unit: str) -> None:
        """Show the progress of what `compute` does next."""
        self._progress.begin(label, total, 1, unit)

    def remembered(self, inputs: Callable[[], Any], compute: Callable[[], Any]) -> Any:
        """A result that takes no pass, from the checkpoint if it is there. `inputs` gives all that it depends on."""
        if self._checkpoint is None:
            return compute()
        if (merger := self._checkpoint.load(path := self._checkpoint.path_for(inputs()))) is None:
            self._checkpoint.save(path, merger := Merger(0, 1, [0], [compute()]), finished=True)
        return merger.finish()

    def _results(self, step: Step, work: Work, merger: Merger) -> Generator[tuple[int, Any], None, None]:
        """The states of successive runs of tasks, each with the length of its run."""
        tasks, first = work.tasks, merger.count
        if self._cluster is not None:
            yield from self._remote_results(self._cluster, step, work, merger)
            return
        workers = min(work.budget.workers(step.state_bytes, work.cache.used), len(tasks))

        def run(index: int, task: Task, tick: Callable[[int], None] = self._progress.advance) -> Any:
            return fold(for_task(step, index), work.cache.items(index, lambda: items_of(task, work.decode)), tick)

        # BLAS gets one thread for each task, so the bits do not depend on the cores, unless large states idle some.
        share = max(1, self.threads // workers) if step.state_bytes > _LARGE_STATE else 1
        with blas_threads(share) if len(tasks) > 1 else contextlib.nullcontext():
            if work.deferred and len(work.cache) < len(tasks):
                size = wave_size(len(tasks), workers, watched=self._checkpoint is not None, entangled=work.entangled)
                for wave in waves(first, len(tasks), size):
                    is_kept, portable = work.cache.__contains__, functools.partial(_fold_task, step, work.decode)
                    yield len(wave), run_graph(run, portable, work.deferred, wave, is_kept, workers, merger.depth)
                return
            window = work.budget.window(step.state_bytes, work.cache.used)
            states = self._local.map(lambda i, tick: run(i, tasks[i], tick), range(first, len(tasks)), workers, window)
            with contextlib.closing(states):
                yield from map(lambda state: (1, state), states)  # noqa: C417 - a loop's variable would hold the state

    def _remote_results(
        self, cluster: Cluster, step: Step, work: Work, merger: Merger
    ) -> Generator[tuple[int, Any], None, None]:
        from ooreg.engine.cluster import Loaded

        if work not in self._loaded:
            room = 0 if work.cache.all_or_none else work.cache.room
            self._loaded[work] = Loaded(cluster, work.tasks, work.decode, room, work.row_bytes)
        watched = self._checkpoint is not None or self._progress.wanted
        size = wave_size(len(work.tasks), cluster.threads, watched=watched, entangled=work.entangled)
        with contextlib.closing(
            self._loaded[work].results(step, waves(merger.count, len(work.tasks), size), merger.depth)
        ) as results:
            for wave, state in results:
                self._progress.advance(getattr(state, "rows", 0) or sum(work.counts[i] or 0 for i in wave))
                yield len(wave), state
