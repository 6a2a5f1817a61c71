"""Cholesky and LU on the Gram matrix: R'R = X'WX + penalty. No pass of their own, and three p x p matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.linalg import lapack, lu_factor, lu_solve, solve_triangular

from ooreg.blocks.columns import Columns
from ooreg.linalg.factorisation import ROUNDING, TINY, UNIT_ROUNDOFF, Aliases, Factorisation, Noise, check_range
from ooreg.linalg.penalty import Penalty

if TYPE_CHECKING:
    from ooreg.linalg.gram import Gram

# A pivot below this share of its column's square is within reach of the rounding in the sums.
_LEAST_PIVOT = 1e-10
# With the rank settled, a factorisation that fails is tried again with this share added to the diagonal, then more.
_FIRST_DAMPING, _DAMPING_GROWTH = 1e-14, 100
_MOST_WHOLE_COEFFICIENT = 16
"""Small enough that its products with counts stay exact."""
_BLOCK = 96
# Weighted sums within a factor's levels are added one row at a time, not by panels.
_GROUPED_INFLATION = 10.0
# Where the values are alike, the rounding of such a sum does not average out: it grows with the rows, up to a block's.
_ROWS_PER_ROUNDING, _BLOCK_ROWS = 200, 1 << 17


def centred(gram: Gram, columns: Columns) -> tuple[Gram, float]:
    """The state about its means (about zero without an intercept), and the cancellation in moving it there."""
    places = np.append(columns.slots, -1)
    before = gram.squares()[places]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        means = gram.means()
        stored = np.append(columns.centres(gram.shift, gram.shape), gram.shift[-1])
        # A square that underflowed is zero, but the column's plain sums still show it.
        sums = gram.sums()[places]
        sizes = np.maximum(np.sqrt(before), np.abs(stored) * np.sqrt(gram.weight) + np.abs(sums) / np.sqrt(gram.weight))
        with_y = gram.with_response()[columns.slots]
        sizes[:-1][(sizes[:-1] == 0) & (with_y != 0)] = TINY
    check_range(columns, sizes[:-1], sizes[-1])
    gram = gram.shifted(means if columns.intercept else np.zeros_like(means))
    after = gram.squares()[places]
    return gram, float(np.max(before[before > 0] / np.maximum(after, UNIT_ROUNDOFF * before)[before > 0], initial=1.0))


def cholesky_factor(
    summed: Gram, columns: Columns, penalty: Penalty, *, reveal: bool, weighted: bool, rows: float
) -> Factorisation:
    gram, inflation = centred(summed, columns)
    centres = columns.centres(gram.shift, gram.shape)
    norms = np.sqrt(np.maximum(gram.squares()[columns.slots], 0.0) + penalty.diagonal(columns))
    noise = Noise.of(columns, norms, np.hypot(norms, centres * np.sqrt(gram.weight)), ROUNDING, penalty)

    def matrix() -> np.ndarray:
        return penalty.add_to(gram.products(columns.slots).xx, columns)

    if reveal:
        least = np.maximum(_LEAST_PIVOT * norms**2, np.maximum(noise.shared, noise.floor) ** 2)
        r, kept, beside = _revealing(matrix, least, may_be_whole=bool(norms.all()))
    else:
        r = _damped(matrix, norms**2 + ROUNDING * np.abs(summed.squares()[columns.slots]) + TINY)
        kept, beside = np.ones(len(columns), bool), np.zeros((len(columns), 0))
    xy, yy = gram.with_response()[columns.slots[kept]], float(gram.head[-1, -1])
    z = solve_triangular(r, xy, trans="T", check_finite=False) if len(r) else xy
    return Factorisation(
        summed,
        penalty,
        columns.take(kept),
        kept,
        gram.shift,
        centres[kept],
        r,
        z,
        max(0.0, yy - z @ z),
        norms[kept],
        np.sqrt(max(0.0, yy)),
        inflation * sparse_inflation(gram, columns, weighted, rows),
        Aliases(columns.take(~kept), beside, norms[~kept], noise),
    )


def _factors_in_place(matrix: np.ndarray, least: np.ndarray | float) -> bool:
    failed = len(matrix) and lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=1)[1]
    return not failed and bool((np.diag(matrix) ** 2 > least).all())


def _revealing(
    matrix: Callable[[], np.ndarray], least: np.ndarray, *, may_be_whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, which columns it keeps, and the part of the others. LAPACK is quicker, and serves if none is set aside."""
    if may_be_whole and _factors_in_place(r := matrix(), least):
        return r, np.ones(len(r), bool), np.zeros((len(r), 0))
    kept = factor_skipping(r := matrix(), least)
    return np.triu(r[np.ix_(kept, kept)]), kept, np.triu(r)[np.ix_(kept, ~kept)]


