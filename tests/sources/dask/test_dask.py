"""Dask collections whose graphs are large, shared or shuffled, on threads and on a cluster."""

import contextlib
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ooreg
from ooreg.engine.checkpoint import Checkpoint
from tests.support import chunks, close, least_squares, mixed, same_fit, with_ones

DATA = mixed(6000)[["y", "x", "z", "g"]]
COEF, SE = least_squares(with_ones(DATA[["x", "z"]]), DATA.y)
MANY = 12
"""Partitions, from which each is run apart from the whole graph."""


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr("ooreg.sources.dask.deferred._MANY_PARTITIONS", MANY)


@pytest.fixture(params=["threads", "cluster"])
def client(request):
    client = request.getfixturevalue("cluster") if request.param == "cluster" else None
    with client.as_current() if client else contextlib.nullcontext():
        yield client


def is_right(fit):
    close(fit.coef, COEF)
    close(fit.se, SE)


def logged(folder, count):
    """A frame that notes each partition that it computes."""

    def load(number):
        with open(folder / "log", "a") as log:
            log.write("x")
        return DATA.iloc[number::count]

    return dd.from_map(load, range(count), meta=DATA[:0])


def shuffled():
    keys = dd.from_pandas(pd.DataFrame({"g": range(25), "extra": 1.0}), 2)
    return dd.from_pandas(DATA, 4).merge(keys, on="g", broadcast=False)


def test_columns_of_one_shuffled_frame_stay_paired(client):
    frame = shuffled()
    is_right(ooreg.lm_fit(frame[["x", "z"]], frame["y"], client=client))


@pytest.mark.parametrize("pair", ["mapped", "applied", "two merges"])
def test_columns_that_dask_would_shuffle_apart_stay_paired(pair):
    frame = shuffled()
    x = frame.map_partitions(lambda part: part[["x", "z"]]) if pair == "mapped" else frame[["x", "z"]]
    y = frame.apply(lambda row: row.y, axis=1, meta=("y", float)) if pair == "applied" else frame["y"]
    y = shuffled()["y"] if pair == "two merges" else y
    is_right(fit := ooreg.lm_fit(x, y))
    close((fit.residuals(x, y).compute() ** 2).sum(), fit.rss)


def test_predictions_stay_in_line_with_a_shuffled_frame(client):
    frame = shuffled()
    both = frame.assign(fit=ooreg.lm("y ~ x + z", DATA).predict(frame)).compute(scheduler=client)
    assert len(both) == len(DATA)
    close(both.fit, with_ones(both[["x", "z"]]) @ COEF, atol=1e-12)


def test_pairing_that_a_shuffle_may_undo_is_warned_of():
    frame = shuffled()
    x = frame[["x", "z"]]
    for pair in (
        (x.to_dask_array(), frame["y"].to_dask_array()),
        (x, frame["y"].compute().to_numpy()),
        (x.persist(), frame["y"]),
    ):
        with pytest.warns(ooreg.OoregWarning, match="may pair wrongly"):
            ooreg.lm_fit(*pair)
    frame = frame.persist()
    is_right(ooreg.lm_fit(frame[["x", "z"]].to_dask_array(), frame["y"].to_dask_array()))


@pytest.mark.parametrize("count", [4, MANY])
def test_work_that_x_and_y_share_is_done_once(client, count):
    def load(part):
        return np.random.default_rng().permutation(part.to_numpy(float))  # Another order each time.

    blocks = [da.from_delayed(dask.delayed(load)(part), part.shape, float) for part in chunks(DATA, count)]
    whole = da.concatenate(blocks)
    is_right(ooreg.lm_fit(whole[:, 1:3], whole[:, 0], client=client))


def test_a_shuffle_is_not_repeated_for_a_checkpoint(client, tmp_path):
    frame = logged(tmp_path, 17).shuffle("g")  # Two threads would take them in three waves.
    is_right(ooreg.lm("y ~ x + z", frame, solver="qr", client=client, threads=2, checkpoint=tmp_path / "work"))
    assert (tmp_path / "log").read_text() == "x" * 17


def test_many_partitions_are_each_computed_once(client, tmp_path):
    is_right(ooreg.lm("y ~ x + z", logged(tmp_path, 2 * MANY), solver="qr", client=client))
    assert (tmp_path / "log").read_text() == "x" * 2 * MANY


