"""fixest's `i(f, ref=)` and `i(f, x, ref=)`: a column for each level of f but the references."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooreg.design.constants import constant
from ooreg.design.functions import arguments_of, function_name
from ooreg.design.levels import Levels, label_of
from ooreg.design.syntax import Node, column
from ooreg.errors import DataError, FormulaError, listing


def is_indicator(node: Node) -> bool:
    return function_name(node) == "i"


def indicator_term(node: Node) -> tuple[str, ...]:
    """`i(f, x, ref=r)` as the product of `i(f, ref=r)` and x. With `ref2=`, or written `i.x`, x is a factor too."""
    names = ("factor_var", "var", "ref", "ref2")
    given = dict(zip(names, node.arguments, strict=False))
    given |= {"var" if key == "var2" else key: value for key, value in node.keywords}
    if len(given) < len(node.children) or not {"factor_var"} <= given.keys() <= set(names):
        raise FormulaError(f"{node.text} must be written as i(f), i(f, ref=...) or i(f, x, ref=..., ref2=...).")

    def indicator(part: Node, reference: str) -> Node:
        return replace(node, arguments=(part,), keywords=(("ref", given[reference]),) if reference in given else ())

    first, second = indicator(given["factor_var"], "ref"), given.get("var")
    if second is None:
        if "ref2" in given:
            raise FormulaError(f"In {node.text}, ref2= needs a second variable.")
        return (first.text,)
    if second.form == "column" and second.head.startswith("i."):
        second = indicator(column(second.head[2:]), "ref2")
    elif "ref2" in given:
        second = indicator(second, "ref2")
    return tuple(dict.fromkeys([first.text, second.text]))


def references(node: Node) -> list[str]:
    given = arguments_of(node).get("baseline")
    values = [] if given is None else constant(given)
    return list(map(label_of, values if isinstance(values, list) else [values]))


def indicator_levels(node: Node, levels: Levels, present: np.ndarray, *, drops_first: bool) -> np.ndarray:
    """The levels that get a column, among those with rows."""
    if not (wanted := references(node)):
        return present[int(drops_first) :]
    if unknown := [label for label in wanted if label not in levels.labels]:
        raise FormulaError(
            f"The reference {listing(unknown)} of {node.text} is not among its levels: {listing(levels.labels)}."
        )
    is_reference = np.isin(present, [levels.labels.index(label) for label in wanted])
    if not is_reference.any():
        raise DataError(f"The reference {listing(wanted)} of {node.text} has no complete rows. Choose another.")
    return present[~is_reference]


def indicator_label(node: Node) -> str:
    return (node.arguments[0] if is_indicator(node) else node).label
