"""The svmlight (libsvm) text format: `label index:value index:value ... # comment`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.errors import DataError
from ooreg.sources.files.listing import File
from ooreg.sources.files.text import RecordError, line_at, marked_encoding, open_bytes, read_utf8, whole_records

MOST_INDEX = 2**31 - 2
_NUMBER = rb"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)"


@dataclass(frozen=True)
class Entries:
    """Some lines, with the indices as written."""

    labels: np.ndarray
    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.labels.nbytes + self.data.nbytes + self.indices.nbytes + self.indptr.nbytes


def read_entries(file: File, piece_bytes: int) -> Iterator[Entries]:
    with open_bytes(file) as handle:
        encoding = marked_encoding(bytes(handle.read(256))) or "utf-8"
    try:
        for offset, view in whole_records(read_utf8(file, encoding, piece_bytes), None, 0):
            text = bytes(view)
            text = text.replace(b"\xef\xbb\xbf", b"   ", 1) if offset == 0 else text
            try:
                yield _parse(text)
            except ValueError:
                raise _first_fault(text, offset) from None
    except RecordError as error:
        raise DataError(f"Line {line_at(file, encoding, error.offset)} of {file.label} {error.problem}") from None


def _parse(text: bytes) -> Entries:
    text = re.sub(rb"#[^\r\n]*", b"", text) if b"#" in text else text
    text = re.sub(rb"[ \t]qid:\d+(?=\s)", b"", text) if b"qid:" in text else text
    lines = pc.split_pattern(pa.array([text.replace(b"\r", b"\n")], pa.string()), "\n").values
    lines = pc.ascii_trim_whitespace(lines)
    words = pc.ascii_split_whitespace(lines.filter(pc.binary_length(lines).cast(pa.bool_())))
    starts = words.offsets.to_numpy()
    halves = pc.split_pattern(words.values, ":")
    first_half = halves.offsets.to_numpy()
    is_entry = np.ones(len(halves), bool)
    is_entry[starts[:-1]] = False
    if not np.array_equal(np.diff(first_half), 1 + is_entry):
        raise ValueError
    at = first_half[:-1][is_entry]
    index_text = halves.values.take(at)
    if not pc.all(pc.ascii_is_decimal(index_text), min_count=0).as_py():
        raise ValueError
    indices = index_text.cast(pa.int32()).to_numpy()
    indptr = (starts - np.arange(len(starts))).astype(np.int32)
    row = np.repeat(np.arange(len(words), dtype=np.int64), np.diff(indptr))
    keys = row << 32 | indices
    if indices.max(initial=0) > MOST_INDEX or ((np.diff(keys) <= 0).any() and len(np.unique(keys)) < len(keys)):
        raise ValueError
    labels = halves.values.take(first_half[starts[:-1]]).cast(pa.float64()).to_numpy()
    return Entries(labels, halves.values.take(at + 1).cast(pa.float64()).to_numpy(), indices, indptr)


def _first_fault(text: bytes, offset: int) -> RecordError:
    start = offset
    for line in text.splitlines(keepends=True):
        words = line.partition(b"#")[0].split()
        if words and not re.fullmatch(_NUMBER, words[0], re.IGNORECASE):
            return RecordError(offset, f"starts with {_shown(words[0])}, where one numeric label should be.")
        seen = set()
        for word in words[1:]:
            if re.fullmatch(rb"qid:\d+", word):
                continue
            match = re.fullmatch(rb"(\d{1,30}):" + _NUMBER, word, re.IGNORECASE)
            if match is None or int(match[1]) > MOST_INDEX:
                return RecordError(offset, f"has {_shown(word)}, where index:value (index below 2**31 - 1) should be.")
            if int(match[1]) in seen:
                return RecordError(offset, f"gives index {int(match[1])} twice.")
            seen.add(int(match[1]))
        offset += len(line)
    return RecordError(start, "starts a stretch that is not svmlight text.")


def _shown(word: bytes) -> str:
    return repr(word[:80].decode(errors="replace"))
