"""The two ways a model reads an Arrow column: as numbers, or as labels."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.sieve import Stored
from ooreg.errors import DataError
from ooreg.sources.base import PANDAS_EXTENSIONS, extension_name, is_text

EXACT_IN_FLOAT = 2**53
"""From here on, float64 no longer holds every integer."""
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
MOST_DIGITS = 76
"""Of Arrow's widest decimal."""
_FLOAT_DIGITS, _MOST_EXACT_POWER = 15, 22
_DAY_SECONDS = 86_400
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
_UUID_DASHES = [8, 12, 16, 20]
_FLOAT64 = pa.float64()
_PLAIN_TYPES = {
    pa.from_numpy_dtype(code).id: np.dtype(code)
    for code in ["f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
}


def as_numbers(array: pa.Array) -> np.ndarray:
    """Float64 values, NaN where missing. Dates count days, and times seconds, from 1970-01-01 UTC, as in R."""
    type_ = array.type
    if len(array) and ((plain := _PLAIN_TYPES.get(type_.id)) is not None or pa.types.is_boolean(type_)):
        # Arrow's own to_numpy gives up the GIL, and winning it back costs more than the work.
        valid, data = array.buffers()
        if plain is None:
            stored = _bits(data, array)
        else:
            stored = np.frombuffer(data, plain, len(array), plain.itemsize * array.offset)
        if not array.null_count:
            return stored.astype(float, copy=False)
        with np.errstate(invalid="ignore"):  # Any bits may lie under a null.
            numbers = stored.astype(float)
        numbers[np.flatnonzero(~_bits(valid, array))] = np.nan
        return numbers
    if pa.types.is_dictionary(type_):
        return as_numbers(array.dictionary_decode())
    if is_wrapped(type_):
        return as_numbers(unwrapped(array))
    if pa.types.is_temporal(type_):
        ticks = as_numbers(array.view(pa.int64() if type_.bit_width == 64 else pa.int32()))
        if pa.types.is_date(type_):
            return ticks / (86_400_000 if type_.bit_width == 64 else 1)
        return ticks / PER_SECOND[type_.unit]
    if pa.types.is_decimal128(type_) and len(array) and (quotients := _short_decimals(array)) is not None:
        return quotients
    if pa.types.is_decimal(type_):
        array = array.cast(pa.string())  # Arrow's direct cast is not correctly rounded.
    return array.cast(_FLOAT64, safe=False).to_numpy(zero_copy_only=False)


def _short_decimals(array: pa.Array) -> np.ndarray | None:
    """If the digits and the power of ten are both exact in float64, their quotient is correctly rounded."""
    low, high = np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset).reshape(-1, 2).T
    missing = missing_in(array) if array.null_count else np.False_
    is_short = (high == low >> 63) & (np.abs(low.astype(float)) < EXACT_IN_FLOAT)
    if not 0 <= array.type.scale <= _MOST_EXACT_POWER or not (is_short | missing).all():
        return None
    return np.where(missing, np.nan, low / float(10**array.type.scale))


