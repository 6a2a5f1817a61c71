"""Compiled sums for a Gram matrix. Columns come from `block.addresses`, and factors from `Factors.parts`."""

from __future__ import annotations

import numpy as np
from numpy import uint64, uintp

from ooreg.blocks.block import LANES
from ooreg.blocks.factors import CODES, INDICATOR, START, VALUES
from ooreg.blocks.jit import GOLDEN_MULTIPLIER, bare_kernel, double_at, set_item
from ooreg.blocks.lanes import LANE_BYTES, add_outer, add_scaled, columns_to_rows, set_scaled


@bare_kernel
def add_products(
    columns: np.ndarray,
    centres: np.ndarray,
    rows: int,
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    work: np.ndarray,
    sources: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
) -> None:
    """With Z the columns less their centres: add Z'WZ to the upper triangle of `gram`, and S'WZ to `cross`.

    Z is padded to whole `LANES`, and any weights follow it. `gram` may be for only its first columns. Rows are shared
    out among the copies `cross[0]`, `cross[1]`, ..., whose number is a power of two. `work` has room for a tile of
    rows: thrice for each column of Z, and once for the weights. `sources` has room for an address for each column.
    """
    width, tile, mask = len(centres), work.shape[1], len(cross) - 1
    by_rows, spare = np.int64(work.ctypes.data), np.int64(work.ctypes.data) + width * work.strides[0]
    for start in range(0, rows, tile):
        first, count = uintp(start), min(tile, rows - start)
        for index in range(len(columns)):
            stride = columns[index, 1]
            source = sources[index] = columns[index, 0] + start * stride
            if stride != 8 or count < tile:  # A whole square is read, which may go beyond the last row.
                target = sources[index] = spare + index * work.strides[0]
                for row in range(0 if start and not stride else count):  # A constant is there already.
                    set_item(target, row, double_at(source + row * stride, 0))
        for lane in range(0, width, LANES):
            addresses, shift = np.int64(sources.ctypes.data) + 8 * lane, np.int64(centres.ctypes.data) + 8 * lane
            columns_to_rows(by_rows + lane * work.strides[0], addresses, shift, (count + LANES - 1) // LANES)
        weighted = by_rows
        if len(columns) > width:
            weighted, weights = by_rows + (2 * width + 1) * work.strides[0], sources[width]
            for lane in range(0, width, LANES):
                for row in range(count):
                    place = lane * work.strides[0] + LANE_BYTES * row
                    set_scaled(weighted + place, by_rows + place, double_at(weights, row))
        for down in range(0, len(gram), LANES):
            lane, left, apart = down, by_rows + down * work.strides[0], tile * LANE_BYTES
            ahead = np.int64(sources.ctypes.data) + 8 * down
            while lane < len(gram):
                out = np.int64(gram.ctypes.data) + down * gram.strides[0] + 8 * lane
                right, tiles = weighted + lane * work.strides[0], (len(gram) - lane) // LANES
                lane += LANES * add_outer(out, gram.strides[0], left, right, apart, count, tiles, ahead, lane - down)
        for entry in range(len(entries)):
            term, scaled = uintp(entries[entry, CODES]), entries[entry, VALUES]
            for lane in range(0, width, LANES):
                source, apart, stride = weighted + lane * work.strides[0], cross.strides[0], cross.strides[1]
                target = np.int64(cross.ctypes.data) + entries[entry, START] * stride + 8 * lane
                for row in range(count):
                    factor = 1.0 if scaled == INDICATOR else values[uintp(scaled), first + uintp(row)]
                    place = np.int64(codes[term, first + uintp(row)]) * stride + (row & mask) * apart
                    add_scaled(target + place, source + LANE_BYTES * row, factor)


@bare_kernel
def number_keys(
    codes: np.ndarray,
    places: np.ndarray,
    index: np.ndarray,
    bits: int,
    keys: np.ndarray,
    firsts: np.ndarray,
    tile: np.ndarray,
    cells: np.ndarray,
) -> int:
    """Number the combinations of codes from 1, as they occur. Gives the next number, or 0 if `keys` is too short.

    A combination's key is its codes side by side, from the bits at `places`, and `firsts` gets its first row.
    `index` is a hash table of zeros, whose length is 2 to the `bits`. `keys[0]` is no combination's key.
    """
    count, mask = 1, uint64(len(index) - 1)
    shift = uint64(64 - bits)
    for start in range(0, len(cells), len(tile)):
        first, rows = uintp(start), uintp(min(len(tile), len(cells) - start))
        for row in range(rows):
            tile[row] = 0
        for term in range(len(codes)):
            place = places[term]
            for row in range(rows):
                tile[row] |= uint64(codes[term, first + row]) << place
        for row in range(rows):
            key = tile[row]
            at = key * uint64(GOLDEN_MULTIPLIER) >> shift
            cell = index[at]
            while keys[cell] != key:
                if cell:
                    at = at + uint64(1) & mask
                elif count == len(keys):
                    return 0
                else:
                    index[at], keys[count], firsts[count] = count, key, first + row
                    count += 1
                cell = index[at]
            cells[first + row] = cell
    return count


@bare_kernel
def share_out(codes: np.ndarray, entries: np.ndarray, sums: np.ndarray, cross: np.ndarray, table: np.ndarray) -> None:
    """Add the sums within cells to S'WZ and to the upper triangle of S'WS. `codes` has a column for each cell.

    `sums[0]` holds each cell's weighted sums of Z and then of the values. `sums[1 + v]` holds the same times value v.
    """
    width = cross.shape[1]
    for a in range(len(entries)):
        ours, left, own = uintp(entries[a, START]), uintp(entries[a, CODES]), uintp(entries[a, VALUES] - INDICATOR)
        for cell in range(codes.shape[1]):
            slot = ours + codes[left, cell]
            for index in range(width):
                cross[slot, index] += sums[own, cell, index]
        for b in range(a, len(entries)):
            theirs, right, scaled = uintp(entries[b, START]), uintp(entries[b, CODES]), entries[b, VALUES]
            column = uintp(0 if scaled == INDICATOR else width + scaled)
            for cell in range(codes.shape[1]):
                table[ours + codes[left, cell], theirs + codes[right, cell]] += sums[own, cell, column]
