"""Coordinate descent on a correlation matrix (Friedman, Hastie and Tibshirani, 2010)."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.jit import kernel


@kernel
def sweep(
    matrix: np.ndarray, gradient: np.ndarray, coef: np.ndarray, l1: float, l2: float, sweeps: int, tol: float
) -> bool:
    """Minimise b'Mb / 2 - c'b + l1 |b| + l2 b'b / 2, keeping `gradient` at c - Mb. True once no step exceeds `tol`."""
    for _ in range(sweeps):
        largest = 0.0
        for j in range(len(coef)):
            pull = gradient[j] + matrix[j, j] * coef[j]
            step = (np.copysign(abs(pull) - l1, pull) / (matrix[j, j] + l2) if abs(pull) > l1 else 0.0) - coef[j]
            if step != 0.0:
                coef[j] += step
                largest = max(largest, abs(step))
                for k in range(len(coef)):
                    gradient[k] -= step * matrix[j, k]
        if largest <= tol:
            return True
    return False
