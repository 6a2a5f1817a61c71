"""The meat of robust and clustered covariances, each from one more pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.errors import BudgetError, DataError, count_of, warn
from ooreg.families.family import Family
from ooreg.inference.covariance import MOST_SLOTS_BY_ROOT, Covariance
from ooreg.linalg.factorisation import TEN_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.gram import Gram
from ooreg.linalg.moments import Moments
from ooreg.optimize.least_squares import second_gram, sharpened
from ooreg.optimize.rebasing import can_rebase
from ooreg.optimize.solution import Solution
from ooreg.options import format_bytes
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.groups import group_places
from ooreg.passes.scores import ClusterPass, ClusterSums, MeatPass, SandwichBasis

# Summing the squares of raw columns squares the condition number. Beyond these errors, factors get a second pass in a
# better basis. Other columns are made orthonormal first, which expands sparse ones, and so is put off longer for many.
_MOST_ERROR, _MOST_SPARSE_ERROR = 1e-11, 1e-7
_CLUSTER_STATES = 3
_LEAST_MEMORY = 1 << 20


class _Scored(Derived):
    """The rows, weighted as a meat weights them."""

    def __init__(self, source: Rows, step: MeatPass) -> None:
        super().__init__(source)
        self.weighted, self._step, self.saturated = True, step, 0

    def run(self, step: Pass[S] | None) -> S:
        state = self.source.run(replace(self._step, inner=step))
        self.saturated = state.saturated
        return state.gram


def _basis(rows: Rows, solution: Solution, family: Family) -> tuple[SandwichBasis, Factorisation]:
    assert solution.factorisation is not None
    predictor = solution.estimate.predictor(rows.columns().slots, rows.shape)
    return SandwichBasis(family, predictor, rows.shape, None), solution.factorisation


def robust_meat(
    rows: Rows, solution: Solution, family: Family, kind: str, *, frequency: bool, regressors: np.ndarray | None = None
) -> np.ndarray:
    """For HC0 to HC3, without HC1's factor.

    With instruments, a leverage has the `regressors` on one side and their fitted values on the other, as in AER.
    """
    basis, factorisation = _basis(rows, solution, family)
    error, whitener = UNIT_ROUNDOFF * factorisation.condition**2, None
    if error > (_MOST_SPARSE_ERROR if rows.shape.sparse > MOST_SLOTS_BY_ROOT else _MOST_ERROR):
        whitener = factorisation.columns.spread(factorisation.inverse, rows.shape)
    step = MeatPass(basis if can_rebase(rows) else replace(basis, whitener=whitener), frequency)
    if kind in ("HC2", "HC3"):
        bread = Covariance(factorisation.inverse, None, 1.0, factorisation.centres).by_slot(
            factorisation.columns.slots, rows.shape
        )
        if regressors is not None:
            half = np.zeros((rows.shape.slots,) * 2)
            half[np.ix_(regressors, factorisation.columns.slots)] = factorisation.inverse @ factorisation.inverse.T / 2
            bread = half + half.T, False
        step = MeatPass(step.basis, frequency, int(kind[2]) - 1, *bread)
    scored, is_at_risk, at_any_cost = _Scored(rows, step), error > TEN_DIGITS and can_rebase(rows), whitener is not None
    # The basis that suits the fit's own moments mostly suits the meat's, which then need no first pass.
    moments: Moments | None = (
        second_gram(scored, factorisation.moments, at_any_cost=at_any_cost) if is_at_risk else None
    )
    if moments is None:
        gram: Gram = scored.run(None)
        moments = gram
        if is_at_risk and not scored.saturated:
            moments = sharpened(scored, gram, at_any_cost=at_any_cost) or gram
    if scored.saturated:
        saturated = count_of(scored.saturated, "row has", "rows have")
        warn(f"{kind} is undefined, as {saturated} a leverage of 1 (a level with one row?). Use HC1.")
        return np.full(factorisation.r.shape, math.nan)
    if step.basis.whitener is not None:
        return moments.shifted(step.basis.summed_shift).symmetric(np.arange(1, len(factorisation.r) + 1))
    return moments.shifted(basis.summed_shift).sandwiched(factorisation.columns.slots, factorisation.inverse)


def check_cluster_budget(shape: Shape, sizes: tuple[int, ...], memory: int) -> None:
    needed = _CLUSTER_STATES * 8 * sum(sizes) * (shape.slots + 1)
    if needed > max(memory, _LEAST_MEMORY):
        raise BudgetError(
            f"Scores for {sum(sizes):,} clusters and {shape.slots:,} columns need about {format_bytes(needed)}, "
            "more than "
            f"memory={format_bytes(memory)!r}. Raise memory=, or absorb a large factor by writing it after '|'."
        )


def _cluster_sums(
    rows: Rows, solution: Solution, family: Family, present: list[np.ndarray]
) -> tuple[ClusterSums, np.ndarray]:
    """The scores' sums, and the map to orthonormal columns. Taken before squaring, that keeps their digits."""
    basis, factorisation = _basis(rows, solution, family)
    sizes = tuple(map(len, present))
    check_cluster_budget(rows.shape, sizes, rows.memory)
    root = np.zeros((rows.shape.slots + 1, len(factorisation.r)))
    root[group_places(factorisation.columns.slots, rows.shape.dense)] = factorisation.inverse
    return rows.run(ClusterPass(basis, sizes, max(rows.memory, _LEAST_MEMORY))), root


def cluster_meat(
    rows: Rows, solution: Solution, family: Family, present: list[np.ndarray], *, one_correction: bool
) -> np.ndarray:
    """One clustering's meat; or, for two, the sum of theirs less their intersection's (Cameron, Gelbach and Miller).

    Each is scaled by G / (G - 1), for its own number of clusters or, with `one_correction`, for the smallest.
    """
    counts = [int(flags.sum()) for flags in present]
    if min(counts) < 2:
        raise DataError("Clustered standard errors need at least two clusters.")
    state, root = _cluster_sums(rows, solution, family, present)
    parts = [(sums, count, 1) for sums, count in zip(state.single, counts, strict=True)]
    if len(present) == 2:
        pairs = state.pairs()
        parts.append((pairs, len(pairs), -1))
    meat = np.zeros((root.shape[1],) * 2)
    for sums, count, sign in parts:
        count = min(counts) if one_correction else count
        meat += sign * count / (count - 1) * ((whitened := sums @ root).T @ whitened)
    return meat


def lags_for(given: int | None, periods: int) -> int:
    return math.isqrt(math.isqrt(periods)) if given is None else given


def period_meat(rows: Rows, solution: Solution, family: Family, present: np.ndarray, lags: int | None) -> np.ndarray:
    """Driscoll and Kraay's: Newey and West's estimate from each period's sum of scores, scaled by T / (T - 1)."""
    periods = int(present.sum())
    if periods <= max(1, lags := lags_for(lags, periods)):
        raise DataError(
            f"Driscoll-Kraay errors need more periods than lags, and two at least, but there are {periods:,}."
        )
    state, root = _cluster_sums(rows, solution, family, [present])
    sums = state.single[0][present] @ root
    earlier = sums / 2
    for lag in range(1, lags + 1):
        earlier[lag:] += (1 - lag / (lags + 1)) * sums[:-lag]
    half = sums.T @ earlier
    return periods / (periods - 1) * (half + half.T)
