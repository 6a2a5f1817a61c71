"""Iterative refinement by the corrected semi-normal equations (Björck, 1987): R'R d = X'W(y - X b), b += d.

One pass a step. The residual, its products and b itself are in double-double, so the limit is the exact solution
for the data as stored, and each step multiplies the error by about `Factorisation.contraction`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.exact import Exact
from ooreg.linalg.factorisation import Factorisation, inverted
from ooreg.optimize.solution import Estimate
from ooreg.passes.base import Rows
from ooreg.passes.residual import ResidualPass, WhitenedPass

_MOST_STEPS = 12
_SAFETY = 30.0
"""A margin on the estimate of the contraction."""
_LEAST_SCALE = 1e-3
"""A coefficient is judged against its own size, or this share of its standard error."""
_RSS_SLACK = 100
_EXHAUSTED, _ROUNDED = 1e-28, 1e-15
"""Steps below these shares of the response's norm are beyond double-double, and beyond the data's own digits."""
_GOOD_ENOUGH = 1e-7
_MOST_PROJECTED = 1e6
"""A residual with more than this many times its allowed squares loses their digits in being projected."""


@dataclass(frozen=True)
class Refined:
    estimate: Estimate
    rss: float
    reached: bool


def refine(rows: Rows, factorisation: Factorisation, estimate: Estimate, target: float) -> Refined:
    """Refine until the next step would change no coefficient by more than `target`, relatively."""
    columns, shape = factorisation.columns, rows.shape
    penalties, spreads = factorisation.penalty.diagonal(columns), row_norms(factorisation)
    coef, previous = Exact.of(estimate.coef), math.inf
    for _ in range(_MOST_STEPS):
        by_slot = Exact(columns.spread(coef.high, shape), columns.spread(coef.low, shape))
        z, squares = _projected(rows, factorisation, ResidualPass(by_slot), coef.times(-penalties))
        size = float(np.linalg.norm(z))
        step = Exact.of(factorisation.solve(z))
        if columns.intercept:
            step.high[0], step.low[0] = step.part(0).plus(step.times(-factorisation.centres).total())
        previous_coef, coef = coef, coef.plus(step)
        # With a penalty, the RSS changes at first order in the step, by what the penalty gives up.
        rss = max(0.0, squares - size**2 - penalties @ (step.high * (coef.high + previous_coef.high)))
        left = size * min(1.0, _SAFETY * factorisation.contraction)
        scales = np.maximum(np.abs(coef.high), _LEAST_SCALE * spreads * math.sqrt(rss / rows.count))
        settled = (left * spreads <= target * scales).all() and left * size <= _RSS_SLACK * target * rss
        settled = settled or left <= _EXHAUSTED * factorisation.y_norm
        if settled or size > previous / 2:
            break
        previous = size
    central = coef.part(0).plus(coef.times(factorisation.centres).total()).high if columns.intercept else 0.0
    reached = settled or size <= _ROUNDED * factorisation.y_norm or (size * spreads <= _GOOD_ENOUGH * scales).all()
    return Refined(Estimate(estimate.kept, coef.high, estimate.shift, float(central)), rss, bool(reached))


def polished(rows: Rows, factorisation: Factorisation) -> Factorisation:
    """A factor whose inverse is right to the last digits, for the standard errors.

    X times the inverse should be orthonormal. What it lacks of that is well conditioned, and is divided out.
    """
    by_column = factorisation.inverse.T
    basis = Exact.of(np.ascontiguousarray(factorisation.columns.spread(factorisation.inverse, rows.shape).T))
    basis.high[:, 0], basis.low[:, 0] = basis.part(np.s_[:, 0]).plus(
        Exact.of(by_column).times(-factorisation.centres).total()
    )
    correction = np.linalg.cholesky(rows.run(WhitenedPass(basis)).values).T
    return replace(factorisation, known_inverse=factorisation.inverse @ inverted(correction))


def row_norms(factorisation: Factorisation) -> np.ndarray:
    """The standard errors that a residual deviation of 1 would give."""
    norms = np.sqrt(np.einsum("ij,ij->i", factorisation.inverse, factorisation.inverse))
    if factorisation.columns.intercept:
        norms[0] = np.linalg.norm(factorisation.inverse[0] - factorisation.centres @ factorisation.inverse)
    return norms


def _projected(
    rows: Rows, factorisation: Factorisation, step: ResidualPass, extra: Exact | None = None
) -> tuple[np.ndarray, float]:
    """The residual's part within the kept columns, in orthonormal coordinates, and its whole sum of squares."""
    sums = rows.run(step)
    whole = Exact(sums.high, sums.low)
    gradient = whole.part(factorisation.columns.slots).plus(whole.part(0).times(-factorisation.centres))
    return factorisation.solve_transposed((gradient if extra is None else gradient.plus(extra)).high), float(
        sums.high[-1]
    )


def truly_aliased(rows: Rows, factorisation: Factorisation) -> bool:
    """Check every suspect in one pass, at the data's own precision, by a random combination of their residuals."""
    combinations, allowed = factorisation.dependencies(factorisation.suspects)
    count = len(allowed)
    random = np.random.default_rng(0)
    mixture = random.choice([-1.0, 1.0], count) * random.uniform(0.5, 1.0, count) / allowed
    coef = factorisation.columns.spread(-combinations @ mixture, rows.shape)
    coef[factorisation.aliases.columns.slots[factorisation.suspects]] = mixture
    coef[0] -= factorisation.shift[:-1] @ coef[1 : len(factorisation.shift)]
    z, squares = _projected(rows, factorisation, ResidualPass(Exact.of(coef), with_response=False))
    return bool(squares - z @ z <= count and squares <= _MOST_PROJECTED * count)
