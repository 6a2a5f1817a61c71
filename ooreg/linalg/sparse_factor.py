"""SuperLU for a sparse positive definite matrix, with the size of the factor known before it is made."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import spilu, splu

_FACTOR_ENTRY_BYTES = 48
"""SuperLU keeps both triangles, with indices and room to grow."""
_LEAST_FULL_ROW, _FULL_ROW = 16, 10
"""The AMD ordering's rule: a row with more entries than this times the root of the width is dense."""
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def ordering(matrix: Any) -> np.ndarray:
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


def most_entries(memory: int) -> int:
    return memory // _FACTOR_ENTRY_BYTES


def factor_fits(ordered: Any, memory: int) -> bool:
    return fill_is_within(ordered, most_entries(memory))


def fill_is_within(ordered: Any, most: int) -> bool:
    size = ordered.shape[0]
    if size * (size + 1) // 2 <= most:
        return True
    from ooreg.linalg.graph_kernels import count_fill

    return count_fill(ordered.indices, ordered.indptr, most) <= most


def factored(ordered: Any) -> Any:
    return splu(ordered, permc_spec="NATURAL", **_SYMMETRIC)
