"""The products of a block: X v, X'u, X M and their kin, where X is [1, dense - shift, sparse].

Vectors are indexed by slot. Each function chooses between NumPy, BLAS and a compiled kernel. Weights may be negative,
except in panels. X'WX is in `gram`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooreg.blocks import mkl
from ooreg.blocks.block import LANES, Block, Engine, addresses, aligned, csr_parts
from ooreg.blocks.cells import Cells
from ooreg.blocks.factors import Factors

_NONE = np.empty(0)
_NO_WEIGHTS = np.broadcast_to(1.0, 2)
_PANEL_CELLS = 1 << 16
_LEAST_PANEL_ROWS = 512
_LEAST_ROW_COLUMNS = 12
_LEAST_CELL_INDICATORS = 3
_STRIP = 1024
# One sweep for both products is quicker while their two vectors about fit the second-level cache.
_MOST_FUSED_SLOTS = 1 << 17
# With more dense columns BLAS is quicker at X M, and with more columns of M whole rows of it should be read at once.
_MOST_KERNEL_DENSE, _MOST_KERNEL_OUTPUTS = 40, 256


def kernel_factors(block: Block) -> Factors | None:
    """The block's factors, if kernels are to read their codes. NumPy's engine takes them as a CSR array."""
    return block.factors if block.compiled else None


def times(block: Block, coef: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return several_times(block, coef[None], shift)[0]


def several_times(block: Block, coefs: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """X v for each of a few rows v, from one sweep over the dense columns."""
    results = _dense_times(block, coefs, shift)
    if block.sparse is None:
        return results
    for part, result in zip(np.ascontiguousarray(coefs[:, 1 + len(block.dense) :]), results, strict=True):
        if factors := kernel_factors(block):
            _add_factors_times(factors, part, result)
        elif block.engine is Engine.COMPILED:
            from ooreg.blocks import sparse_kernels

            sparse_kernels.add_times(*csr_parts(block.sparse), part, result)
        else:
            result += mkl.times(block.sparse, part) if block.engine is Engine.MKL else block.sparse @ part
    return results


def _helpful_cells(factors: Factors) -> Cells | None:
    """Finding them takes about as long as a product does for three entries, and a pass has several products."""
    return factors.cells if len(factors.entries) - len(factors.values) >= _LEAST_CELL_INDICATORS else None


def _add_factors_times(factors: Factors, coef: np.ndarray, out: np.ndarray) -> None:
    """The bits are the same with cells and without, so that a row's result does not depend on its neighbours."""
    from ooreg.blocks import factor_kernels

    if cells := _helpful_cells(factors):
        by_cell = np.zeros((len(cells.of_rows.entries), cells.size))
        for indicators, own in zip(cells.indicators(), by_cell, strict=True):
            factor_kernels.add_times(*indicators.parts, coef, np.empty(_STRIP), own)
        factors, coef = cells.of_rows, by_cell.ravel()
    factor_kernels.add_times(*factors.parts, coef, np.empty(_STRIP), out)


def _add_factors_transposed_times(factors: Factors, vector: np.ndarray, power: int, out: np.ndarray) -> None:
    from ooreg.blocks import factor_kernels

    if not (cells := _helpful_cells(factors)):
        factor_kernels.add_transposed_times(*factors.parts, vector, power, out)
        return
    by_cell = np.zeros((len(cells.of_rows.entries), cells.size))
    factor_kernels.add_transposed_times(*cells.of_rows.parts, vector, power, by_cell.ravel())
    for indicators, own in zip(cells.indicators(), by_cell, strict=True):
        factor_kernels.add_transposed_times(*indicators.parts, own, 1, out)


def _by_rows(block: Block) -> np.ndarray | None:
    """The dense columns as a matrix of contiguous rows, if they are stored so and are many."""
    dense = block.dense
    is_so = isinstance(dense, np.ndarray) and dense.flags.f_contiguous and len(dense) >= _LEAST_ROW_COLUMNS
    return np.transpose(dense) if is_so else None


def _dense_times(block: Block, coefs: np.ndarray, shift: np.ndarray) -> np.ndarray:
    width = len(block.dense)
    results, slopes = np.empty((len(coefs), block.rows)), np.array(coefs[:, 1 : 1 + width], order="C")
    results[:] = coefs[:, :1]
    if width and block.compiled:
        from ooreg.blocks import dense_kernels

        if (rows := _by_rows(block)) is None:
            dense_kernels.add_times(addresses(block.dense), shift, slopes, np.empty((4, _STRIP)), results)
        else:
            for own, result in zip(slopes, results, strict=True):
                dense_kernels.add_rows_times(rows, shift, own, result)
    elif width:
        centred = block.dense_matrix() - shift[:width, None]
        for own, result in zip(slopes, results, strict=True):
            result += own @ centred
    return results


