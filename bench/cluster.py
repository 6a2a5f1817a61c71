"""What a Dask cluster costs: time beside local threads, bytes for each pass, and scheduling."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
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

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        for options in ({}, {"client": client}):  # Loads the kernels.
            ooreg.glm("z ~ . - y", tall(run)["path"], family="binomial", **options)
        traffic = [_traffic(client, run, rows, solver) for solver in ("auto", "cg") for rows in (1_000_000, 10_000_000)]
        client.register_plugin(_task_counter(), name="counter")
        scheduling = [_scheduling(client, name, count, fit) for name, count, fit in _many_partitions(client, run)]
    return [
        Table("cluster", "tall, linear", times),
        Table("cluster-traffic", "Bytes between all parties, for ten files", traffic),
        Table("cluster-scheduling", "One pass over partitions of 100 rows", scheduling),
    ]


def _traffic(client: Any, run: Run, rows: int, solver: str) -> dict[str, Any]:
    path, sent = numeric(run, rows, 20)["path"], _loopback_bytes()
    fit = ooreg.lm("y ~ . - z", path, solver=solver, client=client)
    size = (_loopback_bytes() - sent) / 1e3 / fit.passes
    return {"solver": fit.solver, "rows": fit.nobs, "passes": fit.passes, "kB a pass": size}


def _many_partitions(client: Any, run: Run) -> Iterator[tuple[str, int, Callable[..., Any]]]:
    import dask.array as da
    from distributed import wait

    count = 20 if run.quick else 10_000
    path = workloads.write(run.data, workloads.numeric, 100 * count, 20, files=count)
    yield "Parquet files", count, functools.partial(ooreg.lm, "y ~ . - z", path)
    for name, blocks in (("Dask blocks", count), ("Dask blocks", 10 * count), ("persisted Dask blocks", count)):
        x = da.random.default_rng(0).normal(size=(100 * blocks, 21), chunks=(100, 21))
        if name.startswith("persisted"):
            wait(x := client.persist(x))
        yield name, blocks, functools.partial(ooreg.lm_fit, x[:, 1:], x[:, 0])


def _task_counter() -> Any:
    from distributed import SchedulerPlugin

    class Counter(SchedulerPlugin):
        most = 0

        def update_graph(self, scheduler: Any, **_: Any) -> None:
            self.most = max(self.most, len(scheduler.tasks))

    return Counter()


def _scheduling(client: Any, name: str, count: int, fit: Callable[..., Any]) -> dict[str, Any]:
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler.plugins["counter"], "most", 0))
    started = time.perf_counter()
    rows = fit(client=client).nobs
    seconds = time.perf_counter() - started
    return {
        "source": name,
        "partitions": count if rows == 100 * count else f"disagrees: {rows:,} rows",
        "seconds": seconds,
        "ms each": 1e3 * seconds / count,
        "most tasks on the scheduler": client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.plugins["counter"].most
        ),
    }
