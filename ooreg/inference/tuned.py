"""The record of a fit whose penalties REML chose, by the definitions of mgcv and lme4."""

from __future__ import annotations

import math

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.random_terms import random_names
from ooreg.design.recoding import aliases_in_contrasts
from ooreg.errors import listing, warn
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.covariance import Covariance
from ooreg.inference.estimable import null_direction
from ooreg.inference.record import Record, Sample, Tuning
from ooreg.inference.reported import Aliases, report
from ooreg.inference.smooths import Shrinkage, smooth_parts, smooth_table
from ooreg.linalg.factorisation import Factorisation
from ooreg.optimize.reml import Tuned
from ooreg.optimize.reml_glm import has_dispersion
from ooreg.optimize.solution import Estimate

_PRIOR_PRECISION = 0.1
"""Of a logarithm of a multiplier, which keeps a flat criterion from counting as endless uncertainty."""


def tuned_record(coding: Coding, tuned: Tuned, sample: Sample, family: Family | None, vcov: str | None) -> Record:
    """The covariance is the Bayesian one: the dispersion times the inverse of X'WX + P."""
    solution, random, factorisation = tuned.solution, tuned.random, tuned.solution.factorisation
    assert factorisation is not None
    family = solution.family or family
    shrinkage, coef = Shrinkage.of(factorisation), solution.estimate.coef
    edf = float(shrinkage.edf.sum()) + (random.edf if random else 0.0)
    left = sample.nobs - edf
    dispersion = (
        tuned.dispersion if tuned.dispersion is not None else solution.deviance / left if left > 0 else math.nan
    )
    test_df = left if random is None and has_dispersion(family or GAUSSIAN) else math.inf
    smooths = smooth_table(smooth_parts(coding.design), factorisation, shrinkage, coef, dispersion, test_df)
    aliases = _aliases(coding, solution.rank)
    if random is None:
        loglik = (family or GAUSSIAN).loglik(
            solution.deviance, solution.constant, solution.weight, sample.nobs, sample.log_weights
        )
        tuning, notes = Tuning(smooths, _corrected_edf(tuned, shrinkage, dispersion)), solution.notes
    else:
        loglik = (sample.log_weights - random.criterion) / 2 + _log_determinant(coding, solution.estimate, aliases)
        counted = np.count_nonzero(shrinkage.penalty == 0) + len(tuned.penalties) + len(random.ratios)
        tuning = Tuning(smooths, float(counted), tuple((random.ratios * dispersion).tolist()), random.values)
        notes = solution.notes + _boundary_notes(random_names(coding.design.spec.formula.random), random.ratios)
    return Record(
        coding,
        solution.estimate,
        sample,
        solution.solver,
        solution.deviance,
        solution.null_deviance,
        solution.null_deviance - solution.deviance,
        edf,
        dispersion,
        loglik,
        family,
        vcov=vcov,
        covariance=Covariance(factorisation.inverse, None, math.sqrt(dispersion), factorisation.centres)
        if vcov
        else None,
        test_df=test_df,
        condition=solution.condition,
        converged=solution.converged,
        history=np.array(solution.history).reshape(-1, 2),
        notes=notes,
        null_direction=null_direction(solution.rank),
        aliases=aliases,
        tuning=tuning,
        theta_se=solution.theta_se,
    )


def _aliases(coding: Coding, rank: Factorisation | None) -> Aliases | None:
    """`rank` is of the unpenalised columns."""
    if rank is None or rank.kept.all() or not coding.design.spec.mapped_factors():
        return None
    places = np.flatnonzero(np.isin(coding.slots, np.append(rank.columns.slots, rank.aliases.columns.slots)))
    null, norms = np.zeros((len(coding.slots), len(rank.aliases.norms))), np.ones(len(coding.slots))
    null[places], norms[places[rank.kept]], norms[places[~rank.kept]] = (
        rank.null_space(),
        rank.norms,
        rank.aliases.norms,
    )
    return aliases_in_contrasts(coding, null, norms)


def _log_determinant(coding: Coding, estimate: Estimate, aliases: Aliases | None) -> float:
    """Of the map to the model's own contrasts. A restricted likelihood is an integral over those coefficients."""
    if not coding.design.spec.mapped_factors():
        return 0.0
    count = len(estimate.coef)
    mapped = report(coding, estimate, Covariance(np.eye(count), None, 1.0, np.zeros(count)), aliases).covariance
    assert mapped is not None
    return float(np.linalg.slogdet(mapped.root).logabsdet)


def _corrected_edf(tuned: Tuned, shrinkage: Shrinkage, dispersion: float) -> float:
    """For AIC: the degrees of freedom with the multipliers' uncertainty, as in Wood, Pya and Saefken (2016).

    They differentiate a Cholesky factor of the covariance, which depends on the basis. The symmetric root does not.
    """
    factorisation, edf = tuned.solution.factorisation, float(shrinkage.edf.sum())
    assert factorisation is not None
    if not len(own := np.flatnonzero(shrinkage.penalty)) or not dispersion > 0:
        return edf
    parts = np.exp(tuned.optimum.logs)[:, None] * tuned.penalties.diagonals[:, factorisation.columns.slots[own]]
    bayesian, pulls = shrinkage.inverse[np.ix_(own, own)], parts * tuned.solution.estimate.coef[own]
    frequentist = bayesian - (bayesian * shrinkage.penalty[own]) @ bayesian
    values, vectors = np.linalg.eigh(tuned.optimum.hessian / 2)
    values, vectors = values[values > 0], vectors[:, values > 0]
    of_means = np.einsum("ji,jk,ki->i", vectors, pulls @ frequentist @ pulls.T, vectors) / dispersion
    of_root = np.einsum("ji,jk,ki->i", vectors, parts @ (frequentist * bayesian) @ parts.T, vectors) / 4
    return min(edf + (of_means / values + of_root / (values + _PRIOR_PRECISION)).sum(), float(shrinkage.ref_df.sum()))


def _boundary_notes(names: list[str], ratios: np.ndarray) -> tuple[str, ...]:
    if not (zero := [name for name, ratio in zip(names, ratios, strict=True) if not ratio]):
        return ()
    message = (
        f"The variance of {listing(zero)} is on the boundary, at zero (a singular fit): the levels differ no more than "
        "the rest of the model explains, and the fit is the same without that effect."
    )
    warn(message)
    return (message,)
