"""One pass of a fitted model over new rows, on threads or on Dask, for a result that is small."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from ooreg.design.design import Design
from ooreg.engine.budget import sizing_for
from ooreg.engine.cache import BlockCache
from ooreg.engine.job import group_tasks
from ooreg.engine.reader import Reader
from ooreg.engine.runner import Runner, Work, client_for
from ooreg.options import Options
from ooreg.sources.base import Table, Use

_WORKING_VALUES = 8
"""Vectors that a pass makes for a batch, besides its columns."""
_ROW_COST = 200.0
"""In rough nanoseconds."""


def run_pass(
    step: Any, design: Design, table: Table, uses: Mapping[str, Use], options: Options, label: str, least_bytes: int
) -> Any:
    """`step` is a pass, and also the decoder of a task's batches. Its state starts with `least_bytes`."""
    row_bytes = 8 * (2 * design.shape.row_values + len(uses) + _WORKING_VALUES)
    sizing = sizing_for(options.memory, row_bytes, _ROW_COST, least_bytes)
    with contextlib.closing(Runner(options, client_for(table, options), None)) as runner:
        reader = Reader(table, uses, options, runner)

        def work() -> Work:
            plan = reader.plan(sizing)
            tasks, budget = group_tasks(plan.partitions, sizing.partition_rows), reader.budget(plan, sizing, row_bytes)
            return Work(tasks, step, budget, BlockCache(0, all_or_none=True), row_bytes, None)

        return reader.run(step, work(), work, label)
