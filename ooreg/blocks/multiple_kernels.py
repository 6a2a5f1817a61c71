"""Products of a CSR matrix with several vectors at once, so that each entry is read once for all of them.

Vectors over the rows are the rows of `values`. Those over the columns lie side by side, so an entry touches one place.
"""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.block import LANES
from ooreg.blocks.jit import kernel
from ooreg.blocks.lanes import add_scaled


@kernel
def add_times(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, places: np.ndarray, coefs: np.ndarray, values: np.ndarray
) -> None:
    """`places` gives each column's row of `coefs`, or -1 if its coefficients are all zero."""
    count = len(values)
    totals, whole = np.zeros(count), count - count % LANES
    target, source = np.int64(totals.ctypes.data), np.int64(coefs.ctypes.data)
    for row in range(len(indptr) - 1):
        for a in range(uintp(indptr[row]), uintp(indptr[row + 1])):
            place = places[uintp(indices[a])]
            if place >= 0:
                for lane in range(0, whole, LANES):
                    add_scaled(target + 8 * lane, source + 8 * (place * count + lane), data[a])
                for index in range(uintp(whole), uintp(count)):
                    totals[index] += data[a] * coefs[uintp(place), index]
        for index in range(count):
            values[index, row] += totals[index]
            totals[index] = 0.0


@kernel
def add_transposed_times(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, values: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Add S' values' to the columns of `out` from `first` on."""
    count = len(values)
    own, whole = np.empty(count), count - count % LANES
    target, source = np.int64(out.ctypes.data) + 8 * first, np.int64(own.ctypes.data)
    for row in range(len(indptr) - 1):
        for index in range(count):
            own[index] = values[index, row]
        for a in range(uintp(indptr[row]), uintp(indptr[row + 1])):
            for lane in range(0, whole, LANES):
                add_scaled(target + indices[a] * out.strides[0] + 8 * lane, source + 8 * lane, data[a])
            for index in range(uintp(whole), uintp(count)):
                out[uintp(indices[a]), uintp(first) + index] += data[a] * own[index]
