"""Where a source, a design and an executor meet: the rows of one fit, ready for any pass."""

from __future__ import annotations

import copy
import math
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import TracebackType
from typing import Any, Generic

from ooreg.blocks import mkl
from ooreg.blocks.block import Engine, Shape
from ooreg.blocks.columns import Columns
from ooreg.design.coding import Coding
from ooreg.design.decode import COMPILED_WORK, Decoded, Decoder
from ooreg.design.design import Design
from ooreg.design.learn import Findings, Survey, learn_design, needs_survey
from ooreg.design.spec import Spec
from ooreg.design.tally import Tally
from ooreg.engine.budget import Budget, sizing_for
from ooreg.engine.cache import BlockCache
from ooreg.engine.checkpoint import RECIPE, Checkpoint
from ooreg.engine.job import Step, group_tasks
from ooreg.engine.runner import Runner, Work, current_client
from ooreg.errors import DataError, warn
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Pass, S, Subsample
from ooreg.sources.base import Batch, Partition, Plan, ReplanError, Sizing, Table, Use, total_rows
from ooreg.sources.dask.deferred import detached
from ooreg.sources.frames.streams import Stream, spooled
from ooreg.sources.frames.table import FrameTable

# Data within these sizes is held whole after one read, and always gets the most accurate route.
_SMALL_CELLS = 100_000
_SMALL_FLOPS = 2e7
_SMALL_BYTES = 1 << 22
_READER_SLACK = 1 << 26
_LEAST_THREADED_SLOTS = 400
_SAMPLE_PARTS = 16
_SAMPLE_SHARE, _EARLY_SAMPLE_SHARE = 10, 20
_LEAST_SAMPLED_ROWS = 400_000
_MOST_SAMPLE_ROWS = 1_000_000


@dataclass
class Counted(Generic[S]):
    state: S
    tally: Tally

    @property
    def rows(self) -> int:
        return self.tally.read

    def merge(self, other: Counted[S]) -> Counted[S]:
        return Counted(self.state.merge(other.state), self.tally.merge(other.tally))  # type: ignore[attr-defined]


@dataclass(frozen=True)
class _Counting(Generic[S]):
    """A pass over blocks, which also tallies their rows."""

    inner: Pass[S]

    @property
    def state_bytes(self) -> int:
        return self.inner.state_bytes

    def start(self) -> Counted[S]:
        return Counted(self.inner.start(), Tally())

    def update(self, state: Counted[S], item: Decoded) -> None:
        state.tally.merge(item.tally)
        if item.block.rows:
            self.inner.update(state.state, item.block)


@dataclass(frozen=True)
class _Head:
    """The first rows of a partition."""

    partition: Partition
    rows: int

    def batches(self) -> Iterator[Batch]:
        left = self.rows
        for batch in self.partition.batches():
            yield batch
            if (left := left - batch.rows) <= 0:
                return


