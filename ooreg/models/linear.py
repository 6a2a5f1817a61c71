"""The linear model."""

from __future__ import annotations

import contextlib

from ooreg.design.spec import Spec
from ooreg.engine.dataset import Dataset, open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import DataError
from ooreg.inference.assembly import Fitted, sample_of
from ooreg.inference.record import Record
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design, direct_bytes, fits_directly, most_direct_slots
from ooreg.optimize.iterative import solve_iteratively
from ooreg.optimize.least_squares import DIRECT, solve_direct
from ooreg.optimize.solution import Solution
from ooreg.options import Options
from ooreg.sources.base import Table

# A one-shot iterator gets one TSQR pass. Beyond this many dense or sparse columns, spooling it is cheaper.
_MOST_ONE_PASS_DENSE, _MOST_ONE_PASS_SPARSE = 500, 64
_USUAL_CG_STEPS = 15
_LEAST_WORTH_SAVING = 2e8
"""In rough nanoseconds."""


def fit_linear(table: Table, spec: Spec, options: Options) -> Record:
    penalty = Penalty(options.ridge)
    slots = most_direct_slots(options) if options.solver in ("auto", "cholesky", "lu") else 0
    with open_dataset(table, spec, options, again=needs_more_passes(table, spec, options), gram_slots=slots) as data:
        check_design(data.design, options)
        rows, solution = _solve(data, penalty, options)
        fitted = Fitted(rows.coding, solution, sample_of(rows.tally), None, penalty)
        return fitted.record(fitted.errors(options.vcov, rows), data.passes)


def _solve(data: Dataset, penalty: Penalty, options: Options) -> tuple[SourceRows, Solution]:
    shape = data.design.shape
    if not fits_directly(data.design, options) or options.solver not in ("auto", *DIRECT):
        rows = data.rows(8 * shape.slots if options.vcov is None else direct_bytes(shape), keep=True)
        solution = solve_iteratively(rows, penalty, options)
        assert solution is not None
        return rows, solution
    rows = data.rows(direct_bytes(shape))
    # With factors, "auto" stays direct while it can, since their designs are often singular and only that aliases.
    may_iterate = options.solver == "auto" and options.vcov is None and data.design.matrix and data.in_memory
    if may_iterate and (steps := _steps_worth_trying(rows)):
        kept = data.rows(8 * shape.slots, keep=True)
        with contextlib.suppress(DataError):  # A fault in the data itself comes up again below.
            if solution := solve_iteratively(kept, penalty, options, within=steps):
                return kept, solution
    return rows, solve_direct(rows, options.solver, penalty)


def _steps_worth_trying(rows: SourceRows) -> int:
    """How many steps of CG cost as much as the direct solve, if that is more than CG usually needs; else 0."""
    shape = rows.shape
    direct = rows.count * shape.gram_row_cost + shape.slots**3 / 20  # Both are measured, in rough nanoseconds.
    steps = int(direct / (rows.count * 1.2 * shape.row_values + 20 * shape.slots + 3e5))
    return steps if shape.sparse and steps > _USUAL_CG_STEPS and direct > _LEAST_WORTH_SAVING else 0


def needs_more_passes(table: Table, spec: Spec, options: Options) -> bool:
    if options.solver not in ("auto", *DIRECT) or options.vcov not in ("classical", None) or spec.clusters:
        return True
    if table.matrix is None:
        return len(spec.formula.terms) > _MOST_ONE_PASS_DENSE
    return table.matrix.width > (_MOST_ONE_PASS_SPARSE if table.matrix.sparse else _MOST_ONE_PASS_DENSE)
