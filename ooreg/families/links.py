"""Link functions, as maps between the linear predictor and the mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

Map = Callable[[Any], Any]
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Link:
    predictor: Map
    mean: Map
    slope: Map
    """The derivative of the mean, from the predictor."""
    bend: Map
    """The second derivative over the first."""
    tails: Callable[[Any], tuple[Any, Any, Any, Any]] | None = None
    """For a probability: log(mean), log(1 - mean), slope / mean and slope / (1 - mean), each without cancellation."""


def _probit_tails(eta: Any) -> tuple[Any, Any, Any, Any]:
    scaled, half_square = special.erfcx(np.abs(eta) / math.sqrt(2)) / 2, eta**2 / 2
    bell = np.exp(-half_square)
    logs = np.log(scaled) - half_square, np.log1p(-scaled * bell)  # Of the smaller tail, and of the larger.
    rates = 1 / (_ROOT_TWO_PI * scaled), bell / (_ROOT_TWO_PI * (1 - scaled * bell))
    below = eta < 0
    return np.where(below, *logs), np.where(below, *logs[::-1]), np.where(below, *rates), np.where(below, *rates[::-1])


def _cloglog_tails(eta: Any) -> tuple[Any, Any, Any, Any]:
    rate = np.exp(np.minimum(eta, 700))
    log_mean = np.where(eta < 0, eta + np.log(special.exprel(-rate)), np.log1p(-np.exp(-rate)))
    return log_mean, -rate, 1 / special.exprel(rate), rate


def _cauchit_mean(eta: Any) -> Any:
    return np.arctan2(1, -eta) / math.pi


def _cauchit_slope(eta: Any) -> Any:
    return 1 / (math.pi * (1 + eta**2))


def _cauchit_tails(eta: Any) -> tuple[Any, Any, Any, Any]:
    mean, rest, slope = _cauchit_mean(eta), _cauchit_mean(-eta), _cauchit_slope(eta)
    return np.log(mean), np.log(rest), slope / mean, slope / rest


def _log_tails(eta: Any) -> tuple[Any, Any, Any, Any]:
    eta = np.where(eta < 0, eta, np.nan)
    return eta, np.log(-np.expm1(eta)), np.ones_like(eta), 1 / np.expm1(-eta)


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, np.ones_like, np.zeros_like),
    "log": Link(np.log, np.exp, np.exp, np.ones_like, _log_tails),
    "inverse": Link(lambda mean: 1 / mean, lambda eta: 1 / eta, lambda eta: -1 / eta**2, lambda eta: -2 / eta),
    "sqrt": Link(np.sqrt, lambda eta: np.where(eta > 0, eta**2, np.nan), lambda eta: 2 * eta, np.reciprocal),
    "1/mu^2": Link(
        lambda mean: 1 / mean**2, lambda eta: 1 / np.sqrt(eta), lambda eta: -0.5 / eta**1.5, lambda eta: -1.5 / eta
    ),
    "logit": Link(
        special.logit,
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
        lambda eta: -np.tanh(eta / 2),
    ),
    "probit": Link(
        special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / _ROOT_TWO_PI, np.negative, _probit_tails
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        lambda eta: -np.expm1(eta),
        _cloglog_tails,
    ),
    "cauchit": Link(
        lambda mean: np.tan(math.pi * (mean - 0.5)),
        _cauchit_mean,
        _cauchit_slope,
        lambda eta: -2 * eta / (1 + eta**2),
        _cauchit_tails,
    ),
}
