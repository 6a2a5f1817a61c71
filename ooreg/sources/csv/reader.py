"""Reading a stretch of a CSV file: our scanner or Arrow's for clean text, and a slow one that forgives or explains."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ooreg.errors import DataError, count_of, warn
from ooreg.options import Options
from ooreg.sources.base import Batch, ReplanError, absent_column, repeated_column
from ooreg.sources.csv.cells import CellError, Rule, apply_rule, may_be_rounded, sentinels, without_sentinels
from ooreg.sources.csv.dialect import Dialect, Record, clean, records, sniff
from ooreg.sources.csv.scanner import Scanner, can_scan
from ooreg.sources.files.copies import Span
from ooreg.sources.files.listing import File
from ooreg.sources.files.text import RecordError, line_at, read_utf8, whole_records
from ooreg.sources.frames.table import one_chunk

_RAW = pa.dictionary(pa.int32(), pa.string())
_LEAST_PIECE, _MOST_PIECE = 1 << 14, 1 << 21


def piece_bytes(batch_rows: int, row_bytes: float) -> int:
    return min(_MOST_PIECE, max(_LEAST_PIECE, int(batch_rows * row_bytes)))


@dataclass(frozen=True)
class CsvPart:
    file: File
    span: tuple[int, int] | None
    """Offsets of its first byte and the one after its last; None for the whole file."""
    guessed: bool
    """Whether the span was cut at line ends without a check that they lie outside quotes."""
    rules: Mapping[str, Rule | None]
    """None asks for the raw text."""
    wanted: Set[str]
    options: Options
    batch_rows: int
    rows: int
    dialect: Dialect | None = None
    """The file's, if cutting it has found that already."""
    compiled: bool = False
    """Whether there is enough text to repay loading the compiled scanner."""
    beside: str = ""
    """The first file, if that needed no guess of its encoding. A guess for this one has then not been warned of."""

    def spans(self) -> Iterator[list[Span]]:
        yield [self.span or (0, self.file.size)]

    def batches(self) -> Iterator[Batch]:
        dialect = self.dialect or sniff(self.file, self.wanted, self.options)
        if dialect.guessed_encoding and self.beside:
            warn(
                f"Some files beside {self.beside} are not UTF-8, and are read as {dialect.encoding}. "
                "Save them all in one encoding, and pass encoding= if it is not UTF-8."
            )
        parser = _Parser(self.file, dialect, self.rules, self.options.keep_empty_rows, self.compiled)
        start, stop = self.span or (dialect.start, None)
        pieces = read_utf8(self.file, dialect.encoding, piece_bytes(self.batch_rows, dialect.row_bytes), start, stop)
        try:
            for offset, text in whole_records(pieces, dialect.sep, start, compiled=self.compiled):
                yield from parser.parse(text, offset).in_slices(self.batch_rows)
        except RecordError as error:
            # A cut inside quotes leaves the span before it with an open quote, so a wrong guess always lands here.
            if self.guessed:
                raise ReplanError from None
            raise explain(error, self.file, dialect) from None


def explain(error: RecordError, file: File, dialect: Dialect) -> DataError:
    return DataError(f"Line {line_at(file, dialect.encoding, error.offset)} of {file.label} {error.problem}")


