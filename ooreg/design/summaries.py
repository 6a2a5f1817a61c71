"""Mergeable summaries of one numeric column, from which transforms learn their state.

Each takes finite values with positive weights (frequencies), or with None for equal weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

EXACT_QUANTILES = 1_000_000
"""Quantiles are exact up to this many distinct values."""
_SKETCH_POINTS = 1 << 16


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
    alphas, betas = [], []
    for step in range(steps):
        vector = diagonal / scale * basis[step]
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
        basis[step + 1] = vector / norm
    return scale * np.array(alphas), scale * np.array(betas)


@dataclass
class Quantiles:
    """Distinct values with their counts while they are few; beyond that, a sketch in bounded memory.

    A sketch is thinned to 65,536 points, each time moving any rank by at most 1/65,536 of its rows, and only
    sketches thinned equally often are joined (Manku, Rajagopalan and Lindsay's scheme). Below 10^12 rows a value is
    thinned at most 21 times, so a quantile is within 0.04% of the rows of its true rank.
    """

    least: float = math.inf
    most: float = -math.inf
    exact: list[np.ndarray] = field(default_factory=list)
    """Arrays of two rows: values, and their counts."""
    thinned: list[np.ndarray | None] = field(default_factory=list)

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        points = np.array(np.unique(values, return_counts=True)) if weights is None else np.array([values, weights])
        self.merge(Quantiles(float(values.min()), float(values.max()), [points]))

    def merge(self, other: Quantiles) -> Quantiles:
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.exact += other.exact
        for level, sketch in enumerate(other.thinned):
            if sketch is not None:
                self._carry(sketch, level)
        if sum(points.shape[1] for points in self.exact) > 1.5 * EXACT_QUANTILES:
            self.exact = [_joined(self.exact)]
            if self.exact[0].shape[1] > EXACT_QUANTILES:
                self._carry(_thin(self.exact.pop()), 0)
        return self

    def _carry(self, sketch: np.ndarray, level: int) -> None:
        self.thinned += [None] * (level + 1 - len(self.thinned))
        held, self.thinned[level] = self.thinned[level], None
        if held is None:
            self.thinned[level] = sketch
        else:
            self._carry(_thin(_joined([held, sketch])), level + 1)

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """R's default (type 7) quantiles."""
        values, counts = _joined([*self.exact, *(sketch for sketch in self.thinned if sketch is not None)])
        ends = np.cumsum(counts)
        rank = (ends[-1] - 1) * probabilities
        below, above = (values[np.searchsorted(ends[:-1], np.floor(rank) + step, "right")] for step in (0, 1))
        return below + (rank - np.floor(rank)) * (above - below)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    values, counts = np.concatenate(parts, axis=1)
    order = np.argsort(values)
    values = values[order]
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return np.array([values[starts], np.add.reduceat(counts[order], starts)])


def _thin(points: np.ndarray) -> np.ndarray:
    ends = np.cumsum(points[1])
    share = ends[-1] / _SKETCH_POINTS
    chosen = points[0, np.searchsorted(ends, (np.arange(_SKETCH_POINTS) + 0.5) * share)]
    return np.array([chosen, np.full(_SKETCH_POINTS, share)])
