"""The coefficients and their covariance as a user sees them: in the model's own contrasts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.recoding import recoded
from ooreg.inference.covariance import Covariance
from ooreg.optimize.solution import Estimate

Aliases = tuple[np.ndarray, np.ndarray]
"""Which of the contrasts' columns are kept, and their part in the dependency of each other one."""


@dataclass(frozen=True)
class Reported:
    coding: Coding
    kept: np.ndarray
    coef: np.ndarray
    covariance: Covariance | None
    constant: float = 0.0
    """What absorbed effects take up in these contrasts. NaN if they differ by more than a constant."""

    @property
    def names(self) -> list[str]:
        return self.coding.reported_names

    def name(self, index: int | np.integer) -> str:
        """One name, without making those of millions of other columns."""
        return self.names[index] if self.coding.design.matrix is None else self.coding.name(index)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """From the kept columns to all, with NaN for the aliased."""
        result = np.full(len(self.kept), math.nan)
        result[self.kept] = values
        return result


def report(coding: Coding, estimate: Estimate, covariance: Covariance | None, aliases: Aliases | None) -> Reported:
    if not coding.design.spec.mapped_factors():
        return Reported(coding, estimate.kept, estimate.coef, covariance)
    root = np.empty((len(estimate.coef), 0)) if covariance is None else covariance.plain_root()
    values = np.zeros((len(estimate.kept), 1 + root.shape[1]))
    values[estimate.kept] = np.column_stack([estimate.coef, root])
    (values, constant), kept = recoded(coding, values), estimate.kept
    if aliases is not None:
        kept, parts = aliases
        constant[0] = math.nan if values[~kept, 0].any() else constant[0]
        values = values[kept] - parts @ values[~kept]
    if covariance is not None:
        covariance = replace(covariance, root=values[:, 1:], centres=np.zeros(len(values)))
    return Reported(coding, kept, values[:, 0], covariance, float(constant[0]))
