"""The generalised linear model with absorbed effects."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ooreg.blocks.columns import Columns
from ooreg.design.spec import Spec
from ooreg.engine.dataset import open_dataset
from ooreg.errors import AccuracyWarning, ConvergenceWarning, DataError, count_of, warn
from ooreg.families.family import Family
from ooreg.inference.assembly import Fitted
from ooreg.inference.record import Record
from ooreg.linalg.factorisation import SIX_DIGITS, TEN_DIGITS, Factorisation
from ooreg.linalg.penalty import Penalty
from ooreg.linalg.projection import Route
from ooreg.models.glm import checked_spec
from ooreg.models.limits import check_design
from ooreg.models.panel import check_panel_request, open_panel, pruned_sample
from ooreg.optimize.edge import edge_notes
from ooreg.optimize.least_squares import factorise, method_of, sharpened
from ooreg.optimize.null_model import WithNullModel
from ooreg.optimize.separation import report_separation
from ooreg.optimize.solution import Estimate, Solution
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.optimize.theta import ThetaSearch
from ooreg.optimize.within import Absorbed, Within, absorb
from ooreg.optimize.within_newton import Ending, Move, Position, Reason, WithinProblem, minimise, separating_columns
from ooreg.options import Options
from ooreg.passes.base import Chosen
from ooreg.passes.gram import GramPass
from ooreg.passes.likelihood import Likelihood, Reweighted
from ooreg.passes.response import ResponsePass
from ooreg.sources.base import Table

_RECEDED = (
    "Some effects have no finite estimate, as they take some rows' means to an end of their range. "
    "The slopes and their errors are those of the limit."
)


class _WithInterceptAlone(WithNullModel):
    """The null model has an intercept, though the effects stand in for its column."""

    def columns(self) -> Columns:
        return replace(self.source.columns(), intercept=True)


def fit_absorbed_glm(table: Table, spec: Spec, family: Family, options: Options) -> Record:
    check_panel_request(spec, options)
    spec, penalty = checked_spec(spec, family, options), Penalty(options.ridge)
    with open_dataset(table, spec, options, again=True, family=family) as data:
        check_design(data.design, options)
        rows, panel, pruned = open_panel(data, options, family.with_theta(1.0) if family.needs_theta else family)
        search = ThetaSearch(rows, family, options.tol or DEFAULT_TOL) if family.needs_theta else None
        family = search.family if search else family
        totals = (search.rows if search else rows).run(ResponsePass(family, spec.frequency)).totals
        null = (_WithInterceptAlone if spec.formula.intercept else WithNullModel)(panel.rows, family, totals)

        # Aliasing is decided once, and by the prior weights: uneven working ones make full rank look deficient.
        (absorbed, route), order = absorb(panel, None), rows.coding.baselines_last()
        rank = factorise(Chosen(Within(panel.rows, absorbed), order), "auto", penalty, rank_only=True)
        problem = WithinProblem(replace(panel, rows=null), family, penalty, order[rank.kept])
        problem, ending = _minimise(problem, absorbed, route, null, options)
        while search and _theta_moves_on(search, problem, ending):
            null.restart(family := search.family)
            problem = replace(problem, family=family)
            ending = minimise(problem, *_at_end(problem, ending, observed=True), ending.last, *_limits(options))

        # Standard errors need the projections under Fisher's weights at the estimate, to full accuracy.
        position, last = _projected_at_end(problem, ending)
        within, predictor = problem.within(replace(last.absorbed, converged=True), position)
        chosen = Chosen(within, order)
        factorisation, sums = _information(Reweighted(chosen, family, predictor), rank.kept, penalty, options.solver)
        converged, notes = _report(ending, family, absorbed, factorisation, is_solved=last.absorbed.converged)
        if ending.reason != Reason.AT_EDGE:
            notes += edge_notes(within, family, predictor)
        solution = Solution(
            Estimate(rank.kept, position.coef[problem.order], predictor.shift, 0.0),
            method_of(factorisation, options.solver),
            sums["deviance"],
            null.solved(),
            factorisation,
            converged=converged and absorbed.converged,
            history=tuple(ending.history),
            condition=factorisation.condition,
            pearson=sums["pearson"],
            constant=totals["constant"],
            weight=totals["weight"],
            notes=notes,
            rank=rank,
        )
        solution = search.finished(solution) if search else solution
        fitted = Fitted(rows.coding, solution, pruned_sample(rows, pruned), family, penalty, within.absorbed, order)
        return fitted.record(fitted.errors(options.vcov, chosen), data.passes)


def _minimise(
    problem: WithinProblem, absorbed: Absorbed, route: Route, null: WithNullModel, options: Options
) -> tuple[WithinProblem, Ending]:
    """It starts from a least-squares fit to the family's starting values; or, out of range, from the null model."""
    family, state = problem.family, problem.evaluate(absorbed, None, observed=False)
    if not math.isfinite(state.totals["value"]):
        raise DataError(f"The response is too large or too small for the {family} family. Rescale it.")
    problem = problem.with_row_weight(state)
    first = problem.solve(state, np.zeros(len(absorbed.columns)), absorbed, route)
    state = problem.evaluate(first.absorbed, position := first.step)
    if not math.isfinite(state.totals["value"]):
        null.solved()
        state = problem.evaluate(first.absorbed, position := problem.origin(absorbed, null.intercept))
    if not math.isfinite(state.totals["value"]):
        raise DataError(
            f"No starting point keeps every mean within the range of the {family} family with the {family.link_name} "
            "link. Use another link."
        )
    return problem, minimise(problem, position, state, first, *_limits(options))


