"""Many fits as a tidy table, and as JSON. Arrow makes both, which spares the command the time to import pandas."""

from __future__ import annotations

import sys
from typing import Any

import pyarrow as pa

from ooreg.inference.many import Many, keyed_table, tidy_table
from ooreg.storage.output import write_columns, write_to

_ROWS_AT_A_TIME = 1 << 18


def write_tidy(many: Many, path: str) -> None:
    """`-` is for CSV on standard output."""
    table = tidy_table(many)
    types = dict(zip(table.schema.names, table.schema.types, strict=True))
    pieces = (dict(zip(types, batch.columns, strict=True)) for batch in table.to_batches(_ROWS_AT_A_TIME))
    if path == "-":
        write_to(sys.stdout.buffer, ".csv", list(types), pieces, types)
    else:
        write_columns(path, list(types), pieces, types)


def as_json(many: Many) -> dict[str, Any]:
    """Each table as a list of its rows."""
    (failed, reasons), tidy = many.failures(), {"tidy": tidy_table(many).to_pylist()}
    if not (scalars := many.scalars()):
        return tidy
    return tidy | {
        "glance": keyed_table(many.keys(), scalars).to_pylist(),
        "failed": keyed_table(failed, {"reason": pa.array(reasons, pa.string())}).to_pylist(),
    }
