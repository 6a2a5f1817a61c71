"""Compiled loops over dense columns, which are given as `block.addresses` gives them.

Where weights are needed they are the first of the columns. Without any, that is one 1 with a stride of zero.
"""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import (
    TILE,
    bare_kernel,
    column_tile,
    double_at,
    inner_bare_kernel,
    inner_kernel,
    inner_summing_kernel,
    kernel,
    raised,
    set_item,
    summing_kernel,
)


@bare_kernel
def pack(columns: np.ndarray, start: int, count: int, shift: np.ndarray, panel: np.ndarray) -> None:
    """Row 0 of `panel` becomes the weights, and row j becomes that times (column j - shift[j - 1])."""
    address, stride = columns[0, 0] + start * columns[0, 1], columns[0, 1]
    if stride == 8:
        for row in range(count):
            panel[0, row] = double_at(address, row)
    else:
        for row in range(count):
            panel[0, row] = double_at(address + stride * row, 0)
    for index in range(1, len(columns)):
        address, stride, centre = columns[index, 0] + start * columns[index, 1], columns[index, 1], shift[index - 1]
        if stride == 8:
            for row in range(count):
                panel[index, row] = (double_at(address, row) - centre) * panel[0, row]
        else:
            for row in range(count):
                panel[index, row] = (double_at(address + stride * row, 0) - centre) * panel[0, row]


@inner_bare_kernel
def _gather(columns: np.ndarray, index: int, start: int, count: int, spare: int) -> int:
    """The address of `count` contiguous values of a column: in place, or else gathered at `spare`."""
    address, stride = columns[index, 0] + start * columns[index, 1], columns[index, 1]
    for row in range(0 if stride == 8 else count):
        set_item(spare, row, double_at(address + row * stride, 0))
    return address if stride == 8 else spare


@bare_kernel
def add_times(columns: np.ndarray, shift: np.ndarray, coef: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """Add `coef` (columns - shift) to `out`, a row of each for each product.

    Memory is quickest if several columns are read side by side. `work` has a row for each of those four.
    """
    spare, apart, whole = np.int64(work.ctypes.data), work.strides[0], len(columns) // 4 * 4
    for start in range(0, out.shape[1], work.shape[1]):
        first, count = uintp(start), min(work.shape[1], out.shape[1] - start)
        for j in range(0, whole, 4):
            a, b = _gather(columns, j, start, count, spare), _gather(columns, j + 1, start, count, spare + apart)
            c = _gather(columns, j + 2, start, count, spare + 2 * apart)
            d = _gather(columns, j + 3, start, count, spare + 3 * apart)
            at_a, at_b, at_c, at_d = shift[j], shift[j + 1], shift[j + 2], shift[j + 3]
            for k in range(len(out)):
                by_a, by_b, by_c, by_d = coef[k, j], coef[k, j + 1], coef[k, j + 2], coef[k, j + 3]
                for row in range(count):
                    total = out[k, first + uintp(row)] + (double_at(a, row) - at_a) * by_a
                    total = total + (double_at(b, row) - at_b) * by_b + (double_at(c, row) - at_c) * by_c
                    out[k, first + uintp(row)] = total + (double_at(d, row) - at_d) * by_d
        for j in range(whole, len(columns)):
            a, at_a = _gather(columns, j, start, count, spare), shift[j]
            for k in range(len(out)):
                by_a = coef[k, j]
                for row in range(count):
                    out[k, first + uintp(row)] += (double_at(a, row) - at_a) * by_a


@kernel
def row_products(columns: np.ndarray, shift: np.ndarray, begin: int, matrix: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the product of each row of [1, columns - shift], from `begin`, with the same row of `matrix`."""
    scratch = np.empty(TILE)
    for start in range(0, len(out), TILE):
        count = min(TILE, len(out) - start)
        part, others = out[start : start + count], matrix[start : start + count]
        for row in range(count):
            part[row] = others[row, 0]
        for index in range(len(columns)):
            values, centre = column_tile(columns, index, begin + start, count, scratch), shift[index]
            for row in range(count):
                part[row] += (values[row] - centre) * others[row, index + 1]


@inner_summing_kernel
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for row in range(count):
        total += a[row] * b[row]
    return total


@kernel
def add_transposed_times(
    columns: np.ndarray, shift: np.ndarray, vector: np.ndarray, power: int, out: np.ndarray
) -> None:
    scratch, centred = np.empty(2 * TILE), np.empty(2 * TILE)
    for start in range(0, len(vector), len(scratch)):
        count = min(len(scratch), len(vector) - start)
        for index in range(len(columns)):
            values, centre = column_tile(columns, index, start, count, scratch), shift[index]
            for row in range(count):
                difference = values[row] - centre
                centred[row] = raised(difference, power)
            out[index] += _dot(centred, vector[start : start + count], count)


@inner_kernel
def _difference(value: float, centre: float) -> float:
    """Apart from the sum, whose reordering must not undo the shift."""
    return value - centre


@summing_kernel
def add_rows_times(rows: np.ndarray, shift: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    """`add_times` for a matrix that is stored by rows, in which a walk down a column would miss the cache."""
    for row in range(len(rows)):
        total = 0.0
        for index in range(len(coef)):
            total += _difference(rows[row, index], shift[index]) * coef[index]
        out[row] += total


@kernel
def add_rows_transposed_times(
    rows: np.ndarray, shift: np.ndarray, vector: np.ndarray, power: int, out: np.ndarray
) -> None:
    sums = np.empty(len(out))
    for start in range(0, len(rows), TILE):  # Sums that start afresh round less.
        for index in range(len(out)):
            sums[index] = 0.0
        for row in range(start, min(start + TILE, len(rows))):
            factor = vector[row]
            for index in range(len(out)):
                centred = rows[row, index] - shift[index]
                sums[index] += raised(centred, power) * factor
        for index in range(len(out)):
            out[index] += sums[index]
