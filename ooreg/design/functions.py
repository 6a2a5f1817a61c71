"""The functions that a formula may call, their arguments, and the type of each expression."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ooreg.design.syntax import CROSSING, Node
from ooreg.errors import FormulaError, nearest
from ooreg.sources.base import Column, Kind, Use
from ooreg.sources.values import EXACT_IN_FLOAT

MOST_DEGREE = 30
MOST_SPLINE_COLUMNS = 1_000


class Type(enum.Enum):
    NUMBER = "numbers"
    BOOLEAN = "true/false values"
    FACTOR = "text or a factor"
    BASIS = "several columns"


def _round(x: Any, digits: Any = 0) -> Any:
    return np.round(x * 10.0**digits) / 10.0**digits


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


_UNARY = (
    "log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs absolute sign floor ceil trunc sin cos tan sinh cosh tanh"
)
_INVERSES = {
    prefix + name: f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh") for prefix in ("a", "arc")
}

ROW_WISE: dict[str, tuple[Callable[..., Any], tuple[str, ...], int]] = {
    **{name: (getattr(np, name), ("x",), 1) for name in _UNARY.split()},
    **{name: (getattr(np, numpy_name), ("x",), 1) for name, numpy_name in _INVERSES.items()},
    **dict.fromkeys(("minimum", "pmin"), (np.minimum, ("x", "y"), 2)),
    **dict.fromkeys(("maximum", "pmax"), (np.maximum, ("x", "y"), 2)),
    **dict.fromkeys(("ifelse", "where"), (_choose, ("test", "yes", "no"), 3)),
    "log": (lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base), ("x", "base"), 1),
    "ceiling": (np.ceil, ("x",), 1),
    "round": (_round, ("x", "digits"), 1),
    "power": (np.power, ("x", "y"), 2),
    "clip": (np.clip, ("x", "low", "high"), 3),
    "as.numeric": (np.positive, ("x",), 1),
}
"""Name: the function, its parameters, and how many of them are required."""

_SPLINE = ("x", "df", "knots", "degree", "intercept", "Boundary.knots", "lower_bound", "upper_bound")
TRANSFORMS = {
    "scale": ("x", "center", "scale"),
    "center": ("x",),
    "poly": ("x", "degree", "raw"),
    "bs": _SPLINE,
    "ns": tuple(name for name in _SPLINE if name != "degree"),
}
_FACTORS = {
    "C": ("x", "contrasts", "levels", "baseline"),
    "factor": ("x", "levels"),
    "as.factor": ("x",),
    "relevel": ("x", "baseline"),
    "i": ("x", "baseline"),
}
_SYNONYMS = {
    **dict.fromkeys(("base", "ref", "reference"), "baseline"),
    "contrast": "contrasts",
    "include_intercept": "intercept",
    "decimals": "digits",
}
_WHOLE_COLUMN = {"mean", "sum", "min", "max", "median", "std", "sd", "var", "lag", "shift", "diff", "cumsum", "rank"}
COMPARISONS = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def function_name(node: Node) -> str:
    return node.head.removeprefix("np.").removeprefix("numpy.") if node.form == "call" else ""


def is_factor_call(node: Node) -> bool:
    return function_name(node) in _FACTORS


def is_crossing(node: Node) -> bool:
    return function_name(node) == CROSSING


def is_comparison(node: Node) -> bool:
    return node.form == "operator" and (node.head in COMPARISONS or node.head == "%in%")


def arguments_of(node: Node) -> dict[str, Node]:
    """A call's arguments by parameter name, in the parameters' order."""
    name = function_name(node)
    if name in ROW_WISE:
        _, parameters, required = ROW_WISE[name]
    elif name in TRANSFORMS or name in _FACTORS or name == "I":
        parameters, required = {**TRANSFORMS, **_FACTORS, "I": ("x",)}[name], 1
    else:
        raise _unknown_function(node, name)
    if len(node.arguments) > len(parameters):
        raise FormulaError(f"{node.text} has too many arguments: {name}() takes {', '.join(parameters)}.")
    given = dict(zip(parameters, node.arguments, strict=False))
    for key, value in node.keywords:
        key = key if key in parameters else _SYNONYMS.get(key, key)
        if key not in parameters or key in given:
            raise FormulaError(
                f"{node.text} has an unknown or repeated argument {key!r}: it takes {', '.join(parameters)}."
            )
        given[key] = value
    if any(parameter not in given for parameter in parameters[:required]):
        raise FormulaError(f"{node.text} lacks an argument: {name}() takes {', '.join(parameters)}.")
    return {parameter: given[parameter] for parameter in parameters if parameter in given}


def _unknown_function(node: Node, name: str) -> FormulaError:
    if name.rpartition(".")[2] in _WHOLE_COLUMN:
        return FormulaError(
            f"{node.text} depends on other rows, so it would change with the chunks in which the data is read. "
            "Use center() or scale(), or compute the column first."
        )
    if name == "cbind":
        return FormulaError("cbind() can only be a response: cbind(successes, failures), with family='binomial'.")
    if name == "offset":
        return FormulaError("offset() must be a term by itself.")
    known = [*ROW_WISE, *TRANSFORMS, *_FACTORS, "I", "offset"]
    return FormulaError(f"Unknown function {node.head}() in the formula, which cannot run code.{nearest(name, known)}")


def constant(node: Node) -> Any:
    """The value of an argument that must be written out: a number, text, truth value or list of them."""
    if node.form == "literal":
        return node.head
    if node.form == "list":
        return [constant(item) for item in node.arguments]
    if node.form == "operator" and node.head in "+-" and len(node.arguments) == 1:
        value = constant(node.arguments[0])
        if isinstance(value, int | float):
            return -value if node.head == "-" else value
    if node.form == "column" and node.head in ("T", "F"):
        return node.head == "T"
    raise FormulaError(f"{node.text} must be written out as a number, a quoted text or a list here.")


def operands(node: Node) -> tuple[Node, ...]:
    """The parts of an expression that are computed from the data."""
    if node.form == "call" and not is_crossing(node):
        arguments = arguments_of(node)
        return tuple(arguments.values()) if function_name(node) in ROW_WISE else (arguments["x"],)
    return node.arguments[:1] if node.head == "%in%" and node.form == "operator" else node.arguments


def compared_text(node: Node) -> list[str] | None:
    """The quoted values in `g == 'a'` or `g %in% ['a', 'b']`, if the expression is of that form."""
    if node.form != "operator" or node.head not in ("==", "!=", "%in%"):
        return None
    for side in node.arguments:
        items = side.arguments if side.form == "list" else (side,)
        if items and all(item.form == "literal" and isinstance(item.head, str) for item in items):
            return [item.head for item in items]
    return None


def _compares_ids(node: Node) -> bool:
    """Whether a column is matched with another, or compared with an integer that float64 would round."""
    if not is_comparison(node) or any(part.form != "column" and part.columns() for part in node.arguments):
        return False
    written = [part.head for part in node.walk() if part.form == "literal"]
    if not written:
        return node.head in ("==", "!=")
    return any(type(value) is int and value >= EXACT_IN_FLOAT for value in written)


def add_uses(node: Node, use: Use, uses: dict[str, Use]) -> None:
    """Note what an expression wants of each column in it. The more demanding use wins."""
    if node.form == "column":
        order = [Use.ANY, Use.LABEL, Use.CODE, Use.TEXT, Use.NUMBER]
        uses[node.head] = max(use, uses.get(node.head, use), key=order.index)
        return
    if compared_text(node) is not None:
        use = Use.TEXT
    elif is_factor_call(node):
        levels = constant(arguments["levels"]) if "levels" in (arguments := arguments_of(node)) else None
        use = Use.TEXT if isinstance(levels, list) and levels and isinstance(levels[0], str) else Use.LABEL
    elif _compares_ids(node) or is_crossing(node):
        use = Use.LABEL
    elif function_name(node) != "I":
        use = Use.NUMBER
    for operand in operands(node):
        add_uses(operand, use, uses)


def _are_labels(parts: tuple[Node, ...], types: list[Type]) -> bool:
    """Whether a factor is compared with another, or with a constant: its categories may be numbers."""
    return all(type_ is Type.FACTOR or not part.columns() for part, type_ in zip(parts, types, strict=True))


def type_of(node: Node, columns: Mapping[str, Column]) -> Type:
    """The type of an expression; a `FormulaError` if its parts do not go together."""
    if node.form == "column":
        return {Kind.NUMBER: Type.NUMBER, Kind.BOOLEAN: Type.BOOLEAN, Kind.FACTOR: Type.FACTOR}[columns[node.head].kind]
    if node.form == "literal":
        return {str: Type.FACTOR, bool: Type.BOOLEAN}.get(type(node.head), Type.NUMBER)
    if node.form == "list":
        raise FormulaError(f"The list {node.text} can stand only after %in%, or as levels or knots.")
    name, parts = function_name(node), operands(node)
    types = [type_of(part, columns) for part in parts]
    if name == "I":
        return types[0]
    if is_crossing(node) and parts and not node.keywords and Type.BASIS not in types:
        return Type.FACTOR
    if name in _FACTORS and types[0] is not Type.BASIS:
        return Type.FACTOR
    if (
        node.form == "operator"
        and node.head in ("==", "!=", "%in%")
        and Type.FACTOR in types
        and _are_labels(parts, types)
    ):
        if node.head == "%in%" and node.arguments[1].form != "list":
            raise FormulaError(f"In {node.text}, a list such as ['a', 'b'] must follow %in%.")
        return Type.BOOLEAN
    for part, type_ in zip(parts, types, strict=True):
        if type_ in (Type.FACTOR, Type.BASIS):
            raise FormulaError(f"{node.text} needs numbers, but {part.text} holds {type_.value}.")
    if {"days", "seconds"} <= {columns[part.head].unit for part in parts if part.form == "column"}:
        raise FormulaError(f"{node.text} mixes dates, which count days, with times, which count seconds (86400 a day).")
    if node.form == "operator" and node.head == "%in%":
        values = constant(node.arguments[1])
        if not isinstance(values, list) or not all(isinstance(value, int | float) for value in values):
            raise FormulaError(f"In {node.text}, {parts[0].text} holds numbers, so a list of numbers must follow %in%.")
    if node.form == "operator" and (is_comparison(node) or node.head in ("&", "|", "!")):
        return Type.BOOLEAN
    return Type.BASIS if name in ("poly", "bs", "ns") else Type.NUMBER
