"""How kernels are compiled. Importing this loads Numba, so modules of kernels are imported only when used."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ooreg.blocks.background import Background
from ooreg.blocks.kernel_cache import StillCompilingError, cached

TILE = 256
"""Rows that a kernel works on at a time: a few dozen columns of them stay in the first-level cache."""
GOLDEN_MULTIPLIER = 0x9E3779B97F4A7C15
"""2^64 over the golden ratio, as in Knuth's multiplicative hashing."""
# Unless it is given, a kernel takes `fastmath` from its first caller.
_SETTINGS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, in strict IEEE arithmetic."""
    return cached(numba.njit(**{**_SETTINGS, "nogil": True, **options})(function))


class OptionalKernel:
    """One that takes seconds to compile, and whose callers have a slower way to the same bits.

    A call gives None while another process is compiling it. So the kernel itself must give something else.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        background = Background(f"{function.__module__}:{function.__name__}")
        self.dispatcher = cached(numba.njit(**_SETTINGS, nogil=True)(function), background)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.dispatcher(*arguments)
        except StillCompilingError:
            return None


def inner_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that only kernels call. Without the code to call it from Python, it compiles in much less time."""
    return numba.njit(no_cpython_wrapper=True, **{**_SETTINGS, **options})(function)


# Kernels that make no arrays, and so count no references. That saves atomic operations, and much time to compile.
bare_kernel = functools.partial(kernel, _nrt=False)
inner_bare_kernel = functools.partial(inner_kernel, _nrt=False)
# Kernels whose sums may be reordered, so that they vectorise. The order is fixed once compiled.
summing_kernel = functools.partial(kernel, fastmath={"reassoc", "contract"})
inner_summing_kernel = functools.partial(inner_bare_kernel, fastmath={"reassoc", "contract"})


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


@intrinsic
def copy_bytes(context: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to, start = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, to, start, arguments[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def word_at(context: Any, address: Any) -> Any:
    """The eight bytes at an address, as a little-endian integer. Buffers have slack after their ends for this."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], cgutils.intp_t.as_pointer()), align=1)

    return types.int64(types.int64), generate


@intrinsic
def half_word_at(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], cgutils.int32_t.as_pointer()), align=1)

    return types.int32(types.int64), generate


@intrinsic
def item_at(context: Any, address: Any, index: Any, dtype: Any) -> Any:
    """Of an array of this type that starts at an address. It compiles in far less time than an array would."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[0], context.get_value_type(signature.return_type).as_pointer())
        return builder.load(builder.gep(start, [arguments[1]]), align=1)

    return dtype.dtype(types.int64, types.int64, dtype), generate


@intrinsic
def set_item(context: Any, address: Any, index: Any, value: Any) -> Any:
    """In an array of the value's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[0], arguments[2].type.as_pointer())
        builder.store(arguments[2], builder.gep(start, [arguments[1]]), align=1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, value), generate


def emit_prefetch(builder: Any, address: Any) -> None:
    """Ask for a cache line that will soon be needed. A request for memory that is not there does no harm."""
    flag, pointer = cgutils.int32_t, cgutils.voidptr_t
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    builder.call(function, [builder.inttoptr(address, pointer), flag(0), flag(3), flag(1)])  # Data, into every cache


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, arguments[0])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@inner_kernel
def raised(value: float, power: int) -> float:
    """To the power 1, 2 or 4."""
    square = value * value
    return value if power == 1 else square if power == 2 else square * square


@inner_bare_kernel
def double_at(address: int, index: int) -> float:
    """A loop vectorises if it varies the `index`, but not if it varies the address."""
    return _pointer(address)[index]


@inner_kernel
def doubles_at(address: int, count: int) -> np.ndarray:
    return numba.carray(_pointer(address), count)


@inner_kernel
def column_tile(columns: np.ndarray, index: int, start: int, count: int, scratch: np.ndarray) -> np.ndarray:
    """`count` values of a column given by address and stride: in place if contiguous, else gathered in `scratch`."""
    address, stride = columns[index, 0] + start * columns[index, 1], columns[index, 1]
    if stride == 8:
        return numba.carray(_pointer(address), count)
    for row in range(count):
        scratch[row] = _pointer(address + row * stride)[0]
    return scratch
