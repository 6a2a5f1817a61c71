"""Factors behind SciPy's interface. Importing this loads `scipy.sparse`."""

from __future__ import annotations

import functools
from typing import Any

from scipy.sparse import csr_array

from ooreg.blocks.factors import Factors

_PARTS = ("data", "indices", "indptr")


@functools.cache
def _settings() -> dict[str, Any]:
    return {name: value for name, value in vars(csr_array((1, 1))).items() if name not in _PARTS}


class FactorArray(csr_array):
    """A CSR array that builds its three arrays when one is first read. The kernels read `factors` instead."""

    factors: Factors | None = None
    """SciPy gives its results the class of their operand. Those are ordinary CSR arrays, with no factors."""

    @classmethod
    def over(cls, factors: Factors) -> FactorArray:
        """SciPy's constructor would allocate and check an `indptr`, at every pass over a kept block."""
        array = cls.__new__(cls)
        array.__dict__.update(_settings(), _shape=(factors.rows, factors.width), factors=factors)
        return array

    def __getattr__(self, name: str) -> Any:
        if name not in _PARTS or self.factors is None:
            raise AttributeError(f"a CSR array has no attribute {name!r}")
        self.data, self.indices, self.indptr = self.factors.csr_parts()
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if self.factors is None or name not in _PARTS}
