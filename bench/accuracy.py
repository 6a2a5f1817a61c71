"""Correct digits on NIST's linear regression sets, beside peers with their defaults."""

from __future__ import annotations

import json
import math
import shutil
import subprocess
import warnings
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ooreg
from bench.report import Run, Table

NIST = Path(__file__).resolve().parents[2] / "shared" / "data" / "nist"


def _by_r(formula: str, path: Path) -> list[float]:
    if shutil.which("Rscript") is None:
        raise ImportError
    code = f"cat(sprintf('%.17g', coef(lm({formula.replace('True', 'TRUE')}, read.csv('{path}')))))"
    return [
        float(word.replace("NA", "nan")) for word in subprocess.check_output(["Rscript", "-e", code], text=True).split()
    ]


def _by_peer(name: str, x: np.ndarray, y: np.ndarray, intercept: bool) -> Any:
    whole = np.column_stack([np.ones(len(y)), x]) if intercept else x
    if name == "statsmodels":
        from statsmodels.api import OLS

        with warnings.catch_warnings(action="ignore"):  # Its import has turned its own warnings back on.
            return OLS(y, whole).fit().params
    if name == "Dask":
        import dask.array as da

        return da.linalg.lstsq(da.from_array(whole), da.from_array(y))[0].compute()
    if name == "glum":
        from glum import GeneralizedLinearRegressor as Model
    else:
        from sklearn.linear_model import LinearRegression as Model
    model = Model(fit_intercept=intercept).fit(x, y)
    return np.append([model.intercept_] * intercept, model.coef_)


def _digits(values: Any, certified: list[str]) -> float:
    if not np.isfinite(values).all():
        return 0.0
    error = max(
        abs(Fraction(float(value)) / Fraction(truth) - 1) for value, truth in zip(values, certified, strict=True)
    )
    return round(max(0.0, -math.log10(max(error, 1e-15))), 1)


def _row(name: str, facts: dict[str, Any]) -> dict[str, Any]:
    path, formula = NIST / f"{name}.csv", facts["formula"]
    frame, intercept = pd.read_csv(path, float_precision="round_trip").astype(float), "- 1" not in formula
    x = frame.drop(columns="y").to_numpy()
    x = x ** np.arange(1, len(facts["coef"])) if "poly" in formula else x
    row: dict[str, Any] = {"set": name}
    for peer in ("ooreg", "R", "statsmodels", "Dask", "glum", "scikit-learn"):
        try:
            if peer == "ooreg":
                coef = ooreg.lm(formula, path).coef
            else:
                coef = _by_r(formula, path) if peer == "R" else _by_peer(peer, x, frame.y.to_numpy(), intercept)
            row[peer] = _digits(coef, facts["coef"])
        except ImportError:
            row[peer] = "missing"
        except np.linalg.LinAlgError:
            row[peer] = "gave up"
    return row


def suite(run: Run) -> list[Table]:
    title = "Correct digits in the worst coefficient"
    if not NIST.is_dir():
        return [Table("accuracy", title, [{"set": "missing: ../shared/data/nist"}])]
    with warnings.catch_warnings(action="ignore"):
        sets = json.loads((NIST / "certified.json").read_text())
        return [Table("accuracy", title, [_row(name, facts) for name, facts in sets.items()])]
