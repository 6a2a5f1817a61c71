"""`by=` for the models that a stack cannot hold: the ordinary model is fitted to each group's rows in turn."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.design.row_reader import RowReader
from ooreg.design.spec import Role, Spec
from ooreg.design.subset import Subset, subset_uses
from ooreg.design.syntax import Node
from ooreg.engine.budget import sizing_for
from ooreg.engine.dataset import open_dataset
from ooreg.errors import BudgetError, DataError, FormulaError, OoregWarning, silenced, warn
from ooreg.families.family import Family
from ooreg.inference.group_keys import keys_of
from ooreg.inference.many import as_keys
from ooreg.inference.record import Record, Sample
from ooreg.inference.separate import SeparateRecord
from ooreg.models.glm import checked_spec
from ooreg.models.grouped import report_failures
from ooreg.models.limits import check_held_fits, direct_bytes
from ooreg.options import Options
from ooreg.sources.base import Batch, Column, Kind, Sizing, Table, Use
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.filtered import FilteredTable
from ooreg.sources.values import EXACT_IN_FLOAT

_MOST_GROUPS = 1000
"""Each reads the data for itself."""
_PARTICULARS = re.compile(r"'[^']*'|\d[\d,.e+-]*")
"""Warnings that differ only in these are of one kind."""

Model = Callable[[Table, Spec, Options], Record]


def fit_separately(table: Table, spec: Spec, family: Family | None, options: Options, model: Model) -> SeparateRecord:
    own_spec = replace(spec, group=None)
    with contextlib.suppress(_AcceptedError):
        model(_Unread(), own_spec, options)
    spec = spec if family is None else checked_spec(spec, family, options)
    uses = replace(spec, formula=replace(spec.formula, terms=spec.formula.terms + spec.formula.instruments)).uses()
    read = subset_uses(spec.subset) | uses
    table.describe(read)  # An iterator tells its types from its first rows, which settling takes from it.
    table = table.settle(read, sizing_for(options.memory, 8 * len(read)), again=True)
    with open_dataset(table, spec, options, again=True, family=family, tuned=True) as data, silenced():
        _check_groups(data.design, options)
        rows = data.rows(0)
        whole, dropped, passes = rows.coding, rows.tally.dropped, data.passes

    records, reasons, troubles = list[Record](), list[str](), _Troubles()
    faults = np.full(len(whole.design.levels[str(spec.group)]), -1, np.int32)
    for group in range(len(faults)):
        folder = options.checkpoint and os.path.join(options.checkpoint, f"group-{group}")
        own_table = _table_of(table, whole.design, group, uses)
        try:
            with silenced() as warnings:
                record = model(own_table, own_spec, replace(options, checkpoint=folder))
            _check_columns(record, whole)
        except (DataError, FormulaError, BudgetError) as error:
            faults[group] = len(reasons)
            reasons.append(str(error))
        else:
            records.append(record)
            troubles.add(group, warnings)
    nobs, passes = sum(own.sample.nobs for own in records), passes + sum(own.sample.passes for own in records)
    result = SeparateRecord(whole, Sample(nobs, dropped, 0.0, passes), tuple(records), faults, tuple(reasons))
    report_failures(result)
    troubles.report(whole.design, len(faults))
    return result


class _AcceptedError(Exception):
    """A model has found nothing to refuse in its request, and has turned to the data."""


class _Unread(Table):
    """Lets a model check its request before the groups are looked for."""

    def _stop(self, *_: object, **__: object) -> NoReturn:
        raise _AcceptedError

    describe = plan = fingerprint = _stop


def _check_groups(design: Design, options: Options) -> None:
    if (count := len(design.levels[str(design.spec.group)])) > _MOST_GROUPS:
        raise BudgetError(
            f"This model is fitted to one group at a time, each of which reads the data, so the limit is "
            f"{_MOST_GROUPS:,} groups, not {count:,}. Write absorbed factors as ordinary terms, give theta, and leave "
            "out instruments, smooths, random effects, vcov='DK' and solver=; or take some of the groups with subset=."
        )
    check_held_fits(count, "groups", direct_bytes(design.shape) if options.vcov else 8 * design.shape.slots, options)


def _check_columns(record: Record, whole: Coding) -> None:
    if strange := set(record.coding.reported_names) - set(whole.reported_names):
        raise DataError(f"Its column {min(strange)!r} is not among those of all the rows. Write the breaks out.")


@dataclass(frozen=True)
class _InGroup:
    """A `Condition`."""

    design: Design
    group: int
    uses: Mapping[str, Use]

    def rows_of(self, batch: Batch) -> np.ndarray | None:
        (codes,) = RowReader(self.design, {Role.GROUP}).evaluate(batch)[1].codes.values()
        return None if (wanted := codes == self.group).all() else np.flatnonzero(wanted)

    def may_match(self, bounds: Mapping[str, Bounds], pieces: int) -> np.ndarray:
        """As `subset=` would judge `column == value`, for the parts of the key that are text or plain integers."""
        design, flags = self.design, np.ones(pieces, bool)
        values = keys_of(design, np.array([self.group])).values()
        for (node, _), (value,) in zip(design.parts_of(str(design.spec.group)), values, strict=True):
            if node.form == "column" and _is_plain(design.columns[node.head], key := value.as_py()):
                equal = Node("operator", "==", (node, Node("literal", key)))
                flags &= Subset(equal, self.uses, design.columns).may_match(bounds, pieces)
        return flags


def _is_plain(column: Column, key: object) -> bool:
    if column.kind is Kind.FACTOR:
        return isinstance(key, str)
    return column.kind is Kind.NUMBER and not column.unit and type(key) is int and abs(key) < EXACT_IN_FLOAT


class _GroupTable(FilteredTable):
    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        """A column of the key is read as it was when the groups were found, though the model may use it too."""
        read = self._read(uses)
        return self._table.describe({name: read[name] for name in uses})

    def narrowed(self, condition: Condition) -> Table:
        return _GroupTable(self._table.narrowed(condition), self._condition)

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        """That was done once for all the groups."""
        return self


def _table_of(table: Table, design: Design, group: int, uses: Mapping[str, Use]) -> Table:
    """A table is narrowed by one condition only, so with a subset by that."""
    text = str(design.spec.group)
    # Every partition carries the condition, so it must not hold the levels of a large factor.
    transforms = {name: own for name, own in design.transforms.items() if name in text}
    key = replace(design, levels={text: design.levels[text]}, transforms=transforms)
    condition = _InGroup(key, group, {name: uses[name] for name in design.spec.uses({Role.GROUP})})
    return _GroupTable(table if design.spec.subset else table.narrowed(condition), condition)


class _Troubles:
    """The groups' warnings: one of each kind, which counts them."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, type[OoregWarning]], dict[int, str]] = {}

    def add(self, group: int, warnings: list[tuple[str, type[OoregWarning]]]) -> None:
        for message, category in warnings:
            self._kinds.setdefault((_PARTICULARS.sub("", message), category), {}).setdefault(group, message)

    def report(self, design: Design, total: int) -> None:
        for (_, category), messages in self._kinds.items():
            (key,) = as_keys(keys_of(design, np.array([first := min(messages)])))
            warn(f"In {len(messages):,} of {total:,} groups, such as {key!r}: {messages[first]}", category)
