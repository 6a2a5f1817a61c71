"""A stretch of a path when not even the working set's rows can be held: Newton's method at all its penalties at once.

Each pass gives the gradient of every unfinished search, and the Hessians of a few. The others borrow the nearest, and
correct it by their own last steps. A few penalties go first, without folds, and the rest start between those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.optimize.lasso.problem import Host, Point, Problem, Tick, Training, Weights
from ooreg.optimize.lasso.quadratic import GramQuadratic
from ooreg.optimize.lasso.search import Search
from ooreg.passes.base import Together
from ooreg.passes.folds import WHOLE
from ooreg.passes.points import ERRORS, HessianPass, PointsPass
from ooreg.passes.working_set import Selected

SEARCH_VECTORS = 20
_SPACING, _ROUGH_TOL = 6, 1e-3
_POINT_COST, _ENTRY_COST = 15.0, 0.5
"""Rough nanoseconds for one search in one row: its family's terms, and each entry."""
_FEWEST_HESSIANS = 4


@dataclass(frozen=True)
class ByPasses:
    columns: np.ndarray
    rows: Selected
    """With only those columns."""
    most_hessians: int
    workers: int

    def solve_all(
        self, problem: Problem, trainings: list[Training], earlier: list[list[Point]], penalties: np.ndarray, host: Host
    ) -> list[list[Point]]:
        places, weights = problem.places(self.columns), [problem.weights(own, self.columns) for own in trainings]
        hessians = self._affordable(len(trainings) * len(penalties))
        guides = [earlier[0][-1]]
        if penalties[0] < math.inf and len(penalties) * len(trainings) > _SPACING:
            rough, start = replace(problem, tol=max(problem.tol, _ROUGH_TOL)), weights[0].coef_of(guides[0], places)
            spaced = penalties[::-_SPACING][::-1].tolist()
            searches = [Search(rough, trainings[0], weights[0], penalty, [start]) for penalty in spaced]
            self._finish(searches, problem, hessians, host)
            guides += [search.point() for search in searches]
        searches = [
            Search(problem, training, own, penalty, _starts(own, places, guides, points[-1], penalty))
            for penalty in penalties.tolist()
            for training, own, points in zip(trainings, weights, earlier, strict=True)
        ]
        self._finish(searches, problem, hessians, host)
        found = [_point_of(search, problem) for search in searches]
        return [found[number :: len(trainings)] for number in range(len(trainings))]

    def _affordable(self, searches: int) -> int:
        """So many Hessians take about half as long as the gradients."""
        entries = self.rows.selection.entries[self.rows.shape.dense :].sum() / self.rows.count
        shape = replace(self.rows.shape, entries=entries)
        ratio = (_POINT_COST + _ENTRY_COST * (shape.dense + entries)) / (_POINT_COST + shape.gram_row_cost)
        return min(self.most_hessians, max(_FEWEST_HESSIANS, int(searches * ratio / 2)))

    def _finish(self, searches: list[Search], problem: Problem, most: int, host: Host) -> None:
        from scipy.sparse import csr_array

        known: dict[int, np.ndarray] = {}
        while left := [number for number, search in enumerate(searches) if not search.done]:
            count = min(most, len(left))
            lenders = [left[(2 * index + 1) * len(left) // (2 * count)] for index in range(count)]
            coefs = {number: searches[number].trial * searches[number].weights.inverse for number in left}
            folds = {number: searches[number].training.fold for number in left}
            steps: list[Any] = [PointsPass(problem.family, csr_array([*coefs.values()]), np.array([*folds.values()]))]
            # A Hessian that is lent covers all the rows, since its own fold may lack a column that others need.
            steps += [
                HessianPass(problem.family, self.rows.shape, coefs[own], folds[own] if count == len(left) else WHOLE)
                for own in lenders
            ]
            sums, *grams = self.rows.run(Together(tuple(steps))).parts
            told = zip(left, sums.values.T, strict=True)
            moving = [own for own, values in told if searches[own].tell(values[-ERRORS:].copy(), values[:-ERRORS])]
            # At a trial that was refused, the weights may be wild.
            sound = [(own, gram) for own, gram in zip(lenders, grams, strict=True) if own in moving or not known]
            slots = np.arange(self.rows.shape.slots)
            known = {own: gram.shifted(0 * gram.shift).symmetric(slots) for own, gram in sound} or known
            del sums, grams, sound
            moving = [own for own in moving if not searches[own].done]
            self._step([(searches[own], _nearest(known, own)) for own in moving], host)

    def _step(self, moves: list[tuple[Search, np.ndarray]], host: Host) -> None:
        def step(index: int, tick: Tick) -> None:
            search, hessian = moves[index]
            places = search.in_play()
            inverse, matrix = search.weights.inverse[places], hessian[np.ix_(places, places)]
            matrix *= inverse / search.training.weight
            matrix *= inverse[:, None]
            pairs = [(move[places], change[places]) for move, change in search.pairs]
            search.step(GramQuadratic(matrix, pairs), 0.0, places)
            tick(0)

        host.compute(step, len(moves), self.workers)


def _nearest(known: dict[int, np.ndarray], number: int) -> np.ndarray:
    return known[min(known, key=lambda own: abs(own - number))]


def _starts(weights: Weights, places: np.ndarray, guides: list[Point], own: Point, penalty: float) -> list[np.ndarray]:
    """Between the guides on either side of the penalty; failing that, the training set's own last point."""
    if len(guides) == 1:
        return [weights.coef_of(own, places)]
    after = next(number for number, guide in enumerate(guides) if number and guide.penalty <= penalty)
    upper, lower = guides[after - 1], guides[after]
    top = min(upper.penalty, max(upper.entry, penalty)) if upper.penalty == math.inf else upper.penalty
    share = (penalty - lower.penalty) / (top - lower.penalty) if top > lower.penalty else 0.0
    between = share * weights.coef_of(upper, places) + (1 - share) * weights.coef_of(lower, places)
    return [between, weights.coef_of(own, places)]


def _point_of(search: Search, problem: Problem) -> Point:
    assert search.best is not None
    entry = problem.entries(search.weights, search.best.pull).max() if search.penalty == math.inf else search.penalty
    return replace(search.point(), entry=float(entry))
