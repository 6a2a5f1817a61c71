"""The functions that a formula may call, their arguments, and the type of each expression."""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ooreg.design import dates
from ooreg.design.constants import constant, listed
from ooreg.design.remedies import unknown_function
from ooreg.design.syntax import CROSSING, SMOOTHS, Node
from ooreg.errors import FormulaError
from ooreg.sources.base import Column, Kind, Use
from ooreg.sources.values import EXACT_IN_FLOAT

MOST_DEGREE = 30
MOST_SPLINE_COLUMNS = 1_000
_DOUBLE_DIGITS = 15


class Type(enum.Enum):
    NUMBER = "numbers"
    BOOLEAN = "true/false values"
    FACTOR = "text or a factor"
    BASIS = "several columns"


def _round(x: Any, digits: Any = 0) -> Any:
    """As in R 4: the nearer of the two candidates as they are stored, or on a tie the one whose last digit is even."""
    if not np.any(digits):
        return np.round(x)
    scale = 10.0 ** np.floor(digits + 0.5)
    steps = np.floor(x * scale)
    below, above = steps / scale, np.ceil(x * scale) / scale
    is_below = (x - below < above - x) | ((x - below == above - x) & (steps % 2 == 0))
    has_no_digits_to_lose = np.log10(np.abs(x)) + digits > _DOUBLE_DIGITS
    return np.where(has_no_digits_to_lose | (x == 0), x, np.where(is_below, below, above))


def _numpy_round(x: Any, digits: Any = 0) -> Any:
    return np.round(x * 10.0**digits) / 10.0**digits


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _is_finite(x: Any) -> Any:
    return np.isfinite(x).astype(float)


def _special(name: str) -> Callable[[Any], Any]:
    def compute(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return compute


_SPECIAL = {"qlogis": "logit", "plogis": "expit", "qnorm": "ndtri", "pnorm": "ndtr", "lgamma": "gammaln"}
_CHOICES = ("ifelse", "if_else", "where")
_CASTS = {"as.numeric": np.positive, "as.double": np.positive, "as.integer": np.trunc}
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
    **dict.fromkeys(_CHOICES, (_choose, ("test", "yes", "no"), 3)),
    "log": (_log, ("x", "base"), 1),
    "ceiling": (np.ceil, ("x",), 1),
    "round": (_round, ("x", "digits"), 1),
    **dict.fromkeys(("np.round", "numpy.round"), (_numpy_round, ("x", "digits"), 1)),
    "power": (np.power, ("x", "y"), 2),
    "clip": (np.clip, ("x", "low", "high"), 3),
    **{name: (function, ("x",), 1) for name, function in _CASTS.items()},
    **{name: (_special(scipy_name), ("x",), 1) for name, scipy_name in _SPECIAL.items()},
    "is.finite": (_is_finite, ("x",), 1),
}
"""Name: the function, its parameters, and how many of them are required."""

_SPLINE = ("x", "df", "knots", "degree", "intercept", "Boundary.knots", "lower_bound", "upper_bound")
TRANSFORMS = {
    "scale": ("x", "center", "scale"),
    "center": ("x",),
    "poly": ("x", "degree", "raw"),
    "bs": _SPLINE,
    "ns": tuple(name for name in _SPLINE if name != "degree"),
    "cut": ("x", "breaks", "labels", "include.lowest", "right", "dig.lab", "ordered"),
}
_FACTORS = {
    "C": ("x", "contrasts", "levels", "baseline", "scores", "how.many"),
    "factor": ("x", "levels", "labels", "ordered"),
    "ordered": ("x", "levels", "labels"),
    "as.factor": ("x",),
    "as.ordered": ("x",),
    "relevel": ("x", "baseline"),
    "i": ("x", "baseline"),
}
IS_MISSING = ("is.na", "isnan", "isna", "pd.isna")
_OTHERS = {
    **dict.fromkeys(("I", "as.character", "as.Date", *IS_MISSING, *dates.PARTS), ("x",)),
    "wday": ("x", "week_start"),
    "as.POSIXct": ("x", "tz"),
}
_OF_SEVERAL = {"interaction": ("drop", "sep", "lex.order"), "polym": ("degree", "raw")}
"""These take any number of columns, and then these keywords."""
_PARAMETERS = {**TRANSFORMS, **_FACTORS, **_OTHERS, **_OF_SEVERAL}
_SYNONYMS = {
    **dict.fromkeys(("base", "ref", "reference"), "baseline"),
    **dict.fromkeys(("contrast", "contr"), "contrasts"),
    "ordered_result": "ordered",
    "include_intercept": "intercept",
    "decimals": "digits",
}
COMPARISONS = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def function_name(node: Node) -> str:
    if node.form != "call":
        return ""
    if node.head in ROW_WISE:
        return node.head
    is_of_several = node.head == "poly" and len(node.arguments) > 1 and node.arguments[1].columns()
    return "polym" if is_of_several else node.head.removeprefix("np.").removeprefix("numpy.")


