"""A Parquet file's footer: its columns, and its counts of rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import absent_column, repeated_column
from ooreg.sources.files.listing import File


def read_footer(file: File) -> pq.FileMetaData:
    with file.open() as handle:
        return footer_in(handle, file)


def footer_in(handle: Any, file: File) -> pq.FileMetaData:
    return pq.read_metadata(handle)


def group_rows(footer: pq.FileMetaData) -> list[int]:
    return [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]


def leaf_numbers(footer: pq.FileMetaData) -> dict[str, int]:
    return {footer.schema.column(leaf).path: leaf for leaf in range(footer.num_columns)}


def check_columns(schema: pa.Schema, names: Sequence[str], file: File) -> None:
    """PyArrow would silently leave out a column that the file lacks."""
    for name in names:
        count = len(schema.get_all_field_indices(name))
        if count != 1:
            raise (repeated_column if count else absent_column)(name, file.label)


def all_null(footer: pq.FileMetaData, names: Sequence[str]) -> set[str]:
    """Columns without a value, whose type is only the writer's guess."""

    def empty(group: int, leaf: int) -> bool:
        chunk = footer.row_group(group).column(leaf)
        return chunk.is_stats_set and chunk.statistics.null_count == chunk.num_values

    leaves, groups = leaf_numbers(footer), range(footer.num_row_groups)
    return {name for name in names if name in leaves and all(empty(group, leaves[name]) for group in groups)}
