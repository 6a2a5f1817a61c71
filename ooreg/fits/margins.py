"""Average marginal effects: from a caller's arguments, through one pass, to a frame."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ooreg.design.design import Design
from ooreg.design.spec import PREDICTING
from ooreg.design.subset import with_subset
from ooreg.engine.inputs import own_rows
from ooreg.errors import BudgetError, DataError, OptionError, listing, nearest, warn
from ooreg.fits.keeping import column_names
from ooreg.fits.later_pass import run_pass
from ooreg.inference import statistics
from ooreg.inference.class_margins import ClassDeltaMethod, ClassMarginsPass, class_layouts
from ooreg.inference.covariance import Covariance
from ooreg.inference.delta_method import DeltaMethod
from ooreg.inference.margins import COUNT, MarginsPass, MarginSums, layouts_for
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.record import Record
from ooreg.inference.rowwise import Request, Scorer
from ooreg.inference.subjects import Slope, as_cell, subjects_of
from ooreg.options import SubsetKeywords, check_choice, check_number, check_options, format_bytes
from ooreg.sources.base import Use

if TYPE_CHECKING:
    import pandas as pd

_STATE_COPIES = 4
"""A task's sums, the merged ones, and what is made from them at the end."""


def margins(
    model: Record | MultinomialRecord,
    data: Any,
    variables: Any,
    by: Any,
    at: Any,
    *,
    type_: str,
    level: float,
    unseen: str,
    vectors: Mapping[str, Any],
    keywords: Any,
) -> pd.DataFrame:
    record = model if isinstance(model, Record) else model.record(0)
    check_choice("type", type_, ("response", "link"))
    check_choice("unseen", unseen, ("raise", "nan"))
    level, options, design = check_number("level", level, 0, 1), check_options(keywords, SubsetKeywords), record.design
    by, names = column_names("by", by), column_names("variables", variables)
    if design.matrix is not None and (by or at):
        raise OptionError("by= and at= name columns, and so need a fit with a formula.")
    if variables is not None and not names:
        raise OptionError("variables is empty. Name some, or leave it out for all.")
    grid = _grid(design, at, by)
    link = "identity" if record.family is None or type_ == "link" else record.family.link_name
    subjects = subjects_of(record.coding, names or None)
    # Random effects stand at their mean of zero, so that the effects are the population's, as their errors are.
    request = Request(("fit",), weighted=design.spec.frequency, unseen_as_nan=unseen == "nan", unseen_as_mean=True)
    scorer = Scorer(replace(record, moments=None, covariance=None, stages=None, tuning=None), request)
    cells = [[as_cell(design, name, value) for value in values] for name, values in grid.items()]
    settings: list[Any] = [dict(zip(grid, own, strict=True)) for own in itertools.product(*cells)]
    if isinstance(model, Record):
        layouts = layouts_for(subjects, design, record.predictor.coef, link)
        step = MarginsPass(scorer, link, layouts, settings, by, options.memory)
    else:
        layouts, coefs = class_layouts(subjects, len(model) + 1), np.pad(model.predictor().coef, ((1, 0), (0, 0)))
        step = ClassMarginsPass(scorer, link, layouts, settings, by, options.memory, coefs)
    if (needed := max(_STATE_COPIES * step.group_bytes, 8 * len(layouts) * design.shape.slots)) > options.memory:
        raise BudgetError(
            f"These marginal effects need about {format_bytes(needed)}, more than "
            f"memory={format_bytes(options.memory)!r}. Raise it, or name fewer variables or values of at=."
        )
    uses = dict.fromkeys(by, Use.LABEL) | {name: use for name, use in scorer.uses().items() if name not in grid}
    table, subset = own_rows(design, set(uses), data, vectors, options)
    if not uses and design.matrix is None:  # Some column must tell how many rows there are.
        uses = {table.names[0]: Use.KEPT}
    state = run_pass(
        step, design, with_subset(table, subset, uses), uses, options, "Averaging effects", step.group_bytes
    )
    return _table(model, step, state, grid, level)


