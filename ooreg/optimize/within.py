"""Absorbed fixed effects, by the Frisch-Waugh-Lovell theorem, with nothing held for each row.

One pass gives the sums of every column within each level, and the factors' cross-tabulations. From those, each
column's projection on the effects is solved in memory. Any later pass then sees the columns less their projections,
so the ordinary solvers apply, and an error in the projections reaches the slopes only at second order.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.errors import ConvergenceWarning, warn
from ooreg.linalg.factorisation import SINGLE_NOISE, STORED_NOISE, check_range
from ooreg.linalg.projection import components, project
from ooreg.optimize.solution import Estimate
from ooreg.options import Options
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.effects import EffectsPass, WithinPass
from ooreg.passes.groups import group_places

_TOLERANCE = {False: 1e-12, True: 1e-14}
"""On the scaled residual. Uneven weights can leave groups all but disconnected, so they get the tighter one."""
_MOST_STEPS = 20_000
# A column of which the effects leave less than this share is aliased. It is R's tolerance.
_ABSORBED = 1e-7


@dataclass(frozen=True)
class Absorbed:
    """The projections of the model's columns on the effects, and what is known of the effects."""

    shift: np.ndarray
    projections: tuple[np.ndarray, ...]
    norms: np.ndarray
    """Of the columns, and last of y, about their means."""
    stored_norms: np.ndarray
    weights: list[np.ndarray]
    components: list[tuple[np.ndarray, np.ndarray]]
    """For each factor after the first: the connected group of each level of the first, and of its own."""
    nested: list[bool]
    """For each factor, whether each of its levels lies within one cluster."""
    converged: bool

    @property
    def levels(self) -> list[int]:
        return [int(np.count_nonzero(weights)) for weights in self.weights]

    @property
    def parameters(self) -> int:
        """Exact for one or two factors. Each further one counts only its redundancy with the first."""
        redundant = sum(
            len(np.unique(own[w > 0])) for (_, own), w in zip(self.components, self.weights[1:], strict=True)
        )
        return sum(self.levels) - redundant

    @property
    def clustered_parameters(self) -> int:
        """fixest's count: one level of each further factor is redundant, and so are all of one nested in clusters."""
        return 1 + sum(count - 1 for count, nested in zip(self.levels, self.nested, strict=True) if not nested)

    def recover(self, within: Estimate) -> tuple[Estimate, tuple[np.ndarray, ...]]:
        """The estimate in the design's own slots, and each level's effect (NaN without rows).

        Within each connected group, every factor but the first has its first level at zero.
        """
        coef = np.append(np.zeros(len(within.kept)), 1.0)
        coef[:-1][within.kept] = -within.coef
        effects = [projection @ coef for projection in self.projections]
        for effect, weights, (first, own) in zip(effects[1:], self.weights[1:], self.components, strict=True):
            groups, leaders = np.unique(own[weights > 0], return_index=True)
            moves = np.zeros(max(first.max(), own.max()) + 1)
            moves[groups] = effect[weights > 0][leaders]
            effect -= moves[own]
            effects[0] += moves[first]
        estimate = Estimate(within.kept, within.coef, self.shift[:-1], float(self.shift[-1]))
        return estimate, tuple(
            np.where(w > 0, effect, math.nan) for effect, w in zip(effects, self.weights, strict=True)
        )


class Within(Derived):
    """The model's columns and y, with the effects taken out."""

    def __init__(self, source: Rows, absorbed: Absorbed) -> None:
        super().__init__(source)
        self.absorbed, self.shape = absorbed, Shape(len(absorbed.norms) - 1, 0)

    def run(self, step: Pass[S]) -> S:
        slots = self.source.columns().slots
        return self.source.run(WithinPass(step, slots, self.absorbed.shift, self.absorbed.projections))

    def columns(self) -> Columns:
        own, none = self.source.columns(), np.zeros(self.shape.dense, bool)
        stored = np.where(own.single, SINGLE_NOISE, STORED_NOISE) * self.absorbed.stored_norms[:-1]
        floor = np.maximum(_ABSORBED * self.absorbed.norms[:-1], stored)
        return replace(own, slots=np.arange(1, len(own) + 1), single=none, indicators=none, floor=floor)


def absorb(rows: Rows, step: EffectsPass, options: Options) -> Absorbed:
    sizes, clusterings = step.sizes, step.clusterings
    state = rows.run(step)
    columns, totals, shift = rows.columns(), state.totals, state.totals.shift
    chosen = np.append(columns.slots, -1)
    with np.errstate(all="ignore"):
        squares = totals.squares[chosen]
        stored = np.hypot(
            np.sqrt(squares), np.append(columns.centres(shift, rows.shape), shift[-1]) * math.sqrt(totals.weight)
        )
    check_range(columns, stored[:-1], stored[-1])
    norms = np.sqrt(np.maximum(0.0, squares - totals.sums[chosen] ** 2 / totals.weight))
    places = np.append(group_places(columns.slots, rows.shape.dense), rows.shape.dense + 1)
    weights = [group[:, 0].copy() for group in state.groups]
    sums = [np.take(state.groups.pop(0), places, axis=1) for _ in sizes]
    tables = {
        pair: table.matrix()
        for pair, table in zip(itertools.combinations(range(len(sizes)), 2), state.pairs, strict=True)
    }
    steps = options.max_iter or _MOST_STEPS
    projections, converged = project(
        weights, tables, sums, (options.tol or _TOLERANCE[rows.weighted]) * np.sqrt(squares), steps
    )
    if not converged:
        warn(f"The absorbed effects did not converge in {steps:,} steps. Raise max_iter.", ConvergenceWarning)
    homes = [home is not None for home in state.homes]
    nested = [any(homes[index * clusterings : (index + 1) * clusterings]) for index in range(len(sizes))]
    groups = [components(tables[0, other]) for other in range(1, len(sizes))]
    return Absorbed(shift, projections, norms, stored, weights, groups, nested, converged)
