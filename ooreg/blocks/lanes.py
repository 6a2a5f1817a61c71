"""Arithmetic on LANES doubles at a time, at given addresses, for loops that LLVM does not vectorise well."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ooreg.blocks.block import LANES
from ooreg.blocks.jit import emit_prefetch

LANE_BYTES = 8 * LANES
_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_MAY_FUSE = ("contract",)
_MOST_TILES = 3
"""AVX-512 has 32 registers, of which so many squares of sums take 24."""


def _in_lanes(builder: Any, value: Any, width: int = LANES) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


def _at(builder: Any, type_: Any, address: Any, index: Any = 0) -> Any:
    """A pointer to item `index` of an array of this type."""
    return builder.gep(builder.inttoptr(address, type_.as_pointer()), [_WORD(index) if type(index) is int else index])


def _load(builder: Any, type_: Any, address: Any, index: Any = 0) -> Any:
    return builder.load(_at(builder, type_, address, index), align=8)


def _add_to(builder: Any, pointer: Any, vector: Any) -> None:
    builder.store(builder.fadd(builder.load(pointer, align=8), vector), pointer, align=8)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """A plain loop compiles to scatter instructions, which are slow on AMD's processors."""
    distance = 1
    while distance < LANES:  # Each round swaps the blocks beside the diagonal, for ever larger blocks.
        low = [lane - distance + LANES if lane & distance else lane for lane in range(LANES)]
        masks = [ir.VectorType(ir.IntType(32), LANES)([lane + move for lane in low]) for move in (0, distance)]
        rows = [
            builder.shuffle_vector(rows[index & ~distance], rows[index | distance], masks[bool(index & distance)])
            for index in range(LANES)
        ]
        distance *= 2
    return rows


@intrinsic
def add_scaled(context: Any, out: Any, values: Any, factor: Any) -> Any:
    """Add `factor` times the LANES doubles at one address to those at another. A plain loop takes twice as long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, values, factor = arguments
        _add_to(
            builder,
            _at(builder, _VECTOR, out),
            builder.fmul(_in_lanes(builder, factor), _load(builder, _VECTOR, values)),
        )
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


@intrinsic
def horner(context: Any, out: Any, coef: Any, degree: Any, x: Any) -> Any:
    """Write the values of LANES polynomials, whose coefficients lie side by side from the highest power down."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, coef, degree, x = arguments
        total, xs = cgutils.alloca_once_value(builder, _load(builder, _VECTOR, coef)), _in_lanes(builder, x)
        with cgutils.for_range(builder, degree) as loop:
            term = _load(builder, _VECTOR, coef, builder.add(loop.index, _WORD(1)))
            builder.store(builder.fadd(builder.fmul(builder.load(total), xs), term), total)
        builder.store(builder.load(total), _at(builder, _VECTOR, out), align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.float64), generate


@intrinsic
def rows_to_columns(context: Any, targets: Any, rows: Any, squares: Any) -> Any:
    """Transpose so many squares of LANES rows, into the columns whose LANES addresses lie at `targets`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        targets, rows, squares = arguments
        columns = [_load(builder, _WORD, targets, lane) for lane in range(LANES)]
        with cgutils.for_range(builder, squares) as loop:
            square = builder.add(rows, builder.mul(loop.index, _WORD(LANES * LANE_BYTES)))
            parts = _transposed(builder, [_load(builder, _VECTOR, square, lane) for lane in range(LANES)])
            for column, part in zip(columns, parts, strict=True):
                builder.store(part, _at(builder, _VECTOR, column, loop.index), align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def columns_to_rows(context: Any, rows: Any, sources: Any, centres: Any, squares: Any) -> Any:
    """The reverse, less the LANES doubles at `centres`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, sources, centres, squares = arguments
        columns, centre = (
            [_load(builder, _WORD, sources, lane) for lane in range(LANES)],
            _load(builder, _VECTOR, centres),
        )
        with cgutils.for_range(builder, squares) as loop:
            square = builder.add(rows, builder.mul(loop.index, _WORD(LANES * LANE_BYTES)))
            parts = _transposed(builder, [_load(builder, _VECTOR, column, loop.index) for column in columns])
            for lane, part in enumerate(parts):
                builder.store(builder.fsub(part, centre), _at(builder, _VECTOR, square, lane), align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.int64), generate


