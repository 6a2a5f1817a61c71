"""The levels of a factor: finding them in the whole data, ordering them, and turning values into codes."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooreg.blocks.rows import look_up, tick_off
from ooreg.blocks.sieve import MISSING, UNKNOWN, Stored
from ooreg.design.constants import constant, flag, listed
from ooreg.design.contrasts import Contrast, contrast_named
from ooreg.design.functions import arguments_of, function_name, is_factor_call, is_relabelling, operands
from ooreg.design.syntax import Node
from ooreg.errors import BudgetError, DataError, FormulaError, NoRowsError
from ooreg.options import format_bytes
from ooreg.sources.values import (
    EXACT_IN_FLOAT,
    as_labels,
    as_numbers,
    as_stored,
    exact_number,
    missing_in,
    number_array,
)

_MOST_REHASHED = 20_000
_MOST_SHORT = 500
_TEXT_OFFSETS: dict[pa.DataType, np.dtype] = {pa.string(): np.dtype(np.int32), pa.large_string(): np.dtype(np.int64)}
_NEAR = 1 << 12
_TYPE_NAMES = {pa.bool_(): "true/false values", pa.large_string(): "text"}


def _kind(labels: pa.Array) -> str:
    return _TYPE_NAMES.get(labels.type, "numbers")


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
    def table(self) -> tuple[int, np.ndarray] | None:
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

    @functools.cached_property
    def _by_number(self) -> dict[Any, int]:
        return {exact_number(value): code for code, value in enumerate(self.values.to_pylist())}

    @functools.cached_property
    def _by_bytes(self) -> dict[bytes, int]:
        return {text: code for code, text in enumerate(_encoded(self.values))}

    def find_stored(self, values: pa.Array, name: str, origin: str) -> np.ndarray:
        """`find` for values of any type. Each row group has a short dictionary, for which Arrow's calls are slow."""
        is_short = 0 < len(values) <= _MOST_SHORT and len(self) <= _MOST_REHASHED and not values.null_count
        if is_short and values.type in _TEXT_OFFSETS and self.values.type == pa.large_string():
            return np.array([self._by_bytes.get(text, UNKNOWN) for text in _encoded(values)], np.int32)
        return self.find(as_labels(values, name, origin))

    def find(self, labels: pa.Array) -> np.ndarray:
        """The code of each value (as `as_labels` gives them), or MISSING or UNKNOWN."""
        if labels.null_count == len(labels):
            return np.full(len(labels), MISSING, np.int32)
        if _kind(labels) == _kind(self.values) and labels.type != self.values.type:
            # Levels in float64 may have been rounded on their way there, so what is looked up is rounded alike.
            is_rounded = self.values.type == pa.float64()
            labels = pa.array(as_numbers(labels), from_pandas=True) if is_rounded else _cast(labels, self.values.type)
        if self.table is not None and labels.type == pa.int64():
            least, table = self.table
            codes = look_up(table, _stored(labels), least, compiled=False)
        elif _kind(labels) != _kind(self.values):
            codes = np.full(len(labels), UNKNOWN, np.int32)
        elif labels.type != self.values.type or (pa.types.is_decimal(labels.type) and len(self) > _MOST_REHASHED):
            coded = labels.dictionary_encode()
            found = [self._by_number.get(exact_number(value), UNKNOWN) for value in coded.dictionary.to_pylist()]
            codes = np.array([*found, MISSING], np.int32).take(_indices(coded))
        elif len(self) > _MOST_REHASHED:
            import pandas as pd

            filled = labels.fill_null(labels.drop_null()[0]).to_numpy(zero_copy_only=False)
            codes = self._index.get_indexer(pd.Index(filled, dtype=filled.dtype)).astype(np.int32)
            codes[codes < 0] = UNKNOWN
        else:
            codes = pc.index_in(labels, self.values).fill_null(UNKNOWN).to_numpy()
        return _or_missing(codes, labels)


_FALSE_TRUE = pa.Array.from_buffers(pa.bool_(), 2, [None, pa.py_buffer(b"\x02")])
BOOLEAN_LEVELS = Levels(_FALSE_TRUE, _FALSE_TRUE)


