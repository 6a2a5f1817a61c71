"""The condition of `subset=`: the rows in which it is true, and the pieces of a source in which it cannot be.

For a piece, each part of the condition has two flags: whether it may be true in some row, and whether it may be false.
A missing value is neither, so `&`, `|` and `!` combine the flags as they do R's three truth values. A comparison is
judged at the column's bounds by the evaluator of the rows themselves, so that both round alike.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ooreg.design.codes import coded_nodes
from ooreg.design.constants import listed
from ooreg.design.evaluate import Evaluator
from ooreg.design.functions import (
    Type,
    add_uses,
    compared_text,
    function_name,
    is_comparison,
    is_missing_value,
    type_of,
)
from ooreg.design.learn import transform_nodes
from ooreg.design.syntax import Node, column, parse_expression
from ooreg.errors import DataError, FormulaError, NoRowsError, OoregError
from ooreg.sources.base import Batch, Column, Kind, Table, Use, is_text
from ooreg.sources.bounds import Bounds
from ooreg.sources.filtered import FilteredTable
from ooreg.sources.frames.given import COPIES, MASK

SEVERAL = column("(several)").text
"""The subset of a fit whose parts were chosen in different ways."""
_ARRAYS = (column(MASK).text, column(COPIES).text)
_MOST_LISTED = 32
"""Beyond this many numbers after `%in%`, only the least and greatest are held against the bounds."""


def reusable(subset: str | None) -> str | None:
    """A fit's subset, if it can be applied to other data."""
    return None if subset in (*_ARRAYS, SEVERAL) else subset


def subset_uses(subset: str | None) -> dict[str, Use]:
    uses: dict[str, Use] = {}
    if subset is not None:
        add_uses(parse_expression(subset), Use.ANY, uses)
    return uses


def with_subset(table: Table, subset: str | None, uses: Mapping[str, Use]) -> Table:
    """`uses` are the model's. They hold for the condition too, so that it cannot change how a column is coded."""
    if subset is None:
        return table
    node, own = parse_expression(subset), {name: uses.get(name, use) for name, use in subset_uses(subset).items()}
    if learned := transform_nodes(node):
        raise FormulaError(f"subset works row by row, so it cannot use {learned[0].text}. Write the numbers out.")
    if not own:
        raise FormulaError(f"The subset {subset} uses no column of the data.")
    columns = table.describe(own)
    if (type_ := type_of(node, columns)) is not Type.BOOLEAN and subset not in _ARRAYS:
        raise FormulaError(f"subset must be true or false, but {subset} holds {type_.value}. Compare it with a value.")
    if coded := coded_nodes(node, columns):
        raise FormulaError(f"subset works row by row, so it cannot use {coded[0].text}. Compare the values themselves.")
    condition = Subset(_never_missing_in(node), own, columns)
    try:
        return FilteredTable(table.narrowed(condition), condition)
    except NoRowsError as error:
        raise no_rows_in(subset, error) from None


def _never_missing_in(node: Node) -> Node:
    """In R and in pandas, a missing value is not in a list, so `!(g %in% c('a'))` keeps its row."""
    if node.form != "operator":
        return node
    if node.head != "%in%":
        return replace(node, arguments=tuple(map(_never_missing_in, node.arguments)))
    if any(is_missing_value(part) for part in node.arguments[1].walk()):
        return node
    return Node("operator", "&", (node, Node("operator", "!", (Node("call", "is.na", node.arguments[:1]),))))


def no_rows_in(subset: str, error: NoRowsError) -> NoRowsError:
    return NoRowsError(f"{error} Only the rows of the subset count: {subset}.")


@dataclass(frozen=True)
class Subset:
    node: Node
    uses: Mapping[str, Use]
    columns: Mapping[str, Column]

    def rows_of(self, batch: Batch) -> np.ndarray | None:
        values = Evaluator(batch, self.columns, {}).numbers(self.node)
        if self.node == column(COPIES):
            return np.repeat(np.arange(batch.rows), values.astype(np.int64))
        if self.node == column(MASK) and len(odd := values[(values != 1) & (np.abs(values) > 0)]):
            raise DataError(f"subset must be true or false, or 1 or 0, in each row, but has the value {odd[0]:g}.")
        return None if (wanted := values == 1).all() else np.flatnonzero(wanted)

    def may_match(self, bounds: Mapping[str, Bounds], pieces: int) -> np.ndarray:
        return _Judge(self.columns, bounds, pieces).possible(self.node).true


class _Possible(NamedTuple):
    true: np.ndarray
    false: np.ndarray

    def negated(self) -> _Possible:
        return _Possible(self.false, self.true)

    def both(self, other: _Possible) -> _Possible:
        return _Possible(self.true & other.true, self.false | other.false)

    def either(self, other: _Possible) -> _Possible:
        return _Possible(self.true | other.true, self.false & other.false)


