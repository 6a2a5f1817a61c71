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

from ooreg.optimize.newton import KrylovStepper, newton
from ooreg.optimize.objective import Local, Objective, Outcome, Scales

LBFGS_PAIRS = 10
DEFAULT_TOL = 5e-10
"""Tighter than Newton's or CG's, which end far within theirs, where these methods end just within."""
_MOST_TRIALS = 60
_FIRST_DIAGNOSIS = 512
_FAR_PREDICTOR = 12


def majorise_minimise(objective: Objective, scales: Scales, local: Local) -> Iterator[Local]:
    """Minimise the bound L * |step|^2 on the curvature, with Nesterov's momentum. Two passes a step.

    L is the largest eigenvalue of the scaled X'WX, by power iteration, times the family's bound (a quarter for
    logistic). Momentum is dropped whenever it fails to lower the objective, which a plain step always does.
    """
    assert objective.family.curvature_bound is not None
    curvature = objective.curvature(None, objective.family.curvature_bound)
    vector, bound = (
        scales.precondition(np.sqrt(scales.squares) * np.random.default_rng(0).uniform(0.5, 1.5, len(local.position))),
        0.0,
    )
    for _ in range(30):
        vector = scales.precondition(curvature(vector / scales.norm(vector)))
        bound, previous = scales.norm(vector), bound
        if bound < 1.001 * previous:
            break
    bound *= 1.02
    ahead, momentum = local, 0
    for _ in itertools.count():
        trial = objective.evaluate(ahead.position + scales.precondition(ahead.gradient) / bound)
        if trial.value > local.value + local.noise:
            bound *= 1 if momentum else 2  # Power iteration approaches from below, and can stop short.
            if not bound < 1e30:
                return
            ahead, momentum = local, 0
            continue
        step = trial.position - local.position
        momentum = momentum + 1 if ahead.gradient @ step >= 0 else 0
        ahead = objective.evaluate(trial.position + momentum / (momentum + 3) * step) if momentum else trial
        local = trial
        yield local


def _line_search(objective: Objective, scales: Scales, local: Local, step: np.ndarray) -> Local | None:
    """Shorten a step until it gains enough. Where values differ by rounding alone, slopes decide."""
    step = step * objective.safe_share(step, scales)
    for _ in range(_MOST_TRIALS):
        slope, trial = float(local.gradient @ step), objective.evaluate(local.position + step)
        if not math.isfinite(trial.value):
            step = step / 8
            continue
        far = float(trial.gradient @ step)
        if trial.value < local.value - 1e-4 * slope - local.noise or (
            trial.value <= local.value + local.noise and far > -slope
        ):
            return trial
        step = step * (min(0.5, max(0.05, slope / (slope - far))) if far < slope else 0.5)
    return None


def _first_length(objective: Objective, scales: Scales, local: Local) -> float:
    direction = scales.precondition(local.gradient)
    curvature = float(direction @ objective.curvature(local.position)(direction))
    return float(local.gradient @ direction) / curvature if curvature > 0 else 1.0


def gradient_descent(objective: Objective, scales: Scales, local: Local) -> Iterator[Local]:
    """Steepest descent with a line search, which starts from Barzilai and Borwein's lengths. About one pass a step.

    The long length is used only when the two nearly agree, and otherwise the least of the recent short ones.
    """
    length, recent = _first_length(objective, scales, local), deque[float](maxlen=6)
    while (trial := _line_search(objective, scales, local, length * scales.precondition(local.gradient))) is not None:
        step, change = trial.position - local.position, local.gradient - trial.gradient
        if (product := float(step @ change)) > 0:
            long, short = scales.norm(step) ** 2 / product, product / scales.gradient_norm(change) ** 2
            recent.append(short)
            length = long if short > 0.8 * long else min(recent)
        yield (local := trial)


def lbfgs(objective: Objective, scales: Scales, local: Local) -> Iterator[Local]:
    """Limited-memory BFGS, by the two-loop recursion. About one pass a step, and 20 vectors."""
    length, pairs = (
        _first_length(objective, scales, local),
        deque[tuple[np.ndarray, np.ndarray, float]](maxlen=LBFGS_PAIRS),
    )
    while True:
        direction, shares = local.gradient.copy(), []
        for step, change, product in reversed(pairs):
            shares.append(step @ direction / product)
            direction -= shares[-1] * change
        direction = length * scales.precondition(direction)
        for (step, change, product), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / product) * step
        trial = _line_search(objective, scales, local, direction)
        if trial is None:
            return
        step, change = trial.position - local.position, local.gradient - trial.gradient
        if (product := float(step @ change)) > 0:
            pairs.append((step, change, product))
            length = product / scales.gradient_norm(change) ** 2
        yield (local := trial)


METHODS = {"mm": majorise_minimise, "gd": gradient_descent, "lbfgs": lbfgs}


def descend(
    method: str, objective: Objective, scales: Scales, local: Local, tol: float | None, most_steps: int
) -> Outcome:
    """Run a method until it is within a relative distance `tol` of the optimum, in the scaled norm.

    Slow progress proves nothing, so the distance is measured: it is the Newton step, which CG finds. That is done only
    when the gradient, over the flattest curvature met so far, says that the end may be near. The last such step
    is taken: within that norm, a small coefficient beside large ones could still be far out.
    """
    start, history = local.position, [(local.value, scales.gradient_norm(local.gradient))]
    tol = tol or DEFAULT_TOL
    measure = KrylovStepper(objective, scales, start, tol)
    flattest, diagnosis = 1 / _first_length(objective, scales, local), _FIRST_DIAGNOSIS
    steps = METHODS[method](objective, scales, local)
    while True:
        norm = history[-1][1]
        if (
            norm**2 / flattest <= measure.noise(local)
            or measure.distance(local, scales.precondition(local.gradient) / flattest) <= tol
        ):
            run = measure.solve(local)
            if run.reached and (measure.distance(local, run.solution) <= tol or sum(run.gains) <= measure.noise(local)):
                local = replace(local, position=local.position + run.solution)
                return Outcome(local, True, history, condition=math.sqrt(run.spectrum[1] / run.spectrum[0]))
            flattest = min(flattest / 2, norm / max(scales.norm(run.solution), 1e-300))
            diagnosis = min(diagnosis, len(history)) if np.max(np.abs(run.solution) * scales.reach) > 0.1 else diagnosis
        moved = next(steps, None) if len(history) <= most_steps else None
        is_open = objective.family.can_separate and diagnosis > 0
        # Much further out, the gradient that would show separation is lost in rounding.
        is_far = is_open and len(history) % 8 == 0 and objective.extremes(local.position - start).helps > _FAR_PREDICTOR
        if is_open and (len(history) >= diagnosis or moved is None or is_far):
            # These methods creep under separation, for ever. Newton's gets far enough to prove it.
            measure.tight, diagnosis = True, 0
            probe = newton(objective, measure, scales, local, tol, 60 if len(history) > 20 or is_far else 0)
            if probe.receding is not None:
                return Outcome(probe.local, False, history + probe.history[1:], probe.receding)
        if moved is None:
            return Outcome(local, False, history)
        local = moved
        # A rise can only be rounding in the sum, since the methods accept nothing more.
        history.append((min(local.value, history[-1][0]), scales.gradient_norm(local.gradient)))
