"""Compiled columns of splines and polynomials. Each rounds as its counterpart in `transforms` does."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.jit import TILE, fused_multiply_add, inner_kernel, kernel


@inner_kernel
def _band(x: np.ndarray, spans: np.ndarray, knots: np.ndarray, near: np.ndarray, band: np.ndarray) -> None:
    """The B-splines that are not zero at each point, by de Boor's recurrence. Row k of `band` is number `span + k`."""
    degree, count = len(band) - 1, len(x)
    for place in range(2 * degree):
        around, own = knots[place + 1 :], near[place]
        for row in range(count):
            own[row] = around[spans[row]]
    carried = near[2 * degree]
    for row in range(count):
        band[0, row] = 1.0
    for order in range(1, degree + 1):
        for row in range(count):
            carried[row] = 0.0
        for place in range(order):
            lower, upper, own = near[degree + place - order], near[degree + place], band[place]
            for row in range(count):
                weight = own[row] / (upper[row] - lower[row])
                own[row] = carried[row] + weight * (upper[row] - x[row])
                carried[row] = weight * (x[row] - lower[row])
        for row in range(count):
            band[order, row] = carried[row]


@inner_kernel
def _find_spans(x: np.ndarray, inner: np.ndarray, spans: np.ndarray) -> None:
    """How many of the inner knots each point has reached. Counting them all has no branch to mispredict."""
    for row in range(len(x)):
        spans[row] = 0
    for knot in inner:
        for row in range(len(x)):
            spans[row] += np.uint64(x[row] >= knot)


@kernel
def splines(
    x: np.ndarray,
    knots: np.ndarray,
    degree: int,
    mixture: np.ndarray,
    slopes: np.ndarray,
    natural: bool,
    out: np.ndarray,
) -> None:
    """Row j of `out` mixes the B-splines by column j of `mixture`.

    A natural spline goes on from its lower and upper boundary with the two rows of `slopes`.
    """
    lower, upper = (knots[0], knots[-1]) if natural else (-np.inf, np.inf)
    inside, below, above, spans = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE, np.uint64)
    near, band, whole = np.empty((2 * degree + 1, TILE)), np.empty((degree + 1, TILE)), np.empty((len(mixture), TILE))
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        count = len(given)
        for row in range(count):
            value = given[row]
            inside[row] = lower if value < lower else upper if value > upper else value
            # A missing value makes these NaN, and with them every column.
            below[row] = 0.0 if value >= lower else value - lower
            above[row] = 0.0 if value <= upper else value - upper
        _find_spans(inside[:count], knots[degree + 1 : len(mixture)], spans)
        _band(inside[:count], spans, knots, near, band)
        for spline in range(len(mixture)):
            for row in range(count):
                whole[spline, row] = 0.0
        for row in range(count):
            for place in range(degree + 1):
                whole[spans[row] + np.uint64(place), row] = band[place, row]
        for column in range(len(out)):
            target = out[column, start : start + count]
            for row in range(count):
                target[row] = 0.0
            for spline in range(len(mixture)):
                share = mixture[spline, column]
                if share != 0.0:
                    for row in range(count):
                        target[row] += share * whole[spline, row]
            before, after = slopes[0, column], slopes[1, column]
            for row in range(count):
                target[row] += below[row] * before + above[row] * after


@kernel
def polynomials(
    x: np.ndarray, origin: float, constant: float, diagonal: np.ndarray, beside: np.ndarray, out: np.ndarray
) -> None:
    """The three-term recurrence, from the `constant` polynomial on."""
    last, before = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        for row in range(len(given)):
            last[row], before[row] = constant, 0.0
        for degree in range(len(out)):
            alpha, beta, previous = diagonal[degree], beside[degree], beside[degree - 1] if degree else 0.0
            target = out[degree, start : start + TILE]
            for row in range(len(given)):
                value = ((given[row] - origin - alpha) * last[row] - previous * before[row]) / beta
                target[row], before[row], last[row] = value, last[row], value


@kernel
def powers(x: np.ndarray, out: np.ndarray) -> None:
    """x, its square and so on, each rounded from twice the precision."""
    high, low = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(x), TILE):
        given = x[start : start + TILE]
        for row in range(len(given)):
            high[row], low[row] = 1.0, 0.0
        for degree in range(len(out)):
            target = out[degree, start : start + TILE]
            for row in range(len(given)):
                product = high[row] * given[row]
                error = fused_multiply_add(high[row], given[row], -product) + low[row] * given[row]
                total = product + error
                low[row] = error - (total - product)
                target[row] = high[row] = total if total == total else product  # An overflow leaves no error to add.
