"""REML for independent random effects, beside any smooths, after Bates, Maechler, Bolker and Walker (2015).

An effect is a ridge on its levels, whose multiplier is the residual's variance over its own. One pass sums everything.
At each trial the levels are eliminated from those sums, which leaves the Gram matrix of generalised least squares, and
the smooths' criterion applies to that as it stands. Its first derivatives in the effects' multipliers are exact for the
deviance, and central differences for the determinants, which would otherwise need the inverse of a sparse matrix.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooreg.errors import DataError
from ooreg.linalg.elimination import Elimination
from ooreg.linalg.factorisation import TINY, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.gram import Gram
from ooreg.optimize.multipliers import Optimum, Range, Trial, minimise
from ooreg.optimize.reml import UNSOLVABLE, RandomEffects, Solved, Tuned, Tuner, tuned_solution
from ooreg.passes.effects import EffectSums
from ooreg.passes.predictor import Predictor

# At its bounds, a multiplier is this share of the largest level's weight, or leaves this many degrees of freedom.
_LEAST_SHARE, _LEAST_EDF = 1e-13, 1e-5
_BOUNDARY_EDF = 1e-4
"""An effect with fewer degrees of freedom than this has a variance of zero."""
_NO_VARIANCE = 1e100
_FLAT, _MOST_CONDITION = 1e-6, 1e7
_LEAST_DIFFERENCE, _NOISE_MARGIN = 2e-3, 20


class _Point(NamedTuple):
    gram: Gram
    solved: Solved
    log_determinant: float
    """Of the effects and the unpenalised columns."""
    effects: list[np.ndarray]
    edf: np.ndarray
    """The derivatives of f(D) in the effects' logarithms, which at the optimum are their degrees of freedom."""

    @property
    def value(self) -> float:
        return self.solved.value + self.log_determinant

    @property
    def determinants(self) -> float:
        return self.solved.log_determinant + self.log_determinant


@dataclass(frozen=True)
class _Criterion:
    """Its logarithms are the smooths', then the effects'."""

    tuner: Tuner
    gram: Gram
    elimination: Elimination
    weights: list[np.ndarray]
    """The diagonal of each effect's Z'WZ."""
    df: float

    def range(self) -> Range:
        """An intercept starts with the residual's variance, and a slope with as much at a typical value."""
        totals = np.array([own.sum() for own in self.weights])
        lower = np.log([_LEAST_SHARE * own.max() for own in self.weights])
        effects = lower, np.log(totals / _LEAST_EDF), np.log(totals / self.df), np.full(len(totals), _FLAT)
        smooths = self.tuner.criterion(self.tuner.factor(self.gram), self.df).range()
        return Range(*map(np.concatenate, zip(smooths, effects, strict=True)))

    def point(self, logs: np.ndarray) -> _Point | None:
        tuner, split = self.tuner, len(self.tuner.penalties)
        if (reduced := self.elimination.reduce(multipliers := np.exp(logs[split:]))) is None:
            return None
        base, explained, side = self.gram, reduced.explained, len(self.gram.head)
        head, cross = base.head - explained[:side, :side], base.cross - explained[side:, :side]
        if not head[0, 0] > 0:
            return None
        gram = Gram(base.shift, head, cross, base.table - explained[side:, side:])
        factorisation = tuner.factor(gram)
        if (solved := tuner.criterion(factorisation, self.df).solved(logs[:split])) is None:
            return None
        effects = reduced.effects(self._residual(factorisation, solved))
        fixed = 2 * float(np.log(np.diag(factorisation.r)[: tuner.unpenalised]).sum())
        edf = solved.rate * (multipliers * [own @ own for own in effects])
        return _Point(gram, solved, reduced.log_determinant + fixed, effects, edf)

    def _residual(self, factorisation: Factorisation, solved: Solved) -> np.ndarray:
        """y less the fixed part, as weights on [1, dense, y, sparse] about the sums' shift."""
        z = np.append(factorisation.z[: self.tuner.unpenalised], solved.reml.quadratic.r @ solved.coef)
        shift, own = self.gram.shift, factorisation.shift
        coef = factorisation.columns.spread(factorisation.solve(z), self.gram.shape)
        coef = Predictor(coef, own[:-1]).shifted(shift[:-1]).coef
        coef[0] += own[-1] - shift[-1]
        return np.insert(-coef, len(shift), 1.0)

    def _rounding(self, logs: np.ndarray) -> float:
        """Of the determinants. The pivot of a sum over all levels is what cancellation leaves of their weights."""
        shares = [own.max() / math.exp(log) for own, log in zip(self.weights, logs[-len(self.weights) :], strict=True)]
        return UNIT_ROUNDOFF * (
            max(shares) + sum(map(len, self.weights)) + min(self.tuner.rank.condition, _MOST_CONDITION) ** 2
        )

    def __call__(self, logs: np.ndarray) -> Trial:
        if (here := self.point(logs)) is None:
            return UNSOLVABLE
        cancelled = UNIT_ROUNDOFF * here.solved.rate * self.gram.head[-1, -1]
        noise = here.solved.noise + _NOISE_MARGIN * (self._rounding(logs) + cancelled)
        return Trial(here.value, noise, lambda: self._derivatives(logs, here))

    def _derivatives(self, logs: np.ndarray, here: _Point) -> tuple[np.ndarray, np.ndarray]:
        split, width = len(self.tuner.penalties), max(_LEAST_DIFFERENCE, self._rounding(logs) ** (1 / 3))
        moves, hessian, centre = width * np.eye(len(logs)), np.zeros((len(logs), len(logs))), here.determinants

        def moved(move: np.ndarray) -> tuple[float, np.ndarray]:
            """The change in the determinants, and the parts of the gradient that are exact."""
            point = _required(self.point(logs + move))
            return point.determinants - centre, np.append(point.solved.derivatives()[0], point.edf)

        gradient, hessian[:split, :split] = here.solved.derivatives()
        gradient, rises = np.append(gradient, here.edf), {}
        for j in range(split, len(logs)):
            (rises[j], above), (fall, below) = moved(moves[j]), moved(-moves[j])
            gradient[j] += (rises[j] - fall) / (2 * width)
            hessian[j] = hessian[:, j] = (above - below) / (2 * width)
            hessian[j, j] += (rises[j] + fall) / width**2
        for j, k in itertools.combinations(rises, 2):
            hessian[j, k] += (moved(moves[j] + moves[k])[0] - rises[j] - rises[k]) / width**2
            hessian[k, j] = hessian[j, k]
        return gradient, hessian


