"""Where an iterative solver stopped, and the solution that this makes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ooreg.errors import ConvergenceWarning, count_of, warn
from ooreg.linalg.factorisation import Factorisation
from ooreg.optimize.least_squares import DIRECT
from ooreg.optimize.objective import Evaluation, Objective
from ooreg.optimize.separation import moving_columns, report_separation
from ooreg.optimize.solution import Estimate, Solution

UNCHECKED_RANK = (
    "Collinearity was not checked. If the design is singular, this is the solution of least norm in scaled columns, "
    "and the rank is overstated."
)
_OVERFLOW = (
    "The likelihood still rises where some fitted means overflow, so the model does not suit these rows. Add an "
    "intercept if it has none, take logarithms of skewed columns, or use another family."
)


@dataclass(frozen=True)
class Outcome:
    end: Evaluation
    converged: bool
    history: list[tuple[float, float]]
    receding: np.ndarray | None = None
    """Under separation, the direction in which the coefficients run off."""
    condition: float = math.nan
    overflows: bool = False
    """Whether it stopped because the means could grow no more."""

    def solution(
        self,
        objective: Objective,
        solver: str,
        factorisation: Factorisation | None,
        null_deviance: float,
        constant: float = 0.0,
        weight: float = math.nan,
        separated: Sequence[np.ndarray] = (),
    ) -> Solution:
        """This warns if the optimum was not reached. `separated` columns were found before the solver began."""
        columns, position = objective.columns, self.end.position
        notes = [] if self.converged or self.receding is not None else [self._report(solver)]
        if separated := [*separated, *([] if self.receding is None else [moving_columns(objective, self.receding)])]:
            notes.append(report_separation(objective.rows.columns().take(np.logical_or.reduce(separated))))
        if factorisation is None and not objective.penalty and solver not in DIRECT:
            notes.append(UNCHECKED_RANK)
        # The covariance is about the factorisation's means, and predictions use one shift for both.
        shift = objective.shift if factorisation is None else factorisation.shift[:-1]
        coef = objective.predictor(position).shifted(shift).coef[columns.slots]
        return Solution(
            Estimate.from_shifted(columns, objective.kept, coef, shift, objective.rows.shape),
            solver,
            max(0.0, self.end.value - objective.penalty.value(columns, position)),
            null_deviance,
            factorisation,
            converged=self.converged and not separated,
            history=tuple(self.history),
            condition=self.condition if factorisation is None else factorisation.condition,
            pearson=self.end.pearson,
            notes=tuple(notes),
            constant=constant,
            weight=weight,
        )

    def _report(self, solver: str) -> str:
        remedy = _OVERFLOW if self.overflows else "Raise max_iter, add a ridge, or try another solver."
        message = (
            f"The {solver} solver did not converge in {count_of(len(self.history) - 1, 'step')}, so the "
            f"coefficients are not the optimum. {remedy}"
        )
        warn(message, ConvergenceWarning)
        return message
