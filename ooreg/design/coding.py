"""Choosing a model's columns among its slots by R's rules for contrasts, once the levels with rows are known."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.design.contrasts import Contrast
from ooreg.design.design import Design, Placed, Variable
from ooreg.design.formula import Term
from ooreg.design.indicators import indicator_label, indicator_levels, is_indicator
from ooreg.design.levels import BOOLEAN_LEVELS, factor_settings
from ooreg.design.lookalikes import warn_of_lookalikes
from ooreg.design.margins import contrasted_in, has_indicator
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError, FormulaError


@dataclass(frozen=True)
class CodedTerm:
    placed: Placed
    chosen: list[np.ndarray]
    """For each variable, the levels or basis columns that it contributes."""
    contrasted: list[bool]
    slots: np.ndarray

    def is_mapped(self, axis: int) -> bool:
        """Whether a variable is reported in contrasts. Where R keeps all the levels, patsy adds a constant instead."""
        contrast = self.placed.variables[axis].settings.contrast
        return contrast.is_mapped and (self.contrasted[axis] or contrast.is_patsy)

    def names(self, labels: Callable[[Variable], list[str]] | None = None) -> list[str]:
        """Those of its slots; or, given the `labels` of levels with rows, those of its contrasts."""
        pieces = []
        for axis, (variable, chosen) in enumerate(zip(self.placed.variables, self.chosen, strict=True)):
            label, contrasted = indicator_label(variable.node), self.contrasted[axis]
            if variable.levels is None:
                suffixes = variable.suffixes
            elif labels is not None and self.is_mapped(axis):
                suffixes = variable.settings.contrast.suffixes(labels(variable), with_constant=not contrasted)
            elif has_indicator(self.placed.term):
                is_flag = variable.levels is BOOLEAN_LEVELS
                suffixes = [""] if is_flag else [f"::{variable.levels.labels[index]}" for index in chosen.tolist()]
            else:
                suffixes = [f"[{'T.' * contrasted}{variable.levels.labels[index]}]" for index in chosen.tolist()]
            pieces.append([label + suffix for suffix in suffixes])
        return [":".join(reversed(parts)) for parts in itertools.product(*reversed(pieces))]

    def at_baseline(self) -> np.ndarray:
        """Which columns are of a stated baseline, as some are where a factor keeps all its levels."""
        flags = np.zeros(1, bool)
        for variable, chosen in zip(self.placed.variables, self.chosen, strict=True):
            levels = variable.levels
            baseline = None if levels is None else variable.settings.baseline_in(levels)
            index = -1 if levels is None or baseline is None else levels.labels.index(baseline)
            flags = ((chosen == index)[:, None] | flags).ravel()
        return flags


@dataclass(frozen=True)
class Coding:
    design: Design
    present: Mapping[str, np.ndarray]
    """For each factor, which of its levels have rows."""
    selected: np.ndarray | None = None
    """Which of the formula's columns are in the model, if not all."""

    def __getstate__(self) -> dict[str, object]:
        return {"design": self.design, "present": self.present, "selected": self.selected}

    @property
    def intercept(self) -> bool:
        return self.design.spec.formula.has_intercept_column

    @functools.cached_property
    def terms(self) -> list[CodedTerm]:
        design, coded = self.design, []
        factors = {text for text, variable in design.variables.items() if variable.levels is not None}
        for term, contrasted in zip(design.terms, contrasted_in(design.spec.formula, factors), strict=True):
            chosen = [self._chosen(term, *pair) for pair in zip(term.variables, contrasted, strict=True)]
            coded.append(CodedTerm(term, chosen, contrasted, design.first_slot(term) + term_offsets(term, chosen)))
        return coded

    def with_rows(self, variable: Variable) -> np.ndarray:
        """A variable's columns, or its levels that have rows, in the order in which its contrasts take them."""
        if variable.levels is None:
            return np.arange(variable.size)
        codes = np.arange(2) if variable.levels is BOOLEAN_LEVELS else np.flatnonzero(self.present[variable.node.text])
        settings = variable.settings
        return codes if settings.contrast.scheme == "treatment" else settings.in_order(variable.levels, codes)

    def labels(self, variable: Variable) -> list[str]:
        assert variable.levels is not None
        return [variable.levels.labels[code] for code in self.with_rows(variable).tolist()]

    def _chosen(self, term: Placed, variable: Variable, contrasted: bool) -> np.ndarray:
        chosen, scheme = self.with_rows(variable), variable.settings.contrast.scheme
        if variable.levels is None:
            return chosen
        if is_indicator(variable.node):
            drops_first = contrasted and len(term.variables) == 1
            return indicator_levels(variable.node, variable.levels, chosen, drops_first=drops_first)
        if variable.levels is BOOLEAN_LEVELS and has_indicator(term.term):  # As in fixest, it counts as 0 or 1.
            return chosen[1:]
        if contrasted and scheme == "sas":
            return chosen[:-1]
        baseline = variable.settings.baseline_in(variable.levels)
        if not contrasted or baseline is None or scheme != "treatment":
            return chosen[int(contrasted) :]
        index = variable.levels.labels.index(baseline)
        if index not in chosen:
            raise DataError(f"The baseline {baseline!r} of {variable.node.text} has no complete rows. Choose another.")
        return chosen[chosen != index]

    def _select(self, values: np.ndarray) -> np.ndarray:
        return values if self.selected is None else values[self.selected]

    @functools.cached_property
    def slots(self) -> np.ndarray:
        if self.design.matrix is not None:
            return self._select(np.arange(int(not self.intercept), self.design.shape.slots))
        return self._select(
            np.concatenate([np.zeros(int(self.intercept), np.int64), *(term.slots for term in self.terms)])
        )

    @functools.cached_property
    def names(self) -> list[str]:
        if self.design.matrix is not None:
            return list(map(self._slot_name, self.slots.tolist()))
        names = ["Intercept"] * self.intercept + [name for term in self.terms for name in term.names()]
        return names if self.selected is None else list(itertools.compress(names, self.selected))

    @functools.cached_property
    def reported_names(self) -> list[str]:
        """`names` are those of the treatment columns, in which the model is solved. These are its contrasts'."""
        if not self.design.spec.mapped_factors():
            return self.names
        return ["Intercept"] * self.intercept + [name for term in self.terms for name in term.names(self.labels)]

    def check_contrasts(self) -> None:
        for variable in self.design.variables.values():
            if variable.settings.contrast != Contrast():
                variable.settings.contrast.check(variable.node.label, self.labels(variable))

    def _slot_name(self, slot: int) -> str:
        names = self.design.matrix and self.design.matrix.names
        return "Intercept" if not slot else names[slot - 1] if names else f"x{slot - 1}"

    def name(self, index: int | np.integer) -> str:
        """One name, without making those of millions of other columns."""
        return self.names[index] if self.design.matrix is None else self._slot_name(int(self.slots[index]))

    def _by_column(self, intercept: bool, of_term: Mapping[Term, bool], of_matrix: bool) -> np.ndarray:
        if self.design.matrix is not None:
            flags = np.full(self.design.matrix.width, of_matrix)
        else:
            flags = np.repeat(
                [of_term[term.placed.term] for term in self.terms], np.array([len(t.slots) for t in self.terms], int)
            )
        return self._select(np.concatenate([np.full(int(self.intercept), intercept), flags.astype(bool)]))

    @property
    def columns(self) -> Columns:
        matrix, terms = self.design.matrix, self.design.terms
        single = {term.term: len(term.numerics) == 1 and term.numerics[0].single for term in terms}
        return Columns(
            self.slots,
            self.intercept,
            self._by_column(False, single, matrix is not None and matrix.single),
            self._by_column(True, {term.term: not term.numerics for term in terms}, False),
            lambda: self.names,
        )

    def baselines_last(self) -> np.ndarray:
        """The columns' positions, with those of a stated baseline last: in that order, they are the ones aliased."""
        is_baseline = [np.zeros(int(self.intercept), bool), *(term.at_baseline() for term in self.terms)]
        return np.argsort(self._select(np.concatenate(is_baseline)), kind="stable")

    def lone_levels(self) -> list[str]:
        """Factors that add no column, as only one of their levels has rows."""
        lone = (text for text, flags in self.present.items() if flags.sum() == 1)
        empty = {text for term in self.terms if not len(term.slots) for text in term.placed.term}
        return [text for text in lone if text in empty]

    def check_names(self) -> None:
        """Refuse two columns of one name, and warn of levels whose names look alike."""
        self.check_contrasts()
        for text, flags in self.present.items():
            if factor_settings(node := parse_expression(text)).levels is None:
                warn_of_lookalikes(node.label, self.design.levels[text].values.filter(flags))
        matrix = self.design.matrix
        if (matrix is None or matrix.names) and len(set(self.names)) < len(self.names):
            twice = next(a for a, b in itertools.pairwise(sorted(self.names)) if a == b)
            remedy = " Rename it, or leave out the intercept." if twice == "Intercept" else " Rename one."
            raise FormulaError(f"Two columns of the model would be named {twice!r}.{remedy}")


def term_offsets(term: Placed, chosen: list[np.ndarray]) -> np.ndarray:
    """Positions within a term's slots of each combination of the chosen indices, the first variable varying fastest."""
    strides, stride = {}, 1
    for variable in (*term.factors, *term.numerics):
        strides[variable.node.text] = stride
        stride *= variable.size
    offsets = np.zeros(1, np.int64)
    for variable, indices in zip(term.variables, chosen, strict=True):
        offsets = (indices[:, None] * np.int64(strides[variable.node.text]) + offsets).ravel()
    return offsets
