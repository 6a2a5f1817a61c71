"""Reading a table for a fit: how it is cut into tasks, and where the passes over them run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ooreg.engine.budget import Budget
from ooreg.engine.job import Step
from ooreg.engine.runner import Runner, Work
from ooreg.errors import warn
from ooreg.options import Options, format_bytes
from ooreg.sources.base import Partition, Plan, ReplanError, Sizing, Table, Use
from ooreg.sources.dask.deferred import detached
from ooreg.sources.frames.streams import Stream, resized, spooled

_READER_SLACK = 1 << 26
"""What a reader may take beyond the budget without a warning."""


class Reader:
    def __init__(self, table: Table, uses: Mapping[str, Use], options: Options, runner: Runner) -> None:
        self.table, self.uses, self.options, self.runner = table, uses, options, runner
        self.passes = 0
        self._spooled: list[Partition] | None = None
        self._has_warned = False

    def plan(self, sizing: Sizing, names: list[str] | None = None) -> Plan:
        """For these columns, or all that the model uses."""
        plan = self.table.plan({name: self.uses[name] for name in names or self.uses}, sizing)
        if self.runner.is_remote and any(isinstance(part, Stream) for part in plan.partitions):
            self._spooled = self._spooled or spooled(self.table.plan(self.uses, sizing).partitions[0])
            return Plan(resized(self._spooled, sizing))
        if plan.reader_bytes > sizing.memory + _READER_SLACK and not self._has_warned:
            self._has_warned = True
            warn(
                f"Reading one piece of these files takes about {format_bytes(plan.reader_bytes)}, more than "
                f"memory={format_bytes(sizing.memory)!r}. Smaller row groups or shards would take less."
            )
        return replace(plan, partitions=detached(plan.partitions))

    def budget(self, plan: Plan, sizing: Sizing, row_bytes: float) -> Budget:
        batch_bytes = int(sizing.batch_rows * row_bytes)
        return Budget(sizing.memory, self.runner.threads, batch_bytes, plan.reader_bytes, plan.shared_bytes)

    def run(self, step: Step, work: Work, replan: Callable[[], Work], label: str) -> Any:
        """If a text file turns out to have been cut in the wrong places, it is cut exactly, and the pass runs again."""
        try:
            return self.runner.run(step, work, label)
        except ReplanError:
            self.table.stop_guessing()
            return self.runner.run(step, replan(), label)