class _Parser:
    def __init__(
        self, file: File, dialect: Dialect, rules: Mapping[str, Rule | None], keep_empty: bool, compiled: bool
    ) -> None:
        self._label, self._dialect, self._rules, self._keep_empty = file.label, dialect, rules, keep_empty
        for name, rule in rules.items():
            if rule is not None and rule.guessed_for not in ("", dialect.sep):
                raise DataError(
                    f"{file.label} has another separator than the first file, so its numbers may be written "
                    "differently too. Save the files alike, or pass decimal= if they are."
                )
            if dialect.names.count(name) != 1:
                raise (repeated_column if name in dialect.names else absent_column)(name, file.label)
        self._fields = {name: dialect.names.index(name) for name in rules}
        # Any byte that can be part of white space, as in the scanner. The slow parser tells whether it is.
        self._empty_row = re.compile(rb'[\r\n][\0-\t\v\f\x0e- "\x80-\xff%s]+[\r\n]' % re.escape(dialect.sep.encode()))
        numbers = {name: rule for name, rule in rules.items() if rule is not None and rule.is_plain_number}
        self._example = next(iter(numbers.values()), Rule("number", ("",)))
        self._direct = {name for name, rule in numbers.items() if rule == self._example}
        compiled = compiled and can_scan(dialect, self._example)
        self._scanner = Scanner(dialect, self._fields, self._direct, self._example) if compiled else None

    def parse(self, text: memoryview, offset: int) -> Batch:
        scanned = None if self._scanner is None else self._scanner.read(text)
        if scanned is not None and not self._lost_digits(scanned[0]):
            columns, rows, finite = scanned
            finite = frozenset() if sentinels(self._example.missing) else finite
            return Batch(self._converted(columns, text, offset), rows, self._label, finite=finite)
        is_marked = text[-2:] == b"\x1a\n"  # DOS's end of file, which Arrow would take for a row of one column.
        attempts: tuple[set[str] | None, ...] = (set(), None) if scanned else (self._direct, set(), None)
        for attempt in (None,) if is_marked else attempts:
            try:
                columns, rows = self._by_python(text, offset) if attempt is None else self._by_arrow(text, attempt)
            except pa.ArrowInvalid:
                continue
            if self._lost_digits(columns):
                continue
            converted = self._converted(columns, text, offset)
            if attempt is None or self._keep_empty or not self._may_hold_empty_rows(converted, text):
                return Batch(converted, rows, self._label)
        raise AssertionError("the last attempt returns or raises")

    def _lost_digits(self, columns: Mapping[str, pa.Array]) -> bool:
        return any(may_be_rounded(array, self._rules[name]) for name, array in columns.items())

    def _may_hold_empty_rows(self, columns: Mapping[str, pa.Array], text: memoryview) -> bool:
        """Rows of separators alone are no rows, and must not count as dropped."""
        if not all(
            array.null_count or (array.type == _RAW and array.dictionary.null_count) for array in columns.values()
        ):
            return False
        return bool(self._empty_row.search(text) or self._empty_row.match(b"\n" + bytes(text)))

    def _by_arrow(self, text: memoryview, direct: Set[str]) -> tuple[dict[str, pa.Array], int]:
        types = {str(index): pa.float64() if name in direct else _RAW for name, index in self._fields.items()}
        types = types or {"0": pa.binary()}
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=list(map(str, range(len(self._dialect.names)))),
            ),
            pyarrow.csv.ParseOptions(delimiter=self._dialect.sep),
            pyarrow.csv.ConvertOptions(
                include_columns=list(types),
                column_types=types,
                null_values=self._example.missing,
                decimal_point=self._example.decimal,
            ),
        )
        return {name: one_chunk(table[str(index)]) for name, index in self._fields.items()}, table.num_rows

    def _by_python(self, text: memoryview, offset: int) -> tuple[dict[str, pa.Array], int]:
        names = self._dialect.names
        named = max((index + 1 for index, name in enumerate(names) if name), default=0)
        rows = list(self._records(text))
        for record in rows:
            if len(record.cells) < named or any(record.cells[len(names) :]):
                shown = self._dialect.sep.join(record.cells)[:200]
                problem = f"has {count_of(len(record.cells), 'field')} where the header has {len(names)}: {shown!r}."
                hint = " Is the file cut off?" if len(record.cells) < named and record is rows[-1] else ""
                raise RecordError(_offset_of(record, text, offset), problem + hint)
        columns = {}
        for name, index in self._fields.items():
            try:
                columns[name] = pc.dictionary_encode(pa.array([record.cells[index] for record in rows], pa.string()))
            except UnicodeError:
                record = next(record for record in rows if re.search("[\udc80-\udcff]", record.cells[index]))
                problem = f"is not UTF-8 text in column {name!r}. Pass the file's encoding, such as encoding='cp1252'."
                raise RecordError(_offset_of(record, text, offset), problem) from None
        return columns, len(rows)

    def _records(self, text: memoryview) -> Iterator[Record]:
        least = min(2, len(self._dialect.names)) if self._keep_empty else None
        return records(str(text, "utf-8", "surrogateescape"), self._dialect.sep, keep_empty_from=least)

    def _converted(self, columns: Mapping[str, pa.Array], text: memoryview, offset: int) -> dict[str, pa.Array]:
        return {name: self._convert(name, array, text, offset) for name, array in columns.items()}

    def _convert(self, name: str, array: Any, text: memoryview, offset: int) -> pa.Array:
        rule = self._rules[name]
        if rule is None:
            return array
        try:
            return without_sentinels(apply_rule(array, rule) if array.type == _RAW else array, rule)
        except CellError as error:
            index, value = self._fields[name], clean(error.value)
            record = next(
                (record for record in self._records(text) if record.cells[index : index + 1] == [value]), None
            )
            advice = f"If it means a missing value, pass na_values=[{value[:200]!r}]; if the column is a factor, pass "
            advice += f"types={{{name!r}: 'text'}}"
            if re.fullmatch(r"-?[\d.,]+", value):
                advice += "; for another number format, pass decimal= or thousands="
            raise RecordError(
                offset if record is None else _offset_of(record, text, offset),
                f"has {value[:200]!r} in column {name!r}, which {error.problem}. {advice}.",
            ) from None


def _offset_of(record: Record, text: memoryview, offset: int) -> int:
    return offset + sum(map(len, bytes(text).splitlines(keepends=True)[: record.line]))
