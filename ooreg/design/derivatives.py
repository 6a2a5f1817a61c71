"""The derivative of a numeric expression in each row, by the chain rule.

At a kink it is the mean of the two slopes. A step function has none: its jumps are no part of a slope.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ooreg.design import dates
from ooreg.design.evaluate import Evaluator
from ooreg.design.functions import ROW_WISE, Type, function_name, is_choice, operands, type_of
from ooreg.design.syntax import Node
from ooreg.design.transforms import product_degrees
from ooreg.sources.base import Column

_STEPS = {
    "floor",
    "ceil",
    "ceiling",
    "trunc",
    *("round", "np.round", "numpy.round"),
    "sign",
    "as.integer",
    "as.Date",
    "cut",
    "//",
    "%/%",
    *dates.PARTS,
}
_RELATIVE_STEP = 2.0**-13
"""For a function without a known derivative, as a share of its operand's spread."""


def _is_above(x: Any, y: Any) -> Any:
    return (1 + np.sign(x - y)) / 2


def _bell(x: Any) -> Any:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


_RULES: tuple[tuple[Any, ...], ...] = (
    ("+", lambda *_: 1.0, lambda *_: 1.0),
    ("-", lambda x, y=None: -1.0 if y is None else 1.0, lambda *_: -1.0),
    ("*", lambda x, y: y, lambda x, y: x),
    ("/", lambda x, y: 1 / y, lambda x, y: -x / y / y),
    (
        "^ ** power",
        lambda x, y: np.where(y == 0, 0.0, y * x ** (y - 1)),
        lambda x, y: special.xlogy(x**y, x),
    ),
    ("% %%", lambda *_: 1.0, lambda x, y: -(x // y)),
    ("as.numeric as.double", lambda x: 1.0),
    (
        "log",
        lambda x, base=math.e: 1 / (x * np.log(base)),
        lambda x, base: -np.log(x) / (base * np.log(base) ** 2),
    ),
    ("log2", lambda x: 1 / (x * math.log(2))),
    ("log10", lambda x: 1 / (x * math.log(10))),
    ("log1p", lambda x: 1 / (1 + x)),
    ("exp expm1", np.exp),
    ("exp2", lambda x: math.log(2) * np.exp2(x)),
    ("sqrt", lambda x: 0.5 / np.sqrt(x)),
    ("cbrt", lambda x: 1 / (3 * np.cbrt(x) ** 2)),
    ("square", lambda x: 2 * x),
    ("abs absolute", np.sign),
    ("sin", np.cos),
    ("cos", lambda x: -np.sin(x)),
    ("tan", lambda x: 1 / np.cos(x) ** 2),
    ("sinh", np.cosh),
    ("cosh", np.sinh),
    ("tanh", lambda x: 1 / np.cosh(x) ** 2),
    ("asin arcsin", lambda x: 1 / np.sqrt((1 - x) * (1 + x))),
    ("acos arccos", lambda x: -1 / np.sqrt((1 - x) * (1 + x))),
    ("atan arctan", lambda x: 1 / (1 + x**2)),
    ("asinh arcsinh", lambda x: 1 / np.hypot(1, x)),
    ("acosh arccosh", lambda x: 1 / np.sqrt((x - 1) * (x + 1))),
    ("atanh arctanh", lambda x: 1 / ((1 - x) * (1 + x))),
    ("qlogis", lambda x: 1 / (x * (1 - x))),
    ("plogis", lambda x: special.expit(x) * special.expit(-x)),
    ("qnorm", lambda x: 1 / _bell(special.ndtri(x))),
    ("pnorm", _bell),
    ("lgamma", special.digamma),
    ("maximum pmax", _is_above, lambda x, y: _is_above(y, x)),
    ("minimum pmin", lambda x, y: _is_above(y, x), _is_above),
    (
        "clip",
        lambda x, low, high: _is_above(x, low) * _is_above(high, x),
        lambda x, low, high: _is_above(low, x) * _is_above(high, low),
        lambda x, low, high: _is_above(np.maximum(x, low), high),
    ),
    ("ifelse if_else where", None, lambda test, *_: 1.0 * (test != 0), lambda test, *_: 1.0 * (test == 0)),
)
"""Operators and functions, with their derivative in each operand."""
_PARTIALS = {name: partials for names, *partials in _RULES for name in names.split()}


def _name(node: Node) -> str:
    return node.head if node.form == "operator" else function_name(node)


def _is_step(node: Node, columns: Mapping[str, Column]) -> bool:
    if _name(node) in _STEPS or type_of(node, columns) in (Type.FACTOR, Type.BOOLEAN):
        return True
    if is_choice(node):
        return not any(part.columns() for part in operands(node)[1:])
    return any(type_of(part, columns) is Type.FACTOR for part in operands(node))


def inputs(node: Node, columns: Mapping[str, Column]) -> Iterator[Node]:
    """What an expression has a derivative in: its columns of numbers, and the outermost step functions within it."""
    if node.columns() and (node.form == "column" or _is_step(node, columns)):
        yield node
    elif node.columns():
        for part in operands(node)[is_choice(node) :]:
            yield from inputs(part, columns)


class Differentiator:
    """For one batch, in one of the `inputs`."""

    def __init__(
        self, evaluator: Evaluator, columns: Mapping[str, Column], transforms: Mapping[str, Any], subject: Node
    ) -> None:
        self._evaluator, self._columns, self._transforms, self._subject = evaluator, columns, transforms, subject

    def _varies(self, node: Node) -> bool:
        return self._subject in inputs(node, self._columns)

    @np.errstate(all="ignore")
    def __call__(self, node: Node) -> list[Any]:
        """An array or a number for each column of an expression that has the subject among its inputs."""
        if node == self._subject:
            return [1.0]
        name, parts = _name(node), operands(node)
        if name == "I":
            return self(parts[0])
        if name == "polym":
            return self._of_products(node)
        values = [self._evaluator.numbers(part) for part in parts]
        terms = [
            [_product(outer, inner) for outer in self._partials(node, values, place)]
            for place, part in enumerate(parts)
            if place >= is_choice(node) and self._varies(part)
            for inner in self(part)
        ]
        return [functools.reduce(np.add, column) for column in zip(*terms, strict=True)]

    def _partials(self, node: Node, values: Sequence[np.ndarray], place: int) -> list[Any]:
        name = _name(node)
        if name in _PARTIALS:
            return [_PARTIALS[name][place](*values)]
        if name in ROW_WISE:
            return _by_differences(lambda *own: [ROW_WISE[name][0](*own)], values, place)
        transform = self._transforms[node.text]
        if not hasattr(transform, "slopes"):
            return _by_differences(transform.apply, values, place)
        return transform.slopes(*values) if len(values) == 1 else transform.slopes(*values, place=place)

    def _of_products(self, node: Node) -> list[Any]:
        parts, degrees = operands(node), product_degrees(node)
        bases: list[list[Any]] = [[1.0, *self._evaluator.basis(part, is_checked=True)] for part in parts]
        total: list[Any] = [0.0] * len(degrees)
        for place in (place for place, part in enumerate(parts) if self._varies(part)):
            own = [*bases[:place], [0.0, *self(parts[place])], *bases[place + 1 :]]
            for index, row in enumerate(degrees):
                total[index] = total[index] + math.prod(basis[degree] for basis, degree in zip(own, row, strict=True))
        return total


def _product(outer: Any, inner: Any) -> Any:
    """0 where either is, whatever the other: a branch that is not taken may be undefined."""
    if np.ndim(inner) == 0 and inner == 1:
        return outer
    return np.where((outer == 0) | (inner == 0), 0.0, outer * inner)


def _by_differences(function: Callable[..., list[np.ndarray]], values: Sequence[np.ndarray], place: int) -> list[Any]:
    """From four points, which is exact for a cubic."""
    x = values[place]
    finite = x[np.isfinite(x)] if np.isfinite(x).any() else np.ones(1)
    spread = np.ptp(np.quantile(finite, [0.25, 0.75])) or np.ptp(finite) or abs(finite[0]) or 1.0
    step = np.maximum(2.0 ** math.floor(math.log2(spread)) * _RELATIVE_STEP, np.spacing(np.abs(x)) * 4)
    at = {n: np.array(function(*values[:place], x + n * step, *values[place + 1 :])) for n in (-2, -1, 1, 2)}
    return list((8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step))
