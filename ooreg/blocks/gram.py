"""A block's part of the Gram matrix. With Z the shifted [1, dense, y] and S the sparse columns: Z'WZ, S'WZ and S'WS.

Where the factors have few cells, the rows are summed within those, in the same sweep as Z'WZ, and all that involves S
follows from the cells. Weights may be negative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks import lapack
from ooreg.blocks.block import LANES, Block, addresses, aligned, csr_parts
from ooreg.blocks.bundles import bundles_of
from ooreg.blocks.cells import Cells
from ooreg.blocks.factors import Factors
from ooreg.blocks.products import kernel_factors, panels, sparse_panels, weights_of

_ONES, _ZEROS = np.broadcast_to(1.0, 2), np.broadcast_to(0.0, 2)
_NO_FACTORS = Factors(np.empty((0, 0), np.uint16), np.empty((0, 0)), np.empty((0, 4), np.int64))
_MOST_FUSED_COLUMNS = 320
_TILE_ROWS = 128
# Crossovers, measured by `python -m bench sparsity`.
_BLAS_DENSITY = 0.22
_LEAST_BLAS_ENTRIES = 6
_BY_COLUMNS_ENTRIES = 10
_BY_COLUMNS_WIDTH = 1500
_SORTED_ENTRIES = 1 << 18
# BLAS adds about so many products to a Gram matrix in the time that one cross-tabulation takes a row.
_BLAS_PRODUCTS_PER_PAIR = 24
# Successive rows add to different copies of a small table, as a sum in memory takes a new term only now and then.
_COPIES, _MOST_COPIED_SUMS = 4, 1 << 11
_MOST_CELL_SUMS = 1 << 18
"""More would leave the second-level cache."""


class Sums(NamedTuple):
    """Z'WZ, and the way to add the rest. That can wait until the shift has proved good."""

    head: np.ndarray
    """The upper triangle."""
    add_rest: Callable[[np.ndarray, np.ndarray], None]
    """Adds S'WZ to its first argument, and S'WS to the upper triangle of its second."""


def is_fused(block: Block) -> bool:
    """Whether `sums_of` suits it. BLAS is quicker for many columns, and adds to a large matrix in place."""
    return block.compiled and len(block.dense) + 2 <= _MOST_FUSED_COLUMNS


def sums_of(block: Block, shift: np.ndarray) -> Sums:
    """From one sweep over the dense columns, unless the sparse ones are a CSR matrix."""
    factors, width = block.factors, len(block.dense) + 2
    cells = factors.cells if factors else None
    if cells and cells.of_rows.width * (width + len(cells.of_rows.values)) <= _MOST_CELL_SUMS:
        return _within_cells(block, shift, cells)
    is_along = factors is not None and factors.width <= block.rows * len(factors.entries)
    head, sums = _swept(block, shift, factors if factors and is_along else _NO_FACTORS)

    def add_rest(cross: np.ndarray, table: np.ndarray) -> None:
        if is_along:
            cross += sums[:, :width]
        else:
            add_cross(block, shift, cross)
        add_sparse_gram(block, table)

    return Sums(head, add_rest)


