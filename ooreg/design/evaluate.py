"""Computing an expression for one batch. Numbers and truth values are float64, with NaN for missing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.design.functions import (
    COMPARISONS,
    MOST_DEGREE,
    ROW_WISE,
    Type,
    constant,
    function_name,
    is_factor_call,
    operands,
    type_of,
)
from ooreg.design.syntax import Node
from ooreg.design.transforms import powers
from ooreg.errors import DataError, FormulaError
from ooreg.sources.base import Batch, Column, Kind, column_of
from ooreg.sources.frames.table import all_missing
from ooreg.sources.values import as_labels, as_numbers

_DOUBLES, _FLOAT64 = Column(Kind.NUMBER), pa.float64()
_DAY_SECONDS = 86_400
_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "^": np.power,
    "%": np.mod,
    "%%": np.mod,
    "//": np.floor_divide,
    "%/%": np.floor_divide,
}


class Evaluator:
    def __init__(self, batch: Batch, columns: Mapping[str, Column], transforms: Mapping[str, Any]) -> None:
        self.batch, self._columns, self._transforms = batch, columns, transforms
        self._numbers: dict[str, np.ndarray] = {}

    def numbers(self, node: Node) -> np.ndarray:
        if node.form == "column":
            return self._column_numbers(node.head)
        with np.errstate(all="ignore"):
            values = self._compute(node)
        return values if np.ndim(values) else np.full(self.batch.rows, values, np.float64)

    def basis(self, node: Node) -> list[np.ndarray]:
        """The columns of any numeric expression: several for a polynomial or a spline."""
        if node.form == "column":
            return [self._column_numbers(node.head)]
        name = function_name(node)
        if name == "I":
            return self.basis(operands(node)[0])
        if name not in ("poly", "bs", "ns"):
            return [self.numbers(node)]
        values = self.numbers(operands(node)[0])
        if np.isinf(values).any():
            raise self.infinite(operands(node)[0], values)
        with np.errstate(all="ignore"):
            return self._transforms[node.text].apply(values)

    def labels(self, node: Node) -> pa.Array:
        """The values of an expression that is used as a factor. They may be dictionary-encoded."""
        if is_factor_call(node) or function_name(node) == "I":
            return self.labels(operands(node)[0])
        if node.form == "column":
            return self._array(node.head)
        if node.form == "literal":
            return pa.repeat(node.head, self.batch.rows)
        values = self.numbers(node)
        is_boolean = type_of(node, self._columns) is Type.BOOLEAN
        return pa.array(values != 0 if is_boolean else values, mask=np.isnan(values))

    def missing_input(self, node: Node) -> np.ndarray:
        """The rows in which a column of the expression is missing."""
        result = np.zeros(self.batch.rows, bool)
        for name in self._columns.keys() & node.columns():
            if name in self._numbers:
                result |= np.isnan(self._numbers[name])
            else:
                labels = as_labels(self._array(name), name, self.batch.origin)
                result |= labels.is_null().to_numpy(zero_copy_only=False)
        return result

    def infinite(self, node: Node, values: np.ndarray) -> DataError:
        row = int(np.argmax(np.isinf(values)))
        names = dict.fromkeys(name for name in node.columns() if name in self.batch.columns and node.form != "column")
        where = " and ".join(f"{name} is {self.batch.columns[name][row].as_py()!r}" for name in names)
        return DataError(
            f"{node.label!r} has the infinite value {values[row]} in {self.batch.origin}"
            f"{', where ' + where if where else ''}. "
            "Remove those rows, or make the values missing."
        )

    def _array(self, name: str) -> pa.Array:
        array, expected = self.batch.columns[name], self._columns[name].kind
        found = column_of(name, array.type, self.batch.origin)
        if found is not None and found.kind is expected:
            return array
        if all_missing(array):
            return pa.nulls(len(array))
        # Whether numbers come dictionary-encoded is a matter of storage, once the model has settled their part.
        plain = column_of(name, getattr(array.type, "value_type", array.type), self.batch.origin)
        if plain is not None and (
            plain.kind is expected or (expected is Kind.FACTOR and plain.kind is not Kind.FACTOR)
        ):
            return array  # Levels are checked by their own type.
        assert found is not None
        raise DataError(
            f"Column {name!r} holds {found.kind} in {self.batch.origin}, such as {array.drop_null()[0].as_py()!r}, "
            f"but {expected} elsewhere. Give it one type."
        )

    def _column_numbers(self, name: str) -> np.ndarray:
        if name not in self._numbers and self._columns[name] == _DOUBLES and self.batch.columns[name].type == _FLOAT64:
            self._numbers[name] = as_numbers(self.batch.columns[name])
        elif name not in self._numbers:
            array, expected = self._array(name), self._columns[name].unit
            values, found = as_numbers(array), column_of(name, array.type, self.batch.origin)
            if found is not None and found.unit != expected:
                if not (found.unit and expected) and not all_missing(array):
                    kinds = ("dates or times", "plain numbers")[:: 1 if found.unit else -1]
                    raise DataError(
                        f"Column {name!r} holds {kinds[0]} in {self.batch.origin}, but {kinds[1]} elsewhere. "
                        "Give it one type."
                    )
                values = values * _DAY_SECONDS if expected == "seconds" else values / _DAY_SECONDS
            self._numbers[name] = values
        return self._numbers[name]

    def _compares_integers(self, node: Node) -> bool:
        """Identifiers can differ in digits that a float does not keep."""
        sides = [self.batch.columns[part.head] for part in node.arguments if part.form == "column"]
        return node.head in ("==", "!=") and len(sides) == 2 and all(side.type == pa.int64() for side in sides)

    def _compute(self, node: Node) -> Any:
        if node.form == "literal":
            return np.float64(node.head)
        if node.form == "column":
            return self._column_numbers(node.head)
        parts = operands(node)
        if node.form == "operator" and (
            type_of(parts[0], self._columns) is Type.FACTOR or self._compares_integers(node)
        ):
            return self._compare_labels(node)
        values = [self._compute(part) for part in parts]
        if node.form == "operator":
            return _operate(node, values)
        name = function_name(node)
        if name == "I":
            return values[0]
        if name in ROW_WISE:
            return ROW_WISE[name][0](*values)
        return self._transforms[node.text].apply(values[0])[0]

    def _compare_labels(self, node: Node) -> np.ndarray:
        import pyarrow.compute as pc

        left, *right = (as_labels(self.labels(part), part.label, self.batch.origin) for part in operands(node))
        if any(all_missing(side) for side in (left, *right)):
            return np.full(self.batch.rows, np.nan)
        try:
            if right:
                return as_numbers((pc.equal if node.head == "==" else pc.not_equal)(left, right[0]))
            found = pc.is_in(left, pa.array(constant(node.arguments[1]), left.type))
        except (pa.ArrowException, OverflowError):
            raise FormulaError(f"{node.text} compares values of different types.") from None
        return as_numbers(pc.if_else(left.is_valid(), found, None))


def _operate(node: Node, values: list[Any]) -> Any:
    if node.head == "%in%":
        return np.where(np.isnan(values[0]), np.nan, np.isin(values[0], constant(node.arguments[1])))
    if len(values) == 1:
        (value,) = values
        return (
            np.where(np.isnan(value), np.nan, value == 0) if node.head == "!" else -value if node.head == "-" else value
        )
    left, right = values
    if node.head in ("**", "^") and np.ndim(left) and not np.ndim(right) and right in range(3, MOST_DEGREE + 1):
        return powers(left, int(right))[-1]
    if node.head in _ARITHMETIC:
        return _ARITHMETIC[node.head](left, right)
    unknown = np.isnan(left) | np.isnan(right)
    if node.head in COMPARISONS:
        return np.where(unknown, np.nan, COMPARISONS[node.head](left, right))
    # As in R, one false operand settles &, and one true operand settles |, even if the other is missing.
    if node.head == "&":
        return np.where((left == 0) | (right == 0), 0.0, np.where(unknown, np.nan, 1.0))
    return np.where((abs(left) > 0) | (abs(right) > 0), 1.0, np.where(unknown, np.nan, 0.0))
