"""R's `anova` and `drop1` tables, and the F test between nested fits."""

from __future__ import annotations

import math
from typing import Any

from ooreg.design.margins import check_droppable
from ooreg.design.spec import Spec
from ooreg.errors import OptionError, warn
from ooreg.inference.record import Record
from ooreg.inference.statistics import Test, f_test, ratio
from ooreg.models.selection.nesting import is_nested
from ooreg.models.selection.submodels import FitTerms, check_unpenalised
from ooreg.models.selection.workspace import Workspace

_SAME_TOTAL, _SAME_RSS = 1e-8, 1e-9
"""The shares by which rounding may part two fits' total sums of squares, and their residual ones."""


def step_score(rss: float, nobs: int, rank: float, penalty: float) -> float:
    """R's `extractAIC`, which differs from `AIC` by a constant."""
    return nobs * math.log(rss / nobs) + penalty * rank if rss > 0 else -math.inf


def _check_classical(record: Record, action: str) -> None:
    check_unpenalised(record, action)
    if record.distrusts_classical:
        warn(f"{action} gives classical F tests, not robust ones. For those, use wald_test.")


def _test(record: Record, df: float, squares: float) -> Test:
    return f_test(ratio(squares / df, record.dispersion) if df else math.nan, df, record.df_resid)


def anova_table(record: Record) -> Any:
    import pandas as pd

    terms = FitTerms(record)
    _check_classical(record, "anova")
    workspace, rows = Workspace(terms, terms.slots), {}
    for number, label in enumerate(terms.labels):
        before, squares = workspace.rank, workspace.add(number)
        if df := workspace.rank - before:
            test = _test(record, df, squares)
            rows[label] = (df, squares, squares / df, test.statistic, test.pvalue)
    residual = (record.df_resid, record.deviance, record.dispersion, math.nan, math.nan)
    return pd.DataFrame(
        [*rows.values(), residual], [*rows, "Residuals"], ["Df", "Sum Sq", "Mean Sq", "F value", "Pr(>F)"]
    )


def drop1_table(record: Record) -> Any:
    import pandas as pd

    terms = FitTerms(record)
    _check_classical(record, "drop1")
    check_droppable(record.design.spec, record.design.columns, "drop1")
    workspace, nobs, rss = Workspace(terms, terms.slots), record.sample.nobs, record.deviance
    for number in range(len(terms)):
        workspace.add(number)
    candidates = terms.droppable(range(len(terms)))
    rows = [(math.nan, math.nan, rss, step_score(rss, nobs, workspace.rank, 2), math.nan, math.nan)]
    for df, squares in workspace.losses(candidates):
        test, score = _test(record, df, squares), step_score(rss + squares, nobs, workspace.rank - df, 2)
        rows.append((df, squares, rss + squares, score, test.statistic, test.pvalue))
    labels = ["<none>", *(terms.labels[number] for number in candidates)]
    return pd.DataFrame(rows, labels, ["Df", "Sum of Sq", "RSS", "AIC", "F value", "Pr(>F)"])


def _effects(spec: Spec) -> tuple[tuple[str, ...], ...]:
    return spec.formula.absorbed, spec.formula.slopes


def nested_test(first: Record, second: Record) -> Test:
    small, large = sorted((first, second), key=lambda record: record.parameters)
    for record in (small, large):
        _check_classical(record, "An F test")
    specs = small.design.spec, large.design.spec
    if any(spec.formula.instruments for spec in specs):
        raise OptionError("Sums of squares give no F test for a fit with instruments. Use wald_test.")
    if any(spec.formula.is_tuned for spec in specs):
        raise OptionError(
            "Sums of squares give no F test for smooths or random effects. Use smooths, aic or wald_test."
        )
    rows = [(spec.formula.response, set(spec.formula.offsets), spec.weights, _effects(spec)) for spec in specs]
    same_total = specs[0].formula.intercept != specs[1].formula.intercept or math.isclose(
        small.null_deviance, large.null_deviance, rel_tol=_SAME_TOTAL
    )
    if small.sample.nobs != large.sample.nobs or rows[0] != rows[1] or not same_total:
        raise OptionError(
            f"An F test needs fits to the same response, weights and rows; these have {small.sample.nobs:,} and "
            f"{large.sample.nobs:,}. The larger fit's submodel() gives the smaller on its rows."
        )
    nested = is_nested(small, large)
    if nested is False or small.deviance < large.deviance * (1 - _SAME_RSS):
        raise OptionError(
            "An F test needs nested fits: every term of the smaller must lie within a term of the larger."
        )
    if nested is None:
        warn(
            "The F test holds only if the larger fit's columns span the smaller's, which their formulas and sums do "
            "not show. The larger fit's submodel() gives a fit that is certainly nested."
        )
    return _test(large, large.parameters - small.parameters, max(0.0, small.deviance - large.deviance))
