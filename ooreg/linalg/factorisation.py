"""A triangular factor of a least-squares problem, whichever way it was reached, and the rule that decides rank."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ooreg.blocks.columns import Columns
from ooreg.errors import DataError
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import Penalty

UNIT_ROUNDOFF = 2.0**-53
TEN_DIGITS, SIX_DIGITS = 1e-10, 1e-6
"""The accuracy that "auto" keeps, and that below which any solver warns."""
ROUNDING = 1e-12
"""The share of a column's norm that may be rounding error after a pass, with a wide margin."""
# A stored value is trusted to 14 digits, as text files hold 15. One in single precision, to R's 7.
STORED_NOISE, SINGLE_NOISE = 1e-14, 1e-7
LEAST_NORM, MOST_NORM = 1e-130, 1e130
"""Squares, and the rounding errors of squares, stay within the range of a double."""
TINY = 1e-290
"""Stands in for zero in a divisor."""
_LEAST_PART, _PART_MARGIN = 1e-11, 10
"""A part in a dependency is rounding below this share of the whole, or this many times the error of a solve."""
_POWER_STEPS = 5
_EXACT_CONDITION_COLUMNS = 48


@dataclass(frozen=True)
class Aliases:
    """The columns that were set aside, as combinations of the kept ones."""

    columns: Columns
    beside: np.ndarray
    """Their part of R: solving with it gives each one's coefficients on the kept columns."""
    norms: np.ndarray
    noise: Noise
    """For all the columns, kept or not."""


@dataclass(frozen=True)
class Factorisation:
    """R'R = X'WX + penalty, and R'z = X'Wy, for the kept columns and y, each less its shift."""

    moments: Moments
    penalty: Penalty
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
    inflation: float
    """How much more rounding the sums took than ideal ones would."""
    aliases: Aliases
    known_inverse: np.ndarray | None = None

    @property
    def squared(self) -> bool:
        return self.moments.squared

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return inverted(self.r) if self.known_inverse is None else self.known_inverse

    @functools.cached_property
    def condition(self) -> float:
        """The 2-norm condition number once the columns have unit length: exact for a few, else a close lower bound."""
        if not self.norms.all():
            return math.inf
        if len(self.r) <= _EXACT_CONDITION_COLUMNS:
            values = np.linalg.svd(self.r / self.norms, compute_uv=False) if len(self.r) else np.ones(1)
            return float(values[0] / values[-1]) if values[-1] else math.inf
        return _largest_value(self.r, self.norms, inverse=False) * _largest_value(self.r, self.norms, inverse=True)

    @property
    def contraction(self) -> float:
        """The relative error of this factor as a solver: what one step of refinement leaves of an error."""
        return UNIT_ROUNDOFF * self.inflation * self.condition * (self.condition if self.squared else 1.0)

    def solve(self, z: np.ndarray) -> np.ndarray:
        return solve_triangular(self.r, z, check_finite=False) if z.size else z

    def solve_transposed(self, gradient: np.ndarray) -> np.ndarray:
        return solve_triangular(self.r, gradient, trans="T", check_finite=False) if len(gradient) else gradient

    def solve_normal(self, gradient: np.ndarray) -> np.ndarray:
        return self.solve(self.solve_transposed(gradient))

    def dependencies(self, chosen: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """For these aliased columns: their coefficients on the kept ones, and how long their residuals may be."""
        noise, combinations = self.aliases.noise, self.solve(self.aliases.beside[:, chosen])
        shared = noise.shared[~self.kept][chosen] + noise.shared[self.kept] @ np.abs(combinations)
        return combinations, np.maximum(noise.floor[~self.kept][chosen], shared)

    def null_space(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For these aliased columns, the coefficients of all the columns, unshifted, that sum to zero in every row.

        What rounding has left of whole numbers and of zeros is taken away.
        """
        combinations, shape = self.dependencies(chosen)[0], self.moments.shape
        sizes = np.hypot(self.aliases.norms[chosen], np.linalg.norm(self.norms[:, None] * combinations, axis=0))
        noise = max(_LEAST_PART, _PART_MARGIN * self.contraction) * sizes / self.norms[:, None]
        combinations = np.where(
            np.abs(combinations - combinations.round()) <= noise, combinations.round(), combinations
        )
        if self.columns.intercept:
            terms = np.vstack(
                [self.aliases.columns.centres(self.shift, shape)[chosen], -self.centres[:, None] * combinations]
            )
            combinations[0] += terms.sum(axis=0)
            combinations[0] *= np.abs(combinations[0]) > noise[0] + ROUNDING * np.abs(terms).sum(axis=0)
        null = np.zeros((len(self.kept), len(sizes)))
        null[self.kept], null[np.flatnonzero(~self.kept)[chosen], np.arange(len(sizes))] = -combinations, 1.0
        return null

    @property
    def suspects(self) -> np.ndarray:
        """Which aliased columns may be only nearly collinear, as a Gram matrix can tell to a few digits at most.

        A column of zeros, or a constant beside an intercept, is exactly zero and needs no second look.
        """
        return (self.aliases.norms > 0) & self.squared


def inverted(r: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(r.T, lower=1)[0].T if len(r) else r


def _largest_value(upper: np.ndarray, norms: np.ndarray, *, inverse: bool) -> float:
    """The largest singular value of a triangle with its columns over `norms`, or of its inverse, by power iteration."""
    lower = np.asfortranarray(upper.T)
    apply, scales = (blas.dtrsv, norms) if inverse else (blas.dtrmv, 1 / norms)
    vector = np.random.default_rng(0).uniform(-0.5, 1.5, len(upper))
    for _ in range(_POWER_STEPS):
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
    def of(
        cls, columns: Columns, norms: np.ndarray, stored: np.ndarray, rounding_error: float, penalty: Penalty
    ) -> Noise:
        """`norms` are those of the shifted columns, in which we round; `stored`, of the columns as they were given."""
        if penalty:  # The penalty settles what the data does not.
            return cls(rounding_error * norms, np.zeros(len(norms)))
        floor = np.where(columns.single, SINGLE_NOISE * stored, 0.0)
        return cls(
            rounding_error * norms + STORED_NOISE * stored,
            floor if columns.floor is None else np.maximum(floor, columns.floor),
        )


def check_range(columns: Columns, sizes: np.ndarray, y_size: float) -> None:
    """Refuse columns whose squares would overflow or lose digits to underflow."""
    sizes = np.append(sizes, y_size)
    bad = ~(sizes <= MOST_NORM) | ((sizes > 0) & (sizes < LEAST_NORM))
    if bad.any():
        index = int(np.argmax(bad))
        name = "The response" if index == len(columns) else f"Column {columns.names()[index]!r}"
        name = "The weights" if index == 0 and columns.intercept else name
        raise DataError(
            f"{name} {'are' if name == 'The weights' else 'is'} too {'small' if sizes[index] < 1 else 'large'} to be "
            f"squared in double precision: a weighted norm must lie between {LEAST_NORM:g} and {MOST_NORM:g}. "
            "Rescale it."
        )
