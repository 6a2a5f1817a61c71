"""Separation: a direction along which no row's fit gets worse, so that the likelihood rises for ever."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.errors import SeparationWarning, listing, warn
from ooreg.families.family import Family
from ooreg.optimize.objective import Objective
from ooreg.optimize.steps import Step
from ooreg.passes.extremes import Extremes, RecessionPass

LEAST_MOVE = 1e-3
"""A step that moves the predictor by less than this is short. Under separation, Newton's move it by about 1."""
_LEAST_MOVE_IN_FEW = 1e-2
FLAT_GAIN = 1e-8
"""A share of the first deviance, or of that of `FEW_ROWS` rows."""
FEW_ROWS = 100
SLOWEST_SHRINKING = 20
"""Under separation, each step gains about a third as much as the last. Converging ones gain far less."""
MOST_HARM, SHRINKING_HARM, NO_HARM = 1e-4, 0.8, 1e-12


def can_recede(family: Family) -> bool:
    """Under the log link, normal responses that are zero or negative are best fitted by a mean of 0."""
    return family.can_separate or (family.is_normal and family.link_name == "log")


def is_suspect(objective: Objective, position: np.ndarray, step: Step) -> bool:
    """Whether a step is long: in typical rows; or, for a column that is nearly always zero, in the few others."""
    sizes, scales = np.abs(step.direction), objective.scales
    in_few = (sizes * np.sqrt(scales.squares) > _LEAST_MOVE_IN_FEW) & (sizes > LEAST_MOVE * np.abs(position))
    return can_recede(objective.family) and bool(((sizes * scales.reach > LEAST_MOVE) | in_few).any())


def is_flat(objective: Objective, step: Step, previous: Step | None, first_value: float) -> bool:
    """Whether the likelihood has all but stopped gaining, and only slowly."""
    least = FLAT_GAIN * first_value * min(1.0, FEW_ROWS / objective.rows.count)
    return previous is not None and previous.gain / SLOWEST_SHRINKING < step.gain < least


def extremes_of(objective: Objective, direction: np.ndarray) -> Extremes:
    return objective.rows.run(RecessionPass(objective.family, objective.predictor(direction)))


def moves_rows(extremes: Extremes | None) -> bool:
    return extremes is not None and max(extremes.helps, extremes.harms) >= LEAST_MOVE


def is_confirmed(later: Extremes | None, earlier: Extremes | None) -> bool:
    """Whether two steps in a row recede: as long as ever, and doing ever less harm.

    One row with an extreme value can make any single step look so.
    """
    if later is None or earlier is None or later.helps < earlier.helps / 2:
        return False
    recede = all(own.helps > LEAST_MOVE and own.harms <= MOST_HARM * own.helps for own in (later, earlier))
    return recede and later.harms <= max(SHRINKING_HARM * earlier.harms, NO_HARM * later.helps)


def moving_columns(objective: Objective, direction: np.ndarray) -> np.ndarray:
    """Which of the model's columns to name for a direction."""
    moves, moving = np.abs(direction) * objective.scales.reach, objective.kept.copy()
    moving[objective.kept] = moves > LEAST_MOVE * moves.max()
    moving[0] &= not objective.columns.intercept or not moving[1:].any()
    return moving


def report_separation(columns: Columns) -> str:
    message = (
        f"The response is separated by {listing(columns.names(), 20)}: the likelihood rises "
        "for ever as these coefficients grow, so they and their standard errors are meaningless. Leave them out, "
        "merge levels, or add a ridge."
    )
    warn(message, SeparationWarning)
    return message
