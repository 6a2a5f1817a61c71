"""Real worker processes, on loopback."""

import os
import signal
import sys
import threading
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import WorkerPlugin

import ooreg
from ooreg.cli import main
from ooreg.engine.threads import result_of
from tests.support import chunks, close, local_cluster, mixed, same_fit

pytestmark = pytest.mark.slow

PATIENCE = 200
"""Seconds. No test waits so long unless it fails."""
DATA = mixed(240_000)
MODELS = {
    "lm": lambda data, **options: ooreg.lm("y ~ ns(x, df=3) + a * z", data, weights="w", **options),
    "qr": lambda data, **options: ooreg.lm("y ~ x + a", data, solver="qr", vcov="HC3", **options),
    "cg": lambda data, **options: ooreg.lm("y ~ x + a", data, solver="cg", vcov=None, **options),
    "glm": lambda data, **options: ooreg.glm("yes ~ x + a", data, family="binomial", cluster=["g", "h"], **options),
    "glm without room": lambda data, **options: ooreg.glm("count ~ x", data, family="poisson", memory="8MB", **options),
    "absorbed": lambda data, **options: ooreg.lm("y ~ x | g + h", data, cluster="g", **options),
    "absorbed glm": lambda data, **options: ooreg.glm("count ~ x | g^a + h[z]", data, family="poisson", **options),
    "instruments": lambda data, **options: ooreg.lm("y ~ a | g | x ~ count", data, vcov="DK", time="h", **options),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for number, part in enumerate(chunks(DATA, 8)):
        part.to_parquet(folder / f"{number}.parquet")
    return folder


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def tasks_on(client):
    """The cluster is shared, so those of an earlier test may still be there."""
    return client.run_on_scheduler(lambda dask_scheduler: set(map(str, dask_scheduler.tasks)))


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_gives_the_local_fit_and_is_left_empty(cluster, folder, model):
    before = tasks_on(cluster)
    same_fit(MODELS[model](folder, client=cluster), MODELS[model](folder), 1e-12)
    wait_for(lambda: tasks_on(cluster) <= before)


@pytest.mark.parametrize(
    "source", [lambda: DATA[:70_000], lambda: iter(chunks(DATA[:70_000], 3)), lambda: dd.from_pandas(DATA[:70_000], 5)]
)
def test_rows_from_the_client(cluster, source):
    same_fit(MODELS["glm"](source(), client=cluster), MODELS["glm"](DATA[:70_000]), 1e-7)


def test_sparse_dask_blocks(cluster):
    x, y = DATA[["x", "t", "z"]].to_numpy(float)[:9000], DATA.y.to_numpy()[:9000]
    lazy = da.from_array(x, (2000, 2)).map_blocks(scipy.sparse.csr_array, dtype=float)
    same_fit(ooreg.lm_fit(lazy, y, client=cluster, solver="cg"), ooreg.lm_fit(x, y))


def test_a_dask_collection_uses_the_current_client(cluster):
    frame = dd.from_map(lambda _: pd.DataFrame({"y": [os.getpid()]}), range(4), meta={"y": int})
    with cluster.as_current():
        mean = ooreg.lm("y ~ 1", frame, solver="cholesky").coef.iloc[0]
    workers = cluster.run(os.getpid).values()
    assert min(workers) - 1e-6 <= mean <= max(workers) + 1e-6


def test_kept_blocks_are_computed_once(cluster, tmp_path):
    def load(number):
        with open(tmp_path / "log", "a") as log:
            log.write("x")
        return mixed(500, number)[["yes", "x"]]

    fit = ooreg.glm(
        "yes ~ x", dd.from_map(load, range(6), meta={"yes": int, "x": float}), family="binomial", client=cluster
    )
    assert fit.passes > 3
    assert (tmp_path / "log").read_text() == "x" * 6


def test_a_failed_read_names_its_file(cluster, tmp_path):
    for number, part in enumerate(chunks(DATA[:300], 3)):
        part.astype({"x": object}).assign(x=lambda d, n=number: d.x.mask((d.index == 250) & (n == 2), "oops")).to_csv(
            tmp_path / f"{number}.csv"
        )
    with pytest.raises(ooreg.OoregError, match=r"Line 52 of .*2\.csv has 'oops'"):
        ooreg.lm("y ~ x", tmp_path, client=cluster)


def test_another_version_on_a_worker_is_refused(cluster, folder):
    cluster.run(exec, "import ooreg; ooreg.__version__ += '.old'")
    try:
        with pytest.raises(ooreg.OoregError, match=r"worker .* has .*\.old"):
            ooreg.lm("y ~ x", folder, client=cluster)
    finally:
        cluster.run(exec, f"import ooreg; ooreg.__version__ = {ooreg.__version__!r}")


def test_a_worker_without_ooreg_is_named(cluster, folder):
    cluster.run(exec, "import ooreg, sys; sys.modules['hidden'], sys.modules['ooreg'] = ooreg, None")
    try:
        with pytest.raises(ooreg.OoregError, match="cannot be imported on the worker"):
            ooreg.lm("y ~ x", folder, client=cluster)
    finally:
        cluster.run(exec, "import sys; sys.modules['ooreg'] = sys.modules.pop('hidden')")


def test_ctrl_c_cancels_the_work(cluster, tmp_path, interruptible, monkeypatch):
    """No task can end before the gate opens, so those that leave the scheduler were cancelled."""
    started, gate, waiting, before = tmp_path / "started", tmp_path / "gate", threading.Event(), tasks_on(cluster)

    def load(number):
        started.touch()
        while not gate.exists():
            time.sleep(0.02)
        return mixed(50, number)[["y", "x"]]

    def interrupt():
        wait_for(lambda: waiting.is_set() and started.exists())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr("ooreg.engine.cluster.result_of", lambda future: waiting.set() or result_of(future))
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            ooreg.lm("y ~ x", dd.from_map(load, range(70), meta={"y": float, "x": float}), client=cluster)
        assert caught.traceback  # Still held, as a notebook would hold it.
        wait_for(lambda: tasks_on(cluster) <= before)
    finally:
        gate.touch()


def test_the_command_line_and_a_checkpoint(cluster, folder, tmp_path):
    for _ in range(2):
        flags = [
            "--scheduler",
            cluster.scheduler.address,
            "--checkpoint",
            tmp_path / "work",
            "--save",
            tmp_path / "model",
        ]
        assert main(list(map(str, ["fit", "y ~ x + a", folder, *flags]))) == 0
        same_fit(ooreg.load(tmp_path / "model"), ooreg.lm("y ~ x + a", DATA))


def test_a_worker_that_is_killed_and_the_one_that_replaces_it_change_nothing(folder, tmp_path):
    marker = str(tmp_path / "killed")

    class DieOnce(WorkerPlugin):
        folds = 0

        def transition(self, key, start, finish, **_):
            self.folds += finish == "memory" and "ooreg_fold" in str(key)
            if self.folds == 9 and not os.path.exists(marker):
                open(marker, "w").close()
                os.kill(os.getpid(), signal.SIGKILL)

    # By default, the cluster gives up on a worker that takes over 15 s to start again.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": f"{PATIENCE}s"}),
        local_cluster(1, silence_logs=50) as client,
    ):
        client.register_plugin(DieOnce())
        fit = MODELS["glm"](folder, client=client)
    assert os.path.exists(marker)
    assert fit.nobs == len(DATA)
    close(fit.vcov, MODELS["glm"](folder).vcov, 1e-12)
    assert np.isfinite(fit.coef).all()


def test_a_first_worker_without_ooreg_is_named(folder):
    class Hide(WorkerPlugin):
        def setup(self, worker):
            sys.modules["ooreg"] = None

    def join():
        wait_for(lambda: client.cluster.scheduler.tasks)
        client.cluster.scale(1)

    with local_cluster(0, silence_logs=50) as client:
        client.register_plugin(Hide())
        threading.Thread(target=join, daemon=True).start()
        with pytest.raises(ooreg.OoregError, match="cannot be imported on the worker"):
            ooreg.lm("y ~ x", folder, client=client)


def test_a_lost_scheduler(folder):
    def lose(local):
        wait_for(lambda: local.scheduler.tasks)
        local.shutdown_scheduler = False  # Or closing the cluster would wait to reach it.
        local.sync(local.scheduler.close)

    with local_cluster(0, silence_logs=50) as client:
        client._timeout = 0.5  # How long it tries to reconnect. As an argument, this would also limit the first try.
        threading.Thread(target=lose, args=[client.cluster], daemon=True).start()
        with pytest.raises(ooreg.OoregError, match="scheduler was lost"):
            ooreg.lm("y ~ x", folder, client=client)
