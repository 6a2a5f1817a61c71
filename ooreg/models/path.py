"""The lasso, elastic-net and ridge path of a linear model, with cross-validation, from one pass."""

from __future__ import annotations

from typing import Any, NamedTuple

from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.errors import BudgetError, FormulaError
from ooreg.inference.assembly import sample_of
from ooreg.inference.path import PathRecord
from ooreg.models.elastic_net import elastic_net_path
from ooreg.models.limits import direct_bytes
from ooreg.options import Options, format_bytes
from ooreg.passes.folds import FoldPass
from ooreg.sources.base import Table

MOST_FOLDS = 1000
_WORKING_MATRICES = 6
_LEAST_MEMORY = 1 << 22


class PathSettings(NamedTuple):
    l1_ratio: float
    folds: int | None
    """None if the rows bring their own."""
    seed: int
    penalties: Any


def fit_path(table: Table, spec: Spec, options: Options, settings: PathSettings) -> PathRecord:
    l1_ratio, folds, seed, penalties = settings
    if spec.formula.instruments:
        raise FormulaError("A penalised path does not take instruments. Use lm.")
    if spec.formula.absorbed:
        raise FormulaError("Effects after '|' do not go with a penalised path. Write the factor as an ordinary term.")
    with open_dataset(table, spec, options, again=False) as data:
        shape = data.design.shape
        step = FoldPass(shape, folds or len(data.design.levels[spec.folds[0]]), seed if folds else None)
        needed = 2 * step.state_bytes + _WORKING_MATRICES * direct_bytes(shape)
        if needed > max(options.memory, _LEAST_MEMORY) or step.count > MOST_FOLDS:
            raise BudgetError(
                f"{step.count:,} folds (the limit is {MOST_FOLDS:,}) of {shape.slots:,} columns need about "
                f"{format_bytes(needed)}, and memory={format_bytes(options.memory)!r}. Use fewer folds, "
                "or raise memory=."
            )
        rows = data.rows(step.state_bytes)
        states = rows.run(step).states
        return elastic_net_path(states, rows.coding, sample_of(rows.tally, data.passes), l1_ratio, penalties)
