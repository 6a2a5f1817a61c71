"""A Parquet file's footer: its columns, and its counts of rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.errors import DataError
from ooreg.sources.base import absent_column, repeated_column
from ooreg.sources.files.copies import Span, tail_of
from ooreg.sources.files.listing import File
from ooreg.sources.parquet.headers import MOST, OLD_MOST, chunk_statistics, is_compressed

_MAGIC_BYTES = 4
_NULL_CHUNK_BYTES = 1024
"""What a column chunk without values can take for its headers. Its nulls take at most two bits each."""
_PROBE_ROWS = 1 << 14
_READER_SETTINGS = {"pre_buffer": False, "arrow_extensions_enabled": True}
"""For `pq.ParquetReader`. The `pq.ParquetFile` around it takes longer to make than a tiny file does to read."""
_STAND_IN = pa.py_buffer(bytes(1 << 18))
"""For a small file that is opened only for its size."""
_SMALL_FOOTER = 1 << 16
_TRAILER_BYTES = 8
"""The footer's length, and the magic bytes."""


def read_footer(file: File, *, checked: bool = False) -> pq.FileMetaData:
    with file.open() as handle:
        return footer_in(handle, file, checked=checked)


def footer_in(handle: Any, file: File, *, checked: bool = False) -> pq.FileMetaData:
    """The footer, if it agrees with itself and with the file. `checked` says that this is known already."""
    (reader := pq.ParquetReader()).open(_footer_alone(handle, file) if file.is_fetched else handle, **_READER_SETTINGS)
    footer = reader.metadata
    if not checked and (fault := next(_contradictions(handle, footer, file), None)):
        raise DataError(f"{file.label} is damaged: its footer {fault}.")
    return footer


def _footer_start(handle: Any, file: File) -> int:
    """Of a file whose last bytes make no sense, just those: PyArrow says what is wrong."""
    handle.seek(trailer := max(0, file.size - _TRAILER_BYTES))
    ending = handle.read(_TRAILER_BYTES)
    start = trailer - int.from_bytes(ending[:-_MAGIC_BYTES], "little")
    return start if start >= 0 and ending.endswith(b"PAR1") else trailer


def _footer_alone(handle: Any, file: File) -> pa.BufferReader:
    """PyArrow would ask for the last 64 kB, which may be more than a model needs of a small file."""
    with file.expecting([tail_of(file.size)]):
        handle.seek(_footer_start(handle, file))
        return pa.BufferReader(handle.read())


def footer_spans(file: File) -> Iterator[list[Span]]:
    """In two rounds, of which the first is a guess that is mostly enough."""
    yield [tail_of(file.size)]
    with file.handle() as handle:
        yield [(_footer_start(handle, file), file.size)]


def chunk_spans(footer: pq.FileMetaData, groups: Iterable[int], names: Collection[str]) -> list[Span]:
    leaves = [leaf for name, leaf in leaf_numbers(footer).items() if name in names]
    chunks = [group.column(leaf) for group in map(footer.row_group, groups) if group.num_rows for leaf in leaves]
    return [(chunk_start(chunk), chunk_start(chunk) + chunk.total_compressed_size) for chunk in chunks]


def _contradictions(handle: Any, footer: pq.FileMetaData, file: File) -> Iterator[str]:
    """PyArrow believes whichever copy of a fact it needs: it reads too few rows, or another column's, or aborts."""
    counts = group_rows(footer)
    # Early versions of parquet-rs left the total at zero.
    if min(counts, default=0) < 0 or footer.num_rows not in (0, sum(counts)):
        yield f"counts {footer.num_rows:,} rows, but {sum(counts):,} in its row groups"
    facts = _leaf_facts(footer)
    _build_chunks(footer, file)
    spans = []
    for index, rows in enumerate(counts):
        group = footer.row_group(index)
        if group.num_columns != len(facts):
            yield f"has {len(facts):,} columns, but {group.num_columns:,} in row group {index}"
        for chunk, (name, type_, is_list) in zip(map(group.column, range(len(facts))), facts, strict=True):
            if chunk.path_in_schema not in (name, "") or chunk.physical_type != type_:
                yield f"calls one column both {name!r} ({type_}) and {chunk.path_in_schema!r} ({chunk.physical_type})"
            if chunk.num_values != rows and not is_list:
                yield f"counts {rows:,} rows in row group {index}, but {chunk.num_values:,} in its column {name!r}"
            if rows:
                start, size = chunk_start(chunk), chunk.total_compressed_size
                spans.append((start, start + size, name))
                # Some writers count the two sizes in different ways, so the page has the last word.
                is_odd = chunk.compression == "UNCOMPRESSED" and size != chunk.total_uncompressed_size
                if is_odd and is_compressed(handle, start):
                    yield f"calls column {name!r} uncompressed, which it is not"
    end = _MAGIC_BYTES
    for start, stop, name in sorted(spans):
        if not end <= start < stop <= file.size:
            yield f"places column {name!r} over another, or outside the data"
        end = stop


