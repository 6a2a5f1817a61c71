"""Everything that a fit knows. It holds no rows, and is what a saved model stores."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.families.family import Family
from ooreg.inference.covariance import Covariance
from ooreg.inference.reported import Aliases, Reported, report
from ooreg.linalg.moments import Moments
from ooreg.optimize.solution import Estimate
from ooreg.passes.predictor import Predictor

NO_SANDWICH = "Standard errors are left out: robust ones need the rows. Fit this formula to get them."
Trace = tuple[tuple[str, float, float, float], ...]
"""The moves of a stepwise search: each with the residual degrees of freedom, RSS and score after it."""


@dataclass(frozen=True)
class Sample:
    nobs: int
    n_dropped: int
    log_weights: float
    passes: int
    n_perfect: int = 0
    """Levels of absorbed factors. The other counts are of rows."""
    n_singletons: int = 0
    n_perfect_rows: int = 0


@dataclass(frozen=True)
class Effects:
    values: tuple[np.ndarray, ...]
    """For each absorbed factor, by level, with the dense columns at the estimate's shift."""
    within_total: float
    """The sum of squares of y that the effects leave."""


@dataclass(frozen=True)
class Stages:
    """What a fit with instruments adds."""

    first: dict[str, Record]
    """By endogenous column."""
    tests: dict[str, tuple[float, ...]]
    """By name, the fields of a `Test`."""


@dataclass(frozen=True)
class Tuning:
    """What a fit with smooths or random effects adds."""

    smooths: dict[str, tuple[float, ...]]
    """By name: its degrees of freedom, those of its test, and the test's statistic and p value."""
    counted: float
    """The parameters that AIC counts, besides any dispersion."""
    variances: tuple[float, ...] = ()
    effects: tuple[np.ndarray, ...] = ()
    """The predicted random effects, by level."""


@dataclass(frozen=True)
class Record:
    coding: Coding
    estimate: Estimate
    sample: Sample
    solver: str
    deviance: float = math.nan
    null_deviance: float = math.nan
    explained: float = math.nan
    parameters: float = math.nan
    """The rank, with any absorbed effects; with a ridge, the trace of the hat matrix."""
    dispersion: float = math.nan
    loglik: float = math.nan
    family: Family | None = None
    """None for a linear fit."""
    ridge: float = 0.0
    vcov: str | None = None
    covariance: Covariance | None = None
    clusters: tuple[int, ...] = ()
    test_df: float = math.nan
    """Of t tests and intervals; infinite for z tests."""
    condition: float = math.nan
    converged: bool = True
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    notes: tuple[str, ...] = ()
    moments: Moments | None = None
    effects: Effects | None = None
    trace: Trace = ()
    null_direction: Predictor | None = None
    """With aliased columns: a predictor that exceeds 1 in size in the rows whose prediction is not estimable."""
    stages: Stages | None = None
    theta_se: float = math.nan
    origin: Design | None = None
    """For a GLM that was chosen from a larger one: that one's design, whose complete rows are this fit's."""
    aliases: Aliases | None = None
    """Where some columns are aliased, and the contrasts are not those in which the `estimate` is."""
    tuning: Tuning | None = None

    @functools.cached_property
    def reported(self) -> Reported:
        return report(self.coding, self.estimate, self.covariance, self.aliases)

    @property
    def distrusts_classical(self) -> bool:
        """Whether this fit, or the one that it was selected from, asked for robust errors."""
        return self.vcov not in ("classical", None) or NO_SANDWICH in self.notes

    @property
    def design(self) -> Design:
        return self.coding.design

    @property
    def df_resid(self) -> float:
        left = self.sample.nobs - self.parameters
        return int(left) if float(left).is_integer() else left

    @property
    def predictor(self) -> Predictor:
        effects = self.effects.values if self.effects else self.tuning.effects if self.tuning else ()
        return self.estimate.predictor(self.coding.slots, self.design.shape, effects)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """From the kept columns to all, with NaN for the aliased."""
        result = np.full(len(self.estimate.kept), math.nan)
        result[self.estimate.kept] = values
        return result
