"""What a writer noted of a frame in an Arrow schema's metadata: categories, types, the index and the columns' order.

Parquet, Feather, Arrow tables and datasets all carry these notes, and are all read by them.
"""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import PANDAS_EXTENSIONS, Batch, Column, Use, as_factor, column_of
from ooreg.sources.keys import Note, key_values, repeated
from ooreg.sources.values import as_texts, missing_in

KEY_TYPES = (pa.int32(), pa.string())
"""The types that Arrow guesses for a Hive key."""
_CODED_KEY_TYPES = [pa.dictionary(pa.int32(), values) for values in KEY_TYPES]
_DECLARED_TYPES = {
    r"unicode|str|(large_)?string": pa.string(),
    r"[fF]loat16|halffloat": pa.float16(),
    r"[fF]loat32|float\[": pa.float32(),
    r"[fF]loat64|double": pa.float64(),
    r"[uU]?[iI]nt\d": pa.int64(),
    **{rf"(timedelta64|duration)\[{unit}\]": pa.duration(unit) for unit in ("s", "ms", "us", "ns")},
}


@functools.lru_cache(maxsize=4)
def _parsed(text: bytes) -> dict[str, Any]:
    """pandas' notes, in the shape that the rest of this module relies on; nothing if they have another."""
    try:
        notes = json.loads(text)
        index, columns = (
            notes.get("index_columns", []),
            [*notes.get("columns", ()), *notes.get("partition_columns", ())],
        )
        named = [part for part in index if isinstance(part, dict) and part.get("name") is not None]
        return {
            "columns": {column.get("field_name") or column["name"]: _note(column) for column in columns},
            "index": frozenset(part for part in index if isinstance(part, str)),
            "ranges": {str(part["name"]): range(part["start"], part["stop"], part["step"]) for part in named},
            "writer": notes.get("creator", {}).get("library"),
        }
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return {}


def _note(column: dict[str, Any]) -> Note:
    names = str(column.get("numpy_type")), str(column.get("pandas_type"))
    if names[1] == "categorical":
        return Note(None, True, names[0])
    if unit := re.match(r"datetime64\[(s|[mun]s)", names[0]):
        return Note(pa.timestamp(unit[1], (column.get("metadata") or {}).get("timezone")))
    return Note(next((t for name in names for pattern, t in _DECLARED_TYPES.items() if re.match(pattern, name)), None))


def _pandas_texts(array: pa.Array, extension: str, settings: Any) -> pa.Array:
    """Periods or intervals as pandas prints them. Arrow knows their types only once pandas has written one."""
    import pandas as pd

    if pa.types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(array.indices, _pandas_texts(array.dictionary, extension, settings))
    if extension == "pandas.period":
        values = pd.PeriodIndex.from_ordinals(array.fill_null(0).to_numpy(), freq=settings["freq"])
    else:
        values = pd.IntervalIndex.from_arrays(*(part.to_pandas() for part in array.flatten()), settings["closed"])
    return pa.array(as_texts(values), pa.large_string(), mask=missing_in(array))


