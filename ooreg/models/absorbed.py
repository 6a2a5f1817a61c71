"""The linear model with absorbed effects: `y ~ x | firm + year`."""

from __future__ import annotations

from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.inference.assembly import Fitted
from ooreg.inference.record import Record
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design
from ooreg.models.panel import check_panel_request, open_panel, pruned_sample
from ooreg.optimize.least_squares import solve_direct
from ooreg.optimize.within import Within, absorb
from ooreg.options import Options
from ooreg.passes.base import Chosen
from ooreg.sources.base import Table


def fit_absorbed(table: Table, spec: Spec, options: Options) -> Record:
    check_panel_request(spec, options)
    penalty = Penalty(options.ridge)
    with open_dataset(table, spec, options, again=True) as data:
        check_design(data.design, options)
        rows, panel, pruned = open_panel(data, options)
        absorbed, order = absorb(panel, options.tol)[0], rows.coding.baselines_last()
        within = Chosen(Within(panel.rows, absorbed), order)
        solution = solve_direct(within, options.solver, penalty)
        fitted = Fitted(rows.coding, solution, pruned_sample(rows, pruned), None, penalty, absorbed, order)
        return fitted.record(fitted.errors(options.vcov, within), data.passes)
