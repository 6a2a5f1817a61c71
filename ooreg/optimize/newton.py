"""Newton's method with Fisher's information (IRLS) and step halving: X'WX d = X' score - ridge * b.

The step comes from a factor of X'WX, made in the same pass as the deviance and gradient; or, for a design too wide
for that, from conjugate gradient.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from ooreg.linalg.cholesky import cholesky_factor, lu_coefficients
from ooreg.linalg.factorisation import UNIT_ROUNDOFF, Factor
from ooreg.linalg.qr import qr_factor
from ooreg.optimize.cg import Krylov, conjugate_gradient
from ooreg.optimize.direct import TEN_DIGITS, qr_is_affordable
from ooreg.optimize.objective import Local, Objective, Outcome, Scales
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.likelihood import Extremes
from ooreg.passes.triangle import Triangle, TrianglePass

_MOST_HALVINGS = 40
_MOST_CHEAP_COLUMNS = 500
_LEAST_SCORING_RATE = 1 / 3
_WORST_DRIFT = 100
"""How much more a step may move an outlying row's predictor than a typical row's."""
_MOST_USUAL_STEPS, _MOST_INNER_STEPS = 5, 2000


class Stepper(Protocol):
    def evaluate(self, position: np.ndarray) -> Local: ...

    def step(self, local: Local) -> tuple[np.ndarray, bool]:
        """The Newton step from the position last evaluated, and whether it is good enough to stop on."""

    def distance(self, local: Local, step: np.ndarray) -> float:
        """The relative size of a step."""

    def noise(self, local: Local) -> float:
        """The least `gradient @ step` that rounding lets it resolve."""


class FactorStepper:
    """Steps by Cholesky or LU; with "auto", by TSQR from the first step at which the Gram matrix would lose digits."""

    def __init__(self, objective: Objective, solver: str) -> None:
        self._objective, self._solver = objective, solver
        self.uses_qr = solver == "qr"
        self.moments: Gram | Triangle | None = None
        self.factor: Factor | None = None

    def factor_of(self, moments: Gram | Triangle) -> Factor:
        columns, ridge = self._objective.columns, self._objective.ridge
        if isinstance(moments, Triangle):
            factor = qr_factor(moments, columns, ridge, reveal=False)
        else:
            factor = cholesky_factor(moments, columns, ridge, reveal=False)[0]
        self.moments, self.factor = moments, factor
        return factor

    def note_condition(self) -> bool:
        """Whether the factor is as good as this solver's can be. If not, later passes use TSQR."""
        assert self.factor is not None
        if self._solver != "auto" or not self.factor.squared or not qr_is_affordable(self._objective.data):
            return True
        self.uses_qr = self.factor.contraction > TEN_DIGITS
        return not self.uses_qr

    def moved(self) -> np.ndarray:
        """The factor is about the weighted means, and positions about fixed ones."""
        assert self.factor is not None
        return self.factor.centres - self._objective.columns.centres(self._objective.shift, self._objective.data.shape)

    def evaluate(self, position: np.ndarray) -> Local:
        objective, shape = self._objective, self._objective.data.shape
        self.moments = self.factor = None
        state = objective.run(position, TrianglePass(shape) if self.uses_qr else GramPass(shape))
        value = state.totals["deviance"] + objective.penalty(position)
        with np.errstate(all="ignore"):
            sizes = np.append(state.moments.squares(), state.totals.get("pearson", math.inf))
        if not math.isfinite(value) or not (sizes < 1e250).all() or not max(sizes[0], sizes[-1]) < 1e200:
            return Local(position, math.inf, position)
        factor = self.factor_of(state.moments)
        gradient = factor.z @ factor.r
        if objective.columns.intercept:
            gradient += factor.shift[-1] * factor.r[0, 0] * factor.r[0]
            gradient += self.moved() * gradient[0]
        return Local(position, value, gradient - objective.penalties * position, state.totals["pearson"])

    def solve(self, position: np.ndarray) -> np.ndarray:
        """The weighted least-squares solution for the working response, with the penalty taken about `position`."""
        factor, objective = self.factor, self._objective
        assert factor is not None
        if self._solver == "lu" and isinstance(self.moments, Gram):
            step = lu_coefficients(self.moments, factor, objective.ridge)
        else:
            step = factor.solve(factor.z)
        if objective.ridge:
            step -= factor.solve(factor.solve_transposed(objective.penalties * position))
        if objective.columns.intercept:
            step[0] += factor.shift[-1] - self.moved() @ step
        return step

    def solve_for(self, gradient: np.ndarray) -> np.ndarray:
        """The step that the factor gives for another gradient."""
        assert self.factor is not None
        moved = self.moved() * self._objective.columns.intercept
        step = self.factor.solve(self.factor.solve_transposed(gradient - moved * gradient[:1]))
        step[:1] -= moved @ step
        return step

    def step(self, local: Local) -> tuple[np.ndarray, bool]:
        return self.solve(local.position), self.note_condition()

    def distance(self, local: Local, step: np.ndarray) -> float:
        """The largest change in a coefficient, against its size or, if that is larger, its standard error."""
        assert self.factor is not None
        sizes = np.linalg.norm([step * self.factor.norms, local.position * self.factor.norms], axis=1)
        is_far = sizes[0] > 1e-3 * sizes[1] and local.gradient @ step > local.pearson / (self._objective.data.rows or 1)
        if is_far and len(step) > _MOST_CHEAP_COLUMNS:
            return math.inf  # How far is not worth an inverse.
        errors = np.sqrt(np.einsum("ij,ij->i", self.factor.inverse, self.factor.inverse))
        errors *= math.sqrt(local.pearson / (self._objective.data.rows or 1))
        return float(np.max(np.abs(step) / np.maximum(np.maximum(np.abs(local.position), errors), 1e-300), initial=0.0))

    def noise(self, local: Local) -> float:
        assert self.factor is not None
        size = np.linalg.norm(local.position * self.factor.norms)
        return float((10 * UNIT_ROUNDOFF * (self.factor.condition * math.sqrt(local.pearson) + size)) ** 2)


