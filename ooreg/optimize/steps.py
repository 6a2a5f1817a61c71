"""Newton's step: from a factorisation made in the deviance's own pass, or by conjugate gradient in O(p) memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np

from ooreg.linalg.cg import Krylov, conjugate_gradient
from ooreg.linalg.factorisation import TEN_DIGITS, TINY, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.gram import Gram
from ooreg.optimize.least_squares import sharpened, shifted_coefficients
from ooreg.optimize.objective import NO_GAIN, Evaluation, Information, Objective
from ooreg.optimize.scales import Scales
from ooreg.passes.gram import GramPass
from ooreg.passes.tsqr import TrianglePass

_STEP_DIGITS = 1e-4
"""Only the gradient need be accurate. A step with this relative error slows Newton's method very little."""
MOST_SQUARES = 1e200
_MOST_CHEAP_COLUMNS, _FAR = 500, 1e-3
_NOISE_MARGIN, _MOST_PEARSON = 10, 2
# The observed information is used once Fisher's step would gain less than this share of the deviance, so that among
# several optima the fit ends at R's; and only where it has this share of Fisher's in every direction.
_NEAR_GAIN, _LEAST_OBSERVED = 0.05, 1e-3
_PAUSE, _SCORING_STEPS, _OBSERVED_MATRICES = 3, 8, 12
_MOST_CAUTIOUS_STEPS = 20
"""Under the log link, a fit that has taken so many steps may need hundreds more, and is rescued."""
_LEAST_CURVATURE = 1e-8
"""Of Fisher's information. It bounds a step along a direction in which the likelihood is all but straight."""
# Newton-CG solves a step to within the root of its progress so far, between these bounds; and tightly at the end.
_LOOSEST, _LOOSE, _TIGHT, _TIGHTEST = 0.1, 1e-3, 1e-8, 1e-10
_NEAR_THE_END, _FLAT_GRADIENT, _ROUNDED_GRADIENT = 100, 1e-9, 1e-14
_MOST_USUAL_STEPS, _MOST_INNER_STEPS = 5, 2000
_LEAST_REFERENCE = 1e-6
"""Distances are relative to the way from the start, or at least to this share of the position."""


class KrylovRun(NamedTuple):
    first_norm: float
    preconditioner: Scales
    was_slow: bool


@dataclass(frozen=True)
class Step:
    direction: np.ndarray
    gain: float
    """The gradient times the direction."""
    distance: float
    """Its relative size."""
    noise: float
    """The least gain that rounding lets the stepper resolve."""
    is_solved: bool = True
    """Whether it is good enough to stop on."""
    error: float = 0.0
    """The relative error of the solve."""
    by_qr: bool = False
    krylov: KrylovRun | None = None
    fallback: Step | None = None
    """For a step by the observed information: Fisher's, to be taken if this one fails at its full length."""
    pause: int = 0
    """For how many more steps the observed information is left alone."""
    number: int = 0
    """How many steps came before it."""
    is_rescue: bool = False
    """Whether it is by the observed information however far the optimum, and is tried at its full length."""


class Stepper(Protocol):
    """It holds no state: what one step has learned for the next is in the `Step`."""

    @property
    def objective(self) -> Objective: ...

    def evaluate(self, position: np.ndarray, after: Step | None = None) -> Evaluation: ...

    def step(self, here: Evaluation, previous: Step | None) -> Step: ...


