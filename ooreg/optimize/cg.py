"""Preconditioned conjugate gradient on X'WX b = X'Wy, which is never formed. One pass a step, and O(p) memory.

On a singular design it tends to the solution of least norm, with the columns centred and scaled to unit length.
"""

from __future__ import annotations

import math

import numpy as np

from ooreg.linalg.cg import Operator, conjugate_gradient
from ooreg.optimize.objective import NO_GAIN, Objective
from ooreg.optimize.outcome import Outcome

_NEARLY_PERFECT = 1e-6
"""Of the total sum of squares."""


def solve_cg(objective: Objective, start: np.ndarray, tol: float, most_steps: int, exact: Operator | None) -> Outcome:
    """Least squares, to within a relative distance `tol` of the optimum in the scaled norm.

    That distance is at most the true gradient's norm over the least eigenvalue. Where this bound is too loose, CG
    starts again from the true gradient, and the size of its correction is the distance. `exact` solves with the Gram
    matrix, if standard errors have made one, and then gives the distance outright.
    """
    scales, here = objective.scales, objective.evaluate(start)
    total, history = here.value, [objective.progress(here)]
    least, most, previous = math.inf, 0.0, math.inf
    while True:
        run = conjugate_gradient(
            objective.curvature(None), here.gradient, scales.precondition, tol**1.5, most_steps + 1 - len(history)
        )
        least, most = min(least, run.spectrum[0]), max(most, run.spectrum[1])
        history += zip((here.value - np.cumsum(run.gains)).clip(0).tolist(), run.norms, strict=True)
        before, here = here, objective.evaluate(here.position + run.solution)
        here = before if here.value > before.value + before.noise + NO_GAIN * total else here
        allowed, moved = tol * scales.norm(here.position - start), scales.norm(run.solution)
        if exact is not None:
            converged = scales.norm(exact(here.gradient)) <= allowed
        else:
            # Noise in y excites every direction. A nearly perfect fit can hide a flat one, which only a restart shows.
            bounded = here.value > _NEARLY_PERFECT * total and scales.gradient_norm(here.gradient) <= least * allowed
            converged = run.reached and (bounded or moved <= allowed)
        converged = converged or sum(run.gains) + history[-1][1] ** 2 <= NO_GAIN * total
        if converged or not run.reached or moved > previous / 2:
            return Outcome(here, converged, history, condition=math.sqrt(most / least))
        previous = moved
