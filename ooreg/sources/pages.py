"""Reading a Parquet column of doubles page by page, without PyArrow's copies and buffers.

Measured doubles barely compress, so reading them is all copying. This path does half as much of it, and holds a
fraction of the memory. It is only a short cut: whatever it does not handle goes to PyArrow.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

IS_SUPPORTED = os.name == "posix" and sys.byteorder == "little" and sys.maxsize > 2**32

_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
# Snappy's own library is quicker on data that does compress.
_LEAST_STORED_SHARE = 0.85


def can_read(chunk: Any) -> bool:
    """Whether a column chunk's metadata is of the kind that this module reads well."""
    return (
        chunk.physical_type == "DOUBLE"
        and chunk.compression in ("SNAPPY", "UNCOMPRESSED")
        and not chunk.file_path
        and set(chunk.encodings) <= _ENCODINGS
        and chunk.total_compressed_size >= _LEAST_STORED_SHARE * chunk.total_uncompressed_size
    )


class Buffers:
    """Working memory that the columns of one partition share."""

    def __init__(self) -> None:
        self.scratch = np.empty(0, np.uint8)
        self.dictionary = np.empty(0)
        """For a column that is read in one go."""


class DoubleColumn:
    def __init__(self, reader: Any, descriptor: int, group: int, leaf: int, buffers: Buffers) -> None:
        from ooreg.sources import page_kernels as kernels

        self._kernels = kernels
        self._reader, self._descriptor, self._group, self._buffers = reader, descriptor, group, buffers
        chunk, column = reader.metadata.row_group(group).column(leaf), reader.schema.column(leaf)
        self._name, self._rows, self._done = column.name, chunk.num_values, 0
        start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
        self._cursor = cursor = np.zeros(kernels.NEEDED + 1, np.int64)
        cursor[kernels.POSITION], cursor[kernels.END] = start, start + chunk.total_compressed_size
        cursor[kernels.SNAPPY], cursor[kernels.OPTIONAL] = chunk.compression == "SNAPPY", column.max_definition_level
        cursor[kernels.ROWS_LEFT] = self._rows
        self._dictionary = self._carry = np.empty(0)
        self._fallback: Iterator[pa.Array] | None = None
        self._left = pa.nulls(0, pa.float64())

    @property
    def is_finite(self) -> bool:
        """Whether every value so far is known to be present and finite."""
        return self._fallback is None and not self._cursor[self._kernels.NOT_FINITE]

    def read(self, out: np.ndarray) -> pa.Array:
        """The next values, enough to fill `out`. A null may come as NaN, which means the same to a model."""
        count = len(out)
        array = self._decode(out) if self._fallback is None else None
        if array is None:
            array = self._from_pyarrow(count)
        self._done += count
        return array

    def _decode(self, out: np.ndarray) -> pa.Array | None:
        kernels, cursor, buffers = self._kernels, self._cursor, self._buffers
        count, at_once = len(out), len(out) == self._rows
        cursor[kernels.FILLED] = 0
        while True:
            dictionary = buffers.dictionary if at_once else self._dictionary
            status = kernels.fill(self._descriptor, cursor, buffers.scratch, dictionary, self._carry, out)
            if status in (kernels.DONE, kernels.REFUSED):
                return (
                    pa.Array.from_buffers(pa.float64(), count, [None, pa.py_buffer(out)], 0)
                    if status == kernels.DONE
                    else None
                )
            size = int(cursor[kernels.NEEDED])
            if status == kernels.NEEDS_SCRATCH:
                buffers.scratch = np.frombuffer(pa.allocate_buffer(size), np.uint8)
            elif status == kernels.NEEDS_CARRY:
                self._carry = _doubles(size)
            elif at_once:
                buffers.dictionary = _doubles(size)
            else:
                self._dictionary = _doubles(size)

    def _from_pyarrow(self, count: int) -> pa.Array:
        skipped = 0
        if self._fallback is None:
            batches = self._reader.iter_batches(1 << 16, [self._group], [self._name], use_threads=False)
            self._fallback, skipped = (batch.column(self._name) for batch in batches), self._done
        while len(self._left) < skipped + count:
            if (more := next(self._fallback, None)) is None:
                raise OSError("a column is shorter than its row group")
            passed = min(skipped, len(self._left))
            self._left, skipped = pa.concat_arrays([self._left.slice(passed), more]), skipped - passed
        array, self._left = self._left.slice(skipped, count), self._left.slice(skipped + count)
        return array


def read_columns(columns: Mapping[str, DoubleColumn], count: int) -> dict[str, pa.Array]:
    stride = count + -count % 8 + 8  # Whole cache lines, and never a power of two apart.
    memory = _doubles(stride * len(columns)).reshape(len(columns), stride)
    return {name: column.read(row[:count]) for row, (name, column) in zip(memory, columns.items(), strict=True)}


def _doubles(size: int) -> np.ndarray:
    return np.frombuffer(pa.allocate_buffer(8 * size), np.float64)
