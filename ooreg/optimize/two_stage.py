"""Two-stage least squares, from one R factor of the regressors and instruments together.

Each regression here is an ordinary one on recombined rows, whose moments follow from that factor. The second stage's
response is y less the slopes times the first stages' residuals. That leaves its coefficients as they are, and makes its
residuals the model's own, so every covariance of least squares applies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import DataError, count_of, listing
from ooreg.linalg.penalty import NO_PENALTY
from ooreg.linalg.triangle import Triangle
from ooreg.optimize.least_squares import factorise, method_of, solve_moments
from ooreg.optimize.solution import Solution
from ooreg.passes.base import Rows
from ooreg.passes.predictor import Predictor
from ooreg.passes.recombined import Recombination, Recombined

_UNEXPLAINED = 1e-7
"""Instruments that explain less than this share of a column do not identify it. It is R's tolerance."""


class Regression(NamedTuple):
    rows: Recombined
    solution: Solution


@dataclass(frozen=True)
class TwoStage:
    """The rows' columns are the exogenous regressors, then the instruments, then the endogenous regressors."""

    rows: Rows
    triangle: Triangle
    solver: str
    exogenous: np.ndarray
    instruments: np.ndarray
    endogenous: np.ndarray
    """All three are positions among the columns."""

    def first_stage(self, position: int) -> Regression:
        response = Recombination((), self._column(position), keeps_response=False)
        return self._regress(response, np.append(self.exogenous, self.instruments))

    def second_stage(self, firsts: Sequence[Regression]) -> Regression:
        """Its added columns are the first stages' fitted values, and then the endogenous regressors themselves."""
        fitted, actual = self._fitted(firsts), list(map(self._column, self.endogenous))
        plain = self._regress(self._adding([*fitted, *actual]), self.exogenous, len(fitted))
        self._check_identified(plain.solution.estimate.kept, firsts)
        slopes = np.zeros(len(plain.solution.estimate.kept))
        slopes[plain.solution.estimate.kept] = plain.solution.estimate.coef
        gaps = [ours.coef - theirs.coef for ours, theirs in zip(fitted, actual, strict=True)]
        response = Predictor(slopes[len(self.exogenous) :] @ np.array(gaps), self.triangle.shift[:-1])
        rows, solution = self._regress(
            replace(plain.rows.recombination, response=response), self.exogenous, len(fitted)
        )
        return Regression(rows, replace(solution, null_deviance=plain.solution.null_deviance, explained=None))

    def augmented(self, firsts: Sequence[Regression]) -> Regression:
        """For Wu and Hausman's test: y on the regressors, and then the first stages' fitted values."""
        return self._regress(
            self._adding(self._fitted(firsts)), np.append(self.exogenous, self.endogenous), len(firsts)
        )

    def unexplained_by_instruments(self, second: Regression) -> float:
        """The sum of squares that the instruments leave of the model's residuals."""
        response = replace(second.rows.recombination, added=())
        return self._regress(response, np.append(self.exogenous, self.instruments)).solution.deviance

    def _column(self, position: int) -> Predictor:
        coef = np.zeros(self.rows.shape.slots)
        coef[self.rows.columns().slots[position]] = 1.0
        return Predictor(coef, np.zeros(self.rows.shape.dense)).shifted(self.triangle.shift[:-1])

    def _fitted(self, firsts: Sequence[Regression]) -> list[Predictor]:
        predictors = (solution.estimate.predictor(rows.columns().slots, rows.shape) for rows, solution in firsts)
        return [predictor.shifted(self.triangle.shift[:-1]) for predictor in predictors]

    def _adding(self, added: Sequence[Predictor]) -> Recombination:
        return Recombination(tuple(added), replace(added[0], coef=np.zeros(self.rows.shape.slots)), keeps_response=True)

    def _regress(self, recombination: Recombination, positions: np.ndarray, fitted: int = 0) -> Regression:
        """On the columns at these positions, and then on so many of the added ones."""
        dense, triangle = self.rows.shape.dense, recombination.triangle(self.triangle)
        columns = self.rows.columns().take(np.append(positions, self.endogenous[:fitted]))
        slots = columns.slots + len(recombination.added) * (columns.slots > dense)
        slots[len(positions) :] = dense + 1 + np.arange(fitted)
        columns = replace(self._with_floors(columns, fitted), slots=slots)
        solution = solve_moments(triangle.factor(columns, NO_PENALTY), columns, self.rows.count)
        return Regression(Recombined(self.rows, recombination, columns), replace(solution, solver=self.solver))

    def _with_floors(self, columns: Columns, fitted: int) -> Columns:
        """The last columns are fitted values, which count as zero where they are a tiny part of what they fit."""
        floor, last = np.zeros(len(columns)) if columns.floor is None else columns.floor.copy(), len(columns) - fitted
        centre = self.triangle.means() if columns.intercept else np.zeros_like(self.triangle.shift)
        norms = np.sqrt(self.triangle.shifted(centre).squares()[columns.slots[last:]])
        floor[last:] = np.maximum(floor[last:], _UNEXPLAINED * norms)
        return replace(columns, floor=floor, indicators=columns.indicators & (np.arange(len(columns)) < last))

    def _check_identified(self, kept: np.ndarray, firsts: Sequence[Regression]) -> None:
        regressors = self.rows.columns().take(np.append(self.exogenous, self.endogenous))
        wanted, split = self.triangle.factor(regressors, NO_PENALTY).kept, len(self.exogenous)
        if not (wanted & ~kept).any():
            return
        usable, needed = int(firsts[0].solution.estimate.kept[split:].sum()), int(wanted[split:].sum())
        if usable < needed:
            lost = self.rows.columns().take(self.instruments[~firsts[0].solution.estimate.kept[split:]]).names()
            aside = f" The other terms or the effects explain {listing(lost)} entirely." if lost else ""
            raise DataError(
                f"There are too few instruments: {usable} for {count_of(needed, 'endogenous column')}. "
                f"Each needs one at least.{aside}"
            )
        raise DataError(
            f"There are too few instruments for {listing(regressors.take(wanted & ~kept).names())}: they explain "
            "nothing of it beyond what they do of the other terms."
        )


def moments_of_stages(rows: Rows, solver: str) -> tuple[Triangle, str]:
    """The R factor of all the rows' slots, to ten digits if the solver may choose, and the method that gave it."""
    factorisation = factorise(rows, solver, NO_PENALTY)
    return factorisation.moments.as_triangle(), method_of(factorisation, solver)