def add_transposed_times(
    block: Block, vector: np.ndarray, shift: np.ndarray, out: np.ndarray, *, power: int = 1
) -> None:
    """Add X'u to `out`; or the same for the entries of X to the `power` 2 or 4."""
    _add_dense_transposed_times(block, vector, shift, power, out)
    if block.sparse is None:
        return
    part = out[1 + len(block.dense) :]
    if factors := kernel_factors(block):
        _add_factors_transposed_times(factors, vector, power, part)
    elif block.engine is Engine.MKL and power == 1:
        part += mkl.times(block.sparse, vector, transposed=True)
    elif block.compiled:
        from ooreg.blocks import sparse_kernels

        sparse_kernels.add_transposed_times(*csr_parts(block.sparse), vector, power, part)
    else:
        part += vector @ (block.sparse if power == 1 else block.sparse.power(power))


def _add_dense_transposed_times(
    block: Block, vector: np.ndarray, shift: np.ndarray, power: int, out: np.ndarray
) -> None:
    width = len(block.dense)
    out[0] += vector.sum()
    if width and block.compiled:
        from ooreg.blocks import dense_kernels

        if (rows := _by_rows(block)) is not None:
            dense_kernels.add_rows_transposed_times(rows, shift, vector, power, out[1 : 1 + width])
        else:
            dense_kernels.add_transposed_times(addresses(block.dense), shift, vector, power, out[1 : 1 + width])
    elif width:
        centred = block.dense_matrix() - shift[:width, None]
        out[1 : 1 + width] += centred**power @ vector


