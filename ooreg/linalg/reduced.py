"""The normal equations of absorbed effects, D'WD, and what is left of them once the largest factor is eliminated.

An *effect* is a column for each level of a factor: its indicator, or that times a variable for a varying slope.
With E for the eliminated effects' diagonal, B for their tables and C for the others' own products, S = C - B'E⁻¹B.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ooreg.linalg.tables import ENTRY_BYTES, LANES, add_times, add_transposed_times, is_full, lanes, reciprocal

T = TypeVar("T")

_LEAST_PIVOT = 1e-11
"""A slope of which its level's earlier effects leave a smaller share of the squares is aliased."""
_SLAB_ROWS = 1 << 14
"""So many rows of the tables stay in the cache between their two uses in a product."""
# A product is cut into parts for threads. Each part has a result of its own, which must be small beside its work.
_MOST_PARTS, _LEAST_PART_ENTRIES, _PART_ENTRIES_PER_LEVEL = 8, 1 << 19, 16
_COPIES = 4
"""Of the explicit S, while a part is added to it."""
_SLABS_AT_A_TIME, _DENSE_CELLS = 4, 1 << 20
_DENSE_GAIN, _BLAS_GAIN = 4, 10
"""How much quicker a multiplication is with one dense side than with none, and with two than with one."""