def as_stored(array: pa.Array) -> Stored | None:
    """Plain numbers, left as they are for the sieve; None for any other type."""
    plain = _PLAIN_TYPES.get(array.type.id)
    if plain is None or plain == np.uint64 or not len(array):
        return None
    valid, data = array.buffers()
    values = np.frombuffer(data, plain, len(array), plain.itemsize * array.offset)
    if not array.null_count:
        return Stored(values, is_finite=plain.kind != "f")
    first, skipped = divmod(array.offset, 8)
    return Stored(values, np.frombuffer(valid, np.uint8)[first : first + (skipped + len(array) + 7) // 8], skipped)


def _bits(bitmap: pa.Buffer, array: pa.Array) -> np.ndarray:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(bitmap, np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def is_wrapped(type_: pa.DataType) -> bool:
    return isinstance(type_, pa.BaseExtensionType | pa.RunEndEncodedType) or pa.types.is_interval(type_)


def unwrapped(array: pa.Array) -> pa.Array:
    """The values of an extension, run-end or interval array, in an ordinary type."""
    import pyarrow.compute as pc

    type_ = array.type
    if pa.types.is_run_end_encoded(type_):
        return pc.run_end_decode(array)
    if pa.types.is_interval(type_):
        parts = np.frombuffer(array.buffers()[1] or b"", _INTERVAL, len(array), _INTERVAL.itemsize * array.offset)
        return durations(parts["months"], parts["days"], parts["nanoseconds"], missing_in(array))
    if extension_name(type_) in PANDAS_EXTENSIONS:
        return pa.array(as_texts(type_.to_pandas_dtype().__from_arrow__(array)), pa.large_string())
    if extension_name(type_) == "arrow.uuid":
        return _uuid_texts(array.storage)
    return array.storage.cast(pa.bool_()) if extension_name(type_) == "arrow.bool8" else array.storage


def as_texts(values: Any) -> Any:
    """pandas' periods or intervals, as it prints them."""
    return np.where(values.isna(), np.array(None), values.astype(str))


def missing_in(array: pa.Array) -> np.ndarray:
    if array.null_count and (valid := array.buffers()[0]) is not None:
        return ~_bits(valid, array)
    return array.is_null().to_numpy(zero_copy_only=False)


def durations(months: np.ndarray, days: np.ndarray, nanoseconds: np.ndarray, missing: np.ndarray) -> pa.Array:
    """SQL's intervals, which count in microseconds."""
    if months[~missing].any():
        raise DataError("A column of intervals counts months, which have no fixed length. Convert it to days.")
    ticks = days.astype(np.int64) * (_DAY_SECONDS * 10**6) + nanoseconds // 1000
    return pa.array(ticks, pa.duration("us"), mask=missing)


def _uuid_texts(storage: pa.Array) -> pa.Array:
    raw = memoryview(storage.buffers()[1] or b"")[16 * storage.offset : 16 * (storage.offset + len(storage))]
    digits = np.frombuffer(raw.hex().encode(), np.uint8).reshape(-1, 32)
    texts = np.ascontiguousarray(np.insert(digits, _UUID_DASHES, ord("-"), axis=1)).view("S36").ravel()
    return pa.array(texts, pa.binary(36), mask=missing_in(storage)).cast(pa.large_binary()).cast(pa.large_string())


def as_labels(array: pa.Array, name: str, origin: str) -> pa.Array:
    """Values in a type that levels have: bool, large_string, or a type of number that keeps them all apart.

    Those are int64 and float64, and for what these would merge, uint64 and the widest decimal.
    """
    try:
        return _labels(array)
    except pa.ArrowInvalid as error:
        raise DataError(f"Column {name!r} of {origin} cannot give levels: {error}. Convert it to text.") from None


def _labels(array: pa.Array) -> pa.Array:
    type_ = array.type
    if pa.types.is_dictionary(type_):
        return _labels(array.dictionary).take(array.indices)
    if is_wrapped(type_):
        return _labels(unwrapped(array))
    if pa.types.is_boolean(type_) or pa.types.is_null(type_):
        return array
    if is_text(type_) or pa.types.is_fixed_size_binary(type_):
        return _text_labels(array)
    if pa.types.is_temporal(type_):
        return _duration_labels(array) if pa.types.is_duration(type_) else _time_labels(array)
    if pa.types.is_integer(type_) or pa.types.is_decimal(type_):
        if pa.types.is_decimal(type_) and type_.scale > 0 and type_.precision <= _FLOAT_DIGITS:
            return pa.array(as_numbers(array), from_pandas=True)
        with contextlib.suppress(pa.ArrowInvalid):
            return array.cast(pa.int64())
        return array if pa.types.is_integer(type_) else array.cast(pa.decimal256(MOST_DIGITS, max(type_.scale, 0)))
    values = as_numbers(array)
    if type_ in (pa.float32(), pa.float16()):
        values = values.astype(np.float32).astype(str).astype(np.float64)  # 0.1, not 0.10000000149.
    return pa.array(values + 0.0, mask=np.isnan(values))  # Adding zero turns -0.0 into 0.0.


def _text_labels(array: pa.Array) -> pa.Array:
    """Bytes that are not UTF-8, such as a hash, are written in hexadecimal."""

    def text_of(value: bytes) -> str:
        try:
            return value.decode()
        except UnicodeDecodeError:
            return f"0x{value.hex()}"

    with contextlib.suppress(pa.ArrowInvalid):
        return array.cast(pa.large_string())
    coded = array.cast(pa.large_binary()).dictionary_encode()
    return pa.array(map(text_of, coded.dictionary.to_pylist()), pa.large_string()).take(coded.indices)


def _duration_labels(array: pa.Array) -> pa.Array:
    """Seconds, in float64 unless they have too many digits."""
    seconds, ticks = as_numbers(array), array.view(pa.int64())
    if not (np.abs(as_numbers(ticks)) >= 10**_FLOAT_DIGITS).any():
        return pa.array(seconds, from_pandas=True)
    scale = len(str(PER_SECOND[array.type.unit])) - 1
    return _labels(ticks.cast(pa.decimal256(MOST_DIGITS, 0)).view(pa.decimal256(MOST_DIGITS, scale)))


def _time_labels(array: pa.Array) -> pa.Array:
    """The local time, as the same text in any unit; midnight is written as a date."""
    import pyarrow.compute as pc

    zone = getattr(array.type, "tz", None)
    local = pc.local_timestamp(array) if zone else array
    text = pc.replace_substring_regex(local.cast(pa.large_string()), r"(\.\d*[1-9])0*$|\.0*$", r"\1")
    text = pc.replace_substring_regex(text, r" 00:00:00$", "")
    if not zone:
        return text
    # When the clocks go back, an hour comes twice. The second is told apart by its offset from UTC.
    is_repeat = pc.not_equal(pc.assume_timezone(local, zone, ambiguous="earliest"), array)
    if not pc.any(is_repeat).as_py():
        return text
    offsets = pc.strftime(array, "%z").cast(pa.large_string())
    return pc.if_else(is_repeat, pc.binary_join_element_wise(text, offsets, pa.scalar(" ", pa.large_string())), text)


def parsed_numbers(texts: pa.Array) -> np.ndarray:
    """The numbers that texts spell; NaN for the others."""
    import pyarrow.compute as pc

    texts = pc.utf8_trim_whitespace(texts)
    is_number = pc.match_substring_regex(texts, r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[iI]nf)$")
    return as_numbers(pc.if_else(is_number, texts, None))


def exact_number(value: int | float | Decimal) -> int | Decimal:
    """A float stands for the shortest decimal that gives it, so 0.1 is one tenth."""
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() and abs(value) <= 2**64 else Decimal(repr(value))


def number_array(values: Sequence[int | float | Decimal | None]) -> pa.Array:
    """Python's numbers in the first type that holds them all without rounding."""
    numbers = [None if value is None else exact_number(value) for value in values]
    present = {number for number in numbers if number is not None}
    if all(Decimal(number).is_finite() and number == int(number) for number in present):
        for type_ in (pa.int64(), pa.uint64()):
            with contextlib.suppress(OverflowError, pa.ArrowInvalid):
                return pa.array([None if number is None else int(number) for number in numbers], type_)
    if all(exact_number(float(number)) == number for number in present):
        return pa.array([None if number is None else float(number) for number in numbers], pa.float64())
    scale = max(len(f"{Decimal(number):f}".partition(".")[2]) for number in present)
    if scale <= MOST_DIGITS and all(Decimal(number).is_finite() for number in present):
        with contextlib.suppress(pa.ArrowInvalid):
            decimals = [None if number is None else Decimal(number) for number in numbers]
            return pa.array(decimals, pa.decimal256(MOST_DIGITS, scale))
    raise DataError(
        f"Numbers from {min(present)} to {max(present)} need over {MOST_DIGITS} digits to be kept apart. "
        "Convert them to text."
    )
