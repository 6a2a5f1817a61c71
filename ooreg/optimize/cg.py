"""Preconditioned conjugate gradient on X'WX b = X'Wy, which is never formed. One pass a step, and O(p) memory.

On a singular design it tends to the solution of least norm, with the columns centred and scaled to unit length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ooreg.optimize.objective import Objective, Outcome, Scales

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Krylov:
    solution: np.ndarray
    reached: bool
    gains: list[float]
    """How much each step lowered the quadratic."""
    norms: list[float]
    """The scaled residual's norm after each step."""
    spectrum: tuple[float, float]
    """The least and greatest eigenvalues of the scaled matrix that the steps have met."""


def conjugate_gradient(times: Operator, rhs: np.ndarray, scales: Scales, reduction: float, most_steps: int) -> Krylov:
    """Solve until the scaled residual has shrunk by `reduction`."""
    solution, residual = np.zeros(len(rhs)), rhs.copy()
    direction = scales.precondition(residual)
    size = float(residual @ direction)
    goal = reduction**2 * size
    lengths: list[float] = []
    ratios, gains, norms = [], [], []
    while size > goal and len(lengths) < most_steps:
        product = times(direction)
        curvature = float(direction @ product)
        if not curvature > 0:
            break
        lengths.append(size / curvature)
        gains.append(size * lengths[-1])
        solution += lengths[-1] * direction
        residual -= lengths[-1] * product
        scaled = scales.precondition(residual)
        previous, size = size, max(0.0, float(residual @ scaled))
        ratios.append(size / previous)
        norms.append(math.sqrt(size))
        direction = scaled + ratios[-1] * direction
    return Krylov(solution, size <= goal, gains, norms, _spectrum(np.array(lengths), np.array(ratios)))


def _spectrum(lengths: np.ndarray, ratios: np.ndarray) -> tuple[float, float]:
    """The extreme Ritz values: CG's coefficients are those of the Lanczos matrix."""
    if len(lengths) < 2:
        return (1 / lengths[0],) * 2 if len(lengths) else (1.0, 1.0)
    diagonal, beside = 1 / lengths + np.append(0.0, (ratios / lengths)[:-1]), (np.sqrt(ratios) / lengths)[:-1]
    least, most = (eigvalsh_tridiagonal(diagonal, beside, "i", (index, index))[0] for index in (0, len(lengths) - 1))
    return max(float(least), 1e-17 * most), float(most)


def solve_cg(
    objective: Objective, scales: Scales, start: np.ndarray, tol: float, most_steps: int, exact: Operator | None
) -> Outcome:
    """Least squares, to within a relative distance `tol` of the optimum in the scaled norm.

    That distance is at most the true gradient's norm over the least eigenvalue. Where this bound is too loose, CG
    starts again from the true gradient, and the size of its correction is the distance. `exact` solves with the Gram
    matrix, if standard errors have made one, and then gives the distance outright.
    """
    local = objective.evaluate(start)
    total, history = local.value, [(local.value, scales.gradient_norm(local.gradient))]
    least, most, previous = math.inf, 0.0, math.inf
    while True:
        run = conjugate_gradient(
            objective.curvature(None), local.gradient, scales, tol**1.5, most_steps + 1 - len(history)
        )
        least, most = min(least, run.spectrum[0]), max(most, run.spectrum[1])
        history += zip((local.value - np.cumsum(run.gains)).clip(0).tolist(), run.norms, strict=True)
        before, local = local, objective.evaluate(local.position + run.solution)
        local = before if local.value > before.value + before.noise + 1e-28 * total else local
        allowed, moved = tol * scales.norm(local.position - start), scales.norm(run.solution)
        if exact is not None:
            converged = scales.norm(exact(local.gradient)) <= allowed
        else:
            # Noise in y excites every direction. A nearly perfect fit can hide a flat one, which only a restart shows.
            bounded = local.value > 1e-6 * total and scales.gradient_norm(local.gradient) <= least * allowed
            converged = run.reached and (bounded or moved <= allowed)
        converged = converged or sum(run.gains) + history[-1][1] ** 2 <= 1e-28 * total
        if converged or not run.reached or moved > previous / 2:
            return Outcome(local, converged, history, condition=math.sqrt(most / least))
        previous = moved
