"""The sparse factorisation of Z'WZ + diag(multipliers), where Z holds the indicators of several random effects.

Each effect's own block is diagonal. The one with most levels is eliminated by division, and so is each further one
that this leaves diagonal, as it does where factors are nested. What remains, the tail, goes to LAPACK if it fills in,
and otherwise to SuperLU in a minimum-degree order.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ooreg.errors import BudgetError
from ooreg.linalg.sparse_factor import factored, fill_is_within, most_entries, ordering
from ooreg.options import format_bytes

_SMALL_TAIL = 600
_DENSE_SHARE = 0.08
"""LAPACK is quicker than SuperLU once the factor has this share of the square's entries."""
_BLAS_SPEEDUP = 40
"""How many products BLAS makes in the time that a sparse multiplication takes for one."""
_CELLS_AT_A_TIME = 1 << 20
_COMPILED_PRODUCTS = 500_000
"""With fewer in each trial, SciPy has finished them all before a kernel has loaded."""


class Reduced(NamedTuple):
    """With A = Z'WZ + diag(multipliers), and B the effects' products with the other columns."""

    explained: np.ndarray
    """B' A^-1 B."""
    log_determinant: float
    """Of A, less that of the multipliers alone."""
    effects: Callable[[np.ndarray], list[np.ndarray]]
    """From v to A^-1 B v, by effect."""


@dataclass(frozen=True)
class Elimination:
    """Blocks are numbered in the order of their elimination, and the tail is the last."""

    stages: list[int]
    """The effects that are eliminated by division."""
    diagonals: list[np.ndarray]
    beside: list[dict[int, Any]]
    """For each stage, its CSR block with each later block."""
    right: list[np.ndarray]
    """B, by block."""
    tail: Any
    owners: np.ndarray
    levels: np.ndarray
    """The effect and the level at each place of the tail."""
    is_dense: bool

    @classmethod
    def of(
        cls, diagonals: list[np.ndarray], pairs: Mapping[tuple[int, int], Any], right: list[np.ndarray], memory: int
    ) -> Elimination:
        """`pairs` has the block of each two effects, the earlier one's levels being its rows."""

        def block(first: int, second: int) -> Any:
            if first == second:
                return sparse.diags_array(diagonals[first], format="csr")
            return pairs[first, second] if first < second else pairs[second, first].T.tocsr()

        by_size = sorted(range(len(diagonals)), key=lambda effect: -len(diagonals[effect]))
        stages = _stages(by_size, block)
        rest = [effect for effect in by_size if effect not in stages]
        beside = [{j: block(own, stages[j]) for j in range(k + 1, len(stages))} for k, own in enumerate(stages)]
        diagonal, blocks = [diagonals[effect] for effect in stages], [right[effect] for effect in stages]
        if not rest:
            return cls(stages, diagonal, beside, blocks, None, np.empty(0, int), np.empty(0, int), True)

        tail = sparse.block_array([[block(first, second) for second in rest] for first in rest], format="csr")
        links = [_side_by_side([block(own, other) for other in rest]) for own in stages]
        order = _tail_order(tail, links, memory)
        places = np.arange(tail.shape[0]) if order is None else order
        for own, link in zip(beside, links, strict=True):
            own[len(stages)] = link if order is None else link[:, order]
        blocks.append(np.vstack([right[effect] for effect in rest])[places])
        owners = np.concatenate([np.full(len(diagonals[effect]), effect) for effect in rest])[places]
        levels = np.concatenate([np.arange(len(diagonals[effect])) for effect in rest])[places]
        return cls(stages, diagonal, beside, blocks, tail[places][:, places], owners, levels, order is None)

    def reduce(self, multipliers: np.ndarray) -> Reduced | None:
        """None where rounding leaves the matrix without a factor."""
        count, right, beside = len(self.stages), list(self.right), [dict(own) for own in self.beside]
        pivots = [own + multipliers[effect] for own, effect in zip(self.diagonals, self.stages, strict=True)]
        explained, log_determinant = np.zeros((right[0].shape[1],) * 2), 0.0
        for k, effect in enumerate(self.stages):
            if not (pivots[k] > 0).all():
                return None
            log_determinant += float(np.log(pivots[k] / multipliers[effect]).sum())
            divided = right[k] / pivots[k][:, None]
            explained += right[k].T @ divided
            for j, link in beside[k].items():
                right[j] = right[j] - link.T @ divided
                if j < count:
                    shares = _over(link, pivots[k]).T.tocsr()
                    pivots[j] = pivots[j] - (shares @ link).diagonal()
                    beside[j] = {later: own - shares @ beside[k][later] for later, own in beside[j].items()}
        solved = np.empty((0, len(explained)))
        if self.tail is not None:
            links = [(own[count], pivot) for own, pivot in zip(beside, pivots, strict=True)]
            factor = _dense_solve if self.is_dense else _sparse_solve
            last, solved = factor(self.tail + sparse.diags_array(multipliers[self.owners]), links, right[count])
            if not (last > 0).all():
                return None
            log_determinant += float(np.log(last / multipliers[self.owners]).sum())
            explained += right[count].T @ solved

        def effects(weights: np.ndarray) -> list[np.ndarray]:
            values = {count: solved @ weights}
            for k in reversed(range(count)):
                values[k] = (right[k] @ weights - sum(link @ values[j] for j, link in beside[k].items())) / pivots[k]
            found = {effect: values[k] for k, effect in enumerate(self.stages)}
            for effect in np.unique(self.owners).tolist():
                is_own = self.owners == effect
                found[effect] = values[count][is_own][np.argsort(self.levels[is_own])]
            return [found[effect] for effect in sorted(found)]

        return Reduced((explained + explained.T) / 2, log_determinant, effects)


