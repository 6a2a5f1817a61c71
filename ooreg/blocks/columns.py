"""Which slots are the columns of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Shape


@dataclass(frozen=True)
class Columns:
    """The model's columns, in the order in which they are reported and in which aliasing is decided."""

    slots: np.ndarray
    intercept: bool
    """Whether the first is the column of ones."""
    single: np.ndarray
    indicators: np.ndarray
    """Which hold only zeros and ones."""
    names: Callable[[], Sequence[str]]
    floor: np.ndarray | None = None
    """For each, a norm below which what is left of it counts as zero."""

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, keep: np.ndarray) -> Columns:
        """By flags, or by positions."""
        return replace(
            self,
            slots=self.slots[keep],
            single=self.single[keep],
            indicators=self.indicators[keep],
            names=lambda: np.array(self.names(), object)[keep].tolist(),
            floor=None if self.floor is None else self.floor[keep],
        )

    def spread(self, values: np.ndarray, shape: Shape) -> np.ndarray:
        """From a value for each column to a value for each slot."""
        by_slot = np.zeros((shape.slots, *values.shape[1:]))
        by_slot[self.slots] = values
        return by_slot

    def centres(self, shift: np.ndarray, shape: Shape) -> np.ndarray:
        """From a shift of the dense slots to the shift of each column."""
        return np.concatenate([[0.0], shift[: shape.dense], [0.0]])[np.minimum(self.slots, shape.dense + 1)]
