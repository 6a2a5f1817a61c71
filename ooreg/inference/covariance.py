"""The covariance of the coefficients, in a form that keeps its digits however ill-conditioned the columns are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.linalg.factorisation import ROUNDING

# With more sparse slots than this, a row's few entries against the whole matrix beat a product with its root.
MOST_SLOTS_BY_ROOT = 64


@dataclass(frozen=True)
class Covariance:
    """scale^2 * root @ meat @ root.T, for the kept columns less their `centres`. Without a meat, it is the identity."""

    root: np.ndarray
    meat: np.ndarray | None
    scale: float
    centres: np.ndarray

    def _plain_first_row(self) -> np.ndarray:
        """Undoing the shift changes only the intercept. Without an intercept, the centres are zero."""
        return self.root[:1] - self.centres @ self.root

    def about(self, centres: np.ndarray) -> Covariance:
        """The same, for other centres. It needs an intercept."""
        root = np.vstack([self.root[:1] + (centres - self.centres) @ self.root, self.root[1:]])
        return replace(self, root=root, centres=centres)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """The root, without the scale, for these combinations of the coefficients."""
        return (weights - weights[:, :1] * self.centres) @ self.root

    def plain_root(self) -> np.ndarray:
        """The root, without the scale, for the columns as they are."""
        return np.vstack([self._plain_first_row(), self.root[1:]])

    def matrix(self) -> np.ndarray:
        root = self.plain_root() * self.scale
        matrix = root @ root.T if self.meat is None else root @ self.meat @ root.T
        return matrix if self.meat is None else (matrix + matrix.T) / 2

    def errors(self) -> np.ndarray:
        """NaN where a variance is negative, as a two-way clustered one can be."""
        return self.scale * np.sqrt(np.concatenate([*map(self._variances, (self._plain_first_row(), self.root[1:]))]))

    def errors_of(self, weights: np.ndarray) -> np.ndarray:
        """Those of these combinations of the coefficients of the columns less their `centres`."""
        return self.scale * np.sqrt(self._variances(weights @ self.root))

    def _variances(self, rows: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->i", rows, rows)
        if self.meat is None:
            return squares
        variances = np.einsum("ij,ij->i", rows, rows @ self.meat)
        rounding = ROUNDING * squares * np.abs(np.diag(self.meat)).max(initial=0.0)
        return np.where(variances < -rounding, np.nan, np.maximum(variances, 0.0))

    def by_slot(self, slots: np.ndarray, shape: Shape) -> tuple[np.ndarray, bool]:
        """For `quadratic_form`: the shifted covariance by slot, or a root of it, and whether it is a root."""
        root = np.zeros((shape.slots, len(self.root)))
        root[slots] = self.root * self.scale
        if self.meat is None:
            return (root, True) if shape.sparse <= MOST_SLOTS_BY_ROOT else (root @ root.T, False)
        if shape.sparse <= MOST_SLOTS_BY_ROOT and np.isfinite(self.meat).all():
            values, vectors = np.linalg.eigh(self.meat)
            if values.min(initial=0.0) >= -ROUNDING * values.max(initial=0.0):
                return root @ (vectors * np.sqrt(np.abs(values))), True
        return root @ self.meat @ root.T, False