def _side_by_side(blocks: list[Any]) -> Any:
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


def _over(link: Any, divisors: np.ndarray) -> Any:
    """Each row over its divisor."""
    data = link.data / np.repeat(divisors, np.diff(link.indptr))
    return sparse.csr_array((data, link.indices, link.indptr), shape=link.shape)


def _stages(by_size: list[int], block: Callable[[int, int], Any]) -> list[int]:
    """An effect stays diagonal if no level of an earlier stage is tied to two of its levels."""
    stages, ties = by_size[:1], dict[tuple[int, int], Any]()
    for effect in by_size[1:]:
        for k, own in enumerate(stages):
            tie = _pattern(block(own, effect))
            for earlier in stages[:k]:
                tie = tie + ties[earlier, own].T @ ties[earlier, effect]
            if np.diff(tie.tocsr().indptr).max() > 1:
                break
            ties[own, effect] = tie
        else:
            stages.append(effect)
    return stages


def _pattern(matrix: Any) -> Any:
    return sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def _pieces(left: Any, link: Any) -> Iterator[Any]:
    """The product of two CSR arrays, a bounded number of its entries at a time."""
    work = np.minimum(_pattern(left) @ np.diff(link.indptr).astype(float), link.shape[1])
    cuts = np.flatnonzero(np.diff(np.cumsum(work) // _CELLS_AT_A_TIME)) + 1
    for start, stop in itertools.pairwise([0, *cuts.tolist(), left.shape[0]]):
        yield (left[start:stop] if len(cuts) else left) @ link


def _tail_order(tail: Any, links: Sequence[Any], memory: int) -> np.ndarray | None:
    """None if the tail is best held dense. It is refused if it fits neither way."""
    size = tail.shape[0]
    if size <= _SMALL_TAIL:
        return None
    fits_dense = 8 * size**2 <= memory
    most = min(most_entries(memory), int(_DENSE_SHARE * size**2)) if fits_dense else most_entries(memory)
    pattern = _pattern(tail) + sparse.eye_array(size, dtype=bool)
    link = sparse.vstack(list(map(_pattern, links)), format="csr")
    pieces, count = [], 0
    for piece in _pieces(link.T.tocsr(), link):
        pieces.append(piece)
        if (count := count + piece.nnz) > 2 * most:
            break
    else:
        pattern = (pattern + sparse.vstack(pieces)).astype(float).tocsr()
        order = ordering(pattern)
        if fill_is_within(pattern[order][:, order], most):
            return order
    if fits_dense:
        return None
    raise BudgetError(
        f"The random effects cross in too many ways: factoring the {size:,} levels beyond the largest factor's may "
        f"need {format_bytes(8 * size**2)}, more than their share ({format_bytes(memory)}) of the budget. Raise "
        "memory=, or absorb the factors, as in 'y ~ x | a + b'."
    )


Links = Sequence[tuple[Any, np.ndarray]]
"""For each stage, its block with the tail, and its pivots."""


def _dense_solve(tail: Any, links: Links, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pivots of what the stages leave of the tail, and its solution for `right`."""
    matrix, size = tail.toarray(order="C"), tail.shape[0]
    for link, pivots in links:
        _subtract_stage(matrix, link, pivots)
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
    return (np.zeros(size), right) if failed else (np.diag(lower) ** 2, lapack.dpotrs(lower, right, lower=1)[0])


def _subtract_stage(matrix: np.ndarray, link: Any, pivots: np.ndarray) -> None:
    """Take link' diag(pivots)^-1 link from the upper triangle."""
    counts, size = np.diff(link.indptr).astype(float), len(matrix)
    if _BLAS_SPEEDUP * (counts @ counts) >= len(counts) * size**2:
        scaled, step = _over(link, np.sqrt(pivots)), max(1, _CELLS_AT_A_TIME // size)
        for start in range(0, len(counts), step):
            blas.dsyrk(-1.0, scaled[start : start + step].toarray().T, 1.0, matrix.T, lower=1, overwrite_c=1)
    elif counts @ counts < _COMPILED_PRODUCTS:
        product = (_over(link, pivots).T @ link).tocoo()
        matrix[product.row, product.col] -= product.data
    else:
        from ooreg.linalg.table_kernels import subtract_outer

        subtract_outer(link.indptr, link.indices, link.data, pivots, matrix)


def _sparse_solve(tail: Any, links: Links, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for link, pivots in links:
        tail = tail - _over(link, pivots).T.tocsr() @ link
    try:
        factor = factored(tail.tocsc())
    except RuntimeError:  # SuperLU's way of reporting a pivot of zero.
        return np.zeros(len(right)), right
    return factor.U.diagonal(), factor.solve(right)
