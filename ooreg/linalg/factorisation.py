"""A triangular factor of a least-squares problem, whichever way it was reached, and the rule that decides rank."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ooreg.blocks.columns import Columns
from ooreg.errors import DataError

UNIT_ROUNDOFF = 2.0**-53
# A stored value is trusted to 14 digits, as text files hold 15. One in single precision, to R's 7.
_STORED_NOISE, _SINGLE_NOISE = 1e-14, 1e-7
_LEAST_NORM, _MOST_NORM = 1e-130, 1e130
_EXACT_CONDITION_COLUMNS = 48


@dataclass(frozen=True)
class Factor:
    """R'R = X'WX + ridge, and R'z = X'Wy, for the kept columns and y, each less its shift."""

    columns: Columns
    """The kept columns."""
    kept: np.ndarray
    shift: np.ndarray
    """For the dense slots, then y: the means, or zeros without an intercept."""
    centres: np.ndarray
    """The same shift, by kept column."""
    r: np.ndarray
    z: np.ndarray
    residual: float
    """The penalised sum of squares at its minimum."""
    norms: np.ndarray
    y_norm: float
    squared: bool
    """Whether it came from the Gram matrix, which squares the condition number."""
    inflation: float = 1.0
    """How much more rounding the sums took than ideal ones would."""
    known_inverse: np.ndarray | None = None

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return inverted(self.r) if self.known_inverse is None else self.known_inverse

    @functools.cached_property
    def condition(self) -> float:
        """The 2-norm condition number once the columns have unit length: exact for a few, else a close lower bound."""
        if len(self.r) <= _EXACT_CONDITION_COLUMNS:
            values = np.linalg.svd(self.r / self.norms, compute_uv=False) if len(self.r) else np.ones(1)
            return float(values[0] / values[-1]) if values[-1] else math.inf
        return _largest_value(self.r, self.norms, inverse=False) * _largest_value(self.r, self.norms, inverse=True)

    @property
    def contraction(self) -> float:
        """The relative error of this factor as a solver: what one step of refinement leaves of an error."""
        return UNIT_ROUNDOFF * self.inflation * self.condition * (self.condition if self.squared else 1.0)

    def solve(self, z: np.ndarray) -> np.ndarray:
        return solve_triangular(self.r, z, check_finite=False) if len(z) else z

    def solve_transposed(self, gradient: np.ndarray) -> np.ndarray:
        return solve_triangular(self.r, gradient, trans="T", check_finite=False) if len(gradient) else gradient


def inverted(r: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(r.T, lower=1)[0].T if len(r) else r


def _largest_value(upper: np.ndarray, norms: np.ndarray, *, inverse: bool) -> float:
    """The largest singular value of a triangle with its columns over `norms`, or of its inverse, by power iteration."""
    lower = np.asfortranarray(upper.T)
    apply, scales = (blas.dtrsv, norms) if inverse else (blas.dtrmv, 1 / norms)
    vector = np.random.default_rng(0).uniform(-0.5, 1.5, len(upper))
    for _ in range(5):
        vector = apply(lower, scales * vector / np.linalg.norm(vector), lower=1, trans=int(not inverse))
        vector = scales * apply(lower, vector, lower=1, trans=int(inverse))
    return math.sqrt(np.linalg.norm(vector))


@dataclass(frozen=True)
class Noise:
    """What rounding could leave of a column that is in truth a combination of earlier ones.

    Column j is aliased if its residual on the earlier kept columns, x_j - sum(v_i x_i), is no longer than `floor[j]`
    or than `shared[j] + sum(|v_i| shared[i])`. Both scale with a column's norm, so neither units nor the number of rows
    change the decision.
    """

    shared: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, columns: Columns, norms: np.ndarray, stored: np.ndarray, blur: float, ridge: float) -> Noise:
        """`norms` are those of the shifted columns, in which we round; `stored`, of the columns as they were given."""
        if ridge:  # The penalty settles what the data does not.
            return cls(blur * norms, np.zeros(len(norms)))
        floor = np.where(columns.single, _SINGLE_NOISE * stored, 0.0)
        return cls(
            blur * norms + _STORED_NOISE * stored, floor if columns.floor is None else np.maximum(floor, columns.floor)
        )


def check_range(columns: Columns, sizes: np.ndarray, y_size: float) -> None:
    """Refuse columns whose squares would overflow or lose digits to underflow."""
    sizes = np.append(sizes, y_size)
    bad = ~(sizes <= _MOST_NORM) | ((sizes > 0) & (sizes < _LEAST_NORM))
    if bad.any():
        index = int(np.argmax(bad))
        name = "The response" if index == len(columns) else f"Column {columns.names()[index]!r}"
        name = "The weights" if index == 0 and columns.intercept else name
        raise DataError(
            f"{name} {'are' if name == 'The weights' else 'is'} too {'small' if sizes[index] < 1 else 'large'} to be "
            f"squared in double precision: a weighted norm must lie between {_LEAST_NORM:g} and {_MOST_NORM:g}. "
            "Rescale it."
        )