def _swept(
    block: Block, shift: np.ndarray, factors: Factors, further: Sequence[np.ndarray] = (), *, with_head: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Z'WZ; and for these factors, S'W times Z, the `further` columns and some padding."""
    from ooreg.blocks import gram_kernels

    width, slots = len(block.dense) + 2, factors.width if len(factors.entries) else 0
    padding = [_ZEROS] * (-(width + len(further)) % LANES)
    weights = [] if block.weights is None else [block.weights]
    columns = addresses([_ONES], block.dense, [block.y, *further, *padding, *weights])
    padded, side = len(columns) - len(weights), width + -width % LANES if with_head else 0
    centres = np.zeros(padded)
    centres[1:width] = shift[: width - 1]
    copies = _COPIES if slots * padded <= _MOST_COPIED_SUMS else 1
    head, sums = aligned(side, side), aligned(copies * slots, padded).reshape(copies, slots, padded)
    work, sources = aligned(3 * padded + 1, _TILE_ROWS), np.empty(len(columns), np.int64)
    gram_kernels.add_products(columns, centres, block.rows, *factors.parts, work, sources, head, sums)
    return head[:width, :width], sums[0] if copies == 1 else sums.sum(axis=0)


def _within_cells(block: Block, shift: np.ndarray, cells: Cells) -> Sums:
    from ooreg.blocks import gram_kernels

    head, sums = _swept(block, shift, cells.of_rows, list(cells.of_rows.values))
    sums = sums.reshape(-1, cells.size, sums.shape[1])
    return Sums(head, lambda cross, table: gram_kernels.share_out(cells.codes, cells.entries, sums, cross, table))


def add_dense_gram(block: Block, shift: np.ndarray, head: np.ndarray) -> None:
    """Add Z'WZ to the upper triangle of `head`."""
    if is_fused(block):
        head += _swept(block, shift, _NO_FACTORS)[0]
        return

    def add(part: Block, out: np.ndarray) -> None:
        for _, panel in panels(part, shift, weighted=True, with_sparse=False):
            lapack.add_outer(panel, out)

    _add_by_sign(block, head, add)


def _add_by_sign(block: Block, out: np.ndarray, add: Callable[[Block, np.ndarray], None]) -> None:
    """For an `add` that takes the roots of the weights: rows whose weight is negative are subtracted afterwards."""
    weights = block.weights
    if weights is None or not (negative := weights < 0).any():
        add(block, out)
        return
    add(replace(block, weights=np.maximum(weights, 0.0)), out)
    np.negative(out, out=out)  # In place, as a second table could break the budget.
    add(replace(block.take(np.flatnonzero(negative)), weights=-weights[negative]), out)
    np.negative(out, out=out)


def add_cross(block: Block, shift: np.ndarray, cross: np.ndarray) -> None:
    """Add S'WZ to `cross`: for a factor, the sums within each level."""
    width, factors = cross.shape[1], block.factors
    if not block.compiled:
        values = np.vstack([np.ones(block.rows), block.dense_matrix(), block.y])
        values[1:] -= shift[:, None]
        cross += block.sparse.T @ (values if block.weights is None else values * block.weights).T
        return
    # Sums that start afresh with each block round less; that is free while there are fewer columns than entries.
    is_fresh = len(cross) <= (block.sparse.nnz if factors is None else block.rows * len(factors.entries))
    if factors is not None and is_fresh:
        cross += _swept(block, shift, factors, with_head=False)[1][:, :width]
        return
    from ooreg.blocks import sparse_kernels

    sums = aligned(len(cross), width + -width % LANES) if is_fresh else cross
    parts = csr_parts(block.sparse) if factors is None else factors.csr_parts()
    sparse_kernels.add_cross(*parts, addresses(block.dense, [block.y]), shift, weights_of(block), sums)
    if is_fresh:
        cross += sums[:, :width]


def sparse_gram(block: Block) -> Any:
    """S'WS as a sparse matrix."""
    return block.sparse.T @ (block.sparse if block.weights is None else block.sparse * block.weights[:, None])


def add_sparse_gram(block: Block, table: np.ndarray, method: str | None = None) -> None:
    """Add S'WS to the upper triangle of `table`: for factors, their cross-tabulation."""
    method = method or gram_method(block)
    if method == "scipy":
        product = sparse_gram(block).tocoo()
        table[product.row, product.col] += product.data
    elif method == "codes":
        from ooreg.blocks import factor_kernels

        assert block.factors is not None
        bundles = bundles_of(block.factors)
        codes, values = bundles.codes(block.factors), block.factors.values
        weights = np.ones(block.rows) if block.weights is None else np.ascontiguousarray(block.weights)
        scratch = np.empty((2, max(block.rows, len(bundles.slots))))
        factor_kernels.add_gram(codes, values, bundles.entries, bundles.slots, weights.ctypes.data, scratch, table)
    elif method == "blas":
        _add_by_sign(block, table, _add_gram_by_blas)
    else:
        from ooreg.blocks import sparse_kernels

        if method == "pairs":
            data, indices, _ = csr_parts(block.sparse)
            sparse_kernels.add_gram_by_pairs(data, indices, len(data) // block.rows, weights_of(block), table)
        elif method == "rows":
            sparse_kernels.add_gram_by_rows(*csr_parts(block.sparse), weights_of(block), table)
        else:
            step = max(1, _SORTED_ENTRIES * block.rows // max(1, block.sparse.nnz))
            sparse_kernels.add_gram_by_columns(*csr_parts(block.sparse), weights_of(block), step, table)


def _add_gram_by_blas(block: Block, table: np.ndarray) -> None:
    for panel in sparse_panels(block):
        lapack.add_outer(panel, table)


def gram_method(block: Block) -> str:
    if factors := kernel_factors(block):
        # A panel for BLAS costs about a pair for each of its slots, and several for each entry.
        by_blas = factors.width**2 / _BLAS_PRODUCTS_PER_PAIR + factors.width + 4 * len(factors.entries)
        return "codes" if bundles_of(factors).pairs <= by_blas else "blas"
    indptr = block.sparse.indptr
    entries, width = len(block.sparse.data) / max(1, len(indptr) - 1), block.sparse.shape[1]
    if entries > max(_BLAS_DENSITY * width, _LEAST_BLAS_ENTRIES):
        return "blas"
    if not block.compiled:
        return "scipy"
    if entries > _BY_COLUMNS_ENTRIES and width > _BY_COLUMNS_WIDTH:
        return "columns"
    is_even = entries > 1 and entries.is_integer() and indptr[1] == entries and (np.diff(indptr) == int(entries)).all()
    return "pairs" if is_even else "rows"
