"""Compiled walks over the graph of a sparse matrix."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.jit import kernel


@kernel
def count_fill(indices: np.ndarray, indptr: np.ndarray, most: int) -> int:
    """The entries of a symmetric matrix's Cholesky factor, by its elimination tree; it stops counting beyond `most`."""
    size = len(indptr) - 1
    parents, marks, count = np.full(size, -1), np.full(size, -1), size
    for row in range(size):
        marks[row] = row
        for entry in range(indptr[row], indptr[row + 1]):
            node = np.int64(indices[entry])
            while node < row and marks[node] != row:
                marks[node], count = row, count + 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
        if count > most:
            break
    return count


@kernel
def column_components(indices: np.ndarray, indptr: np.ndarray, width: int) -> np.ndarray:
    """For each column, the least column to which rows connect it."""
    roots = np.arange(width)
    for row in range(len(indptr) - 1):
        first = -1
        for entry in range(indptr[row], indptr[row + 1]):
            node = np.int64(indices[entry])
            while roots[node] != node:
                roots[node] = roots[roots[node]]
                node = roots[node]
            if first >= 0:
                roots[max(first, node)] = min(first, node)
            first = node if first < 0 else min(first, node)
    for column in range(width):
        roots[column] = roots[roots[column]]
    return roots
