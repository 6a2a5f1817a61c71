"""Moments as the R factor of sqrt(W) [X y].

Q is never formed. The column of ones comes first, so a change of shift changes only R's first row.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.blocks.lapack import fold_panel
from ooreg.linalg.factorisation import ROUNDING, Factorisation
from ooreg.linalg.moments import dense_mixture
from ooreg.linalg.penalty import Penalty
from ooreg.linalg.qr import qr_factor


@dataclass
class Triangle:
    shift: np.ndarray
    """For the dense slots, then y."""
    lower: np.ndarray
    """R transposed: a row for each slot, and last for y."""
    rounding_error: float = ROUNDING
    method: str = field(default="qr", compare=False)

    squared = False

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
        heavy.rounding_error = max(self.rounding_error, other.rounding_error)
        return heavy

    def sums(self) -> np.ndarray:
        return self.lower[:, 0] * self.lower[0, 0]

    def squares(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.lower, self.lower)

    def with_response(self) -> np.ndarray:
        return self.lower[:-1] @ self.lower[-1]

    def reduced(self, slots: np.ndarray, penalty_root: np.ndarray | None = None) -> np.ndarray:
        """The R factor of these slots and y, together with the rows of a penalty's root."""
        if np.array_equal(slots, np.arange(len(self.lower) - 1)) and penalty_root is None:
            return self.lower.copy().T
        lower = np.zeros((len(slots) + 1, len(slots) + 1)) if penalty_root is None else np.pad(penalty_root, (0, 1))
        fold_panel(lower, self.lower[np.append(slots, -1)], triangular=bool((np.diff(slots) > 0).all()))
        return lower.T

    def symmetric(self, slots: np.ndarray) -> np.ndarray:
        return self.lower[slots] @ self.lower[slots].T

    def sandwiched(self, slots: np.ndarray, root: np.ndarray) -> np.ndarray:
        whitened = self.lower[slots].T @ root
        return whitened.T @ whitened

    def factor(
        self, columns: Columns, penalty: Penalty, *, reveal: bool = True, weighted: bool = False, rows: float = 0
    ) -> Factorisation:
        return qr_factor(self, columns, penalty, reveal=reveal)

    def as_triangle(self) -> Triangle:
        return self

    def sizes(self, shape: Shape) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        return [(self.shift, (shape.dense + 1,)), (self.lower, (shape.slots + 1,) * 2)]

    def rearranged(self, dense: np.ndarray, sparse: np.ndarray) -> Triangle:
        mixture, shift = dense_mixture(dense, self.shift)
        head = mixture @ self.lower[np.append(0, self._shifted_rows)]
        rows = np.vstack([head[:-1], self.lower[sparse + len(self.shift)], head[-1]])
        rows[1 + len(dense) + np.flatnonzero(sparse < 0)] = 0.0
        lower = np.zeros((len(rows), len(rows)))
        fold_panel(lower, rows)
        return replace(self, shift=shift, lower=lower)
