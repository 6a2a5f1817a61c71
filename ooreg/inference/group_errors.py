"""Robust and clustered covariances for a stack of groups, by the definitions of `sandwich`, from one more pass."""

from __future__ import annotations

import math

import numpy as np

from ooreg.errors import BudgetError
from ooreg.families.family import Family
from ooreg.linalg.stacks import Grams, Triangles, packed_size, unpacked
from ooreg.passes.base import Rows
from ooreg.passes.by_group import MemberClusterPass, MemberMeatPass, MemberPredictors, MemberRows

_MEMORY_SHARE, _LEAST_MEMORY = 2, 1 << 20


def robust_meats(
    rows: Rows, at: MemberPredictors, triangles: Triangles, family: Family, kind: str, *, frequency: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For HC0 to HC3, without HC1's factor; and which members have a row whose leverage is 1."""
    columns, power = triangles.columns, max(0, int(kind[2]) - 1)
    state = rows.run(MemberMeatPass(at, family, frequency, power, columns.by_slot(triangles.root) if power else None))
    grams = Grams(state.grams[0], columns, np.ones(state.size))
    return grams.solved(np.roll(at.shift, -1, axis=1)).triangles.sandwiched(triangles.root), state["saturated"] > 0


def cluster_meats(
    rows: Rows, at: MemberPredictors, triangles: Triangles, family: Family, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The meats, and each member's number of clusters in each clustering. Too many scores are taken in halves."""
    count = len(at.roster)
    try:
        if count * math.prod(sizes) >= 2**63:
            raise BudgetError("There are too many combinations of clusters.")
        state = rows.run(MemberClusterPass(at, family, sizes, max(rows.memory // _MEMORY_SHARE, _LEAST_MEMORY)))
        sums, keys = state.pairs(), state.pair_keys[0]
    except BudgetError:
        if count == 1:
            raise BudgetError("The scores of one group's clusters do not fit in the budget. Raise memory=.") from None
        sums = None  # The halves wait until the error has let go of the state.
    if sums is None:
        halves = []
        for half in (slice(count // 2), slice(count // 2, None)):
            own = Triangles(triangles.r[half], triangles.columns.take(half))
            some = MemberPredictors(at.roster.take(half), at.shift[half], at.coef[half])
            halves.append(cluster_meats(rows, some, own, family, sizes))
        meats, counts = map(np.concatenate, zip(*halves, strict=True))
        return meats, counts
    members, *codes = np.unravel_index(keys, (count, *sizes))
    members, root = members.astype(np.int32), triangles.columns.by_slot(triangles.root)
    scores = _as_rows(members, np.pad(sums, ((0, 0), (1, 0)))).times(np.zeros(root.shape[:2]), root)
    meat, finest = _summed_squares(members, scores, count)
    if len(sizes) == 1:
        return meat, finest[:, None]
    meat, found = -meat, []
    for clusters, size in zip(codes, sizes, strict=True):
        keys, cells = np.unique(members.astype(np.int64) * size + clusters, return_inverse=True)
        joined = np.column_stack([np.bincount(cells, column) for column in scores.T])
        part, own_counts = _summed_squares((keys // size).astype(np.int32), joined, count)
        meat += part
        found.append(own_counts)
    return meat, np.column_stack(found)


def _as_rows(members: np.ndarray, values: np.ndarray) -> MemberRows:
    return MemberRows(members, np.ascontiguousarray(values.T), np.empty((0, len(members)), np.int32))


def _summed_squares(members: np.ndarray, scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """G / (G - 1) times the sum of s s' over each member's G clusters; and G."""
    sums, clusters = np.zeros((count, packed_size(scores.shape[1]), 2)), np.bincount(members, minlength=count)
    _as_rows(members, scores).add_products(scores[:, 0], None, sums)
    upper = unpacked(sums[..., 0]) * (clusters / np.maximum(clusters - 1, 1))[:, None, None]
    return upper + np.triu(upper, 1).swapaxes(1, 2), clusters
