"""A caller's `X`: dense, sparse or a frame of numbers, sliced by rows and never changed."""

from __future__ import annotations

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooreg.blocks.block import csr_view
from ooreg.errors import DataError
from ooreg.sources.base import MatrixInfo, is_a


class Matrix(ABC):
    @property
    @abstractmethod
    def rows(self) -> int: ...

    @abstractmethod
    def info(self) -> MatrixInfo: ...

    @abstractmethod
    def slice(self, start: int, stop: int) -> Matrix:
        """Some rows, without a copy."""

    @abstractmethod
    def read(self) -> tuple[Any, bool]:
        """A float64 array or canonical CSR array, and whether it is a view of the caller's own."""

    def release(self) -> None:  # noqa: B027 - only a mapped file has anything to release
        """Give back the memory that reading took."""


@dataclass(frozen=True)
class DenseMatrix(Matrix):
    array: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.array)

    def info(self) -> MatrixInfo:
        width = self.array.shape[1]
        return MatrixInfo(width, None, False, _is_single(self.array.dtype), width)

    def slice(self, start: int, stop: int) -> Matrix:
        return DenseMatrix(self.array[start:stop])

    def read(self) -> tuple[Any, bool]:
        if isinstance(self.array, np.ma.MaskedArray):
            return np.ma.filled(self.array.astype(np.float64), np.nan), False
        values = np.asarray(self.array)
        if values.dtype == object:
            import pandas as pd

            values = np.where(pd.isna(values), np.nan, values)
        try:
            values = np.require(values, np.float64, ["A"])
        except (TypeError, ValueError) as error:
            raise DataError(f"X must hold numbers: {error}. For factors, use a formula.") from None
        return values, np.may_share_memory(values, self.array)

    def release(self) -> None:
        # Pages of a shared mapping can be dropped without loss; left alone they count as the process's memory.
        mapping = getattr(self.array, "_mmap", None)
        if mapping is not None and getattr(self.array, "mode", "c") != "c" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class SparseMatrix(Matrix):
    """CSR arrays. `indptr` may start above zero: `data` and `indices` begin at its first value."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    width: int
    owned: bool = False
    names: tuple[str, ...] | None = None

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    def info(self) -> MatrixInfo:
        return MatrixInfo(self.width, self.names, True, _is_single(self.data.dtype), len(self.data) / max(self.rows, 1))

    def slice(self, start: int, stop: int) -> Matrix:
        indptr = self.indptr[start : stop + 1]
        first, last = indptr[0] - self.indptr[0], indptr[-1] - self.indptr[0]
        return SparseMatrix(self.data[first:last], self.indices[first:last], indptr, self.width, self.owned, self.names)

    def read(self) -> tuple[Any, bool]:
        data = np.require(self.data, np.float64, ["A", "C"])
        indices = np.require(self.indices, requirements=["A", "C"])
        indptr = (self.indptr - self.indptr[0]).astype(indices.dtype, copy=False)
        # The compiled kernels trust these arrays, so a corrupt matrix must stop here.
        outside = len(indices) > 0 and indices.view(f"u{indices.itemsize}").max() >= self.width
        if outside or indptr[-1] != len(indices) or len(data) != len(indices) or (np.diff(indptr) < 0).any():
            raise DataError("X is a corrupt sparse matrix: its indices do not agree with its shape.")
        block = csr_view(data, indices, indptr, self.width)
        if block.has_canonical_format:
            return block, data is self.data and not self.owned
        block = block.copy()
        block.sum_duplicates()
        return block, False


@dataclass(frozen=True)
class ColumnMatrix(Matrix):
    """The columns of a frame, put side by side one batch at a time."""

    columns: Sequence[Any]
    names: tuple[str, ...]
    length: int
    single: bool
    numbers: Callable[[Any, str], np.ndarray]

    @property
    def rows(self) -> int:
        return self.length

    def info(self) -> MatrixInfo:
        return MatrixInfo(len(self.names), self.names, False, self.single, len(self.names))

    def slice(self, start: int, stop: int) -> Matrix:
        columns = [column[start:stop] for column in self.columns]
        return ColumnMatrix(columns, self.names, min(stop, self.length) - start, self.single, self.numbers)

    def read(self) -> tuple[Any, bool]:
        values = np.empty((len(self.names), self.length))
        for row, column, name in zip(values, self.columns, self.names, strict=True):
            row[:] = self.numbers(column, name)
        return values.T, False


def is_sparse(value: Any) -> bool:
    return is_a(value, "scipy.sparse", "sparray", "spmatrix")


def array_matrix(value: Any) -> Matrix:
    """`X` from a NumPy array, a nested list, or any SciPy (or pydata) sparse container."""
    if hasattr(value, "to_scipy_sparse"):
        value = value.to_scipy_sparse()
    if not is_sparse(value):
        try:
            value = value if isinstance(value, np.memmap | np.ma.MaskedArray) else np.asarray(value)
        except ValueError as error:
            raise DataError(f"X must be rectangular: {error}") from None
    if value.ndim == 1:
        value = value.reshape((value.shape[0], 1))
    if value.ndim != 2:
        raise DataError(f"X must have rows and columns, but has the shape {value.shape}.")
    if value.dtype.kind not in "biufO":
        raise DataError(f"X must hold real numbers, not {value.dtype}. For factors and dates, use a formula.")
    if not is_sparse(value):
        return DenseMatrix(value)
    if value.format == "coo" and value.dtype.kind != "f":
        value = value.astype(np.float64)
    rows = value.tocsr()
    used = slice(rows.indptr[0], rows.indptr[-1])
    return SparseMatrix(rows.data[used], rows.indices[used], rows.indptr, rows.shape[1])


def _is_single(dtype: np.dtype) -> bool:
    return dtype.kind == "f" and dtype.itemsize < 8
