"""Passes over a GLM's likelihood. Least squares is its Gaussian case, so gradient solvers use these for both."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.products import add_normal_times, add_transposed_times
from ooreg.families.family import GAUSSIAN, Family
from ooreg.families.working import working_terms
from ooreg.passes.base import Derived, Pass, Rows, S, Sums
from ooreg.passes.gram import GramPass
from ooreg.passes.predictor import Predictor


@dataclass
class Likelihood:
    gradient: np.ndarray | None = None
    """X' score, by slot."""
    moments: Any = None
    """The state of the inner pass."""
    totals: dict[str, float] = field(default_factory=dict)
    excess: Any = None
    """The Gram matrix by which Fisher's information exceeds the observed."""

    def add(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self.totals[name] = self.totals.get(name, 0.0) + float(amount)

    def merge(self, other: Likelihood) -> Likelihood:
        self.add(**other.totals)
        if self.gradient is not None:
            self.gradient += other.gradient
        if self.moments is not None:
            self.moments = self.moments.merge(other.moments)
        if self.excess is not None:
            self.excess = self.excess.merge(other.excess)
        return self


@dataclass(frozen=True)
class GradientPass:
    """The deviance of a predictor, and its gradient."""

    family: Family
    predictor: Predictor

    @property
    def state_bytes(self) -> int:
        return self.predictor.coef.nbytes

    def start(self) -> Likelihood:
        return Likelihood(np.zeros(len(self.predictor.coef)))

    def update(self, state: Likelihood, block: Block) -> None:
        if self.family == GAUSSIAN and not self.predictor.effects:
            self._update_least_squares(state, block)
            return
        eta, observed = self.predictor(block), self.family.observed(block.y, block.weights, block.trials)
        if self.family.estimates_dispersion:
            deviance, pearson, score, *_ = working_terms(self.family, eta, *observed, compiled=block.compiled)
        else:
            (deviance, score, _), pearson = self.family.terms(eta, *observed, compiled=block.compiled), None
        state.add(deviance=deviance)
        if math.isfinite(deviance) and state.gradient is not None:
            add_transposed_times(block, score, self.predictor.shift, state.gradient)
            if pearson is not None:
                state.add(pearson=pearson)

    @np.errstate(over="ignore", invalid="ignore")
    def _update_least_squares(self, state: Likelihood, block: Block) -> None:
        """Its scores are linear in the coefficients, so one sweep can give both products."""
        assert state.gradient is not None
        y = block.y if block.offset is None else block.y - block.offset
        squares = add_normal_times(block, -self.predictor.coef, self.predictor.shift, state.gradient, y) ** 2
        total = (squares if block.weights is None else squares * block.weights).sum()
        state.add(deviance=total, pearson=total)


@dataclass(frozen=True)
class ReweightedPass:
    """The deviance of a predictor, and another pass over the working response and weights there.

    Without a predictor, the family's starting values take its place.
    """

    inner: Pass[Any]
    family: Family
    predictor: Predictor | None
    whole: bool
    """Whether least squares should give the next coefficients themselves, and not the step to them."""
    excess: GramPass | None = None

    @property
    def state_bytes(self) -> int:
        return self.inner.state_bytes + (self.excess.state_bytes if self.excess else 0)

    def start(self) -> Likelihood:
        return Likelihood(moments=self.inner.start(), excess=self.excess and self.excess.start())

    def update(self, state: Likelihood, block: Block) -> None:
        y, weights = self.family.observed(block.y, block.weights, block.trials)
        eta = self.family.start(y, weights) if self.predictor is None else self.predictor(block)
        deviance, pearson, _, response, weights, excess = working_terms(
            self.family, eta, y, weights, compiled=block.compiled, with_excess=self.excess is not None
        )
        state.add(deviance=deviance)
        if math.isfinite(deviance):
            state.add(pearson=pearson)
            if self.whole:
                response += eta if block.offset is None else eta - block.offset
            self.inner.update(state.moments, replace(block, y=response, weights=weights))
            if self.excess is not None:
                with np.errstate(all="ignore"):
                    self.excess.update(state.excess, replace(block, weights=excess))


class Reweighted(Derived):
    """The rows of the weighted least-squares problem whose solution is a GLM's next step."""

    def __init__(self, source: Rows, family: Family, predictor: Predictor | None, *, whole: bool = False) -> None:
        super().__init__(source)
        self.weighted, self._settings = True, (family, predictor, whole)

    def step(self, inner: Pass[Any], excess: GramPass | None = None) -> ReweightedPass:
        return ReweightedPass(inner, *self._settings, excess)

    def run(self, step: Pass[S]) -> S:
        return self.source.run(self.step(step)).moments


@dataclass(frozen=True)
class CurvaturePass:
    """X'WX v. W holds the information of a predictor, or without one the prior weights."""

    direction: Predictor
    family: Family | None = None
    predictor: Predictor | None = None

    @property
    def state_bytes(self) -> int:
        return self.direction.coef.nbytes

    def start(self) -> Sums:
        return Sums(np.zeros(len(self.direction.coef)))

    def update(self, state: Sums, block: Block) -> None:
        if self.family is not None and self.predictor is not None:
            block = replace(block, weights=self.predictor.terms(block, self.family).information)
        elif self.family is not None and block.trials is not None:
            block = replace(block, weights=self.family.observed(block.y, block.weights, block.trials)[1])
        add_normal_times(block, self.direction.coef, self.direction.shift, state.values)


@dataclass(frozen=True)
class RemainderPass:
    """What a linear model of the gradient leaves out over a step: X'(score after - score before + W X step)."""

    family: Family
    predictor: Predictor
    step: Predictor

    @property
    def state_bytes(self) -> int:
        return self.step.coef.nbytes

    def start(self) -> Sums:
        return Sums(np.zeros(len(self.step.coef)))

    def update(self, state: Sums, block: Block) -> None:
        eta, move = self.predictor(block), self.step.times(block)
        observed = self.family.observed(block.y, block.weights, block.trials)
        before, after = (self.family.terms(at, *observed, compiled=block.compiled) for at in (eta, eta + move))
        with np.errstate(all="ignore"):
            add_transposed_times(
                block, after.score - before.score + before.information * move, self.step.shift, state.values
            )
