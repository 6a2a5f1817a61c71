"""Each kind of model on real Dask workers of which one is killed, and on ten times its rows under a memory cap."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import ooreg.engine.rows
from ooreg.engine.reader import Reader
from tests.combinations.cases import case_with, fit_to, table
from tests.support import chunks, close

pytestmark = pytest.mark.slow

KINDS = [
    case_with(factor="sum", subset="condition", weights="expression"),
    case_with(by=True, factor="treatment", cluster="g"),
    case_with(by=True, family="poisson"),
    case_with(by=True, effects="b"),
    case_with(responses=True, vcov="HC1"),
    case_with(family="multinomial"),
    case_with(effects="b[v]", instruments=True, vcov="DK"),
    case_with(effects="b + i", family="poisson"),
    case_with(family="negative_binomial"),
    case_with(family="binomial", penalty="lasso"),
    case_with(tuned="s(v, k=5)"),
    case_with(tuned="s(v, k=5)", family="poisson"),
    case_with(tuned="(1 | g)"),
]
_PATIENCE = 300
"""In seconds. It only ends a test that would hang."""


def test_a_killed_worker_changes_no_fit(tmp_path, monkeypatch):
    """The fits run side by side. Each waits before its middle pass, when the workers hold its blocks, for one kill."""
    from distributed import Client, LocalCluster

    for number, part in enumerate(chunks(table(600), 2)):
        part.to_parquet(tmp_path / f"{number}.parquet")
    own, run, killed = threading.local(), Reader.run, []

    def kill():
        killed.append(max(client.run(os.getpid).items(), key=lambda item: len(client.has_what()[item[0]]))[1])
        os.kill(killed[0], signal.SIGKILL)

    def counted(*arguments):
        if next(own.passes) == own.fatal:
            barrier.wait()
        return run(*arguments)

    def fit(case, fatal=None, **options):
        own.passes, own.fatal = itertools.count(), fatal
        try:
            return fit_to(case, tmp_path, **options), next(own.passes)
        except BaseException:
            barrier.abort()
            raise

    barrier = threading.Barrier(len(KINDS), kill, _PATIENCE)
    monkeypatch.setattr(Reader, "run", counted)
    local = list(map(fit, KINDS))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(len(KINDS)) as pool,
    ):
        remote = list(pool.map(lambda case, done: fit(case, done[1] // 2, client=client)[0], KINDS, local))
        assert len(killed) == 1 and killed[0] not in client.run(os.getpid).values()
    for found, (expected, _) in zip(remote, local, strict=True):
        assert found.nobs == expected.nobs
        close(found.coef, expected.coef, 1e-7, 1e-9)
        close(getattr(found, "se", 0), getattr(expected, "se", 0), 1e-7)


ROWS, OPTIONS, ROOM = 40_000, {"memory": "4MB", "threads": 1}, 15_000_000
"""A fit may take `ROOM` bytes beyond what the process holds: less than five columns of ten times the rows."""
_THRIFTY = {  # Allocators hand back what is freed, and no pool adds threads, whose stacks would count against the cap.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "MALLOC_MMAP_THRESHOLD_": "65536",
    **dict.fromkeys(("MALLOC_ARENA_MAX", "ARROW_IO_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's RLIMIT_DATA")
def test_ten_times_the_rows_fit_under_a_cap_that_their_columns_would_not(tmp_path):
    table(ROWS).to_parquet(tmp_path / "0.parquet")
    for number in range(1, 10):
        os.link(tmp_path / "0.parquet", tmp_path / f"{number}.parquet")
    command, root = [sys.executable, "-m", __name__, tmp_path], Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | _THRIFTY, timeout=_PATIENCE, check=True)


def _held():
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmData"].split()[0])


@contextlib.contextmanager
def _capped():
    """The kernel refuses this process more than `ROOM` further bytes. What Numba takes to compile is added to that."""
    import resource

    from numba.core import event

    usual, caps = resource.getrlimit(resource.RLIMIT_DATA), [_held() + ROOM]

    class Compiler(event.Listener):
        def on_start(self, _):
            resource.setrlimit(resource.RLIMIT_DATA, usual)
            caps.append(_held())

        def on_end(self, _):
            before = caps.pop()
            if len(caps) == 1:
                caps[0] += max(0, _held() - before)
                resource.setrlimit(resource.RLIMIT_DATA, (caps[0], usual[1]))

    with event.install_listener("numba:compiler_lock", Compiler()):
        resource.setrlimit(resource.RLIMIT_DATA, (caps[0], usual[1]))
        yield
    resource.setrlimit(resource.RLIMIT_DATA, usual)


def _fit_under_a_cap(folder):
    threading.stack_size(1 << 20)
    ooreg.engine.rows.COMPILED_WORK = -1  # So that the smaller fits import all that the larger ones need.
    with _capped(), pytest.raises(MemoryError):
        np.ones((10 * ROWS, 5))
    for case, small in [(case, fit_to(case, folder / "0.parquet", **OPTIONS)) for case in KINDS]:
        with _capped():
            large = fit_to(case, folder, **OPTIONS)
        assert large.nobs == 10 * small.nobs, case
        if not case.tuned:  # REML penalises less, the more rows there are.
            close(large.coef, small.coef, 1e-5, 1e-7)


if __name__ == "__main__":
    _fit_under_a_cap(Path(sys.argv[1]))
