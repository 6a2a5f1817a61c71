"""The BLAS and LAPACK routines that passes call, without the GIL. SciPy's Python wrappers hold it.

Matrices are NumPy's, row-major with contiguous rows, which Fortran sees transposed.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np


@functools.cache
def _routine(name: str) -> tuple[Any, Any]:
    """The function, and the integer type that this build of SciPy passes to it."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    api = ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))(pointer(capsule, signature))
    return function, ctypes.c_int64 if b"int64" in signature or b"long" in signature else ctypes.c_int


def _call(name: str, *arguments: Any) -> None:
    """Pass each argument by reference; a matrix is followed by its leading dimension."""
    function, integer = _routine(name)
    references: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            references.append(argument.ctypes.data)
            if argument.ndim == 2:
                references.append(ctypes.byref(integer(max(argument.strides[0] // 8, argument.shape[1]))))
        elif isinstance(argument, bytes):
            references.append(argument)
        else:
            references.append(
                ctypes.byref(ctypes.c_double(argument) if isinstance(argument, float) else integer(argument))
            )
    function(*references)


def add_outer(panel: np.ndarray, gram: np.ndarray) -> None:
    """Add `panel @ panel.T` to the upper triangle of `gram`, in place."""
    _call("dsyrk", b"L", b"T", len(panel), panel.shape[1], 1.0, panel, 1.0, gram)


def fold_panel(lower: np.ndarray, panel: np.ndarray, *, triangular: bool = False) -> None:
    """Householder update of `lower`, the transposed R factor, so that it covers the rows `panel.T` too.

    The panel is overwritten. `triangular` says that it is another such factor, perhaps less some of its columns.
    """
    width, rows = panel.shape
    step = min(width, 4 if width <= 64 else 16 if width <= 256 else 32)
    reflectors, work = np.empty((width, step)), np.empty(width * step)
    _call("dtpqrt", rows, width, width if triangular else 0, step, lower, panel, reflectors, work, 0)
