"""Smooths beside mgcv's `bam`, and random intercepts beside lme4's `lmer`, on copies of the flights.

R's times leave out reading the data, and ooreg's do not. Answers are compared in standard errors, since `bam` rounds
the variables and `lmer` stops at a tolerance.
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq

from bench import workloads
from bench.contenders import Work
from bench.measure import Measure, measure
from bench.models import files_in
from bench.peers import Targets, race_rows
from bench.report import Run, Table

_SMOOTHED = ("dep_delay", "distance", "sched_dep_time")
_MOST_MB = 1000
_SCRIPT = """
suppressMessages(library({package}))
d <- read.csv(commandArgs(TRUE), colClasses = c({types}), na.strings = "")
{prepare}
invisible(gc())
seconds <- system.time(m <- {call})[["elapsed"]]
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN kB"
peak <- as.numeric(strsplit(grep("VmHWM", status, value = TRUE), "[[:space:]]+")[[1]][2]) * 1024 / 1e6
cat(sprintf("%.17g", c(seconds, peak, {table}["air_time", 1:2], sqrt({variance}))))
"""
# The knots that `gam` would choose, so that both fit the same model.
_KNOTS = "rows <- complete.cases(d); knots <- lapply(d[3:5], function(x) unname(quantile(unique(x[rows]), 0:9 / 9)))"
_MGCV = {"prepare": _KNOTS, "package": "mgcv", "table": "cbind(coef(m), sqrt(diag(vcov(m))))", "variance": "m$sig2"}
_LME4 = {"prepare": "", "package": "lme4", "table": "coef(summary(m))", "variance": "sigma(m)^2"}


def ooreg_tuned(formula: str, path: str) -> Work:
    import ooreg

    def work() -> Any:
        fit = ooreg.lm(formula, path)
        return [fit.coef["air_time"], fit.se["air_time"], fit.sigma], {"passes": fit.passes, "solver": fit.solver}

    return work


def _by_r(name: str, path: str, columns: dict[str, str], **parts: str) -> Measure:
    if shutil.which("Rscript") is None:
        return Measure(name, problem="missing: R")
    with tempfile.TemporaryDirectory() as folder:
        table = pq.read_table(files_in(path), columns=list(columns))
        pyarrow.csv.write_csv(table, data := Path(folder, "data.csv"), pyarrow.csv.WriteOptions(quoting_style="none"))
        del table
        types = ", ".join(f'"{type_}"' for type_ in columns.values())
        (script := Path(folder, "run.R")).write_text(_SCRIPT.format(types=types, **parts))
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True, check=False)
    if done.returncode:
        is_missing = "no package called" in done.stderr
        return Measure(name, problem=f"missing: {parts['package']}" if is_missing else f"failed: {done.stderr[-200:]}")
    seconds, peak_mb, *answer = map(float, done.stdout.split())
    return Measure(name, seconds, peak_mb, coef=np.array(answer))


def _race(name: str, formula: str, path: str, peer: Measure, speedup: float, agreement: float, run: Run) -> list[Table]:
    """The slope on air_time must agree to this share of its error; that error and sigma, to a hundredth of it."""
    if not run.quick:
        measure("ooreg", ooreg_tuned, repeats=0, formula=formula, path=path)  # So that compiling does not count.
    ours = measure("ooreg", ooreg_tuned, repeats=run.repeats, fresh=not run.quick, formula=formula, path=path)
    if ours.coef is not None and peer.coef is not None:
        gap = float(np.max(np.abs(ours.coef - peer.coef) / [ours.coef[1], *ours.coef[1:] / 100]))
        peer.problem = "" if gap <= agreement else f"disagrees by {gap:.0e} standard errors"
    return [Table(name, "Beside R", race_rows(name, Targets(speedup, mb=_MOST_MB), ours, [peer], None, run))]


def smooths(run: Run) -> list[Table]:
    path = workloads.flights(run.data, 3, every=150) if run.quick else workloads.flights(run.data)
    formula = "arr_delay ~ air_time + carrier + " + " + ".join(f"s({name}, bs='cr')" for name in _SMOOTHED)
    columns = {**dict.fromkeys(("arr_delay", "air_time", *_SMOOTHED), "numeric"), "carrier": "factor"}
    call = f"bam({formula}, data = d, knots = knots, discrete = TRUE, nthreads = 2)"
    return _race("smooths", formula, path, _by_r("`mgcv::bam`", path, columns, call=call, **_MGCV), 5, 0.5, run)


def mixed(run: Run) -> list[Table]:
    path = workloads.flights(run.data, 3, every=150 if run.quick else 1)
    formula = "arr_delay ~ air_time + dep_delay + (1 | tailnum) + (1 | dest)"
    columns = {
        **dict.fromkeys(("arr_delay", "air_time", "dep_delay"), "numeric"),
        "tailnum": "factor",
        "dest": "factor",
    }
    call = f"lmer({formula}, d, control = lmerControl(calc.derivs = FALSE))"
    return _race("mixed", formula, path, _by_r("`lme4::lmer`", path, columns, call=call, **_LME4), 20, 0.02, run)
