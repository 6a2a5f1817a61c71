"""`cut`: numbers into intervals, with R's breaks and R's labels."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ooreg.design.levels import Levels

_MOST_LABEL_DIGITS = 12
_MARGIN = 1000
"""Equal intervals reach beyond the data by this part of its range."""


@dataclass(frozen=True)
class Bins:
    breaks: tuple[float, ...]
    right: bool
    """Whether an interval holds its upper end, and not its lower."""
    closed: bool
    """Whether the outermost open end is closed too."""
    labels: tuple[str, ...]

    @property
    def suffixes(self) -> list[str]:
        return [""]

    @functools.cached_property
    def levels(self) -> Levels:
        values = pa.array(list(dict.fromkeys(self.labels)), pa.large_string())
        return Levels(values, values)

    @functools.cached_property
    def _codes(self) -> np.ndarray:
        return self.levels.find(pa.array(self.labels, pa.large_string()))

    def _intervals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's interval, from 0, and whether it lies in none."""
        places = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            places[x == self.breaks[0 if self.right else -1]] += 1 if self.right else -1
        return places, (places < 0) | (places >= len(self.labels))

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        places, outside = self._intervals(x)
        return [np.where(outside, np.nan, places + 1.0)]

    def labelled(self, x: np.ndarray) -> pa.Array:
        places, outside = self._intervals(x)
        codes = pa.array(self._codes.take(places, mode="clip"), mask=outside if outside.any() else None)
        return pa.DictionaryArray.from_arrays(codes, self.levels.values, ordered=True, safe=False)


def equal_breaks(least: float, most: float, count: int) -> list[float]:
    if least == most:
        margin = (abs(least) or 1.0) / _MARGIN
        return np.linspace(least - margin, most + margin, count + 1).tolist()
    margin = (most - least) / _MARGIN
    return [least - margin, *np.linspace(least, most, count + 1)[1:-1].tolist(), most + margin]


def interval_labels(breaks: Sequence[float], digits: int, *, right: bool, closed: bool) -> list[str]:
    """With as many more digits as it takes to tell the breaks apart."""
    infinite = {-math.inf: "-Inf", math.inf: " Inf" if breaks[0] == -math.inf else "Inf"}  # R pads them alike.
    for count in range(digits, max(digits, _MOST_LABEL_DIGITS) + 1):
        ends = [infinite.get(value, f"{value + 0.0:.{count}g}") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{number}" for number in range(1, len(breaks))]
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed and right:
        labels[0] = "[" + labels[0][1:]
    elif closed:
        labels[-1] = labels[-1][:-1] + "]"
    return labels
