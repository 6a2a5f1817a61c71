"""What the cells of a CSV column mean: choosing a rule from a sample, and applying it strictly."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ooreg.errors import DataError, warn
from ooreg.options import Options
from ooreg.sources.base import Use

_MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# "None" and "na" can be real levels, so they are missing only where a number, date or truth value should be.
_MISSING_OTHER = (*_MISSING_TEXT, "None", "none", "na", "Na", "NAN", "-nan", "-NaN", "Null", "NaT", ".")
_GROUPS = ",. '_\u00a0\u202f\u2019"
_NUMBER_LIKE = re.compile(rf"[-+\u2212]?(\.?\d[\d{_GROUPS}]*(e[-+]?\d+)?|,\d+|inf(inity)?)", re.IGNORECASE)
_DECORATED = re.compile(r"[-+(]? ?[$€£¥] ?-?[\d.,]+\)?|[-+]?[\d., ]+ ?[%$€£¥]|\([\d.,]+\)|[\d.,]+-")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[-+]\d\d(:?\d\d)?)?)?")
_LOCAL_DATE = re.compile(r"(\d\d?[/.-](\d\d?|[A-Za-z]{3})[/.-](\d\d|\d{4})|\d{4}[/.]\d\d?[/.]\d\d?)([T ]\d\d?:.*)?")
_PADDED = re.compile(r"0\d+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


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

    @property
    def is_plain_number(self) -> bool:
        return self.type == "number" and not self.thousands


def missing_values(type_: str, options: Options) -> tuple[str, ...]:
    if options.na_values is not None:
        return ("", *options.na_values)
    return _MISSING_TEXT if type_ == "text" else _MISSING_OTHER


def choose_rule(
    name: str, counts: Mapping[str, int], use: Use, others: Iterable[str], sep: str, options: Options, origin: str
) -> Rule:
    """The rule for a column with these trimmed values. `others` are cells of the whole file, as evidence."""
    blank = missing_values("number", options)
    counts = {value: count for value, count in counts.items() if value not in blank}
    type_ = options.types.get(name) or ("text" if use is Use.TEXT else _infer_type(name, counts, use, origin))
    if type_ == "date":
        matches = [match for value in counts if (match := _ISO_DATE.fullmatch(value))]
        if any(match[1] for match in matches):
            type_ = "zoned time" if any(match["zone"] for match in matches) else "time"
    if type_ != "number":
        return Rule(type_, missing_values(type_, options))
    decimal, thousands = _number_format(name, list(counts), others, sep, options, origin)
    return Rule("code" if use is Use.LABEL and name not in options.types else "number", blank, decimal, thousands)


def _infer_type(name: str, counts: Mapping[str, int], use: Use, origin: str) -> str:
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
            f"Column {name!r} of {origin} holds dates such as {next(iter(counts))!r}, whose day and month are not "
            f"certain. Save them as YYYY-MM-DD to use them as numbers. {remedy}."
        )
    numbers = [value for value in counts if _NUMBER_LIKE.fullmatch(value)]
    padded = [value for value in numbers if _PADDED.fullmatch(value)]
    if use is Use.NUMBER:
        return "number"
    if use is Use.LABEL:
        return "number" if len(numbers) == len(counts) and not padded and share(_LOCAL_DATE) == 0 else "text"
    if padded and all(value.isdigit() for value in counts):
        facts = f"Column {name!r} of {origin} holds values with leading zeros, such as {padded[0]!r}"
        if len(set(map(len, counts))) > 1 and len(counts) > 4 * len(padded):
            raise DataError(f"{facts}. Are they codes or numbers? {remedy}; or pass types={{{name!r}: 'number'}}.")
        warn(f"{facts}, so it is read as a factor. Write C({name}) to confirm, or pass types={{{name!r}: 'number'}}.")
        return "text"
    # One stray cell must not turn numbers into a factor: read numbers, and the stray cell is reported with its line.
    mostly_numbers = share(_NUMBER_LIKE) + share(_DECORATED) >= 0.5 or len(numbers) > 2 * (len(counts) - len(numbers))
    return "number" if mostly_numbers else "text"


def _number_format(
    name: str, values: list[str], others: Iterable[str], sep: str, options: Options, origin: str
) -> tuple[str, str]:
    """The decimal mark and the thousands separator."""
    values = [value for value in values if _NUMBER_LIKE.fullmatch(value)]
    decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "") or _decimal_shown_by(values)
    if decimal is None:
        decimal = _decimal_shown_by([cell for cell in others if _NUMBER_LIKE.fullmatch(cell)])
    if decimal is None:
        doubtful = [
            v for v in values if _GROUPED.fullmatch(v) and ("," in v or (sep == ";" and options.thousands != ""))
        ]
        if doubtful and options.thousands is None:
            raise DataError(
                f"Column {name!r} of {origin} holds {doubtful[0]!r}, which could have a decimal mark or a thousands "
                "separator. Pass decimal='.' or decimal=','."
            )
        decimal = "," if any("," in value for value in doubtful) and options.thousands == "" else "."
    if options.thousands is not None:
        return decimal, options.thousands
    marks = {mark for value in values for mark in value if mark in _GROUPS and mark != decimal}
    return decimal, min(marks, default="")


def _decimal_shown_by(values: Iterable[str]) -> str | None:
    """The mark that most of the unambiguous values have."""
    votes = {".": 0, ",": 0}
    for value in values:
        marks = [mark for mark in value if mark in votes]
        if not marks or _GROUPED.fullmatch(value):
            continue
        if marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
        elif re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", value):
            votes["." if marks[-1] == "," else ","] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def trim(cells: pa.Array) -> pa.Array:
    # After a space, a quote does not open a field for Arrow's parser, and stays in the value.
    cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, r'^ +"(.*)" *$', r"\1"))
    return cells if pc.all(pc.string_is_ascii(cells)).as_py() else pc.utf8_normalize(cells, "NFC")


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
    _require(values, number, "is not a number" + (" with a decimal comma" if rule.decimal == "," else ""))
    if rule.type == "code":
        _require(values, _PADDED.pattern, "has a leading zero, unlike the numbers before it", matches=False)
        if pc.all(pc.match_substring_regex(values, r"^-?\d{1,18}$")).as_py():
            return values.cast(pa.int64())
        _require(values, r"-?\d{16,}", "has too many digits to be kept as a number", matches=False)
    for old, new in ((rule.thousands, ""), (rule.decimal, "."), ("\u2212", "-")):
        values = pc.replace_substring(values, old, new) if old and old != new else values
    return values.cast(pa.float64())


def _to_booleans(values: pa.Array, rule: Rule) -> pa.Array:
    _require(values, "true|t|yes|y|1|false|f|no|n|0", "is neither true nor false")
    return pc.match_substring_regex(values, "^[tTyY1]")


def _to_times(values: pa.Array, rule: Rule) -> pa.Array:
    type_ = {"date": pa.date32(), "time": pa.timestamp("ns"), "zoned time": pa.timestamp("ns", "UTC")}[rule.type]
    try:
        return values.cast(type_)
    except pa.ArrowInvalid:
        for value in values:
            try:
                value.cast(type_)
            except pa.ArrowInvalid:
                raise CellError(value.as_py(), f"is not an ISO 8601 {rule.type} like the others") from None
        raise
