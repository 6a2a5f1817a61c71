"""Choosing a model's columns among its slots by R's rules for contrasts, once the levels with rows are known."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.design.design import Design, Placed, Variable
from ooreg.design.formula import Term
from ooreg.design.indicators import indicator_label, indicator_levels, is_indicator, references
from ooreg.design.levels import BOOLEAN_LEVELS, factor_settings
from ooreg.design.lookalikes import warn_of_lookalikes
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError, FormulaError


@dataclass(frozen=True)
class CodedTerm:
    placed: Placed
    chosen: list[np.ndarray]
    """For each variable, the levels or basis columns that it contributes."""
    contrasted: list[bool]
    slots: np.ndarray

    def names(self) -> list[str]:
        pieces = []
        for variable, chosen, contrasted in zip(self.placed.variables, self.chosen, self.contrasted, strict=True):
            label = indicator_label(variable.node)
            if variable.levels is None:
                suffixes = variable.suffixes
            elif _has_indicator(self.placed):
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
            baseline = None if levels is None else factor_settings(variable.node).baseline_in(levels)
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
        for term, contrasted in zip(design.terms, _contrasts(design), strict=True):
            chosen = [self._chosen(term, *pair) for pair in zip(term.variables, contrasted, strict=True)]
            coded.append(CodedTerm(term, chosen, contrasted, design.first_slot(term) + term_offsets(term, chosen)))
        return coded

    def _chosen(self, term: Placed, variable: Variable, contrasted: bool) -> np.ndarray:
        if variable.levels is None:
            return np.arange(variable.size)
        chosen = np.arange(2) if variable.levels is BOOLEAN_LEVELS else np.flatnonzero(self.present[variable.node.text])
        if is_indicator(variable.node):
            drops_first = contrasted and len(term.variables) == 1
            return indicator_levels(variable.node, variable.levels, chosen, drops_first=drops_first)
        if variable.levels is BOOLEAN_LEVELS and _has_indicator(term):  # As in fixest, it counts as 0 or 1.
            return chosen[1:]
        baseline = factor_settings(variable.node).baseline_in(variable.levels)
        if not contrasted or baseline is None:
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
        for text, flags in self.present.items():
            if factor_settings(node := parse_expression(text)).levels is None:
                warn_of_lookalikes(node.label, self.design.levels[text].values.filter(flags))
        matrix = self.design.matrix
        if (matrix is None or matrix.names) and len(set(self.names)) < len(self.names):
            twice = next(a for a, b in itertools.pairwise(sorted(self.names)) if a == b)
            remedy = " Rename it, or leave out the intercept." if twice == "Intercept" else " Rename one."
            raise FormulaError(f"Two columns of the model would be named {twice!r}.{remedy}")


def _has_indicator(term: Placed) -> bool:
    return any(is_indicator(variable.node) for variable in term.variables)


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


def _contrasts(design: Design) -> list[list[bool]]:
    """For each variable of each term, whether it is a factor that drops its baseline.

    It does if the rest of the term is empty or lies within an earlier term. Without an intercept, the first such
    factor keeps all its levels after all.
    """
    earlier: dict[str, list[frozenset[str]]] = {}
    result = []
    for term in design.terms:
        flags = []
        for text, variable in zip(term.term, term.variables, strict=True):
            rest = set(term.term) - {text}
            flags.append(
                variable.levels is not None and (not rest or any(rest <= other for other in earlier.get(min(rest), ())))
            )
        result.append(flags)
        for text in term.term:
            earlier.setdefault(text, []).append(frozenset(term.term))
    if not design.spec.formula.intercept:
        order = list(design.variables)
        for term, flags in zip(design.terms, result, strict=True):
            if _has_indicator(term) and (len(term.variables) > 1 or references(term.variables[0].node)):
                continue
            if term.factors:
                flags[term.term.index(min((factor.node.text for factor in term.factors), key=order.index))] = False
                break
    return result
