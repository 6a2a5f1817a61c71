"""Reading a Parquet column of doubles page by page, without PyArrow's copies and buffers.

Measured doubles barely compress, so reading them is all copying. This path does half as much of it, and holds a
fraction of the memory. It is only a short cut: whatever it does not handle goes to PyArrow.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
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


class DoubleColumns:
    """Some columns of one row group. All are decoded in one call, since each call must win back the GIL."""

    def __init__(self, reader: Any, descriptor: int, group: int, leaves: Mapping[str, int]) -> None:
        from ooreg.sources import page_kernels as kernels

        self._kernels, self._reader, self._descriptor, self._group = kernels, reader, descriptor, group
        self.names, row_group = list(leaves), reader.metadata.row_group(group)
        self._rows, self._done = row_group.num_rows, 0
        self._cursors = np.zeros((len(leaves), kernels.HANDED_OVER + 1), np.int64)
        for cursor, leaf in zip(self._cursors, leaves.values(), strict=True):
            chunk = row_group.column(leaf)
            start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
            cursor[kernels.POSITION], cursor[kernels.END] = start, start + chunk.total_compressed_size
            cursor[kernels.SNAPPY], cursor[kernels.ROWS_LEFT] = chunk.compression == "SNAPPY", self._rows
            cursor[kernels.OPTIONAL] = reader.schema.column(leaf).max_definition_level
        self._scratch = np.empty(0, np.uint8)
        self._buffers: dict[tuple[int | None, int], np.ndarray] = {}
        self._fallbacks: dict[str, _ByPyArrow] = {}

    @property
    def finite(self) -> frozenset[str]:
        """The columns whose every value so far is known to be present and finite."""
        doubted = self._cursors[:, self._kernels.NOT_FINITE] | self._cursors[:, self._kernels.HANDED_OVER]
        return frozenset(name for name, doubt in zip(self.names, doubted.tolist(), strict=True) if not doubt)

    def read(self, count: int) -> dict[str, pa.Array]:
        """The next `count` values of each. A null may come as NaN, which means the same to a model."""
        kernels, stride = self._kernels, count + -count % 8 + 8  # Whole cache lines, and never a power of two apart.
        memory = pa.allocate_buffer(8 * stride * len(self.names))
        out = np.frombuffer(memory, np.float64).reshape(len(self.names), stride)
        self._cursors[:, kernels.FILLED] = 0
        while (stop := kernels.fill(self._descriptor, self._cursors, self._scratch, out, count))[1] != kernels.DONE:
            self._attend(*stop, at_once=count == self._rows)
        self._done += count
        whole = pa.Array.from_buffers(pa.float64(), out.size, [None, memory], 0)
        columns = {name: whole.slice(stride * index, count) for index, name in enumerate(self.names)}
        return columns | {name: fallback.read(count) for name, fallback in self._fallbacks.items()}

    def _attend(self, index: int, status: int, *, at_once: bool) -> None:
        kernels, cursor = self._kernels, self._cursors[index]
        size = int(cursor[kernels.NEEDED])
        if status == kernels.REFUSED:
            cursor[kernels.HANDED_OVER] = 1
            self._fallbacks[self.names[index]] = _ByPyArrow(self._reader, self._group, self.names[index], self._done)
        elif status == kernels.NEEDS_SCRATCH:
            self._scratch = np.frombuffer(pa.allocate_buffer(size + size // 8), np.uint8)
        else:
            field = kernels.DICTIONARY if status == kernels.NEEDS_DICTIONARY else kernels.CARRY
            # A column that is read in one go is done with its dictionary before the next starts, so they share one.
            owner = None if at_once and field == kernels.DICTIONARY else index
            buffer = self._buffers[owner, field] = np.frombuffer(pa.allocate_buffer(8 * size), np.float64)
            self._cursors[slice(None) if owner is None else owner, field : field + 2] = buffer.ctypes.data, size


class _ByPyArrow:
    """The rest of a column, from the row where the decoder gave up."""

    def __init__(self, reader: Any, group: int, name: str, skipped: int) -> None:
        self._arrays = (
            batch.column(name) for batch in reader.iter_batches(1 << 16, [group], [name], use_threads=False)
        )
        self._left = pa.nulls(0, pa.float64())
        while skipped:
            skipped -= len(self.read(min(skipped, 1 << 16)))

    def read(self, count: int) -> pa.Array:
        while len(self._left) < count:
            if (more := next(self._arrays, None)) is None:
                raise OSError("a column is shorter than its row group")
            self._left = pa.concat_arrays([self._left, more])
        array, self._left = self._left.slice(0, count), self._left.slice(count)
        return array
