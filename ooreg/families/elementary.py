"""Elementary functions for kernels, each good to a few ulps. They have no calls, so their loops vectorise."""

from __future__ import annotations

import functools
import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from ooreg.blocks.jit import fused_multiply_add, inner_bare_kernel

_EXPM1_SERIES = tuple(1 / math.factorial(power) for power in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 1, -2))
_LOG_2, _LOG_2_REST = math.log(2), 2.3190468138462996e-17
_ROOT_HALF, _ROOT_TWO = math.sqrt(0.5), math.sqrt(2)
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves the nearest whole number in a double's last bits."""
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
"""Beyond these, the exponential is 0 or infinite."""
NEGLIGIBLE_LOG = 40.0
"""The exponential of minus this is lost in a sum with 1."""
_LEAST_NORMAL, _SUBNORMAL_BITS = 2.0**-1022, 52
_TAIL_CENTRE = 5.0
_TAIL_SERIES = (
    *(1.293585043172264e-10, -1.3257025388451077e-10, -1.5616328191231981e-09, 1.2682007125726964e-09),
    *(1.1312676436572751e-08, -6.932887246302887e-09, -7.048962494230879e-08, 3.856007040219001e-08),
    *(4.364151268952791e-07, -3.3353249867432987e-07, -2.770734796050303e-06, 3.979355531855443e-06),
    *(1.6681634711293694e-05, -4.976232562740196e-05, -5.937580520734689e-05, 0.0005448989678067301),
    *(-0.0007978693896214666, -0.0029933767588929696, 0.02079506679927978, -0.0691186387070788),
    *(0.16502036617040705, -0.3135331566712811, 0.4953056159699761, -0.665382502890057, 0.769193049750063),
)
"""(x + 5) `scaled_tail(x)` in powers of (x - 5) / (x + 5), to 3e-18: from `mpmath.chebyfit` on [-1, 1]."""

_inlined = functools.partial(inner_bare_kernel, forceinline=True)


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """Two to the whole number in the last bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.int64)
        biased = builder.add(builder.bitcast(arguments[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), arguments[0].type)

    return types.float64(types.float64), generate


@intrinsic
def _split(context: Any, value: Any) -> Any:
    """A positive normal number as a factor between the roots of 1/2 and 2, and the power of two that goes with it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, double = context.get_value_type(types.int64), arguments[0].type
        bits, one = builder.bitcast(arguments[0], word), double(1.0).bitcast(word)
        biased = builder.lshr(builder.add(bits, builder.sub(one, double(_ROOT_HALF).bitcast(word))), word(52))
        factor = builder.bitcast(builder.add(builder.sub(bits, builder.shl(biased, word(52))), one), double)
        # AVX2 cannot convert 64-bit integers.
        rounded = builder.bitcast(builder.add(biased, double(_ROUNDER).bitcast(word)), double)
        power = builder.fsub(rounded, double(_ROUNDER + 1023))
        return context.make_tuple(builder, signature.return_type, [factor, power])

    return types.UniTuple(types.float64, 2)(types.float64), generate


@intrinsic
def _series(context: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial, written out: a loop over the coefficients would keep the loop around it from vectorising.

    All but its last step run as two chains in x squared, so that neither waits for the other.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *terms, last = (builder.extract_value(arguments[0], index) for index in range(len(coefficients)))
        square = builder.fmul(arguments[1], arguments[1])
        odd, even = (
            functools.reduce(lambda total, term: builder.fma(total, square, term), terms[start::-2][::-1])
            for start in (-2, -1)
        )
        return builder.fma(builder.fma(odd, arguments[1], even), arguments[1], last)

    return types.float64(coefficients, types.float64), generate


@intrinsic
def choose(context: Any, condition: Any, first: Any, second: Any) -> Any:
    """`first if condition else second`, without a branch, which takes long to compile and may not vectorise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


@_inlined
def exponentials(x: float, factor: float) -> tuple[float, float]:
    """exp(x * factor), and the same less 1. The product is not rounded."""
    product = x * factor
    held = choose(product < _UNDERFLOW, _UNDERFLOW, choose(product > _OVERFLOW, _OVERFLOW, product))
    rounded = fused_multiply_add(held, 1 / _LOG_2, _ROUNDER)
    power, lost = rounded - _ROUNDER, choose(held == product, fused_multiply_add(x, factor, -product), 0.0)
    rest = fused_multiply_add(power, -_LOG_2, held) + fused_multiply_add(power, -_LOG_2_REST, lost)
    rise = fused_multiply_add(rest * rest, _series(_EXPM1_SERIES, rest), rest)
    half = fused_multiply_add(power, 0.5, _ROUNDER)  # The whole power of two may be out of range.
    first, second = _power_of_two(half), _power_of_two(rounded - (half - _ROUNDER))
    value, scale = fused_multiply_add(first, rise, first) * second, first * second
    return value, choose(product > NEGLIGIBLE_LOG, value, fused_multiply_add(scale, rise, scale - 1.0))


@_inlined
def _log_near_one(rise: float) -> float:
    """log(1 + rise), where that sum lies between the roots of 1/2 and 2."""
    half = rise / (2.0 + rise)  # The logarithm is 2 atanh(half), and 2 half is rise - half * rise.
    square = half * half
    return fused_multiply_add(half, fused_multiply_add(square, _series(_ATANH_SERIES, square), -rise), rise)


@_inlined
def log1p_to_one(rise: float) -> float:
    """log(1 + rise), for a rise from 0 to 1."""
    is_far = rise > _ROOT_TWO - 1
    return _log_near_one(choose(is_far, (rise - 1.0) * 0.5, rise)) + choose(is_far, _LOG_2, 0.0)


@_inlined
def log_ratio(top: float, bottom: float, gap: float) -> float:
    """log(top / bottom), for a positive `bottom`. Where the two are close it comes from their difference, `gap`."""
    is_near = (top > _ROOT_HALF * bottom) & (top < _ROOT_TWO * bottom)
    ratio = choose(is_near, gap, top) / bottom
    is_tiny = ratio < _LEAST_NORMAL
    factor, power = _split(ratio * choose(is_tiny, 2.0**_SUBNORMAL_BITS, 1.0))
    rise, power = (
        choose(is_near, ratio, factor - 1.0),
        choose(is_near, 0.0, power - choose(is_tiny, _SUBNORMAL_BITS, 0)),
    )
    log = _log_near_one(rise)
    beyond = choose(ratio == 0.0, -math.inf, choose(ratio > 0.0, ratio, math.nan))
    return choose(is_near | ((ratio > 0.0) & (ratio < math.inf)), fused_multiply_add(power, _LOG_2, log), beyond)


@_inlined
def scaled_tail(x: float) -> float:
    """The normal distribution's tail above an x that is not negative, times exp(x**2 / 2)."""
    inverse = 1.0 / (x + _TAIL_CENTRE)
    return _series(_TAIL_SERIES, (x - _TAIL_CENTRE) * inverse) * inverse
