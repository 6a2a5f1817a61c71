"""What tables of files share: Hive partition columns, and the files' identity."""

from __future__ import annotations

import datetime
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.sources.base import Batch, Column, Partition, Plan, Sizing, Table, Use, absent_column, column_of
from ooreg.sources.files.listing import File, files_digest
from ooreg.sources.frames.table import first_type, row_labels

_KEY_TYPES: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
    (r"-?(0?\d|[1-9]\d{1,17})", int, pa.int64()),
    (r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", float, pa.float64()),
    (r"true|false|True|False", lambda text: text.lower() == "true", pa.bool_()),
    (r"\d{4}-\d\d-\d\d", datetime.date.fromisoformat, pa.date32()),
    (r"\d{4}-\d\d-\d\d[T ][\d:.]+", datetime.datetime.fromisoformat, pa.timestamp("us")),
]
_NULL_KEYS = {None, "NA", "nan", "NaN", "None", "null", "NaT"}
"""What writers put for a missing value. Among text, they are taken as they stand."""


class FileTable(Table):
    """Files of one format. A subclass reads the stored columns; this class adds those that folder names give."""

    steady = True

    def __init__(self, files: Sequence[File], stored: Sequence[str]) -> None:
        self.files = files
        self.paths = [file.path for file in files if file.filesystem is None]
        keys = dict.fromkeys(key for file in files for key in file.keys if key not in stored)
        self._keys = list(keys)
        self.names = [*stored, *keys]
        # A key that never varies is part of the path to the data, and no predictor.
        constant = {key for key in keys if len({file.keys.get(key) for file in files}) == 1}
        self.hidden = row_labels(stored) | constant

    @abstractmethod
    def describe_stored(self, uses: Mapping[str, Use]) -> dict[str, Column]: ...

    @abstractmethod
    def plan_stored(self, uses: Mapping[str, Use], sizing: Sizing) -> tuple[list[tuple[File, Partition]], int]:
        """Partitions with the file of each, and the bytes that one reader holds."""

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        columns = self.describe_stored({name: use for name, use in uses.items() if name not in self._keys})
        for name in uses.keys() & self._keys:
            columns[name] = first_type([column_of(name, self._key_values(name, uses[name]).type, "the folder names")])
        return columns

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        parts, reader_bytes = self.plan_stored(
            {name: use for name, use in uses.items() if name not in self._keys}, sizing
        )
        keys = {name: self._key_values(name, uses[name]) for name in uses if name in self._keys}
        if not keys:
            return Plan([part for _, part in parts], reader_bytes)
        place = {file.path: index for index, file in enumerate(self.files)}
        return Plan(
            [_WithKeys(part, {name: keys[name][place[file.path]] for name in keys}) for file, part in parts],
            reader_bytes,
        )

    def _key_values(self, name: str, use: Use) -> pa.Array:
        """One value for each file, in the narrowest type that all have."""
        texts = []
        for file in self.files:
            if name not in file.keys:
                raise absent_column(name, file.label)
            texts.append(file.keys[name])
        distinct = {text for text in texts if text is not None and text not in _NULL_KEYS}
        for pattern, convert, type_ in _KEY_TYPES if use is not Use.TEXT and distinct else ():
            if all(re.fullmatch(pattern, text) for text in distinct):
                try:
                    values = {text: convert(text) for text in distinct}
                except ValueError:
                    continue
                if len(set(values.values())) == len(distinct) or type_ == pa.float64():
                    return pa.array([values.get(text or "") for text in texts], type_)
        return pa.array(texts, pa.string())

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        return files_digest(self.files)


@dataclass(frozen=True)
class _WithKeys:
    stored: Partition
    keys: Mapping[str, pa.Scalar]

    @property
    def rows(self) -> int | None:
        return self.stored.rows

    def batches(self) -> Iterator[Batch]:
        for batch in self.stored.batches():
            constants = {name: _repeated(value, batch.rows) for name, value in self.keys.items()}
            yield replace(batch, columns={**batch.columns, **constants})
            del batch


def _repeated(value: pa.Scalar, rows: int) -> pa.Array:
    if value.is_valid and value.type == pa.string():
        return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.repeat(value, 1))
    return pa.repeat(value, rows)
