"""After the fit: marginal effects, held-out metrics and scores with their ids, each beside the fit's own time."""

from __future__ import annotations

import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.stats import rankdata

import ooreg
from bench.measure import AGREEMENT, best_time
from bench.report import Run, Table

_ROWS, _GROUP_ROWS, _LEVELS = 10_000_000, 500_000, 100
_MODELS = {
    "linear, with an interaction": ("y ~ x * g + ns(z, 4) + h", {}),
    "logistic": ("yes ~ x + ns(z, 4) + g + h", {"family": "binomial"}),
    "logistic, with an interaction": ("yes ~ x * g + ns(z, 4) + h", {"family": "binomial"}),
}


def _file(run: Run) -> Path:
    count, levels = run.rows(_ROWS), _LEVELS // 5 if run.quick else _LEVELS
    if (path := run.data / f"reporting-{count}.parquet").exists():
        return path
    random = np.random.default_rng(0)
    effects, names = random.normal(0, 0.5, levels), np.array([f"g{n:02}" for n in range(levels)])

    def group(start: int) -> pa.Table:
        rows = min(_GROUP_ROWS, count - start)
        x, z, g, h = *random.normal(size=(2, rows)), random.integers(0, levels, rows), random.integers(0, 12, rows)
        y = 0.5 * x + np.sin(z) + effects[g] + 0.05 * h + random.logistic(size=rows)
        columns = {"x": pa.array(x, mask=random.random(rows) < 0.01), "z": z, "g": names[g], "h": names[h]}
        return pa.table({"id": np.arange(start, start + rows), **columns, "y": y, "yes": y > 1})

    groups = map(group, range(0, count, _GROUP_ROWS))
    with pq.ParquetWriter(partial := path.with_suffix(".partial"), (first := next(groups)).schema) as writer:
        writer.write_table(first)
        for table in groups:
            writer.write_table(table)
    return partial.rename(path)


def _contrast_agrees(fit: Any, path: Path, table: pd.DataFrame) -> bool:
    """With the difference of two mean predictions."""
    rows, level = pq.read_table(path, columns=["x", "z", "h"]), table.loc["g"].index[-1]
    first, last = (fit.predict(rows.append_column("g", pa.repeat(own, len(rows)))).mean() for own in ("g00", level))
    return bool(np.isclose(table.loc[("g", level), "estimate"], last - first, AGREEMENT, 0))


def _exact_auc(scores: pd.DataFrame) -> float:
    successes = int(scores["yes"].sum())
    above = rankdata(scores["fit"])[scores["yes"]].sum() - successes * (successes + 1) / 2
    return above / (successes * (len(scores) - successes))


def suite(run: Run) -> list[Table]:
    path, rows = _file(run), list[dict[str, Any]]()
    with tempfile.TemporaryDirectory() as folder:
        for name, (formula, options) in _MODELS.items():
            fitting = functools.partial(ooreg.glm if options else ooreg.lm, formula, path, **options)
            fit, out = fitting(), Path(folder, "scores.parquet")
            calls = {
                "fit": fitting,
                "margins": functools.partial(fit.margins, path),
                "evaluate": functools.partial(fit.evaluate, path),
                "predict, keep, out": functools.partial(fit.predict, path, keep=["id", "yes"], out=out),
            }
            row: dict[str, Any] = {"model": name} | {key: best_time(call, run.repeats) for key, call in calls.items()}
            if not _contrast_agrees(fit, path, fit.margins(path, "g")):
                row["margins"] = "disagrees"
            if options:
                metrics = fit.evaluate(path)
                error = abs(metrics["auc"] - _exact_auc(pd.read_parquet(out).dropna()))
                row |= {"AUC's bound": metrics["auc_error"], "its error": error}
                row |= {"evaluate": "disagrees"} if error > metrics["auc_error"] + 1e-9 else {}
            rows.append(row)
    return [
        Table("reporting", f"After the fit: seconds for {run.rows(_ROWS):,} rows, with a factor of many levels", rows)
    ]
