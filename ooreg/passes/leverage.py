"""What a GLM's restricted likelihood needs of its rows, beyond their deviance and information."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, softmax

from ooreg.blocks.block import Block
from ooreg.blocks.products import add_transposed_times, quadratic_form
from ooreg.families.family import Family
from ooreg.passes.likelihood import Likelihood
from ooreg.passes.predictor import Predictor

_DIFFERENCE = 1e-5
_LARGE_SHAPE, _MANY_EVENTS = 1e4, 500
"""Beyond these, a row is as good as normal."""


@dataclass(frozen=True)
class LeveragePass:
    """The gradient of log|X'WX + P| in the coefficients: X'(dW/d(eta) * leverages), for the observed weights W.

    Its totals are `informative`, the rows as they count toward the dispersion, and `skew`, the sum of
    (y - m) V'(m) / V(m) by which Fletcher (2012) corrects Pearson's estimate of that. With an estimated theta,
    `theta` is the determinant's derivative in its logarithm.
    """

    family: Family
    predictor: Predictor
    root: np.ndarray
    """By slot, of the inverse of X'WX + P, about the predictor's shift."""
    dispersion: float
    frequency: bool

    @property
    def state_bytes(self) -> int:
        return self.root.nbytes

    def start(self) -> Likelihood:
        return Likelihood(np.zeros(len(self.predictor.coef)))

    def update(self, state: Likelihood, block: Block) -> None:
        assert state.gradient is not None
        family, eta, shift = self.family, self.predictor(block), self.predictor.shift
        y, prior = family.observed(block.y, block.weights, block.trials)
        with np.errstate(all="ignore"):
            leverages = quadratic_form(block, self.root, shift, is_root=True) * (1.0 if prior is None else prior)
            rates = _weight_slopes(family, eta, y, block.compiled) * leverages
            if family.estimated and (theta := family.parameter or math.inf) < math.inf:
                above, below = (
                    _observed(family.with_theta(theta * (1 + h)), eta, y) for h in (_DIFFERENCE, -_DIFFERENCE)
                )
                state.add(theta=leverages @ (above - below) / (2 * _DIFFERENCE))
            add_transposed_times(block, np.nan_to_num(rates, posinf=0.0, neginf=0.0), shift, state.gradient)
            if family.estimates_dispersion:
                copies = block.weights if self.frequency and block.weights is not None else np.ones(block.rows)
                informative = self._informative(y, None if self.frequency else prior)
                state.add(informative=(copies * informative).sum(), skew=copies @ _skews(family, eta, y))

    def _informative(self, y: np.ndarray, precisions: np.ndarray | None) -> np.ndarray | float:
        """Minus twice the derivative of the saturated log-likelihood in log(dispersion)."""
        power = {"gamma": 2.0, "tweedie": self.family.parameter or 0.0}.get(self.family.name, 0.0)
        shape = (1.0 if precisions is None else precisions) / self.dispersion
        if power == 2:
            return np.where(shape < _LARGE_SHAPE, 2 * shape * (np.log(shape) - digamma(shape)), 1 + 1 / (6 * shape))
        if 1 < power < 2:  # A zero is fitted with probability 1, whatever the dispersion.
            events = shape * y ** (2 - power) / (2 - power)
            return np.where(y > 0, np.interp(np.log(events), *_tweedie_counts(power)), 0.0)
        return 1.0


@functools.cache
def _tweedie_counts(power: float) -> tuple[np.ndarray, np.ndarray]:
    """A table of the same for a Tweedie row, by the logarithm of its expected number of events.

    The density is a sum over the number of events (Dunn and Smyth 2005), whose mean given y gives the derivative.
    """
    logs, alpha = np.linspace(-8, math.log(_MANY_EVENTS), 600), (2 - power) / (power - 1)
    events = np.arange(1, 2 * _MANY_EVENTS)
    terms = (
        np.outer((1 + alpha) * logs + alpha * math.log(alpha), events) - gammaln(events + 1) - gammaln(alpha * events)
    )
    return logs, 2 * (1 + alpha) * (softmax(terms, axis=1) @ events - np.exp(logs))


def _observed(family: Family, eta: np.ndarray, y: np.ndarray, compiled: bool = False) -> np.ndarray:
    (_, score, information), bend = family.unit_terms_and_bend(eta, y, compiled=compiled)
    return information - score * bend


def _weight_slopes(family: Family, eta: np.ndarray, y: np.ndarray, compiled: bool) -> np.ndarray:
    if family.is_canonical:
        return family.unit_terms(eta, y, compiled=compiled)[2] * family.link.bend(eta)
    step = _DIFFERENCE * (1.0 if family.has_unitless_predictor else np.abs(eta))
    return (_observed(family, eta + step, y, compiled) - _observed(family, eta - step, y, compiled)) / (2 * step)


def _skews(family: Family, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
    mean = family.link.mean(eta)
    return np.nan_to_num(family.variance_growth(mean) * (y / mean - 1), posinf=0.0, neginf=0.0)
