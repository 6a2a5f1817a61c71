"""What a Parquet file's writer declared of its columns, beyond their stored types."""

from __future__ import annotations

import json
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import Column, column_of
from ooreg.sources.files.listing import File


class Declared:
    def __init__(self, footer: pq.FileMetaData, file: File) -> None:
        self.schema, self._file = footer.schema.to_arrow_schema(), file
        self.reader_settings: dict[str, Any] = {}
        """For `pq.ParquetFile`."""
        self._ordered = _declared_orders(self.schema)

    @property
    def names(self) -> list[str]:
        return self.schema.names

    @property
    def row_labels(self) -> set[str]:
        return {name for name in _pandas_notes(self.schema).get("index_columns", ()) if isinstance(name, str)}

    def column(self, name: str) -> Column | None:
        return column_of(name, self.schema.field(name).type, self._file.label)

    def restored(self, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
        """Columns as they were read, in their declared types."""
        return {name: _ordered(array) if name in self._ordered else array for name, array in columns.items()}


def _pandas_notes(schema: pa.Schema) -> dict[str, Any]:
    try:
        return dict(json.loads((schema.metadata or {}).get(b"pandas", b"{}")))
    except (ValueError, TypeError):
        return {}


def _declared_orders(schema: pa.Schema) -> set[str]:
    """Columns saved from a pandas Categorical, a Polars Enum or an ordered Arrow dictionary."""
    notes = _pandas_notes(schema).get("columns", ())
    categorical = {note.get("field_name") for note in notes if note.get("pandas_type") == "categorical"}
    return {
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type)
        and (field.type.ordered or field.name in categorical or any(b"_PL_ENUM" in key for key in field.metadata or ()))
    }


def _ordered(array: pa.DictionaryArray) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True, safe=False)
