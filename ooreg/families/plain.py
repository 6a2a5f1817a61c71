"""A family's unit deviance, score and information by NumPy: for small data, and for the few that have no kernel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import xlog1py, xlogy

from ooreg.families.links import Link

if TYPE_CHECKING:
    from ooreg.families.family import Family

UnitTerms = tuple[np.ndarray, np.ndarray, np.ndarray]
LOG_LEAST_MEAN = -700.0
_FAR_BELOW = -0.9
"""Nearer to -1, a relative difference has lost the digits of its ratio."""


def unit_terms(family: Family, eta: np.ndarray, y: np.ndarray) -> UnitTerms:
    if family.is_binary:
        unit, score, information = _tail_terms(family.link, eta, y)
        if ((y != 0) & (y != 1)).any():
            unit += xlogy(y, y) + xlog1py(1 - y, -y)
        return 2 * unit, score, information
    if family.is_normal and family.is_canonical:
        return (gap := y - eta) * gap, gap, np.ones(eta.shape)
    mean, power = family.link.mean(eta), family.power
    if power != 0:
        mean = np.where(mean > 0, mean, np.nan)
    slope = mean if family.link_name == "log" else family.link.slope(eta)
    if power is None:
        assert family.parameter is not None
        theta = family.parameter
        gap = y - mean
        unit = 2 * _log_ratio(y, y * (mean + theta), mean * (y + theta), theta * gap)
        unit -= 2 * _log_ratio(theta, y + theta, mean + theta, gap)
        rate = slope / mean / (1 + mean / theta)
    else:
        unit, rate = _power_deviance(y, mean, power), slope if power == 0 else slope / mean * mean ** (1 - power)
    if family.zeros:
        at_zero = 2 * (np.log(mean) - (1 if family.zeros == "floored" else LOG_LEAST_MEAN))
        unit = np.where(y > 0, unit, np.maximum(at_zero, 0.0))
    return unit, (y - mean) * rate, slope * rate


def _logit_terms(eta: np.ndarray, y: np.ndarray) -> UnitTerms:
    """All from one exponential, of minus |eta|, and from the probability of the less likely outcome."""
    odds = np.exp(-np.abs(eta))
    likely = 1 / (1 + odds)
    unlikely, gap = odds * likely, y - ~np.signbit(eta)
    return np.log1p(odds) - gap * eta, gap + np.copysign(unlikely, eta), unlikely * likely


def _tail_terms(link: Link, eta: np.ndarray, y: np.ndarray) -> UnitTerms:
    if link.tails is None:
        return _logit_terms(eta, y)
    log_mean, log_rest, rising, falling = link.tails(eta)
    return -(y * log_mean + (1 - y) * log_rest), y * rising - (1 - y) * falling, rising * falling


def _log_ratio(factor: Any, top: np.ndarray, bottom: np.ndarray, gap: np.ndarray | None = None) -> np.ndarray:
    """`factor * log(top / bottom)`, and 0 where top is 0; accurate where the two are close."""
    relative = (top - bottom if gap is None else gap) / bottom
    is_far = relative < _FAR_BELOW
    logs = np.log1p(np.where(is_far, 0.0, relative))
    if (is_far := is_far & (top > 0)).any():
        logs[is_far] = np.log((top / bottom)[is_far])
    return factor * logs


def _power_deviance(y: np.ndarray, mean: np.ndarray, power: float) -> np.ndarray:
    if power == 0:
        return (y - mean) ** 2
    if power == 1:
        return 2 * (_log_ratio(y, y, mean) - (y - mean))
    if power == 2:
        return 2 * ((y - mean) / mean - _log_ratio(1.0, y, mean))
    if power == 3:
        return ((y - mean) / mean) ** 2 / y
    log = _log_ratio(1.0, y, mean)
    inner = y / mean * np.expm1((1 - power) * log) / (1 - power) - np.expm1((2 - power) * log) / (2 - power)
    return 2 * mean ** (2 - power) * np.where(y > 0, inner, 1 / (2 - power))
