"""Refinement passes, in double-double and from the unshifted data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.exact import Exact, exact_times, exact_transposed_times, exactly_weighted
from ooreg.passes.base import Sums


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
    """r = y - X b, then X'Wr and r'Wr."""

    coef: Exact
    with_response: bool = True
    """Without it, y counts as zero: that measures how nearly X b vanishes."""

    @property
    def state_bytes(self) -> int:
        return 64 * len(self.coef.high)

    def start(self) -> ResidualSums:
        return ResidualSums(*Exact.of(np.zeros(len(self.coef.high) + 1)))

    def update(self, state: ResidualSums, block: Block) -> None:
        residual = exact_times(block, Exact(-self.coef.high, -self.coef.low), plus_response=self.with_response)
        weighted = exactly_weighted(block, residual)
        gradient = exact_transposed_times(block, weighted)
        # A sum of squares has no cancellation, so pairwise summation keeps its digits.
        state.merge(
            ResidualSums(np.append(gradient.high, (weighted.high * residual.high).sum()), np.append(gradient.low, 0.0))
        )


@dataclass(frozen=True)
class WhitenedPass:
    """Z'WZ for Z = X B, with each column of Z computed in double-double. B is by slot, a row for each column of Z."""

    basis: Exact

    @property
    def state_bytes(self) -> int:
        return 8 * len(self.basis.high) ** 2

    def start(self) -> Sums:
        return Sums(np.zeros((len(self.basis.high),) * 2))

    def update(self, state: Sums, block: Block) -> None:
        z = np.array([exact_times(block, self.basis.part(index)).high for index in range(len(self.basis.high))])
        state.values += (z if block.weights is None else z * block.weights) @ z.T
