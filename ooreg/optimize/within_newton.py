"""Newton's method for a GLM with absorbed effects. A step is one pass, and one projection in memory.

Each pass sees the columns less their last projections, so the solver finds only the change that the new weights make,
and the slopes' curvature follows from the sums without cancellation. A step's error slows the method, but does not move
its end, since the working response is the residual.

Unlike `newton`, this must expect separation. In a sparse panel, some mixture of levels can often fit a few rows
perfectly. Those effects grow without bound, while the slopes converge.

Two more things happen in small levels. Where the likelihood is not concave, the weights overstate a level's curvature,
so its steps shrink slowly, and their sum is tried in one leap. And where a level's best mean lies at the edge of the
family's range, every step is cut short for its sake, so the search ends there.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.families.family import Family
from ooreg.linalg.factorisation import TINY
from ooreg.linalg.penalty import Penalty
from ooreg.linalg.projection import Projector, Route
from ooreg.optimize.edge import NEAR_EDGE, distance_to_edge
from ooreg.optimize.objective import SUFFICIENT_GAIN, VALUE_NOISE
from ooreg.optimize.separation import can_recede
from ooreg.optimize.within import Absorbed, Panel, Within, gram_of, unexplained
from ooreg.passes.extremes import Extremes, RecessionPass
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor
from ooreg.passes.working import WorkingPass

_STEP_REDUCTION, _COLUMN_TOLERANCE, _RESIDUAL_TOLERANCE = 1e-4, 1e-11, 1e-13
"""A projection ends at this reduction of its residual; or at this share of a column's norm, or of the response's."""
_ROUNDED_GAIN = 1e-28
"""Of the predictor's weighted squares."""
_MOST_HALVINGS, _TRIALS_PER_STEP = 50, 2
_SLOWEST_RATE = 0.9
"""The most that is assumed of the ratio of one step to the last, in judging how far there is to go."""
_LEAST_LEAP, _MOST_LEAP, _STEADY_LEAP = 4.0, 1e3, 0.25
"""A leap is a multiple of a step. It is tried where the last two ratios of steps give the same one, to this share."""
_SHORT_MOVE, _LONG_MOVE = 1e-4, 4.0
"""Of a predictor without units: a move after which nothing is left, and one that a quadratic cannot be trusted with."""
# These are shares of a typical row's weight. Rows below the first would be lost in the rounding of their levels' sums.
_LEAST_WEIGHT, _FLAT_GAIN, _FLAT_GAIN_PER_ROW = 1e-11, 1e-8, 1e-12
_SLOWEST_SHRINKING = 20
"""Under separation, each step gains about a third as much as the last. Converging ones gain far less."""
_LEAST_RECESSION, _MOST_HARM, _MOST_FLAT_STEPS = 1e-3, 1e-2, 5
"""A flat step recedes if it helps some row by so much, and harms none by this share of that; or after so many."""
_MOST_SETTLING_STEPS = 20
"""For the slopes to reach their tolerance, once effects are known to recede."""
_LEAST_SLOPE_MOVE = 1e-6
"""Of the predictor, in a typical row."""
_AT_EDGE = 1e-12
"""Of the predictor that is farthest from the edge. Any nearer, and rounding could put a row on either side."""


class Position(NamedTuple):
    coef: np.ndarray
    """Of every column, less its shift; zero where it is aliased."""
    effects: list[np.ndarray]

    def plus(self, step: Position, share: float = 1.0) -> Position:
        effects = [own + share * move for own, move in zip(self.effects, step.effects, strict=True)]
        return Position(self.coef + share * step.coef, effects)

    def times(self, share: float) -> Position:
        return Position(share * self.coef, [share * own for own in self.effects])


class Move(NamedTuple):
    """A Newton step, and what solving for it has left."""

    step: Position
    gain: float
    distance: float
    """Its relative size; zero where it is only rounding."""
    slope_distance: float
    absorbed: Absorbed
    route: Route


