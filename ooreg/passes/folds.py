"""A Gram state for each fold of a cross-validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.passes.gram import Gram, GramPass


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
        if self.seed is None:
            folds = block.folds[0]
        else:
            folds = (_hashed(block.y, self.seed) + state.turn + np.arange(block.rows)) % self.count
            state.turn = (state.turn + block.rows) % self.count
        for number, gram in enumerate(state.states):
            if len(rows := np.flatnonzero(folds == number)):
                GramPass(self.shape).update(gram, block.take(rows))


def _hashed(y: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64's mixer on the leading bits, since a transform's last bits can depend on the chunks."""
    bits = ((y + 0.0).view(np.uint64) + np.uint64(1 << 27)) >> np.uint64(28)
    bits += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(33)).astype(np.int64)
