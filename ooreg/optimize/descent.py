"""Solvers that need only gradient passes and O(p) memory: MM, gradient descent and L-BFGS, all on scaled columns.

Each is a generator of improving positions. One driver decides when to stop, by the distance to the optimum.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooreg.linalg.factorisation import TINY
from ooreg.optimize.newton import newton
from ooreg.optimize.objective import SUFFICIENT_GAIN, Evaluation, Objective
from ooreg.optimize.outcome import Outcome
from ooreg.optimize.separation import extremes_of
from ooreg.optimize.steps import KrylovStepper
from ooreg.optimize.stopping import DEFAULT_STEPS

LBFGS_PAIRS = 10
_DEFAULT_TOL = 5e-10
"""Tighter than Newton's or CG's, which end far within theirs, where these methods end just within."""
_MOST_TRIALS = 60
_LEAST_SHORTENING, _MOST_SHORTENING = 0.5, 0.05
_POWER_STEPS, _POWER_GAIN, _BOUND_MARGIN, _MOST_BOUND = 30, 1.001, 1.02, 1e30
_RECENT_LENGTHS, _LENGTHS_AGREE = 6, 0.8
# Separation is looked for after so many steps; or sooner, once a step is long or the predictor has gone far.
_FIRST_DIAGNOSIS, _LONG_STEP, _FAR_PREDICTOR, _STEPS_BETWEEN_LOOKS = 512, 0.1, 12, 8
_PROBE_STEPS, _LEAST_STEPS_TO_PROBE = 60, 20


def majorise_minimise(objective: Objective, here: Evaluation) -> Iterator[Evaluation]:
    """Minimise the bound L * |step|^2 on the curvature, with Nesterov's momentum. Two passes a step.

    L is the largest eigenvalue of the scaled X'WX, by power iteration, times the family's bound (a quarter for
    logistic). Momentum is dropped whenever it fails to lower the objective, which a plain step always does.
    """
    assert objective.family.curvature_bound is not None
    scales = objective.scales
    curvature = objective.curvature(None, objective.family.curvature_bound)
    vector, bound = (
        scales.precondition(np.sqrt(scales.squares) * np.random.default_rng(0).uniform(0.5, 1.5, len(here.position))),
        0.0,
    )
    for _ in range(_POWER_STEPS):
        vector = scales.precondition(curvature(vector / scales.norm(vector)))
        bound, previous = scales.norm(vector), bound
        if bound < _POWER_GAIN * previous:
            break
    bound *= _BOUND_MARGIN
    ahead, momentum = here, 0
    for _ in itertools.count():
        trial = objective.evaluate(ahead.position + scales.precondition(ahead.gradient) / bound)
        if trial.value > here.value + here.noise:
            bound *= 1 if momentum else 2  # Power iteration approaches from below, and can stop short.
            if not bound < _MOST_BOUND:
                return
            ahead, momentum = here, 0
            continue
        step = trial.position - here.position
        momentum = momentum + 1 if ahead.gradient @ step >= 0 else 0
        ahead = objective.evaluate(trial.position + momentum / (momentum + 3) * step) if momentum else trial
        here = trial
        yield here


def _line_search(objective: Objective, here: Evaluation, step: np.ndarray) -> Evaluation | None:
    """Shorten a step until it gains enough. Where values differ by rounding alone, slopes decide."""
    step = step * objective.safe_share(step)
    for _ in range(_MOST_TRIALS):
        slope, trial = float(here.gradient @ step), objective.evaluate(here.position + step)
        if not math.isfinite(trial.value):
            step = step / 8
            continue
        far = float(trial.gradient @ step)
        if trial.value < here.value - SUFFICIENT_GAIN * slope - here.noise or (
            trial.value <= here.value + here.noise and far > -slope
        ):
            return trial
        step = step * np.clip(slope / (slope - far) if far < slope else 1.0, _MOST_SHORTENING, _LEAST_SHORTENING)
    return None


def _first_length(objective: Objective, here: Evaluation) -> float:
    direction = objective.scales.precondition(here.gradient)
    curvature = float(direction @ objective.curvature(here.position)(direction))
    return float(here.gradient @ direction) / curvature if curvature > 0 else 1.0


def gradient_descent(objective: Objective, here: Evaluation) -> Iterator[Evaluation]:
    """Steepest descent with a line search, which starts from Barzilai and Borwein's lengths. About one pass a step.

    The long length is used only when the two nearly agree, and otherwise the least of the recent short ones.
    """
    scales = objective.scales
    length, recent = _first_length(objective, here), deque[float](maxlen=_RECENT_LENGTHS)
    while (trial := _line_search(objective, here, length * scales.precondition(here.gradient))) is not None:
        step, change = trial.position - here.position, here.gradient - trial.gradient
        if (product := float(step @ change)) > 0:
            long, short = scales.norm(step) ** 2 / product, product / scales.gradient_norm(change) ** 2
            recent.append(short)
            length = long if short > _LENGTHS_AGREE * long else min(recent)
        yield (here := trial)


def lbfgs(objective: Objective, here: Evaluation) -> Iterator[Evaluation]:
    """Limited-memory BFGS, by the two-loop recursion. About one pass a step, and 20 vectors."""
    scales = objective.scales
    length, pairs = (
        _first_length(objective, here),
        deque[tuple[np.ndarray, np.ndarray, float]](maxlen=LBFGS_PAIRS),
    )
    while True:
        direction, shares = here.gradient.copy(), []
        for step, change, product in reversed(pairs):
            shares.append(step @ direction / product)
            direction -= shares[-1] * change
        direction = length * scales.precondition(direction)
        for (step, change, product), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / product) * step
        trial = _line_search(objective, here, direction)
        if trial is None:
            return
        step, change = trial.position - here.position, here.gradient - trial.gradient
        if (product := float(step @ change)) > 0:
            pairs.append((step, change, product))
            length = product / scales.gradient_norm(change) ** 2
        yield (here := trial)


METHODS = {"mm": majorise_minimise, "gd": gradient_descent, "lbfgs": lbfgs}


def descend(method: str, objective: Objective, here: Evaluation, tol: float | None, most_steps: int | None) -> Outcome:
    """Run a method until it is within a relative distance `tol` of the optimum, in the scaled norm.

    Slow progress proves nothing, so the distance is measured: it is the Newton step, which CG finds. That is done only
    when the gradient, over the flattest curvature met so far, says that the end may be near. The last such step
    is taken: within that norm, a small coefficient beside large ones could still be far out.
    """
    scales, start, history = objective.scales, here.position, [objective.progress(here)]
    tol, most_steps = tol or _DEFAULT_TOL, most_steps or DEFAULT_STEPS[method]
    measure = KrylovStepper(objective, start, tol)
    flattest = 1 / _first_length(objective, here)
    diagnosis = _FIRST_DIAGNOSIS if objective.family.can_separate else 0
    steps = METHODS[method](objective, here)
    while True:
        norm, bound = history[-1][1], scales.precondition(here.gradient) / flattest
        if norm**2 / flattest <= measure.noise(here) or measure.distance(here, bound) <= tol:
            run = measure.solve(here, scales)
            if run.reached and (measure.distance(here, run.solution) <= tol or sum(run.gains) <= measure.noise(here)):
                here = replace(here, position=here.position + run.solution)
                return Outcome(here, True, history, condition=math.sqrt(run.spectrum[1] / run.spectrum[0]))
            flattest = min(flattest / 2, norm / max(scales.norm(run.solution), TINY))
            if np.max(np.abs(run.solution) * scales.reach) > _LONG_STEP:
                diagnosis = min(diagnosis, len(history))
        moved = next(steps, None) if len(history) <= most_steps else None
        # Much further out, the gradient that would show separation is lost in rounding.
        is_due = diagnosis > 0 and len(history) % _STEPS_BETWEEN_LOOKS == 0
        is_far = is_due and extremes_of(objective, here.position - start).helps > _FAR_PREDICTOR
        if diagnosis and (len(history) >= diagnosis or moved is None or is_far):
            # These methods creep under separation, for ever. Newton's gets far enough to prove it.
            diagnosis, may_probe = 0, len(history) > _LEAST_STEPS_TO_PROBE or is_far
            probe = newton(replace(measure, tight=True), here, tol, _PROBE_STEPS if may_probe else 0)
            if probe.receding is not None:
                return Outcome(probe.end, False, history + probe.history[1:], probe.receding)
        if moved is None:
            return Outcome(here, False, history)
        here = moved
        # A rise can only be rounding in the sum, since the methods accept nothing more.
        history.append((min(here.value, history[-1][0]), scales.gradient_norm(here.gradient)))
