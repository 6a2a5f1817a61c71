"""Columns that are carried from the data into predictions or residuals, with their own types and values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, OptionError
from ooreg.inference.rowwise import Request, Scorer
from ooreg.sources.base import Batch, absent_column, repeated_column
from ooreg.sources.frames.table import Frame
from ooreg.sources.values import as_labels, as_numbers, is_wrapped, unwrapped

KEPT = "kept columns"
"""Beside a piece's outputs: a list of tables, which hold its kept columns."""
_MOST_HELD_BYTES = 1 << 26
"""How much of the output may wait for a column's first value, which tells its type."""
_WIDEST_DECIMAL = 38
_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def column_names(option: str, value: Any) -> tuple[str, ...]:
    """An option that names one column or several."""
    names = [] if value is None else [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    names = list(names)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise OptionError(f"{option} takes a name or a list of different names, not {repr(value)[:200]}.")
    return tuple(names)


@dataclass(frozen=True)
class Keeping:
    """A scorer whose pieces have these columns too."""

    scorer: Scorer
    names: tuple[str, ...]

    @property
    def request(self) -> Request:
        return self.scorer.request

    def __call__(self, batches: Iterable[Batch]) -> Iterator[dict[str, Any]]:
        tables = []

        def noted(batch: Batch) -> Batch:
            tables.append(pa.table({name: _own_copy(batch.columns[name]) for name in self.names}))
            return batch

        for piece in self.scorer(map(noted, batches) if self.names else batches):
            yield piece | {KEPT: [tables.pop()] if self.names else []}


def _own_copy(array: pa.Array) -> pa.Array:
    """Readers reuse their buffers. They also code any text as a dictionary, and mark declared categories as ordered."""
    if pa.types.is_dictionary(array.type):
        values = _own_copy(array.dictionary)
        if not array.type.ordered:
            return values.take(array.indices)
        return pa.DictionaryArray.from_arrays(pa.concat_arrays([array.indices.cast(pa.int32())]), values, safe=False)
    if pa.types.is_run_end_encoded(array.type):
        return _own_copy(unwrapped(array))
    return array.cast(_VIEWS[array.type]) if array.type in _VIEWS else pa.concat_arrays([array])


def from_frame(frame: Any, names: Sequence[str]) -> dict[str, Any]:
    """Columns of a pandas frame, or named parts of its index, as they are."""
    if not names:
        return {}
    known, index_names = Frame.of(frame, "the data"), list(map(str, frame.index.names))
    columns = {}
    for name in names:
        if name in known.repeated:
            raise repeated_column(name, known.origin)
        if name in known.keys:
            columns[name] = frame[known.keys[name]].copy()
        elif name in index_names:
            columns[name] = frame.index.get_level_values(index_names.index(name)).to_series(frame.index)
        else:
            raise absent_column(name, known.origin)
    return columns


def from_tables(tables: Sequence[pa.Table], names: Sequence[str]) -> dict[str, Any]:
    """pandas columns. Integers stay integers where some are missing, as float64 would merge long ids."""
    import pandas as pd

    columns = {}
    for name in names:
        column = _joined(name, [table[name].chunk(0) for table in tables])
        if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
            nullable = str(column.type).replace("uint", "UInt").replace("int", "Int").replace("bool", "boolean")
            columns[name] = column.to_pandas(types_mapper={column.type: pd.api.types.pandas_dtype(nullable)}.get)
        else:
            columns[name] = column.to_pandas()
    return columns


def _joined(name: str, arrays: Sequence[pa.Array]) -> pa.ChunkedArray:
    type_ = _common_type(name, arrays)
    return pa.chunked_array([_converted(name, array, type_) for array in arrays], type_)


def _common_type(name: str, arrays: Sequence[pa.Array]) -> pa.DataType:
    """A batch without values says nothing, since its type may be a guess."""
    types = list(dict.fromkeys(array.type for array in arrays if array.null_count < len(array)))
    types = types or list(dict.fromkeys(array.type for array in arrays))[:1] or [pa.null()]
    if len(types) > 1:
        types = [type_.value_type if pa.types.is_dictionary(type_) else type_ for type_ in types]
    try:
        return pa.unify_schemas([pa.schema({name: t}) for t in types], promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        raise _changes_type(name, types[0], types[-1]) from None


def _converted(name: str, array: pa.Array, type_: pa.DataType) -> pa.Array:
    """In another type of the same kind, if that changes no value."""
    if array.type == type_:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), type_)
    if pa.types.is_dictionary(array.type):
        return _converted(name, array.dictionary_decode(), type_)
    if pa.types.is_dictionary(type_):
        return _converted(name, array, type_.value_type).dictionary_encode()
    try:
        pa.unify_schemas([pa.schema({name: t}) for t in (array.type, type_)], promote_options="permissive")
        result = array.cast(type_)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
        raise _changes_type(name, type_, array.type) from None
    is_float = pa.types.is_floating(type_) or pa.types.is_floating(array.type)  # Arrow lets these casts round.
    if is_float and not np.array_equal(as_numbers(result), as_numbers(array), equal_nan=True):
        raise _changes_type(name, type_, array.type)
    return result


