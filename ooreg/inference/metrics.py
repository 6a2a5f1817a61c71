"""How well a fit predicts some rows: one pass, whose state is a few sums and, for two classes, a `Ranking`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlog1py, xlogy

from ooreg.errors import DataError, warn
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.ranking import BIN_BYTES, Ranking
from ooreg.inference.record import Record
from ooreg.inference.rowwise import INESTIMABLE, Outputs, Request, Scorer, warn_of_inestimable
from ooreg.inference.statistics import ratio
from ooreg.sources.base import Batch

_MEMORY_PER_BIN = 2048
"""Each thread has a ranking, which takes about eight times its bins' size while it sorts them."""
_LEAST_BINS, _MOST_BINS = 1 << 8, 1 << 22
_SUMS = ("nobs", "n_dropped", "inestimable", "deviance", "squares", "sizes", "entropy", "hits")


class Scored(NamedTuple):
    rows: int
    outputs: Outputs
    nbytes: int = 0


@dataclass
class Totals:
    ranking: Ranking
    sums: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_SUMS, 0.0))
    weight: float = 0.0
    origin: float = 0.0
    """One of the responses. `mean` is measured from it, so that a large level costs no digits."""
    mean: float = 0.0
    spread: float = 0.0
    """The responses' sum of squares about their mean."""

    def merge(self, other: Totals) -> Totals:
        self.ranking.merge(other.ranking)
        self.sums = {name: value + other.sums[name] for name, value in self.sums.items()}
        if not self.weight:
            self.origin = other.origin
        if other.weight:
            gap, share = (
                other.origin - self.origin + other.mean - self.mean,
                other.weight / (self.weight + other.weight),
            )
            self.spread += other.spread + gap**2 * self.weight * share
            self.mean, self.weight = self.mean + gap * share, self.weight + other.weight
        return self


@dataclass(frozen=True)
class MetricsPass:
    """Both the decoder of a task's batches, and the pass over what it yields."""

    scorer: Scorer
    bins: int

    @classmethod
    def of(cls, record: Record, memory: int, scorer: Callable[..., Scorer], unseen: str) -> MetricsPass:
        outputs = ("fit", "residual", "observed", "weight", "copies")
        request = Request(
            outputs, link_scale=True, weighted=True, unseen_as_nan=unseen == "nan", unseen_as_mean=unseen == "mean"
        )
        return cls(scorer(record, request), min(max(memory // _MEMORY_PER_BIN, _LEAST_BINS), _MOST_BINS))

    @property
    def _family(self) -> Family:
        return self.scorer.record.family or GAUSSIAN

    @property
    def state_bytes(self) -> int:
        return 4 * BIN_BYTES * self.bins if self._family.is_binary else 0

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Scored]:
        return (Scored(len(outputs["fit"]), outputs) for outputs in self.scorer(batches))

    def start(self) -> Totals:
        return Totals(Ranking(self.bins))

    def update(self, state: Totals, item: Scored) -> None:
        outputs, own = item.outputs, self.start()
        if (outputs["weight"] < 0).any():
            raise DataError(f"A row has the negative weight {np.nanmin(outputs['weight']):g}.")
        used = outputs["weight"] > 0
        own.sums.update(n_dropped=np.isnan(outputs["weight"]).sum(), inestimable=outputs[INESTIMABLE].sum())
        if used.any():
            eta, errors, y, weights, copies = (outputs[name][used] for name in self.scorer.request.outputs)
            own.weight, own.origin = float(weights.sum()), float(y[0])
            own.mean = float(weights @ (y - own.origin)) / own.weight
            own.spread = float(weights @ (y - own.origin - own.mean) ** 2)
            own.sums.update(nobs=copies.sum(), squares=weights @ errors**2, sizes=weights @ np.abs(errors))
            own.sums["deviance"] = self._family.terms(eta, y, weights).deviance
            if self._family.is_binary:
                shares = (y > 0) & (y < 1)
                entropy = -xlogy(y[shares], y[shares]) - xlog1py(1 - y[shares], -y[shares])
                hits = np.where(eta > self._family.link.predictor(0.5), y, 1 - y)
                own.sums.update(entropy=weights[shares] @ entropy, hits=weights @ hits)
                own.ranking.add(eta, weights * y, weights * (1 - y))
        state.merge(own)

    def finish(self, totals: Totals) -> dict[str, float]:
        sums, weight = totals.sums, totals.weight
        if not weight:
            raise DataError("The data has no complete rows to evaluate the fit on.")
        warn_of_inestimable(sums["inestimable"])
        if math.isnan(sums["deviance"]):
            warn(f"Some predictions lie outside the range of the {self._family} family, so the deviance is undefined.")
        metrics = {name: sums[name] for name in ("nobs", "n_dropped", "deviance")}
        metrics |= {"rmse": math.sqrt(sums["squares"] / weight), "mae": sums["sizes"] / weight}
        metrics["r2"] = 1 - ratio(sums["squares"], totals.spread) if totals.spread else math.nan
        if self._family.is_binary:
            metrics |= {"log_loss": (sums["deviance"] / 2 + sums["entropy"]) / weight}
            metrics |= {"accuracy": sums["hits"] / weight}
            metrics["auc"], metrics["auc_error"] = totals.ranking.area()
        return metrics
