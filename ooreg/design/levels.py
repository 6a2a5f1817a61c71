"""The levels of a factor: finding them in the whole data, ordering them, and turning values into codes."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.design.functions import arguments_of, constant, function_name, is_factor_call, operands
from ooreg.design.syntax import Node
from ooreg.errors import BudgetError, DataError, FormulaError
from ooreg.options import format_bytes
from ooreg.sources.values import as_labels, as_numbers

MISSING, UNKNOWN = -1, -2
_MOST_REHASHED = 20_000
_TYPE_NAMES = {"bool": "true/false values", "large_string": "text", "int64": "numbers", "double": "numbers"}


@dataclass(frozen=True)
class Levels:
    values: pa.Array
    declared: pa.Array | None = None
    """The order that the formula or the source gave, levels without rows included. Otherwise they are sorted."""

    def __len__(self) -> int:
        return len(self.values)

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values, "declared": self.declared}

    @functools.cached_property
    def labels(self) -> list[str]:
        return [label_of(value) for value in self.values.to_pylist()]

    @functools.cached_property
    def _table(self) -> tuple[int, np.ndarray] | None:
        """For integer levels that lie close together: the least, and the code of each integer from there."""
        if self.values.type != pa.int64() or not len(self):
            return None
        values = self.values.to_numpy()
        least, span = int(values.min()), int(values.max()) - int(values.min()) + 1
        if span > 8 * len(values) + 4096:
            return None
        table = np.full(span + 1, UNKNOWN, np.int32)
        table[values - least] = np.arange(len(values))
        return least, table

    @functools.cached_property
    def _index(self) -> Any:
        """Arrow would build its hash table anew for every batch; pandas keeps one."""
        import pandas as pd

        values = self.values.to_numpy(zero_copy_only=False)
        index = pd.Index(values, dtype=values.dtype)
        index.get_indexer(index[:1])  # Builds the table now, before other threads can see the index.
        return index

    def find(self, labels: pa.Array) -> np.ndarray:
        """The code of each value (as `as_labels` gives them), or MISSING or UNKNOWN."""
        if labels.null_count == len(labels):
            return np.full(len(labels), MISSING, np.int32)
        if self._table is not None and labels.type == pa.int64():
            least, table = self._table
            places = ((labels.fill_null(0) if labels.null_count else labels).to_numpy() - least).view(np.uint64)
            codes = table[np.minimum(places, len(table) - 1).view(np.int64)]
        elif _TYPE_NAMES[str(labels.type)] != _TYPE_NAMES.get(str(self.values.type)):
            codes = np.full(len(labels), UNKNOWN, np.int32)
        elif len(self) > _MOST_REHASHED:
            import pandas as pd

            filled = labels.fill_null(labels.drop_null()[0]).to_numpy(zero_copy_only=False)
            codes = self._index.get_indexer(pd.Index(filled, dtype=filled.dtype)).astype(np.int32)
            codes[codes < 0] = UNKNOWN
        else:
            codes = pc.index_in(*_alike([labels, self.values])).fill_null(UNKNOWN).to_numpy()
        return np.where(labels.is_null().to_numpy(zero_copy_only=False), MISSING, codes) if labels.null_count else codes


_FALSE_TRUE = pa.Array.from_buffers(pa.bool_(), 2, [None, pa.py_buffer(b"\x02")])
BOOLEAN_LEVELS = Levels(_FALSE_TRUE, _FALSE_TRUE)


def label_of(value: Any) -> str:
    """A whole number has one name, whether it is stored as an integer or a float."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else str(value)


def _alike(arrays: list[pa.Array]) -> list[pa.Array]:
    mixed = len({array.type for array in arrays}) > 1
    return [array.cast(pa.float64(), safe=False) for array in arrays] if mixed else arrays


def _indices(array: pa.DictionaryArray) -> np.ndarray:
    """Positions in the dictionary; one past its end where the value is null."""
    if array.null_count:
        return array.indices.cast(pa.int64()).fill_null(len(array.dictionary)).to_numpy()
    return array.indices.to_numpy()


