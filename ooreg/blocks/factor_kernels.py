"""Compiled loops over the codes of factors, which are given as `Factors.parts` gives them. Empty `weights` are all 1.

A sum in memory can take a new term only every dozen cycles or so, which would slow sorted rows and common levels. So
successive rows go to different copies of a small table, or each row adds to several tables in turn.
"""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.bundles import MEMBERS
from ooreg.blocks.factors import CODES, INDICATOR, SIZE, START, VALUES
from ooreg.blocks.jit import LANES, TILE, add_scaled, column_tile, inner_kernel, kernel, raised

_COPIES = 4
_MOST_COPIED_CELLS = 1024
"""Four copies of so many sums fill the first-level cache."""
_STRIP = 8 * TILE
"""Rows at a time, in the loops that read only two or three columns."""


@kernel
def add_times(codes: np.ndarray, values: np.ndarray, entries: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(out), _STRIP):
        first, stop = uintp(start), uintp(min(start + _STRIP, len(out)))
        for entry in range(len(entries)):
            own, part = codes[entries[entry, CODES]], coef[entries[entry, START] :]
            if entries[entry, VALUES] == INDICATOR:
                for row in range(first, stop):
                    out[row] += part[own[row]]
            else:
                scale = values[entries[entry, VALUES]]
                for row in range(first, stop):
                    out[row] += scale[row] * part[own[row]]


@inner_kernel
def _copies(cells: int, rows: int) -> int:
    return _COPIES if cells <= _MOST_COPIED_CELLS and 4 * _COPIES * cells <= rows else 1


@inner_kernel
def _total(sums: np.ndarray, cell: int, copies: int) -> float:
    total = 0.0
    for copy in range(copies):
        total += sums[uintp(cell * copies + copy)]
    return total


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


