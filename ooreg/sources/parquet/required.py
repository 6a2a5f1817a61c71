"""Whether a column that the footer calls required is stored as one.

A column that may hold nulls starts each page with its definition levels. Only one bit of the footer says so, and if
that is wrong PyArrow reads the levels as values. So the first page of each required column is looked at.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import pyarrow.parquet as pq

from ooreg.errors import DataError
from ooreg.sources.files.listing import File
from ooreg.sources.parquet.footer import chunk_start, group_rows, leaf_numbers
from ooreg.sources.parquet.headers import (
    DICTIONARY,
    ENCODING,
    LEVEL_BYTES,
    STORED_SIZE,
    VALUE_COUNT,
    VERSION_1,
    VERSION_2,
    page_content,
    page_header,
    varint,
)

_VALUE_BITS = {"BOOLEAN": 1, "INT32": 32, "INT64": 64, "INT96": 96, "FLOAT": 32, "DOUBLE": 64}
_MOST_PADDING = 256
"""Levels that a writer may add to fill its last run."""
# Encodings, as parquet.thrift numbers them.
_PLAIN, _BYTE_STREAM_SPLIT = 0, 9


def check_required(handle: Any, footer: pq.FileMetaData, names: Sequence[str], file: File) -> None:
    """For a file with rows."""
    numbers = leaf_numbers(footer)
    group = footer.row_group(next(index for index, rows in enumerate(group_rows(footer)) if rows))
    for name in numbers.keys() & names:
        leaf = footer.schema.column(numbers[name])
        bits = _VALUE_BITS.get(leaf.physical_type, 8 * leaf.length)
        if not leaf.max_definition_level and _has_levels(handle, group.column(numbers[name]), bits):
            raise DataError(f"{file.label} is damaged: its footer and its pages differ on whether {name!r} has nulls.")


def _has_levels(handle: Any, chunk: Any, bits: int) -> bool:
    try:
        end = chunk_start(chunk) + chunk.total_compressed_size
        header = page_header(handle, chunk_start(chunk), chunk.total_compressed_size)
        if DICTIONARY in header:
            header = page_header(handle, start := handle.tell() + header[STORED_SIZE], end - start)
        if VERSION_2 in header:
            return header[VERSION_2][LEVEL_BYTES] > 0
        if (page := page_content(handle, header, chunk)) is None:
            return False
        count, encoding = header[VERSION_1][VALUE_COUNT], header[VERSION_1][ENCODING]
        is_plain = encoding in (_PLAIN, _BYTE_STREAM_SPLIT)
        return _starts_with_levels(page, count) and not (is_plain and _holds_only_values(page, count, bits))
    except (LookupError, TypeError, ValueError, RecursionError):
        return False  # A page that cannot be made out is left to PyArrow, which reports it.


def _starts_with_levels(page: bytes, count: int) -> bool:
    """Their length in four bytes, then runs of one bit a value which end just there; and values after that."""
    length, covered = int.from_bytes(page[:4], "little"), 0
    if 4 + length >= len(page):
        return False
    runs = io.BytesIO(page[4:])
    while covered < count and runs.tell() < length:
        size, is_packed = divmod(varint(runs), 2)
        if is_packed:
            runs.seek(size, io.SEEK_CUR)
        elif runs.read(1)[0] > 1:
            return False
        covered += 8 * size if is_packed else size
    return runs.tell() == length and count <= covered < count + _MOST_PADDING


def _holds_only_values(page: bytes, count: int, bits: int) -> bool:
    """Whether `count` plain values fill the page. Those without a fixed width each follow their length."""
    end = -(-count * bits // 8) if bits > 0 else 0
    for _ in range(count if bits <= 0 else 0):
        end += 4 + int.from_bytes(page[end : end + 4], "little")
    return len(page) == end or page[end:] == bytes(8)  # fastparquet pads each page with eight zeros.
