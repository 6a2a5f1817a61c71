"""A sparse factorisation of a sparse Gram matrix, for designs too wide for a dense one.

One Gram pass, then gradient passes that refine the solution. The factor's size is counted before it is made.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from ooreg.errors import BudgetError, DataError
from ooreg.linalg.graph_kernels import count_fill
from ooreg.optimize.objective import Objective
from ooreg.optimize.outcome import Outcome
from ooreg.options import format_bytes
from ooreg.passes.gram import GramPass

_FACTOR_ENTRY_BYTES = 48
"""SuperLU keeps both triangles, with indices and room to grow."""
_LEAST_PIVOT = 1e-12
_MOST_STEPS = 10
_TABLE_SHARE, _STATE_SHARE = 12, 4
"""The parts of the budget for one task's sparse table and whole state, of which merging holds several."""
_LEAST_FULL_ROW, _FULL_ROW = 16, 10
"""The AMD ordering's rule: a row with more entries than this times the root of the width is dense."""
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def solve_sparse(objective: Objective, start: np.ndarray, tol: float) -> Outcome:
    scales, memory = objective.scales, objective.rows.memory
    matrix = _normal_matrix(objective, memory)
    norms = np.sqrt(matrix.diagonal())
    order = _ordering(matrix)
    matrix = (sparse.diags_array(1 / norms) @ matrix @ sparse.diags_array(1 / norms)).tocsr()[order][:, order].tocsc()
    most = memory // (2 * _FACTOR_ENTRY_BYTES)
    if count_fill(matrix.indices, matrix.indptr, most) > most:
        raise BudgetError(
            f"The sparse factor of this design would not fit in memory={format_bytes(memory)!r}. "
            "Use solver='cg', or raise memory=."
        )
    try:
        factorisation = splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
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


def _ordering(matrix: Any) -> np.ndarray:
    """Minimum degree, with nearly full rows (the intercept's, for one) set last, where they cause no fill."""
    full = np.diff(matrix.indptr) > max(_LEAST_FULL_ROW, _FULL_ROW * math.sqrt(matrix.shape[0]))
    rest = np.flatnonzero(~full)
    if len(rest):
        # SciPy gives its ordering only with a factorisation, so ask for an incomplete one that drops everything.
        pattern = matrix[rest][:, rest].tocsc()
        pattern.data[:] = 1e-12
        pattern.setdiag(1.0)
        rest = rest[
            np.argsort(spilu(pattern, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c)
        ]
    return np.concatenate([rest, np.flatnonzero(full)])
