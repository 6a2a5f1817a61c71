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
from ooreg.optimize.objective import Objective, Outcome, Scales
from ooreg.options import format_bytes
from ooreg.passes.gram import GramPass

_FACTOR_ENTRY_BYTES = 48
"""SuperLU keeps both triangles, with indices and room to grow."""
_LEAST_PIVOT = 1e-12
_MOST_STEPS = 10
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def solve_sparse(objective: Objective, scales: Scales, start: np.ndarray, tol: float, memory: int) -> Outcome:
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
        factor = splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
        pivot = float(factor.U.diagonal().min())
    except RuntimeError:
        pivot = 0.0
    if pivot < _LEAST_PIVOT:
        raise DataError(
            "The columns are collinear, which the sparse factorisation cannot alias. Use solver='cg' or a ridge."
        )
    local = objective.evaluate(start)
    history = [(local.value, scales.gradient_norm(local.gradient))]
    while True:
        step = np.empty(len(order))
        step[order] = factor.solve((local.gradient / norms)[order])
        step /= norms
        converged = scales.norm(step) <= tol * scales.norm(local.position - start)
        if converged or len(history) > _MOST_STEPS:
            return Outcome(local, converged, history)
        local = objective.evaluate(local.position + step)
        history.append((local.value, scales.gradient_norm(local.gradient)))


def _normal_matrix(objective: Objective, memory: int) -> Any:
    shape = objective.data.shape
    step = GramPass(shape, memory // 12)
    if step.state_bytes > memory // 4:
        raise BudgetError(f"The dense columns alone are too many for memory={format_bytes(memory)!r}. Use solver='cg'.")
    gram = objective.data.run(step).shifted(np.append(objective.shift, 0.0))
    head, cross = np.triu(gram.head[:-1, :-1]), sparse.csr_array(gram.cross[:, :-1])
    whole = sparse.block_array([[head + np.triu(head, 1).T, cross.T], [cross, gram.table.matrix()]], format="csr")
    slots = objective.columns.slots
    return (whole[slots][:, slots] + sparse.diags_array(objective.penalties)).tocsr()


def _ordering(matrix: Any) -> np.ndarray:
    """Minimum degree, with nearly full rows (the intercept's, for one) set last, where they cause no fill."""
    full = np.diff(matrix.indptr) > max(16, 10 * math.sqrt(matrix.shape[0]))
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
