"""Splines as pieces of polynomials, for the kernel: each is a Taylor series about the nearest knot.

So a spline that vanishes at a knot is exactly zero there, and the series' terms are at most 2**degree times its size.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import LANES

MOST_PIECE_DEGREE = 7


class Pieces(NamedTuple):
    edges: np.ndarray
    """Where each piece but the first begins."""
    origins: np.ndarray
    unit: float
    """The series are in the distance from their origin times this power of two, so that none overflows."""
    coef: np.ndarray
    """By group of eight columns, piece, power from the highest down, and column within the group."""


def pieces_of(curves: Any, *, natural: bool) -> Pieces:
    """Of a SciPy `BSpline` whose end knots are repeated. A `natural` one goes on beyond them as a line."""
    from scipy.interpolate import BSpline

    breaks, degree, width = np.unique(curves.t), curves.k, curves.c.shape[1]
    unit = math.ldexp(1.0, -math.frexp(breaks[-1] - breaks[0])[1])
    knots, points = curves.t * unit, breaks * unit
    # SciPy's derivatives at a knot are those on its right, so the mirror image gives those on its left.
    forward, mirrored = BSpline(knots, curves.c, degree), BSpline(-knots[::-1], curves.c[::-1], degree)
    coef = np.zeros((degree + 1, len(breaks), 2, width + -width % LANES))
    for power, terms in enumerate(coef):
        terms[:, 0, :width] = mirrored(-points, power) * (-1) ** power / math.factorial(power)
        terms[:, 1, :width] = forward(points, power) / math.factorial(power)
    if natural:
        coef[2:, 0, 0] = coef[2:, -1, 1] = 0.0
    middles = np.maximum(breaks[:-1] / 2 + breaks[1:] / 2, np.nextafter(breaks[:-1], np.inf))
    grouped = coef[::-1].reshape(degree + 1, 2 * len(breaks), -1, LANES).transpose(2, 1, 0, 3)
    return Pieces(np.sort(np.append(breaks, middles)), breaks.repeat(2), unit, np.ascontiguousarray(grouped))