def _changes_type(name: str, first: pa.DataType, later: pa.DataType) -> DataError:
    return DataError(
        f"The kept column {name!r} holds {first} in some rows and {later} in others, and cannot have one type "
        f"without changing values. Give it one type; for a CSV file, pass types={{{name!r}: 'text'}}."
    )


def in_one_schema(tables: Iterator[pa.Table], dtypes: Mapping[str, Any]) -> Iterator[pa.Table]:
    """For a file, whose types are fixed by its first rows. `dtypes` are those that the columns had in pandas."""
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        is_known = all(any(own[name].type != pa.null() for own in held) for name in table.column_names)
        if is_known or sum(own.nbytes for own in held) > _MOST_HELD_BYTES:
            break
    if not held:
        return
    columns = {
        name: _Column(name, [table[name].chunk(0) for table in held], dtypes.get(name)) for name in held[0].column_names
    }
    for source in (held, tables):
        for table in source:
            yield pa.table({name: column.settled(table[name].chunk(0)) for name, column in columns.items()})


class _Column:
    """Gives the successive batches of a column one type. Categories are only added to, as an Arrow file requires."""

    def __init__(self, name: str, first: Sequence[pa.Array], dtype: Any) -> None:
        type_ = _common_type(name, first)
        if pa.types.is_decimal128(type_) and str(dtype) == "object":  # Its digits were guessed from these rows.
            type_ = pa.decimal128(_WIDEST_DECIMAL, type_.scale)
        self._name, self._type = name, pa.large_string() if type_ == pa.null() else type_
        self._is_ordered = bool(getattr(dtype, "ordered", False))
        self._categories = pa.nulls(0, type_.value_type) if pa.types.is_dictionary(type_) else None

    def settled(self, array: pa.Array) -> pa.Array:
        import pyarrow.compute as pc

        array = _converted(self._name, array, self._type)
        if self._categories is None:
            return array
        codes = array.indices
        if not array.dictionary.equals(self._categories):
            own = array.dictionary.drop_null()
            self._categories = pa.concat_arrays([self._categories, own]).unique()
            codes = pc.index_in(array.dictionary, self._categories).take(codes)
        return pa.DictionaryArray.from_arrays(codes, self._categories, ordered=self._is_ordered, safe=False)


def for_text_file(table: pa.Table) -> pa.Table:
    """With types that a CSV writer takes: UUIDs and raw bytes become their usual text."""
    return pa.table({name: _printable(name, table[name].chunk(0)) for name in table.column_names})


def _printable(name: str, array: pa.Array) -> pa.Array:
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_nested(array.type):
        raise OptionError(f"The kept column {name!r} has the type {array.type}, which CSV lacks. Write Parquet.")
    is_bytes = "binary" in str(array.type) or is_wrapped(array.type)
    return as_labels(array, name, "the data") if is_bytes else array
