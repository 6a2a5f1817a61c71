"""Comparisons and whole-number arithmetic on values that float64 would round, such as 64-bit ids.

Everything is first computed in float64. Only the rows in which rounding could have mattered are computed again here,
with Python's integers and fractions.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.design.constants import listed
from ooreg.design.functions import COMPARISONS, function_name, is_comparison, operands
from ooreg.design.syntax import Node
from ooreg.sources.values import EXACT_IN_FLOAT, MOST_DIGITS, PER_SECOND, as_numbers, exact_number

REMAINDERS = {"%": operator.mod, "%%": operator.mod, "//": operator.floordiv, "%/%": operator.floordiv}
_BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, **REMAINDERS}
_OPERATORS: dict[str, Any] = {**_BINARY, **COMPARISONS, "**": operator.pow, "^": operator.pow}
_MOST_EXPONENT = 256
_NO_ROWS = np.empty(0, np.intp)


def is_exact_type(type_: pa.DataType) -> bool:
    return pa.types.is_integer(type_) or pa.types.is_decimal(type_)


def _is_time(type_: pa.DataType) -> bool:
    return pa.types.is_timestamp(type_) or pa.types.is_duration(type_)


def compare_natively(head: str, left: pa.Array, right: pa.Array) -> np.ndarray | None:
    """Two columns compared by Arrow, if it can do that without rounding."""
    import pyarrow.compute as pc

    if (left.type == right.type and is_exact_type(left.type)) or (_is_time(left.type) and _is_time(right.type)):
        with contextlib.suppress(pa.ArrowException):  # Only one has a time zone, or the finer unit overflows.
            return as_numbers(pc.call_function(COMPARISONS[head].__name__, [left, right]))
    return None


def _is_whole_arithmetic(node: Node) -> bool:
    if node.form in ("column", "literal"):
        return node.form == "column" or (not isinstance(node.head, str) and node.head % 1 == 0)
    if node.form == "operator" and node.head in ("**", "^"):
        is_written_out = all(part.form == "literal" and _is_whole_arithmetic(part) for part in node.arguments)
        return is_written_out and node.arguments[1].head <= _MOST_EXPONENT
    is_allowed = node.head in _BINARY if node.form == "operator" else function_name(node) == "I"
    return is_allowed and all(map(_is_whole_arithmetic, operands(node)))


def _is_plain(node: Node) -> bool:
    """A column, or a number with or without its sign."""
    is_signed = node.form == "operator" and node.head in ("+", "-") and len(node.arguments) == 1
    return node.arguments[0].form == "literal" if is_signed else node.form in ("column", "literal")


def doubtful_rows(node: Node, arrays: Mapping[str, pa.Array], values: Sequence[Any], result: np.ndarray) -> np.ndarray:
    """The rows whose `result` may be wrong by rounding. `values` are the operands in float64."""
    parts, types = operands(node), [array.type for array in arrays.values()]
    if is_comparison(node) and all(map(_is_plain, parts)):
        return _doubtful_ties(node, types, values, result)
    if not types or not all(map(is_exact_type, types)):
        return _NO_ROWS
    if not all(_is_plain(p) or _is_whole_arithmetic(p) for p in parts) or not (
        is_comparison(node) or _is_whole_arithmetic(node)
    ):
        return _NO_ROWS
    sizes = {name: _largest(array) for name, array in arrays.items()}
    if _bound(node, sizes) < EXACT_IN_FLOAT:
        return _NO_ROWS
    return np.flatnonzero(np.isfinite(sum(values, result)))  # Not where a value is missing, or a divisor is zero.


def _largest(array: pa.Array) -> float:
    if pa.types.is_decimal(array.type) or array.null_count:
        return float(np.nanmax(np.abs(as_numbers(array)), initial=0))
    values = array.to_numpy()
    return max(-float(values.min(initial=0)), float(values.max(initial=0)))


def _bound(node: Node, sizes: Mapping[str, float]) -> float:
    """No value on the way to an expression's result is larger than this."""
    if node.form in ("column", "literal"):
        return max(1.0, sizes[node.head] if node.form == "column" else float(node.head))
    bounds = [_bound(part, sizes) for part in operands(node)]
    if node.head in ("**", "^"):
        return min(int(bounds[0]) ** int(bounds[1]), EXACT_IN_FLOAT)
    return math.prod(bounds) if node.head == "*" else sum(bounds) if node.head in ("+", "-") else max(bounds)


def _doubtful_ties(node: Node, types: Sequence[pa.DataType], values: Sequence[Any], result: np.ndarray) -> np.ndarray:
    """Rounding keeps the order of two numbers, but can make them equal."""
    if not all(is_exact_type(type_) or _is_time(type_) or pa.types.is_floating(type_) for type_ in types):
        return _NO_ROWS
    has_fine_steps = any(pa.types.is_decimal(type_) or getattr(type_, "unit", "") == "ns" for type_ in types)
    written = listed(node.arguments[1]) if node.head == "%in%" else [value for value in values if not np.ndim(value)]
    if not has_fine_steps and (
        not any(map(is_exact_type, types)) or (written and max(map(abs, written)) < EXACT_IN_FLOAT)
    ):
        return _NO_ROWS
    ties = result == 1 if node.head == "%in%" else values[0] == values[1]
    return np.flatnonzero(ties & np.isfinite(values[0]) & (has_fine_steps | (np.abs(values[0]) >= EXACT_IN_FLOAT)))


def compute_exactly(node: Node, arrays: Mapping[str, pa.Array], rows: np.ndarray) -> Any:
    """An expression in rows that `doubtful_rows` gave."""
    if node.form == "literal":
        return np.array([_fraction(node.head)], object)
    if node.form == "column":
        return _fractions(arrays[node.head].take(rows))
    left, *right = (compute_exactly(part, arrays, rows) for part in operands(node))
    if node.head == "%in%":
        wanted = {_fraction(value) for value in listed(node.arguments[1]) if math.isfinite(value)}
        return np.array([value in wanted for value in left])
    if not right:
        return -left if node.head == "-" else left
    return _OPERATORS[node.head](left, right[0])


def as_number(value: int | Fraction) -> int | Decimal:
    """Sums, products and remainders of decimals are decimals."""
    return int(value) if value.denominator == 1 else Context(MOST_DIGITS).divide(value.numerator, value.denominator)


def _fraction(value: Any) -> int | Fraction:
    return value if isinstance(value, int) else Fraction(exact_number(value))


def _fractions(array: pa.Array) -> np.ndarray:
    if _is_time(array.type):
        return array.view(pa.int64()).to_numpy().astype(object) * Fraction(1, PER_SECOND[array.type.unit])
    if pa.types.is_integer(array.type):
        return array.to_numpy().astype(object)
    return np.array([_fraction(value) for value in array.to_pylist()], object)