def test_many_persisted_or_centred_blocks(client):
    x, y = da.from_array(DATA[["x", "z"]].to_numpy(), (len(DATA) // MANY, 2)), DATA.y.to_numpy()
    is_right(ooreg.lm_fit(x.persist(scheduler=client), y, solver="qr", client=client))
    close(ooreg.lm_fit(x - x.mean(axis=0), y, solver="qr", client=client).coef, [y.mean(), *COEF[1:]])


def test_blocks_run_where_their_annotations_say(cluster):
    def where(block):
        from distributed import get_worker

        return np.full(block.shape, float(get_worker().address == chosen))

    chosen = min(cluster.nthreads())
    x = da.from_array(DATA.x.to_numpy(), len(DATA) // MANY)
    with dask.annotate(workers=[chosen]):
        y = x.map_blocks(where, dtype=float, meta=np.empty(0))
    close(ooreg.lm_fit(x, x + y, solver="qr", client=cluster).coef, [1, 1])


def test_predictions_for_many_blocks(client, tmp_path):
    x = DATA[["x", "z"]].to_numpy()
    fit, lazy = ooreg.lm_fit(x, DATA.y), da.from_array(x, (len(DATA) // MANY, 1))
    close(fit.predict(lazy, "confidence")[:, 0].compute(scheduler=client), with_ones(x) @ COEF, atol=1e-12)
    fit.predict(lazy, out=tmp_path / "fit.parquet", client=client)
    close(pd.read_parquet(tmp_path / "fit.parquet").fit, with_ones(x) @ COEF, atol=1e-12)


def test_many_partitions_that_are_or_use_futures(cluster):
    with cluster.as_current():
        frame = dd.from_delayed(cluster.scatter(chunks(DATA, MANY)), meta=DATA[:0])
        is_right(ooreg.lm("y ~ x + z", frame, solver="qr"))
        frame = dd.from_pandas(DATA, MANY).map_partitions(
            lambda part, k: part * k, cluster.scatter(1.0), meta=DATA[:0] * 1.0
        )
        is_right(ooreg.lm("y ~ x + z", frame, solver="qr"))


def test_a_read_that_dask_fuses_into_fewer_blocks(tmp_path):
    dd.from_pandas(DATA, 8).to_parquet(tmp_path)
    frame, x = dd.read_parquet(tmp_path), DATA[["x", "z"]].to_numpy()
    for given in (frame[["x", "z"]], frame[["x", "z"]].values, da.from_array(x, ((750, 0, 5000, 250), 2))):
        is_right(ooreg.lm_fit(given, frame.y))


def test_a_checkpoint_of_a_parquet_frame_is_recognised_in_another_process(tmp_path):
    DATA.to_parquet(path := tmp_path / "rows.parquet")
    script = "import sys, ooreg, dask.dataframe as dd; f = dd.read_parquet(sys.argv[1]); "
    script += "ooreg.lm('y ~ x + z', f[f.g >= 0], checkpoint=sys.argv[2])"
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "work"], check=True)
    frame = dd.read_parquet(str(path))
    is_right(ooreg.lm("y ~ x + z", frame[frame.g >= 0], checkpoint=tmp_path / "work"))
    DATA[:99].to_parquet(path)
    for other in (frame[frame.g >= 1], (new := dd.read_parquet(str(path)))[new.g >= 0]):
        with pytest.raises(ooreg.OoregError, match="other data"):
            ooreg.lm("y ~ x + z", other, checkpoint=tmp_path / "work")


def test_resuming_within_a_pass_whose_blocks_do_not_fit(cluster, tmp_path, monkeypatch):
    def stop(checkpoint, path, merger, finished):
        save(checkpoint, path, merger, finished=True)
        raise KeyboardInterrupt

    rows, save = mixed(12_000), Checkpoint.save
    options = {"family": "binomial", "memory": "120kB", "client": cluster, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", stop)
        ooreg.glm("yes ~ x", dd.from_pandas(rows, 10), **options)
    same_fit(
        ooreg.glm("yes ~ x", dd.from_pandas(rows, 10), **options), ooreg.glm("yes ~ x", rows, family="binomial"), 1e-7
    )


def test_vectors_that_are_cut_anew_keep_their_masks_and_orders():
    x, labels = DATA[["x", "z"]], pd.Series(pd.Categorical(np.where(DATA.y > 0, "yes", "no"), ["yes", "no"]))
    fit = ooreg.glm_fit(dd.from_pandas(x, 3), dd.from_pandas(labels, 2), family="binomial")
    same_fit(fit, ooreg.glm_fit(x, DATA.y <= 0, family="binomial"), 1e-7)
    values = np.ma.masked_greater(DATA[["y", "x", "z"]].to_numpy(), 6)
    fit = ooreg.lm_fit(da.from_array(values[:, 1:], (2000, 1)), da.from_array(values[:, 0], 1700))
    complete = values.data[~values.mask.any(axis=1)]
    close(fit.coef, least_squares(with_ones(complete[:, 1:]), complete[:, 0])[0])


def test_blocks_of_other_lengths_get_a_remedy():
    with pytest.raises(ooreg.OoregError, match="Partition them alike"):
        ooreg.lm_fit(dd.from_pandas(DATA[["x"]], 3), dd.from_pandas(DATA.y, chunksize=2500))
