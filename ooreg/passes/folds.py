"""The folds of a cross-validation: a Gram state for each, and passes that know each row's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.passes.base import Derived, Pass, Rows, S, Wrapping
from ooreg.passes.gram import Gram, GramPass

WHOLE = -1
"""In place of a fold to leave out: none."""


@dataclass
class Folds:
    states: list[Gram]
    turn: int = 0
    """How far these rows move on the folds of the rows after them."""

    def merge(self, other: Folds) -> Folds:
        count = len(self.states)
        states = [state.merge(other.states[(number - self.turn) % count]) for number, state in enumerate(self.states)]
        return Folds(states, (self.turn + other.turn) % count)


@dataclass(frozen=True)
class FoldPass:
    """With a seed, a row's fold is its position plus a seeded hash of its response, modulo the number of folds.

    A task does not know where its rows start, but starting later only rotates its folds, which `merge` undoes. So the
    folds do not depend on the chunks. Without a seed, the rows bring their own.
    """

    shape: Shape
    count: int
    seed: int | None

    @property
    def state_bytes(self) -> int:
        return self.count * GramPass(self.shape).state_bytes

    def start(self) -> Folds:
        return Folds([GramPass(self.shape).start() for _ in range(self.count)])

    def update(self, state: Folds, block: Block) -> None:
        if self.count == 1:
            GramPass(self.shape).update(state.states[0], block)
            return
        if self.seed is None:
            folds = block.folds[0]
        else:
            folds = _seeded(block.y, self.seed, state.turn, self.count)
            state.turn = (state.turn + block.rows) % self.count
        for number, gram in enumerate(state.states):
            if len(rows := np.flatnonzero(folds == number)):
                GramPass(self.shape).update(gram, block.take(rows))


@dataclass
class Placed:
    state: Any
    position: int
    """Of the next row, among all."""

    def merge(self, other: Placed) -> Placed:
        return Placed(self.state.merge(other.state), other.position)


@dataclass(frozen=True)
class SeededPass(Wrapping[Any]):
    """Another pass, whose blocks bring the folds that a `FoldPass` with this seed would give them."""

    count: int
    seed: int
    starts: np.ndarray
    """The position of each task's first row."""
    by_runs: bool = False
    """Whether each run of `count` rows is hashed, in place of the response. A response with few values can leave
    the folds in step with a cycle in the rows."""

    def for_task(self, index: int) -> SeededPass:
        return replace(self, starts=self.starts[index:])

    def start(self) -> Placed:
        return Placed(self.inner.start(), int(self.starts[0]))

    def update(self, state: Placed, block: Block) -> None:
        keys = (state.position + np.arange(block.rows)) // self.count if self.by_runs else block.y
        folds = _seeded(keys, self.seed, state.position, self.count).astype(np.int32)
        state.position += block.rows
        self.inner.update(state.state, replace(block, folds=(folds,)))


class Seeded(Derived):
    """The same rows, with seeded folds. `lengths` are the rows of each task, from an earlier pass."""

    def __init__(self, source: Rows, count: int, seed: int, lengths: list[int], *, by_runs: bool) -> None:
        super().__init__(source)
        self._settings = count, seed, np.cumsum([0, *lengths]), by_runs

    def run(self, step: Pass[S]) -> S:
        return self.source.run(SeededPass(step, *self._settings)).state


@dataclass(frozen=True)
class TrainingPass(Wrapping[Any]):
    """Another pass, in which the rows of one fold weigh nothing."""

    fold: int

    def update(self, state: Any, block: Block) -> None:
        self.inner.update(state, replace(block, weights=training_weights(block, self.fold)))


@dataclass(frozen=True)
class SquaredWeightsPass(Wrapping[Any]):
    """Another pass over weighted rows, with each weight squared."""

    def update(self, state: Any, block: Block) -> None:
        assert block.weights is not None
        with np.errstate(over="ignore", invalid="ignore"):
            self.inner.update(state, replace(block, weights=block.weights**2))


def training_weights(block: Block, fold: int) -> np.ndarray | None:
    if fold == WHOLE:
        return block.weights
    return np.where(block.folds[0] == fold, 0.0, 1.0 if block.weights is None else block.weights)


def _seeded(keys: np.ndarray, seed: int, first: int, count: int) -> np.ndarray:
    return (_hashed(keys, seed) + first + np.arange(len(keys))) % count


def _hashed(keys: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64's mixer; on a float's leading bits, since a transform's last bits can depend on the chunks."""
    if keys.dtype.kind == "f":
        keys = ((keys + 0.0).view(np.uint64) + np.uint64(1 << 27)) >> np.uint64(28)
    bits = keys.astype(np.uint64)
    bits += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(33)).astype(np.int64)
