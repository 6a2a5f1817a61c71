"""Levels that a reader would take for one: `North`, `NORTH` and `North.` are usually slips of typing."""

from __future__ import annotations

import unicodedata

import pyarrow as pa

from ooreg.errors import count_of, listing, warn

# A factor with more levels holds machine-made ids, in which case can matter.
_MOST_LEVELS = 20_000
_MOST_SHOWN = 3
_DIGITS_IN_R = 15


def _as_seen(text: str) -> str:
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join(text.casefold().split()).rstrip(" .,;\u3002")


def _warn_of_rounding(name: str, values: list[float]) -> None:
    """R makes one level of 0.3 and 0.1 + 0.2, since it tells levels apart by their first digits."""
    first: dict[str, float] = {}
    for value in values:
        other = first.setdefault(f"{value:.{_DIGITS_IN_R}g}", value)
        if other != value and not (other.is_integer() and value.is_integer()):
            warn(
                f"{name!r} has values that differ only by rounding but are separate levels, such as {other!r} and "
                f"{value!r}. Join them as in C(round(x, 6)), or confirm them with C(..., levels=[...])."
            )
            return


def warn_of_lookalikes(name: str, levels: pa.Array) -> None:
    if levels.type == pa.float64() and len(levels) <= _MOST_LEVELS:
        _warn_of_rounding(name, levels.to_pylist())
    if levels.type != pa.large_string() or len(levels) > _MOST_LEVELS:
        return
    spellings: dict[str, list[str]] = {}
    for text in levels.to_pylist():
        spellings.setdefault(_as_seen(text), []).append(text)
    if groups := [group for group in spellings.values() if len(group) > 1]:
        shown = "; ".join(map(_shown, groups[:_MOST_SHOWN]))
        more = f"; and {count_of(len(groups) - _MOST_SHOWN, 'more set')}" if len(groups) > _MOST_SHOWN else ""
        warn(
            f"{name!r} has values that look alike but are separate levels: {shown}{more}. "
            "Give each one spelling, or confirm them with C(..., levels=[...])."
        )


def _shown(group: list[str]) -> str:
    """An accent can be part of its letter or follow it, and only the escapes show which."""
    is_visible = len({unicodedata.normalize("NFC", text) for text in group}) == len(group)
    return listing(group) if is_visible else ", ".join(map(ascii, group[:_MOST_SHOWN]))
