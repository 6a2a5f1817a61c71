"""Reading a Parquet column of doubles page by page, without PyArrow's copies and buffers.

Measured doubles barely compress, so reading them is all copying. This path does half as much of it, and holds a
fraction of the memory. It is only a short cut: whatever it does not handle goes to PyArrow.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.sources.files.buffers import arrow_rows, empty

IS_SUPPORTED = os.name == "posix" and sys.byteorder == "little" and sys.maxsize > 2**32

_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
# Snappy's own library is quicker on data that does compress.
_LEAST_STORED_SHARE = 0.85
_SPARE_ENTRIES = 4096
"""A dictionary may be this much longer than whole batches: the rest of their last page is decoded with them."""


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
        from ooreg.sources.parquet import page_kernels as kernels

        self._kernels, self._reader, self._descriptor, self._group = kernels, reader, descriptor, group
        self.names, row_group = list(leaves), reader.metadata.row_group(group)
        self._rows, self._done = row_group.num_rows, 0
        self._cursors = np.zeros((len(leaves), kernels.CURSOR_LENGTH), np.int64)
        self._dictionary_bytes = np.zeros(len(leaves), np.int64)
        for index, (cursor, leaf) in enumerate(zip(self._cursors, leaves.values(), strict=True)):
            chunk = row_group.column(leaf)
            start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
            self._dictionary_bytes[index] = chunk.data_page_offset - start
            cursor[kernels.POSITION], cursor[kernels.END] = start, start + chunk.total_compressed_size
            cursor[kernels.SNAPPY], cursor[kernels.ROWS_LEFT] = chunk.compression == "SNAPPY", self._rows
            cursor[kernels.OPTIONAL] = reader.schema.column(leaf).max_definition_level
        self._scratch = np.empty(0, np.uint8)
        self._buffers: dict[tuple[int | None, int], np.ndarray] = {}
        self._fallbacks: dict[str, _ByPyArrow] = {}
        self._ahead: dict[str, pa.Array] = {}

    @property
    def finite(self) -> frozenset[str]:
        """The columns whose every value so far is known to be present and finite."""
        doubted = self._cursors[:, self._kernels.NOT_FINITE] | self._cursors[:, self._kernels.HANDED_OVER]
        return frozenset(name for name, doubt in zip(self.names, doubted.tolist(), strict=True) if not doubt)

    def read(self, count: int) -> dict[str, pa.Array]:
        """The next `count` values of each. A null may come as NaN, which means the same to a model."""
        if not self._done:
            self._ahead = self._first_rows(count)
        ready = len(self._ahead[self.names[0]]) if self._ahead else 0
        if not ready:
            return self._decode(count)
        columns = {name: array.slice(0, count) for name, array in self._ahead.items()}
        self._ahead = {name: array.slice(count) for name, array in self._ahead.items()} if ready > count else {}
        if ready < count:
            return {name: pa.concat_arrays([columns[name], more]) for name, more in self._decode(count - ready).items()}
        return columns

    def _first_rows(self, count: int) -> dict[str, pa.Array]:
        """Writers fill a dictionary of about 1 MB, then turn to plain pages. Those rows take no more room than it does.

        So they are decoded in one go, a column at a time through one buffer. A dictionary that is needed later after
        all is read again.
        """
        kernels, entries = self._kernels, self._dictionary_bytes // 8
        rows = min(self._rows, count * max(1, math.ceil((entries.max() - _SPARE_ENTRIES) / count)))
        if count < self._rows and 2 * entries.mean() < rows:
            return {}
        starts = self._cursors[:, kernels.POSITION].copy()
        columns = self._decode(rows, share=True)
        self._cursors[:, kernels.REREAD] = starts
        self._cursors[:, [kernels.DICTIONARY_SIZE, kernels.ENTRIES]] = 0
        self._buffers.pop((None, kernels.DICTIONARY), None)
        return columns

    def _decode(self, count: int, *, share: bool = False) -> dict[str, pa.Array]:
        kernels, stride = self._kernels, count + -count % 8 + 8  # Whole cache lines, and never a power of two apart.
        out = empty(np.float64, len(self.names), stride)
        self._cursors[:, kernels.FILLED] = 0
        while (stop := kernels.fill(self._descriptor, self._cursors, self._scratch, out, count))[1] != kernels.DONE:
            self._attend(*stop, share=share)
        self._done += count
        columns = dict(zip(self.names, arrow_rows(out, count), strict=True))
        return columns | {name: fallback.read(count) for name, fallback in self._fallbacks.items()}

    def _attend(self, index: int, status: int, *, share: bool) -> None:
        kernels, cursor = self._kernels, self._cursors[index]
        size = int(cursor[kernels.NEEDED])
        if status == kernels.REFUSED:
            cursor[kernels.HANDED_OVER] = 1
            self._fallbacks[self.names[index]] = _ByPyArrow(self._reader, self._group, self.names[index], self._done)
        elif status == kernels.NEEDS_SCRATCH:
            self._scratch = empty(np.uint8, size + size // 8)
        else:
            field = kernels.DICTIONARY if status == kernels.NEEDS_DICTIONARY else kernels.CARRY
            owner = None if share and field == kernels.DICTIONARY else index
            buffer = self._buffers[owner, field] = empty(np.float64, size)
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
