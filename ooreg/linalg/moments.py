"""What least squares needs to know of some rows, whether it is held as a Gram matrix or as an R factor."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.linalg.penalty import Penalty

if TYPE_CHECKING:
    from ooreg.linalg.factorisation import Factorisation
    from ooreg.linalg.triangle import Triangle


@runtime_checkable
class Moments(Protocol):
    """The weighted second moments of every slot and of y. Vectors have an entry for each slot, and last one for y."""

    shift: np.ndarray
    """Subtracted from the dense slots, then from y."""
    squared: bool
    """Whether solving from them squares the condition number."""
    method: str
    """The solver that they are reported under."""
    rounding_error: float
    """The share of a column's norm that an R factor's rounding may make up, with a wide margin."""

    @property
    def shape(self) -> Shape: ...

    @property
    def weight(self) -> float: ...

    def means(self) -> np.ndarray:
        """Laid out as `shift` is."""

    def sums(self) -> np.ndarray: ...

    def squares(self) -> np.ndarray: ...

    def with_response(self) -> np.ndarray:
        """Each slot's product with y."""

    def symmetric(self, slots: np.ndarray) -> np.ndarray:
        """X'WX for these slots."""

    def sandwiched(self, slots: np.ndarray, root: np.ndarray) -> np.ndarray:
        """root' X'WX root."""

    def shifted(self, shift: np.ndarray) -> Self: ...

    def merge(self, other: Any) -> Self:
        """With moments of the same kind. Either side may be changed."""

    def rearranged(self, dense: np.ndarray, sparse: np.ndarray) -> Self:
        """The same rows in other slots.

        Each row of `dense` makes a dense slot from 1 and the present ones, unshifted. Each entry of `sparse` is one of
        the present sparse slots, counted from 0, or -1 for an empty slot.
        """

    def factor(
        self, columns: Columns, penalty: Penalty, *, reveal: bool = True, weighted: bool = False, rows: float = 0
    ) -> Factorisation:
        """Factor these columns, in order, aliasing each that the earlier ones explain.

        Without `reveal`, the rank is already settled. `weighted` and `rows` tell how much rounding the sums took.
        """

    def as_triangle(self) -> Triangle: ...

    def sizes(self, shape: Shape) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        """Each array, and the size that it must have for rows of this shape."""


def dense_mixture(dense: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `rearranged`: the map from the shifted [1, dense, y] to the new ones, and the new shift."""
    mixture = np.zeros((len(dense) + 2, len(shift) + 1))
    mixture[0, 0], mixture[1:-1, 1:-1], mixture[-1, -1] = 1.0, dense[:, 1:], 1.0
    return mixture, np.append(dense[:, 0] + dense[:, 1:] @ shift[:-1], shift[-1])
