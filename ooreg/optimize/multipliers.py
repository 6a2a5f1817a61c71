"""Newton's method on the logarithms of penalties' multipliers, after Wood (2011).

Where the best multiplier is zero or infinite, the criterion flattens like exp(-|log|). Such a logarithm is followed to
a bound at which the fit has stopped changing, and is held there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 200, 30, 5.0
_TOLERANCE = 1e-4
"""A step this short is the last, and leaves an error of about its square."""
_LEAST_CURVATURE = 1e-7
"""Of the Hessian, once its diagonal is scaled to ones."""
# On an exponential tail the slope equals the curvature, so Newton's steps have length 1 and never end. They are
# stretched where the two agree to this share, and little is left to gain.
_TAIL_SHARE, _TAIL_SLOPE, _TAIL_STRETCH = 0.1, 0.05, 4.0
# In twice the log-likelihood: a gain that is not worth a step, and one with which a stalled search has converged.
_NO_GAIN, _NEGLIGIBLE_GAIN = 1e-11, 1e-3


class Trial(NamedTuple):
    """The criterion at some logarithms."""

    value: float
    noise: float
    """How much of the value may be rounding."""
    derivatives: Callable[[], tuple[np.ndarray, np.ndarray]]


class Range(NamedTuple):
    """Each logarithm's bounds, where it starts, and the slope that its criterion cannot tell from zero."""

    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    flat: np.ndarray


class Optimum(NamedTuple):
    logs: np.ndarray
    hessian: np.ndarray
    converged: bool


def minimise(criterion: Callable[[np.ndarray], Trial], bounds: Range) -> Optimum:
    lower, upper, logs, flat = bounds
    here = criterion(logs := logs.clip(lower, upper))
    for _ in range(_MOST_STEPS):
        gradient, hessian = here.derivatives()
        is_held = ((logs >= upper) & (gradient < flat)) | ((logs <= lower) & (gradient > -flat))
        free = ~is_held & (np.maximum(np.abs(gradient), np.abs(np.diag(hessian))) > flat)
        step = np.zeros(len(logs))
        step[free] = _newton_step(gradient[free], hessian[np.ix_(free, free)])
        gain = -float(gradient @ step)
        if np.abs(step).max(initial=0.0) < _TOLERANCE or gain < _NO_GAIN:
            return Optimum((logs + step * (np.abs(step) < _TOLERANCE)).clip(lower, upper), hessian, True)
        for _ in range(_MOST_HALVINGS):
            trial = criterion(moved := (logs + step).clip(lower, upper))
            if trial.value <= here.value + here.noise or np.abs(step).max() < _TOLERANCE:
                break
            step /= 2
        is_lower = trial.value <= here.value + here.noise
        if not is_lower or np.abs(moved - logs).max() < _TOLERANCE:
            return Optimum(moved if is_lower else logs, hessian, gain < _NEGLIGIBLE_GAIN + here.noise)
        logs, here = moved, trial
    return Optimum(logs, hessian, gain < _NEGLIGIBLE_GAIN + here.noise)


def _newton_step(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Downhill, whatever the signs of the Hessian's eigenvalues."""
    slopes, curvatures = np.abs(gradient), np.abs(np.diag(hessian))
    scales = np.sqrt(np.maximum(curvatures, slopes / _LONGEST_STEP))
    scaled = hessian / scales / scales[:, None]
    np.fill_diagonal(scaled, np.where(np.diag(hessian) < 0, -1.0, 1.0))
    values, vectors = np.linalg.eigh(scaled)
    step = -vectors @ ((gradient / scales) @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)) / scales
    is_tail = (np.abs(slopes - curvatures) < _TAIL_SHARE * slopes) & (slopes < _TAIL_SLOPE) & (step * gradient < 0)
    step[is_tail] *= _TAIL_STRETCH
    return step / max(1.0, np.abs(step).max(initial=0.0) / _LONGEST_STEP)
