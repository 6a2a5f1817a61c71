"""An R factor that terms can enter and leave, by orthogonal updates: no sub-model is ever refitted."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from ooreg.linalg.factorisation import SINGLE_NOISE, STORED_NOISE, Noise, inverted
from ooreg.models.selection.submodels import FitTerms

_FLOOR_MARGIN = 10
"""A column's floor is so many times its own noise, which is enough unless it is a difference of larger columns."""
_NEARLY_EXPLAINED = 1e-2
"""Only a column with less than this share of its length left is worth a solve, to find the others' noise in it."""


def reduced_columns(terms: FitTerms, slots: np.ndarray) -> tuple[np.ndarray, Noise]:
    """The R factor of these slots and y, with the intercept swept out; and what decides whether a slot is aliased."""
    record, triangle = terms.record, terms.moments.as_triangle()
    means, intercept = triangle.means(), record.coding.intercept
    r = triangle.shifted(means if intercept else np.zeros_like(means)).reduced(
        np.append(np.zeros(int(intercept), int), slots)
    )
    r = r[int(intercept) :, int(intercept) :]
    norms = np.linalg.norm(r[:, :-1], axis=0)
    centres = np.concatenate([[0.0], means[:-1] * intercept, [0.0]])[np.minimum(slots, len(means))]
    single = np.isin(slots, record.coding.slots[record.coding.columns.single])
    stored = np.hypot(norms, centres * np.sqrt(triangle.weight))
    shared = triangle.rounding_error * norms + STORED_NOISE * stored
    return r, Noise(shared, _FLOOR_MARGIN * shared + np.where(single, SINGLE_NOISE * stored, 0.0))


class Workspace:
    """`matrix` has a column for every slot of every term, then y. Its `active` columns are upper triangular."""

    def __init__(self, terms: FitTerms, slots: Sequence[np.ndarray]) -> None:
        matrix, self._noise = reduced_columns(terms, np.concatenate([np.zeros(0, int), *slots]))
        self._matrix, self._norms = np.ascontiguousarray(matrix), np.linalg.norm(matrix, axis=0)
        stops = np.cumsum([len(own) for own in slots]).tolist()
        self._columns = [list(range(stop - len(own), stop)) for own, stop in zip(slots, stops, strict=True)]
        self._active: list[int] = []
        self._aliased: list[int] = []
        self._base_rank = int(terms.record.coding.intercept)

    @property
    def rank(self) -> int:
        return self._base_rank + len(self._active)

    @property
    def rss(self) -> float:
        rest = self._matrix[len(self._active) :, -1]
        return float(rest @ rest)

    def copy(self) -> Workspace:
        other = copy.copy(self)
        other._matrix, other._active, other._aliased = self._matrix.copy(), list(self._active), list(self._aliased)
        return other

    def add(self, term: int) -> float:
        """Let a term enter, and return the sum of squares that it explains."""
        before = len(self._active)
        self._enter(self._columns[term])
        return float(np.sum(self._matrix[before : len(self._active), -1] ** 2))

    def _enter(self, columns: Sequence[int]) -> None:
        for column in columns:
            rest = self._matrix[len(self._active) :]
            floor = self._floor(column, float(np.linalg.norm(rest[:, column])))
            (self._active if _reflect(rest, column, floor) else self._aliased).append(column)

    def _is_doubtful(self, column: int, length: float) -> bool:
        return bool(self._noise.floor[column] < length < _NEARLY_EXPLAINED * self._norms[column])

    def _floor(self, column: int, length: float) -> float:
        """By the rule of `Noise`, for a column of which the active ones leave this length."""
        if not self._is_doubtful(column, length):
            return float(self._noise.floor[column])
        top, shared = self._matrix[: len(self._active)], self._noise.shared
        combination = solve_triangular(top[:, self._active], top[:, column], check_finite=False)
        return float(shared[column] + np.abs(combination) @ shared[self._active])

    def drop(self, term: int) -> None:
        for column in set(self._columns[term]) & set(self._active):
            rank, place = len(self._active), self._active.index(column)
            tail = self._active[place:]
            if len(tail) > 1:
                rotation, _ = qr_delete(
                    np.eye(len(tail)), self._matrix[place:rank, tail], 0, which="col", check_finite=False
                )
                self._matrix[place:rank] = rotation.T @ self._matrix[place:rank]
            self._active.remove(column)
        waiting, self._aliased = [column for column in self._aliased if column not in self._columns[term]], []
        self._enter(waiting)  # What the term made redundant may be needed now.

    def gains(self, terms: Sequence[int]) -> list[tuple[int, float]]:
        """The degrees of freedom and the fall in the RSS that adding each term would bring."""
        rest = self._matrix[len(self._active) :]
        lengths, products = np.sqrt(np.einsum("ij,ij->j", rest, rest)), rest[:, -1] @ rest
        results = []
        for term in terms:
            if len(self._columns[term]) == 1:
                (column,) = self._columns[term]
                is_useful = lengths[column] > self._floor(column, lengths[column])
                results.append((1, float(products[column] / lengths[column]) ** 2) if is_useful else (0, 0.0))
            else:
                results.append(self._gain_of_several(term))
        return results

    def _gain_of_several(self, term: int) -> tuple[int, float]:
        """From the term's own columns, unless it takes the whole factor to tell whether one is aliased."""
        columns = self._columns[term]
        trial, rank = self._matrix[len(self._active) :, [*columns, -1]], 0
        for place, column in enumerate(columns):
            if self._is_doubtful(column, float(np.linalg.norm(trial[rank:, place]))):
                gain = (whole := self.copy()).add(term)
                return whole.rank - self.rank, gain
            rank += _reflect(trial[rank:], place, self._noise.floor[column])
        return rank, float(np.sum(trial[:rank, -1] ** 2))

    def losses(self, terms: Sequence[int]) -> list[tuple[int, float]]:
        """The degrees of freedom and the rise in the RSS that dropping each term would bring."""
        rank = len(self._active)
        inverse = inverted(np.triu(self._matrix[:rank, self._active]))
        places = {column: place for place, column in enumerate(self._active)}
        z = self._matrix[:rank, -1]
        singles = (inverse @ z) ** 2 / np.einsum("ij,ij->i", inverse, inverse)
        results = []
        for term in terms:
            rows = [places[column] for column in self._columns[term] if column in places]
            if rows and self._aliased:
                trial = self.copy()
                trial.drop(term)
                results.append((self.rank - trial.rank, max(0.0, trial.rss - self.rss) * (trial.rank < self.rank)))
            elif len(rows) == 1:
                results.append((1, float(singles[rows[0]])))
            else:
                results.append((len(rows), float(np.sum((z @ np.linalg.qr(inverse[rows].T)[0]) ** 2))))
        return results


def _reflect(rows: np.ndarray, column: int, floor: float) -> bool:
    """Gather a column into its first row by a Householder reflection, unless it is no longer than `floor`."""
    vector = rows[:, column].copy()
    length = np.linalg.norm(vector)
    if length <= floor:
        return False
    used = np.flatnonzero(vector)[-1] + 1
    if used > 1:
        vector = vector[:used] / length
        vector[0] += np.copysign(1.0, vector[0])
        rows[:used] -= np.outer(vector / abs(vector[0]), vector @ rows[:used])
    return True
