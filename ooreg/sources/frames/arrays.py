"""`X` with its per-row arrays, held in memory or given by an iterator."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ooreg.blocks.block import csr_parts
from ooreg.errors import DataError, listing
from ooreg.sources.base import Kind, column_of, is_a
from ooreg.sources.frames.matrices import ColumnMatrix, Matrix, SparseMatrix, array_matrix, is_sparse
from ooreg.sources.frames.table import Frame, all_missing, check_alignment, first_type, is_frame, to_arrow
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
    keys = [name for name in frame.keys if name not in frame.index_names]
    columns = [frame.column(name) for name in keys]
    unnamed = list(frame.keys.values()) == list(range(len(columns)))
    names = tuple(f"x{name}" if unnamed else name for name in keys)
    if any(is_a(column, "pandas.arrays", "SparseArray") for column in columns):
        return _from_sparse_columns(columns, names)
    single = any(first_type([frame.describe(name)]).single for name in keys)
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
    length = count = None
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
        vectors = dict(zip(_BLOCK_PARTS, block[1:], strict=False))
        responses = list(response_columns(vectors.get("y")).values())
        if with_response and len(responses) != (count := len(responses) if count is None else count):
            raise DataError(f"y has another number of columns in {origin} than in the first.")
        yield matrix_frame(block[0], vectors | as_responses(responses), origin)


def response_columns(y: Any) -> dict[Any, Any]:
    """The columns of a `y` that has several, by name or else by position. Nothing for any other."""
    if is_a(y, "pandas", "DataFrame") or is_a(y, "dask.dataframe", "DataFrame"):
        if len(set(y.columns)) < len(y.columns):
            raise DataError(f"The columns of y need different names, unlike {listing(list(y.columns))}.")
        columns = {name: y[name] for name in y.columns}
    elif is_frame(y):
        frame = Frame.of(y, "y")
        columns = {name: frame.column(name) for name in frame.keys}
    else:
        y = y.toarray() if is_sparse(y) else np.asarray(y) if isinstance(y, list) and y and np.ndim(y[0]) == 1 else y
        columns = {index: y[:, index] for index in range(y.shape[1])} if getattr(y, "ndim", 1) == 2 else {}
    return columns if len(columns) > 1 else {}


def as_responses(columns: Iterable[Any]) -> dict[str, Any]:
    """As the per-row arrays y, y1, y2 and so on."""
    return {f"y{number or ''}": column for number, column in enumerate(columns)}
