"""The hash table behind `DistinctRows`. A row's *key* is a few 64-bit words, and keys are compared in full."""

from __future__ import annotations

import numpy as np
from numpy import uint64, uintp

from ooreg.blocks.jit import GOLDEN_MULTIPLIER, TILE, bare_kernel, double_at, kernel, word_at


@kernel
def find_cells(
    columns: np.ndarray,
    codes: np.ndarray,
    keys: np.ndarray,
    index: np.ndarray,
    count: int,
    begin: int,
    cells: np.ndarray,
) -> tuple[int, int]:
    """Set `cells` from the row `begin`, adding new keys after the first `count`, until `keys` is full.

    A key is the bits of `columns` (as `addresses` gives them), then the `codes` side by side. `index` holds cells
    plus one, or zeros; its length is a power of two. Returns the number of rows done, and the new count.
    """
    words, mask, share = keys.shape[1], uint64(len(index) - 1), 8 // codes.itemsize
    tile, hashes = np.empty((words, TILE), uint64), np.empty(TILE, uint64)
    differences, others = np.empty(TILE, uint64), np.empty(TILE, uint64)
    for start in range(begin, len(cells), TILE):
        first, rows = uintp(start), uintp(min(TILE, len(cells) - start))
        for row in range(rows):
            hashes[row] = 0
        for word in range(words):
            if word < len(columns):
                address, stride = columns[word, 0] + start * columns[word, 1], columns[word, 1]
                for row in range(rows):
                    tile[word, row] = word_at(address + np.int64(row) * stride)
            else:
                for row in range(rows):
                    tile[word, row] = 0
                for place in range(min(share, len(codes) - (word - len(columns)) * share)):
                    term, bits = (word - len(columns)) * share + place, uint64(8 * codes.itemsize * place)
                    for row in range(rows):
                        tile[word, row] |= uint64(codes[term, first + row]) << bits
            for row in range(rows):
                mixed = hashes[row] ^ tile[word, row]
                hashes[row] = (mixed ^ mixed >> uint64(32)) * uint64(GOLDEN_MULTIPLIER)
        for row in range(rows):
            hashes[row] = (hashes[row] ^ hashes[row] >> uint64(32)) * uint64(GOLDEN_MULTIPLIER)
        # Most rows find their cell at the first probe. Without branches, those probes all wait for memory at once.
        for row in range(rows):
            cell = index[hashes[row] >> uint64(32) & mask]
            cells[first + row], differences[row] = max(cell, 1) - 1, cell == 0
        for part in range(uintp(words)):
            for row in range(rows):
                differences[row] |= keys[cells[first + row], part] ^ tile[part, row]
        left = uintp(0)
        for row in range(rows):
            others[left] = row
            left += uintp(differences[row] != 0)
        for row in others[:left]:
            at, word = hashes[row] >> uint64(32) & mask, 0
            cell = index[at]
            while cell and word < words:
                if keys[uintp(cell - 1), uintp(word)] == tile[uintp(word), row]:
                    word += 1
                else:
                    at, word = at + uint64(1) & mask, 0
                    cell = index[at]
            if not cell:
                if count == len(keys):
                    return start + np.int64(row), count
                for word in range(words):
                    keys[count, word] = tile[word, row]
                count += 1
                cell = index[at] = np.uint32(count)
            cells[first + row] = cell - 1
    return len(cells), count


@bare_kernel
def add_to_cells(columns: np.ndarray, cells: np.ndarray, amounts: np.ndarray) -> None:
    """Add each column to `amounts[cell, column, 0]`, and what that sum rounds away to `amounts[cell, column, 1]`."""
    for column in range(uintp(len(columns))):
        address, stride = columns[column, 0], columns[column, 1]
        for row in range(len(cells)):
            cell = uintp(cells[row])
            value, before = double_at(address + row * stride, 0), amounts[cell, column, 0]
            total = before + value
            part = total - before
            amounts[cell, column, 0] = total
            amounts[cell, column, 1] += (before - (total - part)) + (value - part)
