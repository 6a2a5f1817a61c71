"""`X` with its per-row arrays, held in memory, by Dask or by an iterator."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ooreg.blocks.block import csr_parts
from ooreg.errors import DataError, listing
from ooreg.sources.base import Column, Deferred, Kind, MatrixInfo, Partition, Plan, Sizing, Table, Use, column_of
from ooreg.sources.frames import Frame, all_missing, check_alignment, first_type, is_a, is_frame, to_arrow
from ooreg.sources.matrices import ColumnMatrix, Matrix, SparseMatrix, array_matrix, is_sparse
from ooreg.sources.values import as_numbers

_BLOCK_PARTS = ("y", "weights")


def matrix_frame(x: Any, vectors: Mapping[str, Any], origin: str) -> Frame:
    check_alignment({"X": x, **vectors})
    vectors = {name: vector.toarray() if is_sparse(vector) else vector for name, vector in vectors.items()}
    return Frame.of(vectors, origin, _matrix(x))


def _matrix(x: Any) -> Matrix:
    if is_a(x, "pandas", "Series") or is_a(x, "polars", "Series"):
        x = {"x0" if x.name in (None, "") else x.name: x}
    if not is_frame(x):
        return array_matrix(x)
    frame = Frame.of(x, "X")
    columns = [frame.column(name) for name in frame.keys]
    unnamed = list(frame.keys.values()) == list(range(len(columns)))
    names = tuple(f"x{name}" if unnamed else name for name in frame.keys)
    if any(is_a(column, "pandas.arrays", "SparseArray") for column in columns):
        return _from_sparse_columns(columns, names)
    single = any(first_type([frame.describe(name)]).single for name in frame.keys)
    return ColumnMatrix(columns, names, frame.rows, single, _numbers)


def _numbers(column: Any, name: str) -> np.ndarray:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf" and not np.ma.isMaskedArray(column):
        return column
    array = to_arrow(column, name, "X")
    if all_missing(array):
        return np.full(len(array), np.nan)
    if first_type([column_of(name, array.type, "X")]).kind is Kind.FACTOR:
        raise DataError(f"Column {name!r} of X holds text or categories. For factors, use a formula: ooreg.lm or glm.")
    return as_numbers(array)


def _from_sparse_columns(columns: Sequence[Any], names: tuple[str, ...]) -> Matrix:
    from scipy.sparse import csc_array

    places, values = [], []
    for column, name in zip(columns, names, strict=True):
        if is_a(column, "pandas.arrays", "SparseArray") and np.array_equal(column.fill_value, 0):
            places.append(column.sp_index.indices)
            values.append(column.sp_values.astype(np.float64))
        else:
            dense = _numbers(column, name).astype(np.float64)
            places.append(np.flatnonzero(dense))
            values.append(dense[places[-1]])
    starts = np.cumsum([0, *map(len, places)])
    rows = csc_array((np.concatenate(values), np.concatenate(places), starts), (len(columns[0]), len(names))).tocsr()
    return SparseMatrix(*csr_parts(rows), len(names), owned=True, names=names)


def block_frames(blocks: Iterable[Any], *, with_response: bool) -> Iterator[Frame]:
    """Frames from an iterator of `(X, y)` or `(X, y, weights)`; for prediction, bare blocks of `X` will do."""
    length = None
    names: tuple[str, ...] = ()
    for number, block in enumerate(blocks):
        origin = f"block {number} of the iterator"
        if not isinstance(block, tuple | list) and not with_response:
            block = (block,)
        elif not isinstance(block, tuple | list) or len(block) not in (2, 3):
            raise DataError(f"Expected (X, y) or (X, y, weights) as {origin}, not {type(block).__name__}.")
        block = block[:2] if len(block) == 3 and block[2] is None else block
        if length not in (None, len(block)):
            raise DataError(f"Either every block has weights or none has, but {origin} differs from the first.")
        length = len(block)
        own = tuple(Frame.of(block[0], origin).keys) if is_frame(block[0]) else None
        if own and own != (names := names or own):
            raise DataError(f"X has the columns {listing(own)} in {origin}, but {listing(names)} before.")
        yield matrix_frame(block[0], dict(zip(_BLOCK_PARTS, block[1:], strict=False)), origin)


def is_dask(value: Any) -> bool:
    return is_a(value, "dask.array", "Array") or is_a(value, "dask.dataframe", "DataFrame", "Series")


class DaskMatrixTable(Table):
    """A Dask array (dense or sparse blocks) or frame as `X`, with per-row arrays cut to match its blocks."""

    slow = True

    def __init__(self, x: Any, vectors: Mapping[str, Any], client: Any) -> None:
        self.collection, self._vectors, self._client = x, vectors, client
        self.names = list(vectors)
        self._lengths = _block_lengths(x)
        blocks = _row_blocks(x)
        pieces = [self._cut(name, vector, blocks) for name, vector in vectors.items()]
        self._values = [(*(piece[index] for piece in pieces), *row) for index, row in enumerate(blocks)]
        self.matrix, self._columns = self._look_at_first_rows()

    def _cut(self, name: str, vector: Any, blocks: Sequence[Sequence[Any]]) -> list[Any]:
        import dask

        if is_dask(vector):
            own = _block_lengths(vector)
            if (own is None or self._lengths is None or own == self._lengths) and len(_row_blocks(vector)) == len(
                blocks
            ):
                return _one_per_row(vector)
            vector = vector.to_dask_array(lengths=True) if hasattr(vector, "to_dask_array") else vector.copy()
            vector = vector.compute_chunk_sizes() if np.isnan(vector.shape[0]) else vector
        else:
            vector = Frame.of({name: vector}, "the per-row arrays").column(name)
        if self._lengths is None:
            self._lengths = list(dask.compute(*(row[0].shape[0] for row in blocks), scheduler=self._client))
        if len(vector) != sum(self._lengths):
            raise DataError(f"X has {sum(self._lengths):,} rows, but {name} has {len(vector):,}.")
        if is_dask(vector):
            return _one_per_row(vector.rechunk({0: tuple(self._lengths)}))
        stops = np.cumsum(self._lengths).tolist()
        return [vector[stop - length : stop] for length, stop in zip(self._lengths, stops, strict=True)]

    def _look_at_first_rows(self) -> tuple[MatrixInfo, dict[str, Column]]:
        """A collection's own metadata often calls sparse blocks dense, so ask a block, where it lies."""
        import dask

        for index, values in enumerate(self._values):
            rows, info, columns = dask.delayed(_description)(self.names, index, *values).compute(scheduler=self._client)
            if rows:
                break
        return info, columns

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: self._columns[name] for name in uses}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        build = functools.partial(_dask_partition, tuple(self.names), tuple(uses), sizing.batch_rows)
        return Plan(
            [
                Deferred(
                    values, functools.partial(build, index), None if self._lengths is None else self._lengths[index]
                )
                for index, values in enumerate(self._values)
            ]
        )

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(self.collection, dict(self._vectors))


