"""Sums of a block's columns within groups of its rows: for clusters, and for absorbed factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooreg.blocks.block import Block, csr_view
from ooreg.blocks.products import add_cross


def add_group_sums(
    block: Block, codes: np.ndarray, weights: np.ndarray | None, shift: np.ndarray, out: np.ndarray
) -> None:
    """Add to each group's row of `out` its weighted sums of [1, dense, y], shifted, and then of the sparse slots."""
    split = len(block.dense) + 2
    members = csr_view(np.ones(block.rows), codes, np.arange(block.rows + 1, dtype=codes.dtype), len(out))
    add_cross(replace(block, sparse=members, weights=weights), shift, out[:, :split])
    if block.sparse is not None:
        rows = np.repeat(np.arange(block.rows), np.diff(block.sparse.indptr))
        values = block.sparse.data if weights is None else block.sparse.data * weights[rows]
        np.add.at(out.reshape(-1), codes[rows].astype(np.int64) * out.shape[1] + block.sparse.indices + split, values)


def group_places(slots: np.ndarray, dense: int) -> np.ndarray:
    """Where the sums of these slots stand in such a row."""
    return slots + (slots > dense)
