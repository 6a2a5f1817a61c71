"""The fits of several responses, and their predictions side by side."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import Block
from ooreg.design.coding import Coding
from ooreg.design.syntax import parse_expression
from ooreg.errors import listing
from ooreg.inference.many import Estimates, absorbed_remarks, estimates_of, scalars_of
from ooreg.inference.record import Record, Sample
from ooreg.inference.rowwise import Outputs, Scorer
from ooreg.passes.predictor import Predictor


@dataclass(frozen=True)
class ResponsesRecord:
    """It follows the protocol `Many`."""

    coding: Coding
    names: tuple[str | int, ...]
    records: tuple[Record, ...]

    @classmethod
    def of_one(cls, record: Record) -> ResponsesRecord:
        return cls(record.coding, (parse_expression(record.design.spec.formula.response).label,), (record,))

    def __len__(self) -> int:
        return len(self.records)

    @property
    def sample(self) -> Sample:
        return self.records[0].sample

    def keys(self) -> dict[str, pa.Array]:
        return {"response": pa.array(self.names)}

    def failures(self) -> tuple[dict[str, pa.Array], list[str]]:
        return {"response": pa.array(self.names)[:0]}, []

    def find(self, key: Any) -> int:
        if not isinstance(key, str | int | np.integer) or key not in self.names:
            raise KeyError(f"There is no response {key!r}: they are {listing(self.names)}.")
        return self.names.index(key)

    def record(self, position: int) -> Record:
        return self.records[position]

    def estimates(self, *, with_errors: bool) -> Iterator[Estimates]:
        yield estimates_of(self.records, with_errors=with_errors)

    def scalars(self) -> dict[str, np.ndarray]:
        return scalars_of(self.records)

    def remarks(self) -> list[str]:
        notes = dict.fromkeys(note for record in self.records for note in record.notes)
        return absorbed_remarks(self.records[0]) + list(notes)


@dataclass(frozen=True)
class ResponsesScorer(Scorer):
    """Its record is the first response's."""

    names: tuple[Any, ...]
    predictors: tuple[Predictor, ...]

    @property
    def outputs(self) -> tuple[Any, ...]:
        return self.names

    def _compute(self, block: Block) -> Outputs:
        return {name: predictor(block) for name, predictor in zip(self.names, self.predictors, strict=True)}
