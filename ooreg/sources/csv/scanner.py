"""Reading clean CSV text with the compiled scanner, which gives PyArrow's values in a fraction of its time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Set

import numpy as np
import pyarrow as pa

from ooreg.sources.csv.cells import Rule, sentinels
from ooreg.sources.csv.dialect import Dialect
from ooreg.sources.files.buffers import arrow_rows, empty


def can_scan(dialect: Dialect, rule: Rule) -> bool:
    """The scanner looks for a missing value only where it finds no number, and takes no care of odd separators."""
    with_digits = [word for word in rule.missing if re.search(r"\d", word)]
    return (
        len(with_digits) == len(sentinels(rule.missing))
        and all(len(word.encode()) < 255 and '"' not in word for word in rule.missing)
        and not re.fullmatch(r"[-+\w ]", dialect.sep)
    )


class Scanner:
    def __init__(self, dialect: Dialect, fields: Mapping[str, int], numbers: Set[str], rule: Rule) -> None:
        """The columns in `numbers` are read by `rule`, and the rest of `fields` as dictionaries of their raw text."""
        from ooreg.sources.csv import kernels as csv_kernels

        self._kernels, self._marks = csv_kernels, (ord(dialect.sep), ord(rule.decimal))
        self._numbers = [name for name in fields if name in numbers]
        self._texts = [name for name in fields if name not in numbers]
        self._places = np.full(len(dialect.names), -1)
        self._places[[fields[name] for name in self._numbers + self._texts]] = range(len(fields))
        listed = b"".join(bytes([len(word)]) + word for word in map(str.encode, rule.missing))
        self._missing = np.frombuffer(listed + b"\xff" * csv_kernels.SLACK, np.uint8)

    def read(self, text: memoryview) -> tuple[dict[str, pa.Array], int, frozenset[str]] | None:
        """The columns, their length and those that are all finite; None for unclean text, or while compiling."""
        kernels = self._kernels
        padded = empty(np.uint8, len(text) + kernels.SLACK)
        most = kernels.copy_text(np.frombuffer(text, np.uint8), padded)
        most = min(most, len(text) // len(self._places))
        numbers, cells = empty(np.float64, len(self._numbers), most), empty(np.int64, len(self._texts), most, 2)
        start, gaps = padded.ctypes.data, np.zeros(len(numbers), bool)
        rows = kernels.scan(
            start, start + len(text), *self._marks, self._missing.ctypes.data, self._places, numbers, cells, gaps
        )
        if rows is None or rows < 0:
            return None
        columns = dict(zip(self._numbers, arrow_rows(numbers, rows), strict=True))
        try:
            columns |= {name: self._encoded(bounds[:rows]) for name, bounds in zip(self._texts, cells, strict=True)}
        except pa.ArrowInvalid:  # It is not UTF-8.
            return None
        return columns, rows, frozenset(name for name, gap in zip(self._numbers, gaps, strict=True) if not gap)

    def _encoded(self, bounds: np.ndarray) -> pa.DictionaryArray:
        codes, offsets = np.empty(len(bounds), np.int32), np.empty(len(bounds) + 1, np.int32)
        slots = np.zeros(2 << len(bounds).bit_length(), np.int32)
        values = empty(np.uint8, bounds[-1, 1] - bounds[0, 0] if len(bounds) else 0)
        count = self._kernels.encode(bounds, slots, codes, offsets, values)
        buffers = (pa.py_buffer(part.copy()) for part in (offsets[: count + 1], values[: offsets[count]]))
        dictionary = pa.StringArray.from_buffers(count, *buffers)
        dictionary.validate(full=True)
        return pa.DictionaryArray.from_arrays(pa.array(codes), dictionary, safe=False)
