"""Dates in expressions: their parts, and comparisons with dates that are written as text."""

from __future__ import annotations

import contextlib
import math
import re
from fractions import Fraction

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, FormulaError
from ooreg.sources.values import PER_SECOND, as_numbers, missing_in

PARTS = {
    **{name: name for name in ("year", "quarter", "month", "day", "hour", "minute", "second")},
    "mday": "day",
    "yday": "day_of_year",
    "wday": "day_of_week",
    "isoweek": "iso_week",
    "isoyear": "iso_year",
}
"""lubridate's names, and Arrow's."""
_WRITTEN = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ](\d\d:\d\d(?::\d\d)?)(?:(?<=:\d\d:\d\d)(\.\d+))? ?(Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_DAY_SECONDS = 86_400
_LATEST = 2**63 - 1


def is_written_date(text: str) -> bool:
    return _WRITTEN.fullmatch(text) is not None


def seconds_at(text: str, zone: str | None) -> Fraction:
    """Since 1970 in UTC. A time without an offset of its own is the local time in this zone."""
    import pyarrow.compute as pc

    if match := _WRITTEN.fullmatch(text):
        year, month, day, clock, fraction, offset = match.groups()
        plain = f"{year}-{month:0>2}-{day:0>2} {clock or '00:00'}{(offset or '').replace('UTC', 'Z')}"
        with contextlib.suppress(pa.ArrowInvalid):
            time = pa.array([plain]).cast(pa.timestamp("s", "UTC" if offset else None))
            if zone and not offset:
                time = pc.assume_timezone(time, zone, ambiguous="earliest", nonexistent="latest")
            return time[0].value + Fraction(fraction or 0)
    place = f" in the time zone {zone}" if zone else ""
    raise FormulaError(f"{text!r} is not a date{place}. Write it as '2024-01-31' or '2024-01-31 17:30:00'.")


def day_at(text: str) -> int:
    return seconds_at(text, None) // _DAY_SECONDS


def holds_times(type_: pa.DataType) -> bool:
    type_ = getattr(type_, "value_type", type_)
    return pa.types.is_timestamp(type_) or pa.types.is_date(type_)


def as_times(labels: pa.Array, name: str, origin: str) -> pa.Array:
    """Timestamps, from ISO 8601 text."""
    if labels.type in (pa.large_string(), pa.null()):
        for unit, zone in (("us", None), ("us", "UTC"), ("ns", None), ("ns", "UTC")):
            with contextlib.suppress(pa.ArrowInvalid):
                return labels.cast(pa.timestamp(unit, zone))
    values = labels.drop_null().unique().to_pylist()
    odd = next((value for value in values if not is_written_date(str(value))), values[0])
    raise DataError(f"{name!r} holds {odd!r} in {origin}, where dates such as 2024-01-31 are needed. Convert it first.")


def local_dates(times: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    return (pc.local_timestamp(times) if getattr(times.type, "tz", None) else times).cast(pa.date32())


def part_of(times: pa.Array, name: str, week_start: int) -> np.ndarray:
    """In local time. `week_start` is the day that `wday` calls 1, from Monday as 1."""
    import pyarrow.compute as pc

    times = times if pa.types.is_timestamp(times.type) else times.cast(pa.timestamp("s"))
    if name == "wday":
        return as_numbers(pc.day_of_week(times, count_from_zero=False, week_start=week_start))
    values = as_numbers(pc.call_function(PARTS[name], [times]))
    return values + as_numbers(pc.subsecond(times)) if name == "second" else values


def signs_against(times: pa.Array, seconds: Fraction) -> np.ndarray:
    """-1, 0 or 1 as each time is before, at or after this one, to the last tick; NaN where it is missing."""
    times = times if pa.types.is_timestamp(times.type) else times.cast(pa.timestamp("s"))
    ticks, limit = times.view(pa.int64()).fill_null(0).to_numpy(), seconds * PER_SECOND[times.type.unit]
    limit = min(max(limit, Fraction(-_LATEST)), Fraction(_LATEST))
    signs = (ticks > math.floor(limit)).astype(float) - (ticks < math.ceil(limit))
    return np.where(missing_in(times), np.nan, signs) if times.null_count else signs
