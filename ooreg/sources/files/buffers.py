"""Memory that the compiled readers fill, and Arrow's view of it."""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

_MOST_HEAP_BYTES = 30 << 20
_CACHE_LINE = 64


def empty(dtype: type, *shape: int) -> np.ndarray:
    """An array that starts on a cache line.

    The C library's heap wastes less than Arrow's pool. But it takes a large block anew from the system each time.
    """
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if size > _MOST_HEAP_BYTES:
        return np.ndarray(shape, dtype, pa.allocate_buffer(size))
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


def arrow_rows(values: np.ndarray, count: int) -> list[pa.Array]:
    """The first `count` values of each row, without a copy."""
    whole = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, [None, pa.py_buffer(values)], 0)
    return [whole.slice(row * values.shape[1], count) for row in range(len(values))]
