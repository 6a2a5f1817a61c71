"""Compiled loops over a canonical CSR matrix. On the slots of factors, they are cross-tabulations and grouped sums.

Indices are cast to unsigned, which spares Numba's test for negative ones. Empty `weights` are all 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import uintp

from ooreg.blocks.block import LANES
from ooreg.blocks.jit import TILE, bare_kernel, column_tile, emit_prefetch, kernel, raised
from ooreg.blocks.lanes import add_scaled

_AHEAD = 384
"""Entries: about as many as a kernel gets through while memory answers."""
_STRETCH, _LINE_BYTES = 32, 64


@intrinsic
def _fetch_ahead(context: Any, data: Any, indices: Any, first: Any, stop: Any) -> Any:
    """Ask for the entries that lie `_AHEAD` of these. Beside scattered reads, the processor's guesses lag."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = cgutils.intp_t
        with cgutils.for_range_slice(builder, *arguments[2:], word(_STRETCH)) as (entry, _):
            for array, value in zip(signature.args[:2], arguments, strict=False):
                start = context.make_array(array)(context, builder, value).data
                for step in range(0, _STRETCH, 8 * _LINE_BYTES // array.dtype.bitwidth):
                    item = builder.gep(start, [builder.add(entry, word(_AHEAD + step))])
                    emit_prefetch(builder, builder.ptrtoint(item, word))
        return context.get_dummy_value()

    return types.void(data, indices, types.uintp, types.uintp), generate


@kernel
def add_gram_by_rows(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, weights: np.ndarray, table: np.ndarray
) -> None:
    """Add the upper triangle of S'WS. Best for a few entries a row, or a table that fits in the cache."""
    diagonal = np.zeros(len(table))  # The longest sums start afresh with each block, so rounding builds up less.
    for row in range(len(indptr) - 1):
        weight, stop = weights[row] if len(weights) else 1.0, uintp(indptr[row + 1])
        for a in range(uintp(indptr[row]), stop):
            i, value = uintp(indices[a]), data[a] * weight
            diagonal[i] += value * data[a]
            for b in range(a + uintp(1), stop):
                table[i, uintp(indices[b])] += value * data[b]
    for index in range(len(table)):
        table[index, index] += diagonal[index]


@kernel
def add_gram_by_pairs(
    data: np.ndarray, indices: np.ndarray, entries: int, weights: np.ndarray, table: np.ndarray
) -> None:
    """The same sums where every row has `entries` entries, as with factors: one cross-tabulation at a time."""
    diagonal, step, rows = np.zeros(len(table)), uintp(entries), len(indices) // entries
    for start in range(0, rows, 8 * TILE):
        first, stop = uintp(start), uintp(min(rows, start + 8 * TILE))
        for a in range(step):
            for row in range(first, stop):
                at = row * step + a
                diagonal[uintp(indices[at])] += data[at] * (weights[row] if len(weights) else 1.0) * data[at]
            for b in range(a + uintp(1), step):
                for row in range(first, stop):
                    at = row * step
                    value = data[at + a] * (weights[row] if len(weights) else 1.0) * data[at + b]
                    table[uintp(indices[at + a]), uintp(indices[at + b])] += value
    for index in range(len(table)):
        table[index, index] += diagonal[index]


@kernel
def add_gram_by_columns(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, weights: np.ndarray, step: int, table: np.ndarray
) -> None:
    """The same sums, `step` rows at a time and sorted by column, so that one row of the table is written at a time."""
    width, rows = len(table), len(indptr) - 1
    for first in range(0, rows, step):
        last = min(first + step, rows)
        starts = np.zeros(width + 2, np.int64)
        for a in range(indptr[first], indptr[last]):
            starts[indices[a] + 2] += 1
        for index in range(width):
            starts[index + 2] += starts[index + 1]
        spans = np.empty((starts[width + 1], 2), np.uint32)
        values = np.empty(starts[width + 1])
        for row in range(first, last):
            weight, stop = weights[row] if len(weights) else 1.0, indptr[row + 1]
            for a in range(uintp(indptr[row]), uintp(stop)):
                place = uintp(starts[uintp(indices[a]) + uintp(1)])
                starts[uintp(indices[a]) + uintp(1)] += 1
                spans[place, 0], spans[place, 1], values[place] = a, stop, data[a] * weight
        for index in range(width):
            out = table[index]
            for place in range(uintp(starts[index]), uintp(starts[index + 1])):
                value = values[place]
                for b in range(uintp(spans[place, 0]), uintp(spans[place, 1])):
                    out[uintp(indices[b])] += value * data[b]


@kernel
def add_cross(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add S'W [1, columns - shift]. The rows of `cross` are contiguous, and quickest if padded to whole `LANES`."""
    width, rows = cross.shape[1], len(indptr) - 1
    tile, scratch, whole = np.zeros((TILE, width)), np.empty(TILE), width - width % LANES
    for start in range(0, rows, TILE):
        count = min(TILE, rows - start)
        for row in range(count):
            tile[row, 0] = weights[uintp(start + row)] if len(weights) else 1.0
        for index in range(len(columns)):
            values, centre = column_tile(columns, index, start, count, scratch), shift[index]
            for row in range(count):
                tile[row, uintp(index + 1)] = (values[row] - centre) * tile[row, 0]
        for lane in range(0, whole, LANES):
            source, target = np.int64(tile.ctypes.data) + 8 * lane, np.int64(cross.ctypes.data) + 8 * lane
            for row in range(count):
                for a in range(uintp(indptr[uintp(start + row)]), uintp(indptr[uintp(start + row + 1)])):
                    add_scaled(target + indices[a] * cross.strides[0], source + 8 * width * row, data[a])
        for row in range(count * (whole < width)):
            for a in range(uintp(indptr[uintp(start + row)]), uintp(indptr[uintp(start + row + 1)])):
                i, value = uintp(indices[a]), data[a]
                for j in range(uintp(whole), uintp(width)):
                    cross[i, j] += value * tile[row, j]


@kernel
def scatter(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, root: np.ndarray, panel: np.ndarray) -> None:
    """Write rows, scaled by `root`, into the columns of a zeroed panel."""
    for row in range(len(indptr) - 1):
        scale = root[row] if len(root) else 1.0
        for a in range(uintp(indptr[row]), uintp(indptr[row + 1])):
            panel[uintp(indices[a]), row] = data[a] * scale


@bare_kernel
def add_times(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total, first, stop = 0.0, uintp(indptr[row]), uintp(indptr[row + 1])
        _fetch_ahead(data, indices, first, stop)
        for a in range(first, stop):
            total += data[a] * coef[uintp(indices[a])]
        out[row] += total


@bare_kernel
def add_transposed_times(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, vector: np.ndarray, power: int, out: np.ndarray
) -> None:
    for row in range(len(vector)):
        value, first, stop = vector[row], uintp(indptr[row]), uintp(indptr[row + 1])
        _fetch_ahead(data, indices, first, stop)
        for a in range(first, stop):
            out[uintp(indices[a])] += raised(data[a], power) * value


@bare_kernel
def add_sums_and_squares(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    for row in range(len(weights)):
        weight, first, stop = weights[row], uintp(indptr[row]), uintp(indptr[row + 1])
        _fetch_ahead(data, indices, first, stop)
        for a in range(first, stop):
            index, value = uintp(indices[a]), data[a]
            sums[index] += value * weight
            squares[index] += value * value * weight


@bare_kernel
def add_normal_times(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    weights: np.ndarray,
    coef: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add S coef to `vector`, and then S'W `vector` to `out`, reading each row once."""
    for row in range(len(vector)):
        first, stop = uintp(indptr[row]), uintp(indptr[row + 1])
        _fetch_ahead(data, indices, first, stop)
        total, other, a = vector[row], 0.0, first
        while a + uintp(1) < stop:  # Two sums, so that neither waits for the other.
            total += data[a] * coef[uintp(indices[a])]
            other += data[a + uintp(1)] * coef[uintp(indices[a + uintp(1)])]
            a += uintp(2)
        total += other + data[a] * coef[uintp(indices[a])] if a < stop else other
        vector[row] = total
        if len(weights):
            total *= weights[row]
        for a in range(first, stop):
            out[uintp(indices[a])] += data[a] * total


@kernel
def add_quadratic(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, matrix: np.ndarray, out: np.ndarray
) -> None:
    """Add s' M s for each row s."""
    for row in range(len(out)):
        for a in range(indptr[row], indptr[row + 1]):
            for b in range(indptr[row], indptr[row + 1]):
                out[row] += data[a] * data[b] * matrix[indices[a], indices[b]]


@kernel
def add_by_group(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, groups: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each weighted row to its group's row of `out`."""
    for row in range(len(groups)):
        group, weight = uintp(groups[row]), weights[row] if len(weights) else 1.0
        for a in range(uintp(indptr[row]), uintp(indptr[row + 1])):
            out[group, uintp(indices[a])] += data[a] * weight
