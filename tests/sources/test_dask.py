"""Dask collections whose graphs are large, shared or shuffled, on threads and on a cluster."""

import contextlib

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import chunks, close, least_squares, mixed, with_ones

DATA = mixed(6000)[["y", "x", "z", "g"]]
COEF, SE = least_squares(with_ones(DATA[["x", "z"]]), DATA.y)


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
    keys = dd.from_pandas(pd.DataFrame({"g": range(25), "extra": 1.0}), 12)
    return dd.from_pandas(DATA, 12).merge(keys, on="g", broadcast=False)


def test_columns_of_one_shuffled_frame_stay_paired(client):
    frame = shuffled()
    is_right(ooreg.lm_fit(frame[["x", "z"]], frame["y"], client=client))


def test_predictions_stay_in_line_with_a_shuffled_frame(client):
    frame = shuffled()
    both = frame.assign(fit=ooreg.lm("y ~ x + z", DATA).predict(frame)).compute(scheduler=client)
    assert len(both) == len(DATA)
    close(both.fit, with_ones(both[["x", "z"]]) @ COEF, atol=1e-12)


def test_pairing_that_a_shuffle_may_undo_is_warned_of():
    frame = shuffled()
    x = frame[["x", "z"]]
    for pair in ((x.to_dask_array(), frame["y"].to_dask_array()), (x, frame["y"].compute().to_numpy())):
        with pytest.warns(ooreg.OoregWarning, match="may pair wrongly"):
            ooreg.lm_fit(*pair)
    frame = frame.persist()
    is_right(ooreg.lm_fit(frame[["x", "z"]].to_dask_array(), frame["y"].to_dask_array()))


@pytest.mark.parametrize("count", [6, 80])
def test_work_that_x_and_y_share_is_done_once(client, count):
    def load(part):
        return np.random.default_rng().permutation(part.to_numpy(float))  # Another order each time.

    blocks = [da.from_delayed(dask.delayed(load)(part), part.shape, float) for part in chunks(DATA, count)]
    whole = da.concatenate(blocks)
    is_right(ooreg.lm_fit(whole[:, 1:3], whole[:, 0], client=client))


def test_a_shuffle_is_not_repeated_for_a_checkpoint(client, tmp_path):
    frame = logged(tmp_path, 40).shuffle("g")
    is_right(ooreg.lm("y ~ x + z", frame, solver="qr", client=client, checkpoint=tmp_path / "work"))
    assert (tmp_path / "log").read_text() == "x" * 40


def test_many_partitions_are_each_computed_once(client, tmp_path):
    is_right(ooreg.lm("y ~ x + z", logged(tmp_path, 150), solver="qr", client=client))
    assert (tmp_path / "log").read_text() == "x" * 150


def test_many_persisted_or_centred_blocks(client):
    x, y = da.from_array(DATA[["x", "z"]].to_numpy(), (75, 2)), DATA.y.to_numpy()
    is_right(ooreg.lm_fit(x.persist(scheduler=client), y, solver="qr", client=client))
    close(ooreg.lm_fit(x - x.mean(axis=0), y, solver="qr", client=client).coef, [y.mean(), *COEF[1:]])


def test_blocks_run_where_their_annotations_say(cluster):
    def where(block):
        from distributed import get_worker

        return np.full(block.shape, float(get_worker().address == chosen))

    chosen = min(cluster.nthreads())
    x = da.from_array(DATA.x.to_numpy(), 75)
    with dask.annotate(workers=[chosen]):
        y = x.map_blocks(where, dtype=float, meta=np.empty(0))
    close(ooreg.lm_fit(x, x + y, solver="qr", client=cluster).coef, [1, 1])


def test_predictions_for_many_blocks(client, tmp_path):
    x = DATA[["x", "z"]].to_numpy()
    fit, lazy = ooreg.lm_fit(x, DATA.y), da.from_array(x, (75, 1))
    close(fit.predict(lazy, "confidence")[:, 0].compute(scheduler=client), with_ones(x) @ COEF, atol=1e-12)
    fit.predict(lazy, out=tmp_path / "fit.parquet", client=client)
    close(pd.read_parquet(tmp_path / "fit.parquet").fit, with_ones(x) @ COEF, atol=1e-12)
