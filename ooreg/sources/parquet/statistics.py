"""The least and greatest values that a footer gives for each row group."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import is_text
from ooreg.sources.bounds import Bounds
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import group_rows, leaf_numbers
from ooreg.sources.parquet.headers import LEAST, MOST, NULLS, OLD_LEAST, OLD_MOST, chunk_statistics

_STORED = {"BOOLEAN": "?", "INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}


def group_bounds(footer: pq.FileMetaData, declared: Declared, names: Iterable[str]) -> dict[str, Bounds]:
    """For those of the columns whose statistics can be trusted."""
    leaves, rows, found = leaf_numbers(footer), group_rows(footer), {}
    for name, statistics in chunk_statistics(footer, {name: leaves[name] for name in names if name in leaves}).items():
        # fastparquet gives the first and last of the categories, in their own order.
        is_misordered = declared.notes.by_fastparquet and declared.notes.of(name).categorical
        if declared.schema.get_field_index(name) < 0 or is_misordered:
            continue
        try:
            own = _bounds(statistics, rows, footer.schema.column(leaves[name]), declared.schema.field(name).type)
        except (pa.ArrowException, ArithmeticError):  # A value that its type cannot hold.
            continue
        if own is not None and not pa.types.is_large_binary(own.least.type):
            least, most = (declared.restored({name: values})[name] for values in (own.least, own.most))
            own = None if is_text(least.type) else Bounds(least, most, own.is_constant)
        if own is not None:
            found[name] = own
    return found


def _bounds(statistics: list[dict[int, Any]], rows: list[int], leaf: Any, type_: pa.DataType) -> Bounds | None:
    types = pa.types
    type_ = type_.value_type if types.is_dictionary(type_) else type_
    is_plain = leaf.physical_type in _STORED and types.is_primitive(type_)
    if not (is_plain or is_text(type_) or types.is_decimal(type_)):
        return None
    # The older pair of fields was sorted as signed, which is wrong for bytes and for unsigned integers.
    is_signed = leaf.physical_type in _STORED and not types.is_unsigned_integer(type_)
    pairs, is_constant = [], []
    for own, count in zip(statistics, rows, strict=True):
        fields = (OLD_LEAST, OLD_MOST) if is_signed and LEAST not in own else (LEAST, MOST)
        least, most = (_value(own.get(number), leaf, type_) for number in fields)
        is_known = least is not None and most is not None and least <= most  # False for NaN too.
        pairs.append((least, most) if is_known else (None, None))
        # A count of nulls leaves out NaN, and bounds on text may have been shortened.
        is_exact = is_known and own.get(NULLS) == 0 and not types.is_floating(type_) and not is_text(type_)
        is_constant.append(least == most if is_exact else own.get(NULLS) == count and least is None)
    least, most = (_array([pair[side] for pair in pairs], type_) for side in (0, 1))
    return Bounds(least, most, np.array(is_constant, bool))


def _value(stored: bytes | None, leaf: Any, type_: pa.DataType) -> Any:
    if stored is None or is_text(type_):
        return stored
    if leaf.physical_type in _STORED:
        code = _STORED[leaf.physical_type]
        dtype = np.dtype(code.replace("i", "u") if pa.types.is_unsigned_integer(type_) else code)
        value = np.frombuffer(stored, dtype).item() if len(stored) == dtype.itemsize else None
    else:
        is_whole = len(stored) == leaf.length if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY" else len(stored) > 0
        value = int.from_bytes(stored, "big", signed=True) if is_whole else None
    return Decimal(f"{value}e{-type_.scale}") if value is not None and pa.types.is_decimal(type_) else value


def _array(values: list[Any], type_: pa.DataType) -> pa.Array:
    if pa.types.is_temporal(type_):
        return pa.array(values, pa.int64() if type_.bit_width == 64 else pa.int32()).view(type_)
    return pa.array(values, pa.large_binary() if is_text(type_) else type_)
