"""Proximal Newton's method for one training set and one penalty (Lee, Sun and Saunders, 2014).

The caller evaluates each trial, so that one pass can serve many searches.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ooreg.errors import DataError
from ooreg.optimize.lasso.problem import Point, Problem, Training, Weights, violations
from ooreg.optimize.lasso.quadratic import Quadratic

_PAIRS = 4
_VALUE_NOISE = 1e-10
"""A smaller relative change of the objective is judged by the gradients, as rounding may hide it."""
_INNER_SHARE, _NEARLY_IN = 0.4, 0.8
_SLOW_RATE, _STRICTER, _MOST_STRICTNESS = 0.5, 0.1, 1e-3
"""After a step that leaves this much of the violation, the next quadratic is solved more closely."""
_MOST_START_TRIALS, _START_GROWTH = 20, 4
_MOST_IDLE_STEPS = 3
_ROUNDING_TOL = 1e-10
"""Where steps stop helping, a solution that is this near its conditions has converged, whatever was asked."""
_NEAR, _DRIFT, _DRIFT_STEPS = 1e3, 1e-3, 4
"""A slope diverges if it still moves so far, in so many steps, once the gradient is within `_NEAR` tolerances."""


class Evaluation(NamedTuple):
    coef: np.ndarray
    errors: np.ndarray
    pull: np.ndarray
    """Minus the gradient of the loss."""


class Search:
    def __init__(
        self, problem: Problem, training: Training, weights: Weights, penalty: float, trials: list[np.ndarray]
    ) -> None:
        """Of the `trials`, the first that keeps every mean in range is the start."""
        self._problem, self.training, self.weights, self.penalty = problem, training, weights, penalty
        self._l1, self._l2 = weights.at(penalty)
        self.tolerance = problem.tolerance(training, penalty)
        self.trial, *self._fallbacks = trials
        self.best: Evaluation | None = None
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self.violation, self.steps = math.inf, 0
        self._least, self._idle, self._strictness = math.inf, 0, 1.0
        self._near: tuple[int, np.ndarray] | None = None

    @property
    def done(self) -> bool:
        if self.best is None:
            return False
        return self.violation <= self.tolerance or self._is_stuck or self.steps > self._problem.max_iter

    @property
    def _is_stuck(self) -> bool:
        return self._idle >= _MOST_IDLE_STEPS and self.violation <= _ROUNDING_TOL * self.training.unit

    def tell(self, errors: np.ndarray, products: np.ndarray) -> bool:
        """Take the trial's errors and X'score. If it is no better, the next trial is set, and the answer is False."""
        self.steps += 1
        with np.errstate(all="ignore"):
            here = Evaluation(self.trial, errors, products * self.weights.inverse / self.training.weight)
            violation = float(violations(here.coef, here.pull, self._l1, self._l2).max())
            is_valid = math.isfinite(errors[0]) and math.isfinite(violation)
            is_better = is_valid and (self.best is None or violation <= self.tolerance or self._falls(self.best, here))
        self._idle = 0 if is_better and violation < self._least else self._idle + 1
        if not is_better:
            self.trial = self._another_start() if self.best is None else (self.best.coef + self.trial) / 2
            return False
        if self.best is not None:
            self.pairs = [*self.pairs[1 - _PAIRS :], (here.coef - self.best.coef, self.best.pull - here.pull)]
        if violation > _SLOW_RATE * self.violation:  # Many small moves of correlated columns add up to a large pull.
            self._strictness = max(_MOST_STRICTNESS, self._strictness * _STRICTER)
        self.best, self.violation, self._least = here, violation, min(self._least, violation)
        if self._near is None and violation <= _NEAR * self.tolerance:
            self._near = self.steps, here.coef
        return True

    def _falls(self, old: Evaluation, new: Evaluation) -> bool:
        step = new.coef - old.coef
        added = self._l1 @ (np.abs(new.coef) - np.abs(old.coef)) + self._l2 @ (step * (new.coef + old.coef)) / 2
        before, after = (own.errors[0] / (2 * self.training.weight) for own in (old, new))
        if abs(after - before + added) > _VALUE_NOISE * before:
            return after + added < before
        return added <= (old.pull + new.pull) @ step / 2

    def _another_start(self) -> np.ndarray:
        """With an offset, the null model's intercept can put means out of range. They come back in this direction."""
        if self._fallbacks:
            return self._fallbacks.pop(0)
        family, trial = self._problem.family, self.trial.copy()
        if self.steps > _MOST_START_TRIALS or not self._problem.intercept:
            raise DataError(
                f"No starting point keeps every mean within the range of the {family} family with the "
                f"{family.link_name} link. {'Use' if self._problem.intercept else 'Add an intercept, or use'} "
                "another link."
            )
        inward = (abs(self.training.origin.intercept) or 1.0) * (-1 if family.is_binary else 1)
        trial[0] += inward * _START_GROWTH ** (self.steps - 1)
        return trial

    def in_play(self) -> np.ndarray:
        """The coefficients that the next step may move, or that the remembered steps have."""
        assert self.best is not None
        playing = (self.best.coef != 0) | (np.abs(self.best.pull) >= _NEARLY_IN * self._l1)
        return np.flatnonzero(np.logical_or.reduce([playing, *(step != 0 for step, _ in self.pairs)]))

    def step(self, quadratic: Quadratic, forcing: float, places: np.ndarray | slice = slice(None)) -> None:
        """Set the next trial, from a quadratic about the best point, solved to `forcing` times its violation."""
        assert self.best is not None
        tolerance = self._strictness * max(_INNER_SHARE * self.tolerance, forcing * self.violation)
        self.trial = self.best.coef.copy()
        pull, l1, l2 = self.best.pull[places], self._l1[places], self._l2[places]
        self.trial[places] = quadratic.minimum(self.trial[places], pull, l1, l2, tolerance)

    def point(self, sweeps: int = 0) -> Point:
        assert self.best is not None
        coef, diverging = self.best.coef, np.empty(0, np.int64)
        if self._problem.family.can_separate and self._near and self.steps - self._near[0] >= _DRIFT_STEPS:
            is_free = (self._l1 == 0) & (self._l2 == 0)
            diverging = self.weights.columns[(is_free & (np.abs(coef) - np.abs(self._near[1]) > _DRIFT))[1:]]
        converged = self.violation <= self.tolerance or self._is_stuck
        return self.weights.point(
            self.penalty, coef, self.best.errors, converged=converged, diverging=diverging, sweeps=sweeps
        )
