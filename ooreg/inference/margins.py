"""Average marginal effects, and their gradients in the coefficients, from one pass.

With linear predictor eta = x'b, mean m(eta), and a prime for the derivative in the subject (or in eta, on m):

    a slope      averages  m' eta'         and its gradient   m'' eta' x + m' x'
    a contrast   averages  m(eta) at a level, less that at the baseline;   m' x at each

The state has a row of these sums by slot for each slope and each level, in every group and at every setting. Columns
that enter alone share one row, and a factor that only adds to eta needs rows for a few nodes (`level_nodes`).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import Block, Engine, csr_view
from ooreg.design.decode import COMPILED_WORK
from ooreg.design.derivatives import Differentiator
from ooreg.design.design import Design
from ooreg.design.evaluate import Evaluator
from ooreg.design.levels import LevelSet
from ooreg.design.row_reader import RowReader, Values
from ooreg.design.spec import PREDICTING, Role
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError
from ooreg.families.links import LINKS
from ooreg.inference.group_sums import GROUPS_SHARE, GroupedColumns, GroupSums, rows_of
from ooreg.inference.level_nodes import nodes_for
from ooreg.inference.rowwise import Scorer
from ooreg.inference.subjects import Contrasts, Slope, Subject, as_cell
from ooreg.passes.predictor import Predictor
from ooreg.sources.base import Batch
from ooreg.sources.keys import repeated

COUNT, SLOPE, BEND = range(3)
"""The first rows of sums, which all subjects share: against the weights, times 1, m' and m''."""
_LEAST_ETA = -700.0
"""Its exponential's reciprocal is still finite."""


@dataclass(frozen=True)
class Layout:
    """Where a subject's sums lie, and for a factor whose codes alone change, how they are taken."""

    subject: Subject
    rows: slice
    sources: np.ndarray | None = None
    """The slots that are filled where its code is 0. `targets` has those of each level."""
    targets: np.ndarray | None = None
    parts: np.ndarray | None = None
    """The coefficient of each source in each row of sums."""
    mixture: np.ndarray | None = None
    """Each level's sums from those rows; None if they are the levels' own."""
    is_additive: bool = False


def layouts_for(subjects: Iterable[Subject], design: Design, coef: np.ndarray, link: str) -> list[Layout]:
    layouts, start = [], BEND + 1
    for subject in subjects:
        if isinstance(subject, Slope) or subject.is_indirect:
            count = int(subject.slot is None) if isinstance(subject, Slope) else len(subject.levels)
            layouts.append(Layout(subject, slice(start, start := start + count)))
            continue
        sources, targets = subject.slots(design)
        parts, mixture = coef[targets].T, None
        is_additive = [term.term for term in design.terms if set(subject.variables) & set(term.term)] == [
            subject.variables[:1]
        ]
        if link == "identity":
            parts, mixture = parts[:, :1], np.ones((len(targets), 1))
        elif is_additive:
            nodes, mixture = nodes_for(link, parts[0])
            parts = nodes[None]
        rows = slice(start, start := start + parts.shape[1])
        layouts.append(Layout(subject, rows, sources, targets, parts, mixture, is_additive))
    return layouts


@dataclass
class MarginSums:
    groups: GroupSums
    """By group, setting, row of sums and slot."""
    ranges: np.ndarray
    """For each subject of a fit with aliased columns: the greatest of its values, and of their negatives."""

    def merge(self, other: MarginSums) -> MarginSums:
        return MarginSums(self.groups.merge(other.groups), np.maximum(self.ranges, other.ranges))


class _Item(NamedTuple):
    rows: int
    batch: Batch
    reader: RowReader
    compiled: bool
    nbytes: int = 0


