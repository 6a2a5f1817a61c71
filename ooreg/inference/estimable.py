"""Which predictions a fit with aliased columns can make: those of rows that keep the dependencies among its own."""

from __future__ import annotations

import math

import numpy as np

from ooreg.linalg.factorisation import ROUNDING, Factorisation
from ooreg.passes.predictor import Predictor

_TOLERANCE = 1e-6
"""Of the terms in a dependency, as in R."""
_EMPTY_SCALE = 1e-100


def null_direction(factorisation: Factorisation | None) -> Predictor | None:
    """A predictor that is below 1 in size where a row is estimable: a random sum of the dependencies, each scaled."""
    if factorisation is None or factorisation.kept.all():
        return None
    aliases, shape, kept = factorisation.aliases, factorisation.moments.shape, factorisation.kept
    centres = aliases.columns.centres(factorisation.shift, shape)
    is_empty = (aliases.norms == 0) & (centres == 0)
    null, root_weight = factorisation.null_space(~is_empty), math.sqrt(factorisation.moments.weight)
    spreads, means, slots, single = np.zeros(len(kept)), np.zeros(len(kept)), np.zeros(len(kept), int), kept.copy()
    for part, columns, norms in (
        (kept, factorisation.columns, factorisation.norms),
        (~kept, aliases.columns, aliases.norms),
    ):
        spreads[part], means[part] = norms / root_weight, np.abs(columns.centres(factorisation.shift, shape))
        slots[part], single[part] = columns.slots, columns.single
    spreads[: int(factorisation.columns.intercept)] = 0.0
    sizes = _TOLERANCE * spreads + np.where(single, _TOLERANCE, ROUNDING) * (means + spreads)
    mixture = np.random.default_rng(0).uniform(1, 2, len(is_empty))
    coef = np.zeros(shape.slots)
    coef[slots] = null @ (mixture[~is_empty] / (sizes @ np.abs(null)))
    coef[aliases.columns.slots[is_empty]] = mixture[is_empty] / _EMPTY_SCALE
    return Predictor(coef, np.zeros(shape.dense))
