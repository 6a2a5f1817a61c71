"""Separation that shows in counts: a level, or a column that is never negative, with only one outcome.

The likelihood is greatest where its rows are fitted perfectly, so they tell nothing about the other coefficients. Those
are fitted without them, at Newton's usual speed, and the separated ones are then set far enough out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.families.family import Family
from ooreg.linalg.factorisation import Factorisation
from ooreg.optimize.objective import Objective
from ooreg.optimize.separation import moving_columns
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.one_sided import DistancePass, ExcludingPass, Sides
from ooreg.passes.predictor import Predictor

_NEGLIGIBLE_MEAN, _FARTHEST = 1e-12, 1e6
"""How near the separated rows' means come to their responses, as far as a predictor of this size takes them."""
_OUTSIDE_SPAN = 1e-6


class Excluding(Derived):
    def __init__(self, source: Rows, slots: np.ndarray) -> None:
        super().__init__(source)
        self.slots = slots

    def run(self, step: Pass[S]) -> S:
        return self.source.run(ExcludingPass(step, self.slots))


@dataclass(frozen=True)
class Exclusion:
    objective: Objective
    """Of all the rows."""
    rows: Excluding
    direction: np.ndarray
    """A step that moves the separated rows alone, toward their responses."""

    @classmethod
    def of(cls, objective: Objective, factorisation: Factorisation, sides: Sides) -> Exclusion | None:
        """`factorisation` is of the objective's columns, under any positive weights."""
        moments, columns = factorisation.moments.shifted(factorisation.shift), factorisation.columns
        slots = np.flatnonzero((sides.flags[0] != sides.flags[1]) & (moments.squares()[:-1] > 0))
        if not len(slots):
            return None
        products = moments.symmetric(np.append(columns.slots, slots))[:, len(columns) :]
        z, squares = factorisation.solve_transposed(products[: len(columns)]), np.diag(products[len(columns) :])
        in_span = np.abs(squares - np.einsum("ij,ij->j", z, z)) <= _OUTSIDE_SPAN * squares
        direction = factorisation.solve(z @ (np.where(sides.flags[0, slots], 1.0, -1.0) * in_span))
        return cls(objective, Excluding(objective.rows, slots[in_span]), direction) if in_span.any() else None

    @property
    def separated(self) -> np.ndarray:
        return moving_columns(self.objective, self.direction)

    def restored(self, solution: Solution, rank: Factorisation) -> Solution:
        """From the solution on the other rows, and the factorisation that decided their rank."""
        objective, inner, shape = self.objective, solution.factorisation, self.rows.shape
        assert inner is not None
        columns, fitted = objective.columns, solution.estimate.kept[objective.kept]
        null = rank.null_space()[np.ix_(objective.kept, objective.kept[~rank.kept])]
        centres = columns.centres(inner.shift, shape)
        null[:1] += centres @ null
        direction = Predictor(columns.spread(null @ self.direction[~fitted], shape), solution.estimate.shift)
        predictor = solution.estimate.predictor(self.rows.columns().slots, shape)
        step = DistancePass(self.rows.slots, predictor, direction, _ends(objective.family))
        coef = (predictor.coef + objective.rows.run(step).helps * direction.coef)[columns.slots]

        # Each freed column keeps the information of one row that is fitted so well.
        pivots, count = math.sqrt(_NEGLIGIBLE_MEAN) * objective.scales.reach[~fitted], len(columns)
        r, inverse, z = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
        r[np.ix_(fitted, fitted)], inverse[np.ix_(fitted, fitted)], z[fitted] = inner.r, inner.inverse, inner.z
        r[np.ix_(fitted, ~fitted)], r[~fitted, ~fitted], inverse[:, ~fitted] = (
            -inner.r @ null[fitted],
            pivots,
            null / pivots,
        )
        norms, kept = np.linalg.norm(r, axis=0), np.ones(count, bool)
        whole = replace(
            inner, columns=columns, kept=kept, centres=centres, r=r, z=z, norms=norms, known_inverse=inverse
        )
        estimate = Estimate.from_shifted(columns, objective.kept, coef, inner.shift, shape)
        return replace(solution, estimate=estimate, factorisation=whole)


def _ends(family: Family) -> tuple[float, float]:
    means = np.array([_NEGLIGIBLE_MEAN, 1 - _NEGLIGIBLE_MEAN])
    least, greatest = family.link.predictor(means).clip(-_FARTHEST, _FARTHEST).tolist()
    return least, greatest
