"""A dense check of a fit, in chunks, that shares no code with ooreg.

It takes one scoring step from the fit's own linear predictor, on columns of its own. The step stays where it is only if
that predictor lies in the model's space and is the optimum there. The same sums give the standard errors.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse, special

from bench import models
from bench.measure import AGREEMENT
from bench.models import Model

_CHUNK_ROWS = 1 << 13
_NULL_EIGENVALUE = 1e-13
"""As a share of the largest, in the Gram matrix of columns of unit length."""
_LEAST_WEIGHT = 1e-12
"""As a share of the mean. Separated rows have next to none, which would leave the step without a solution."""
_ERRORS_AGREEMENT = 1e-5
"""Standard errors may come from the weights before the last step, as R's do."""

# For each link, the mean and its derivative.
_LINKS = {
    "identity": lambda eta: (eta, np.ones_like(eta)),
    "log": lambda eta: (np.exp(eta), np.exp(eta)),
    "inverse": lambda eta: (1 / eta, -1 / eta**2),
    "logit": lambda eta: (special.expit(eta), special.expit(eta) * special.expit(-eta)),
    "probit": lambda eta: (special.ndtr(eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
    "cloglog": lambda eta: (-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))),
}
_VARIANCES = {
    "gaussian": np.ones_like,
    "poisson": lambda mean: mean,
    "quasipoisson": lambda mean: mean,
    "tweedie(1.5)": lambda mean: mean**1.5,
    "gamma": np.square,
}
# One less a probability, without the cancellation that would take away a badly predicted row's pull.
_COMPLEMENTS = {
    "logit": lambda eta: special.expit(-eta),
    "probit": lambda eta: special.ndtr(-eta),
    "cloglog": lambda eta: np.exp(-np.exp(eta)),
}


class _Chunk(NamedTuple):
    """Some rows of the columns. The plain slopes come last."""

    by_cell: Any
    dense: np.ndarray

    def times(self, matrix: np.ndarray) -> np.ndarray:
        product = self.by_cell @ matrix[: self.by_cell.shape[1]]
        product += self.dense @ matrix[self.by_cell.shape[1] :]
        return product

    def gram(self) -> np.ndarray:
        beside = self.by_cell.T @ self.dense
        return np.block([[(self.by_cell.T @ self.by_cell).toarray(), beside], [beside.T, self.dense.T @ self.dense]])


class _Columns:
    """The model's columns, with an indicator for every cell, so that many are redundant."""

    def __init__(self, model: Model, frame: Any, knots: dict[str, np.ndarray]) -> None:
        self._terms, self._knots, self._rows = model.terms, knots, len(frame)
        self._cells = {term.text: models.cells_of(term.factors, frame) for term in model.terms if term.factors}
        self._sizes = {text: cells.max() + 1 for text, cells in self._cells.items()}
        self._values = {term.column: frame[term.column].to_numpy(float) for term in model.terms if term.column}
        self._means = {name: self._values[name].mean() for name in model.slopes}

    def chunks(self) -> Iterator[tuple[slice, _Chunk]]:
        for start in range(0, self._rows, _CHUNK_ROWS):
            rows = slice(start, min(start + _CHUNK_ROWS, self._rows))
            ones, width = np.ones(rows.stop - start), 1
            places, entries, dense = [np.zeros(len(ones), int)], [ones], []
            for term in (term for term in self._terms if term.text not in self._means):
                curve = []
                if term.column:
                    curve = list(models.curve_of(term, self._values[term.column][rows], self._knots.get(term.text)).T)
                if not term.factors:
                    dense += curve
                    continue
                for values in (ones, *curve):
                    places.append(width + self._cells[term.text][rows])
                    entries.append(values)
                    width += self._sizes[term.text]
            dense += [self._values[name][rows] - mean for name, mean in self._means.items()]
            parts = np.transpose(entries).ravel(), np.transpose(places).ravel(), np.arange(len(ones) + 1) * len(places)
            yield rows, _Chunk(sparse.csr_array(parts, (len(ones), width)), np.reshape(dense, (-1, len(ones))).T)

    def whitening(self) -> np.ndarray:
        """A matrix that takes them to orthonormal columns, as many as their rank."""
        gram = sum(x.gram() for _, x in self.chunks())
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = values > _NULL_EIGENVALUE * values[-1]
        return np.ascontiguousarray(vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None])


