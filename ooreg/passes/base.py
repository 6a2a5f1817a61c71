"""The contract between passes, solvers and whatever supplies the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.columns import Columns

S = TypeVar("S")

_SHIFT_ROWS = 512


class Pass(Protocol[S]):
    """A frozen dataclass that holds a pass's inputs. Its state has `merge(later)`, which may reuse either side."""

    @property
    def state_bytes(self) -> int: ...

    def start(self) -> S: ...

    def update(self, state: S, block: Block) -> None:
        """Take in a block, which has at least one row."""


class Data(Protocol):
    """Rows, as a solver sees them."""

    @property
    def shape(self) -> Shape: ...

    @property
    def rows(self) -> int | None:
        """Exact after a pass; before that an estimate, if there is one."""

    @property
    def weighted(self) -> bool: ...

    @property
    def rereadable(self) -> bool: ...

    @property
    def in_memory(self) -> bool:
        """Whether a pass costs no reading."""

    @property
    def is_small(self) -> bool:
        """Whether a pass has shown the data to be so small that more passes cost nothing."""

    @property
    def is_early(self) -> bool:
        """Whether a checkpoint of the first recipe is being resumed, which has only the passes of that recipe."""

    def reserve(self, state_bytes: int, *, keep: bool) -> None:
        """Before the first pass: the size of the largest state, and whether to keep blocks for many passes."""

    def run(self, step: Pass[S]) -> S: ...

    def columns(self) -> Columns:
        """Known once a pass has shown which levels have rows."""

    def sample(self) -> Subsample | None:
        """A few rows from all over the data, where that is much cheaper than a pass."""


class Subsample(NamedTuple):
    data: Data
    share: int
    """It has about one row in so many, or fewer."""


@dataclass
class Sums:
    """The state of a pass that only adds."""

    values: np.ndarray

    def merge(self, other: Sums) -> Sums:
        self.values += other.values
        return self


def rough_means(block: Block) -> np.ndarray:
    """A shift for the dense columns and y, from the block's first rows. A constant column shifts to exactly zero."""
    head = np.vstack([block.dense_matrix(0, _SHIFT_ROWS), block.y[:_SHIFT_ROWS]])
    weights = np.ones(head.shape[1]) if block.weights is None else block.weights[:_SHIFT_ROWS]
    if not weights.any():
        return np.zeros(len(head))
    origin = head[:, np.argmax(weights)]
    with np.errstate(over="ignore", invalid="ignore"):
        return origin + (head - origin[:, None]) @ (weights / weights.sum())


def dense_mixture(dense: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `rearranged`: the map from the shifted [1, dense, y] to the new ones, and the new shift."""
    mixture = np.zeros((len(dense) + 2, len(shift) + 1))
    mixture[0, 0], mixture[1:-1, 1:-1], mixture[-1, -1] = 1.0, dense[:, 1:], 1.0
    return mixture, np.append(dense[:, 0] + dense[:, 1:] @ shift[:-1], shift[-1])
