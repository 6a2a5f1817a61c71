"""The rows of a working set, gathered by column: in memory, or in mapped files if they are too many."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ooreg.blocks import lapack
from ooreg.blocks.block import Block, csr_parts
from ooreg.optimize.lasso.problem import Host
from ooreg.passes.working_set import GatherPass, Pieces, Selected
from ooreg.storage.mapped import Mapped

MOST_ROWS = 1 << 32
_PANEL_CELLS, _LEAST_PANEL_ROWS = 1 << 16, 256
_LEAST_SHARE_COST, _MOST_SHARES = 1e6, 16
"""Handing a thread less than so many nanoseconds of work does not pay."""
_TASKS_AT_LEAST = 8
"""A gather's state is the rows of one task, and data that is near the budget has at least so many."""
# Rough nanoseconds for a Gram matrix: by BLAS, for each cell and each product; else for each entry and each pair.
_CELL_COST, _PRODUCT_COST, _ENTRY_COST, _PAIR_COST = 0.5, 0.03, 5.0, 1.0


@functools.cache
def _kernels() -> ModuleType:
    from ooreg.optimize import coordinate_kernels

    return coordinate_kernels


@dataclass(frozen=True)
class HeldColumns:
    table: np.ndarray
    """See `coordinate_kernels`. A fourth column has the number of each column's buffer; they ascend."""
    buffers: tuple[np.ndarray | Mapped, ...]
    rows: int
    longest_row: int
    """No row has more entries."""
    host: Host | None = None
    """Where idle threads may share the products that treat each column apart."""

    def take(self, columns: np.ndarray) -> HeldColumns:
        return HeldColumns(self.table[columns], self.buffers, self.rows, self.longest_row, self.host)

    @property
    def is_mapped(self) -> bool:
        return any(isinstance(buffer, Mapped) for buffer in self.buffers)

    @functools.cached_property
    def entries(self) -> int:
        return int(self.table[:, 2].sum())

    @functools.cached_property
    def cost(self) -> float:
        """Rough nanoseconds for a sweep. A dense column takes a quarter of the time for each entry."""
        return float(self.table[:, 2] @ np.where(self.table[:, 1], 2.0, 0.5))

    def _parts(self) -> Iterator[slice]:
        """The columns of each buffer in turn, so that only one file at a time takes memory."""
        if len(self.buffers) == 1 and isinstance(self.buffers[0], np.ndarray):
            yield slice(None)
            return
        ends = np.searchsorted(self.table[:, 3], np.arange(len(self.buffers) + 1)).tolist()
        for buffer, (start, stop) in zip(self.buffers, itertools.pairwise(ends), strict=True):
            yield slice(start, stop)
            if isinstance(buffer, Mapped) and stop > start:
                buffer.release()

    def times(self, coef: np.ndarray, constant: float, out: np.ndarray) -> None:
        out.fill(constant)
        for part in self._parts():
            _kernels().add_times(self.table[part], coef[part], out)

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        return self._each_column(_kernels().transposed_times, vector, np.empty(len(self.table)))

    def moments(self, weights: np.ndarray) -> np.ndarray:
        return self._each_column(_kernels().moments, weights, np.empty((len(self.table), 2)))

    def _each_column(self, kernel: Callable[..., None], vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        for part in self._parts():
            table, own = self.table[part], out[part]
            if self.host is None or self.cost < 2 * _LEAST_SHARE_COST or not len(table):
                kernel(table, vector, own)
                continue
            ends = np.cumsum(table[:, 2])
            count = min(_MOST_SHARES, int(self.cost / _LEAST_SHARE_COST))
            shares = np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)[1:-1])
            jobs = list(zip(np.split(table, shares), itertools.repeat(vector), np.split(own, shares), strict=False))
            self.host.compute(lambda index, _: kernel(*jobs[index]), count, count)  # noqa: B023 - called at once
        return out

    def sweep(self, terms: np.ndarray, coef: np.ndarray, *rest: np.ndarray | float) -> float:
        sweep = _kernels().sweep_columns
        return max(sweep(self.table[part], terms[part], coef[part], *rest) for part in self._parts())

    @property
    def gram_costs(self) -> tuple[float, float]:
        """By BLAS, and by pairs of entries."""
        width, entries = len(self.table), self.entries
        by_blas = self.rows * width * (_CELL_COST + _PRODUCT_COST * width) + entries
        return by_blas, entries * (_ENTRY_COST + _PAIR_COST * entries / self.rows / 2)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X'WX, after a column of ones."""
        width, (by_blas, by_pairs) = len(self.table), self.gram_costs
        most = min(width, self.longest_row)
        step = min(self.rows, max(_LEAST_PANEL_ROWS, _PANEL_CELLS // max(1, width if by_blas < by_pairs else most)))
        half, cursors = np.zeros((width, width)), np.zeros(width, np.int64)
        panel = np.empty((width, step if by_blas < by_pairs else 0))
        for start in range(0, self.rows, step):
            root = np.sqrt(weights[start : start + step])
            if by_blas < by_pairs:
                _kernels().fill_panel(self.table, cursors, start, root, panel)
                lapack.add_outer(panel[:, : len(root)], half)
            else:
                _kernels().add_pairs(self.table, cursors, start, root, most, half)
        gram = np.empty((width + 1, width + 1))
        np.add(half, half.T, out=gram[1:, 1:])
        gram.flat[:: width + 2] = weights.sum(), *np.diag(half)
        gram[0, 1:] = gram[1:, 0] = self.transposed_times(weights)
        return gram


@dataclass(frozen=True)
class Gathered:
    columns: np.ndarray
    """Which of the problem's, in the order in which they are held."""
    held: HeldColumns
    vectors: Block
    """The response, weights, offset and folds."""


def column_bytes(rows: Selected) -> np.ndarray:
    """What each column takes when it is held."""
    entries, dense = rows.selection.entries, rows.shape.dense
    return np.concatenate([8 * entries[:dense], 12 * entries[dense:]])


def gather(rows: Selected, columns: np.ndarray, *, mapped: bool, earlier: Gathered | None = None) -> Gathered:
    """One pass for these columns, which ascend. For a moment they are held twice: by rows, and by columns."""
    own = rows.take(columns)
    pieces = own.run(GatherPass(earlier is None, int(column_bytes(own).sum()) // _TASKS_AT_LEAST))
    vectors = _vectors(pieces) if earlier is None else earlier.vectors
    count, entries, dense = vectors.rows, own.selection.entries, own.shape.dense
    longest = dense + max((int(np.diff(piece.indptr).max()) for piece in pieces.sparse), default=0)
    starts = np.cumsum(entries) - entries
    buffer = _by_columns(pieces, count, dense, starts, int(entries.sum()))
    kept = Mapped(buffer) if mapped else buffer
    address = (kept.vector if isinstance(kept, Mapped) else kept).ctypes.data
    numbers = address + 8 * entries.sum() + 4 * (starts - dense * count)
    numbers[:dense] = 0
    before = () if earlier is None else earlier.held.buffers
    table = np.column_stack([address + 8 * starts, numbers, entries, np.full(len(starts), len(before))])
    if earlier is not None:
        table, columns = np.vstack([earlier.held.table, table]), np.append(earlier.columns, columns)
        longest += earlier.held.longest_row
    return Gathered(columns, HeldColumns(table, (*before, kept), count, longest), vectors)


def _vectors(pieces: Pieces) -> Block:
    joined = {name: np.concatenate(pieces.vectors.pop(name)) for name in list(pieces.vectors)}
    block = Block((), None, joined["y"], joined.get("weights"), joined.get("offset"))
    return replace(block, folds=(joined["folds"].astype(np.int16),)) if "folds" in joined else block


def _by_columns(pieces: Pieces, rows: int, dense: int, starts: np.ndarray, entries: int) -> np.ndarray:
    """The values of each column in turn, and then the sparse columns' row numbers. The pieces are used up."""
    buffer = np.empty(entries + (entries - dense * rows) // 2 + 2)  # A row number is read as the half of a word.
    numbers, matrix = buffer[entries:].view(np.uint32), buffer[: dense * rows].reshape(dense, rows)
    cursors, first = starts[dense:] - dense * rows, 0
    while pieces.dense:
        piece = pieces.dense.pop(0)
        matrix[:, first : first + piece.shape[1]] = piece
        if pieces.sparse:
            _kernels().distribute(*csr_parts(pieces.sparse.pop(0)), first, cursors, buffer[dense * rows :], numbers)
        first += piece.shape[1]
    return buffer