def _grid(design: Design, at: Any, by: tuple[str, ...]) -> dict[str, list[Any]]:
    if not isinstance(at, Mapping | None):
        raise OptionError(f"at takes a dict from columns to their values, such as {{'x': [0, 1]}}, not {at!r}.")
    grid, columns = {}, list(design.spec.uses(PREDICTING))
    for name, value in (at or {}).items():
        if name not in columns:
            raise OptionError(f"at names {name!r}, which predictions do not use.{nearest(str(name), columns)}")
        if name in by:
            raise OptionError(f"{name!r} is in both by= and at=. Groups have their own values of it.")
        is_one = isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0
        grid[name] = [value] if is_one else list(value)
        if not grid[name]:
            raise OptionError(f"at gives no value for {name!r}.")
    return grid


def _table(
    model: Record | MultinomialRecord, step: MarginsPass, state: MarginSums, grid: dict[str, list[Any]], level: float
) -> Any:
    import pandas as pd

    sums, settings = (
        state.groups.sums.reshape(-1, *state.groups.sums.shape[2:]),
        list(itertools.product(*grid.values())),
    )
    places = [
        ((*key, *setting), group * len(settings) + number)
        for key, group in state.groups.in_order().items()
        for number, setting in enumerate(settings)
    ]
    places = [(key, place) for key, place in places if sums[place, COUNT, 0] > 0]
    if not places:
        raise DataError("The data has no complete rows to average over.")
    method: DeltaMethod | ClassDeltaMethod
    if isinstance(model, Record):
        record, method, outcomes = model, DeltaMethod(model, step.link, _covariance(model, step.link)), {}
    else:
        record, method, outcomes = model.record(0), ClassDeltaMethod(model), {model.response: model.labels.to_pylist()}
    chosen = np.array([place for _, place in places])
    found = [method.effects(own, sums, chosen, span) for own, span in zip(step.layouts, state.ranges, strict=True)]
    estimate, errors, inestimable = (np.concatenate(parts) for parts in zip(*found, strict=True))
    names = [
        (own.subject.node.label, label, *outcome)
        for own in step.layouts
        for label in ([""] if isinstance(own.subject, Slope) else own.subject.levels.labels[1:])
        for outcome in itertools.product(*outcomes.values())
    ]
    _warn_of_gaps(names, inestimable, np.isnan(estimate) & ~inestimable)
    rows = [(*name, *key) for name in names for key, _ in places]
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "level", *outcomes, *step.by, *grid])
    estimate, errors = estimate.ravel(), errors.ravel()
    with np.errstate(all="ignore"):
        ratios, reach = estimate / errors, statistics.critical_value(level, record.test_df) * errors
    columns = {"estimate": estimate, "se": errors, "statistic": ratios}
    columns |= {
        "pvalue": statistics.pvalues(ratios, record.test_df),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    return pd.DataFrame(columns | {"nobs": np.tile(sums[chosen, COUNT, 0].round().astype(np.int64), len(names))}, index)


def _covariance(record: Record, link: str) -> Covariance | None:
    if record.covariance is None or record.effects is None or link == "identity":
        return record.covariance
    warn(
        "The standard errors are NaN: they depend on the absorbed effects, whose own uncertainty is not kept. "
        "Pass type='link', or make the effects ordinary terms."
    )
    return None


def _warn_of_gaps(names: list[tuple[Any, ...]], inestimable: np.ndarray, undefined: np.ndarray) -> None:
    causes = (
        (inestimable, "are not estimable: they depend on aliased columns, such as those of levels that never meet"),
        (undefined, "are undefined: some rows would have no prediction, or a mean outside the family's range"),
    )
    for flags, cause in causes:
        if found := [names[row] for row in np.unique(np.nonzero(flags)[0])]:
            labels = list(dict.fromkeys(f"{name}={level}" if level else name for name, level, *_ in found))
            warn(f"The marginal effects of {listing(labels)} are NaN where they {cause}.")
