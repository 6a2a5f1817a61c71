"""The Gram pass: the weighted cross-products of [1, dense, y] and of the sparse slots."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks import gram, products
from ooreg.blocks.block import Block, Shape
from ooreg.linalg.gram import Gram
from ooreg.passes.base import rough_means
from ooreg.passes.pairs import PairSums

_MOST_OFFSET_SHARE = 0.99
"""If more of a column's squares come from its mean's distance from the shift, two digits are lost."""


def _move_shift(state: Gram, sums: np.ndarray, squares: np.ndarray) -> bool:
    """The rows that set the shift may lie far out and weigh nothing. It must then move before this block.

    Sums about such a shift would lose digits, and once merged would no longer show it. The `sums` and `squares` of
    [1, dense, y] are the block's. Says whether it has moved.
    """
    if (move := _needed_move(state.head[0] + sums, np.diag(state.head) + squares)) is not None:
        moved = state.shifted(state.shift + move)
        state.shift, state.head, state.cross = moved.shift, moved.head, moved.cross
    return move is not None


def _sums_and_squares(block: Block, shift: np.ndarray) -> np.ndarray:
    assert block.weights is not None
    found, dense = np.zeros((2, len(shift) + 1)), replace(block, dense=[*block.dense, block.y], sparse=None)
    products.add_sums_and_squares(dense, block.weights, shift, *found)
    return found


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
        may_move = block.weights is not None and self.shift is None
        with np.errstate(over="ignore", invalid="ignore"):  # The solver names a column that overflowed.
            if gram.is_fused(block) and self.sparse_budget is None:
                self._add_at_once(state, block, may_move=may_move)
            else:
                self._add_in_parts(state, block, may_move=may_move)

    def _add_at_once(self, state: Gram, block: Block, *, may_move: bool) -> None:
        sums = gram.sums_of(block, state.shift)
        if may_move and _move_shift(state, sums.head[0], np.diag(sums.head)):
            sums = gram.sums_of(block, state.shift)
        state.head += sums.head
        if block.sparse is not None:
            sums.add_rest(state.cross, state.table)

    def _add_in_parts(self, state: Gram, block: Block, *, may_move: bool) -> None:
        if may_move:
            _move_shift(state, *_sums_and_squares(block, state.shift))
        gram.add_dense_gram(block, state.shift, state.head)
        if block.sparse is None:
            return
        gram.add_cross(block, state.shift, state.cross)
        if self.sparse_budget is None:
            gram.add_sparse_gram(block, state.table)
        else:
            state.table.add_gram(block)
