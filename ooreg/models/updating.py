"""Adding rows to a linear fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ooreg.design.coding import Coding
from ooreg.engine.dataset import Dataset
from ooreg.engine.inputs import later_input
from ooreg.errors import OptionError
from ooreg.inference.record import Record
from ooreg.linalg.factorisation import UNIT_ROUNDOFF
from ooreg.models.fitting import sample_of
from ooreg.models.pooling import Part, check_relearnable, pool, poolable
from ooreg.optimize.direct import TEN_DIGITS, hides_columns, qr_is_affordable
from ooreg.optimize.routes import direct_bytes, fits_directly
from ooreg.options import Options
from ooreg.passes.gram import Gram, GramPass
from ooreg.passes.triangle import Triangle, TrianglePass


def update_record(record: Record, rows: Any, vectors: Mapping[str, Any], options: Options) -> Record:
    old, design = poolable(record), record.design
    check_relearnable(design)
    table = later_input(design, set(design.spec.uses()), rows, vectors, options)
    if design.matrix is not None and "weights" in table.names and design.spec.weights is None:
        raise OptionError("This fit was made without weights, but the new rows have them.")
    with Dataset(table, design.spec, options, again=False, earlier=design) as data:
        fits_directly(data.shape, options)
        data.reserve(direct_bytes(data.shape), keep=False)
        needs_qr = UNIT_ROUNDOFF * record.condition**2 > TEN_DIGITS
        by_qr = needs_qr or (isinstance(old.moments, Triangle) and qr_is_affordable(data))
        moments: Gram | Triangle = data.run(TrianglePass(data.shape)) if by_qr else data.run(GramPass(data.shape))
        # The new rows alone may lack a level, even the baseline.
        columns = Coding(data.design, {text: flags | True for text, flags in data.tally.present.items()}).columns
        if isinstance(moments, Gram) and data.rereadable and hides_columns(moments, columns, record.ridge):
            moments = data.run(TrianglePass(data.shape))
        new = Part(Coding(data.design, data.tally.present), moments, sample_of(data))
        pooled = pool([old, new], data.design, record.ridge, with_errors=record.vcov is not None)
        return replace(pooled, sample=replace(pooled.sample, passes=data.passes))
