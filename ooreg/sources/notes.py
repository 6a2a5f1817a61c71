"""What pandas and Polars note in an Arrow schema: which columns are row labels, and which declare an order."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa


def row_labels(names: Iterable[str], schema: pa.Schema | None = None) -> frozenset[str]:
    """The columns that were a pandas index."""
    noted = [] if schema is None else _pandas_notes(schema).get("index_columns", [])
    return frozenset(
        name for name in names if name in ("", "Unnamed: 0") or name.startswith("__index_level_") or name in noted
    )


def declared_orders(schema: pa.Schema) -> set[str]:
    """Columns saved from a pandas Categorical, a Polars Enum or an ordered Arrow dictionary."""
    fields = [field for field in schema if pa.types.is_dictionary(field.type)]
    notes = _pandas_notes(schema).get("columns", ()) if fields else ()
    categorical = {note.get("field_name") for note in notes if note.get("pandas_type") == "categorical"}
    return {
        field.name
        for field in fields
        if field.type.ordered or field.name in categorical or any(b"_PL_ENUM" in key for key in field.metadata or ())
    }


def ordered(array: Any) -> Any:
    """The same dictionary-encoded column, marked as having a declared order, unless its chunks have several."""
    if isinstance(array, pa.ChunkedArray):
        agree = array.chunks and all(chunk.dictionary.equals(array.chunk(0).dictionary) for chunk in array.chunks)
        return pa.chunked_array(map(ordered, array.chunks)) if agree else array
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True, safe=False)


def _pandas_notes(schema: pa.Schema) -> dict[str, Any]:
    try:
        return dict(json.loads((schema.metadata or {}).get(b"pandas", b"{}")))
    except (ValueError, TypeError):
        return {}
