"""Passes over a GLM's response alone: its checks and totals, and the deviance of the null model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.passes.likelihood import Likelihood


def _outcomes(family: Family, block: Block) -> np.ndarray | None:
    """The numbers of 0s and of 1s, if they say all that there is to say of the response."""
    if not family.is_binary or block.weights is not None or block.trials is not None:
        return None
    counts = np.array([np.count_nonzero(block.y == outcome) for outcome in (0, 1)], np.float64)
    return counts if counts.sum() == block.rows else None


@dataclass(frozen=True)
class ResponsePass:
    """Check the response, and sum what depends on it alone."""

    family: Family
    frequency: bool
    state_bytes: int = 0

    def start(self) -> Likelihood:
        return Likelihood()

    def update(self, state: Likelihood, block: Block) -> None:
        if block.offset is None and (outcomes := _outcomes(self.family, block)) is not None:
            state.add(weight=outcomes.sum(), response=outcomes[1], constant=0, offset=0)
            state.add(negative=0, below_one=outcomes[0])
            return
        y, weights = self.family.observed(block.y, block.weights, block.trials)
        self.family.check(block.y, block.trials)
        offset = np.zeros(1) if block.offset is None else block.offset
        state.add(
            weight=block.rows if weights is None else weights.sum(),
            response=y.sum() if weights is None else weights @ y,
            constant=self.family.constant(y, weights, block.trials, frequency=self.frequency, compiled=block.compiled),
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
        if block.offset is None and (outcomes := _outcomes(self.family, block)) is not None:
            null = self.family.terms(eta, np.flatnonzero(outcomes).astype(np.float64), outcomes[outcomes > 0])
        else:
            observed = self.family.observed(block.y, block.weights, block.trials)
            null = self.family.terms(eta, *observed, compiled=block.compiled)
        state.add(deviance=null.deviance, score=null.score.sum(), information=null.information.sum())
