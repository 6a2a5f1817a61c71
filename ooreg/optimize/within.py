"""Absorbed fixed effects, by the Frisch-Waugh-Lovell theorem, with nothing held for each row.

One pass gives the sums of every column within each level, and the factors' cross-tabulations. From those, each
column's projection on the effects is solved in memory. Any later pass then sees the columns less their projections,
so the ordinary solvers apply, and an error in the projections reaches the slopes only at second order. Where the
effects leave much of every column, the Gram matrix of those needs no such pass.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.errors import ConvergenceWarning, count_of, warn
from ooreg.linalg.factorisation import SINGLE_NOISE, STORED_NOISE, TINY, check_range
from ooreg.linalg.projection import Limits, Projector, Rank, Route, Structure
from ooreg.linalg.reduced import Layout, Products, in_threads
from ooreg.linalg.redundancy import Redundancy
from ooreg.optimize.solution import Estimate
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.effects import EffectsPass, EffectSums, WithinPass
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.groups import group_places

_TOLERANCE = {False: 1e-12, True: 1e-14}
"""On the scaled residual. Uneven weights can leave groups all but disconnected, so they get the tighter one."""
# A column of which the effects leave less than this share is aliased. It is R's tolerance.
_ABSORBED = 1e-7
_LEAST_LEFT = 0.02
"""Where the effects leave this share of every mixture of the columns' squares, subtracting keeps ten digits."""
_NULL_SCALE, _GROUP_SCALE = 1e5, 1e10
"""How far a dependency may be magnified before its error reaches 1: one that was solved for, and an exact one."""
_UNCOUNTED = "The effects have more dependencies than were counted, so the residual degrees of freedom may be too few."


@dataclass(frozen=True)
class Panel:
    """Rows with effects to absorb."""

    rows: Rows
    """With the variable of each varying slope less its `centres`."""
    layout: Layout
    centres: tuple[np.ndarray, ...]
    step: EffectsPass
    limits: Limits

    def products(self, state: EffectSums) -> Products:
        """D'WD, for which the state gives up its tables."""
        layout, place = self.layout, self.layout.order.index
        keys = list(itertools.combinations(range(len(layout.sizes)), 2))

        def table(index: int) -> tuple[tuple[int, int], Any]:
            (row, column), pair = keys[index], pairs.pop(index)
            if place(row) < place(column):
                return (row, column), pair.matrix()
            return (column, row), pair.transposed().matrix()

        pairs, state.pairs = dict(enumerate(state.pairs)), []
        tables = dict(in_threads(table, range(len(keys)), self.limits.threads))
        diagonals = [state.groups[effect][:, 0].copy() for effect in layout.intercepts]
        # What rounding in a variable leaves of it, where it is the same in all the rows of a level.
        owners = [diagonals[own] if own in layout.intercepts else 0.0 for own in layout.owners]
        floors = [(STORED_NOISE * centre) ** 2 * weights for centre, weights in zip(self.centres, owners, strict=True)]
        return Products.of(layout, [*diagonals, *state.squares], tables, floors)


