"""The loops of `sieve`. A tile of each column is converted and screened, and copied out while it is in the cache."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uintp

from ooreg.blocks.block import LANES
from ooreg.blocks.jit import OptionalKernel, copy_bytes, inner_bare_kernel, item_at, set_item
from ooreg.blocks.sieve import FLOAT32, FLOAT64, INT64, MISSING, TILE_ROWS

_GATHER_BITS = 0x0102040810204080
"""Times this, eight bytes that are 0 or 1 become the bits of the highest."""
_LOW_BITS, _HIGH_BITS = np.array([2.0**52, 2.0**84 + 2.0**63]).view(np.int64).tolist()
# For the flags of LANES rows: how many are dropped before the first complete one, and how long its run is.
_FLAGS = [f"{flags:0{LANES}b}"[::-1] for flags in range(1 << LANES)]
_SKIPS = np.array([LANES - len(flags.lstrip("1")) for flags in _FLAGS])
_RUNS = np.array([len(flags.lstrip("1").partition("1")[0]) for flags in _FLAGS])


@inner_bare_kernel
def _as_double(whole: int) -> float:
    """Rounded as by a cast, which AVX2 does one at a time. Each half becomes the last bits of a power of two."""
    low = np.int64(whole & 0xFFFFFFFF | _LOW_BITS).view(np.float64)
    high = np.int64(whole >> 32 & 0xFFFFFFFF ^ _HIGH_BITS).view(np.float64)
    return high - (2.0**84 + 2.0**63 + 2.0**52) + low


@inner_bare_kernel
def _convert(column: Any, start: int, count: int, out: int) -> None:
    source, kind, table, least, last = column.source, column.kind, column.table, column.least, uintp(column.last)
    if table and kind == INT64:
        for row in range(count):
            place = min(uintp(item_at(source, start + row, np.int64) - least), last)
            set_item(out, row, item_at(table, place, np.int32))
    elif table:
        for row in range(count):
            place = min(uintp(item_at(source, start + row, np.int32) - least), last)
            set_item(out, row, item_at(table, place, np.int32))
    elif column.are_codes:
        copy_bytes(out, source + 4 * start, 4 * count)
    elif kind == FLOAT64:
        copy_bytes(out, source + 8 * start, 8 * count)
    elif kind == FLOAT32:
        for row in range(count):
            set_item(out, row, np.float64(item_at(source, start + row, np.float32)))
    elif kind == INT64:
        for row in range(count):
            set_item(out, row, _as_double(item_at(source, start + row, np.int64)))
    else:
        for row in range(count):
            set_item(out, row, np.float64(item_at(source, start + row, np.int32)))


@inner_bare_kernel
def _mark_nulls(column: Any, start: int, count: int, out: int) -> None:
    first, valid, is_coded = column.skipped + start, column.valid, column.are_codes != 0
    for byte in range(first >> 3, (first + count + 7) >> 3):
        bits = item_at(valid, byte, np.uint8)
        if bits != 255:
            for row in range(max(0, 8 * byte - first), min(count, 8 * byte + 8 - first)):
                mask = (bits >> (first + row & 7) & 1) - 1  # All bits set are MISSING, and also NaN.
                if is_coded:
                    set_item(out, row, np.int32(item_at(out, row, np.int32) | mask))
                else:
                    set_item(out, row, item_at(out, row, np.int64) | mask)


@inner_bare_kernel
def _screen(column: Any, tile: int, count: int, gaps: int) -> None:
    """Count the missing rows, and flag them among `gaps`."""
    odd, missing = 0, 0
    if column.are_codes:
        for row in range(count):
            odd += item_at(tile, row, np.int32) < 0
        for row in range(count if odd else 0):
            is_missing = item_at(tile, row, np.int32) == MISSING
            set_item(gaps, row, np.uint8(item_at(gaps, row, np.uint8) | is_missing))
            missing += is_missing
    elif not column.is_finite:
        for row in range(count):
            odd += not abs(item_at(tile, row, np.float64)) < np.inf
        for row in range(count if odd else 0):
            is_missing = item_at(tile, row, np.float64) != item_at(tile, row, np.float64)
            set_item(gaps, row, np.uint8(item_at(gaps, row, np.uint8) | is_missing))
            missing += is_missing
    column.missing += missing
    column.is_odd |= odd > missing


@inner_bare_kernel
def _flag_zeros(tile: int, count: int, flags: int) -> bool:
    zeros = 0
    for row in range(count):
        zeros += item_at(tile, row, np.float64) == 0
    for row in range(count if zeros else 0):
        set_item(flags, row, np.uint8(item_at(flags, row, np.uint8) | (item_at(tile, row, np.float64) == 0)))
    return zeros > 0


@inner_bare_kernel
def _copy_codes(column: Any, tile: int, count: int, done: int) -> bool:
    """False if one is unknown."""
    target, unseen, least = column.target, column.unseen, np.int32(0)
    for row in range(count):
        least = min(least, item_at(tile, row, np.int32))
    if least < 0:
        return False
    if column.item == 4:
        copy_bytes(target + 4 * done, tile, 4 * count)
    else:
        for row in range(count):
            set_item(target, done + row, np.uint16(item_at(tile, row, np.int32)))
    for row in range(count if unseen else 0):
        set_item(unseen, item_at(tile, row, np.int32), np.uint8(0))
    return True


@inner_bare_kernel
def _plan(gaps: int, count: int, moves: int) -> tuple[int, int]:
    """List the moves that close the gaps, each of LANES rows from one place to another. A move overwrites what the
    one before it took beyond its run. Gives their number, and that of the complete rows.
    """
    made, kept, row = 0, 0, 0
    set_item(gaps + count, 0, np.int64(0))
    while row < count:
        length, word = LANES, item_at(gaps + row, 0, np.int64)
        if word:
            flags = uintp(word * _GATHER_BITS) >> uintp(56)
            row, length = row + _SKIPS[flags], _RUNS[flags]
        length = max(0, min(length, count - row))
        set_item(moves, 2 * made, np.int32(row))
        set_item(moves, 2 * made + 1, np.int32(kept))
        made, kept, row = made + (length > 0), kept + length, row + length
    return made, kept


@OptionalKernel
def sift(columns: np.ndarray, rows: int, work: np.ndarray, dropped: np.ndarray) -> int:
    """Gives the number of complete rows that have weight, or -1 if one has an unknown code.

    `dropped` flags the incomplete rows. Targets have spare room for `LANES` rows. Doubles are copied only once a row
    has been left out. `work` has a tile for each column, and three more.
    """
    tiles, apart, done = np.int64(work.ctypes.data), work.strides[0], 0
    moves = tiles + len(columns) * apart
    spare, unwanted = moves + apart, moves + 2 * apart
    for start in range(0, rows, TILE_ROWS):
        count, gaps, has_gaps = min(TILE_ROWS, rows - start), np.int64(dropped.ctypes.data) + start, False
        has_slack = start + count + LANES <= rows  # A move may read beyond its tile.
        for index in range(len(columns)):
            column, before = columns[index], columns[index].missing
            column.tile = column.source + 8 * start if column.is_in_place and has_slack else 0
            if not column.tile:
                column.tile = tiles + index * apart
                _convert(column, start, count, column.tile)
            if column.valid:
                _mark_nulls(column, start, count, column.tile)
            _screen(column, column.tile, count, gaps)
            has_gaps |= column.missing > before
        copy_bytes(unwanted, gaps, count)
        for index in range(len(columns)):
            has_gaps |= columns[index].is_weight != 0 and _flag_zeros(columns[index].tile, count, unwanted)
        made, kept = _plan(unwanted, count, moves) if has_gaps else (0, count)
        for index in range(len(columns)):
            column = columns[index]
            tile, target = column.tile, column.target + 8 * done
            if column.are_codes:
                for move in range(made):
                    row, place = item_at(moves, 2 * move, np.int32), item_at(moves, 2 * move + 1, np.int32)
                    copy_bytes(spare + 4 * place, tile + 4 * row, 4 * LANES)
                if not _copy_codes(column, spare if has_gaps else tile, kept, done):
                    return -1
            elif has_gaps:
                if column.is_in_place and done == start:
                    copy_bytes(column.target, column.source, 8 * done)
                for move in range(made):
                    row, place = item_at(moves, 2 * move, np.int32), item_at(moves, 2 * move + 1, np.int32)
                    copy_bytes(target + 8 * place, tile + 8 * row, 8 * LANES)
            elif done < start or not column.is_in_place:
                copy_bytes(target, tile, 8 * count)
        done += kept
    return done
