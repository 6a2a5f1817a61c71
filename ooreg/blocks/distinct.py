"""The distinct rows of a design, with sums over the rows that equal each: sufficient statistics where rows repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Engine, addresses
from ooreg.blocks.factors import Factors

_TRIAL_CELLS = 1 << 13
"""The table's first size. On reaching it, the table judges by the repeats so far whether to go on."""
_LEAST_REPEATS_SHARE = 0.25
_GROWTH = 4
_PLACES_PER_CELL = 4
"""A sparse index makes a second probe, and the mispredicted branch with it, rare."""
_NO_CODES = np.empty((0, 0), np.uint16)


@dataclass
class DistinctRows:
    """Gives each row a *cell*, shared by the rows whose columns, offset and absorbed levels have the very same bits.

    It can be the state of a pass, and always uses the compiled kernels:

        table = DistinctRows(limit=100_000)
        for block in blocks:
            table.add(block, [block.weights, block.weights * block.y])
        table = table.merge(table_of_later_rows)
        if not table.gave_up:
            weights, totals = table.sums()
            collapsed = replace(table.block(), y=totals / weights, weights=weights)

    Cells are numbered as they first appear. The table gives up, and then costs nothing more, if it would need over
    `limit` cells, if its first few thousand rows hardly repeat, or if the columns are a CSR matrix.
    """

    limit: int
    rows: int = 0
    count: int = 0
    """The number of cells."""
    gave_up: bool = False
    keys: Any = None
    """A row of 64-bit words for each cell, then room for more."""
    amounts: Any = None
    """For each cell and vector: the rounded sum, and the error of that."""
    layout: dict[str, Any] = field(default_factory=dict)
    """What the words of a key stand for."""
    _index: Any = field(default=None, compare=False)

    @staticmethod
    def cell_bytes(columns: int, factors: int, vectors: int) -> int:
        """The most memory that a cell takes, for so many numeric columns (with the offset), factors and sums."""
        return 8 * columns + 4 * factors + 8 + 16 * vectors + 8 * _PLACES_PER_CELL

    def add(
        self, block: Block, vectors: Sequence[np.ndarray | None] = (), *, by_response: bool = False
    ) -> np.ndarray | None:
        """Add each vector (None for ones) to the sums of its rows' cells. Returns those cells, or None on giving up.

        With `by_response`, the rows of a cell have the same `y` and `trials` too.
        """
        factors = block.factors
        if self.gave_up or (block.sparse is not None and factors is None):
            self._give_up()
            return None
        parts = {
            "dense": block.dense,
            "values": () if factors is None else factors.values,
            "effects": [codes.astype(np.float64) for codes in block.effects],
        }
        for name in ("offset", "y", "trials") if by_response else ("offset",):
            parts[name] = [] if getattr(block, name) is None else [getattr(block, name)]
        columns, codes = addresses(*parts.values()), _NO_CODES if factors is None else factors.codes
        if self.keys is None:
            self.layout = {"widths": [[name, len(part)] for name, part in parts.items()]}
            if factors is not None:
                self.layout |= {"entries": factors.entries, "terms": len(codes), "code type": codes.dtype.name}
            self.keys = np.empty((0, len(columns) + -(-len(codes) * codes.itemsize // 8)), np.uint64)
            self.amounts = np.zeros((0, len(vectors), 2))
        cells = self._find(columns, codes, block.rows, may_judge=True)
        self.rows += block.rows
        if cells is not None:
            ones = np.broadcast_to(1.0, block.rows)
            self._add(cells, [ones if vector is None else np.asarray(vector, np.float64) for vector in vectors])
        return cells

    def merge(self, other: DistinctRows) -> DistinctRows:
        if self.gave_up or other.gave_up:
            return self._give_up()
        if self.keys is None or other.keys is None:
            return other if self.keys is None else self
        cells = self._find(addresses(other.keys.T), _NO_CODES, other.count, may_judge=False)
        self.rows += other.rows
        if cells is not None:
            self._add(cells, other.amounts[: other.count, :, 0].T)
            self.amounts[cells, :, 1] += other.amounts[: other.count, :, 1]
        return self

    def sums(self) -> np.ndarray:
        """A row for each vector, with its sum in each cell."""
        rounded, errors = self.amounts[: self.count].T
        return np.ascontiguousarray(np.where(np.isfinite(rounded), rounded + errors, rounded))

    def block(self, engine: Engine = Engine.COMPILED) -> Block:
        """A row for each cell. It has no weights, and `y` is zero unless rows were told apart by it."""
        words, parts, start = self.keys[: self.count].T.copy(), {}, 0
        for name, width in self.layout["widths"]:
            parts[name], start = words[start : start + width].view(np.float64), start + width
        sparse = None
        if "entries" in self.layout:
            type_ = np.dtype(self.layout["code type"])
            places = (divmod(term * type_.itemsize, 8) for term in range(self.layout["terms"]))
            codes = np.array([(words[start + word] >> np.uint64(8 * byte)).astype(type_) for word, byte in places])
            sparse = Factors(codes, parts["values"], np.array(self.layout["entries"])).as_sparse()
        y, offset, trials = (next(iter(parts.get(name, ())), None) for name in ("y", "offset", "trials"))
        y, effects = np.zeros(self.count) if y is None else y, tuple(parts["effects"].astype(np.int32))
        return Block(parts["dense"], sparse, y, offset=offset, trials=trials, effects=effects, engine=engine)

    def _find(self, columns: np.ndarray, codes: np.ndarray, rows: int, *, may_judge: bool) -> np.ndarray | None:
        from ooreg.blocks.distinct_kernels import find_cells

        if self._index is None:
            self._resize(max(len(self.keys), min(self.limit, _TRIAL_CELLS)))
        cells, done = np.empty(rows, np.uint32), 0
        while True:
            done, self.count = find_cells(columns, codes, self.keys, self._index, self.count, done, cells)
            if done == rows:
                return cells
            if self.count >= self.limit or (may_judge and self._hardly_repeats(self.rows + done)):
                self._give_up()
                return None
            self._resize(min(self.limit, _GROWTH * self.count))

    def _hardly_repeats(self, rows: int) -> bool:
        """Among n rows drawn from `limit` equally likely cells, about n^2 / (2 limit) would repeat an earlier one."""
        return self.count == _TRIAL_CELLS and rows - self.count < _LEAST_REPEATS_SHARE * self.count**2 / 2 / self.limit

    def _resize(self, size: int) -> None:
        from ooreg.blocks.distinct_kernels import find_cells

        keys, amounts = self.keys[: self.count], self.amounts[: self.count]
        self.keys, self.amounts = np.zeros((size, keys.shape[1]), np.uint64), np.zeros((size, *amounts.shape[1:]))
        self.amounts[: self.count] = amounts
        self._index = np.zeros(1 << (_PLACES_PER_CELL * size - 1).bit_length(), np.uint32)
        find_cells(addresses(keys.T), _NO_CODES, self.keys, self._index, 0, 0, np.empty(self.count, np.uint32))

    def _add(self, cells: np.ndarray, vectors: Sequence[np.ndarray] | np.ndarray) -> None:
        from ooreg.blocks.distinct_kernels import add_to_cells

        if len(vectors) != self.amounts.shape[1] or any(len(vector) != len(cells) for vector in vectors):
            raise ValueError(f"{self.amounts.shape[1]} vectors of {len(cells):,} rows are expected.")
        add_to_cells(addresses(vectors), cells, self.amounts)

    def _give_up(self) -> DistinctRows:
        self.gave_up, self.count, self.keys, self.amounts, self._index = True, 0, None, None, None
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Without the spare room, or the index, which is rebuilt when it is needed."""
        used = {} if self.keys is None else {"keys": self.keys[: self.count], "amounts": self.amounts[: self.count]}
        return vars(self) | used | {"_index": None}
