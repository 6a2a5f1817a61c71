"""The linear model with absorbed effects: `y ~ x | firm + year`."""

from __future__ import annotations

from ooreg.design.design import Design
from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.errors import BudgetError, OptionError
from ooreg.inference.assembly import Fitted, sample_of
from ooreg.inference.record import Record
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design
from ooreg.optimize.least_squares import DIRECT, solve_direct
from ooreg.optimize.within import Within, absorb
from ooreg.options import Options, format_bytes
from ooreg.passes.effects import EffectsPass
from ooreg.sources.base import Table

_STATES = 4
"""Two that are being merged, and the projections with their working copy."""
_LEAST_MEMORY = 1 << 22


def fit_absorbed(table: Table, spec: Spec, options: Options) -> Record:
    if options.vcov in ("HC2", "HC3"):
        raise OptionError(f"vcov={options.vcov!r} needs leverages, which absorbed effects do not give. Use 'HC1'.")
    if options.solver not in ("auto", *DIRECT):
        raise OptionError(f"solver={options.solver!r} does not go with absorbed effects. Use 'auto'.")
    penalty = Penalty(options.ridge)
    with open_dataset(table, spec, options, again=True) as data:
        check_design(data.design, options)
        step = _effects_pass(data.design, options)
        rows = data.rows(step.state_bytes)
        within = Within(rows, absorb(rows, step, options))
        solution = solve_direct(within, options.solver, penalty)
        fitted = Fitted(rows.coding, solution, sample_of(rows.tally), None, penalty, within.absorbed)
        return fitted.record(fitted.errors(options.vcov, within), data.passes)


def _effects_pass(design: Design, options: Options) -> EffectsPass:
    sizes = tuple(len(design.levels[text]) for text in design.spec.formula.absorbed)
    step = EffectsPass(design.shape, sizes, len(design.spec.clusters), max(options.memory // 3, _LEAST_MEMORY // 4))
    if (needed := _STATES * step.state_bytes) > max(options.memory, _LEAST_MEMORY):
        raise BudgetError(
            f"Absorbing {sum(sizes):,} levels from {design.shape.slots:,} columns needs about {format_bytes(needed)}, "
            f"more than memory={format_bytes(options.memory)!r}. Raise memory=, or absorb the other factors too."
        )
    return step
