"""Compiled loops over dense columns, which are given as `block.addresses` gives them.

Where weights are needed they are the first of the columns. Without any, that is one 1 with a stride of zero.
"""

from __future__ import annotations

import math

import numpy as np

from ooreg.blocks.jit import (
    TILE,
    bare_kernel,
    column_tile,
    double_at,
    inner_kernel,
    inner_summing_kernel,
    kernel,
    raised,
    summing_kernel,
)


@bare_kernel
def pack(columns: np.ndarray, start: int, count: int, shift: np.ndarray, roots: bool, panel: np.ndarray) -> None:
    """Row 0 of `panel` becomes the weights or their `roots`, and row j becomes that times (column j - shift[j - 1])."""
    address, stride = columns[0, 0] + start * columns[0, 1], columns[0, 1]
    if stride == 8:
        for row in range(count):
            panel[0, row] = double_at(address, row)
    else:
        for row in range(count):
            panel[0, row] = double_at(address + stride * row, 0)
    if roots and (stride != 0 or panel[0, 0] != 1.0):
        for row in range(count):
            panel[0, row] = math.sqrt(panel[0, row])
    for index in range(1, len(columns)):
        address, stride, centre = columns[index, 0] + start * columns[index, 1], columns[index, 1], shift[index - 1]
        if stride == 8:
            for row in range(count):
                panel[index, row] = (double_at(address, row) - centre) * panel[0, row]
        else:
            for row in range(count):
                panel[index, row] = (double_at(address + stride * row, 0) - centre) * panel[0, row]


@inner_summing_kernel
def _add_panel_gram(panel: np.ndarray, width: int, count: int, gram: np.ndarray) -> None:
    """The upper triangle, in blocks of 4 x 2 sums that stay in registers. BLAS is slower while a panel is in cache."""
    for i in range(0, len(gram), 4):
        a0, a1, a2, a3 = panel[i], panel[i + 1], panel[i + 2], panel[i + 3]
        for j in range(i, width, 2):
            b0, b1 = panel[j], panel[j + 1]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for row in range(count):
                s0 += a0[row] * b0[row]
                s1 += a1[row] * b0[row]
                s2 += a2[row] * b0[row]
                s3 += a3[row] * b0[row]
                t0 += a0[row] * b1[row]
                t1 += a1[row] * b1[row]
                t2 += a2[row] * b1[row]
                t3 += a3[row] * b1[row]
            gram[i, j] += s0
            gram[i + 1, j] += s1
            gram[i + 2, j] += s2
            gram[i + 3, j] += s3
            gram[i, j + 1] += t0
            gram[i + 1, j + 1] += t1
            gram[i + 2, j + 1] += t2
            gram[i + 3, j + 1] += t3


@bare_kernel
def add_gram(columns: np.ndarray, rows: int, shift: np.ndarray, panel: np.ndarray, gram: np.ndarray) -> None:
    """Add the Gram matrix of what `pack` gives. `gram` is padded to a multiple of 4, and `panel` with zeros."""
    for start in range(0, rows, TILE):
        count = min(TILE, rows - start)
        pack(columns, start, count, shift, np.bool_(True), panel)
        _add_panel_gram(panel, len(columns), count, gram)


@kernel
def add_times(columns: np.ndarray, shift: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    """Add `coef` (columns - shift) to `out`, a row of each for each product."""
    scratch = np.empty(2 * TILE)
    for start in range(0, out.shape[1], len(scratch)):
        count = min(len(scratch), out.shape[1] - start)
        for index in range(len(columns)):
            values, centre = column_tile(columns, index, start, count, scratch), shift[index]
            for product in range(len(out)):
                part, factor = out[product, start : start + count], coef[product, index]
                for row in range(count):
                    part[row] += (values[row] - centre) * factor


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
