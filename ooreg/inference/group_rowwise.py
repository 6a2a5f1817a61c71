"""Predictions and residuals in which each row has the model of its own group."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.design.row_reader import RowReader, Values
from ooreg.design.spec import Role
from ooreg.design.syntax import parse_expression
from ooreg.inference.estimable import stack_null_directions
from ooreg.inference.group_keys import Keyed
from ooreg.inference.grouped import GroupedRecord, StackRecord
from ooreg.inference.many import critical_values
from ooreg.inference.rowwise import INESTIMABLE, Outputs, Scorer
from ooreg.inference.separate import SeparateRecord
from ooreg.passes.by_group import MemberPredictors, MemberRows
from ooreg.sources.base import Batch
from ooreg.sources.filtered import taken


@dataclass(frozen=True)
class _KeyedScorer(Scorer):
    """Its record holds only the coding of all the rows, and the family."""

    grouped: Keyed

    def _left_out(self, values: Values) -> np.ndarray:
        """Rows of the groups that failed."""
        groups = values.codes[self.grouped.text]
        return (groups >= 0) & (self.grouped.faults.take(groups, mode="clip") >= 0)

    def _unseen_by(self, text: str) -> str:
        return "the fit" if text == self.grouped.text else _fit_for(self.grouped.text)


def _fit_for(group: str) -> str:
    return f"the fit for that row's {parse_expression(group).label}"


@dataclass(frozen=True)
class _MemberScorer(Scorer):
    group: str

    def _unseen_by(self, text: str) -> str:
        return _fit_for(self.group)


@dataclass(frozen=True)
class SeparateScorer(_KeyedScorer):
    """It hands each group's rows to the scorer of that group's record."""

    grouped: SeparateRecord

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Outputs]:
        grouped, reader = self.grouped, RowReader(self.record.design, {Role.GROUP})
        for batch in batches:
            _, values, keep = self.read(reader, batch, compiled=False)
            outputs, groups = {name: np.full(batch.rows, math.nan) for name in self.outputs}, values.codes[grouped.text]
            count = np.zeros(1, np.int64)
            for group in np.unique(groups[keep]):
                rows, position = np.flatnonzero(groups == group), int(np.searchsorted(grouped.fitted, group))
                (own,) = _MemberScorer(grouped.record(position), self.request, grouped.text)([taken(batch, rows)])
                count += own.pop(INESTIMABLE)
                for name, part in own.items():
                    outputs[name][rows] = part
            yield outputs | {INESTIMABLE: count}

    @property
    def _only_random(self) -> set[str]:
        """It reads only the key, and a new key has no model to fall back on."""
        return set()


@dataclass(frozen=True)
class GroupScorer(_KeyedScorer):
    """It scores the rows of a stack of groups together."""

    grouped: GroupedRecord

    def _lacks(self, text: str, values: Values) -> np.ndarray:
        coding = self.grouped.groups
        groups, codes = values.codes[coding.text], values.codes[text]
        if text not in coding.seen:
            return np.zeros(values.rows, bool)
        return (groups >= 0) & (codes >= 0) & ~coding.has(text, groups, codes)

    @functools.cached_property
    def _predictors(self) -> list[MemberPredictors]:
        """With the null directions as their second column."""
        found, single = [], self.grouped.coding.columns.single
        for own in self.grouped.stacks:
            has_aliases = (~own.kept() & (own.columns.columns >= 0)).any()
            null = stack_null_directions(own.triangles(), own.shift, single) if has_aliases else 0 * own.coef
            found.append(MemberPredictors.of(own.roster, own.shift, *map(own.columns.by_slot, (own.coef, null))))
        return found

    @functools.cached_property
    def _spreads(self) -> list[tuple[np.ndarray, np.ndarray | None, np.ndarray]]:
        return list(map(self._spread, self.grouped.stacks))

    def _spread(self, stack: StackRecord) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """A root of the covariance by slot, the signs of its columns' squares, and the critical values."""
        root, signs = stack.triangles().root * stack["scale"][:, None, None], None
        if stack.meat is not None:
            signs, vectors = np.linalg.eigh(stack.meat)
            root = root @ vectors
        return stack.columns.by_slot(root), signs, critical_values(self.request.confidence, self.grouped.test_df(stack))

    def _parts(self, block: Block) -> Iterator[tuple[int, np.ndarray, Block, MemberRows]]:
        """For each stack with rows here: its number, and their flags, block and entries."""
        for number, stack in enumerate(self.grouped.stacks):
            if (flags := stack.roster.holds(block)).any():
                yield number, flags, *stack.roster.rows_of(block)

    def _linear(self, block: Block) -> tuple[np.ndarray, np.ndarray | None]:
        eta, reach = np.full((2, block.rows), math.nan)
        for number, flags, part, rows in self._parts(block):
            eta[flags] = self._predictors[number](part, rows)[0]
            if self.request.interval is not None:
                root, signs, critical = self._spreads[number]
                variance = rows.squares(self._predictors[number].shift, root, signs)
                if self.request.interval == "prediction":
                    dispersion = self.grouped.stacks[number]["dispersion"][rows.members]
                    variance += dispersion / (1.0 if part.weights is None else part.weights)
                reach[flags] = critical[rows.members] * np.sqrt(variance)
        return eta, None if self.request.interval is None else reach

    def _inestimable(self, block: Block) -> int:
        if "fit" not in self.request.outputs or not self._has_aliases:
            return 0
        moves = (self._predictors[number](part, rows)[1] for number, _, part, rows in self._parts(block))
        return sum(int(np.count_nonzero(np.abs(own) > 1)) for own in moves)

    @functools.cached_property
    def _has_aliases(self) -> bool:
        return any(own.coef[..., 1].any() for own in self._predictors)
