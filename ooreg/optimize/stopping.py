"""When an iterative solver has reached the optimum. A tolerance is a distance from it, never a rate of progress."""

from __future__ import annotations

import math

from ooreg.optimize.objective import Objective
from ooreg.optimize.steps import Step

DEFAULT_TOL = 1e-8
DEFAULT_STEPS = {"newton": 100, "cg": 20_000, "lbfgs": 20_000, "mm": 100_000, "gd": 100_000}

_FIRST_RATE, _SLOWEST_RATE = 0.5, 0.9
_LEAST_SCORING_RATE = 1 / 3
"""Where steps converge only linearly, one coefficient can be far slower than those that have led the way so far."""
_WORST_DRIFT = 100
"""How much more a step may move an outlying row's predictor than a typical row's."""
_FAR_STRAYED, _STALE_MARGIN = 0.5, 4
"""Drift is judged by the first weights. Once those have changed this much, other rows may decide a coefficient."""
_MOST_ERROR_MOVE = 5
"""How much more a step may move the standard errors than the coefficients, where its drift is not known."""
_ERROR_SLACK = 10
"""Standard errors may be this many times the tolerance from their final values."""


def has_converged(objective: Objective, step: Step, previous: Step | None, tol: float, strayed: float = 0.0) -> bool:
    """Whether taking this step, without another pass, ends within `tol` of the optimum.

    A Newton step is the distance to the optimum, to first order, and what it leaves shrinks at least as fast as the
    steps have. The standard errors date from before it. As roots of the weights, they drift half as far as the
    predictor. `strayed` is the drift of all the steps so far.
    """
    drift = objective.scales.drift(step.direction) if objective.family.has_unitless_predictor else math.inf
    drift *= _STALE_MARGIN if strayed > _FAR_STRAYED else 1
    has_rate = previous is not None and 0 < previous.distance < math.inf
    rate = min(_SLOWEST_RATE, step.distance / previous.distance) if previous and has_rate else _FIRST_RATE
    if (
        objective.family.is_canonical or step.fallback is not None
    ):  # The information is wrong only by what the step itself changes.
        rate = max(min(rate, _WORST_DRIFT * drift), step.error)
    else:
        rate = max(rate, _LEAST_SCORING_RATE)
    error_move = min(_MOST_ERROR_MOVE * step.distance, drift / 2)
    left = max(error_move / _ERROR_SLACK, step.distance * rate / (1 - rate))
    return step.is_solved and (left <= tol or step.gain <= step.noise)