def _damped(matrix: Callable[[], np.ndarray], sizes: np.ndarray) -> np.ndarray:
    r, damping = matrix(), _FIRST_DAMPING
    while not _factors_in_place(r, 0.0):
        r = matrix()
        r[np.diag_indices_from(r)] += damping * sizes
        damping *= _DAMPING_GROWTH
    return r


def sparse_inflation(gram: Gram, columns: Columns, weighted: bool, rows: float) -> float:
    """Unweighted indicators are summed exactly. Other sparse columns are summed over at least `shares` of the rows."""
    slots = columns.slots[(columns.slots > gram.shape.dense) & (weighted | ~columns.indicators)]
    shares = gram.sums()[slots] / gram.weight * gram.sums()[slots] / np.maximum(gram.squares()[slots], TINY)
    longest = shares.max(initial=0.0) * min(rows, _BLOCK_ROWS)
    return max(_GROUPED_INFLATION if weighted and len(slots) else 1.0, longest / _ROWS_PER_ROUNDING)


def factor_skipping(a: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Blocked Cholesky in the upper triangle, which leaves a row of zeros where a pivot is at most `least`."""
    kept = np.ones(len(a), bool)
    for start in range(0, len(a), _BLOCK):
        stop = min(start + _BLOCK, len(a))
        a[start:stop, start:] -= a[:start, start:stop].T @ a[:start, start:]
        for j in range(start, stop):
            row = a[j, j:] - a[start:j, j] @ a[start:j, j:]
            kept[j] = row[0] > least[j]
            a[j, j:] = row / np.sqrt(row[0]) if kept[j] else 0.0
    return kept


def exactly_collinear(factorisation: Factorisation) -> bool:
    """Whether counts alone prove every suspect aliased, as they do for nested factors. The rows must be unweighted.

    Cross-products of indicators are then exact integers, so v'Gv = 0 for whole coefficients v is a proof.
    """
    suspects = factorisation.aliases.columns.take(factorisation.suspects)
    whole = np.round(factorisation.dependencies(factorisation.suspects)[0])
    is_used = np.count_nonzero(whole, axis=1) > 0
    used = factorisation.columns.take(is_used)
    if not (suspects.indicators.all() and used.indicators.all()) or (np.abs(whole) > _MOST_WHOLE_COEFFICIENT).any():
        return False
    counts = factorisation.moments.symmetric(np.concatenate([used.slots, suspects.slots]))
    return not (counts @ np.vstack([-whole[is_used], np.eye(len(suspects))])).any()


def lu_coefficients(factorisation: Factorisation) -> np.ndarray:
    """The kept columns' coefficients by LU with partial pivoting, on the Gram matrix scaled to a unit diagonal."""
    gram = cast("Gram", factorisation.moments.shifted(factorisation.shift))
    columns, norms = factorisation.columns, factorisation.norms
    if not len(columns):
        return np.empty(0)
    matrix = factorisation.penalty.add_to(gram.symmetric(columns.slots), columns)
    matrix /= norms
    matrix /= norms[:, None]
    return lu_solve(lu_factor(matrix.T, overwrite_a=True), gram.with_response()[columns.slots] / norms) / norms
