"""Another pass, over some of a formula's terms: the blocks of a sub-model, made from those of the whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.factors import CODES, INDICATOR, SIZE, START, VALUES, Factors
from ooreg.passes.base import Wrapping


@dataclass(frozen=True)
class NarrowedPass(Wrapping[Any]):
    dense: tuple[int, ...]
    """The dense columns that are kept, in their new order."""
    sparse: tuple[int, ...]
    """Likewise, the first sparse slot of each entry of the factors."""

    def update(self, state: Any, block: Block) -> None:
        dense: Any = (
            [block.dense[index] for index in self.dense] if block.compiled else block.dense_matrix()[[*self.dense]]
        )
        sparse = None if not self.sparse or block.factors is None else self._factors(block.factors).as_sparse()
        self.inner.update(state, replace(block, dense=dense, sparse=sparse))

    def _factors(self, factors: Factors) -> Factors:
        entries = factors.entries[np.searchsorted(factors.entries[:, START], self.sparse)]
        entries[:, START] = np.cumsum(entries[:, SIZE]) - entries[:, SIZE]
        codes, entries[:, CODES] = np.unique(entries[:, CODES], return_inverse=True)
        has_values = entries[:, VALUES] != INDICATOR
        values, entries[has_values, VALUES] = np.unique(entries[has_values, VALUES], return_inverse=True)
        return Factors(factors.codes[codes], factors.values[values], entries)
