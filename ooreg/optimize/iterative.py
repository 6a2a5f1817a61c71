"""Least squares without a dense factorisation: conjugate gradient, majorise-minimise, or a sparse factorisation."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ooreg.errors import BudgetError, DataError
from ooreg.families.family import GAUSSIAN
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.cg import solve_cg
from ooreg.optimize.descent import descend
from ooreg.optimize.least_squares import DIRECT, factorise
from ooreg.optimize.objective import Objective
from ooreg.optimize.outcome import Outcome
from ooreg.optimize.solution import Solution
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.options import Options
from ooreg.passes.base import Rows
from ooreg.passes.columns import ColumnPass, ColumnSums

_TRIAL_STEPS = 300
_NEARLY_PERFECT = 1e-8
_SPARSE_TOL_SHARE = 0.01
"""With a factorisation, two more digits cost one more pass at most."""


def solve_iteratively(rows: Rows, penalty: Penalty, options: Options, within: int | None = None) -> Solution | None:
    """If standard errors are wanted, the direct route's passes come first, and settle the rank.

    Given `within`, the result is None unless CG converges in so many steps.
    """
    factorisation = None if options.vcov is None else factorise(rows, "auto", penalty)
    sums = rows.run(ColumnPass(rows.shape)) if factorisation is None else ColumnSums.of(factorisation.moments)
    objective = Objective.of(rows, GAUSSIAN, penalty, sums, factorisation.kept if factorisation else None)
    start, total = objective.origin(sums.shift[-1]), max(0.0, float(sums.squares[-1]))
    del sums  # Two vectors as long as the solver's own.
    tol, exact = options.tol or DEFAULT_TOL, factorisation.solve_normal if factorisation else None

    def by_cg(steps: int) -> tuple[Outcome, str]:
        return solve_cg(objective, start, tol, steps, exact), "cg"

    def by_sparse_factor(solver: str) -> tuple[Outcome, str]:
        from ooreg.optimize.sparse_direct import solve_sparse

        return solve_sparse(objective, start, _SPARSE_TOL_SHARE * tol), solver

    def solve(steps: int) -> tuple[Outcome, str]:
        if options.solver == "mm":
            return descend("mm", objective, objective.evaluate(start), options.tol, options.max_iter), "mm"
        if options.solver in DIRECT:
            return by_sparse_factor(options.solver)
        if options.solver == "auto" and rows.shape.sparse and steps > _TRIAL_STEPS:
            if (trial := by_cg(_TRIAL_STEPS))[0].converged:
                return trial
            # CG is slow on long chains and meshes, which are just where a sparse factor stays small.
            with contextlib.suppress(BudgetError, DataError):
                return by_sparse_factor("cholesky")
        return by_cg(steps)

    outcome, solver = by_cg(within) if within else solve(options.max_iter or DEFAULT_STEPS["cg"])
    if within and not outcome.converged:
        return None
    if exact and outcome.converged and outcome.end.pearson < _NEARLY_PERFECT * total:
        # Standard errors need the residuals, and these are so small that the tolerance would show in them.
        outcome = replace(outcome, end=objective.evaluate(outcome.end.position + exact(outcome.end.gradient)))
    return outcome.solution(objective, solver, factorisation, total)
