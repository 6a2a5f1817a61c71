"""Stepwise search by an information criterion, making the moves that R's `step` makes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ooreg.design.margins import check_droppable
from ooreg.errors import DataError, OptionError
from ooreg.inference.record import Record
from ooreg.models.selection.submodels import FitTerms, ModelTerms, check_unpenalised
from ooreg.models.selection.tables import step_score
from ooreg.models.selection.workspace import Workspace
from ooreg.options import check_choice, check_number

Scope = str | Sequence[str] | None
LEAST_GAIN = 1e-7
"""A move must lower the score by more than this, as in R."""
_PERFECT = 1e-28
"""An RSS below this share of the total is rounding."""


def penalty_of(criterion: Any, nobs: int) -> float:
    if isinstance(criterion, str):
        check_choice("criterion", criterion.lower(), ("aic", "bic"))
        return 2.0 if criterion.lower() == "aic" else math.log(nobs)
    return check_number("criterion", criterion, 0, math.inf, closed=True)


def scopes_of(terms: ModelTerms, direction: str, lower: Scope, upper: Scope, start: Scope) -> list[list[int]]:
    """The terms that must stay, those to start from, and those that may come in."""
    check_choice("direction", direction, ("both", "backward", "forward"))
    least = [] if lower is None else terms.parse(lower)[0]
    most = list(range(len(terms))) if upper is None else terms.parse(upper)[0]
    inside = terms.parse(start)[0] if start is not None else list(least if direction == "forward" else most)
    if not set(least) <= set(inside) <= set(most):
        raise OptionError("The scopes must nest: lower within start, and start within upper.")
    return [least, inside, most]


def allowed_moves(
    terms: ModelTerms, direction: str, least: list[int], inside: list[int], most: list[int]
) -> tuple[list[int], list[int]]:
    """The terms that may go, and those that may come in. An interaction needs its margins, and a model a column."""
    present, drops, adds = set(inside), [], []
    if direction != "forward" and (terms.record.coding.intercept or len(inside) > 1):
        drops = [number for number in terms.droppable(inside) if number not in least]
    if direction != "backward":
        absent = set(most) - present
        adds = [number for number in most if number in absent and not terms.margins[number] & absent]
    return drops, adds


def stepwise(record: Record, direction: str, criterion: Any, lower: Scope, upper: Scope, start: Scope) -> Record:
    terms, nobs, intercept = FitTerms(record), record.sample.nobs, record.coding.intercept
    check_unpenalised(record, "step")
    if intercept:
        check_droppable(record.design.spec, record.design.columns, "step")
    penalty = penalty_of(criterion, nobs)
    least, inside, most = scopes_of(terms, direction, lower, upper, start)
    workspace = Workspace(terms, terms.slots if intercept or terms.by_column else _all_levels(record))
    for number in inside:
        workspace.add(number)
    if workspace.rank >= nobs or not workspace.rss > _PERFECT * record.null_deviance:
        raise DataError("The starting model fits perfectly, so its score is minus infinity. Try direction='forward'.")
    trace = []
    move = ""
    while True:
        rss, rank = workspace.rss, workspace.rank
        score = step_score(rss, nobs, rank, penalty)
        trace.append((move, float(nobs - rank), rss, score))
        drops, adds = allowed_moves(terms, direction, least, inside, most)
        losses = dict(zip(drops, workspace.losses(drops), strict=True))
        moves = [(step_score(rss + loss, nobs, rank - df, penalty), number) for number, (df, loss) in losses.items()]
        for number, (df, gain) in zip(adds, workspace.gains(adds), strict=True):
            if 0 < df < nobs - rank:
                moves.append((step_score(rss - gain, nobs, rank + df, penalty), number))
        # As in R, a term that adds nothing goes first, the last of them before the others.
        idle = [number for number, (df, _) in losses.items() if not df]
        best, number = min(moves, key=lambda item: item[0], default=(math.inf, -1))
        if not idle and not best < score - LEAST_GAIN:
            return terms.fit(inside, intercept, tuple(trace))
        number = idle[-1] if idle else number
        move = f"{'-' if number in drops else '+'} {terms.labels[number]}"
        if number in drops:
            workspace.drop(number)
            inside.remove(number)
        else:
            workspace.add(number)
            inside.append(number)


def _all_levels(record: Record) -> list[np.ndarray]:
    """Without an intercept, which factor keeps all its levels depends on the others present, so each gets them all."""
    return [record.design.first_slot(term) + np.arange(term.size) for term in record.design.terms]


def trace_table(record: Record) -> Any:
    import pandas as pd

    table = pd.DataFrame(list(record.trace), columns=["Step", "Resid. Df", "Resid. Dev", "AIC"])
    table.insert(1, "Df", table["Resid. Df"].diff())
    table.insert(2, "Deviance", table["Resid. Dev"].diff().abs())
    return table.astype({"Resid. Df": int})
