"""Passes over a GLM's likelihood. Least squares is its Gaussian case, so gradient solvers use these for both."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.products import add_normal_times, add_transposed_times, times
from ooreg.families.family import Family, Terms
from ooreg.passes.base import Pass, Sums


@dataclass(frozen=True)
class Point:
    """Coefficients by slot, for dense columns less `shift`."""

    coef: np.ndarray
    shift: np.ndarray

    def shifted(self, shift: np.ndarray) -> Point:
        """The same predictor, about another shift."""
        level = self.coef[0] + self.coef[1 : 1 + len(shift)] @ (shift - self.shift)
        return Point(np.append(level, self.coef[1:]), shift)

    def predictor(self, block: Block) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            eta = times(block, self.coef, self.shift)
        return eta if block.offset is None else eta + block.offset

    def terms(self, block: Block, family: Family) -> Terms:
        return family.terms(self.predictor(block), *family.observed(block.y, block.weights, block.trials))


@dataclass
class Likelihood:
    gradient: np.ndarray | None
    """X' score, by slot."""
    moments: Any
    """The state of the inner pass."""
    totals: dict[str, float] = field(default_factory=dict)

    def add(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self.totals[name] = self.totals.get(name, 0.0) + float(amount)

    def merge(self, other: Likelihood) -> Likelihood:
        self.add(**other.totals)
        if self.gradient is not None:
            self.gradient += other.gradient
        if self.moments is not None:
            self.moments = self.moments.merge(other.moments)
        return self


@dataclass(frozen=True)
class LikelihoodPass:
    """The deviance at a point, with the gradient or, through `inner`, the whole weighted least-squares problem.

    Without a point, the family's starting values take its place.
    """

    family: Family
    shape: Shape
    point: Point | None
    inner: Pass[Any] | None = None
    null: float | None = None
    """An intercept at which to evaluate the null model too."""
    first: bool = False
    """Check the response, sum what depends on it alone, and have `inner` solve for coefficients, not for a step."""
    frequency: bool = False

    @property
    def state_bytes(self) -> int:
        return 8 * self.shape.slots if self.inner is None else self.inner.state_bytes

    def start(self) -> Likelihood:
        return (
            Likelihood(np.zeros(self.shape.slots), None) if self.inner is None else Likelihood(None, self.inner.start())
        )

    def update(self, state: Likelihood, block: Block) -> None:
        family = self.family
        y, weights = family.observed(block.y, block.weights, block.trials)
        if self.first:
            self._survey(state, block, y, weights)
        if self.null is not None:
            eta = np.array([self.null]) if block.offset is None else self.null + block.offset
            null = family.terms(eta, y, weights)
            state.add(null_deviance=null.deviance, null_score=null.score.sum(), null_information=null.information.sum())
        eta = family.start(y, weights) if self.point is None else self.point.predictor(block)
        deviance, score, information = family.terms(eta, y, weights)
        state.add(deviance=deviance)
        if not math.isfinite(deviance):
            return
        if self.inner is None and self.point is not None and state.gradient is not None:
            add_transposed_times(block, score, self.point.shift, state.gradient)
        if self.inner is None and not family.estimates_dispersion:
            return
        # A badly predicted row keeps its pull on the gradient, though its weight underflows.
        information = np.maximum(information, 1e-10 * np.abs(score) + 1e-300 if family.is_binary else 1e-300)
        with np.errstate(over="ignore"):
            working = score / information
            state.add(pearson=score @ working)
        if self.inner is not None:
            if self.first:
                working += eta if block.offset is None else eta - block.offset
            self.inner.update(state.moments, replace(block, y=working, weights=information))

    def _survey(self, state: Likelihood, block: Block, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.family.check(block.y, block.trials)
        offset = np.zeros(1) if block.offset is None else block.offset
        state.add(
            weight=block.rows if weights is None else weights.sum(),
            response=y.sum() if weights is None else weights @ y,
            constant=self.family.constant(y, weights, block.trials, frequency=self.frequency),
            offset=offset.sum() if weights is None or block.offset is None else weights @ offset,
        )
        if self.family.is_binary:
            negative = int(np.count_nonzero(block.y < 0))
            state.add(negative=negative, below_one=int(np.count_nonzero(block.y < 1)) - negative)


@dataclass
class Tails:
    moments: Any
    fourths: np.ndarray

    def merge(self, other: Tails) -> Tails:
        return Tails(self.moments.merge(other.moments), self.fourths + other.fourths)


@dataclass(frozen=True)
class TailsPass:
    """Another pass, and beside it each slot's weighted sum of fourth powers."""

    inner: Pass[Any]
    shape: Shape
    shift: np.ndarray

    @property
    def state_bytes(self) -> int:
        return self.inner.state_bytes

    def start(self) -> Tails:
        return Tails(self.inner.start(), np.zeros(self.shape.slots))

    def update(self, state: Tails, block: Block) -> None:
        self.inner.update(state.moments, block)
        with np.errstate(all="ignore"):
            weights = np.ones(block.rows) if block.weights is None else block.weights
            add_transposed_times(block, weights, self.shift, state.fourths, power=4)


@dataclass(frozen=True)
class CurvaturePass:
    """X'WX v. W holds the information at a point, or without one the prior weights."""

    direction: Point
    family: Family | None = None
    point: Point | None = None

    @property
    def state_bytes(self) -> int:
        return self.direction.coef.nbytes

    def start(self) -> Sums:
        return Sums(np.zeros(len(self.direction.coef)))

    def update(self, state: Sums, block: Block) -> None:
        if self.family is not None and self.point is not None:
            block = replace(block, weights=self.point.terms(block, self.family).information)
        elif self.family is not None and block.trials is not None:
            block = replace(block, weights=self.family.observed(block.y, block.weights, block.trials)[1])
        add_normal_times(block, self.direction.coef, self.direction.shift, state.values)


@dataclass(frozen=True)
class RemainderPass:
    """What a linear model of the gradient leaves out over a step: X'(score after - score before + W X step)."""

    family: Family
    point: Point
    step: Point

    @property
    def state_bytes(self) -> int:
        return self.step.coef.nbytes

    def start(self) -> Sums:
        return Sums(np.zeros(len(self.step.coef)))

    def update(self, state: Sums, block: Block) -> None:
        eta, move = self.point.predictor(block), times(block, self.step.coef, self.step.shift)
        observed = self.family.observed(block.y, block.weights, block.trials)
        before, after = self.family.terms(eta, *observed), self.family.terms(eta + move, *observed)
        with np.errstate(all="ignore"):
            add_transposed_times(
                block, after.score - before.score + before.information * move, self.step.shift, state.values
            )


@dataclass
class Extremes:
    helps: float = 0.0
    harms: float = 0.0

    @property
    def recede(self) -> bool:
        return self.helps > 1e-3 and self.harms <= 1e-4 * self.helps

    def confirm(self, earlier: Extremes | None) -> bool:
        """Whether two steps in a row recede as under separation: as long as ever, and doing ever less harm.

        One row with an extreme value can make any single step look so.
        """
        if earlier is None or not (self.recede and earlier.recede) or self.helps < earlier.helps / 2:
            return False
        return self.harms <= max(0.8 * earlier.harms, 1e-12 * self.helps)

    def merge(self, other: Extremes) -> Extremes:
        return Extremes(max(self.helps, other.helps), max(self.harms, other.harms))


@dataclass(frozen=True)
class RecessionPass:
    """How far a direction moves any row's predictor toward an extreme response, and how far any other way.

    If it only helps, the likelihood rises along it for ever: the data is separated.
    """

    family: Family
    direction: Point
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        y, _ = self.family.observed(block.y, None, block.trials)
        move = times(block, self.direction.coef, self.direction.shift)
        rises_to_one = self.family.is_binary and self.family.link_name != "log"
        gain = np.where(y == 0, -move, np.where((y == 1) & rises_to_one, move, -np.abs(move)))
        state.helps, state.harms = max(state.helps, float(gain.max())), max(state.harms, float(-gain.min()))


@dataclass(frozen=True)
class RisePass:
    """The most that a direction raises any row's predictor, as `helps`."""

    direction: Point
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        state.helps = max(state.helps, float(times(block, self.direction.coef, self.direction.shift).max()))
