"""The table that `--tidy` writes. Arrow makes it, which spares the command the time to import pandas."""

from __future__ import annotations

import sys

from ooreg.inference.many import Many, tidy_table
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
