"""Selection after the pass, beside R's leaps."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ooreg
from bench import workloads
from bench.measure import AGREEMENT, best_time
from bench.report import Run, Table, verdict

# The search alone: leaps.setup makes the factor, as ooreg's pass does.
_LEAPS = """
d <- read.csv(commandArgs(TRUE))
start <- leaps:::leaps.setup(as.matrix(d[names(d) != "y"]), d$y, nvmax = ncol(d) - 1, nbest = 1)
times <- replicate(3, {
  began <- Sys.time()
  found <<- leaps:::leaps.exhaustive(start, TRUE)
  as.numeric(Sys.time() - began, units = "secs")
})
cat(sprintf("%.17g", c(min(times), found$ress[-1])))
"""


def _frame(rows: int, width: int, noise: float) -> pd.DataFrame:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(workloads.numeric(random, rows, width)).drop(columns="z")
    return frame.assign(y=frame.y + noise * random.normal(size=rows))


def _by_leaps(frame: pd.DataFrame) -> np.ndarray | None:
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "run.R")).write_text(_LEAPS)
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True, check=False)
    return None if done.returncode else np.array(done.stdout.split(), float)


def suite(run: Run) -> list[Table]:
    rows: list[dict[str, Any]] = []
    for name, noise in (("strong", 0), ("weak", 20)):
        frame = _frame(2000, 10 if run.quick else 30, noise)
        fit = ooreg.lm("y ~ .", frame)
        seconds, theirs = best_time(fit.best_subsets, run.repeats), _by_leaps(frame)
        row = {
            "search": f"best subsets of {fit.rank - 1} columns, {name} signal",
            "seconds": seconds,
            "leaps": "missing",
        }
        if theirs is not None:
            row["leaps"] = (
                float(theirs[0]) if np.allclose(theirs[1:], fit.best_subsets().rss, AGREEMENT) else "disagrees"
            )
            row["target"] = f"2x leaps: {verdict(seconds <= 2 * theirs[0], run)}"
        rows.append(row)
    fit = ooreg.lm("y ~ .", _frame(5000, 20 if run.quick else 200, 3))
    seconds = best_time(fit.step, run.repeats)
    name = f"`step` over {fit.rank - 1} columns, {len(fit.step().trace) - 1} moves"
    return [
        Table(
            "selection",
            "Selection, after the pass",
            [*rows, {"search": name, "seconds": seconds, "target": f"1 s: {verdict(seconds < 1, run)}"}],
        )
    ]
