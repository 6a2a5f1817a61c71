"""The text of a per-row option, such as `weights=` or `subset=`: a column of that name, or else an expression."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection
from dataclasses import replace

from ooreg.design.formula import Formula
from ooreg.design.syntax import CROSSING, NAMED_CONSTANTS, Node, Parser, column, parse_expression, with_constants
from ooreg.errors import FormulaError, OptionError, listing, nearest


def possible_columns(text: str) -> list[str]:
    """What the text may name, before the data's columns are known."""
    with contextlib.suppress(FormulaError):
        return [text, *_parsed("cluster", text).columns()]
    return [text]


def option_expressions(option: str, text: str, names: Collection[str]) -> list[Node]:
    """There are two for R's way of asking for two clusterings, `a + b`."""
    if text in names:
        return [column(text)]
    try:
        node = _parsed(option, with_constants(text, NAMED_CONSTANTS.keys() - set(names)), warns=True)
    except FormulaError as error:
        if re.search(r"[<>=!&|']", text):  # Hardly meant as a name.
            raise FormulaError(str(error).replace("Bad formula", f"Bad {option}", 1)) from None
        raise FormulaError(
            f"The data has no column {text!r} for {option}.{nearest(text, names)} Its columns are "
            f"{listing(list(names), 20)}. Nor is it an expression: {str(error).removeprefix('Bad formula: ')}"
        ) from None
    return _clusterings(node) if option in ("cluster", "by") else [node]


def _parsed(option: str, text: str, *, warns: bool = False) -> Node:
    """In R, `~w` is the column w. In a subset it is "not w", as in pandas."""
    text = text if option == "subset" else text.strip().removeprefix("~")
    is_crossed = option in ("cluster", "by") and all(part.strip().isidentifier() for part in text.split(":"))
    return Parser(text.replace(":", "^") if is_crossed else text, warns=warns).whole_expression()


def _clusterings(node: Node) -> list[Node]:
    """Between bare columns, + and ^ mean what they do after a formula's bar. Nobody clusters by a sum of ids."""
    is_bare = all(part.form == "column" or (part.head in ("+", "^", "*") and part.arguments) for part in node.walk())
    if not is_bare or len(node.arguments) != 2:
        return [node]
    if node.head == "+":
        return [found for part in node.arguments for found in _clusterings(part)]
    if any(part.form == "operator" and part.head != "^" for part in node.walk()):
        raise OptionError(
            f"The grouping {node.text!r} is unclear. Write a + b for two of them, or a^b for their pairs."
        )
    return [Node("call", CROSSING, tuple(map(column, node.columns())))]


def counted_response(formula: Formula, *, has_trials: bool) -> tuple[Formula, list[str]]:
    """A binomial `cbind(successes, failures)` as the successes, and the expression for their trials if it is one."""
    node = parse_expression(formula.response)
    if (node.form, node.head) != ("call", "cbind"):
        return formula, []
    if len(node.children) != 2:
        raise FormulaError(f"A binomial response is cbind(successes, failures), not {node.text}.")
    if has_trials:
        raise OptionError(f"{node.text} gives the trials itself, so it does not go with trials=.")
    return replace(formula, response=node.children[0].text), [Node("operator", "+", node.children).text]


def named_responses(response: str) -> dict[str, str]:
    """The expressions in a linear model's `cbind(y1, b=log(y2))`, by name; nothing for any other response."""
    node = parse_expression(response)
    if (node.form, node.head) != ("call", "cbind"):
        return {}
    named = {part.label: part.text for part in node.arguments} | {name: part.text for name, part in node.keywords}
    if not named or len(named) < len(node.children):
        raise FormulaError(f"{node.text} must list one response or more, each under a name of its own.")
    return named
