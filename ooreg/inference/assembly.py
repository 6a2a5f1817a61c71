"""From a solution to a record: degrees of freedom, dispersion, likelihood and covariance, by R's definitions."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.levels import Levels
from ooreg.design.margins import moves_for
from ooreg.design.recoding import aliases_in_contrasts
from ooreg.design.tally import Tally
from ooreg.errors import listing, warn
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.covariance import Covariance
from ooreg.inference.estimable import absorbed_null_direction, null_direction
from ooreg.inference.record import Effects, Record, Sample, Stages, Trace
from ooreg.inference.reported import Aliases
from ooreg.inference.ridge import ridge_covariance, without_constants
from ooreg.inference.sandwich import cluster_meat, period_meat, robust_meat
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.solution import Estimate, Solution
from ooreg.optimize.within import Absorbed
from ooreg.passes.base import Rows
from ooreg.passes.predictor import Predictor


def sample_of(tally: Tally, passes: int = 0) -> Sample:
    return Sample(round(tally.nobs), tally.dropped, tally.log_weights, passes)


class Errors(NamedTuple):
    kind: str | None
    covariance: Covariance | None = None
    clusters: tuple[int, ...] = ()
    """How many there are, for each clustering."""


@dataclass(frozen=True)
class Fitted:
    """A solved model, before its standard errors."""

    coding: Coding
    solution: Solution
    sample: Sample
    family: Family | None
    """None for a linear model."""
    penalty: Penalty
    absorbed: Absorbed | None = None
    order: np.ndarray | None = None
    """The position in the coding of each of the solution's columns, if they are in another order."""
    regressors: np.ndarray | None = None
    """Where the solution's kept columns are first stages' fitted values, the slots of the regressors themselves."""

    @property
    def nobs(self) -> int:
        return self.sample.nobs

    @functools.cached_property
    def parameters(self) -> float:
        """The rank, with any absorbed effects; with a penalty, the trace of the hat matrix."""
        factorisation, effects = self.solution.factorisation, self.absorbed.parameters if self.absorbed else 0
        if not self.penalty:
            return effects + min(int(self.solution.estimate.kept.sum()), self.nobs)
        if factorisation is None:
            return math.nan
        shrunk = self.penalty.trace(factorisation.columns, factorisation.inverse)
        return effects + max(0.0, len(factorisation.r) - shrunk)

    @property
    def dispersion(self) -> float:
        family, left = self.family or GAUSSIAN, self.nobs - self.parameters
        if not family.estimates_dispersion:
            return 1.0
        return (self.solution.deviance if family.is_normal else self.solution.pearson) / left if left > 0 else math.nan

    def errors(self, vcov: str | None, rows: Rows | None) -> Errors:
        """The covariance that `vcov` and the clusters ask for, as R's sandwich package has it. That needs the rows."""
        factorisation, spec, family = self.solution.factorisation, self.coding.design.spec, self.family or GAUSSIAN
        if vcov is None or factorisation is None:
            return Errors(vcov)
        root, meat = ridge_covariance(factorisation, rows) if self.penalty else (factorisation.inverse, None)
        if rows is None or (vcov == "classical" and not spec.clusters):
            return Errors(vcov, Covariance(root, meat, math.sqrt(self.dispersion), factorisation.centres))
        kind = vcov if vcov != "classical" else "HC1" if self.family is None or self.absorbed else "HC0"
        present, left = [self.coding.present[text] for text in spec.clusters], self.nobs - self.parameters
        if present and self.absorbed:
            left += self.absorbed.parameters - self.absorbed.conventional_parameters(clustered=kind != "DK")
        if kind == "DK":
            _check_period_order(self.coding.design.levels[spec.clusters[0]])
            meat = period_meat(rows, self.solution, family, present[0], spec.lags)
        elif present:
            meat = cluster_meat(rows, self.solution, family, present, one_correction=self.absorbed is not None)
        else:
            meat = robust_meat(rows, self.solution, family, kind, frequency=spec.frequency, regressors=self.regressors)
        scale = math.sqrt((self.nobs - bool(present)) / left) if left > 0 and kind in ("HC1", "DK") else 1.0
        counts = tuple(int(flags.sum()) for flags in present)
        return Errors(kind, Covariance(root, meat, scale if left > 0 else math.nan, factorisation.centres), counts)

    def test_df(self, errors: Errors) -> float:
        if not (self.family or GAUSSIAN).estimates_dispersion:
            return math.inf
        return min(errors.clusters) - 1 if errors.clusters else self.nobs - self.parameters

    def _null_direction(self) -> Predictor | None:
        rank, shape = self.solution.rank or self.solution.factorisation, self.coding.design.shape
        if self.order is None or rank is None:
            return null_direction(rank)
        if self.absorbed is not None:
            return absorbed_null_direction(self.absorbed, rank, self.order, shape)
        return null_direction(rank, (self.coding.slots[self.order], shape))

    def aliases(self, kept: np.ndarray) -> Aliases | None:
        """This also refuses contrasts that do not suit a pooled model or a sub-model."""
        coding, rank = self.coding, self.solution.rank or self.solution.factorisation
        coding.check_contrasts()
        moves_for(coding.design.spec, coding.design.columns)
        if not coding.design.spec.mapped_factors() or kept.all():
            return None
        null, norms = np.zeros((len(kept), np.count_nonzero(~kept))), np.ones(len(kept))
        if rank is None:  # Without a factorisation, only empty columns are left out.
            null[~kept] = np.eye(null.shape[1])
        else:
            order = np.arange(len(kept)) if self.order is None else self.order
            null[order] = rank.null_space()
            norms[order[rank.kept]], norms[order[~rank.kept]] = rank.norms, rank.aliases.norms
        return aliases_in_contrasts(coding, null, norms if self.absorbed is None else self.absorbed.stored_norms[:-1])

    def record(
        self, errors: Errors, passes: int, notes: tuple[str, ...] = (), trace: Trace = (), stages: Stages | None = None
    ) -> Record:
        solution, family, absorbed = self.solution, self.family or GAUSSIAN, self.absorbed
        estimate, total, explained, effects = solution.estimate, solution.null_deviance, solution.explained, None
        if self.penalty.ridge and solution.factorisation and errors.covariance:
            estimate = without_constants(estimate, solution.factorisation, errors.covariance)
        if self.order is not None:
            estimate, errors = _in_order(estimate, errors, self.order)
        if absorbed is not None:  # The solution is that of the columns within the effects.
            estimate, values = absorbed.recover(estimate)
            effects, explained = Effects(values, math.nan if self.family else total), None
            total = total if self.family else float(absorbed.norms[-1] ** 2)
        loglik = family.loglik(
            solution.deviance, solution.constant, solution.weight, self.nobs, self.sample.log_weights
        )
        is_poolable = solution.factorisation is not None and self.family is None and not (absorbed or stages)
        return Record(
            self.coding,
            estimate,
            replace(self.sample, passes=passes),
            solution.solver,
            solution.deviance,
            total,
            total - solution.deviance if explained is None else explained,
            self.parameters,
            self.dispersion,
            math.nan if stages else loglik,
            self.family,
            self.penalty.ridge,
            *errors,
            test_df=self.test_df(errors),
            condition=solution.condition,
            converged=solution.converged and (absorbed is None or absorbed.converged),
            history=np.array(solution.history).reshape(-1, 2),
            notes=solution.notes + (absorbed.notes if absorbed else ()) + notes,
            moments=solution.factorisation.moments if solution.factorisation and is_poolable else None,
            effects=effects,
            trace=trace,
            null_direction=self._null_direction(),
            stages=stages,
            aliases=self.aliases(estimate.kept),
            theta_se=solution.theta_se,
        )


def _check_period_order(periods: Levels) -> None:
    """Text sorts in the order of time only if it starts with the year, and has one length."""
    labels = periods.labels if periods.declared is None and periods.values.type == "large_string" else []
    if not all(label[:4].isdigit() and len(label) == len(labels[0]) for label in labels):
        warn(f"The periods are text, and are taken in the order {listing(labels)}. If wrongly, use numbers or dates.")


def _in_order(estimate: Estimate, errors: Errors, order: np.ndarray) -> tuple[Estimate, Errors]:
    back, covariance = np.argsort(order[estimate.kept]), errors.covariance
    if covariance is not None:
        covariance = replace(covariance, root=covariance.root[back], centres=covariance.centres[back])
    estimate = replace(estimate, kept=estimate.kept[np.argsort(order)], coef=estimate.coef[back])
    return estimate, errors._replace(covariance=covariance)
