"""Passes over a GLM's response alone: its checks and totals, and the deviance of the null model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.passes.likelihood import Likelihood


@dataclass(frozen=True)
class ResponsePass:
    """Check the response, and sum what depends on it alone."""

    family: Family
    frequency: bool
    state_bytes: int = 0

    def start(self) -> Likelihood:
        return Likelihood()

    def update(self, state: Likelihood, block: Block) -> None:
        y, weights = self.family.observed(block.y, block.weights, block.trials)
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


@dataclass(frozen=True)
class NullPass:
    """The deviance, score and information of a model with this intercept alone."""

    family: Family
    intercept: float
    state_bytes: int = 0

    def start(self) -> Likelihood:
        return Likelihood()

    def update(self, state: Likelihood, block: Block) -> None:
        eta = np.array([self.intercept]) if block.offset is None else self.intercept + block.offset
        null = self.family.terms(eta, *self.family.observed(block.y, block.weights, block.trials))
        state.add(deviance=null.deviance, score=null.score.sum(), information=null.information.sum())