def _common_start(dictionary: pa.Array, earlier: pa.Array | None) -> int:
    """The length of `earlier` if the dictionary only adds to it, as it does within a row group of many values."""
    return len(earlier) if earlier is not None and dictionary[: len(earlier)].equals(earlier) else 0


class Coder:
    """Codes for successive batches. A row group's batches share one dictionary, which is looked up once."""

    def __init__(self, levels: Levels, name: str) -> None:
        self._levels, self._name = levels, name
        self._dictionary: pa.Array | None = None
        self._mapping = np.empty(0, np.int32)

    def codes(self, array: pa.Array, origin: str) -> np.ndarray:
        if pa.types.is_boolean(array.type) and self._levels is BOOLEAN_LEVELS:
            return np.nan_to_num(as_numbers(array), nan=MISSING).astype(np.int32)
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type) or pa.types.is_float32(array.type):
            array = array.dictionary_encode()  # Their labels are costly, so make each once.
        if not pa.types.is_dictionary(array.type):
            return self._levels.find(as_labels(array, self._name, origin))
        known = _common_start(array.dictionary, self._dictionary)
        if not known or known < len(array.dictionary):
            self._dictionary = pa.concat_arrays([array.dictionary])
            found = self._levels.find(as_labels(self._dictionary[known:], self._name, origin))
            self._mapping = np.concatenate([self._mapping[:known], found, [MISSING]]).astype(np.int32)
        return self._mapping.take(_indices(array))


@dataclass
class LevelSet:
    """The values of one factor that have been seen so far."""

    name: str
    memory: int
    parts: list[pa.Array] = field(default_factory=list)
    origin: str = ""
    order: pa.Array | None = None
    """The order that every batch so far has declared."""
    agreed: bool = True
    _unseen: tuple[pa.Array, np.ndarray] | None = field(default=None, compare=False)

    def add(self, array: pa.Array, origin: str) -> None:
        if array.null_count == len(array):
            return
        order = None
        if pa.types.is_dictionary(array.type):
            earlier, flags = self._unseen or (None, np.empty(0, bool))
            # An order that grows is another order.
            known = (
                _common_start(array.dictionary, earlier)
                if not array.type.ordered or len(flags) == len(array.dictionary)
                else 0
            )
            if self._unseen is None or not known or known < len(array.dictionary):
                added = np.ones(len(array.dictionary) - known, bool)
                self._unseen = pa.concat_arrays([array.dictionary]), np.concatenate([flags[:known], added])
            dictionary, unseen = self._unseen
            if not unseen.any():
                return
            new = unseen & (np.bincount(_indices(array).astype(np.intp), minlength=len(unseen))[: len(unseen)] > 0)
            unseen &= ~new
            order = as_labels(dictionary, self.name, origin) if array.type.ordered else None
            is_view = dictionary.type == pa.string_view()  # As from Polars. Arrow cannot filter it.
            array = (dictionary.cast(pa.large_string()) if is_view else dictionary).filter(new)
        else:
            array = (
                _distinct(array) if pa.types.is_primitive(array.type) else as_labels(array, self.name, origin).unique()
            )
        values = as_labels(array, self.name, origin).drop_null()
        if len(values):
            self.merge(LevelSet(self.name, self.memory, [values], origin, order, order is not None))

    def merge(self, other: LevelSet) -> LevelSet:
        if not other.parts:
            return self
        if not self.parts:
            self.origin, self.order = other.origin, other.order
        else:
            kinds = [_TYPE_NAMES[str(side.parts[0].type)] for side in (self, other)]
            if kinds[0] != kinds[1]:
                raise DataError(
                    f"{self.name!r} holds {kinds[1]} in {other.origin}, such as {other.parts[0][0].as_py()!r}, "
                    f"but {kinds[0]} in {self.origin}. Give it one type."
                )
        self.agreed = self.agreed and other.agreed and self.order is not None and self.order.equals(other.order)
        self.parts += other.parts
        if len(self.parts) > 256 or sum(map(len, self.parts)) > 4 * len(self.parts[0]) + (1 << 18):
            self._join()
        return self

    def _join(self) -> None:
        self.parts = [_distinct(pa.concat_arrays(_alike(self.parts)))]
        if 4 * self.parts[0].nbytes > max(self.memory, 1 << 26):
            raise BudgetError(
                f"{self.name!r} has over {len(self.parts[0]):,} levels, "
                f"too many for memory={format_bytes(self.memory)!r}. "
                "If it identifies rows, leave it out; otherwise raise memory=."
            )

    def levels(self) -> Levels:
        if not self.parts:
            raise DataError(f"There are no complete rows: {self.name!r} has no value in any row.")
        self._join()
        (values,) = self.parts
        if self.agreed and self.order is not None:
            return Levels(pc.unique(self.order.filter(pc.is_in(self.order, values))), self.order)
        return Levels(_narrowed(values.sort()))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_unseen": None}


