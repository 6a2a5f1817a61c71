"""Choosing penalties by restricted maximum likelihood, from the moments alone.

With H the information, P the penalty, b the penalised estimate and D its deviance plus b'Pb, the criterion is

    f(D) + log|H + P| - log|P|+

where f(D) is D if the dispersion is 1, and otherwise (rows - unpenalised columns) log D. The unpenalised columns are
profiled out once, so a trial costs one Cholesky factorisation of the penalised ones. P is diagonal, so a huge
multiplier costs that factorisation no digits.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import cho_solve

from ooreg.blocks.columns import Columns
from ooreg.errors import ConvergenceWarning, DataError, warn
from ooreg.linalg.factorisation import SIX_DIGITS, TINY, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.gram import Gram
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import NO_PENALTY, Penalties, Penalty
from ooreg.optimize.accuracy import rss_error, rss_of, warn_if_inaccurate
from ooreg.optimize.least_squares import factorise, sharpened, shifted_coefficients
from ooreg.optimize.multipliers import Optimum, Range, Trial, minimise
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.base import Derived, Pass, Rows, S

TUNED_DIGITS = 1e-8
"""The multipliers are found to about this accuracy, so a factorisation needs no more."""
_RIDGE_SHARE = 1e-3
"""Of each penalised column's squares: enough for any of them to be factored, and little enough to take out again."""
# At its bounds, a penalty is this share of the information in every column, or leaves this many degrees of freedom.
_LEAST_SHARE, _LEAST_EDF = 1e-9, 1e-7
_FLAT = 1e-10
_VALUE_ROUNDING = 100 * UNIT_ROUNDOFF
_SCAN_STEP = 0.5
# In twice the log-likelihood: how far above an optimum another dip is worth a search, and by how much that must win.
_PROMISING, _DISTINCT = 3.0, 0.01
_MOST_RESTARTS = 4


@dataclass(frozen=True)
class Quadratic:
    """The deviance of penalised coefficients b, with the others at their best: least + |z - r b|^2 - b'diag(ridge)b."""

    r: np.ndarray
    z: np.ndarray
    least: float
    ridge: np.ndarray
    rounding: float
    """Below this, a deviance is rounding error."""
    tilt: np.ndarray
    """The gradient of log|H + P| in b, where a GLM's weights make H depend on it."""

    @classmethod
    def of(cls, factorisation: Factorisation, count: int) -> Quadratic:
        """The last `count` columns are the penalised ones."""
        own = slice(len(factorisation.r) - count, None)
        ridge = factorisation.penalty.diagonal(factorisation.columns)[own]
        rounding = _VALUE_ROUNDING * factorisation.y_norm**2 * (1.0 if factorisation.squared else TUNED_DIGITS) + TINY
        r, z = factorisation.r[own, own], factorisation.z[own]
        return cls(r, z, factorisation.residual, ridge, rounding, np.zeros(count))

    @functools.cached_property
    def information(self) -> np.ndarray:
        return self.r.T @ self.r - np.diag(self.ridge)


@dataclass(frozen=True)
class Tuner:
    """A model's columns, with the penalised ones last, and what is needed to choose their penalty."""

    penalties: Penalties
    columns: Columns
    """Those that are not aliased, in the model's order."""
    kept: np.ndarray
    rank: Factorisation
    """Of the unpenalised columns. A penalised one is never aliased."""

    @functools.cached_property
    def order(self) -> np.ndarray:
        return np.argsort(self.penalties.reach(self.columns), kind="stable")

    @property
    def unpenalised(self) -> int:
        return len(self.rank.r)

    @functools.cached_property
    def diagonals(self) -> np.ndarray:
        return self.penalties.diagonals[:, self.columns.slots[self.order[self.unpenalised :]]]

    def residual_df(self, nobs: float) -> float:
        if nobs <= self.unpenalised:
            raise DataError(
                f"REML needs more rows than the {self.unpenalised:,} unpenalised columns, but has {nobs:g}."
            )
        return nobs - self.unpenalised

    def factor(self, moments: Moments) -> Factorisation:
        """With the penalised columns last, and a small ridge on those."""
        squares, is_penalised = moments.squares()[:-1], self.penalties.diagonals.any(axis=0)
        least = TUNED_DIGITS * squares[is_penalised].max(initial=0.0) or 1.0
        ridge = Penalty(by_slot=np.where(is_penalised, _RIDGE_SHARE * np.maximum(squares, least), 0.0))
        return moments.factor(self.columns.take(self.order), ridge, reveal=False)

    def criterion(self, factorisation: Factorisation, df: float | None) -> Reml:
        return Reml(Quadratic.of(factorisation, self.diagonals.shape[1]), self.diagonals, df)