def label_of(value: Any) -> str:
    """A number has one name, whatever type it is stored in."""
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else str(value)


def _cast(numbers: pa.Array, type_: pa.DataType) -> pa.Array:
    """Numbers in another type if that changes none of them, and otherwise as they are."""
    # Arrow checks its casts, except those between decimals and floats.
    if pa.types.is_integer(numbers.type) or pa.types.is_integer(type_):
        with contextlib.suppress(pa.ArrowInvalid):
            return numbers.cast(type_)
    return numbers


def _joined(parts: list[pa.Array]) -> pa.Array:
    """Labels of one kind, in a type that keeps them all apart."""
    for type_ in dict.fromkeys(part.type for part in parts):
        alike = [part if part.type == type_ else _cast(part, type_) for part in parts]
        if all(part.type == type_ for part in alike):
            return pa.concat_arrays(alike)
    return number_array([value for part in parts for value in part.to_pylist()])


def _stored(integers: pa.Array) -> np.ndarray:
    """Any number may lie under a null. Arrow's own `to_numpy` gives up the GIL, which costs more than the work."""
    type_ = np.dtype(str(integers.type))
    return np.frombuffer(integers.buffers()[1] or b"", type_, len(integers), type_.itemsize * integers.offset)


def _encoded(texts: pa.Array) -> list[bytes]:
    _, offsets, content = texts.buffers()
    type_ = _TEXT_OFFSETS[texts.type]
    bounds = np.frombuffer(offsets, type_, len(texts) + 1, type_.itemsize * texts.offset).tolist() if len(texts) else []
    view = memoryview(content or b"")
    return [bytes(view[start:stop]) for start, stop in itertools.pairwise(bounds)]


def _or_missing(codes: np.ndarray, array: pa.Array) -> np.ndarray:
    """MISSING has every bit set, so this takes no branch, which nulls at random places would mislead."""
    return codes | -missing_in(array).view(np.int8) if array.null_count else codes