class Notes:
    def __init__(self, schema: pa.Schema) -> None:
        notes = _parsed((schema.metadata or {}).get(b"pandas", b"{}"))
        self._schema = schema
        self._columns: dict[str, Note] = notes.get("columns", {})
        self.by_fastparquet = notes.get("writer") == "fastparquet"
        self.ranges: dict[str, range] = {n: r for n, r in notes.get("ranges", {}).items() if n not in schema.names}
        """A named index of evenly spaced integers, which is noted but not stored."""
        self.row_labels: frozenset[str] = notes.get("index", frozenset()).union(self.ranges)

    def of(self, name: str) -> Note:
        return self._columns.get(name, Note())

    def _marks(self, name: str) -> dict[bytes, bytes]:
        """The metadata of a column's own field."""
        index = self._schema.get_field_index(name)
        return (self._schema.field(index).metadata if index >= 0 else None) or {}

    def in_order(self, names: Sequence[str], keys: Collection[str]) -> list[str]:
        """Readers put Hive keys last, and they go back to where the frame had them."""
        place = {name: index for index, name in enumerate(self._columns)}
        stored = [place.get(name, len(place)) for name in names if name not in keys]
        is_as_written = stored == sorted(stored)
        return sorted(names, key=lambda name: place.get(name, len(place))) if keys and is_as_written else list(names)

    def column_of(self, name: str, type_: pa.DataType, origin: str) -> Column | None:
        """Parquet stores a Categorical of anything but text as its plain values."""
        column = column_of(name, type_, origin)
        return as_factor(column) if column is not None and self.of(name).categorical else column

    def key_column(self, name: str, type_: pa.DataType) -> Column | None:
        column = self.column_of(name, type_, "the folder names")
        return as_factor(column) if self.of(name).type == pa.string() else column

    def declares_order(self, name: str, type_: pa.DataType) -> bool:
        """Whether a dictionary of this type is that of a pandas Categorical or a Polars Enum."""
        if not pa.types.is_dictionary(type_):
            return False
        note = self.of(name)
        is_key = type_.value_type == type_.index_type == pa.int32() and note.code_type != "int32"
        is_enum = any(b"_PL_ENUM" in key for key in self._marks(name))
        return type_.ordered or is_enum or (note.categorical and not is_key)

    def restored(self, name: str, array: pa.Array) -> pa.Array:
        """A column in its declared type. An ordered dictionary marks a declared order of levels."""
        marks = self._marks(name)
        if (extension := marks.get(b"ARROW:extension:name", b"").decode(errors="replace")) in PANDAS_EXTENSIONS:
            try:
                array = _pandas_texts(array, extension, json.loads(marks[b"ARROW:extension:metadata"]))
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                raise DataError(f"Column {name!r} is marked as {extension}, but is not one: {error}") from None
        type_ = array.type
        if pa.types.is_dictionary(type_) and not type_.ordered and self.declares_order(name, type_):
            return ordered(array)
        if self.by_fastparquet and (declared := self.of(name).type) is not None:
            # It stores a duration as a time of day, and a time zone in the notes alone.
            if pa.types.is_time64(type_) and pa.types.is_duration(declared):
                return array.view(pa.duration(type_.unit))
            if getattr(type_, "tz", None) and getattr(declared, "tz", None):
                return array.view(pa.timestamp(type_.unit, declared.tz))
        return array

    def restored_whole(self, name: str, column: pa.Array | pa.ChunkedArray, use: Use) -> pa.Array | pa.ChunkedArray:
        """The same for a table's column, which may have come from Hive folders."""
        if isinstance(column, pa.Array):
            return self.restored(name, column)
        chunks = [chunk for chunk in column.chunks if len(chunk)]
        if is_guessed_key(column) and self._retypes(name, column.type):
            firsts = [chunk[0].as_py() for chunk in chunks]
            values = key_values([None if first is None else str(first) for first in firsts], use, self.of(name))
            return pa.chunked_array([_filled(value, len(chunk)) for value, chunk in zip(values, chunks, strict=True)])
        if not chunks or self.restored(name, chunks[0]).type == column.type:
            return column
        return pa.chunked_array([self.restored(name, chunk) for chunk in chunks])

    def _retypes(self, name: str, guessed: pa.DataType) -> bool:
        """A plain column may be no key at all, so it changes only where the notes contradict its type."""
        same = pa.int64() if guessed == pa.int32() else pa.string()
        return pa.types.is_dictionary(guessed) or self.of(name).type not in (None, same)

    def range_of(self, name: str, origin: str) -> range:
        if name not in self.ranges:
            raise _lost_index(name, origin)
        return self.ranges[name]

    def range_values(self, name: str, rows: int, origin: str) -> np.ndarray:
        if len(index := self.ranges[name]) != rows:
            raise _lost_index(name, origin)
        return np.arange(index.start, index.stop, index.step)


def is_guessed_key(column: pa.Array | pa.ChunkedArray) -> bool:
    """Arrow reads a Hive key in a type of its own guessing, with one value in each chunk."""
    is_coded = column.type in _CODED_KEY_TYPES
    if not isinstance(column, pa.ChunkedArray) or column.num_chunks < 2 or not (is_coded or column.type in KEY_TYPES):
        return False
    first = column.chunk(0)
    return len(column) > 0 and all(
        (not is_coded or chunk.dictionary.equals(first.dictionary)) and len(chunk.unique()) <= 1
        for chunk in column.iterchunks()
    )


def _filled(value: pa.Scalar, rows: int) -> pa.Array:
    """The chunks of a column must have one type, so text is a dictionary also where it is missing."""
    array = repeated(value, rows)
    return array.dictionary_encode() if array.type == pa.string() else array


def ordered(array: pa.DictionaryArray) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True, safe=False)


def numbered(batches: Iterable[Batch], name: str, index: range) -> Iterator[Batch]:
    """All the batches of a file, with the index that it notes as a range."""
    origin = ""
    for batch in batches:
        own, index, origin = index[: batch.rows], index[batch.rows :], batch.origin
        if len(own) < batch.rows:
            raise _lost_index(name, origin)
        yield replace(batch, columns={**batch.columns, name: pa.array(np.arange(own.start, own.stop, own.step))})
    if index and origin:
        raise _lost_index(name, origin)


def _lost_index(name: str, origin: str) -> DataError:
    return DataError(
        f"The index {name!r} is not stored in {origin}, and the range that pandas noted for it does not fit the rows. "
        "Save it as a column, with reset_index()."
    )
