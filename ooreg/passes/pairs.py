"""Sums over pairs of levels or columns, kept sparse and within a budget."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.gram import sparse_gram
from ooreg.errors import BudgetError
from ooreg.linalg.tables import ENTRY_BYTES, entries_of, tabulate
from ooreg.options import format_bytes

_LEAST_PENDING = 1 << 21
_PENDING_PER_LEVEL = 12
"""With fewer entries than this for each level, few repeat, and summing them early would save no memory."""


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
        pieces = min(block.rows, int(ENTRY_BYTES * (lengths @ lengths)) // self.budget + 1)
        for rows in np.array_split(np.arange(block.rows), pieces):
            product = sparse_gram(block if pieces == 1 else block.take(rows)).tocoo()
            self.add(product.row, product.col, product.data)

    def __iadd__(self, other: PairSums) -> PairSums:
        self.pending += other.pending
        if self.summed is None:
            self.summed = other.summed
        elif other.summed is not None:
            self.pending.append(entries_of(other.summed))
        self._sum_if_due()
        return self

    def _sum_if_due(self) -> None:
        held = 0 if self.summed is None else self.summed.nnz
        worthwhile = max(_LEAST_PENDING, _PENDING_PER_LEVEL * max(self.shape), held)
        if sum(len(part[0]) for part in self.pending) > min(worthwhile, self.budget // ENTRY_BYTES):
            self.matrix()

    def matrix(self) -> Any:
        if self.pending:
            pieces, self.pending = self.pending, []
            if self.summed is not None:
                pieces, self.summed = [entries_of(self.summed), *pieces], None
            self.summed = tabulate(pieces, self.shape)
            self._check(self.summed.nnz)
        return self.summed

    def transposed(self) -> PairSums:
        pieces = [*([] if self.summed is None else [entries_of(self.summed)]), *self.pending]
        return PairSums(self.shape[::-1], self.budget, None, [(b, a, values) for a, b, values in pieces])

    def diagonal(self) -> np.ndarray:
        return self.matrix().diagonal()

    def _check(self, entries: float) -> None:
        if ENTRY_BYTES * entries > self.budget:
            raise BudgetError(
                f"The sparse cross-tabulation has over {entries:,.0f} entries, more than its share "
                f"({format_bytes(self.budget)}) of the budget. Raise memory=."
            )
