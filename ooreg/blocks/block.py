"""A block: some complete rows of a model, ready for arithmetic.

Its columns are numbered in *slots*: slot 0 is a column of ones, then come the dense columns, then the sparse ones.
A factor takes one sparse slot for every level and one stored entry for every row, so it is never expanded, and the
choice of a baseline can wait until the data has been read. A *shift* is a vector subtracted from the dense columns.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.factors import Factors

LANES = 8
"""The doubles in a cache line, and in the widest vector register. Kernels take columns so many at a time."""


class Engine(enum.Enum):
    PLAIN = "NumPy and SciPy, for data too small to repay loading the kernels"
    COMPILED = "the compiled kernels"
    MKL = "the compiled kernels, with MKL for sparse products"


@dataclass(frozen=True)
class Shape:
    dense: int
    sparse: int
    entries: float = 0.0
    """Stored sparse entries in a typical row."""
    partners: tuple[tuple[int, int, int], ...] = field(default=(), compare=False)
    """For each number within levels whose indicators are slots too: where both start among the sparse, and how many."""

    @property
    def slots(self) -> int:
        return 1 + self.dense + self.sparse

    @property
    def row_values(self) -> float:
        """The numbers that one row holds, with its response."""
        return 1 + self.dense + 1.5 * self.entries

    @property
    def gram_row_cost(self) -> float:
        """Rough nanoseconds to read a row and add it to a Gram matrix."""
        return 8 * self.row_values + self.dense**2 / 30 + min(self.entries**2, self.sparse**2 / 30)


@dataclass(frozen=True)
class Block:
    dense: Sequence[np.ndarray] | np.ndarray
    """Float64 columns: a list of vectors, or the rows of a matrix."""
    sparse: Any
    """A canonical float64 CSR array, or None. A formula's is made by `Factors.as_sparse`."""
    y: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    clusters: tuple[np.ndarray, ...] = ()
    effects: tuple[np.ndarray, ...] = ()
    """Level codes of the absorbed factors."""
    folds: tuple[np.ndarray, ...] = ()
    engine: Engine = Engine.PLAIN
    slopes: tuple[np.ndarray, ...] = ()
    """The variables of the last effects, which are varying slopes."""
    groups: tuple[np.ndarray, ...] = ()
    """The codes of the groups that each have a model, if there are such."""
    responses: tuple[np.ndarray, ...] = ()
    """Those after `y`, where a linear model has several."""

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def effect_values(self) -> tuple[np.ndarray | None, ...]:
        """What multiplies each effect; None for ones."""
        return (None,) * (len(self.effects) - len(self.slopes)) + self.slopes

    @property
    def compiled(self) -> bool:
        return self.engine is not Engine.PLAIN

    @property
    def factors(self) -> Factors | None:
        """The sparse columns as codes, if they come from factors."""
        return getattr(self.sparse, "factors", None)

    @property
    def slots(self) -> int:
        return 1 + len(self.dense) + (0 if self.sparse is None else self.sparse.shape[1])

    def dense_matrix(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Some rows of the dense columns, one column to a row of the result. It may be a view."""
        if isinstance(self.dense, np.ndarray):
            return self.dense[:, start:stop]
        rows = len(self.y[start:stop])
        return np.array([column[start:stop] for column in self.dense]).reshape(len(self.dense), rows)

    def take(self, rows: np.ndarray) -> Block:
        """A copy of the rows at these positions."""
        vectors = {name: getattr(self, name) for name in ("y", "weights", "offset", "trials")}
        if self.factors is not None:
            sparse = self.factors.take(np.arange(self.rows)[rows] if isinstance(rows, slice) else rows).as_sparse()
        else:
            sparse = None if self.sparse is None else self.sparse[rows]
        return replace(
            self,
            dense=self.dense[:, rows] if isinstance(self.dense, np.ndarray) else [c[rows] for c in self.dense],
            sparse=sparse,
            clusters=tuple(codes[rows] for codes in self.clusters),
            effects=tuple(codes[rows] for codes in self.effects),
            folds=tuple(codes[rows] for codes in self.folds),
            slopes=tuple(values[rows] for values in self.slopes),
            groups=tuple(codes[rows] for codes in self.groups),
            responses=tuple(values[rows] for values in self.responses),
            **{name: vector[rows] for name, vector in vectors.items() if vector is not None},
        )

    def pieces(self, most_rows: int) -> Iterator[Block]:
        step = max(1, most_rows)
        for start in range(0, self.rows, step):
            yield self if step >= self.rows else self.take(np.arange(start, min(start + step, self.rows)))

    def nbytes(self, *, with_regressors: bool = True) -> int:
        vectors = [self.y, self.weights, self.offset, self.trials, *self.clusters, *self.effects, *self.folds]
        size = sum(
            vector.nbytes for vector in (*vectors, *self.slopes, *self.groups, *self.responses) if vector is not None
        )
        if self.factors is not None:
            size += self.factors.nbytes
        elif self.sparse is not None:
            size += self.sparse.indptr.nbytes + with_regressors * (self.sparse.data.nbytes + self.sparse.indices.nbytes)
        if not with_regressors:
            return size
        return size + (self.dense.nbytes if isinstance(self.dense, np.ndarray) else sum(c.nbytes for c in self.dense))


def addresses(*groups: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """For each column, its address and its stride in bytes: how a kernel reads columns where they lie."""
    parts = []
    for columns in groups:
        if isinstance(columns, np.ndarray):
            part = np.full((len(columns), 2), columns.strides[1], np.int64)
            part[:, 0] = columns.ctypes.data + columns.strides[0] * np.arange(len(columns))
        else:
            part = np.array([(column.ctypes.data, column.strides[0]) for column in columns], np.int64).reshape(-1, 2)
        parts.append(part)
    return np.concatenate(parts)


def csr_view(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    """A CSR array over these very arrays. SciPy's constructor would copy a small view of a large array."""
    from scipy.sparse import csr_array

    matrix = csr_array((len(indptr) - 1, width))
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def csr_parts(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.data, matrix.indices, matrix.indptr


def aligned(height: int, length: int, allocate: Any = np.zeros) -> np.ndarray:
    """A matrix of doubles that starts on a cache line."""
    memory = allocate(height * length + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + height * length].reshape(height, length)
