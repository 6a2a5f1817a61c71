"""The two ways a model reads an Arrow column: as numbers, or as labels."""

from __future__ import annotations

import uuid

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import is_text

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FLOAT64 = pa.float64()
_PLAIN_TYPES = {
    pa.from_numpy_dtype(code).id: np.dtype(code)
    for code in ["f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
}


def as_numbers(array: pa.Array) -> np.ndarray:
    """Float64 values, NaN where missing. Dates count days, and times seconds, from 1970-01-01 UTC, as in R."""
    type_ = array.type
    if (plain := _PLAIN_TYPES.get(type_.id)) is not None and len(array) and not array.null_count:
        # Arrow's own to_numpy gives up the GIL, and winning it back costs more than the work.
        return np.frombuffer(array.buffers()[1], plain, len(array), plain.itemsize * array.offset).astype(
            float, copy=False
        )
    if pa.types.is_dictionary(type_):
        return as_numbers(array.dictionary_decode())
    if pa.types.is_temporal(type_):
        ticks = as_numbers(array.view(pa.int64() if type_.bit_width == 64 else pa.int32()))
        if pa.types.is_date(type_):
            return ticks / (86_400_000 if type_.bit_width == 64 else 1)
        return ticks / _PER_SECOND[type_.unit]
    if pa.types.is_decimal(type_):
        array = array.cast(pa.string())  # Arrow's direct cast is not correctly rounded.
    return array.cast(_FLOAT64, safe=False).to_numpy(zero_copy_only=False)


def as_labels(array: pa.Array, name: str, origin: str) -> pa.Array:
    """Values in one of the four types that levels have: int64, float64, bool or large_string."""
    type_ = array.type
    if pa.types.is_dictionary(type_):
        return as_labels(array.dictionary_decode(), name, origin)
    if pa.types.is_boolean(type_) or pa.types.is_null(type_):
        return array
    if type_ == pa.uuid():
        coded = array.storage.dictionary_encode()
        texts = [str(uuid.UUID(bytes=value)) for value in coded.dictionary.to_pylist()]
        return pa.array(texts, pa.large_string()).take(coded.indices)
    try:
        if pa.types.is_integer(type_):
            return array.cast(pa.int64())
        if is_text(type_) or (pa.types.is_temporal(type_) and not pa.types.is_duration(type_)):
            if pa.types.is_timestamp(type_):
                return _timestamp_labels(array)
            return array.cast(pa.large_string())
    except pa.ArrowInvalid as error:
        raise DataError(f"Column {name!r} of {origin} cannot give levels: {error}. Convert it to text.") from None
    values = as_numbers(array)
    if type_ in (pa.float32(), pa.float16()):
        values = values.astype(np.float32).astype(str).astype(np.float64)  # 0.1, not 0.10000000149.
    return pa.array(values + 0.0, mask=np.isnan(values))  # Adding zero turns -0.0 into 0.0.


def _timestamp_labels(array: pa.Array) -> pa.Array:
    """The local time, as the same text in any unit; midnight is written as a date."""
    import pyarrow.compute as pc

    text = pc.local_timestamp(array).cast(pa.large_string())
    text = pc.replace_substring_regex(text, r"(\.\d*[1-9])0*$|\.0*$", r"\1")
    return pc.replace_substring_regex(text, r" 00:00:00$", "")
