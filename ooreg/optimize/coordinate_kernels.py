"""Coordinate descent (Friedman, Hastie and Tibshirani, 2010), on a Gram matrix or on columns held in memory.

A `table` has a row for each held column: the address of its values, that of its rows' numbers (0 if it has every row),
and their count. So choosing columns copies none, and they may lie in any number of arrays or mapped files.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import doubles_at, inner_kernel, inner_summing_kernel, kernel, summing_kernel, word_at


@inner_kernel
def _row_at(address: int, entry: int) -> int:
    return uintp(word_at(address + 4 * entry) & 0xFFFFFFFF)


@inner_summing_kernel
def _dense_dot(values: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(values)):
        total += values[entry] * vector[entry]
    return total


@inner_summing_kernel
def _dense_squares(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(values)):
        total += values[entry] * values[entry] * weights[entry]
    return total


@functools.partial(inner_kernel, inline="always")
def _dot(at: int, rows: int, count: int, vector: np.ndarray) -> float:
    """A sparse sum keeps its order: if it may vectorise, it does so with gathers, which take up to thrice as long."""
    values = doubles_at(at, count)
    if not rows:
        return _dense_dot(values, vector)
    total = values[uintp(count - 1)] * vector[_row_at(rows, count - 1)] if count & 1 else 0.0
    other = 0.0
    for pair in range(count >> 1):
        total += values[uintp(2 * pair)] * vector[_row_at(rows, 2 * pair)]
        other += values[uintp(2 * pair + 1)] * vector[_row_at(rows, 2 * pair + 1)]
    return total + other


@inner_kernel
def _step(coef: float, pull: float, curvature: float, l1: float, l2: float, least: float) -> float:
    """To the minimum along one coordinate. A zero stays unless pulled by `least`, so rounding lets in no duplicate."""
    pull += curvature * coef
    if curvature <= 0.0 or abs(pull) <= l1 + (least if coef == 0.0 else 0.0):
        return -coef if curvature > 0.0 or l1 > 0.0 else 0.0
    return np.copysign(abs(pull) - l1, pull) / (curvature + l2) - coef


@kernel
def sweep_gram(
    matrix: np.ndarray, pull: np.ndarray, coef: np.ndarray, l1: np.ndarray, l2: np.ndarray, sweeps: int, tol: float
) -> float:
    """Minimise b'Mb / 2 - c'b + l1'|b| + l2'b**2 / 2, keeping `pull` at c - Mb. Gives the last sweep's largest pull."""
    largest = 0.0
    for _ in range(sweeps):
        largest = 0.0
        for j in range(len(coef)):
            step = _step(coef[j], pull[j], matrix[j, j], l1[j], l2[j], tol)
            if step != 0.0:
                coef[j] += step
                largest = max(largest, abs(step) * (matrix[j, j] + l2[j]))
                for k in range(len(coef)):
                    pull[k] -= step * matrix[j, k]
        if largest <= tol:
            break
    return largest


@kernel
def sweep_columns(
    table: np.ndarray,
    terms: np.ndarray,
    coef: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    totals: np.ndarray,
    tol: float,
) -> float:
    """The same sweep on weighted columns, which are scaled and centred only in the algebra.

    `terms` has each column's factor, mean, curvature, l1 and l2; `totals` the sums of `residual` and of `weights`,
    and the weight of the training set.
    """
    largest = 0.0
    for j in range(len(table)):
        at, rows, count = table[j, 0], table[j, 1], table[j, 2]
        factor, mean, curvature, l2 = terms[j, 0], terms[j, 1], terms[j, 2], terms[j, 4]
        pull = factor * (_dot(at, rows, count, residual) - mean * totals[0]) / totals[2]
        step = _step(coef[j], pull, curvature, terms[j, 3], l2, tol)
        if step != 0.0:
            coef[j] += step
            largest = max(largest, abs(step) * (curvature + l2))
            values, move = doubles_at(at, count), step * factor
            totals[0] -= move * mean * totals[1]
            if rows:
                for entry in range(count):
                    row = _row_at(rows, entry)
                    residual[row] -= move * values[entry] * weights[row]
            else:
                for entry in range(count):
                    residual[entry] -= move * values[entry] * weights[entry]
    return largest