class KrylovStepper:
    """Newton-CG. Steps are solved loosely while far from the optimum, and tightly to confirm the end."""

    def __init__(
        self, objective: Objective, scales: Scales, start: np.ndarray, tol: float, *, rescale: bool = False
    ) -> None:
        """`rescale` lets the preconditioner follow the weights. On a singular design, that would change the answer."""
        self._rescale, self._preconditioner, self._was_slow = rescale, scales, False
        self._objective, self._scales, self._start, self._tol = objective, scales, start, tol
        self._first_norm = 0.0
        self.tight = False

    def evaluate(self, position: np.ndarray) -> Local:
        return self._objective.evaluate(position)

    def step(self, local: Local) -> tuple[np.ndarray, bool]:
        norm = self._scales.gradient_norm(local.gradient)
        self._first_norm = self._first_norm or norm
        progress = norm / self._first_norm if norm else 0.0
        final = progress < 1e2 * self._tol or norm < 1e-9 * math.sqrt(local.value)
        run = self.solve(local, None if final else 1e-8 if self.tight else max(1e-3, min(0.1, math.sqrt(progress))))
        return run.solution, run.reached and final

    def solve(self, local: Local, reduction: float | None = None) -> Krylov:
        """By default, almost down to rounding: a loose solve can end before it meets a nearly flat direction."""
        if reduction is None:
            norm, scale = self._scales.gradient_norm(local.gradient), math.sqrt(local.value)
            reduction = max(1e-14 * scale, 1e-10 * norm) / norm if norm else 1.0
        curvature = self._objective.curvature(local.position)
        if self._rescale and self._was_slow:
            self._preconditioner = self._objective.rescaled(self._scales, local.position)
        run = conjugate_gradient(curvature, local.gradient, self._preconditioner, reduction, _MOST_INNER_STEPS)
        self._was_slow = len(run.gains) > _MOST_USUAL_STEPS
        return run

    def distance(self, local: Local, step: np.ndarray) -> float:
        reference = max(self._scales.norm(local.position - self._start), 1e-6 * self._scales.norm(local.position))
        return self._scales.norm(step) / reference if reference else math.inf if step.any() else 0.0

    def noise(self, local: Local) -> float:
        return 1e-28 * local.value


