"""The gradients of many models at once, each with its own coefficients and its own fold left out."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.families.family import GAUSSIAN, Family, RowTerms
from ooreg.linalg.gram import Gram
from ooreg.passes.base import Sums
from ooreg.passes.folds import WHOLE, training_weights
from ooreg.passes.gram import GramPass

ERRORS = 3
"""Sums for each model: the deviance of its own rows, then the deviance and the squared error of those left out."""
CHUNK_ROWS = 1 << 13
"""A family's temporaries for so many rows stay in the cache."""
_BATCH = 16
_FURTHEST_LOGIT = float(np.log(1e5 - 1))
"""As in cv.glmnet, a left-out row's probability is held within 1e-5 of 0 and 1, so no one row decides the penalty."""
_LEAST_CURVATURE = 0.05
"""Of Fisher's information, so that the Hessian stays positive."""


def chunk_of(block: Block, rows: slice) -> Block:
    """Views of some rows' vectors, without their columns."""
    weights, offset = (None if vector is None else vector[rows] for vector in (block.weights, block.offset))
    return Block((), None, block.y[rows], weights, offset, folds=tuple(codes[rows] for codes in block.folds))


def training_terms(family: Family, eta: np.ndarray, block: Block, fold: int, *, curved: bool) -> RowTerms:
    """The terms of the rows outside `fold`, and zeros in it. `eta` includes the offset.

    If `curved`, the information is the second derivative where that is positive: with Fisher's, a link that is not
    canonical would converge only linearly.
    """
    weights = training_weights(block, fold)
    if family == GAUSSIAN:  # In a fifth of the time that the general formulas take.
        gaps, weights = block.y - eta, np.ones(block.rows) if weights is None else weights
        return RowTerms(float((scores := gaps * weights) @ gaps), scores, weights)
    terms_at = _curved_terms if curved and not family.is_canonical else Family.terms
    terms = terms_at(family, eta, block.y, weights, compiled=True)
    if weights is not None and not np.isfinite(terms.deviance):
        if not weights.any():
            return RowTerms(0.0, weights, weights)
        eta = np.where(weights > 0, eta, eta[np.argmax(weights)])  # A row left out may have a mean out of range.
        terms = terms_at(family, eta, block.y, weights, compiled=True)
    return terms


def _curved_terms(
    family: Family, eta: np.ndarray, y: np.ndarray, weights: np.ndarray | None, *, compiled: bool
) -> RowTerms:
    terms, excess = family.terms_and_excess(eta, y, weights, compiled=compiled)
    with np.errstate(all="ignore"):
        return terms._replace(information=np.fmax(terms.information - excess, _LEAST_CURVATURE * terms.information))


def left_out_errors(family: Family, eta: np.ndarray, block: Block, fold: int) -> tuple[float, float]:
    """The deviance and the squared error of the rows in `fold`."""
    if fold == WHOLE or not len(rows := np.flatnonzero(block.folds[0] == fold)):
        return 0.0, 0.0
    eta, y, weights = eta[rows], block.y[rows], None if block.weights is None else block.weights[rows]
    with np.errstate(all="ignore"):
        squares = (y - family.link.mean(eta)) ** 2
        if family.link_name == "logit":
            eta = eta.clip(-_FURTHEST_LOGIT, _FURTHEST_LOGIT)
        return family.terms(eta, y, weights).deviance, float(squares.sum() if weights is None else weights @ squares)


@dataclass(frozen=True)
class PointsPass:
    """The state has a column for each model: X'score by slot, then the `ERRORS`."""

    family: Family
    coefs: Any
    """A CSR array with a row for each model, by slot."""
    folds: np.ndarray

    def __getstate__(self) -> dict[str, object]:
        return {"family": self.family, "coefs": self.coefs, "folds": self.folds}

    @property
    def state_bytes(self) -> int:
        return 8 * (self.coefs.shape[1] + ERRORS) * len(self.folds)

    @functools.cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For some models at a time: the slots that any uses, with the ones first, and their coefficients by slot."""
        parts = (self.coefs[first : first + _BATCH] for first in range(0, len(self.folds), _BATCH))
        used = ((part, np.union1d(0, part.indices)) for part in parts)
        return [(slots, np.ascontiguousarray(part[:, slots].toarray().T)) for part, slots in used]

    def start(self) -> Sums:
        return Sums(np.zeros((self.coefs.shape[1] + ERRORS, len(self.folds))))

    def update(self, state: Sums, block: Block) -> None:
        from ooreg.blocks import multiple_kernels

        split, matrix = 1 + len(block.dense), block.sparse
        places = np.full(self.coefs.shape[1], -1, np.int32)
        for number, (slots, coefs) in enumerate(self._batches):
            models, count = slice(number * _BATCH, (number + 1) * _BATCH), np.searchsorted(slots, split)
            places[slots] = np.arange(len(slots))
            for start in range(0, block.rows, CHUNK_ROWS):
                stop = start + CHUNK_ROWS
                chunk, dense = chunk_of(block, slice(start, stop)), block.dense_matrix(start, stop)
                with np.errstate(all="ignore"):
                    values = coefs[1:count].T @ (dense if count == split else dense[slots[1:count] - 1])
                    values += coefs[0][:, None]
                    if matrix is not None:
                        rows = matrix.data, matrix.indices, matrix.indptr[start : stop + 1]
                        multiple_kernels.add_times(*rows, places[split:], coefs, values)
                    self._to_scores(values, chunk, self.folds[models], state.values[-ERRORS:, models])
                    state.values[0, models] += values.sum(axis=1)
                    state.values[1:split, models] += dense @ values.T
                if matrix is not None:
                    multiple_kernels.add_transposed_times(*rows, values, models.start, state.values[split:])
            places[slots] = -1

    def _to_scores(self, values: np.ndarray, chunk: Block, folds: np.ndarray, errors: np.ndarray) -> None:
        """Replace each model's linear predictor by its scores, and add to its errors."""
        for eta, fold, own in zip(values, folds.tolist(), errors.T, strict=True):
            if chunk.offset is not None:
                eta += chunk.offset
            terms = training_terms(self.family, eta, chunk, fold, curved=False)
            own += terms.deviance, *left_out_errors(self.family, eta, chunk, fold)
            eta[:] = terms.score


@dataclass(frozen=True)
class HessianPass:
    """The Gram matrix in the weights of one model's second derivatives."""

    family: Family
    shape: Shape
    coef: np.ndarray
    fold: int

    @property
    def state_bytes(self) -> int:
        return GramPass(self.shape).state_bytes

    def start(self) -> Gram:
        return GramPass(self.shape).start()

    def update(self, state: Gram, block: Block) -> None:
        split = 1 + len(block.dense)
        with np.errstate(all="ignore"):
            eta = self.coef[1:split] @ block.dense_matrix() + self.coef[0]
            eta += 0.0 if block.sparse is None else block.sparse @ self.coef[split:]
            eta += 0.0 if block.offset is None else block.offset
        weights = training_terms(self.family, eta, block, self.fold, curved=True).information
        GramPass(self.shape).update(state, replace(block, weights=np.where(np.isfinite(weights), weights, 0.0)))
