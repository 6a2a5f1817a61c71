"""The bytes of a text file: decompressed, turned into UTF-8 and cut at the ends of records."""

from __future__ import annotations

import codecs
import contextlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.files.listing import File

MOST_LINE_BYTES = 16 * 2**20

_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"\xfd7zXZ": "xz",
    rb"PK\x03\x04": "zip",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class RecordError(Exception):
    """A fault at a byte offset of the text, which the reader turns into a line number."""

    def __init__(self, offset: int, problem: str) -> None:
        self.offset, self.problem = offset, problem


def compression_of(head: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, head)), None)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that UTF-16's zero bytes give away."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and len(head) >= 8:
        even, odd = head[0:256:2], head[1:256:2]
        for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
            if zeros.count(0) > len(zeros) // 2 and others.count(0) <= len(others) // 10:
                return name
    return marked


@contextlib.contextmanager
def open_bytes(file: File) -> Iterator[Any]:
    """The file's content, decompressed if need be."""
    with file.open() as handle:
        compression = compression_of(bytes(handle.read(16)))
        handle.seek(0)
        try:
            if compression is None:
                yield handle
            elif compression == "xz":
                with lzma.LZMAFile(handle) as unpacked:
                    yield unpacked
            elif compression == "zip":
                yield _only_member(handle, file)
            else:
                yield pa.input_stream(handle, compression=compression, buffer_size=1 << 20)
        except (lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise OSError(str(error)) from error


def _only_member(handle: Any, file: File) -> Any:
    try:
        archive = zipfile.ZipFile(handle)
        return archive.open(_member_name(archive, file))
    except RuntimeError as error:  # A password, or a method that Python lacks.
        raise DataError(f"{file.label} cannot be unpacked: {error}. Unpack it with another tool.") from None


def _member_name(archive: zipfile.ZipFile, file: File) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{file.label} is a spreadsheet workbook. Save the sheet as CSV.")
    if len(names) != 1:
        raise DataError(f"{file.label} holds {len(names)} files. Unpack it, and pass the folder.")
    return names[0]


def read_utf8(file: File, encoding: str, size: int, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """The text in pieces of about `size` bytes. `start` and `stop` need a plain file in UTF-8."""
    decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)()
    with open_bytes(file) as handle:
        if decoder is None and start and compression_of(file.head(16)) is None:
            handle.seek(start)
            position = start
        else:
            position = 0
        while raw := handle.read(size if stop is None else min(size, stop - position)):
            try:
                piece = raw if decoder is None else decoder.decode(raw).encode()
            except UnicodeError as error:
                raise DataError(f"{file.label} is not {encoding} text ({error}). Pass the right encoding=.") from None
            yield piece[max(0, start - position) :]
            position += len(piece)
        if decoder is not None:
            decoder.decode(b"", final=True)


def whole_records(
    pieces: Iterator[bytes], sep: str | None, offset: int, *, compiled: bool = False
) -> Iterator[tuple[int, memoryview]]:
    """Runs of complete records, each with its offset. With `sep`, a line end within quotes ends no record."""
    rest = b""
    for piece in pieces:
        text = rest + piece if rest else piece
        end = _last_record_end(text, _quote_bounds(text, sep, offset, compiled))
        if end:
            yield offset, memoryview(text)[:end]
        rest, offset = text[end:], offset + end
        if len(rest) > MOST_LINE_BYTES:
            raise RecordError(
                offset, f"is longer than the limit of {MOST_LINE_BYTES >> 20} MiB, or opens a stray quote"
            )
    bounds = _quote_bounds(rest, sep, offset, compiled)
    if len(bounds) % 2:
        raise RecordError(offset + int(bounds[-1]), "opens a quote that is never closed; is the file cut off?")
    if rest:
        yield offset, memoryview(rest + b"\n")


def _last_record_end(text: bytes, bounds: np.ndarray) -> int:
    limit = len(text)
    while True:
        feed = text.rfind(b"\n", 0, limit)
        end = max(feed, text.rfind(b"\r", feed + 1, limit))
        before = int(np.searchsorted(bounds, bounds.dtype.type(end)))
        if end < 0 or before % 2 == 0:
            return end + 1
        limit = int(bounds[before - 1])


def _quote_bounds(text: bytes, sep: str | None, offset: int, compiled: bool) -> np.ndarray:
    """Where quoted fields open and close, in turn. `text` starts at a record."""
    if sep is None or b'"' not in text:
        return np.empty(0, np.int64)
    if (quotes := _regular_quotes(np.frombuffer(text, np.uint8), sep, compiled)) is not None:
        return quotes
    # Some quote stands inside a bare field (a 5" pipe), where it is an ordinary character.
    bounds = []
    marks = re.escape(sep.encode()) + rb"\r\n"
    for match in re.finditer(rb'(?<![^%s]) *+(")(?:[^"]++|"")*+(")?' % marks, text):
        bounds += [match.start(1), match.start(2)] if match[2] else [match.start(1)]
        if (
            match[2]
            and re.search(rb"[\r\n]", match[0])
            and not re.match(rb" *([%s]|$)" % marks, text[match.end() : match.end() + 99])
        ):
            raise RecordError(offset + match.start(1), "opens a stray quote, which would swallow the lines after it")
    return np.array(bounds, np.int64)


def _regular_quotes(codes: np.ndarray, sep: str, compiled: bool) -> np.ndarray | None:
    """The places of the quotes, if each stands at the edge of a field."""
    if compiled:
        from ooreg.sources.csv.kernels import find_quotes

        places = np.empty(len(codes), np.int32)
        count = find_quotes(codes, ord(sep), places)
        return None if count < 0 else places[:count]
    quotes = np.flatnonzero(codes == ord('"'))
    edge = np.zeros(256, bool)
    edge[list(f'{sep}\r\n"'.encode())] = True
    before, after = np.maximum(quotes[0::2] - 1, 0), np.minimum(quotes[1::2] + 1, len(codes) - 1)
    return quotes if edge[codes[before]].all() and edge[codes[after]].all() else None


def line_at(file: File, encoding: str, offset: int) -> int:
    """The number of the line that holds this offset of the UTF-8 text."""
    line, previous = 1, b""
    for piece in read_utf8(file, encoding, 1 << 22):
        part = piece[:offset]
        line += part.count(b"\n") + part.count(b"\r") - (previous + part).count(b"\r\n")
        previous, offset = part[-1:], offset - len(piece)
        if offset < 0:
            # An offset between the two bytes of a line end belongs to the line that they end.
            return line - (previous == b"\r" and piece[len(part) :].startswith(b"\n"))
    return line
