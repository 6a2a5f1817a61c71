"""What every model with absorbed effects starts from: its rows, without the levels that are left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooreg.blocks.cores import usable_cores
from ooreg.design.design import Design
from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import BudgetError, OptionError
from ooreg.families.family import Family
from ooreg.inference.assembly import sample_of
from ooreg.inference.record import Sample
from ooreg.linalg.projection import Limits
from ooreg.linalg.reduced import Layout
from ooreg.linalg.tables import reciprocal
from ooreg.optimize.least_squares import DIRECT
from ooreg.optimize.pruning import Pruned, prune
from ooreg.optimize.within import Panel
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.census import CensusPass, CentredPass, CentresPass
from ooreg.passes.effects import EffectsPass

_STATES = 4
"""Two that are being merged, and the projections with their working copy."""
_LEAST_MEMORY = 1 << 22
_TABLE_SHARE, _SOLVER_SHARE = 3, 2
"""The parts of the budget for one cross-tabulation, and for a preconditioner."""
_MOST_STEPS = 20_000
"""Of conjugate gradient."""


def check_panel_request(spec: Spec, options: Options) -> None:
    if options.vcov in ("HC2", "HC3"):
        raise OptionError(f"vcov={options.vcov!r} needs leverages, which absorbed effects do not give. Use 'HC1'.")
    if options.solver not in ("auto", *DIRECT):
        raise OptionError(f"solver={options.solver!r} does not go with absorbed effects. Use 'auto'.")
    if options.ridge and spec.formula.has_intercept_column:
        raise OptionError("With only slopes absorbed, a ridge would shrink the intercept. Write a[t], or add - 1.")


class _Centred(Derived):
    def __init__(self, source: Rows, centres: tuple[np.ndarray, ...]) -> None:
        super().__init__(source)
        self._centres = centres

    def run(self, step: Pass[S]) -> S:
        return self.source.run(CentredPass(step, self._centres))


def open_panel(data: Dataset, options: Options, family: Family | None = None) -> tuple[SourceRows, Panel, Pruned]:
    """A GLM's blocks are kept, as it makes many passes."""
    formula, keep = data.design.spec.formula, family is not None
    sizes = tuple(len(data.design.levels[text]) for text in formula.absorbed)
    layout = Layout(sizes, formula.absorbed, len(formula.slopes))
    step, pruned = _effects_pass(data.design, layout, options), Pruned()
    rows = data.rows(step.state_bytes, keep=keep)
    family = family if family and family.fits_zeros_in_the_limit else None
    drops_singletons = options.singletons == "drop"
    if layout.intercepts and (family or drops_singletons):
        nothing = tuple(np.zeros(sizes[effect], bool) for effect in layout.intercepts)
        pruned = prune(rows, CensusPass(nothing, family, data.design.spec.frequency, drops_singletons))
    if pruned.perfect or pruned.singletons:
        rows = data.rows(step.state_bytes, keep=keep, without=tuple(zip(formula.absorbed, pruned.gone, strict=False)))
    centres, memory = _centres(rows, layout), max(options.memory, _LEAST_MEMORY)
    steps = _MOST_STEPS if keep else options.max_iter or _MOST_STEPS  # A GLM's max_iter counts Newton's steps.
    limits = Limits(memory // _SOLVER_SHARE, options.threads or usable_cores(), steps)
    return rows, Panel(_Centred(rows, centres) if centres else rows, layout, centres, step, limits), pruned


def pruned_sample(rows: SourceRows, pruned: Pruned) -> Sample:
    return replace(
        sample_of(rows.tally),
        n_perfect=pruned.perfect_levels,
        n_perfect_rows=pruned.perfect,
        n_singletons=pruned.singletons,
    )


def _effects_pass(design: Design, layout: Layout, options: Options) -> EffectsPass:
    memory, clusterings = max(options.memory, _LEAST_MEMORY), len(design.spec.clusters)
    budget = max(options.memory // max(_TABLE_SHARE, layout.slopes * len(layout.sizes)), _LEAST_MEMORY // 4)
    step = EffectsPass(design.shape, layout.sizes, clusterings, budget, layout.slopes)
    if (needed := _STATES * step.state_bytes) > memory:
        raise BudgetError(
            f"Absorbing {sum(layout.sizes):,} levels from {design.shape.slots:,} columns needs about "
            f"{format_bytes(needed)}, more than memory={format_bytes(options.memory)!r}. Raise memory=, or absorb the "
            "other factors too."
        )
    return step


def _centres(rows: Rows, layout: Layout) -> tuple[np.ndarray, ...]:
    """Each varying slope's mean within levels that have an intercept, so that a year or a timestamp costs no digits."""
    sizes = layout.sizes[len(layout.intercepts) :]
    if not any(owner in layout.intercepts for owner in layout.owners):
        return tuple(map(np.zeros, sizes))
    return tuple(
        sums.values[1] * reciprocal(sums.values[0]) if owner in layout.intercepts else np.zeros(layout.sizes[owner])
        for sums, owner in zip(rows.run(CentresPass(sizes)).parts, layout.owners, strict=True)
    )
