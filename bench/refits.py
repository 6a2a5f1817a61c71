"""Work that should cost less than it seems to: a subset of the rows, an estimated theta, and a GLM's sub-models."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import ooreg
from bench import workloads
from bench.measure import AGREEMENT, best_time
from bench.report import Run, Table, verdict

_MONTHS, _WIDTH = 12, 10
_TERMS = [f"x{index}" for index in range(_WIDTH)]
_MOST_SHARE = 1.5 / _MONTHS
"""A twelfth, and half as much again for what every fit costs."""
_MOST_THETA_COST = 2.0


def _month(month: int, rows: int) -> pa.Table:
    random = np.random.default_rng(month)
    columns = workloads.numeric(random, rows, _WIDTH)
    return pa.table(columns | {"k": random.poisson(np.exp(1 + columns["x0"] / 4) * random.gamma(3, 1 / 3, rows))})


def _in_folders(rows: int, month: int, stem: Path) -> None:
    (folder := stem.parent / f"month={month}").mkdir()
    pq.write_table(_month(month, rows), folder / "part.parquet")


def _in_one_file(rows: int, _: int, stem: Path) -> None:
    tables = (_month(month, rows).append_column("month", pa.repeat(month, rows)) for month in range(_MONTHS))
    first = next(tables)
    with pq.ParquetWriter(f"{stem}.parquet", first.schema) as writer:
        writer.write_table(first, max(1, rows // 4))
        for table in tables:
            writer.write_table(table, max(1, rows // 4))


def _checked(ours: Any, theirs: Any, met: bool, run: Run) -> str:
    gap = float(np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max())
    return verdict(met, run) if gap <= AGREEMENT else f"disagrees by {gap:.0e}"


def _time(work: Any, run: Run) -> float:
    return best_time(work, max(1, run.repeats), 0.0)


def _subsets(paths: dict[str, str], rows: int, run: Run) -> Table:
    june, formula, lines = _month(5, rows).to_pandas(), f"y ~ {' + '.join(_TERMS)}", []
    expected = np.linalg.lstsq(np.column_stack([np.ones(rows), june[_TERMS]]), june.y)[0]
    for layout, path in paths.items():
        one = functools.partial(ooreg.lm, formula, path, subset="month == 5")
        whole, part = _time(functools.partial(ooreg.lm, formula, path), run), _time(one, run)
        result = _checked(one().coef, expected, part / whole <= _MOST_SHARE, run)
        lines.append(
            {"layout": layout, "all, s": whole, "one month, s": part, "share": part / whole, "under 1/8": result}
        )
    return Table("subset", f"One month of twelve, of {_MONTHS * rows:,} rows", lines)


def _glms(data: list[pd.DataFrame], run: Run) -> Table:
    formula = f"k ~ {' + '.join(_TERMS)}"
    estimate = functools.partial(ooreg.glm, formula, data, family="negative_binomial")
    fit = estimate()
    given = functools.partial(ooreg.glm, formula, data, family=f"negative_binomial({fit.theta!r})")
    ours, plain = _time(estimate, run), _time(given, run)
    result = _checked(fit.coef, given().coef, ours <= _MOST_THETA_COST * plain, run)
    lines = [
        {"work": "theta estimated", "s": ours, "against": "twice theta given", "its s": 2 * plain, "target": result}
    ]

    def one_by_one() -> list[float]:
        others = (" + ".join(term for term in _TERMS if term != left) for left in _TERMS)
        return [ooreg.glm(f"z ~ {terms}", data, family="binomial").deviance for terms in others]

    table = functools.partial(ooreg.glm(f"z ~ {' + '.join(_TERMS)}", data, family="binomial").drop1, data)
    ours, plain = _time(table, run), _time(one_by_one, run)
    result = _checked(table()["Deviance"][1:], one_by_one(), ours <= plain, run)
    lines.append({"work": "drop1", "s": ours, "against": "a fit for each term", "its s": plain, "target": result})
    return Table("refits", f"GLMs of {sum(map(len, data)):,} rows in memory", lines)


def suite(run: Run) -> list[Table]:
    rows = run.rows(1_000_000)
    layouts = {"Hive folders": (_in_folders, _MONTHS), "row groups of one file": (_in_one_file, 1)}
    paths = {
        layout: workloads.written(run.data / f"months{write.__name__}-{rows}", files, functools.partial(write, rows))
        for layout, (write, files) in layouts.items()
    }
    return [_subsets(paths, rows, run), _glms([_month(month, rows // 4).to_pandas() for month in range(8)], run)]
