"""The function that iterative solvers minimise: the deviance plus the penalty, with its derivatives by passes.

A position holds a coefficient for each kept column, with the dense columns less their means. "Gradient" means
minus half the derivative, X' score - P b, and "curvature" half the expected second derivative.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.families.family import Family
from ooreg.linalg.cg import Operator
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.gram import Gram
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.scales import Scales, check_constants
from ooreg.passes.base import Rows
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.extremes import RisePass, SpanPass
from ooreg.passes.likelihood import CurvaturePass, GradientPass, Reweighted
from ooreg.passes.predictor import Predictor

SUFFICIENT_GAIN = 1e-4
"""Armijo's rule: a step must gain this share of what its slope promises."""
VALUE_NOISE, NO_GAIN = 1e-13, 1e-28
"""Shares of the value: a change that may be rounding in its sum, and a gain that rounding in the gradient can fake."""
_MOST_RISE = 3
_NEAR_OVERFLOW = 1.0
"""In the predictor. Steps that come so near are only halved again and again."""
_LEAST_INFORMATION = 1e-12
"""Of what a column had at the start."""


class Information(NamedTuple):
    """A factorisation of X'WX + P, and the weighted rows that it is of."""

    factorisation: Factorisation
    rows: Reweighted
    excess: Gram | None = None
    """By how much it exceeds the observed information, about the positions' shift."""


@dataclass(frozen=True)
class Evaluation:
    """The objective at one position."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    pearson: float = math.nan
    information: Information | None = None

    @property
    def noise(self) -> float:
        return VALUE_NOISE * abs(self.value)


@dataclass(frozen=True)
class Objective:
    rows: Rows
    family: Family
    penalty: Penalty
    kept: np.ndarray
    """Which of the model's columns a position has."""
    shift: np.ndarray
    scales: Scales

    @classmethod
    def of(
        cls,
        rows: Rows,
        family: Family,
        penalty: Penalty,
        sums: ColumnSums,
        independent: np.ndarray | None,
        fourths: np.ndarray | None = None,
    ) -> Objective:
        """Over the `independent` columns; or, if the rank is not known, over all that vary. `sums` moves to `shift`."""
        columns = rows.columns()
        kept = np.ones(len(columns), bool) if independent is None else independent.copy()
        scales, varies = Scales.of(sums, columns.take(kept), penalty, settled=independent is not None)
        kept[kept] = varies
        if independent is None:
            check_constants(rows, sums, columns)
        if fourths is not None:
            scales = scales.with_tails(fourths[columns.slots[kept]], sums.squares[columns.slots[kept]])
        return cls(rows, family, penalty, kept, sums.shift[:-1], scales)

    @functools.cached_property
    def columns(self) -> Columns:
        return self.rows.columns().take(self.kept)

    @functools.cached_property
    def _is_every_slot(self) -> bool:
        return len(self.columns) == self.rows.shape.slots and not (np.diff(self.columns.slots) < 0).any()

    def predictor(self, position: np.ndarray) -> Predictor:
        by_slot = position if self._is_every_slot else self.columns.spread(position, self.rows.shape)
        return Predictor(by_slot, self.shift)

    def _by_column(self, by_slot: np.ndarray) -> np.ndarray:
        return by_slot if self._is_every_slot else by_slot[self.columns.slots]

    def origin(self, intercept: float) -> np.ndarray:
        """The position of a model with this intercept alone."""
        position = np.zeros(len(self.columns))
        position[: int(self.columns.intercept)] = intercept if math.isfinite(intercept) else 0.0
        return position

    def reweighted(self, position: np.ndarray) -> Reweighted:
        return Reweighted(self.rows, self.family, self.predictor(position))

    def evaluate(self, position: np.ndarray) -> Evaluation:
        state = self.rows.run(GradientPass(self.family, self.predictor(position)))
        assert state.gradient is not None
        return self.penalised(position, state.totals, self._by_column(state.gradient))

    def penalised(
        self,
        position: np.ndarray,
        totals: dict[str, float],
        gradient: np.ndarray,
        information: Information | None = None,
    ) -> Evaluation:
        """From the deviance and its gradient."""
        value = totals["deviance"] + self.penalty.value(self.columns, position)
        gradient = gradient - self.penalty.times(self.columns, position) if self.penalty else gradient
        pearson = totals.get("pearson", math.nan)
        return Evaluation(position, value if math.isfinite(value) else math.inf, gradient, pearson, information)

    def progress(self, here: Evaluation) -> tuple[float, float]:
        """A row of a fit's history."""
        return here.value, self.scales.gradient_norm(here.gradient)

    def curvature(self, position: np.ndarray | None, weight: float = 1.0) -> Operator:
        """The curvature at a position; for None, that of `weight` times the prior weights."""
        is_linear = self.family.is_normal and self.family.is_canonical
        predictor = None if position is None or is_linear else self.predictor(position)

        def times(vector: np.ndarray) -> np.ndarray:
            product = self._by_column(
                self.rows.run(CurvaturePass(self.predictor(vector), self.family, predictor)).values
            )
            product *= weight
            return product + self.penalty.times(self.columns, vector) if self.penalty else product

        return times

    def scales_at(self, position: np.ndarray) -> Scales:
        """The Jacobi preconditioner for the weights at this position."""
        sums = self.reweighted(position).run(ColumnPass(self.rows.shape))
        sums.move_to(np.append(self.shift, 0.0))
        return self.scales.reweighted(sums, self.columns, self.penalty)

    def safe_share(self, step: np.ndarray) -> float:
        """How much of a step to try. With the log link, a step of m should multiply a mean by 1 + m, not by exp(m).

        Where overshooting costs little deviance, it would be accepted, and leave the fit where no gradient is left.
        """
        # A rare indicator moves its rows by its whole coefficient, however small its typical size.
        if not self.family.forgives_overshoot or not (np.abs(step) * np.maximum(self.scales.reach, 1.0) > 1).any():
            return 1.0
        rise = self.rows.run(RisePass(self.predictor(step))).helps
        return math.log1p(rise) / rise if _MOST_RISE < rise < math.inf else 1.0

    def is_overflowing(self, position: np.ndarray) -> bool:
        """Whether some mean has grown so large under the log link that a little more would overflow its deviance."""
        if not self.family.forgives_overshoot:
            return False
        highest = self.rows.run(SpanPass(self.predictor(position))).helps
        return not math.isfinite(self.family.terms(np.array([highest + _NEAR_OVERFLOW]), np.ones(1), None).deviance)

    def is_stranded(self, position: np.ndarray) -> bool:
        """Whether some column's means have run so far under the log link that its gradient is zero at no optimum."""
        if self.family.link_name != "log" or self.family.can_separate:
            return False
        return bool((self.scales_at(position).squares < _LEAST_INFORMATION * self.scales.squares).any())
