"""Compiled loops over the codes of factors, which are given as `Factors.parts` gives them. Empty `weights` are all 1.

A sum in memory can take a new term only every dozen cycles or so, which would slow sorted rows and common levels. So
successive rows go to different copies of a small table.
"""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.block import LANES
from ooreg.blocks.bundles import MEMBERS
from ooreg.blocks.factors import CODES, INDICATOR, SIZE, START, VALUES
from ooreg.blocks.jit import (
    TILE,
    bare_kernel,
    column_tile,
    double_at,
    inner_bare_kernel,
    item_at,
    kernel,
    prefetch,
    raised,
    set_item,
)
from ooreg.blocks.lanes import add_scaled

_COPIES = 4
_MOST_COPIED_CELLS = 1024
"""Four copies of so many sums fill the first-level cache."""
_STRIP = 8 * TILE
"""Rows at a time, in the loops that read only two or three columns."""


@bare_kernel
def add_times(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, coef: np.ndarray, strip: np.ndarray, out: np.ndarray
) -> None:
    """The indicators' coefficients are first summed by themselves, in `strip`."""
    for start in range(0, len(out), len(strip)):
        first, count = uintp(start), uintp(min(len(strip), len(out) - start))
        for row in range(count):
            strip[row] = 0.0
        for entry in range(len(entries)):
            term, slot = uintp(entries[entry, CODES]), uintp(entries[entry, START])
            if entries[entry, VALUES] == INDICATOR:
                for row in range(count):
                    strip[row] += coef[slot + codes[term, first + row]]
        for entry in range(len(entries)):
            term, slot, scaled = uintp(entries[entry, CODES]), uintp(entries[entry, START]), entries[entry, VALUES]
            if scaled != INDICATOR:
                for row in range(count):
                    strip[row] += values[uintp(scaled), first + row] * coef[slot + codes[term, first + row]]
        for row in range(count):
            out[first + row] += strip[row]


@inner_bare_kernel
def _copies(cells: int, rows: int) -> int:
    return _COPIES if cells <= _MOST_COPIED_CELLS and 4 * _COPIES * cells <= rows else 1


@inner_bare_kernel
def _total(sums: np.ndarray, cell: int, copies: int) -> float:
    at = uintp(cell * copies)
    if copies == 1:
        return sums[at]
    return (sums[at] + sums[at + uintp(1)]) + (sums[at + uintp(2)] + sums[at + uintp(3)])


@kernel
def add_transposed_times(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, vector: np.ndarray, power: int, out: np.ndarray
) -> None:
    local = np.empty(_COPIES * _MOST_COPIED_CELLS)
    for entry in range(len(entries)):
        own, part, size = codes[entries[entry, CODES]], out[entries[entry, START] :], entries[entry, SIZE]
        copies = _copies(size, len(vector))
        sums, step, mask = local if copies > 1 else part, uintp(copies), uintp(copies - 1)
        if copies > 1:
            for cell in range(size * copies):
                local[cell] = 0.0
        if entries[entry, VALUES] == INDICATOR:
            for row in range(uintp(len(vector))):
                sums[own[row] * step + (row & mask)] += vector[row]
        else:
            scale = values[entries[entry, VALUES]]
            for row in range(uintp(len(vector))):
                sums[own[row] * step + (row & mask)] += raised(scale[row], power) * vector[row]
        if copies > 1:
            for cell in range(size):
                part[cell] += _total(local, cell, copies)


@inner_bare_kernel
def _amounts(
    values: np.ndarray, first: int, second: int, weights: np.ndarray, start: int, count: int, out: np.ndarray
) -> None:
    """For some rows, the weight times the values of two entries."""
    begin = uintp(start)
    for row in range(uintp(count)):
        out[row] = weights[begin + row] if len(weights) else 1.0
    for index in (first, second):
        if index != INDICATOR:
            scale = values[index]
            for row in range(uintp(count)):
                out[row] *= scale[begin + row]