def newton(
    objective: Objective,
    stepper: Stepper,
    scales: Scales,
    local: Local,
    tol: float,
    most_steps: int,
    enough: float = 0.0,
) -> Outcome:
    """From `local`, which `stepper` evaluated last.

    A Newton step is the distance to the optimum, to first order, and what it leaves shrinks at least as fast as the
    steps have. The last step is taken without another pass; it is small enough for the standard errors, which date
    from before it, to be right to 10 * `tol`. As roots of the weights, they drift half as far as the predictor.
    Where rounding or the limit on steps keeps it from `tol`, the looser tolerance `enough` will do.
    """
    history: list[tuple[float, float]] = []
    extremes: Extremes | None = None
    last_distance, last_gain, first_value = math.inf, math.inf, local.value
    while True:
        history.append((local.value, scales.gradient_norm(local.gradient)))
        step, trusted = stepper.step(local)
        gain, distance = abs(float(local.gradient @ step)), stepper.distance(local, step)
        # Under separation the likelihood stops gaining, though slowly, while the steps stay long.
        flat = gain < 1e-8 * min(first_value, 100 * first_value / (objective.data.rows or 1)) and gain > last_gain / 20
        long = objective.family.can_separate and _is_long(step, local.position, scales)
        rate = min(0.9, distance / last_distance) if 0 < last_distance < math.inf else 0.5
        drift = scales.drift(step) if objective.family.has_unitless_predictor else math.inf
        # With a canonical link, the information is wrong only by what the step itself changes. With another, one
        # coefficient can converge far more slowly than those that have led the way so far.
        rate = min(rate, _WORST_DRIFT * drift) if objective.family.is_canonical else max(rate, _LEAST_SCORING_RATE)
        left = max(min(5 * distance, drift / 2) / 10, distance * rate / (1 - rate))
        is_stuck = distance >= last_distance or len(history) > most_steps
        done = trusted and (left <= (max(tol, enough) if is_stuck else tol) or gain <= stepper.noise(local))
        earlier, extremes = extremes, objective.extremes(step) if long and (flat or done) else None
        if extremes is not None:
            if extremes.confirm(earlier):
                return Outcome(local, False, history, step)
            done = done and max(extremes.helps, extremes.harms) < 1e-3
        if done:
            return Outcome(
                replace(local, position=local.position + step, value=max(0.0, local.value - gain)), True, history
            )
        if len(history) > most_steps:
            return Outcome(local, False, history)
        share = objective.safe_share(step, scales)
        moved = _halve(stepper, local, share * step, share * gain)
        if moved is None:
            return Outcome(stepper.evaluate(local.position), trusted and left <= enough, history)
        local, last_distance, last_gain = moved, distance, gain


def _is_long(step: np.ndarray, position: np.ndarray, scales: Scales) -> bool:
    """In typical rows; or, for a column that is nearly always zero, in the few others."""
    sizes = np.abs(step)
    in_few = (sizes * np.sqrt(scales.squares) > 1e-2) & (sizes > 1e-3 * np.abs(position))
    return bool(((sizes * scales.reach > 1e-3) | in_few).any())


def _halve(stepper: Stepper, local: Local, step: np.ndarray, gain: float) -> Local | None:
    noise = stepper.noise(local)
    blur = local.noise + noise + math.sqrt(noise * local.value)  # Rounding in the predictor reaches the value too.
    for _ in range(_MOST_HALVINGS):
        if np.array_equal(local.position + step, local.position):
            break
        trial = stepper.evaluate(local.position + step)
        if trial.value < local.value - 1e-4 * gain - blur:
            return trial
        # Too near the optimum for values to tell: the slope at the far end shows whether the step overshot.
        if trial.value <= local.value + blur and (trial.gradient @ step >= -0.6 * gain or gain <= 100 * noise):
            return trial
        step, gain = step / 2, gain / 2
    return None
