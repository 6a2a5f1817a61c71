"""What every source looks like to the rest of the engine."""

from __future__ import annotations

import enum
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.bounds import Condition
from ooreg.sources.files.listing import File

_TEXT_TYPES = {
    make().id for make in (pa.string, pa.large_string, pa.string_view, pa.binary, pa.large_binary, pa.binary_view)
}
# Arrow reads a Parquet interval as these bytes, which must not pass for a factor.
_RAW_INTERVAL = pa.binary(12)
PANDAS_EXTENSIONS = ("pandas.period", "pandas.interval")


class Kind(enum.StrEnum):
    """What a column holds. Dates, times and durations are numbers."""

    NUMBER = "numbers"
    BOOLEAN = "true/false values"
    FACTOR = "text"


class Use(enum.Enum):
    """What the model wants of a column. Only text files and folder names have a choice to make."""

    ANY = "as it comes"
    NUMBER = "in arithmetic"
    CAST = "as numbers if it has any, and otherwise for the codes of its levels"
    LABEL = "as levels, whatever its type"
    TEXT = "as text"
    CODE = "as levels that were not text when the model was fitted"
    KEPT = "to be carried into the output unchanged"


@dataclass(frozen=True)
class Column:
    kind: Kind
    single: bool = False
    """Stored in single precision, so known to seven digits only."""
    unit: str = ""
    """"days" for dates, "seconds" for other times, and nothing for plain numbers."""
    zone: str | None = None
    """The time zone of timestamps, or "" if they have none. None for other columns, and in fits saved by 0.3.0."""
    bits: int = 0
    """32 or 16 for a `single` column; 0 in fits saved by 0.3.0, which compared such a column in float64."""


@dataclass(frozen=True)
class MatrixInfo:
    """The `X` of a source that carries one beside its columns."""

    width: int
    names: tuple[str, ...] | None
    sparse: bool
    single: bool
    entries_per_row: float
    zero_based: bool | None = None
    """How an svmlight file counted its columns, which a file to predict from must follow."""


@dataclass(frozen=True)
class Batch:
    """Some consecutive rows."""

    columns: Mapping[str, pa.Array]
    rows: int
    origin: str
    """Where the rows come from, for messages."""
    matrix: Any = None
    """A float64 array or CSR array, for sources that have a `MatrixInfo`."""
    borrowed: bool = False
    """Whether `matrix` is a view of the caller's own array, which costs nothing to keep."""
    finite: frozenset[str] = frozenset()
    """Columns that the reader knows to have no missing or infinite value."""
    constant: frozenset[str] = frozenset()
    """Columns that the reader knows to have one value in every row, such as a partition's keys."""

    def copy(self) -> Batch:
        """The same rows in memory of their own, safe from an iterator that reuses its buffers."""
        columns = {name: pa.concat_arrays([array]) for name, array in self.columns.items()}
        return replace(
            self, columns=columns, matrix=None if self.matrix is None else self.matrix.copy(), borrowed=False
        )

    def in_slices(self, most_rows: int) -> Iterator[Batch]:
        if 0 < self.rows <= most_rows:
            yield self
            return
        for first in range(0, self.rows, most_rows):
            count = min(most_rows, self.rows - first)
            columns = {name: array.slice(first, count) for name, array in self.columns.items()}
            matrix = None if self.matrix is None else self.matrix[first : first + count]
            yield replace(self, columns=columns, rows=count, matrix=matrix)

    @property
    def nbytes(self) -> int:
        size = sum(
            array.get_total_buffer_size() if "_view" in str(array.type) else array.nbytes
            for array in self.columns.values()
        )
        if self.matrix is not None:
            size += 12 * self.matrix.nnz if hasattr(self.matrix, "nnz") else self.matrix.nbytes
        return size


class Partition(Protocol):
    """A picklable piece of a source that can be read by itself."""

    @property
    def rows(self) -> int | None:
        """An estimate, where one is free."""

    def batches(self) -> Iterator[Batch]: ...


def total_rows(partitions: Iterable[Partition]) -> int | None:
    counts = [partition.rows for partition in partitions]
    return None if None in counts else sum(count or 0 for count in counts)


