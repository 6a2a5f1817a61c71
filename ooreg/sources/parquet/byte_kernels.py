"""Compiled readers of the byte formats within a Parquet page, after their specifications.

They work on addresses, and check every length against its buffer. Each buffer has SLACK bytes after its end.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ooreg.blocks.jit import copy_bytes, inner_kernel, word_at

SLACK = 32
HEADER_FIELDS = 9
_STRUCT, _BINARY = 12, 8
_SHORT_COPY = 16
_MOST_VECTOR_WIDTH = 28
"""Two values of this many bits lie within one word, wherever in its first byte they start."""

RUNS = np.dtype([(name, np.int64) for name in ("at", "end", "width", "left", "value", "packed", "place")])
"""A place in the hybrid of run lengths and bit packing. `left` values remain in the run, which repeats `value`. If that
is negative, they are the ones from number `place` on, of those packed at the address `packed`."""


def _checksum_tables() -> np.ndarray:
    """Row k has the CRC-32 remainder of each byte when k zero bytes follow it."""
    tables, remainders = [], np.arange(256, dtype=np.uint32)
    for _ in range(8):
        for _ in range(8):
            remainders = remainders >> 1 ^ np.where(remainders & 1, np.uint32(0xEDB88320), np.uint32(0))
        tables.append(remainders)
    return np.array(tables)


_CHECKSUM_TABLES = _checksum_tables()


@intrinsic
def _void_pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@inner_kernel
def array_at(address: int, shape: int | tuple[int, int], dtype: Any) -> np.ndarray:
    return numba.carray(_void_pointer(address), shape, dtype)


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
def thrift_fields(at: int, end: int, fields: np.ndarray, absent: int) -> int:
    """Read a struct: `fields[0, i]` is its field i, and `fields[i, j]` field j of that. Gives its end, or -1."""
    depth, outer, numbers = 0, 0, np.empty(4, np.int64)
    numbers[0] = 0
    for row in range(HEADER_FIELDS):
        for column in range(HEADER_FIELDS):
            fields[row, column] = absent
    while at < end:
        byte, at, value = word_at(at) & 255, at + 1, 0
        kind = byte & 15
        if byte == 0:
            if depth == 0:
                return at
            depth -= 1
            continue
        numbers[depth] += byte >> 4
        if byte < 16 or (kind == _STRUCT and depth == 3):
            return -1
        if kind == _STRUCT:
            outer, depth = numbers[0], depth + 1
            numbers[depth] = 0
            continue
        if kind == 1 or kind == 2:  # True and false
            value = 2 - kind
        elif 4 <= kind <= 6 or kind == _BINARY:
            value, at = _varint(at, end)
            at += min(value, end) if kind == _BINARY else 0
            value = (value >> 1) ^ -(value & 1)
        else:
            return -1
        if depth < 2 and numbers[depth] < HEADER_FIELDS and outer * depth < HEADER_FIELDS:
            fields[outer * depth, numbers[depth]] = value
    return -1


@inner_kernel
def crc32(at: int, end: int) -> int:
    tables, remainder = _CHECKSUM_TABLES, 0xFFFFFFFF
    while at + 8 <= end:
        word, remainder, at = word_at(at) ^ remainder, 0, at + 8
        for byte in range(8):
            remainder ^= tables[7 - byte, word >> 8 * byte & 255]
    for last in range(at, end):
        remainder = remainder >> 8 ^ tables[0, (remainder ^ word_at(last)) & 255]
    return remainder ^ 0xFFFFFFFF


@inner_kernel
def snappy(at: int, end: int, first: int, last: int) -> bool:
    """Decompress so as to fill the addresses from `first` to `last` exactly.

    Most pieces are short, and a copy of a fixed size is one instruction. What it writes too much is written over.
    """
    size, at = _varint(at, end)
    out = first
    while at < end:
        tag, word = word_at(at) & 255, word_at(at + 1)
        length = (tag >> 2) + 1
        if tag & 3 == 0:
            at += 1
            if length > 60:
                length, at = (word & ((1 << 8 * (length - 60)) - 1)) + 1, at + length - 60
            if length > end - at or length > last - out:
                return False
            if length <= _SHORT_COPY:
                copy_bytes(out, at, _SHORT_COPY)
            else:
                copy_bytes(out, at, length)
            at += length
        else:
            extra = 1 << ((tag & 3) - 1)
            back, at = word & ((1 << 8 * extra) - 1), at + 1 + extra
            if tag & 3 == 1:
                length, back = 4 + ((tag >> 2) & 7), back + (tag >> 5 << 8)
            if back == 0 or back > out - first or length > last - out:
                return False
            done, step = 0, min(back, 8)
            while done < length:
                array_at(out + done, 1, np.int64)[0] = word_at(out + done - back)
                done += step
        out += length
    return at == end and out == last and size == last - first


@intrinsic
def _unpack_eight(context: Any, target: Any, source: Any, width: Any) -> Any:
    """Write eight packed values as 32-bit integers, in a few vector instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, (target, source, width) = ir.IntType(64), arguments
        words, shifts, masks = (ir.Constant(ir.VectorType(word, 8), None) for _ in range(3))
        mask = builder.sub(builder.shl(word(1), width), word(1))
        for lane in range(8):
            byte = builder.lshr(builder.mul(width, word(lane - lane % 2)), word(3))
            loaded = builder.load(builder.inttoptr(builder.add(source, byte), word.as_pointer()), align=1)
            shift = builder.sub(builder.mul(width, word(lane)), builder.shl(byte, word(3)))
            words, shifts, masks = (
                builder.insert_element(vector, value, ir.IntType(32)(lane))
                for vector, value in ((words, loaded), (shifts, shift), (masks, mask))
            )
        values = builder.trunc(builder.and_(builder.lshr(words, shifts), masks), ir.VectorType(ir.IntType(32), 8))
        builder.store(values, builder.inttoptr(target, values.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@inner_kernel
def next_run(runs: Any) -> bool:
    head, at = _varint(runs.at, runs.end)
    count, width = head >> 1, runs.width
    if not 0 < count < 1 << 31 or at > runs.end:
        return False
    if head & 1:
        runs.value, runs.left, runs.packed, runs.place, runs.at = -1, 8 * count, at, 0, at + count * width
        return runs.at <= runs.end
    size = (width + 7) // 8
    runs.value, runs.left, runs.at = word_at(at) & ((1 << 8 * size) - 1), count, at + size
    return runs.at <= runs.end and runs.value >> width == 0


@inner_kernel
def unpack(runs: Any, target: int, count: int) -> bool:
    """Write the next `count` values as 32-bit integers."""
    width = runs.width
    while count:
        if not runs.left and not next_run(runs):
            return False
        taken, value, packed, first = min(runs.left, count), runs.value, runs.packed, runs.place
        out, done = array_at(target, taken, np.uint32), 0
        if value >= 0:
            for place in range(taken):
                out[place] = value
            done = taken
        while done < taken:
            bit = (first + done) * width
            groups = (taken - done) >> 3 if (first + done) & 7 == 0 and width <= _MOST_VECTOR_WIDTH else 0
            for group in range(groups):
                _unpack_eight(target + 4 * done + 32 * group, packed + (bit >> 3) + group * width, width)
            if not groups:
                out[np.uintp(done)] = word_at(packed + (bit >> 3)) >> (bit & 7) & ((1 << width) - 1)
            done += max(1, 8 * groups)
        runs.left, runs.place = runs.left - taken, first + taken
        target, count = target + 4 * taken, count - taken
    return True
