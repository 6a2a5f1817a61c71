"""Sums over rows for hundreds of a factor's levels, from the sums at a few.

Where a factor only adds b to the linear predictor, a sum such as that of mean(eta + b) over the rows is an analytic
function of b. Its values at Chebyshev nodes give it to rounding error everywhere between them.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev

_STRIPS = {"logit": 3.0, "probit": 1.5, "cloglog": 1.4, "cauchit": 0.9}
"""How far from the real axis each link's mean stays analytic and moderate. The others have a singularity on it."""
_PANEL_STRIPS = 1.4
"""The widest span of one set of nodes. Beyond it, the small means at one end would lose digits to the large."""
_DIGITS = 15


def nodes_for(link: str, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The shifts to sum at, and the weights of those sums in each of the given shifts'; None if they are the same."""
    if link == "log":
        return shifts[:1], np.exp(shifts - shifts[0])[:, None]
    if link not in _STRIPS:
        return shifts, None
    order, panels, start = np.argsort(shifts), [], 0
    while start < len(order):
        stop = int(np.searchsorted(shifts[order], shifts[order[start]] + _PANEL_STRIPS * _STRIPS[link], "right"))
        panels.append((order[start:stop], *_panel(shifts[order[start:stop]], _STRIPS[link])))
        start = stop
    nodes = np.concatenate([own for _, own, _ in panels])
    if len(nodes) >= len(shifts):
        return shifts, None
    weights, start = np.zeros((len(shifts), len(nodes))), 0
    for levels, own, part in panels:
        weights[levels, start : (start := start + len(own))] = part
    return nodes, weights


def _panel(shifts: np.ndarray, strip: float) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(shifts, return_inverse=True)
    middle, reach = (distinct[0] + distinct[-1]) / 2, (distinct[-1] - distinct[0]) / 2
    count = 1 + math.ceil(_DIGITS * math.log(10) / math.asinh(strip / reach)) if reach else 1
    if count >= len(distinct):
        return distinct, np.eye(len(distinct))[places]
    points = chebyshev.chebpts1(count)
    at_points, at_shifts = (chebyshev.chebvander(own, count - 1) for own in (points, (shifts - middle) / reach))
    return middle + reach * points, np.linalg.solve(at_points.T, at_shifts.T).T
