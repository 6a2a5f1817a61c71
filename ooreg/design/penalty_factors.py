"""A path's `penalty_factor=`: from the names of terms and columns, or a sequence, to a number for each slope."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.formula import parse_formula, term_label
from ooreg.errors import FormulaError, OptionError, count_of, listing, nearest
from ooreg.sources.base import MatrixInfo

Factors = Mapping[str, float] | np.ndarray | None


def as_factors(given: Any) -> Factors:
    """A caller's value, checked. A pandas Series goes by its names, if it has any."""
    if given is None:
        return None
    is_named = hasattr(given, "keys") and (isinstance(given, Mapping) or any(isinstance(k, str) for k in given.keys()))  # noqa: SIM118 - a Series iterates over its values
    try:
        values = np.array([value for _, value in given.items()] if is_named else given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not (values >= 0).all() or (is_named and not all(isinstance(k, str) for k in dict(given))):
        raise OptionError(
            "penalty_factor takes numbers of at least 0: one for each column besides the intercept, or a dict of them "
            "by the names of terms or columns."
        )
    return dict(zip(dict(given), values.tolist(), strict=True)) if is_named else values


def check_factors(factors: Factors, matrix: MatrixInfo | None) -> None:
    """What can be known before any data is read."""
    if isinstance(factors, np.ndarray) and matrix is not None and matrix.width:
        _check_length(factors, matrix.width)


def _check_length(factors: np.ndarray, width: int) -> None:
    if len(factors) != width:
        raise OptionError(
            f"penalty_factor has {count_of(len(factors), 'number')}, but the model has {count_of(width, 'column')} "
            "besides the intercept. A dict can name terms or columns instead."
        )


def factors_by_column(factors: Factors, coding: Coding) -> np.ndarray:
    """As in glmnet, they are scaled to a mean of 1. An infinite one, which leaves its column out, counts as 1."""
    width = len(coding.slots) - coding.intercept
    if factors is None:
        return np.ones(width)
    values = factors if isinstance(factors, np.ndarray) else _by_name(factors, coding, width)
    _check_length(values, width)
    if not ((values > 0) & np.isfinite(values)).any():
        raise OptionError("penalty_factor leaves no column penalised, so there is no path. Use lm or glm.")
    return values / np.where(np.isinf(values), 1.0, values).mean()


def _by_name(factors: Mapping[str, float], coding: Coding, width: int) -> np.ndarray:
    """A column's own name outranks its term's."""
    values, left, start = np.ones(width), dict(factors), 0
    terms = {name: _as_term(name) for name in left} if coding.design.matrix is None else {}
    for term in coding.terms if terms else ():
        for name in (name for name, own in terms.items() if own == frozenset(term.placed.term)):
            values[start : start + len(term.slots)] = left.pop(name)
        start += len(term.slots)
    if not left:
        return values
    places = {name: place for place, name in enumerate(coding.names[coding.intercept :])}
    for name, value in left.items():
        if name not in places:
            known = [*(term_label(term.placed.term) for term in (coding.terms if terms else ())), *places]
            raise OptionError(
                f"penalty_factor names {name!r}, which is no term or slope of the model.{nearest(name, known[:5000])} "
                f"It has {listing([*dict.fromkeys(known)])}."
            )
        values[places[name]] = value
    return values


def _as_term(name: str) -> frozenset[str] | None:
    """The variables of the one term that `name` spells, so that spaces and their order do not matter."""
    try:
        terms = parse_formula(f"`the response` ~ {name}", lambda _: []).terms
    except FormulaError:
        return None
    return frozenset(terms[0]) if len(terms) == 1 else None