@dataclass(frozen=True)
class Reml:
    quadratic: Quadratic
    diagonals: np.ndarray
    df: float | None
    """The rows less the unpenalised columns; None if the dispersion is 1."""

    def range(self) -> Range:
        """It starts where the penalty halves a middling column."""
        quadratic = self.quadratic
        squares = np.maximum(np.diag(quadratic.information), quadratic.ridge)
        ratios = [squares[own > 0] / own[own > 0] for own in self.diagonals]
        bounds = [(_LEAST_SHARE * own.min(), own.sum() / _LEAST_EDF, np.median(own)) for own in ratios]
        lower, upper, start = np.log(np.reshape(bounds, (-1, 3)).T)
        return Range(lower, upper, start, np.full(len(ratios), _FLAT))

    def solved(self, logs: np.ndarray) -> Solved | None:
        """None where rounding leaves the matrix without a factor."""
        parts = np.exp(logs)[:, None] * self.diagonals
        try:
            return Solved(self, parts, np.linalg.cholesky(self.quadratic.information + np.diag(parts.sum(axis=0))))
        except np.linalg.LinAlgError:
            return None

    def __call__(self, logs: np.ndarray) -> Trial:
        solved = self.solved(logs)
        return UNSOLVABLE if solved is None else Trial(solved.value, solved.noise, solved.derivatives)

    def improved(self, optimum: Optimum) -> Optimum:
        """A lower optimum, if the dips along each logarithm lead to one; or else the same."""
        bounds, best = self.range(), self.solved(optimum.logs)
        starts = [] if best is None else best.other_dips(optimum.logs, bounds)
        for _ in range(_MOST_RESTARTS):
            if best is None or not starts:
                break
            if self.solved(start := starts.pop(0)) is None:
                continue
            found = self.solved((other := minimise(self, bounds._replace(start=start))).logs)
            if other.converged and found is not None and found.value < best.value - _DISTINCT - best.noise:
                optimum, best, starts = other, found, found.other_dips(other.logs, bounds)
        return optimum


def _no_derivatives() -> tuple[np.ndarray, np.ndarray]:
    raise DataError("The penalties cannot be chosen, as the columns are too nearly collinear. Lower k, or rescale.")


UNSOLVABLE = Trial(math.inf, 0.0, _no_derivatives)


@dataclass(frozen=True)
class Solved:
    """The penalised least-squares problem at some multipliers."""

    reml: Reml
    parts: np.ndarray
    """Each penalty's diagonal, times its multiplier."""
    lower: np.ndarray
    """The Cholesky factor of H + P."""

    def solve(self, right: np.ndarray) -> np.ndarray:
        return cho_solve((self.lower, True), right, check_finite=False) if right.size else right

    @functools.cached_property
    def coef(self) -> np.ndarray:
        return self.solve(self.reml.quadratic.z @ self.reml.quadratic.r)

    @functools.cached_property
    def deviance(self) -> float:
        """With the penalty."""
        quadratic = self.reml.quadratic
        gaps, penalty = quadratic.z - quadratic.r @ self.coef, (self.parts.sum(axis=0) - quadratic.ridge) @ self.coef**2
        return max(0.0, quadratic.least + gaps @ gaps + penalty) + quadratic.rounding

    @property
    def rate(self) -> float:
        """The derivative of f, which is one over the dispersion."""
        return 1.0 if self.reml.df is None else self.reml.df / self.deviance

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.diag(self.lower) ** 2 / self.parts.sum(axis=0)).sum())

    @property
    def value(self) -> float:
        fit = self.deviance if self.reml.df is None else self.reml.df * math.log(self.deviance)
        return fit + self.log_determinant + float(self.reml.quadratic.tilt @ self.coef)

    @property
    def noise(self) -> float:
        explained = float(self.reml.quadratic.z @ self.reml.quadratic.z)
        size = abs(self.value) + self.rate * (self.deviance + _RIDGE_SHARE * explained)
        return _VALUE_ROUNDING * (size + len(self.lower) / _RIDGE_SHARE)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self.lower)))

    def rises(self, penalty: int, factors: np.ndarray) -> np.ndarray:
        """The change in the value, if this penalty alone is multiplied by each of the factors.

        By Woodbury's identity, one eigendecomposition in the penalty's own columns serves them all.
        """
        own = np.flatnonzero(self.parts[penalty])
        part, rest = self.parts[penalty, own], np.delete(self.parts[:, own], penalty, axis=0).sum(axis=0)
        shares, vectors = np.linalg.eigh(self.inverse[np.ix_(own, own)] * np.sqrt(np.outer(part, part)))
        coef, tilt = np.sqrt(part) * [self.coef[own], self.inverse[own] @ self.reml.quadratic.tilt] @ vectors
        shares, factors = shares.clip(0, 1), factors[:, None]
        growth = 1 - shares + factors * shares
        deviance, tilted = [coef**2, coef * tilt] @ ((factors - 1) / growth).T
        with np.errstate(all="ignore"):  # Rounding can leave no deviance, and NaN is then never a dip.
            fit = deviance if self.reml.df is None else self.reml.df * np.log1p(deviance / self.deviance)
        return fit - tilted + np.log(growth * (rest + part) / (rest + factors * part)).sum(axis=1)

    def other_dips(self, logs: np.ndarray, bounds: Range) -> list[np.ndarray]:
        """The points with one logarithm moved to another local minimum along it, the lowest first."""
        dips = []
        for j, log in enumerate(logs):
            moves = np.append(-np.arange(0, log - bounds.lower[j], _SCAN_STEP)[:0:-1], 0.0)
            centre, moves = len(moves) - 1, np.append(moves, np.arange(0, bounds.upper[j] - log, _SCAN_STEP)[1:])
            rises = self.rises(j, np.exp(moves))
            for side in (slice(centre, None), slice(centre, None, -1)):
                falls = np.maximum.accumulate(rises[side]) - rises[side]
                beyond = np.where(falls > _DISTINCT, rises[side], math.inf)
                if beyond.min() < _PROMISING:
                    dips.append((beyond.min(), logs + moves[side][beyond.argmin()] * (np.arange(len(logs)) == j)))
        return [start for _, start in sorted(dips, key=lambda dip: dip[0])]

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        parts, coef, inverse = self.parts, self.coef, self.inverse
        pulls, shares, tilted = parts * coef, parts / parts.sum(axis=0), parts * (inverse @ self.reml.quadratic.tilt)
        moves, sizes = -pulls @ inverse, pulls @ coef  # The derivatives of the coefficients, and of D.
        gradient = self.rate * sizes + parts @ np.diag(inverse) - shares.sum(axis=1) - tilted @ coef
        hessian = np.diag(gradient) + 2 * self.rate * pulls @ moves.T - parts @ inverse**2 @ parts.T + shares @ shares.T
        hessian -= tilted @ moves.T + moves @ tilted.T
        if self.reml.df is not None:
            hessian -= np.outer(sizes, sizes) * self.rate / self.deviance
        return gradient, hessian


