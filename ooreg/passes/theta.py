"""Passes for the negative binomial's theta, t. Apart from terms without t, a row's log-likelihood is the sum of

    lgamma(y + t) - lgamma(t)                  which needs only the response, and so only a table of its values
    -t log(1 + m / t) - y log(m + t)           which is linear in y, and so holds for a cell's mean response too

Each pass sums the `first` and `second` derivatives in t of one part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ooreg.blocks.block import Block
from ooreg.blocks.products import add_transposed_times
from ooreg.families.family import Family, count_whole
from ooreg.passes.base import Sums
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor

_LARGE_THETA = 50
"""From here on, Stirling's series is exact to rounding, and a difference of two digammas would lose digits."""


def _total(values: np.ndarray, block: Block) -> float:
    return float(values.sum() if block.weights is None else block.weights @ values)


@dataclass(frozen=True)
class CountsPass:
    """The weight of the rows with each whole response below `size`; then, last, that of all others."""

    size: int

    @property
    def state_bytes(self) -> int:
        return 8 * self.size

    def start(self) -> Sums:
        return Sums(np.zeros(self.size + 1))

    def update(self, state: Sums, block: Block) -> None:
        found = count_whole(block.y, block.weights, self.size, compiled=block.compiled)
        state.values[: len(found)] += found


@dataclass(frozen=True)
class GammaPartPass:
    theta: float
    state_bytes: int = 0

    def start(self) -> Likelihood:
        return Likelihood()

    def update(self, state: Likelihood, block: Block) -> None:
        y, theta = block.y, self.theta
        if theta < _LARGE_THETA:
            first, second = (
                special.psi(y + theta) - special.psi(theta),
                special.zeta(2, y + theta) - special.zeta(2, theta),
            )
        else:
            far, near = _stirling_tails(1 / (y + theta)), _stirling_tails(np.array(1 / theta))
            first, second = np.log1p(y / theta) + (far[0] - near[0]), far[1] - near[1] - y / (y + theta) / theta
        sums = {"first": first, "second": second, "response": y, "squares": y * y}
        state.add(**{name: _total(values, block) for name, values in sums.items()})


def _stirling_tails(inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """digamma(x) - log(x) and trigamma(x) - 1 / x, from 1 / x."""
    square = inverse * inverse
    return (
        -inverse / 2 - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240))),
        square * (1 / 2 + inverse * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30)))),
    )


@dataclass(frozen=True)
class MeanPartPass:
    """Its `gradient` is the derivative of the coefficients' score in log(t)."""

    family: Family
    predictor: Predictor

    @property
    def state_bytes(self) -> int:
        return self.predictor.coef.nbytes

    def start(self) -> Likelihood:
        return Likelihood(np.zeros(len(self.predictor.coef)))

    def update(self, state: Likelihood, block: Block) -> None:
        assert state.gradient is not None
        with np.errstate(all="ignore"):
            first, second, crossed = self._row_terms(self.predictor(block), block)
            state.add(first=-_total(first, block), second=_total(second, block))
            weighted = crossed if block.weights is None else crossed * block.weights
            add_transposed_times(block, weighted, self.predictor.shift, state.gradient)

    def _row_terms(self, eta: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        link, theta, is_log = self.family.link, self.family.parameter, self.family.link_name == "log"
        assert theta is not None
        if block.compiled and is_log:
            from ooreg.families.compiled import theta_terms

            return theta_terms(eta, block.y, theta)
        mean = link.mean(eta)
        inverse = 1 / (mean + theta)
        gap, share = (block.y - mean) * inverse, mean * inverse
        crossed, slope = gap * inverse, mean if is_log else link.slope(eta)
        return np.log1p(mean / theta) + gap, share / theta + crossed, crossed * (theta * slope)
