"""What the cells of a CSV column mean: choosing a rule from a sample, and applying it strictly."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.errors import DataError, warn
from ooreg.options import Options
from ooreg.sources.base import Use
from ooreg.sources.csv.dialect import clean
from ooreg.sources.values import EXACT_IN_FLOAT, as_numbers, number_array

_MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# "None" and "na" can be real levels, so they are missing only where a number, date or truth value should be.
_MISSING_OTHER = (*_MISSING_TEXT, "None", "none", "na", "Na", "NAN", "-nan", "-NaN", "Null", "NaT", ".")
_GROUPS = ",. '_\u00a0\u202f\u2019"
_NUMBER_LIKE = re.compile(rf"[-+\u2212]?(\.?\d[\d{_GROUPS}]*(e[-+]?\d+)?|,\d+|inf(inity)?)", re.IGNORECASE)
_DECORATED = re.compile(r"[-+(]? ?[$€£¥] ?-?[\d.,]+\)?|[-+]?[\d., ]+ ?[%$€£¥]|\([\d.,]+\)|[\d.,]+-")
_ISO_DATE = re.compile(
    r"\d{4}(?:-\d\d-|/\d\d/)\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone> ?(Z|UTC|[-+]\d\d(:?\d\d)?))?)?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_LOCAL_DATE = re.compile(
    rf"(\d\d?[/.-]\d\d?[/.-](\d\d|\d{{4}})|\d{{4}}[/.-]\d\d?[/.-]\d\d?"
    rf"|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -]\d{{2,4}})"
    r"(,?[T ]\d\d?:.*)?",
    re.IGNORECASE,
)
PLACEHOLDERS = frozenset(("?", "??", "-", "--", "---", "\u2013", "\u2014", "*"))
"""Often a missing value, but not surely. They say nothing of a column's type, so among numbers they are errors."""
_PLAIN_NUMBERS = re.compile(r"(-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?\0)*+")
_PADDED = re.compile(r"0\d+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FEW_PADDED = 4
"""If under one value in so many has a leading zero, and their widths differ, they may be numbers after all."""
_AMBIGUOUS = "could have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','"


class CellError(Exception):
    def __init__(self, value: str, problem: str) -> None:
        self.value, self.problem = value, problem


@dataclass(frozen=True)
class Rule:
    type: str
    """One of number, code (a number that names a level), text, boolean, date, time and zoned time."""
    missing: tuple[str, ...]
    decimal: str = "."
    thousands: str = ""
    guessed_for: str = ""
    """The separator of the file from which an unusual number format was guessed. Other files may not share it."""
    undecided: bool = False
    """Whether nothing has yet shown what `1.200` would mean."""
    whole: bool = False
    """Whether the first codes were whole numbers, so that nothing has checked that later ones keep apart."""
    exact: bool = field(default=False, compare=False)
    """Whether whole numbers that float64 would round keep their digits, as arithmetic on ids needs."""

    @property
    def is_plain_number(self) -> bool:
        return self.type == "number" and not self.thousands and not self.undecided


def missing_values(type_: str, options: Options) -> tuple[str, ...]:
    if options.na_values is not None:
        return ("", *options.na_values)
    return _MISSING_TEXT if type_ == "text" else _MISSING_OTHER


def choose_rule(
    name: str, counts: Mapping[str, int], use: Use, others: Iterable[str], sep: str, options: Options, origin: str
) -> Rule:
    """The rule for a column with these trimmed values, none missing. `others` are the file's numeric cells."""
    blank = missing_values("number", options)
    is_default = name not in options.types and options.decimal is options.thousands is None and use is not Use.TEXT
    if is_default and sep != ";" and _PLAIN_NUMBERS.fullmatch("".join(f"{value}\0" for value in counts)):
        return Rule("code" if use is Use.LABEL else "number", blank, exact=use in (Use.NUMBER, Use.CAST))
    type_ = options.types.get(name) or ("text" if use is Use.TEXT else _infer_type(name, counts, use, origin))
    if type_ == "date":
        matches = [match for value in counts if (match := _ISO_DATE.fullmatch(value))]
        if any(match[1] for match in matches):
            type_ = "zoned time" if any(match["zone"] for match in matches) else "time"
    if type_ != "number":
        return Rule(type_, missing_values(type_, options))
    decimal, thousands, undecided = _number_format(name, list(counts), others, sep, options, origin)
    is_guess = options.decimal is None and options.thousands is None and (decimal, thousands) != (".", "")
    type_ = "code" if use is Use.LABEL and name not in options.types else "number"
    return Rule(
        type_, blank, decimal, thousands, sep if is_guess else "", undecided, exact=use in (Use.NUMBER, Use.CAST)
    )


def numeric_cells(rows: Sequence[Sequence[str]], options: Options) -> list[str]:
    """The cells of those columns of a sample that hold nothing but numbers."""
    blank = missing_values("number", options)
    columns = ([cell for cell in column if cell not in blank] for column in zip(*rows, strict=False))
    return [cell for cells in columns if all(map(_NUMBER_LIKE.fullmatch, cells)) for cell in cells]


def _infer_type(name: str, counts: Mapping[str, int], use: Use, origin: str) -> str:
    if use is not Use.LABEL:
        counts = {value: count for value, count in counts.items() if value not in PLACEHOLDERS} or counts

    def share(pattern: re.Pattern[str]) -> float:
        return sum(count for value, count in counts.items() if pattern.fullmatch(value)) / sum(counts.values())

    if not counts:
        return "number"
    if {value.lower() for value in counts} <= {"true", "false"} or set(counts) == {"T", "F"}:
        return "boolean"
    if share(_ISO_DATE) >= (1 if use is Use.LABEL else 0.5):
        return "date"
    remedy = f"Write C({name}) to use it as a factor, or pass types={{{name!r}: 'text'}}"
    if use is Use.ANY and share(_LOCAL_DATE) > 0.5:
        raise DataError(
            f"Column {name!r} of {origin} holds dates such as {next(iter(counts))!r}, which can be read in more "
            f"than one way. Save them as YYYY-MM-DD to use them as numbers. {remedy}."
        )
    numbers = [value for value in counts if _NUMBER_LIKE.fullmatch(value)]
    padded = [value for value in numbers if _PADDED.fullmatch(value)]
    if use is Use.NUMBER:
        return "number"
    if use is Use.CAST:
        return "number" if numbers or share(_DECORATED) or counts.keys() <= PLACEHOLDERS else "text"
    if use is Use.LABEL:
        return "number" if len(numbers) == len(counts) and not padded and share(_LOCAL_DATE) == 0 else "text"
    if padded and all(value.isdigit() for value in counts):
        facts = f"Column {name!r} of {origin} holds values with leading zeros, such as {padded[0]!r}"
        if len(set(map(len, counts))) > 1 and len(counts) > _FEW_PADDED * len(padded):
            raise DataError(f"{facts}. Are they codes or numbers? {remedy}; or pass types={{{name!r}: 'number'}}.")
        warn(f"{facts}, so it is read as a factor. Write C({name}) to confirm, or pass types={{{name!r}: 'number'}}.")
        return "text"
    # One stray cell must not turn numbers into a factor: read numbers, and the stray cell is reported with its line.
    mostly_numbers = share(_NUMBER_LIKE) + share(_DECORATED) >= 0.5 or len(numbers) > 2 * (len(counts) - len(numbers))
    return "number" if mostly_numbers else "text"


def _number_format(
    name: str, values: list[str], others: Iterable[str], sep: str, options: Options, origin: str
) -> tuple[str, str, bool]:
    """The decimal mark, the thousands separator, and whether they are still open to doubt."""
    values = [value for value in values if _NUMBER_LIKE.fullmatch(value)]
    doubtful = [value for value in values if _GROUPED.fullmatch(value)]
    dotted = sum("." in value for value in doubtful)
    decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
    if decimal is None and any((votes := _decimal_votes(values)).values()):
        # Outside semicolon files `1.125` is usually what it seems: a stray `2,5` must not multiply it by 1,000.
        if sep != ";" and not any("." in value and "," in value for value in values):
            votes["."] += dotted
        decimal = max(votes, key=votes.__getitem__)
    if decimal is None and (sep == ";" or not dotted):
        votes = _decimal_votes(others)
        decimal = max(votes, key=votes.__getitem__) if max(votes.values()) > 1 and not min(votes.values()) else None
    undecided = decimal is None and sep == ";" and options.thousands is None
    if decimal is None:
        commas = [value for value in doubtful if "," in value]
        if options.thousands is None and (commas or (undecided and doubtful)):
            raise DataError(f"Column {name!r} of {origin} holds {(commas or doubtful)[0]!r}, which {_AMBIGUOUS}.")
        decimal = "," if commas and options.thousands == "" else "."
    if options.thousands is not None:
        return decimal, options.thousands, False
    marks = {mark for value in values for mark in value if mark in _GROUPS and mark != decimal}
    return decimal, min(marks, default=""), undecided


def _decimal_votes(values: Iterable[str]) -> dict[str, int]:
    """How many values show each mark, beyond doubt, to be the decimal one."""
    votes = {".": 0, ",": 0}
    for value in values:
        marks = [mark for mark in value if mark in votes]
        if not marks or _GROUPED.fullmatch(value):
            continue
        if marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
        elif re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", value):
            votes["." if marks[-1] == "," else ","] += 1
    return votes


def trim(cells: pa.Array) -> pa.Array:
    # After a space, a quote does not open a field for Arrow's parser, and stays in the value.
    if pc.any(pc.starts_with(cells, " ")).as_py():
        cells = pc.replace_substring_regex(cells, r'^ +"(.*)" *$', r"\1")
    cells = pc.utf8_trim_whitespace(cells)
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    return pa.array(map(clean, cells.to_pylist()), pa.string())  # Older Arrows decompose when asked to compose.


def apply_rule(cells: pa.DictionaryArray, rule: Rule) -> pa.Array:
    """Convert a column of raw text. The work is done once for each distinct value."""
    values = trim(cells.dictionary)
    values = pc.if_else(pc.is_in(values, pa.array(rule.missing, pa.string())), pa.scalar(None, pa.string()), values)
    if rule.type == "text":
        return pa.DictionaryArray.from_arrays(cells.indices, values, safe=False)
    convert = _to_numbers if rule.type in ("number", "code") else _to_booleans if rule.type == "boolean" else _to_times
    return convert(values, rule).take(cells.indices)


def _require(values: pa.Array, pattern: str, problem: str, *, matches: bool = True) -> None:
    index = pc.index(pc.match_substring_regex(values, f"^(?i:{pattern})$"), not matches).as_py()
    if index >= 0:
        raise CellError(values[index].as_py(), problem)


def _to_numbers(values: pa.Array, rule: Rule) -> pa.Array:
    point, group = re.escape(rule.decimal), f"[{rule.thousands}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})" if rule.thousands else r"\d+"
    number = f"[-+\u2212]?(({whole}({point}\\d*)?|{point}\\d+)(e[-+]?\\d+)?|inf|infinity)"
    if rule.undecided and not any(_decimal_votes(values.slice(0, 200).drop_null().to_pylist()).values()):
        _require(values, _GROUPED.pattern, _AMBIGUOUS, matches=False)
    _require(values, number, "is not a number" + (" with a decimal comma" if rule.decimal == "," else ""))
    if rule.type == "code":
        _require(values, _PADDED.pattern, "has a leading zero, unlike the numbers before it", matches=False)
        if pc.all(pc.match_substring_regex(values, r"^-?\d{1,18}$")).as_py():
            return values.cast(pa.int64())
        too_long = rf"-?\d{{16,}}({point}0)?"
        _require(values, too_long, "has too many digits to be kept as a number", matches=False)
        if rule.whole:
            problem = "is written unlike the codes before it, and may equal another as a number"
            _require(values, rf".*{point}\d+0|.*\de.*|\+.*|-?{point}.*|.*{point}", problem, matches=False)
    for old, new in ((rule.thousands, ""), (rule.decimal, "."), ("\u2212", "-")):
        values = pc.replace_substring(values, old, new) if old and old != new else values
    numbers = values.cast(pa.float64())
    return _with_all_digits(values, numbers) if may_be_rounded(numbers, rule) else numbers


def may_be_rounded(numbers: pa.Array, rule: Rule | None) -> bool:
    if rule is None or not rule.exact or numbers.type != pa.float64() or not len(numbers):
        return False
    values = as_numbers(numbers)
    return bool(max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= EXACT_IN_FLOAT)


def _with_all_digits(texts: pa.Array, numbers: pa.Array) -> pa.Array:
    with contextlib.suppress(pa.ArrowInvalid):
        return texts.cast(pa.int64())
    if pc.any(pc.match_substring_regex(texts, r"^[-+]?\d{16,}(\.0)?$")).as_py():
        with contextlib.suppress(DataError):  # No decimal type holds an infinity, or numbers of every size.
            return number_array([None if text is None else Decimal(text) for text in texts.to_pylist()])
    return numbers


def _to_booleans(values: pa.Array, rule: Rule) -> pa.Array:
    _require(values, "true|t|yes|y|1|false|f|no|n|0", "is neither true nor false")
    return pc.match_substring_regex(values, "^[tTyY1]")


def _to_times(values: pa.Array, rule: Rule) -> pa.Array:
    text = pc.replace_substring(pc.replace_substring_regex(values, " ?UTC$", "Z"), "/", "-")
    text = pc.replace_substring_regex(text, r" ([-+Z])", r"\1")
    zone = "UTC" if rule.type == "zoned time" else None
    # Dates may gain times later in a file; nanoseconds do not reach the year 9999.
    times = [pa.timestamp("us", zone), pa.timestamp("ns", zone)]
    for type_ in [pa.date32(), *times] if rule.type == "date" else times:
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(type_)
    for value, written in zip(text, values, strict=True):
        try:
            value.cast(times[0])
        except pa.ArrowInvalid:
            raise CellError(written.as_py(), f"is not an ISO 8601 {rule.type} like the others") from None
    raise AssertionError("one of the values cannot be cast")


@functools.lru_cache(maxsize=16)
def sentinels(missing: tuple[str, ...]) -> list[float]:
    return [float(text) for text in missing if re.fullmatch(r"-?\d+(\.\d*)?", text)]


def without_sentinels(array: pa.Array, rule: Rule) -> pa.Array:
    """A number that stands for a missing value does so however it is spelled: -999 is also -999.0."""
    if not (numbers := sentinels(rule.missing)) or (array.type != pa.float64() and rule.type != "number"):
        return array
    return pc.if_else(pa.array(np.isin(as_numbers(array), numbers)), None, array)
