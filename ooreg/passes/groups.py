"""Sums of a block's columns within groups of its rows: for clusters, and for absorbed factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.factors import Factors
from ooreg.blocks.gram import add_cross
from ooreg.blocks.products import add_sparse_by_group


def add_group_sums(
    block: Block, codes: np.ndarray, weights: np.ndarray | None, shift: np.ndarray, out: np.ndarray
) -> None:
    """Add to each group's row of `out` its weighted sums of [1, dense, y], shifted, and then of the sparse slots."""
    split = len(block.dense) + 2
    block = replace(block, weights=None if weights is None else weights.astype(np.float64, copy=False))
    add_cross(replace(block, sparse=Factors.of_groups(codes, len(out)).as_sparse()), shift, out[:, :split])
    if block.sparse is not None:
        add_sparse_by_group(block, codes, out[:, split:])


def group_places(slots: np.ndarray, dense: int) -> np.ndarray:
    """Where the sums of these slots stand in such a row."""
    return slots + (slots > dense)
