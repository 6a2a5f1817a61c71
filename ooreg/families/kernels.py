"""Kernels that serve every family: weighting and summing the rows' terms, and counting responses."""

from __future__ import annotations

import functools

import numpy as np
from numpy import uintp

from ooreg.blocks.jit import bare_kernel, summing_kernel
from ooreg.families.elementary import choose

RUN = 1024
"""Rows whose terms are summed at a time, so that a long block rounds no worse than a short one."""


@functools.partial(summing_kernel, _nrt=False)
def weigh(
    unit: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    weights: np.ndarray,
    share: float,
    least: float,
    sums: np.ndarray,
) -> None:
    """Apply the prior weights, unless they are empty, and write each run's deviance in the first row of `sums`.

    If there is a second row, raise the information to `least` plus a `share` of the score, replace `unit` by the
    working response, and write Pearson's sums there.
    """
    for run in range(sums.shape[1]):
        first, stop = uintp(run * RUN), uintp(min(len(unit), (run + 1) * RUN))
        deviance, pearson = 0.0, 0.0
        if len(weights):
            for row in range(first, stop):
                unit[row] *= weights[row]
                score[row] *= weights[row]
                information[row] *= weights[row]
        for row in range(first, stop):
            deviance += unit[row]
        sums[0, run] = deviance
        if len(sums) > 1:
            for row in range(first, stop):
                own, floor = score[row], abs(score[row]) * share + least
                weight = choose(information[row] < floor, floor, information[row])
                response = own / weight
                information[row], unit[row] = weight, response
                pearson += own * response
            sums[1, run] = pearson


@bare_kernel
def count_whole(y: np.ndarray, weights: np.ndarray, table: np.ndarray) -> int:
    """Add each row's weight at its response, or in the last place if that has none. Gives the last place used."""
    last, most = len(table) - 1, 0
    for row in range(len(y)):
        whole = int(choose((y[row] >= 0.0) & (y[row] < last), y[row], last))
        place = whole if whole == y[row] else last
        table[uintp(place)] += weights[row] if len(weights) else 1.0
        most = max(most, place)
    return most
