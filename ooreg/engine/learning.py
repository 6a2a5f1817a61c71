"""Learning levels in the pass that sums the Gram matrix, so that files with factors are read once.

Each task starts from the levels of the data's first rows. When it meets another, its design grows, and its sums move to
the new slots. Where that happens too often, or the design outgrows the budget, the pass goes on for the levels alone.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ooreg.blocks.block import Engine
from ooreg.design.decode import Decoded, Decoder
from ooreg.design.design import Design
from ooreg.design.functions import read_columns
from ooreg.design.learn import Findings, Survey, factor_expressions, given_levels, state_nodes
from ooreg.design.levels import Levels, LevelSet, pooled_levels
from ooreg.design.moving import slot_map
from ooreg.design.spec import Role, Spec
from ooreg.design.syntax import parse_expression
from ooreg.design.tally import Tally
from ooreg.engine.budget import sizing_for
from ooreg.engine.cache import BlockCache
from ooreg.engine.reader import Reader
from ooreg.engine.rows import Counted, Head, SourceRows
from ooreg.engine.runner import Work
from ooreg.errors import DataError
from ooreg.linalg.gram import Gram
from ooreg.passes.gram import GramPass
from ooreg.sources.base import Batch, ReplanError, total_rows
from ooreg.sources.frames.table import FrameTable

_FREE_MOVES, _MOVED_CELLS_PER_ROW = 2, 20
"""A task may move its matrix so many times, and beyond that this many of its cells for each row that it has read."""
_LEAST_ROWS = 20_000
_FIRST_SHARE, _MOST_FIRST_ROWS = 25, 500_000


@dataclass
class Learned:
    findings: Findings
    design: Design
    gram: Gram | None
    """None once the pass has given up."""
    tally: Tally
    most_slots: int

    def move_to(self, design: Design | None) -> None:
        """`design` has all the present levels, in any order."""
        if design is None or design.shape.slots > self.most_slots:
            self.gram = None
        if design is None or self.gram is None or _has_same_levels(design, self.design):
            return
        self.gram = self.gram.rearranged(*slot_map(self.design, design))
        for text, flags in self.tally.present.items():
            self.tally.present[text] = np.zeros(len(design.levels[text]), bool)
            self.tally.present[text][design.levels[text].find(self.design.levels[text].values)] = flags
        self.design = design

    def summed(self, design: Design) -> list[Counted[Gram]]:
        """The Gram pass in the slots of the final design; nothing if it gave up."""
        self.move_to(design)
        return [] if self.gram is None else [Counted(self.gram, self.tally)]

    def merge(self, other: Learned) -> Learned:
        self.findings.merge(other.findings)
        design = None if self.gram is None or other.gram is None else _grown(self.design, other.design.levels)
        self.move_to(design)
        other.move_to(design)
        if self.gram is not None and other.gram is not None:
            self.gram, self.tally = self.gram.merge(other.gram), self.tally.merge(other.tally)
        return self


def _has_same_levels(first: Design, second: Design) -> bool:
    return first is second or all(own.values.equals(second.levels[text].values) for text, own in first.levels.items())


def _grown(design: Design, seen: Mapping[str, Levels]) -> Design:
    """With these levels too. It is the same object if none is new."""
    grown: dict[str, Levels] = {}
    for text, levels in seen.items():
        own = design.levels[text]
        if levels is not own and (levels.values.type != own.values.type or (own.find(levels.values) < 0).any()):
            both = pooled_levels(text, [Levels(own.values), Levels(levels.values)])
            grown |= {text: both} if len(both) > len(own) else {}
    return replace(design, levels={**design.levels, **grown}) if grown else design


class _Item(NamedTuple):
    rows: int
    findings: Findings
    """The task's own, which grow as it goes on."""
    design: Design | None
    decoded: Decoded | None


