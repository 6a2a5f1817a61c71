"""A fit's scalars: its own, and those of its predictions on other rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ooreg.design.subset import with_subset
from ooreg.engine.inputs import later_input, own_rows
from ooreg.fits.later_pass import run_pass
from ooreg.inference.metrics import MetricsPass
from ooreg.inference.record import Record
from ooreg.inference.rowwise import UNSEEN, Scorer
from ooreg.options import SubsetKeywords, check_choice, check_options

if TYPE_CHECKING:
    import pandas as pd

_OF_EFFECTS = ("within_r2", "n_perfect", "n_perfect_rows", "n_singletons")
_SCALARS = (
    *("nobs", "n_dropped", "df_resid", "rank", "edf", "deviance", "loglik", "aic", "bic"),
    *("sigma", "r2", "adj_r2", "fstat", "f_pvalue", "null_deviance", "dispersion", "theta", "theta_se"),
    *(*_OF_EFFECTS, "lambda_best", "lambda_1se", "converged"),
)


def glance(fit: Any, without: tuple[str, ...] = ()) -> pd.Series:
    """Those of the scalars that this kind of fit has, under the names of its members."""
    import pandas as pd

    without += () if fit._record.coding.design.spec.formula.absorbed else _OF_EFFECTS
    without += ("theta", "theta_se") if math.isnan(getattr(fit, "theta", 0.0)) else ()
    found = {name: getattr(fit, name, None) for name in _SCALARS if name not in without}
    return pd.Series({name: value for name, value in found.items() if value is not None}, dtype=float, name="glance")


def evaluate(
    record: Record,
    data: Any,
    vectors: Mapping[str, Any],
    unseen: str,
    keywords: Any,
    scorer: Callable[..., Scorer] = Scorer,
    kind: type[MetricsPass] = MetricsPass,
) -> pd.Series:
    import pandas as pd

    check_choice("unseen", unseen, UNSEEN)
    options, record = (
        check_options(keywords, SubsetKeywords),
        replace(record, moments=None, covariance=None, stages=None),
    )
    step = kind.of(record, options.memory, scorer, unseen)
    uses = step.scorer.uses()
    source = record.design, set(uses), data, vectors, options
    # The fit's own condition would leave out just the rows that were held out by it.
    table, subset = (later_input(*source), None) if options.subset is None else own_rows(*source)
    totals = run_pass(step, record.design, with_subset(table, subset, uses), uses, options, "Evaluating", 0)
    return pd.Series(step.finish(totals), dtype=float, name="evaluate")
