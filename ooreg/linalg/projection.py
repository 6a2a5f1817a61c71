"""Projecting columns on absorbed effects: D'WD A = D'WX, from sums within levels and cross-tabulations alone.

The largest factor is eliminated exactly, and the others are solved by conjugate gradient. A well connected graph needs
only the diagonal and a few steps. Where the measured rate is too slow, a stronger preconditioner takes over, and serves
the later columns too. The system is singular, and any solution will do.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.linalg.cg import Operator
from ooreg.linalg.factorisation import TINY
from ooreg.linalg.preconditioners import by_factoring, by_pairs
from ooreg.linalg.reduced import Layout, Products, Reduced
from ooreg.linalg.redundancy import Groups, Redundancy
from ooreg.linalg.tables import LANES, add_times, components, reciprocal

_DIAGONAL, _SMALL_FACTOR, _PAIRS, _FACTOR = range(4)
_WORTHWHILE_STEPS = {_DIAGONAL: 64, _SMALL_FACTOR: math.inf, _PAIRS: 320, _FACTOR: math.inf}
"""The preconditioners in turn, each with the steps beyond which it is cheaper to make the next."""
_STALE_STEPS = 32
"""The same, for one that was made under other weights."""
_RATE_STEPS = 16
"""The rate is measured over the worthwhile steps divided by this."""
_SMALL_LEVELS, _SMALL_BYTES = 2_000, 1 << 24
"""A system within these sizes is factored whole in less time than the kernels take to load."""
_SMALL_WORK, _WORK_PER_ENTRY, _MOST_WORK_PER_ENTRY = 2e7, 20, 1_000
"""The multiplications worth spending to write S out: always; for each entry of the tables; and as a last resort."""
# A residual within this many times its tolerance will do, once so many steps have not improved on it. A factored
# preconditioner measures the error itself, and magnifies rounding in the null space, so it has more slack.
_DIAGONAL_SLACK, _FACTORED_SLACK, _PATIENCE = 1e2, 1e5, 30
_DRIFTED = 1e16
"""Residual squares that have grown so much since their least are only rounding."""
_PROBE_TOLERANCE, _LEAST_NULL = 1e-13, 1e-5
"""A probe's part along a null vector is a standard normal number. Anything below the second of these is error."""
_LEAST_PROBES, _MOST_PROBE_WORK = 16, 2e8
"""The work is counted as probes times the entries of the tables."""
_PROBE_BYTES = 32
"""For each level: the probe, its null vector, and their copies."""


class Limits(NamedTuple):
    memory: int
    threads: int
    steps: int


@dataclass(frozen=True)
class Structure:
    """What does not depend on the weights."""

    layout: Layout
    present: list[np.ndarray]
    """For each effect, the levels that have rows, and in which a slope is not aliased."""
    groups: Groups

    @classmethod
    def of(cls, layout: Layout, products: Products) -> Structure:
        present, groups = [diagonal > 0 for diagonal in products.diagonals], {}
        for (row, column), table in products.tables.items():
            if max(row, column) in layout.intercepts:
                groups[row, column], groups[column, row] = components(table, present[column])
        return cls(layout, present, groups)

    @functools.cached_property
    def redundancy(self) -> Redundancy:
        order = [effect for effect in self.layout.order if effect in self.layout.intercepts]
        return Redundancy.of(self.groups, self.present, order)

    @functools.cached_property
    def free(self) -> list[np.ndarray]:
        """For each effect, the levels that are present and not known to be redundant."""
        free = [flags.copy() for flags in self.present]
        for effect, levels in self.redundancy.pinned.items():
            free[effect][levels] = False
        return free


class Rank(NamedTuple):
    parameters: int
    is_exact: bool
    null: list[np.ndarray] | None
    """A random combination of the dependencies that connected groups do not show, by effect."""


@dataclass(frozen=True)
class Route:
    kind: int
    precondition: Operator
    steps: float
    """How many are worth taking."""
    following: int
    """The kind to try next."""

    @property
    def slack(self) -> float:
        return _DIAGONAL_SLACK if self.kind == _DIAGONAL else _FACTORED_SLACK


