"""Learning the knots and the centring of smooths. As in mgcv, both come from the complete rows, unweighted.

One pass counts each variable's distinct values, whose quantiles are the knots. Those counts give the columns' means
too, except for a tensor product or where the values were too many to keep. A second pass then sums the columns.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Engine
from ooreg.design.decode import Decoder
from ooreg.design.design import Design
from ooreg.design.functions import Type, type_of
from ooreg.design.smooth_terms import Basis, is_smooth, smooth_settings
from ooreg.design.smooths import Smooth, margin_for
from ooreg.design.summaries import without_repeats
from ooreg.design.syntax import Node, parse_expression
from ooreg.errors import DataError, FormulaError, NoRowsError, count_of
from ooreg.sources.base import Batch

_LEAST_CAPACITY, _MOST_CAPACITY = 1 << 14, 1 << 20
_VALUE_BYTES = 512
"""A value and its count, in each of the states that are held at once, with the copies that joining makes."""
_CELLS_AT_A_TIME = 1 << 19
_COMPILED_ROWS = 20_000


@dataclass
class DistinctValues:
    """A variable's distinct values, with their counts.

    Beyond the `capacity` it keeps those with the least hashes: a uniform sample, whatever the order of the rows.
    """

    capacity: int
    least: float = math.inf
    most: float = -math.inf
    largest_hash: float = math.inf
    parts: list[np.ndarray] = field(default_factory=list)
    """Arrays of two rows: values, and their counts."""

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        values, weights = without_repeats(values + 0.0, weights)  # Adding zero makes -0.0 the same as 0.0.
        part = np.array([values, np.ones(len(values)) if weights is None else weights])
        self.merge(DistinctValues(self.capacity, values.min(), values.max(), math.inf, [self._sampled(part)]))

    def merge(self, other: DistinctValues) -> DistinctValues:
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.largest_hash = min(self.largest_hash, other.largest_hash)
        self.parts += other.parts
        if sum(part.shape[1] for part in self.parts) > 2 * self.capacity:
            self.joined()
        return self

    def _sampled(self, part: np.ndarray) -> np.ndarray:
        return part if self.largest_hash == math.inf else part[:, _hashes(part[0]) <= self.largest_hash]

    def joined(self) -> np.ndarray:
        """One part, in order."""
        values, counts = self._sampled(np.concatenate(self.parts, axis=1))
        values, places = np.unique(values, return_inverse=True)
        if len(values) > self.capacity:
            self.largest_hash = float(np.partition(_hashes(values), self.capacity - 1)[self.capacity - 1])
        self.parts = [self._sampled(np.array([values, np.bincount(places, counts)]))]
        return self.parts[0]


def _hashes(values: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing of their bits."""
    bits = np.ascontiguousarray(values).view(np.uint64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (bits >> np.uint64(11)).astype(np.float64)


@dataclass
class SmoothFindings:
    values: dict[str, DistinctValues]
    """By variable."""
    sums: dict[str, np.ndarray]
    """By smooth, of its columns."""

    def merge(self, other: SmoothFindings) -> SmoothFindings:
        self.values = {text: own.merge(other.values[text]) for text, own in self.values.items()}
        self.sums = {text: own + other.sums[text] for text, own in self.sums.items()}
        return self


@dataclass(frozen=True)
class SmoothSurvey:
    """A pass over the rows that the fit will use."""

    plain: Design
    """It has a term for each variable of the formula and of its smooths."""
    empty: SmoothFindings
    smooths: Mapping[str, Smooth]
    """Those whose columns are summed."""
    state_bytes: int

    def start(self) -> SmoothFindings:
        return copy.deepcopy(self.empty)

    def update(self, state: SmoothFindings, batch: Batch) -> None:
        for decoded in Decoder(self.plain, False, False, Engine.PLAIN)([batch]):
            if (block := decoded.block).rows:
                columns = {term.term[0]: block.dense[term.start] for term in self.plain.terms if not term.factors}
                weights = block.weights if self.plain.spec.frequency else None
                for text, seen in state.values.items():
                    seen.add(columns[text], weights)
                for text, smooth in self.smooths.items():
                    variables = [columns[part.text] for part in parse_expression(text).arguments]
                    state.sums[text] += _column_sums(smooth, variables, weights)


def _column_sums(smooth: Smooth, variables: list[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    rows, sums = len(variables[0]), np.zeros(len(smooth.suffixes))
    weights, step = np.ones(rows) if weights is None else weights, _CELLS_AT_A_TIME // len(sums)
    for start in range(0, rows, step):
        part = slice(start, start + step)
        columns = smooth.apply(*(x[part] for x in variables), compiled=rows > _COMPILED_ROWS)
        sums += [np.einsum("i,i", column, weights[part]) for column in columns]
    return sums


def with_smooths(design: Design, run: Callable[[Any, list[str]], Any], memory: int) -> Design:
    """`design` has learned everything else. `run(survey, names)` makes a pass over those columns."""
    spec = design.spec
    nodes = [node for node in map(parse_expression, spec.formula.variables) if is_smooth(node)]
    if not nodes:
        return design
    for node in nodes:
        _check_types(node, design)
    variables = list(dict.fromkeys(part.text for node in nodes for part in node.arguments))
    others = [text for text in spec.formula.variables if not is_smooth(parse_expression(text))]
    terms = tuple((text,) for text in dict.fromkeys([*variables, *others]))
    plain, names = replace(design, spec=replace(spec, formula=replace(spec.formula, terms=terms))), list(spec.uses())

    capacity = min(_MOST_CAPACITY, max(_LEAST_CAPACITY, memory // (_VALUE_BYTES * len(variables))))
    empty = SmoothFindings({text: DistinctValues(capacity) for text in variables}, {})
    seen = run(SmoothSurvey(plain, empty, {}, 32 * capacity * len(variables)), names).values
    smooths = {node.text: _uncentred(node, [seen[part.text] for part in node.arguments]) for node in nodes}

    sums, unsummed = {}, {}
    for node in (node for node in nodes if _is_centred(node, design)):
        own = seen[node.arguments[0].text]
        if len(node.arguments) == 1 and own.largest_hash == math.inf:
            values, counts = own.joined()
            sums[node.text] = _column_sums(smooths[node.text], [values], counts)
        else:
            unsummed[node.text] = smooths[node.text]
    if unsummed:
        empty = SmoothFindings({}, {text: np.zeros(len(smooth.suffixes)) for text, smooth in unsummed.items()})
        sums |= run(SmoothSurvey(plain, empty, unsummed, 1 << 20), names).sums
    smooths |= {text: replace(smooths[text], means=own[1:] / own[0]) for text, own in sums.items()}
    return replace(design, transforms={**design.transforms, **smooths})


def _check_types(node: Node, design: Design) -> None:
    for part in node.arguments:
        if (type_ := type_of(part, design.columns)) is not Type.NUMBER:
            raise FormulaError(f"{node.text} needs numbers, but {part.text} holds {type_.value}.")
    if (by := smooth_settings(node).by) is not None and type_of(by, design.columns) is Type.BASIS:
        raise FormulaError(f"In {node.text}, by must be a factor or one column of numbers.")


def _is_centred(node: Node, design: Design) -> bool:
    """A smooth that multiplies a number is not confounded with the intercept."""
    by = smooth_settings(node).by
    return by is None or type_of(by, design.columns) is not Type.NUMBER


def _uncentred(node: Node, seen: list[DistinctValues]) -> Smooth:
    margins = []
    for part, basis, own in zip(node.arguments, smooth_settings(node).bases, seen, strict=True):
        if not own.parts:
            raise NoRowsError(f"There are no complete rows: {node.text} has no value to learn from.")
        values = np.union1d(own.joined()[0], [own.least, own.most])
        _check_values(node, part, basis, values)
        margins.append(margin_for(basis, values, in_product=node.head == "te"))
    return Smooth(tuple(margins))


def _check_values(node: Node, part: Node, basis: Basis, values: np.ndarray) -> None:
    is_learned = basis.kind != "ps" and len(basis.knots) < basis.size
    if len(values) < 2 or (is_learned and len(np.union1d(values, basis.knots)) < basis.size):
        raise DataError(
            f"{node.text} has k={basis.size}, but {part.label} has only {count_of(len(values), 'distinct value')} "
            "in the complete rows. Lower k, or use it as a number or a factor."
        )
    if len(basis.knots) == 2 and not basis.knots[0] <= values[0] <= values[-1] <= basis.knots[1]:
        raise DataError(
            f"The knots of {node.text} must enclose {part.label}, which runs from {values[0]:g} to {values[-1]:g}."
        )