@dataclass(frozen=True)
class Absorbed:
    """The projections of some columns on the effects, and what is known of the effects."""

    columns: Columns
    shift: np.ndarray
    projections: tuple[np.ndarray, ...]
    norms: np.ndarray
    """Of the columns, and last of y, about their means."""
    stored_norms: np.ndarray
    weight: float
    structure: Structure
    rank: Rank
    centres: tuple[np.ndarray, ...]
    nested: list[bool]
    """For each factor with intercepts, whether each of its levels lies within one cluster."""
    null: list[np.ndarray] | None
    """Effects whose sum is far below 1 in the rows that the fit can predict, and far above it in the others."""
    converged: bool
    within: np.ndarray | None = None
    """The products of the columns and y less their projections, if the sums alone gave them to ten digits."""

    @property
    def parameters(self) -> int:
        return self.rank.parameters

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.rank.is_exact else (_UNCOUNTED,)

    def conventional_parameters(self, *, clustered: bool) -> int:
        """fixest's count: one level of each further factor is redundant, and so are all of one nested in clusters."""
        levels = [int(flags.sum()) for flags in self.structure.present]
        counted = (count - 1 for count, nested in zip(levels, self.nested, strict=False) if not (clustered and nested))
        return bool(self.nested) + sum(counted) + sum(levels[len(self.nested) :])

    def take(self, columns: Columns, places: np.ndarray, dense: np.ndarray, response: int) -> Absorbed:
        """For the columns at these places, and the one at `response` as y, in a design with only these dense slots."""
        places, centres = np.append(places, response), self.columns.centres(self.shift, Shape(len(self.shift) - 1, 0))
        shift = np.append(self.shift[dense], np.append(centres, self.shift[-1])[response])
        projections = tuple(projection[:, places] for projection in self.projections)
        norms, stored = self.norms[places], self.stored_norms[places]
        return replace(
            self, columns=columns, shift=shift, projections=projections, norms=norms, stored_norms=stored, within=None
        )

    def recover(self, within: Estimate) -> tuple[Estimate, tuple[np.ndarray, ...]]:
        """The estimate in the design's own slots, and each level's effect (NaN without rows).

        As with dummy variables in the formula's order, a level that earlier factors make redundant is at zero.
        """
        coef, layout, present = np.zeros(len(within.kept)), self.structure.layout, self.structure.present
        coef[within.kept] = within.coef
        effects = self.uncentred([projection @ np.append(-coef, 1.0) for projection in self.projections])
        Redundancy.of(self.structure.groups, present, layout.intercepts).normalise(effects)
        for effect, owner in enumerate([*layout.intercepts, *layout.owners]):
            effects[effect][~present[owner] & (owner in layout.intercepts)] = math.nan
        central_value = coef[0] if self.columns.intercept else self.shift[-1]
        return Estimate(within.kept, within.coef, self.shift[:-1], float(central_value)), tuple(effects)

    def uncentred(self, effects: list[np.ndarray]) -> list[np.ndarray]:
        """For the slopes' variables as they are in the data. This works in place."""
        layout = self.structure.layout
        for slope, owner, centre in zip(effects[len(layout.intercepts) :], layout.owners, self.centres, strict=True):
            effects[owner] -= centre * slope
        return effects


class Within(Derived):
    """The columns and y, with the effects taken out. With `as_offset`, y stays and its effects join the offset."""

    def __init__(self, source: Rows, absorbed: Absorbed, *, as_offset: bool = False) -> None:
        super().__init__(source)
        self.absorbed, self.shape, self._as_offset = absorbed, Shape(len(absorbed.columns), 0), as_offset

    def run(self, step: Pass[S]) -> S:
        own = self.absorbed
        if own.within is not None and step == GramPass(self.shape) and not self.is_small:
            return cast("S", gram_of(own.within, own.weight))
        return self.source.run(WithinPass(step, own.columns.slots, own.shift, own.projections, self._as_offset))

    def columns(self) -> Columns:
        own, none = self.absorbed.columns, np.zeros(self.shape.dense, bool)
        stored = np.where(own.single, SINGLE_NOISE, STORED_NOISE) * self.absorbed.stored_norms[:-1]
        floor = np.maximum(_ABSORBED * self.absorbed.norms[:-1], stored)
        return Columns(np.arange(1, len(own) + 1), False, none, none, own.names, floor)


