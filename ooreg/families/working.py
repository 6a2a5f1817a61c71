"""The working response and weights: the least-squares problem whose solution is a step of Fisher's scoring."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooreg.families.family import Family

_LEAST_INFORMATION = 1e-300
_MOST_WORKING_RESPONSE = 1e10
"""A badly predicted yes/no row gets enough weight for this, so that it keeps its pull though its own underflows."""


class WorkingTerms(NamedTuple):
    deviance: float
    pearson: float
    score: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    excess: np.ndarray | None
    """By how much each row's information exceeds the observed."""


def working_weights(family: Family, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    least = np.abs(score) / _MOST_WORKING_RESPONSE + _LEAST_INFORMATION if family.is_binary else _LEAST_INFORMATION
    return np.maximum(information, least)


@np.errstate(all="ignore")
def working_terms(
    family: Family, eta: np.ndarray, y: np.ndarray, prior: Any, *, compiled: bool, with_excess: bool = False
) -> WorkingTerms:
    terms, bend = family.unit_terms_and_bend(eta, y, compiled=compiled, with_bend=with_excess)
    if compiled and family.has_kernels:
        from ooreg.families.compiled import weigh

        share = 1 / _MOST_WORKING_RESPONSE if family.is_binary else 0.0
        deviance, pearson = weigh(*terms, prior, (share, _LEAST_INFORMATION))
        response, score, weights = terms
    else:
        unit, score, information = terms if prior is None else (prior * own for own in terms)
        weights = working_weights(family, score, information)
        response = score / weights
        deviance, pearson = float(unit.sum()), float(score @ response)
    return WorkingTerms(deviance, pearson, score, response, weights, score * bend if with_excess else None)
