"""From coefficients in treatment coding, in which every model is solved, to those of its own contrasts.

A term's coefficients are a table with a value for each combination of levels, zero at the baselines. Along each factor,
the table splits into what the contrasts describe and a constant, which moves to the term without that factor.
"""

from __future__ import annotations

import math

import numpy as np

from ooreg.design.coding import CodedTerm, Coding
from ooreg.design.design import Variable
from ooreg.design.margins import INTERCEPT, moves_for
from ooreg.errors import AccuracyWarning, warn

_LEAST_PART = 1e-7
"""As in R's rule for rank: a column with a smaller part than this in a dependency has none."""
_MOST_PART = 1e9
"""A part in a dependency magnifies the rounding in a coefficient by its size."""
_BLOCK_ROWS = 64


def recoded(coding: Coding, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map a matrix with a row for each column. Also the constant that any absorbed effects must take up."""
    terms, result, constant = coding.terms, values.copy(), np.zeros(values.shape[1])
    places = _places(coding)
    tables: dict[int, np.ndarray] = {}

    def table(number: int) -> np.ndarray:
        if number not in tables:
            tables[number] = _table(coding, terms[number], values[places[number]])
        return tables[number]

    for number, axis, home in moves_for(coding.design.spec, coding.design.columns):
        part, texts = _constant(coding, terms[number], axis, table(number)), terms[number].placed.term
        tables[number] -= np.expand_dims(part, axis)
        if home == INTERCEPT:
            constant += part
            continue
        rest, others = [*texts[:axis], *texts[axis + 1 :]], terms[home].placed.term
        part = part.transpose([*(rest.index(text) for text in others if text in rest), -1])
        table(home)[...] += np.expand_dims(part, [place for place, text in enumerate(others) if text not in rest])
    for number, term in enumerate(terms):
        if number in tables or any(variable.settings.contrast.is_mapped for variable in term.placed.variables):
            result[places[number]] = _coefficients(coding, term, table(number))
    if coding.intercept:
        result[0] += constant
    return result, constant * (not coding.intercept)


def _places(coding: Coding) -> list[slice]:
    stops = np.cumsum([coding.intercept, *(len(term.slots) for term in coding.terms)]).tolist()
    return list(map(slice, stops, stops[1:]))


def _positions(coding: Coding, variable: Variable, chosen: np.ndarray) -> np.ndarray:
    """Of the chosen levels, along the variable's axis of a table."""
    every = coding.with_rows(variable)
    order = np.argsort(every)
    return order[np.searchsorted(every[order], chosen)]


def _table(coding: Coding, term: CodedTerm, values: np.ndarray) -> np.ndarray:
    """With an axis for each variable, and last one for the columns of `values`."""
    variables, count = term.placed.variables, values.shape[1]
    table = np.zeros((*(len(coding.with_rows(variable)) for variable in variables), count))
    positions = [_positions(coding, *pair) for pair in zip(variables, term.chosen, strict=True)]
    table[np.ix_(*positions)] = values.reshape((*map(len, positions), count), order="F")
    return table


def _solved(coding: Coding, variable: Variable, axis: int, table: np.ndarray) -> np.ndarray:
    """Along this axis: the constant, and then the coefficients of the variable's contrasts."""
    moved = np.moveaxis(table, axis, 0)
    flat = moved.reshape(len(moved), math.prod(moved.shape[1:]))
    return np.moveaxis(variable.settings.contrast.solve(flat, coding.labels(variable)).reshape(moved.shape), 0, axis)


def _constant(coding: Coding, term: CodedTerm, axis: int, table: np.ndarray) -> np.ndarray:
    variable = term.placed.variables[axis]
    if variable.settings.contrast.is_mapped:
        return _solved(coding, variable, axis, table).take(0, axis)
    return table.take(np.argmin(np.isin(coding.with_rows(variable), term.chosen[axis])), axis)


def _coefficients(coding: Coding, term: CodedTerm, table: np.ndarray) -> np.ndarray:
    for axis, (variable, chosen) in enumerate(zip(term.placed.variables, term.chosen, strict=True)):
        if term.is_mapped(axis):
            table = _solved(coding, variable, axis, table)
        table = table.take(_positions(coding, variable, chosen), axis)
    return table.reshape((len(term.slots), table.shape[-1]), order="F")


def aliases_in_contrasts(coding: Coding, null: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the contrasts' columns R would keep, and for each other one the dependency in which it has the weight 1.

    `null` holds the dependencies among the treatment columns, whose `norms` these are. R aliases each column that
    earlier ones explain, and those are the last rows of the dependencies that are independent of each other.
    """
    null, scales = recoded(coding, null)[0], _scales(coding, norms)
    scaled = null * scales[:, None]
    kept = ~_first_independent(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0))[0][::-1])[::-1]
    parts = np.ascontiguousarray(np.linalg.solve(null[~kept].T, null[kept].T).T)
    if (np.abs(parts) * scales[kept, None] > _MOST_PART * scales[~kept]).any():
        warn(
            "With these contrasts, the columns that are not aliased are nearly collinear, so their coefficients may "
            "have fewer than six correct digits. Predictions and tables are not affected. Use treatment contrasts.",
            AccuracyWarning,
        )
    return kept, parts


def _first_independent(rows: np.ndarray) -> np.ndarray:
    """Flags for the rows that no earlier ones explain, in a matrix with orthonormal columns. By Gram-Schmidt."""
    count = rows.shape[1]
    flags, basis, found = np.zeros(len(rows), bool), np.empty((count, count)), 0
    for start in range(0, len(rows), _BLOCK_ROWS):
        block, before = _less(rows[start : start + _BLOCK_ROWS], basis[:found]), found
        for index, row in enumerate(block, start):
            rest = _less(row, basis[before:found])
            if found < count and (length := np.linalg.norm(rest)) > _LEAST_PART:
                basis[found], flags[index], found = rest / length, True, found + 1
        basis[before:found] = _less(basis[before:found], basis[:before])  # A short rest magnifies its rounding.
    return flags


def _less(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What an orthonormal basis leaves of some rows. Twice is enough for full precision."""
    for _ in range(2):
        rows = rows - (rows @ basis.T) @ basis
    return rows


def _scales(coding: Coding, norms: np.ndarray) -> np.ndarray:
    """One size for all the columns that multiply the same numbers, since contrasts mix those and no others."""
    keys: list[object] = [frozenset()] * coding.intercept
    for term in coding.terms:
        indices = np.unravel_index(np.arange(len(term.slots)), [len(chosen) or 1 for chosen in term.chosen], order="F")
        numeric = [(v.node.text, own) for v, own in zip(term.placed.variables, indices, strict=True) if not v.levels]
        keys += [frozenset((text, own[place]) for text, own in numeric) for place in range(len(term.slots))]
    largest: dict[object, float] = {}
    for key, norm in zip(keys, norms.tolist(), strict=True):
        largest[key] = max(norm, largest.get(key, 0.0))
    return np.array([largest[key] or 1.0 for key in keys])
