"""A compiled scanner for clean CSV text. On anything else it only says so, and PyArrow has the last word.

The text ends with a line end, which stops every scan, and SLACK bytes follow it, since several are read at once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from ooreg.blocks.jit import OptionalKernel, copy_bytes, inner_kernel, kernel, word_at
from ooreg.sources.csv.decimal_kernels import number_at

SLACK = 32
_FEED, _RETURN, _QUOTE, _SPACE = b'\n\r" '


@intrinsic
def _matches(context: Any, address: Any, byte: Any) -> Any:
    """A bit for each of the SLACK bytes at an address, set where it is `byte`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), SLACK)
        wanted = ir.Constant(vector, None)
        for lane in range(SLACK):
            wanted = builder.insert_element(wanted, builder.trunc(arguments[1], vector.element), ir.IntType(32)(lane))
        found = builder.load(builder.inttoptr(arguments[0], vector.as_pointer()), align=1)
        flags = builder.bitcast(builder.icmp_unsigned("==", found, wanted), ir.IntType(SLACK))
        return builder.zext(flags, ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


@inner_kernel
def _ends_line(at: int) -> bool:
    return (word_at(at) & 255 == _FEED) | (word_at(at) & 255 == _RETURN)


@inner_kernel
def _may_be_blank(at: int, sep: int) -> bool:
    """Whether this byte can stand in an empty row: a separator, a quote, or part of any white space."""
    byte = word_at(at) & 255
    return (byte <= _SPACE) | (byte >= 128) | (byte == sep) | (byte == _QUOTE)


@inner_kernel
def _cell_end(at: int, end: int, sep: int) -> int:
    """The address after the cell that starts here, with its quotes; `end` if they are never closed."""
    if word_at(at) & 255 != _QUOTE:
        while True:
            found = _matches(at, sep) | _matches(at, _FEED) | _matches(at, _RETURN)
            if found:
                return at + trailing_zeros(found)
            at += SLACK
    while at < end and word_at(at) & 255 == _QUOTE:  # A doubled quote closes the cell and opens it again.
        at += 1
        while at < end and not _matches(at, _QUOTE):
            at += SLACK
        at += trailing_zeros(_matches(at, _QUOTE)) + 1 if at < end else 0
    return min(at, end)


@inner_kernel
def _word_of(at: int, length: int) -> int:
    """Up to eight bytes, and zeros for the rest."""
    return word_at(at) if length >= 8 else word_at(at) & ((1 << 8 * length) - 1)


@inner_kernel
def _same(left: int, right: int, length: int) -> bool:
    differences = 0
    for done in range(0, length, 8):
        differences |= _word_of(left + done, length - done) ^ _word_of(right + done, length - done)
    return differences == 0


@inner_kernel
def _is_listed(at: int, length: int, listed: int) -> bool:
    """`listed` is the address of words that each follow their length in a byte, and of 255 after the last."""
    while word_at(listed) & 255 < 255:
        size = word_at(listed) & 255
        if size == length and _same(at, listed + 1, length):
            return True
        listed += 1 + size
    return False


@kernel
def find_quotes(text: np.ndarray, sep: int, places: np.ndarray) -> int:
    """List and count the quotes, if each in turn opens or closes a cell; else -1. This text needs no slack."""
    start, count = np.int64(text.ctypes.data), 0
    for first in range(0, len(text), SLACK):
        found = _matches(start + first, _QUOTE) if first + SLACK <= len(text) else 0
        for place in range(first, len(text) if first + SLACK > len(text) else first):
            found |= np.int64(text[place] == _QUOTE) << place - first
        while found:
            place, found = first + trailing_zeros(found), found & (found - 1)
            beside = text[min(place + 1, len(text) - 1) if count & 1 else max(place - 1, 0)]
            if not ((beside == sep) | (beside == _QUOTE) | (beside == _FEED) | (beside == _RETURN)):
                return -1
            places[count], count = place, count + 1
    return count


@kernel
def copy_text(text: np.ndarray, padded: np.ndarray) -> int:
    """Copy the text to where it has slack, and count its lines that are not empty."""
    start, lines, was_end = np.int64(padded.ctypes.data), 0, 1
    copy_bytes(start, np.int64(text.ctypes.data), len(text))
    for place in range(len(text), len(text) + SLACK):
        padded[place] = _FEED
    for at in range(start, start + len(text), SLACK):
        ends = _matches(at, _FEED) | _matches(at, _RETURN)
        firsts, was_end = ends & ~(ends << 1 | was_end), ends >> SLACK - 1
        while firsts:
            firsts, lines = firsts & (firsts - 1), lines + 1
    return lines


@OptionalKernel
def scan(
    at: int,
    end: int,
    sep: int,
    point: int,
    missing: int,
    places: np.ndarray,
    numbers: np.ndarray,
    cells: np.ndarray,
    gaps: np.ndarray,
) -> int:
    """Read the rows between two addresses, and count them; -1 if the text is not clean.

    A field's place is its row of `numbers`, or of `cells` counted on from there, or -1 to skip it. `cells` gets the
    bounds of each value. `gaps` is set for the columns of numbers that have a missing value, which becomes NaN.
    """
    row = 0
    while True:
        while at < end and _ends_line(at):
            at += 1
        if at == end:
            return row
        first = at
        while _may_be_blank(first, sep) and not _ends_line(first):
            first += 1
        if _ends_line(first) or row == numbers.shape[1]:
            return -1
        for field in range(len(places)):
            place, quotes = places[field], np.int64(word_at(at) & 255 == _QUOTE)
            if place < 0:
                after = _cell_end(at, end, sep)
            elif place < len(numbers):
                value, after = number_at(at + quotes, point if quotes or point != sep else -1)
                if quotes:
                    value, after = value if word_at(after) & 255 == _QUOTE else np.nan, after + 1
                if value != value:
                    after, gaps[place] = _cell_end(at, end, sep), True
                    if after == end or not _is_listed(at + quotes, after - at - 2 * quotes, missing):
                        return -1
                numbers[np.uintp(place), np.uintp(row)] = value
            else:
                after = _cell_end(at, end, sep)
                cells[np.uintp(place - len(numbers)), np.uintp(row), 0] = at
                cells[np.uintp(place - len(numbers)), np.uintp(row), 1] = after
            if after >= end or not (word_at(after) & 255 == sep if field < len(places) - 1 else _ends_line(after)):
                return -1
            at = after + 1
        row += 1


@kernel
def encode(cells: np.ndarray, slots: np.ndarray, codes: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> int:
    """Number the different cells, write each once without its quotes, and count them.

    `slots` is a hash table of zeros, whose length is a power of two. It holds one more than a cell's first row.
    """
    count = size = offsets[0] = 0
    for row in range(len(cells)):
        at, length, mixed = cells[row, 0], cells[row, 1] - cells[row, 0], np.uint64(0)
        for done in range(0, length, 8):
            mixed = (mixed ^ np.uint64(_word_of(at + done, length - done))) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)
        while True:
            seen = slots[slot] - 1
            if seen < 0 or (cells[seen, 1] - cells[seen, 0] == length and _same(at, cells[seen, 0], length)):
                break
            slot = (slot + 1) & (len(slots) - 1)
        if seen >= 0:
            codes[row] = codes[seen]
            continue
        slots[slot], codes[row], count = row + 1, count, count + 1
        quotes = np.int64(word_at(at) & 255 == _QUOTE)
        at, end = at + quotes, at + length - quotes
        while at < end:
            values[size] = byte = word_at(at) & 255
            at, size = at + 1 + (quotes if byte == _QUOTE else 0), size + 1
        offsets[count] = size
    return count
