"""Each group's own levels, slots and columns, as a fit to its rows alone would choose them; for many groups at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ooreg.design.coding import CodedTerm, Coding
from ooreg.design.design import Design, Placed, Variable
from ooreg.design.indicators import is_indicator, references
from ooreg.design.levels import BOOLEAN_LEVELS
from ooreg.errors import FormulaError


def _strides(term: Placed) -> dict[str, int]:
    """How far apart, among the term's slots, the levels or columns of each variable lie."""
    variables = (*term.factors, *term.numerics)
    return {own.node.text: math.prod(other.size for other in variables[:n]) for n, own in enumerate(variables)}


def varying_factors(design: Design) -> dict[str, tuple[int, int, int]]:
    """Those whose levels may differ between groups: for each, where a `GroupLevelsPass` finds its codes."""
    found = {}
    for term in design.terms:
        for own in (own for own in term.factors if own.levels is not BOOLEAN_LEVELS):
            assert own.levels is not None
            settings = own.settings
            if not is_indicator(own.node) and settings.baseline not in (None, *own.levels.labels):
                raise FormulaError(
                    f"The baseline of {own.node.text} is given by its position, which differs between groups. "
                    f"Name the level, as in baseline={settings.baseline_in(own.levels)!r}."
                )
            found[own.node.text] = (term.start, _strides(term)[own.node.text], own.size)
    return found


def _states_baseline(variable: Variable) -> bool:
    node = variable.node
    return bool(references(node)) if is_indicator(node) else variable.settings.baseline is not None


@dataclass(frozen=True)
class GroupCoding:
    coding: Coding
    """Of all the rows. Its columns include those of every group."""
    seen: dict[str, np.ndarray]
    """For each varying factor, sorted keys of the levels that groups have: the group times its size, plus the code."""

    @property
    def text(self) -> str:
        """The expression whose levels are the groups."""
        return str(self.coding.design.spec.group)

    @property
    def count(self) -> int:
        return len(self.coding.design.levels[self.text])

    def _spans(self, text: str, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where these groups' keys start, and how many each has."""
        size, groups = len(self.coding.design.levels[text]), groups.astype(np.int64)
        starts = np.searchsorted(self.seen[text], groups * size)
        return starts, np.searchsorted(self.seen[text], (groups + 1) * size) - starts

    def has(self, text: str, groups: np.ndarray, codes: np.ndarray | int) -> np.ndarray:
        keys = groups.astype(np.int64) * len(self.coding.design.levels[text]) + codes
        return self.seen[text].take(np.searchsorted(self.seen[text], keys), mode="clip") == keys

    def widths(self) -> np.ndarray:
        """Each group's number of slots."""
        design, groups = self.coding.design, np.arange(self.count)
        counts = {text: self._spans(text, groups)[1] for text in self.seen}
        sizes = (math.prod(counts.get(own.node.text, own.size) for own in term.variables) for term in design.terms)
        return np.ones(self.count, np.int64) + sum(sizes)

    def lacking_levels(self) -> Iterator[tuple[np.ndarray, str]]:
        """The groups that have rows, but none of a level that a stated baseline or contrast needs; with the reason."""
        groups = np.arange(self.count)
        for text in self.seen:
            contrast, counts = self.coding.design.spec.settings_of(text).contrast, self._spans(text, groups)[1]
            if contrast.count is not None or (contrast.is_mapped and contrast.option is not None):
                lacks = (counts > 0) & (counts < self.coding.present[text].sum())
                yield groups[lacks], f"It lacks some of the levels for which the contrasts of {text} are written."
        for term in self.coding.terms:
            for own, chosen in zip(term.placed.variables, term.chosen, strict=True):
                if (text := own.node.text) in self.seen and own.levels is not None and _states_baseline(own):
                    for code in np.setdiff1d(np.flatnonzero(self.coding.present[text]), chosen).tolist():
                        lacks = ~self.has(text, groups, code) & (self._spans(text, groups)[1] > 0)
                        yield groups[lacks], f"The baseline {own.levels.labels[code]!r} of {text} has no complete rows."

    @functools.cached_property
    def _column_of(self) -> np.ndarray:
        columns = np.full(self.coding.design.shape.slots, -1, np.int32)
        columns[self.coding.slots] = np.arange(len(self.coding.slots))
        return columns

    def _term_slots(self, term: CodedTerm, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every combination of a group's levels: the group's position, the slot, and whether it is at a baseline.

        Only a baseline that is the group's first or last level counts here. A stated one is that of all the rows too.
        """
        members, strides = np.arange(len(groups)), _strides(term.placed)
        slots, at_baseline = np.full(len(groups), term.placed.start), np.zeros(len(groups), bool)
        for own, chosen in zip(term.placed.variables, term.chosen, strict=True):
            text = own.node.text
            starts, counts = self._spans(text, groups) if text in self.seen else (0, np.full(len(groups), own.size))
            copies = counts[members]
            codes = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
            members, slots, at_baseline = (np.repeat(values, copies) for values in (members, slots, at_baseline))
            if text in self.seen:
                if len(chosen) < self.coding.present[text].sum() and not _states_baseline(own):
                    at_baseline |= codes == (counts[members] - 1 if own.settings.contrast.scheme == "sas" else 0)
                codes = self.seen[text][np.asarray(starts)[members] + codes] % own.size
            slots += codes * strides[text]
        return members, slots, at_baseline

    def layout(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `slots` of these groups' `Roster`, and the `order` and `columns` of their `StackColumns`."""
        shape, count = self.coding.design.shape, len(groups)
        split, parts = 1 + shape.dense, [self._term_slots(t, groups) for t in self.coding.terms if t.placed.factors]
        members, found, at_baseline = map(np.concatenate, zip((np.zeros(0, int),) * 3, *parts, strict=True))
        by_slot, sizes = np.argsort(members * shape.sparse + found), np.bincount(members, minlength=count)
        slots = np.full((count, sizes.max()), shape.sparse, np.int32)
        is_real = np.arange(slots.shape[1]) < sizes[:, None]
        slots[is_real] = found[by_slot]
        columns = np.full((count, split + slots.shape[1]), -1, np.int32)
        columns[:, :split] = self._column_of[:split]
        columns[:, split:][is_real] = np.where(at_baseline, -1, self._column_of[split + found])[by_slot]
        order = np.argsort(columns.view(np.uint32), axis=1, kind="stable").astype(np.int32)
        return slots, order, np.take_along_axis(columns, order, axis=1)

    def own(self, group: int) -> Coding:
        """The coding of one group's rows alone. Its slots are the group's, in the same order."""
        design, present = self.coding.design, dict(self.coding.present)
        spec = replace(design.spec, group=None)
        texts = {text for text, *_ in spec.expressions()}
        levels = {text: own for text, own in design.levels.items() if text in texts}
        for text, keys in self.seen.items():
            (start,), (count,) = self._spans(text, np.array([group]))
            codes = keys[start : start + count] % len(levels[text])
            levels[text], present[text] = replace(levels[text], values=levels[text].values.take(codes)), codes >= 0
        transforms = {text: own for text, own in design.transforms.items() if text != self.text or text in texts}
        return Coding(replace(design, spec=spec, levels=levels, transforms=transforms), present)
