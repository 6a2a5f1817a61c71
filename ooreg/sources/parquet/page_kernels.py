"""A compiled decoder for the pages of flat Parquet columns, after the format's specification.

It handles plain and dictionary pages of both versions, for numbers of four or eight bytes, and dictionary pages for
text. On anything else, damage included, it only says so: PyArrow then reads the column, and has the last word.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from ooreg.blocks.jit import OptionalKernel, copy_bytes, inner_kernel, word_at
from ooreg.sources.parquet.byte_kernels import (
    HEADER_FIELDS,
    RUNS,
    SLACK,
    array_at,
    crc32,
    next_run,
    snappy,
    thrift_fields,
    unpack,
)

DONE, REFUSED, NEEDS_SCRATCH, NEEDS_DICTIONARY, NEEDS_PAGE, NEEDS_INFLATING = range(6)
FLOATS, INTEGERS, TEXT = range(3)
UNCOMPRESSED, SNAPPY, JOINABLE = range(3)
"""A joinable codec is one whose pages can be put end to end, and decompressed by one call to its library."""

_FIELDS = (
    "kind item codec optional",  # What the column is. A value takes `item` bytes.
    "position end rows_left",  # The pages that remain in the file
    "page_left plain_at plain_end",  # The rows that remain of the open page. `plain_at` is 0 if it holds indices.
    "entries dictionary dictionary_size page page_size",  # The dictionary's length, and the column's two buffers
    "inflated_at inflated_end",  # Pages of a joinable codec that are decompressed already
    "out present filled",  # Where values go, and a byte for each that says whether it is present
    "nulls not_finite handed_over",  # Whether this batch has a null; whether any value so far may be NaN or infinite
    "needed gathered",  # The bytes that a NEEDS_ status asks for, and those that wait in the scratch to be inflated
)
CURSOR = np.dtype([*((name, np.int64) for name in " ".join(_FIELDS).split()), ("levels", RUNS), ("indices", RUNS)])
_HEADER_FIELDS = "kind body stored size count encoding levels compressed checksum"
_HEADER = np.dtype([(name, np.int64) for name in _HEADER_FIELDS.split()])

_HEADER_BYTES = 1024
_ABSENT = -(1 << 40)
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_MOST_PAGE_BYTES = 1 << 24
"""A larger page goes to PyArrow, so a damaged size never asks for much memory."""
_INFLATED_BYTES = 1 << 19
"""Pages are decompressed together up to this size, since each call must win back the GIL."""
_TILE = 1024
_SHORT_RUN = 128
"""Shorter runs of values or of nulls are taken together, row by row."""
_NAN_64, _NAN_32 = 0x7FF8 << 48, 0x7FC0 << 16
_EXPONENT_64, _EXPONENT_32 = 0x7FF << 52, 0xFF << 23

_pread = types.ExternalFunction("pread", types.int64(types.int32, types.int64, types.int64, types.int64))


@inner_kernel
def _read_header(file: int, cursor: Any, position: int, header: Any, work: int) -> bool:
    """False unless the page is of a kind that is handled, and lies within its column."""
    fields = array_at(work, (HEADER_FIELDS, HEADER_FIELDS), np.int64)
    start = work + fields.nbytes
    got = _pread(file, start, max(0, min(_HEADER_BYTES, cursor.end - position)), position)
    length = thrift_fields(start, start + got, fields, np.int64(_ABSENT)) - start
    kind, size, stored = fields[0, 1], fields[0, 2], fields[0, 3]
    own = fields[5 if kind == _DATA_PAGE else 7 if kind == _DICTIONARY_PAGE else 8]
    header.kind, header.size, header.stored, header.checksum = kind, size, stored, fields[0, 4]
    header.body, header.count, header.encoding, header.levels = position + length, own[1], own[2], 0
    if kind == _DATA_PAGE_V2:  # It leaves its levels uncompressed, and may leave its values so.
        header.encoding, header.levels = own[4], own[5]
        handled = own[6] == 0 and 0 <= own[2] <= own[1] == own[3]
    else:
        handled = kind == _DICTIONARY_PAGE or (kind == _DATA_PAGE and (own[3] == _RLE or not cursor.optional))
    is_empty = size == header.levels
    header.compressed = cursor.codec != UNCOMPRESSED and not is_empty and not (kind == _DATA_PAGE_V2 and own[7] == 0)
    return (
        handled
        and length > 0
        and header.count >= 0
        and 0 <= header.levels <= min(size, stored)
        and stored <= min(cursor.end - header.body, _MOST_PAGE_BYTES)
        and (size <= _MOST_PAGE_BYTES if header.compressed else size == stored or is_empty)
    )


@inner_kernel
def _read_body(file: int, header: Any, target: int) -> bool:
    if _pread(file, target, header.stored, header.body) != header.stored:
        return False
    return header.checksum == _ABSENT or header.checksum & 0xFFFFFFFF == crc32(target, target + header.stored)


@inner_kernel
def _gather(file: int, cursor: Any, header: Any, scratch: int, room: int, work: int) -> int:
    """Put the compressed parts of the next pages end to end in the scratch."""
    position, gathered, size = cursor.position, 0, 0
    while _read_header(file, cursor, position, header, work):
        if header.compressed:
            if size and (size + header.size > _INFLATED_BYTES or gathered + header.stored > room):
                break
            if not _read_body(file, header, scratch + gathered):
                return REFUSED
            if header.levels:
                _pread(file, scratch + gathered, header.stored - header.levels, header.body + header.levels)
            gathered, size = gathered + header.stored - header.levels, size + header.size - header.levels
        position = header.body + header.stored
    cursor.gathered, cursor.needed = gathered, size
    return NEEDS_INFLATING


@inner_kernel
def _any_not_finite(cursor: Any, at: int, count: int) -> bool:
    found = False
    if cursor.kind == FLOATS and cursor.item == 8:
        doubles = array_at(at, count, np.int64)
        for place in range(count):
            found |= doubles[place] & _EXPONENT_64 == _EXPONENT_64
    elif cursor.kind == FLOATS:
        singles = array_at(at, count, np.int32)
        for place in range(count):
            found |= singles[place] & _EXPONENT_32 == _EXPONENT_32
    return found


@inner_kernel
def _keep_dictionary(cursor: Any, at: int, end: int, count: int) -> bool:
    """Text is laid out as in Arrow: the offsets, then the characters."""
    if cursor.entries >= 0 or count * cursor.item > end - at:
        return False
    cursor.entries = count
    if cursor.kind != TEXT:
        copy_bytes(cursor.dictionary, at, count * cursor.item)
        cursor.not_finite |= _any_not_finite(cursor, at, count)
        return True
    offsets, total = array_at(cursor.dictionary, count + 1, np.int32), 0
    for entry in range(count):
        length = word_at(at) & 0xFFFFFFFF
        if length + 4 * (count - entry) > end - at:
            return False
        copy_bytes(cursor.dictionary + offsets.nbytes + total, at + 4, length)
        offsets[entry], total, at = total, total + length, at + 4 + length
    offsets[count] = total
    return True


@inner_kernel
def _start_rows(cursor: Any, header: Any, levels: int, at: int, end: int) -> bool:
    """Open a data page whose body lies from `at` to `end`, except that version 2 has its levels at `levels`."""
    levels_end = levels + header.levels
    if header.kind == _DATA_PAGE and cursor.optional:
        levels = at + 4
        at = levels_end = levels + (word_at(at) & 0xFFFFFFFF)
    if at > end or header.count > cursor.rows_left or (header.levels and not cursor.optional):
        return False
    cursor.page_left, cursor.rows_left = header.count, cursor.rows_left - header.count
    runs = cursor.levels
    runs.at, runs.end, runs.width, runs.value, runs.left = (
        levels,
        levels_end,
        1,
        1,
        0 if cursor.optional else header.count,
    )
    if header.encoding == _PLAIN:
        cursor.plain_at, cursor.plain_end = at, end
        return cursor.kind != TEXT
    runs, cursor.plain_at = cursor.indices, 0
    runs.at, runs.end, runs.width, runs.left = at + 1, end, word_at(at) & 255 if at < end else 0, 0
    is_coded = header.encoding == _RLE_DICTIONARY or header.encoding == _PLAIN_DICTIONARY
    return is_coded and runs.width <= 32 and cursor.entries >= 0


@inner_kernel
def _open_page(file: int, cursor: Any, header: Any, scratch: np.ndarray, work: int, wanted: int) -> int:
    """A page that outlasts the `wanted` rows needs a buffer of the column's own. Any other borrows the scratch."""
    if not _read_header(file, cursor, cursor.position, header, work):
        return REFUSED
    size, stored, levels, spare = header.size, header.stored, header.levels, np.int64(scratch.ctypes.data)
    is_joined, is_dictionary = header.compressed and cursor.codec == JOINABLE, header.kind == _DICTIONARY_PAGE
    held = levels if is_joined else size if header.compressed else stored
    outlasts = not is_dictionary and header.count > wanted
    cursor.needed = max(stored + SLACK + held, _INFLATED_BYTES if is_joined else 0) + SLACK
    if cursor.needed > len(scratch):
        return NEEDS_SCRATCH
    if is_joined and cursor.inflated_end - cursor.inflated_at < size - levels:
        return _gather(file, cursor, header, spare, len(scratch) - SLACK, work)
    cursor.needed = (size if is_dictionary else held) + SLACK
    if is_dictionary and cursor.needed > cursor.dictionary_size:
        return NEEDS_DICTIONARY if cursor.entries < 0 else REFUSED
    if outlasts and held and cursor.needed > cursor.page_size:
        return NEEDS_PAGE
    buffer = cursor.page if outlasts and held else spare + stored + SLACK
    at = buffer + levels
    if not header.compressed:
        is_sound = _read_body(file, header, buffer)
    elif is_joined:
        is_sound = not levels or _pread(file, buffer, levels, header.body) == levels
        at, cursor.inflated_at = cursor.inflated_at, cursor.inflated_at + size - levels
    else:
        is_sound = _read_body(file, header, spare) and snappy(spare + levels, spare + stored, at, buffer + size)
        copy_bytes(buffer, spare, levels)
    cursor.position, end = header.body + stored, at + size - levels
    if is_dictionary:
        is_plain = header.encoding == _PLAIN or header.encoding == _PLAIN_DICTIONARY
        return DONE if is_sound and is_plain and _keep_dictionary(cursor, at, end, header.count) else REFUSED
    return DONE if is_sound and _start_rows(cursor, header, buffer, at, end) else REFUSED


