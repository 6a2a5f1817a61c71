"""Rows with several responses, as the rows of one: the others are left out, or stand among the dense columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ooreg.blocks.block import Block, Shape
from ooreg.blocks.columns import Columns
from ooreg.blocks.lapack import fold_panel
from ooreg.linalg.gram import Gram
from ooreg.linalg.triangle import Triangle
from ooreg.passes.base import Derived, Pass, Rows, S, Wrapping


@dataclass(frozen=True)
class ResponsesPass(Wrapping[S]):
    """Another pass, whose y is the response at `first`. The next ones, up to `stop`, follow the dense columns."""

    first: int
    stop: int

    def update(self, state: S, block: Block) -> None:
        y, *others = (block.y, *block.responses)[self.first : self.stop]
        block = replace(block, y=y, dense=[*block.dense, *others] if others else block.dense, responses=())
        self.inner.update(state, block if block.compiled else replace(block, dense=block.dense_matrix()))


def joint_shape(shape: Shape, responses: int) -> Shape:
    return replace(shape, dense=shape.dense + responses - 1)


class WithResponses(Derived):
    """The rows that a `ResponsesPass` sees. The further responses are the last of their columns."""

    def __init__(self, source: Rows, first: int, stop: int) -> None:
        super().__init__(source)
        self.shape, self._span = joint_shape(source.shape, stop - first), (first, stop)

    def run(self, step: Pass[S]) -> S:
        return self.source.run(ResponsesPass(step, *self._span))

    def columns(self) -> Columns:
        own, dense = self.source.columns(), self.source.shape.dense
        added = self.shape.dense - dense
        slots = np.append(np.where(own.slots > dense, own.slots + added, own.slots), 1 + dense + np.arange(added))
        single, indicators = (np.pad(flags, (0, added)) for flags in (own.single, own.indicators))
        return Columns(slots, own.intercept, single, indicators, lambda: [*own.names(), *["A response"] * added])


def _places(joint: Shape, dense: int, response: int) -> np.ndarray:
    """Where 1, the first dense columns and a response stand in [1, dense, y]. The response 0 is y."""
    return np.append(np.arange(1 + dense), dense + response if response else joint.dense + 1)


def gram_of_response(joint: Gram, dense: int, response: int) -> Gram:
    """It shares the joint table."""
    places = _places(joint.shape, dense, response)
    return Gram(joint.shift[places[1:] - 1], joint.head[np.ix_(places, places)], joint.cross[:, places], joint.table)


def triangle_of_response(joint: Triangle, dense: int, response: int) -> Triangle:
    places, split = _places(joint.shape, dense, response), 1 + joint.shape.dense
    rows = np.vstack([joint.lower[: 1 + dense], joint.lower[split:-1], joint.lower[places[-1] if response else -1]])
    fold_panel(lower := np.zeros((len(rows), len(rows))), rows)
    return replace(joint, shift=joint.shift[places[1:] - 1], lower=lower)
