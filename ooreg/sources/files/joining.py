"""Joining the batches of many tiny files, since decoding and summing a batch cost as much as a few thousand rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ooreg.sources.base import Batch, Partition, Sizing, total_rows

_TINY_ROWS, _JOINED_ROWS = 1 << 10, 1 << 13
_LEAST_FILES = 64
"""Among fewer, little is gained, and a message about a value names the very file."""


def join_tiny(partitions: Sequence[Partition], sizing: Sizing) -> Sequence[Partition]:
    if sum(map(_is_tiny, partitions)) < _LEAST_FILES:
        return partitions
    most = min(_JOINED_ROWS, sizing.batch_rows)
    runs: list[list[Partition]] = []
    room = 0
    for partition in partitions:
        rows = max(1, partition.rows or 0) if _is_tiny(partition) else most + 1
        if rows > room:
            runs.append([])
            room = most
        runs[-1].append(partition)
        room -= rows
    return [run[0] if len(run) == 1 else _Joined(run, most) for run in runs]


def _is_tiny(partition: Partition) -> bool:
    return partition.rows is not None and partition.rows < _TINY_ROWS


@dataclass(frozen=True)
class _Joined:
    parts: Sequence[Partition]
    most_rows: int

    @property
    def rows(self) -> int | None:
        return total_rows(self.parts)

    def batches(self) -> Iterator[Batch]:
        held: list[Batch] = []
        rows = 0
        for batch in itertools.chain.from_iterable(part.batches() for part in self.parts):
            if held and (rows + batch.rows > self.most_rows or not _are_alike(held[0], batch)):
                yield _as_one(held)
                held, rows = [], 0
            held.append(batch)
            rows += batch.rows
        if held:
            yield _as_one(held)


def _are_alike(first: Batch, later: Batch) -> bool:
    """Dictionaries are merged only if they declare no order, and their codes have room for any number of levels."""
    for name, array in first.columns.items():
        type_, other = array.type, later.columns[name]
        if type_ != other.type:
            return False
        is_rigid = pa.types.is_dictionary(type_) and (type_.ordered or type_.index_type != pa.int32())
        if is_rigid and not array.dictionary.equals(other.dictionary):
            return False
    return True


def _as_one(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    columns = {name: pa.concat_arrays([batch.columns[name] for batch in batches]) for name in batches[0].columns}
    origin = f"{batches[0].origin} (or a later file, up to {batches[-1].origin})"
    return Batch(columns, sum(batch.rows for batch in batches), origin)
