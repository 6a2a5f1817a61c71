"""How one CSV file is laid out: its encoding, separator and header."""

from __future__ import annotations

import codecs
import importlib.util
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any

from ooreg.errors import DataError
from ooreg.options import Options
from ooreg.sources.files.listing import File
from ooreg.sources.files.text import MOST_LINE_BYTES, compression_of, marked_encoding, open_bytes

_SEPARATORS = ",;\t| "
HEAD_BYTES = 1 << 18
_TAIL_BYTES = 1 << 14
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
_SAMPLE_RECORDS = 200
_MOST_TITLE_RECORDS = 100
_LIMIT = f"{MOST_LINE_BYTES >> 20} MiB"


def _own_csv_module() -> Any:
    """A second instance of Python's CSV parser. Each has its own limit on a field's length, so the caller's stays."""
    spec: Any = importlib.util.find_spec("_csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


_CSV = _own_csv_module()


@dataclass(frozen=True)
class Dialect:
    encoding: str
    guessed_encoding: bool
    sep: str
    names: tuple[str, ...]
    """One for each field of a row; "" where the header gives none."""
    start: int
    """The offset of the first row in the UTF-8 text."""
    splittable: bool
    row_bytes: float
    sample: tuple[tuple[str, ...], ...]


def sniff(file: File, wanted: Set[str], options: Options) -> Dialect:
    """Find the header. `wanted` holds names that the model needs: the line that has most of them is it."""
    head, complete = _head(file, options.skip_rows or 0)
    encoding, guessed = _encoding(head, options.encoding)
    try:
        text = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "strict").decode(
            head
        )
    except UnicodeError:
        raise DataError(f"{file.label} is not {encoding} text. Pass the right encoding=.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{file.label} is not a text, Parquet or Arrow file, or is damaged: line {line} has a NUL.")

    skipped = int(text.startswith("\ufeff"))
    declared = re.compile(r'"?sep=(.)"?[,;\t]*(\r\n?|\n)', re.IGNORECASE).match(text, skipped)
    if options.skip_rows:
        skipped += sum(map(len, itertools.islice(io.StringIO(text[skipped:], newline=""), options.skip_rows)))
    elif declared:
        skipped = declared.end()
    separators = options.sep or (
        declared[1] if declared and declared[1].isascii() else [sep for sep in _SEPARATORS if sep in text] or ","
    )
    parsed = {sep: list(itertools.islice(records(text[skipped:], sep), _SAMPLE_RECORDS)) for sep in separators}
    if not all(parsed.values()):
        raise DataError(f"{file.label} has no header line.")
    last = 1 if options.skip_rows is not None else _MOST_TITLE_RECORDS
    usual = {sep: _usual_width([record.cells for record in rows]) for sep, rows in parsed.items()}
    folded = {name.casefold() for name in wanted}

    def merit(choice: tuple[str, int]) -> tuple[int, bool, bool]:
        sep, index = choice
        cells = parsed[sep][index].cells
        named = sum(map(bool, cells))
        fits = abs(len(cells) - usual[sep]) <= 1 and named > 1 and 2 * named >= len(cells)
        return len(folded & {cell.casefold() for cell in cells}), fits and sep != " ", len(cells) == usual[sep]

    choices = [(sep, index) for index in range(last) for sep in separators if index < len(parsed[sep])]
    sep, index = max(choices, key=merit)
    header, body = parsed[sep][index], parsed[sep][index + 1 : None if complete else -1]
    start = len(text[: skipped + header.end].encode("utf-8", "surrogateescape"))
    names = _field_names(header.cells, [record.cells for record in body], text[skipped + header.end :].startswith('"'))
    return Dialect(
        encoding,
        guessed,
        sep,
        in_wanted_case(names, wanted - file.keys.keys()),
        start,
        encoding == "utf-8" and compression_of(file.head(16)) is None,
        max(1.0, (body[-1].end - header.end) / len(body)) if body else 1.0,
        tuple(tuple(record.cells) for record in body),
    )


