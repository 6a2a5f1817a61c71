"""Compiled walks over the graph of a sparse matrix."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.jit import inner_kernel, kernel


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
def join_columns(indices: np.ndarray, indptr: np.ndarray, roots: np.ndarray, groups: int) -> None:
    """Point each column at the least column to which rows connect it. `groups` counts the columns in use."""
    for row in range(len(indptr) - 1):
        first = -1
        for entry in range(indptr[row], indptr[row + 1]):
            node = np.int64(indices[entry])
            while roots[node] != node:
                roots[node] = roots[roots[node]]
                node = roots[node]
            if first >= 0 and first != node:
                roots[max(first, node)] = min(first, node)
                groups -= 1
            first = node if first < 0 else min(first, node)
        if groups == 1:
            break
    for column in range(len(roots)):
        roots[column] = roots[roots[column]]


@inner_kernel
def _sort_by_weight(nodes: np.ndarray, weights: np.ndarray, start: int, stop: int) -> None:
    """Shell's sort, which needs no memory and compiles quickly."""
    gap = 1
    while 9 * gap < stop - start:
        gap = 3 * gap + 1
    while gap:
        for entry in range(start + gap, stop):
            node, weight, place = nodes[entry], weights[entry], entry
            while place - gap >= start and weights[place - gap] > weight:
                nodes[place], weights[place] = nodes[place - gap], weights[place - gap]
                place -= gap
            nodes[place], weights[place] = node, weight
        gap //= 3


@kernel
def eliminate_nodes(
    near: np.ndarray,
    far: np.ndarray,
    weights: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    shares: np.ndarray,
    pivots: np.ndarray,
    size: int,
) -> bool:
    """Eliminate the first nodes of a graph, one for each pivot, putting a random tree in place of each one's clique.

    Edges have `near < far`. They become those among the other nodes, with a weight of 0 where one has gone. A node's
    row of (`indptr`, `indices`, `shares`) gets its neighbours' shares of its pivot. False if there is no room for them.
    """
    heads, places, links = np.full(size, -1), np.full(size, -1), np.empty(len(near), np.int32)
    spare, tails, seed = np.empty(size, np.int64), np.empty(size), np.uint64(len(near))
    for edge in range(len(near)):
        links[edge], heads[near[edge]] = heads[near[edge]], edge
    for node in range(len(pivots)):
        start = stop = np.int64(indptr[node])
        edge = heads[node]
        while edge >= 0:
            if places[far[edge]] >= start:
                shares[places[far[edge]]] += weights[edge]
            elif stop == len(indices):
                return False
            elif weights[edge] > 0:
                places[far[edge]], indices[stop], shares[stop] = stop, far[edge], weights[edge]
                spare[stop - start] = edge
                stop += 1
            weights[edge], edge = 0.0, links[edge]
        _sort_by_weight(indices, shares, start, stop)
        total, count = 0.0, stop - start
        for place in range(count - 1, -1, -1):
            total += shares[start + place]
            tails[place] = total
        indptr[node + 1], pivots[node] = stop, total
        for place in range(count):
            shares[start + place] /= total
        for place in range(count - 1):  # Each neighbour is joined to a heavier one, drawn by weight.
            seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            drawn, low, high = (seed >> np.uint64(11)) * 2.0**-53 * tails[place + 1], place + 1, count - 1
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if tails[middle] > drawn else (low, middle - 1)
            edge, one, other = spare[place], indices[start + place], indices[start + low]
            near[edge], far[edge] = min(one, other), max(one, other)
            weights[edge] = shares[start + place] * tails[place + 1]
            links[edge], heads[near[edge]] = heads[near[edge]], edge
    return True
