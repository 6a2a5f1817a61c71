"""Rows with further columns, and another response, each a linear combination of the columns that they had."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.columns import Columns
from ooreg.blocks.lapack import fold_panel
from ooreg.linalg.triangle import Triangle
from ooreg.passes.base import Derived, Pass, Rows, S, Wrapping
from ooreg.passes.predictor import Predictor


@dataclass(frozen=True)
class Recombination:
    added: tuple[Predictor, ...]
    """New dense columns, which follow the old ones."""
    response: Predictor
    keeps_response: bool
    """Whether `response` is added to y, or takes its place."""

    def block(self, block: Block) -> Block:
        dense, y = [*block.dense, *(own.times(block) for own in self.added)], self.response.times(block)
        block = replace(block, dense=dense, y=y + block.y if self.keeps_response else y)
        return block if block.compiled else replace(block, dense=block.dense_matrix())

    def triangle(self, triangle: Triangle) -> Triangle:
        """The moments of the new rows, without a pass."""
        lower, shift, split = triangle.lower, triangle.shift, len(triangle.shift)
        coefs = np.array([own.shifted(shift[:-1]).coef for own in (*self.added, self.response)])
        new, shifts = coefs[:, 1:] @ lower[1:-1], coefs[:, 0]
        if self.keeps_response:
            new[-1], shifts[-1] = new[-1] + lower[-1], shifts[-1] + shift[-1]
        rows = np.vstack([lower[:split], new[:-1], lower[split:-1], new[-1]])
        fold_panel(folded := np.zeros((len(rows), len(rows))), rows)
        return replace(triangle, shift=np.append(shift[:-1], shifts), lower=folded)


@dataclass(frozen=True)
class RecombinedPass(Wrapping[S]):
    recombination: Recombination

    def update(self, state: S, block: Block) -> None:
        self.inner.update(state, self.recombination.block(block))


class Recombined(Derived):
    def __init__(self, source: Rows, recombination: Recombination, columns: Columns) -> None:
        """The `columns` are in the new slots."""
        super().__init__(source)
        self.recombination, self._columns = recombination, columns
        self.shape = Shape(source.shape.dense + len(recombination.added), source.shape.sparse, source.shape.entries)

    def run(self, step: Pass[S]) -> S:
        return self.source.run(RecombinedPass(step, self.recombination))

    def columns(self) -> Columns:
        return self._columns
