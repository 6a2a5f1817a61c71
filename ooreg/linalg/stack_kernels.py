"""Compiled loops over a stack of small Gram matrices, one for each group, in double-double arithmetic.

A matrix is packed: entry (i, j) with i <= j is at j (j + 1) / 2 + i, as a high and a low part.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import bare_kernel, fused_multiply_add, inner_bare_kernel, prefetch

_ROWS_AHEAD, _LINE, _MOST_FETCHED = 8, 64, 1024
"""With many groups, each row's sums are far from the last one's, so their first bytes are asked for ahead of time."""


@inner_bare_kernel
def _plus_product(high: float, low: float, a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    product = a * b
    total = high + product
    part = total - high
    rest = fused_multiply_add(a, b_low, fused_multiply_add(a_low, b, fused_multiply_add(a, b, -product)))
    error = ((high - (total - part)) + (product - part)) + (low + rest)
    result = total + error
    return result, error - (result - total)


@inner_bare_kernel
def _quotient(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    ratio = a / b
    rest = _plus_product(a, a_low, -ratio, 0.0, b, b_low)[0] / b
    result = ratio + rest
    return result, rest - (result - ratio)


@bare_kernel
def locate(members: np.ndarray, slots: np.ndarray, places: np.ndarray) -> None:
    """Replace each of the rows' sparse slots, in `places`, by its position among the sorted `slots` of its member."""
    for entry in range(len(places)):
        for row in range(len(members)):
            member, wanted, first, count = uintp(members[row]), places[entry, row], 0, slots.shape[1]
            while count > 1:
                half = count // 2
                first += half * (slots[member, uintp(first + half)] <= wanted)
                count -= half
            places[entry, row] = first


@bare_kernel
def add_products(
    members: np.ndarray, values: np.ndarray, places: np.ndarray, weights: np.ndarray, row: np.ndarray, sums: np.ndarray
) -> None:
    """`values` has a line for each dense column, and then one for each line of `places`. `row` is scratch."""
    count, split, size = uintp(len(values)), uintp(len(values) - len(places)), sums.strides[0]
    for index in range(uintp(len(members))):
        own, weight = sums[uintp(members[index])], weights[index]
        ahead = np.int64(sums.ctypes.data) + members[min(np.int64(index) + _ROWS_AHEAD, len(members) - 1)] * size
        for address in range(ahead, ahead + min(size, _MOST_FETCHED) + _LINE, _LINE):
            prefetch(address)
        for entry in range(count):
            row[entry] = values[entry, index]
        for entry in range(count):
            high = row[entry] * weight
            low = fused_multiply_add(row[entry], weight, -high)
            place = entry if entry < split else split + uintp(places[entry - split, index])
            start = place * (place + uintp(1)) >> uintp(1)
            for other in range(entry + uintp(1)):
                at = start + (other if other < split else split + uintp(places[other - split, index]))
                own[at, 0], own[at, 1] = _plus_product(own[at, 0], own[at, 1], high, low, row[other], 0.0)


@bare_kernel
def add_times(
    members: np.ndarray, values: np.ndarray, places: np.ndarray, shift: np.ndarray, stack: np.ndarray, out: np.ndarray
) -> None:
    """Add each row, less its member's `shift` of the dense columns, times its member's matrix, to `out`."""
    split = uintp(len(values) - len(places))
    for index in range(uintp(len(members))):
        member = uintp(members[index])
        for entry in range(uintp(len(values))):
            if entry < split:
                place, value = entry, values[entry, index] - shift[member, entry]
            else:
                place, value = split + uintp(places[entry - split, index]), values[entry, index]
            for column in range(uintp(out.shape[1])):
                out[index, column] += value * stack[member, place, column]


@inner_bare_kernel
def _eliminate(high: np.ndarray, low: np.ndarray, pivot: int) -> None:
    """One step of Cholesky's method, in the upper triangle."""
    width, root = uintp(len(high)), math.sqrt(high[pivot, pivot])
    root_low = _plus_product(high[pivot, pivot], low[pivot, pivot], -root, 0.0, root, 0.0)[0] / (2 * root)
    highs, lows = high[pivot], low[pivot]
    for j in range(uintp(pivot), width):
        highs[j], lows[j] = _quotient(highs[j], lows[j], root, root_low)
    for i in range(uintp(pivot + 1), width):
        a, a_low, line, line_low = -highs[i], -lows[i], high[i], low[i]
        if a != 0:
            for j in range(i, width):
                line[j], line_low[j] = _plus_product(line[j], line_low[j], a, a_low, highs[j], lows[j])


@bare_kernel
def factor(
    sums: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
    centres: np.ndarray,
    noise: np.ndarray,
    work: np.ndarray,
    r: np.ndarray,
    coef: np.ndarray,
) -> None:
    """Factor each matrix in its own `order`, and solve for the last of those columns on the first `counts`.

    A column that `Noise` would alias, by its `shared` and `floor` in `noise`, leaves a row of zeros. `r` is that of the
    columns less their `centres`, and the last of `coef` is the fitted value there. `r` and `coef` start as zeros.
    """
    width, last = order.shape[1], order.shape[1] - 1
    high, low, inverse, column, b, b_low = work[0], work[1], work[2], work[3, 0], work[4, 0], work[5, 0]
    for member in range(len(sums)):
        own, shared = r[member], noise[0, member]
        for i in range(width):
            for j in range(i, width):
                least, most = min(order[member, i], order[member, j]), max(order[member, i], order[member, j])
                at = most * (most + 1) // 2 + least
                high[i, j], low[i, j] = sums[member, at, 0], sums[member, at, 1]
        for j in range(width):
            limit = shared[j]
            for i in range(j):
                column[i] = own[i, j]
            for i in range(j):
                part = 0.0
                for k in range(uintp(i), uintp(j)):
                    part -= inverse[i, k] * column[k]
                inverse[i, j] = part
                limit += abs(part) * shared[i]
            limit = max(limit, noise[1, member, j]) if j < last else 0.0
            inverse[j, j], scale = 1.0, 0.0
            if high[j, j] > limit * limit:
                _eliminate(high, low, j)
                scale = 1 / high[j, j]
                for k in range(j, width):
                    centre = centres[member, k] if j == 0 else 0.0
                    own[j, k] = _plus_product(high[j, k], low[j, k], -centre, 0.0, high[j, j], low[j, j])[0]
            for i in range(j + 1):
                inverse[i, j] *= scale
        central, central_low = 0.0, 0.0
        for j in range(counts[member] - 1, -1, -1):
            b[j], b_low[j] = 0.0, 0.0
            if own[j, j] > 0:
                rest, rest_low = high[j, last], low[j, last]
                for k in range(j + 1, counts[member]):
                    rest, rest_low = _plus_product(rest, rest_low, -high[j, k], -low[j, k], b[k], b_low[k])
                b[j], b_low[j] = _quotient(rest, rest_low, high[j, j], low[j, j])
            coef[member, j], centre = b[j], centres[member, j] if j else 1.0
            central, central_low = _plus_product(central, central_low, centre, 0.0, b[j], b_low[j])
        coef[member, last] = central
