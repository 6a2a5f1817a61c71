"""Labels that are written as numbers. They are read as numbers only if no two of them would become one."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ooreg.errors import warn
from ooreg.sources.csv.cells import CellError, Rule, apply_rule

_WHOLE = re.compile(r"-?\d+([.,]0)?")
_EXACT_DIGITS, _INTEGER_DIGITS = 15, 18
"""How many digits always fit a double, and an int64."""


def are_whole(values: Iterable[str]) -> bool:
    return all(map(_WHOLE.fullmatch, values))


def are_too_long(values: Iterable[str]) -> bool:
    """Whether some whole number has more digits than the type that would hold them all."""
    values = list(values)
    most = _INTEGER_DIGITS if all(re.fullmatch(r"-?\d+", value) for value in values) else _EXACT_DIGITS
    return any(re.fullmatch(rf"-?\d{{{most + 1},}}([.,]0)?", value) for value in values)


def would_merge(name: str, spellings: pa.Array, rule: Rule, origin: str) -> bool:
    """Whether two of a column's different `spellings` are one number, as 250.1 and 250.10 are. If so, warn."""
    try:
        numbers = apply_rule(spellings.dictionary_encode(), replace(rule, type="number"))
    except CellError:
        return False  # The reader reports that cell, with its line.
    counts = pc.value_counts(numbers.drop_null())
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    by_number: dict[float, dict[str, str]] = {}
    chosen = pc.is_in(numbers, repeated)
    for number, text in zip(numbers.filter(chosen).to_pylist(), spellings.filter(chosen).to_pylist(), strict=True):
        # pandas writes 7 as 7.0 in any chunk that has a missing value.
        by_number.setdefault(number, {})[text.removesuffix(f"{rule.decimal}0")] = text
    alike = next((texts for texts in by_number.values() if len(texts) > 1), None)
    if alike is None:
        return False
    first, second = sorted(alike.values())[:2]
    warn(
        f"Column {name!r} of {origin} holds both {first} and {second}, so it is read as text, and they are two levels. "
        f"Pass types={{{name!r}: 'text'}} to confirm, or types={{{name!r}: 'number'}} to make them one."
    )
    return True
