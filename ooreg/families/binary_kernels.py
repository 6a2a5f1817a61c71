"""The unit terms of a binary response, a kernel for each link. Short loops overlap their rows better than a long one.

Each kernel leaves out the entropy of responses that are proportions, and counts those. Its outputs serve as scratch.
"""

from __future__ import annotations

import math

import numpy as np

from ooreg.blocks.jit import bare_kernel
from ooreg.families.elementary import NEGLIGIBLE_LOG, choose, exponentials, log1p_to_one, log_ratio, scaled_tail

_PEAK = 1 / math.sqrt(2 * math.pi)
_MOST_LOG_RATE = 700.0


@bare_kernel
def logit(eta: np.ndarray, y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> int:
    proportions = 0
    for row in range(len(eta)):
        information[row] = exponentials(-abs(eta[row]), 1.0)[0]
    for row in range(len(eta)):
        unit[row] = log1p_to_one(information[row])
    for row in range(len(eta)):
        value, odds, own = eta[row], information[row], y[row]
        likely, sign = 1.0 / (1.0 + odds), choose(value >= 0.0, 1.0, -1.0)
        gap = own - (sign + 1.0) * 0.5
        unit[row] = 2.0 * (unit[row] - gap * value)
        proportions += (own != 0.0) & (own != 1.0)
        score[row], information[row] = gap + sign * odds * likely, odds * likely * likely
    return proportions


@bare_kernel
def probit(
    eta: np.ndarray, y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray, bend: np.ndarray
) -> int:
    proportions = 0
    for row in range(len(eta)):
        score[row], unit[row] = scaled_tail(abs(eta[row])), 0.0
        proportions += (y[row] != 0.0) & (y[row] != 1.0)
    for row in range(len(eta)):
        information[row] = exponentials(eta[row], -0.5 * eta[row])[0]
    for sweep in range(1 + (proportions > 0)):  # Only a proportion needs the logarithms of both tails.
        for row in range(len(eta)):
            value, own, tail = eta[row], y[row], score[row] * information[row]
            is_success = (own > 0.0) & (sweep == 0)
            share = choose(is_success, own, choose((own > 0.0) | (sweep == 0), 1.0 - own, 0.0))
            is_small = is_success == (value < 0.0)
            top = choose(is_small, score[row], 1.0 - tail)
            log = log_ratio(top, 1.0, choose(is_small, top - 1.0, -tail))
            unit[row] += share * (choose(is_small, value * value, 0.0) - 2.0 * log)
    for row in range(len(eta)):
        value, own, scaled, bell = eta[row], y[row], score[row], information[row]
        small, large = _PEAK / scaled, _PEAK * bell / (1.0 - scaled * bell)
        rising, falling = choose(value < 0.0, small, large), choose(value < 0.0, large, small)
        score[row], information[row] = own * rising - (1.0 - own) * falling, rising * falling
        bend[row] = falling - rising - value
    return proportions


@bare_kernel
def cloglog(
    eta: np.ndarray, y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray, bend: np.ndarray
) -> int:
    proportions = 0
    for row in range(len(eta)):
        information[row] = exponentials(choose(eta[row] > _MOST_LOG_RATE, _MOST_LOG_RATE, eta[row]), 1.0)[0]
    for row in range(len(eta)):
        rest, fall = exponentials(-information[row], 1.0)
        score[row], bend[row] = rest, -fall
    for row in range(len(eta)):
        unit[row] = choose(eta[row] < -NEGLIGIBLE_LOG, eta[row], log_ratio(bend[row], 1.0, -score[row]))
    for row in range(len(eta)):
        own, rate = y[row], information[row]
        rising = choose(eta[row] < -NEGLIGIBLE_LOG, 1.0, rate * score[row] / bend[row])
        unit[row] = 2.0 * ((1.0 - own) * rate - own * unit[row])
        score[row], information[row], bend[row] = own * rising - (1.0 - own) * rate, rising * rate, 1.0 - rising
        proportions += (own != 0.0) & (own != 1.0)
    return proportions


@bare_kernel
def log(
    eta: np.ndarray, y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray, bend: np.ndarray
) -> int:
    proportions = 0
    for row in range(len(eta)):
        mean, fall = exponentials(choose(eta[row] < 0.0, eta[row], math.nan), 1.0)
        score[row], information[row] = mean, -fall
    for row in range(len(eta)):
        own, mean, rest = y[row], score[row], information[row]
        falling = mean / rest
        unit[row] = -2.0 * (own * eta[row] + (1.0 - own) * log_ratio(rest, 1.0, -mean))
        score[row], information[row], bend[row] = own - (1.0 - own) * falling, falling, falling
        proportions += (own != 0.0) & (own != 1.0)
    return proportions


@bare_kernel
def add_entropy(y: np.ndarray, unit: np.ndarray) -> None:
    for row in range(len(y)):
        own, rest = y[row], 1.0 - y[row]
        entropy = own * log_ratio(own, 1.0, -rest) + rest * log_ratio(rest, 1.0, -own)
        unit[row] += choose((own == 0.0) | (own == 1.0), 0.0, 2.0 * entropy)