@dataclass(frozen=True)
class DirectStepper:
    """One pass a step, and p x p matrices. Only "auto" goes beyond the Gram matrix of its own accord."""

    objective: Objective
    solver: str

    def evaluate(self, position: np.ndarray, after: Step | None = None) -> Evaluation:
        objective, shape = self.objective, self.objective.rows.shape
        weighted, by_qr = objective.reweighted(position), self.solver == "qr" or (after is not None and after.by_qr)
        has_room = _OBSERVED_MATRICES * 8 * shape.slots**2 <= objective.rows.memory
        observes = has_room and not objective.family.is_canonical and not self._pause(after)
        excess = GramPass(shape, shift=np.append(objective.shift, 0.0)) if observes else None
        state = objective.rows.run(weighted.step(TrianglePass(shape) if by_qr else GramPass(shape), excess))
        with np.errstate(all="ignore"):
            sizes = np.append(state.moments.squares(), state.totals.get("pearson", math.inf))
        if not math.isfinite(state.totals["deviance"]) or not (sizes < MOST_SQUARES).all():
            return Evaluation(position, math.inf, position)
        factorisation = state.moments.factor(objective.columns, objective.penalty, reveal=False)
        information = Information(factorisation, weighted, state.excess)
        information = self.with_digits(information, TEN_DIGITS if objective.rows.is_small else _STEP_DIGITS)
        return objective.penalised(position, state.totals, self._gradient(information.factorisation), information)

    def _pause(self, after: Step | None) -> int:
        """Small data takes R's scoring steps, unless they turn out to be slow."""
        return after.pause if after else _SCORING_STEPS if self.objective.rows.is_small else 0

    def with_digits(self, information: Information, error: float) -> Information:
        """The same, or one from another pass if its relative error is beyond this."""
        factorisation, rows, excess = information
        if self.solver != "auto" or not factorisation.squared or factorisation.contraction <= error:
            return information
        if (moments := sharpened(rows, cast(Gram, factorisation.moments))) is None:
            return information
        return Information(moments.factor(factorisation.columns, factorisation.penalty, reveal=False), rows, excess)

    def _moved(self, factorisation: Factorisation) -> np.ndarray:
        """A factorisation is about the weighted means, and positions about fixed ones. Both need an intercept."""
        return factorisation.centres - factorisation.columns.centres(self.objective.shift, self.objective.rows.shape)

    def _gradient(self, factorisation: Factorisation) -> np.ndarray:
        gradient = factorisation.z @ factorisation.r
        if factorisation.columns.intercept:
            gradient += factorisation.shift[-1] * factorisation.r[0, 0] * factorisation.r[0]
            gradient += self._moved(factorisation) * gradient[0]
        return gradient

    def solve(self, factorisation: Factorisation, position: np.ndarray) -> np.ndarray:
        """The least-squares solution for the working response, with the penalty taken about `position`."""
        step = shifted_coefficients(factorisation, self.solver)
        if factorisation.penalty:
            step -= factorisation.solve_normal(factorisation.penalty.times(factorisation.columns, position))
        step[:1] -= self._moved(factorisation) @ step
        return step

    def solve_for(self, factorisation: Factorisation, gradient: np.ndarray) -> np.ndarray:
        """The step that a factorisation gives for another gradient."""
        moved = self._moved(factorisation)
        step = factorisation.solve_normal(gradient - moved * gradient[:1])
        step[:1] -= moved @ step
        return step

    def step(self, here: Evaluation, previous: Step | None) -> Step:
        assert here.information is not None
        factorisation, _, excess = here.information
        scoring = self._measured(here, factorisation, self.solve(factorisation, here.position))
        family, number = self.objective.family, previous.number + 1 if previous else 0
        scoring = replace(scoring, number=number)
        is_rescue = number >= _MOST_CAUTIOUS_STEPS and family.link_name == "log" and not family.is_binary
        if excess is not None and (is_rescue or scoring.gain <= _NEAR_GAIN * here.value):
            direction = self._observed(factorisation, excess, scoring.direction, is_rescue)
            if direction is not None:
                fallback = None if is_rescue else replace(scoring, pause=_PAUSE)
                step = self._measured(here, factorisation, direction)
                return replace(step, fallback=fallback, number=number, is_rescue=is_rescue)
        return replace(scoring, pause=max(0, self._pause(previous) - 1))

    def _observed(
        self, factorisation: Factorisation, excess: Gram, scoring: np.ndarray, is_rescue: bool
    ) -> np.ndarray | None:
        """The step by the observed information, if that is safely positive: R'(I - M)R d = R'R `scoring`.

        A rescue makes it positive, by taking the sizes of the eigenvalues of I - M.
        """
        moved, root = self._moved(factorisation), factorisation.inverse
        with np.errstate(all="ignore"):
            excess = excess.shifted(np.append(factorisation.shift[:-1], 0.0))
            share = np.eye(len(root)) - excess.sandwiched(factorisation.columns.slots, root)
        if not share.size or not np.isfinite(share).all():
            return None
        z = factorisation.r @ np.append(scoring[0] + moved @ scoring, scoring[1:])
        if is_rescue:
            values, vectors = np.linalg.eigh(share)
            step = factorisation.solve(vectors @ (z @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)))
        else:
            try:
                np.linalg.cholesky(share - _LEAST_OBSERVED * np.eye(len(root)))
            except np.linalg.LinAlgError:
                return None
            step = factorisation.solve(np.linalg.solve(share, z))
        step[:1] -= moved @ step
        return step

    def _measured(self, here: Evaluation, factorisation: Factorisation, direction: np.ndarray) -> Step:
        gain, size = abs(float(here.gradient @ direction)), float(np.linalg.norm(here.position * factorisation.norms))
        noise = (_NOISE_MARGIN * UNIT_ROUNDOFF * (factorisation.condition * math.sqrt(here.pearson) + size)) ** 2
        # One badly predicted row can make Pearson's sum huge, and every step would then look short.
        variance = min(here.pearson, _MOST_PEARSON * here.value) / self.objective.rows.count
        is_far = gain > _FAR**2 * variance and np.linalg.norm(direction * factorisation.norms) > _FAR**2 * size
        if is_far and len(direction) > _MOST_CHEAP_COLUMNS:
            distance = math.inf  # How far is not worth an inverse.
        else:  # The largest change in a coefficient, against its size or, if that is larger, its standard error.
            errors = np.sqrt(variance * np.einsum("ij,ij->i", factorisation.inverse, factorisation.inverse))
            sizes = np.maximum(np.maximum(np.abs(here.position), errors), TINY)
            distance = float(np.max(np.abs(direction) / sizes, initial=0.0))
        error = min(factorisation.contraction, _STEP_DIGITS)
        return Step(direction, gain, distance, noise, error=error, by_qr=factorisation.moments.method == "qr")


