"""Compiled columns of splines and polynomials. The polynomials round as their counterparts in `transforms` do."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.block import LANES
from ooreg.blocks.jit import TILE, fused_multiply_add, kernel
from ooreg.blocks.lanes import LANE_BYTES, horner, rows_to_columns

_USUAL_DEGREE = 3


@kernel
def splines(
    x: np.ndarray, edges: np.ndarray, origins: np.ndarray, unit: float, coef: np.ndarray, out: np.ndarray
) -> None:
    """From `Pieces`, eight columns at a time. The rows of `out` are padded to whole `LANES`."""
    pieces, distances, tile = np.empty(TILE, np.int64), np.empty(TILE), np.empty((TILE + TILE // LANES + 1, LANES))
    values = np.int64(tile.ctypes.data) + -np.int64(tile.ctypes.data) % LANE_BYTES
    targets, unused = np.empty(LANES, np.int64), values + TILE * LANE_BYTES
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        for row in range(len(given)):
            pieces[row] = 0
        for edge in edges:  # Counting them all has no branch to mispredict.
            for row in range(len(given)):
                pieces[row] += given[row] >= edge
        for row in range(len(given)):
            distances[row] = (given[row] - origins[np.uint64(pieces[row])]) * unit
        for group in range(len(coef)):
            terms = np.int64(coef.ctypes.data) + group * coef.strides[0]
            degree, apart = coef.shape[2] - 1, coef.strides[1]
            if degree == _USUAL_DEGREE:  # Then its loop is unrolled.
                for row in range(len(given)):
                    horner(values + row * LANE_BYTES, terms + pieces[row] * apart, _USUAL_DEGREE, distances[row])
            else:
                for row in range(len(given)):
                    horner(values + row * LANE_BYTES, terms + pieces[row] * apart, degree, distances[row])
            for lane in range(LANES):
                column = LANES * group + lane
                place = np.int64(out.ctypes.data) + column * out.strides[0] + 8 * start
                targets[lane] = place if column < len(out) else unused
            rows_to_columns(np.int64(targets.ctypes.data), values, (len(given) + LANES - 1) // LANES)


@kernel
def polynomials(
    x: np.ndarray, origin: float, constant: float, diagonal: np.ndarray, beside: np.ndarray, out: np.ndarray
) -> None:
    """The three-term recurrence, from the `constant` polynomial on."""
    last, before = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        for row in range(len(given)):
            last[row], before[row] = constant, 0.0
        for degree in range(len(out)):
            alpha, beta, previous = diagonal[degree], beside[degree], beside[degree - 1] if degree else 0.0
            target = out[degree, start : start + TILE]
            for row in range(len(given)):
                value = ((given[row] - origin - alpha) * last[row] - previous * before[row]) / beta
                target[row], before[row], last[row] = value, last[row], value


@kernel
def powers(x: np.ndarray, out: np.ndarray) -> None:
    """x, its square and so on, each rounded from twice the precision."""
    high, low = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        for row in range(len(given)):
            high[row], low[row] = 1.0, 0.0
        for degree in range(len(out)):
            target = out[degree, start : start + TILE]
            for row in range(len(given)):
                product = high[row] * given[row]
                error = fused_multiply_add(high[row], given[row], -product) + low[row] * given[row]
                total = product + error
                low[row] = error - (total - product)
                target[row] = high[row] = total if total == total else product  # An overflow leaves no error to add.
