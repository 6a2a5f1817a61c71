"""Sums over pairs of levels or columns, kept sparse and within a budget."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.products import sparse_gram
from ooreg.errors import BudgetError
from ooreg.options import format_bytes

_ENTRY_BYTES = 12
_LEAST_PENDING = 1 << 21


@dataclass
class PairSums:
    shape: tuple[int, int]
    budget: int
    summed: Any = None
    """A CSR array."""
    pending: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]] = field(default_factory=list)
    """Rows, columns and values (None for ones) that are summed once there are enough of them."""

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | None) -> None:
        self.pending.append((rows, columns, values))
        self._sum_if_due()

    def add_gram(self, block: Block) -> None:
        lengths = np.diff(block.sparse.indptr).astype(np.float64)
        self._check(lengths.max() ** 2)
        pieces = min(block.rows, int(_ENTRY_BYTES * (lengths @ lengths)) // self.budget + 1)
        for rows in np.array_split(np.arange(block.rows), pieces):
            product = sparse_gram(block if pieces == 1 else block.take(rows)).tocoo()
            self.add(product.row, product.col, product.data)

    def __iadd__(self, other: PairSums) -> PairSums:
        self.pending += other.pending
        if other.summed is not None:
            self.summed = other.summed if self.summed is None else self.summed + other.summed
            self._check(self.summed.nnz)
        self._sum_if_due()
        return self

    def _sum_if_due(self) -> None:
        held = 0 if self.summed is None else self.summed.nnz
        if sum(len(part[0]) for part in self.pending) > min(max(_LEAST_PENDING, held), self.budget // _ENTRY_BYTES):
            self.matrix()

    def matrix(self) -> Any:
        from scipy.sparse import coo_array

        if self.pending:
            rows, columns = (np.concatenate([part[axis] for part in self.pending]) for axis in (0, 1))
            values = np.concatenate([np.ones(len(row)) if value is None else value for row, _, value in self.pending])
            self.pending = []
            new = coo_array((values, (rows, columns)), self.shape).tocsr()
            del rows, columns, values
            self.summed = new if self.summed is None else self.summed + new
            self._check(self.summed.nnz)
        return self.summed

    def diagonal(self) -> np.ndarray:
        return self.matrix().diagonal()

    def _check(self, entries: float) -> None:
        if _ENTRY_BYTES * entries > self.budget:
            raise BudgetError(
                f"The sparse cross-tabulation has over {entries:,.0f} entries, more than its share "
                f"({format_bytes(self.budget)}) of the budget. Raise memory=."
            )
