"""Comparisons of what is not plain numbers: factors with their values, and dates with dates that are written out."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.design import dates
from ooreg.design.constants import constant, listed
from ooreg.design.functions import COMPARISONS, compared_text, written_texts
from ooreg.design.levels import factor_settings
from ooreg.design.syntax import Node, column
from ooreg.errors import FormulaError, listing
from ooreg.sources.base import Column, Kind, column_of
from ooreg.sources.frames.table import all_missing
from ooreg.sources.values import as_labels, as_numbers, parsed_numbers

if TYPE_CHECKING:
    from ooreg.design.evaluate import Evaluator

_EQUALITIES = ("==", "!=", "%in%")


def compare_numbers(head: str, left: Any, right: Any) -> np.ndarray:
    result = np.asarray(COMPARISONS[head](left, right), np.float64)
    for missing in (np.isnan(left), np.isnan(right)):
        if np.ndim(missing):
            result[np.flatnonzero(missing)] = np.nan
        elif missing:
            result[...] = np.nan
    return result


def compare_dates(evaluator: Evaluator, node: Node) -> np.ndarray:
    """A written time is the column's local time, unless it has an offset or a zone of its own."""
    is_first = bool(node.arguments[0].columns())
    dated, written = node.arguments if is_first else node.arguments[::-1]
    times = evaluator.times(dated)
    own = getattr(times.type, "tz", None)
    signs = [dates.signs_against(times, dates.seconds_at(text, zone or own)) for text, zone in written_texts(written)]
    if node.head == "%in%":
        return np.where(np.isnan(signs[0]), np.nan, (np.array(signs) == 0).any(axis=0))
    return compare_numbers(node.head, signs[0] if is_first else -signs[0], 0.0)


def compare_labels(evaluator: Evaluator, node: Node) -> np.ndarray:
    sides = [_side(evaluator, node, part) for part in node.arguments]
    arrays = {str(index): side for index, side in enumerate(sides) if isinstance(side, pa.Array)}
    if not arrays:
        raise FormulaError(f"{node.label} uses no column of the data.")
    if any(map(all_missing, arrays.values())):
        return np.full(evaluator.batch.rows, np.nan)
    is_text = {side.type == pa.large_string() for side in arrays.values()}
    for side in (side for side in sides if not isinstance(side, pa.Array)):
        is_text |= {isinstance(value, str) for value in (side if isinstance(side, list) else [side])}
    if len(is_text) > 1:
        raise FormulaError(f"{node.label} compares values of different types: text and numbers.")
    if is_text == {False}:  # Categories that are numbers are compared as such.
        columns = {name: column_of(name, array.type, "") or Column(Kind.NUMBER) for name, array in arrays.items()}
        renamed = (column(str(n)) if str(n) in arrays else part for n, part in enumerate(node.arguments))
        inner = type(evaluator)(replace(evaluator.batch, columns=arrays), columns, {})
        return inner.numbers(replace(node, arguments=tuple(renamed)))
    if node.head not in _EQUALITIES:
        return _compare_in_order(evaluator, node, sides)
    left, right = sides
    if node.head != "%in%":
        return as_numbers((pc.equal if node.head == "==" else pc.not_equal)(left, right))
    return as_numbers(pc.if_else(left.is_valid(), pc.is_in(left, pa.array(right, left.type)), None))


def _side(evaluator: Evaluator, node: Node, part: Node) -> Any:
    """An array of labels, or what is written."""
    is_list = node.head == "%in%" and part is node.arguments[1]
    if texts := [text for text, _ in written_texts(part)]:
        return texts if is_list else texts[0]
    if is_list or not part.columns():
        return listed(part) if is_list else constant(part)
    others = compared_text(node) if node.head in _EQUALITIES else None
    is_spelled = others and not np.isnan(parsed_numbers(pa.array(others))).any()  # In R, the level '4' is the number 4.
    return evaluator.texts(part) if is_spelled else evaluator.plain_labels(part)


def _order_of(evaluator: Evaluator, node: Node) -> pa.Array | None:
    """The order that the formula or the data gives a factor's levels, if either does."""
    if (levels := factor_settings(node).levels) is not None:
        return levels.values
    array = evaluator.labels(node)
    is_declared = pa.types.is_dictionary(array.type) and array.type.ordered
    return as_labels(array.dictionary, node.label, evaluator.batch.origin) if is_declared else None


def _compare_in_order(evaluator: Evaluator, node: Node, sides: list[Any]) -> np.ndarray:
    """Text is compared in the order of its levels."""
    orders = [order for part in node.arguments if part.columns() and (order := _order_of(evaluator, part)) is not None]
    if not orders:
        return as_numbers(pc.call_function(COMPARISONS[node.head].__name__, sides))
    places = []
    for side in sides:
        values = side if isinstance(side, pa.Array) else pa.array([side], pa.large_string())
        found = pc.index_in(values, orders[0].cast(values.type))
        if found.null_count > values.null_count or not orders[0].equals(orders[-1]):
            raise FormulaError(
                f"{node.label} compares by the order of the levels {listing(orders[0].to_pylist())}, "
                "which both sides must have. To compare as text, use as.character()."
            )
        places.append(as_numbers(found))
    return compare_numbers(node.head, *places)
