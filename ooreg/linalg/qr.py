"""Least squares from the R factor of [X y]. R'R is never formed, so the condition number is not squared."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.linalg.factorisation import Aliases, Factorisation, Noise, check_range, inverted
from ooreg.linalg.penalty import Penalty

if TYPE_CHECKING:
    from ooreg.linalg.triangle import Triangle


def qr_factor(triangle: Triangle, columns: Columns, penalty: Penalty, *, reveal: bool) -> Factorisation:
    """Reduce the state to the model's columns, in order, aliasing each that the earlier ones explain."""
    places = np.append(columns.slots, -1)
    root_weight = np.sqrt(triangle.weight)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        stored = np.abs(np.append(columns.centres(triangle.shift, triangle.shape), triangle.shift[-1])) * root_weight
        sizes = np.maximum(np.abs(triangle.lower).max(axis=1)[places], stored)
    check_range(columns, sizes[:-1], sizes[-1])
    rounded = np.sqrt(triangle.squares()[places])
    shift = triangle.means() if columns.intercept else np.zeros_like(triangle.shift)
    r = triangle.shifted(shift).reduced(columns.slots, penalty.root(columns))
    norms, centres = np.linalg.norm(r, axis=0), columns.centres(shift, triangle.shape)
    rounded = np.maximum(rounded, norms)
    noise = Noise.of(
        columns, rounded[:-1], np.hypot(norms[:-1], centres * root_weight), triangle.rounding_error, penalty
    )
    kept = _reveal_rank(r, noise) if reveal else np.ones(len(columns), bool)
    rank, chosen = int(kept.sum()), np.append(kept, False)
    return Factorisation(
        triangle,
        penalty,
        columns.take(kept),
        kept,
        shift,
        centres[kept],
        np.triu(r[:rank, chosen]),
        r[:rank, -1].copy(),
        float(r[rank:, -1] @ r[rank:, -1]),
        norms[chosen],
        float(norms[-1]),
        float(np.max(rounded[chosen] / norms[chosen], initial=1.0)),
        Aliases(columns.take(~kept), r[:rank, :-1][:, ~kept], norms[:-1][~kept], noise),
    )


def _reveal_rank(r: np.ndarray, noise: Noise) -> np.ndarray:
    """Which columns to keep, by the rule of `Noise`. `r` is reflected in place, so that they stay triangular."""
    count = len(r) - 1
    if (np.abs(np.diag(r)[:-1]) > np.maximum(noise.floor, noise.shared)).all():
        # Column j of the inverse is (-v, 1) over the residual's length, so this is the rule for all columns at once.
        with np.errstate(over="ignore", invalid="ignore"):
            if (noise.shared @ np.abs(inverted(r[:-1, :-1])) < 1).all():
                return np.ones(count, bool)
    kept, inverse, rank = np.zeros(count, bool), np.zeros((count, count)), 0
    for j in range(count):
        rest = r[rank : j + 1, j].copy()
        length, combination = np.linalg.norm(rest), inverse[:rank, :rank] @ r[:rank, j]
        if length <= max(noise.floor[j], noise.shared[j] + np.abs(combination) @ noise.shared[kept]):
            continue
        if len(rest) > 1:
            rest[0] += np.copysign(length, rest[0])
            rest /= np.linalg.norm(rest)
            r[rank : j + 1, j:] -= np.outer(2 * rest, rest @ r[rank : j + 1, j:])
        inverse[: rank + 1, rank] = np.append(-combination, 1.0) / r[rank, j]
        kept[j], rank = True, rank + 1
    return kept
