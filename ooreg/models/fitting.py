"""A fit from start to finish: learn the design, solve, then infer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ooreg.design.design import Design
from ooreg.design.formula import term_label
from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset
from ooreg.errors import BudgetError, FormulaError, OptionError, listing, warn
from ooreg.families.family import Family
from ooreg.inference.assembly import classical_record, with_sandwich
from ooreg.inference.covariance import check_cluster_budget
from ooreg.inference.path import PathRecord
from ooreg.inference.record import Effects, Record, Sample
from ooreg.models.elastic_net import elastic_net_path
from ooreg.optimize.absorb import absorb
from ooreg.optimize.direct import solve_direct
from ooreg.optimize.glm import solve_glm
from ooreg.optimize.linear import solve_linear
from ooreg.optimize.routes import DIRECT, direct_bytes, fits_directly
from ooreg.options import Options, format_bytes
from ooreg.passes.folds import FoldPass
from ooreg.sources.base import Table

MOST_FOLDS = 1000
# A one-shot iterator gets one TSQR pass. Beyond this many dense or sparse columns, spooling it is cheaper.
_MOST_ONE_PASS_COLUMNS = {False: 500, True: 64}


def fit_linear(table: Table, spec: Spec, options: Options) -> Record:
    if spec.formula.absorbed:
        return _fit_absorbed(table, spec, options)
    with Dataset(table, spec, options, again=_needs_more_passes(table, spec, options)) as data:
        _check_design(data, options)
        solution = solve_linear(data, options, has_factors=table.matrix is None and data.shape.sparse > 0)
        record = classical_record(
            data.coding, solution, sample_of(data), None, options.ridge, with_errors=bool(options.vcov), data=data
        )
        return _finished(with_sandwich(record, data, solution, options, None), data)


def fit_glm(table: Table, spec: Spec, family: Family, options: Options) -> Record:
    if spec.formula.absorbed:
        raise FormulaError(
            "Effects after '|' can be absorbed in linear models only. Write the factor as an ordinary term."
        )
    if spec.trials and not family.is_binary:
        raise OptionError(f"trials= applies to the binomial families, not to {family}.")
    spec = replace(spec, labelled_response=family.is_binary and not spec.trials)
    with Dataset(table, spec, options, again=True, model=family) as data:
        _check_design(data, options)
        solution = solve_glm(data, family, options, frequency=spec.frequency)
        record = classical_record(
            data.coding, solution, sample_of(data), family, options.ridge, with_errors=bool(options.vcov), data=data
        )
        return _finished(with_sandwich(record, data, solution, options, None), data)


def _fit_absorbed(table: Table, spec: Spec, options: Options) -> Record:
    if options.vcov in ("HC2", "HC3"):
        raise OptionError(f"vcov={options.vcov!r} needs leverages, which absorbed effects do not give. Use 'HC1'.")
    if options.solver not in ("auto", *DIRECT):
        raise OptionError(f"solver={options.solver!r} does not go with absorbed effects. Use 'auto'.")
    with Dataset(table, spec, options, again=True) as data:
        _check_design(data, options)
        sizes = tuple(len(data.design.levels[text]) for text in spec.formula.absorbed)
        within = absorb(data, sizes, len(spec.clusters), options)
        solution = solve_direct(within, options.solver, options.ridge)
        counts = within.parameters, within.clustered_parameters
        record = classical_record(
            data.coding,
            solution,
            sample_of(data),
            None,
            options.ridge,
            with_errors=bool(options.vcov),
            absorbed=counts[0],
            data=within,
        )
        record = with_sandwich(record, within, solution, options, counts)
        estimate, effects = within.recover(solution.estimate)
        total = float(within.norms[-1] ** 2)
        record = replace(
            record, estimate=estimate, null_deviance=total, explained=total - record.deviance, moments=None
        )
        return _finished(
            replace(record, effects=Effects(effects, solution.null_deviance), converged=within.converged), data
        )


def _needs_more_passes(table: Table, spec: Spec, options: Options) -> bool:
    if options.solver not in ("auto", *DIRECT) or options.vcov not in ("classical", None) or spec.clusters:
        return True
    width = len(spec.formula.terms) if table.matrix is None else table.matrix.width
    return width > _MOST_ONE_PASS_COLUMNS[table.matrix is not None and table.matrix.sparse]


def _check_design(data: Dataset, options: Options) -> None:
    """Refusals that need no more than the levels."""
    design = data.design
    if design.shape.slots == 1 and not design.spec.formula.intercept:
        raise FormulaError("The model has no columns: give it a term or an intercept.")
    if not design.spec.formula.absorbed:
        _check_width(design, options)
    if design.spec.clusters:
        check_cluster_budget(
            data.shape, tuple(len(design.levels[text]) for text in design.spec.clusters), options.memory
        )


def _check_width(design: Design, options: Options) -> None:
    """A refusal names the largest term with a factor, which is often an identifier that `.` took in."""
    try:
        fits_directly(design.shape, options)
    except BudgetError as error:
        term = max((term for term in design.terms if term.factors), key=lambda term: term.size, default=None)
        if term is None:
            raise
        raise BudgetError(f"{error} The term {term_label(term.term)!r} takes {term.size:,} of the columns.") from None


def sample_of(data: Dataset) -> Sample:
    return Sample(round(data.tally.nobs), data.tally.dropped, data.tally.log_weights, data.passes)


def _finished(record: Record, data: Dataset) -> Record:
    if lone := record.coding.lone_levels():
        warn(f"{listing(lone)} has only one level in the complete rows, so it adds no column.")
    return replace(record, sample=sample_of(data))


class PathSettings(NamedTuple):
    l1_ratio: float
    folds: int | None
    """None if they come from a column."""
    seed: int
    penalties: Any


def fit_path(table: Table, spec: Spec, options: Options, settings: PathSettings) -> PathRecord:
    l1_ratio, folds, seed, penalties = settings
    if spec.formula.absorbed:
        raise FormulaError("Effects after '|' do not go with a penalised path. Write the factor as an ordinary term.")
    with Dataset(table, spec, options, again=False) as data:
        step = FoldPass(data.shape, folds or len(data.design.levels[spec.folds[0]]), seed if folds else None)
        if (needed := 2 * step.state_bytes + 6 * direct_bytes(data.shape)) > max(
            options.memory, 1 << 22
        ) or step.count > MOST_FOLDS:
            raise BudgetError(
                f"{step.count:,} folds (the limit is {MOST_FOLDS:,}) of {data.shape.slots:,} columns need about "
                f"{format_bytes(needed)}, and memory={format_bytes(options.memory)!r}. Use fewer folds, "
                "or raise memory=."
            )
        data.reserve(step.state_bytes, keep=False)
        states = data.run(step).states
        return elastic_net_path(states, data.coding, sample_of(data), l1_ratio, penalties)
