"""How kernels are compiled. Importing this loads Numba, so modules of kernels are imported only when used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

TILE = 256
"""Rows that a kernel works on at a time: a few dozen columns of them stay in the first-level cache."""


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, in strict IEEE arithmetic."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # No folder can hold the cache.
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they vectorise. The order is fixed once compiled."""
    return kernel(function, fastmath={"reassoc", "contract"})


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


@intrinsic
def fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@kernel
def doubles_at(address: int, count: int) -> np.ndarray:
    return numba.carray(_pointer(address), count)


@kernel
def column_tile(columns: np.ndarray, index: int, start: int, count: int, scratch: np.ndarray) -> np.ndarray:
    """`count` values of a column given by address and stride: in place if contiguous, else gathered in `scratch`."""
    address, stride = columns[index, 0] + start * columns[index, 1], columns[index, 1]
    if stride == 8:
        return numba.carray(_pointer(address), count)
    for row in range(count):
        scratch[row] = _pointer(address + row * stride)[0]
    return scratch
