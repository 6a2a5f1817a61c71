"""Computing an expression for one batch. Numbers and truth values are float64, with NaN for missing."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.sieve import Stored
from ooreg.design import dates, exact
from ooreg.design.comparisons import compare_dates, compare_labels, compare_numbers
from ooreg.design.constants import constant, listed
from ooreg.design.functions import (
    COMPARISONS,
    IS_MISSING,
    MOST_DEGREE,
    ROW_WISE,
    TRANSFORMS,
    Type,
    arguments_of,
    compared_text,
    function_name,
    is_cast,
    is_choice,
    is_comparison,
    is_crossing,
    is_dated,
    is_missing_value,
    is_relabelling,
    operands,
    type_of,
    written_texts,
)
from ooreg.design.levels import factor_settings, label_of, unwrapped_factor
from ooreg.design.syntax import SMOOTHS, Node
from ooreg.design.transforms import powers, product_degrees
from ooreg.errors import DataError, FormulaError, warn
from ooreg.sources.base import Batch, Column, Kind, column_of
from ooreg.sources.frames.table import all_missing
from ooreg.sources.values import (
    as_labels,
    as_numbers,
    as_stored,
    is_wrapped,
    missing_in,
    number_array,
    parsed_numbers,
    unwrapped,
)

BASES = ("poly", "bs", "ns", *SMOOTHS)
"""The calls that make several columns from each of their variables."""
_DOUBLES, _FLOAT64 = Column(Kind.NUMBER), pa.float64()
_DAY_SECONDS = 86_400
_SUNDAY = 7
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
    def __init__(
        self,
        batch: Batch,
        columns: Mapping[str, Column],
        transforms: Mapping[str, Any],
        *,
        compiled: bool = False,
        as_r: bool = True,
    ) -> None:
        """`as_r` is a design's `rounds_as_r`."""
        self._compiled, self._as_r = compiled, as_r
        self.batch, self._columns, self._transforms = batch, columns, transforms
        self._numbers: dict[str, np.ndarray] = {}

    def numbers(self, node: Node) -> np.ndarray:
        if node.form == "column":
            return self._column_numbers(node.head)
        with np.errstate(all="ignore"):
            values = self._compute(node)
        return values if np.ndim(values) else np.full(self.batch.rows, values, np.float64)

    def stored(self, node: Node) -> Stored:
        """What `numbers` gives, but a plain column is not converted yet."""
        if node.form != "column":
            return Stored(self.numbers(node))
        name, stored = node.head, None
        if name not in self._numbers and self._columns[name].kind is Kind.NUMBER and not self._columns[name].unit:
            stored = as_stored(self.batch.columns[name])
        stored = stored or Stored(self._column_numbers(name))
        return stored._replace(is_finite=True) if name in self.batch.finite else stored

    def basis(self, node: Node, *, is_checked: bool) -> list[np.ndarray]:
        """The columns of any numeric expression: several for a polynomial or a spline.

        Those have no limit at infinity. `is_checked` says that the caller will refuse infinite values in the rows
        that count; otherwise any are refused here.
        """
        if node.form == "column":
            return [self._column_numbers(node.head)]
        name = function_name(node)
        if name == "I":
            return self.basis(operands(node)[0], is_checked=is_checked)
        if name == "polym":
            return self._products(node, is_checked=is_checked)
        if name not in BASES:
            return [self.numbers(node)]
        variables = self.variables(node)
        odd = [(part, values) for part, values in zip(operands(node), variables, strict=True) if np.isinf(values).any()]
        if odd and not is_checked:
            raise self.infinite(*odd[0])
        columns = self.expanded(node, [np.where(np.isinf(own), np.nan, own) for own in variables] if odd else variables)
        for _, values in odd:
            columns = [np.where(np.isinf(values), values, column) for column in columns]
        return columns

    def variables(self, node: Node) -> list[np.ndarray]:
        """Of one of the `BASES`."""
        return list(map(self.numbers, operands(node)))

    def expanded(self, node: Node, variables: list[np.ndarray]) -> list[np.ndarray]:
        """The columns of one of the `BASES`, from any rows of its variables that are not infinite."""
        with np.errstate(all="ignore"):
            return self._transforms[node.text].apply(*variables, compiled=self._compiled)

    def _products(self, node: Node, *, is_checked: bool) -> list[np.ndarray]:
        bases = [self.basis(part, is_checked=is_checked) for part in operands(node)]
        with np.errstate(all="ignore"):
            return [
                functools.reduce(np.multiply, [basis[n - 1] for basis, n in zip(bases, degrees, strict=True) if n])
                for degrees in product_degrees(node)
            ]

    def labels(self, node: Node) -> pa.Array:
        """The values of an expression that is used as a factor. They may be dictionary-encoded."""
        if (inner := unwrapped_factor(node)) is not node:
            array, given = self.labels(inner), factor_settings(node).levels
            is_spelled = given is not None and given.values.type == pa.large_string() and _holds_numbers(array)
            return self.texts(inner) if is_spelled else array  # As in R, the level '4' is the number 4.
        if is_crossing(node):
            return self._transforms[node.text].keys(node, list(map(self.labels, node.arguments)), self.batch.origin)
        if node.form == "column":
            return self._array(node.head)
        if node.form == "literal":
            return pa.nulls(self.batch.rows) if is_missing_value(node) else pa.repeat(node.head, self.batch.rows)
        if (type_ := type_of(node, self._columns)) is Type.FACTOR:
            return self._made_labels(node)
        if is_dated(node, self._columns):
            return self.times(node)
        values = self.numbers(node)
        if type_ is Type.BOOLEAN:
            return pa.array(values != 0, mask=np.isnan(values))
        arrays = self._arrays(node)
        if not len(rows := exact.doubtful_rows(node, arrays, [], values)):
            return pa.array(values, mask=np.isnan(values))
        numbers = np.where(np.isnan(values), np.array(None), values)
        numbers[rows] = [exact.as_number(value) for value in exact.compute_exactly(node, arrays, rows)]
        return number_array(numbers.tolist())

    def _made_labels(self, node: Node) -> pa.Array:
        """Of the calls that give a factor labels of its own."""
        import pyarrow.compute as pc

        first, *others = operands(node)
        if is_relabelling(node):
            return self._transforms[node.text].labelled(node, self.labels(first), self.batch.origin)
        if function_name(node) == "cut":
            return self._transforms[node.text].labelled(self.numbers(first))
        if not is_choice(node):
            return self.texts(first)
        test = self.numbers(first)
        condition = pa.array(test != 0, mask=np.isnan(test))
        if all(map(written_texts, others)) and others[0].head != others[1].head:  # Spares hashing a text for each row.
            texts = pa.array([others[1].head, others[0].head], pa.large_string())
            return pa.DictionaryArray.from_arrays(condition.cast(pa.int8()), texts, safe=False)
        return pc.if_else(condition, *map(self.texts, others))

    def texts(self, node: Node) -> pa.Array:
        labels = self.plain_labels(node)
        if labels.type in (pa.large_string(), pa.null()):
            return labels.cast(pa.large_string())
        coded = labels.dictionary_encode()
        return pa.array(map(label_of, coded.dictionary.to_pylist()), pa.large_string()).take(coded.indices)

    def times(self, node: Node) -> pa.Array:
        """Dates or timestamps, from a column of them or of their ISO 8601 text."""
        if function_name(node) == "as.Date":
            return dates.local_dates(self.times(operands(node)[0]))
        array = self.labels(node)
        if not dates.holds_times(array.type):
            return dates.as_times(self.plain_labels(node), node.label, self.batch.origin)
        return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array

    def _from_dates(self, node: Node) -> Any:
        name, arguments = function_name(node), arguments_of(node)
        if len(written := written_texts(node)) == 1:
            ((text, zone),) = written
            return np.float64(dates.day_at(text) if name == "as.Date" else float(dates.seconds_at(text, zone)))
        if name not in dates.PARTS:
            return as_numbers(self.times(node))
        start = constant(arguments["week_start"]) if "week_start" in arguments else _SUNDAY
        if start not in range(1, _SUNDAY + 1):
            raise FormulaError(f"In {node.label}, week_start must be a day from 1 (Monday) to 7 (Sunday).")
        return dates.part_of(self.times(arguments["x"]), name, int(start))

    def _is_missing(self, node: Node) -> np.ndarray:
        if type_of(node, self._columns) is Type.FACTOR:
            return missing_in(self.plain_labels(node)).astype(float)
        return np.isnan(self.numbers(node)).astype(float)

    def label_at(self, node: Node, row: int) -> Any:
        """One row's value of a factor, for a message."""
        if is_relabelling(node := unwrapped_factor(node)):
            return self.label_at(operands(node)[0], row)
        if is_crossing(node):
            return tuple(self.label_at(part, row) for part in node.arguments)
        return self.labels(node)[row].as_py()

    def plain_labels(self, node: Node) -> pa.Array:
        return as_labels(self.labels(node), node.label, self.batch.origin)

    def missing_input(self, node: Node, rows: np.ndarray) -> np.ndarray:
        """In which of these rows a column of the expression is missing."""
        result = np.zeros(len(rows), bool)
        for name in self._columns.keys() & node.columns():
            if name in self._numbers:
                result |= np.isnan(self._numbers[name][rows])
            else:
                array = self._array(name)
                array = as_labels(array, name, self.batch.origin) if "_view" in str(array.type) else array
                result |= missing_in(as_labels(array.take(rows), name, self.batch.origin))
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
        array = unwrapped(array) if is_wrapped(array.type) else array
        found = column_of(name, array.type, self.batch.origin)
        if found is not None and found.zone is not None:
            array = _in_zone(name, array, found.zone, self._columns[name].zone)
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

    def _arrays(self, node: Node) -> dict[str, pa.Array]:
        """The columns of a numeric expression."""
        arrays = {name: self._array(name) for name in self._columns.keys() & node.columns()}
        return {name: a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for name, a in arrays.items()}

    def _compute(self, node: Node, precision: Any = np.float64) -> Any:
        if node.form == "literal":
            return precision(node.head)
        if node.form == "column":
            return self._column_numbers(node.head).astype(precision, copy=False)
        if precision is not np.float64 and not node.columns():
            return precision(self._compute(node))
        name, parts = function_name(node), operands(node)
        if is_comparison(node):
            if compared_text(node) is not None and any(is_dated(part, self._columns) for part in parts):
                return compare_dates(self, node)
            is_factor = any(type_of(part, self._columns) is Type.FACTOR for part in parts)
            return compare_labels(self, node) if is_factor else self._compare(node)
        if name in IS_MISSING:
            return self._is_missing(parts[0])
        if name in dates.PARTS or name in ("as.Date", "as.POSIXct"):
            return self._from_dates(node)
        if is_cast(node) and type_of(parts[0], self._columns) is Type.FACTOR:
            if function_name(parts[0]) == "as.character":
                return ROW_WISE[name][0](parsed_numbers(self.labels(parts[0])))
            return self._transforms[node.text].numbers(node, self.labels(parts[0]), self.batch.origin)
        values = [self._compute(part, precision) for part in parts]
        if node.form == "operator":
            if node.head in exact.REMAINDERS:
                return self._corrected(node, values, self._arrays(node))
            return _operate(node, values, compiled=self._compiled)
        if name == "I":
            return values[0]
        if name in ROW_WISE:
            return ROW_WISE["np.round" if name == "round" and not self._as_r else name][0](*values)
        return self._transforms[node.text].apply(values[0])[0]

    def _compare(self, node: Node) -> Any:
        parts, arrays = operands(node), self._arrays(node)
        if [part.form for part in parts] == ["column", "column"]:
            result = exact.compare_natively(node.head, *(arrays[part.head] for part in parts))
            if result is not None:
                return result
        precision = self._precision(node, arrays)
        return self._corrected(node, [self._compute(part, precision) for part in parts], arrays)

    def _precision(self, node: Node, arrays: Mapping[str, pa.Array]) -> Any:
        """As in pandas and Polars, float32 columns are compared in float32, where the stored 0.2 equals 0.2."""
        types = {array.type for array in arrays.values()}
        if not types or not types <= {pa.float32(), pa.float16()}:
            return np.float64
        is_from_old_fit = any(self._columns[name].single and not self._columns[name].bits for name in arrays)
        if is_from_old_fit or any(function_name(part) in TRANSFORMS for part in node.walk()):
            return np.float64
        return np.float32 if pa.float32() in types else np.float16

    def _corrected(self, node: Node, values: list[Any], arrays: Mapping[str, pa.Array]) -> Any:
        """An operator's result, put right where float64 had too few digits for its operands."""
        result = _operate(node, values)
        if arrays and len(rows := exact.doubtful_rows(node, arrays, values, result)):
            result[rows] = exact.compute_exactly(node, arrays, rows)
        return result


