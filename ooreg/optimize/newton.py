"""Newton's method with step halving: (X'WX + P) d = X' score - P b. Each step takes the passes of its `Stepper`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ooreg.optimize import separation
from ooreg.optimize.objective import SUFFICIENT_GAIN, Evaluation
from ooreg.optimize.outcome import Outcome
from ooreg.optimize.steps import Step, Stepper
from ooreg.optimize.stopping import has_converged

_MOST_HALVINGS = 40
_MOST_OVERSHOOT = 0.6
"""How steep the slope at a step's far end may be, against that at its start."""
_NOISY_GAIN = 100
_DEEP_CUT = 1e-3
"""A step that is cut to this share has cost ten passes, so one more may look for the cause."""


def newton(
    stepper: Stepper, here: Evaluation, tol: float, most_steps: int, enough: float = 0.0, least_gain: float = 0.0
) -> Outcome:
    """Where rounding or the limit on steps keeps it from `tol`, the looser tolerance `enough` will do.

    A rough fit also ends at a step that gains less than the share `least_gain` of the objective, even under separation.
    """
    objective, first_value, first = stepper.objective, here.value, here.position
    history, previous, earlier = [], None, None
    while True:
        history.append(objective.progress(here))
        step = stepper.step(here, previous)
        if step.gain < least_gain * here.value:
            return Outcome(_taken(here, step), True, history)
        is_last = len(history) > most_steps
        is_stuck = is_last or (previous is not None and step.distance >= previous.distance)
        strayed = objective.scales.drift(here.position - first)
        is_done = has_converged(objective, step, previous, max(tol, enough) if is_stuck else tol, strayed)

        extremes = None
        if separation.is_suspect(objective, here.position, step) and (
            is_done or separation.is_flat(objective, step, previous, first_value)
        ):
            extremes = separation.extremes_of(objective, step.direction)
        if separation.is_confirmed(extremes, earlier):
            return Outcome(here, False, history, receding=step.direction)
        if is_done and not separation.moves_rows(extremes):
            return Outcome(_taken(here, step), True, history)
        if is_last:
            return Outcome(here, False, history)

        start = here = replace(here, information=None)  # Its matrices would stay alive beside the next ones.
        here = lower_along(stepper, start, step)
        if here is start and step.fallback is not None:
            here = lower_along(stepper, start, step := step.fallback)
        is_cut = np.linalg.norm(here.position - start.position) < _DEEP_CUT * np.linalg.norm(step.direction)
        if is_cut and not is_done and objective.is_overflowing(here.position):
            return Outcome(here, False, history, overflows=True)
        if here is start:
            return Outcome(start, has_converged(objective, step, previous, enough), history)
        previous, earlier = step, extremes


def _taken(here: Evaluation, step: Step) -> Evaluation:
    return replace(here, position=here.position + step.direction, value=max(0.0, here.value - step.gain))


def lower_along(stepper: Stepper, start: Evaluation, step: Step) -> Evaluation:
    """Halve a step until it lowers the objective. If nothing does, the result is `start`."""
    # The observed information knows that a mean far below its response needs only a short step.
    share = 1.0 if step.is_rescue else stepper.objective.safe_share(step.direction)
    # Rounding in the predictor reaches the value too.
    rounding = start.noise + step.noise + math.sqrt(step.noise * start.value)
    for _ in range(_MOST_HALVINGS if step.fallback is None else 1):
        move, gain = share * step.direction, share * step.gain
        if np.array_equal(start.position + move, start.position):
            break
        trial = stepper.evaluate(start.position + move, step)
        if trial.value < start.value - SUFFICIENT_GAIN * gain - rounding:
            return trial
        # Too near the optimum for values to tell: the slope at the far end shows whether the step overshot.
        overshot = trial.gradient @ move < -_MOST_OVERSHOOT * gain and gain > _NOISY_GAIN * step.noise
        if trial.value <= start.value + rounding and not overshot:
            return trial
        share /= 2
        del trial
    return start
