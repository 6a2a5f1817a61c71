"""The values of a Hive partition key, from the text in `key=value` folder names."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import Use
from ooreg.sources.values import number_array

_NULL_KEYS = {None, "NA", "<NA>", "nan", "NaN", "None", "null", "NaT"}
"""What writers put for a missing value. Among text, they are taken as they stand."""
_NUMBER = r"-?(0\d|(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d{1,3})?|inf)"
"""Two digits may start with a zero, as months and days do. Longer numbers with one are codes."""
_TIME = r"\d{4}-\d\d-\d\d[T ][\d:.]+"
_OFFSET = r"(Z|[-+]\d\d(:?\d\d)?)"


class Note(NamedTuple):
    """What a writer declared of one column."""

    type: pa.DataType | None = None
    categorical: bool = False
    code_type: str = ""
    """The integers in which a Categorical held its codes."""


def key_values(texts: Sequence[str | None], use: Use, note: Note) -> pa.Array:
    """The declared type, or else the narrowest that all the texts have. They stay text if that would merge two."""
    distinct = sorted({text for text in texts if text is not None and text not in _NULL_KEYS})
    # These uses come from a saved fit too, whose coding counts for more than a declaration.
    is_text = use is Use.TEXT or (note.type == pa.string() and use not in (Use.NUMBER, Use.CAST, Use.CODE))
    for pattern, parse in _PARSERS if distinct and not is_text else ():
        if all(re.fullmatch(pattern, text) for text in distinct):
            with contextlib.suppress(pa.ArrowInvalid, DataError):
                values = parse(distinct, note.type)
                if use in (Use.NUMBER, Use.CAST, Use.CODE) or _keeps_apart(distinct, values, note):
                    place = {text: index for index, text in enumerate(distinct)}
                    return values.take(pa.array([place.get(text or "") for text in texts], pa.int64()))
    return pa.array(texts, pa.string())


def _keeps_apart(texts: list[str], values: pa.Array, note: Note) -> bool:
    """1.1 and 1.10 are different codes, but 1 and 1.0 are one number from two writers."""
    if note.categorical and any(re.fullmatch(r"-?0\d", text) for text in texts):
        return False  # No writer pads a number.
    return note.type is not None or len(values.unique()) == len({text.removesuffix(".0") for text in texts})


def _numbers(texts: list[str], declared: pa.DataType | None) -> pa.Array:
    if declared is not None and pa.types.is_floating(declared):
        return pa.array(np.array(list(map(float, texts)), declared.to_pandas_dtype()))
    values = number_array(list(map(Decimal, texts)))
    return values.cast(declared) if declared is not None and pa.types.is_duration(declared) else values


def _times(texts: list[str], zone: str | None) -> pa.Array:
    with contextlib.suppress(pa.ArrowInvalid):  # Nanoseconds do not reach the year 9999.
        return pa.array(texts).cast(pa.timestamp("us", zone))
    return pa.array(texts).cast(pa.timestamp("ns", zone))


def _zoned_times(texts: list[str], declared: pa.DataType | None) -> pa.Array:
    offsets = {text[-6:] for text in texts}
    shared = offsets.pop() if len(offsets) == 1 and re.search(r"[-+]\d\d:\d\d$", texts[0]) else "UTC"
    return _times(texts, getattr(declared, "tz", None) or shared)


_PARSERS: list[tuple[str, Callable[[list[str], pa.DataType | None], pa.Array]]] = [
    (_NUMBER, _numbers),
    (r"true|false|True|False", lambda texts, _: pa.array([text.lower() == "true" for text in texts])),
    (r"\d{4}-\d\d-\d\d", lambda texts, _: pa.array(texts).cast(pa.date32())),
    (_TIME, lambda texts, _: _times(texts, None)),
    (_TIME + _OFFSET, _zoned_times),
]


def repeated(value: pa.Scalar, rows: int) -> pa.Array:
    if value.is_valid and value.type == pa.string():
        return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.repeat(value, 1))
    return pa.repeat(value, rows)
