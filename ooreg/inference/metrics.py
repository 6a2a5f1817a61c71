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
    def ranks(self) -> bool:
        """Whether there are two classes."""
        return self._family.is_binary

    @property
    def state_bytes(self) -> int:
        return 4 * BIN_BYTES * self.bins if self.ranks else 0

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
            rows = {name: outputs[name][used] for name in self.scorer.outputs}
            own.weight, own.sums["nobs"] = float(rows["weight"].sum()), rows["copies"].sum()
            self.add(own, rows)
        state.merge(own)

    def add(self, totals: Totals, rows: Outputs) -> None:
        """Fill in the totals of one batch."""
        eta, errors, y, weights = (rows[name] for name in ("fit", "residual", "observed", "weight"))
        totals.origin, totals.mean = float(y[0]), float(weights @ (y - y[0])) / totals.weight
        totals.spread = float(weights @ (y - totals.origin - totals.mean) ** 2)
        totals.sums.update(squares=weights @ errors**2, sizes=weights @ np.abs(errors))
        totals.sums["deviance"] = self._family.terms(eta, y, weights).deviance
        if self.ranks:
            shares = (y > 0) & (y < 1)
            entropy = -xlogy(y[shares], y[shares]) - xlog1py(1 - y[shares], -y[shares])
            hits = np.where(eta > self._family.link.predictor(0.5), y, 1 - y)
            totals.sums.update(entropy=weights[shares] @ entropy, hits=weights @ hits)
            totals.ranking.add(eta, weights * y, weights * (1 - y))

    def finish(self, totals: Totals) -> dict[str, float]:
        if not totals.weight:
            raise DataError("The data has no complete rows to evaluate the fit on.")
        warn_of_inestimable(totals.sums["inestimable"])
        if math.isnan(totals.sums["deviance"]):
            warn(f"Some predictions lie outside the range of the {self._family} family, so the deviance is undefined.")
        return {name: totals.sums[name] for name in ("nobs", "n_dropped", "deviance")} | self.metrics(totals)

    def metrics(self, totals: Totals) -> dict[str, float]:
        squares = totals.sums["squares"]
        errors = {"rmse": math.sqrt(squares / totals.weight), "mae": totals.sums["sizes"] / totals.weight}
        errors["r2"] = 1 - squares / totals.spread if totals.spread else math.nan
        return errors | (self.of_classes(totals) if self.ranks else {})

    def of_classes(self, totals: Totals) -> dict[str, float]:
        sums, weight = totals.sums, totals.weight
        found = {"log_loss": (sums["deviance"] / 2 + sums["entropy"]) / weight, "accuracy": sums["hits"] / weight}
        return found | (dict(zip(("auc", "auc_error"), totals.ranking.area(), strict=True)) if self.ranks else {})