def is_factor_call(node: Node) -> bool:
    return function_name(node) in _FACTORS


def is_crossing(node: Node) -> bool:
    return function_name(node) == CROSSING


def is_choice(node: Node) -> bool:
    return function_name(node) in _CHOICES


def is_cast(node: Node) -> bool:
    return function_name(node) in _CASTS


def is_relabelling(node: Node) -> bool:
    """Whether it is a factor whose labels are made from the levels of its operand."""
    return function_name(node) == "interaction" or (is_factor_call(node) and "labels" in arguments_of(node))


def gives_codes(node: Node, columns: Mapping[str, Column]) -> bool:
    """Whether it is a factor as numbers, which are then the positions of its levels."""
    if not is_cast(node) or function_name(operand := operands(node)[0]) == "as.character":
        return False
    return type_of(operand, columns) is Type.FACTOR


def is_missing_value(node: Node) -> bool:
    return node.form == "literal" and isinstance(node.head, float) and math.isnan(node.head)


def is_comparison(node: Node) -> bool:
    return node.form == "operator" and (node.head in COMPARISONS or node.head == "%in%")


def arguments_of(node: Node) -> dict[str, Node]:
    """A call's arguments by parameter name, in the parameters' order."""
    name = function_name(node)
    if name in ROW_WISE:
        _, parameters, required = ROW_WISE[name]
    elif name in _PARAMETERS:
        parameters, required = _PARAMETERS[name], 0 if name in _OF_SEVERAL else 2 if name == "cut" else 1
    else:
        raise unknown_function(node, name, [*ROW_WISE, *_PARAMETERS, "offset"])
    positional = node.arguments
    if name in _OF_SEVERAL:
        if not (count := len(_leading_columns(node))):
            raise FormulaError(f"{node.label} needs columns of the data first.")
        positional = positional[count:]
    if len(positional) > len(parameters):
        raise FormulaError(f"{node.text} has too many arguments: {name}() takes {', '.join(parameters)}.")
    given = dict(zip(parameters, positional, strict=False))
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


def _leading_columns(node: Node) -> tuple[Node, ...]:
    return tuple(itertools.takewhile(Node.columns, node.arguments))


def operands(node: Node) -> tuple[Node, ...]:
    """The parts of an expression that are computed from the data."""
    if node.form != "call" or is_crossing(node) or node.head in SMOOTHS:
        return node.arguments[:1] if node.head == "%in%" and node.form == "operator" else node.arguments
    name, arguments = function_name(node), arguments_of(node)
    if name == "interaction":
        return (Node("call", CROSSING, _leading_columns(node)),)
    if name == "polym":
        return tuple(Node("call", "poly", (part,), tuple(arguments.items())) for part in _leading_columns(node))
    if name in _FACTORS and "labels" in arguments:
        levels = (("levels", arguments["levels"]),) if "levels" in arguments else ()
        return (Node("call", "factor", (arguments["x"],), levels),)
    return tuple(arguments.values()) if name in ROW_WISE else (arguments["x"],)