def _holds_numbers(array: pa.Array) -> bool:
    type_ = getattr(array.type, "value_type", array.type)
    return pa.types.is_integer(type_) or pa.types.is_floating(type_) or pa.types.is_decimal(type_)


def _in_zone(name: str, array: pa.Array, zone: str, expected: str | None) -> pa.Array:
    """The same instants in the model's time zone, whose local times name its levels."""
    if expected is None or zone == expected:
        return array
    if not (zone and expected):
        warn(
            f"Column {name!r} has the time zone {zone or expected} in some rows or in the fit, and none in others. "
            "Times without one are taken as UTC in arithmetic, and as they stand in levels. Give all a zone, or none."
        )
        return array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.timestamp(array.type.unit, expected))


def _operate(node: Node, values: list[Any], *, compiled: bool = False) -> Any:
    if node.head == "%in%":
        wanted = np.array(listed(node.arguments[1]), np.result_type(values[0], np.float16))
        return np.where(np.isnan(values[0]), float(np.isnan(wanted).any()) or np.nan, np.isin(values[0], wanted))
    if len(values) == 1:
        (value,) = values
        return (
            np.where(np.isnan(value), np.nan, value == 0) if node.head == "!" else -value if node.head == "-" else value
        )
    left, right = values
    if node.head in ("**", "^") and np.ndim(left) and not np.ndim(right) and right in range(3, MOST_DEGREE + 1):
        return powers(left, int(right), compiled=compiled)[-1]
    if node.head in _ARITHMETIC:
        return _ARITHMETIC[node.head](left, right)
    if node.head in COMPARISONS:
        return compare_numbers(node.head, left, right)
    unknown = np.isnan(left) | np.isnan(right)
    # As in R, one false operand settles &, and one true operand settles |, even if the other is missing.
    if node.head == "&":
        return np.where((left == 0) | (right == 0), 0.0, np.where(unknown, np.nan, 1.0))
    return np.where((abs(left) > 0) | (abs(right) > 0), 1.0, np.where(unknown, np.nan, 0.0))