def in_threads(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    if min(threads, len(items)) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(threads, "ooreg") as pool:
        return list(pool.map(work, items))


@dataclass(frozen=True)
class Layout:
    """The effects of a model. The varying slopes come last."""

    sizes: tuple[int, ...]
    factors: tuple[str, ...]
    """The name of each one's factor."""
    slopes: int = 0

    @property
    def intercepts(self) -> range:
        return range(len(self.sizes) - self.slopes)

    @property
    def owners(self) -> list[int]:
        """For each varying slope, the first effect of its factor: its intercepts, if it has them."""
        return [self.factors.index(name) for name in self.factors[len(self.intercepts) :]]

    @property
    def order(self) -> list[int]:
        """Factor by factor, from the one with the most columns. It does not depend on the order in the formula."""
        columns = [size * self.factors.count(name) for size, name in zip(self.sizes, self.factors, strict=True)]
        return sorted(range(len(columns)), key=lambda effect: (-columns[effect], self.factors[effect]))


@dataclass(frozen=True)
class Products:
    """D'WD, with the effects of each factor made orthogonal within its levels."""

    diagonals: list[np.ndarray]
    """Zero for a level without rows, and for an aliased slope."""
    tables: dict[tuple[int, int], Any]
    """For each two effects of different factors, in the layout's order."""
    moves: list[tuple[int, int, np.ndarray]]
    """In turn: an effect, an earlier one, and the multiple of that which was subtracted from it in each level."""

    @classmethod
    def of(
        cls, layout: Layout, diagonals: list[np.ndarray], tables: dict[tuple[int, int], Any], floors: Sequence[Any]
    ) -> Products:
        """A slope is aliased where no more than its floor is left of its squares. The arguments are used up."""
        from scipy.sparse import diags_array

        moves, first = [], len(layout.intercepts)
        least = [np.maximum(_LEAST_PIVOT * own, floor) for own, floor in zip(diagonals[first:], floors, strict=True)]
        for earlier, effect in itertools.combinations(layout.order, 2):
            if layout.factors[earlier] != layout.factors[effect]:
                continue
            shared = tables.pop((earlier, effect)).diagonal()
            multiple = shared * reciprocal(diagonals[earlier])
            left = diagonals[effect] - multiple * shared
            diagonals[effect] = np.where(left > least[effect - first], left, 0.0)
            for row, column in list(tables):
                if row == effect and (earlier, column) in tables:
                    tables[row, column] = tables[row, column] - diags_array(multiple) @ tables[earlier, column]
                elif column == effect and (row, earlier) in tables:
                    tables[row, column] = tables[row, column] - tables[row, earlier] @ diags_array(multiple)
            moves.append((effect, earlier, multiple[:, None]))
        return cls(diagonals, tables, moves)

    def orthogonalise(self, sums: Sequence[np.ndarray]) -> None:
        """From D'WX for the effects as they were given, in place."""
        for effect, earlier, multiple in self.moves:
            sums[effect][:] -= multiple * sums[earlier]

    def restore(self, values: Sequence[np.ndarray]) -> None:
        """To coefficients of the effects as they were given, in place."""
        for effect, earlier, multiple in reversed(self.moves):
            values[earlier][:] -= multiple * values[effect]


class Reduced:
    """S, by its products with `LANES` vectors at a time. A vector holds the levels of the `rest` one after another."""

    def __init__(self, products: Products, eliminated: list[int], rest: list[int], threads: int) -> None:
        self.products, self.eliminated, self.rest, self._threads = products, eliminated, rest, threads
        bounds = np.cumsum([0, *(len(products.diagonals[effect]) for effect in rest)]).tolist()
        self.places = {effect: slice(*ends) for effect, ends in zip(rest, itertools.pairwise(bounds), strict=True)}
        self.diagonal = self.stacked(products.diagonals)
        self._inverses = {effect: reciprocal(products.diagonals[effect]) for effect in eliminated}
        self.entries = sum(table.nnz for (_, column), table in products.tables.items() if column in rest)
        height = len(products.diagonals[eliminated[0]])
        slabs = [slice(start, min(start + _SLAB_ROWS, height)) for start in range(0, height, _SLAB_ROWS)]
        worth = self.entries // max(_LEAST_PART_ENTRIES, _PART_ENTRIES_PER_LEVEL * len(self.diagonal))
        count = max(1, min(_MOST_PARTS, worth, len(slabs)))
        self._parts = [slabs[part::count] for part in range(count)]

    def stacked(self, by_effect: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([by_effect[0][:0], *(by_effect[effect] for effect in self.rest)])

    def times(self, x: np.ndarray, sums: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """S x; or, given D'Wy for each effect, S x plus the part of the rest's sums that the eliminated explain."""
        tables, result = self.products.tables, self.diagonal[:, None] * x
        for first, second in itertools.combinations(self.rest, 2):
            if (table := tables.get((first, second))) is not None:
                one, other, every = self.places[first], self.places[second], slice(0, table.shape[0])
                add_times(table, every, x[other], result[one])
                add_transposed_times(table, every, np.ones(every.stop), x[one], result[other])

        def through_eliminated(slabs: list[slice]) -> np.ndarray:
            part = lanes(len(x))
            for effect, rows, left in self._left(slabs, minus, sums):
                for other, places in self.places.items():
                    add_transposed_times(tables[effect, other], rows, self._inverses[effect][rows], left, part[places])
            return part

        minus = np.negative(x, out=lanes(len(x))) if x.any() else None
        return sum(in_threads(through_eliminated, self._parts, self._threads), result)

    def finish(self, x: np.ndarray, sums: Sequence[np.ndarray]) -> None:
        """Replace the sums by the coefficients of every effect, given those of the rest."""

        def substitute(slabs: list[slice]) -> None:
            for effect, rows, left in self._left(slabs, minus, sums):
                np.multiply(left, self._inverses[effect][rows, None], out=sums[effect][rows])

        minus = np.negative(x, out=lanes(len(x)))
        in_threads(substitute, self._parts, self._threads)
        for effect in set(range(len(sums))) - set(self.eliminated):
            sums[effect][:] = x[self.places[effect]] if effect in self.places else 0.0

    def _left(
        self, slabs: list[slice], minus: np.ndarray | None, sums: Sequence[np.ndarray] | None
    ) -> Iterable[tuple[int, slice, np.ndarray]]:
        """What the rest, at minus these values, leave of the eliminated effects' sums."""
        for effect, rows in itertools.product(self.eliminated, slabs):
            left = np.zeros((rows.stop - rows.start, LANES)) if sums is None else sums[effect][rows].copy()
            for other, places in self.places.items():
                if minus is not None:
                    add_times(self.products.tables[effect, other], rows, minus[places], left)
            yield effect, rows, left

    def explicit(self, most_work: float, memory: int) -> Any:
        """S as a sparse matrix; None if it takes more multiplications or memory than this.

        The last tables are often nearly full, as that of workers and years is. Those are multiplied as dense ones.
        """
        from scipy import sparse

        tables, most, first = self.products.tables, memory // (_COPIES * ENTRY_BYTES), self.eliminated[0]
        full = list(itertools.takewhile(lambda other: is_full(tables[first, other]), reversed(self.rest)))[::-1]
        thin, size = self.rest[: len(self.rest) - len(full)], len(self.diagonal)
        split, lengths = self.places[thin[-1]].stop if thin else 0, np.zeros(len(self._inverses[first]))
        for other in thin:
            lengths += np.diff(tables[first, other].indptr)
        work = np.cumsum(lengths**2 + (size - split) * (1 + lengths + (size - split) / _BLAS_GAIN) / _DENSE_GAIN)
        if work[-1] * len(self.eliminated) > most_work or max(lengths.max() ** 2, 2 * size * (size - split)) > most:
            return None

        def products(slab: tuple[int, tuple[int, int]]) -> tuple[Any, np.ndarray]:
            effect, rows = slab[0], slice(*slab[1])
            roots = np.sqrt(self._inverses[effect][rows])
            nothing = sparse.csr_array((len(roots), 0))
            part = sparse.hstack([nothing, *(tables[effect, other][rows] for other in thin)], format="csr")
            part.data *= np.repeat(roots, np.diff(part.indptr))
            dense = np.hstack([nothing.toarray(), *(tables[effect, other][rows].toarray() for other in full)])
            dense *= roots[:, None]
            return part.T.tocsr() @ part, np.vstack([part.T @ dense, dense.T @ dense])

        cuts = np.searchsorted(work, np.arange(0, work[-1], most / _SLABS_AT_A_TIME))
        cuts = np.unique([*cuts, *range(0, len(work), max(1, _DENSE_CELLS // (1 + size - split))), len(work)])
        slabs = list(itertools.product(self.eliminated, itertools.pairwise(cuts.tolist())))
        square, edge = sparse.csr_array((split, split)), np.zeros((size, size - split))
        for start in range(0, len(slabs), _SLABS_AT_A_TIME):
            squares, edges = zip(*in_threads(products, slabs[start:][:_SLABS_AT_A_TIME], self._threads), strict=True)
            square, edge = square + sum(squares[1:], squares[0]), sum(edges, edge)
            if square.nnz > most:
                return None
        explained = sparse.hstack([sparse.vstack([square, sparse.csr_array(edge[:split].T)]), sparse.csr_array(edge)])
        blocks = [[tables.get((row, column)) for column in self.rest] for row in self.rest]
        for place, effect in enumerate(self.rest):
            blocks[place][place] = sparse.diags_array(self.products.diagonals[effect] / 2)
        return (upper := sparse.block_array(blocks, format="csr")) + upper.T - explained
