"""Passing over the row groups whose statistics show that no row of theirs is wanted."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from ooreg.sources.base import Batch
from ooreg.sources.bounds import Bounds, Condition
from ooreg.sources.files.copies import Span
from ooreg.sources.parquet.declared import Declared, Readable
from ooreg.sources.parquet.footer import chunk_spans, footer_spans, group_rows, read_footer
from ooreg.sources.parquet.row_groups import RowGroups
from ooreg.sources.parquet.statistics import group_bounds


@dataclass(frozen=True)
class GroupSieve:
    condition: Condition
    keys: Mapping[str, pa.Scalar]
    """Those of the condition's columns that the file's folders give."""

    def wanted(self, footer: pq.FileMetaData, file: Readable) -> list[bool]:
        count = footer.num_row_groups
        bounds = group_bounds(footer, Declared(footer, file), self.condition.uses.keys() - self.keys.keys())
        bounds |= {name: Bounds.of_keys(pa.repeat(value, count)) for name, value in self.keys.items()}
        return self.condition.may_match(bounds, count).tolist()


def runs_of_at_least(counts: Sequence[int], wanted: Sequence[bool], target: float) -> Iterator[tuple[range, int]]:
    """Neighbouring row groups that are wanted, with their rows."""
    for is_wanted, stretch in itertools.groupby(range(len(counts)), wanted.__getitem__):
        indices = list(stretch)
        first, rows = indices[0], 0
        for index in indices if is_wanted else ():
            rows += counts[index]
            if rows >= target or index == indices[-1]:
                yield range(first, index + 1), rows
                first, rows = index + 1, 0


@dataclass(frozen=True)
class SiftedFile:
    """One of many files, whose footer waits until it is read."""

    whole: RowGroups
    sieve: GroupSieve

    @property
    def rows(self) -> int:
        return self.whole.rows

    def spans(self) -> Iterator[list[Span]]:
        yield from footer_spans(self.whole.file)
        footer = read_footer(self.whole.file)
        groups = itertools.compress(itertools.count(), self.sieve.wanted(footer, self.whole.file))
        yield chunk_spans(footer, groups, self.whole.names)

    def batches(self) -> Iterator[Batch]:
        footer = read_footer(self.whole.file)
        runs = runs_of_at_least(group_rows(footer), self.sieve.wanted(footer, self.whole.file), float("inf"))
        for number, (run, rows) in enumerate(runs):
            yield from replace(self.whole, groups=run, rows=rows, footer=footer, is_first=not number).batches()