@bare_kernel
def add_gram(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    slots: np.ndarray,
    weights: int,
    scratch: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add the upper triangle of S'WS, for the entries and slots of `Bundles` and the address of contiguous weights.

    Each pair of bundles is cross-tabulated afresh, which also rounds less, and then shared out among their members.
    A pair with more cells than that would repay goes straight to `table`. The two rows of `scratch` are at least as
    long as the block, and as `slots`.
    """
    rows, corner, places = codes.shape[1], np.int64(table.ctypes.data), np.int64(scratch.ctypes.data)
    for a in range(len(entries)):
        for b in range(a, len(entries)):
            left, right, amounts = uintp(entries[a, CODES]), uintp(entries[b, CODES]), weights
            for scaled in (entries[a, VALUES], entries[b, VALUES]):
                if scaled != INDICATOR:
                    for row in range(rows):
                        scratch[1, row] = double_at(amounts, row) * values[scaled, row]
                    amounts = np.int64(scratch.ctypes.data) + scratch.strides[0]
            height, breadth = entries[a, SIZE], entries[b, SIZE]
            cells = height if left == right else height * breadth
            is_local, copies = left == right or 2 * cells <= rows, _copies(cells, rows)
            if is_local:
                for cell in range(cells * copies):
                    scratch[0, cell] = 0.0
                down, across, mask = uintp(0 if left == right else breadth * copies), uintp(copies), uintp(copies - 1)
                for row in range(rows):
                    key = codes[left, row] * down + codes[right, row] * across + (uintp(row) & mask)
                    scratch[0, key] += double_at(amounts, row)
            for one in range(entries[a, MEMBERS]):
                for other in range(one if a == b else 0, entries[b, MEMBERS]):
                    ours, theirs = uintp(entries[a, START] + one * height), uintp(entries[b, START] + other * breadth)
                    if not is_local:
                        for start in range(0, rows, TILE):
                            for row in range(uintp(start), uintp(min(rows, start + TILE))):
                                i, j = slots[ours + codes[left, row]], slots[theirs + codes[right, row]]
                                place = corner + min(i, j) * table.strides[0] + max(i, j) * table.strides[1]
                                set_item(places, row, place)
                                prefetch(place)
                            for row in range(uintp(start), uintp(min(rows, start + TILE))):
                                place = item_at(places, row, np.int64)
                                set_item(place, 0, double_at(place, 0) + double_at(amounts, row))
                        continue
                    cell = 0
                    for code in range(height):
                        for second in range(code if left == right else 0, code + 1 if left == right else breadth):
                            i, j = slots[ours + uintp(code)], slots[theirs + uintp(second)]
                            table[min(i, j), max(i, j)] += _total(scratch[0], cell, copies)
                            cell += 1


@kernel
def times_matrix(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    columns: np.ndarray,
    shift: np.ndarray,
    matrix: np.ndarray,
    begin: int,
    out: np.ndarray,
) -> None:
    """Set `out` to rows of [1, columns - shift, S] M, from `begin`. The rows of M are padded to whole `LANES`."""
    tile, scratch, stride = np.empty((TILE, LANES)), np.empty(TILE), matrix.strides[0]
    target = np.int64(tile.ctypes.data)
    for start in range(0, len(out), TILE):
        first, count = uintp(begin + start), min(TILE, len(out) - start)
        for lane in range(0, out.shape[1], LANES):
            source = np.int64(matrix.ctypes.data) + 8 * lane
            for row in range(count):
                for index in range(LANES):
                    tile[row, index] = matrix[0, uintp(lane + index)]
            for index in range(len(columns)):
                column, centre = column_tile(columns, index, begin + start, count, scratch), shift[index]
                for row in range(count):
                    add_scaled(target + 8 * LANES * row, source + (1 + index) * stride, column[row] - centre)
            for entry in range(len(entries)):
                own, scaled = codes[entries[entry, CODES]], entries[entry, VALUES]
                part = source + (1 + len(columns) + entries[entry, START]) * stride
                for row in range(count):
                    factor = 1.0 if scaled == INDICATOR else values[uintp(scaled), first + uintp(row)]
                    add_scaled(target + 8 * LANES * row, part + np.int64(own[first + uintp(row)]) * stride, factor)
            for index in range(uintp(min(LANES, out.shape[1] - lane))):
                for row in range(uintp(count)):
                    out[uintp(start) + row, uintp(lane) + index] = tile[row, index]


@kernel
def add_quadratic(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, matrix: np.ndarray, split: int, out: np.ndarray
) -> None:
    """Add s' M s for each row s, where M is symmetric and begins at `matrix[split, split]`."""
    amounts, no_weights = np.empty(_STRIP), np.empty(0)
    for start in range(0, len(out), _STRIP):
        first, count = uintp(start), min(_STRIP, len(out) - start)
        for a in range(len(entries)):
            for b in range(a, len(entries)):
                left, right, both = codes[entries[a, CODES]], codes[entries[b, CODES]], 1.0 if a == b else 2.0
                down, across = uintp(split + entries[a, START]), uintp(split + entries[b, START])
                _amounts(values, entries[a, VALUES], entries[b, VALUES], no_weights, start, count, amounts)
                for row in range(uintp(count)):
                    at = first + row
                    out[at] += both * amounts[row] * matrix[down + left[at], across + right[at]]


@bare_kernel
def add_by_group(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, groups: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each weighted row of S to its group's row of `out`."""
    for row in range(len(groups)):
        group, weight = uintp(groups[row]), weights[row] if len(weights) else 1.0
        for entry in range(len(entries)):
            scaled, slot = entries[entry, VALUES], uintp(entries[entry, START]) + codes[entries[entry, CODES], row]
            out[group, slot] += weight if scaled == INDICATOR else values[scaled, row] * weight


@bare_kernel
def scatter(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, start: int, stop: int, root: np.ndarray, out: np.ndarray
) -> None:
    """Write some rows of S, each times its `root` if there are any, into the columns of `out`, which are zeros."""
    for entry in range(len(entries)):
        own, scaled, slot = codes[entries[entry, CODES]], entries[entry, VALUES], uintp(entries[entry, START])
        for row in range(uintp(start), uintp(stop)):
            scale = root[row] if len(root) else 1.0
            out[slot + own[row], row - uintp(start)] = scale if scaled == INDICATOR else values[scaled, row] * scale
