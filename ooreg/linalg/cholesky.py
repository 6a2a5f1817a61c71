"""Cholesky and LU on the Gram matrix: R'R = X'WX + ridge. No pass of their own, and three p x p matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, lu_factor, lu_solve, solve_triangular

from ooreg.blocks.columns import Columns
from ooreg.linalg.factorisation import Factor, Noise, check_range
from ooreg.passes.gram import Gram

# A pivot below this share of its column's square is within reach of the rounding in the sums.
_LEAST_PIVOT = 1e-10
_BLUR = 1e-12
_BLOCK = 96
# Weighted sums within a factor's levels are added one row at a time, not by panels.
_GROUPED_INFLATION = 10.0
# Where the values are alike, the rounding of such a sum does not average out: it grows with the rows, up to a block's.
_ROWS_PER_ROUNDING, _BLOCK_ROWS = 200, 1 << 16


@dataclass(frozen=True)
class Suspects:
    """Columns that the Gram matrix shows as combinations of earlier ones, to the few digits at which it can tell."""

    slots: np.ndarray
    combinations: np.ndarray
    """A column for each suspect, with its coefficient on each kept column."""
    allowed: np.ndarray
    """How long each one's residual may be, if it is truly aliased."""
    indicators: np.ndarray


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
        sizes[:-1][(sizes[:-1] == 0) & (with_y != 0)] = 1e-300
    check_range(columns, sizes[:-1], sizes[-1])
    gram = gram.shifted(means if columns.intercept else np.zeros_like(means))
    after = gram.squares()[places]
    return gram, float(np.max(before[before > 0] / np.maximum(after, 1e-16 * before)[before > 0], initial=1.0))


def cholesky_factor(
    gram: Gram, columns: Columns, ridge: float, *, weighted: bool = False, rows: float = 0, reveal: bool = True
) -> tuple[Factor, Suspects]:
    """Factor in the columns' order, setting aside each that the earlier ones explain.

    Without `reveal`, the rank is already settled: the diagonal is raised a little if the factorisation would fail.
    """
    rounding = _BLUR * np.abs(gram.squares()[columns.slots]) + 1e-290
    gram, inflation = centred(gram, columns)
    penalties, centres = columns.penalties(ridge), columns.centres(gram.shift, gram.shape)
    norms = np.sqrt(np.maximum(gram.squares()[columns.slots], 0.0) + penalties)
    noise = Noise.of(columns, norms, np.hypot(norms, centres * np.sqrt(gram.weight)), _BLUR, ridge)
    least = np.maximum(_LEAST_PIVOT * norms**2, np.maximum(noise.shared, noise.floor) ** 2) * reveal
    kept, beside, damping = np.ones(len(columns), bool), np.zeros((len(columns), 0)), 0.0
    while True:
        r, xy, yy = gram.products(columns.slots)
        r[np.diag_indices_from(r)] += penalties + damping * (norms**2 + rounding) if damping else penalties
        if not reveal or norms.all():
            failed = len(r) and lapack.dpotrf(r.T, lower=1, overwrite_a=1, clean=1)[1]
            if not failed and (np.diag(r) ** 2 > least).all():
                break
        if reveal:
            r = gram.products(columns.slots).xx
            r[np.diag_indices_from(r)] += penalties
            kept = _factor_skipping(r, least)
            r, beside = np.triu(r[np.ix_(kept, kept)]), np.triu(r)[np.ix_(kept, ~kept)]
            break
        damping = 100 * damping or 1e-14
    z = solve_triangular(r, xy[kept], trans="T", check_finite=False) if len(r) else xy[kept]
    inflation *= _sparse_inflation(gram, columns, weighted, rows)
    residual, y_norm = max(0.0, yy - z @ z), np.sqrt(max(0.0, yy))
    factor = Factor(
        columns.take(kept), kept, gram.shift, centres[kept], r, z, residual, norms[kept], y_norm, True, inflation
    )
    # A column of zeros, or a constant beside an intercept, is exactly zero here and needs no second look.
    doubtful = norms[~kept] > 0
    combinations = factor.solve(beside[:, doubtful]) if doubtful.any() else beside[:, :0]
    own = np.flatnonzero(~kept)[doubtful]
    allowed = np.maximum(noise.floor[own], noise.shared[own] + noise.shared[kept] @ np.abs(combinations))
    return factor, Suspects(columns.slots[own], combinations, allowed, columns.indicators[own])


def _sparse_inflation(gram: Gram, columns: Columns, weighted: bool, rows: float) -> float:
    """Unweighted indicators are summed exactly. Other sparse columns are summed over at least `shares` of the rows."""
    slots = columns.slots[(columns.slots > gram.shape.dense) & (weighted | ~columns.indicators)]
    shares = gram.sums()[slots] / gram.weight * gram.sums()[slots] / np.maximum(gram.squares()[slots], 1e-300)
    longest = shares.max(initial=0.0) * min(rows, _BLOCK_ROWS)
    return max(_GROUPED_INFLATION if weighted and len(slots) else 1.0, longest / _ROWS_PER_ROUNDING)


def _factor_skipping(a: np.ndarray, least: np.ndarray) -> np.ndarray:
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


def exactly_collinear(gram: Gram, factor: Factor, suspects: Suspects) -> bool:
    """Whether counts alone prove every suspect aliased, as they do for nested factors. The rows must be unweighted.

    Cross-products of indicators are then exact integers, so v'Gv = 0 for whole coefficients v is a proof.
    """
    whole = np.round(suspects.combinations)
    used = whole.any(axis=1)
    if not suspects.indicators.all() or not factor.columns.indicators[used].all() or np.abs(whole).max(initial=0) > 16:
        return False
    counts = gram.symmetric(np.concatenate([factor.columns.slots[used], suspects.slots]))
    vectors = np.vstack([-whole[used], np.eye(len(suspects.slots))])
    return not (counts @ vectors).any()


def lu_coefficients(gram: Gram, factor: Factor, ridge: float) -> np.ndarray:
    """The kept columns' coefficients by LU with partial pivoting, on the matrix scaled to a unit diagonal."""
    gram, slots, norms = gram.shifted(factor.shift), factor.columns.slots, factor.norms
    if not len(slots):
        return np.empty(0)
    matrix, products = gram.symmetric(slots), gram.with_response()[slots]
    del gram
    matrix[np.diag_indices_from(matrix)] += factor.columns.penalties(ridge)
    matrix /= norms
    matrix /= norms[:, None]
    return lu_solve(lu_factor(matrix.T, overwrite_a=True), products / norms) / norms
