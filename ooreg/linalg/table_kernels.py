"""Compiled work on cross-tabulations. Vectors come four side by side, so that one sweep of a table serves them all.

The kernels for those read addresses, so the vectors must be contiguous.
Positions are read as unsigned, which spares Numba's check for negative ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ooreg.blocks.jit import kernel, prefetch

_LEVEL_BYTES = 32
_AHEAD = 24
"""Levels come in no order, so each is fetched so many entries before it is needed."""


@intrinsic
def _add_four(context: Any, out: Any, values: Any, factor: Any) -> Any:
    """Add `factor` times the four doubles at one address to those at another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), 4)
        target, source = (builder.inttoptr(address, vector.as_pointer()) for address in arguments[:2])
        factors = ir.Constant(vector, None)
        for lane in range(4):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        scaled = builder.fmul(factors, builder.load(source, align=8))
        builder.store(builder.fadd(builder.load(target, align=8), scaled), target, align=8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


@kernel
def count_rows(rows: np.ndarray, counts: np.ndarray) -> None:
    for entry in range(len(rows)):
        counts[np.uint32(rows[entry])] += 1


@kernel
def place_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, ends: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> None:
    """Put each entry at the end of its row, and move that end on. No `values` means ones."""
    for entry in range(len(rows)):
        row = np.uint32(rows[entry])
        place = np.uint64(ends[row])
        indices[place], data[place] = columns[entry], values[entry] if len(values) else 1.0
        ends[row] += 1


@kernel
def sum_repeats(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, last: np.ndarray) -> None:
    """Sum each row's entries of one column, in place and without sorting. `last` holds -1 for each column."""
    count = start = 0
    for row in range(len(indptr) - 1):
        first, stop = count, indptr[row + 1]
        for entry in range(np.uint64(start), np.uint64(stop)):
            column = np.uint32(indices[entry])
            if last[column] >= first:
                data[np.uint64(last[column])] += data[entry]
            else:
                indices[np.uint64(count)], data[np.uint64(count)], last[column] = column, data[entry], count
                count += 1
        start, indptr[row + 1] = stop, count


@kernel
def gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add T x to `out`. The last row goes first, so where `out` is `x` this solves with an upper triangle."""
    source, target = np.int64(x.ctypes.data), np.int64(out.ctypes.data)
    for row in range(len(indptr) - 2, -1, -1):
        for entry in range(indptr[row + 1] - 1, indptr[row] - 1, -1):
            prefetch(source + _LEVEL_BYTES * indices[np.uint64(max(entry - _AHEAD, 0))])
            place = source + _LEVEL_BYTES * indices[np.uint64(entry)]
            _add_four(target + _LEVEL_BYTES * row, place, data[np.uint64(entry)])


@kernel
def scatter(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, scales: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add T' diag(scales) x to `out`. Where `out` is `x`, this solves with the transpose of an upper triangle."""
    source, target, last = np.int64(x.ctypes.data), np.int64(out.ctypes.data), len(indices) - 1
    for row in range(len(indptr) - 1):
        scale = scales[row]
        for entry in range(indptr[row], indptr[row + 1]):
            prefetch(target + _LEVEL_BYTES * indices[np.uint64(min(entry + _AHEAD, last))])
            place = target + _LEVEL_BYTES * indices[np.uint64(entry)]
            _add_four(place, source + _LEVEL_BYTES * row, scale * data[np.uint64(entry)])


@kernel
def subtract_effects(effects: np.ndarray, codes: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """From each column of `out`, subtract its level's row of `effects`, times its value unless there are none."""
    for row in range(len(codes)):
        level, value = np.uint32(codes[row]), values[row] if len(values) else 1.0
        for column in range(effects.shape[1]):
            out[column, row] -= value * effects[level, column]


@kernel
def subtract_outer(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, divisors: np.ndarray, out: np.ndarray
) -> None:
    """Take each row's outer product, over its divisor, from the upper triangle of `out`."""
    for row in range(len(divisors)):
        for first in range(indptr[row], indptr[row + 1]):
            one, share = indices[first], data[first] / divisors[row]
            for second in range(first, indptr[row + 1]):
                out[min(one, indices[second]), max(one, indices[second])] -= share * data[second]
