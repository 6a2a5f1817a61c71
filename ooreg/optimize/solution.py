"""What a solver returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.families.family import Family
from ooreg.linalg.factorisation import Factorisation
from ooreg.passes.predictor import Predictor


@dataclass(frozen=True)
class Estimate:
    kept: np.ndarray
    """Which of the model's columns are not aliased."""
    coef: np.ndarray
    """Their coefficients."""
    shift: np.ndarray
    """A value near the middle of each dense slot."""
    central_value: float
    """The linear predictor there. Predicting from it avoids the cancellation that a far-off intercept brings."""

    @classmethod
    def from_shifted(
        cls, columns: Columns, kept: np.ndarray, coef: np.ndarray, shift: np.ndarray, shape: Shape
    ) -> Estimate:
        """From coefficients of the kept `columns` less `shift`."""
        if not columns.intercept:
            return cls(kept, coef, np.zeros(shape.dense), 0.0)
        plain = np.concatenate([[coef[0] - columns.centres(shift, shape) @ coef], coef[1:]])
        return cls(kept, plain, shift[: shape.dense], float(coef[0]))

    def predictor(self, slots: np.ndarray, shape: Shape, effects: tuple[np.ndarray, ...] = ()) -> Predictor:
        """`slots` are those of all the model's columns."""
        coef = np.zeros(shape.slots)
        coef[slots[self.kept]] = self.coef
        coef[0] = self.central_value
        return Predictor(coef, self.shift, effects)


@dataclass(frozen=True)
class Solution:
    estimate: Estimate
    solver: str
    deviance: float
    """Without the penalty. For least squares, the residual sum of squares."""
    null_deviance: float
    factorisation: Factorisation | None = None
    """Of the information matrix, where there is one."""
    explained: float | None = None
    """`null_deviance - deviance`, where it is known without subtracting."""
    converged: bool = True
    history: tuple[tuple[float, float], ...] = ()
    """The objective and the scaled gradient's norm at each step."""
    condition: float = math.nan
    pearson: float = math.nan
    constant: float = 0.0
    weight: float = math.nan
    """For `Family.loglik`, with `constant`."""
    notes: tuple[str, ...] = ()
    rank: Factorisation | None = None
    """The factorisation that decided which columns are aliased, if that was another."""
    family: Family | None = None
    """If the solver has settled it, as by estimating theta."""
    theta_se: float = math.nan
