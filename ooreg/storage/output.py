"""Streaming columns to a Parquet, CSV or Arrow file."""

from __future__ import annotations

import contextlib
import csv
import gzip
import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import pyarrow as pa

from ooreg.errors import OptionError
from ooreg.storage.atomic import replacing

_ENDINGS = (".parquet", ".pq", ".csv", ".tsv", ".csv.gz", ".tsv.gz", ".arrow", ".feather")


Pieces = Iterable[Mapping[str, Any]]


def ending_of(path: str) -> str:
    ending = next((ending for ending in _ENDINGS if path.lower().endswith(ending)), None)
    if ending is None:
        raise OptionError(
            f"The format of {path} is taken from its name, which must end in one of {', '.join(_ENDINGS)}."
        )
    return ending


def write_columns(path: str, names: Sequence[str], pieces: Pieces, types: Mapping[str, Any] | None = None) -> None:
    ending = ending_of(path)
    with replacing(path) as file:
        write_to(file, ending, names, pieces, types)


def write_to(
    file: IO[bytes], ending: str, names: Sequence[str], pieces: Pieces, types: Mapping[str, Any] | None = None
) -> None:
    """A missing result is written as NaN, never as an empty line, which a reader would skip.

    A column that is not among the `types` is float64.
    """
    schema = pa.schema([(name, (types or {}).get(name, pa.float64())) for name in names])
    write_tables(file, ending, (pa.table([piece[name] for name in names], schema=schema) for piece in pieces), schema)


def is_text_format(ending: str) -> bool:
    return ending.startswith((".csv", ".tsv"))


def write_tables(file: IO[bytes], ending: str, tables: Iterable[pa.Table], empty: pa.Schema) -> None:
    """Tables of one schema. `empty` is that of the file if there are none."""
    tables = iter(tables)
    first = next(tables, empty.empty_table())
    with contextlib.ExitStack() as stack:
        sink: Any = stack.enter_context(gzip.GzipFile("", "wb", 4, file, 0)) if ending.endswith(".gz") else file
        writer = stack.enter_context(_writer(sink, ending, first.schema))
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _writer(sink: Any, ending: str, schema: pa.Schema) -> Any:
    if ending in (".parquet", ".pq"):
        import pyarrow.parquet

        repeating = [field.name for field in schema if not pa.types.is_primitive(field.type)]  # Text, above all.
        return pyarrow.parquet.ParquetWriter(sink, schema, use_dictionary=repeating or False)
    if ending in (".arrow", ".feather"):
        return pa.ipc.new_file(sink, schema, options=pa.ipc.IpcWriteOptions(emit_dictionary_deltas=True))
    import pyarrow.csv

    sep = "\t" if "tsv" in ending else ","
    csv.writer(header := io.StringIO(), delimiter=sep, lineterminator="\n").writerow(schema.names)
    sink.write(header.getvalue().encode())
    return pyarrow.csv.CSVWriter(
        sink, schema, write_options=pyarrow.csv.WriteOptions(include_header=False, delimiter=sep)
    )
