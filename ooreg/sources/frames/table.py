"""Rows held in memory, in any library's container, as Arrow batches."""

from __future__ import annotations

import copy
import functools
import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import csr_parts
from ooreg.errors import DataError
from ooreg.sources.base import (
    Batch,
    Column,
    Kind,
    Plan,
    Sizing,
    Table,
    Use,
    absent_column,
    column_of,
    is_a,
    repeated_column,
)
from ooreg.sources.frames.matrices import Matrix, is_sparse
from ooreg.sources.notes import Notes, is_guessed_key
from ooreg.sources.values import MOST_DIGITS, as_texts, number_array

PROBE_ROWS = 4096
"""How many are converted at a time to find a column's type."""


def is_frame(value: Any) -> bool:
    return (
        (isinstance(value, Mapping | pa.Table | pa.RecordBatch) and not is_sparse(value))  # DOK is a dict.
        or is_a(value, "pandas", "DataFrame")
        or is_a(value, "polars", "DataFrame")
        or (isinstance(value, np.ndarray) and value.dtype.names is not None)
    )


@dataclass(frozen=True)
class Frame:
    """Columns of equal length that can be sliced without a copy, and perhaps a matrix."""

    container: Any
    keys: Mapping[str, Any]
    """From each column's name to its key in the container, which need not be text."""
    rows: int
    origin: str
    matrix: Matrix | None = None
    repeated: frozenset[str] = frozenset()
    _vectors: dict[tuple[str, Use | None], Any] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any, origin: str, matrix: Matrix | None = None) -> Frame:
        if not is_frame(value):
            raise DataError(f"Expected a data frame, Arrow table or dict of columns as {origin}, not {type(value)}.")
        if isinstance(value, Mapping):
            check_alignment(value)
            value = {key: [item] for key, item in value.items()} if all(map(_is_single, value.values())) else value
            value = {key: _vector(column, key, origin) for key, column in value.items()}
            lengths = {str(key): len(column) for key, column in value.items()}
            if matrix is not None:
                lengths = {"X": matrix.rows, **lengths}
            if len(set(lengths.values())) > 1:
                shown = ", ".join(f"{name} has {length:,}" for name, length in list(lengths.items())[:12])
                raise DataError(f"The numbers of rows differ in {origin}: {shown}.")
            keys, rows = list(value), next(iter(lengths.values()), 0)
        elif isinstance(value, np.ndarray):
            keys, rows = list(value.dtype.names or ()), len(value)
        else:
            keys, rows = list(value.column_names if hasattr(type(value), "num_rows") else value.columns), len(value)
        repeated = frozenset(name for name, count in Counter(map(str, keys)).items() if count > 1)
        return cls(value, {str(key): key for key in keys}, rows, origin, matrix, repeated)

    @functools.cached_property
    def _notes(self) -> Notes | None:
        return Notes(self.container.schema) if isinstance(self.container, pa.Table | pa.RecordBatch) else None

    @functools.cached_property
    def _index(self) -> list[str]:
        """The named parts of an index that is not among the columns."""
        if is_a(self.container, "pandas", "DataFrame"):
            names = [str(name) for name in self.container.index.names if name is not None]
            return [name for name in names if name not in self.keys]
        return list(self._notes.ranges) if self._notes else []

    @property
    def names(self) -> list[str]:
        """What a formula may use: the columns, and a named index."""
        names = list(self.keys)
        if self._notes and not self.repeated:
            names = self._notes.in_order(names, {name for name in names if is_guessed_key(self.container[name])})
        return names + self._index

    @property
    def hidden(self) -> frozenset[str]:
        return row_labels(self.keys) | self.index_names

    @property
    def index_names(self) -> frozenset[str]:
        """An Arrow table holds pandas' index among its columns."""
        return frozenset(self._index).union(self._notes.row_labels if self._notes else ())

    def column(self, name: str, use: Use = Use.ANY) -> Any:
        if name in self.repeated or self._index.count(name) > 1:
            raise repeated_column(name, self.origin)
        key = name, use if self._notes else None
        if key not in self._vectors:
            self._vectors[key] = self._fetch(name, use)
        return self._vectors[key]

    def _fetch(self, name: str, use: Use) -> Any:
        if name in self.keys:
            column = _vector(self.container[self.keys[name]], name, self.origin)
            return self._notes.restored_whole(name, column, use) if self._notes else column
        if name not in self._index:
            raise absent_column(name, self.origin)
        if self._notes:
            return self._notes.range_values(name, self.rows, self.origin)
        index = self.container.index
        return _vector(index.get_level_values(list(map(str, index.names)).index(name)), name, self.origin)

    def part(self, names: Iterable[str], start: int, stop: int, batch_rows: int) -> FramePart:
        """The partition that yields these columns, which may come with their uses, of rows `start` to `stop`."""
        uses = names if isinstance(names, Mapping) else dict.fromkeys(names, Use.ANY)
        columns = {name: self.column(name, use)[start:stop] for name, use in uses.items()} if self.rows else {}
        matrix = None if self.matrix is None else self.matrix.slice(start, stop)
        return FramePart(columns, matrix, max(0, min(stop, self.rows) - start), self.origin, batch_rows)

    def describe(self, name: str, use: Use = Use.ANY) -> Column | None:
        """A column's type, or None where it holds no value to tell by."""
        column = self.column(name, use) if self.rows else ()
        for start in range(0, len(column), PROBE_ROWS):
            array = to_arrow(column[start : start + PROBE_ROWS], name, self.origin)
            if not all_missing(array):
                return (self._notes.column_of if self._notes else column_of)(name, array.type, self.origin)
        return None

    def copy(self) -> Frame:
        return copy.deepcopy(self)


