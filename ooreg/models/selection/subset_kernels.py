"""Branch and bound over the tree of dropped columns (Gatu and Kontoghiorghes, 2006), on triangular factors.

A node holds the R factor of its free columns and y, with its fixed columns swept out. Its leading columns give one
subset of each size. Its j-th child drops free column j and fixes those before it, and no subset below that child can
beat the RSS after the drop. Sorting each node's columns by that RSS puts the strongest bounds on the largest subtrees.
"""

from __future__ import annotations

import numpy as np

from ooreg.blocks.jit import inner_kernel, kernel


@inner_kernel
def _triangularise(a: np.ndarray, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows - 1, j, -1):
            if a[i, j] != 0.0:
                length = np.sqrt(a[j, j] ** 2 + a[i, j] ** 2)
                cosine, sine = a[j, j] / length, a[i, j] / length
                for k in range(j, columns):
                    a[j, k], a[i, k] = cosine * a[j, k] + sine * a[i, k], cosine * a[i, k] - sine * a[j, k]
                a[i, j] = 0.0


@kernel
def open_node(
    r: np.ndarray, order: np.ndarray, fixed: int, free: int, bounds: np.ndarray, best: np.ndarray, members: np.ndarray
) -> None:
    """Sort a node's free columns, note its children's bounds, and record any subset that is the best of its size."""
    row, losses = np.empty(free), np.empty(free)
    for i in range(free):  # Row i of the inverse gives the loss from dropping column i.
        for k in range(i, free):
            row[k] = 1.0 if k == i else 0.0
        coefficient = squares = 0.0
        for j in range(i, free):
            value = row[j] / r[j, j]
            coefficient, squares = coefficient + value * r[j, free], squares + value * value
            for k in range(j + 1, free):
                row[k] -= value * r[j, k]
        losses[i] = coefficient**2 / squares
    for i in range(1, free):
        j = i
        while j > 0 and losses[j] > losses[j - 1]:
            losses[j], losses[j - 1] = losses[j - 1], losses[j]
            order[fixed + j], order[fixed + j - 1] = order[fixed + j - 1], order[fixed + j]
            for k in range(i + 1):
                r[k, j], r[k, j - 1] = r[k, j - 1], r[k, j]
            j -= 1
    _triangularise(r, free, free + 1)
    rss = whole = r[free, free] ** 2
    for j in range(free - 1, -1, -1):
        bounds[j], size = whole + losses[j], fixed + j + 1
        if size < len(best) and rss < best[size]:
            best[size] = rss
            for k in range(size):
                members[size, k] = order[k]
        rss += r[j, free] ** 2


@kernel
def search(
    factors: np.ndarray,
    orders: np.ndarray,
    bounds: np.ndarray,
    places: np.ndarray,
    depth: int,
    best: np.ndarray,
    members: np.ndarray,
    effort: float,
) -> int:
    """Go on from `depth` for about `effort` multiplications, and return the depth reached: -1 at the end.

    For each depth, `places` holds the node's fixed columns, its free columns and the next child to visit.
    """
    while depth >= 0 and effort > 0:
        fixed, free, child = places[depth, 0], places[depth, 1], places[depth, 2]
        if child < 0:
            depth -= 1
            continue
        places[depth, 2] -= 1
        if fixed + child + 1 >= len(best) or bounds[depth, child] >= best[fixed + child + 1]:
            continue
        left, below = free - child - 1, depth + 1
        for i in range(left + 2):
            for k in range(left + 1):
                factors[below, i, k] = factors[depth, child + i, child + 1 + k]
        _triangularise(factors[below], left + 2, left + 1)
        for k in range(fixed + free - 1):
            orders[below, k] = orders[depth, k + (k >= fixed + child)]
        places[below, 0], places[below, 1], places[below, 2] = fixed + child, left, left - 2
        open_node(factors[below], orders[below], fixed + child, left, bounds[below], best, members)
        depth, effort = below, effort - left**3 - 1000
    return depth
