"""Adding rows to a linear fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ooreg.design.coding import Coding
from ooreg.design.subset import SEVERAL
from ooreg.engine.dataset import open_dataset
from ooreg.engine.inputs import own_rows
from ooreg.errors import OptionError
from ooreg.inference.assembly import sample_of
from ooreg.inference.record import Record
from ooreg.linalg.factorisation import TEN_DIGITS, UNIT_ROUNDOFF
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import direct_bytes, fits_directly
from ooreg.models.pooling import Part, check_relearnable, pool, poolable
from ooreg.optimize.least_squares import hides_columns, qr_is_affordable
from ooreg.options import Options
from ooreg.passes.gram import GramPass
from ooreg.passes.tsqr import TrianglePass


def update_record(record: Record, new: Any, vectors: Mapping[str, Any], options: Options) -> Record:
    old, design = poolable(record), record.design
    check_relearnable(design)
    table, subset = own_rows(design, set(design.spec.uses()), new, vectors, options)
    if design.matrix is not None and "weights" in table.names and design.spec.weights is None:
        raise OptionError("This fit was made without weights, but the new rows have them.")
    with open_dataset(table, replace(design.spec, subset=subset), options, again=False, earlier=design) as data:
        fits_directly(data.design, options)
        rows = data.rows(direct_bytes(data.design.shape))
        by_qr = UNIT_ROUNDOFF * record.condition**2 > TEN_DIGITS or (not old.moments.squared and qr_is_affordable(rows))
        moments: Moments = rows.run(TrianglePass(rows.shape)) if by_qr else rows.run(GramPass(rows.shape))
        # The new rows alone may lack a level, even the baseline.
        columns = Coding(data.design, {text: flags | True for text, flags in rows.tally.present.items()}).columns
        may_hide = moments.squared and rows.rereadable and not columns.indicators.all()
        if may_hide and hides_columns(moments.factor(columns, Penalty(record.ridge))):
            moments = rows.run(TrianglePass(rows.shape))
        added = Part(Coding(data.design, rows.tally.present), moments, sample_of(rows.tally))
        spec = design.spec if subset == design.spec.subset else replace(design.spec, subset=SEVERAL)
        return pool(
            [old, added],
            replace(data.design, spec=spec),
            record.ridge,
            data.passes,
            with_errors=record.vcov is not None,
        )
