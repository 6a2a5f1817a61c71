"""Newton's method for the GLMs of many groups. They step together, a pass for each step, and leave as they end.

Each member halves its own steps, and follows the rules of `newton`, `DirectStepper` and `separation` in arrays. A
position holds a coefficient for each slot, in the member's order, with the dense ones less their shift.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.families.family import Family
from ooreg.linalg.factorisation import UNIT_ROUNDOFF
from ooreg.linalg.stacks import Grams, StackColumns, Triangles, add_exactly
from ooreg.optimize.objective import VALUE_NOISE
from ooreg.optimize.separation import (
    FEW_ROWS,
    FLAT_GAIN,
    LEAST_MOVE,
    MOST_HARM,
    NO_HARM,
    SHRINKING_HARM,
    SLOWEST_SHRINKING,
)
from ooreg.passes.base import Rows
from ooreg.passes.by_group import MemberPredictors, MemberStepPass, MemberSums, Roster

_WORSE_THAN_NULL = 1.001
_MOST_SEARCH_STEPS, _SEARCH_GROWTH = 20, 4.0
_LEAST_SHARE, _SHARE_GROWTH, _TRIALS_PER_STEP = 1e-12, 4, 3
"""Where steps had to be halved, the next starts from so many times the last one's share, since each trial is a pass."""
_MOST_RISE = 3
_NOISE_MARGIN = 10
_NEAR_GAIN, _LEAST_OBSERVED = 0.05, 0.03
"""The observed information is used once Fisher's step gains this little, if its pivots have this share of Fisher's."""
_NEAR_EDGE = 1e-6
_MOST_NORM = 1e100


