"""A design: a spec with everything that was learned from the data, and the slots that its terms take."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from ooreg.blocks.block import Shape
from ooreg.design.codes import operand_levels
from ooreg.design.crossing import Crossing
from ooreg.design.formula import Term
from ooreg.design.functions import Type, function_name, operands, type_of
from ooreg.design.levels import BOOLEAN_LEVELS, FactorSettings, Levels, unwrapped_factor
from ooreg.design.spec import Expression, Role, Spec
from ooreg.design.syntax import Node, column, parse_expression
from ooreg.design.transforms import product_degrees
from ooreg.sources.base import Column, Kind, MatrixInfo, Use


@dataclass(frozen=True)
class Variable:
    """One expression within terms: a factor, or one or more numeric columns."""

    node: Node
    levels: Levels | None
    suffixes: list[str]
    single: bool
    settings: FactorSettings = field(default_factory=FactorSettings)

    @property
    def size(self) -> int:
        return len(self.suffixes if self.levels is None else self.levels)


@dataclass(frozen=True)
class Placed:
    """A term's slots: one for each combination of its numeric columns (slowest) and of all its factors' levels."""

    term: Term
    variables: tuple[Variable, ...]
    start: int
    """Counted within the dense slots if it has no factor, and otherwise within the sparse ones."""

    @functools.cached_property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.levels is not None]

    @functools.cached_property
    def numerics(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.levels is None]

    @functools.cached_property
    def cells(self) -> int:
        return math.prod(variable.size for variable in self.factors)

    @property
    def size(self) -> int:
        return math.prod(variable.size for variable in self.variables)


@dataclass(frozen=True)
class Design:
    spec: Spec
    columns: Mapping[str, Column]
    levels: Mapping[str, Levels]
    transforms: Mapping[str, Any]
    """A `Transform` for each call that has one, a `Crossing` for each `a^b`, and `Codes` for what is made of levels."""
    matrix: MatrixInfo | None = None
    rounds_as_r: bool = False
    """Whether it calls `round` with digits, and means R's. A design that 0.3.0 saved means NumPy's."""

    @classmethod
    def new(cls, spec: Spec, *parts: Any) -> Design:
        nodes = (node for text, *_ in spec.expressions() for node in parse_expression(text).walk())
        rounds = any(node.form == "call" and node.head == "round" and len(operands(node)) > 1 for node in nodes)
        return replace(cls(spec, *parts), rounds_as_r=rounds)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        return {text: self._variable(parse_expression(text)) for text in self.spec.formula.variables}

    def _variable(self, node: Node) -> Variable:
        type_ = type_of(node, self.columns)
        if type_ in (Type.FACTOR, Type.BOOLEAN):
            levels = BOOLEAN_LEVELS if type_ is Type.BOOLEAN else self.levels[node.text]
            return Variable(node, levels, [], False, self.spec.settings_of(node.text))
        inner = node
        while function_name(inner) == "I":
            inner = operands(inner)[0]
        if function_name(inner) == "polym":
            suffixes = [f"[{'.'.join(map(str, degrees))}]" for degrees in product_degrees(inner)]
        else:
            suffixes = self.transforms[inner.text].suffixes if type_ is Type.BASIS else [""]
        return Variable(node, None, suffixes, node.form == "column" and self.columns[node.head].single)

    @functools.cached_property
    def terms(self) -> list[Placed]:
        placed, used = [], {False: 0, True: 0}
        for term in self.spec.formula.terms:
            variables = tuple(self.variables[text] for text in term)
            is_sparse = any(variable.levels is not None for variable in variables)
            placed.append(Placed(term, variables, used[is_sparse]))
            used[is_sparse] += placed[-1].size
        return placed

    @functools.cached_property
    def shape(self) -> Shape:
        if self.matrix is not None:
            width = self.matrix.width
            return Shape(0, width, self.matrix.entries_per_row) if self.matrix.sparse else Shape(width, 0)
        plain = {term.term: term for term in self.terms if not term.numerics}
        return Shape(
            sum(term.size for term in self.terms if not term.factors),
            sum(term.size for term in self.terms if term.factors),
            sum(term.size // term.cells for term in self.terms if term.factors),
            tuple(
                (start, partner.start, term.cells)
                for term in self.terms
                if term.factors and term.numerics and (partner := plain.get(tuple(v.node.text for v in term.factors)))
                for start in range(term.start, term.start + term.size, term.cells)
            ),
        )

    @property
    def response_is_boolean(self) -> bool:
        return type_of(parse_expression(self.spec.formula.response), self.columns) is Type.BOOLEAN

    @property
    def response_has_labels(self) -> bool:
        return type_of(parse_expression(self.spec.formula.response), self.columns) is Type.FACTOR

    def levels_of(self, expression: Expression) -> Levels | None:
        """The levels by which an expression is coded in its role; None if it is read as numbers."""
        text, role, use = expression
        if role is Role.REGRESSOR:
            return self.variables[text].levels
        is_coded = use is Use.LABEL or (role is Role.RESPONSE and self.response_has_labels)
        return self.levels[text] if is_coded else None

    def parts_of(self, text: str) -> list[tuple[Node, Levels]]:
        """The factors that are crossed in this one, with their levels; or else itself."""
        node, crossing = parse_expression(text), self.transforms.get(text)
        if isinstance(crossing, Crossing):
            return list(zip(node.arguments, crossing.parts, strict=True))
        return [(node, self.levels[text])]

    def first_slot(self, term: Placed) -> int:
        return 1 + term.start + (self.shape.dense if term.factors else 0)

    def settled_uses(self, uses: Mapping[str, Use]) -> dict[str, Use]:
        """How to read new data, so that a text file's columns get the types that they had in the fit."""
        settled, factors = dict(uses), {**operand_levels(self.transforms), **self.levels}
        for name, use in uses.items():
            if self.columns[name].kind is not Kind.FACTOR:
                settled[name] = {
                    Use.ANY: Use.NUMBER,
                    Use.CAST: Use.NUMBER,
                    Use.LABEL: Use.CODE,
                    Use.TEXT: Use.CODE,
                }.get(use, use)
            elif use is not Use.TEXT:
                own = [factors[text] for text in factors if unwrapped_factor(parse_expression(text)) == column(name)]
                is_text = all(levels.values.type == pa.large_string() for levels in own)
                settled[name] = Use.TEXT if is_text and (own or use not in (Use.NUMBER, Use.CAST)) else Use.CODE
        return settled
