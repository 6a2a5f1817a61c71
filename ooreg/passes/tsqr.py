"""The TSQR pass: the R factor of sqrt(W) [X y], updated by Householder reflections one panel at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.lapack import fold_panel
from ooreg.blocks.products import panels
from ooreg.linalg.triangle import Triangle
from ooreg.passes.base import rough_means


@dataclass(frozen=True)
class TrianglePass:
    shape: Shape
    shift: np.ndarray | None = None
    """The columns' means, if an earlier pass has found them."""

    @property
    def state_bytes(self) -> int:
        return 8 * (self.shape.slots + 1) * (self.shape.slots + 512)

    def start(self) -> Triangle:
        return Triangle(np.zeros(self.shape.dense + 1), np.zeros((self.shape.slots + 1, self.shape.slots + 1)))

    def update(self, state: Triangle, block: Block) -> None:
        if not state.weight:
            state.shift = rough_means(block) if self.shift is None else self.shift
        with np.errstate(over="ignore", invalid="ignore"):
            for _, panel in panels(block, state.shift, weighted=True):
                fold_panel(state.lower, panel)
