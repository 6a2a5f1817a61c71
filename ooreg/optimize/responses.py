"""Least squares for several responses, from one Gram pass and one factorisation; or from one TSQR pass.

Each response is solved by the ordinary routes, on rows that answer those two passes from joint ones. So each buys only
the digits that it lacks itself.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.linalg.cholesky import centred
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.gram import Gram
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.least_squares import factorise, solve_direct, solve_factorised
from ooreg.optimize.solution import Solution
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.gram import GramPass
from ooreg.passes.responses import gram_of_response, triangle_of_response
from ooreg.passes.tsqr import TrianglePass


class JointMoments:
    """The moments of each response. They are summed in bundles, since those between responses are not needed."""

    def __init__(self, shapes: Sequence[Shape], bundle: int, run: Callable[[Sequence[Pass[Any]]], list[Any]]) -> None:
        """Each bundle has its joint shape. `run` makes a pass over each of them, in one read."""
        self._shapes, self._bundle, self._run = shapes, bundle, run

    @functools.cached_property
    def _grams(self) -> list[Gram]:
        return self._run(list(map(GramPass, self._shapes)))

    @functools.cached_property
    def _triangles(self) -> list[Any]:
        with np.errstate(all="ignore"):
            means = [gram.means() for gram in vars(self).get("_grams", ())]
        shifts = [own if np.isfinite(own).all() else None for own in means] or [None] * len(self._shapes)
        return self._run(list(map(TrianglePass, self._shapes, shifts)))

    def state(self, step: Pass[Any], shape: Shape, response: int) -> Any:
        """What this pass would give on one response's rows, which have this shape; None if it is of another kind."""
        bundle, place = divmod(response, self._bundle)
        if isinstance(step, GramPass) and (step.shape, step.sparse_budget) == (shape, None) and step.shift is None:
            return gram_of_response(self._grams[bundle], shape.dense, place)
        if isinstance(step, TrianglePass) and step.shape == shape:
            return triangle_of_response(self._triangles[bundle], shape.dense, place)
        return None


class SharingRows(Derived):
    """The rows of one response."""

    def __init__(self, source: Rows, joint: JointMoments, response: int) -> None:
        super().__init__(source)
        self._joint, self._response = joint, response

    def run(self, step: Pass[S]) -> S:
        state = self._joint.state(step, self.shape, self._response)
        return self.source.run(step) if state is None else state


class SharedSolver:
    """It keeps the first response's factorisation, if that is of a Gram matrix."""

    def __init__(self, first: Rows, solver: str, penalty: Penalty) -> None:
        self._solver, self._penalty, self._first = solver, penalty, factorise(first, solver, penalty)

    def solve(self, rows: Rows, response: int) -> Solution:
        if not response:
            return solve_factorised(rows, self._first, self._solver)
        if not self._first.squared:
            return solve_direct(rows, self._solver, self._penalty)
        return solve_factorised(rows, _for_response(self._first, rows.run(GramPass(rows.shape))), self._solver)


def _for_response(first: Factorisation, summed: Gram) -> Factorisation:
    gram, inflation = centred(summed, first.columns)
    z, squares = first.solve_transposed(gram.with_response()[first.columns.slots]), max(0.0, float(gram.head[-1, -1]))
    # The columns' shift stays the first's to the last bit, though another bundle has summed them.
    shift = np.append(first.shift[:-1], gram.shift[-1])
    return replace(
        first,
        moments=summed,
        shift=shift,
        z=z,
        residual=max(0.0, squares - z @ z),
        y_norm=math.sqrt(squares),
        inflation=max(first.inflation, inflation),
        known_inverse=first.inverse,
    )
