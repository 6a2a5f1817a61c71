"""The arguments that are written out, not computed from the data: `c(0, 1/3)`, `1:5`, `seq(0, 1, by=0.25)`."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ooreg.design.syntax import Node, parse_expression
from ooreg.errors import FormulaError

_MOST_VALUES = 100_000
_FUZZ = 1e-10
"""As in R, a sequence reaches an end that rounding has put this share of a step too far."""
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "**": math.pow,
}


def constant(node: Node) -> Any:
    """A number, text or truth value, or a list of them, which the caller must not change."""
    return node.head if node.form == "literal" else _constant(node.text)


def listed(node: Node) -> list[Any]:
    """As in R, one value is a list of one."""
    value = constant(node)
    return value if isinstance(value, list) else [value]


def flag(node: Node, arguments: dict[str, Node], name: str, default: bool = False) -> bool:
    value = constant(arguments[name]) if name in arguments else default
    if not isinstance(value, bool):
        raise FormulaError(f"In {node.label}, {name} must be True or False.")
    return value


@functools.lru_cache(maxsize=256)
def _constant(text: str) -> Any:
    node = parse_expression(text)
    if node.form == "list":
        parts = ([constant(item)] if item.form == "list" else listed(item) for item in node.arguments)
        return [value for part in parts for value in part]
    if node.form == "column" and node.head in ("T", "F"):
        return node.head == "T"
    if (node.form, node.head) in (("operator", ":"), ("call", "seq")):
        return _sequence(node)
    if node.form == "operator" and node.head in _OPERATORS:
        values = [0] * (len(node.arguments) == 1) + [constant(part) for part in node.arguments]
        try:
            return _combined(_OPERATORS[node.head], *values)
        except (ArithmeticError, TypeError, ValueError):
            raise FormulaError(f"{node.label} cannot be computed: write its value.") from None
    raise FormulaError(f"{node.label} must be written out as a number, a quoted text or a list here.")


def _combined(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if isinstance(left, list) != isinstance(right, list):
        pairs = ((item, right) for item in left) if isinstance(left, list) else ((left, item) for item in right)
        return [_combined(function, *pair) for pair in pairs]
    if not isinstance(left, int | float) or not isinstance(right, int | float):
        raise TypeError
    return function(left, right)


def _sequence(node: Node) -> list[Any]:
    given = dict(zip(("from", "to", "by"), node.arguments, strict=False))
    given |= {key.removesuffix(".out"): value for key, value in node.keywords}
    values = {key: constant(value) for key, value in given.items()}
    is_finite = all(isinstance(value, int | float) and math.isfinite(value) for value in values.values())
    is_known = values.keys() - {"by", "length"} == {"from", "to"} and len(node.children) == len(values) < 4
    if not is_finite or not is_known:
        raise FormulaError(f"{node.label} must be written with numbers, as 1:5, seq(0, 1, by=0.25) or length.out=5.")
    start, stop = values["from"], values["to"]
    step = values.get("by", 1 if stop >= start else -1)
    count = values.get("length", (stop - start) / step + 1 + _FUZZ if step else 0)
    if not 1 <= count <= _MOST_VALUES:
        raise FormulaError(f"{node.label} must have from one value to the limit of {_MOST_VALUES:,}.")
    if "length" in values:
        return np.linspace(start, stop, math.ceil(count)).tolist()
    return [(min if step > 0 else max)(start + index * step, stop) for index in range(int(count))]