def _indices(array: pa.DictionaryArray) -> np.ndarray:
    """Positions in the dictionary, or MISSING."""
    indices = _stored(array.indices)
    return _or_missing(indices.astype(np.int64) if indices.dtype.kind == "u" else indices, array)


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
        return self.stored(array, origin).codes()

    def stored(self, array: pa.Array, origin: str) -> Stored:
        """A dictionary's indices, and integers that lie close together, are not looked up yet."""
        if pa.types.is_boolean(array.type) and self._levels is BOOLEAN_LEVELS:
            return Stored(np.nan_to_num(as_numbers(array), nan=MISSING).astype(np.int32), are_codes=True)
        if pa.types.is_temporal(array.type) or pa.types.is_float32(array.type):
            array = array.dictionary_encode()  # Their labels are costly, so make each once.
        if pa.types.is_integer(array.type) and self._levels.table and (stored := as_stored(array)):
            return stored._replace(are_codes=True, least=self._levels.table[0], table=self._levels.table[1])
        if not pa.types.is_dictionary(array.type):
            return Stored(self._find(array, origin), are_codes=True)
        known = _common_start(array.dictionary, self._dictionary)
        if not known or known < len(array.dictionary):
            self._dictionary = pa.concat_arrays([array.dictionary])
            found = self._find(self._dictionary[known:], origin)
            self._mapping = np.concatenate([self._mapping[:known], found, [MISSING]]).astype(np.int32)
        return (as_stored(array.indices) or Stored(_indices(array)))._replace(are_codes=True, table=self._mapping)

    def _find(self, values: pa.Array, origin: str) -> np.ndarray:
        found = self._levels.find_stored(values, self._name, origin)
        if pa.types.is_time(values.type):  # Fits saved by 0.3.0 name a time of day with all the zeros of its unit.
            return np.maximum(found, self._levels.find(values.cast(pa.large_string())))
        return found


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
    _known: Levels | None = field(default=None, compare=False)
    """Some that are among the parts already, and need no watching for."""

    def continued(self, known: Levels) -> LevelSet:
        """A copy for further rows, given its own `levels()`."""
        return replace(self, parts=list(self.parts), _unseen=None, _known=known)

    def _are_new(self, values: pa.Array, origin: str) -> np.ndarray:
        """Flags for those that may be. While the orders agree, every batch has a say."""
        if self._known is not None and not self.agreed:
            type_ = pa.large_string() if values.type in _TEXT_OFFSETS else as_labels(values, self.name, origin).type
            if type_ == self._known.values.type == self.parts[0].type:
                return self._known.find_stored(values, self.name, origin) == UNKNOWN
        return np.ones(len(values), bool)

    def add(self, array: pa.Array, origin: str, *, compiled: bool = False) -> None:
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
                added = self._are_new(array.dictionary[known:], origin)
                self._unseen = pa.concat_arrays([array.dictionary]), np.concatenate([flags[:known], added])
            dictionary, unseen = self._unseen
            if not unseen.any():
                return
            absent = np.ones(len(unseen) + 1, bool)
            tick_off(absent, _indices(array), compiled=compiled)
            if not (new := unseen & ~absent[:-1]).any():
                return
            unseen &= ~new
            order = as_labels(dictionary, self.name, origin) if array.type.ordered else None
            is_view = dictionary.type in (pa.string_view(), pa.binary_view())  # As from Polars. Arrow cannot filter it.
            array = (as_labels(dictionary, self.name, origin) if is_view else dictionary).filter(new)
        elif pa.types.is_primitive(array.type):
            array = _distinct(array, compiled=compiled)
        else:
            array = as_labels(array, self.name, origin).unique()
        if self._are_new(array, origin).any() and len(values := as_labels(array, self.name, origin).drop_null()):
            self.merge(LevelSet(self.name, self.memory, [values], origin, order, order is not None))

    def merge(self, other: LevelSet) -> LevelSet:
        if not other.parts:
            return self
        if not self.parts:
            self.origin, self.order = other.origin, other.order
        else:
            kinds = [_kind(side.parts[0]) for side in (self, other)]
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
        self.parts = [_distinct(_joined(self.parts))]
        if 4 * self.parts[0].nbytes > max(self.memory, 1 << 26):
            raise BudgetError(
                f"{self.name!r} has over {len(self.parts[0]):,} levels, "
                f"too many for memory={format_bytes(self.memory)!r}. "
                "If it identifies rows, leave it out; otherwise raise memory=."
            )

    def levels(self) -> Levels:
        if not self.parts:
            raise NoRowsError(f"There are no complete rows: {self.name!r} has no value in any row.")
        self._join()
        (values,) = self.parts
        if self.agreed and self.order is not None:
            return Levels(pc.unique(self.order.filter(Levels(values).find(self.order) >= 0)), self.order)
        return Levels(_narrowed(values.sort()))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_unseen": None, "_known": None}


def _distinct(array: pa.Array, *, compiled: bool = False) -> pa.Array:
    """The different values. Integers that lie close together are ticked off, which is far quicker than hashing."""
    if pa.types.is_signed_integer(array.type):
        values = _stored(array.drop_null() if array.null_count else array)
        for least, span in _likely_ranges(values):
            absent = np.ones(span + 1, bool)
            tick_off(absent, values, least, compiled=compiled)
            if absent[-1]:
                return pa.array(np.flatnonzero(~absent) + least)
    return (array.cast(pa.float32()) if pa.types.is_float16(array.type) else array).unique()


