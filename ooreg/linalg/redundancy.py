"""The levels of absorbed factors that add nothing, as far as connected groups show it. No rounding is involved.

A connected group of two factors is a set of rows that either can single out, so one of its levels is redundant. Against
two earlier factors, each level is an edge between its group with the one and its group with the other, and the levels
of a spanning forest are redundant. That finds nested factors, and all that is shared in `i^t + j^t + i^j`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Groups = Mapping[tuple[int, int], np.ndarray]
"""For two effects, the connected group of each level of the first."""


@dataclass(frozen=True)
class _Overlap:
    """What one factor shares with one or two earlier ones."""

    effect: int
    partners: list[int]
    pinned: np.ndarray
    moves: Callable[[np.ndarray], list[np.ndarray]]
    """From the pinned levels' values to a value for each group with each partner, whose sums they are."""


@dataclass(frozen=True)
class Redundancy:
    groups: Groups
    overlaps: list[_Overlap]

    @classmethod
    def of(cls, groups: Groups, present: Sequence[np.ndarray], order: Sequence[int]) -> Redundancy:
        """Later factors give way to earlier ones in this order, and within a factor the first levels do."""
        overlaps = []
        for place, effect in enumerate(order[1:], 1):
            partners = sorted(order[:place], key=lambda other: -int(groups[effect, other].max()))[:2]
            ends = [groups[effect, other] for other in partners]
            overlaps.append(_Overlap(effect, partners, *_forest(np.flatnonzero(present[effect]), *ends)))
        return cls(groups, overlaps)

    @property
    def pinned(self) -> dict[int, np.ndarray]:
        """By effect, the levels that may be held at any value."""
        return {overlap.effect: overlap.pinned for overlap in self.overlaps}

    def normalise(self, effects: Sequence[np.ndarray]) -> None:
        """Move the pinned levels to zero, in place, which changes no row's sum of effects."""
        for overlap in reversed(self.overlaps):
            own = effects[overlap.effect]
            for partner, move in zip(overlap.partners, overlap.moves(own[overlap.pinned]), strict=False):
                own -= move[self.groups[overlap.effect, partner]]
                other = effects[partner]
                other += move[self.groups[partner, overlap.effect]]
            own[overlap.pinned] = 0.0


def _forest(
    levels: np.ndarray, first: np.ndarray, second: np.ndarray | None = None
) -> tuple[np.ndarray, Callable[[np.ndarray], list[np.ndarray]]]:
    if second is None or not second.any():
        return levels[np.unique(first[levels], return_index=True)[1]], lambda values: [values]
    from scipy.sparse import csc_array, csgraph
    from scipy.sparse.linalg import splu

    split = int(first.max()) + 1
    size = split + int(second.max()) + 1
    levels = levels[np.unique(first[levels].astype(np.int64) * size + second[levels], return_index=True)[1]]
    forest = csgraph.minimum_spanning_tree(
        csc_array((levels + 1.0, (first[levels], split + second[levels])), (size, size))
    )
    pinned, free = forest.data.astype(np.int64) - 1, np.ones(size, bool)
    # The last node of each tree stays at zero.
    trees = csgraph.connected_components(forest, directed=False)[1]
    free[size - 1 - np.unique(trees[::-1], return_index=True)[1]] = False
    ends = np.tile(np.arange(len(pinned)), 2), np.append(first[pinned], split + second[pinned])
    incidence = splu(csc_array((np.ones(2 * len(pinned)), ends), (len(pinned), size))[:, free])

    def moves(values: np.ndarray) -> list[np.ndarray]:
        by_node = np.zeros((size, *values.shape[1:]))
        by_node[free] = incidence.solve(values)
        return np.split(by_node, [split])

    return pinned, moves
