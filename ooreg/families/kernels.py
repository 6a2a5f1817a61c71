"""The logit's terms in one loop. Its exponential and logarithm are series, which vectorise, unlike libm's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ooreg.blocks.jit import fused_multiply_add, kernel

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(35, 0, -2))
_LOG_2, _LOG_2_REST = math.log(2), 2.3190468138462996e-17
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves the nearest whole number in a double's last bits."""
_UNDERFLOW = 708.0


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """Two to the whole number in the last bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.int64)
        biased = builder.add(builder.bitcast(arguments[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), arguments[0].type)

    return types.float64(types.float64), generate


@intrinsic
def _series(context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out: a loop over the coefficients would keep the loop around it from vectorising."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        for index in range(1, len(coefficients)):
            total = builder.fma(total, arguments[1], builder.extract_value(arguments[0], index))
        return total

    return types.float64(coefficients, types.float64), generate


@kernel
def logit_terms(eta: np.ndarray, y: np.ndarray, unit: np.ndarray, score: np.ndarray, information: np.ndarray) -> int:
    """As `Family.unit_terms` gives them, but for the entropy of responses that are proportions. It counts those."""
    proportions = 0
    for row in range(len(eta)):
        size = abs(eta[row])
        rounded = _ROUNDER - size * (1 / _LOG_2)
        power = _ROUNDER - rounded
        rest = fused_multiply_add(power, _LOG_2_REST, fused_multiply_add(power, _LOG_2, -size))
        odds = _series(_EXP_SERIES, rest) * _power_of_two(rounded)
        information[row] = odds if size < _UNDERFLOW else 0.0
    for row in range(len(eta)):
        ratio = information[row] / (2 + information[row])
        unit[row] = 2 * ratio * _series(_ATANH_SERIES, ratio * ratio)
    for row in range(len(eta)):
        value, odds = eta[row], information[row]
        likely, sign = 1 / (1 + odds), 1.0 if value >= 0 else -1.0
        gap = y[row] - (sign + 1) / 2
        unit[row] = 2 * (unit[row] - gap * value)
        proportions += (y[row] != 0) & (y[row] != 1)
        score[row], information[row] = gap + sign * odds * likely, odds * likely * likely
    return proportions


@kernel
def working(score: np.ndarray, information: np.ndarray, most: float, least: float, response: np.ndarray) -> None:
    """Raise the information to `least` more than keeps the working response within `most`, and set that response."""
    for row in range(len(score)):
        floor = abs(score[row]) * (1 / most) + least
        information[row] = floor if information[row] < floor else information[row]
        response[row] = score[row] / information[row]
