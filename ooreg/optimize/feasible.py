"""A start at which every mean is valid, for the canonical links of the gamma and inverse Gaussian families.

Among millions of rows, a few outlying ones nearly always get a negative predictor from the first estimate. Steps from
the null model would be halved for each of them in turn, at a pass a halving. Here all the rows are fitted at once,
while those few are weighted ever more heavily until they are in range. The optimum is unique, so only the way changes.
"""

from __future__ import annotations

import numpy as np

from ooreg.families.family import Family
from ooreg.optimize.steps import MOST_SQUARES, DirectStepper
from ooreg.passes.floored import FlooredPass
from ooreg.passes.gram import GramPass

_SHARES = 0.1 * 0.45 ** np.arange(20)
"""Shrunk much faster, they hold rows so near the edge that many steps are needed to leave it."""


def needs_positive_predictor(family: Family) -> bool:
    return family.is_canonical and family.link_name in ("inverse", "1/mu^2")


def feasible_near(stepper: DirectStepper, position: np.ndarray) -> np.ndarray | None:
    objective = stepper.objective
    for share in _SHARES.tolist():
        step = FlooredPass(GramPass(objective.rows.shape), objective.family, objective.predictor(position), share)
        state = objective.rows.run(step)
        if not state.totals["outside"]:
            return position
        with np.errstate(all="ignore"):
            if not (state.moments.squares() < MOST_SQUARES).all():
                return None
        factorisation = state.moments.factor(objective.columns, objective.penalty, reveal=False)
        position = stepper.solve(factorisation, np.zeros(len(position)))
    return None
