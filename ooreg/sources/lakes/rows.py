"""The live rows of one data file, in the table's present names and types."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.errors import DataError
from ooreg.sources.base import Batch, column_of, is_text
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.files.copies import Span
from ooreg.sources.filtered import taken
from ooreg.sources.keys import repeated
from ooreg.sources.lakes.snapshot import Field, LiveFile
from ooreg.sources.parquet.declared import Declared
from ooreg.sources.parquet.footer import chunk_spans, footer_spans, group_rows, read_footer
from ooreg.sources.parquet.row_groups import RowGroups
from ooreg.sources.parquet.skipping import runs_of_at_least
from ooreg.sources.parquet.statistics import group_bounds

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class LiveRows:
    live: LiveFile
    fields: Sequence[Field]
    condition: Condition | None
    """Row groups in which it cannot hold are passed over."""
    batch_rows: int
    paged: bool
    rows: int
    groups: range | None = None
    """None for all that are wanted."""
    footer: pq.FileMetaData | None = None
    is_first: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"footer": None}  # A worker reads it sooner than it could be sent.

    def _footer(self) -> pq.FileMetaData:
        return self.footer or read_footer(self.live.file, checked=self.groups is not None)

    def _sources(self, schema: pa.Schema) -> tuple[dict[str, str], dict[str, pa.Scalar]]:
        """The columns that the file stores, with its names for them; and the one value of each of the others."""
        by_id = {int(own.metadata[_FIELD_ID]): own.name for own in schema if _FIELD_ID in (own.metadata or {})}
        by_name = {name.casefold(): name for name in schema.names} | {name: name for name in schema.names}
        stored, constants = {}, {}
        for field in self.fields:
            if field.name in self.live.constants:
                constants[field.name] = self.live.constants[field.name]
                continue
            if field.id is not None and by_id:
                name = by_id.get(field.id)
            elif field.stored_names is None:
                raise DataError(f"{self.live.file.label} has no field ids, and its table does not map its names.")
            else:
                spellings = (*field.stored_names, *map(str.casefold, field.stored_names))
                name = next((by_name[spelling] for spelling in spellings if spelling in by_name), None)
            if name is None:
                constants[field.name] = pa.scalar(field.default, field.type)
            else:
                stored[field.name] = name
        return stored, constants

    def runs(self, footer: pq.FileMetaData, least_rows: float = float("inf")) -> list[tuple[range, int]]:
        """Neighbouring row groups that are to be read, with their rows."""
        counts, file = group_rows(footer), self.live.file
        if self.live.rows not in (None, sum(counts)):
            raise DataError(f"{file.label} has {sum(counts):,} rows, but its table's log says {self.live.rows:,}.")
        if self.groups is not None:
            return [(self.groups, self.rows)]
        wanted = [True] * len(counts)
        if self.condition is not None and counts:
            wanted = self.condition.may_match(self._bounds(footer, self.condition), len(counts)).tolist()
        return list(runs_of_at_least(counts, wanted, least_rows))

    def _bounds(self, footer: pq.FileMetaData, condition: Condition) -> dict[str, Bounds]:
        declared = Declared(footer, self.live.file)
        stored, constants = self._sources(declared.schema)
        found = group_bounds(footer, declared, [stored[name] for name in stored if name in condition.uses])
        bounds = {name: Bounds.of_keys(pa.repeat(value, footer.num_row_groups)) for name, value in constants.items()}
        for field in self.fields:
            if (own := found.get(stored.get(field.name, ""))) is not None:
                with contextlib.suppress(DataError):
                    bounds[field.name] = Bounds(self._as(field, own.least), self._as(field, own.most), own.is_constant)
        return bounds

    def spans(self) -> Iterator[list[Span]]:
        if self.footer is None:
            yield from footer_spans(self.live.file)
        footer = self._footer()
        groups = itertools.chain.from_iterable(run for run, _ in self.runs(footer))
        yield chunk_spans(footer, groups, set(self._sources(footer.schema.to_arrow_schema())[0].values()))

    def batches(self) -> Iterator[Batch]:
        footer = self._footer()
        stored, constants = self._sources(footer.schema.to_arrow_schema())
        names, starts = tuple(stored.values()), [0, *itertools.accumulate(group_rows(footer))]
        deleted = self._deleted(starts[-1])
        for number, (run, rows) in enumerate(self.runs(footer)):
            is_first, start = self.is_first and not number, starts[run.start]
            paged = self.paged and bool(names)
            for batch in RowGroups(
                self.live.file, run, names, self.batch_rows, paged, rows, footer, is_first
            ).batches():
                gone = deleted[slice(*np.searchsorted(deleted, [start, start + batch.rows]))] - start
                start += batch.rows
                batch = self._conformed(batch, stored, constants)
                yield taken(batch, np.delete(np.arange(batch.rows), gone)) if len(gone) else batch
                del batch

    def _deleted(self, rows: int) -> np.ndarray:
        positions = np.sort(np.concatenate([np.empty(0, np.int64), *(read() for read in self.live.deletes)]))
        if len(positions) and not 0 <= positions[0] <= positions[-1] < rows:
            raise DataError(f"The table deletes a row that {self.live.file.label} does not have, so it is damaged.")
        return positions

    def _conformed(self, batch: Batch, stored: Mapping[str, str], constants: Mapping[str, pa.Scalar]) -> Batch:
        columns = {name: repeated(value, batch.rows) for name, value in constants.items()}
        columns |= {f.name: self._as(f, batch.columns[stored[f.name]]) for f in self.fields if f.name in stored}
        finite = (name for name, own in stored.items() if own in batch.finite and columns[name] is batch.columns[own])
        return Batch(columns, batch.rows, batch.origin, finite=frozenset(finite), constant=frozenset(constants))

    def _as(self, field: Field, array: pa.Array) -> pa.Array:
        """In the table's type, which may have been widened since. An order of levels in one file is not the table's."""
        is_coded, label = pa.types.is_dictionary(array.type), self.live.file.label
        type_ = array.type.value_type if is_coded else array.type
        if is_text(type_) and is_text(field.type):
            is_ordered = is_coded and array.type.ordered
            return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, safe=False) if is_ordered else array
        if array.type == field.type:
            return array
        own, wanted = column_of(field.name, type_, label), column_of(field.name, field.type, label)
        if own is None or (wanted and (own.kind, bool(own.unit)) == (wanted.kind, bool(wanted.unit))):
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return array.cast(field.type, safe=not pa.types.is_timestamp(type_))  # Tables keep microseconds.
        raise DataError(f"Column {field.name!r} of {label} has the type {type_}, but its table says {field.type}.")
