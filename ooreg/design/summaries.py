"""A mergeable summary of one numeric column, from which scalings and polynomials learn their state.

It takes finite values with positive weights (frequencies), or with None for equal weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

_SAMPLE, _FEW_DISTINCT = 1024, 0.95
"""A batch with more repeats in such a sample has about ten thousand distinct values at most."""


def without_repeats(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Where a batch has few distinct values, those and their weights. Hashing them is far quicker than sorting."""
    sample = values[:: len(values) // _SAMPLE + 1]
    if len(values) <= _SAMPLE or len(np.unique(sample)) > _FEW_DISTINCT * len(sample):
        return values, weights
    if (sample == np.rint(sample)).all() and values.max() - (least := values.min()) < len(values):
        places = (values - least).astype(np.intp)  # Whole numbers that lie close together need no hashing either.
        if (places + least == values).all():
            counts = np.bincount(places, weights)
            return np.flatnonzero(counts) + least, counts[counts > 0].astype(float)
    coded = pa.array(values).dictionary_encode()
    return coded.dictionary.to_numpy(), np.bincount(coded.indices.to_numpy(), weights).astype(float)


@dataclass(eq=False)
class Recurrence:
    """The three-term recurrence of the column's orthogonal polynomials, as a Jacobi matrix.

    A matrix of order k holds the moments up to degree 2k - 1 without ever forming them, and two such matrices merge
    by the Lanczos process on their direct sum. Order 2 gives the mean and the variance.
    """

    order: int
    weight: float = 0.0
    origin: float = 0.0
    """A value of the column. The diagonal is relative to it, so that timestamps keep their digits."""
    diagonal: np.ndarray = field(default_factory=lambda: np.empty(0))
    beside: np.ndarray = field(default_factory=lambda: np.empty(0))
    distinct: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Up to `order` different values: a polynomial needs more of them than its degree."""

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        if self.order > 2:  # A mean and a variance take less time than counting would.
            values, weights = without_repeats(values, weights)
        distinct = np.unique(values[: 4 * self.order])
        distinct = (distinct if len(distinct) >= self.order else np.unique(values))[: self.order]
        start = np.ones(len(values)) if weights is None else np.sqrt(weights)
        matrix = _lanczos(values - values[0], None, start, len(distinct))
        weight = len(values) if weights is None else weights.sum()
        self.merge(Recurrence(self.order, float(weight), float(values[0]), *matrix, distinct))

    def merge(self, other: Recurrence) -> Recurrence:
        if not self.weight or not other.weight:
            vars(self).update(vars(self if self.weight else other))
            return self
        diagonal = np.concatenate([self.diagonal, other.diagonal + (other.origin - self.origin)])
        start = np.zeros(len(diagonal))
        start[[0, len(self.diagonal)]] = math.sqrt(self.weight), math.sqrt(other.weight)
        self.distinct = np.union1d(self.distinct, other.distinct)[: self.order]
        beside = np.concatenate([self.beside, [0.0], other.beside])
        self.diagonal, self.beside = _lanczos(diagonal, beside, start, len(self.distinct))
        self.weight += other.weight
        return self


def _lanczos(
    diagonal: np.ndarray, beside: np.ndarray | None, start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a tridiagonal matrix, seen from `start`, to one of order `steps` at most."""
    scale = max(np.abs(diagonal).max(), 0.0 if beside is None else beside.max()) or 1.0
    basis = np.empty((steps, len(start)))
    basis[0] = start / np.linalg.norm(start)
    alphas, betas, diagonal = [], [], diagonal / scale
    for step in range(steps):
        vector = diagonal * basis[step]
        if beside is not None:
            vector[1:] += beside / scale * basis[step, :-1]
            vector[:-1] += beside / scale * basis[step, 1:]
        alphas.append(vector @ basis[step])
        if step + 1 == steps:
            break
        for _ in range(2):
            vector -= (basis[: step + 1] @ vector) @ basis[: step + 1]
        norm = np.linalg.norm(vector)
        if norm < 1e-15:
            break
        betas.append(norm)
        np.divide(vector, norm, out=basis[step + 1])
    return scale * np.array(alphas), scale * np.array(betas)
