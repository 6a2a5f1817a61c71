"""Absorbed fixed effects, by the Frisch-Waugh-Lovell theorem, with nothing held for each row.

One pass gives the sums of every column within each level, and the factors' cross-tabulations. From those, each
column's projection on the effects is solved in memory: the largest factor is eliminated exactly, and the others by
preconditioned conjugate gradient. Any later pass then sees the columns less their projections, so the ordinary
solvers apply, and an error in the projections reaches the slopes only at second order.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.errors import BudgetError, ConvergenceWarning, warn
from ooreg.linalg.factorisation import check_range
from ooreg.optimize.solution import Estimate
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Data, Pass, S
from ooreg.passes.effects import EffectsPass, WithinPass
from ooreg.passes.groups import group_places

_TOLERANCE = {False: 1e-12, True: 1e-14}
"""On the scaled residual. Uneven weights can leave groups all but disconnected, so they get the tighter one."""
_PATIENCE = 300
_MOST_STEPS = 20_000
# A column of which the effects leave less than this share is aliased. It is R's tolerance.
_ABSORBED = 1e-7


@dataclass(frozen=True)
class Within:
    """The `Data` of the model's columns with the effects taken out, and what is known of the effects."""

    data: Data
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
    def shape(self) -> Shape:
        return Shape(len(self.norms) - 1, 0)

    @property
    def rows(self) -> int | None:
        return self.data.rows

    @property
    def weighted(self) -> bool:
        return self.data.weighted

    @property
    def is_small(self) -> bool:
        return self.data.is_small

    rereadable = True
    in_memory = is_early = False

    def reserve(self, state_bytes: int, *, keep: bool) -> None:
        """The first pass has already settled how the rows are read."""

    def sample(self) -> None:
        return None

    def run(self, step: Pass[S]) -> S:
        return self.data.run(WithinPass(step, self.data.columns().slots, self.shift, self.projections))

    def columns(self) -> Columns:
        own = self.data.columns()
        floor = np.maximum(
            _ABSORBED * self.norms, np.where(np.append(own.single, False), 1e-7, 1e-14) * self.stored_norms
        )
        none = np.zeros(len(own), bool)
        return replace(own, slots=np.arange(1, len(own) + 1), single=none, indicators=none, floor=floor[:-1])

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


def absorb(data: Data, sizes: tuple[int, ...], clusterings: int, options: Options) -> Within:
    step = EffectsPass(data.shape, sizes, clusterings, max(options.memory // 3, 1 << 20))
    if (needed := 4 * step.state_bytes) > max(options.memory, 1 << 22):
        raise BudgetError(
            f"Absorbing {sum(sizes):,} levels from {data.shape.slots:,} columns needs about {format_bytes(needed)}, "
            "more "
            f"than memory={format_bytes(options.memory)!r}. Raise memory=, or absorb the model's other factors too."
        )
    data.reserve(step.state_bytes, keep=False)
    state = data.run(step)
    columns, totals, shift = data.columns(), state.totals, state.totals.shift
    chosen = np.append(columns.slots, -1)
    with np.errstate(all="ignore"):
        squares = totals.squares[chosen]
        stored = np.hypot(
            np.sqrt(squares), np.append(columns.centres(shift, data.shape), shift[-1]) * math.sqrt(totals.weight)
        )
    check_range(columns, stored[:-1], stored[-1])
    norms = np.sqrt(np.maximum(0.0, squares - totals.sums[chosen] ** 2 / totals.weight))
    places = np.append(group_places(columns.slots, data.shape.dense), data.shape.dense + 1)
    weights = [group[:, 0].copy() for group in state.groups]
    sums = [np.take(state.groups.pop(0), places, axis=1) for _ in sizes]
    tables = {
        pair: table.matrix()
        for pair, table in zip(itertools.combinations(range(len(sizes)), 2), state.pairs, strict=True)
    }
    steps = options.max_iter or _MOST_STEPS
    projections, converged = _project(
        weights, tables, sums, (options.tol or _TOLERANCE[data.weighted]) * np.sqrt(squares), steps
    )
    if not converged:
        warn(f"The absorbed effects did not converge in {steps:,} steps. Raise max_iter.", ConvergenceWarning)
    homes = [home is not None for home in state.homes]
    nested = [any(homes[index * clusterings : (index + 1) * clusterings]) for index in range(len(sizes))]
    components = [_components(tables[0, other]) for other in range(1, len(sizes))]
    return Within(data, shift, projections, norms, stored, weights, components, nested, converged)


def _components(table: Any) -> tuple[np.ndarray, np.ndarray]:
    from ooreg.linalg.graph_kernels import column_components

    columns = column_components(table.indices, table.indptr, table.shape[1])
    return columns[table.indices[np.minimum(table.indptr[:-1], table.nnz - 1)]], columns


def _project(
    weights: list[np.ndarray],
    tables: dict[tuple[int, int], Any],
    sums: list[np.ndarray],
    allowed: np.ndarray,
    most_steps: int,
) -> tuple[tuple[np.ndarray, ...], bool]:
    """Solve D'WD A = D'W [X y] for every column at once. The system is singular, and any solution will do."""
    inverses = [np.divide(1, w, out=np.zeros_like(w), where=w > 0)[:, None] for w in weights]
    largest = int(np.argmax([len(w) for w in weights]))
    others = [index for index in range(len(weights)) if index != largest]
    if not others:
        return (sums[0] * inverses[0],), True
    bounds = np.cumsum([len(weights[index]) for index in others])[:-1]

    def table(row: int, column: int) -> Any:
        return tables[row, column] if row < column else tables[column, row].T

    def on_largest(stacked: np.ndarray) -> np.ndarray:
        parts = zip(others, np.split(stacked, bounds), strict=True)
        result = table(largest, (first := next(parts))[0]) @ first[1]
        for index, part in parts:
            result += table(largest, index) @ part
        result *= inverses[largest]
        return result

    def from_largest(values: np.ndarray) -> np.ndarray:
        return np.concatenate([table(index, largest) @ values for index in others])

    def times(stacked: np.ndarray) -> np.ndarray:
        parts = dict(zip(others, np.split(stacked, bounds), strict=True))
        among = [weights[i][:, None] * parts[i] + sum(table(i, j) @ parts[j] for j in others if j != i) for i in others]
        return np.concatenate(among) - from_largest(on_largest(stacked))

    sums[largest] *= inverses[largest]
    residual = np.concatenate([sums[index] for index in others]) - from_largest(sums[largest])
    inverse = np.concatenate([inverses[index] for index in others])
    solution, direction = np.zeros_like(residual), inverse * residual
    size = np.einsum("ij,ij->j", residual, direction)
    best, least, idle = solution.copy(), size, np.zeros(len(size))
    for _ in range(most_steps):
        # Close to rounding, a singular system's iterates can start to drift, so the best so far is kept.
        active = (least > allowed**2) & ((least > (100 * allowed) ** 2) | (idle < _PATIENCE))
        if not active.any():
            break
        product = times(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += length * direction
        residual -= length * product
        previous, size = size, np.einsum("ij,ij->j", residual, inverse * residual)
        direction = inverse * residual + np.divide(size, previous, out=np.zeros_like(size), where=active) * direction
        best[:, size < least], idle = solution[:, size < least], (idle + 1) * (size >= least)
        least = np.minimum(least, size)
    sums[largest] -= on_largest(best)
    parts = {largest: sums[largest], **dict(zip(others, np.split(best, bounds), strict=True))}
    return tuple(parts[index] for index in range(len(weights))), bool((least <= (100 * allowed) ** 2).all())
