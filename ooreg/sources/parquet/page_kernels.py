"""A compiled decoder for the pages of a flat Parquet column of doubles, after the format's specification.

It handles plain and dictionary pages of both versions, uncompressed or in Snappy, and checks every length against its
buffer. On anything else, damage included, it only says so: PyArrow then reads the column, and has the last word.
"""

from __future__ import annotations

import numpy as np
from numba import types

from ooreg.blocks.jit import copy_bytes, doubles_at, inner_kernel, inner_summing_kernel, kernel, word_at

DONE, REFUSED, NEEDS_SCRATCH, NEEDS_DICTIONARY, NEEDS_CARRY = range(5)
# The entries of a column's cursor. NEEDED is the size that a NEEDS_ status asks for.
POSITION, END, SNAPPY, OPTIONAL, ROWS_LEFT, ENTRIES, CARRY_START, CARRY_STOP, FILLED, NOT_FINITE, NEEDED = range(11)
# The addresses and lengths of its two buffers, and whether it has been handed over to PyArrow.
DICTIONARY, DICTIONARY_SIZE, CARRY, CARRY_SIZE, HANDED_OVER = range(11, 16)
# Where a dictionary that was given up can be read again, and where to go on from after that.
REREAD, RESUME = range(16, 18)
CURSOR_LENGTH = 18

_HEADER_BYTES = 512
_SLACK = 16
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8

_pread = types.ExternalFunction("pread", types.int64(types.int32, types.uintp, types.int64, types.int64))


@inner_kernel
def _varint(at: int, end: int) -> tuple[int, int]:
    """A value and the address after it, which is beyond `end` if the value is cut off."""
    value = 0
    for shift in range(0, 63, 7):
        if at >= end:
            break
        byte, at = word_at(at) & 255, at + 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    return 0, end + 1


@inner_kernel
def _header(at: int, end: int, fields: np.ndarray) -> int:
    """Read a Thrift page header: `fields[0, i]` is its field i, and `fields[i, j]` field j of that. -1 on failure."""
    depth, outer, numbers = 0, 0, np.empty(4, np.int64)
    numbers[0] = 0
    for row in range(9):
        for column in range(9):
            fields[row, column] = -1
    while at < end:
        byte, at, value = word_at(at) & 255, at + 1, 0
        kind = byte & 15
        if byte == 0:
            if depth == 0:
                return at
            depth -= 1
            continue
        numbers[depth] += byte >> 4
        if byte < 16 or (kind == 12 and depth == 3):
            return -1
        if kind == 12:
            outer, depth = numbers[0], depth + 1
            numbers[depth] = 0
            continue
        if kind == 1 or kind == 2:
            value = 2 - kind
        elif 4 <= kind <= 6 or kind == 8:
            value, at = _varint(at, end)
            at += min(value, _HEADER_BYTES) if kind == 8 else 0
            value = abs((value >> 1) ^ -(value & 1)) if depth == 0 and numbers[0] == 4 else (value >> 1) ^ -(value & 1)
        else:
            return -1
        if depth < 2 and numbers[depth] < 9 and outer * depth < 9:
            fields[outer * depth, numbers[depth]] = value
    return -1


@inner_kernel
def _snappy(at: int, end: int, first: int, last: int) -> bool:
    """Decompress so as to fill the addresses from `first` to `last` exactly."""
    size, at = _varint(at, end)
    out = first
    while at < end:
        tag, word = word_at(at) & 255, word_at(at + 1)
        length = (tag >> 2) + 1
        if tag & 3 == 0:
            extra = max(0, length - 60)
            length, at = (word & ((1 << 8 * extra) - 1)) + 1 if extra else length, at + 1 + extra
            if length > end - at or length > last - out:
                return False
            copy_bytes(out, at, length)
            at += length
        else:
            extra = 1 << ((tag & 3) - 1)
            back, at = word & ((1 << 8 * extra) - 1), at + 1 + extra
            if tag & 3 == 1:
                length, back = 4 + ((tag >> 2) & 7), back + (tag >> 5 << 8)
            if back == 0 or back > out - first or length > last - out:
                return False
            for done in range(0, length, back):
                copy_bytes(out + done, out - back, min(back, length - done))
        out += length
    return at == end and out == last and size == last - first