def disagreement(fit: Any, model: Model, path: str, period: int | None = None) -> str:
    """What is wrong with the fit, or nothing. Where the files repeat their first `period` rows, those stand for all."""
    frame, knots = models.read(model, path)
    nobs, frame = len(frame), frame[frame.index < period] if period else frame
    copies, columns = nobs / len(frame), _Columns(model, frame, knots)
    whitening = columns.whitening()
    rank = whitening.shape[1]
    if (fit.nobs, fit.nobs - fit.df_resid) != (nobs, rank):
        return f"disagrees: {fit.nobs:,} rows of rank {fit.nobs - fit.df_resid}, against {nobs:,} of rank {rank}"

    with warnings.catch_warnings(action="ignore"):
        eta = np.asarray(fit.predict(pa.table(frame), **({"type": "link"} if model.family else {})))
    inverse_link, family = _LINKS[model.link or "identity"], model.family or "gaussian"
    mean, derivative = inverse_link(eta)
    prior = frame[model.weights].to_numpy(float) if model.weights else 1.0
    offset = np.log(frame[model.exposure].to_numpy(float)) if model.exposure else np.zeros(len(frame))
    y = model.y(frame)
    if family == "binomial":
        rest = _COMPLEMENTS[model.link or "logit"](eta)
        variance, residuals = mean * rest, y * rest - (1 - y) * mean
    else:
        variance, residuals = _VARIANCES[family](mean), y - mean
    precision = prior / np.maximum(variance, np.finfo(float).tiny ** 0.9)
    weights, scores = precision * derivative**2, precision * derivative * residuals
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())

    information, right = np.zeros((rank, rank)), np.zeros(rank)
    for rows, x in columns.chunks():
        roots = np.sqrt(weights[rows])
        dense = x.times(whitening)
        dense *= roots[:, None]
        information += dense.T @ dense
        right += (roots * (eta[rows] - offset[rows]) + scores[rows] / roots) @ dense
    slopes = slice(len(whitening) - len(model.slopes), None)
    coef, bread = whitening @ np.linalg.solve(information, right), np.linalg.solve(information, whitening[slopes].T)
    # For each row: its stepped predictor, then how far a unit of its score would move each slope.
    products = np.vstack([x.times(np.column_stack([coef, whitening @ bread])) for _, x in columns.chunks()])
    stepped, influence = inverse_link(products[:, 0] + offset)[0], products[:, 1:] * scores[:, None]

    if model.cluster:
        clusters = models.cells_of((model.cluster,), frame)
        variances = np.array([np.square(np.bincount(clusters, column)).sum() for column in influence.T])
        variances *= (clusters.max() + 1) / clusters.max()
    elif model.vcov:
        variances = np.square(influence).sum(axis=0) / copies
    else:
        dispersion = 1 if family in ("binomial", "poisson") else copies * (precision @ residuals**2) / (nobs - rank)
        variances = dispersion * np.diag(whitening[slopes] @ bread) / copies
    if model.vcov == "HC1":
        variances *= (nobs - 1 if model.cluster else nobs) / (nobs - rank)

    errors = np.sqrt(variances)
    sizes = np.abs(coef[slopes]) + np.sqrt(nobs) * errors  # A slope near zero is judged by its column's scale.
    for name, gaps, most in (
        ("fitted values", (stepped - mean) / np.abs(mean).max(), AGREEMENT),
        ("slopes", (fit.coef[model.slopes] - coef[slopes]) / sizes, AGREEMENT),
        ("standard errors", fit.se[model.slopes] / errors - 1, _ERRORS_AGREEMENT),
    ):
        if not (gap := np.abs(np.asarray(gaps)).max()) <= most:
            return f"disagrees by {gap:.0e} in its {name}"
    return ""
