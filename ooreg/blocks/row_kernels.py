"""Compiled loops that screen and select a batch's rows. Columns are given as `block.addresses` gives them."""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import TILE, column_tile, copy_bytes, kernel


@kernel
def find_odd(columns: np.ndarray, rows: int, has_nan: np.ndarray, has_infinity: np.ndarray) -> None:
    scratch = np.empty(8 * TILE)
    for start in range(0, rows, len(scratch)):
        count = min(len(scratch), rows - start)
        for index in range(len(columns)):
            values, nans, infinities = column_tile(columns, index, start, count, scratch), 0, 0
            for row in range(count):
                nans += values[row] != values[row]
                infinities += abs(values[row]) == np.inf
            has_nan[index] |= nans > 0
            has_infinity[index] |= infinities > 0


@kernel
def take(sources: np.ndarray, rows: np.ndarray, targets: np.ndarray) -> None:
    """Copy these rows of each source to its target, which is contiguous and has items of four or eight bytes."""
    for index in range(len(sources)):
        source, stride, target = sources[index, 0], sources[index, 1], targets[index, 0]
        if targets[index, 1] == 8:
            for row in range(len(rows)):
                copy_bytes(target + 8 * row, source + rows[row] * stride, 8)
        else:
            for row in range(len(rows)):
                copy_bytes(target + 4 * row, source + rows[row] * stride, 4)


@kernel
def clear(flags: np.ndarray, codes: np.ndarray) -> None:
    for row in range(len(codes)):
        flags[uintp(codes[row])] = False