def read_columns(node: Node) -> list[str]:
    """Unlike `node.columns()`, without the names among its settings, such as `Sum` and `T`."""
    return [node.head] if node.form == "column" else [name for part in operands(node) for name in read_columns(part)]


def _is_text(node: Node) -> bool:
    return node.form == "literal" and isinstance(node.head, str)


def written_texts(node: Node) -> list[tuple[str, str | None]]:
    """The quoted values, each with any time zone, of `'a'`, `c('a', 'b')` or `as.Date('2024-01-31')`; else nothing."""
    if node.form == "list":
        items = list(map(written_texts, node.arguments))
        return [value for item in items for value in item] if all(items) else []
    if function_name(node) in ("as.Date", "as.POSIXct"):
        arguments = arguments_of(node)
        zone = str(constant(arguments["tz"])) if "tz" in arguments else None
        return [(text, zone) for text, _ in written_texts(arguments["x"])]
    return [(node.head, None)] if _is_text(node) else []


def compared_text(node: Node) -> list[str] | None:
    """The quoted values in `g == 'a'`, `t < '2024-01-31'` or `g %in% ['a', 'b']`, if the expression is of that form."""
    found = next(filter(None, map(written_texts, node.arguments)), None) if is_comparison(node) else None
    return None if found is None else [text for text, _ in found]


def _chooses_text(node: Node) -> bool:
    return is_choice(node) and any(
        _is_text(part) or function_name(part) == "as.character" or _chooses_text(part) for part in operands(node)[1:]
    )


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
        order = [Use.ANY, Use.LABEL, Use.CODE, Use.TEXT, Use.CAST, Use.NUMBER]
        uses[node.head] = max(use, uses.get(node.head, use), key=order.index)
        return
    name, parts = function_name(node), operands(node)
    if (texts := compared_text(node)) is not None:
        is_equality = node.head in ("==", "!=", "%in%")
        use = Use.TEXT if not all(map(dates.is_written_date, texts)) else Use.LABEL if is_equality else Use.ANY
    elif is_factor_call(node):
        levels = constant(arguments["levels"]) if "levels" in (arguments := arguments_of(node)) else None
        use = Use.TEXT if isinstance(levels, list) and levels and isinstance(levels[0], str) else Use.LABEL
    elif _compares_ids(node) or is_crossing(node) or name == "as.character":
        use = Use.LABEL
    elif _chooses_text(node):
        add_uses(parts[0], Use.NUMBER, uses)
        use, parts = Use.TEXT, parts[1:]
    elif name != "I":
        use = Use.ANY if name in _OTHERS else Use.CAST if name in _CASTS else Use.NUMBER
    for operand in parts:
        add_uses(operand, use, uses)


def _are_labels(parts: tuple[Node, ...], types: list[Type]) -> bool:
    """Whether a factor is compared with another, or with a constant: its categories may be numbers."""
    return all(type_ is Type.FACTOR or not part.columns() for part, type_ in zip(parts, types, strict=True))


def is_dated(node: Node, columns: Mapping[str, Column]) -> bool:
    """Whether its values are dates or timestamps, and not numbers that were computed from them."""
    if node.form == "column":
        return columns[node.head].unit == "days" or columns[node.head].zone is not None
    return function_name(node) in ("as.Date", "as.POSIXct") and bool(node.columns())


def _unit_of(node: Node, columns: Mapping[str, Column]) -> str:
    """That of a column, or of a converted date with whatever is added to it."""
    if node.form == "column":
        return columns[node.head].unit
    if (name := function_name(node)) in ("I", "pmin", "pmax") or (node.form == "operator" and node.head in ("+", "-")):
        return max(_unit_of(part, columns) if part.form != "column" else "" for part in operands(node))
    return {"as.Date": "days", "as.POSIXct": "seconds"}.get(name, "")


