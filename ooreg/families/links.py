"""Link functions, as maps between the linear predictor and the mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

Map = Callable[[Any], Any]


@dataclass(frozen=True)
class Link:
    predictor: Map
    mean: Map
    slope: Map
    """The derivative of the mean, from the predictor."""
    tails: Callable[[Any], tuple[Any, Any, Any, Any]] | None = None
    """For a probability: log(mean), log(1 - mean), slope / mean and slope / (1 - mean), each without cancellation."""


def _probit_tails(eta: Any) -> tuple[Any, Any, Any, Any]:
    below, above = (math.sqrt(2 / math.pi) / special.erfcx(sign * eta / math.sqrt(2)) for sign in (-1, 1))
    return special.log_ndtr(eta), special.log_ndtr(-eta), below, above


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
    "identity": Link(lambda mean: mean, lambda eta: eta, np.ones_like),
    "log": Link(np.log, np.exp, np.exp, _log_tails),
    "inverse": Link(lambda mean: 1 / mean, lambda eta: 1 / eta, lambda eta: -1 / eta**2),
    "sqrt": Link(np.sqrt, lambda eta: np.where(eta > 0, eta**2, np.nan), lambda eta: 2 * eta),
    "1/mu^2": Link(lambda mean: 1 / mean**2, lambda eta: 1 / np.sqrt(eta), lambda eta: -0.5 / eta**1.5),
    "logit": Link(special.logit, special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    "probit": Link(
        special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi), _probit_tails
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        _cloglog_tails,
    ),
    "cauchit": Link(lambda mean: np.tan(math.pi * (mean - 0.5)), _cauchit_mean, _cauchit_slope, _cauchit_tails),
}