class Reason(enum.Enum):
    """Why a search has ended."""

    CONVERGED = enum.auto()
    RECEDED = enum.auto()
    """Some coefficients grow without bound, and the others have converged."""
    AT_EDGE = enum.auto()
    GAVE_UP = enum.auto()


class Ending(NamedTuple):
    position: Position
    last: Move
    reason: Reason
    history: list[tuple[float, float]]


@dataclass(frozen=True)
class WithinProblem:
    panel: Panel
    family: Family
    penalty: Penalty
    order: np.ndarray
    """The columns that are not aliased."""
    row_weight: float = 0.0
    """A typical row's, once it is known."""

    def within(self, absorbed: Absorbed, position: Position) -> tuple[Within, Predictor]:
        """Rows without effects, and the predictor that gives them this position's means."""
        projections = tuple(
            np.column_stack([own[:, :-1], effect + own[:, :-1] @ position.coef])
            for own, effect in zip(absorbed.projections, position.effects, strict=True)
        )
        absorbed = replace(absorbed, shift=np.append(absorbed.shift[:-1], 0.0), projections=projections, within=None)
        predictor = Predictor(np.append(0.0, position.coef), np.zeros(len(position.coef)))
        return Within(self.panel.rows, absorbed, as_offset=True), predictor

    def origin(self, absorbed: Absorbed, intercept: float = 0.0) -> Position:
        position = Position(np.zeros(len(absorbed.columns)), list(map(np.zeros, self.panel.layout.sizes)))
        if self.panel.layout.intercepts:
            position.effects[0][:] = intercept
        elif absorbed.columns.intercept:
            position.coef[0] = intercept
        return position

    def evaluate(self, absorbed: Absorbed, position: Position | None, *, observed: bool = True) -> Likelihood:
        """Its totals gain the `value`: the deviance and penalty, or infinity out of the family's range."""
        rows, predictor = self.within(absorbed, position or self.origin(absorbed))
        inner = replace(self.panel.step, shape=Shape(len(absorbed.columns), 0), clusterings=0)
        least = max(TINY, _LEAST_WEIGHT * self.row_weight if self.family.has_unitless_predictor else 0.0)
        state = rows.run(WorkingPass(inner, self.family, predictor if position else None, observed, least))
        value = state.totals["deviance"] + self.penalty.value(rows.columns(), predictor.coef[1:])
        state.add(value=value if all(map(math.isfinite, state.totals.values())) else math.inf)
        return state

    def solve(
        self, state: Likelihood, coef: np.ndarray, absorbed: Absorbed, route: Route, reduction: float = _STEP_REDUCTION
    ) -> Move:
        """The step from where `state` was made with the projections of `absorbed`. The state is used up."""
        sums, count, pearson = state.moments, len(coef), state.totals["pearson"]
        sums.move_to(np.zeros(count + 1))
        projector = Projector(absorbed.structure, self.panel.products(sums), self.panel.limits, route)
        groups = [sums.groups.pop(0)[:, 1:] for _ in absorbed.projections]
        changes = [own.copy() for own in groups]
        norms = absorbed.norms[:-1] * math.sqrt(sums.totals.weight / absorbed.weight)
        allowed = np.append(_COLUMN_TOLERANCE * norms, _RESIDUAL_TOLERANCE * math.sqrt(sums.totals.squares[-1]))
        projector.project(changes, allowed, reduction)

        gram, columns = sums.gram.shifted(np.zeros(count + 1)), Within(self.panel.rows, absorbed).columns()
        explained = np.sum([change.T @ own[:, -1] for change, own in zip(changes, groups, strict=True)], axis=0)
        gradient = (gram.with_response()[1:] - explained[:-1] - self.penalty.times(columns, coef))[self.order]
        products = unexplained(gram, columns.slots, groups, changes)
        curvature = gram_of(products, gram.weight).factor(columns.take(self.order), self.penalty, reveal=False)
        step = np.zeros(count)
        step[self.order] = curvature.solve_normal(gradient)
        for change, own in zip(changes, absorbed.projections, strict=True):
            change[:, :-1] += own[:, :-1]
        effects = [change @ np.append(-step, 1.0) for change in changes]

        gain = abs(float(gradient @ step[self.order] + explained[-1]))
        errors = np.sqrt(pearson / self.panel.rows.count * np.einsum("ij,ij->i", curvature.inverse, curvature.inverse))
        relative = np.abs(step[self.order]) / np.maximum(np.maximum(np.abs(coef[self.order]), errors), TINY)
        size = state.totals["size"] + (gram.weight if self.family.has_unitless_predictor else 0.0)
        distance = (
            float(relative.max(initial=math.sqrt(gain / max(pearson, TINY)))) if gain > _ROUNDED_GAIN * size else 0.0
        )
        absorbed = replace(absorbed, projections=tuple(changes), converged=projector.converged)
        slope_distance = float(relative.max(initial=0.0))
        return Move(Position(step, effects), gain, distance, slope_distance, absorbed, projector.route)

    def with_row_weight(self, state: Likelihood) -> WithinProblem:
        """From the median level of the largest factor with intercepts, as a few heavy rows would set the mean."""
        layout, count = self.panel.layout, self.panel.rows.count
        if not layout.intercepts:
            return replace(self, row_weight=state.moments.totals.weight / count)
        weights = state.moments.groups[min(layout.intercepts, key=layout.order.index)][:, 0]
        weights = weights[weights > 0]
        return replace(self, row_weight=float(np.median(weights)) * len(weights) / count)

    def is_flat(self, move: Move, last: Move) -> bool:
        """Whether the likelihood has all but stopped gaining, and only slowly, as it does under separation."""
        flat_gain = (_FLAT_GAIN + _FLAT_GAIN_PER_ROW * self.panel.rows.count) * self.row_weight
        return can_recede(self.family) and last.gain / _SLOWEST_SHRINKING < move.gain < flat_gain

    def is_at_edge(self, absorbed: Absorbed, position: Position, share: float) -> bool:
        if self.family.has_unitless_predictor and not self.family.has_edge:
            return False
        return distance_to_edge(*self.within(absorbed, position)) < share

    def rounding(self, value: float) -> float:
        """What rounding may add to a value."""
        total_weight = self.panel.rows.count * self.row_weight
        return VALUE_NOISE * (value + total_weight if self.family.has_unitless_predictor else value)

    def extremes(self, move: Move) -> Extremes:
        shape, absorbed = self.panel.rows.shape, move.absorbed
        direction = Predictor(
            absorbed.columns.spread(move.step.coef, shape), absorbed.shift[:-1], tuple(move.step.effects)
        )
        return self.panel.rows.run(RecessionPass(self.family, direction))

    def trials(self, move: Move, leap: float | None) -> Iterator[tuple[Position, float]]:
        """Steps to try, each with the gain that it should bring."""
        if leap is not None:
            yield move.step.times(leap), leap * move.gain
        if self.family.has_unitless_predictor and move.gain > self.row_weight:
            # One small level that is far from its mean asks for a huge step. It should not hold back all the others.
            effects = list(move.step.effects)
            for effect in self.panel.layout.intercepts:
                apart = effects[effect] - np.median(effects[effect][move.absorbed.structure.present[effect]])
                excess = np.maximum(np.abs(apart) - _LONG_MOVE, 0.0)
                if excess.any():
                    effects[effect] = effects[effect] - np.sign(apart) * (excess - np.log1p(excess / _LONG_MOVE))
            if any(new is not old for new, old in zip(effects, move.step.effects, strict=True)):
                yield Position(move.step.coef, effects), self.row_weight
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            yield move.step.times(share), share * move.gain


