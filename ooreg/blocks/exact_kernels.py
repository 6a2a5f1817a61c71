"""Compiled loops in double-double arithmetic. A number is the unevaluated sum of a high and a low part."""

from __future__ import annotations

import numpy as np
from numpy import uintp

from ooreg.blocks.factors import CODES, INDICATOR, START, VALUES
from ooreg.blocks.jit import TILE, column_tile, double_at, fused_multiply_add, inner_kernel, kernel


@inner_kernel
def _add_product(high: float, low: float, x: float, b_high: float, b_low: float) -> tuple[float, float]:
    product = x * b_high
    total = high + product
    part = total - high
    error = (high - (total - part)) + (product - part)
    return total, low + (error + (fused_multiply_add(x, b_high, -product) + x * b_low))


@inner_kernel
def _add(high: float, low: float, b_high: float, b_low: float) -> tuple[float, float]:
    total = high + b_high
    part = total - high
    return total, low + (((high - (total - part)) + (b_high - part)) + b_low)


@kernel
def normalise(high: np.ndarray, low: np.ndarray) -> None:
    """Make each high part the rounded sum."""
    for row in range(len(high)):
        high[row], low[row] = _add(high[row], 0.0, low[row], 0.0)


@kernel
def multiply(address: int, stride: int, high: np.ndarray, low: np.ndarray) -> None:
    """By a column."""
    for row in range(len(high)):
        product, error = _add_product(0.0, 0.0, double_at(address + row * stride, 0), high[row], low[row])
        high[row], low[row] = _add(product, 0.0, error, 0.0)


@kernel
def add_dense_times(
    columns: np.ndarray, b_high: np.ndarray, b_low: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    scratch = np.empty(TILE)
    for start in range(0, len(high), TILE):
        count = min(TILE, len(high) - start)
        highs, lows = high[start : start + count], low[start : start + count]
        for index in range(len(columns)):
            values, first, second = column_tile(columns, index, start, count, scratch), b_high[index], b_low[index]
            for row in range(count):
                highs[row], lows[row] = _add_product(highs[row], lows[row], values[row], first, second)


@kernel
def add_dense_transposed_times(
    columns: np.ndarray, u_high: np.ndarray, u_low: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    """Each column's sum is spread over a row of lanes in `high` and `low`, so that the loop vectorises."""
    lanes = high.shape[1]
    scratch = np.empty(lanes)
    for start in range(0, len(u_high), lanes):
        count = min(lanes, len(u_high) - start)
        first, second = u_high[start : start + count], u_low[start : start + count]
        for index in range(len(columns)):
            values, highs, lows = column_tile(columns, index, start, count, scratch), high[index], low[index]
            for row in range(count):
                highs[row], lows[row] = _add_product(highs[row], lows[row], values[row], first[row], second[row])


@kernel
def add_sparse_times(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    transposed: bool,
    b_high: np.ndarray,
    b_low: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    for row in range(len(indptr) - 1):
        for a in range(indptr[row], indptr[row + 1]):
            column = np.int64(indices[a])
            source, target = (row, column) if transposed else (column, row)
            high[target], low[target] = _add_product(high[target], low[target], data[a], b_high[source], b_low[source])


@kernel
def add_factor_times(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    b_high: np.ndarray,
    b_low: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    """The coefficients of a tile's rows are looked up first, so that the arithmetic vectorises."""
    first, second = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(high), TILE):
        count = min(TILE, len(high) - start)
        highs, lows = high[start : start + count], low[start : start + count]
        for entry in range(len(entries)):
            own, slot = codes[entries[entry, CODES]][start:], uintp(entries[entry, START])
            for row in range(count):
                first[row], second[row] = b_high[slot + own[row]], b_low[slot + own[row]]
            if entries[entry, VALUES] == INDICATOR:
                for row in range(count):
                    highs[row], lows[row] = _add(highs[row], lows[row], first[row], second[row])
            else:
                scale = values[entries[entry, VALUES]][start:]
                for row in range(count):
                    highs[row], lows[row] = _add_product(highs[row], lows[row], scale[row], first[row], second[row])


@kernel
def add_factor_transposed_times(
    codes: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    u_high: np.ndarray,
    u_low: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    for row in range(uintp(len(u_high))):
        first, second = u_high[row], u_low[row]
        for entry in range(len(entries)):
            scaled = entries[entry, VALUES]
            slot = uintp(entries[entry, START]) + codes[uintp(entries[entry, CODES]), row]
            if scaled == INDICATOR:
                high[slot], low[slot] = _add(high[slot], low[slot], first, second)
            else:
                high[slot], low[slot] = _add_product(high[slot], low[slot], values[uintp(scaled), row], first, second)
