"""Passes that sum each group's rows apart, for the groups on a roster. `linalg/stacks.py` describes the sums."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block
from ooreg.blocks.factors import CODES, INDICATOR, START, VALUES
from ooreg.families.family import Family
from ooreg.families.working import working_weights
from ooreg.linalg.stacks import add_exactly, packed_size
from ooreg.passes.base import States
from ooreg.passes.pairs import PairSums
from ooreg.passes.scores import LEAST_SLACK, ClusterSums

_TOTALS = 6
"""About how many plain sums a pass keeps for each member."""
_CELLS_AT_A_TIME = 1 << 19


def member_bytes(width: Any, grams: int = 1) -> Any:
    """Of the state of a group with this many slots."""
    return 16 * grams * packed_size(width + 1) + 8 * _TOTALS


@dataclass(frozen=True)
class MemberRows:
    """Some rows, each in the slots of its own group."""

    members: np.ndarray
    values: np.ndarray
    """A line for the response, which `add_products` fills; one for the ones; then the dense and sparse entries."""
    places: np.ndarray
    """For each sparse entry, its position among the member's sparse slots."""

    def add_products(self, y: np.ndarray | float, weights: np.ndarray | None, sums: np.ndarray) -> None:
        from ooreg.linalg import stack_kernels

        self.values[0] = y
        weights = np.ones(len(self.members)) if weights is None else np.require(weights, np.float64, ["C", "W"])
        stack_kernels.add_products(self.members, self.values, self.places, weights, np.empty(len(self.values)), sums)

    def times(self, shift: np.ndarray, stack: np.ndarray) -> np.ndarray:
        """Each row times its member's matrix, which has a row for each slot. `shift` has a zero for the ones."""
        from ooreg.linalg import stack_kernels

        out = np.zeros((len(self.members), stack.shape[2]))
        shift, stack = (np.require(own, np.float64, ["C", "W"]) for own in (shift, stack))
        stack_kernels.add_times(self.members, self.values[1:], self.places, shift, stack, out)
        return out

    def pieces(self, width: int) -> Iterator[MemberRows]:
        """So that `times` with this many columns takes little memory."""
        step = max(1, _CELLS_AT_A_TIME // width)
        for rows in (slice(start, start + step) for start in range(0, len(self.members), step)):
            yield MemberRows(self.members[rows], self.values[:, rows].copy(), self.places[:, rows].copy())

    def squares(self, shift: np.ndarray, root: np.ndarray, signs: np.ndarray | None = None) -> np.ndarray:
        """x' root diag(signs) root' x for each row x."""
        parts = ((part.members, part.times(shift, root)) for part in self.pieces(root.shape[2]))
        return np.concatenate([np.einsum("ij,ij->i", z, z if signs is None else z * signs[own]) for own, z in parts])


@dataclass(frozen=True)
class Roster:
    """The groups that a pass takes in, which are its members."""

    groups: np.ndarray
    count: int
    """Of all the groups."""
    dense: int
    slots: np.ndarray
    """Each member's sparse slots, counted from 0 and sorted. A number beyond them all pads the shorter lines."""

    def __len__(self) -> int:
        return len(self.groups)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def width(self) -> int:
        return 1 + self.dense + self.slots.shape[1]

    @functools.cached_property
    def _member_of(self) -> np.ndarray:
        members = np.full(self.count, -1, np.int32)
        members[self.groups] = np.arange(len(self))
        return members

    def take(self, members: np.ndarray | slice) -> Roster:
        return replace(self, groups=self.groups[members], slots=self.slots[members])

    def bare(self) -> Roster:
        """With no slot but the ones."""
        return replace(self, dense=0, slots=self.slots[:, :0])

    def holds(self, block: Block) -> np.ndarray:
        return self._member_of.take(block.groups[0]) >= 0

    def rows_of(self, block: Block) -> tuple[Block, MemberRows]:
        """The members' rows, of which there may be none."""
        members = self._member_of.take(block.groups[0])
        if members.min() < 0:
            rows = np.flatnonzero(members >= 0)
            block, members = block.take(rows), members[rows]
        factors = block.factors if self.slots.shape[1] else None
        entries: Any = [] if factors is None else factors.entries
        values = np.empty((2 + self.dense + len(entries), block.rows))
        values[1], places = 1.0, np.empty((len(entries), block.rows), np.int32)
        for line, column in zip(values[2 : 2 + self.dense], block.dense, strict=False):
            line[:] = column
        if factors is not None:
            from ooreg.linalg import stack_kernels

            for entry, line, slots in zip(entries, values[2 + self.dense :], places, strict=True):
                line[:] = 1.0 if entry[VALUES] == INDICATOR else factors.values[entry[VALUES]]
                np.add(factors.codes[entry[CODES]], int(entry[START]), out=slots, dtype=np.int32, casting="unsafe")
            stack_kernels.locate(members, np.require(self.slots, np.int32, ["C", "W"]), places)
        return block, MemberRows(members, values, places)

    def start(self, grams: int = 1) -> MemberSums:
        return MemberSums(len(self), [np.zeros((len(self), packed_size(self.width + 1), 2)) for _ in range(grams)])


@dataclass
class MemberSums:
    size: int
    grams: list[np.ndarray]
    totals: dict[str, np.ndarray] = field(default_factory=dict)
    peaks: dict[str, np.ndarray] = field(default_factory=dict)
    """The greatest values, or 0 if none is positive."""

    def __getitem__(self, name: str) -> np.ndarray:
        """Zeros for what was never added."""
        return self.totals[name] if name in self.totals else self.peaks.get(name, np.zeros(self.size))

    def add(self, members: np.ndarray, **amounts: Any) -> None:
        for name, amount in amounts.items():
            self.totals[name] = self[name]
            np.add.at(self.totals[name], members, np.asarray(amount, np.float64))

    def add_peaks(self, members: np.ndarray, **values: np.ndarray) -> None:
        for name, own in values.items():
            self.peaks[name] = self[name]
            np.maximum.at(self.peaks[name], members, own)

    def take(self, members: np.ndarray) -> MemberSums:
        """For these members, in ascending order."""
        if len(members) == self.size:
            return self
        totals, peaks = ({name: own[members] for name, own in part.items()} for part in (self.totals, self.peaks))
        return MemberSums(len(members), [own[members] for own in self.grams], totals, peaks)

    def merge(self, other: MemberSums) -> MemberSums:
        for ours, theirs in zip(self.grams, other.grams, strict=True):
            add_exactly(ours, theirs)
        with np.errstate(all="ignore"):
            self.totals |= {name: self[name] + values for name, values in other.totals.items()}
            self.peaks |= {name: np.maximum(self[name], values) for name, values in other.peaks.items()}
        return self


@dataclass
class GroupLevels:
    pairs: PairSums

    def merge(self, other: GroupLevels) -> GroupLevels:
        self.pairs += other.pairs
        return self


@dataclass(frozen=True)
class GroupLevelsPass:
    """Which levels of some factors each group has."""

    count: int
    factors: tuple[tuple[int, int, int], ...]
    """For each: the first sparse slot of a term that has it, its stride among that term's cells, and its size."""
    budget: int

    @property
    def state_bytes(self) -> int:
        return min(self.budget, 12 * self.count * sum(size for *_, size in self.factors))

    def start(self) -> States:
        return States([GroupLevels(PairSums((self.count, size), self.budget)) for *_, size in self.factors])

    def update(self, state: States, block: Block) -> None:
        assert block.factors is not None
        codes, entries = block.factors.codes, block.factors.entries
        for (start, stride, size), seen in zip(self.factors, state.parts, strict=True):
            cells = codes[entries[np.searchsorted(entries[:, START], start), CODES]].astype(np.int32)
            seen.pairs.add(block.groups[0].astype(np.int32), cells // stride % size, None)


@dataclass(frozen=True)
class MemberGramPass:
    """Each member's Gram matrix and totals. With a family, that of the working response at its starting values."""

    roster: Roster
    family: Family | None
    frequency: bool

    @property
    def state_bytes(self) -> int:
        return len(self.roster) * member_bytes(self.roster.width)

    def start(self) -> MemberSums:
        return self.roster.start()

    @np.errstate(all="ignore")
    def update(self, state: MemberSums, block: Block) -> None:
        block, rows = self.roster.rows_of(block)
        if not block.rows:
            return
        if block.weights is not None and not self.frequency:
            state.add(rows.members, nobs=1.0, log_weights=np.log(block.weights))
        elif self.family is not None:
            state.add(rows.members, nobs=1.0 if block.weights is None else block.weights)
        y, weights = (block.y, block.weights) if self.family is None else self._working(state, block, rows.members)
        rows.add_products(y, weights, state.grams[0])

    def _working(self, state: MemberSums, block: Block, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family, offset = self.family, 0.0 if block.offset is None else block.offset
        assert family is not None
        # A bad response fails its own group. It is replaced, as the starting values look at the whole block.
        is_bad = family.out_of_range(block.y, block.trials)[0] | ~np.isfinite(block.y)
        y, prior = family.observed(np.where(is_bad, 1.0, block.y), block.weights, block.trials)
        constants = family.constants(y, prior, block.trials, frequency=self.frequency)
        prior, eta = np.ones(block.rows) if prior is None else prior, family.start(y, prior)
        state.add(members, bad=is_bad, weight=prior, response=prior * y, offset=prior * offset, constant=constants)
        if family.is_binary and (block.y < 0).any():
            state.add(members, negative=block.y < 0)
        if family.is_binary:
            state.add(members, below_one=(block.y >= 0) & (block.y < 1))
        _, score, information = family.terms(eta, y, prior, compiled=block.compiled)
        weights = working_weights(family, score, information)
        return score / weights + eta - offset, weights


@dataclass(frozen=True)
class MemberPredictors:
    roster: Roster
    shift: np.ndarray
    """For the ones, which is zero, and the dense slots."""
    coef: np.ndarray
    """By slot, in one column or more. The first gives the linear predictor."""

    @classmethod
    def of(cls, roster: Roster, shift: np.ndarray, *coefs: np.ndarray) -> MemberPredictors:
        """From a shift of the dense slots and y."""
        return cls(roster, np.pad(shift[:, :-1], ((0, 0), (1, 0))), np.stack(coefs, axis=2))

    def __call__(self, block: Block, rows: MemberRows) -> np.ndarray:
        """A line for each column of `coef`."""
        lines = np.ascontiguousarray(rows.times(self.shift, self.coef).T)
        if block.offset is not None:
            lines[0] += block.offset
        return lines


@dataclass(frozen=True)
class MemberStepPass:
    """Each member's deviance, and the Gram matrix that gives its next step.

    The predictors' second column is the move that led there. Unless the link is canonical, a second matrix has the
    excess of Fisher's information over the observed.
    """

    predictors: MemberPredictors
    family: Family

    @property
    def state_bytes(self) -> int:
        roster = self.predictors.roster
        return len(roster) * member_bytes(roster.width, 1 if self.family.is_canonical else 2)

    def start(self) -> MemberSums:
        return self.predictors.roster.start(1 if self.family.is_canonical else 2)

    @np.errstate(all="ignore")
    def update(self, state: MemberSums, block: Block) -> None:
        block, rows = self.predictors.roster.rows_of(block)
        if not block.rows:
            return
        family, (eta, move) = self.family, self.predictors(block, rows)
        y, prior = family.observed(block.y, block.weights, block.trials)
        terms, bend = family.unit_terms_and_bend(eta, y, compiled=block.compiled, with_bend=not family.is_canonical)
        unit, score, information = terms if prior is None else (prior * own for own in terms)
        weights = working_weights(family, score, information)
        rows.add_products(score / weights, weights, state.grams[0])
        state.add(rows.members, deviance=unit, size=weights * eta**2)
        if not family.is_canonical:
            rows.add_products(0.0, score * bend, state.grams[1])
        if family.can_separate:
            gain = np.where(y == 0, -move, np.where((y == 1) & family.rises_to_one, move, -np.abs(move)))
            state.add_peaks(rows.members, helps=gain, harms=-gain)
        if family.forgives_overshoot:
            state.add_peaks(rows.members, rise=move)
        if family.has_edge:
            state.add_peaks(rows.members, farthest=np.abs(eta), nearness=1 / np.abs(eta))


@dataclass(frozen=True)
class MemberMeatPass:
    """For each member, the sum of x x' score^2 / (1 - leverage)^power."""

    predictors: MemberPredictors
    family: Family
    frequency: bool
    power: int
    root: np.ndarray | None
    """Of the inverse information, by slot, if the power is not 0."""

    @property
    def state_bytes(self) -> int:
        return len(self.predictors.roster) * member_bytes(self.predictors.roster.width)

    def start(self) -> MemberSums:
        return self.predictors.roster.start()

    @np.errstate(all="ignore")
    def update(self, state: MemberSums, block: Block) -> None:
        block, rows = self.predictors.roster.rows_of(block)
        if not block.rows:
            return
        observed = self.family.observed(block.y, block.weights, block.trials)
        _, score, information = self.family.terms(self.predictors(block, rows)[0], *observed, compiled=block.compiled)
        copies = block.weights if self.frequency and block.weights is not None else 1.0
        weights = score**2 / copies
        if self.root is not None:
            slack = 1 - information / copies * rows.squares(self.predictors.shift, self.root)
            state.add(rows.members, saturated=slack < LEAST_SLACK)
            weights /= np.maximum(slack, LEAST_SLACK) ** self.power
        rows.add_products(0.0, weights, state.grams[0])


@dataclass(frozen=True)
class MemberClusterPass:
    """The sums of the scores, by slot, in each combination of a member and its clusters that occurs."""

    predictors: MemberPredictors
    family: Family
    sizes: tuple[int, ...]
    budget: int

    @property
    def state_bytes(self) -> int:
        roster = self.predictors.roster
        return min(self.budget // 3, 8 * (roster.width + 1) * len(roster) * math.prod(self.sizes))

    def start(self) -> ClusterSums:
        return ClusterSums(self.budget, [])

    @np.errstate(all="ignore")
    def update(self, state: ClusterSums, block: Block) -> None:
        roster = self.predictors.roster
        block, rows = roster.rows_of(block)
        if not block.rows:
            return
        observed = self.family.observed(block.y, block.weights, block.trials)
        score = self.family.terms(self.predictors(block, rows)[0], *observed, compiled=block.compiled).score
        cells = np.ravel_multi_index((rows.members, *block.clusters), (len(roster), *self.sizes))
        keys, cells = np.unique(cells, return_inverse=True)
        sums, split = np.zeros((len(keys), roster.width)), 1 + roster.dense
        for entry, values in enumerate(rows.values[1:]):
            centred = values - self.predictors.shift[rows.members, entry] if entry < split else values
            places = entry if entry < split else split + rows.places[entry - split]
            np.add.at(sums.ravel(), cells * roster.width + places, score * centred)
        state.merge(ClusterSums(self.budget, [], [keys], [sums]))
