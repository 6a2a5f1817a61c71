"""Marginal effects on the probability of each class of a multinomial fit.

With probabilities p, and J[c, k] = p[c] (1{c = k} - p[k]) their derivatives in the log-odds of class k:

    a slope      averages  e = J eta',  with the gradient  (J[c, k] (eta'[c] - p.eta') - p[c] e[k]) x + J[c, k] x'
    a contrast   averages  p at each level,  with the gradient  J[c, k] x

So each slope and each level has a row of sums for every class c and every class k but the baseline.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooreg.inference.covariance import Covariance
from ooreg.inference.delta_method import Effects, reach_of
from ooreg.inference.group_sums import EXTRA, VALUE, GroupedColumns
from ooreg.inference.margins import BEND, COUNT, Layout, MarginRows, MarginsPass, add_vector
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.subjects import Contrasts, Slope, Subject


def class_layouts(subjects: Iterable[Subject], classes: int) -> list[Layout]:
    layouts, start = [], BEND + 1
    for subject in subjects:
        count = classes * (classes - 1) * (1 if isinstance(subject, Slope) else len(subject.levels))
        layouts.append(Layout(subject, slice(start, start := start + count)))
    return layouts


@dataclass(frozen=True)
class ClassMarginsPass(MarginsPass):
    coefs: np.ndarray
    """A line for each class, by slot. The baseline's is zero."""

    def rows_of(self, *parts: Any) -> MarginRows:
        return _ClassRows(self, *parts)


class _ClassRows(MarginRows):
    _step: ClassMarginsPass

    def add_to(self, sums: np.ndarray) -> None:
        columns, classes = self._columns(self._block), len(self._step.coefs)
        add_vector(columns, sums[:, COUNT : COUNT + 1], self._weights, None)
        shares = self._probabilities(columns)
        for layout in self._step.layouts:
            own = sums[:, layout.rows]
            if isinstance(layout.subject, Slope):
                self._add_slope(layout.subject, columns, shares, own)
                continue
            for place, (block, weights) in enumerate(self._at_each_level(layout.subject)):
                at_level, first = self._columns(block), place * classes * (classes - 1)
                chances = self._probabilities(at_level)
                _add(at_level, own[:, first : first + classes * (classes - 1)], weights, chances, values=chances)

    def _linear(self, columns: GroupedColumns) -> np.ndarray:
        return np.column_stack(list(map(columns.times, self._step.coefs)))

    def _probabilities(self, columns: GroupedColumns) -> np.ndarray:
        eta = self._linear(columns)
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def _add_slope(self, subject: Slope, columns: GroupedColumns, shares: np.ndarray, sums: np.ndarray) -> None:
        change = np.zeros(shares.shape)
        if subject.slot is None:
            for derivatives in self._derivative_columns(subject):
                _add(derivatives, sums, self._weights, shares)
                change += self._linear(derivatives)
        else:
            ones, plain = np.ones((1, len(shares))), np.zeros((*sums.shape[:2], 1 - EXTRA))
            _add(GroupedColumns(ones, None, None, columns.groups), plain, self._weights, shares)
            sums[..., subject.slot] += plain[..., 0]
            change += self._step.coefs[:, subject.slot]
        change -= (shares * change).sum(axis=1, keepdims=True)
        _add(columns, sums, self._weights, shares, values=shares * change, change=change)


def _add(
    columns: GroupedColumns,
    sums: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray | None = None,
    change: np.ndarray | None = None,
) -> None:
    """The columns times J; or, given a slope's `change` of eta' less its mean, times the first part of its gradient."""
    classes = shares.shape[1]
    pairs = np.array([(first, second) for first in range(classes) for second in range(1, classes)])

    def vectors(rows: slice, chosen: slice) -> tuple[np.ndarray, np.ndarray | None]:
        (first, second), own, weight = pairs[chosen].T, shares[rows], weights[rows, None]
        factors = (first == second) - own[:, second]
        if change is not None:
            factors = factors * change[rows][:, first] - (own * change[rows])[:, second]
        return weight * own[:, first] * factors, None if values is None else weight * values[rows][:, first]

    columns.add_to(sums, vectors)


class ClassDeltaMethod:
    """As `DeltaMethod`, with a row for each class within each level."""

    def __init__(self, record: MultinomialRecord) -> None:
        first, count = record.record(0), len(record)
        self._classes, self._slots = count + 1, first.coding.slots[first.estimate.kept]
        null = record.null_direction
        self._null = None if null is None else null.shifted(first.predictor.shift).coef
        self._covariance = None
        if record.root is not None and record.meat is not None:
            root = np.kron(np.eye(count), record.root)
            self._covariance = Covariance(root, record.meat.reshape(len(root), -1), 1.0, np.zeros(len(root)))

    def effects(self, layout: Layout, sums: np.ndarray, chosen: np.ndarray, span: np.ndarray) -> Effects:
        means = sums[chosen, layout.rows] / sums[chosen, COUNT, 0, None, None]
        means = means.reshape(len(chosen), -1, self._classes, self._classes - 1, sums.shape[-1])
        means = means[:, 1:] - means[:, :1] if isinstance(layout.subject, Contrasts) else means
        means = means.reshape(len(chosen), -1, *means.shape[3:])
        estimate = means[..., 0, VALUE].T.copy()
        errors, inestimable = np.full(estimate.shape, math.nan), np.zeros(estimate.shape, bool)
        if self._covariance is not None:
            gradients = means[..., self._slots].reshape(estimate.size, len(self._covariance.root))
            errors = self._covariance.errors_of(gradients).reshape(len(chosen), -1).T
        if self._null is not None:
            inestimable = (np.abs(means[..., :EXTRA] @ self._null).max(axis=-1) * reach_of(layout, span) > 1).T
        return Effects(estimate, errors, inestimable).without_undefined()
