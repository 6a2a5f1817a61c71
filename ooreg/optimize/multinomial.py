"""Newton's method for the multinomial logit: (H + P) d = X' scores - P b, with step halving.

A position has a line for each class but the baseline, and in it a coefficient for each kept column. Where H fits in
memory a step takes one pass. Otherwise it is solved by conjugate gradient, with a pass for each product.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from ooreg.linalg.cg import Operator, conjugate_gradient
from ooreg.optimize import separation
from ooreg.optimize.objective import NO_GAIN, VALUE_NOISE
from ooreg.optimize.scales import Scales
from ooreg.passes.base import Rows
from ooreg.passes.extremes import Extremes
from ooreg.passes.multinomial import (
    ClassCurvaturePass,
    ClassLikelihoodPass,
    ClassPredictor,
    ClassRecessionPass,
)

_MOST_HALVINGS = 40
_ERROR_SLACK = 100
"""However many rows there are, the last step moves no coefficient by more than so many tolerances of its error."""
_FIRST_DAMPING, _DAMPING_GROWTH = 1e-14, 100
_LOOSEST, _TIGHTEST, _MOST_INNER_STEPS = 0.1, 1e-3, 2000
_LEAST_DIAGONAL = 1e-100


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray | None
    """H, without the penalty, for the flattened position."""


@dataclass(frozen=True)
class ClassObjective:
    rows: Rows
    slots: np.ndarray
    shift: np.ndarray
    classes: np.ndarray
    penalty: np.ndarray
    """P for one class: its diagonal, or the whole of it."""
    coupling: np.ndarray
    """The penalty's matrix between classes."""

    def predictor(self, position: np.ndarray) -> ClassPredictor:
        coef = np.zeros((len(position), self.rows.shape.slots))
        coef[:, self.slots] = position
        return ClassPredictor(coef, self.shift, self.classes)

    def pull(self, position: np.ndarray) -> np.ndarray:
        return self.coupling @ (position * self.penalty if self.penalty.ndim == 1 else position @ self.penalty)

    def whole_penalty(self) -> np.ndarray:
        return np.kron(self.coupling, np.diag(self.penalty) if self.penalty.ndim == 1 else self.penalty)

    def evaluate(self, position: np.ndarray, *, with_information: bool) -> Point:
        step = ClassLikelihoodPass(self.predictor(position), self.rows.shape if with_information else None)
        state, pull = self.rows.run(step), self.pull(position)
        value = state.totals["deviance"] + float(np.vdot(pull, position))
        if not math.isfinite(value) or state.gradient is None:
            return Point(position, math.inf, position, None)
        information = None
        if with_information:
            count, width = position.shape
            blocks = np.zeros((count, width, count, width))
            for first, second, gram in step.pair_grams(state, self.slots):
                blocks[second - 1, :, second - 1] += gram
                if first:
                    blocks[first - 1, :, first - 1] += gram
                    blocks[first - 1, :, second - 1] = blocks[second - 1, :, first - 1] = -gram
            information = blocks.reshape(position.size, position.size)
        return Point(position, value, state.gradient[:, self.slots] - pull, information)

    def factor(self, information: np.ndarray) -> np.ndarray:
        """The upper Cholesky factor of H + P. If rounding has left that singular, its diagonal is raised a little."""
        damping = 0.0
        while True:
            matrix = information + self.whole_penalty() if self.penalty.any() else information.copy()
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), _LEAST_DIAGONAL) * (1 + damping))
            r, failed = lapack.dpotrf(matrix.T, overwrite_a=1, clean=1)
            if not failed:
                return r
            damping = damping * _DAMPING_GROWTH or _FIRST_DAMPING

    def curvature(self, position: np.ndarray, vector: np.ndarray) -> np.ndarray:
        direction = vector.reshape(position.shape)
        product = self.rows.run(ClassCurvaturePass(self.predictor(position), self.predictor(direction))).values
        return (product[:, self.slots] + self.pull(direction)).ravel()

    def preconditioner(self, scales: Scales, shares: np.ndarray) -> Operator:
        """Jacobi's over the columns, and exact over the classes where every row has these `shares` as probabilities."""
        values, vectors = eigh(np.diag(shares[1:]) - np.outer(shares[1:], shares[1:]), self.coupling)
        squares = np.maximum(scales.squares - self.penalty, 0.0)
        parts = [replace(scales, squares=value * squares + self.penalty) for value in values]

        def precondition(gradient: np.ndarray) -> np.ndarray:
            lines = vectors.T @ gradient.reshape(len(values), -1)
            return (vectors @ [part.precondition(line) for part, line in zip(parts, lines, strict=True)]).ravel()

        return precondition


