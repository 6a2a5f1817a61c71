"""Real worker processes, on loopback."""

import os
import signal
import sys
import threading
import time

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client, LocalCluster, WorkerPlugin

import ooreg
from ooreg.cli import main
from tests.support import chunks, close, mixed, same_fit

pytestmark = pytest.mark.slow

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


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.05)
    return False


def is_idle(client):
    return eventually(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_gives_the_local_fit_and_is_left_empty(cluster, folder, model):
    same_fit(MODELS[model](folder, client=cluster), MODELS[model](folder), 1e-12)
    assert is_idle(cluster)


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


def test_ctrl_c_cancels_the_work(cluster, tmp_path, interruptible):
    def load(number):
        (tmp_path / str(number)).touch()
        time.sleep(0.2)
        return mixed(50, number)[["y", "x"]]

    def interrupt():
        eventually(lambda: any(tmp_path.iterdir()))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        ooreg.lm("y ~ x", dd.from_map(load, range(400), meta={"y": float, "x": float}), client=cluster)
    assert caught.traceback  # Still held, as a notebook would hold it.
    assert is_idle(cluster)
    assert len(list(tmp_path.iterdir())) < 200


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


def test_a_worker_that_is_killed_and_one_that_joins_late_change_nothing(folder, tmp_path):
    marker = str(tmp_path / "killed")

    class DieOnce(WorkerPlugin):
        folds = 0

        def transition(self, key, start, finish, **_):
            self.folds += finish == "memory" and "ooreg_fold" in str(key)
            if self.folds == 9 and not os.path.exists(marker):
                open(marker, "w").close()
                os.kill(os.getpid(), signal.SIGKILL)

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        client.register_plugin(DieOnce())
        late = threading.Thread(target=lambda: eventually(lambda: os.path.exists(marker)) and local.scale(2))
        late.start()
        fit = MODELS["glm"](folder, client=client)
        late.join()
        client.wait_for_workers(2)
    assert os.path.exists(marker)
    assert fit.nobs == len(DATA)
    close(fit.vcov, MODELS["glm"](folder).vcov, 1e-12)
    assert np.isfinite(fit.coef).all()


def test_a_first_worker_without_ooreg_is_named(folder):
    class Hide(WorkerPlugin):
        def setup(self, worker):
            sys.modules["ooreg"] = None

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **settings) as local, Client(local, set_as_default=False) as client:
        client.register_plugin(Hide())
        threading.Timer(0.5, local.scale, [1]).start()
        with pytest.raises(ooreg.OoregError, match="cannot be imported on the worker"):
            ooreg.lm("y ~ x", folder, client=client)


def test_a_lost_scheduler(folder):
    def lose():
        eventually(lambda: local.scheduler.tasks)
        local.shutdown_scheduler = False  # Or closing the cluster would wait to reach it.
        local.sync(local.scheduler.close)

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, silence_logs=50) as local,
        Client(local, set_as_default=False, timeout=2) as client,
    ):
        threading.Thread(target=lose).start()
        with pytest.raises(ooreg.OoregError, match="scheduler was lost"):
            ooreg.lm("y ~ x", folder, client=client)
