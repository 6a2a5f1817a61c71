"""How well a multinomial fit predicts some rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ooreg.blocks.block import Block
from ooreg.design.row_reader import Values
from ooreg.inference.metrics import MetricsPass, Totals
from ooreg.inference.rowwise import Outputs, Scorer
from ooreg.passes.multinomial import ClassPredictor


@dataclass(frozen=True)
class ClassLossScorer(Scorer):
    """Its `residual` is minus the log of the own class's probability, and `observed` says if that is the likeliest.

    `fit` is the last class's log-odds, and `is_last` whether that is the row's own.
    """

    predictor: ClassPredictor
    """Its `classes` are the response's codes that had rows."""

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*self.request.outputs, "is_last")

    def _lacks(self, text: str, values: Values) -> np.ndarray:
        if text != self.record.design.spec.formula.response:
            return super()._lacks(text, values)
        return (values.codes[text] >= 0) & ~np.isin(values.codes[text], self.predictor.classes)

    def _compute(self, block: Block) -> Outputs:
        eta, weights = self.predictor.linear(block), np.ones(block.rows) if block.weights is None else block.weights
        order = np.argsort(self.predictor.classes)
        own = order[np.searchsorted(self.predictor.classes[order], block.y)]
        return {
            "fit": eta[-1],
            "residual": logsumexp(eta - eta[own, np.arange(block.rows)], axis=0),
            "observed": eta.argmax(axis=0) == own,
            "weight": weights,
            "copies": weights if self.record.design.spec.frequency else weights > 0,
            "is_last": own == len(eta) - 1,
        }


@dataclass(frozen=True)
class ClassMetricsPass(MetricsPass):
    scorer: ClassLossScorer

    @property
    def ranks(self) -> bool:
        return len(self.scorer.predictor.classes) == 2

    def add(self, totals: Totals, rows: Outputs) -> None:
        weights = rows["weight"]
        totals.sums.update(deviance=2 * weights @ rows["residual"], hits=weights @ rows["observed"])
        if self.ranks:
            totals.ranking.add(rows["fit"], weights * rows["is_last"], weights * (1 - rows["is_last"]))

    def metrics(self, totals: Totals) -> dict[str, float]:
        return self.of_classes(totals)
