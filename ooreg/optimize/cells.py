"""Where a GLM's rows repeat, it is solved in memory on their cells: the distinct rows, with summed weights.

If a cell's rows share their response, every sum over the cells is that over the rows. If it has their mean response,
the scores and information still are, and the deviance differs by a constant, which one more pass finds.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ooreg.blocks.distinct import DistinctRows
from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.optimize.solution import Solution
from ooreg.passes.base import Held, Rows
from ooreg.passes.cells import CellsPass
from ooreg.passes.likelihood import GradientPass

_LEAST_REPEATS, _LEAST_SAMPLE_REPEATS = 4, 2
"""The rows in a cell, on average."""
_MOST_CELLS, _MEMORY_SHARE = 1 << 20, 16


class Cells(Held):
    def __init__(self, source: Rows, step: CellsPass, table: DistinctRows) -> None:
        (weights, *totals), block = table.sums(), table.block()
        super().__init__(source, replace(block, y=totals[0] / weights if totals else block.y, weights=weights))
        self._by_response = step.by_response

    def on_rows(self, solution: Solution, family: Family) -> Solution:
        """With the deviances and Pearson's sum of the rows themselves."""
        if self._by_response:
            return solution
        predictor = solution.estimate.predictor(self.columns().slots, self.shape)
        totals = self.source.run(GradientPass(family, predictor)).totals
        within = totals["deviance"] - solution.deviance
        return replace(
            solution,
            deviance=totals["deviance"],
            null_deviance=solution.null_deviance + within,
            pearson=totals.get("pearson", solution.pearson),
            history=tuple((value + within, norm) for value, norm in solution.history),
        )


def _cells_pass(rows: Rows, most_cells: int, *, by_response: bool) -> CellsPass:
    entries = int(rows.shape.entries)
    size = DistinctRows.cell_bytes(rows.shape.dense + entries + 2, entries, 2)
    return CellsPass(max(1, min(most_cells, _MOST_CELLS, rows.memory // _MEMORY_SHARE // size)), size, by_response)


def cells_pass(rows: Rows, sample: Rows, family: Family) -> CellsPass | None:
    """The pass that collapses the rows, if it does collapse their sample."""
    for by_response in (True,) if family.is_binary else (True, False):
        with contextlib.suppress(DataError):  # A fault in the data comes up again in the first pass.
            trial = _cells_pass(rows, sample.count // _LEAST_SAMPLE_REPEATS, by_response=by_response)
            if not sample.run(trial).gave_up:
                return _cells_pass(rows, rows.count // _LEAST_REPEATS, by_response=by_response)
    return None
