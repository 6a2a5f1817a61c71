"""Intel MKL's sparse products, through sparse-dot-mkl, guarded against that package's habits."""

from __future__ import annotations

import ctypes
import functools
import importlib.metadata
import os
import re
from typing import Any

import numpy as np

from ooreg.blocks.block import csr_view
from ooreg.errors import import_extra


@functools.cache
def library() -> Any:
    """sparse_dot_mkl, which by itself does not find the MKL that pip put in a virtual environment."""
    try:
        files = importlib.metadata.files("mkl") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    found = [str(file.locate()) for file in files if re.match(r"(lib)?mkl_rt\.", file.name)]
    if found and "MKL_RT" not in os.environ:
        ctypes.CDLL(found[0])  # Once it is loaded, the package finds it by its bare name.
    return import_extra("sparse_dot_mkl", "mkl")


def times(matrix: Any, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """S v or S'v, on one thread, since passes bring their own."""
    if not matrix.nnz:  # The package returns the wrong shape for these.
        return np.zeros(matrix.shape[transposed])
    module = library()
    # The package recasts the arrays of the matrix that it is given, so it gets a wrapper of its own.
    indices, indptr = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    own = csr_view(matrix.data, indices, indptr, matrix.shape[1])
    previous = module.mkl_set_num_threads_local(1)
    try:
        vector = np.ascontiguousarray(vector)
        return module.dot_product_mkl(*((vector, own) if transposed else (own, vector))).ravel()
    finally:
        module.mkl_set_num_threads_local(previous)