def type_of(node: Node, columns: Mapping[str, Column]) -> Type:
    """The type of an expression; a `FormulaError` if its parts do not go together."""
    if node.form == "column":
        return {Kind.NUMBER: Type.NUMBER, Kind.BOOLEAN: Type.BOOLEAN, Kind.FACTOR: Type.FACTOR}[columns[node.head].kind]
    if node.form == "literal":
        return {str: Type.FACTOR, bool: Type.BOOLEAN}.get(type(node.head), Type.NUMBER)
    if node.form == "list" or (node.form, node.head) == ("operator", ":"):
        remedy = " To combine factors, write interaction(a, b)." if node.head and node.columns() else ""
        raise FormulaError(f"The list {node.label} can stand only after %in%, or as levels, breaks or knots.{remedy}")
    name, parts = function_name(node), operands(node)
    types = [type_of(part, columns) for part in parts]
    if Type.BASIS in types and name not in ("I", "polym"):
        raise FormulaError(f"In {node.label}, {parts[types.index(Type.BASIS)].label} holds several columns, not one.")
    if (own := _type_beyond_numbers(node, types, columns)) is not None:
        return own
    if Type.FACTOR in types:
        part = parts[types.index(Type.FACTOR)]
        spelled, positions = f"as.numeric(as.character({part.text}))", f"as.integer({part.text})"
        remedy = f" For the numbers that its levels spell, write {spelled}; for their positions, {positions}."
        remedy = remedy if part.columns() else ""
        remedy = f" For a date, write as.Date({part.text})." if dates.is_written_date(str(part.head)) else remedy
        raise FormulaError(f"{node.label} needs numbers, but {part.label} holds {Type.FACTOR.value}.{remedy}")
    if name not in SMOOTHS and {"days", "seconds"} <= {_unit_of(part, columns) for part in parts}:
        raise FormulaError(
            f"{node.text} mixes dates, which count days, with times, which count seconds (86400 a day). "
            "as.Date() gives the date of a time."
        )
    if node.head == "%in%" and not all(isinstance(value, int | float) for value in listed(node.arguments[1])):
        raise FormulaError(f"In {node.text}, {parts[0].text} holds numbers, so a list of numbers must follow %in%.")
    if name == "is.finite" or (node.form == "operator" and (is_comparison(node) or node.head in ("&", "|", "!"))):
        return Type.BOOLEAN
    if name == "cut":
        labels = arguments_of(node).get("labels")
        return Type.NUMBER if labels is not None and constant(labels) is False else Type.FACTOR
    return Type.BASIS if name in ("poly", "bs", "ns", *SMOOTHS) else Type.NUMBER


def _type_beyond_numbers(node: Node, types: list[Type], columns: Mapping[str, Column]) -> Type | None:
    """The type of an expression that takes factors or dates as such, or None if it needs numbers."""
    name, parts = function_name(node), operands(node)
    if name in ("I", "polym"):
        return types[0]
    if name in _FACTORS or name in ("interaction", "as.character") or (is_crossing(node) and parts):
        return Type.FACTOR
    if name in IS_MISSING:
        return Type.BOOLEAN
    if name in dates.PARTS or name in ("as.Date", "as.POSIXct"):
        if not is_dated(parts[0], columns) and types[0] is not Type.FACTOR:
            raise FormulaError(f"{node.label} needs a column of dates or timestamps, which {parts[0].label} is not.")
        if name == "as.POSIXct" and node.columns():
            raise FormulaError(f"{node.label}: as.POSIXct() takes quoted text. Convert a column before the fit.")
        return Type.NUMBER
    if is_cast(node):
        return Type.NUMBER
    if is_choice(node) and types[0] is not Type.FACTOR and Type.FACTOR in types:
        if all(type_ is Type.FACTOR or is_missing_value(p) for p, type_ in zip(parts[1:], types[1:], strict=True)):
            return Type.FACTOR
        raise FormulaError(f"{node.label} mixes text or a factor with numbers. Quote them, or use as.character().")
    if not is_comparison(node):
        return None
    if node.head == "%in%" and not written_texts(node.arguments[1]):
        listed(node.arguments[1])
    is_with_date = compared_text(node) is not None and any(is_dated(part, columns) for part in parts)
    return Type.BOOLEAN if is_with_date or (Type.FACTOR in types and _are_labels(parts, types)) else None