@kernel
def add_cross(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    columns: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add S'W [1, columns - shift]. The rows of `cross` are contiguous, and quickest if padded to whole `LANES`."""
    rows, width, stride = codes.shape[1], cross.shape[1], cross.strides[0]
    tile, scratch, scales = np.zeros((TILE, LANES)), np.empty(TILE), np.empty(TILE)
    places, factors = np.empty((len(entries), TILE), np.int64), np.ones((len(entries), TILE))
    source = np.int64(tile.ctypes.data)
    for start in range(0, rows, TILE):
        first, count = uintp(start), uintp(min(TILE, rows - start))
        for entry in range(len(entries)):
            own, slot = codes[entries[entry, CODES]], entries[entry, START]
            for row in range(count):
                places[entry, row] = slot + np.int64(own[first + row])
            if entries[entry, VALUES] != INDICATOR:
                for row in range(count):
                    factors[entry, row] = values[entries[entry, VALUES], first + row]
        for row in range(count):
            scales[row] = weights[first + row] if len(weights) else 1.0
            tile[row, 0] = scales[row]
        for lane in range(0, width, LANES):
            for index in range(max(lane, 1), min(lane + LANES, len(columns) + 1)):
                column, centre = column_tile(columns, index - 1, start, np.int64(count), scratch), shift[index - 1]
                for row in range(count):
                    tile[row, uintp(index - lane)] = (column[row] - centre) * scales[row]
            target = np.int64(cross.ctypes.data) + 8 * lane
            if lane + LANES <= width:
                for row in range(count):
                    for entry in range(uintp(len(entries))):
                        at = target + places[entry, row] * stride
                        add_scaled(at, source + 8 * LANES * np.int64(row), factors[entry, row])
            else:
                for row in range(count):
                    for entry in range(uintp(len(entries))):
                        for index in range(uintp(width - lane)):
                            cross[uintp(places[entry, row]), uintp(lane) + index] += (
                                factors[entry, row] * tile[row, index]
                            )


@inner_kernel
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


@kernel
def add_gram(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add the upper triangle of S'WS, for the entries and slots of `Bundles`.

    Each pair of bundles is cross-tabulated afresh, which also rounds less, and then shared out among their members.
    """
    rows, amounts, keys = codes.shape[1], np.empty(_STRIP), np.empty(_STRIP, np.uint32)
    local = np.empty(max(rows, len(table), len(slots)))
    for a in range(len(entries)):
        for b in range(a, len(entries)):
            left, right = codes[entries[a, CODES]], codes[entries[b, CODES]]
            height, breadth = entries[a, SIZE], entries[b, SIZE]
            is_diagonal = entries[a, CODES] == entries[b, CODES]
            cells = height if is_diagonal else height * breadth
            is_local = is_diagonal or 2 * cells <= rows
            copies = _copies(cells, rows)
            if is_local:
                for cell in range(cells * copies):
                    local[cell] = 0.0
            for start in range(0, rows, _STRIP):
                first, count = uintp(start), uintp(min(_STRIP, rows - start))
                _amounts(values, entries[a, VALUES], entries[b, VALUES], weights, start, np.int64(count), amounts)
                if is_local:
                    down, across = np.uint32(0 if is_diagonal else breadth * copies), np.uint32(copies)
                    mask = np.uint32(copies - 1)
                    for row in range(count):
                        keys[row] = left[first + row] * down + right[first + row] * across + (np.uint32(row) & mask)
                    for row in range(count):
                        local[keys[row]] += amounts[row]
                    continue
                for one in range(entries[a, MEMBERS]):
                    for other in range(entries[b, MEMBERS]):
                        ours, theirs = slots[entries[a, START] + one * height :], slots[entries[b, START] :]
                        theirs = theirs[other * breadth :]
                        for row in range(count):
                            i, j = ours[left[first + row]], theirs[right[first + row]]
                            table[min(i, j), max(i, j)] += amounts[row]
            if is_local:
                _share_out(local, copies, entries, a, b, slots, table)


@inner_kernel
def _share_out(
    local: np.ndarray, copies: int, entries: np.ndarray, a: int, b: int, slots: np.ndarray, table: np.ndarray
) -> None:
    """Add the cross-tabulation of the bundles `a` and `b` to those of their members."""
    height, breadth = entries[a, SIZE], entries[b, SIZE]
    is_diagonal = entries[a, CODES] == entries[b, CODES]
    cells = height if is_diagonal else height * breadth
    if copies > 1:
        for cell in range(cells):
            local[cell] = _total(local, cell, copies)
    for one in range(entries[a, MEMBERS]):
        for other in range(one if a == b else 0, entries[b, MEMBERS]):
            ours, theirs = entries[a, START] + one * height, entries[b, START] + other * breadth
            for code in range(height):
                i = slots[ours + code]
                if is_diagonal:
                    j = slots[theirs + code]
                    table[min(i, j), max(i, j)] += local[code]
                    continue
                for second in range(breadth):
                    j = slots[uintp(theirs + second)]
                    table[min(i, j), max(i, j)] += local[uintp(code * breadth + second)]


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


@kernel
def add_by_group(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, groups: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each weighted row of S to its group's row of `out`."""
    for row in range(len(groups)):
        group, weight = uintp(groups[row]), weights[row] if len(weights) else 1.0
        for entry in range(len(entries)):
            scaled, slot = entries[entry, VALUES], uintp(entries[entry, START]) + codes[entries[entry, CODES], row]
            out[group, slot] += weight if scaled == INDICATOR else values[scaled, row] * weight


@kernel
def scatter(
    codes: np.ndarray, values: np.ndarray, entries: np.ndarray, start: int, stop: int, root: np.ndarray, out: np.ndarray
) -> None:
    """Write some rows of S, each times its `root` if there are any, into the columns of `out`, which are zeros."""
    for entry in range(len(entries)):
        own, scaled, slot = codes[entries[entry, CODES]], entries[entry, VALUES], uintp(entries[entry, START])
        for row in range(uintp(start), uintp(stop)):
            scale = root[row] if len(root) else 1.0
            out[slot + own[row], row - uintp(start)] = scale if scaled == INDICATOR else values[scaled, row] * scale