@dataclass(frozen=True)
class FramePart:
    columns: Mapping[str, Any]
    matrix: Matrix | None
    rows: int
    origin: str
    batch_rows: int

    def batches(self) -> Iterator[Batch]:
        count = -(-self.rows // self.batch_rows)
        for index in range(count):
            start, stop = self.rows * index // count, self.rows * (index + 1) // count
            columns = {name: to_arrow(column[start:stop], name, self.origin) for name, column in self.columns.items()}
            if self.matrix is None:
                yield Batch(columns, stop - start, self.origin)
            else:
                matrix, borrowed = self.matrix.slice(start, stop).read()
                yield Batch(columns, stop - start, self.origin, matrix, borrowed)
                self.matrix.release()

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled Arrow slice would carry the whole of its parent's buffers.
        columns = {
            name: pa.concat_arrays([to_arrow(column, name, self.origin)]) for name, column in self.columns.items()
        }
        return FramePart, (columns, self.matrix, self.rows, self.origin, self.batch_rows)


class FrameTable(Table):
    """One frame or several."""

    steady = True

    def __init__(self, frames: Sequence[Frame]) -> None:
        self.frames = frames
        first = next((frame for frame in frames if frame.rows), frames[0])
        self.names, self.hidden = first.names, first.hidden
        self.matrix = None if first.matrix is None else first.matrix.info()

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: first_type(frame.describe(name, use) for frame in self.frames) for name, use in uses.items()}

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        step = sizing.rows_per_partition(sum(frame.rows for frame in self.frames))
        parts = []
        for frame in self.frames:
            count = max(1, frame.rows // step)
            if count > 1:
                count -= count % 2  # An odd one would be left to run alone on two cores.
            for index in range(count):
                start, stop = frame.rows * index // count, frame.rows * (index + 1) // count
                parts.append(frame.part(uses, start, stop, sizing.batch_rows))
        return Plan(parts)

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        return digest(batch for frame in self.frames for batch in frame.part(uses, 0, frame.rows, 1 << 14).batches())


def is_labelled(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame", "Series")


def check_alignment(named: Mapping[Any, Any]) -> None:
    if (pair := misaligned(named)) is not None:
        raise DataError(f"{pair} have the same row labels in different orders. Reindex one of them.")


def misaligned(named: Mapping[Any, Any]) -> str | None:
    """Rows pair by position. The same labels in another order suggest that the caller expects otherwise."""
    indexes = [(name, value.index) for name, value in named.items() if is_labelled(value)]
    for name, index in indexes[1:]:
        first, labels = indexes[0]
        differ = len(index) == len(labels) and not index.equals(labels)
        # Equal labels of different types are not `equals`.
        if differ and index.isin(labels).all() and labels.isin(index).all() and index.tolist() != labels.tolist():
            return f"{first} and {name}"
    return None


def row_labels(names: Iterable[str]) -> frozenset[str]:
    """The names that pandas gives to an index that was saved as a column."""
    return frozenset(name for name in names if name in ("", "Unnamed: 0") or name.startswith("__index_level_"))


def first_type(candidates: Iterable[Column | None]) -> Column:
    """The first known type. A column with no value at all counts as numbers, all missing."""
    return next((column for column in candidates if column is not None), Column(Kind.NUMBER))


def all_missing(array: pa.Array) -> bool:
    if array.null_count == len(array):
        return True
    return pa.types.is_floating(array.type) and bool(np.isnan(array.to_numpy(zero_copy_only=False)).all())


def digest(batches: Iterable[Batch]) -> str:
    """A hash of the values in some batches; then a colon, and one of the orders that they declare for levels."""
    hasher, orders = hashlib.blake2b(digest_size=16), hashlib.blake2b(digest_size=16)
    for batch in batches:
        for array in batch.columns.values():
            if pa.types.is_dictionary(array.type) and array.type.ordered:
                orders.update(repr(array.dictionary.to_pylist()).encode())
            values = array.to_numpy(zero_copy_only=False)
            values = values.astype(np.float32) if values.dtype == np.float16 else values  # As 0.3.0 hashed them.
            hasher.update(repr(values.tolist()).encode() if values.dtype == object else values.tobytes())
        if batch.matrix is not None:
            for part in csr_parts(batch.matrix) if hasattr(batch.matrix, "nnz") else (batch.matrix,):
                hasher.update(part.tobytes())
    return f"{hasher.hexdigest()}:{orders.hexdigest()}"


def _is_single(value: Any) -> bool:
    return np.isscalar(value) or not (hasattr(value, "__len__") or isinstance(value, Iterable))


def _vector(column: Any, name: Any, origin: str) -> Any:
    """A column as something one-dimensional that slices by position."""
    if is_a(column, "pandas", "Series", "Index"):
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if isinstance(column, pa.Array | pa.ChunkedArray) or is_a(column, "polars", "Series"):
        return column
    if is_a(column, "pandas.api.extensions", "ExtensionArray"):
        return column
    if isinstance(column, list | tuple | range) and not (column and isinstance(column[0], list | tuple | np.ndarray)):
        return to_arrow(list(column), str(name), origin)
    column = column if np.ma.isMaskedArray(column) else np.asarray(column)
    if column.ndim == 2 and column.shape[1] == 1:
        return column[:, 0]
    if column.ndim != 1:
        raise DataError(f"{str(name)!r} in {origin} must hold one value per row, but has the shape {column.shape}.")
    return column


def to_arrow(column: Any, name: str, origin: str) -> pa.Array:
    """One Arrow array. A declared order of levels is marked by an ordered dictionary."""
    if is_a(column, "polars", "Series"):
        column = _from_polars(column)
    if isinstance(column, np.ndarray):
        if column.dtype.kind == "f" and column.dtype.itemsize > 8:
            column = column.astype(np.float64)
        elif column.dtype.kind in "mM" and np.datetime_data(column.dtype)[0] in set("YMWhm"):
            is_date = column.dtype.kind == "M" and np.datetime_data(column.dtype)[0] in "YMW"
            column = column.astype(f"{column.dtype.kind}8[{'D' if is_date else 's'}]")
        elif column.dtype.kind == "T":
            column = column.astype(object)
        column = column.astype(column.dtype.newbyteorder("="), copy=False) if not column.dtype.isnative else column
    elif is_a(column, "pandas.arrays", "SparseArray"):
        column = column.to_dense()
    elif is_a(column, "pandas.arrays", "PeriodArray", "IntervalArray"):
        column = as_texts(column)
    elif is_a(column, "pandas", "Categorical"):
        categories = column.categories
        if is_a(categories, "pandas", "IntervalIndex", "PeriodIndex"):
            categories = categories.astype(str)
        elif len(categories) and isinstance(categories[0], tuple):
            categories = list(map(str, categories))
        values = to_arrow(_vector(categories, name, origin), name, origin)
        return pa.DictionaryArray.from_arrays(pa.array(column.codes, mask=column.codes < 0), values, ordered=True)
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        try:
            column = pa.array(column, from_pandas=not (isinstance(column, np.ndarray) and column.dtype.kind == "f"))
        except (pa.ArrowException, OverflowError) as error:
            if (column := _mixed_numbers(column)) is None:
                raise DataError(f"Column {name!r} of {origin} must hold values of one plain type: {error}") from None
    return one_chunk(column)


def _from_polars(column: Any) -> Any:
    if str(column.dtype) in ("Int128", "UInt128"):  # Arrow has no such integers.
        return column.cast(str).to_arrow().cast(pa.decimal256(MOST_DIGITS, 0))
    return np.array(column.to_list(), object) if str(column.dtype) == "Object" else column.to_arrow()


def _mixed_numbers(column: Any) -> pa.Array | None:
    """Python's numbers that no one type of Arrow's takes as they are: integers beyond 64 bits, or a mixture."""
    import pandas as pd

    values = [value.item() if isinstance(value, np.number) else value for value in column]
    if not all(value is None or value is pd.NA or type(value) in (int, float, Decimal) for value in values):
        return None
    return number_array([None if pd.isna(value) else value for value in values])


def one_chunk(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
