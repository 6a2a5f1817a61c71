"""A whole path, with every solution checked against every column (Qian and others, 2020).

If one route covers all the columns, it solves the path alone. Otherwise, in turn:

1. The columns are ranked by the penalty at which their gradients would pull them in, and the first are the working set.
2. A stretch of the path is solved on it, for every training set.
3. A pass gives the gradients of all the columns at many of those solutions. Up to the first penalty at which a column
   outside the working set is pulled in, they are the solutions of the whole problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ooreg.errors import BudgetError
from ooreg.optimize.lasso.by_passes import ByPasses
from ooreg.optimize.lasso.on_rows import OnRows
from ooreg.optimize.lasso.problem import Host, Point, Problem, Tick, Training, column_parts
from ooreg.optimize.lasso.routes import Planner, Route
from ooreg.passes.points import ERRORS, PointsPass

_REACH = 0.5
"""A stretch goes down to this share of the penalty at which the first column left out was expected to enter. Most enter
later, as the pull on them was partly that of columns which have been fitted by then."""
_LONGEST_STRIDE, _LAST_STRIDE = 0.5, 1e-4
"""Between penalties that are far apart, others are solved at this ratio, down to this share of the largest."""

Grid = Callable[[float], np.ndarray]
"""The penalties, given the least that zeroes every penalised slope."""


@dataclass(frozen=True)
class Path:
    nulls: list[Point]
    """For each training set, without any penalised column."""
    points: list[list[Point]]
    """For each training set, by penalty. Only the first, of all the rows, is sure to keep its slopes."""
    null_deviance: float
    """Of all the rows, with only the intercept."""
    unreached: int = 0
    """Penalties at the end that the budget did not allow."""


def follow_whole(problem: Problem, trainings: list[Training], route: Route, grid: Grid, host: Host) -> Path:
    nulls = _solve(route, problem, trainings, [[own.origin] for own in trainings], np.array([math.inf]), host)
    deviance = _null_deviance(route, problem, trainings[0], nulls[0][0], host)
    problem = replace(problem, largest=nulls[0][0].entry)
    penalties, is_asked = _with_strides(grid(problem.largest), problem)
    found = _solve(route, problem, trainings, nulls, penalties, host)
    return Path([own[0] for own in nulls], [_asked(own, is_asked) for own in found], deviance)


def follow_screened(problem: Problem, trainings: list[Training], planner: Planner, grid: Grid, host: Host) -> Path:
    needed = np.flatnonzero(problem.factors == 0)
    if (route := planner.for_null(needed)) is None:
        raise BudgetError(f"The {len(needed):,} unpenalised columns do not fit in the budget. Raise memory=.")
    points = _solve(route, problem, trainings, [[own.origin] for own in trainings], np.array([math.inf]), host)
    deviance, kept = _null_deviance(route, problem, trainings[0], points[0][0], host), _if_mapped(route)
    del route
    entries = _check(problem, trainings[:1], [points[0]], needed, planner, kept)[1]
    problem = replace(problem, largest=float(entries.max()))
    nulls = [replace(own[0], entry=problem.largest) for own in points]
    points, (penalties, is_asked) = [[own] for own in nulls], _with_strides(grid(problem.largest), problem)
    while (done := len(points[0]) - 1) < len(penalties):
        entries[needed] = math.inf
        if (route := planner.choose(needed, np.argsort(-entries, kind="stable")[len(needed) :], kept)) is None:
            break
        columns, left = route.columns, penalties[done:]
        entries[columns] = 0.0
        if len(columns) < len(entries) or isinstance(route, ByPasses):
            reached = np.count_nonzero(left >= _REACH * min(entries.max(), left[0]))
            left = left[: max(1, min(int(reached), planner.most_points(route, len(needed)) // len(trainings)))]
        found, kept = _solve(route, problem, trainings, points, left, host), _if_mapped(route)
        del route, entries
        passed, entries = _check(problem, trainings, found, columns, planner, kept)
        # Until a penalty passes, no column is let go; otherwise two working sets could take turns for ever.
        latest = [point for own, more in zip(points, found, strict=True) for point in (own[-1:] + more)[passed:][:2]]
        start = np.flatnonzero(problem.factors == 0) if passed else needed
        needed = np.unique(np.concatenate([start, *(point.columns for point in latest)]))
        for number, (own, more) in enumerate(zip(points, found, strict=True)):
            own += more[:passed]
            own[:-2] = [point.bare() for point in own[:-2]] if number else own[:-2]
    unreached = int(np.count_nonzero(is_asked[len(points[0]) - 1 :]))
    return Path(nulls, [_asked(own[1:], is_asked) for own in points], deviance, unreached)


def _null_deviance(route: Route, problem: Problem, whole: Training, null: Point, host: Host) -> float:
    if not problem.factors.all():
        problem = replace(problem, factors=np.ones(len(problem.factors)))
        ((null,),) = _solve(route, problem, [whole], [[whole.origin]], np.array([math.inf]), host)
    return float(null.errors[0])


def _if_mapped(route: Route) -> OnRows | None:
    """Columns in files are worth keeping. Those in memory make way for the check, and are gathered again."""
    return route if isinstance(route, OnRows) and route.gathered.held.is_mapped else None


def _solve(
    route: Route,
    problem: Problem,
    trainings: list[Training],
    earlier: list[list[Point]],
    penalties: np.ndarray,
    host: Host,
) -> list[list[Point]]:
    if isinstance(route, ByPasses):
        return route.solve_all(problem, trainings, earlier, penalties, host)

    if isinstance(route, OnRows) and 1 in (len(trainings), max(1, route.workers)):
        route = route.shared_with(host)

    def solve(index: int, tick: Tick) -> list[Point]:
        return route.solve(problem, trainings[index], earlier[index], penalties, host, tick)

    host.announce("Solving", len(trainings) * len(penalties), "fits")
    return host.compute(solve, len(trainings), route.workers)


def _check(
    problem: Problem,
    trainings: list[Training],
    found: list[list[Point]],
    working: np.ndarray,
    planner: Planner,
    kept: OnRows | None,
) -> tuple[int, np.ndarray]:
    """How many penalties pass, and for each column the penalty at which it is expected to enter after those."""
    width, count = len(problem.factors), len(found[0])
    entries = np.zeros(width)
    if len(working) == width:
        return count, entries
    is_outside = problem.places(working) == 0
    queue = [(index, number) for index in range(count) for number in range(len(trainings))]
    size, passed = max(1, planner.state_room(kept) // (8 * (width + 1 + ERRORS))), count
    while batch := queue[:size]:
        points = [found[number][index] for index, number in batch]
        indices, numbers = np.array(batch).T
        step = PointsPass(problem.family, _by_slot(points, width), np.array([trainings[own].fold for own in numbers]))
        sums = planner.rows.run(step).values[1:-ERRORS]
        for number in np.unique(numbers).tolist():
            penalties = {place: points[place].penalty for place in np.flatnonzero(numbers == number).tolist()}
            for place in _to_entries(sums, problem, trainings[number], penalties, is_outside):
                passed = min(passed, int(indices[place]))
        # Beyond the first failure, a column that is pulled in may be so only there.
        for place in np.flatnonzero(indices >= min(passed, count - 1)).tolist():
            ceiling = math.inf if indices[place] <= passed else points[place].penalty
            np.maximum(entries, sums[:, place].clip(max=ceiling), out=entries)
        queue = [item for item in queue[size:] if item[0] <= passed]
        del sums
    return passed, entries


def _to_entries(
    sums: np.ndarray, problem: Problem, training: Training, penalties: dict[int, float], is_outside: np.ndarray
) -> set[int]:
    """Turn X'score into `Problem.entries`, for some of its columns. Gives those at which an outsider is pulled in."""
    failed = set()
    for part in column_parts(len(sums)):
        weights = problem.weights(training, np.arange(part.start, part.stop))
        for place, penalty in penalties.items():
            pull = np.append(0.0, sums[part, place]) * weights.inverse / training.weight
            is_pulled = np.abs(pull) > weights.at(penalty)[0] + problem.tolerance(training, penalty)
            if (is_outside[part] & is_pulled[1:]).any():
                failed.add(place)
            sums[part, place] = problem.entries(weights, pull)[1:]
    return failed


def _by_slot(points: list[Point], width: int) -> object:
    from scipy.sparse import csr_array

    data = np.concatenate([np.append(point.intercept, point.slopes) for point in points])
    slots = np.concatenate([np.append(0, point.columns + 1) for point in points])
    ends = np.cumsum([0, *(1 + len(point.columns) for point in points)])
    return csr_array((data, slots, ends), shape=(len(points), width + 1)).sorted_indices()


def _with_strides(asked: np.ndarray, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """From far above, most columns look as if they would enter. So the penalties to solve, and which were asked for."""
    penalties, above = [], problem.largest
    for penalty in asked.tolist():
        while problem.l1_ratio and (above := above * _LONGEST_STRIDE) * _LONGEST_STRIDE**0.5 > penalty:
            if above < _LAST_STRIDE * problem.largest:
                break
            penalties.append(above)
        penalties.append(penalty)
        above = min(penalty, problem.largest)
    return np.array(penalties), np.isin(penalties, asked)


def _asked(points: list[Point], is_asked: np.ndarray) -> list[Point]:
    return [point for point, wanted in zip(points, is_asked, strict=False) if wanted]
