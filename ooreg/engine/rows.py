"""The complete rows of a dataset, as blocks for any pass. Every pass is checked to have seen the same ones."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic

from ooreg.blocks.block import Engine
from ooreg.blocks.columns import Columns
from ooreg.design.coding import Coding
from ooreg.design.decode import COMPILED_WORK, Decoded, Decoder
from ooreg.design.design import Design
from ooreg.design.tally import Tally
from ooreg.engine.budget import sizing_for
from ooreg.engine.cache import BlockCache
from ooreg.engine.checkpoint import as_hashed
from ooreg.engine.job import Task, group_tasks
from ooreg.engine.reader import Reader
from ooreg.engine.runner import Work
from ooreg.errors import DataError, NoRowsError, count_of, listing, warn
from ooreg.passes.base import Pass, Rows, S, Together, for_task
from ooreg.passes.gram import GramPass
from ooreg.sources.base import Batch, Partition, total_rows

# Data within these sizes is held whole after one read, and always gets the most accurate route.
_SMALL_CELLS = 100_000
_SMALL_FLOPS = 2e7
_SMALL_BYTES = 1 << 22
_LEAST_THREADED_SLOTS = 400
# Where bases make many columns from each that is read, a block is swept several times, and so should stay in the cache.
_EXPANDING, _EXPANDED_BYTES = 3, 16 << 20
_EFFECT_COST = 30
"""Rough nanoseconds that an absorbed effect adds to a row."""
# A sample is a tenth of the rows, from the heads of some partitions, if the data is large enough to repay it.
_SAMPLE_SHARE, _SAMPLE_PARTS, _LEAST_SAMPLE_PARTS = 10, 16, 4
_LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS = 40_000, 1_000_000
_GLANCED_ROWS = 60_000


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

    def for_task(self, index: int) -> _Counting[S]:
        return replace(self, inner=for_task(self.inner, index))

    def start(self) -> Counted[S]:
        return Counted(self.inner.start(), Tally())

    def update(self, state: Counted[S], item: Decoded) -> None:
        state.tally.merge(item.tally)
        if item.block.rows:
            self.inner.update(state.state, item.block)


@dataclass(frozen=True)
class Head:
    """The first rows of a partition."""

    partition: Partition
    rows: int

    def batches(self) -> Iterator[Batch]:
        left = self.rows
        for batch in self.partition.batches():
            yield batch
            if (left := left - batch.rows) <= 0:
                return


class SourceRows:
    def __init__(
        self,
        reader: Reader,
        design: Design,
        state_bytes: int,
        *,
        keep: bool,
        subtract_offset: bool,
        summed: Counted[Any] | None = None,
        without: Any = (),
    ) -> None:
        """`summed` is the state of a `GramPass`, if that has gone along with an earlier pass."""
        self._summed = summed
        self._reader, self._design, self._state_bytes = reader, design, state_bytes
        self._keep, self._subtract_offset, self._without = keep, subtract_offset, without
        self.shape, self.weighted = design.shape, design.spec.weights is not None
        self.rereadable, self.memory = reader.table.rereadable, reader.options.memory
        self._row_bytes = 8 * max(self.shape.row_values + 1, len(reader.uses))
        sizing = sizing_for(self.memory, self._row_bytes, self.shape.gram_row_cost, state_bytes)
        if design.matrix is None and self.shape.dense > _EXPANDING * len(reader.uses):
            sizing = replace(sizing, batch_rows=min(sizing.batch_rows, max(1, int(_EXPANDED_BYTES / self._row_bytes))))
        # Merging two R factors of p columns takes as long as p / 3 rows do, or more.
        self._sizing = replace(sizing, partition_rows=max(sizing.partition_rows, math.isqrt(state_bytes // 8)))
        self._tally: Tally | None = None
        self._reserved = 0
        self.plan()

    def plan(self) -> Work:
        options, table, plan = self._reader.options, self._reader.table, self._reader.plan(self._sizing)
        budget = self._reader.budget(plan, self._sizing, self._row_bytes)
        row_cost = self.shape.gram_row_cost + _EFFECT_COST * len(self._design.spec.formula.effect_factors)
        is_large = (plan.rows or 0) * row_cost > COMPILED_WORK
        engine = Engine.MKL if options.mkl else Engine.COMPILED if is_large else Engine.PLAIN
        strict = options.missing == "raise"
        decoder = Decoder(self._design, strict, self._subtract_offset, engine, not table.steady, self._without)
        if self._keep:
            room = max(0, budget.room(self._state_bytes) - self._reserved)
            cache = BlockCache(room, spill=table.slow, copy=table.volatile)
        else:
            cache = BlockCache(min(_SMALL_BYTES, self.memory // 4), copy=table.volatile, all_or_none=True)
        tasks = group_tasks(plan.partitions, self._sizing.partition_rows)
        identity = replace(decoder, design=replace(self._design, spec=as_hashed(self._design.spec)))
        self._work = Work(tasks, decoder, budget, cache, self._row_bytes, identity)
        return self._work

    def run(self, step: Pass[S]) -> S:
        reader, work = self._reader, self._work
        if self._tally is None:
            only_vectors = self._keep and self.shape.slots * 8 >= self._state_bytes
            is_narrow = len(work.tasks) > 1 and self.shape.slots < _LEAST_THREADED_SLOTS
            reader.runner.hold_blas(to_one=only_vectors or is_narrow)
        counted, self._summed = self._summed, None
        if counted is None or not isinstance(step, GramPass) or step.shift is not None or step.sparse_budget:
            if self._keep or len(work.cache) < len(work.tasks):
                reader.passes += 1
            counted = reader.run(_Counting(step), work, self.plan, f"Pass {reader.passes}")
        if self._tally is None:
            self._tally = _with_rows(counted.tally)
            for name, count in self._tally.undefined.items():
                rows = count_of(count, "row")
                warn(f"{name} is undefined (NaN) in {rows} whose inputs are present. Such rows are dropped.")
            if not self._keep and not self.is_small:
                self._work.cache.give_up()
        _check_same(counted.tally, self._tally)
        return counted.state

    def reserve(self, size: int) -> None:
        """Before any pass: leave so much of this process's memory to the solver, and keep fewer blocks."""
        self._reserved = 0 if self._reader.runner.is_remote else size
        self._work.cache.room = max(0, self._work.cache.room - self._reserved)

    def run_last(self, step: Pass[S]) -> S:
        kept = self._work
        if len(kept.cache) or self._reader.table.slow or self._reader.runner.is_remote:
            return self.run(step)
        self._work = replace(kept, cache=BlockCache(0, all_or_none=True))
        self._work.cache.give_up()
        state = self.run(step)
        self._work = kept
        return state

    @property
    def tally(self) -> Tally:
        """What became of the rows. It takes a pass only if none has run."""
        if self._tally is None:
            self.run(Together(()))
        assert self._tally is not None
        return self._tally

    @property
    def count(self) -> int:
        if self._tally is None:
            return total_rows(part for task in self._work.tasks for part in task) or 0
        return self._tally.used

    @property
    def is_small(self) -> bool:
        if self._tally is None and self.count > _SMALL_CELLS:  # Then it takes no pass to tell.
            return False
        cells = self.tally.read * self.shape.slots
        return self.rereadable and cells <= _SMALL_CELLS and cells * self.shape.slots <= _SMALL_FLOPS

    @functools.cached_property
    def coding(self) -> Coding:
        coding = Coding(self._design, self.tally.present)
        coding.check_names()
        if lone := coding.lone_levels():
            warn(f"{listing(lone)} has only one level in the complete rows, so it adds no column.")
        return coding

    def columns(self) -> Columns:
        return self.coding.columns

    def sample(self, *, glance: bool = False) -> Rows | None:
        if self._summed is not None:  # The first pass is already made.
            return None
        work, parts = self._work, sum(map(len, self._work.tasks))
        rows = min(self.count // _SAMPLE_SHARE, _MOST_SAMPLE_ROWS)
        rows = rows if glance else min(rows, int(work.cache.room / work.row_bytes))
        if rows < _LEAST_SAMPLE_ROWS or parts < _LEAST_SAMPLE_PARTS or self._reader.table.collection is not None:
            return None
        if glance:
            tasks: list[Task] = [(Head(work.tasks[0][0], min(rows, _GLANCED_ROWS)),)]
            cache = BlockCache(work.cache.room, copy=True)
            return _SampledRows(self, replace(work, tasks=tasks, cache=cache, identity=(work.identity, "glance")))
        # The sample reads whole batches, so shrink them to fit its share of each partition.
        head = rows // min(parts, _SAMPLE_PARTS)
        batch_rows = math.ceil(head / math.ceil(head / self._sizing.batch_rows))
        every = self._reader.plan(replace(self._sizing, batch_rows=batch_rows)).partitions
        count = min(len(every), _SAMPLE_PARTS)
        heads = [Head(every[(2 * index + 1) * len(every) // (2 * count)], rows // count) for index in range(count)]
        # Its blocks are copied, as a view would hold on to the whole of its row group.
        tasks, cache = group_tasks(heads, rows // _LEAST_SAMPLE_PARTS), BlockCache(work.cache.room, copy=True)
        work.cache.room -= min(work.cache.room, int(rows * work.row_bytes))
        return _SampledRows(self, replace(work, tasks=tasks, cache=cache, identity=(work.identity, "sample")))


class _SampledRows(SourceRows):
    """The heads of some partitions. Passes over them are not counted, and give no warnings."""

    def __init__(self, whole: SourceRows, work: Work) -> None:
        vars(self).update(vars(whole), _work=work, _tally=None)

    def columns(self) -> Columns:
        return Coding(self._design, self.tally.present).columns

    def run(self, step: Pass[S]) -> S:
        counted = self._reader.run(_Counting(step), self._work, self._give_up, "Sample")
        self._tally = _with_rows(counted.tally)
        return counted.state

    def _give_up(self) -> Work:
        raise DataError("The sample's partitions were cut in the wrong places.")


def _with_rows(tally: Tally) -> Tally:
    if not tally.read:
        raise NoRowsError("The data has no rows.")
    if not tally.used:
        worst = sorted(tally.missing.items(), key=lambda item: -item[1])[:5]
        causes = [f"{name!r} is missing in {count:,}" for name, count in worst]
        if tally.read > tally.dropped:
            causes.append(f"{count_of(tally.read - tally.dropped, 'has', 'have')} a weight of zero")
        raise NoRowsError(f"There are no complete rows: of {count_of(tally.read, 'row')}, {', '.join(causes)}.")
    return tally


def _check_same(later: Tally, first: Tally) -> None:
    if later is not first and not later.agrees_with(first):
        raise DataError(
            f"The data changed between passes: the first saw {first.read:,} rows, and a later one "
            f"{'other values' if later.read == first.read else f'{later.read:,}'}. "
            "Its files must not be written to meanwhile, and a function must give the same rows at each call."
        )
