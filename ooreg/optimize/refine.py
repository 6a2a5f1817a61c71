"""Iterative refinement by the corrected semi-normal equations (Björck, 1987): R'R d = X'W(y - X b), b += d.

One pass a step. The residual, its products and b itself are in double-double, so the limit is the exact solution
for the data as stored, and each step multiplies the error by about `Factor.contraction`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.exact import Exact
from ooreg.linalg.cholesky import Suspects
from ooreg.linalg.factorisation import Factor, inverted
from ooreg.optimize.solution import Estimate
from ooreg.passes.base import Data
from ooreg.passes.residual import ResidualPass, WhitenedPass

_MOST_STEPS = 12
_SAFETY = 30.0


@dataclass(frozen=True)
class Refined:
    estimate: Estimate
    rss: float
    reached: bool


def refine(data: Data, factor: Factor, estimate: Estimate, ridge: float, target: float) -> Refined:
    """Refine until the next step would change no coefficient by more than `target`, relatively."""
    columns, shape = factor.columns, data.shape
    penalties, spreads = columns.penalties(ridge), row_norms(factor)
    coef, previous = Exact.of(estimate.coef), math.inf
    for _ in range(_MOST_STEPS):
        by_slot = Exact(columns.spread(coef.high, shape), columns.spread(coef.low, shape))
        z, squares = _projected(data, factor, ResidualPass(by_slot), coef.times(-penalties))
        size = float(np.linalg.norm(z))
        penalised = max(0.0, squares + penalties @ coef.high**2 - size**2)
        step = Exact.of(factor.solve(z))
        if columns.intercept:
            step.high[0], step.low[0] = step.part(0).plus(step.times(-factor.centres).total())
        previous_coef, coef = coef, coef.plus(step)
        # With a penalty, the RSS changes at first order in the step, by what the penalty gives up.
        rss = (
            max(0.0, squares - size**2 - penalties @ (step.high * (coef.high + previous_coef.high)))
            if ridge
            else penalised
        )
        left = size * min(1.0, _SAFETY * factor.contraction)
        scales = np.maximum(np.abs(coef.high), 1e-3 * spreads * math.sqrt(rss / max(1, data.rows or 1)))
        settled = (left * spreads <= target * scales).all() and left * size <= 100 * target * rss
        if settled or left <= 1e-28 * factor.y_norm or size > previous / 2:
            break
        previous = size
    level = coef.part(0).plus(coef.times(factor.centres).total()).high if columns.intercept else 0.0
    reached = settled or size <= 1e-15 * factor.y_norm or (size * spreads <= 1e-7 * scales).all()
    return Refined(Estimate(estimate.kept, coef.high, estimate.shift, float(level)), rss, bool(reached))


def polished(data: Data, factor: Factor) -> Factor:
    """A factor whose inverse is right to the last digits, for the standard errors.

    X times the inverse should be orthonormal. What it lacks of that is well conditioned, and is divided out.
    """
    by_column = factor.inverse.T
    basis = Exact.of(np.ascontiguousarray(factor.columns.spread(factor.inverse, data.shape).T))
    basis.high[:, 0], basis.low[:, 0] = basis.part(np.s_[:, 0]).plus(Exact.of(by_column).times(-factor.centres).total())
    correction = np.linalg.cholesky(data.run(WhitenedPass(basis)).values).T
    return replace(factor, known_inverse=factor.inverse @ inverted(correction))


def row_norms(factor: Factor) -> np.ndarray:
    """The standard errors that a residual deviation of 1 would give."""
    norms = np.sqrt(np.einsum("ij,ij->i", factor.inverse, factor.inverse))
    if factor.columns.intercept:
        norms[0] = np.linalg.norm(factor.inverse[0] - factor.centres @ factor.inverse)
    return norms


def _projected(data: Data, factor: Factor, step: ResidualPass, extra: Exact | None = None) -> tuple[np.ndarray, float]:
    """The residual's part within the kept columns, in orthonormal coordinates, and its whole sum of squares."""
    sums = data.run(step)
    whole = Exact(sums.high, sums.low)
    gradient = whole.part(factor.columns.slots).plus(whole.part(0).times(-factor.centres))
    return factor.solve_transposed((gradient if extra is None else gradient.plus(extra)).high), float(sums.high[-1])


def truly_aliased(data: Data, factor: Factor, suspects: Suspects) -> bool:
    """Check every suspect in one pass, at the data's own precision, by a random combination of their residuals."""
    count = len(suspects.slots)
    random = np.random.default_rng(0)
    mixture = random.choice([-1.0, 1.0], count) * random.uniform(0.5, 1.0, count) / suspects.allowed
    coef = factor.columns.spread(-suspects.combinations @ mixture, data.shape)
    coef[suspects.slots] = mixture
    coef[0] -= factor.shift[:-1] @ coef[1 : len(factor.shift)]
    z, squares = _projected(data, factor, ResidualPass(Exact.of(coef), with_response=False))
    return bool(squares - z @ z <= count and squares <= 1e6 * count)