@dataclass(frozen=True)
class KrylovStepper:
    """Newton-CG. Steps are solved loosely while far from the optimum, and tightly to confirm the end."""

    objective: Objective
    start: np.ndarray
    tol: float
    rescale: bool = False
    """Whether the preconditioner follows the weights. On a singular design, that would change the answer."""
    tight: bool = False

    def evaluate(self, position: np.ndarray, after: Step | None = None) -> Evaluation:
        return self.objective.evaluate(position)

    def step(self, here: Evaluation, previous: Step | None) -> Step:
        norm = self.objective.scales.gradient_norm(here.gradient)
        last = (previous and previous.krylov) or KrylovRun(norm, self.objective.scales, False)
        preconditioner = (
            self.objective.scales_at(here.position) if self.rescale and last.was_slow else last.preconditioner
        )
        progress = norm / (last.first_norm or norm) if norm else 0.0
        is_final = progress < _NEAR_THE_END * self.tol or norm < _FLAT_GRADIENT * math.sqrt(here.value)
        reduction = _TIGHT if self.tight else max(_LOOSE, min(_LOOSEST, math.sqrt(progress)))
        run = self.solve(here, preconditioner, None if is_final else reduction)
        return Step(
            run.solution,
            abs(float(here.gradient @ run.solution)),
            self.distance(here, run.solution),
            self.noise(here),
            run.reached and is_final,
            krylov=KrylovRun(last.first_norm or norm, preconditioner, len(run.gains) > _MOST_USUAL_STEPS),
        )

    def solve(self, here: Evaluation, preconditioner: Scales, reduction: float | None = None) -> Krylov:
        """By default, almost down to rounding: a loose solve can end before it meets a nearly flat direction."""
        if reduction is None:
            norm = self.objective.scales.gradient_norm(here.gradient)
            reduction = max(_ROUNDED_GRADIENT * math.sqrt(here.value) / norm, _TIGHTEST) if norm else 1.0
        curvature = self.objective.curvature(here.position)
        return conjugate_gradient(curvature, here.gradient, preconditioner.precondition, reduction, _MOST_INNER_STEPS)

    def distance(self, here: Evaluation, step: np.ndarray) -> float:
        norm = self.objective.scales.norm
        reference = max(norm(here.position - self.start), _LEAST_REFERENCE * norm(here.position))
        return norm(step) / reference if reference else math.inf if step.any() else 0.0

    def noise(self, here: Evaluation) -> float:
        return NO_GAIN * here.value
