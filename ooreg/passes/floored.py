"""A step of a GLM from coefficients that give some rows no valid mean, where the predictor must be positive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.families.working import working_terms
from ooreg.passes.base import Wrapping
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor


@dataclass(frozen=True)
class FlooredPass(Wrapping[Any]):
    """Another pass, whose least-squares solution is the next coefficients. It counts the rows `outside` the range.

    A row whose predictor is below this `share` of its starting value is taken to be there, and so pulls hard.
    """

    family: Family
    predictor: Predictor
    share: float

    def start(self) -> Likelihood:
        return Likelihood(moments=self.inner.start())

    def update(self, state: Likelihood, block: Block) -> None:
        y, prior = self.family.observed(block.y, block.weights, block.trials)
        eta = self.predictor(block)
        state.add(outside=int(np.count_nonzero(~(eta > 0))))
        eta = np.maximum(eta, self.share * self.family.start(y, prior))
        terms = working_terms(self.family, eta, y, prior, compiled=block.compiled)
        response = terms.response + (eta if block.offset is None else eta - block.offset)
        self.inner.update(state.moments, replace(block, y=response, weights=terms.weights))
