"""Whether a linear model's seeded folds have fallen in step with a cycle in the rows.

A row's fold is its position plus a hash of its response, so a response with few values leaves each point of a cycle in
few folds. That shows in the columns' sums: under random folds, a fold's sum of w * (x - mean) is about normal, with
the variance sum(w**2 * (x - mean)**2) / folds.
"""

from __future__ import annotations

import numpy as np

from ooreg.linalg.factorisation import ROUNDING, STORED_NOISE
from ooreg.passes.columns import ColumnSums

MOST_WATCHED = 10_000
"""Columns. Those with the most entries show a cycle best."""
_MOST_GAP, _MOST_GAP_PER_FOLD = 50, 5
"""For the squared z score of one column in one fold. One outlier alone gives it about the number of folds."""
_MOST_MEAN_GAP = 1.5
"""For the mean of those over very many columns, which chance keeps below 1."""


class Balance:
    """The z scores of the `watched` columns, over the folds that have been added."""

    @np.errstate(all="ignore")
    def __init__(self, whole: ColumnSums, squared: ColumnSums, watched: np.ndarray, folds: int) -> None:
        """`squared` are the sums of all the rows under the squares of their weights."""
        self._watched, self._folds = watched, folds
        self._shift = self._shift_of(whole)
        self._means = whole.sums[watched + 1] / whole.weight
        move, squares = self._move(squared), squared.squares[watched + 1]
        spread = squares + move * (2 * squared.sums[watched + 1] + squared.weight * move)
        varies = spread > ROUNDING * squares + squared.weight * (STORED_NOISE * self._shift) ** 2
        self._variances = np.where(varies, spread / folds, np.inf)
        self._count, self._largest, self._totals = int(varies.sum()), 0.0, np.zeros(len(watched))

    def _shift_of(self, sums: ColumnSums) -> np.ndarray:
        return np.append(sums.shift[:-1], 0.0)[np.minimum(self._watched, len(sums.shift) - 1)]

    def _move(self, sums: ColumnSums) -> np.ndarray:
        """From the shift of these sums to the means of all the rows."""
        return self._shift_of(sums) - self._shift - self._means

    @np.errstate(all="ignore")
    def add(self, part: ColumnSums) -> None:
        """Of a fold, or of its training set: about the means, those differ only in sign."""
        sums = part.sums[self._watched + 1] + part.weight * self._move(part)
        gaps = np.nan_to_num(sums**2 / self._variances, posinf=0.0)
        self._totals += gaps
        self._largest = max(self._largest, gaps.max(initial=0.0))

    def column_in_step(self, row_values: float) -> int | None:
        """The worst, if one column is far out, or many rare ones are a little: the units of a short panel, say.

        Columns that share no row are independent, and at least one in `row_values` is taken to be so.
        """
        if not self._count:
            return None
        mean, independent = self._totals.sum() / self._count / self._folds, max(1.0, self._count / row_values)
        is_far = self._largest > _MOST_GAP + _MOST_GAP_PER_FOLD * self._folds
        if is_far or mean > _MOST_MEAN_GAP + _MOST_GAP / independent:
            return int(self._watched[self._totals.argmax()])
        return None