def _distinct(array: pa.Array) -> pa.Array:
    """The different values. Integers that lie close together are ticked off, which is far quicker than hashing."""
    if pa.types.is_signed_integer(array.type) and not array.null_count:
        values = array.to_numpy().astype(np.int64, copy=False)
        least, span = int(values.min()), int(values.max()) - int(values.min()) + 1
        if span <= 32 * len(values):
            seen = np.zeros(span, bool)
            seen[values - least] = True
            return pa.array(np.flatnonzero(seen) + least)
    return (array.cast(pa.float32()) if pa.types.is_float16(array.type) else array).unique()


def _narrowed(values: pa.Array) -> pa.Array:
    if values.type == pa.float64():
        numbers = values.to_numpy()
        if (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all():
            return values.cast(pa.int64())
    return values


def pooled_levels(name: str, parts: list[Levels]) -> Levels:
    """The levels that one fit to all the data would have found."""
    seen = LevelSet(name, 1 << 62)
    for number, part in enumerate(parts, 1):
        seen.merge(
            LevelSet(name, seen.memory, [part.values], f"fit {number}", part.declared, part.declared is not None)
        )
    return seen.levels()


@dataclass(frozen=True)
class FactorSettings:
    """What `C(x, ...)` says beyond `x`."""

    levels: Levels | None = None
    baseline: str | None = None


def factor_settings(node: Node) -> FactorSettings:
    if function_name(node) == "I":
        return factor_settings(operands(node)[0])
    if not is_factor_call(node):
        return FactorSettings()
    arguments = arguments_of(node)
    inner, baseline = factor_settings(arguments["x"]), arguments.get("baseline")
    if (contrasts := arguments.get("contrasts")) is not None:
        if contrasts.head not in ("Treatment", "contr.treatment") or contrasts.form == "literal":
            raise FormulaError(f"{node.text}: only treatment contrasts are supported, as in C(g, baseline='a').")
        keys = {key for key, _ in contrasts.keywords}
        if len(contrasts.children) + (baseline is not None) > 1 or not keys <= {"reference", "base"}:
            raise FormulaError(f"{node.text} must give one baseline, as in C(g, Treatment('a')).")
        baseline = next(iter(contrasts.children), baseline)
    return FactorSettings(
        _given_levels(node, constant(arguments["levels"])) if "levels" in arguments else inner.levels,
        inner.baseline if baseline is None else label_of(constant(baseline)),
    )


def _given_levels(node: Node, values: Any) -> Levels:
    kinds = {float if type(value) is int else type(value) for value in values} if isinstance(values, list) else {list}
    if len(kinds) != 1 or list in kinds or len(set(values)) < len(values):
        raise FormulaError(f"In {node.text}, levels must be a list of different values of one type.")
    labels = _narrowed(as_labels(pa.array(values), node.text, "the formula"))
    return Levels(labels, labels)
