"""A sparse factorisation of a sparse Gram matrix, for designs too wide for a dense one.

One Gram pass, then gradient passes that refine the solution. The factor's size is counted before it is made.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ooreg.errors import BudgetError, DataError
from ooreg.linalg.sparse_factor import factor_fits, factored, ordering
from ooreg.optimize.objective import Objective
from ooreg.optimize.outcome import Outcome
from ooreg.options import format_bytes
from ooreg.passes.gram import GramPass

_LEAST_PIVOT = 1e-12
_MOST_STEPS = 10
_TABLE_SHARE, _STATE_SHARE = 12, 4
"""The parts of the budget for one task's sparse table and whole state, of which merging holds several."""


def solve_sparse(objective: Objective, start: np.ndarray, tol: float) -> Outcome:
    scales, memory = objective.scales, objective.rows.memory
    matrix = _normal_matrix(objective, memory)
    norms = np.sqrt(matrix.diagonal())
    order = ordering(matrix)
    matrix = (sparse.diags_array(1 / norms) @ matrix @ sparse.diags_array(1 / norms)).tocsr()[order][:, order].tocsc()
    if not factor_fits(matrix, memory // 2):
        raise BudgetError(
            f"The sparse factor of this design would not fit in memory={format_bytes(memory)!r}. "
            "Use solver='cg', or raise memory=."
        )
    try:
        factorisation = factored(matrix)
        pivot = float(factorisation.U.diagonal().min())
    except RuntimeError:
        pivot = 0.0
    if pivot < _LEAST_PIVOT:
        raise DataError(
            "The columns are collinear, which the sparse factorisation cannot alias. Use solver='cg' or a ridge."
        )
    here = objective.evaluate(start)
    history = [objective.progress(here)]
    while True:
        step = np.empty(len(order))
        step[order] = factorisation.solve((here.gradient / norms)[order])
        step /= norms
        converged = scales.norm(step) <= tol * scales.norm(here.position - start)
        if converged or len(history) > _MOST_STEPS:
            return Outcome(here, converged, history)
        here = objective.evaluate(here.position + step)
        history.append(objective.progress(here))


def _normal_matrix(objective: Objective, memory: int) -> Any:
    shape = objective.rows.shape
    step = GramPass(shape, memory // _TABLE_SHARE)
    if step.state_bytes > memory // _STATE_SHARE:
        raise BudgetError(f"The dense columns alone are too many for memory={format_bytes(memory)!r}. Use solver='cg'.")
    gram = objective.rows.run(step).shifted(np.append(objective.shift, 0.0))
    head, cross = np.triu(gram.head[:-1, :-1]), sparse.csr_array(gram.cross[:, :-1])
    whole = sparse.block_array([[head + np.triu(head, 1).T, cross.T], [cross, gram.table.matrix()]], format="csr")
    slots = objective.columns.slots
    return (whole[slots][:, slots] + sparse.diags_array(objective.penalty.diagonal(objective.columns))).tocsr()
