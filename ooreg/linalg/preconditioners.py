"""Approximate inverses of the absorbed effects' reduced system, for graphs on which its diagonal will not do.

The products of two factors are a graph's Laplacian, but for the sign of one. Approximate Cholesky (Kyng and Sachdeva,
2016; Gao, Kyng and Spielman, 2023) factors any Laplacian in nearly linear time and space, however badly or well its
graph is connected. The inverses for all the pairs of factors are added up. Pinned levels are the graph's ground.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooreg.linalg.cg import Operator
from ooreg.linalg.reduced import Reduced, in_threads
from ooreg.linalg.tables import ENTRY_BYTES, entries_of, is_full, lanes, reciprocal, tabulate

_EDGE_BYTES = 80
"""An edge while its graph is factored, with its part of a usual factor."""
_USUAL_FILL = 4
_EDGES_AT_A_TIME = 1 << 18
_DAMPING = 1e-9
"""The share of the diagonal that lets a singular system be factored."""


@dataclass(frozen=True)
class _Laplacian:
    """The factor L D L' of a grounded Laplacian. The ground is the last node."""

    places: np.ndarray
    """Where each node stands in the reduced system."""
    signs: np.ndarray
    triangle: tuple[np.ndarray, np.ndarray, np.ndarray]
    inverse_pivots: np.ndarray

    def add_solution(self, residual: np.ndarray, out: np.ndarray) -> None:
        from ooreg.linalg.table_kernels import gather, scatter

        x = lanes(len(self.places) + 1)
        np.multiply(residual.take(self.places, axis=0), self.signs, out=x[:-1])
        scatter(*self.triangle, np.ones(len(x)), x.ravel(), x.ravel())
        x *= self.inverse_pivots
        gather(*self.triangle, x.ravel(), x.ravel())
        out[self.places] += x[:-1] * self.signs


def by_pairs(
    system: Reduced, matrix: Any, intercepts: Sequence[int], free: np.ndarray, memory: int, threads: int
) -> Operator | None:
    """From every pair of factors whose graph fits in memory; None if none does.

    `matrix` is the explicit system, if there is one, and `free` flags its unknowns.
    """
    from scipy.sparse import triu

    tables, every, largest = system.products.tables, np.arange(len(free)), system.eliminated[0]
    factors = [effect for effect in (largest, *system.rest) if effect in intercepts]
    pairs = [pair for pair in itertools.combinations(factors, 2) if pair[0] == largest or not is_full(tables[pair])]
    most, has_graphs = memory // (_EDGE_BYTES * max(1, len(pairs))), matrix is not None and len(system.eliminated) == 1

    def factor(pair: tuple[int, int]) -> _Laplacian | None:
        table, columns = tables[pair], every[system.places[pair[1]]]
        if pair[0] == largest:
            own = system.places[pair[1]]
            graph = -triu(matrix[own, own], 1, "csr") if has_graphs else _between_columns(table, most)
            return (
                None
                if graph is None or graph.nnz > most
                else _factored(*entries_of(graph), columns, np.ones(len(columns)), free)
            )
        if table.nnz > most:
            return None
        (near, far, weights), rows = entries_of(table), every[system.places[pair[0]]]
        signs = np.repeat([1.0, -1.0], [len(rows), len(columns)])
        return _factored(near, far + len(rows), weights, np.append(rows, columns), signs, free)

    parts = [part for part in in_threads(factor, pairs, threads) if part is not None]
    inverse = free * reciprocal(system.diagonal)
    for part in parts:
        inverse[part.places[part.inverse_pivots[:-1, 0] > 0]] = 0.0

    def precondition(residual: np.ndarray) -> np.ndarray:
        result = inverse[:, None] * residual
        for part in parts:
            part.add_solution(residual, result)
        return result

    return precondition if parts else None


def _eliminated(
    near: np.ndarray, far: np.ndarray, weights: Any, count: int, size: int, room: int
) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """The edges that the first `count` nodes leave, those nodes' rows of the factor, and their pivots."""
    from ooreg.linalg.graph_kernels import eliminate_nodes

    while True:
        edges = near.astype(np.int32), far.astype(np.int32), weights.copy()
        indptr, indices, shares = np.zeros(count + 1, np.int32), np.empty(room + 1, np.int32), np.empty(room + 1)
        if eliminate_nodes(*edges, indptr, indices, shares, pivots := np.empty(count), size):
            return edges, (indptr, indices[: indptr[-1]], shares[: indptr[-1]]), pivots
        room *= 2


def _between_columns(table: Any, most: int) -> Any:
    """The graph that eliminating a table's rows leaves among its columns; None if it has more edges than `most`."""
    width, pieces = table.shape[1], list[Any]()
    cuts = np.searchsorted(table.indptr, np.arange(0, table.nnz, max(_EDGES_AT_A_TIME, width)))
    for start, stop in itertools.pairwise(np.unique([*cuts, table.shape[0]]).tolist()):
        (rows, columns, values), count = entries_of(table[start:stop]), stop - start
        near, far, weights = _eliminated(rows, columns + count, values, count, count + width, len(rows))[0]
        left = np.flatnonzero(weights)
        pieces.append((near[left] - count, far[left] - count, weights[left]))
        if sum(len(piece[0]) for piece in pieces) > 2 * most:
            pieces = [entries_of(tabulate(pieces, (width, width)))]
            if len(pieces[0][0]) > most:
                return None
    return tabulate(pieces, (width, width))


def _factored(
    one: np.ndarray, other: np.ndarray, weights: Any, places: np.ndarray, signs: np.ndarray, free: np.ndarray
) -> _Laplacian:
    """Nodes of few edges go first. Ties are shuffled: along a chain, errors would otherwise add up."""
    degrees = np.bincount(np.append(one, other), minlength=len(places))
    nodes = np.random.default_rng(0).permutation(np.flatnonzero(free[places]))
    nodes = nodes[np.argsort(degrees[nodes], kind="stable")]
    numbers = np.full(len(places), len(nodes), np.int32)
    numbers[nodes] = np.arange(len(nodes))
    near, far = np.minimum(numbers[one], numbers[other]), np.maximum(numbers[one], numbers[other])
    _, triangle, pivots = _eliminated(near, far, weights, len(nodes), len(nodes) + 1, _USUAL_FILL * len(near))
    return _Laplacian(places[nodes], signs[nodes, None], triangle, np.append(reciprocal(pivots), 0.0)[:, None])


def by_factoring(matrix: Any, diagonal: np.ndarray, free: np.ndarray, memory: int) -> Operator | None:
    """From a whole sparse factorisation of the explicit system; None if it would not fit in memory."""
    from scipy import sparse

    from ooreg.linalg.sparse_factor import factor_fits, factored, ordering

    if matrix is None or ENTRY_BYTES * matrix.nnz > memory:
        return None
    places = np.flatnonzero(free)
    places = places[ordering(matrix[places][:, places])]
    scales = diagonal[places] ** -0.5
    scaled = sparse.diags_array(scales) @ matrix[places][:, places] @ sparse.diags_array(scales)
    if not factor_fits(scaled := (scaled + _DAMPING * sparse.eye_array(len(places))).tocsc(), memory):
        return None
    factorisation = factored(scaled)

    def precondition(residual: np.ndarray) -> np.ndarray:
        result = np.zeros(residual.shape)
        result[places] = scales[:, None] * factorisation.solve(scales[:, None] * residual[places])
        return result

    return precondition
