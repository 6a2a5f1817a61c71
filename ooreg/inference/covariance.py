"""Covariances of the coefficients: classical, from the factor alone; or a sandwich, with one more pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.errors import BudgetError, DataError, warn
from ooreg.families.family import Family
from ooreg.linalg.factorisation import UNIT_ROUNDOFF, Factor
from ooreg.optimize.solution import Solution
from ooreg.options import format_bytes
from ooreg.passes.base import Data
from ooreg.passes.groups import group_places
from ooreg.passes.scores import ClusterPass, MeatPass, Scores

# With more sparse slots than this, a row's few entries against the whole matrix beat a product with its root.
_MOST_SLOTS_BY_ROOT = 64


@dataclass(frozen=True)
class Covariance:
    """scale^2 * root @ meat @ root.T, for the kept columns less their `centres`. Without a meat, it is the identity."""

    root: np.ndarray
    meat: np.ndarray | None
    scale: float
    centres: np.ndarray

    def _plain_first_row(self) -> np.ndarray:
        """Undoing the shift changes only the intercept. Without an intercept, the centres are zero."""
        return self.root[:1] - self.centres @ self.root

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """The root, without the scale, for these combinations of the coefficients."""
        return (weights - weights[:, :1] * self.centres) @ self.root

    def matrix(self) -> np.ndarray:
        root = np.vstack([self._plain_first_row(), self.root[1:]]) * self.scale
        matrix = root @ root.T if self.meat is None else root @ self.meat @ root.T
        return matrix if self.meat is None else (matrix + matrix.T) / 2

    def errors(self) -> np.ndarray:
        """NaN where a variance is negative, as a two-way clustered one can be."""
        return self.scale * np.sqrt(np.concatenate([*map(self._variances, (self._plain_first_row(), self.root[1:]))]))

    def _variances(self, rows: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->i", rows, rows)
        if self.meat is None:
            return squares
        variances = np.einsum("ij,ij->i", rows, rows @ self.meat)
        rounding = 1e-12 * squares * np.abs(np.diag(self.meat)).max(initial=0.0)
        return np.where(variances < -rounding, np.nan, np.maximum(variances, 0.0))

    def by_slot(self, slots: np.ndarray, shape: Shape) -> tuple[np.ndarray, bool]:
        """For `quadratic_form`: the shifted covariance by slot, or a root of it, and whether it is a root."""
        root = np.zeros((shape.slots, len(self.root)))
        root[slots] = self.root * self.scale
        if self.meat is None:
            return (root, True) if shape.sparse <= _MOST_SLOTS_BY_ROOT else (root @ root.T, False)
        if shape.sparse <= _MOST_SLOTS_BY_ROOT and np.isfinite(self.meat).all():
            values, vectors = np.linalg.eigh(self.meat)
            if values.min(initial=0.0) >= -1e-12 * values.max(initial=0.0):
                return root @ (vectors * np.sqrt(np.abs(values))), True
        return root @ self.meat @ root.T, False


def _scores(data: Data, solution: Solution, family: Family) -> tuple[Scores, Factor]:
    factor, shape = solution.factor, data.shape
    assert factor is not None
    # Summing raw columns squares the condition number; where that costs digits, they are made orthonormal first.
    whiten = UNIT_ROUNDOFF * factor.condition**2 > (1e-7 if shape.sparse > _MOST_SLOTS_BY_ROOT else 1e-11)
    point = solution.estimate.point(data.columns().slots, shape)
    return Scores(family, point, shape, factor.columns.spread(factor.inverse, shape) if whiten else None), factor


def robust_meat(data: Data, solution: Solution, family: Family, kind: str, *, frequency: bool) -> np.ndarray:
    """For HC0 to HC3, without HC1's factor."""
    scores, factor = _scores(data, solution, family)
    step = MeatPass(scores, frequency)
    if kind in ("HC2", "HC3"):
        bread = Covariance(factor.inverse, None, 1.0, factor.centres).by_slot(factor.columns.slots, data.shape)
        step = MeatPass(scores, frequency, int(kind[2]) - 1, *bread)
    state = data.run(step)
    if state.saturated:
        warn(f"{kind} is undefined, as {state.saturated:,} rows have a leverage of 1 (a level with one row?). Use HC1.")
        return np.full(factor.r.shape, math.nan)
    gram = state.gram.shifted(scores.summed_shift)
    if scores.whitener is not None:
        return gram.symmetric(np.arange(1, len(factor.r) + 1))
    return factor.inverse.T @ gram.symmetric(factor.columns.slots) @ factor.inverse


def check_cluster_budget(shape: Shape, sizes: tuple[int, ...], memory: int) -> None:
    needed = 3 * 8 * sum(sizes) * (shape.slots + 1)
    if needed > max(memory, 1 << 20):
        raise BudgetError(
            f"Scores for {sum(sizes):,} clusters and {shape.slots:,} columns need about {format_bytes(needed)}, "
            "more than "
            f"memory={format_bytes(memory)!r}. Raise memory=, or absorb a large factor by writing it after '|'."
        )


def cluster_meat(
    data: Data, solution: Solution, family: Family, present: list[np.ndarray], memory: int, *, one_correction: bool
) -> np.ndarray:
    """One clustering's meat; or, for two, the sum of theirs less their intersection's (Cameron, Gelbach and Miller).

    Each is scaled by G / (G - 1), for its own number of clusters or, with `one_correction`, for the smallest.
    """
    counts = [int(flags.sum()) for flags in present]
    if min(counts) < 2:
        raise DataError("Clustered standard errors need at least two clusters.")
    scores, factor = _scores(data, solution, family)
    sizes = tuple(map(len, present))
    check_cluster_budget(scores.summed_shape, sizes, memory)
    state = data.run(ClusterPass(scores, sizes, max(memory, 1 << 20)))
    parts = [(sums, count, 1) for sums, count in zip(state.single, counts, strict=True)]
    if len(sizes) == 2:
        pairs = state.pairs()
        parts.append((pairs, len(pairs), -1))
    slots = factor.columns.slots if scores.whitener is None else np.arange(1, len(factor.r) + 1)
    places = group_places(slots, scores.summed_shape.dense)
    meat = np.zeros(factor.r.shape)
    for sums, count, sign in parts:
        count = min(counts) if one_correction else count
        meat += sign * count / (count - 1) * (sums.T @ sums)[np.ix_(places, places)]
    return meat if scores.whitener is not None else factor.inverse.T @ meat @ factor.inverse