class Projector:
    """It keeps its `route`, which a later projector with other weights may start from."""

    def __init__(self, structure: Structure, products: Products, limits: Limits, route: Route | None = None) -> None:
        layout = structure.layout
        eliminated = [effect for effect in layout.order if layout.factors[effect] == layout.factors[layout.order[0]]]
        rest = [effect for effect in layout.order if effect not in eliminated and structure.free[effect].any()]
        self._structure, self._products, self._limits = structure, products, limits
        self._system = Reduced(products, eliminated, rest, limits.threads)
        self._free = self._system.stacked(structure.free) & (self._system.diagonal > 0)
        self._random = np.random.default_rng(0)
        if route is None or route.kind == _DIAGONAL:
            # Redundant levels stay free here: each that was pinned would add a small eigenvalue.
            inverse = reciprocal(self._system.diagonal) * self._system.stacked(structure.present)
            precondition = functools.partial(np.multiply, inverse[:, None])
            route = Route(_DIAGONAL, precondition, _WORTHWHILE_STEPS[_DIAGONAL], _SMALL_FACTOR)
        else:
            route = replace(route, steps=_STALE_STEPS, following=route.kind)
        self.route = route
        self.shortfall = 0.0
        """The worst ratio of a residual to its tolerance; infinite beyond the slack."""

    @property
    def converged(self) -> bool:
        return self.shortfall < math.inf

    def project(self, sums: list[np.ndarray], allowed: np.ndarray, reduction: float = 0.0) -> None:
        """Replace D'WX by A, for each effect. A column ends at a residual of `allowed`, or at this `reduction`."""
        self._project(sums, allowed, reduction, probe=False)

    def project_with_rank(self, sums: list[np.ndarray], allowed: np.ndarray) -> Rank:
        """The same, and the rank of D. Connected groups settle it for two factors without slopes.

        Other dependencies, as of age, year and cohort, are found by probes: random effects, solved back towards zero,
        keep their part in the null space. The first goes along with the columns, and usually shows that there is none.
        """
        system, known = self._system, sum(int(flags.sum()) for flags in self._structure.free)
        is_settled = not system.rest or (len(system.rest) == 1 and not self._structure.layout.slopes)
        probes = self._project(sums, allowed, 0.0, probe=not is_settled)
        if is_settled:
            return Rank(known, True, None)
        basis = np.zeros((len(probes), 0))
        room = self._limits.memory // (_PROBE_BYTES * len(probes))
        most = min(room, _MOST_PROBE_WORK // (system.entries + len(probes)))
        while True:
            found = self._null_vectors(probes, basis)
            basis = np.hstack([basis, found])
            is_exact = found.shape[1] < probes.shape[1]
            if is_exact or basis.shape[1] >= max(_LEAST_PROBES, most):
                break
            count = -(-basis.shape[1] // LANES)
            probes = np.hstack([self._towards_zero(self._noise(LANES)) for _ in range(count)])
        mixture = np.sqrt(reciprocal(system.diagonal)) * (basis @ self._random.normal(size=basis.shape[1]))
        return Rank(known - basis.shape[1], is_exact, self._by_effect(mixture) if basis.size else None)

    def _project(self, sums: list[np.ndarray], allowed: np.ndarray, reduction: float, *, probe: bool) -> np.ndarray:
        """The result is the probe."""
        system, count = self._system, len(allowed)
        self._products.orthogonalise(sums)
        goals = np.pad(allowed, (0, LANES), constant_values=_PROBE_TOLERANCE * math.sqrt(len(self._free)))
        for first in range(0, count + probe, LANES):
            width, x = min(LANES, count - first), np.zeros((len(self._free), LANES))
            lanes = [np.zeros((len(part), LANES)) for part in sums]
            for part, own in zip(sums, lanes, strict=True):
                own[:, :width] = part[:, first : first + width]
            if probe and width < LANES:
                x[:, width:] = np.pad(self._noise(1), ((0, 0), (0, LANES - width - 1)))
            x = self._solve(x, lanes, goals[first : first + LANES], reduction)
            system.finish(x, lanes)
            for part, own in zip(sums, lanes, strict=True):
                part[:, first : first + width] = own[:, :width]
        self._products.restore(sums)
        return x[:, width : width + probe]

    def _noise(self, count: int) -> np.ndarray:
        scales = self._free * np.sqrt(reciprocal(self._system.diagonal))
        return scales[:, None] * self._random.normal(size=(len(scales), count))

    def _towards_zero(self, x: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(self._system.diagonal @ x**2)
        return self._solve(x, None, _PROBE_TOLERANCE * np.maximum(sizes, 1.0), 0.0)

    def _null_vectors(self, probes: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """What the probes add to an orthonormal basis of scaled null vectors, whose pinned levels are zero."""
        system, scales = self._system, np.sqrt(self._system.diagonal)[:, None]

        def scaled(x: np.ndarray) -> np.ndarray:
            parts = [np.zeros((len(flags), x.shape[1])) for flags in self._structure.present]
            for effect, places in system.places.items():
                parts[effect][:] = x[places]
            self._structure.redundancy.normalise(parts)
            return scales * self._free[:, None] * system.stacked(parts)

        if np.linalg.norm(scaled(probes)) < _LEAST_NULL:
            return basis[:, :0]
        # On a hard graph, that may be the solver's error, which a second solve takes away.
        padded = np.pad(probes, ((0, 0), (0, -probes.shape[1] % LANES)))
        parts = [scaled(self._towards_zero(part.copy())) for part in np.hsplit(padded, padded.shape[1] // LANES)]
        probes = np.hstack(parts)
        for _ in range(2):  # The second time takes out the rounding of the first.
            probes -= basis @ (basis.T @ probes)
        vectors, sizes, _ = np.linalg.svd(probes, full_matrices=False)
        return vectors[:, sizes > _LEAST_NULL]

    def _by_effect(self, null: np.ndarray) -> list[np.ndarray]:
        parts = [np.zeros((len(flags), LANES)) for flags in self._structure.present]
        self._system.finish(np.repeat(null[:, None], LANES, axis=1), parts)
        self._products.restore(parts)
        return [part[:, 0].copy() for part in parts]

    def _solve(
        self, x: np.ndarray, sums: Sequence[np.ndarray] | None, allowed: np.ndarray, reduction: float
    ) -> np.ndarray:
        system = self._system
        while system.rest:
            residual = (0.0 if sums is None else system.stacked(sums)) - system.times(x, sums)
            move, shortfall = _conjugate_gradient(
                self._times, self.route, residual, allowed, reduction, self._limits.steps
            )
            x += move
            if shortfall is not None:
                self.shortfall = max(self.shortfall, shortfall)
                break
            self.route = self._next_route()
        return x

    @functools.cached_property
    def _matrix(self) -> Any:
        """S written out, if that is cheap. Where workers seldom move, it is far smaller than the tables."""
        return self._system.explicit(max(_SMALL_WORK, _WORK_PER_ENTRY * self._system.entries), self._limits.memory)

    def _times(self, x: np.ndarray) -> np.ndarray:
        if self.route.kind == _DIAGONAL or self._matrix is None:
            return self._system.times(x)
        add_times(self._matrix, slice(0, len(x)), x, product := np.zeros(x.shape))
        return product

    def _next_route(self) -> Route:
        system, (memory, threads, _) = self._system, self._limits
        for kind in range(self.route.following, len(_WORTHWHILE_STEPS)):
            if kind == _PAIRS:
                precondition = by_pairs(
                    system, self._matrix, self._structure.layout.intercepts, self._free, memory, threads
                )
            elif kind == _FACTOR:
                matrix = self._matrix
                if matrix is None:
                    matrix = system.explicit(_MOST_WORK_PER_ENTRY * system.entries, memory)
                precondition = by_factoring(matrix, system.diagonal, self._free, memory)
            elif self._free.sum() <= _SMALL_LEVELS:
                precondition = by_factoring(self._matrix, system.diagonal, self._free, _SMALL_BYTES)
            else:
                continue
            if precondition is not None:
                return Route(kind, precondition, _WORTHWHILE_STEPS[kind], kind + 1)
        return replace(self.route, steps=math.inf)


def _conjugate_gradient(
    times: Operator, route: Route, residual: np.ndarray, allowed: np.ndarray, reduction: float, most_steps: int
) -> tuple[np.ndarray, float | None]:
    """Each lane's solution, and the shortfall; None if they would take more steps than is worthwhile."""
    solution, direction = np.zeros(residual.shape), route.precondition(residual)
    size = np.abs(np.einsum("ij,ij->j", residual, direction))
    goal, near = (np.maximum((slack * allowed) ** 2, reduction**2 * size) for slack in (1, route.slack))
    best, leasts, idle, is_curved = solution.copy(), [size], np.zeros(LANES), np.ones(LANES, bool)
    for step in itertools.count():
        # Close to rounding, a singular system's iterates can start to drift, so the best so far is kept.
        least, is_near = leasts[-1], leasts[-1] <= near
        active = (least > goal) & (~is_near | (idle < _PATIENCE)) & (size < _DRIFTED * least) & is_curved
        if not active.any() or step == most_steps:
            break
        if step >= (span := route.steps / _RATE_STEPS):
            gained = np.log(leasts[-1 - int(span)][active] / least[active])
            wanted = np.log(least[active] / goal[active])
            if (gained / span * (route.steps - step) < wanted)[~is_near[active]].any():
                return best, None
        product = times(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        is_curved &= curvature > 0
        length = np.divide(size, curvature, out=np.zeros(LANES), where=active & is_curved)
        solution += length * direction
        residual -= length * product
        scaled = route.precondition(residual)
        previous, size = size, np.abs(np.einsum("ij,ij->j", residual, scaled))
        direction = scaled + np.divide(size, previous, out=np.zeros(LANES), where=length > 0) * direction
        np.copyto(best, solution, where=size < least)
        idle = np.where(size < least, 0, idle + 1)
        leasts.append(np.minimum(least, size))
    if not is_near.all() and step < most_steps and route.steps < math.inf:
        return best, None
    return best, float(np.sqrt(least / np.maximum(goal, TINY)).max()) if is_near.all() else math.inf