def _theta_moves_on(search: ThetaSearch, problem: WithinProblem, ending: Ending) -> bool:
    return ending.reason != Reason.AT_EDGE and search.moves_on(*problem.within(ending.last.absorbed, ending.position))


def _at_end(problem: WithinProblem, ending: Ending, *, observed: bool) -> tuple[Position, Likelihood]:
    """The last step of a search that converged was not checked. If it has crossed an edge, it is taken back."""
    position, last = ending.position, ending.last
    state = problem.evaluate(last.absorbed, position, observed=observed)
    if not math.isfinite(state.totals["value"]) and ending.reason == Reason.CONVERGED:
        state = problem.evaluate(last.absorbed, position := position.plus(last.step, -1), observed=observed)
    if not math.isfinite(state.totals["value"]):
        raise DataError(_at_edge(problem.family))
    return position, state


def _projected_at_end(problem: WithinProblem, ending: Ending) -> tuple[Position, Move]:
    position, state = _at_end(problem, ending, observed=False)
    return position, problem.solve(state, position.coef, ending.last.absorbed, ending.last.route, 0.0)


def _at_edge(family: Family) -> str:
    return (
        f"The fit did not converge: with the {family.link_name} link, some level's mean has reached the edge of the "
        f"{family} family's range, so the coefficients are not the optimum, and their errors are not valid. "
        f"Use the {_steady_link(family)} link, which has no edge."
    )


def _steady_link(family: Family) -> str:
    """The link with which every level has a finite effect, once those that are fitted perfectly have gone."""
    return "logit" if family.is_binary else "identity" if family.is_normal else "log"


def _limits(options: Options) -> tuple[float, int]:
    return options.tol or DEFAULT_TOL, options.max_iter or DEFAULT_STEPS["newton"]


def _information(
    rows: Reweighted, kept: np.ndarray, penalty: Penalty, solver: str
) -> tuple[Factorisation, dict[str, float]]:
    """To ten digits if it can have them, with the deviance and Pearson's sum."""
    state, columns = rows.source.run(rows.step(GramPass(rows.shape))), rows.columns().take(kept)
    factorisation = state.moments.factor(columns, penalty, reveal=False)
    if solver == "qr" or (solver == "auto" and factorisation.contraction > TEN_DIGITS):
        sharp = sharpened(rows, state.moments, at_any_cost=solver == "qr")
        factorisation = factorisation if sharp is None else sharp.factor(columns, penalty, reveal=False)
    return factorisation, state.totals


def _report(
    ending: Ending, family: Family, absorbed: Absorbed, factorisation: Factorisation, *, is_solved: bool
) -> tuple[bool, tuple[str, ...]]:
    """Whether the slopes are at their optimum, and the notes for the summary. This gives any warning."""
    if ending.reason == Reason.RECEDED:
        if (moving := separating_columns(ending.last)).any():
            return False, (report_separation(absorbed.columns.take(moving)),)
        return True, (_RECEDED,)
    if ending.reason == Reason.AT_EDGE:
        warn(message := _at_edge(family), ConvergenceWarning)
        return False, (message,)
    if ending.reason == Reason.GAVE_UP or not is_solved:
        message = (
            f"The fit did not converge in {count_of(len(ending.history) - 1, 'step')}, "
            "so the coefficients are not the optimum. Raise max_iter."
        )
        if family.link_name != (steady := _steady_link(family)):
            message += (
                f" In levels with few rows, the {family.link_name} link can be slow, or have no optimum: "
                f"try the {steady} link."
            )
        warn(message, ConvergenceWarning)
        return False, (message,)
    if factorisation.contraction > SIX_DIGITS:
        warn(
            f"At a condition number of {factorisation.condition:.1e}, fewer than six digits may be right. "
            "Leave a column out, or add a ridge.",
            AccuracyWarning,
        )
    return True, ()
