"""Passes over the multinomial likelihood. Class 0 is the baseline, whose linear predictor is zero.

With probabilities p and weight w, a row has the deviance -2 w log p[y], the scores w ([k = y] - p[k]), and the
information w (diag(p) - p p') times x x'. That is summed over the pairs of classes, as
w p[k] p[l] (e_k - e_l)(e_k - e_l)', which has no cancellation where one class is all but certain.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.lapack import add_outer
from ooreg.blocks.products import add_transposed_times, panels, times, times_matrix
from ooreg.passes.base import Pass, S, States, Sums, Wrapping
from ooreg.passes.extremes import Extremes
from ooreg.passes.gram import GramPass
from ooreg.passes.likelihood import Likelihood

_CELLS_AT_A_TIME = 1 << 19
_LEAST_STACKED_ROWS = 256
_MOST_NARROW_COLUMNS = 16
"""Up to here, a kernel's product for each class is quicker than one product of matrices."""
_LEAST_STACKED_CLASSES, _MOST_STACKED_SLOTS, _STACKED_CELLS = 8, 20, 1 << 16
"""Within these, one Gram matrix of the columns times every probability is quicker than one for each pair of classes."""


def _is_narrow(block: Block) -> bool:
    has_csr = block.sparse is not None and block.factors is None
    return block.compiled and len(block.dense) <= _MOST_NARROW_COLUMNS and not has_csr


