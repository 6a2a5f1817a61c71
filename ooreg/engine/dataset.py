"""Where a source, a design and an executor meet. Opening a dataset learns its design; closing it frees the workers."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ooreg.blocks import mkl
from ooreg.design.decode import COMPILED_WORK
from ooreg.design.design import Design
from ooreg.design.knots import with_smooths
from ooreg.design.learn import Findings, Survey, learn_design, needs_survey
from ooreg.design.spec import Spec
from ooreg.design.subset import no_rows_in, with_subset
from ooreg.engine.budget import sizing_for
from ooreg.engine.cache import BlockCache
from ooreg.engine.checkpoint import checkpoint_for
from ooreg.engine.job import group_tasks
from ooreg.engine.learning import Learned, survey_with_gram
from ooreg.engine.reader import Reader
from ooreg.engine.rows import Counted, SourceRows
from ooreg.engine.runner import Runner, Work, client_for
from ooreg.errors import FormulaError, NoRowsError
from ooreg.linalg.gram import Gram
from ooreg.options import Options
from ooreg.sources.base import Table, total_rows
from ooreg.sources.frames.table import FrameTable

# For each column of a row in a survey: bytes, and rough nanoseconds.
_SURVEY_BYTES, _SURVEY_COST = 16, 20.0
_VALUES_PER_ENTRY = 1.5


@dataclass(frozen=True)
class Dataset:
    design: Design
    _reader: Reader
    _is_linear: bool
    _summed: list[Counted[Gram]]
    """The Gram pass, if it went along with the survey, until some rows have taken it."""

    def rows(self, state_bytes: int, *, keep: bool = False, without: Any = ()) -> SourceRows:
        """Rows for passes whose largest state has this size. `keep` holds their blocks for many passes.

        `without` pairs factors with flags for the levels whose rows are left out.
        """
        summed = self._summed.pop() if self._summed else None
        return SourceRows(
            self._reader,
            self.design,
            state_bytes,
            keep=keep,
            subtract_offset=self._is_linear,
            summed=summed,
            without=without,
        )

    @property
    def passes(self) -> int:
        return self._reader.passes

    @property
    def runner(self) -> Runner:
        """For long work between passes: its threads, progress bar and checkpoint."""
        return self._reader.runner

    @property
    def in_memory(self) -> bool:
        """Whether a pass costs no reading."""
        return isinstance(self._reader.table, FrameTable) and not self._reader.runner.is_remote


@contextlib.contextmanager
def open_dataset(
    table: Table,
    spec: Spec,
    options: Options,
    *,
    again: bool,
    family: Any = None,
    earlier: Design | None = None,
    gram_slots: int = 0,
    tuned: bool = False,
    learns: bool = True,
) -> Iterator[Dataset]:
    """`again` says that the solver will need several passes. Without a `family`, the offset is taken from the response.

    An `earlier` design lends the types of its columns, and what it has learned. `gram_slots` says that the first
    pass will be a `GramPass`, if the design has at most so many slots. `tuned` says that the model will penalise
    any smooths and random effects. For the very rows that `earlier` came from, `learns` is False.
    """
    if spec.formula.is_tuned and not tuned:
        raise FormulaError(
            "Smooths and random effects do not go with several responses, a multinomial family or a penalty path. "
            "Use ns(x, df=) or a factor there."
        )
    uses = spec.uses() if earlier is None else earlier.settled_uses(spec.uses())
    table = with_subset(table, spec.subset, uses)
    types, matrix = table.describe(uses) if earlier is None else earlier.columns, (earlier or table).matrix
    client = client_for(table, options)
    again = again or client is not None or options.checkpoint is not None or needs_survey(spec, types)
    width = 0 if table.matrix is None else _VALUES_PER_ENTRY * table.matrix.entries_per_row
    table = table.settle(uses, sizing_for(options.memory, 8 * (len(uses) + width)), again=again)
    checkpoint = checkpoint_for(table, uses, spec, family, options)
    if options.mkl:
        mkl.library()
    with contextlib.closing(Runner(options, client, checkpoint)) as runner:
        reader = Reader(table, uses, options, runner)
        try:
            learned: list[Learned] = []

            def run(survey: Survey, names: list[str]) -> Findings:
                if gram_slots and (state := survey_with_gram(reader, survey, spec, gram_slots)) is not None:
                    learned.append(state)
                    return state.findings
                return _survey(reader, survey, names)

            design = (
                earlier if earlier and not learns else learn_design(spec, types, matrix, run, options.memory, earlier)
            )
            design = with_smooths(design, run, options.memory)
            yield Dataset(design, reader, family is None, learned.pop().summed(design) if learned else [])
        except NoRowsError as error:
            raise error if spec.subset is None else no_rows_in(spec.subset, error) from None
        except KeyboardInterrupt as interrupt:
            # A notebook keeps the last traceback, and with it the states and any futures that were half made.
            traceback.clear_frames(interrupt.__traceback__)
            raise


def _survey(reader: Reader, survey: Survey, names: list[str]) -> Findings:
    row_bytes = _SURVEY_BYTES * len(names)
    sizing = sizing_for(reader.options.memory, row_bytes, _SURVEY_COST * len(names))

    def work() -> Work:
        plan = reader.plan(sizing, names)
        tasks, budget = group_tasks(plan.partitions, sizing.partition_rows), reader.budget(plan, sizing, row_bytes)
        return Work(tasks, None, budget, BlockCache(0, all_or_none=True), row_bytes, None)

    reader.passes += 1
    planned = work()
    rows = total_rows(part for task in planned.tasks for part in task) or 0
    if isinstance(survey, Survey) and rows * _SURVEY_COST * len(names) > COMPILED_WORK:
        survey = replace(survey, compiled=True)
    return reader.run(survey, planned, work, "Finding levels and scales")
