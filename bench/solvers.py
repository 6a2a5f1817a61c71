"""Each solver by size, on dense data in memory; and the cost of small fits."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import ooreg
from bench.measure import best_time
from bench.report import Run, Table, verdict
from ooreg.blocks.block import Block, Engine, Shape
from ooreg.blocks.columns import Columns
from ooreg.linalg.cholesky import lu_coefficients
from ooreg.linalg.penalty import NO_PENALTY
from ooreg.passes.gram import GramPass

SIZES = [(10, 5), (100, 50), (500, 250), (1000, 500), (10_000_000, 5), (200_000, 200), (11_000, 5000)]
_MOST_MM_CELLS = 5e7
_SLOW_SECONDS = 15


def _problem(rows: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Data whose exact solution is known: the response has no noise beyond its rounding, except along one row pair."""
    random = np.random.default_rng(0)
    x, coef = random.normal(size=(rows, width)), random.normal(size=width + 1)
    x[1] = x[0]  # Equal rows with opposite errors leave the solution as it is, and the fit far from perfect.
    y = coef[0] + x @ coef[1:]
    y[:2] += np.sqrt(rows * width) * np.array([1, -1])
    return x, y, coef


def _peak_mb(work: Callable[[], Any]) -> tuple[Any, float]:
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _size_rows(rows: int, width: int, repeats: int) -> list[dict[str, Any]]:
    x, y, truth = _problem(rows, width)
    step, none = GramPass(Shape(width, 0)), np.zeros(width + 1, bool)
    columns = Columns(np.arange(width + 1), True, none, none, list)
    gram = step.start()
    step.update(gram, Block(x.T, None, y, engine=Engine.COMPILED))

    def by_inversion() -> np.ndarray:
        whole = np.column_stack([np.ones(rows), x])
        return scipy.linalg.inv(whole.T @ whole) @ (y @ whole)

    factor, matrix = gram.factor(columns, NO_PENALTY), gram.symmetric(columns.slots)
    solves: dict[str, Callable[[], Any]] = {
        "inversion": lambda: scipy.linalg.inv(matrix),
        "lu": lambda: lu_coefficients(factor),
        "cholesky": lambda: gram.factor(columns, NO_PENALTY),
    }
    building = best_time(lambda: step.update(step.start(), Block(x.T, None, y, engine=Engine.COMPILED)), repeats)
    results = []
    for solver in ("inversion", "lu", "cholesky", "qr", "cg", *["mm"] * (rows * width <= _MOST_MM_CELLS)):

        def fit(solver: str = solver) -> Any:
            return (
                by_inversion()
                if solver == "inversion"
                else ooreg.lm_fit(x, y, solver=solver, vcov=None).coef.to_numpy()
            )

        started = time.perf_counter()
        coef, peak = _peak_mb(fit)
        if (seconds := time.perf_counter() - started) < _SLOW_SECONDS:
            seconds = best_time(fit, repeats)
        error = float(np.abs(coef - truth).max() / np.abs(truth).max())
        row = {"N": rows, "P": width, "solver": solver, "whole fit, ms": 1e3 * seconds, "MB": peak}
        row["error"] = error if error < 1e-6 else f"disagrees by {error:.0e}"
        if solver in solves:
            row |= {"Gram, ms": 1e3 * building, "solve, ms": 1e3 * best_time(solves[solver], repeats)}
        results.append(row)
    return results


def suite(run: Run) -> list[Table]:
    _size_rows(*SIZES[0], 1)  # What loads with the first fit counts toward no size.
    sizes = SIZES[:3] if run.quick else SIZES
    rows = [row for n, p in sizes for row in _size_rows(n, p, 1 if run.quick or n * p > 1e6 else 3)]
    return [Table("solvers", "Solvers by size", rows)]


def small(run: Run) -> list[Table]:
    rows = []
    for count, width in ((100, 5), (1000, 500)):
        x, y, _ = _problem(count, width)
        row: dict[str, Any] = {
            "fit": f"`lm_fit`, {count:,} x {width}",
            "ms": 1e3 * best_time(lambda x=x, y=y: ooreg.lm_fit(x, y).se, 5),
        }
        try:
            import statsmodels.api as sm

            row["statsmodels, ms"] = theirs = 1e3 * best_time(
                lambda x=x, y=y: sm.OLS(y, sm.add_constant(x)).fit().bse, 5
            )
        except ImportError:
            row["statsmodels, ms"], theirs = "missing", np.inf
        row["target"] = (
            f"5 ms: {verdict(row['ms'] < 5, run)}"
            if count == 100
            else f"no slower: {verdict(row['ms'] <= theirs, run)}"
        )
        rows.append(row)
    import pandas as pd

    frame = pd.DataFrame(_problem(100, 3)[0], columns=["y", "x", "z"])
    ms = 1e3 * best_time(lambda: ooreg.lm("y ~ x + z", frame).se, 5)
    rows.append({"fit": "`lm`, 100 rows", "ms": ms, "target": f"5 ms: {verdict(ms < 5, run)}"})
    return [Table("small", "Small fits", rows)]
