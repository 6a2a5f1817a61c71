"""Passes over a working set of columns: counting each slot's entries, narrowing blocks, and gathering their rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape, csr_view
from ooreg.blocks.products import add_transposed_times
from ooreg.families.family import Family
from ooreg.passes.base import Derived, Pass, Rows, S, Wrapping


@dataclass
class Census:
    entries: np.ndarray
    """Stored in each sparse slot."""
    sums: np.ndarray
    """By slot, unweighted: they are only for shifts."""
    lengths: list[int]
    """The rows of each task."""

    def merge(self, other: Census) -> Census:
        self.entries += other.entries
        self.sums += other.sums
        return Census(self.entries, self.sums, self.lengths + other.lengths)


@dataclass(frozen=True)
class CensusPass:
    shape: Shape

    @property
    def state_bytes(self) -> int:
        return 16 * self.shape.slots

    def start(self) -> Census:
        return Census(np.zeros(self.shape.sparse, np.int64), np.zeros(self.shape.slots), [0])

    def update(self, state: Census, block: Block) -> None:
        state.lengths[-1] += block.rows
        with np.errstate(over="ignore", invalid="ignore"):  # The solver names a column that overflowed.
            add_transposed_times(block, np.ones(block.rows), np.zeros(self.shape.dense), state.sums)
        if block.sparse is not None:
            np.add.at(state.entries, _as_csr(block).indices, 1)


@dataclass(frozen=True)
class Selection:
    """Some slots, as the columns of a narrower block. The first have a value in every row, and are shifted."""

    slots: np.ndarray
    shift: np.ndarray
    entries: np.ndarray = field(compare=False)
    """Stored in each column."""
    family: Family
    """It puts the response on the scale of the mean, and any trials among the weights."""
    y_shift: float = 0.0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("entries", "_places")}

    @property
    def shape(self) -> Shape:
        return Shape(len(self.shift), len(self.slots) - len(self.shift))

    def take(self, columns: np.ndarray) -> Selection:
        """`columns` ascend."""
        shift = self.shift[columns[columns < len(self.shift)]]
        return replace(self, slots=self.slots[columns], shift=shift, entries=self.entries[columns])

    def of(self, block: Block) -> Block:
        split, width = 1 + len(block.dense), len(self.shift)
        own = self.slots[:width][self.slots[:width] < split] - 1
        if isinstance(block.dense, np.ndarray):
            dense = block.dense[own]
        else:
            dense = np.array([block.dense[index] for index in own]).reshape(len(own), block.rows)
        matrix = _as_csr(block) if len(own) < len(self.slots) else None
        if matrix is not None and len(own) < width:
            dense = np.vstack([dense, matrix[:, self.slots[len(own) : width] - split].toarray().T])
        dense -= self.shift[:, None]
        if matrix is not None and len(self.slots) - width < matrix.shape[1]:
            matrix = self._narrowed(matrix, split) if width < len(self.slots) else None
        y, weights = self.family.observed(block.y, block.weights, block.trials)
        return Block(dense, matrix, y - self.y_shift, weights, block.offset, folds=block.folds, engine=block.engine)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """For each slot, which sparse column it is, or -1. The last stands for all the later slots."""
        sparse = self.slots[len(self.shift) :]
        places = np.full(sparse[-1] + 2, -1, np.int32)
        places[sparse] = np.arange(len(sparse))
        return places

    def _narrowed(self, matrix: Any, split: int) -> Any:
        """SciPy's indexing would sort the columns again for each block."""
        places = self._places[split:].take(matrix.indices, mode="clip")
        kept = np.flatnonzero(places >= 0)
        indptr = np.searchsorted(kept, matrix.indptr).astype(np.int32)
        return csr_view(matrix.data[kept], places[kept], indptr, self.shape.sparse)


def _as_csr(block: Block) -> Any:
    """Factors are expanded apart from the block, which may be kept, and would then hold on to the result."""
    return block.sparse if block.factors is None else csr_view(*block.factors.csr_parts(), block.factors.width)


@dataclass(frozen=True)
class SelectedPass(Wrapping[Any]):
    selection: Selection

    def update(self, state: Any, block: Block) -> None:
        self.inner.update(state, self.selection.of(block))


class Selected(Derived):
    """The same rows, with only some columns."""

    def __init__(self, source: Rows, selection: Selection) -> None:
        super().__init__(source)
        self.selection, self.shape = selection, selection.shape

    def run(self, step: Pass[S]) -> S:
        return self.source.run(SelectedPass(step, self.selection))

    def take(self, columns: np.ndarray) -> Selected:
        return Selected(self.source, self.selection.take(columns))


@dataclass
class Pieces:
    """Each list has an item for each block, in order."""

    dense: list[np.ndarray]
    sparse: list[Any]
    vectors: dict[str, list[np.ndarray]]

    def merge(self, other: Pieces) -> Pieces:
        names = self.vectors or other.vectors
        vectors = {name: self.vectors.get(name, []) + other.vectors.get(name, []) for name in names}
        return Pieces(self.dense + other.dense, self.sparse + other.sparse, vectors)


@dataclass(frozen=True)
class GatherPass:
    """The rows themselves, from selected blocks."""

    with_vectors: bool
    state_bytes: int = field(compare=False)

    def start(self) -> Pieces:
        return Pieces([], [], {})

    def update(self, state: Pieces, block: Block) -> None:
        """What a selection has not copied is copied here, as a source may reuse its buffers."""
        state.dense.append(np.asarray(block.dense))
        if block.sparse is not None:
            parts = (np.array(part, np.int32) for part in (block.sparse.indices, block.sparse.indptr))
            state.sparse.append(csr_view(block.sparse.data.copy(), next(parts), next(parts), block.sparse.shape[1]))
        vectors = {
            "y": block.y,
            "weights": block.weights,
            "offset": block.offset,
            "folds": next(iter(block.folds), None),
        }
        for name, vector in vectors.items():
            if vector is not None and self.with_vectors:
                state.vectors.setdefault(name, []).append(vector.copy())
