"""The sparse columns of a formula, held as the codes of its factors.

Each term with factors has one code a row: the number of its cell. It gives the row one *entry*, or one for each of the
numeric columns that multiply it. So the codes say all that a CSR matrix would, in a sixth of the bytes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ooreg.blocks.cells import Cells

CODES, START, SIZE, VALUES = range(4)
"""The columns of `Factors.entries`."""
INDICATOR = -1
"""Under VALUES: the entry is 1 in every row."""


@dataclass(frozen=True, eq=False)
class Factors:
    codes: np.ndarray
    """A row for each term, of `code_type`."""
    values: np.ndarray
    """A float64 row for each entry that is not an indicator."""
    entries: np.ndarray
    """For each, in the order of their slots: its row of `codes`, first slot, number of slots and row of `values`."""

    @classmethod
    def of_groups(cls, codes: np.ndarray, count: int) -> Factors:
        """The indicators of one factor, whose codes are below `count`."""
        entries = np.array([[0, 0, count, INDICATOR]], np.int64)
        return cls(codes.astype(code_type(count))[None], np.empty((0, len(codes))), entries)

    @property
    def rows(self) -> int:
        return self.codes.shape[1]

    @property
    def width(self) -> int:
        return int(self.entries[-1, START] + self.entries[-1, SIZE])

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + self.values.nbytes

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What a kernel takes."""
        return self.codes, self.values, self.entries

    @property
    def cells(self) -> Cells | None:
        """If they are few. Before Python 3.12, a `cached_property` would have threads wait for each other's kernels."""
        from ooreg.blocks.cells import cells_of

        if "cells" not in vars(self):
            vars(self)["cells"] = cells_of(self)
        return vars(self)["cells"]

    def take(self, rows: np.ndarray) -> Factors:
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        return Factors(self.codes.take(rows, axis=1), self.values.take(rows, axis=1), self.entries)

    def as_sparse(self) -> Any:
        """A CSR array for `Block.sparse`, whose own arrays are built only if someone reads them."""
        from ooreg.blocks.factor_array import FactorArray

        return FactorArray.over(self)

    def csr_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = len(self.entries)
        index_type = np.int32 if max(self.width, self.rows * count) < 2**31 else np.int64
        indices, data = np.empty((self.rows, count), index_type), np.ones((self.rows, count))
        for place, (term, start, _, values) in enumerate(self.entries.tolist()):
            np.add(self.codes[term], start, out=indices[:, place], dtype=index_type, casting="unsafe")
            if values != INDICATOR:
                data[:, place] = self.values[values]
        return data.ravel(), indices.ravel(), np.arange(0, (self.rows + 1) * count, count, dtype=index_type)


def code_type(cells: int) -> type[np.unsignedinteger]:
    """The type of codes below `cells`. One byte would be no quicker, and each type is compiled for anew."""
    return np.uint16 if cells < 1 << 16 else np.uint32 if cells < 1 << 32 else np.uint64
