"""Sums of a model's columns against many vectors, within groups of rows that are learned on the way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import csr_view
from ooreg.design.levels import LevelSet
from ooreg.errors import BudgetError, listing
from ooreg.options import format_bytes
from ooreg.sources.base import Batch
from ooreg.sources.values import as_labels

EXTRA, VALUE = -2, -1
"""After the slots of a row of sums: that for one more column, and the plain sum of some values."""
_CHUNK_CELLS, _CHUNK_VECTORS = 1 << 16, 32
"""Vectors are made for so many rows at a time that they stay in the cache."""
GROUPS_SHARE = 8
"""All the groups' sums may take this part of the memory: each thread has its own, and copies them as they grow."""

Vectors = Callable[[slice, slice], tuple[np.ndarray, np.ndarray | None]]
"""For some rows and some of the vectors: their multipliers of the columns, and any values, with a row for each row."""


@dataclass(frozen=True)
class GroupedColumns:
    dense: np.ndarray
    """The first slots, one to a row."""
    sparse: Any
    extra: np.ndarray | None
    groups: np.ndarray
    """Ascending."""

    def times(self, coef: np.ndarray) -> np.ndarray:
        result = coef[: len(self.dense)] @ self.dense
        return result if self.sparse is None else result + self.sparse @ coef[len(self.dense) :]

    def add_to(self, sums: np.ndarray, vectors: Vectors) -> None:
        """`sums` is by group, vector and slot."""
        count, first = sums.shape[1], len(self.dense)
        pieces = -(-count // _CHUNK_VECTORS)
        step = max(_CHUNK_CELLS // -(-count // pieces), min(sums.shape[2], len(self.groups)))
        for rows in (slice(start, start + step) for start in range(0, len(self.groups), step)):
            groups = self.groups[rows]
            own, groups = sums[groups[0] : groups[-1] + 1], groups - groups[0]
            dense = _by_group(self.dense[:, rows].T, groups)
            sparse = None if self.sparse is None else _by_group(rows_of(self.sparse, rows), groups)
            ones = _by_group(np.ones((len(groups), 1)), groups)
            for chosen in (slice(count * n // pieces, count * (n + 1) // pieces) for n in range(pieces)):
                (multipliers, values), part = vectors(rows, chosen), own[:, chosen]
                _add(part[..., :first], dense @ multipliers)
                if sparse is not None:
                    _add(part[..., first:EXTRA], sparse @ multipliers)
                if self.extra is not None:
                    _add(part[..., EXTRA:VALUE], ones @ (multipliers * self.extra[rows, None]))
                if values is not None:
                    _add(part[..., VALUE:], ones @ values)


def rows_of(matrix: Any, rows: slice) -> Any:
    """A CSR array's rows without a copy of their entries."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(ends[0], ends[-1])
    return csr_view(matrix.data[entries], matrix.indices[entries], ends - ends[0], matrix.shape[1])


def _by_group(columns: Any, groups: np.ndarray) -> Any:
    """The transpose of the columns, with a copy of each for every group that is zero in the others' rows."""
    if not groups[-1]:
        return columns.T
    rows, width = columns.shape
    if isinstance(columns, np.ndarray):
        data, indices, ends = columns.ravel(), np.tile(np.arange(width), rows), np.arange(rows + 1) * width
    else:
        data, indices, ends = columns.data, columns.indices, columns.indptr.astype(np.int64)
    return csr_view(data, indices + np.repeat(groups * width, np.diff(ends)), ends, (groups[-1] + 1) * width).T


def _add(sums: np.ndarray, products: np.ndarray) -> None:
    sums += products.reshape(len(sums), sums.shape[2], -1).transpose(0, 2, 1)


@dataclass
class GroupSums:
    """An array of sums for each combination of some columns' values that has been seen."""

    by: list[LevelSet]
    sums: np.ndarray
    """It may have spare groups at its end."""
    memory: int
    keys: dict[tuple[Any, ...], int] = field(default_factory=dict)

    def groups_of(self, batch: Batch) -> np.ndarray:
        """Each row's group; -1 where a value is missing."""
        codes, keys, is_missing = np.zeros(batch.rows, np.int64), [()], np.zeros(batch.rows, bool)
        for seen in self.by:
            seen.add(batch.columns[seen.name], batch.origin)
            labels = as_labels(batch.columns[seen.name], seen.name, batch.origin)
            if labels.null_count == batch.rows:
                return codes - 1
            coded = labels.dictionary_encode()
            values, is_missing = coded.dictionary.to_pylist(), is_missing | np.asarray(labels.is_null())
            pairs = pa.array(codes * len(values) + coded.indices.fill_null(0).to_numpy()).dictionary_encode()
            keys = [(*keys[n // len(values)], values[n % len(values)]) for n in pairs.dictionary.to_pylist()]
            codes = pairs.indices.to_numpy().astype(np.int64)
        return np.where(is_missing, -1, self._places(keys)[codes])

    def _places(self, keys: Sequence[tuple[Any, ...]]) -> np.ndarray:
        places = np.array([self.keys.setdefault(key, len(self.keys)) for key in keys], np.int64)
        if len(self.keys) > len(self.sums):
            most = self.memory // GROUPS_SHARE // self.sums[0].nbytes
            if len(self.keys) > most:
                raise BudgetError(
                    f"by={listing([seen.name for seen in self.by])} has over {most:,} groups, too many for "
                    f"memory={format_bytes(self.memory)!r}. Raise it, or name fewer variables."
                )
            grown = np.zeros((min(most, max(len(self.keys), 3 * len(self.sums) // 2)), *self.sums.shape[1:]))
            grown[: len(self.sums)], self.sums = self.sums, grown
        return places

    def merge(self, other: GroupSums) -> GroupSums:
        for ours, theirs in zip(self.by, other.by, strict=True):
            ours.merge(theirs)
        for place, sums in zip(self._places(list(other.keys)), other.sums, strict=False):
            self.sums[place] += sums
        return self

    def in_order(self) -> dict[tuple[Any, ...], int]:
        """The keys with their places, in the order of their levels."""
        if not self.keys:
            return {}
        levels = [seen.levels().values.to_pylist() for seen in self.by]
        ranks = [{value: rank for rank, value in enumerate(own)} for own in levels]
        ranked = {tuple(own[value] for own, value in zip(ranks, key, strict=True)): n for key, n in self.keys.items()}
        return {tuple(own[n] for own, n in zip(levels, key, strict=True)): ranked[key] for key in sorted(ranked)}