def add_sums_and_squares(
    block: Block, weights: np.ndarray, shift: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> None:
    """`add_transposed_times` for the powers 1 and 2."""
    if _is_compiled_csr(block):
        from ooreg.blocks import sparse_kernels

        split = 1 + len(block.dense)
        sparse_kernels.add_sums_and_squares(*csr_parts(block.sparse), weights, sums[split:], squares[split:])
        block = replace(block, sparse=None)
    add_transposed_times(block, weights, shift, sums)
    add_transposed_times(block, weights, shift, squares, power=2)


def add_normal_times(
    block: Block, coef: np.ndarray, shift: np.ndarray, out: np.ndarray, plus: np.ndarray | None = None
) -> np.ndarray:
    """Add X'W (X v + `plus`) to `out`, and give what is in the brackets."""
    is_fused = _is_compiled_csr(block) and len(coef) <= _MOST_FUSED_SLOTS
    rest = replace(block, sparse=None) if is_fused else block
    vector = times(rest, coef, shift)
    if plus is not None:
        vector += plus
    if is_fused:
        from ooreg.blocks import sparse_kernels

        split = 1 + len(block.dense)
        sparse_kernels.add_normal_times(*csr_parts(block.sparse), weights_of(block), coef[split:], vector, out[split:])
    add_transposed_times(rest, vector if block.weights is None else vector * block.weights, shift, out)
    return vector


def _is_compiled_csr(block: Block) -> bool:
    return block.sparse is not None and block.factors is None and block.engine is Engine.COMPILED


def weights_of(block: Block) -> np.ndarray:
    """For a kernel, to which none mean that all are 1."""
    return _NONE if block.weights is None else block.weights


def _weighted_columns(block: Block, weights: np.ndarray | None) -> np.ndarray:
    """The addresses of the weights, the dense columns and y, for `dense_kernels.pack`."""
    return addresses([_NO_WEIGHTS if weights is None else weights], block.dense, [block.y])


def _aligned_panel(height: int, rows: int) -> np.ndarray:
    """Zeros whose rows start on cache lines, and are not a power of two apart, which would crowd the cache's sets."""
    return aligned(height, -(-rows // 16) * 16 + 8)


def panels(
    block: Block, shift: np.ndarray | None = None, *, weighted: bool = False, with_sparse: bool = True
) -> Iterator[tuple[slice, np.ndarray]]:
    """Cache-sized pieces of [X y], dense and transposed, scaled by the roots of the weights if `weighted`.

    `shift` has a last entry for y. Each piece is overwritten by the next, and its reader may overwrite it too.
    """
    width, sparse = len(block.dense), block.sparse if with_sparse else None
    height = 2 + width + (0 if sparse is None else sparse.shape[1])
    step = max(1, min(block.rows, max(_LEAST_PANEL_ROWS, _PANEL_CELLS // height)))
    shift = np.zeros(width + 1) if shift is None else shift
    root = np.sqrt(block.weights) if weighted and block.weights is not None else _NONE
    memory = _aligned_panel(height, step)
    columns = _weighted_columns(block, root if len(root) else None) if block.compiled else _NONE
    for start in range(0, block.rows, step):
        rows = slice(start, min(start + step, block.rows))
        panel = memory[:height, : rows.stop - start]
        if block.compiled:
            from ooreg.blocks import dense_kernels

            dense_kernels.pack(columns, start, panel.shape[1], shift, memory)
        else:
            panel[0], panel[1 + width] = 1.0, block.y[rows] - shift[width]
            np.subtract(block.dense_matrix(start, rows.stop), shift[:width, None], out=panel[1 : 1 + width])
            if len(root):
                panel[: 2 + width] *= root[rows]
        if sparse is not None:
            panel[-1] = panel[1 + width]
            _scatter(block, rows, root, memory[1 + width : height - 1])
        yield rows, panel


def sparse_panels(block: Block) -> Iterator[np.ndarray]:
    """The same of the sparse columns alone, always weighted."""
    height = block.sparse.shape[1]
    step = min(block.rows, max(_LEAST_PANEL_ROWS, _PANEL_CELLS // height))
    panel, root = _aligned_panel(height, step), np.sqrt(weights_of(block))
    for start in range(0, block.rows, step):
        rows = slice(start, min(start + step, block.rows))
        _scatter(block, rows, root, panel)
        yield panel[:, : rows.stop - start]


def _scatter(block: Block, rows: slice, root: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    if factors := kernel_factors(block):
        from ooreg.blocks import factor_kernels

        factor_kernels.scatter(*factors.parts, rows.start, rows.stop, root, out)
        return
    data, indices, indptr = csr_parts(block.sparse)
    indptr = indptr[rows.start : rows.stop + 1]
    if block.compiled:
        from ooreg.blocks import sparse_kernels

        sparse_kernels.scatter(data, indices, indptr, root[rows], out)
        return
    entries, places = slice(indptr[0], indptr[-1]), np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    out[indices[entries], places] = data[entries] * root[rows][places] if len(root) else data[entries]


def add_sparse_by_group(block: Block, groups: np.ndarray, out: np.ndarray) -> None:
    """Add each weighted row of S to its group's row of `out`."""
    if factors := kernel_factors(block):
        from ooreg.blocks import factor_kernels

        factor_kernels.add_by_group(*factors.parts, groups, weights_of(block), out)
    elif block.compiled:
        from ooreg.blocks import sparse_kernels

        sparse_kernels.add_by_group(*csr_parts(block.sparse), groups, weights_of(block), out)
    else:
        data, indices, indptr = csr_parts(block.sparse)
        rows = np.repeat(np.arange(block.rows), np.diff(indptr))
        np.add.at(out, (groups[rows], indices), data if block.weights is None else data * block.weights[rows])


def times_matrix(block: Block, matrix: np.ndarray, shift: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """X M, some rows at a time, for a matrix with a row for each slot."""
    split = 1 + len(block.dense)
    step = max(16, 8 * _PANEL_CELLS // max(matrix.shape[1], split))
    factors = kernel_factors(block)
    if factors and split <= _MOST_KERNEL_DENSE and matrix.shape[1] <= _MOST_KERNEL_OUTPUTS:
        yield from _factors_times_matrix(block, factors, matrix, shift, step)
        return
    for start in range(0, block.rows, step):
        rows = slice(start, min(start + step, block.rows))
        product = (block.dense_matrix(start, rows.stop).T - shift[: split - 1]) @ matrix[1:split] + matrix[0]
        if factors:
            product += factors.take(np.arange(start, rows.stop)).as_sparse() @ matrix[split:]
        elif block.sparse is not None:
            product += block.sparse[rows] @ matrix[split:]
        yield rows, product


def _factors_times_matrix(
    block: Block, factors: Factors, matrix: np.ndarray, shift: np.ndarray, step: int
) -> Iterator[tuple[slice, np.ndarray]]:
    from ooreg.blocks import factor_kernels

    width, columns = matrix.shape[1], addresses(block.dense)
    padded = aligned(len(matrix), width + -width % LANES)
    padded[:, :width] = matrix
    for start in range(0, block.rows, step):
        product = np.empty((min(step, block.rows - start), width))
        factor_kernels.times_matrix(*factors.parts, columns, shift, padded, start, product)
        yield slice(start, start + len(product)), product


def quadratic_form(block: Block, matrix: np.ndarray, shift: np.ndarray, *, is_root: bool) -> np.ndarray:
    """x'Mx for each row x; or, if `is_root`, x'MM'x."""
    result, split = np.empty(block.rows), 1 + len(block.dense)
    if is_root:
        for rows, product in times_matrix(block, matrix, shift):
            result[rows] = np.einsum("ij,ij->i", product, product)
        return result
    left = matrix[:, :split].copy()
    left[split:] *= 2
    for rows, product in times_matrix(block, left, shift):
        if block.compiled:
            from ooreg.blocks import dense_kernels

            dense_kernels.row_products(addresses(block.dense), shift, rows.start, product, result[rows])
        else:
            centred = block.dense_matrix(rows.start, rows.stop) - shift[: split - 1, None]
            result[rows] = product[:, 0] + np.einsum("ij,ji->i", product[:, 1:], centred)
    if factors := kernel_factors(block):
        from ooreg.blocks import factor_kernels

        factor_kernels.add_quadratic(*factors.parts, matrix, split, result)
    elif block.sparse is not None:
        from ooreg.blocks import sparse_kernels

        sparse_kernels.add_quadratic(*csr_parts(block.sparse), matrix[split:, split:], result)
    return result