def minimise(
    problem: WithinProblem, position: Position, state: Likelihood, last: Move, tol: float, most_steps: int
) -> Ending:
    """From a position in range, whose `state` was made with the projections of `last`."""
    history, flat_steps, trials = list[tuple[float, float]](), 0, 0
    has_leapt = has_left_range = False
    last_step: int | None = None  # It is set once something recedes.
    while True:
        value, move = state.totals["value"], problem.solve(state, position.coef, last.absorbed, last.route)
        history.append((value, math.sqrt(move.gain)))
        # After a leap, quick parts of the error hide the rate of the slow ones.
        is_near = _is_near(move, None if len(history) == 1 or has_leapt else last, tol)
        is_flat = problem.is_flat(move, last)

        # A level of little weight hardly shows in the distance, however far it has to go.
        if last_step is None and (is_near or is_flat):
            extremes = problem.extremes(move) if problem.family.has_unitless_predictor and move.distance else Extremes()
            if is_near and max(extremes.helps, extremes.harms) <= max(_SHORT_MOVE, tol):
                return Ending(position.plus(move.step), move, Reason.CONVERGED, history)
            if is_flat and extremes.helps > _LEAST_RECESSION:
                flat_steps += 1
                if extremes.harms <= _MOST_HARM * extremes.helps or flat_steps == _MOST_FLAT_STEPS:
                    last_step = len(history) + (0 if separating_columns(move).any() else _MOST_SETTLING_STEPS)
        if last_step is not None and (move.slope_distance <= (1 - _SLOWEST_RATE) * tol or len(history) == last_step):
            break
        if len(history) > most_steps or trials > _MOST_HALVINGS + _TRIALS_PER_STEP * most_steps:
            break

        del state
        leap, has_left_range = None if problem.family.is_canonical else _leap(history), False
        for step, gain in problem.trials(move, leap):
            state, trials = problem.evaluate(move.absorbed, trial := position.plus(step)), trials + 1
            if state.totals["value"] <= value - SUFFICIENT_GAIN * gain + problem.rounding(value):
                break
            has_left_range |= state.totals["value"] == math.inf
        else:
            if is_near and last_step is None:
                return Ending(position, move, Reason.CONVERGED, history)
            break
        if has_left_range and problem.is_at_edge(move.absorbed, trial, _AT_EDGE):
            return Ending(position, move, Reason.AT_EDGE, history)
        position, last, has_leapt = trial, move, has_leapt or leap is not None
    if last_step is not None:
        return Ending(position, move, Reason.RECEDED, history)
    is_held_back = has_left_range and problem.is_at_edge(move.absorbed, position, NEAR_EDGE)
    return Ending(position, move, Reason.AT_EDGE if is_held_back else Reason.GAVE_UP, history)


def _is_near(move: Move, last: Move | None, tol: float) -> bool:
    """Whether the steps after this one add up to no more than `tol`, if they go on shrinking as they have."""
    rate = move.distance / last.distance if last is not None and last.distance else _SLOWEST_RATE
    rate = min(_SLOWEST_RATE, max(_STEP_REDUCTION, rate))
    return move.distance * rate / (1 - rate) <= tol and move.absorbed.converged


def _leap(history: Sequence[tuple[float, float]]) -> float | None:
    """The sum of all the steps to come, as a multiple of this one, where they shrink slowly and at a steady rate."""
    if len(history) < 3:
        return None
    first, second, third = (length for _, length in history[-3:])
    if not first > second > third:
        return None
    before, leap = first / (first - second), second / (second - third)
    return min(leap, _MOST_LEAP) if leap > _LEAST_LEAP and abs(leap - before) < _STEADY_LEAP * leap else None


def separating_columns(move: Move) -> np.ndarray:
    """Which columns a receding step still moves."""
    return np.abs(move.step.coef) * move.absorbed.norms[:-1] > _LEAST_SLOPE_MOVE * math.sqrt(move.absorbed.weight)
