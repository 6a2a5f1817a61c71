"""CSV and TSV files as a table: a rule for each column, and large files cut for reading in parallel."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ooreg.errors import OptionError, nearest, warn
from ooreg.options import Options
from ooreg.sources.base import Column, Kind, Partition, Sizing, Use
from ooreg.sources.csv.cells import PLACEHOLDERS, Rule, choose_rule, missing_values, numeric_cells, trim
from ooreg.sources.csv.codes import are_too_long, are_whole, would_merge
from ooreg.sources.csv.dialect import HEAD_BYTES, Dialect, in_wanted_case, sniff, total_label
from ooreg.sources.csv.reader import CsvPart, explain, piece_bytes
from ooreg.sources.files.ahead import fetched
from ooreg.sources.files.listing import File
from ooreg.sources.files.table import FileTable
from ooreg.sources.files.text import MOST_LINE_BYTES, RecordError, read_utf8, whole_records
from ooreg.sources.parquet.pages import IS_SUPPORTED

_SAMPLE_CELLS = 50_000
_SAMPLE_VALUES = 1_000
_SAMPLE_FILES = 8
_USUAL_LINE_BYTES = 1 << 12
_LEAST_COMPILED_BYTES = 1 << 25
_MEASURED = re.compile(r"[-+]?((0|[1-9]\d{0,14})?([.,]\d+([eE][-+]?\d+)?)?|\d[eE][-+]\d+|[iI]nf)")
_COLUMNS = {
    "text": Column(Kind.FACTOR),
    "boolean": Column(Kind.BOOLEAN),
    "date": Column(Kind.NUMBER, unit="days"),
    "time": Column(Kind.NUMBER, unit="seconds", zone=""),
    "zoned time": Column(Kind.NUMBER, unit="seconds", zone="UTC"),
}


class CsvTable(FileTable):
    slow = True

    def __init__(self, files: Sequence[File], wanted: Set[str], options: Options) -> None:
        self._dialect = sniff(files[0], wanted, options)
        stored = [name for name in self._dialect.names if name]
        types = dict(zip(in_wanted_case(list(options.types), set(stored)), options.types.values(), strict=True))
        # Partitions travel to workers, so they take only the options that concern text.
        self._options = Options(
            **{name: getattr(options, name) for name in ("sep", "decimal", "thousands", "encoding", "skip_rows")},
            na_values=options.na_values,
            types=types,
            keep_empty_rows=options.keep_empty_rows,
        )
        self._wanted = frozenset({*wanted, *stored})
        self._rules: dict[tuple[str, Use], Rule] = {}
        self._guess_cuts = True
        self._is_large = IS_SUPPORTED and sum(file.size for file in files) >= _LEAST_COMPILED_BYTES
        super().__init__(files, stored)
        if (name := next((name for name in types if name not in stored), None)) is not None:
            raise OptionError(f"types= names {name!r}, which {files[0].label} lacks.{nearest(str(name), self.names)}")
        if self._dialect.guessed_encoding:
            warn(
                f"{files[0].label} is not UTF-8, and is read as {self._dialect.encoding}. Pass encoding= to settle it."
            )
        if not options.keep_empty_rows and (label := total_label(files[0], self._dialect)):
            warn(
                f"The last row of {files[0].label} starts with {label!r}, and is read as data. "
                "If it holds totals, remove it."
            )

    def stop_guessing(self) -> None:
        self._guess_cuts = False

    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: _COLUMNS.get(rule.type, Column(Kind.NUMBER)) for name, rule in self._rules_for(uses).items()}

    def _rules_for(self, uses: Mapping[str, Use]) -> dict[str, Rule]:
        new = [name for name, use in uses.items() if (name, use) not in self._rules]
        others = numeric_cells(self._dialect.sample, self._options)[:_SAMPLE_CELLS] if new else []
        for name, counts in self._sample(new).items():
            use = _use_of_kept(counts) if uses[name] is Use.KEPT else uses[name]
            rule = choose_rule(name, counts, use, others, self._dialect.sep, self._options, self.files[0].label)
            self._rules[name, uses[name]] = self._code_rule(name, counts, rule) if rule.type == "code" else rule
        return {name: self._rules[name, use] for name, use in uses.items()}

    def _code_rule(self, name: str, sample: Collection[str], rule: Rule) -> Rule:
        """Codes with decimals take a pass of their own, since 250.10 may come long after 250.1."""
        as_text = Rule("text", rule.missing)
        if are_too_long(sample):
            return as_text
        if are_whole(sample):
            return replace(rule, whole=True)
        spellings = [pa.array([], pa.string())]
        for file in self.files:
            for batch in self._part(file, None, {name: None}, _SAMPLE_CELLS, 0).batches():
                spellings.append(trim(batch.columns[name].dictionary))
                if sum(map(len, spellings)) > 2 * len(spellings[0]) + _SAMPLE_CELLS:
                    spellings = [pa.concat_arrays(spellings).unique()]
        return as_text if would_merge(name, pa.concat_arrays(spellings).unique(), rule, self.files[0].label) else rule

    def _sample(self, names: Sequence[str]) -> dict[str, Counter[str]]:
        """The first values of each column, reading on for as long as one has shown too few to tell its type."""
        counts: dict[str, Counter[str]] = {name: Counter() for name in names}
        blank = set(missing_values("number", self._options))
        batch_rows = max(100, min(_SAMPLE_VALUES, _SAMPLE_CELLS // max(1, len(names))))
        rows = 0
        for number, file in enumerate(self.files if names else ()):
            for batch in self._part(file, None, dict.fromkeys(names), batch_rows, 0).batches():
                for name, cells in batch.columns.items():
                    tally = np.bincount(cells.indices.to_numpy(), minlength=len(cells.dictionary))
                    for value, count in zip(trim(cells.dictionary).to_pylist(), tally.tolist(), strict=True):
                        if count and value not in blank and len(counts[name]) < _SAMPLE_CELLS:
                            counts[name][value] += count
                rows += batch.rows
                if all(values.keys() - PLACEHOLDERS for values in counts.values()) and (
                    rows >= batch_rows or number >= _SAMPLE_FILES
                ):
                    return counts
        return counts

    def _part(
        self, file: File, span: tuple[int, int] | None, rules: Mapping[str, Rule | None], batch_rows: int, rows: int
    ) -> CsvPart:
        compiled = self._is_large and rows > 0
        beside = "" if self._dialect.guessed_encoding else self.files[0].label
        return CsvPart(file, span, False, rules, self._wanted, self._options, batch_rows, rows, None, compiled, beside)

    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        rules, row_bytes = self._rules_for(uses), self._dialect.row_bytes
        step = int(row_bytes * sizing.rows_per_partition(int(sum(file.size for file in self.files) / row_bytes)))
        parts: list[tuple[File, Partition]] = []
        heads = [(0, HEAD_BYTES)]
        for file in fetched(self.files, lambda _: [heads], sizing.memory, lambda file: file.size >= 2 * step):
            dialect = sniff(file, self._wanted, self._options) if file.size >= 2 * step else None
            if dialect is None or not dialect.splittable:
                parts.append((file, self._part(file, None, rules, sizing.batch_rows, int(file.size / row_bytes) + 1)))
                continue
            cuts = (_line_ends if self._guess_cuts else _record_ends)(file, dialect, step)
            for start, stop in itertools.pairwise(sorted({dialect.start, *cuts, file.size})):
                part = self._part(file, (start, stop), rules, sizing.batch_rows, int((stop - start) / row_bytes) + 1)
                parts.append((file, replace(part, guessed=self._guess_cuts, dialect=replace(dialect, sample=()))))
        return parts, 6 * piece_bytes(sizing.batch_rows, row_bytes)


def _use_of_kept(sample: Collection[str]) -> Use:
    """A kept column is read as labels, so that ids keep every digit, unless it holds measurements."""
    is_measured = not are_whole(sample) and all(_MEASURED.fullmatch(value) for value in sample)
    return Use.NUMBER if is_measured else Use.LABEL


def _line_ends(file: File, dialect: Dialect, step: int) -> Iterator[int]:
    """Cuts that cost no reading. They are wrong if one falls within quotes, which the reader then finds."""
    positions = range(dialect.start + step, file.size - step // 2, step)
    with file.open() as handle, file.expecting((position, position + _USUAL_LINE_BYTES) for position in positions):
        for position in positions:
            for size in (_USUAL_LINE_BYTES, MOST_LINE_BYTES):
                handle.seek(position)
                if match := re.search(rb"[\r\n]+", handle.read(size)):
                    yield position + match.end()
                    break


def _record_ends(file: File, dialect: Dialect, step: int) -> Iterator[int]:
    """Exact cuts, from a scan of the quotes."""
    last = dialect.start
    try:
        for offset, _ in whole_records(read_utf8(file, "utf-8", min(step, 1 << 22), last), dialect.sep, last):
            if offset - last >= step:
                yield (last := offset)
    except RecordError as error:
        raise explain(error, file, dialect) from None
