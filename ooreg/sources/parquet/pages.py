"""Reading Parquet columns page by page, without PyArrow's copies and buffers.

Measured doubles barely compress, so reading them is all copying, and this path does half as much of it. Most other
columns are indices into a dictionary, which it unpacks in half the time. It is only a short cut: whatever it does
not handle goes to PyArrow.
"""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ooreg.sources.base import is_text
from ooreg.sources.files.buffers import empty
from ooreg.sources.parquet.footer import chunk_start

IS_SUPPORTED = os.name == "posix" and sys.byteorder == "little" and sys.maxsize > 2**32

_DICTIONARY_ENCODINGS = {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", *_DICTIONARY_ENCODINGS}
_CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")
_TIME_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# A chunk with fewer rows and fewer bytes than these does not repay setting up its buffers.
_LEAST_ROWS, _LEAST_BYTES = 30_000, 1 << 16
# Buffers start at these sizes, since the decoder must win back the GIL to ask for more.
_USUAL_DICTIONARY_BYTES, _USUAL_SCRATCH_BYTES = 1 << 14, 5 << 17
_ENDING = bytes(range(192, 256))
"""Follows the inflated pages, as the kernels' slack. If it is out of place, a page had another size than it said."""


class Leaf(NamedTuple):
    """A flat column of a file, in a type that this module reads."""

    number: int
    type: pa.DataType
    """For text, that of the dictionary's values."""
    item: int
    """The bytes that the decoder writes for each row."""
    optional: bool


def leaf_of(name: str, type_: pa.DataType, number: int, column: Any) -> Leaf | None:
    """None unless the stored values are the Arrow type's as they stand, or for small integers, once narrowed."""
    physical = column.physical_type
    if physical == "BYTE_ARRAY":
        values = type_.value_type if pa.types.is_dictionary(type_) else type_
        type_, fits = pa.string() if "string" in str(values) else pa.binary(), is_text(values)
    elif pa.types.is_timestamp(type_):
        fits = physical == "INT64" and _TIME_UNITS.get(type_.unit, "none") in str(column.logical_type)
    elif pa.types.is_integer(type_) or pa.types.is_date32(type_):
        fits = physical == f"INT{max(32, type_.bit_width)}"
    else:
        fits = (physical, type_) in (("DOUBLE", pa.float64()), ("FLOAT", pa.float32()))
    is_flat = column.name == column.path == name and not column.max_repetition_level
    item = 8 if physical in ("DOUBLE", "INT64") else 4
    return Leaf(number, type_, item, column.max_definition_level > 0) if fits and is_flat else None


def can_read(chunk: Any) -> bool:
    """Whether a column chunk's metadata is of the kind that this module reads well."""
    encodings, size = set(chunk.encodings), chunk.total_uncompressed_size
    if chunk.file_path or not encodings <= _ENCODINGS:
        return False
    if chunk.physical_type == "BYTE_ARRAY" and not encodings & _DICTIONARY_ENCODINGS:
        return False
    return chunk.compression in _CODECS and (chunk.num_values >= _LEAST_ROWS or size >= _LEAST_BYTES)


class _Column:
    """What one column's cursor points to, and how its values become an Arrow array."""

    def __init__(self, name: str, leaf: Leaf, chunk: Any) -> None:
        self.name, self.leaf, self.codec = name, leaf, chunk.compression.lower()
        self.start = chunk_start(chunk)
        self.end = self.start + chunk.total_compressed_size
        self.is_text, self.is_float = is_text(leaf.type), pa.types.is_floating(leaf.type)
        self.is_number = self.is_float or pa.types.is_integer(leaf.type)
        self.buffers: dict[str, Any] = {}
        self.rest: _Rest | None = None
        self._coded: tuple[pa.DataType, pa.Array] | None = None

    def array(self, values: pa.Buffer, count: int, present: np.ndarray | None, entries: int) -> pa.Array:
        type_, nulls = self.leaf.type, 0 if present is None else -1  # Arrow counts them itself.
        validity = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
        if self.is_text:
            if self._coded is None:
                buffer = self.buffers["dictionary"]
                dictionary = pa.Array.from_buffers(type_, entries, [None, buffer, buffer[4 * (entries + 1) :]])
                self._coded = pa.dictionary(pa.int32(), type_), dictionary
            return pa.DictionaryArray.from_buffers(self._coded[0], count, [validity, values], self._coded[1], nulls)
        if type_.bit_width < 32:
            values = pa.py_buffer(np.frombuffer(values, np.int32).astype(f"i{type_.byte_width}"))
        return pa.Array.from_buffers(type_, count, [validity, values], nulls)


class PagedColumns:
    """Some columns of one row group. All are decoded in one call, since each call must win back the GIL."""

    def __init__(
        self, descriptor: int, group: Any, leaves: Mapping[str, Leaf], by_pyarrow: Callable[[str], Iterator[pa.Array]]
    ) -> None:
        """`by_pyarrow(name)` reads one of them from the start of the `group`."""
        from ooreg.sources.parquet import page_kernels as kernels

        self._kernels, self._descriptor, self._by_pyarrow = kernels, descriptor, by_pyarrow
        self.names, self._rows, self._done = list(leaves), group.num_rows, 0
        columns = self._columns = [_Column(name, leaf, group.column(leaf.number)) for name, leaf in leaves.items()]
        codecs = {"uncompressed": kernels.UNCOMPRESSED, "snappy": kernels.SNAPPY}
        cursors = self._cursors = np.zeros(len(columns), kernels.CURSOR)
        cursors["kind"] = [
            kernels.TEXT if column.is_text else kernels.FLOATS if column.is_float else kernels.INTEGERS
            for column in columns
        ]
        cursors["item"] = [column.leaf.item for column in columns]
        cursors["optional"] = [column.leaf.optional for column in columns]
        cursors["codec"] = [codecs.get(column.codec, kernels.JOINABLE) for column in columns]
        cursors["position"], cursors["end"] = [column.start for column in columns], [column.end for column in columns]
        cursors["rows_left"], cursors["entries"] = self._rows, -1
        for column in columns:
            column.buffers["dictionary"] = pa.py_buffer(np.empty(_USUAL_DICTIONARY_BYTES, np.uint8))
        cursors["dictionary"] = [column.buffers["dictionary"].address for column in columns]
        cursors["dictionary_size"] = _USUAL_DICTIONARY_BYTES
        self._scratch, self._work = np.empty(_USUAL_SCRATCH_BYTES, np.uint8), kernels.new_work()
        self._shared: dict[str, Any] = {}

    @property
    def finite(self) -> frozenset[str]:
        """The columns of plain numbers whose every value so far is known to be present and finite."""
        doubts = zip(self._columns, self._cursors["not_finite"].tolist(), strict=True)
        return frozenset(column.name for column, doubt in doubts if column.is_number and not doubt and not column.rest)

    def read(self, count: int) -> dict[str, pa.Array]:
        """The next `count` values of each. A null float may come as NaN, which means the same to a model."""
        kernels, cursors = self._kernels, self._cursors
        outputs, marks = self._outputs(count), np.empty(count * len(cursors), np.uint8)
        cursors["out"], cursors["filled"], cursors["nulls"] = [output.address for output in outputs], 0, 0
        arguments = self._descriptor, cursors, count, marks
        while (stop := kernels.fill(*arguments, self._scratch, *self._work)) and stop[1] != kernels.DONE:
            self._attend(*stop, is_whole=count == self._rows)
        if stop is None:  # The decoder is still being compiled.
            for index in np.flatnonzero(cursors["handed_over"] == 0).tolist():
                self._hand_over(index)
        self._done += count
        states = zip(
            self._columns, outputs, marks.reshape(-1, count), cursors[["nulls", "entries"]].tolist(), strict=True
        )
        return {
            column.name: column.rest.read(count)
            if column.rest
            else column.array(values, count, present if nulls else None, entries)
            for column, values, present, (nulls, entries) in states
        }

    def _outputs(self, count: int) -> list[pa.Buffer]:
        """A fit may keep its doubles as they are, so they share their memory with no other type."""
        stride = count + -count % 16 + 16  # Whole cache lines, and never a power of two apart.
        is_double = [column.is_float and column.leaf.item == 8 for column in self._columns]
        doubles = iter(empty(np.float64, sum(is_double), stride))
        return [
            pa.py_buffer(next(doubles)[:count] if double else np.empty(count * column.leaf.item, np.uint8))
            for column, double in zip(self._columns, is_double, strict=True)
        ]

    def _attend(self, index: int, status: int, *, is_whole: bool) -> None:
        """Columns that are read whole are done one after another, so they take turns with their buffers."""
        kernels, cursors, column = self._kernels, self._cursors, self._columns[index]
        size, is_shared = int(cursors["needed"][index]), is_whole and not column.is_text
        buffers = self._shared if is_shared else column.buffers
        if status == kernels.NEEDS_SCRATCH:
            self._scratch = empty(np.uint8, size + size // 8)
        elif status in (kernels.NEEDS_PAGE, kernels.NEEDS_DICTIONARY):
            field = "page" if status == kernels.NEEDS_PAGE else "dictionary"
            buffer = buffers[field] = pa.py_buffer(np.empty(size + size // 8, np.uint8))
            users = cursors["kind"] != kernels.TEXT if is_shared else index
            cursors[field][users], cursors[f"{field}_size"][users] = buffer.address, buffer.size
        elif status == kernels.NEEDS_INFLATING and (
            buffer := _inflated(self._scratch[: cursors["gathered"][index]], size, column.codec)
        ):
            buffers["inflated"] = buffer
            cursors["inflated_at"][index], cursors["inflated_end"][index] = buffer.address, buffer.address + size
        else:
            self._hand_over(index)

    def _hand_over(self, index: int) -> None:
        self._cursors["handed_over"][index] = 1
        self._columns[index].rest = _Rest(self._by_pyarrow(self.names[index]), self._done)


def _inflated(pages: np.ndarray, size: int, codec: str) -> pa.Buffer | None:
    """None unless they come to exactly `size` bytes."""
    try:
        buffer = pa.decompress(np.concatenate([pages, _compressed_ending(codec)]), size + len(_ENDING), codec)
    except (OSError, pa.ArrowInvalid):
        return None
    return buffer if buffer[size:].to_pybytes() == _ENDING else None


@functools.cache
def _compressed_ending(codec: str) -> np.ndarray:
    return np.frombuffer(pa.compress(_ENDING, codec), np.uint8)


class _Rest:
    """The rest of a column by PyArrow, from the row where the decoder gave up."""

    def __init__(self, arrays: Iterator[pa.Array], skipped: int) -> None:
        self._arrays, self._left = arrays, pa.nulls(0)
        for _ in self._pieces(skipped):
            pass

    def read(self, count: int) -> pa.Array:
        pieces = list(self._pieces(count))
        return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)

    def _pieces(self, count: int) -> Iterator[pa.Array]:
        while count:
            if not len(self._left):
                self._left = next(self._arrays, None)
            if self._left is None:
                raise OSError("a column is shorter than its row group")
            piece, self._left = self._left[:count], self._left[count:]
            count -= len(piece)
            yield piece
