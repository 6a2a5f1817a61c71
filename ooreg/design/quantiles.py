"""R's default (type 7) quantiles of any number of values, exactly and in bounded memory.

One pass fills a `Quantiles`. If the values were too many to keep, it only brackets each rank. A further pass then
keeps what lies within the `Brackets`, as Munro and Paterson do, and each such pass narrows them about a hundredfold.

Summaries take finite values with positive weights (frequencies), or with None for equal weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ooreg.design.summaries import without_repeats

MOST_CAPACITY = 1 << 20
USUAL_CAPACITY = 1 << 17
_LEAST_CAPACITY = 1 << 10
_POINT_BYTES = 128
"""A value and its count, with the copies that joining makes."""
_SKETCH_SHARE, _LEAST_SKETCH_POINTS = 16, 256


def capacity_within(memory: int, most: int) -> int:
    return max(_LEAST_CAPACITY, min(most, memory // _POINT_BYTES))


@dataclass
class Quantiles:
    """Distinct values with their counts, up to the `capacity`; beyond that, a sketch.

    A sketch is thinned to a sixteenth of the capacity, each time moving any rank by at most half a point's share of
    its rows, and only sketches thinned equally often are joined (Manku, Rajagopalan and Lindsay's scheme).
    """

    least: float = math.inf
    most: float = -math.inf
    exact: list[np.ndarray] = field(default_factory=list)
    """Arrays of two rows: values, and their counts."""
    thinned: list[np.ndarray | None] = field(default_factory=list)
    """A sketch that has been thinned once, one that has been thinned twice, and so on."""
    capacity: int = USUAL_CAPACITY

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        if len(values):
            points = _points(values, weights)
            self.merge(Quantiles(float(points[0, 0]), float(points[0, -1]), [points]))

    def merge(self, other: Quantiles) -> Quantiles:
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.exact += other.exact
        for level, sketch in enumerate(other.thinned):
            if sketch is not None:
                self._carry(sketch, level)
        # Once there is a sketch, keeping other values exactly would gain nothing.
        room = 2 * self._sketch_points if self.thinned else self.capacity
        if sum(points.shape[1] for points in self.exact) > 1.5 * room:
            self.exact = [_joined(self.exact)]
            if self.exact[0].shape[1] > room:
                self._carry(self._thin(self.exact.pop()), 0)
        return self

    @property
    def _sketch_points(self) -> int:
        return max(_LEAST_SKETCH_POINTS, self.capacity // _SKETCH_SHARE)

    def _thin(self, points: np.ndarray) -> np.ndarray:
        ends, count = np.cumsum(points[1]), self._sketch_points
        share = ends[-1] / count
        return np.array([points[0, np.searchsorted(ends, (np.arange(count) + 0.5) * share)], np.full(count, share)])

    def _carry(self, sketch: np.ndarray, level: int) -> None:
        self.thinned += [None] * (level + 1 - len(self.thinned))
        held, self.thinned[level] = self.thinned[level], None
        if held is None:
            self.thinned[level] = sketch
        else:
            self._carry(self._thin(_joined([held, sketch])), level + 1)

    def _ranking(self) -> _Ranking:
        values, counts = _joined([np.empty((2, 0)), *self.exact, *(part for part in self.thinned if part is not None)])
        doubt = counts.sum() * len(self.thinned) / (2 * self._sketch_points)
        return _Ranking(np.concatenate([[self.least], values, [self.most]]), np.append(0.0, np.cumsum(counts)), doubt)

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """Exact if `narrowed` gives None."""
        ranking = self._ranking()
        return ranking.at(ranking.last_rank * probabilities)

    def narrowed(self, probabilities: np.ndarray) -> Brackets | None:
        """An empty summary for another pass over the same values, if these quantiles need one."""
        if not self.thinned or not len(probabilities):
            return None
        ranking = self._ranking()
        bounds = np.array([ranking.bracket(rank) for rank in ranking.last_rank * probabilities])
        return Brackets.empty(self.least, self.most, ranking.last_rank, ranking.doubt, bounds, self.capacity)


@dataclass
class Brackets:
    """For each quantile, the values that lie strictly between two bounds, and the weight of those below."""

    least: float
    most: float
    last_rank: float
    doubt: float
    """How far the pass before this one may have moved a rank."""
    bounds: np.ndarray
    below: np.ndarray
    """The weight up to each lower bound, with that of the values equal to it."""
    within: list[Quantiles]
    capacity: int

    @classmethod
    def empty(
        cls, least: float, most: float, last_rank: float, doubt: float, bounds: np.ndarray, capacity: int
    ) -> Brackets:
        within = [Quantiles(capacity=max(_LEAST_CAPACITY, 2 * capacity // len(bounds))) for _ in bounds]
        return cls(least, most, last_rank, doubt, bounds, np.zeros(len(bounds)), within, capacity)

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        for index, (lower, upper) in enumerate(self.bounds):
            is_below = values <= lower
            self.below[index] += np.count_nonzero(is_below) if weights is None else weights @ is_below
            rows = np.flatnonzero((values < upper) & ~is_below)
            self.within[index].add(values[rows], None if weights is None else weights[rows])

    def merge(self, other: Brackets) -> Brackets:
        self.below = self.below + other.below
        for ours, theirs in zip(self.within, other.within, strict=True):
            ours.merge(theirs)
        return self

    def _rankings(self) -> list[_Ranking]:
        rankings = [summary._ranking() for summary in self.within]
        for ranking, bounds, below in zip(rankings, self.bounds, self.below, strict=True):
            ranking.values[[0, -1]] = bounds
            ranking.ends += below
        return rankings

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """For the probabilities that the brackets were made for."""
        pairs = zip(self._rankings(), self.last_rank * probabilities, strict=True)
        return np.array([ranking.at(rank) for ranking, rank in pairs])

    def narrowed(self, probabilities: np.ndarray) -> Brackets | None:
        rankings = self._rankings()
        doubt = max(ranking.doubt for ranking in rankings)
        if not 0 < doubt < self.doubt / 2:  # Only values that change between passes, or tiny weights, stall it.
            return None
        pairs = zip(rankings, self.last_rank * probabilities, strict=True)
        bounds = np.array([ranking.bracket(rank) for ranking, rank in pairs])
        return Brackets.empty(self.least, self.most, self.last_rank, doubt, bounds, self.capacity)


@dataclass
class _Ranking:
    """`values[i]` has the ranks below `ends[i]`, to within the `doubt`. The last value has all that remain."""

    values: np.ndarray
    ends: np.ndarray
    doubt: float

    @property
    def last_rank(self) -> float:
        """A sketch's shares add up to a whole number only to within rounding."""
        return float(np.round(self.ends[-1]) - 1)

    def _value(self, rank: np.ndarray | float) -> np.ndarray:
        return self.values[np.searchsorted(self.ends, rank, "right")]

    def at(self, rank: np.ndarray) -> np.ndarray:
        below, above = self._value(np.floor(rank)), self._value(np.ceil(rank))
        return below + (rank - np.floor(rank)) * (above - below)

    def bracket(self, rank: float) -> tuple[float, float]:
        """Bounds on the two values that the quantile at this rank lies between."""
        return float(self._value(rank - self.doubt - 1)), float(self._value(rank + self.doubt + 1))


def _points(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Two rows: the distinct values in order, and their weights."""
    values, weights = without_repeats(values, weights)
    if weights is not None and (weights != 1).any():
        order = np.argsort(values)
        return _counted(values[order], weights[order])
    return _counted(np.sort(values), None)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    values, counts = np.concatenate(parts, axis=1)
    order = np.argsort(values, kind="stable")  # It merges runs that are in order already.
    return _counted(values[order], counts[order])


def _counted(ordered: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    is_new = ordered[1:] != ordered[:-1]
    if is_new.all():
        return np.array([ordered, np.ones(len(ordered)) if weights is None else weights])
    starts = np.append(0, np.flatnonzero(is_new) + 1)
    counts = np.diff(starts, append=len(ordered)) if weights is None else np.add.reduceat(weights, starts)
    return np.array([ordered[starts], counts])