@intrinsic
def set_scaled(context: Any, out: Any, values: Any, factor: Any) -> Any:
    """Write `factor` times the LANES doubles at one address to another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, values, factor = arguments
        scaled = builder.fmul(_in_lanes(builder, factor), _load(builder, _VECTOR, values))
        builder.store(scaled, _at(builder, _VECTOR, out), align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


def _add_outer(builder: Any, arguments: Any, width: int, places: Iterable[tuple[int, int]], ahead: Any = None) -> None:
    """A place is a row of the result, and a vector of `width` doubles in it. Their sums must all fit in registers."""
    out, stride, left, right, apart, count = arguments
    vector, parts = ir.VectorType(_DOUBLE, width), LANES // width
    sums = {place: cgutils.alloca_once_value(builder, vector(None)) for place in places}
    with cgutils.for_range(builder, count) as loop:
        row = builder.mul(loop.index, _WORD(LANE_BYTES))
        if ahead is not None:  # Each row asks for one cache line, of each column in turn.
            column = _load(builder, _WORD, ahead, builder.and_(loop.index, _WORD(LANES - 1)))
            emit_prefetch(builder, builder.add(column, builder.mul(builder.add(count, loop.index), _WORD(8))))
        for (lane, number), total in sums.items():
            tile = builder.add(right, builder.mul(apart, _WORD(number // parts)))
            factor = _in_lanes(builder, _load(builder, _DOUBLE, builder.add(left, row), lane), width)
            term = builder.fmul(factor, _load(builder, vector, builder.add(tile, row), number % parts), flags=_MAY_FUSE)
            builder.store(builder.fadd(builder.load(total), term, flags=_MAY_FUSE), total)
    for (lane, number), total in sums.items():
        place = builder.add(out, builder.mul(stride, _WORD(lane)))
        _add_to(builder, _at(builder, vector, place, number), builder.load(total))


@intrinsic
def add_outer(
    context: Any,
    out: Any,
    stride: Any,
    left: Any,
    right: Any,
    apart: Any,
    count: Any,
    tiles: Any,
    ahead: Any,
    skew: Any,
) -> Any:
    """Add the outer products of `count` rows, to LANES rows of a matrix that are `stride` bytes apart.

    A tile has LANES doubles for each row. There is one on the `left`. On the `right` are so many `tiles`, `apart` bytes
    from each other. It takes as many of those as the registers can serve, and gives that number. The first lies `skew`
    columns beyond the matrix's diagonal, and what is below that may be left out.

    Meanwhile it fetches the next `count` rows of the LANES columns whose addresses lie at `ahead`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *given, tiles, ahead, skew = arguments
        if "+avx512f" not in context.codegen().magic_tuple()[2]:
            half, places = LANES // 2, list(itertools.product(range(LANES), range(2)))
            upper = [(lane, number) for lane, number in places if lane // half <= number]
            with builder.if_else(cgutils.is_null(builder, skew)) as (diagonal, beside):
                with diagonal:
                    _add_outer(builder, given, half, upper, ahead)
                with beside:
                    _add_outer(builder, given, half, places[:LANES])
                    _add_outer(builder, given, half, places[LANES:])
            return _WORD(1)
        taken = builder.select(builder.icmp_signed("<", tiles, _WORD(_MOST_TILES)), tiles, _WORD(_MOST_TILES))
        for number in range(1, _MOST_TILES + 1):
            with builder.if_then(builder.icmp_signed("==", taken, _WORD(number))):
                _add_outer(builder, given, LANES, itertools.product(range(LANES), range(number)), ahead)
        return taken

    return types.int64(*[types.int64] * 9), generate
