"""Projecting columns on the effects of several factors, from their sums within levels and the cross-tabulations.

The largest factor is eliminated exactly, and the others are solved by preconditioned conjugate gradient.
"""

from __future__ import annotations

from typing import Any

import numpy as np

# A residual within this many times its tolerance will do, once so many steps have not improved on it.
_SLACK, _PATIENCE = 100, 300


def components(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """The connected group of each row and each column of a cross-tabulation."""
    from ooreg.linalg.graph_kernels import column_components

    columns = column_components(table.indices, table.indptr, table.shape[1])
    return columns[table.indices[np.minimum(table.indptr[:-1], table.nnz - 1)]], columns


def project(
    weights: list[np.ndarray],
    tables: dict[tuple[int, int], Any],
    sums: list[np.ndarray],
    allowed: np.ndarray,
    most_steps: int,
) -> tuple[tuple[np.ndarray, ...], bool]:
    """Solve D'WD A = D'W [X y] for every column at once. The system is singular, and any solution will do."""
    inverses = [np.divide(1, w, out=np.zeros_like(w), where=w > 0)[:, None] for w in weights]
    largest = int(np.argmax([len(w) for w in weights]))
    others = [index for index in range(len(weights)) if index != largest]
    if not others:
        return (sums[0] * inverses[0],), True
    bounds = np.cumsum([len(weights[index]) for index in others])[:-1]

    def table(row: int, column: int) -> Any:
        return tables[row, column] if row < column else tables[column, row].T

    def on_largest(stacked: np.ndarray) -> np.ndarray:
        parts = zip(others, np.split(stacked, bounds), strict=True)
        result = table(largest, (first := next(parts))[0]) @ first[1]
        for index, part in parts:
            result += table(largest, index) @ part
        result *= inverses[largest]
        return result

    def from_largest(values: np.ndarray) -> np.ndarray:
        return np.concatenate([table(index, largest) @ values for index in others])

    def times(stacked: np.ndarray) -> np.ndarray:
        parts = dict(zip(others, np.split(stacked, bounds), strict=True))
        among = [weights[i][:, None] * parts[i] + sum(table(i, j) @ parts[j] for j in others if j != i) for i in others]
        return np.concatenate(among) - from_largest(on_largest(stacked))

    sums[largest] *= inverses[largest]
    residual = np.concatenate([sums[index] for index in others]) - from_largest(sums[largest])
    inverse = np.concatenate([inverses[index] for index in others])
    solution, direction = np.zeros_like(residual), inverse * residual
    size = np.einsum("ij,ij->j", residual, direction)
    best, least, idle = solution.copy(), size, np.zeros(len(size))
    for _ in range(most_steps):
        # Close to rounding, a singular system's iterates can start to drift, so the best so far is kept.
        active = (least > allowed**2) & ((least > (_SLACK * allowed) ** 2) | (idle < _PATIENCE))
        if not active.any():
            break
        product = times(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += length * direction
        residual -= length * product
        previous, size = size, np.einsum("ij,ij->j", residual, inverse * residual)
        direction = inverse * residual + np.divide(size, previous, out=np.zeros_like(size), where=active) * direction
        best[:, size < least], idle = solution[:, size < least], np.where(size < least, 0, idle + 1)
        least = np.minimum(least, size)
    sums[largest] -= on_largest(best)
    parts = {largest: sums[largest], **dict(zip(others, np.split(best, bounds), strict=True))}
    return tuple(parts[index] for index in range(len(weights))), bool((least <= (_SLACK * allowed) ** 2).all())