class Dataset:
    """The `Data` that solvers use. Entering it as a context learns the design; leaving it frees threads and workers."""

    def __init__(
        self,
        table: Table,
        spec: Spec,
        options: Options,
        *,
        again: bool,
        model: Any = None,
        earlier: Design | None = None,
    ) -> None:
        """`again` says that the solver will need several passes. `model` is what else a checkpoint must match.

        The offset is taken from the response unless `model` is given, as it is for a GLM. An `earlier` design lends
        the types of its columns, and what it has learned.
        """
        self._spec, self._options, self._linear = spec, options, model is None
        self._uses = spec.uses() if earlier is None else earlier.settled_uses(spec.uses())
        self._types = table.describe(self._uses) if earlier is None else earlier.columns
        self._earlier, self._matrix = earlier, (earlier or table).matrix
        self._client = options.client or (current_client() if table.collection is not None else None)
        again = again or self._client is not None or options.checkpoint is not None or needs_survey(spec, self._types)
        width = 0 if table.matrix is None else 1.5 * table.matrix.entries_per_row
        self._table = table.settle(self._uses, sizing_for(options.memory, 8 * (len(self._uses) + width)), again=again)
        checkpoint: Checkpoint | None = None
        if options.checkpoint is not None:
            settings = [
                getattr(options, name) for name in ("ridge", "solver", "missing", "na_values", "decimal", "thousands")
            ]
            hashed = replace(spec, text=None, clusters=spec.clusters + spec.folds, folds=())
            identity = (hashed, model, settings, options.sep, options.skip_rows, options.types)
            checkpoint = Checkpoint(options.checkpoint, self._table.fingerprint(self._uses), identity, options.encoding)
        self._recipe: int = RECIPE if checkpoint is None else checkpoint.recipe
        self.is_early = self._recipe == 1
        if options.mkl:
            mkl.library()
        self._runner = Runner(options, self._client, checkpoint)
        self._spooled: list[Partition] | None = None
        self._work: Work | None = None
        self._tally: Tally | None = None
        self._coding: Coding | None = None
        self._warned = self._sampled = False
        self.passes = 0

    def __enter__(self) -> Dataset:
        try:
            self.design = learn_design(
                self._spec, self._types, self._matrix, self._survey, self._options.memory, self._earlier
            )
        except BaseException:
            self.__exit__(*sys.exc_info())
            raise
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self._runner.close()
        self._work = None
        if kind is KeyboardInterrupt:
            # A notebook keeps the last traceback, and with it the states and any futures that were half made.
            traceback.clear_frames(trace)

    def _plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        plan = self._table.plan(uses, sizing)
        if self._client is not None and any(isinstance(part, Stream) for part in plan.partitions):
            self._spooled = self._spooled or spooled(self._table.plan(self._uses, sizing).partitions[0])
            return Plan(self._spooled)
        if plan.reader_bytes > sizing.memory + _READER_SLACK and not self._warned:
            self._warned = True
            warn(
                f"Reading one piece of these files takes about {format_bytes(plan.reader_bytes)}, more than "
                f"memory={format_bytes(sizing.memory)!r}. Smaller row groups or shards would take less."
            )
        return plan if self.is_early else replace(plan, partitions=detached(plan.partitions))

    def _budget(self, plan: Plan, sizing: Sizing, row_bytes: float) -> Budget:
        return Budget(sizing.memory, self._runner.threads, int(sizing.batch_rows * row_bytes), plan.reader_bytes)

    def _attempt(self, step: Step, work: Callable[[bool], Work], label: str) -> Any:
        try:
            return self._runner.run(step, work(False), label)
        except ReplanError:
            self._table.stop_guessing()
            return self._runner.run(step, work(True), label)

    def _survey(self, survey: Survey, names: list[str]) -> Findings:
        row_bytes = 16 * len(names)
        sizing = sizing_for(self._options.memory, row_bytes, 20.0 * len(names))

        def work(_: bool) -> Work:
            plan = self._plan({name: self._uses[name] for name in names}, sizing)
            tasks = group_tasks(plan.partitions, sizing.partition_rows)
            return Work(
                tasks, None, self._budget(plan, sizing, row_bytes), BlockCache(0, all_or_none=True), row_bytes, None
            )

        self.passes += 1
        return self._attempt(survey, work, "Finding levels and scales")

    def reserve(self, state_bytes: int, *, keep: bool) -> None:
        self._reserved, self._keep, self._work = state_bytes, keep, None

    def _sizing(self, row_bytes: float) -> Sizing:
        sizing = sizing_for(self._options.memory, row_bytes, self.shape.gram_row_cost, self._reserved)
        # Merging two R factors of p columns takes as long as p / 3 rows do, or more.
        least = math.isqrt(self._reserved // 8) if self._recipe > 2 else 0
        return replace(sizing, partition_rows=max(sizing.partition_rows, least))

    def _blocks(self, anew: bool = False) -> Work:
        if self._work is not None and not anew:
            return self._work
        options, shape, table = self._options, self.shape, self._table
        row_bytes = 8 * max(shape.row_values + 1, len(self._uses))
        sizing = self._sizing(row_bytes)
        plan = self._plan(self._uses, sizing)
        budget = self._budget(plan, sizing, row_bytes)
        is_large = (plan.rows or 0) * shape.gram_row_cost > COMPILED_WORK
        engine = Engine.MKL if options.mkl else Engine.COMPILED if is_large else Engine.PLAIN
        decoder = Decoder(
            self.design, options.missing == "raise", self._linear, engine, not (table.steady or self.is_early)
        )
        if self._keep:
            cache = BlockCache(budget.room(self._reserved), spill=table.slow, copy=table.volatile)
        else:
            cache = BlockCache(min(_SMALL_BYTES, options.memory // 4), copy=table.volatile, all_or_none=True)
        tasks = group_tasks(plan.partitions, sizing.partition_rows)
        only_vectors = self._keep and shape.slots * 8 >= self._reserved
        self._runner.hold_blas(to_one=only_vectors or (len(tasks) > 1 and shape.slots < _LEAST_THREADED_SLOTS))
        self._work = Work(tasks, decoder, budget, cache, row_bytes, decoder)
        return self._work

    def run(self, step: Pass[S]) -> S:
        work = self._blocks()
        self.passes += self._keep or len(work.cache) < len(work.tasks)
        counted = self._attempt(_Counting(step), self._blocks, "Sample" if self._sampled else f"Pass {self.passes}")
        tally = counted.tally
        if self._tally is None:
            self._tally = _checked(tally, quiet=self._sampled)
            if not self._keep and not self.is_small:
                self._blocks().cache.give_up()
        elif not tally.agrees_with(self._tally):
            raise DataError(
                f"The data changed between passes: the first saw {self._tally.read:,} rows, and a later one "
                f"{'other values' if tally.read == self._tally.read else f'{tally.read:,}'}. "
                "Its files must not be written to meanwhile, and a function must give the same rows at each call."
            )
        return counted.state

    def sample(self) -> Subsample | None:
        work = self._blocks()
        share = _EARLY_SAMPLE_SHARE if self.is_early else _SAMPLE_SHARE
        rows = min((self.rows or 0) // share, _MOST_SAMPLE_ROWS, int(work.cache.room / work.row_bytes))
        parts = [part for task in work.tasks for part in task]
        if rows * share < _LEAST_SAMPLED_ROWS or len(parts) < 4 or self._table.collection is not None:
            return None
        if not self.is_early:  # A head is made of whole batches.
            head, sizing = rows // min(len(parts), _SAMPLE_PARTS), self._sizing(work.row_bytes)
            batch_rows = -(-head // -(-head // sizing.batch_rows))
            parts = list(self._plan(self._uses, replace(sizing, batch_rows=batch_rows)).partitions)
        count = min(len(parts), _SAMPLE_PARTS)
        chosen = [parts[(2 * index + 1) * len(parts) // (2 * count)] for index in range(count)]
        # Its blocks are copied, as a view would hold on to the whole of its row group.
        sample, cache = copy.copy(self), BlockCache(work.cache.room, copy=True)
        tasks = group_tasks([_Head(part, rows // count) for part in chosen], rows // 4)
        sample._work = replace(work, tasks=tasks, cache=cache, identity=(work.identity, "sample"))
        sample._sampled = True
        work.cache.room -= min(work.cache.room, int(rows * work.row_bytes))
        return Subsample(sample, share)

    @property
    def shape(self) -> Shape:
        return self.design.shape

    @property
    def rows(self) -> int | None:
        if self._tally is not None:
            return self._tally.used
        return total_rows(part for task in self._blocks().tasks for part in task)

    @property
    def weighted(self) -> bool:
        return self._spec.weights is not None

    @property
    def rereadable(self) -> bool:
        return self._table.rereadable

    @property
    def in_memory(self) -> bool:
        return isinstance(self._table, FrameTable) and self._client is None

    @property
    def is_small(self) -> bool:
        cells = self.tally.read * self.shape.slots
        return self.rereadable and cells <= _SMALL_CELLS and cells * self.shape.slots <= _SMALL_FLOPS

    @property
    def tally(self) -> Tally:
        assert self._tally is not None, "a pass has run"
        return self._tally

    @property
    def coding(self) -> Coding:
        if self._coding is None:
            self._coding = Coding(self.design, self.tally.present)
            self._coding.check_names()
        return self._coding

    def columns(self) -> Columns:
        return self.coding.columns


def _checked(tally: Tally, *, quiet: bool) -> Tally:
    if not tally.read:
        raise DataError("The data has no rows.")
    if not tally.used:
        worst = sorted(tally.missing.items(), key=lambda item: -item[1])[:5]
        causes = [f"{name!r} is missing in {count:,}" for name, count in worst]
        causes += [f"{tally.read - tally.dropped:,} have a weight of zero"] * (tally.read > tally.dropped)
        raise DataError(f"There are no complete rows: of {tally.read:,} rows, {', '.join(causes)}.")
    for name, count in () if quiet else tally.undefined.items():
        warn(f"{name} is undefined (NaN) in {count:,} rows whose inputs are present. Those rows are dropped.")
    return tally
