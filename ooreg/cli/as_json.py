"""What `--json` prints. A fit's comes straight from its record, which spares the command the time to import pandas."""

from __future__ import annotations

import json
import math
from typing import Any

import pyarrow as pa

from ooreg.design.random_terms import random_names
from ooreg.inference import statistics
from ooreg.inference.many import Many, keyed_table, tidy_table
from ooreg.inference.record import Record
from ooreg.inference.smooths import SMOOTH_COLUMNS

_SCALARS = (
    *("formula", "family", "link", "nobs", "n_dropped", "classes", "n_perfect", "n_perfect_rows", "n_singletons"),
    *("df_resid", "rank", "aliased", "deviance", "loglik", "aic", "bic"),
    *("sigma", "rss", "r2", "adj_r2", "within_r2", "fstat", "f_pvalue", "null_deviance", "dispersion"),
    *("theta", "theta_se", "solver", "passes", "condition", "converged"),
)


def print_json(content: Any) -> None:
    print(json.dumps(_finite(content), allow_nan=False, default=str))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_content(model: Any) -> dict[str, Any]:
    record, scalars = model._record, {name: getattr(model, name) for name in _SCALARS if hasattr(model, name)}
    if not isinstance(record, Record):
        return scalars | _tables(record)
    columns = {"coef": statistics.coefficients(record), "se": statistics.errors(record)}
    columns["pvalues"] = statistics.pvalues(statistics.ratios(record), record.test_df)
    content: dict[str, Any] = {
        name: dict(zip(record.reported.names, values.tolist(), strict=True)) for name, values in columns.items()
    }
    content |= scalars
    if record.stages:
        tests = record.stages.tests.items()
        content["iv_tests"] = {name: statistics.Test(*test)._asdict() for name, test in tests}
    if record.tuning:
        smooths, names = record.tuning.smooths.items(), [*random_names(record.design.spec.formula.random), "Residual"]
        content["edf"] = record.parameters
        content["smooths"] = {name: dict(zip(SMOOTH_COLUMNS, row, strict=True)) for name, row in smooths}
        content["variances"] = dict(zip(names, [*record.tuning.variances, record.dispersion], strict=True))
    return content


def _tables(many: Many) -> dict[str, Any]:
    """Each table as a list of its rows."""
    (failed, reasons), tidy = many.failures(), {"tidy": tidy_table(many).to_pylist()}
    if not (scalars := many.scalars()):
        return tidy
    return tidy | {
        "glance": keyed_table(many.keys(), scalars).to_pylist(),
        "failed": keyed_table(failed, {"reason": pa.array(reasons, pa.string())}).to_pylist(),
    }
