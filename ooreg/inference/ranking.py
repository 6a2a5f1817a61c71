"""The area under the ROC curve, from a summary of bounded size that says how far it can be from the exact area.

Scores are counted in bins of one width, of which only the occupied ones are stored. The width doubles whenever there
would be too many. A pair of a success and a failure in one bin counts as a tie, and so is wrong by at most a half.
The final width depends on the scores alone, and not on their order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_STEPS = 2.0**36
"""To a unit of the linear predictor. Equal rows must tie, though their last bits may differ with their place."""
_MOST_KEY = 2.0**61
BIN_BYTES = 32


class _Bins(NamedTuple):
    least: np.ndarray
    """The least key in each bin, and next the greatest."""
    most: np.ndarray
    successes: np.ndarray
    failures: np.ndarray


@dataclass
class Ranking:
    capacity: int
    parts: list[_Bins] = field(default_factory=list)
    dropped_bits: int = 0

    def add(self, scores: np.ndarray, successes: np.ndarray, failures: np.ndarray) -> None:
        keys = np.rint(np.clip(scores * _STEPS, -_MOST_KEY, _MOST_KEY)).astype(np.int64) + int(_MOST_KEY)
        self.merge(Ranking(self.capacity, [_Bins(keys, keys, successes, failures)]))

    def merge(self, other: Ranking) -> Ranking:
        self.parts += other.parts
        self.dropped_bits = max(self.dropped_bits, other.dropped_bits)
        if sum(len(part.least) for part in self.parts) > 2 * self.capacity:
            self._join()
        return self

    def _join(self) -> _Bins:
        order = np.argsort(np.concatenate([part.least for part in self.parts]))
        bins = _Bins(*(np.concatenate(columns)[order] for columns in zip(*self.parts, strict=True)))
        # Neighbours are in different bins as long as a bit in which they differ has not been dropped.
        differences = bins.least[1:] ^ bins.least[:-1]
        if len(differences) >= self.capacity:
            first_to_go = np.partition(differences, -self.capacity)[-self.capacity]
            self.dropped_bits = max(self.dropped_bits, int(first_to_go).bit_length())
        starts = np.flatnonzero(np.append(1, differences >> self.dropped_bits))
        sums = (np.add.reduceat(weights, starts) for weights in (bins.successes, bins.failures))
        self.parts = [_Bins(bins.least[starts], np.maximum.reduceat(bins.most, starts), *sums)]
        return self.parts[0]

    def area(self) -> tuple[float, float]:
        """The area, and a bound on its error. Both are NaN without rows of both classes."""
        bins = self._join()
        pairs = float(bins.successes.sum() * bins.failures.sum())
        if not pairs:
            return math.nan, math.nan
        tied = bins.successes * bins.failures / 2
        area = (bins.successes * np.cumsum(bins.failures) - tied).sum() / pairs
        return float(area), float(tied[bins.least < bins.most].sum() / pairs)
