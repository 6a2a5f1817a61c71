"""The Gram pass: the weighted cross-products of [1, dense, y] and of the sparse slots."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks import products
from ooreg.blocks.block import Block, Shape
from ooreg.linalg.gram import Gram
from ooreg.passes.base import rough_means
from ooreg.passes.pairs import PairSums

_MOST_OFFSET_SHARE = 0.99
"""If more of a column's squares come from its mean's distance from the shift, two digits are lost."""
_MOST_RETRIED_COLUMNS = 320
"""Up to this width, summing a block again costs less than checking every block first."""


def _add_dense(state: Gram, block: Block) -> None:
    products.add_dense_gram(block, state.shift, state.head)


def _add_weighted_dense(state: Gram, block: Block) -> None:
    """The first rows, which set the shift, may lie far out and weigh nothing. It must then move before this block.

    Sums about such a shift would lose digits, and once merged would no longer show it.
    """
    if len(state.head) <= _MOST_RETRIED_COLUMNS:
        before = state.head.copy()
        _add_dense(state, block)
        if (move := _needed_move(state.head[0], np.diag(state.head))) is None:
            return
        state.head = before
    else:
        assert block.weights is not None
        sums, squares = state.head[0].copy(), np.diag(state.head).copy()
        dense = replace(block, dense=[*block.dense, block.y], sparse=None)
        products.add_transposed_times(dense, block.weights, state.shift, sums)
        products.add_transposed_times(dense, block.weights, state.shift, squares, power=2)
        move = _needed_move(sums, squares)
    if move is not None:
        moved = state.shifted(state.shift + move)
        state.shift, state.head, state.cross = moved.shift, moved.head, moved.cross
    _add_dense(state, block)


def _needed_move(sums: np.ndarray, squares: np.ndarray) -> np.ndarray | None:
    """To the mean, for each column whose squares are nearly all its distance from the shift."""
    with np.errstate(all="ignore"):
        means = sums[1:] / sums[0]
        is_far = (means * sums[1:] > _MOST_OFFSET_SHARE * squares[1:]) & np.isfinite(squares[1:])
    return np.where(is_far, means, 0.0) if is_far.any() else None


@dataclass(frozen=True)
class GramPass:
    shape: Shape
    sparse_budget: int | None = None
    """If given, the table stays sparse, within this many bytes."""
    shift: np.ndarray | None = None
    """The columns' means, if an earlier pass has found them. With these, the weights may be negative."""

    @property
    def state_bytes(self) -> int:
        dense, sparse = self.shape.dense + 2, self.shape.sparse
        return 8 * dense * (dense + sparse) + (8 * sparse**2 if self.sparse_budget is None else self.sparse_budget)

    def start(self) -> Gram:
        dense, sparse = self.shape.dense + 2, self.shape.sparse
        table = (
            np.zeros((sparse, sparse)) if self.sparse_budget is None else PairSums((sparse, sparse), self.sparse_budget)
        )
        return Gram(np.zeros(dense - 1), np.zeros((dense, dense)), np.zeros((sparse, dense)), table)

    def update(self, state: Gram, block: Block) -> None:
        if not state.weight:
            state.shift = rough_means(block) if self.shift is None else self.shift
        with np.errstate(over="ignore", invalid="ignore"):  # The solver names a column that overflowed.
            (_add_dense if block.weights is None or self.shift is not None else _add_weighted_dense)(state, block)
            if block.sparse is None:
                return
            products.add_cross(block, state.shift, state.cross)
            if self.sparse_budget is None:
                products.add_sparse_gram(block, state.table)
            else:
                state.table.add_gram(block)
