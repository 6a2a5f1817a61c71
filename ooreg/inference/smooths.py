"""Each smooth of a fit: its slots, its degrees of freedom and test, and its curve."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ooreg.design.design import Design
from ooreg.design.formula import term_label
from ooreg.design.smooth_terms import is_smooth_term, smooth_settings
from ooreg.design.smooths import Smooth
from ooreg.design.syntax import Node
from ooreg.inference.record import Record
from ooreg.inference.statistics import f_test
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.penalty import Penalties

SMOOTH_COLUMNS = ("edf", "ref_df", "statistic", "pvalue")
_LEAST_EIGENVALUE = 1e-14
"""Of the largest. A direction with less variance than this cannot be tested."""


class SmoothPart(NamedTuple):
    """A smooth; or, with a factor for `by`, its curve in one level."""

    name: str
    node: Node
    smooth: Smooth
    slots: np.ndarray


def smooth_parts(design: Design) -> list[SmoothPart]:
    parts = []
    for term in (term for term in design.terms if is_smooth_term(term.term)):
        node, name = term.variables[0].node, term_label(term.term)
        levels = term.variables[-1].levels
        slots = design.first_slot(term) + np.arange(term.size).reshape(-1, term.cells).T
        names = [name] if levels is None else [f"{name}[{label}]" for label in levels.labels]
        parts += [SmoothPart(own, node, design.transforms[node.text], slots[code]) for code, own in enumerate(names)]
    return parts


def penalties_of(parts: Iterable[SmoothPart], slots: int) -> Penalties:
    """A multiplier for each margin of each part."""
    own = [
        (part.slots, row)
        for part in parts
        if not smooth_settings(part.node).is_fixed
        for row in part.smooth.penalties()
    ]
    diagonals = np.zeros((len(own), slots))
    for diagonal, (places, row) in zip(diagonals, own, strict=True):
        diagonal[places] = row
    return Penalties(diagonals)


def _places(part: SmoothPart, kept_slots: np.ndarray) -> np.ndarray:
    """Where its columns stand among those that are not aliased."""
    return np.flatnonzero(np.isin(kept_slots, part.slots))


class Shrinkage(NamedTuple):
    """With F = (X'WX + P)^-1 X'WX, by kept column."""

    inverse: np.ndarray
    """Of X'WX + P."""
    penalty: np.ndarray
    edf: np.ndarray
    """The diagonal of F."""
    ref_df: np.ndarray
    """That of 2F - FF, which allows for the bias of smoothing."""

    @classmethod
    def of(cls, factorisation: Factorisation) -> Shrinkage:
        inverse = factorisation.inverse @ factorisation.inverse.T
        penalty = factorisation.penalty.diagonal(factorisation.columns)
        twice = np.einsum("ij,ij,j->i", inverse, inverse, penalty)
        return cls(inverse, penalty, 1 - np.diag(inverse) * penalty, 1 - penalty * twice)


def smooth_table(
    parts: Iterable[SmoothPart],
    factorisation: Factorisation,
    shrinkage: Shrinkage,
    coef: np.ndarray,
    dispersion: float,
    test_df: float,
) -> dict[str, tuple[float, ...]]:
    """`SMOOTH_COLUMNS` for each part that has rows."""
    table, slots = dict[str, tuple[float, ...]](), factorisation.columns.slots
    moments = factorisation.moments.shifted(np.zeros_like(factorisation.shift))
    for part in parts:
        if len(own := _places(part, slots)):
            edf, ref_df = float(shrinkage.edf[own].sum()), float(shrinkage.ref_df[own].sum())
            if shrinkage.penalty[own].all():
                ref_df, test = len(own), _variance_test(own, shrinkage, coef, dispersion, test_df)
            else:
                root = _root(moments.symmetric(slots[own]))
                variance = root @ shrinkage.inverse[np.ix_(own, own)] @ root.T * dispersion
                test = _test(root @ coef[own], variance, ref_df, test_df)
            table[part.name] = (edf, float(ref_df), *test)
    return table


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T


def _variance_test(
    own: np.ndarray, shrinkage: Shrinkage, coef: np.ndarray, dispersion: float, test_df: float
) -> tuple[float, float]:
    """For a smooth that its penalty can shrink to zero, as a cyclic one: Wood's (2013) test of a random effect.

    Its statistic is a weighted sum of chi-squared variables, whose tail is taken by Satterthwaite's approximation.
    """
    rows = shrinkage.inverse[own]
    root = np.linalg.inv(np.linalg.cholesky(rows[:, own]))
    weights = np.linalg.eigvalsh(root @ (rows[:, own] - (rows * shrinkage.penalty) @ rows.T) @ root.T).clip(0)
    if not weights.any() or not dispersion > 0:
        return math.nan, math.nan
    statistic, total = float(np.sum((root @ coef[own]) ** 2)) / dispersion, float(weights.sum())
    test = f_test(statistic / total, total**2 / float(weights @ weights), test_df)
    return statistic if test_df == math.inf else statistic / len(own), test.pvalue


def _test(values: np.ndarray, variance: np.ndarray, rank: float, test_df: float) -> tuple[float, float]:
    """Wood's (2013) test that a smooth is zero: Wald's, in the `rank` directions in which its values vary most.

    For a fractional rank his statistic has a term of arbitrary sign, which is left out here. Its distribution is taken
    as the chi-squared or F that has the same mean and variance.
    """
    if not np.isfinite(variance).all() or not variance.any():
        return math.nan, math.nan
    spreads, vectors = np.linalg.eigh(variance)
    usable = np.flatnonzero(spreads > _LEAST_EIGENVALUE * spreads[-1])[::-1]
    rank = min(max(rank, 1.0), len(usable))
    statistic = (values @ vectors[:, usable]) ** 2 / spreads[usable] @ np.clip(rank - np.arange(len(usable)), 0, 1)
    test = f_test(float(statistic) / rank, rank, test_df)
    return test.statistic, test.pvalue


def curve_of(record: Record, part: SmoothPart, variables: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A smooth's values at these points, and their standard errors (NaN without a covariance)."""
    slots = record.coding.slots[record.estimate.kept]
    own = _places(part, slots)
    columns = np.transpose(part.smooth.apply(*variables))[:, np.searchsorted(part.slots, slots[own])]
    if (covariance := record.covariance) is None:
        return columns @ record.estimate.coef[own], np.full(len(columns), math.nan)
    root = np.linalg.qr(covariance.root[own].T).R.T
    return columns @ record.estimate.coef[own], covariance.scale * np.linalg.norm(columns @ root, axis=1)