_LAST_FACTS: list[tuple[Any, list[tuple[str, str, bool]]]] = []


def _leaf_facts(footer: pq.FileMetaData) -> list[tuple[str, str, bool]]:
    """Each column's path, its stored type, and whether it is a list. A file mostly has the schema of the last one."""
    schema = footer.schema
    for last, facts in _LAST_FACTS[:1]:
        if schema.equals(last):
            return facts
    leaves = map(schema.column, range(footer.num_columns))
    facts = [(leaf.path, leaf.physical_type, leaf.max_repetition_level > 0) for leaf in leaves]
    _LAST_FACTS[:] = [(schema, facts)] if footer.serialized_size < _SMALL_FOOTER else []
    return facts


def _build_chunks(footer: pq.FileMetaData, file: File) -> None:
    """Have Arrow check each column chunk's metadata where a fault raises. In `RowGroupMetaData.column` it aborts.

    Arrow opens all the chunks of a row group before its first read, which fails here since the file is closed.
    """
    with pa.BufferReader(_STAND_IN[: file.size]) if file.size <= len(_STAND_IN) else file.handle() as handle:
        (reader := pq.ParquetReader()).open(handle, metadata=footer, pre_buffer=False, buffer_size=64)
    for group in range(footer.num_row_groups):
        try:
            next(reader.iter_batches(1, [group], use_threads=False), None)
        except (pa.ArrowException, OSError) as error:
            if "closed" not in str(error):
                raise


def group_rows(footer: pq.FileMetaData) -> list[int]:
    return [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]


def chunk_start(chunk: Any) -> int:
    return min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)


def leaf_numbers(footer: pq.FileMetaData) -> dict[str, int]:
    schema = footer.schema
    return {schema.column(leaf).path: leaf for leaf in range(footer.num_columns)}


def check_columns(schema: pa.Schema, names: Sequence[str], file: File) -> None:
    """PyArrow would silently leave out a column that the file lacks."""
    for name in names:
        count = len(schema.get_all_field_indices(name))
        if count != 1:
            raise (repeated_column if count else absent_column)(name, file.label)


def _has_value(statistics: dict[int, Any]) -> bool:
    return bool(statistics.get(MOST) or statistics.get(OLD_MOST))


def all_null(footer: pq.FileMetaData, names: Sequence[str], file: File) -> set[str]:
    """Columns without a value, whose type is only the writer's guess.

    Those that are small enough are read, unless their statistics name a value.
    """
    leaves, groups = leaf_numbers(footer), [footer.row_group(index) for index in range(footer.num_row_groups)]

    def is_small(leaf: int) -> bool:
        return all(g.column(leaf).total_uncompressed_size < _NULL_CHUNK_BYTES + g.num_rows // 4 for g in groups)

    small = {name: leaves[name] for name in names if name in leaves and is_small(leaves[name])}
    known = chunk_statistics(footer, small) if small else {}
    if not (empty := {name for name in small if not any(map(_has_value, known[name]))}):
        return empty
    with file.open() as handle, file.expecting(chunk_spans(footer, range(min(1, len(groups))), empty)):
        reader = pq.ParquetFile(handle, metadata=footer, pre_buffer=False)
        for batch in reader.iter_batches(_PROBE_ROWS, columns=list(empty), use_threads=False):
            if not (empty := {name for name in empty if batch.column(name).null_count == len(batch)}):
                break
    return empty
