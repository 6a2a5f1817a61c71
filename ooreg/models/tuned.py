"""Models whose penalties REML chooses: those with smooths, `y ~ s(x)`, and with random effects, `y ~ x + (1 | g)`."""

from __future__ import annotations

import numpy as np

from ooreg.design.design import Design
from ooreg.design.random_terms import random_names, written_effect
from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset, open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import BudgetError, DataError, FormulaError, OptionError
from ooreg.families.family import Family
from ooreg.inference.assembly import sample_of
from ooreg.inference.record import Record
from ooreg.inference.smooths import penalties_of, smooth_parts
from ooreg.inference.tuned import tuned_record
from ooreg.linalg.penalty import NO_PENALTY, Penalties
from ooreg.models.glm import checked_spec
from ooreg.models.limits import check_design, direct_bytes
from ooreg.optimize.first_step import Setting
from ooreg.optimize.least_squares import DIRECT
from ooreg.optimize.reml import Tuned, tune_linear, tuner_for
from ooreg.optimize.reml_glm import Limits, tune_glm
from ooreg.optimize.reml_mixed import level_weights, tune_mixed
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.options import Options, format_bytes
from ooreg.passes.effects import EffectsPass, EffectSums
from ooreg.sources.base import Table

_MATRICES = 12
"""Of the columns by themselves: the moments, and the factors and inverses of two trials."""
_STATES = 4
"""Of the sums by level: two that are being merged; and later one, with what each trial makes of it."""
_TABLE_SHARE, _FACTOR_SHARE = 5, 2
"""The parts of the budget for the cross-tabulations of the random effects, and for their factorisation."""
_LEAST_MEMORY = 1 << 24
_LEAST_THREADED = 1500
"""Smaller matrices are factored no sooner by several threads."""


def fit_tuned(table: Table, spec: Spec, options: Options, family: Family | None = None) -> Record:
    _check_request(spec, options, family)
    spec = spec if family is None else checked_spec(spec, family, options)
    with open_dataset(table, spec, options, again=True, family=family, tuned=True) as data:
        check_design(data.design, options)
        _check_budget(data.design, options)
        penalties = penalties_of(smooth_parts(data.design), data.design.shape.slots)
        if spec.formula.random:
            rows, tuned = _mixed(data, penalties, options)
        elif family is None:
            rows = data.rows(direct_bytes(data.design.shape))
            tuner = tuner_for(rows, penalties, options.solver)
            tuned = tune_linear(rows, tuner, rows.tally.nobs)
        else:
            rows, tuned = _generalised(data, penalties, family, options)
        return tuned_record(rows.coding, tuned, sample_of(rows.tally, data.passes), family, options.vcov)


def _generalised(data: Dataset, penalties: Penalties, family: Family, options: Options) -> tuple[SourceRows, Tuned]:
    rows = data.rows(direct_bytes(data.design.shape), keep=True)
    setting = Setting(family, NO_PENALTY, options.solver, data.design.spec.frequency, True)
    limits = Limits(options.tol or DEFAULT_TOL, options.max_iter or DEFAULT_STEPS["newton"])
    return rows, tune_glm(rows, penalties, setting, lambda: rows.tally.nobs, limits)


def _mixed(data: Dataset, penalties: Penalties, options: Options) -> tuple[SourceRows, Tuned]:
    step = _effects_pass(data.design, options)
    rows = data.rows(step.state_bytes + direct_bytes(data.design.shape))
    sums = rows.run(step)
    _check_levels(rows, sums)
    tuner = tuner_for(rows, penalties, options.solver, sums.gram)
    data.runner.hold_blas(to_one=rows.shape.slots + sum(step.sizes) - max(step.sizes) < _LEAST_THREADED)
    return rows, tune_mixed(sums, tuner, rows.tally.nobs, max(options.memory, _LEAST_MEMORY) // _FACTOR_SHARE)


def _effects_pass(design: Design, options: Options) -> EffectsPass:
    effects, memory = design.spec.formula.random, max(options.memory, _LEAST_MEMORY)
    sizes, slopes = tuple(len(design.levels[factor]) for factor, _ in effects), sum(bool(own) for _, own in effects)
    return EffectsPass(design.shape, sizes, 0, memory // (_TABLE_SHARE * max(1, len(sizes) - 1)), slopes)


def _check_request(spec: Spec, options: Options, family: Family | None) -> None:
    formula = spec.formula
    what = "Random effects" if formula.random else "Smooths"
    if formula.random and family is not None:
        (factor,) = random_names([(formula.random[0][0], "")])
        raise FormulaError(
            f"Random effects are not supported in a GLM. Use lm; or absorb the factor, as in 'y ~ x | {factor}'."
        )
    if formula.absorbed or formula.instruments:
        raise FormulaError(
            f"{what} do not go with absorbed effects or instruments, whose solvers have no REML. Write an absorbed "
            "factor among the terms, or as (1 | g); or use ns(x, df=) in place of a smooth."
        )
    if options.ridge:
        raise OptionError(f"{what} do not go with ridge=, as REML chooses their penalties.")
    if spec.clusters or options.vcov not in ("classical", None):
        raise OptionError(
            f"{what} do not go with robust or clustered errors, as REML takes the model's variances to be right. "
            "Model the clusters as (1 | g); or use ns(x, df=) and absorbed effects, which have such errors."
        )
    if options.solver not in ("auto", *DIRECT) or (formula.random and options.solver == "qr"):
        raise OptionError(f"{what} do not go with solver={options.solver!r}. Use 'auto'.")


def _check_budget(design: Design, options: Options) -> None:
    step = _effects_pass(design, options)
    if (needed := _MATRICES * direct_bytes(design.shape) + _STATES * step.state_bytes) > max(
        options.memory, _LEAST_MEMORY
    ):
        levels = f" and {sum(step.sizes):,} random levels" if step.sizes else ""
        raise BudgetError(
            f"REML for {design.shape.slots:,} columns{levels} needs about {format_bytes(needed)}, more than "
            f"memory={format_bytes(options.memory)!r}. Raise memory=, lower k, or write a large factor as (1 | g)."
        )


def _check_levels(rows: SourceRows, sums: EffectSums) -> None:
    for effect, weights in zip(rows.coding.design.spec.formula.random, level_weights(sums), strict=True):
        count = int(rows.tally.present[effect[0]].sum())
        if count < 2:
            raise DataError(f"{written_effect(effect)} has only one level in the complete rows, so it has no variance.")
        if count >= rows.tally.nobs:
            raise DataError(
                f"{written_effect(effect)} has a level for each row, so its variance is that of the residual."
            )
        if not 0 < np.sum(weights) < np.inf:
            raise DataError(f"The variable of {written_effect(effect)} is zero in every row, or too large. Rescale it.")
