"""Double-double arithmetic (about 32 digits), for residuals whose leading digits cancel.

The error-free sum is Knuth's and the product Dekker's. `longdouble` would be neither portable nor precise enough.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import Block, addresses, csr_parts
from ooreg.blocks.products import panels

_SPLITTER = 2.0**27 + 1
_MOST_PLAIN_CELLS = 2_000_000
_LANES = 64


class Exact(NamedTuple):
    """`high + low`, where `high` is that sum rounded."""

    high: Any
    low: Any

    @classmethod
    def of(cls, values: Any) -> Exact:
        return cls(values, np.zeros_like(values))

    def plus(self, other: Exact) -> Exact:
        high, error = _two_sum(self.high, other.high)
        return Exact(*_two_sum(high, error + (self.low + other.low)))

    def times(self, factor: Any) -> Exact:
        high, error = _two_product(self.high, factor)
        return Exact(*_two_sum(high, error + self.low * factor))

    def part(self, index: Any) -> Exact:
        return Exact(self.high[index], self.low[index])

    def total(self) -> Exact:
        """The sum along the last axis, in pairs."""
        high, low = self.high, self.low.sum(axis=-1)
        while high.shape[-1] > 1:
            half = high.shape[-1] // 2
            pairs, error = _two_sum(high[..., :half], high[..., half : 2 * half])
            high, low = np.concatenate([pairs, high[..., 2 * half :]], axis=-1), low + error.sum(axis=-1)
        return Exact(*_two_sum(high.sum(axis=-1), low))


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Any) -> tuple[Any, Any]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _two_product(a: Any, b: Any) -> tuple[Any, Any]:
    product, (a_high, a_low), (b_high, b_low) = a * b, _halves(a), _halves(b)
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def _is_plain(block: Block) -> bool:
    return not block.compiled and block.rows * block.slots <= _MOST_PLAIN_CELLS


def exact_times(block: Block, coef: Exact, *, plus_response: bool = False) -> Exact:
    """X b, unshifted, for `coef` by slot."""
    if _is_plain(block):
        parts = [coef.times(panel[:-1].T).total() for _, panel in panels(block)]
        product = Exact(*map(np.concatenate, zip(*parts, strict=True)))
        return product.plus(Exact.of(block.y)) if plus_response else product
    from ooreg.blocks import exact_kernels

    split = 1 + len(block.dense)
    high, low = np.full(block.rows, coef.high[0]), np.full(block.rows, coef.low[0])
    exact_kernels.add_dense_times(addresses(block.dense), *coef.part(slice(1, split)), high, low)
    if block.factors is not None:
        exact_kernels.add_factor_times(*block.factors.parts, *coef.part(slice(split, None)), high, low)
    elif block.sparse is not None:
        exact_kernels.add_sparse_times(*csr_parts(block.sparse), False, *coef.part(slice(split, None)), high, low)
    if plus_response:
        exact_kernels.add_dense_times(addresses([block.y]), np.ones(1), np.zeros(1), high, low)
    exact_kernels.normalise(high, low)
    return Exact(high, low)


def exactly_weighted(block: Block, vector: Exact) -> Exact:
    """W u."""
    if block.weights is None or _is_plain(block):
        return vector if block.weights is None else vector.times(block.weights)
    from ooreg.blocks import exact_kernels

    weighted = Exact(vector.high.copy(), vector.low.copy())
    exact_kernels.multiply(*addresses([block.weights])[0], *weighted)
    return weighted


def exact_transposed_times(block: Block, vector: Exact) -> Exact:
    """X'u, unshifted, by slot."""
    if _is_plain(block):
        result = Exact.of(np.zeros(block.slots))
        for rows, panel in panels(block):
            result = result.plus(vector.part(rows).times(panel[:-1]).total())
        return result
    from ooreg.blocks import exact_kernels

    split = 1 + len(block.dense)
    lanes, ones = Exact.of(np.zeros((split, _LANES))), np.ones(block.rows)
    exact_kernels.add_dense_transposed_times(addresses([ones], block.dense), *vector, *lanes)
    result = Exact.of(np.zeros(block.slots))
    result.high[:split], result.low[:split] = lanes.total()
    if block.factors is not None:
        exact_kernels.add_factor_transposed_times(*block.factors.parts, *vector, *result.part(slice(split, None)))
    elif block.sparse is not None:
        exact_kernels.add_sparse_times(*csr_parts(block.sparse), True, *vector, *result.part(slice(split, None)))
    return result
