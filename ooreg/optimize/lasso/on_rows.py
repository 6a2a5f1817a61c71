"""Following a path on gathered rows: one penalty after another, with no pass.

Each penalty starts from the line through the last two solutions, on the columns that the strong rule (Tibshirani and
others, 2012) leaves. The rest of the working set is checked afterwards, and any that fails joins them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.families.family import GAUSSIAN
from ooreg.optimize.lasso.held import Gathered, HeldColumns
from ooreg.optimize.lasso.problem import Host, Point, Problem, Tick, Training, Weights
from ooreg.optimize.lasso.quadratic import MIXED, GramQuadratic, RowQuadratic, Vectors
from ooreg.optimize.lasso.search import Search
from ooreg.passes.folds import WHOLE
from ooreg.passes.points import CHUNK_ROWS, chunk_of, left_out_errors, training_terms

WORK_VECTORS = 3
_MOST_CHUNK_ROWS, _CHUNKS = 1 << 15, 24
"""A family's temporaries, for so many rows or this part of them, add little to the vectors."""
_LEG = 10
"""The penalties that are solved, and checkpointed, as one piece."""
_LEAST_NEWCOMERS = 100
"""No more columns are tried at once than are active, or than this, as most of a crowd of correlated ones stay out."""
_FURTHEST_GUESS = 1.5
_FORCING = 0.03
"""An early Newton step is not worth solving for more closely than the quadratic matches the loss."""
_SPARE_COLUMNS, _LEAST_SPARE_COLUMNS = 0.3, 20
_FIRST_SWEEPS, _GRAM_USES = 8, 4
# Rough nanoseconds: a family's terms for a row; a call of NumPy's worth; a solve, for each cell and each product.
_ROW_COST, _CALL_COST, _CELL_COST, _PRODUCT_COST = 12.0, 5e4, 40.0, 0.1


@dataclass(frozen=True)
class OnRows:
    gathered: Gathered
    workers: int
    most_gram_columns: int
    has_history: bool
    """Whether there is room for `Vectors.history`."""

    @property
    def columns(self) -> np.ndarray:
        return self.gathered.columns

    def shared_with(self, host: Host) -> OnRows:
        """For training sets that are solved one at a time, and so leave threads idle."""
        return replace(self, gathered=replace(self.gathered, held=replace(self.gathered.held, host=host)))

    def solve(
        self, problem: Problem, training: Training, earlier: list[Point], penalties: np.ndarray, host: Host, tick: Tick
    ) -> list[Point]:
        """A leg depends only on the two points before it, so a resumed path has the same bits."""
        follower, points = _Follower(self, problem, training, tick), earlier[-2:]
        for first in range(0, len(penalties), _LEG):
            last, leg = points[-2:], penalties[first : first + _LEG]
            inputs = problem, training, self.columns, self.most_gram_columns, self.has_history, last, leg
            points += host.remembered(lambda: inputs, lambda: follower.follow(last, leg))  # noqa: B023 - called at once
            tick(len(leg))
            if training.fold != WHOLE and len(self.columns) == len(problem.factors):  # No check will need the slopes.
                points[:-2] = [point.bare() for point in points[:-2]]
        return points[-len(penalties) :]


