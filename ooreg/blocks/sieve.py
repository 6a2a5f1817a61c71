"""From columns as their reader stored them to the complete rows, as numbers and codes, in one compiled sweep.

NumPy would sweep once to convert, once to look for gaps and once to select, and a batch does not fit the cache.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import LANES, aligned
from ooreg.blocks.rows import look_up

MISSING, UNKNOWN = -1, -2
"""The codes of a null, and of a value that is not among the levels."""
FLOAT64, FLOAT32, INT64, INT32 = range(4)
_KINDS = {np.dtype("f8"): FLOAT64, np.dtype("f4"): FLOAT32, np.dtype("i8"): INT64, np.dtype("i4"): INT32}
_FIELDS = (
    "source kind valid skipped",  # The values, and their bitmap
    "is_in_place is_finite is_weight are_codes table last least",  # As in `Stored`. `last` is the table's last place.
    "target item unseen",  # Where results go, and the bytes of each. A code's flag among `unseen` is cleared.
    "missing is_odd tile",  # The kernel's own: as in `Sifted`, and where the present tile lies
)
COLUMN = np.dtype([(name, np.int64) for name in " ".join(_FIELDS).split()])
TILE_ROWS = 512


class Stored(NamedTuple):
    """A column that is yet to be converted to float64; or to codes."""

    values: np.ndarray
    valid: np.ndarray | None = None
    """Arrow's bitmap of the rows that are not null."""
    skipped: int = 0
    """Its bits before the first row."""
    is_finite: bool = False
    """Whether that is known of every value, and none is null."""
    are_codes: bool = False
    table: np.ndarray | None = None
    """Unless the values are int32 codes already: the code of each from `least` on. The last is for all others."""
    least: int = 0
    is_weight: bool = False
    """Whether rows in which it is 0 are left out, though they do not count as incomplete."""

    def codes(self, rows: np.ndarray | slice = np.s_[:], *, compiled: bool = False) -> np.ndarray:
        """MISSING has every bit set, so this takes no branch, which nulls at random places would mislead."""
        if self.table is None:
            return self.values[rows]
        codes = look_up(self.table, self.values[rows], self.least, compiled=compiled)
        return codes if self.valid is None else codes | -self._nulls(self.valid)[rows].view(np.int8)

    def is_missing(self, rows: np.ndarray) -> np.ndarray:
        if self.are_codes:
            return self.codes(rows) == MISSING
        nulls = False if self.valid is None else self._nulls(self.valid)[rows].view(bool)
        return (self.values[rows] != self.values[rows]) | nulls

    def _nulls(self, valid: np.ndarray) -> np.ndarray:
        return np.unpackbits(~valid, count=self.skipped + len(self.values), bitorder="little")[self.skipped :]

    @property
    def is_in_place(self) -> bool:
        """Whether its values are the result, unless rows are dropped."""
        return self.valid is None and self.values.dtype == np.float64


class Sifted(NamedTuple):
    columns: list[np.ndarray]
    missing: list[int]
    """For each column, its rows that are null or NaN."""
    are_odd: list[bool]
    """For each, whether any row is infinite or UNKNOWN."""
    dropped: np.ndarray
    """Flags for the incomplete rows."""


def sift(columns: Sequence[Stored], types: Sequence[Any], unseen: Sequence[np.ndarray | None]) -> Sifted | None:
    """`types` are those of the results: float64, or for codes int32 or uint16.

    The levels that have complete rows are cleared among `unseen`. None if such a row has an UNKNOWN code, or
    the kernel is still being compiled.
    """
    rows = len(columns[0].values)
    if all(column.is_finite and not (column.are_codes or column.is_weight) for column in columns):
        numbers = [column.values.astype(np.float64, copy=False) for column in columns]
        return Sifted(numbers, [0] * len(columns), [False] * len(columns), np.zeros(rows, bool))
    from ooreg.blocks import sieve_kernels

    sources = [_for_kernel(column.values) for column in columns]
    targets, dropped = [np.empty(rows + LANES, type_) for type_ in types], np.zeros(rows, bool)
    records = np.array(list(map(_record, columns, sources, targets, unseen)), COLUMN)
    work = aligned(len(columns) + 3, TILE_ROWS + LANES, np.empty)
    if (kept := sieve_kernels.sift(records, rows, work, dropped)) is None or kept < 0:
        return None
    for target in targets:
        target.resize(kept, refcheck=False)  # A view would hold on to the room of the dropped rows.
    results = [
        column.values if kept == rows and column.is_in_place else target
        for column, target in zip(columns, targets, strict=True)
    ]
    return Sifted(results, records["missing"].tolist(), records["is_odd"].astype(bool).tolist(), dropped)


def _for_kernel(values: np.ndarray) -> np.ndarray:
    if values.dtype in _KINDS:
        return np.ascontiguousarray(values)
    return values.astype(np.int32 if np.can_cast(values.dtype, np.int32) else np.int64)


def _record(column: Stored, source: np.ndarray, target: np.ndarray, unseen: np.ndarray | None) -> tuple[int, ...]:
    valid, table, flags = (0 if part is None else part.ctypes.data for part in (column.valid, column.table, unseen))
    stored = source.ctypes.data, _KINDS[source.dtype], valid, column.skipped
    settings = column.is_in_place, column.is_finite, column.is_weight, column.are_codes, table
    last = 0 if column.table is None else len(column.table) - 1
    return *stored, *settings, last, column.least, target.ctypes.data, target.itemsize, flags, 0, 0, 0
