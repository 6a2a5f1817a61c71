"""A frame gives the same model through any of Arrow's containers."""

import uuid

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import ooreg
from tests.support import close, mixed, same_fit

DATA = mixed()[["y", "x", "a"]]


def test_a_partition_key_declares_no_order_in_a_table(tmp_path):
    rows = DATA.assign(a=DATA.a.map({"p": 2, "q": 5, "r": 10}))
    rows.astype({"a": "category"}).to_parquet(tmp_path, partition_cols=["a"])
    close(ooreg.lm("y ~ a", pq.read_table(tmp_path)).coef, ooreg.lm("y ~ C(a)", rows).coef)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["r", "p", "q"])], ids=["Categorical", "Enum"])
def test_polars_factors_through_arrow(tmp_path, kind):
    frame = pl.DataFrame(DATA).with_columns(pl.col("a").cast(kind))
    frame.write_ipc(tmp_path / "a.arrow")
    for data in (tmp_path / "a.arrow", pa.table(frame), frame.lazy().collect_batches()):
        same_fit(ooreg.lm("y ~ .", data), ooreg.lm("y ~ .", frame))


def test_a_filtered_dataset_names_the_file_that_lacks_a_column(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["a"])

    def fit():
        return ooreg.lm("y ~ x + a", ds.dataset(tmp_path, partitioning="hive").filter(ds.field("y") > -99))

    same_fit(fit(), ooreg.lm("y ~ x + a", DATA))
    DATA[["y"]].to_parquet(tmp_path / "a=r" / "z.parquet")
    with pytest.raises(ooreg.OoregError, match="z.parquet has no column 'x'"):
        fit()


def test_a_folder_whose_name_ends_like_a_column_does_not_stand_for_it(tmp_path):
    (folder := tmp_path / "max=1").mkdir()
    DATA.to_parquet(folder / "a.parquet")
    DATA[["y"]].to_parquet(folder / "b.parquet")
    with pytest.raises(ooreg.OoregError, match="b.parquet has no column 'x'"):
        ooreg.lm("y ~ x", ds.dataset(tmp_path, partitioning="hive"))


def test_a_data_file_is_read_whatever_its_name(tmp_path):
    for level, name in zip("pqr", ("fine", "license", "readme"), strict=True):
        DATA[DATA.a == level].to_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "README.csv").write_text("Free to use.")
    same_fit(ooreg.lm("y ~ .", tmp_path), ooreg.lm("y ~ .", DATA))


def test_uuids_and_tuples_are_levels(tmp_path):
    ids = pa.array([uuid.UUID(int=ord(level)).bytes for level in DATA.a], pa.uuid())
    pq.write_table(pa.table({"y": DATA.y, "x": DATA.x, "a": ids}), tmp_path / "a.parquet")
    for data in (tmp_path / "a.parquet", DATA.assign(a=pd.Categorical([(level, 1) for level in DATA.a]))):
        close(ooreg.lm("y ~ x + a", data).coef, ooreg.lm("y ~ x + a", DATA).coef)


@pytest.mark.parametrize(("unit", "usual"), [("M8[M]", "M8[D]"), ("M8[h]", "M8[s]"), ("m8[m]", "m8[s]")])
def test_coarse_units_of_time(unit, usual):
    times = np.arange(len(DATA)).astype(unit)
    same_fit(*(ooreg.lm("y ~ t", {"y": DATA.y, "t": t}) for t in (times, times.astype(usual))))


def test_missing_values_among_objects():
    frame = DATA[["x"]].astype("Float64").mask(DATA.x > 5).assign(k=DATA.index % 3)
    close(ooreg.lm_fit(frame.to_numpy(object), DATA.y).coef, ooreg.lm_fit(frame, DATA.y).coef)


def test_one_row_or_none_can_be_predicted():
    dated = DATA.assign(t=pd.to_datetime(DATA.index, unit="D"))
    fit = ooreg.lm("y ~ x + t", dated)
    close(fit.predict(dated.iloc[7].to_dict()), fit.predict(dated)[7:8])
    assert fit.predict({"x": None, "t": dated.t[0]}).isna().tolist() == [True]
    assert fit.predict(duckdb.from_df(dated).filter("x > 100")).empty


def test_a_record_batch_far_beyond_the_budget_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.engine.reader._READER_SLACK", 0)
    frame = mixed(100_000)[["y", "x"]]
    frame.to_feather(tmp_path / "many.feather", chunksize=5000)
    frame.to_feather(tmp_path / "one.feather", chunksize=len(frame))
    expected = ooreg.lm("y ~ x", tmp_path / "many.feather", memory="1MB")
    with pytest.warns(ooreg.OoregWarning, match="Reading one piece of these files takes about 3"):
        same_fit(ooreg.lm("y ~ x", tmp_path / "one.feather", memory="1MB"), expected)
