"""Lasso paths of wide sparse data, beside R's glmnet, and from files several times the budget."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bench import workloads
from bench.contenders import Work
from bench.measure import Measure, measure
from bench.peers import Targets, race_rows
from bench.report import Run, Table

PENALTIES, LEAST_RATIO = 50, 0.01
_AGREEMENT = 1e-3
"""Of the largest slope. At `thresh=1e-10`, glmnet has only four or five digits of the slopes of rare columns."""
_SHARDS, _TIMES_THE_BUDGET = 64, 4
_GLMNET = """
given <- commandArgs(TRUE)
at <- function(name) file.path(given[1], name)
read <- function(name, type = "double") readBin(at(name), type, file.size(at(name)) / ifelse(type == "double", 8, 4))
suppressMessages(library(glmnet))
x <- new("dgCMatrix", x = read("data"), i = read("indices", "integer"), p = read("indptr", "integer"),
         Dim = read("shape", "integer"))
y <- read("y")
seconds <- system.time(m <- glmnet(x, y, given[2], lambda = read("penalties"), thresh = 1e-10))[["elapsed"]]
peak <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else "NaN"
writeBin(c(seconds, as.numeric(gsub("[^0-9]", "", peak)) * 1024 / 1e6, m$beta[, ncol(m$beta)]), at("out"))
"""


def words(rows: int, width: int) -> tuple[Any, dict[str, np.ndarray]]:
    """text's matrix, with a slope of sd 2 on a twentieth of the first fifth of its columns."""
    x, random = workloads.sparse(rows, width, 20, 4)[0], np.random.default_rng(1)
    slopes = np.zeros(width)
    slopes[random.choice(width // 5, width // 100, replace=False)] = random.normal(0, 2, width // 100)
    signal = x @ slopes
    signal -= signal.mean()
    return x, {"gaussian": signal + random.normal(size=rows), "binomial": 1.0 * (random.logistic(size=rows) < signal)}


def ooreg_path(shape: list[int], family: str, folder: str | None = None, **options: Any) -> Work:
    import ooreg

    if folder is None:
        x, responses = words(*shape)
        y = responses[family]
    else:
        x, y = str(Path(folder, "*.npz")), np.load(Path(folder, f"{family}.npy"))

    def work() -> Any:
        grid = {"n_lambdas": PENALTIES, "lambda_min_ratio": LEAST_RATIO}
        path = ooreg.elastic_net_fit(x, y, folds=None, family=family, **grid, **options)
        penalties = path.table["lambda"].tolist()
        return path.coef_at(penalties[-1]).iloc[1:], {"passes": path.passes, "penalties": penalties}

    return work


def _shards(data: Path, shape: list[int]) -> tuple[str, int]:
    """A folder of the matrix's rows and the responses, and the bytes of the matrix."""
    target = data / f"words-{shape[0]}-{shape[1]}"
    if not (target / "_SUCCESS").exists():
        x, responses = words(*shape)
        ends = np.linspace(0, shape[0], _SHARDS + 1).astype(int)

        def write_one(number: int, stem: Path) -> None:
            scipy.sparse.save_npz(f"{stem}.npz", x[ends[number] : ends[number + 1]], compressed=False)
            for family, y in responses.items() if number == 0 else ():
                np.save(stem.parent / f"{family}.npy", y)

        workloads.written(target, _SHARDS, write_one)
    return str(target), sum(file.stat().st_size for file in target.glob("*.npz"))


def _by_glmnet(shape: list[int], family: str, penalties: list[float]) -> Measure:
    """One run, timed inside R, so that reading the matrix is left out."""
    if shutil.which("Rscript") is None:
        return Measure("glmnet", problem="missing: R")
    x, responses = words(*shape)
    x = x.tocsc()
    whole = {"indices": x.indices, "indptr": x.indptr, "shape": x.shape}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (whole | {"data": x.data, "y": responses[family], "penalties": penalties}).items():
            np.asarray(values, np.int32 if name in whole else np.float64).tofile(Path(folder, name))
        (script := Path(folder, "run.R")).write_text(_GLMNET)
        done = subprocess.run(["Rscript", script, folder, family], capture_output=True, text=True, check=False)
        if done.returncode:
            kind = "missing" if "there is no package" in done.stderr else "failed"
            return Measure("glmnet", problem=f"{kind}: {' '.join(done.stderr.split())[:200]}")
        found = np.fromfile(Path(folder, "out"))
    return Measure("glmnet", float(found[0]), float(found[1]), coef=found[2:])


def suite(run: Run) -> list[Table]:
    shape, rows = [run.rows(1_000_000), 600 if run.quick else 100_000], []
    folder, size = _shards(run.data, shape)
    memory = size // _TIMES_THE_BUDGET
    for name, family in (("lasso", "gaussian"), ("logistic lasso", "binomial")):
        settings = {"shape": shape, "family": family, "fresh": not run.quick}
        if not run.quick:  # So that compiling counts toward neither time nor memory.
            measure("ooreg", ooreg_path, repeats=0, **settings)
        ours = measure("ooreg", ooreg_path, repeats=run.repeats, **settings)
        peers = [] if ours.problem else [_by_glmnet(shape, family, ours.facts["penalties"])]
        peers = [peer.check_against(ours, _AGREEMENT) for peer in peers]
        rows += race_rows(f"words, {name}", Targets(2, mb=1300), ours, peers, None, run)
        beyond = measure("ooreg", ooreg_path, repeats=min(1, run.repeats), folder=folder, memory=memory, **settings)
        label = f"the same from {size / 1e6:.3g} MB of files, in `memory=` {memory / 1e6:.3g} MB"
        rows += race_rows(label, Targets(), beyond.check_against(ours, _AGREEMENT), [], None, run)
    return [Table("paths", f"Paths of {PENALTIES} penalties", rows)]
