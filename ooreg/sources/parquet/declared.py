"""What a Parquet file's writer declared of its columns, beyond their stored types."""

from __future__ import annotations

import base64
import contextlib
import functools
import io
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import Column
from ooreg.sources.notes import Notes, ordered
from ooreg.sources.parquet.headers import DICTIONARY, FULL_SIZE, VALUE_COUNT, page_content, page_header
from ooreg.sources.values import durations, missing_in

_PHYSICAL_TYPES = {
    "BOOLEAN": pa.bool_(),
    "INT32": pa.int32(),
    "INT64": pa.int64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
}
_MOST_DICTIONARY_BYTES = 1 << 26
_FLOATS = (pa.float32().id, pa.float64().id)
_TIMESTAMP = pa.timestamp("ns").id
_INTERVAL = np.dtype([("months", "<u4"), ("days", "<u4"), ("milliseconds", "<u4")])


class Readable(Protocol):
    @property
    def label(self) -> str: ...

    def open(self) -> contextlib.AbstractContextManager[Any]: ...


class Declared:
    def __init__(self, footer: pq.FileMetaData, file: Readable) -> None:
        self.schema, self._footer, self._file = footer.schema.to_arrow_schema(), footer, file
        self.notes = Notes(self.schema)
        self.reader_settings: dict[str, Any] = {"coerce_int96_timestamp_unit": "us"} if self._may_wrap() else {}
        """For `pq.ParquetFile`."""
        self._categories: dict[str, pa.Array | None] = {}

    @property
    def names(self) -> list[str]:
        return self.schema.names

    @functools.cached_property
    def _leaves(self) -> dict[str, Any]:
        return {leaf.path: leaf for leaf in map(self._footer.schema.column, range(self._footer.num_columns))}

    @functools.cached_property
    def _written(self) -> dict[str, pa.DataType]:
        """The types that the writer had in memory, where it tells them."""
        with contextlib.suppress(KeyError, ValueError, OSError, pa.ArrowException):
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode((self._footer.metadata or {})[b"ARROW:schema"])))
            return {field.name: field.type for field in schema}
        return {name: type_ for name in self.names if (type_ := self.notes.of(name).type) is not None}

    def is_int96(self, name: str) -> bool:
        return name in self._leaves and self._leaves[name].physical_type == "INT96"

    def _may_wrap(self) -> bool:
        """Arrow reads INT96 as nanoseconds, which wrap around outside 1677 to 2262, unless that is what was written."""
        times = [field.name for field in self.schema if field.type.id == _TIMESTAMP and field.type.unit == "ns"]
        return any(self.is_int96(name) and getattr(self._written.get(name), "unit", "") != "ns" for name in times)

    def column(self, name: str) -> Column | None:
        type_ = self._retyped(name, pa.nulls(0, self.schema.field(name).type)).type
        return self.notes.column_of(name, type_, self._file.label)

    def restored(self, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
        """Columns as they were read, in their declared types."""
        return {
            name: array if self._is_as_read(array) else self._with_order(name, self._retyped(name, array))
            for name, array in columns.items()
        }

    def _is_as_read(self, array: pa.Array) -> bool:
        return array.type.id in _FLOATS and not self.notes.by_fastparquet

    def _retyped(self, name: str, array: pa.Array) -> pa.Array:
        type_ = array.type
        if pa.types.is_fixed_size_binary(type_) and name in self._leaves:
            if self._leaves[name].logical_type.type == "UUID":
                return pa.ExtensionArray.from_storage(pa.uuid(), array)
            if self._leaves[name].converted_type == "INTERVAL":
                parts = np.frombuffer(array.buffers()[1] or b"", _INTERVAL, len(array), type_.byte_width * array.offset)
                return durations(
                    parts["months"], parts["days"], parts["milliseconds"] * np.int64(10**6), missing_in(array)
                )
        if pa.types.is_timestamp(type_) and self.is_int96(name):  # It has no place for a time zone.
            return array.view(pa.timestamp(type_.unit, getattr(self._written.get(name), "tz", None)))
        return array if pa.types.is_dictionary(type_) else self.notes.restored(name, array)

    def _with_order(self, name: str, array: pa.Array) -> pa.Array:
        """Any text is read as a dictionary, but only some dictionaries were written in a declared order."""
        if self.notes.by_fastparquet and self.notes.of(name).categorical:
            return ordered(array) if pa.types.is_dictionary(array.type) else self._by_categories(name, array)
        if pa.types.is_dictionary(array.type) and self.notes.declares_order(name, self.schema.field(name).type):
            return ordered(array)
        return array

    def _by_categories(self, name: str, array: pa.Array) -> pa.Array:
        import pyarrow.compute as pc

        if name not in self._categories:
            self._categories[name] = _dictionary_page(
                self._footer, self._file, list(self._leaves).index(name), array.type
            )
        if (categories := self._categories[name]) is None:
            return array
        codes = pc.index_in(array, categories)
        # A row group that was appended later may have other categories.
        return (
            array
            if codes.null_count > array.null_count
            else pa.DictionaryArray.from_arrays(codes, categories, ordered=True)
        )


def _dictionary_page(footer: pq.FileMetaData, file: Readable, leaf: int, type_: pa.DataType) -> pa.Array | None:
    """The categories that fastparquet wrote, in their order. Arrow gives out only the dictionaries of text."""
    chunk = footer.row_group(0).column(leaf)
    start = chunk.dictionary_page_offset if chunk.has_dictionary_page else 0
    if not 0 < start < chunk.data_page_offset < start + _MOST_DICTIONARY_BYTES:
        return None
    with file.open() as handle:
        handle.seek(start)
        page = io.BytesIO(handle.read(chunk.data_page_offset - start))
    with contextlib.suppress(LookupError, TypeError, ValueError, RecursionError, pa.ArrowException):
        header = page_header(page, 0)
        count = header[DICTIONARY][VALUE_COUNT]
        is_sane = count <= 8 * header[FULL_SIZE] <= 8 * _MOST_DICTIONARY_BYTES
        if not is_sane or (content := page_content(page, header, chunk)) is None:
            return None
        if chunk.physical_type == "BYTE_ARRAY":
            return pa.array(_byte_strings(content, count), pa.binary()).cast(type_)
        values = pa.Array.from_buffers(_PHYSICAL_TYPES[chunk.physical_type], count, [None, pa.py_buffer(content)])
        values.validate()
        return values.view(type_) if type_.bit_width == values.type.bit_width else values.cast(type_)
    return None


def _byte_strings(content: bytes, count: int) -> Iterator[bytes]:
    """Each follows its length, in four bytes."""
    stop = 0
    for _ in range(count):
        start = stop + 4
        if (stop := start + int.from_bytes(content[stop:start], "little")) > len(content):
            raise ValueError("a value runs past its page")
        yield content[start:stop]
