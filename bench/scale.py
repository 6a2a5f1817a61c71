"""Scaling in rows and columns, a fit larger than memory, and the whole command from a cold start."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench import contenders, workloads
from bench.measure import best_time, measure
from bench.peers import numeric, tall
from bench.report import Run, Table, verdict

_LIMIT = 2 * 10**9
_FLIGHTS = "arr_delay ~ dep_delay + distance + air_time + hour + carrier + origin + dest + C(month)"


def scaling(run: Run) -> list[Table]:
    tables = []
    for axis, sizes in (
        ("N", [(1_000_000, 20), (3_000_000, 20), (10_000_000, 20)]),
        ("P", [(1_000_000, p) for p in (20, 60, 200)]),
    ):
        results = [
            measure("ooreg", contenders.ooreg_files, repeats=run.repeats, fresh=not run.quick, **numeric(run, *size))
            for size in sizes
        ]
        rows = [
            {"N": run.rows(n), "P": p, "seconds": result.problem or result.seconds, "peak MB": result.peak_mb}
            for (n, p), result in zip(sizes, results, strict=True)
        ]
        exponent = np.polyfit(
            np.log([size[axis == "P"] for size in sizes]), np.log([result.seconds for result in results]), 1
        )[0]
        if axis == "N":
            slower, larger = results[-1].seconds / results[0].seconds, results[-1].peak_mb / results[0].peak_mb
            rows[-1]["ten times the rows"] = (
                f"{slower:.1f}x the time, of 11: {verdict(slower <= 11, run)}; {larger:.2f}x the memory, of 1.15: "
                f"{verdict(larger <= 1.15, run)}"
            )
        tables.append(Table(f"scaling-{axis}", f"Time grows as {axis}^{exponent:.2f}", rows, (axis, ["seconds"])))
    return tables


def limited_fit(paths: list[str], limit: int) -> Any:
    """The kernel refuses this process any private memory beyond `limit`. Its files are dropped from the page cache."""
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    import ooreg

    for file in (file for path in set(paths) for file in Path(path).iterdir()):
        with file.open("rb") as handle:
            os.fsync(handle.fileno())
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def work() -> Any:
        fit = ooreg.lm("y ~ . - z", paths)
        return np.array([fit.coef, fit.se])[:, 1:], {"rows": fit.nobs}

    return work


def large(run: Run) -> list[Table]:
    files = 4 if run.quick else 180
    distinct = files if shutil.disk_usage(run.data).free > 1.5 * files * run.rows(1_000_000) * 180 else 10
    path = workloads.write(run.data, workloads.numeric, distinct * run.rows(1_000_000), 20, files=distinct)
    result = measure("ooreg", limited_fit, repeats=0, paths=[path] * (files // distinct), limit=_LIMIT)
    if distinct > 10:
        shutil.rmtree(path)
    row: dict[str, Any] = {
        "files": f"{distinct} distinct, read cold" + f", {files // distinct} times over" * (distinct < files)
    }
    if result.coef is not None:
        worst = (
            float(np.max(np.abs(result.coef[0] - workloads.true_slopes(20)) / result.coef[1]))
            * (distinct / files) ** 0.5
        )
        row |= {
            "rows": result.facts["rows"],
            "decoded GB": result.facts["rows"] * 21 * 8 / 1e9,
            "peak MB": result.peak_mb,
        }
        row["worst slope, in standard errors from the truth"] = worst if worst < 5 else f"disagrees by {worst:.0f}"
    return [Table("large", "Under an enforced limit of 2 GB", [row | {"seconds": result.problem or result.seconds}])]


def cold(run: Run) -> list[Table]:
    small = str(Path(workloads.write(run.data, workloads.factors, 200, 100, files=1, csv=True)))

    def command(*words: str, **environment: str) -> float:
        started = time.perf_counter()
        # An install has its bytecode ready, so a checkout must be allowed to write it.
        environment = os.environ | environment | {"PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run([sys.executable, *words], check=True, capture_output=True, env=environment)
        return time.perf_counter() - started

    flights = workloads.flights(run.data, 3, every=150) if run.quick else workloads.flights(run.data)
    rows = []
    for name, words, most in (
        ("`import ooreg`", ("-c", "import ooreg"), 0.3),
        ("`ooreg fit`, 200 rows of CSV", ("-m", "ooreg", "fit", "y ~ x0 + a", small), 1.5),
        ("`ooreg fit`, tall", ("-m", "ooreg", "fit", "y ~ . - z", tall(run)["path"]), None),
        ("`ooreg fit`, flights", ("-m", "ooreg", "fit", _FLIGHTS, flights), None),
    ):
        seconds = best_time(functools.partial(command, *words, OOREG_BACKGROUND_COMPILE="0"), max(1, run.repeats))
        with tempfile.TemporaryDirectory() as cache:
            first = command(*words, NUMBA_CACHE_DIR=cache)
            later = _until_compiled(Path(cache))
        row = {"command": name, "seconds": seconds, "first run": first, "compiling goes on for": later}
        rows.append(row | {"target": f"{most} s: {verdict(seconds < most, run)}" if most else ""})
    return [Table("cold", "Whole commands, from a new process", rows)]


def _until_compiled(cache: Path) -> float | str:
    """The seconds until the processes that compile in the background have let go of their locks, if there are any."""
    import fcntl

    started, locks = time.perf_counter(), list(cache.rglob("*.lock"))
    for path in locks:
        with path.open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
    return time.perf_counter() - started if locks else ""