def _block_lengths(collection: Any) -> list[int] | None:
    lengths: Any = collection.chunks[0] if is_a(collection, "dask.array", "Array") else [np.nan]
    return None if np.isnan(lengths).any() else list(lengths)


def _row_blocks(collection: Any) -> list[list[Any]]:
    blocks = collection.to_delayed()
    if isinstance(blocks, np.ndarray):
        if blocks.ndim not in (1, 2):
            raise DataError(f"A Dask array must have rows and columns, but has the shape {collection.shape}.")
        return [list(row) for row in blocks.reshape(len(blocks), -1)]
    return [[block] for block in blocks]


def _one_per_row(collection: Any) -> list[Any]:
    """The blocks themselves where possible: each wrapped one would bring a graph of its own for Dask to merge."""
    import dask

    return [row[0] if len(row) == 1 else dask.delayed(_side_by_side)(row) for row in _row_blocks(collection)]


def _side_by_side(blocks: Sequence[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    blocks = [block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block for block in blocks]
    if any(map(is_sparse, blocks)):
        from scipy.sparse import csr_array, hstack

        return hstack([csr_array(block) for block in blocks], format="csr")
    return np.hstack(blocks)


def _dask_frame(names: Sequence[str], index: int, *values: Any) -> Frame:
    vectors = dict(zip(names, values, strict=False))
    return matrix_frame(_side_by_side(values[len(names) :]), vectors, f"block {index} of the Dask collection")


def _description(names: Sequence[str], index: int, *values: Any) -> tuple[int, MatrixInfo, dict[str, Column]]:
    frame = _dask_frame(names, index, *values)
    assert frame.matrix is not None
    return frame.rows, frame.matrix.info(), {name: first_type([frame.describe(name)]) for name in names}


def _dask_partition(names: Sequence[str], used: Sequence[str], batch_rows: int, index: int, *values: Any) -> Partition:
    frame = _dask_frame(names, index, *values)
    return frame.part(used, 0, frame.rows, batch_rows)