@inner_kernel
def _look_up(at: int, end: int, width: int, table: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` from `table`, by indices in the hybrid of run lengths and bit packing."""
    done, mask = 0, (1 << width) - 1
    while done < len(out):
        head, at = _varint(at, end)
        count = min(head >> 1, len(out))
        count = min(count * 8 if head & 1 else count, len(out) - done)
        if count <= 0 or at + ((count * width if head & 1 else width) + 7) // 8 > end:
            return False
        if head & 1 == 0 and (head >> 1 != count or word_at(at) & ((1 << (width + 7) // 8 * 8) - 1) > mask):
            return False
        part, value = out[done : done + count], 0.0
        for place in range(count if head & 1 else 1):
            index = (word_at(at + (place * width >> 3)) >> (place * width & 7)) & mask
            if index >= len(table):
                return False
            part[place] = value = table[np.uintp(index)]
        for place in range(0 if head & 1 else count):
            part[place] = value
        done, at = done + count, at + (min(head >> 1, end - at + 1) * width if head & 1 else (width + 7) // 8)
    return at == end


@inner_kernel
def _values(levels: int, at: int, end: int, encoding: int, dictionary: np.ndarray, out: np.ndarray) -> bool:
    """Decode a page whose definition levels lie from `levels` to `at`, and its values from there. Nulls become NaN."""
    present, count = out[:0], len(out)
    head, after = _varint(levels, at)
    if levels < at and not (head == 2 * count and after < at and word_at(after) & 255 == 1):
        present, flags = np.empty(len(out)), np.empty(2)
        flags[0], flags[1] = 0.0, 1.0
        if not _look_up(levels, at, np.int64(1), flags, present):
            return False
        count = 0
        for flag in present:
            count += flag > 0
    if encoding == _PLAIN and end - at == 8 * count:
        copy_bytes(np.int64(out.ctypes.data), at, 8 * count)
    else:
        width = word_at(at) & 255
        if (encoding != _RLE_DICTIONARY and encoding != _PLAIN_DICTIONARY) or (
            count and not (at < end and width <= 32 and _look_up(at + 1, end, width, dictionary, out[:count]))
        ):
            return False
    for place in range(len(present) - 1, -1, -1):
        count -= present[np.uintp(place)] > 0
        out[np.uintp(place)] = out[np.uintp(count)] if present[np.uintp(place)] > 0 else np.nan
    return True


@inner_summing_kernel
def _all_finite(values: np.ndarray) -> bool:
    total = 0.0
    for place in range(len(values)):
        total += values[place] * 0.0
    return total == 0.0


@inner_kernel
def _fill(
    file: int, cursor: np.ndarray, scratch: np.ndarray, dictionary: np.ndarray, carry: np.ndarray, out: np.ndarray
) -> int:
    """Decode until `out` is full. What is left of the last page waits in `carry`."""
    fields, header = np.empty((9, 9), np.int64), np.empty(_HEADER_BYTES + _SLACK, np.uint8)
    while True:
        count = min(cursor[CARRY_STOP] - cursor[CARRY_START], len(out) - cursor[FILLED])
        copy_bytes(
            np.int64(out.ctypes.data) + 8 * cursor[FILLED],
            np.int64(carry.ctypes.data) + 8 * cursor[CARRY_START],
            8 * count,
        )
        cursor[CARRY_START] += count
        cursor[FILLED] += count
        if cursor[FILLED] == len(out):
            return DONE
        start = np.int64(header.ctypes.data)
        got = _pread(
            file, header.ctypes.data, max(0, min(_HEADER_BYTES, cursor[END] - cursor[POSITION])), cursor[POSITION]
        )
        body = cursor[POSITION] + _header(start, start + got, fields) - start
        header[0] = 0  # Numba frees an array after its last use, and an address does not count as one.
        kind, size, stored = fields[0, 1], fields[0, 2], fields[0, 3]
        own = fields[5 if kind == _DATA_PAGE else 7 if kind == _DICTIONARY_PAGE else 8]
        count, has_checksum = own[1], fields[0, 4] >= 0
        if body <= cursor[POSITION] or has_checksum or min(size, stored, count) < 0 or stored > cursor[END] - body:
            return REFUSED
        if size > 64 * stored + 64 or count > (size // 8 if kind == _DICTIONARY_PAGE else cursor[ROWS_LEFT]):
            return REFUSED
        encoding = own[4 if kind == _DATA_PAGE_V2 else 2]
        if cursor[REREAD] and kind != _DICTIONARY_PAGE and encoding != _PLAIN:
            cursor[RESUME], cursor[POSITION], cursor[REREAD] = cursor[POSITION], cursor[REREAD], 0
            continue
        if cursor[RESUME] and kind != _DICTIONARY_PAGE:
            return REFUSED
        fits = count <= len(out) - cursor[FILLED]
        if len(scratch) < stored + size + _SLACK:
            cursor[NEEDED] = stored + size + _SLACK
            return NEEDS_SCRATCH
        if count > (len(dictionary) if kind == _DICTIONARY_PAGE else count if fits else len(carry)):
            cursor[NEEDED] = count
            return NEEDS_DICTIONARY if kind == _DICTIONARY_PAGE else NEEDS_CARRY
        levels = at = np.int64(scratch.ctypes.data)
        end = at + stored
        if _pread(file, scratch.ctypes.data, stored, body) != stored:
            return REFUSED
        cursor[POSITION] = body + stored
        plain = own[5] if kind == _DATA_PAGE_V2 else 0  # Version 2 leaves its levels uncompressed.
        if plain < 0 or plain > min(size, stored) or (kind == _DATA_PAGE_V2 and own[6] != 0):
            return REFUSED
        if cursor[SNAPPY] and not (kind == _DATA_PAGE_V2 and own[7] == 0):
            copy_bytes(end, at, plain)
            if not _snappy(at + plain, end, end + plain, end + size):
                return REFUSED
            levels, at, end = end, end, end + size
        if kind == _DICTIONARY_PAGE:
            if (encoding != _PLAIN and encoding != _PLAIN_DICTIONARY) or end - at != 8 * count:
                return REFUSED
            copy_bytes(np.int64(dictionary.ctypes.data), at, 8 * count)
            cursor[ENTRIES], cursor[POSITION], cursor[RESUME] = count, cursor[RESUME] or cursor[POSITION], 0
            continue
        if kind == _DATA_PAGE and cursor[OPTIONAL]:
            levels, plain = at + 4, 4 + (word_at(at) & 0xFFFFFFFF)
        at += plain
        if (
            (kind != _DATA_PAGE and kind != _DATA_PAGE_V2)
            or at > end
            or (count > 0 and (levels < at) != (cursor[OPTIONAL] > 0))
        ):
            return REFUSED
        target = out[cursor[FILLED] : cursor[FILLED] + count] if fits else carry[:count]
        if kind == _DATA_PAGE and cursor[OPTIONAL] and own[3] != _RLE:
            return REFUSED
        if not _values(levels, at, end, encoding, dictionary[: cursor[ENTRIES]], target):
            return REFUSED
        cursor[NOT_FINITE] |= not _all_finite(target)
        cursor[ROWS_LEFT] -= count
        cursor[FILLED] += count * fits
        cursor[CARRY_START], cursor[CARRY_STOP] = 0, 0 if fits else count


@kernel
def fill(file: int, cursors: np.ndarray, scratch: np.ndarray, out: np.ndarray, count: int) -> tuple[int, int]:
    """Decode `count` values of each column into its row of `out`, or stop at one that needs attention."""
    for index in range(len(cursors)):
        cursor = cursors[index]
        if not cursor[HANDED_OVER]:
            dictionary = doubles_at(cursor[DICTIONARY], cursor[DICTIONARY_SIZE])
            status = _fill(
                file, cursor, scratch, dictionary, doubles_at(cursor[CARRY], cursor[CARRY_SIZE]), out[index][:count]
            )
            if status != DONE:
                return index, status
    return 0, DONE
