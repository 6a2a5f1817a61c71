"""Newton's method for a GLM with absorbed effects. A step is one pass, and one projection in memory.

Each pass sees the columns less their last projections, so the solver finds only the change that the new weights make,
and the slopes' curvature follows from the sums without cancellation. A step's error slows the method, but does not move
its end, since the working response is the residual.

Unlike `newton`, this must expect separation. In a sparse panel, some mixture of levels can often fit a few rows
perfectly. Those effects grow without bound, while the slopes converge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.families.family import Family
from ooreg.linalg.factorisation import TINY
from ooreg.linalg.penalty import Penalty
from ooreg.linalg.projection import Projector, Route
from ooreg.optimize.objective import SUFFICIENT_GAIN, VALUE_NOISE
from ooreg.optimize.within import Absorbed, Panel, Within, gram_of, unexplained
from ooreg.passes.extremes import Extremes, RecessionPass
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor
from ooreg.passes.working import WorkingPass

_STEP_REDUCTION, _COLUMN_TOLERANCE, _RESIDUAL_TOLERANCE = 1e-4, 1e-11, 1e-13
_ROUNDED_GAIN = 1e-28
"""Of the predictor's weighted squares."""
_MOST_HALVINGS, _TRIALS_PER_STEP, _SLOWEST_RATE = 50, 2, 0.9
_SHORT_MOVE, _LONG_MOVE = 1e-4, 4.0
"""Of a predictor without units: a move after which nothing is left, and one that a quadratic cannot be trusted with."""
# These are shares of a typical row's weight. Rows below the first would be lost in the rounding of their levels' sums.
_LEAST_WEIGHT, _FLAT_GAIN, _FLAT_GAIN_PER_ROW = 1e-11, 1e-8, 1e-12
_SLOWEST_SHRINKING = 20
"""Under separation, each step gains about a third as much as the last. Converging ones gain far less."""
_LEAST_RECESSION, _MOST_HARM, _MOST_FLAT_STEPS = 1e-3, 1e-2, 5
_LEAST_SLOPE_MOVE = 1e-6


class Position(NamedTuple):
    coef: np.ndarray
    """Of every column, less its shift; zero where it is aliased."""
    effects: list[np.ndarray]

    def plus(self, step: Position, share: float = 1.0) -> Position:
        effects = [own + share * move for own, move in zip(self.effects, step.effects, strict=True)]
        return Position(self.coef + share * step.coef, effects)


class Move(NamedTuple):
    """A Newton step, and what solving for it has left."""

    step: Position
    gain: float
    distance: float
    """Its relative size; zero where it is only rounding."""
    absorbed: Absorbed
    route: Route


class Ending(NamedTuple):
    position: Position
    last: Move
    converged: bool
    receded: bool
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
        changes, norms = (
            [own.copy() for own in groups],
            absorbed.norms[:-1] * math.sqrt(sums.totals.weight / absorbed.weight),
        )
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
        return Move(Position(step, effects), gain, distance, absorbed, projector.route)

    def with_row_weight(self, state: Likelihood) -> WithinProblem:
        weights = state.moments.groups[self.panel.layout.order[0]][:, 0]
        if not self.panel.layout.intercepts:
            return replace(self, row_weight=state.moments.totals.weight / self.panel.rows.count)
        weights = weights[weights > 0]
        return replace(self, row_weight=float(np.median(weights)) * len(weights) / self.panel.rows.count)

    def extremes(self, move: Move) -> Extremes:
        shape, absorbed = self.panel.rows.shape, move.absorbed
        direction = Predictor(
            absorbed.columns.spread(move.step.coef, shape), absorbed.shift[:-1], tuple(move.step.effects)
        )
        return self.panel.rows.run(RecessionPass(self.family, direction))

    def trials(self, move: Move) -> Iterator[tuple[Position, float]]:
        """Steps to try, each with the gain that it should bring."""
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
            yield Position(share * move.step.coef, [share * own for own in move.step.effects]), share * move.gain


def minimise(
    problem: WithinProblem, position: Position, state: Likelihood, last: Move, tol: float, most_steps: int
) -> Ending:
    """From a position in range, whose `state` was made with the projections of `last`."""
    history, flat_steps, trials, count = list[tuple[float, float]](), 0, 0, problem.panel.rows.count
    while True:
        value, move = state.totals["value"], problem.solve(state, position.coef, last.absorbed, last.route)
        history.append((value, math.sqrt(move.gain)))
        rate = move.distance / last.distance if len(history) > 1 and last.distance else _SLOWEST_RATE
        rate = min(_SLOWEST_RATE, max(_STEP_REDUCTION, rate))
        is_near = move.distance * rate / (1 - rate) <= tol and move.absorbed.converged
        flat_gain = (_FLAT_GAIN + _FLAT_GAIN_PER_ROW * count) * problem.row_weight
        is_flat = problem.family.can_separate and last.gain / _SLOWEST_SHRINKING < move.gain < flat_gain

        # A level of little weight hardly shows in the distance, however far it has to go.
        is_checked = problem.family.has_unitless_predictor and move.distance and (is_near or is_flat)
        extremes = problem.extremes(move) if is_checked else Extremes()
        if is_near and max(extremes.helps, extremes.harms) <= max(_SHORT_MOVE, tol):
            return Ending(position.plus(move.step), move, True, False, history)
        if is_flat and extremes.helps > _LEAST_RECESSION:
            flat_steps += 1
            if extremes.harms <= _MOST_HARM * extremes.helps or flat_steps == _MOST_FLAT_STEPS:
                return Ending(position, move, True, True, history)
        if len(history) > most_steps or trials > _MOST_HALVINGS + _TRIALS_PER_STEP * most_steps:
            return Ending(position, move, False, False, history)

        del state
        rounding = VALUE_NOISE * (value + count * problem.row_weight * problem.family.has_unitless_predictor)
        for step, gain in problem.trials(move):
            state, trials = problem.evaluate(move.absorbed, trial := position.plus(step)), trials + 1
            if state.totals["value"] <= value - SUFFICIENT_GAIN * gain + rounding:
                break
        else:
            return Ending(position, move, is_near, False, history)
        position, last = trial, move


def separating_columns(move: Move) -> np.ndarray:
    """Which columns a receding step still moves."""
    return np.abs(move.step.coef) * move.absorbed.norms[:-1] > _LEAST_SLOPE_MOVE * math.sqrt(move.absorbed.weight)