class RandomEffects(NamedTuple):
    ratios: np.ndarray
    """Each effect's variance, over the residual's."""
    values: tuple[np.ndarray, ...]
    edf: float
    criterion: float
    """Minus twice the restricted log-likelihood, as if every weight were 1."""


@dataclass(frozen=True)
class Tuned:
    """A solution, and the search that chose its penalty."""

    solution: Solution
    penalties: Penalties
    optimum: Optimum
    dispersion: float | None = None
    """Where it is not the residual sum of squares over its degrees of freedom."""
    random: RandomEffects | None = None


class _Unpenalised(Derived):
    """The same rows, with only the columns that no penalty reaches."""

    def __init__(self, source: Rows, penalties: Penalties) -> None:
        super().__init__(source)
        self._penalties = penalties

    def run(self, step: Pass[S]) -> S:
        return self.source.run(step)

    def columns(self) -> Columns:
        return self.source.columns().take(~self._penalties.reach(self.source.columns()))


def tuner_for(rows: Rows, penalties: Penalties, solver: str, moments: Moments | None = None) -> Tuner:
    """Settle which columns are aliased, by the usual rule. Given `moments`, that takes passes only if in doubt."""
    unpenalised = _Unpenalised(rows, penalties)
    rank = None if moments is None else moments.factor(unpenalised.columns(), NO_PENALTY)
    if rank is None or rank.suspects.any() or (rank.squared and rank.contraction > SIX_DIGITS):
        rank = factorise(unpenalised, "qr" if solver == "qr" else "auto", NO_PENALTY, rank_only=True)
    columns = rows.columns()
    kept = penalties.reach(columns)
    kept[~kept] = rank.kept
    has_rows = penalties.diagonals[:, columns.slots].any(axis=1)
    return Tuner(Penalties(penalties.diagonals[has_rows]), columns.take(kept), kept, rank)


def tune_linear(rows: Rows, tuner: Tuner, nobs: float) -> Tuned:
    """It takes no pass, unless a Gram matrix turns out to keep too few digits. One more then gives an R factor."""
    df, moments = tuner.residual_df(nobs), tuner.rank.moments
    while True:
        criterion = tuner.criterion(tuner.factor(moments), df)
        optimum = criterion.improved(minimise(criterion, criterion.range()))
        factorisation = moments.factor(tuner.columns, tuner.penalties.at(optimum.logs), reveal=False)
        is_at_risk = moments.squared and max(factorisation.contraction, rss_error(factorisation)) > TUNED_DIGITS
        if not is_at_risk or (sharp := sharpened(rows, cast(Gram, moments))) is None:
            return Tuned(tuned_solution(tuner, factorisation, optimum.converged, rows.count), tuner.penalties, optimum)
        moments = sharp


def tuned_solution(tuner: Tuner, factorisation: Factorisation, converged: bool, rows: float) -> Solution:
    coef, moments = shifted_coefficients(factorisation, "auto"), factorisation.moments
    solution = Solution(
        Estimate.from_shifted(tuner.columns, tuner.kept, coef, factorisation.shift, moments.shape),
        moments.method,
        rss_of(factorisation, coef),
        tuner.rank.y_norm**2,
        factorisation,
        converged=converged,
        condition=factorisation.condition,
        notes=search_notes(converged),
        rank=tuner.rank,
    )
    warn_if_inaccurate(factorisation, solution, rows, [], "Centre the columns, or leave one out.")
    return solution


def search_notes(converged: bool) -> tuple[str, ...]:
    if converged:
        return ()
    message = "REML did not converge, so the penalties are not the optimum. Simplify the model, or raise max_iter."
    warn(message, ConvergenceWarning)
    return (message,)
