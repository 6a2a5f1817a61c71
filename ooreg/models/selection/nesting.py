"""Whether one fit's columns lie within another's span. Neither holds rows, so their sums and formulas must tell."""

from __future__ import annotations

import numpy as np

from ooreg.design.design import Design, Placed, Variable
from ooreg.design.functions import function_name, operands, read_columns
from ooreg.design.syntax import Node
from ooreg.design.transforms import Spline
from ooreg.inference.record import Record
from ooreg.linalg.moments import Moments

_SAME_SUMS = 1e-7
_LABELLING = (None, "C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
"""What leaves each value of a column a level of its own."""


def is_nested(small: Record, large: Record) -> bool | None:
    """None where that cannot be told."""
    found = _found_by_sums(small, large)
    if found is not None and found.all():
        return True
    named = np.isin(small.coding.names, large.coding.names)
    if small.design.matrix is not None or large.design.matrix is not None:
        return None if named.all() else False
    if found is not None and (named & ~found).any():
        return False  # The same name stands for other values.
    terms, others = small.design.terms, large.design.terms
    if all(any(_spans(other, term, large.design) for other in others) for term in terms):
        return True
    return None if set().union(*map(_columns, terms)) <= set().union(*map(_columns, others)) else False


def _found_by_sums(small: Record, large: Record) -> np.ndarray | None:
    """For each column of the smaller fit: whether one of the larger has its mean, its spread and its product with y."""
    if small.moments is None or large.moments is None:
        return None
    ours, theirs = (_traits(record.moments, record.coding.slots) for record in (small, large) if record.moments)
    slacks = _SAME_SUMS * (ours[:, 1] + _SAME_SUMS * np.abs(ours[:, 0]))
    return np.array([(abs(theirs - own) <= slack).all(axis=1).any() for own, slack in zip(ours, slacks, strict=True)])


def _traits(moments: Moments, slots: np.ndarray) -> np.ndarray:
    """Each is in the column's own units."""
    means = moments.means()
    moments = moments.shifted(means)
    squares, centres = moments.squares() / moments.weight, moments.sums()[:-1] / moments.weight
    centres[1 : len(means)] += means[:-1]
    with_y = moments.with_response() / moments.weight / (np.sqrt(squares[-1]) or 1.0)
    return np.column_stack([centres, np.sqrt(np.abs(squares[:-1])), with_y])[slots]


def _columns(term: Placed) -> set[str]:
    return {name for variable in term.variables for name in read_columns(variable.node)}


def _spans(large: Placed, small: Placed, design: Design) -> bool:
    """Each variable of the smaller term has its own within the larger, whose others are factors."""
    left = list(large.variables)
    for variable in small.variables:
        if (cover := next((other for other in left if _covers(other, variable)), None)) is None:
            return len(small.variables) == 1 and _is_polynomial_within(variable, design)
        left.remove(cover)
    return all(other.levels is not None for other in left)


def _covers(large: Variable, small: Variable) -> bool:
    """A factor of a column spans every function of it."""
    inner = operands(large.node)[0] if function_name(large.node) else large.node
    is_of_column = large.levels is not None and inner.form == "column" and function_name(large.node) in _LABELLING
    return large.node.text == small.node.text or (is_of_column and set(read_columns(small.node)) == {inner.head})


def _powers(node: Node, size: int, design: Design | None = None) -> tuple[str, set[int]]:
    """An expression, and those of its powers that this variable spans. Only a `design` tells those of a spline."""
    name = function_name(node)
    if name == "I":
        return _powers(operands(node)[0], size, design)
    if name in ("poly", "scale", "center") and len(operands(node)) == 1:
        return operands(node)[0].text, set(range(1, size + 1))
    if design is not None and isinstance(spline := design.transforms.get(node.text), Spline):
        return operands(node)[0].text, set(range(1, 2 if spline.natural else spline.degree + 1))
    if node.form == "operator" and node.head in ("^", "**") and isinstance(node.arguments[1].head, int):
        return node.arguments[0].text, {node.arguments[1].head}
    return node.text, {1}


def _is_polynomial_within(variable: Variable, design: Design) -> bool:
    base, wanted = _powers(variable.node, variable.size)
    alone = [term.variables[0] for term in design.terms if len(term.variables) == 1 and not term.factors]
    spanned = [_powers(other.node, other.size, design) for other in alone]
    return variable.levels is None and wanted <= set().union(*(powers for text, powers in spanned if text == base))
