"""One pass over any amount of data, down to what a picture can show."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from ooreg.design.evaluate import Evaluator
from ooreg.design.functions import is_dated
from ooreg.design.quantiles import MOST_CAPACITY, Quantiles, capacity_within
from ooreg.design.subset import with_subset
from ooreg.design.syntax import column
from ooreg.engine.budget import sizing_for
from ooreg.engine.inputs import own_rows
from ooreg.errors import DataError
from ooreg.fits.scoring import Scoring
from ooreg.inference.record import Record
from ooreg.inference.rowwise import Request, Scorer
from ooreg.options import Options
from ooreg.sources.base import Batch, Kind, Use
from ooreg.sources.values import as_labels

POINTS = 4000
_QUANTILES = 400


class _Reservoir:
    """A seeded uniform sample: the rows that drew the smallest random keys."""

    def __init__(self) -> None:
        self._random, self._keys = np.random.default_rng(0), np.empty(0)
        self.columns: dict[str, np.ndarray] = {}
        self.rows = 0

    def offer(self, count: int, take: Callable[[np.ndarray], Mapping[str, np.ndarray]]) -> None:
        keys, self.rows = self._random.random(count), self.rows + count
        rows = np.argsort(keys)[:POINTS] if len(self._keys) < POINTS else np.flatnonzero(keys < self._keys[-1])
        keys = np.concatenate([self._keys, keys[rows]])
        best = np.argsort(keys)[:POINTS]
        self._keys = keys[best]
        self.columns = {
            name: np.concatenate([self.columns.get(name, new[:0]), new])[best] for name, new in take(rows).items()
        }


@dataclass(frozen=True)
class Residuals:
    rows: int
    fitted: np.ndarray
    """A sample, on the link scale; `residuals` goes with it."""
    residuals: np.ndarray
    theoretical: np.ndarray
    """Normal quantiles; `observed` has those of all the residuals."""
    observed: np.ndarray


def sample_residuals(record: Record, data: Any, vectors: Mapping[str, Any], options: Options) -> Residuals:
    request = Request(("fit", "residual", "copies"), link_scale=True, residual="deviance", weighted=True)
    sample, total = _Reservoir(), 0.0
    summary = Quantiles(capacity=capacity_within(options.memory // 2, MOST_CAPACITY))
    for piece in Scoring(record, request, data, vectors, options).pieces():
        used = (piece["copies"] > 0) & ~np.isnan(piece["residual"])
        if used.any():
            kept = {name: piece[name][used] for name in request.outputs}
            summary.add(kept["residual"], kept["copies"])
            sample.offer(int(used.sum()), lambda rows, kept=kept: {name: values[rows] for name, values in kept.items()})  # type: ignore[misc]
            total += kept["copies"].sum()
    if not total:
        raise DataError("The data has no complete rows to plot.")
    # Ranks spaced evenly along the normal axis, so that the tails get their share of the points.
    edge = -special.ndtri(max(0.5 / total, 1e-3 if any(part is not None for part in summary.thinned) else 0.0))
    ranks = np.unique(np.floor(total * special.ndtr(np.linspace(-edge, edge, _QUANTILES))))
    ranks = ranks.clip(0, total - 1) if total > _QUANTILES else np.arange(total)
    observed = np.concatenate([[summary.least], summary.at(ranks / max(1.0, total - 1)), [summary.most]])
    theoretical = special.ndtri((np.concatenate([[0], ranks, [total - 1]]) + 0.5) / total)
    return Residuals(sample.rows, sample.columns["fit"], sample.columns["residual"], theoretical, observed)


def sample_rows(record: Record, data: Any, options: Options) -> tuple[Any, int]:
    """A frame of some rows, with the columns that the model reads, and the number of all rows."""
    import pandas as pd

    uses = Scorer(record, Request(("residual",))).uses()
    table, subset = own_rows(record.design, set(uses), data, {}, options)
    table, sample = with_subset(table, subset, uses), _Reservoir()
    table.stop_guessing()

    def plain(name: str, rows: np.ndarray, batch: Batch) -> np.ndarray:
        array = batch.columns[name].take(rows)
        if (
            record.design.columns[name].kind is Kind.NUMBER
            and not pa.types.is_integer(array.type)
            and (uses[name] is not Use.LABEL or is_dated(column(name), record.design.columns))
        ):
            return Evaluator(batch, record.design.columns, {}).numbers(column(name))[rows]
        return np.array(as_labels(array, name, "the data").to_pylist(), object)

    for partition in table.plan(uses, sizing_for(options.memory, 8 * len(uses))).partitions:
        for batch in partition.batches():
            sample.offer(batch.rows, lambda rows, own=batch: {name: plain(name, rows, own) for name in uses})  # type: ignore[misc]
    frame = pd.DataFrame(sample.columns).dropna().infer_objects()
    if frame.empty:
        raise DataError("The data has no complete rows to plot.")
    return frame, sample.rows
