"""Compiled loops that screen and select a batch's rows. Columns are given as `block.addresses` gives them."""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import TILE, bare_kernel, copy_bytes, double_at, half_word_at, inner_bare_kernel, word_at


@bare_kernel
def find_odd(columns: np.ndarray, rows: int, has_nan: np.ndarray, has_infinity: np.ndarray) -> None:
    for start in range(0, rows, 8 * TILE):  # In strips, for columns that share their cache lines.
        for index in range(len(columns)):
            address, stride, nans, infinities = columns[index, 0], columns[index, 1], 0, 0
            for row in range(start, min(start + 8 * TILE, rows)):
                value = double_at(address, row) if stride == 8 else double_at(address + stride * row, 0)
                nans += value != value
                infinities += abs(value) == np.inf
            has_nan[index] |= nans > 0
            has_infinity[index] |= infinities > 0


@bare_kernel
def take(sources: np.ndarray, rows: np.ndarray, targets: np.ndarray) -> None:
    """Copy these rows of each source to its target, which is contiguous and has items of 2, 4 or 8 bytes."""
    for index in range(len(sources)):
        source, stride, target = sources[index, 0], sources[index, 1], targets[index, 0]
        if targets[index, 1] == 8:
            for row in range(len(rows)):
                copy_bytes(target + 8 * row, source + rows[row] * stride, 8)
        elif targets[index, 1] == 4:
            for row in range(len(rows)):
                copy_bytes(target + 4 * row, source + rows[row] * stride, 4)
        else:
            for row in range(len(rows)):
                copy_bytes(target + 2 * row, source + rows[row] * stride, 2)


@inner_bare_kernel
def _place(address: int, size: int, row: int, least: int, last: int) -> np.uintp:
    """An integer of four or eight bytes, less `least`; or `last` if that is beyond it or negative."""
    value = word_at(address + 8 * row) if size == 8 else np.int64(half_word_at(address + 4 * row))
    return min(uintp(value - least), uintp(last))


@bare_kernel
def tick_off(flags: np.ndarray, address: int, size: int, rows: int, least: int) -> None:
    for row in range(rows):
        flags[_place(address, size, row, least, len(flags) - 1)] = False


@bare_kernel
def look_up(table: np.ndarray, address: int, size: int, least: int, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = table[_place(address, size, row, least, len(table) - 1)]
