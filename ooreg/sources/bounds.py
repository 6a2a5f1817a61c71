"""What a source knows of its pieces without reading them, and the condition by which it may then pass them over.

A piece is anything that can be skipped whole: a file, a row group, an entry of a manifest.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    from ooreg.sources.base import Batch, Use


class Bounds(NamedTuple):
    """One column, with an entry for each piece. Values have the type that a read would give, but text may be bytes."""

    least: pa.Array
    most: pa.Array
    """No present value lies outside these two, though neither need occur. They are null where that is not known."""
    is_constant: np.ndarray
    """Whether every row is known to hold `least`; where that is null, to be missing."""

    @classmethod
    def of_keys(cls, values: pa.Array) -> Bounds:
        return cls(values, values, np.ones(len(values), bool))


class Condition(Protocol):
    """Which rows are wanted. It is picklable."""

    @property
    def uses(self) -> Mapping[str, Use]:
        """The columns that it reads."""

    def rows_of(self, batch: Batch) -> np.ndarray | None:
        """The positions of the wanted rows, or None for each row once."""

    def may_match(self, bounds: Mapping[str, Bounds], pieces: int) -> np.ndarray:
        """False for the pieces that surely have no wanted row. A column without bounds may hold anything."""