def _likely_ranges(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Where integers may begin, and how many places they take. Small ones spare the search for their ends."""
    if (np.abs(values[:: len(values) // 16 + 1].astype(float)) < _NEAR).all():
        yield -_NEAR, 2 * _NEAR
    least, span = int(values.min()), int(values.max()) - int(values.min()) + 1
    if span <= 32 * len(values):
        yield least, span


def _narrowed(values: pa.Array) -> pa.Array:
    if values.type == pa.float64():
        numbers = values.to_numpy()
        if (np.abs(numbers) < EXACT_IN_FLOAT).all() and (numbers == np.round(numbers)).all():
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
    position: int | None = None
    """The baseline again, where R would read it as a position among the levels, from 1."""
    counts_unused: bool = False
    """Whether declared levels without rows have a position, as they do until `factor()` drops them."""
    contrast: Contrast = field(default_factory=Contrast)

    def level_at_position(self, levels: Levels) -> str | None:
        counted = Levels(levels.declared) if self.counts_unused and levels.declared is not None else levels
        return counted.labels[self.position - 1] if self.position and 0 < self.position <= len(counted) else None

    def baseline_in(self, levels: Levels) -> str | None:
        """The level with the value that was written; or, if there is none, the one at that position."""
        if self.baseline is None or self.baseline in levels.labels:
            return self.baseline
        return self.level_at_position(levels) or self.baseline

    def in_order(self, levels: Levels, codes: np.ndarray) -> np.ndarray:
        """Some levels' codes, with any stated baseline first, as `relevel` leaves them."""
        baseline = self.baseline_in(levels)
        if baseline is None or baseline not in levels.labels:
            return codes
        return codes[np.argsort(codes != levels.labels.index(baseline), kind="stable")]


def unwrapped_factor(node: Node) -> Node:
    """The expression that gives a factor its labels, without the calls that only order or code them."""
    is_wrapper = function_name(node) == "I" or (is_factor_call(node) and not is_relabelling(node))
    return unwrapped_factor(operands(node)[0]) if is_wrapper else node


def factor_settings(node: Node) -> FactorSettings:
    name = function_name(node)
    if name == "I":
        return factor_settings(operands(node)[0])
    if not is_factor_call(node) and name != "cut":
        return FactorSettings(counts_unused=True)
    if name == "i":  # Its references are no baseline: they never get a column.
        return FactorSettings(factor_settings(operands(node)[0]).levels)
    arguments = arguments_of(node)
    inner = factor_settings(arguments["x"])
    if name in ("ordered", "as.ordered") or flag(node, arguments, "ordered"):
        inner = replace(inner, contrast=Contrast("poly"))
    if name == "cut":
        return inner
    if "how.many" in arguments or (name == "C" and "levels" in arguments and type(arguments["levels"].head) is int):
        raise FormulaError(
            f"{node.label}: a factor keeps all its contrasts. For the first polynomials alone, "
            f"write poly(as.integer({arguments['x'].text}), 1)."
        )
    if "labels" in arguments:
        labels = _given_levels(node, list(dict.fromkeys(map(label_of, listed(arguments["labels"])))))
        return FactorSettings(labels, counts_unused=True, contrast=inner.contrast)
    if "levels" in arguments:
        inner = replace(inner, levels=_given_levels(node, constant(arguments["levels"])))
    counts_unused = inner.levels is not None or (inner.counts_unused and name not in ("factor", "ordered"))
    return _with_contrast(node, arguments, replace(inner, counts_unused=counts_unused))


def _with_contrast(node: Node, arguments: dict[str, Node], inner: FactorSettings) -> FactorSettings:
    baseline = arguments.get("baseline")
    is_as_in_r = function_name(node) == "relevel" or "base" in dict(node.keywords)
    contrast = inner.contrast if baseline is None else Contrast()
    if "contrasts" in arguments:
        contrast = contrast_named(arguments["contrasts"])
        if baseline is not None and (contrast.scheme != "treatment" or contrast.option is not None):
            raise FormulaError(f"{node.text} must give one baseline, as in C(g, Treatment('a')), or other contrasts.")
        if contrast.scheme == "treatment":
            baseline, is_as_in_r = contrast.option or baseline, is_as_in_r or not contrast.is_patsy
    if "scores" in arguments:
        if contrast.scheme != "poly":
            raise FormulaError(f"In {node.label}, scores= goes with contr.poly.")
        contrast = replace(contrast, option=arguments["scores"])
    if baseline is None:
        return replace(inner, contrast=contrast)
    value = constant(baseline)
    position = value if is_as_in_r and type(value) is int else None
    return replace(inner, baseline=label_of(value), position=position, contrast=contrast)


def _given_levels(node: Node, values: Any) -> Levels:
    kinds = {float if type(value) is int else type(value) for value in values} if isinstance(values, list) else {list}
    if len(kinds) != 1 or list in kinds or len(set(values)) < len(values) or any(v != v for v in values):
        raise FormulaError(f"In {node.text}, levels must be a list of different values of one type.")
    labels = number_array(values) if kinds == {float} else as_labels(pa.array(values), node.text, "the formula")
    return Levels(labels, labels)
