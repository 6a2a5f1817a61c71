"""Cross-tabulations: CSR arrays without repeated entries, whose columns need not be in order.

Small ones are left to SciPy, since loading the kernels would take longer than the work.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ooreg.blocks.block import csr_view

ENTRY_BYTES = 12
LANES = 4
"""The vectors that are multiplied at once. They are the columns of a C-ordered matrix."""
COMPILED_ENTRIES = 100_000
_FULL_SHARE = 0.2

Entries = tuple[np.ndarray, np.ndarray, np.ndarray | None]
"""Rows, columns and values (None for ones)."""


def entries_of(table: Any) -> Entries:
    return np.repeat(np.arange(table.shape[0], dtype=np.int32), np.diff(table.indptr)), table.indices, table.data


def tabulate(pieces: Sequence[Entries], shape: tuple[int, int]) -> Any:
    """The sum of these entries."""
    count = sum(len(rows) for rows, _, _ in pieces)
    if 2 * shape[0] * shape[1] <= count:
        cells = np.zeros(shape[0] * shape[1])
        for rows, columns, values in pieces:
            np.add.at(cells, rows.astype(np.intp) * shape[1] + columns, 1.0 if values is None else values)
        places = np.flatnonzero(cells != 0)
        ends = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])
        return csr_view(cells[places], (places % shape[1]).astype(np.int32), ends.astype(np.int32), shape[1])
    if not COMPILED_ENTRIES <= count < 2**31:
        from scipy.sparse import coo_array

        rows, columns = np.concatenate([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])
        data = np.concatenate([np.ones(len(own)) if values is None else values for own, _, values in pieces])
        return coo_array((data, (rows, columns)), shape).tocsr()
    from ooreg.linalg import table_kernels

    # Counted two places on, the ends of the rows are left one place on once the entries are placed.
    ends, indices, data = np.zeros(shape[0] + 2, np.int32), np.empty(count, np.int32), np.empty(count)
    for rows, _, _ in pieces:
        table_kernels.count_rows(rows, ends[2:])
    np.cumsum(ends, out=ends)
    for rows, columns, values in pieces:
        table_kernels.place_entries(rows, columns, np.empty(0) if values is None else values, ends[1:], indices, data)
    table_kernels.sum_repeats(ends[:-1], indices, data, np.full(shape[1], -1, np.int32))
    for array in (indices, data):
        array.resize(ends[-2], refcheck=False)
    return csr_view(data, indices, ends[:-1], shape[1])


def is_full(table: Any) -> bool:
    """Whether so many pairs occur that dense arithmetic is quicker, and that the two factors are well connected."""
    return table.nnz >= _FULL_SHARE * table.shape[0] * table.shape[1]


def lanes(size: int) -> np.ndarray:
    """Zeros for `LANES` vectors. They start on a cache line, so that no level lies across two."""
    memory = np.zeros(LANES * size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + LANES * size].reshape(size, LANES)


def components(table: Any, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The connected group of each row and each column, counted from 0. `used` flags the columns with entries.

    A row or column without entries is put in any group.
    """
    if table.nnz < COMPILED_ENTRIES:
        from scipy.sparse.csgraph import connected_components

        height, width = table.shape
        graph = csr_view(np.ones(table.nnz), table.indices, np.pad(table.indptr, (width, 0)), height + width)
        roots = connected_components(graph, directed=False)[1][:width]
    else:
        from ooreg.linalg.graph_kernels import join_columns

        join_columns(table.indices, table.indptr, roots := np.arange(len(used)), int(used.sum()))
    columns = np.zeros(len(used), np.int32)
    columns[used] = np.unique(roots[used], return_inverse=True)[1]
    if not columns.any():
        return np.zeros(table.shape[0], np.int32), columns
    return columns[table.indices[np.minimum(table.indptr[:-1], table.nnz - 1)]], columns


def add_times(table: Any, rows: slice, x: np.ndarray, out: np.ndarray) -> None:
    """Add T[rows] x to `out`."""
    if table.nnz < COMPILED_ENTRIES:
        out += (table if len(out) == table.shape[0] else table[rows]) @ x
        return
    from ooreg.linalg.table_kernels import gather

    gather(table.indptr[rows.start : rows.stop + 1], table.indices, table.data, x.ravel(), out.ravel())


def add_transposed_times(table: Any, rows: slice, scales: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add T[rows]' diag(scales) x to `out`."""
    if table.nnz < COMPILED_ENTRIES:
        out += (table if len(x) == table.shape[0] else table[rows]).T @ (scales[:, None] * x)
        return
    from ooreg.linalg.table_kernels import scatter

    scatter(table.indptr[rows.start : rows.stop + 1], table.indices, table.data, scales, x.ravel(), out.ravel())


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Zero where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)