@inner_kernel
def _look_up(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for place in range(len(indices)):
        out[place] = table[indices[place]]


@inner_kernel
def _next_values(cursor: Any, target: int, count: int, work: int) -> bool:
    """Write the open page's next `count` values that are not null. Text is written as its indices."""
    if cursor.plain_at:
        if count * cursor.item > cursor.plain_end - cursor.plain_at:
            return False
        copy_bytes(target, cursor.plain_at, count * cursor.item)
        cursor.plain_at += count * cursor.item
        cursor.not_finite |= _any_not_finite(cursor, target, count)
        return True
    place = target if cursor.kind == TEXT else work
    if not unpack(cursor.indices, place, count):
        return False
    indices, largest = array_at(place, count, np.uint32), np.uint32(0)
    for number in range(count):
        largest = max(largest, indices[number])
    if count and largest >= cursor.entries:
        return False
    if cursor.item == 8:
        _look_up(array_at(cursor.dictionary, cursor.entries, np.int64), indices, array_at(target, count, np.int64))
    elif cursor.kind != TEXT:
        _look_up(array_at(cursor.dictionary, cursor.entries, np.int32), indices, array_at(target, count, np.int32))
    return True


@inner_kernel
def _spread(values: np.ndarray, flags: np.ndarray, filler: int, out: np.ndarray) -> None:
    """Masks stand in for a branch, which nulls at random places would mislead."""
    taken = np.uint64(0)
    for place in range(len(flags)):
        mask = -np.int64(flags[place])
        out[place] = values[taken] & mask | filler & ~mask
        taken += flags[place]


@inner_kernel
def _next_rows(cursor: Any, total: int, work: int) -> int:
    """Write some of the open page's rows, and give their number, or 0 on failure.

    A null becomes NaN among floats, and elsewhere a zero that is marked among the batch's `total` rows.
    """
    levels, target = cursor.levels, cursor.out + cursor.filled * cursor.item
    if not levels.left and not next_run(levels):
        return 0
    count = min(total - cursor.filled, cursor.page_left, max(levels.left, _SHORT_RUN), _TILE)
    if levels.value == 1 and levels.left >= count:
        levels.left -= count
        return count if _next_values(cursor, target, count, work) else 0
    flags_at, values_at = work + 4 * _TILE, work + 8 * _TILE
    if not unpack(levels, flags_at, count):
        return 0
    flags, present = array_at(flags_at, count, np.uint32), np.int64(0)  # A literal would compile the callees twice.
    for place in range(count):
        present += flags[place]
    if not _next_values(cursor, values_at, present, work):
        return 0
    is_float = cursor.kind == FLOATS
    if cursor.item == 8:
        _spread(array_at(values_at, count, np.int64), flags, _NAN_64 * is_float, array_at(target, count, np.int64))
    else:
        _spread(array_at(values_at, count, np.int32), flags, _NAN_32 * is_float, array_at(target, count, np.int32))
    cursor.not_finite |= present < count
    if present < count and not is_float:
        marks = array_at(cursor.present, total, np.uint8)
        for place in range(0 if cursor.nulls else total):
            marks[place] = 1
        marks, cursor.nulls = array_at(cursor.present + cursor.filled, count, np.uint8), 1
        for place in range(count):
            marks[place] = flags[place]
    return count


def new_work() -> tuple[np.ndarray, np.ndarray]:
    """Room for a header, and for a tile's indices, flags and values."""
    return np.zeros(1, _HEADER), np.empty(16 * _TILE + SLACK, np.uint8)


@OptionalKernel
def fill(
    file: int,
    cursors: np.ndarray,
    count: int,
    marks: np.ndarray,
    scratch: np.ndarray,
    headers: np.ndarray,
    tiles: np.ndarray,
) -> tuple[int, int]:
    """Decode `count` rows of each column, one column after another, or stop at one that needs attention."""
    work = np.int64(tiles.ctypes.data)
    for index in range(len(cursors)):
        cursor = cursors[index]
        cursor.present = np.int64(marks.ctypes.data) + index * count
        while cursor.filled < count and not cursor.handed_over:
            if cursor.page_left:
                rows = _next_rows(cursor, count, work)
                status = DONE if rows else REFUSED
            else:
                rows, status = 0, _open_page(file, cursor, headers[0], scratch, work, count - cursor.filled)
            if status != DONE:
                return index, status
            cursor.filled += rows
            cursor.page_left -= rows
    return 0, DONE
