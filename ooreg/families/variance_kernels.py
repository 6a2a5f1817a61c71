"""The unit terms of the families that are not binary, a kernel for each variance.

Each finds the means in `information`, and leaves the terms of the log link. `change_link` then gives those of a link
under which the mean is a power of the predictor.
"""

from __future__ import annotations

import math

import numpy as np

from ooreg.blocks.jit import bare_kernel
from ooreg.families.elementary import choose, exponentials, log_ratio

_MIDDLE_POWER = 1.5
"""Of the two forms of Tweedie's deviance, one cancels as the power nears 1, and the other as it nears 2."""


@bare_kernel
def exponentiate(eta: np.ndarray, factor: float, least: float, out: np.ndarray) -> None:
    """exp(factor * eta), or NaN where that is not above `least`."""
    for row in range(len(eta)):
        value = exponentials(eta[row], factor)[0]
        out[row] = choose(value > least, value, math.nan)


@bare_kernel
def raise_to(eta: np.ndarray, exponent: float, least: float, out: np.ndarray) -> None:
    """The same for eta to the power 1, 2, -1 or -1/2."""
    for row in range(len(eta)):
        value = eta[row]
        if exponent == 2.0:
            value = choose(value > 0.0, value * value, math.nan)
        elif exponent < 0.0:
            value = 1.0 / (value if exponent == -1.0 else math.sqrt(value))
        out[row] = choose(value > least, value, math.nan)


@bare_kernel
def change_link(eta: np.ndarray, exponent: float, score: np.ndarray, information: np.ndarray) -> None:
    for row in range(len(eta)):
        growth = exponent / eta[row]
        score[row] *= growth
        information[row] = information[row] * growth * growth


@bare_kernel
def gaussian(y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
    for row in range(len(y)):
        mean = information[row]
        gap = y[row] - mean
        unit[row], score[row], information[row] = gap * gap, gap * mean, mean * mean


@bare_kernel
def poisson(y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
    for row in range(len(y)):
        own, mean = y[row], information[row]
        gap = own - mean
        unit[row], score[row] = 2.0 * (choose(own > 0.0, own * log_ratio(own, mean, gap), 0.0) - gap), gap


@bare_kernel
def gamma(y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
    for row in range(len(y)):
        own, mean = y[row], information[row]
        relative = (own - mean) / mean
        unit[row] = 2.0 * (relative - log_ratio(own, mean, own - mean))
        score[row], information[row] = relative, choose(mean < math.inf, 1.0, math.nan)


@bare_kernel
def inverse_gaussian(y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
    for row in range(len(y)):
        inverse = 1.0 / information[row]
        relative = (y[row] - information[row]) * inverse
        unit[row], score[row], information[row] = relative * relative / y[row], relative * inverse, inverse


@bare_kernel
def tweedie(y: np.ndarray, power: float, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
    """It finds mean ** (1 - power) in `score`."""
    is_low = power <= _MIDDLE_POWER
    inner, outer = choose(is_low, 1.0 - power, 2.0 - power), choose(is_low, 2.0 - power, 1.0 - power)
    for row in range(len(y)):
        unit[row] = log_ratio(y[row], information[row], y[row] - information[row])
    for row in range(len(y)):
        unit[row] = exponentials(unit[row], inner)[1]
    for row in range(len(y)):
        own, mean, rate = y[row], information[row], score[row]
        gap = own - mean
        half = (choose(is_low, own, mean) * unit[row] * (1.0 / inner) - gap) * (1.0 / outer)
        unit[row] = 2.0 * rate * choose(own > 0.0, half, mean * (1.0 / (2.0 - power)))
        score[row], information[row] = gap * rate, mean * rate


@bare_kernel
def negative_binomial(
    y: np.ndarray, theta: float, unit: np.ndarray, score: np.ndarray, information: np.ndarray
) -> None:
    for row in range(len(y)):
        own, mean = y[row], information[row]
        log = log_ratio(own * (mean + theta), mean * (own + theta), theta * (own - mean))
        unit[row] = choose(own > 0.0, own * log, 0.0)
    for row in range(len(y)):
        own, mean = y[row], information[row]
        gap, rate = own - mean, theta / (mean + theta)
        unit[row] = 2.0 * (unit[row] - theta * log_ratio(own + theta, mean + theta, gap))
        score[row], information[row] = gap * rate, mean * rate


@bare_kernel
def theta_terms(y: np.ndarray, theta: float, first: np.ndarray, second: np.ndarray, crossed: np.ndarray) -> None:
    """The rows' terms of `MeanPartPass` under the log link. It finds the means in `crossed`."""
    for row in range(len(y)):
        mean = crossed[row]
        inverse = 1.0 / (mean + theta)
        gap, share = (y[row] - mean) * inverse, mean * inverse
        first[row] = log_ratio(mean + theta, theta, mean) + gap
        second[row], crossed[row] = share * (1.0 / theta) + gap * inverse, gap * share * theta
