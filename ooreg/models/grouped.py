"""A model for each group: `by=` in `lm` and `glm`.

With factors, a first pass finds each group's levels. The groups are then sorted by their number of slots, and cut into
stacks whose states fit the budget. A stack of linear models takes one pass, one of GLMs a pass for each step, and
robust errors one more.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.design.group_coding import GroupCoding, varying_factors
from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import (
    AccuracyWarning,
    BudgetError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    OoregWarning,
    SeparationWarning,
    warn,
)
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.group_errors import cluster_meats, robust_meats
from ooreg.inference.group_keys import Keyed
from ooreg.inference.grouped import NOTES, GroupedRecord, StackRecord
from ooreg.inference.many import as_keys
from ooreg.inference.record import Sample
from ooreg.linalg.factorisation import LEAST_NORM, MOST_NORM
from ooreg.linalg.stacks import Grams, Solved, StackColumns, Triangles, packed, unpacked
from ooreg.linalg.tables import entries_of
from ooreg.models.glm import checked_spec
from ooreg.models.limits import check_held
from ooreg.optimize.by_group import Ending, Problems, newton, null_models, separated_columns
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.options import Options, format_bytes
from ooreg.passes.by_group import GroupLevelsPass, MemberGramPass, MemberPredictors, MemberSums, Roster, member_bytes
from ooreg.sources.base import Table

_STATE_SHARE, _LEAST_STATE = 16, 1 << 16
"""A state takes this part of the budget: several are alive during a pass, and solving one takes as many copies."""
_LONE_STATE_SHARE, _LEAST_MEMORY = 5, 1 << 20
_MOST_PADDING, _FREE_PADDING = 2, 1 << 22
"""A stack may take so many times its members' own bytes, and so many more bytes."""
_SLOT_BYTES = 200
"""For the name and the numbers of a column of all the groups together."""
_WARNINGS = {
    "stopped": ConvergenceWarning,
    "at_edge": AccuracyWarning,
    "inaccurate": AccuracyWarning,
    "saturated": OoregWarning,
}


def can_stack(spec: Spec, family: Family | None, options: Options) -> bool:
    """If not, `fit_separately` takes the groups one by one."""
    formula = spec.formula
    if formula.absorbed or formula.instruments or formula.is_tuned or (family is not None and family.needs_theta):
        return False
    return options.solver in ("auto", "cholesky") and options.vcov != "DK"


