"""The pass that collapses rows that repeat into cells."""

from __future__ import annotations

from dataclasses import dataclass

from ooreg.blocks.block import Block
from ooreg.blocks.distinct import DistinctRows


@dataclass(frozen=True)
class CellsPass:
    """Each cell's weight; and its weighted sum of y, unless rows are told apart by their response too."""

    limit: int
    cell_bytes: int
    by_response: bool

    @property
    def state_bytes(self) -> int:
        return self.limit * self.cell_bytes

    def start(self) -> DistinctRows:
        return DistinctRows(self.limit)

    def update(self, state: DistinctRows, block: Block) -> None:
        vectors = [block.weights]
        if not self.by_response:
            vectors.append(block.y if block.weights is None else block.weights * block.y)
        state.add(block, vectors, by_response=self.by_response)
