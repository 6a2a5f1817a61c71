"""The weighted least-squares problem of a step of a GLM with absorbed effects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.passes.base import Wrapping
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor

_LEAST_CURVATURE = 0.1
"""The share of its expected curvature that a row gets at least, so that every level's weight stays positive."""


@dataclass(frozen=True)
class WorkingPass(Wrapping[Any]):
    """The deviance of a predictor, and another pass whose least-squares solution is the step from there.

    Without a predictor, the family's starting values take its place, and the solution is the first estimate itself.
    """

    family: Family
    predictor: Predictor | None
    observed: bool
    """Whether the weights are the rows' own curvatures. A small level's is far from its expectation."""
    least_weight: float

    def start(self) -> Likelihood:
        return Likelihood(moments=self.inner.start())

    def update(self, state: Likelihood, block: Block) -> None:
        y, prior = self.family.observed(block.y, block.weights, block.trials)
        eta = self.family.start(y, prior) if self.predictor is None else self.predictor(block)
        if self.observed and not self.family.is_canonical:
            (deviance, score, weights), excess = self.family.terms_and_excess(eta, y, prior, compiled=block.compiled)
        else:
            (deviance, score, weights), excess = self.family.terms(eta, y, prior, compiled=block.compiled), None
        with np.errstate(all="ignore"):
            if excess is not None:
                weights = np.fmax(weights - excess, _LEAST_CURVATURE * weights)
            weights = np.maximum(weights, self.least_weight)
            response = score / weights
            state.add(deviance=deviance, pearson=score @ response, size=weights @ eta**2)
        if all(map(math.isfinite, state.totals.values())):
            if self.predictor is None:
                response += eta if block.offset is None else eta - block.offset
            self.inner.update(state.moments, replace(block, y=response, weights=weights))