def fit_grouped(table: Table, spec: Spec, family: Family | None, options: Options) -> GroupedRecord:
    spec = spec if family is None else checked_spec(spec, family, options)
    kind = _errors_kind(spec, family, options)
    with open_dataset(table, spec, options, again=True, family=family) as data:
        design, grams = data.design, 1 if family is None or family.is_canonical else 2
        _check_design(design, options)
        count, room = len(design.levels[str(spec.group)]), max(options.memory // _STATE_SHARE, _LEAST_STATE)
        most_bytes = count * member_bytes(design.shape.slots, grams)
        is_one_pass = family is None and kind in ("classical", None) and not design.shape.sparse and most_bytes <= room
        rows = data.rows(min(room, most_bytes), keep=not is_one_pass)
        # The results grow as large as the states.
        rows.reserve(count * member_bytes(math.ceil(design.shape.row_values)))
        groups = _own_levels(rows, design, count, options)
        model = _Model(rows, groups, family, kind, options, np.full(count, -1, np.int32))
        stacks = [own for members in model.stacks(room, grams) if (own := model.fit(members)) is not None]
        dropped = rows.tally.dropped_by_group(count)
        if dropped.any():
            stacks = [replace(own, facts=own.facts | {"n_dropped": dropped[own.roster.groups]}) for own in stacks]
        sample = Sample(round(sum(own["nobs"].sum() for own in stacks)), rows.tally.dropped, 0.0, data.passes)
        found = tuple(stacks), model.faults, tuple(model.reasons)
        record = GroupedRecord(replace(groups, coding=rows.coding), sample, family, options.ridge, kind, *found)
    _report(record)
    return record


def _errors_kind(spec: Spec, family: Family | None, options: Options) -> str | None:
    if options.vcov == "classical" and spec.clusters:
        return "HC1" if family is None else "HC0"
    return options.vcov


def _check_design(design: Design, options: Options) -> None:
    if design.shape.slots == 1 and not design.spec.formula.intercept:
        raise FormulaError("The model has no columns: give it a term or an intercept.")
    if (needed := _SLOT_BYTES * design.shape.slots) > max(options.memory, _LEAST_MEMORY) or design.shape.slots >= 2**31:
        raise BudgetError(
            f"The groups have {design.shape.slots:,} columns between them, which needs about {format_bytes(needed)}, "
            f"more than memory={format_bytes(options.memory)!r}. Raise memory=, or leave out a large factor."
        )


def _own_levels(rows: SourceRows, design: Design, count: int, options: Options) -> GroupCoding:
    """Without factors, the columns are known with no pass."""
    if not (factors := varying_factors(design)):
        return GroupCoding(Coding(design, {}), {})
    state = rows.run(GroupLevelsPass(count, tuple(factors.values()), max(options.memory // 4, _LEAST_MEMORY)))
    seen = {}
    for text, part in zip(factors, state.parts, strict=True):
        groups, codes, _ = entries_of(part.pairs.matrix())
        seen[text] = np.sort(groups.astype(np.int64) * len(design.levels[text]) + codes)
    return GroupCoding(rows.coding, seen)


@dataclass(frozen=True)
class _Model:
    rows: SourceRows
    groups: GroupCoding
    family: Family | None
    kind: str | None
    options: Options
    faults: np.ndarray
    reasons: list[str] = field(default_factory=list)

    @property
    def spec(self) -> Spec:
        return self.groups.coding.design.spec

    def fail(self, groups: np.ndarray, reason: str) -> None:
        """A group keeps its first reason."""
        if len(groups := groups[self.faults[groups] < 0]):
            self.reasons.extend([] if reason in self.reasons else [reason])
            self.faults[groups] = self.reasons.index(reason)

    def stacks(self, room: int, grams: int) -> Iterator[np.ndarray]:
        """The groups of each stack."""
        sizes, memory = member_bytes(self.groups.widths(), grams), max(self.options.memory, _LEAST_MEMORY)
        for lacking in self.groups.lacking_levels():
            self.fail(*lacking)
        reason = f"It has too many columns for memory={format_bytes(self.options.memory)!r}. Raise memory=."
        self.fail(np.flatnonzero(_LONE_STATE_SHARE * sizes > memory), reason)
        left = np.flatnonzero(self.faults < 0).astype(np.int32)
        check_held(len(left), "groups", int(member_bytes(self.groups.widths()[left]).sum()), self.options)
        left = left[np.argsort(sizes[left], kind="stable")]
        while len(left):
            own = sizes[left[: room // sizes[left[0]] + 1]]
            padded = own * np.arange(1, len(own) + 1)
            is_beyond = (padded > room) | (padded > _MOST_PADDING * np.cumsum(own) + _FREE_PADDING)
            count = max(1, int(np.argmax(np.append(is_beyond, True))))
            yield np.sort(left[:count])
            left = left[count:]

    def fit(self, groups: np.ndarray) -> StackRecord | None:
        """None if they all fail."""
        coding, (slots, order, columns) = self.groups.coding, self.groups.layout(groups)
        roster = Roster(groups, len(self.faults), self.rows.shape.dense, slots)
        state = self.rows.run(MemberGramPass(roster, self.family, self.spec.frequency))
        grams = Grams(state.grams.pop(), StackColumns(order, columns, coding.intercept), np.zeros(len(groups)))
        state.totals.setdefault("nobs", grams.weight.copy())
        grams = replace(grams, rows=np.minimum(state["nobs"], self.rows.count))
        self._check(groups, grams, state)
        if not len(sound := np.flatnonzero(self.faults[groups] < 0)):
            return None
        if len(sound) < len(groups):
            roster, grams, state = roster.take(sound), grams.take(sound), state.take(sound)
        if self.options.ridge and coding.intercept:
            state.totals["is_constant"] = grams.constant_columns(roster.dense)
        stack = self._linear(roster, grams, state) if self.family is None else self._glm(roster, grams, state)
        del grams, state
        return stack and self._sound(_tidied(self._with_errors(stack)))

    def _sound(self, stack: StackRecord) -> StackRecord | None:
        is_sound = self.faults[stack.roster.groups] < 0
        return stack if is_sound.all() else stack.take(np.flatnonzero(is_sound)) if is_sound.any() else None

    def _check(self, groups: np.ndarray, grams: Grams, state: MemberSums) -> None:
        self.fail(groups[state["nobs"] == 0], "It has no complete rows.")
        if self.family is not None:
            rule = self.family.out_of_range(np.ones(0), np.ones(0) if self.spec.trials else None)[1]
            self.fail(groups[state["bad"] > 0], f"For the {self.family} family, the response must {rule}.")
            is_mixed = (state["negative"] > 0) & (state["below_one"] > 0)
            self.fail(groups[is_mixed], "The response has the value -1 beside 0 or proportions.")
        problem = "is infinite in some rows, or too large or too small to be squared in double precision."
        self.fail(groups[~(grams.weight <= MOST_NORM**2)], f"The weight {problem}")
        is_bad = ~(grams.stored <= MOST_NORM) | ((grams.stored > 0) & (grams.stored < LEAST_NORM))
        for column in np.unique(grams.columns.columns[is_bad[:, :-1]])[::-1].tolist():
            name = f"Column {self.groups.coding.name(column)!r}" if column >= 0 else "A column"
            self.fail(groups[(is_bad[:, :-1] & (grams.columns.columns == column)).any(axis=1)], f"{name} {problem}")
        self.fail(groups[is_bad[:, -1]], f"The response{' or the offset' * bool(self.spec.formula.offsets)} {problem}")

    def _first_solve(self, grams: Grams, shift: np.ndarray) -> Solved:
        """A penalty settles what the data does not."""
        if self.options.ridge:
            return grams.penalised(self.options.ridge).solved(shift)
        return grams.revealed(shift, self.groups.coding.columns.single)

    def _linear(self, roster: Roster, grams: Grams, state: MemberSums) -> StackRecord:
        columns, shift, ridge = grams.columns, grams.means(roster.dense), self.options.ridge
        triangles, coef, intercepts = self._first_solve(grams, shift)
        plain, first = grams.solved(shift).triangles if ridge else triangles, int(columns.intercept)
        total = (plain.r[:, first:, -1] ** 2).sum(axis=1)
        if ridge:
            residuals = plain.r[:, first:, -1] - np.einsum("nij,nj->ni", plain.r[:, first:, :-1], coef)
            rss = (residuals**2).sum(axis=1)
            explained = total - rss
        else:
            rss = (np.where(triangles.kept, 0.0, plain.r[:, :-1, -1]) ** 2).sum(axis=1) + plain.r[:, -1, -1] ** 2
            explained = (triangles.z[:, first:] ** 2).sum(axis=1)
        facts = state.totals | {
            "deviance": rss,
            "null_deviance": total,
            "explained": explained,
            "intercept": intercepts,
        }
        facts["inaccurate"] = triangles.lack_digits(grams.stored, grams.rows)
        unpenalised = packed(plain.r) if ridge else None
        return StackRecord(roster, columns, shift, packed(triangles.r), coef.copy(), facts, None, unpenalised)

    def _glm(self, roster: Roster, grams: Grams, state: MemberSums) -> StackRecord | None:
        family, columns, options = self.family, grams.columns, self.options
        assert family is not None
        shift = grams.means(roster.dense)
        shift[:, -1] = 0.0
        first, guess, _ = self._first_solve(grams, shift)
        problems = Problems(roster, columns, first.kept, shift, grams.rows, family, options.ridge)
        null, origin = null_models(self.rows, problems, state, DEFAULT_STEPS["newton"])
        limits = options.tol or DEFAULT_TOL, options.max_iter or DEFAULT_STEPS["newton"]
        paths = newton(self.rows, problems, origin, guess, null, *limits)
        reason = f"No starting point keeps every mean within the range of the {family} family with this link."
        self.fail(roster.groups[paths.ending == Ending.NO_START], reason)
        lasting = ("nobs", "log_weights", "weight", "constant", "is_constant")
        facts = {name: own for name, own in state.totals.items() if name in lasting} | {
            "deviance": np.maximum(0.0, paths.value - problems.penalty(paths.position)),
            "null_deviance": null,
            "pearson": paths.pearson,
            "intercept": paths.position[:, 0] - (columns.centres(shift) * paths.position).sum(axis=1),
            "steps": paths.steps,
            "stopped": paths.ending == Ending.STOPPED,
            "separated": separated_columns(paths, first),
            "at_edge": paths.at_edge,
            "inaccurate": first.lack_digits(grams.stored, grams.rows),
        }
        return self._sound(StackRecord(roster, columns, shift, packed(paths.r), paths.position, facts))

    @np.errstate(all="ignore")
    def _with_errors(self, stack: StackRecord) -> StackRecord:
        """By the definitions of `Fitted`."""
        family, kind, spec, ridge = self.family or GAUSSIAN, self.kind, self.spec, self.options.ridge
        nobs, facts, meat = stack["nobs"], dict(stack.facts), None
        parameters = stack.kept().sum(axis=1).astype(np.float64)
        if ridge:
            triangles = stack.triangles()
            shrunk = triangles.root * np.sqrt(stack.columns.penalties(ridge))[:, :, None]
            parameters = np.maximum(0.0, parameters - (shrunk**2).sum(axis=(1, 2)))
            if stack.unpenalised is None:
                meat = np.eye(stack.columns.width) * triangles.kept[:, None] - shrunk.swapaxes(1, 2) @ shrunk
            else:
                meat = Triangles(unpacked(stack.unpenalised), stack.columns).sandwiched(triangles.root)
        left = np.where(nobs > parameters, nobs - parameters, math.nan)
        spread = stack["deviance" if family.is_normal else "pearson"]
        facts |= {"parameters": parameters, "dispersion": spread / left if family.estimates_dispersion else nobs**0}
        if kind in ("classical", None):
            return replace(stack, facts=facts | {"scale": np.sqrt(facts["dispersion"])}, meat=meat)
        at = MemberPredictors.of(stack.roster, stack.shift, stack.columns.by_slot(stack.coef))
        triangles = stack.triangles()
        scale = np.sqrt((nobs - bool(spec.clusters)) / left) if kind == "HC1" else left / left
        if spec.clusters:
            sizes = tuple(len(self.groups.coding.design.levels[text]) for text in spec.clusters)
            meat, facts["clusters"] = cluster_meats(self.rows, at, triangles, family, sizes)
            has_one = facts["clusters"].min(axis=1) < 2
            self.fail(stack.roster.groups[has_one], "Clustered standard errors need at least two clusters.")
        else:
            meat, facts["saturated"] = robust_meats(self.rows, at, triangles, family, kind, frequency=spec.frequency)
            scale[facts["saturated"]] = math.nan
        return replace(stack, facts=facts | {"scale": scale}, meat=meat)


def _tidied(stack: StackRecord) -> StackRecord:
    """Without flags that none has. A ridge leaves a constant column only rounding, which must not look significant."""
    facts = {name: own for name, own in stack.facts.items() if name not in NOTES or own.any()}
    if (is_constant := facts.pop("is_constant", None)) is None or stack.meat is None:
        return replace(stack, facts=facts)
    varies, r = np.pad(~is_constant, ((0, 0), (0, 1)), constant_values=True), unpacked(stack.r)
    both = varies[:, :, None] & varies[:, None, :]
    r, meat = packed(r * (both | np.eye(r.shape[1], dtype=bool))), stack.meat * both[:, :-1, :-1]
    return replace(stack, facts=facts, coef=np.where(is_constant, 0.0, stack.coef), r=r, meat=meat)


def report_failures(record: Keyed) -> None:
    total = len(record.faults)
    if failed := total - len(record):
        keys, reasons = record.failures()
        example = f"such as {as_keys({name: part[:1] for name, part in keys.items()})[0]!r}. {reasons[0]}"
        if not len(record):
            raise DataError(f"None of the {total:,} groups could be fitted, {example}")
        warn(f"{failed:,} of {total:,} groups could not be fitted, {example} `failed` has the reason for each.")


def _report(record: GroupedRecord) -> None:
    """One warning for each kind of trouble, which counts the groups."""
    report_failures(record)
    total = len(record.faults)
    if separated := record.count_separated():
        warn(
            f"The response is separated in {separated:,} of {total:,} groups: some of their coefficients grow for "
            "ever, and are meaningless. `glance()` shows them as not converged. Add a ridge, or merge groups.",
            SeparationWarning,
        )
    for name, category in _WARNINGS.items():
        if count := sum(int(np.count_nonzero(stack[name])) for stack in record.stacks):
            warn(f"In {count:,} of {total:,} groups: {NOTES[name]}", category)
