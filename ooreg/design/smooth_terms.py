"""What `s()` and `te()` say: their variables, and the basis that each of those asks for."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ooreg.design.constants import constant
from ooreg.design.syntax import SMOOTHS, Node, parse_expression
from ooreg.errors import FormulaError, listing

MOST_SMOOTH_COLUMNS = 2_000
_MOST_ORDER = 8
_KEYWORDS = ("k", "bs", "by", "m", "knots", "fx")
_USUAL_SIZES = {"s": 10, "te": 5}
_LEAST_SIZES = {"cr": 3, "cc": 4}
_THIN_PLATE = "Thin-plate bases need all the rows at once. Use bs='cr' for one variable, and te(x, z) for several."
_OTHER_BASES = {
    **dict.fromkeys(("tp", "ts", "ds"), _THIN_PLATE),
    "re": "Write a random effect as (1 | g), or (0 + x | g).",
    "fs": "For a curve in each level, write g + s(x, by=g).",
    "cp": "For a cyclic smooth, use bs='cc'.",
    "bs": "For B-splines, use bs='ps'.",
}


@dataclass(frozen=True)
class Basis:
    """The spline of one variable of a smooth."""

    kind: str
    size: int
    degree: int
    order: int
    """Of the derivatives, or the differences, that are penalised."""
    knots: tuple[float, ...]
    """None, the two ends, or all of them."""


@dataclass(frozen=True)
class SmoothSettings:
    bases: tuple[Basis, ...]
    by: Node | None
    is_fixed: bool
    """Whether it is left without a penalty."""


def is_smooth(node: Node) -> bool:
    return node.form == "call" and node.head in SMOOTHS


def is_smooth_term(term: tuple[str, ...]) -> bool:
    return is_smooth(parse_expression(term[0]))


def smooth_term(node: Node) -> tuple[str, ...]:
    """The basis, times the `by` variable if there is one."""
    by = smooth_settings(node).by
    return (node.text,) if by is None else (node.text, by.text)


def check_smooth_terms(terms: Iterable[tuple[str, ...]], others: Iterable[str]) -> None:
    """A smooth must be a term by itself, and no part of the `others` expressions."""
    seen, inner = set(), list(map(parse_expression, others))
    for term in terms:
        nodes = list(map(parse_expression, term))
        inner += [child for node in nodes for child in node.children]
        if (smooth := next(filter(is_smooth, nodes), None)) is None:
            continue
        if term != smooth_term(smooth):
            raise FormulaError(
                f"A smooth cannot be part of an interaction, as in {':'.join(term)}. Write s(x, by=g) for a curve in "
                "each level of g, or te(x, z) for a surface."
            )
        if (name := ":".join(node.label for node in nodes)) in seen:
            raise FormulaError(f"The formula has {name} twice, with different settings. Keep one.")
        seen.add(name)
    if smooth := next((part for node in inner for part in node.walk() if is_smooth(part)), None):
        raise FormulaError(f"{smooth.text} must be a term by itself, on the right of ~ and before any '|'.")


@functools.lru_cache(maxsize=256)
def smooth_settings(node: Node) -> SmoothSettings:
    given, count = dict(node.keywords), len(node.arguments)
    if "sp" in given:
        raise FormulaError(f"In {node.text}, sp= is not supported: REML chooses the penalty. fx=True leaves it out.")
    if unknown := sorted(given.keys() - _KEYWORDS):
        raise FormulaError(f"{node.text} has the unknown argument {unknown[0]!r}: it takes {', '.join(_KEYWORDS)}.")
    if not count or not all(part.columns() for part in node.arguments):
        raise FormulaError(f"{node.text} takes variables first, and its settings by name, as in s(x, k=20).")
    if len(set(node.arguments)) < count:
        raise FormulaError(f"{node.text} has a variable twice.")
    if node.head == "s" and count > 1:
        names = ", ".join(part.text for part in node.arguments)
        raise FormulaError(f"{node.text} would be a thin-plate spline, which is not supported. Write te({names}).")
    by = given.pop("by", None)
    settings = {key: constant(value) for key, value in given.items()}
    if not isinstance(is_fixed := settings.get("fx", False), bool):
        raise FormulaError(f"In {node.text}, fx must be True or False.")
    defaults = {"bs": "cr", "k": _USUAL_SIZES[node.head], "m": 2, "knots": []}
    by_variable = [_for_each(node, key, settings.get(key, default)) for key, default in defaults.items()]
    bases = tuple(_basis(node, *own) for own in zip(*by_variable, strict=True))
    if functools.reduce(lambda columns, basis: columns * basis.size, bases, 1) > MOST_SMOOTH_COLUMNS:
        raise FormulaError(f"{node.text} has more columns than the limit of {MOST_SMOOTH_COLUMNS:,}. Lower k.")
    return SmoothSettings(bases, by, is_fixed)


def _for_each(node: Node, name: str, value: Any) -> list[Any]:
    """A setting of `te()` is one for all its variables, or a list with one for each."""
    count = len(node.arguments)
    if not isinstance(value, list) or not value or (count == 1 and name in ("m", "knots")):
        return [value] * count
    if len(value) not in (1, count) or (name == "knots" and not all(isinstance(own, list) for own in value)):
        example = ", as in knots=[[0, 24], []]" if name == "knots" else ""
        raise FormulaError(f"In {node.text}, {name} needs one value for each variable{example}.")
    return value * (count // len(value))


def _basis(node: Node, kind: Any, size: Any, orders: Any, knots: Any) -> Basis:
    if kind not in ("cr", "cc", "ps"):
        remedy = _OTHER_BASES.get(str(kind), f"The bases are {listing(['cr', 'cc', 'ps'])}.")
        raise FormulaError(f"In {node.text}, bs={kind!r} is not supported. {remedy}")
    orders = orders if isinstance(orders, list) else [orders]
    if len(orders) not in (1, 2) or not all(order in range(1, _MOST_ORDER + 1) for order in orders):
        raise FormulaError(f"In {node.text}, m must be one or two whole numbers from 1 to {_MOST_ORDER}.")
    if kind != "ps" and set(orders) != {2}:
        raise FormulaError(f"In {node.text}, m applies to bs='ps' only. The others penalise the second derivative.")
    degree, order = int(orders[0]) + 1, int(orders[-1])
    least = _LEAST_SIZES.get(kind, max(degree, order) + 1)
    if size not in range(least, MOST_SMOOTH_COLUMNS + 1):
        raise FormulaError(f"In {node.text}, k must be a whole number from {least} to {MOST_SMOOTH_COLUMNS:,}.")
    counts = {"cr": [size], "cc": [2, size], "ps": [2]}[kind]
    is_numbers = isinstance(knots, list) and all(isinstance(knot, int | float) for knot in knots)
    if not is_numbers or len(knots) not in (0, *counts) or len(set(knots)) < len(knots):
        raise FormulaError(f"In {node.text}, knots must be {' or '.join(map(str, counts))} different numbers.")
    return Basis(kind, int(size), degree, order, tuple(sorted(map(float, knots))))
