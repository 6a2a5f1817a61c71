"""A quadratic penalty b'Pb on the coefficients, which is added to the RSS or the deviance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.columns import Columns


@dataclass(frozen=True)
class Penalty:
    """A diagonal P: a ridge on every column but the intercept, or a weight for each slot. It is false if it is none."""

    ridge: float = 0.0
    by_slot: np.ndarray | None = None

    def __bool__(self) -> bool:
        return self.ridge > 0 or (self.by_slot is not None and bool(self.by_slot.any()))

    def scaled(self, share: float) -> Penalty:
        """The penalty that suits this share of the rows."""
        return Penalty(self.ridge * share, None if self.by_slot is None else self.by_slot * share)

    def diagonal(self, columns: Columns) -> np.ndarray:
        return np.where(columns.slots > 0, self.ridge, 0.0) if self.by_slot is None else self.by_slot[columns.slots]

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


@dataclass(frozen=True)
class Penalties:
    """Diagonal penalties whose multipliers are still to be chosen: P = sum(exp(logs[j]) * diag(diagonals[j]))."""

    diagonals: np.ndarray
    """A row for each multiplier, and a column for each slot."""

    def __len__(self) -> int:
        return len(self.diagonals)

    def at(self, logs: np.ndarray) -> Penalty:
        return Penalty(by_slot=np.exp(logs) @ self.diagonals)

    def reach(self, columns: Columns) -> np.ndarray:
        """Which of these columns are penalised."""
        return self.diagonals.sum(axis=0)[columns.slots] > 0
