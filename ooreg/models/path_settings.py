"""What a path is asked for, checked before any data is opened."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.design.penalty_factors import Factors, as_factors
from ooreg.errors import OptionError
from ooreg.families.family import Family, family_named
from ooreg.options import Options, PathKeywords, check_choice, check_integer, check_number, check_options

MOST_PENALTIES = 100_000
_DEFAULTS = {
    "family": "gaussian",
    "link": None,
    "penalty_factor": None,
    "n_lambdas": 100,
    "lambda_min_ratio": None,
    "standardize": True,
}


@dataclass(frozen=True)
class PathSettings:
    family: Family
    l1_ratio: float
    folds: int | None
    """Their number: 1 for no cross-validation, and None if the rows bring their own."""
    seed: int
    penalties: np.ndarray | None
    """The caller's, from the largest. Otherwise there are `count`, down to `least_ratio` of the first."""
    count: int
    least_ratio: float | None
    factors: Factors
    standardise: bool
    scales_response: bool = True
    """glmnet divides a linear model's ridge term by the scale of y; scikit-learn does not."""

    @property
    def is_seeded(self) -> bool:
        return self.folds not in (None, 1)


def path_settings(
    given: Mapping[str, Any], l1_ratio: Any, folds: Any, seed: Any, lambdas: Any
) -> tuple[Options, PathSettings]:
    options = check_options({name: value for name, value in given.items() if name not in _DEFAULTS}, PathKeywords)
    own: dict[str, Any] = {name: _DEFAULTS[name] if given.get(name) is None else given[name] for name in _DEFAULTS}
    count = 1 if folds is None else check_integer("folds", folds, 2) if isinstance(folds, numbers.Number) else None
    length = check_integer("n_lambdas", own["n_lambdas"], 1)
    if (asked := length if lambdas is None else np.size(lambdas)) > MOST_PENALTIES:
        raise OptionError(f"There are {asked:,} penalties, and the limit is {MOST_PENALTIES:,}. A hundred usually do.")
    if lambdas is not None:
        if given.get("n_lambdas") is not None or own["lambda_min_ratio"] is not None:
            raise OptionError("lambdas replaces the default penalties, so n_lambdas and lambda_min_ratio do not apply.")
        values = [check_number("Each of lambdas", own, 0, np.inf, closed=True) for own in np.ravel(lambdas).tolist()]
        if not (lambdas := np.unique(values)[::-1]).size:
            raise OptionError("lambdas is empty.")
    check_choice("standardize", own["standardize"], (True, False))
    settings = PathSettings(
        family_named(own["family"], own["link"]).fixed_for("a penalised path"),
        check_number("l1_ratio", l1_ratio, 0, 1, closed=True),
        count,
        check_integer("seed", seed, 0),
        lambdas,
        length,
        None if own["lambda_min_ratio"] is None else check_number("lambda_min_ratio", own["lambda_min_ratio"], 0, 1),
        as_factors(own["penalty_factor"]),
        own["standardize"],
    )
    return options if count else replace(options, folds=folds), settings