def absorb(panel: Panel, tol: float | None) -> tuple[Absorbed, Route]:
    """Also the route by which the solver got there, for one with other weights."""
    rows, layout, state = panel.rows, panel.layout, panel.rows.run(panel.step)
    if not layout.intercepts:  # Without them, a shift would change the model.
        state.move_to(np.zeros_like(state.totals.shift))
    columns, totals, shift = rows.columns(), state.totals, state.totals.shift
    chosen = np.append(columns.slots, -1)
    with np.errstate(all="ignore"):
        squares = totals.squares[chosen]
        stored = np.hypot(
            np.sqrt(squares), np.append(columns.centres(shift, rows.shape), shift[-1]) * math.sqrt(totals.weight)
        )
    check_range(columns, stored[:-1], stored[-1])
    has_constant = bool(layout.intercepts) or columns.intercept
    norms = np.sqrt(np.maximum(0.0, squares - totals.sums[chosen] ** 2 / totals.weight) if has_constant else squares)
    products = panel.products(state)
    places = np.append(group_places(columns.slots, rows.shape.dense), rows.shape.dense + 1)
    sums = [np.take(state.groups.pop(0), places, axis=1) for _ in layout.sizes]
    projections = [own.copy() for own in sums]
    structure = Structure.of(layout, products)
    projector = Projector(structure, products, panel.limits)
    rank = projector.project_with_rank(projections, (tol or _TOLERANCE[rows.weighted]) * np.sqrt(squares))
    if not projector.converged:
        message = f"The absorbed effects did not converge in {count_of(panel.limits.steps, 'step')}. Raise max_iter."
        warn(message, ConvergenceWarning)
    null = _null_effects(panel, structure, products, rank, totals.weight)
    homes = np.reshape([home is not None for home in state.homes], (len(layout.intercepts), panel.step.clusterings))
    known = structure, rank, panel.centres, [bool(own.any()) for own in homes], null, projector.converged
    within = None
    if state.gram is not None and projector.shortfall <= 1 and tol is None and layout.intercepts and squares.all():
        within = unexplained(state.gram.shifted(shift), columns.slots, sums, projections)
        is_accurate = np.linalg.eigvalsh(within / np.sqrt(squares) / np.sqrt(squares)[:, None])[0] > _LEAST_LEFT
        within = within if is_accurate else None
    return Absorbed(columns, shift, tuple(projections), norms, stored, totals.weight, *known, within), projector.route


def _null_effects(
    panel: Panel, structure: Structure, products: Products, rank: Rank, weight: float
) -> list[np.ndarray] | None:
    """A random sum of the dependencies: aliased slopes, those that probes found, and the connected groups."""
    layout, random, present = panel.layout, np.random.default_rng(0), structure.present
    split = [(first, second) for (first, second), groups in structure.groups.items() if first < second and groups.any()]
    slopes = list(enumerate(layout.owners, len(layout.intercepts)))
    aliased = [~present[slope] & (present[owner] | (owner not in layout.intercepts)) for slope, owner in slopes]
    if not split and rank.null is None and not any(flags.any() for flags in aliased):
        return None
    null = [np.zeros((size, 1)) for size in layout.sizes]
    for (slope, _), flags, centre in zip(slopes, aliased, panel.centres, strict=True):
        spread = math.sqrt(products.diagonals[slope].sum() / weight)
        size = spread / _NULL_SCALE + np.abs(centre[flags]) / _GROUP_SCALE + math.sqrt(TINY)
        null[slope][flags, 0] = random.uniform(1, 2, len(size)) / size
    products.restore(null)
    for own, found in zip(null, rank.null or (), strict=False):
        own[:, 0] += _NULL_SCALE * math.sqrt(weight / panel.rows.count) * found
    for first, second in split:
        values = random.uniform(0, _GROUP_SCALE, structure.groups[first, second].max() + 1)
        null[first][:, 0] += values[structure.groups[first, second]]
        null[second][:, 0] -= values[structure.groups[second, first]]
    return [own[:, 0] for own in null]


def unexplained(gram: Gram, slots: np.ndarray, sums: list[np.ndarray], projections: list[np.ndarray]) -> np.ndarray:
    """The products of these slots and y, less those of their projections."""
    with_y = gram.with_response()[slots]
    whole = np.block([[gram.symmetric(slots), with_y[:, None]], [with_y, gram.head[-1, -1]]])
    explained = sum(projection.T @ own for projection, own in zip(projections, sums, strict=True))
    return whole - (explained + np.transpose(explained)) / 2


def gram_of(products: np.ndarray, weight: float) -> Gram:
    """For dense columns and y whose sums are zero, or are not needed."""
    head = np.pad(np.triu(products), (1, 0))
    head[0, 0] = weight
    return Gram(np.zeros(len(products)), head, np.zeros((0, len(head))), np.zeros((0, 0)))
