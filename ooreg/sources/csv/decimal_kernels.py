"""Decimal text to the nearest double, in compiled code.

The digits make a 64-bit integer, which is multiplied by the leading 128 bits of a power of ten: the method of Eisel and
Lemire. The product falls short of the truth by less than two in its last place. So it rounds as the truth does, unless
it lies that close to a tie, and then the number is declined, like any that is not plainly written.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numba.extending import intrinsic

from ooreg.blocks.jit import inner_kernel, word_at

# Within these powers of ten, any 19 digits make a normal double.
_LEAST_POWER, _MOST_POWER = -307, 288
_MOST_DIGITS = 19
_ZERO, _MINUS, _PLUS, _LETTER_E = b"0-+e"
_WORD = np.uint64  # Numba turns a mix of signed and unsigned integers into floats.
_TENS = 10 ** np.arange(9, dtype=_WORD)


def _power_of_ten(power: int) -> tuple[int, int, int]:
    """The two words of its leading bits, and the exponent field of a double of its size."""
    scaled = (10 ** max(power, 0) << 1200) // 10 ** max(-power, 0)
    leading = scaled >> scaled.bit_length() - 128
    return *divmod(leading, 1 << 64), scaled.bit_length() - 1201 + 1023


_POWERS = np.array([_power_of_ten(power) for power in range(_LEAST_POWER, _MOST_POWER + 1)], _WORD)


@intrinsic
def _high_product(context: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def _as_double(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


@inner_kernel
def _nearest(digits: Any, power: int) -> float:
    """The double nearest to `digits * 10**power`, or NaN."""
    if power == 0 or digits == _WORD(0):
        return float(digits)
    if power < _LEAST_POWER or power > _MOST_POWER:
        return np.nan
    row, zeros, one = _WORD(power - _LEAST_POWER), leading_zeros(digits), _WORD(1)
    digits <<= zeros
    more = _high_product(digits, _POWERS[row, 1])
    low = digits * _POWERS[row, 0] + more
    high = _high_product(digits, _POWERS[row, 0]) + _WORD(low < more)
    top = high >> _WORD(63)
    half = _WORD(512) << top  # Of the last of a double's 53 bits.
    if (high + _WORD(low > _WORD(2))) & (half + half - one) == half and low + _WORD(2) <= _WORD(2):
        return np.nan
    mantissa = ((high >> (_WORD(9) + top)) + one) >> one
    # The mantissa's leading bit adds one to the exponent, or two if rounding has carried.
    return _as_double(((_POWERS[row, 2] + _WORD(62) + top - zeros) << _WORD(52)) + mantissa)


@inner_kernel
def _digit_at(at: int) -> Any:
    """Above 9 for any other character."""
    return _WORD((word_at(at) & 255) - _ZERO)


@inner_kernel
def _append_digits(at: int, digits: Any) -> tuple[int, Any]:
    """Read a run of digits, eight at a time: pairs are joined, then fours, then all. Long runs wrap around."""
    while True:
        word = _WORD(word_at(at) ^ 0x3030303030303030)
        count = trailing_zeros((word | (word + _WORD(0x0606060606060606))) & _WORD(0xF0F0F0F0F0F0F0F0)) >> _WORD(3)
        padding = _WORD(32) - _WORD(4) * count  # A shift by all 64 bits at once is undefined.
        word = ((word << padding << padding) * _WORD(1 + (10 << 8)) >> _WORD(8)) & _WORD(0x00FF00FF00FF00FF)
        word = (word * _WORD(1 + (100 << 16)) >> _WORD(16)) & _WORD(0x0000FFFF0000FFFF)
        digits = digits * _TENS[count] + (word * _WORD(1 + (10_000 << 32)) >> _WORD(32))
        if count < _WORD(8):
            return at + np.int64(count), digits
        at += 8


@inner_kernel
def _nearest_to_long(at: int, end: int, power: int) -> float:
    """For more digits than a word holds. Those that are left out must not be able to change the rounding."""
    digits, is_cut = _WORD(0), False
    for place in range(at, end):
        digit = _digit_at(place)
        if digit <= _WORD(9) and digits < _WORD(10 ** (_MOST_DIGITS - 1)):
            digits = digits * _WORD(10) + digit
        elif digit <= _WORD(9):
            power, is_cut = power + 1, is_cut or digit > _WORD(0)
    value = _nearest(digits, power)
    return value if not is_cut or value == _nearest(digits + _WORD(1), power) else np.nan


@inner_kernel
def number_at(at: int, point: int) -> tuple[float, int]:
    """The number that starts at an address, or NaN, and the address after it. `point` is the decimal mark."""
    is_negative = word_at(at) & 255 == _MINUS
    first = at = at + (is_negative | (word_at(at) & 255 == _PLUS))
    digits, power = _WORD(0), 0
    while _digit_at(at) <= _WORD(9):
        digits, at = digits * _WORD(10) + _digit_at(at), at + 1
    count = at - first
    if word_at(at) & 255 == point:
        end, digits = _append_digits(at + 1, digits)
        power, at = at + 1 - end, end
        count -= power
    end = at
    if word_at(at) & 255 | 32 == _LETTER_E:
        sign = word_at(at + 1) & 255
        start = at + 1 + ((sign == _MINUS) | (sign == _PLUS))
        at, exponent = _append_digits(start, _WORD(0))
        count *= 0 < at - start < 5
        power += -np.int64(exponent) if sign == _MINUS else np.int64(exponent)
    if count == 0:
        return np.nan, at
    if count > _MOST_DIGITS:
        while word_at(first) & 255 == _ZERO or (first < end and word_at(first) & 255 == point):
            count, first = count - (word_at(first) & 255 == _ZERO), first + 1
    value = _nearest(digits, power) if count <= _MOST_DIGITS else _nearest_to_long(first, end, power)
    return value * (1 - 2 * is_negative), at
