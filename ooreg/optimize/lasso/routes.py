"""Choosing a working set, and where to hold it, within the budget. Nothing here depends on the threads.

| route | holds | passes for a stretch of the path |
|---|---|---|
| `OnRows` | its columns, and four numbers a row | one |
| `OnGrams` | a Gram matrix for each fold; linear models only | one |
| `OnRows`, mapped | four numbers a row; the columns go to temporary files | one for each third of the budget |
| `ByPasses` | a few Gram matrices | about fifteen |
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ooreg.families.family import GAUSSIAN
from ooreg.optimize.lasso.by_passes import SEARCH_VECTORS, ByPasses
from ooreg.optimize.lasso.held import MOST_ROWS, column_bytes, gather
from ooreg.optimize.lasso.on_grams import WORKING_MATRICES, OnGrams
from ooreg.optimize.lasso.on_rows import WORK_VECTORS, OnRows
from ooreg.optimize.lasso.quadratic import MIXED
from ooreg.passes.folds import FoldPass
from ooreg.passes.working_set import Selected

Route = OnRows | OnGrams | ByPasses

SLACK = 1 << 26
"""What a path may take beyond a tiny budget, sooner than stop."""
_HELD_COLUMN_BYTES = 120
"""For each column of a working set, in each thread: its place in the table, its weights, slope and pull."""
_GROWTH, _LEAST_GROWTH = 2, 100
_MOST_NARROW_COLUMNS = 1000
"""Up to this width, Gram matrices are cheap enough to cover every column from the start."""
_LEAST_THREADED_ENTRIES = 50_000
LEAST_THREADED_COLUMNS = 100
_STATE_COPIES = 4
"""A state is held by two threads, by the merge, and once more while it is used."""
_GRAM_SHARE = 4
"""On rows, Gram matrices may take this part of what is left."""
_SLOPE_BYTES = 12


@dataclass(frozen=True)
class Planner:
    rows: Selected
    folds: int
    """1 without cross-validation."""
    row_bytes: int
    """Of the response, weights, offset and folds."""
    room: int

    @property
    def vector_bytes(self) -> int:
        """The least that a route on rows takes."""
        return self.rows.count * (self.row_bytes + 8 * WORK_VECTORS)

    def state_room(self, route: Route | None) -> int:
        """For the state of a pass, beside a route that is kept."""
        return (
            max(self.room // 2, self.room - (0 if route is None else self.rows.count * self.row_bytes)) // _STATE_COPIES
        )

    def whole(self) -> Route | None:
        """A route with every column, if one fits and is quick."""
        everything = np.arange(len(self.rows.selection.slots))
        if self._held_count(everything) == len(everything):
            return self._on_rows(everything)
        is_narrow = len(everything) <= min(_MOST_NARROW_COLUMNS, self._gram_count())
        return self._on_matrices(everything) if is_narrow else None

    def choose(self, needed: np.ndarray, ranked: np.ndarray, kept: OnRows | None) -> Route | None:
        """For the `needed` columns, and as many of the `ranked` as pays. `kept` is an earlier route on mapped files."""
        order = np.append(needed, ranked)
        wanted = min(len(order), _GROWTH * len(needed) + _LEAST_GROWTH)
        if kept is not None:
            return self._mapped(order, wanted, kept)
        held, grams = self._held_count(order), min(self._gram_count(), _GROWTH**2 * wanted)
        if held >= wanted:
            return self._on_rows(np.sort(order[:held]))
        if self._has_fold_grams and grams >= wanted:
            return self._on_matrices(np.sort(order[:grams]))
        fits = self.vector_bytes <= self.room
        if not fits and grams > len(needed) + (wanted - len(needed)) // _GROWTH**2:
            return self._on_matrices(np.sort(order[:grams]))
        return self._mapped(order, wanted, None) if self.vector_bytes <= max(self.room, SLACK) else None

    def for_null(self, columns: np.ndarray) -> Route | None:
        """For the unpenalised columns alone."""
        if not len(columns):
            return self._on_matrices(columns)
        return self.choose(columns, columns[:0], None) or self._if_grams_fit(columns)

    def _if_grams_fit(self, columns: np.ndarray) -> Route | None:
        return self._on_matrices(columns) if len(columns) <= self._gram_count() else None

    def most_points(self, route: Route, active: int) -> int:
        """How many solutions may wait for their check, when the last had so many columns."""
        if isinstance(route, ByPasses):
            return self.room // (_STATE_COPIES * 8 * SEARCH_VECTORS * (1 + len(route.columns)))
        likely = min(len(route.columns), _GROWTH**2 * (_GROWTH * active + _LEAST_GROWTH))
        return self.room // (_STATE_COPIES * _SLOPE_BYTES * (1 + likely))

    @property
    def _has_fold_grams(self) -> bool:
        return self.rows.selection.family == GAUSSIAN

    def _gram_count(self) -> int:
        matrices = (2 * self.folds if self._has_fold_grams else _STATE_COPIES) + WORKING_MATRICES
        return math.isqrt(self.room // (8 * matrices)) - 2

    def _held_count(self, order: np.ndarray) -> int:
        """How many of these columns fit: twice while they are gathered, and then once beside the vectors."""
        if self.rows.count >= MOST_ROWS:
            return -1
        sizes = np.cumsum(column_bytes(self.rows)[order])
        gathering = 2 * (sizes + self.rows.count * self.row_bytes)
        solving = sizes + self.vector_bytes + _HELD_COLUMN_BYTES * np.arange(len(order))
        return int(np.count_nonzero(np.maximum(gathering, solving) <= self.room))

    def _on_rows(self, columns: np.ndarray) -> OnRows:
        gathered = gather(self.rows, columns, mapped=False)
        left = self.room - int(column_bytes(self.rows)[columns].sum()) - self.rows.count * self.row_bytes
        vectors = 8 * WORK_VECTORS * self.rows.count + _HELD_COLUMN_BYTES * len(columns)
        if has_history := vectors + 2 * 8 * MIXED * self.rows.count <= left:
            vectors += 8 * MIXED * self.rows.count
        width = min(len(columns), math.isqrt(max(0, left - vectors) // (8 * WORKING_MATRICES * _GRAM_SHARE)))
        workers = left // (vectors + 8 * WORKING_MATRICES * width**2)
        return OnRows(gathered, workers if gathered.held.entries >= _LEAST_THREADED_ENTRIES else 1, width, has_history)

    def _mapped(self, order: np.ndarray, wanted: int, kept: OnRows | None) -> OnRows:
        """Each pass gathers what fits twice in memory, and once beside the vectors."""
        gathered, sizes = None if kept is None else kept.gathered, column_bytes(self.rows)
        room = max(self.room, 2 * self.vector_bytes if self.vector_bytes > self.room else 0)
        shared = self.rows.count * self.row_bytes
        share = max((room - shared) // 2 - shared // 2, room // _STATE_COPIES)
        is_new = np.ones(len(order), bool) if gathered is None else ~np.isin(order, gathered.columns)
        left, missing = order[is_new], int(np.count_nonzero(is_new[:wanted]))
        while gathered is None or missing > 0:
            count = max(1, int(np.searchsorted(np.cumsum(sizes[left]), share, "right")))
            gathered = gather(self.rows, np.sort(left[:count]), mapped=True, earlier=gathered)
            left, missing = left[count:], missing - count
        each = 8 * WORK_VECTORS * self.rows.count + _HELD_COLUMN_BYTES * len(gathered.columns) + share
        return OnRows(gathered, (room - shared) // each, 0, False)

    def _on_matrices(self, columns: np.ndarray) -> OnGrams | ByPasses:
        rows, size = self.rows.take(columns), 8 * (len(columns) + 2) ** 2
        workers = self.room // (2 * WORKING_MATRICES * size) if len(columns) >= LEAST_THREADED_COLUMNS else 1
        if not self._has_fold_grams:
            return ByPasses(columns, rows, max(1, (self.room // size - WORKING_MATRICES) // _STATE_COPIES), workers)
        states = rows.run(FoldPass(rows.shape, self.folds, None)).states
        return OnGrams(columns, states, np.arange(1, len(columns) + 1), np.zeros(rows.shape.dense + 1), workers)
