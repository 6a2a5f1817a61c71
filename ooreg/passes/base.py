"""The contract between passes, solvers and whatever supplies the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.columns import Columns

S = TypeVar("S")

_SHIFT_ROWS = 384
"""A shift need only lie within the spread of its column."""
_HELD_ROWS = 1 << 16


class Pass(Protocol[S]):
    """A frozen dataclass that holds a pass's inputs. Its state has `merge(later)`, which may reuse either side."""

    @property
    def state_bytes(self) -> int: ...

    def start(self) -> S: ...

    def update(self, state: S, block: Block) -> None:
        """Take in a block, which has at least one row."""


@dataclass(frozen=True)
class Wrapping(Generic[S]):
    """A pass whose `update` changes each block, and hands it to another pass."""

    inner: Pass[S]

    @property
    def state_bytes(self) -> int:
        return self.inner.state_bytes

    def start(self) -> S:
        return self.inner.start()


def for_task(step: Any, index: int) -> Any:
    """The pass as this task runs it. One that must know where its rows lie has a method of the same name."""
    return step.for_task(index) if hasattr(step, "for_task") else step


class Rows(Protocol):
    """The complete rows of a model, as a solver sees them."""

    shape: Shape
    weighted: bool
    rereadable: bool
    memory: int

    @property
    def count(self) -> int:
        """Exact once a pass has run; before that an estimate, or 0 if there is none."""

    @property
    def is_small(self) -> bool:
        """Whether more passes cost nothing."""

    def run(self, step: Pass[S]) -> S: ...

    def columns(self) -> Columns:
        """The model's columns, which depend on the levels that have rows. After any pass, they cost no other."""

    def sample(self, *, glance: bool = False) -> Rows | None:
        """About a tenth of the rows, or fewer, from all over the data, if that is much cheaper than a pass.

        A `glance` is only some rows from the start.
        """

    def run_last(self, step: Pass[S]) -> S:
        """A pass that few others will follow, so that its blocks are not worth keeping."""


class Derived:
    """Rows made from other rows as each pass reads them. Subclasses wrap the pass in `run`, and so they stack."""

    def __init__(self, source: Rows) -> None:
        self.source, self.shape, self.weighted = source, source.shape, source.weighted
        self.rereadable, self.memory = source.rereadable, source.memory

    @property
    def count(self) -> int:
        return self.source.count

    @property
    def is_small(self) -> bool:
        return self.source.is_small

    def columns(self) -> Columns:
        return self.source.columns()

    def sample(self, *, glance: bool = False) -> Rows | None:
        return None

    def run(self, step: Pass[S]) -> S:
        return self.source.run(step)

    def run_last(self, step: Pass[S]) -> S:
        return self.run(step)


class Held(Derived):
    """Weighted rows in memory that stand for those of a source. Passes over them read nothing."""

    def __init__(self, source: Rows, block: Block) -> None:
        super().__init__(source)
        self.weighted, self._blocks = True, list(block.pieces(_HELD_ROWS))

    @property
    def count(self) -> int:
        return sum(block.rows for block in self._blocks)

    def run(self, step: Pass[S]) -> S:
        state = step.start()
        for block in self._blocks:
            step.update(state, block)
        return state


class Chosen(Derived):
    """The same rows, with the columns at these positions. Of two that are collinear, the later is aliased."""

    def __init__(self, source: Rows, positions: np.ndarray) -> None:
        super().__init__(source)
        self._positions = positions

    def columns(self) -> Columns:
        return self.source.columns().take(self._positions)


@dataclass
class States:
    parts: list[Any]

    def merge(self, other: States) -> States:
        return States([ours.merge(theirs) for ours, theirs in zip(self.parts, other.parts, strict=True)])


@dataclass(frozen=True)
class Together:
    """Several passes from one read."""

    steps: tuple[Pass[Any], ...]

    @property
    def state_bytes(self) -> int:
        return sum(step.state_bytes for step in self.steps)

    def start(self) -> States:
        return States([step.start() for step in self.steps])

    def update(self, state: States, block: Block) -> None:
        for step, part in zip(self.steps, state.parts, strict=True):
            step.update(part, block)


@dataclass
class Sums:
    """The state of a pass that only adds."""

    values: np.ndarray

    def merge(self, other: Sums) -> Sums:
        self.values += other.values
        return self


def rough_means(block: Block) -> np.ndarray:
    """A shift for the dense columns and y, from rows all over the block. A constant column shifts to exactly zero."""
    rows = np.s_[:: block.rows // _SHIFT_ROWS | 1]
    dense = block.dense[:, rows] if isinstance(block.dense, np.ndarray) else [column[rows] for column in block.dense]
    head = np.vstack([np.reshape(dense, (len(dense), len(block.y[rows]))), block.y[rows]])
    weights = np.ones(head.shape[1]) if block.weights is None else block.weights[rows]
    if not weights.any():
        return np.zeros(len(head))
    origin = head[:, np.argmax(weights)]
    with np.errstate(over="ignore", invalid="ignore"):
        return origin + (head - origin[:, None]) @ (weights / weights.sum())
