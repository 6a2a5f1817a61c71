"""From a solution to a record: degrees of freedom, dispersion, likelihood and covariance, by R's definitions."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ooreg.design.coding import Coding
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.covariance import Covariance, cluster_meat, robust_meat
from ooreg.inference.record import Record, Sample
from ooreg.inference.ridge import effective_parameters, ridge_covariance
from ooreg.optimize.solution import Solution
from ooreg.options import Options
from ooreg.passes.base import Data


def classical_record(
    coding: Coding,
    solution: Solution,
    sample: Sample,
    family: Family | None,
    ridge: float,
    *,
    with_errors: bool,
    absorbed: int = 0,
    data: Data | None = None,
) -> Record:
    """`absorbed` counts the parameters of absorbed effects."""
    factor, nobs, deviance = solution.factor, sample.nobs, solution.deviance
    rank = min(int(solution.estimate.kept.sum()), nobs)
    parameters = absorbed + (rank if not ridge else math.nan if factor is None else effective_parameters(factor, ridge))
    left = nobs - parameters
    estimated = family is None or family.estimates_dispersion
    squares = deviance if family is None or family.is_normal else solution.pearson
    dispersion = 1.0 if not estimated else squares / left if left > 0 else math.nan
    covariance = None
    if with_errors and factor is not None:
        assert solution.moments is not None
        root, meat = ridge_covariance(factor, solution.moments, data) if ridge else (factor.inverse, None)
        covariance = Covariance(root, meat, math.sqrt(dispersion), factor.centres)
    return Record(
        coding,
        solution.estimate,
        sample,
        solution.solver,
        deviance,
        solution.null_deviance,
        solution.null_deviance - deviance if solution.explained is None else solution.explained,
        parameters,
        dispersion,
        (family or GAUSSIAN).loglik(deviance, solution.constant, solution.weight, nobs, sample.log_weights),
        family,
        ridge,
        "classical" if with_errors else None,
        covariance,
        test_df=left if estimated else math.inf,
        condition=solution.condition,
        converged=solution.converged,
        history=np.array(solution.history).reshape(-1, 2),
        notes=solution.notes,
        moments=solution.moments if family is None else None,
    )


def with_sandwich(
    record: Record, data: Data, solution: Solution, options: Options, absorbed: tuple[int, int] | None
) -> Record:
    """Put the covariance that the options ask for in place of the classical one, as R's sandwich package has it.

    `absorbed` gives the parameters that absorbed effects count for: in all, and in fixest's clustered correction.
    """
    spec, nobs, family = record.design.spec, record.sample.nobs, record.family or GAUSSIAN
    if record.covariance is None or (options.vcov == "classical" and not spec.clusters):
        return record
    kind = options.vcov if options.vcov != "classical" else "HC1" if record.family is None else "HC0"
    assert kind is not None
    if spec.clusters:
        present = [record.coding.present[text] for text in spec.clusters]
        meat = cluster_meat(data, solution, family, present, options.memory, one_correction=absorbed is not None)
        counts = tuple(int(flags.sum()) for flags in present)
        top, left = nobs - 1, record.df_resid + (absorbed[0] - absorbed[1] if absorbed else 0)
        record = replace(
            record, clusters=counts, test_df=record.test_df if record.test_df == math.inf else min(counts) - 1
        )
    else:
        meat = robust_meat(data, solution, family, kind, frequency=spec.frequency)
        top, left = nobs, record.df_resid
    assert record.covariance is not None
    scale = math.nan if not left > 0 else math.sqrt(top / left) if kind == "HC1" else 1.0
    return replace(record, vcov=kind, covariance=replace(record.covariance, meat=meat, scale=scale))
