"""The combinations of levels that occur in a block, which are its *cells*. Real factors occur in few.

One code a row, that of its cell, then stands for all the factors, and the work for each factor is done on the cells.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ooreg.blocks.factors import CODES, INDICATOR, SIZE, VALUES, Factors

_LEAST_CELL_ROWS = 6
"""With fewer on average, cells do not repay finding them."""
_MOST_CELLS = 1 << 14
_PLACES_PER_KEY = 8
"""In the hash table. So few are taken that a second probe, and the mispredicted branch with it, is rare."""
_TILE_ROWS = 512
_NO_KEY = np.iinfo(np.uint64).max


class Cells(NamedTuple):
    of_rows: Factors
    """The block's rows, with a slot for each cell: first as an indicator, and then times each row of the values."""
    codes: np.ndarray
    """As `Factors.codes`, with a column for each cell."""
    entries: np.ndarray
    """Those of the factors themselves."""

    @property
    def size(self) -> int:
        return self.codes.shape[1]

    def indicators(self) -> list[Factors]:
        """For each entry of `of_rows`: the factors that it stands for, with a row for each cell and without values."""
        plain, nothing = self.entries.copy(), np.empty((0, self.size))
        plain[:, VALUES] = INDICATOR
        scales = self.of_rows.entries[:, VALUES].tolist()
        return [Factors(self.codes, nothing, plain[self.entries[:, VALUES] == scale]) for scale in scales]


def cells_of(factors: Factors) -> Cells | None:
    """None if there are too many."""
    sizes = [size for _, size in sorted(dict(factors.entries[:, [CODES, SIZE]].tolist()).items())]
    *places, key_bits = itertools.accumulate(((size - 1).bit_length() for size in sizes), initial=0)
    most = min(factors.rows // _LEAST_CELL_ROWS, _MOST_CELLS, math.prod(sizes))
    if len(sizes) == 1 and sizes[0] <= most:
        numbers, codes = factors.codes, np.arange(sizes[0], dtype=factors.codes.dtype)[None]
    elif most and len(sizes) > 1 and key_bits < 64 and (found := numbered(factors.codes, places, most)):
        numbers, codes = found[0][None], factors.codes.take(found[1], axis=1)
    else:
        return None
    count, scales = codes.shape[1], range(INDICATOR, len(factors.values))
    entries = np.array([(0, number * count, count, scale) for number, scale in enumerate(scales)], np.int64)
    return Cells(Factors(numbers, factors.values, entries), codes, factors.entries)


def numbered(parts: np.ndarray, places: list[int], most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """A number from 1 for each distinct column of `parts`, and where each first occurs; None for over `most`.

    A column's key is its unsigned parts side by side, from the bits at `places`. The key with all 64 bits set gets the
    number 0, whose first place is given as 0.
    """
    from ooreg.blocks import gram_kernels

    bits = (_PLACES_PER_KEY * max(1, most) - 1).bit_length()
    index, keys, firsts = np.zeros(1 << bits, np.uint16), np.empty(1 + most, np.uint64), np.zeros(1 + most, np.int64)
    keys[0], numbers, tile = _NO_KEY, np.empty(parts.shape[1], np.uint16), np.empty(_TILE_ROWS, np.uint64)
    count = gram_kernels.number_keys(parts, np.array(places, np.uint64), index, bits, keys, firsts, tile, numbers)
    return (numbers, firsts[:count]) if count else None


def counted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct doubles and their counts, perhaps with NaN; None if there are too many."""
    keys = np.ascontiguousarray(values).view(np.uint64)[None]
    keys.flags.writeable = False  # Arrow's arrays are not, and a kernel would be compiled for both.
    if (found := numbered(keys, [0], min(len(values) // _LEAST_CELL_ROWS, _MOST_CELLS))) is None:
        return None
    return values[found[1][1:]], np.bincount(found[0])[1:].astype(float)
