"""The refinement pass: r = y - X b, then X'Wr and r'Wr, all in double-double and from the unshifted data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.exact import Exact, exact_times, exact_transposed_times
from ooreg.storage.codec import storable


@storable("residual sums")
@dataclass
class ResidualSums:
    high: np.ndarray
    """X'Wr by slot, and last r'Wr."""
    low: np.ndarray

    def merge(self, other: ResidualSums) -> ResidualSums:
        self.high, self.low = Exact(self.high, self.low).plus(Exact(other.high, other.low))
        return self


@dataclass(frozen=True)
class ResidualPass:
    coef: Exact
    with_response: bool = True
    """Without it, y counts as zero: that measures how nearly X b vanishes."""

    @property
    def state_bytes(self) -> int:
        return 64 * len(self.coef.high)

    def start(self) -> ResidualSums:
        return ResidualSums(*Exact.of(np.zeros(len(self.coef.high) + 1)))

    def update(self, state: ResidualSums, block: Block) -> None:
        residual = exact_times(block, Exact(-self.coef.high, -self.coef.low))
        residual = residual.plus(Exact.of(block.y)) if self.with_response else residual
        weighted = residual if block.weights is None else residual.times(block.weights)
        gradient = exact_transposed_times(block, weighted)
        # A sum of squares has no cancellation, so pairwise summation keeps its digits.
        state.merge(
            ResidualSums(np.append(gradient.high, (weighted.high * residual.high).sum()), np.append(gradient.low, 0.0))
        )
