"""The TSQR pass: the R factor of sqrt(W) [X y], updated by Householder reflections one panel at a time.

Q is never formed. The column of ones comes first, so a change of shift changes only R's first row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.lapack import fold_panel
from ooreg.blocks.products import panels
from ooreg.passes.base import dense_mixture, rough_means


@dataclass
class Triangle:
    shift: np.ndarray
    """For the dense slots, then y."""
    lower: np.ndarray
    """R transposed: a row for each slot, and last for y."""
    blur: float = 1e-12
    """The share of a column's norm that may be rounding error, with a wide margin."""

    @property
    def shape(self) -> Shape:
        return Shape(len(self.shift) - 1, len(self.lower) - len(self.shift) - 1)

    @property
    def weight(self) -> float:
        return float(self.lower[0, 0] ** 2)

    @property
    def _shifted_rows(self) -> np.ndarray:
        return np.append(np.arange(1, len(self.shift)), len(self.lower) - 1)

    def means(self) -> np.ndarray:
        return self.shift + self.lower[self._shifted_rows, 0] / self.lower[0, 0]

    def shifted(self, shift: np.ndarray) -> Triangle:
        lower = self.lower.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            lower[self._shifted_rows, 0] += (self.shift - shift) * lower[0, 0]
        return replace(self, shift=shift, lower=lower)

    def merge(self, other: Triangle) -> Triangle:
        if not self.weight or not other.weight:
            return self if self.weight else other
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        fold_panel(heavy.lower, light.shifted(heavy.shift).lower, triangular=True)
        heavy.blur = max(self.blur, other.blur)
        return heavy

    def sums(self) -> np.ndarray:
        return self.lower[:, 0] * self.lower[0, 0]

    def squares(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.lower, self.lower)

    def reduced(self, slots: np.ndarray, penalties: np.ndarray | None = None) -> np.ndarray:
        """The R factor of these slots and y, with a row `sqrt(penalty)` for each."""
        if np.array_equal(slots, np.arange(len(self.lower) - 1)) and not np.any(penalties):
            return self.lower.copy().T
        lower = np.zeros((len(slots) + 1, len(slots) + 1))
        if penalties is not None:
            np.fill_diagonal(lower[:-1, :-1], np.sqrt(penalties))
        fold_panel(lower, self.lower[np.append(slots, -1)], triangular=bool((np.diff(slots) > 0).all()))
        return lower.T

    def symmetric(self, slots: np.ndarray) -> np.ndarray:
        return self.lower[slots] @ self.lower[slots].T

    def rearranged(self, dense: np.ndarray, sparse: np.ndarray) -> Triangle:
        """As `Gram.rearranged`."""
        mixture, shift = dense_mixture(dense, self.shift)
        head = mixture @ self.lower[np.append(0, self._shifted_rows)]
        rows = np.vstack([head[:-1], self.lower[sparse + len(self.shift)], head[-1]])
        rows[1 + len(dense) + np.flatnonzero(sparse < 0)] = 0.0
        lower = np.zeros((len(rows), len(rows)))
        fold_panel(lower, rows)
        return replace(self, shift=shift, lower=lower)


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