@dataclass(frozen=True)
class Sizing:
    """How finely to cut a source. It never depends on the number of threads, so neither do the bits of a result."""

    batch_rows: int
    partition_rows: int
    """The fewest rows that repay a partition's own state."""
    memory: int

    def rows_per_partition(self, rows: int) -> int:
        """Enough partitions to balance the load, and few enough to cost nothing."""
        return max(self.partition_rows, rows // 1024, min(rows // 16, 1 << 20))


@dataclass(frozen=True)
class Plan:
    partitions: Sequence[Partition]
    reader_bytes: int = 0
    """What the reader of one partition holds besides the batch it yields."""
    shared_bytes: int = 0
    """What all the readers hold between them."""

    @property
    def rows(self) -> int | None:
        return total_rows(self.partitions)


class ReplanError(Exception):
    """A reader found its partition's guessed bounds wrong. Call `Table.stop_guessing` and run the pass again."""


class Table(ABC):
    """Rows with named columns, and perhaps a matrix."""

    names: Sequence[str]
    hidden: frozenset[str] = frozenset()
    """Row labels, which a formula's `.` leaves out."""
    matrix: MatrixInfo | None = None
    rereadable = True
    volatile = False
    """Whether a batch's memory may be overwritten once the next is asked for."""
    steady = False
    """Whether its rows cannot change between passes unnoticed."""
    slow = False
    """Whether reading again costs more than spilling decoded blocks to disk."""
    collection: Any = None
    """The Dask collection behind the table, if any."""
    files: Sequence[File] = ()
    """The files that hold the rows, if ooreg has listed them."""
    paths: Sequence[str] = ()
    """The local files that are read."""

    @abstractmethod
    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        """The types of these columns."""

    @abstractmethod
    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        """Partitions, in row order, that yield these columns alone."""

    @abstractmethod
    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        """A digest that changes when the data does. What follows a colon is beyond checkpoints of version 1."""

    def narrowed(self, condition: Condition) -> Table:
        """A table that leaves unread some pieces in which the condition cannot hold. It filters no rows."""
        return self

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        """The table to read from now on; `again` says that one pass will not do."""
        return self

    def stop_guessing(self) -> None:  # noqa: B027 - only text files guess
        """Make later plans exact."""


def is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` by name. The library may be absent, or half imported by another thread, so it is never looked at."""
    lineage, package = _lineage(type(value)), module.partition(".")[0]  # type: ignore[arg-type]
    return any((package, name) in lineage for name in classes)


@functools.lru_cache(maxsize=256)
def _lineage(cls: type) -> frozenset[tuple[str, str]]:
    return frozenset((str(base.__module__).partition(".")[0], base.__name__) for base in cls.__mro__)


def column_of(name: str, type_: pa.DataType, origin: str) -> Column | None:
    """What a model sees in an Arrow type; None for the type of a column that holds only nulls."""
    types = pa.types
    if types.is_null(type_):
        return None
    if types.is_boolean(type_):
        return Column(Kind.BOOLEAN)
    if types.is_floating(type_):
        return Column(Kind.NUMBER, single=True, bits=type_.bit_width) if type_.bit_width < 64 else Column(Kind.NUMBER)
    if types.is_integer(type_) or types.is_decimal(type_):
        return Column(Kind.NUMBER)
    if types.is_timestamp(type_):
        return Column(Kind.NUMBER, unit="seconds", zone=type_.tz or "")
    if types.is_temporal(type_):
        return Column(Kind.NUMBER, unit="days" if types.is_date(type_) else "seconds")
    if types.is_dictionary(type_):
        return as_factor(column_of(name, type_.value_type, origin))
    is_id = types.is_fixed_size_binary(type_) and type_ != _RAW_INTERVAL
    if is_text(type_) or is_id or extension_name(type_) in PANDAS_EXTENSIONS:
        return Column(Kind.FACTOR)
    if extension_name(type_) == "arrow.bool8":
        return Column(Kind.BOOLEAN)
    if extension_name(type_) or types.is_run_end_encoded(type_):
        return column_of(name, type_.storage_type if extension_name(type_) else type_.value_type, origin)
    raise DataError(
        f"Column {name!r} of {origin} has the type {type_}, which cannot be part of a model. "
        "Leave it out of the formula, or convert it to numbers or text."
    )


def as_factor(column: Column | None) -> Column:
    """The same values, declared to be categories."""
    return Column(Kind.FACTOR, zone=column.zone if column else None)


def extension_name(type_: pa.DataType) -> str:
    return type_.extension_name if isinstance(type_, pa.BaseExtensionType) else ""


def is_text(type_: pa.DataType) -> bool:
    return type_.id in _TEXT_TYPES


def absent_column(name: str, origin: str) -> DataError:
    return DataError(
        f"{origin} has no column {name!r}, which the rest of the data has. Add it, or leave that part out."
    )


def repeated_column(name: str, origin: str) -> DataError:
    return DataError(f"{origin} has more than one column named {name!r}. Rename one of them.")
