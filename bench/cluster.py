"""What a Dask cluster costs: time beside local threads, bytes for each pass, and scheduling."""

from __future__ import annotations

import time
from typing import Any

import ooreg
from bench import contenders, workloads
from bench.measure import measure
from bench.peers import numeric, tall
from bench.report import Run, Table, verdict


def _loopback_bytes() -> int:
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return (counters.get("lo") or counters["lo0"]).bytes_sent


def suite(run: Run) -> list[Table]:
    from distributed import Client

    local = measure("2 threads", contenders.ooreg_files, repeats=run.repeats, threads=2, **tall(run))
    remote = measure("2 workers", contenders.ooreg_files, repeats=run.repeats, workers=2, **tall(run)).check_against(
        local
    )
    ratio = remote.seconds / local.seconds
    times: list[dict[str, Any]] = [
        {"on": result.name, "seconds": result.problem or result.seconds} for result in (local, remote)
    ]
    times[1]["target"] = f"{ratio:.2f}x, of 1.5: {verdict(ratio <= 1.5, run)}"

    count = 20 if run.quick else 10_000
    sources = {"10": [numeric(run, rows, 20)["path"] for rows in (1_000_000, 10_000_000)]}
    sources[f"{count:,}"] = [workloads.write(run.data, workloads.numeric, 100 * count, 20, files=count)]
    costs = []
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        ooreg.lm("y ~ . - z", tall(run)["path"], client=client)
        for partitions, paths in sources.items():
            for path in paths:
                row: dict[str, Any] = {"partitions": partitions}
                for name, options in (("threads, s", {"threads": 2}), ("cluster, s", {"client": client})):
                    sent, started = _loopback_bytes(), time.perf_counter()
                    fit = ooreg.lm("y ~ . - z", path, **options)
                    row |= {"rows": fit.nobs, name: time.perf_counter() - started}
                costs.append(row | {"kB on the network, all parties": (_loopback_bytes() - sent) / 1e3 / fit.passes})
        costs.append(_dask_partitions(client, count // 10))
    return [Table("cluster", "tall, linear", times), Table("cluster-costs", "One pass on two workers", costs)]


def _dask_partitions(client: Any, count: int) -> dict[str, Any]:
    """A collection's partitions cannot be joined into fewer tasks, so this is the scheduler's cost for each."""
    import dask.array as da

    x = da.random.default_rng(0).normal(size=(100 * count, 21), chunks=(100, 21))
    started = time.perf_counter()
    fit = ooreg.lm_fit(x[:, 1:], x[:, 0], client=client)
    return {"partitions": f"{count:,} Dask blocks", "rows": fit.nobs, "cluster, s": time.perf_counter() - started}