@dataclass(frozen=True)
class _Learning:
    """Both the decoder of a task's batches, and the pass over what it yields."""

    survey: Survey
    decoder: Decoder
    most_slots: int
    first: Findings = field(compare=False)
    """Of the first rows, whose levels the decoder has."""

    @property
    def state_bytes(self) -> int:
        return GramPass(self.decoder.design.shape).state_bytes

    def __call__(self, batches: Iterable[Batch]) -> Iterator[_Item]:
        levels, first = self.decoder.design.levels, cast(dict[str, LevelSet], self.first.summaries)
        summaries: dict[str, Any] = {text: seen.continued(levels[text]) for text, seen in first.items()}
        findings, waiting, rows, moves = Findings(summaries), list[Batch](), 0, -_FREE_MOVES
        design: Design | None = self.decoder.design

        def decoding(design: Design) -> Iterator[Decoded]:
            return replace(self.decoder, design=design, watched=frozenset(summaries))(iter(waiting.pop, None))

        # Most batches have no new level, and decoding them shows that. A declared order is checked in every batch.
        blocks, is_quiet = None, not any(seen.agreed for seen in summaries.values())
        for batch in batches:
            rows, decoded = rows + batch.rows, None
            if design is not None and is_quiet:
                waiting[:], going, blocks = [batch], blocks or decoding(design), None
                with contextlib.suppress(DataError):  # Any fault but a new level comes up again below.
                    decoded, blocks = next(going), going
            if decoded is None:
                new = self._surveyed(findings, batch)
                is_quiet = not new and not any(seen.agreed for seen in summaries.values())
                if design is not None and (grown := _grown(design, new)) is not design:
                    moves, slots, blocks = moves + 1, grown.shape.slots, None
                    may_move = slots <= self.most_slots and moves * slots**2 <= _MOVED_CELLS_PER_ROW * rows
                    design = grown if may_move else None
                if design is not None:
                    waiting[:], blocks = [batch], blocks or decoding(design)
                    decoded = next(blocks)
            yield _Item(batch.rows, findings, design, decoded)
            del batch, decoded

    def _surveyed(self, findings: Findings, batch: Batch) -> dict[str, Levels]:
        """The levels that this batch may have added to the findings."""
        summaries = cast(dict[str, LevelSet], findings.summaries)
        before = {text: seen.parts[-1] for text, seen in summaries.items() if seen.parts}
        self.survey.update(findings, batch)
        last = {text: seen.parts[-1] for text, seen in summaries.items() if seen.parts}
        return {text: Levels(part) for text, part in last.items() if part is not before.get(text)}

    def start(self) -> Learned:
        design = self.decoder.design
        return Learned(self.survey.start(), design, GramPass(design.shape).start(), Tally(), self.most_slots)

    def update(self, state: Learned, item: _Item) -> None:
        state.findings = item.findings
        state.move_to(item.design)
        if state.gram is not None and item.decoded is not None:
            state.tally.merge(item.decoded.tally)
            if item.decoded.block.rows:
                GramPass(state.design.shape).update(state.gram, item.decoded.block)


def survey_with_gram(reader: Reader, survey: Survey, spec: Spec, most_slots: int) -> Learned | None:
    """None, with at most the first rows read, unless the survey is only for the regressors' levels, in large files."""
    table, regressors = reader.table, {text for text, *_ in spec.expressions([Role.REGRESSOR])}
    unknown = set(factor_expressions(spec, survey.columns)) - given_levels(spec, survey.columns).keys()
    is_settled = state_nodes(spec, survey.columns).keys() <= survey.transforms.keys()
    is_for_levels = is_settled and survey.empty.summaries.keys() == unknown <= regressors
    if not is_for_levels or not table.steady or isinstance(table, FrameTable) or table.collection is not None:
        return None
    if (found := _first_findings(reader, survey)) is None:
        return None
    levels = {text: cast(LevelSet, seen).levels() for text, seen in found.summaries.items()}
    first = Design.new(spec, survey.columns, given_levels(spec, survey.columns) | levels, survey.transforms)
    if first.shape.slots > most_slots:
        return None
    rows = SourceRows(reader, first, GramPass(first.shape).state_bytes, keep=False, subtract_offset=True)

    def work() -> Work:
        plain, nothing = rows.plan(), BlockCache(0, all_or_none=True)
        nothing.give_up()
        decoder = cast(Decoder, plain.decode)
        learning = _Learning(replace(survey, compiled=decoder.engine is not Engine.PLAIN), decoder, most_slots, found)
        return replace(plain, decode=learning, cache=nothing)

    reader.passes += 1
    reader.runner.hold_blas(to_one=True)
    planned = work()
    state = reader.run(cast(_Learning, planned.decode), planned, work, f"Pass {reader.passes}")
    reader.runner.hold_blas(to_one=False)
    return state


def _first_findings(reader: Reader, survey: Survey) -> Findings | None:
    """Of the first rows, if they have a level of each factor. The survey proper reports any fault in them."""
    row_bytes = 16 * len(reader.uses)
    sizing = sizing_for(reader.options.memory, row_bytes)
    names = [name for text in survey.empty.summaries for name in read_columns(parse_expression(text))]
    plan = reader.plan(sizing, list(dict.fromkeys(names)))
    if (count := total_rows(plan.partitions) or 0) < _LEAST_ROWS:
        return None
    head = Head(plan.partitions[0], min(count // _FIRST_SHARE, _MOST_FIRST_ROWS))
    work = Work(
        [(head,)], None, reader.budget(plan, sizing, row_bytes), BlockCache(0, all_or_none=True), row_bytes, "first"
    )
    try:
        found = reader.runner.run(survey, work, "Sample")
    except (DataError, ReplanError):
        return None
    return found if all(seen.parts for seen in found.summaries.values()) else None