@summing_kernel
def residual_change(
    history: np.ndarray, shares: np.ndarray, residual: np.ndarray, weights: np.ndarray, change: np.ndarray
) -> float:
    """Turn `change`, a move of the predictor, into that of the residuals, which also move to a mixture of `history`.

    It gives the change in the sum of their squares over the weights.
    """
    for row in range(len(change)):
        change[row] *= -weights[row]
    for index in range(len(history)):
        for row in range(len(change)):
            change[row] += shares[index] * (history[index, row] - residual[row])
    total = 0.0
    for row in range(len(change)):
        total += change[row] * (2 * residual[row] + change[row]) / (weights[row] if weights[row] > 0.0 else 1.0)
    return total


@kernel
def add_times(table: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(table)):
        if coef[j] != 0.0:
            values, rows, own = doubles_at(table[j, 0], table[j, 2]), table[j, 1], coef[j]
            if rows:
                for entry in range(len(values)):
                    out[_row_at(rows, entry)] += own * values[entry]
            else:
                for entry in range(len(values)):
                    out[entry] += own * values[entry]


@kernel
def transposed_times(table: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(table)):
        out[j] = _dot(table[j, 0], table[j, 1], table[j, 2], vector)


@kernel
def moments(table: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Each column's weighted sum, and sum of squares."""
    for j in range(len(table)):
        values, rows, total, squares = doubles_at(table[j, 0], table[j, 2]), table[j, 1], 0.0, 0.0
        if rows:
            for entry in range(len(values)):
                weighted = values[entry] * weights[_row_at(rows, entry)]
                total, squares = total + weighted, squares + weighted * values[entry]
        else:
            total, squares = _dense_dot(values, weights), _dense_squares(values, weights)
        out[j, 0], out[j, 1] = total, squares


@kernel
def fill_panel(table: np.ndarray, cursors: np.ndarray, start: int, root: np.ndarray, panel: np.ndarray) -> None:
    """Write the next rows, times `root`, with a row of `panel` for each column. `cursors` move past them."""
    for j in range(len(table)):
        values, rows, out = doubles_at(table[j, 0], table[j, 2]), table[j, 1], panel[j]
        if rows:
            for row in range(len(root)):
                out[row] = 0.0
            entry = cursors[j]
            while entry < len(values) and _row_at(rows, entry) < uintp(start + len(root)):
                place = _row_at(rows, entry) - uintp(start)
                out[place] = values[entry] * root[place]
                entry += 1
            cursors[j] = entry
        else:
            for row in range(len(root)):
                out[row] = values[uintp(start + row)] * root[row]


@kernel
def add_pairs(
    table: np.ndarray, cursors: np.ndarray, start: int, root: np.ndarray, most: int, gram: np.ndarray
) -> None:
    """Add the same rows to the lower triangle of `gram`, entry by entry. A row has at most `most` entries."""
    counts = np.zeros(len(root), np.int64)
    columns, held = np.empty((len(root), most), np.uint32), np.empty((len(root), most))
    for j in range(len(table)):
        values, rows, out, entry = doubles_at(table[j, 0], table[j, 2]), table[j, 1], gram[j], cursors[j]
        while entry < len(values):
            place = (_row_at(rows, entry) if rows else uintp(entry)) - uintp(start)
            if place >= uintp(len(root)):
                break
            value = values[entry] * root[place]
            count = uintp(counts[place])
            columns[place, count], held[place, count] = j, value
            counts[place] += 1
            for other in range(count + uintp(1)):
                out[columns[place, other]] += value * held[place, other]
            entry += 1
        cursors[j] = entry


@kernel
def distribute(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    first: int,
    cursors: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append CSR rows, numbered from `first`, to their columns. Each column's next place is in `cursors`."""
    for row in range(len(indptr) - 1):
        for a in range(uintp(indptr[row]), uintp(indptr[row + 1])):
            column = uintp(indices[a])
            place = uintp(cursors[column])
            cursors[column] += 1
            values[place], rows[place] = data[a], first + row
