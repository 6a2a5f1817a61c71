"""What became of the rows in a pass, and the sums by which a later pass is known to have seen the same ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ooreg.blocks.block import Block, csr_parts, csr_view
from ooreg.blocks.products import add_transposed_times, times

_ROUNDING = 1e-9
_SPARSE_FOLDS = 97
_MOST_LISTS = 32


@dataclass
class Tally:
    read: int = 0
    dropped: int = 0
    used: int = 0
    nobs: float = 0.0
    log_weights: float = 0.0
    checksum: float = 0.0
    missing: dict[str, int] = field(default_factory=dict)
    undefined: dict[str, int] = field(default_factory=dict)
    """Rows in which an expression is NaN though its columns are present, as in log(-1)."""
    present: dict[str, np.ndarray] = field(default_factory=dict)
    """For each factor, which of its levels have rows."""
    sums: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    """Each column's sum of squares and its product with the response, from the column of ones to the response itself.

    They show a change that a column of huge values would hide in the one checksum.
    """
    incomplete: tuple[np.ndarray, ...] = ()
    """Lists of groups, each with a second line that counts their dropped rows. A group may be in several."""

    def drop_from_groups(self, codes: np.ndarray) -> None:
        self.incomplete += (np.array(np.unique(codes[codes >= 0], return_counts=True)),)

    def dropped_by_group(self, count: int = 0) -> np.ndarray:
        groups, counts = np.hstack([np.zeros((2, 0), int), *self.incomplete])
        return np.bincount(groups, counts, count).astype(np.int64)

    def merge(self, other: Tally) -> Tally:
        for name in ("read", "dropped", "used", "nobs", "log_weights", "checksum"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for ours, theirs in ((self.missing, other.missing), (self.undefined, other.undefined)):
            for text, count in theirs.items():
                ours[text] = ours.get(text, 0) + count
        for text, flags in other.present.items():
            self.present[text] = flags | self.present.get(text, False)
        self.sums = self.sums + other.sums
        self.incomplete += other.incomplete
        if len(self.incomplete) > _MOST_LISTS:
            counts = self.dropped_by_group()
            self.incomplete = (np.array([np.flatnonzero(counts), counts[counts > 0]]),)
        return self

    def agrees_with(self, other: Tally) -> bool:
        """Whether two passes saw the same rows, but for their order and for rounding."""
        if (self.read, self.used) != (other.read, other.used):
            return False
        if not math.isclose(self.checksum, other.checksum, rel_tol=_ROUNDING):
            return False
        if not self.sums[0, 0] == other.sums[0, 0] == self.used:  # Files need no sums, and old checkpoints have none.
            return True
        with np.errstate(over="ignore", invalid="ignore"):
            roots = np.sqrt(self.sums[0])
            return not (np.abs(self.sums - other.sums) > _ROUNDING * np.array([roots**2, roots * roots[-1]])).any()


def checksums(block: Block) -> tuple[float, np.ndarray]:
    """A tally's `checksum` and `sums`, which change with any value and with how values pair, but not with row order."""
    width, dense = len(block.dense), replace(block, sparse=None)
    parts = (block.weights, block.offset, block.trials, *block.clusters, *block.effects, *block.folds, *block.groups)
    others = [part for part in (*parts, *block.slopes, *block.responses) if part is not None]
    mixed = times(dense, np.sin(np.arange(width + 1)), np.zeros(width)) + block.y
    for part in others:
        mixed += 0.7 * part
    if block.factors is not None:
        coef = np.append(0.0, np.resize(np.cos(np.arange(_SPARSE_FOLDS)), block.factors.width))
        others.append(times(replace(block, dense=[]), coef, np.zeros(0)))
        mixed += others[-1]
    elif block.sparse is not None:
        data, indices, indptr = csr_parts(block.sparse)
        others.append(csr_view(data, indices % _SPARSE_FOLDS, indptr, _SPARSE_FOLDS) @ np.cos(np.arange(_SPARSE_FOLDS)))
        mixed += others[-1]
    sums, rest = np.zeros((2, 1 + width)), np.array([*others, block.y], np.float64)
    add_transposed_times(dense, np.ones(block.rows), np.zeros(width), sums[0], power=2)
    add_transposed_times(dense, np.ascontiguousarray(block.y), np.zeros(width), sums[1])
    return float(np.nansum(np.abs(mixed))), np.hstack([sums, [np.einsum("ij,ij->i", rest, rest), rest @ block.y]])
