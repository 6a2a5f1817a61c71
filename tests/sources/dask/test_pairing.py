"""Rows that pair by position do so rightly, or ooreg says that they may not."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import ooreg
from tests.support import close, mixed, same_fit

DATA = mixed(240)
X, MIXED_UP = DATA[["x", "z"]], DATA.sample(frac=1, random_state=0)
FIT = ooreg.lm_fit(X, DATA.y)


@pytest.mark.parametrize("lazy", ["X", "y"])
def test_labels_that_dask_has_sorted_on_one_side_are_warned_of(lazy):
    pair = {"X": MIXED_UP[["x", "z"]], "y": MIXED_UP.y}
    with pytest.warns(ooreg.OoregWarning, match="same row labels in different orders"):
        ooreg.lm_fit(*(pair | {lazy: dd.from_pandas(pair[lazy], 3)}).values())
    same_fit(ooreg.lm_fit(*(pair | {lazy: dd.from_pandas(pair[lazy], 3, sort=False)}).values()), FIT)


def test_labels_that_start_again_in_each_partition_pair_by_position():
    same_fit(ooreg.lm_fit(dd.from_pandas(X, 3).reset_index(drop=True), DATA.y), FIT)
    same_fit(ooreg.lm_fit(X, dd.from_pandas(DATA.y, 3).reset_index(drop=True)), FIT)


def test_equal_labels_of_another_type_are_in_order():
    same_fit(ooreg.lm_fit(X.set_axis(X.index.astype("int64[pyarrow]")), DATA.y), FIT)


def test_clusters_in_a_frame_keep_their_labels():
    with pytest.raises(ooreg.OoregError, match="X and cluster have the same row labels"):
        ooreg.lm_fit(X, DATA.y, cluster=MIXED_UP[["g"]])
    lazy = dd.from_pandas(DATA, 3)
    expected = ooreg.lm("y ~ x + z", DATA, cluster=["g", "h"])
    same_fit(ooreg.lm_fit(lazy[["x", "z"]], lazy.y, cluster=lazy[["g", "h"]]), expected)


def test_rows_from_a_shuffle_are_warned_of_beside_others_and_in_a_file(tmp_path):
    shuffled = dd.from_pandas(DATA, 4).shuffle("g", shuffle_method="disk").reset_index(drop=True)
    with pytest.warns(ooreg.OoregWarning, match="y comes from a Dask shuffle"):
        ooreg.lm("y ~ x", {name: shuffled[name] for name in "yx"})
    with pytest.warns(ooreg.OoregWarning, match="y comes from a Dask shuffle"):
        ooreg.lm_fit(X.to_numpy(), shuffled.y)
    with pytest.warns(ooreg.OoregWarning, match="may not line up"):
        FIT.predict(shuffled, out=tmp_path / "out.csv")


def test_numbered_files_out_of_order_are_warned_of_where_it_matters(tmp_path):
    shards = [tmp_path / f"part-{number}.npz" for number in range(12)]
    for shard, rows in zip(shards, np.split(X.to_numpy(), 12), strict=True):
        scipy.sparse.save_npz(shard, scipy.sparse.csr_array(rows))
    with pytest.warns(ooreg.OoregWarning, match="part-11.npz come before those of part-2.npz"):
        ooreg.lm_fit(tmp_path, DATA.y)
    close(ooreg.lm_fit(shards, DATA.y).coef, FIT.coef)
    ooreg.lm_fit([shard.as_uri() for shard in sorted(shards)], DATA.y)

    dd.from_pandas(DATA, 12).to_parquet(folder := tmp_path / "frame")
    fit = ooreg.lm("y ~ x + z", folder)
    fit.summary(folder)
    with pytest.warns(ooreg.OoregWarning, match="pass a list of the files"):
        close(fit.predict(folder), FIT.predict(pd.read_parquet(folder)))


@pytest.mark.parametrize("scan", [pl.scan_parquet, dd.read_parquet, duckdb.read_parquet])
def test_an_output_does_not_replace_a_file_that_another_library_reads(tmp_path, scan):
    DATA.to_parquet(path := str(tmp_path / "data.parquet"))
    fit = ooreg.lm("y ~ x + z", DATA)
    with pytest.raises(ooreg.OoregError, match="may be an input"):
        fit.predict(scan(path), out=path)
    assert pd.read_parquet(path).equals(DATA)
    for _ in range(2):
        fit.predict(scan(path), out=tmp_path / "out.parquet")
    close(pd.read_parquet(tmp_path / "out.parquet"), FIT.predict(X))


def test_a_response_in_a_file_is_one_file_and_is_not_replaced(tmp_path):
    for name in ("y1.csv", "y2.csv"):
        np.savetxt(tmp_path / name, DATA.y)
    with pytest.raises(ooreg.OoregError, match="is also an input"):
        FIT.residuals(X, tmp_path / "y1.csv", out=tmp_path / "y1.csv")
    with pytest.raises(ooreg.OoregError, match="y must be one file"):
        ooreg.lm_fit(X, tmp_path / "y?.csv")


def test_weights_in_some_blocks_are_not_dropped(tmp_path):
    with pytest.raises(ooreg.OoregError, match="made without weights"):
        FIT.update(iter([(X, DATA.y, DATA.w)]))
    rows = scipy.sparse.csr_array(X)
    members = {name: getattr(rows, name) for name in ("format", "shape", "data", "indices", "indptr")}
    np.savez(tmp_path / "a.npz", **members)
    np.savez(tmp_path / "b.npz", **members, y=DATA.y, weights=DATA.w)
    np.save(tmp_path / "a.y.npy", DATA.y)
    with pytest.raises(ooreg.OoregError, match="b.npz has weights, but .*a.npz has none"):
        ooreg.lm_fit(tmp_path)
    close(ooreg.lm_fit(tmp_path / "a.npz").coef, FIT.coef)
    close(ooreg.lm_fit(tmp_path / "b.npz").coef, ooreg.lm_fit(X, DATA.y, weights=DATA.w).coef)
