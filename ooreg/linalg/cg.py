"""Preconditioned conjugate gradient, for a matrix that is known only by its products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ooreg.linalg.factorisation import UNIT_ROUNDOFF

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


def conjugate_gradient(
    times: Operator, rhs: np.ndarray, precondition: Operator, reduction: float, most_steps: int
) -> Krylov:
    """Solve until the scaled residual has shrunk by `reduction`."""
    solution, residual = np.zeros(len(rhs)), rhs.copy()
    direction = precondition(residual)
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
        del product  # With millions of columns, these vectors are most of the memory.
        scaled = precondition(residual)
        previous, size = size, max(0.0, float(residual @ scaled))
        ratios.append(size / previous)
        norms.append(math.sqrt(size))
        direction = ratios[-1] * direction
        direction += scaled
        del scaled
    return Krylov(solution, size <= goal, gains, norms, _spectrum(np.array(lengths), np.array(ratios)))


def _spectrum(lengths: np.ndarray, ratios: np.ndarray) -> tuple[float, float]:
    """The extreme Ritz values: CG's coefficients are those of the Lanczos matrix."""
    if len(lengths) < 2:
        return (1 / lengths[0],) * 2 if len(lengths) else (1.0, 1.0)
    diagonal, beside = 1 / lengths + np.append(0.0, (ratios / lengths)[:-1]), (np.sqrt(ratios) / lengths)[:-1]
    least, most = (eigvalsh_tridiagonal(diagonal, beside, "i", (index, index))[0] for index in (0, len(lengths) - 1))
    return max(float(least), UNIT_ROUNDOFF / 10 * most), float(most)