class Ending(enum.IntEnum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    SEPARATED = enum.auto()
    STOPPED = enum.auto()
    NO_START = enum.auto()


@dataclass(frozen=True)
class Problems:
    roster: Roster
    columns: StackColumns
    kept: np.ndarray
    shift: np.ndarray
    """For the dense slots, and last a zero for y."""
    nobs: np.ndarray
    family: Family
    ridge: float

    def take(self, members: np.ndarray) -> Problems:
        arrays = self.kept[members], self.shift[members], self.nobs[members]
        return Problems(self.roster.take(members), self.columns.take(members), *arrays, self.family, self.ridge)

    def null(self) -> Problems:
        """With the intercept alone, if there is one."""
        zeros, intercept = np.zeros((len(self.roster), 1), np.int32), self.columns.intercept
        columns = StackColumns(zeros, zeros if intercept else zeros - 1, intercept)
        return Problems(self.roster.bare(), columns, columns.columns == 0, 0.0 * zeros, self.nobs, self.family, 0.0)

    def penalty(self, position: np.ndarray) -> np.ndarray:
        return (self.columns.penalties(self.ridge) * position**2).sum(axis=1) if self.ridge else np.zeros(len(position))


class Paths:
    """Where each member is, and the step that it is trying from there."""

    def __init__(self, origin: np.ndarray, guess: np.ndarray, ceiling: np.ndarray) -> None:
        count, width = origin.shape
        self.position, self.direction, self.share = origin.copy(), guess - origin, np.ones(count)
        self.value = ceiling.copy()
        """Until a member has taken a step, what its guess must beat."""
        self.ending, self.steps = np.full(count, Ending.RUNNING, np.int8), np.zeros(count, np.int32)
        self.r, self.pearson = np.zeros((count, width + 1, width + 1)), np.full(count, math.nan)
        self.gain, self.noise, self.flat_gain, self.helps, self.harms = np.zeros((5, count))
        self.is_settled, self.at_edge = np.zeros((2, count), bool)


def newton(
    rows: Rows, problems: Problems, origin: np.ndarray, guess: np.ndarray, null: np.ndarray, tol: float, most_steps: int
) -> Paths:
    """Start from `guess`; or, if that is out of range or has more than the `null` deviance, from `origin`.

    A member has converged once its step would move no coefficient by more than `tol` of its standard error.
    """
    paths = Paths(origin, guess, np.where(null > 0, _WORSE_THAN_NULL * null, math.inf))
    for trial in range(_TRIALS_PER_STEP * most_steps + _MOST_SEARCH_STEPS):
        if not len(members := np.flatnonzero(paths.ending == Ending.RUNNING)):
            break
        own, move = problems.take(members), paths.share[members, None] * paths.direction[members]
        position, has_stepped = paths.position[members] + move, paths.steps[members] > 0
        coefs = map(own.columns.by_slot, (position, move * has_stepped[:, None]))
        state = rows.run(MemberStepPass(MemberPredictors.of(own.roster, own.shift, *coefs), own.family))
        with np.errstate(all="ignore"):
            grams, value = Grams(state.grams[0], own.columns, own.nobs), state["deviance"] + own.penalty(position)
            before, noise = paths.value[members], paths.noise[members]
            is_lower = value <= before + VALUE_NOISE * np.abs(before) + noise + np.sqrt(noise * np.abs(value))
            is_sound = np.isfinite(value) & (grams.stored < _MOST_NORM).all(axis=1)
            is_taken = is_lower & is_sound & ~(state["rise"] > _MOST_RISE)
            _shorten(paths, members[~is_taken & has_stepped], state["rise"][~is_taken & has_stepped])
            _restart(paths, members[~is_taken & ~has_stepped], problems, origin, trial)
            if len(taken := np.flatnonzero(is_taken)):
                paths.position[members[taken]], paths.value[members[taken]] = position[taken], value[taken]
                _step(paths, members[taken], own.take(taken), state.take(taken), tol)
        paths.ending[(paths.ending == Ending.RUNNING) & (paths.steps > most_steps)] = Ending.STOPPED
    paths.ending[paths.ending == Ending.RUNNING] = Ending.STOPPED
    return paths


def _shorten(paths: Paths, members: np.ndarray, rise: np.ndarray) -> None:
    """Under the log link, a step of m should multiply a mean by 1 + m, and not by exp(m)."""
    is_steep = (rise > _MOST_RISE) & np.isfinite(rise)
    paths.share[members] *= np.where(is_steep, np.log1p(rise) / rise, 0.5)
    paths.ending[members[paths.share[members] * np.where(is_steep, rise, 1.0) < _LEAST_SHARE]] = Ending.STOPPED


def _restart(paths: Paths, members: np.ndarray, problems: Problems, origin: np.ndarray, trial: int) -> None:
    """Try the origin next; and then, as an offset can put means out of range, intercepts ever farther inside it."""
    paths.direction[members], paths.value[members] = 0.0, math.inf
    if trial >= (_MOST_SEARCH_STEPS if problems.columns.intercept else 1):
        paths.ending[members] = Ending.NO_START
    elif trial:
        sizes = np.where(origin[members, 0] == 0, 1.0, np.abs(origin[members, 0]))
        paths.direction[members, 0] = sizes * (-1 if problems.family.is_binary else 1) * _SEARCH_GROWTH ** (trial - 1)


def _step(paths: Paths, members: np.ndarray, problems: Problems, state: MemberSums, tol: float) -> None:
    """From the positions that these members have just reached: their next steps, or their endings."""
    family, position, value = problems.family, paths.position[members], paths.value[members]
    plain = Grams(state.grams[0], problems.columns, problems.nobs)
    grams, pearson = plain.penalised(problems.ridge, position), plain.sums[:, 0, 0]
    fisher, direction, _ = grams.solved(problems.shift, problems.kept)
    gain = (fisher.z**2).sum(axis=1)
    if not family.is_canonical:
        add_exactly(sums := grams.sums.copy(), state.grams[1], -1.0)
        observed, quicker, _ = replace(grams, sums=sums).solved(problems.shift, problems.kept)
        is_safe = (observed.pivots >= _LEAST_OBSERVED * fisher.pivots).all(axis=1) & (gain <= _NEAR_GAIN * value)
        is_safe &= np.isfinite(quicker).all(axis=1)
        direction[is_safe], gain[is_safe] = quicker[is_safe], (observed.z[is_safe] ** 2).sum(axis=1)

    # What rounding in the linear predictor, and in the means, can fake of a gain.
    sizes = state["size"] + ((position * fisher.norms) ** 2).sum(axis=1)
    noise = (_NOISE_MARGIN * UNIT_ROUNDOFF) ** 2 * (sizes + plain.weight if family.has_unitless_predictor else sizes)
    is_settled = gain <= np.maximum(tol**2 * pearson / problems.nobs, noise)
    flat_gain = FLAT_GAIN * value * np.minimum(1.0, FEW_ROWS / problems.nobs)
    paths.flat_gain[members] = np.where(paths.steps[members] == 0, flat_gain, paths.flat_gain[members])
    moved_rows = np.maximum(state["helps"], state["harms"]) >= LEAST_MOVE
    has_converged = is_settled & ~moved_rows
    is_separated = _is_separated(paths, members, state, gain, is_settled & moved_rows)

    # A column whose rows are all fitted perfectly keeps the least information that the sums can show.
    pivots = fisher.pivots
    pivots[:] = np.where(problems.kept & (pivots == 0), np.maximum(grams.rounding[:, :-1], 1 / _MOST_NORM), pivots)
    paths.r[members], paths.pearson[members], paths.steps[members] = fisher.r, pearson, paths.steps[members] + 1
    paths.direction[members], paths.gain[members], paths.noise[members] = direction, gain, noise
    paths.helps[members], paths.harms[members], paths.is_settled[members] = state["helps"], state["harms"], is_settled
    paths.share[members] = np.minimum(1.0, _SHARE_GROWTH * paths.share[members])
    paths.at_edge[members] = state["nearness"] * state["farthest"] * _NEAR_EDGE > 1
    paths.ending[members[is_separated]] = Ending.SEPARATED
    done = members[has_converged]
    paths.ending[done], paths.value[done] = Ending.CONVERGED, np.maximum(0.0, value - gain)[has_converged]
    paths.position[done] += direction[has_converged]


def _is_separated(
    paths: Paths, members: np.ndarray, state: MemberSums, gain: np.ndarray, is_adrift: np.ndarray
) -> np.ndarray:
    """Whether the likelihood has all but stopped gaining, though the last two moves receded or were long in vain."""
    helps, harms, helped, harmed = state["helps"], state["harms"], paths.helps[members], paths.harms[members]
    recedes = (np.minimum(helps, helped) > LEAST_MOVE) & (helps >= helped / 2) & (harmed <= MOST_HARM * helped)
    recedes &= (harms <= MOST_HARM * helps) & (harms <= np.maximum(SHRINKING_HARM * harmed, NO_HARM * helps))
    is_slow = gain > paths.gain[members] / SLOWEST_SHRINKING
    return (gain < paths.flat_gain[members]) & ((recedes & is_slow) | (is_adrift & paths.is_settled[members]))


def null_models(rows: Rows, problems: Problems, totals: MemberSums, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each member's null deviance, and the position of that model. `totals` are those of a `MemberGramPass`."""
    family, origin = problems.family, np.zeros(problems.kept.shape)
    deviance = np.full(len(origin), 0.0 if family.can_separate else math.nan)
    with np.errstate(all="ignore"):
        plain = family.link.predictor(totals["response"] / totals["weight"]) - totals["offset"] / totals["weight"]
    # A response that never leaves the edge of its range is fitted in the limit.
    members = np.flatnonzero(np.isfinite(plain)) if problems.columns.intercept else np.arange(len(origin))
    start = plain[members, None] if problems.columns.intercept else np.zeros((len(members), 1))
    paths = newton(
        rows, problems.null().take(members), start, start, 0 * start[:, 0], math.sqrt(VALUE_NOISE), most_steps
    )
    deviance[members] = np.where(paths.ending == Ending.NO_START, math.nan, paths.value)
    origin[members, :1] = paths.position
    return deviance, origin


def separated_columns(paths: Paths, first: Triangles) -> np.ndarray:
    """Which columns run off, in the members that are separated. `first` is of their first weights."""
    moves = np.abs(paths.direction) * first.norms * (paths.ending == Ending.SEPARATED)[:, None]
    moving = moves > LEAST_MOVE * moves.max(axis=1, keepdims=True)
    if first.columns.intercept:
        moving[:, 0] &= ~moving[:, 1:].any(axis=1)
    return moving
