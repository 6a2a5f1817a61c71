"""Workers, firms and years: absorbed effects on well and badly connected graphs, beside pyfixest."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench import contenders, workloads
from bench.peers import Race
from bench.report import Run

YEARS, WORKERS_PER_FIRM = 10, 23
EFFECTS = ["worker", "firm", "year"]
_MOST_MB = 1300


def panel(kind: str, rows: int) -> pa.Table:
    """Each row's firm is random ("simple"), the next one ("chain"), or changes seldom and locally ("movers")."""
    random, workers = np.random.default_rng(0), rows // YEARS
    firms, rows = max(2, workers // WORKERS_PER_FIRM), workers * YEARS
    worker, year = np.divmod(np.arange(rows), YEARS)
    if kind == "movers":
        moves = np.round(5 * random.standard_t(2, rows)).astype(np.int64) * (random.random(rows) < 0.05)
        moves[::YEARS] = random.integers(firms, size=workers)
        firm = moves.reshape(workers, YEARS).cumsum(axis=1).ravel() % firms
    else:
        firm = random.integers(firms, size=rows) if kind == "simple" else np.arange(rows) % firms
    of_worker, of_firm = random.normal(size=workers)[worker], random.normal(size=firms)[firm]
    x1, x2 = random.normal(size=rows) + 0.5 * of_firm, random.normal(size=rows) + 0.5 * of_worker
    mean = x1 - 0.5 * x2 + of_worker + of_firm + random.normal(size=YEARS)[year]
    responses = {"y": mean + random.normal(size=rows), "count": random.poisson(np.exp(0.3 * mean))}
    return pa.table({"worker": worker, "firm": firm, "year": year, "x1": x1, "x2": x2, **responses})


def write(folder: Path, kind: str, rows: int) -> str:
    target, files = folder / f"panel-{kind}-{rows}", workloads.FILES
    table = None if (target / "_SUCCESS").exists() else panel(kind, rows)

    def write_one(number: int, stem: Path) -> None:
        assert table is not None
        size = -(-len(table) // files)
        pq.write_table(table.slice(number * size, size), f"{stem}.parquet")

    return workloads.written(target, files, write_one)


def pyfixest(path: str, y: str, *, lsmr: bool, tight: bool, family: str | None = None) -> contenders.Work:
    """`tight` is for tiny data, on which its default tolerances leave too few digits to compare."""
    import pyfixest as pf

    settings: dict[str, Any] = {
        "vcov": "iid",
        "fixef_rm": "none",
        "lean": True,
        "store_data": False,
        "copy_data": False,
    }
    if lsmr:
        settings["demeaner"] = pf.LsmrDemeaner(**({"fixef_atol": 1e-12, "fixef_btol": 1e-12} if tight else {}))

    def work() -> Any:
        frame = pq.read_table(path, columns=[y, "x1", "x2", *EFFECTS]).to_pandas()
        fit = (pf.fepois if family else pf.feols)(f"{y} ~ x1 + x2 | {' + '.join(EFFECTS)}", frame, **settings)
        return fit.coef(), {"se": float(fit.se().iloc[-1])}

    return work


def effects(run: Run) -> Iterator[Race]:
    linear, counts = {"y": "y"}, {"y": "count", "family": "poisson"}
    for name, kind, rows, model, speedup in (
        ("simple", "simple", 10_000_000, linear, 4),
        ("chain", "chain", 10_000_000, linear, 4),
        ("movers", "movers", 10_000_000, linear, 4),
        ("Poisson, movers", "movers", 1_000_000, counts, 2),
    ):
        data = {"path": write(run.data, kind, run.rows(rows)), **model}
        ours = data | {"xs": ["x1", "x2"], "absorb": f" | {' + '.join(EFFECTS)}"}
        peers = {"pyfixest": (pyfixest, data | {"lsmr": kind != "simple", "tight": run.quick})}
        yield Race(name, (contenders.ooreg_files, ours), peers, speedup, _MOST_MB)
