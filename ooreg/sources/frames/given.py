"""Arrays that a caller gives beside the data: per-row options for a frame in memory, and the rows of a subset."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.errors import DataError, OptionError, count_of
from ooreg.sources.base import Table, Use, is_a
from ooreg.sources.dask.table import is_dask
from ooreg.sources.frames.table import Frame, FrameTable, check_alignment, is_labelled, to_arrow

MASK, COPIES = "(subset)", "(subset positions)"
"""The columns that say whether each row is in the subset, or how many times."""


@dataclass(frozen=True)
class _WithArrays(Frame):
    arrays: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*super().names, *self.arrays]

    @property
    def hidden(self) -> frozenset[str]:
        return super().hidden.union(self.arrays)

    def column(self, name: str, use: Use = Use.ANY) -> Any:
        return self.arrays[name] if name in self.arrays else super().column(name, use)


def rows_in_memory(table: Table, option: str) -> int:
    if not isinstance(table, FrameTable):
        raise OptionError(
            f"An array for {option} needs a frame in memory. With this data, {option} must name a column, "
            "or be an expression of columns."
        )
    return sum(frame.rows for frame in table.frames)


def with_arrays(table: Table, arrays: Mapping[str, Any], data: Any) -> Table:
    """The table of `data` with more columns, each named for its option in brackets."""
    if not arrays:
        return table
    vectors = {}
    for name, array in arrays.items():
        option = name.strip("()")
        rows, given = rows_in_memory(table, option), Frame.of({option: array}, "the options")
        if given.rows != rows:
            raise DataError(f"The data has {count_of(rows, 'row')}, but {option} has {given.rows:,}.")
        check_alignment({"The data": data, option: array})
        vectors[name] = given.column(option)
    assert isinstance(table, FrameTable)
    frames: list[Frame] = []
    for frame, stop in zip(table.frames, itertools.accumulate(frame.rows for frame in table.frames), strict=True):
        own = {name: vector[stop - frame.rows : stop] for name, vector in vectors.items()}
        own |= frame.arrays if isinstance(frame, _WithArrays) else {}
        frames.append(
            _WithArrays(frame.container, frame.keys, frame.rows, frame.origin, repeated=frame.repeated, arrays=own)
        )
    return FrameTable(frames)


def subset_array(subset: Any, data: Any, rows: int | None) -> dict[str, Any]:
    """The column for a mask or for positions. `rows` is the length of `data`, if that is known."""
    if isinstance(subset, str | os.PathLike) or is_dask(subset):
        return {MASK: subset}
    if isinstance(subset, slice) and rows is not None:
        subset = np.arange(rows)[subset]
    values = to_arrow(Frame.of({"subset": subset}, "the options").column("subset"), "subset", "the options")
    if pa.types.is_boolean(values.type):
        return {MASK: subset}
    if not len(values):
        raise OptionError("subset is empty, so it leaves no rows.")
    if not pa.types.is_integer(values.type) or values.null_count:
        raise OptionError("subset must be a condition as text, true/false values for each row, or whole positions.")
    if rows is None:
        raise OptionError("Positions need data whose length is known. Give subset a true/false value for each row.")
    positions = values.to_numpy()
    if is_a(subset, "pandas", "Index") and is_labelled(data) and not np.array_equal(data.index, np.arange(rows)):
        raise OptionError("subset takes positions, not row labels. For labels, pass data.index.isin(labels).")
    if len(positions) == rows and positions.min() >= 0 and positions.max() <= 1 and rows > 2:
        raise OptionError("subset has a 0 or 1 for each row, which would be positions. For a mask, pass subset == 1.")
    if len(outside := positions[(positions < 0) | (positions >= rows)]):
        raise OptionError(
            f"subset has the position {outside[0]}, but positions run from 0 to {rows - 1:,}. "
            "To leave rows out, pass a mask."
        )
    return {COPIES: np.bincount(positions.astype(np.int64), minlength=rows)}