class ClassOutcome(NamedTuple):
    end: Point
    converged: bool
    history: list[tuple[float, float]]
    receding: np.ndarray | None = None
    """Under separation, the direction in which the coefficients run off."""


def newton(
    objective: ClassObjective,
    start: np.ndarray,
    precondition: Operator | None,
    weight: float,
    tol: float,
    most_steps: int,
) -> ClassOutcome:
    """Without a preconditioner, steps are solved directly. `weight` is the mean weight of a row."""
    evaluate = functools.partial(objective.evaluate, with_information=precondition is None)
    here, history, last_gain = evaluate(start), list[tuple[float, float]](), math.inf
    flat_gain = separation.FLAT_GAIN * here.value * min(1.0, separation.FEW_ROWS / objective.rows.count)
    earlier: Extremes | None = None
    while True:
        direction, is_solved = _step(objective, here, precondition, last_gain)
        gain = abs(float(np.vdot(here.gradient, direction)))
        history.append((here.value, math.sqrt(gain)))
        goal = max(min(tol**2 * here.value, (_ERROR_SLACK * tol) ** 2 * weight), NO_GAIN * here.value)
        # Under separation, each step gains about a third as much as the last, and is as long.
        is_done, extremes = is_solved and gain <= goal, None
        if gain > last_gain / separation.SLOWEST_SHRINKING and (is_done or gain < flat_gain):
            extremes = objective.rows.run(ClassRecessionPass(objective.predictor(direction)))
        is_adrift = is_done and gain < flat_gain and all(map(separation.moves_rows, (extremes, earlier)))
        if separation.is_confirmed(extremes, earlier) or is_adrift:
            return ClassOutcome(here, False, history, direction)
        if is_done and not separation.moves_rows(extremes):
            end = here._replace(position=here.position + direction, value=max(0.0, here.value - gain))
            return ClassOutcome(end, True, history)
        if len(history) > most_steps:
            return ClassOutcome(here, False, history)
        before = here = here._replace(information=None)  # Its matrix would stay alive beside the next.
        for halvings in range(_MOST_HALVINGS):
            here = evaluate(before.position + direction / 2**halvings)
            if here.value <= before.value + VALUE_NOISE * max(before.value, history[0][0]):
                break
        else:
            return ClassOutcome(before, False, history)
        last_gain, earlier = gain, extremes


def _step(
    objective: ClassObjective, here: Point, precondition: Operator | None, last_gain: float
) -> tuple[np.ndarray, bool]:
    """And whether it was solved. Conjugate gradient solves loosely while the steps still gain much."""
    if precondition is None:
        assert here.information is not None
        step = lapack.dpotrs(objective.factor(here.information), here.gradient.ravel())[0]
        return step.reshape(here.position.shape), True
    reduction = min(_LOOSEST, max(_TIGHTEST, math.sqrt(last_gain / (here.value or 1.0))))
    curvature = functools.partial(objective.curvature, here.position)
    run = conjugate_gradient(curvature, here.gradient.ravel(), precondition, reduction, _MOST_INNER_STEPS)
    return run.solution.reshape(here.position.shape), run.reached