def _add_transposed(block: Block, lines: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    """Add X'u to a line of `out`, for each line u."""
    if _is_narrow(block):
        for line, sums in zip(lines, out, strict=True):
            add_transposed_times(block, line, shift, sums)
        return
    split = 1 + len(block.dense)
    out[:, 0] += lines.sum(axis=1)
    step = max(16, _CELLS_AT_A_TIME // split)
    for start in range(0, block.rows if split > 1 else 0, step):
        out[:, 1:split] += lines[:, start : start + step] @ (block.dense_matrix(start, start + step).T - shift)
    if block.sparse is not None:
        out[:, split:] += lines @ block.sparse


class ClassTerms(NamedTuple):
    block: Block
    deviance: float
    probabilities: np.ndarray
    scores: np.ndarray
    """For the classes but the baseline, with the weights."""


@dataclass(frozen=True)
class ClassPredictor:
    coef: np.ndarray
    """A line for each class but the baseline, by slot, for the dense columns less `shift`."""
    shift: np.ndarray
    classes: np.ndarray
    """The class of each code of the response."""

    def linear(self, block: Block) -> np.ndarray:
        """A line for each class."""
        eta = np.zeros((len(self.coef) + 1, block.rows))
        if _is_narrow(block):
            for line, coef in zip(eta[1:], self.coef, strict=True):
                line[:] = times(block, coef, self.shift)
        else:
            for rows, product in times_matrix(block, np.ascontiguousarray(self.coef.T), self.shift):
                eta[1:, rows] = product.T
        return eta

    def pieces(self, block: Block) -> Iterator[tuple[Block, np.ndarray]]:
        """Some rows at a time, each with where its own class stands in the flattened result of `linear`."""
        for part in block.pieces(_CELLS_AT_A_TIME // (len(self.coef) + 1)):
            yield part, self.classes.take(part.y.astype(np.intp)) * part.rows + np.arange(part.rows)

    def terms(self, block: Block) -> Iterator[ClassTerms]:
        for part, own in self.pieces(block):
            with np.errstate(all="ignore"):
                eta = self.linear(part)
                eta -= eta.max(axis=0)
                losses, probabilities = -eta.take(own), np.exp(eta, out=eta)
                sums = probabilities.sum(axis=0)
                losses += np.log(sums)
                probabilities /= sums
                scores = -probabilities
                scores.ravel()[own] += 1.0
                if part.weights is not None:
                    scores *= part.weights
                    losses *= part.weights
            yield ClassTerms(part, 2 * float(losses.sum()), probabilities, scores[1:])


def class_pairs(count: int, *, with_self: bool = False) -> list[tuple[int, int]]:
    return list((itertools.combinations_with_replacement if with_self else itertools.combinations)(range(count), 2))


@dataclass(frozen=True)
class ClassTotalsPass:
    """The weight of each code of the response."""

    count: int

    @property
    def state_bytes(self) -> int:
        return 8 * self.count

    def start(self) -> Sums:
        return Sums(np.zeros(self.count))

    def update(self, state: Sums, block: Block) -> None:
        state.values += np.bincount(block.y.astype(np.intp), block.weights, self.count)


@dataclass(frozen=True)
class ClassLikelihoodPass:
    """The deviance and its gradient; and, given the rows' shape, a Gram matrix for each pair of classes."""

    predictor: ClassPredictor
    shape: Shape | None

    @property
    def _count(self) -> int:
        return len(self.predictor.coef) + 1

    @property
    def _is_stacked(self) -> bool:
        is_narrow = self.shape is not None and self.shape.slots <= _MOST_STACKED_SLOTS
        return is_narrow and self._count >= _LEAST_STACKED_CLASSES

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [] if self.shape is None else class_pairs(self._count)

    @property
    def _gram(self) -> GramPass:
        return GramPass(self.shape or Shape(0, 0), shift=np.append(self.predictor.shift, 0.0))

    @property
    def state_bytes(self) -> int:
        return self.predictor.coef.nbytes + len(self._pairs) * self._gram.state_bytes * (2 if self._is_stacked else 1)

    def start(self) -> Likelihood:
        gradient = np.zeros(self.predictor.coef.shape)
        if self._is_stacked:
            return Likelihood(gradient, Sums(np.zeros((self._count * len(gradient[0]),) * 2)))
        return Likelihood(gradient, States([self._gram.start() for _ in self._pairs]))

    def update(self, state: Likelihood, block: Block) -> None:
        gram = self._gram
        for part, deviance, probabilities, scores in self.predictor.terms(block):
            state.add(deviance=deviance)
            if not math.isfinite(deviance) or state.gradient is None:
                return
            _add_transposed(part, scores, self.predictor.shift, state.gradient)
            if self._is_stacked:
                self._add_stacked(part, probabilities, state.moments.values)
                continue
            weighted = probabilities if part.weights is None else probabilities * part.weights
            for (first, second), sums in zip(self._pairs, state.moments.parts, strict=True):
                gram.update(sums, replace(part, weights=weighted[first] * probabilities[second]))

    def _add_stacked(self, block: Block, probabilities: np.ndarray, sums: np.ndarray) -> None:
        step = max(_LEAST_STACKED_ROWS, _STACKED_CELLS // len(sums))
        for rows, panel in panels(block, self._gram.shift, weighted=True):
            for start in range(0, rows.stop - rows.start, step):
                some = slice(start, start + step)
                stacked = np.multiply(probabilities[:, None, rows][..., some], panel[:-1, some], order="C")
                add_outer(stacked.reshape(len(sums), -1), sums)

    def pair_grams(self, state: Likelihood, slots: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each pair of classes, with its matrix for these slots. The state lets go of them on the way."""
        width = self.predictor.coef.shape[1]
        for first, second in self._pairs:
            if self._is_stacked:
                yield first, second, state.moments.values[np.ix_(first * width + slots, second * width + slots)]
            else:
                yield first, second, state.moments.parts.pop(0).symmetric(slots)


@dataclass(frozen=True)
class ClassCurvaturePass:
    """The information of a predictor, times a direction."""

    predictor: ClassPredictor
    direction: ClassPredictor

    @property
    def state_bytes(self) -> int:
        return self.direction.coef.nbytes

    def start(self) -> Sums:
        return Sums(np.zeros(self.direction.coef.shape))

    def update(self, state: Sums, block: Block) -> None:
        for part, _, probabilities, _ in self.predictor.terms(block):
            moves = self.direction.linear(part)
            moves -= np.einsum("ki,ki->i", probabilities, moves)
            moves *= probabilities if part.weights is None else probabilities * part.weights
            _add_transposed(part, moves[1:], self.direction.shift, state.values)


@dataclass(frozen=True)
class ClassRecessionPass:
    """How far a direction moves any row's own class ahead of another, and how far behind."""

    direction: ClassPredictor
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        for part, own in self.direction.pieces(block):
            moves = self.direction.linear(part)
            gains = moves.take(own) - moves
            state.helps, state.harms = max(state.helps, float(gains.max())), max(state.harms, float(-gains.min()))


@dataclass(frozen=True)
class ClassScoresPass:
    """Another pass for each class but the baseline, whose response is that class's scores.

    With `frequency` given, there is one for each pair of those classes instead, weighted by their scores' product.
    """

    predictor: ClassPredictor
    inner: Pass[Any]
    frequency: bool | None = None

    @property
    def _count(self) -> int:
        count = len(self.predictor.coef)
        return count if self.frequency is None else count * (count + 1) // 2

    @property
    def state_bytes(self) -> int:
        return self._count * self.inner.state_bytes

    def start(self) -> States:
        return States([self.inner.start() for _ in range(self._count)])

    def update(self, state: States, block: Block) -> None:
        for part, _, _, scores in self.predictor.terms(block):
            if self.frequency is None:
                blocks = (replace(part, y=line, weights=None) for line in scores)
            else:
                each = scores / part.weights if self.frequency else scores
                pairs = class_pairs(len(scores), with_self=True)
                blocks = (replace(part, weights=scores[first] * each[second]) for first, second in pairs)
            for sums, own in zip(state.parts, blocks, strict=True):
                self.inner.update(sums, own)


@dataclass(frozen=True)
class MixedColumnsPass(Wrapping[S]):
    """Another pass, over dense columns that are X times a matrix."""

    matrix: np.ndarray
    shift: np.ndarray

    def update(self, state: S, block: Block) -> None:
        for rows, product in times_matrix(block, self.matrix, self.shift):
            rest = replace(block, dense=[], sparse=None).take(np.arange(block.rows)[rows])
            self.inner.update(state, replace(rest, dense=np.ascontiguousarray(product.T)))
