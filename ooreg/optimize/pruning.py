"""Levels whose rows tell nothing about the slopes: those fitted perfectly, and those with a single row.

Leaving out one level's rows can make others so. Each round of perfect levels takes a pass. Singletons are followed in
memory, however long their chain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooreg.errors import DataError, count_of
from ooreg.families.family import Family
from ooreg.passes.base import Rows
from ooreg.passes.census import ABOVE_ZERO, BELOW_ONE, CODES, ROWS, CensusPass


class Pruned(NamedTuple):
    gone: tuple[np.ndarray, ...] = ()
    """For each factor, the levels whose rows are left out."""
    perfect: int = 0
    singletons: int = 0
    """Both count rows."""
    perfect_levels: int = 0


def prune(rows: Rows, step: CensusPass) -> Pruned:
    """`step` is the first census. Its family, if it has one, fits zeros in the limit."""
    family, gone = step.family, tuple(flags.copy() for flags in step.gone)
    total, singletons, perfect_levels = 0, 0, 0
    while True:
        census = [sums.values for sums in rows.run(CensusPass(gone, family, step.frequency, step.with_codes)).parts]
        left = round(census[0][ROWS].sum())
        total = total or left
        perfect = [_perfect(counts, family) for counts in census] if family else []
        if found := sum(int(flags.sum()) for flags in perfect):
            perfect_levels += found
            gone = tuple(before | flags for before, flags in zip(gone, perfect, strict=True))
            continue
        peeled = _peel(census, gone) if step.with_codes else 0
        singletons, left = singletons + peeled, left - peeled
        if not (peeled and family):
            break
    pruned = Pruned(gone, total - left - singletons, singletons, perfect_levels)
    if not left:
        causes = [
            (pruned.perfect, "is in a group whose response never varies", "are in groups whose response never varies"),
            (singletons, "is a singleton", "are singletons"),
        ]
        listed = " and ".join(count_of(count, one, several) for count, one, several in causes if count)
        raise DataError(f"No rows are left to fit: of {total:,}, {listed}. Absorb fewer effects.")
    return pruned


def _perfect(counts: np.ndarray, family: Family) -> np.ndarray:
    return (counts[ROWS] > 0) & ((counts[ABOVE_ZERO] == 0) | (family.rises_to_one & (counts[BELOW_ONE] == 0)))


def _peel(census: list[np.ndarray], gone: tuple[np.ndarray, ...]) -> int:
    """Take singletons out of the census until there are none, and flag their levels. The result is their number."""
    suspects, count = [[np.flatnonzero(counts[ROWS] == 1)] for counts in census], 0
    while any(suspects):
        for factor, own in enumerate(census):
            levels, suspects[factor] = np.unique(np.concatenate([np.empty(0, int), *suspects[factor]])), []
            if not len(levels := levels[own[ROWS, levels] == 1]):
                continue
            codes = own[CODES:, levels]
            codes[factor], gone[factor][levels], count = levels, True, count + len(levels)
            for other, (counts, places) in enumerate(zip(census, codes.astype(np.intp), strict=True)):
                np.subtract.at(counts[ROWS], places, 1.0)
                np.subtract.at(counts[CODES:].T, places, codes.T)
                suspects[other].append(places)
    return count
