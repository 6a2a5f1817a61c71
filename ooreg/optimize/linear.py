"""Choosing and running the solver of a linear model."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ooreg.errors import BudgetError, DataError
from ooreg.families.family import GAUSSIAN
from ooreg.optimize.cg import solve_cg
from ooreg.optimize.descent import descend
from ooreg.optimize.direct import factorise, solve_direct
from ooreg.optimize.objective import Objective, Outcome, Scales, check_constants
from ooreg.optimize.routes import (
    DEFAULT_STEPS,
    DEFAULT_TOL,
    DIRECT,
    UNCHECKED_RANK,
    direct_bytes,
    fits_directly,
    report,
)
from ooreg.optimize.solution import Solution
from ooreg.options import Options
from ooreg.passes.base import Data
from ooreg.passes.columns import ColumnPass

_TRIAL_STEPS = 300
_USUAL_STEPS = 15
_LEAST_WORTH_SAVING = 2e8


def solve_linear(data: Data, options: Options, *, has_factors: bool = False) -> Solution:
    """With factors, "auto" stays direct while it can, since their designs are often singular and only that aliases."""
    fits = fits_directly(data.shape, options)
    if fits and options.solver in ("auto", *DIRECT):
        data.reserve(direct_bytes(data.shape), keep=False)
        steps = 0 if has_factors or options.solver != "auto" or options.vcov is not None else _steps_worth_trying(data)
        if steps:
            data.reserve(8 * data.shape.slots, keep=True)
            with contextlib.suppress(DataError):  # A fault in the data itself comes up again below.
                if (solution := _Iteration(data, options).cg(steps)) is not None:
                    return solution
            data.reserve(direct_bytes(data.shape), keep=False)
        return solve_direct(data, options.solver, options.ridge)
    data.reserve(8 * data.shape.slots if options.vcov is None else direct_bytes(data.shape), keep=True)
    return _Iteration(data, options).solve()


def _steps_worth_trying(data: Data) -> int:
    """How many steps of CG cost as much as the direct solve, if that is more than CG usually needs; else 0."""
    shape = data.shape
    if not data.rereadable or not shape.sparse or not data.in_memory:
        return 0
    direct = (data.rows or 0) * shape.gram_row_cost + shape.slots**3 / 20
    steps = int(direct / ((data.rows or 0) * 1.2 * shape.row_values + 20 * shape.slots + 3e5))
    return steps if steps > _USUAL_STEPS and direct > _LEAST_WORTH_SAVING else 0


class _Iteration:
    """An iterative solve. If standard errors are wanted, the direct route's passes come first, and settle the rank."""

    def __init__(self, data: Data, options: Options) -> None:
        self._options, self._tol = options, options.tol or DEFAULT_TOL
        self._factored = None if options.vcov is None else factorise(data, "auto", options.ridge)
        sums = data.run(ColumnPass(data.shape))
        columns = data.columns()
        self._kept = np.ones(len(columns), bool) if self._factored is None else self._factored.factor.kept.copy()
        self._scales, varies = Scales.of(
            sums, columns.take(self._kept), options.ridge, settled=self._factored is not None
        )
        if self._factored is None:
            check_constants(data, sums, columns)
        self._kept[self._kept] = varies
        shift = sums.shift if self._factored is None else self._factored.factor.shift
        self._objective = Objective(data, GAUSSIAN, columns.take(self._kept), shift, options.ridge)
        self._start, self._total = self._objective.origin(shift[-1]), max(0.0, float(sums.squares[-1]))

    def solve(self) -> Solution:
        options, objective = self._options, self._objective
        if options.solver == "mm":
            steps = options.max_iter or DEFAULT_STEPS["mm"]
            return self._finish(
                descend("mm", objective, self._scales, objective.evaluate(self._start), options.tol, steps), "mm"
            )
        if options.solver in DIRECT:
            return self._sparse(options.solver)
        steps = options.max_iter or DEFAULT_STEPS["cg"]
        if options.solver == "auto" and objective.data.shape.sparse and steps > _TRIAL_STEPS:
            # CG is slow on long chains and meshes, which are just where a sparse factor stays small.
            if (solution := self.cg(_TRIAL_STEPS)) is not None:
                return solution
            with contextlib.suppress(BudgetError, DataError):
                return self._sparse("cholesky")
        return self._finish(self._run_cg(steps), "cg")

    def cg(self, steps: int) -> Solution | None:
        outcome = self._run_cg(steps)
        return self._finish(outcome, "cg") if outcome.converged else None

    def _run_cg(self, steps: int) -> Outcome:
        exact = None if self._factored is None else self._exact
        return solve_cg(self._objective, self._scales, self._start, self._tol, steps, exact)

    def _exact(self, gradient: np.ndarray) -> np.ndarray:
        assert self._factored is not None
        return self._factored.factor.solve(self._factored.factor.solve_transposed(gradient))

    def _sparse(self, solver: str) -> Solution:
        from ooreg.optimize.sparse_direct import solve_sparse

        outcome = solve_sparse(self._objective, self._scales, self._start, self._tol / 100, self._options.memory)
        return self._finish(outcome, solver)

    def _finish(self, outcome: Outcome, solver: str) -> Solution:
        objective, local = self._objective, outcome.local
        if self._factored is not None and outcome.converged and local.pearson < 1e-8 * self._total:
            # Standard errors need the residuals, and these are so small that the tolerance would show in them.
            local = objective.evaluate(local.position + self._exact(local.gradient))
        unchecked = self._factored is None and not objective.ridge and solver not in DIRECT
        solution = Solution(
            objective.estimate(local.position, self._kept),
            solver,
            local.pearson,
            self._total,
            converged=outcome.converged,
            history=tuple(outcome.history),
            condition=outcome.condition,
            notes=report(outcome, solver, objective, self._scales) + (UNCHECKED_RANK,) * unchecked,
        )
        if self._factored is None:
            return solution
        factor = self._factored.factor
        return replace(solution, factor=factor, moments=self._factored.moments, condition=factor.condition)
