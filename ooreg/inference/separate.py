"""The fits of groups that were made one by one, each with a design and a record of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ooreg.design.coding import Coding
from ooreg.families.family import Family
from ooreg.inference.group_keys import Keyed
from ooreg.inference.many import Estimates, absorbed_remarks, estimates_of, scalars_of
from ooreg.inference.record import Record, Sample


@dataclass(frozen=True)
class SeparateRecord(Keyed):
    """It follows the protocol `Many`."""

    whole: Coding
    sample: Sample
    records: tuple[Record, ...]
    faults: np.ndarray
    reasons: tuple[str, ...]

    @property
    def coding(self) -> Coding:
        return self.whole

    @property
    def family(self) -> Family | None:
        """The first group's. The others' differ at most in an estimated theta."""
        return self.records[0].family

    def record(self, position: int) -> Record:
        return self.records[position]

    def estimates(self, *, with_errors: bool) -> Iterator[Estimates]:
        places = {name: place for place, name in enumerate(self.coding.reported_names)}
        for position, record in enumerate(self.records):
            columns = np.array([[places[name] for name in record.coding.reported_names]], np.intp)
            own = estimates_of([record], with_errors=with_errors)
            yield own._replace(positions=np.array([position]), columns=columns)

    def scalars(self) -> dict[str, np.ndarray]:
        return scalars_of(self.records)

    def remarks(self) -> list[str]:
        notes = Counter(note for record in self.records for note in record.notes)
        return absorbed_remarks(self.records[0]) + [f"In {n:,} of the groups: {note}" for note, n in notes.items()]