def _required(point: _Point | None) -> _Point:
    if point is None:
        raise DataError("The random effects fit the response almost exactly, so their variances cannot be estimated.")
    return point


def _improved(criterion: _Criterion, optimum: Optimum, bounds: Range) -> Optimum:
    """The search goes on if, at these variances, the smooths have a lower optimum."""
    if not (split := len(criterion.tuner.penalties)) or (point := criterion.point(optimum.logs)) is None:
        return optimum
    smooths = Optimum(optimum.logs[:split], optimum.hessian[:split, :split], optimum.converged)
    if (other := point.solved.reml.improved(smooths)) is smooths:
        return optimum
    return minimise(criterion, bounds._replace(start=np.append(other.logs, optimum.logs[split:])))


def level_weights(sums: EffectSums) -> list[np.ndarray]:
    """For each effect, the diagonal of its Z'WZ."""
    return [own[:, 0] for own in sums.groups[: len(sums.groups) - len(sums.squares)]] + list(sums.squares)


def tune_mixed(sums: EffectSums, tuner: Tuner, nobs: float, memory: int) -> Tuned:
    """`memory` is for the factorisation."""
    assert sums.gram is not None
    weights, split, df = level_weights(sums), len(tuner.penalties), tuner.residual_df(nobs)
    pairs = dict(zip(itertools.combinations(range(len(weights)), 2), (p.matrix() for p in sums.pairs), strict=True))
    elimination = Elimination.of(weights, pairs, sums.groups, memory)
    criterion = _Criterion(tuner, sums.gram.shifted(sums.totals.shift), elimination, weights, df)
    logs, hessian, converged = _improved(criterion, minimise(criterion, bounds := criterion.range()), bounds)
    end = _required(criterion.point(logs) if (logs[split:] > bounds.lower[split:]).all() else None)
    if (is_zero := end.edf < _BOUNDARY_EDF).any():
        logs[split:][is_zero] = math.log(_NO_VARIANCE)
        end = _required(criterion.point(logs))

    factorisation = end.gram.factor(tuner.columns, tuner.penalties.at(logs[:split]), reveal=False)
    cancelled = (np.diag(criterion.gram.head)[[0, -1]] + TINY) / (np.abs(np.diag(end.gram.head)[[0, -1]]) + TINY)
    factorisation = replace(factorisation, inflation=max(factorisation.inflation, *cancelled))
    solution = tuned_solution(tuner, factorisation, converged, nobs)
    dispersion, edf = factorisation.residual / df, float(end.edf.sum())
    solution = replace(solution, deviance=max(0.0, solution.deviance - dispersion * edf))
    random = RandomEffects(
        np.where(is_zero, 0.0, np.exp(-logs[split:])),
        tuple(np.zeros_like(own) if zero else own for own, zero in zip(end.effects, is_zero, strict=True)),
        edf,
        end.value + df * (1 + math.log(2 * math.pi / df)),
    )
    return Tuned(
        solution, tuner.penalties, Optimum(logs[:split], hessian[:split, :split], converged), dispersion, random
    )