def in_wanted_case(names: Sequence[str], wanted: Set[str]) -> tuple[str, ...]:
    """Spell a name as it is wanted, where the two differ in case alone and neither could stand for another."""
    absent = wanted - set(names)
    asked, found = (Counter(str(name).casefold() for name in side) for side in (absent, names))
    spelling = {name.casefold(): name for name in absent if asked[name.casefold()] == found[name.casefold()] == 1}
    return tuple(name if name in wanted else spelling.get(str(name).casefold(), name) for name in names)


@dataclass(frozen=True)
class Record:
    cells: list[str]
    line: int
    """The first line that it stands on, counted from 0."""
    end: int


def records(text: str, sep: str, *, keep_empty_from: int | None = None) -> Iterator[Record]:
    """The records of a text, with cells trimmed. An all-empty one is skipped, unless it has `keep_empty_from` cells."""
    stream = io.StringIO(text, newline="")
    reader = _CSV.reader(stream, delimiter=sep, skipinitialspace=True)
    line = 0
    for cells in reader:
        cells = [clean(cell) for cell in cells]
        if cells != ["\x1a"] and (any(cells) or (keep_empty_from and len(cells) >= keep_empty_from)):
            yield Record(cells, line, stream.tell())
        line = reader.line_num


def total_label(file: File, dialect: Dialect) -> str | None:
    """The label of a last row that looks like a spreadsheet's totals. A large packed file's end is out of reach."""
    with open_bytes(file) as handle:
        skipped = max(0, file.size - _TAIL_BYTES) if dialect.splittable else 0
        if skipped:
            handle.seek(skipped)
        tail = bytes(handle.read(HEAD_BYTES))
    lines = tail.decode(dialect.encoding, "replace").rstrip(f"\r\n \x1a{dialect.sep}").splitlines()
    last = next(records(lines[-1], dialect.sep), None) if len(lines) > 2 and len(tail) < HEAD_BYTES else None
    label = next(filter(None, last.cells)) if last else ""
    is_usual = sum(label in row for row in dialect.sample) > 1
    return label if _TOTAL.fullmatch(label) and not is_usual else None


def clean(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def _head(file: File, skip_rows: int) -> tuple[bytes, bool]:
    """Enough of the file to hold the header and some rows, and whether that is all of it."""
    head = b""
    with open_bytes(file) as handle:
        while piece := handle.read(max(HEAD_BYTES, len(head))):
            head += piece
            if len(head) > MOST_LINE_BYTES:
                lengths = enumerate(map(len, head.splitlines()), 1)
                if line := next((number for number, length in lengths if length > MOST_LINE_BYTES), None):
                    raise DataError(f"Line {line} of {file.label} is longer than the limit of {_LIMIT}.")
            if len(head) >= HEAD_BYTES and max(head.count(b"\n"), head.count(b"\r")) > skip_rows + 3:
                return head, False
            if len(head) >= 4 * MOST_LINE_BYTES:
                raise DataError(f"{file.label} starts with lines longer than the limit of {_LIMIT}.")
    return head, True


def _encoding(head: bytes, given: str | None) -> tuple[str, bool]:
    known = given or marked_encoding(head)
    if known:
        return known.removesuffix("-sig"), False
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    stray = 0 if text.isascii() else len(re.findall("[\udc80-\udcff]", text))
    # A code page's letters seldom make valid UTF-8. Among many that do, a stray byte is reported if a model reads it.
    if not stray or 4 * stray <= len(re.findall("[^\0-\x7f]", text)):
        return "utf-8", False
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", head) else "cp1252", True


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _field_names(header: list[str], rows: list[list[str]], rows_start_quoted: bool) -> tuple[str, ...]:
    width = _usual_width(rows) if rows else len(header)
    if width == len(header) + 1 and all(len(row) == width for row in rows) and any(row[-1] for row in rows):
        # R's write.table gives its row names no heading. Any other extra field is a fault in the file.
        labels = [row[0] for row in rows]
        if labels == [str(n + 1) for n in range(len(rows))] or (rows_start_quoted and len(set(labels)) == len(rows)):
            return ("", *header)
    while len(header) > width and not header[-1]:
        header = header[:-1]
    if width > len(header) and not any(cell for row in rows for cell in row[len(header) :]):
        return (*header, *[""] * (width - len(header)))
    return tuple(header)
