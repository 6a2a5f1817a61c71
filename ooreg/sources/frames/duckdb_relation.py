"""A DuckDB relation. Its query runs once for a fit, so every pass sees the same rows in the same order."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from ooreg.errors import DataError
from ooreg.sources.base import Batch, Column, Plan, Sizing, Table, Use, column_of, is_a, repeated_column
from ooreg.sources.frames.streams import Stream, settled, with_enums
from ooreg.sources.frames.table import first_type, row_labels

_ORIGIN = "the DuckDB relation"
_PAGE_BY_PAGE = "disable_parquet_prefetching"
_READ_AHEAD = {"read_ahead_depth": ("-1", "1"), _PAGE_BY_PAGE: ("false", "true")}
"""Each setting's default, and its value while ooreg reads."""
_REMOTE_READERS = "SELECT 1 FROM duckdb_extensions() WHERE loaded AND extension_name IN ('httpfs', 'azure')"


def is_relation(value: Any) -> bool:
    return any(is_a(value, module, "DuckDBPyRelation") for module in ("duckdb", "_duckdb"))


class DuckDbTable(Table):
    rereadable = False
    """A query may sample, or give its groups in another order, or read a stream."""

    def __init__(self, relation: Any) -> None:
        self._relation = relation
        with _explained():
            self._schema = with_enums(_reader(relation.limit(0), 1)).schema
            self.names = list(relation.columns)
        self.hidden = row_labels(self.names)

    def _place(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise repeated_column(name, _ORIGIN)
        return self.names.index(name)

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: first_type([column_of(name, self._schema[self._place(name)].type, _ORIGIN)]) for name in uses}

    def _batches(self, names: list[str], batch_rows: int) -> Iterator[Batch]:
        # By position, since DuckDB's names ignore case.
        columns = ", ".join(f"#{self._place(name) + 1}" for name in names) or "1"
        with (
            _explained(),
            _short_read_ahead(self._relation),
            _reader(self._relation.project(columns), batch_rows) as reader,
        ):
            for record in with_enums(reader):
                yield Batch(dict(zip(names, record.columns, strict=False)), record.num_rows, _ORIGIN)
                del record

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        return Plan([Stream(lambda: self._batches(list(uses), sizing.batch_rows))])

    def settle(self, uses: Mapping[str, Use], sizing: Sizing, *, again: bool) -> Table:
        return settled(self, self._batches(list(uses), sizing.batch_rows), sizing, again=again)

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        raise AssertionError("with a checkpoint, settle() keeps the rows")


def _reader(relation: Any, batch_rows: int) -> pa.RecordBatchReader:
    is_recent = hasattr(type(relation), "to_arrow_reader")
    return (relation.to_arrow_reader if is_recent else relation.fetch_arrow_reader)(batch_rows)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    import duckdb

    try:
        yield
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise DataError(f"Could not read {_ORIGIN}: {error}") from error


@contextlib.contextmanager
def _short_read_ahead(relation: Any) -> Iterator[None]:
    """Left to itself, DuckDB holds several row groups for each thread. Settings that the caller has changed stay."""
    import duckdb

    def run(statement: str) -> list[Any]:
        with contextlib.suppress(duckdb.Error):  # The settings may be locked.
            result = relation.query("ooreg_relation", statement)
            return [] if result is None else result.fetchall()
        return []

    # Before version 2 there is no read-ahead, and `query` leaves a view behind.
    is_known = int(duckdb.__version__.partition(".")[0]) >= 2
    present = dict(run("SELECT name, value FROM duckdb_settings()") if is_known else [])
    lowered = {name: low for name, (usual, low) in _READ_AHEAD.items() if present.get(name) == usual}
    if _PAGE_BY_PAGE in lowered and run(_REMOTE_READERS):  # Each page would take a request.
        del lowered[_PAGE_BY_PAGE]
    with contextlib.ExitStack() as restoring:
        for name, low in lowered.items():
            run(f"SET {name} = {low}")
            restoring.callback(run, f"RESET {name}")
        yield