class _Judge:
    def __init__(self, columns: Mapping[str, Column], bounds: Mapping[str, Bounds], pieces: int) -> None:
        self._columns, self._bounds = columns, bounds
        self._anything = _Possible(np.ones(pieces, bool), np.ones(pieces, bool))
        self._at_least, self._at_most = (
            Evaluator(Batch({name: own[side] for name, own in bounds.items()}, pieces, "the data"), columns, {})
            for side in (0, 1)
        )

    def possible(self, node: Node) -> _Possible:
        if node.form == "operator" and node.head in ("&", "|", "!"):
            first, *other = map(self.possible, node.arguments)
            return first.negated() if not other else (first.both if node.head == "&" else first.either)(*other)
        result = self._anything
        if not set(node.columns()) <= self._bounds.keys() or any(map(self._needs_order, node.walk())):
            return result
        with contextlib.suppress(OoregError, pa.ArrowException):  # A fault in the data comes up when it is read.
            result = self._by_bounds(node)
            flags = (self._bounds[name].is_constant for name in node.columns())
            if (is_constant := functools.reduce(np.logical_and, flags, self._anything.true)).any():
                values = self._at_least.numbers(node)
                exact = (np.abs(values) > 0, values == 0)
                result = _Possible(*(np.where(is_constant, *pair) for pair in zip(exact, result, strict=True)))
        return result

    def _needs_order(self, node: Node) -> bool:
        """Whether it compares a factor by the order of its levels, which statistics do not carry. Keys have none."""
        stored = (name for name in node.columns() if self._bounds[name].least is not self._bounds[name].most)
        is_factor = any(self._columns[name].kind is Kind.FACTOR for name in stored)
        return node.head in ("<", ">", "<=", ">=") and node.form == "operator" and is_factor

    def _by_bounds(self, node: Node) -> _Possible:
        """For a true/false column, or for a column or its year that is compared with constants."""
        if node.form == "column":
            return self._monotone(node) if self._columns[node.head].kind is Kind.BOOLEAN else self._anything
        if not is_comparison(node) or len(node.columns()) != 1:
            return self._anything
        subject, other = sorted(node.arguments, key=lambda part: not part.columns())
        is_factor = self._columns[node.columns()[0]].kind is Kind.FACTOR
        is_year = function_name(subject) == "year" and subject.children[0].form == "column" and not is_factor
        if subject.form != "column" and not is_year:
            return self._anything
        if node.head not in ("==", "!=", "%in%"):
            return self._anything if is_factor else self._monotone(node)
        values = [Node("literal", value) for value in listed(other)] if node.head == "%in%" else [other]
        if any(map(is_missing_value, values)):
            return self._anything
        if not is_factor and len(values) > _MOST_LISTED and compared_text(node) is None:
            ends = (pick(values, key=lambda value: value.head) for pick in (min, max))
            return self._between(subject, *ends)._replace(false=self._anything.false)
        equals = (self._is_text(subject, v) if is_factor else self._between(subject, v, v) for v in values)
        result = functools.reduce(_Possible.either, equals, _Possible(~self._anything.true, self._anything.false))
        return result.negated() if node.head == "!=" else result

    def _monotone(self, node: Node) -> _Possible:
        """For a truth value that changes at most once as its column rises. An unknown bound gives NaN."""
        low, high = self._at_least.numbers(node), self._at_most.numbers(node)
        return _Possible((low != 0) | (high != 0), (low != 1) | (high != 1))

    def _between(self, subject: Node, low: Node, high: Node) -> _Possible:
        above, below = Node("operator", ">=", (subject, low)), Node("operator", "<=", (subject, high))
        return self._monotone(above).both(self._monotone(below))

    def _is_text(self, subject: Node, value: Node) -> _Possible:
        """Bounds on text go by its bytes, but the label of bytes that are not UTF-8 is their hexadecimal."""
        import pyarrow.compute as pc

        least, most, _ = self._bounds[subject.head]
        is_plain = value.form == "literal" and isinstance(value.head, str) and not value.head.startswith("0x")
        if not is_plain or not is_text(least.type):
            return self._anything
        text = pa.scalar(value.head.encode(errors="surrogatepass"), pa.large_binary())
        least, most = least.cast(text.type), most.cast(text.type)
        is_within = pc.and_(pc.less_equal(least, text), pc.greater_equal(most, text))
        has_others = pc.or_(pc.not_equal(least, text), pc.not_equal(most, text))
        return _Possible(*(flags.fill_null(True).to_numpy(zero_copy_only=False) for flags in (is_within, has_others)))
