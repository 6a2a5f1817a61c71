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

from ooreg.blocks.kernel_cache import cached

TILE = 256
"""Rows that a kernel works on at a time: a few dozen columns of them stay in the first-level cache."""
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# Unless it is given, a kernel takes `fastmath` from its first caller.
_SETTINGS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, in strict IEEE arithmetic."""
    return cached(numba.njit(**{**_SETTINGS, "nogil": True, **options})(function))


def long_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that takes seconds to compile, in which time another process compiles those that come next."""
    return cached(numba.njit(**_SETTINGS, nogil=True)(function), _rehearsing)


def _rehearsing() -> Any:
    from ooreg.blocks.rehearsal import rehearsing

    return rehearsing()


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
def fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


def _in_lanes(builder: Any, value: Any) -> Any:
    lanes = ir.Constant(_VECTOR, None)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
    return lanes


@intrinsic
def add_scaled(context: Any, out: Any, values: Any, factor: Any) -> Any:
    """Add `factor` times the LANES doubles at one address to those at another. A plain loop takes twice as long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (builder.inttoptr(address, _VECTOR.as_pointer()) for address in arguments[:2])
        scaled = builder.fmul(_in_lanes(builder, arguments[2]), builder.load(source, align=8))
        builder.store(builder.fadd(builder.load(target, align=8), scaled), target, align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


@intrinsic
def horner(context: Any, out: Any, coef: Any, degree: Any, x: Any) -> Any:
    """Write the values of LANES polynomials, whose coefficients lie side by side from the highest power down."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (builder.inttoptr(address, _VECTOR.as_pointer()) for address in arguments[:2])
        total, xs = cgutils.alloca_once(builder, _VECTOR), _in_lanes(builder, arguments[3])
        builder.store(builder.load(source, align=8), total)
        with cgutils.for_range(builder, arguments[2]) as loop:
            term = builder.load(builder.gep(source, [builder.add(loop.index, loop.index.type(1))]), align=8)
            builder.store(builder.fadd(builder.fmul(builder.load(total), xs), term), total)
        builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.float64), generate


@intrinsic
def transpose_square(context: Any, out: Any, values: Any, stride: Any) -> Any:
    """Write LANES rows of LANES doubles, `stride` bytes apart, transposed and side by side.

    A plain loop compiles to scatter instructions, which are slow on AMD's processors.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source, step = arguments
        pointer, lanes = _VECTOR.as_pointer(), ir.VectorType(ir.IntType(32), LANES)

        def at(start: Any, apart: Any, index: int) -> Any:
            return builder.inttoptr(builder.add(start, builder.mul(apart, apart.type(index))), pointer)

        rows, half = [builder.load(at(source, step, index), align=8) for index in range(LANES)], LANES // 2
        masks = [lanes([first + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for first in (0, half)]
        for _ in range(half.bit_length()):  # Each round interleaves the first half of the rows with the second.
            rows = [builder.shuffle_vector(rows[i], rows[i + half], mask) for i in range(half) for mask in masks]
        for index, row in enumerate(rows):
            builder.store(row, at(target, step.type(8 * LANES), index), align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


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
