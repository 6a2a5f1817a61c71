"""What marginal effects are taken of: the numbers and factors behind a formula's terms."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.design.coding import Coding, term_offsets
from ooreg.design.derivatives import inputs
from ooreg.design.design import Design, Variable
from ooreg.design.indicators import is_indicator, references
from ooreg.design.levels import BOOLEAN_LEVELS, Levels, unwrapped_factor
from ooreg.design.spec import Role
from ooreg.design.syntax import Node, column, parse_expression
from ooreg.errors import OptionError, listing, nearest
from ooreg.sources.base import Kind

_MICROSECONDS = 10**6


@dataclass(frozen=True)
class Slope:
    node: Node
    variables: tuple[str, ...]
    """The formula's variables that change with it, and next its offsets that do."""
    offsets: tuple[str, ...] = ()
    slot: int | None = None
    """Where it is one column of the model, and enters no other."""


@dataclass(frozen=True)
class Contrasts:
    node: Node
    levels: Levels
    """The baseline, and then the others that have rows."""
    variables: tuple[str, ...]
    """The formula's factors that are this one, however they are coded."""
    is_indirect: bool
    """Whether other expressions read its column, and so must be evaluated again for each level."""

    def codes(self, design: Design) -> dict[str, np.ndarray]:
        """Those of the levels, in each of the variables."""
        return {text: _levels_of(design.variables[text]).find(self.levels.values) for text in self.variables}

    def slots(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """The slots that rows fill where its code is 0; and for each level, those that they fill there instead."""
        codes = {text: np.append(0, own) for text, own in self.codes(design).items()}
        tables = []
        for term in (term for term in design.terms if not codes.keys().isdisjoint(term.term)):
            rows = []
            for level in range(1 + len(self.levels)):
                chosen = [
                    codes[text][level : level + 1] if text in codes else np.arange(variable.size)
                    for text, variable in zip(term.term, term.variables, strict=True)
                ]
                rows.append(design.first_slot(term) + term_offsets(term, chosen))
            tables.append(np.array(rows))
        table = np.hstack(tables)
        return table[0], table[1:]


Subject = Slope | Contrasts


def _levels_of(variable: Variable) -> Levels:
    assert variable.levels is not None
    return variable.levels


def subjects_of(coding: Coding, names: Sequence[str] | None) -> list[Subject]:
    """Those that are named; by default all that the regressors have, but for the columns of absorbed effects."""
    design = coding.design
    if design.matrix is not None:
        return _of_matrix(coding, names)
    absorbed = design.spec.uses({Role.EFFECT, Role.SLOPE}) if design.spec.formula.absorbed else {}
    every = _every_subject(coding)
    if names is None:
        regressors = design.spec.uses({Role.REGRESSOR})
        chosen = [own for own in every if regressors.keys() >= set(own.node.columns())]
        chosen = [own for own in chosen if own.node.form != "column" or own.node.head not in absorbed]
        if not chosen:
            raise OptionError("This fit has no variable to take a marginal effect of.")
        return chosen
    for name in (name for name in names if name in absorbed):
        raise OptionError(
            f"{name!r} enters the absorbed effects, whose uncertainty is not kept, so it has no marginal effect here. "
            "Make those ordinary terms."
        )
    found = {own.node: own for name in names for own in _named(name, every, design)}
    return list(found.values())


def _named(name: str, every: list[Subject], design: Design) -> list[Subject]:
    """A subject goes by its own name or its term's. A column that is none stands for those that read it."""
    terms = {variable.node.label: unwrapped_factor(variable.node) for variable in design.variables.values()}
    found = [own for own in every if own.node.label == name] or [own for own in every if own.node == terms.get(name)]
    if found := found or [own for own in every if name in own.node.columns()]:
        return found
    labels = [own.node.label for own in every]
    if name in design.spec.uses({Role.REGRESSOR}):
        raise OptionError(f"{name!r} only chooses between other values, so it has no slope. Make the condition a term.")
    raise OptionError(
        f"The fit has no variable {name!r}.{nearest(name, labels)} Its variables are {listing(labels, 20)}."
    )


def _of_matrix(coding: Coding, names: Sequence[str] | None) -> list[Subject]:
    slots = dict(zip(coding.names[coding.intercept :], coding.slots[coding.intercept :].tolist(), strict=True))
    for name in (name for name in names or () if name not in slots):
        raise OptionError(f"The fit has no column {name!r}.{nearest(name, slots)}")
    return [Slope(column(name), (), (), slots[name]) for name in names or slots]


def _every_subject(coding: Coding) -> list[Subject]:
    """In the formula's order. An expression is a subject only where it has a column that is none."""
    design = coding.design
    nodes = [variable.node for variable in design.variables.values()]
    factors: dict[Node, list[Variable]] = {}
    found: dict[Node, list[str]] = {}
    for node in (*nodes, *map(parse_expression, design.spec.formula.offsets)):
        if node in nodes and design.variables[node.text].levels is not None:
            factors.setdefault(unwrapped_factor(node), []).append(design.variables[node.text])
            found.setdefault(unwrapped_factor(node), [])
            continue
        for own in dict.fromkeys(inputs(node, design.columns)):
            found.setdefault(own, []).append(node.text)
    plain = {node.head for node in found if node.form == "column"}
    discrete = {name for name in plain if column(name) in factors or design.columns[name].kind is Kind.BOOLEAN}
    subjects: list[Subject] = []
    for node, texts in found.items():
        if node.form != "column" and set(node.columns()) <= (discrete if node in factors else plain):
            continue
        if node in factors or (node.form == "column" and node.head in discrete):
            subjects.append(_contrasts(coding, node, factors.get(node, [])))
        else:
            subjects.append(_slope(design, node, list(dict.fromkeys(texts))))
    return subjects


def _slope(design: Design, node: Node, texts: list[str]) -> Slope:
    variables = tuple(text for text in texts if text in design.variables)
    offsets = tuple(text for text in design.spec.formula.offsets if text in texts)
    terms = [term for term in design.terms if not set(variables).isdisjoint(term.term)]
    is_alone = node.form == "column" and not offsets and [term.term for term in terms] == [(node.text,)]
    return Slope(node, variables, offsets, design.first_slot(terms[0]) if is_alone else None)


def _contrasts(coding: Coding, node: Node, variables: list[Variable]) -> Contrasts:
    levels, texts = BOOLEAN_LEVELS, tuple(variable.node.text for variable in variables)
    if variables:
        first, own = variables[0], _levels_of(variables[0])
        codes = coding.with_rows(first)
        stated = references(first.node) if is_indicator(first.node) else [first.settings.baseline_in(own)]
        is_baseline = np.array([own.labels[code] in stated for code in codes.tolist()])
        start = len(codes) - 1 if first.settings.contrast.scheme == "sas" else int(np.argmax(is_baseline))
        levels = Levels(own.values.take(np.append(codes[start], np.delete(codes, start))))
    expressions = coding.design.spec.expressions({Role.REGRESSOR, Role.OFFSET})
    others = (parse_expression(text) for text, role, _ in expressions if text not in texts or role is Role.OFFSET)
    return Contrasts(node, levels, texts, node.form == "column" and any(node.head in own.columns() for own in others))


def as_cell(design: Design, name: str, value: Any) -> pa.Scalar:
    """A caller's value, or a level, as the fitted column would hold it."""
    own = design.columns[name]
    is_time = isinstance(value, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta)
    value = value.item() if isinstance(value, np.generic) and not is_time else value
    try:
        if value is None or value != value:
            raise ValueError("it is missing")
        if own.kind is Kind.BOOLEAN:
            return pa.scalar({0: False, 1: True}[value])
        if own.kind is Kind.NUMBER and own.unit:
            return _as_time(value, own.unit, own.zone)
        if own.kind is Kind.NUMBER and not (isinstance(value, numbers.Number) and abs(value) < np.inf):  # type: ignore[arg-type]
            raise ValueError("it is not a finite number")
        cell = pa.scalar(value)
        if pa.types.is_nested(cell.type):
            raise ValueError("it is not one value")
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise OptionError(f"{name!r} cannot be set to {value!r}: it holds {own.unit or own.kind}.") from error
    return cell


def _as_time(value: Any, unit: str, zone: str | None) -> pa.Scalar:
    """A number counts days or seconds, as it does in the model. A time without a zone is in the column's."""
    import pandas as pd

    if unit == "days":
        return pa.scalar(value, pa.date32()) if isinstance(value, int) else pa.scalar(pd.Timestamp(str(value)).date())
    if isinstance(value, numbers.Real):
        type_ = pa.duration("us") if zone is None else pa.timestamp("us", zone or None)
        return pa.scalar(round(float(value) * _MICROSECONDS), type_)
    if zone is None:
        is_clock = isinstance(value, datetime.time) or (isinstance(value, str) and ":" in value)
        return pa.scalar(datetime.time.fromisoformat(str(value)) if is_clock else pd.Timedelta(value))
    time = pd.Timestamp(value)
    return pa.scalar(time.tz_localize(zone) if zone and time.tz is None else time)