class _Follower:
    def __init__(self, route: OnRows, problem: Problem, training: Training, tick: Tick) -> None:
        self._problem, self._training, self._tick = problem, training, tick
        self._held, self._vectors = route.gathered.held, route.gathered.vectors
        self._most_gram_columns = route.most_gram_columns
        self._weights, self._places = problem.weights(training, route.columns), problem.places(route.columns)
        self._scores, self._curvatures, self._eta = np.empty((WORK_VECTORS, self._held.rows))
        self._history = np.empty((MIXED if route.has_history else 0, self._held.rows))
        size = min(_MOST_CHUNK_ROWS, max(CHUNK_ROWS, self._held.rows // _CHUNKS))
        ranges = (slice(start, start + size) for start in range(0, self._held.rows, size))
        self._chunks = [(rows, chunk_of(self._vectors, rows)) for rows in ranges]
        self._gram: tuple[np.ndarray, np.ndarray] | None = None
        """Some places, and their Hessian at a recent point."""
        self._waste = 0.0
        """The cost of the steps that a fresh Hessian would have saved."""
        self._sweeps = 0
        self._latest: tuple[Point, np.ndarray] | None = None
        """The last point found, and the pull on every column there."""

    def follow(self, earlier: list[Point], penalties: np.ndarray) -> list[Point]:
        points = list(earlier)
        self._gram, self._sweeps = None, earlier[-1].sweeps or _FIRST_SWEEPS
        for penalty in penalties.tolist():
            points.append(self._solve(points[-2:], penalty))
        return points[len(earlier) :]

    def _solve(self, earlier: list[Point], penalty: float) -> Point:
        problem, weights = self._problem, self._weights
        coef, l1 = weights.coef_of(earlier[-1], self._places), weights.at(penalty)[0]
        chosen = (coef != 0) | ((l1 == 0) & (weights.inverse > 0))
        chosen[0], closeness = True, np.zeros(len(coef))
        if penalty < math.inf:
            closeness = self._closeness(self._pull_at(earlier[-1], coef), l1)
            before = min(earlier[-1].penalty, max(earlier[-1].entry, penalty))
            _admit(chosen, closeness, closeness > (2 - before / penalty if penalty else 0.0))
        trials = self._guesses(earlier, coef, penalty)
        while True:
            places = np.flatnonzero(chosen)
            search = Search(problem, self._training, weights.take(places), penalty, [own[places] for own in trials])
            self._run(search, places, np.where(chosen, np.inf, closeness))
            assert search.best is not None
            coef = np.zeros(len(coef))
            coef[places] = search.best.coef
            pull = self._pull(search.best.pull, places)
            if not (failing := ~chosen & (np.abs(pull) > l1 + search.tolerance)).any():
                break
            _admit(chosen, closeness := self._closeness(pull, l1), failing)
            trials = [coef]
        errors = np.append(search.best.errors[0], self._left_out())
        entry = float(problem.entries(weights, pull).max()) if penalty == math.inf else penalty
        self._latest = replace(search.point(self._sweeps), errors=errors, entry=entry), pull
        return self._latest[0]

    @staticmethod
    def _closeness(pull: np.ndarray, l1: np.ndarray) -> np.ndarray:
        return np.divide(np.abs(pull), l1, out=np.zeros(len(l1)), where=l1 > 0)

    def _pull_at(self, point: Point, coef: np.ndarray) -> np.ndarray:
        if self._latest is not None and self._latest[0] is point:
            return self._latest[1]
        self._evaluate(self._held, self._weights, coef)
        return self._pull(np.zeros(1), np.zeros(1, int))

    def _pull(self, known: np.ndarray, places: np.ndarray) -> np.ndarray:
        """On every column, from the present scores."""
        if len(places) == len(self._weights.inverse):
            return known
        return np.append(0.0, self._held.transposed_times(self._scores)) * self._weights.inverse / self._training.weight

    def _guesses(self, earlier: list[Point], coef: np.ndarray, penalty: float) -> list[np.ndarray]:
        first, last = earlier[0].penalty, earlier[-1].penalty
        if not last < first < math.inf:
            return [coef]
        share = min(_FURTHEST_GUESS, (last - penalty) / (first - last))
        guess = coef + share * (coef - self._weights.coef_of(earlier[0], self._places))
        guess[(guess * coef <= 0) & (self._weights.l1 > 0)] = 0.0
        return [guess, coef]

    def _evaluate(self, held: HeldColumns, weights: Weights, coef: np.ndarray) -> float:
        """The deviance. It leaves the linear predictor, the scores and the curvatures in their vectors."""
        held.times((coef * weights.inverse)[1:], coef[0], self._eta)
        if self._vectors.offset is not None:
            self._eta += self._vectors.offset
        family, deviance = self._problem.family, 0.0
        for rows, chunk in self._chunks:
            terms = training_terms(family, self._eta[rows], chunk, self._training.fold, curved=True)
            deviance += terms.deviance
            self._scores[rows], self._curvatures[rows] = terms.score, terms.information
        return deviance

    def _left_out(self) -> np.ndarray:
        family, fold = self._problem.family, self._training.fold
        errors = [left_out_errors(family, self._eta[rows], chunk, fold) for rows, chunk in self._chunks]
        return np.sum(errors, axis=0)

    def _run(self, search: Search, places: np.ndarray, closeness: np.ndarray) -> None:
        """To the end, at which the vectors are those of the best point."""
        held, weights, sweeps = self._held.take(places[1:] - 1), search.weights, 0
        while True:
            self._tick(0)
            deviance = self._evaluate(held, weights, search.trial)
            with np.errstate(all="ignore"):
                products = np.append(self._scores.sum(), held.transposed_times(self._scores))
            is_better = search.tell(np.array([deviance]), products)
            if search.done:
                break
            if search.steps > 2 or not is_better:
                self._waste += held.cost + _ROW_COST * held.rows + _CALL_COST if is_better else math.inf
            if is_better and self._prefers_gram(held):
                search.step(GramQuadratic(self._hessian(places, closeness), search.pairs), 0.0)
            elif is_better:
                vectors = Vectors(self._scores, self._curvatures, self._eta, self._history)
                quadratic = RowQuadratic(held, weights.inverse, vectors, self._training.weight)
                search.step(quadratic, 0.0 if self._problem.family == GAUSSIAN else _FORCING)
                sweeps += quadratic.sweeps
                self._sweeps = max(self._sweeps, sweeps)
        assert search.best is not None
        self._sweeps = sweeps or self._sweeps
        if not is_better:
            self._evaluate(held, weights, search.best.coef)

    def _prefers_gram(self, held: HeldColumns) -> bool:
        """Whether a Gram matrix, shared by a few penalties, would cost less than the sweeps that it saves."""
        width = len(held.table)
        if not 0 < width <= self._most_gram_columns:
            return False
        solving = width**2 * (_CELL_COST + _PRODUCT_COST * width)
        return min(held.gram_costs) / _GRAM_USES + solving < self._sweeps * (held.cost + _CALL_COST)

    def _hessian(self, places: np.ndarray, closeness: np.ndarray) -> np.ndarray:
        """An old one serves until the further steps that it causes have cost as much as a new one."""
        if self._gram is not None and np.isin(places, self._gram[0], assume_unique=True, kind="table").all():
            cost = min(self._held.take(self._gram[0][1:] - 1).gram_costs)
            if self._waste < cost:
                own = np.searchsorted(self._gram[0], places)
                return self._gram[1] if len(own) == len(self._gram[0]) else self._gram[1][np.ix_(own, own)]
        count = int(len(places) * (1 + _SPARE_COLUMNS)) + _LEAST_SPARE_COLUMNS
        count = min(count, self._most_gram_columns + 1, len(closeness))
        wider, self._gram = np.sort(np.argpartition(-closeness, count - 1)[:count]), None
        matrix, inverse = self._held.take(wider[1:] - 1).gram(self._curvatures), self._weights.inverse[wider]
        matrix *= inverse / self._training.weight
        matrix *= inverse[:, None]
        self._gram, self._waste = (wider, matrix), -1.0
        return self._hessian(places, closeness)


def _admit(chosen: np.ndarray, closeness: np.ndarray, wanted: np.ndarray) -> None:
    newcomers, most = np.flatnonzero(wanted & ~chosen), max(_LEAST_NEWCOMERS, int(np.count_nonzero(chosen)))
    chosen[newcomers[np.argsort(-closeness[newcomers], kind="stable")[:most]]] = True
