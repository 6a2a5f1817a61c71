"""A family's terms on large data. A fit compiles only the kernels of its own link and variance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ooreg.families import binary_kernels, kernels, variance_kernels
from ooreg.families.plain import UnitTerms

if TYPE_CHECKING:
    from ooreg.families.family import Family

_EXPONENTS = {"identity": 1.0, "sqrt": 2.0, "inverse": -1.0, "1/mu^2": -0.5}
"""The mean as a power of the predictor."""
_BINARY = {"probit": binary_kernels.probit, "cloglog": binary_kernels.cloglog, "log": binary_kernels.log}
_BY_POWER = {
    0.0: variance_kernels.gaussian,
    1.0: variance_kernels.poisson,
    2.0: variance_kernels.gamma,
    3.0: variance_kernels.inverse_gaussian,
}


def _input(values: np.ndarray | None) -> np.ndarray:
    """Always of one type, since a kernel is compiled again for each. Arrow's buffers are read-only."""
    view = np.empty(0) if values is None else np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view


def unit_terms(family: Family, eta: np.ndarray, y: np.ndarray, *, with_bend: bool) -> tuple[UnitTerms, Any]:
    """As `Family.unit_terms` gives them, and `Family.bend` at least if it is asked for."""
    eta, y = _input(eta if len(eta) == len(y) else np.broadcast_to(eta, len(y))), _input(y)
    terms = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    bend: np.ndarray | float | None
    if not family.is_binary:
        bend = _by_variance(family, eta, y, *terms, with_bend=with_bend)
    else:
        if family.link_name == "logit":
            proportions, bend = binary_kernels.logit(eta, y, *terms), 0.0
        else:
            proportions = _BINARY[family.link_name](eta, y, *terms, bend := np.empty(len(y)))
        if proportions:
            binary_kernels.add_entropy(y, terms[0])
    return terms, bend


def _by_variance(
    family: Family,
    eta: np.ndarray,
    y: np.ndarray,
    unit: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    *,
    with_bend: bool,
) -> np.ndarray | float | None:
    power, exponent = family.power, _EXPONENTS.get(family.link_name)
    least_mean = -math.inf if power == 0 else 0.0
    if exponent is None:
        variance_kernels.exponentiate(eta, 1.0, least_mean, information)
    else:
        variance_kernels.raise_to(eta, exponent, least_mean, information)
    if power is None:
        variance_kernels.negative_binomial(y, float(family.parameter or 0), unit, score, information)
    elif power in _BY_POWER:
        _BY_POWER[power](y, unit, score, information)
    else:
        if exponent is None:
            variance_kernels.exponentiate(eta, 1.0 - power, -math.inf, score)
        else:
            np.power(information, 1.0 - power, out=score)
        variance_kernels.tweedie(y, float(power), unit, score, information)
    bend = None
    if with_bend:
        bend = information / -(family.parameter or 0) if power is None else 1.0 - power
        bend = bend if exponent is None else (exponent * bend - 1.0) / eta
    if exponent is not None:
        variance_kernels.change_link(eta, exponent, score, information)
    return bend


def weigh(
    unit: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    weights: np.ndarray | None,
    floor: tuple[float, float] | None = None,
) -> list[float]:
    """Apply the prior weights in place, and give the deviance.

    With a `floor` for the information (a share of the score, and a constant), `unit` becomes the working response,
    and Pearson's sum follows the deviance.
    """
    sums = np.empty((1 if floor is None else 2, -(-len(unit) // kernels.RUN)))
    kernels.weigh(unit, score, information, _input(weights), *(floor or (0.0, 0.0)), sums)
    return sums.sum(axis=1).tolist()


def theta_terms(eta: np.ndarray, y: np.ndarray, theta: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    terms = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    variance_kernels.exponentiate(_input(eta), 1.0, -math.inf, terms[-1])
    variance_kernels.theta_terms(_input(y), float(theta), *terms)
    return terms


def count_whole(y: np.ndarray, weights: np.ndarray | None, size: int) -> np.ndarray:
    table = np.zeros(size + 1)
    return table[: kernels.count_whole(_input(y), _input(weights), table) + 1]
