"""From the sums of a `MarginsPass` to estimates and their standard errors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooreg.inference.covariance import Covariance
from ooreg.inference.group_sums import EXTRA, VALUE
from ooreg.inference.margins import BEND, COUNT, SLOPE, Layout
from ooreg.inference.record import Record
from ooreg.inference.subjects import Contrasts, Slope

_CHUNK_CELLS = 1 << 20
"""Gradients are made this many numbers at a time."""


class Effects(NamedTuple):
    """Each has a row for each level but the baseline (or one, for a slope), and a column for each set of sums."""

    estimate: np.ndarray
    se: np.ndarray
    inestimable: np.ndarray

    def without_undefined(self) -> Effects:
        flags = self.inestimable | ~np.isfinite(self.estimate)
        return Effects(np.where(flags, math.nan, self.estimate), np.where(flags, math.nan, self.se), self.inestimable)


def reach_of(layout: Layout, span: np.ndarray) -> float:
    """The null direction tells a change by whether it exceeds 1, so a slope is taken across its values."""
    return 1.0 if isinstance(layout.subject, Contrasts) else span.sum() or abs(span[0]) or 1.0


class DeltaMethod:
    def __init__(self, record: Record, link: str, covariance: Covariance | None) -> None:
        predictor, null = record.predictor, record.null_direction
        self._coef, self._is_linear, self._covariance = predictor.coef, link == "identity", covariance
        self._slots = record.coding.slots[record.estimate.kept]
        self._null = None if null is None else np.append(null.shifted(predictor.shift).coef, 1.0)

    def effects(self, layout: Layout, sums: np.ndarray, chosen: np.ndarray, span: np.ndarray) -> Effects:
        """For these sets of `sums`. `span` has the greatest of a slope's values, and of their negatives."""
        subject = layout.subject
        count = 1 if isinstance(subject, Slope) else len(subject.levels) - 1
        shape = count, len(chosen)
        result = Effects(np.empty(shape), np.full(shape, math.nan), np.zeros(shape, bool))
        for levels, sets in _chunks(count, len(chosen), sums.shape[-1]):
            shared, own = sums[chosen[sets], : BEND + 1], sums[chosen[sets], layout.rows]
            totals = (
                self._of_slope(subject, shared, own)
                if isinstance(subject, Slope)
                else self._of_levels(layout, own, levels)
            )
            means = (totals / shared[:, COUNT, 0, None, None]).transpose(1, 0, 2)
            result.estimate[levels, sets] = means[..., VALUE]
            if self._covariance is not None:
                gradients = means[..., self._slots].reshape(-1, len(self._slots))
                result.se[levels, sets] = self._covariance.errors_of(gradients).reshape(means.shape[:2])
            if self._null is not None:
                moves = np.abs(totals[..., :VALUE] @ self._null).T * reach_of(layout, span)
                result.inestimable[levels, sets] = moves > np.abs(shared[:, SLOPE, 0])
        return result.without_undefined()

    def _of_slope(self, subject: Slope, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        if subject.slot is None:
            return own
        totals = self._coef[subject.slot] * shared[:, BEND : BEND + 1]
        totals[:, 0, subject.slot] += shared[:, SLOPE, 0]
        totals[:, 0, VALUE] = self._coef[subject.slot] * shared[:, SLOPE, 0]
        return totals

    def _of_levels(self, layout: Layout, own: np.ndarray, levels: slice) -> np.ndarray:
        """The sums of these levels, which are counted without the baseline, less the baseline's."""
        wanted = np.append(0, np.arange(levels.start, levels.stop) + 1)
        totals = own[:, wanted] if layout.mixture is None else layout.mixture[wanted] @ own
        if layout.targets is not None:
            moved, totals[..., layout.sources] = totals[..., layout.sources], 0
            totals[:, np.arange(len(wanted))[:, None], layout.targets[wanted]] = moved
        totals = totals[:, 1:] - totals[:, :1]
        if self._is_linear:  # The columns that do not change have cancelled exactly, as two means would not.
            totals[..., VALUE] += totals[..., :EXTRA] @ self._coef
        return totals


def _chunks(levels: int, sets: int, width: int) -> Iterator[tuple[slice, slice]]:
    level_step = max(1, min(levels, _CHUNK_CELLS // width))
    set_step = max(1, _CHUNK_CELLS // (level_step * width))
    for first in range(0, sets, set_step):
        for start in range(0, levels, level_step):
            yield slice(start, min(start + level_step, levels)), slice(first, first + set_step)