@dataclass(frozen=True)
class MarginsPass:
    """Both the decoder of a task's batches, and the pass over what it yields."""

    scorer: Scorer
    link: str
    layouts: list[Layout]
    settings: list[Mapping[str, pa.Scalar]]
    """Each gives some columns one value in all the rows."""
    by: tuple[str, ...]
    memory: int

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.settings), self.layouts[-1].rows.stop, self.scorer.record.design.shape.slots + 2

    @property
    def group_bytes(self) -> int:
        return 8 * math.prod(self._shape)

    @property
    def state_bytes(self) -> int:
        """The groups are not known beforehand, so the budget allows for the most that there may be."""
        return max(self.group_bytes, self.memory // GROUPS_SHARE if self.by else 0)

    def __call__(self, batches: Iterable[Batch]) -> Iterator[_Item]:
        design, work = self.scorer.record.design, 0.0
        reader = RowReader(design, PREDICTING | ({Role.WEIGHT} if self.scorer.request.weighted else set()))
        for batch in batches:
            work += batch.rows * design.shape.row_values
            yield _Item(batch.rows, batch, reader, work > COMPILED_WORK)

    def start(self) -> MarginSums:
        groups = GroupSums([LevelSet(name, self.memory) for name in self.by], np.zeros((1, *self._shape)), self.memory)
        return MarginSums(groups, np.full((len(self.layouts), 2), -np.inf))

    def rows_of(self, *parts: Any) -> MarginRows:
        return MarginRows(self, *parts)

    @np.errstate(all="ignore")
    def update(self, state: MarginSums, item: _Item) -> None:
        groups = state.groups.groups_of(item.batch)
        for place, setting in enumerate(self.settings):
            evaluator, values, keep = self.scorer.read(item.reader, _set(item.batch, setting), compiled=item.compiled)
            keep &= groups >= 0
            if self.scorer.request.weighted:
                weights = values.numbers[str(self.scorer.record.design.spec.weights)][0]
                if (weights[keep] < 0).any():
                    raise DataError(f"{item.batch.origin} has the negative weight {weights[keep].min():g}.")
                keep &= weights > 0
            if len(rows := np.flatnonzero(keep)):
                rows = rows[np.argsort(groups[rows], kind="stable")] if self.by else rows
                own = self.rows_of(item, evaluator, values, rows, groups[rows])
                own.add_to(state.groups.sums[:, place])
                if self.scorer.record.null_direction is not None:
                    state.ranges = np.maximum(state.ranges, [own.range_of(layout.subject) for layout in self.layouts])


def _set(batch: Batch, cells: Mapping[str, pa.Scalar]) -> Batch:
    columns = {name: repeated(cell, batch.rows) for name, cell in cells.items()}
    return replace(batch, columns={**batch.columns, **columns}) if cells else batch


def _taken(values: Values, rows: np.ndarray) -> Values:
    numbers = {text: [column[rows] for column in columns] for text, columns in values.numbers.items()}
    codes = {text: own[rows] for text, own in values.codes.items()}
    matrix = None if values.matrix is None else values.matrix[rows]
    return replace(values, rows=len(rows), numbers=numbers, codes=codes, matrix=matrix)


def _mean_and_slope(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`eta` may be overwritten. The logit takes one exponential here, where its `Link` would take three."""
    if link != "logit":
        mean = LINKS[link].mean(eta)
        return mean, mean if link == "log" else LINKS[link].slope(eta)
    odds = np.exp(np.negative(np.maximum(eta, _LEAST_ETA, out=eta), out=eta), out=eta)
    mean = 1 + odds
    np.reciprocal(mean, out=mean)
    odds *= mean
    odds *= mean
    return mean, odds


class MarginRows:
    """The rows of a batch that count, at one setting, in the order of their groups."""

    def __init__(
        self, step: MarginsPass, item: _Item, evaluator: Evaluator, values: Values, rows: np.ndarray, groups: np.ndarray
    ) -> None:
        self._step, self._item, self._evaluator, self._rows, self._groups = step, item, evaluator, rows, groups
        self._record, self._values = step.scorer.record, _taken(values, rows)
        self._design, self._predictor = self._record.design, self._record.predictor
        self._block = self._block_of(self._values)
        self._weights = np.ones(len(rows)) if self._block.weights is None else self._block.weights

    def _block_of(self, values: Values) -> Block:
        return self._item.reader.block(values, Engine.PLAIN)

    def _columns(self, block: Block) -> GroupedColumns:
        dense = np.ones((1 + len(block.dense), block.rows))
        np.subtract(block.dense_matrix(), self._predictor.shift[:, None], out=dense[1:])
        return GroupedColumns(dense, block.sparse, self._null_effects, self._groups)

    def _effects(self, predictor: Predictor) -> Any:
        pairs = zip(predictor.effects, self._block.effects, self._block.effect_values, strict=False)
        return sum(effect[codes] * (1.0 if own is None else own) for effect, codes, own in pairs)

    @functools.cached_property
    def _null_effects(self) -> np.ndarray | None:
        """The absorbed effects' part in the null direction, as one more column."""
        null = self._record.null_direction
        return self._effects(null) if null is not None and null.effects else None

    def _eta(self, columns: GroupedColumns, block: Block, coef: np.ndarray) -> np.ndarray:
        return columns.times(coef) + self._effects(self._predictor) + (0.0 if block.offset is None else block.offset)

    def add_to(self, sums: np.ndarray) -> None:
        step, columns = self._step, self._columns(self._block)
        eta = self._eta(columns, self._block, self._predictor.coef)
        bend = LINKS[step.link].bend(eta)
        slope = self._weights * _mean_and_slope(step.link, eta)[1]
        shared = np.column_stack([self._weights, slope, slope * bend])
        columns.add_to(sums[:, : BEND + 1], lambda rows, _: (shared[rows], None))
        for layout in step.layouts:
            subject, own = layout.subject, sums[:, layout.rows]
            if isinstance(subject, Contrasts):
                (self._add_by_evaluating if subject.is_indirect else self._add_by_codes)(layout, subject, own)
            elif subject.slot is None:
                change = sum((self._derivatives(subject, text)[0] for text in subject.offsets), np.zeros(len(eta)))
                for derivatives in self._derivative_columns(subject):
                    add_vector(derivatives, own, slope, None)
                    change += derivatives.times(self._predictor.coef)
                add_vector(columns, own, shared[:, BEND] * change, slope * change)

    def _derivatives(self, subject: Slope, text: str) -> list[np.ndarray]:
        node, design = parse_expression(text), self._design
        found = Differentiator(self._evaluator, design.columns, design.transforms, subject.node)(node)
        found = [own[self._rows] if np.ndim(own) else np.full(len(self._rows), own) for own in found]
        if not all(np.isfinite(own).all() for own in found):
            raise DataError(
                f"{node.label} has no finite slope in {subject.node.label!r} in some rows of "
                f"{self._item.batch.origin}. Leave those out with subset=, or name other variables."
            )
        return found

    def _derivative_columns(self, subject: Slope) -> Iterator[GroupedColumns]:
        """Parts that add up to x'. A term is linear in each of its variables, so each of those gives a part."""
        design = self._design
        for text in subject.variables:
            has_it = np.zeros(design.shape.slots)
            for term in (term for term in design.terms if text in term.term):
                has_it[design.first_slot(term) :][: term.size] = 1
            numbers = self._values.numbers | {text: self._derivatives(subject, text)}
            block = self._block_of(replace(self._values, numbers=numbers))
            first, sparse = 1 + len(block.dense), None
            dense = np.zeros((first, block.rows))
            np.multiply(block.dense_matrix(), has_it[1:first, None], out=dense[1:])
            if has_it[first:].any():
                whole = block.sparse
                sparse = csr_view(
                    whole.data * has_it[first:][whole.indices], whole.indices, whole.indptr, whole.shape[1]
                )
            yield GroupedColumns(dense, sparse, None, self._groups)

    def _add_by_codes(self, layout: Layout, subject: Contrasts, sums: np.ndarray) -> None:
        """All the levels at once, from the rows with the code 0: only the coefficients differ."""
        assert layout.sources is not None and layout.parts is not None
        zeros = dict.fromkeys(subject.variables, np.zeros(len(self._rows), np.int32))
        block = self._block_of(replace(self._values, codes=self._values.codes | zeros))
        columns, link, parts = self._columns(block), self._step.link, layout.parts
        if link == "identity":
            return add_vector(columns, sums, self._weights, None)
        others = self._predictor.coef.copy()
        others[layout.sources] = 0
        rest = self._eta(columns, block, others)
        own = (
            None
            if layout.is_additive
            else rows_of(block.sparse, slice(0, block.rows))[:, layout.sources - len(columns.dense)]
        )

        def vectors(rows: slice, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
            eta = rest[rows, None] + (parts[:, chosen] if own is None else rows_of(own, rows) @ parts[:, chosen])
            mean, slope = _mean_and_slope(link, eta)
            if block.weights is None:
                return slope, mean
            return slope * block.weights[rows, None], mean * block.weights[rows, None]

        return columns.add_to(sums, vectors)

    def _add_by_evaluating(self, layout: Layout, subject: Contrasts, sums: np.ndarray) -> None:
        for place, (block, weights) in enumerate(self._at_each_level(subject)):
            columns = self._columns(block)
            mean, slope = _mean_and_slope(self._step.link, self._eta(columns, block, self._predictor.coef))
            if self._step.link == "identity":  # The rest of the mean is the gradient times the coefficients.
                mean = np.zeros(block.rows) if block.offset is None else block.offset
            add_vector(columns, sums[:, place : place + 1], weights * slope, weights * mean)

    def _at_each_level(self, subject: Contrasts) -> Iterator[tuple[Block, np.ndarray]]:
        """The rows and their weights. One that has no prediction at a level weighs NaN, and so its group's sums are."""
        if not subject.is_indirect:
            for codes in zip(*subject.codes(self._design).values(), strict=True):
                own = {
                    text: np.full(len(self._rows), code) for text, code in zip(subject.variables, codes, strict=True)
                }
                yield self._block_of(replace(self._values, codes=self._values.codes | own)), self._weights
            return
        scorer, name = self._step.scorer, subject.node.head
        scorer = replace(scorer, request=replace(scorer.request, unseen_as_nan=True))
        for level in subject.levels.values.to_pylist():
            batch = _set(self._evaluator.batch, {name: as_cell(self._design, name, level)})
            _, values, keep = scorer.read(self._item.reader, batch, compiled=self._item.compiled)
            values = _taken(values, self._rows)
            block = self._block_of(replace(values, codes={text: own.clip(0) for text, own in values.codes.items()}))
            yield block, np.where(keep[self._rows], self._weights, np.nan)

    def range_of(self, subject: Subject) -> tuple[float, float]:
        if isinstance(subject, Contrasts):
            return 0.0, 0.0
        if self._values.matrix is None:
            values = self._evaluator.numbers(subject.node)[self._rows]
            return np.nanmax(values), np.nanmax(-values)
        assert subject.slot is not None
        return self._matrix_ranges[subject.slot - 1]

    @functools.cached_property
    def _matrix_ranges(self) -> np.ndarray:
        ends = self._values.matrix.max(axis=0), -self._values.matrix.min(axis=0)
        return np.column_stack([own if isinstance(own, np.ndarray) else own.toarray().ravel() for own in ends])


def add_vector(columns: GroupedColumns, sums: np.ndarray, vector: np.ndarray, values: np.ndarray | None) -> None:
    columns.add_to(sums, lambda rows, _: (vector[rows, None], None if values is None else values[rows, None]))
