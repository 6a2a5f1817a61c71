"""A quadratic penalty b'Pb on the coefficients, which is added to the RSS or the deviance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.columns import Columns


@dataclass(frozen=True)
class Penalty:
    """A ridge on every column but the intercept. It is false if it is zero."""

    ridge: float = 0.0

    def __bool__(self) -> bool:
        return self.ridge > 0

    def scaled(self, share: float) -> Penalty:
        """The penalty that suits this share of the rows."""
        return Penalty(self.ridge * share)

    def diagonal(self, columns: Columns) -> np.ndarray:
        return np.where(columns.slots > 0, self.ridge, 0.0)

    def times(self, columns: Columns, coef: np.ndarray) -> np.ndarray:
        return self.diagonal(columns) * coef

    def value(self, columns: Columns, coef: np.ndarray) -> float:
        return float(self.times(columns, coef) @ coef) if self else 0.0

    def add_to(self, matrix: np.ndarray, columns: Columns) -> np.ndarray:
        matrix[np.diag_indices_from(matrix)] += self.diagonal(columns)
        return matrix

    def root(self, columns: Columns) -> np.ndarray | None:
        """A lower triangle L with LL' = P, unless P is zero."""
        return np.diag(np.sqrt(self.diagonal(columns))) if self else None

    def trace(self, columns: Columns, root: np.ndarray) -> float:
        """Of root' P root."""
        return float(self.diagonal(columns) @ np.einsum("ij,ij->i", root, root))


NO_PENALTY = Penalty()
