"""Small factors joined into *bundles*, so that one sum for each row serves several cross-tabulations.

A bundle's code numbers the combinations of its members' levels. Twenty booleans have 210 cross-tabulations, but as
four bundles only ten.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ooreg.blocks.factors import CODES, INDICATOR, SIZE, START, VALUES, Factors

MEMBERS = 4
"""The column that `Bundles.entries` has beyond those of `Factors.entries`."""


class Bundles(NamedTuple):
    terms: list[list[tuple[int, int]]]
    """For each row of the joined codes: the row of `Factors.codes`, and the size, of each member."""
    entries: np.ndarray
    """As `Factors.entries`, but START is a place in `slots`."""
    slots: np.ndarray
    """For each entry, and each of its members in turn: the slot that each code stands for."""

    @property
    def pairs(self) -> int:
        return math.comb(len(self.entries) + 1, 2)

    def codes(self, factors: Factors) -> np.ndarray:
        joined = np.empty((len(self.terms), factors.rows), factors.codes.dtype)
        for out, ((first, _), *others) in zip(joined, self.terms, strict=True):
            out[:] = factors.codes[first]
            for term, size in others:
                out *= size
                out += factors.codes[term]
        return joined


def bundles_of(factors: Factors) -> Bundles:
    # Sharing out the table of two bundles takes (cells x members) squared steps, which should be fewer than the rows.
    most_steps = min(math.isqrt(1 << factors.rows.bit_length()) * 3 // 4, np.iinfo(np.uint16).max)
    return _bundles(factors.entries.tobytes(), most_steps)


@functools.lru_cache(maxsize=16)
def _bundles(packed_entries: bytes, most_steps: int) -> Bundles:
    entries = np.frombuffer(packed_entries, np.int64).reshape(-1, 4).tolist()
    groups: list[list[list[int]]] = []
    for entry in sorted((entry for entry in entries if entry[VALUES] == INDICATOR), key=lambda entry: entry[SIZE]):
        joined = [*groups[-1], entry] if groups else []
        if joined and len(joined) * math.prod(member[SIZE] for member in joined) <= most_steps:
            groups[-1] = joined
        else:
            groups.append([entry])
    groups += [[entry] for entry in entries if entry[VALUES] != INDICATOR]
    terms: list[list[tuple[int, int]]] = []
    table, slots, start = [], [], 0
    for group in groups:
        members = [(member[CODES], member[SIZE]) for member in group]
        if members not in terms:
            terms.append(members)
        cells = math.prod(size for _, size in members)
        table.append((terms.index(members), start, cells, group[0][VALUES], len(group)))
        stride = cells
        for member in group:
            stride //= member[SIZE]
            slots.append(member[START] + np.arange(cells) // stride % member[SIZE])
            start += cells
    return Bundles(terms, np.array(table, np.int64), np.concatenate(slots).astype(np.uint32))
