"""Blocks put away in fewer bytes. Real columns are mostly small whole numbers, or were stored in single precision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.factors import SIZE, Factors

_PROBES = 64
"""So many values, from all over an array, rule out most types before it is read in full."""
_WHOLE_RANGES = [(code, np.iinfo(code).min, np.iinfo(code).max) for code in ("i1", "u1", "i2", "u2", "i4")]
_VECTORS = ("y", "weights", "offset", "trials")


@dataclass(frozen=True)
class NarrowBlock:
    """No arithmetic is done on it: `widened` gives back the block, bit for bit."""

    block: Block
    """With arrays of narrow types."""
    code_type: Any

    @classmethod
    def of(cls, block: Block, *, with_dense: bool = True) -> NarrowBlock:
        factors, narrow = block.factors, _converted(block, _narrowed, with_dense=with_dense)
        if factors is None:
            return cls(narrow, None)
        fits_bytes = factors.entries[:, SIZE].max() <= 1 << 8
        codes = factors.codes.astype(np.uint8) if fits_bytes else factors.codes
        sparse = Factors(codes, _narrowed(factors.values), factors.entries).as_sparse()
        return cls(replace(narrow, sparse=sparse), factors.codes.dtype)

    def widened(self) -> Block:
        factors, block = self.block.factors, _converted(self.block, _widened, with_dense=True)
        if factors is None:
            return block
        codes = factors.codes.astype(self.code_type, copy=False)
        return replace(block, sparse=Factors(codes, _widened(factors.values), factors.entries).as_sparse())


def _converted(block: Block, convert: Callable[[np.ndarray], np.ndarray], *, with_dense: bool) -> Block:
    changes: dict[str, Any] = {name: convert(v) for name in _VECTORS if (v := getattr(block, name)) is not None}
    if with_dense:
        dense = block.dense
        changes["dense"] = convert(dense) if isinstance(dense, np.ndarray) else list(map(convert, dense))
    return replace(block, **changes)


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float64, copy=False)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """In the smallest type that gives back every bit. A strided array stays, as sums over a copy might differ."""
    if not values.size or not values.flags.forc:
        return values
    with np.errstate(all="ignore"):
        for type_ in _likely_types(values):
            narrow = values.astype(type_)
            if (_widened(narrow).view(np.int64) == values.view(np.int64)).all():
                return narrow
    return values


def _likely_types(values: np.ndarray) -> list[Any]:
    probes = values.ravel("K")[:: values.size // _PROBES | 1]
    types: list[Any] = []
    if (probes == np.rint(probes)).all():
        least, most = float(values.min()), float(values.max())
        types += [code for code, lower, upper in _WHOLE_RANGES if lower <= least and most <= upper][:1]
    return [*types, np.float32] if (probes == probes.astype(np.float32)).all() else types
