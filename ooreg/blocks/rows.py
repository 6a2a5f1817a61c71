"""Screening and selecting the rows of a batch's columns, in NumPy or in one compiled call for them all."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ooreg.blocks.block import addresses

_KERNEL_ITEM_SIZES = {2, 4, 8}
_FACTORS, _LEAST_FACTOR = 16, 1e-18
"""A logarithm takes far longer than a product, and that of so many such factors stays in range."""


def all_finite(values: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(values.sum()) or np.isfinite(values).all())


def find_odd(columns: Sequence[np.ndarray], *, compiled: bool) -> list[tuple[bool, bool]]:
    """For each float64 column: whether it has a NaN, and whether it has an infinity."""
    if not compiled or len(columns) < 2:
        return [(bool(np.isnan(column).any()), bool(np.isinf(column).any())) for column in columns]
    from ooreg.blocks import row_kernels

    has_nan, has_infinity = np.zeros((2, len(columns)), bool)
    row_kernels.find_odd(addresses(columns), len(columns[0]), has_nan, has_infinity)
    return list(zip(has_nan.tolist(), has_infinity.tolist(), strict=True))


def log_sum(values: np.ndarray) -> float:
    """The sum of the logarithms of positive doubles."""
    if not _LEAST_FACTOR <= values.min(initial=1.0) <= values.max(initial=1.0) <= 1 / _LEAST_FACTOR:
        return float(np.log(values).sum())
    whole = len(values) // _FACTORS * _FACTORS
    return float(
        np.log(values[:whole].reshape(_FACTORS, whole // _FACTORS).prod(axis=0)).sum() + np.log(values[whole:]).sum()
    )


def take_rows(columns: Sequence[np.ndarray], rows: np.ndarray, *, compiled: bool) -> list[np.ndarray]:
    """`rows` must be in range. They are not checked, for speed."""
    if not compiled or len(rows) < 2 or not {column.itemsize for column in columns} <= _KERNEL_ITEM_SIZES:
        return [column.take(rows, mode="clip") for column in columns]
    from ooreg.blocks import row_kernels

    taken = [np.empty(len(rows), column.dtype) for column in columns]
    row_kernels.take(addresses(columns), rows, addresses(taken))
    return taken


def tick_off(flags: np.ndarray, integers: np.ndarray, least: int = 0, *, compiled: bool) -> None:
    """`flags[integers - least] = False`. The last flag stands for every place outside the others."""
    if not compiled:
        flags[_places(integers, least, len(flags) - 1)] = False
        return
    from ooreg.blocks import row_kernels

    integers = _for_kernels(integers)
    row_kernels.tick_off(flags, integers.ctypes.data, integers.itemsize, len(integers), least)


def look_up(table: np.ndarray, integers: np.ndarray, least: int = 0, *, compiled: bool) -> np.ndarray:
    """`table[integers - least]`, for a table of int32 whose last entry stands for every place outside the others."""
    if not compiled:
        return table[_places(integers, least, len(table) - 1)]
    from ooreg.blocks import row_kernels

    integers, out = _for_kernels(integers), np.empty(len(integers), np.int32)
    row_kernels.look_up(table, integers.ctypes.data, integers.itemsize, least, out)
    return out


def _places(integers: np.ndarray, least: int, last: int) -> np.ndarray:
    return np.minimum(np.subtract(integers, least, dtype=np.int64).view(np.uint64), last).view(np.int64)


def _for_kernels(integers: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(integers, np.int32 if np.can_cast(integers.dtype, np.int32) else np.int64)
