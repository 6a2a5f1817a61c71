"""One frame gives one fit, whoever wrote it, in whatever format, and however it is opened."""

import datetime
import functools
import subprocess
import sys
from decimal import Decimal

import dask
import dask.dataframe as dd
import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import ooreg
from tests.support import YES_NO, YES_NO_COEF, D, close, least_squares, same_fit, with_ones

pytestmark = pytest.mark.slow

HOURS = pd.to_datetime(["2021-03-01 05:00", "2020-01-01 00:00", "2022-07-01 12:30"])
# Three values of each type, and not in their sorted order.
COLUMNS = {
    "integers": pd.array([10, 1, 2], "int16"),
    "long integers": pd.array([2**60 + 2, 2**60, 2**60 + 1], "int64"),
    "hashes": np.array([2**64 - 1, 5, 2**64 - 2], np.uint64),
    "doubles": pd.array([10.5, 0.1, 2.0], "float64"),
    "singles": pd.array([0.3, 0.1, 0.2], "float32"),
    "decimals": pd.array([Decimal(10**20 + n) for n in (2, 0, 1)], object),
    "booleans": pd.array([True, False, True], "bool"),
    "text": pd.array(["York City", "York", "Ayr"], "str"),
    "digits": pd.array(["10", "1", "2"], "str"),
    "dates": pd.array([datetime.date(2020, month, 1) for month in (9, 1, 2)], object),
    "times": HOURS.array,
    "zoned times": HOURS.tz_localize("Asia/Tokyo").array,
    "durations": pd.to_timedelta([90, 1, 2], unit="h").as_unit("us").array,
    "periods": pd.array([pd.Period(month) for month in ("2021-01", "2020-11", "2020-12")]),
    "text categories": pd.Categorical(["lo", "mid", "hi"], ["mid", "none", "lo", "hi"]),
    "integer categories": pd.Categorical([10, 1, 2], [2, 7, 10, 1]),
}
FACTORS = {"booleans", "text", "digits", "periods", "text categories", "integer categories"}
IDS = {"long integers", "hashes", "decimals"}


def as_polars(frame):
    is_enum = isinstance(frame.v.dtype, pd.CategoricalDtype)
    return pl.from_pandas(frame).cast({"v": pl.Enum(list(frame.v.cat.categories))} if is_enum else {})


def by_dask(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, 2, sort=False)


WRITERS = {
    ("pandas", "parquet"): lambda frame, path: frame.to_parquet(path, row_group_size=5),
    ("pandas", "hive"): lambda frame, path: frame.to_parquet(path, partition_cols=["v"]),
    ("pandas", "feather"): lambda frame, path: frame.to_feather(path, chunksize=5),
    ("pyarrow", "parquet"): lambda frame, path: pq.write_table(pa.table(frame), path, version="2.4"),
    ("pyarrow", "hive"): lambda frame, path: ds.write_dataset(
        pa.table(frame), path, format="parquet", partitioning=["v"], partitioning_flavor="hive"
    ),
    ("fastparquet", "parquet"): lambda frame, path: fastparquet.write(str(path), frame, 7, "snappy"),
    ("fastparquet", "hive"): lambda frame, path: fastparquet.write(
        str(path), frame, file_scheme="hive", partition_on=["v"]
    ),
    ("polars", "parquet"): lambda frame, path: as_polars(frame).write_parquet(path, row_group_size=5),
    ("polars", "hive"): lambda frame, path: as_polars(frame).write_parquet(path, partition_by="v"),
    ("polars", "feather"): lambda frame, path: as_polars(frame).write_ipc(path),
    ("duckdb", "parquet"): lambda frame, path: duckdb.from_arrow(pa.table(frame)).write_parquet(str(path)),
    ("duckdb", "hive"): lambda frame, path: duckdb.from_arrow(pa.table(frame)).write_parquet(
        str(path), partition_by=["v"]
    ),
    ("dask", "parquet"): lambda frame, path: by_dask(frame).to_parquet(path, schema=pa.Schema.from_pandas(frame)),
    ("dask", "hive"): lambda frame, path: by_dask(frame).to_parquet(
        path, partition_on=["v"], schema=pa.Schema.from_pandas(frame)
    ),
}


def can_hold(writer, format_, kind):
    """Whether the writer has such a type, and puts enough in its files to tell it by."""
    if kind == "periods":
        return writer in ("pandas", "pyarrow") and format_ != "hive"
    if writer in ("duckdb", "dask") and format_ == "hive":  # These note nothing of a key's type.
        return kind not in ("digits", "integer categories", "durations", "singles")
    if (kind, format_) == ("durations", "hive"):
        return writer in ("pandas", "pyarrow")
    if writer == "fastparquet":
        return kind not in ("decimals", "dates")
    return kind != "integer categories" or writer not in ("polars", "duckdb")


def keeps_order(writer, format_, kind, way):
    """Whether the order of the categories is still there to be read."""
    if format_ == "feather" or writer == "polars":
        return True
    if format_ == "hive" or writer == "duckdb":
        return False
    return way != "table" if writer == "fastparquet" else kind == "text categories"


def opened(path, writer, format_, way):
    # Polars keeps a key in the files too, and Arrow refuses to take it from both places.
    partitioning = "hive" if format_ == "hive" and writer != "polars" else None
    if way == "path":
        return path
    if way == "table":
        return (
            pyarrow.feather.read_table(path) if format_ == "feather" else pq.read_table(path, partitioning=partitioning)
        )
    dataset = ds.dataset(path, format="feather" if format_ == "feather" else "parquet", partitioning=partitioning)
    return dataset.filter(ds.field("y") < 1e9) if way == "filtered dataset" else dataset


def ways_to_open(writer, format_, kind):
    """Arrow cannot filter Polars' strings, and in a table it leaves Parquet's intervals as bytes."""
    failing = {("polars", "feather"): "filtered dataset", ("duckdb", "durations"): "table"}
    ways = ["path", "table", "dataset", "filtered dataset"]
    return [way for way in ways if way not in (failing.get((writer, format_)), failing.get((writer, kind)))]


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_container_does_not_change_the_answer(kind, tmp_path):
    random = np.random.default_rng(list(kind.encode()))
    codes = random.permutation(np.arange(12) % 3)
    frame = pd.DataFrame({"y": random.normal(size=12), "v": COLUMNS[kind].take(codes), "x": random.normal(size=12)})

    @functools.cache
    def expected(formula, is_sorted=False, in_utc=False):
        own = frame.assign(v=frame.v.cat.reorder_categories(sorted(frame.v.cat.categories))) if is_sorted else frame
        fit = ooreg.lm(formula, own.assign(v=own.v.dt.tz_convert("UTC")) if in_utc else own)
        return fit, fit.predict(frame)

    design = with_ones(np.c_[np.eye(3)[codes, 1 : 2 if kind == "booleans" else 3], frame.x])
    close(expected("y ~ C(v) + x")[1], design @ least_squares(design, frame.y)[0])
    assert kind not in FACTORS or expected("y ~ .")[0].rank == design.shape[1]
    for writer, format_ in (pair for pair in WRITERS if can_hold(*pair, kind)):
        is_noted = writer in ("pandas", "pyarrow", "fastparquet")
        is_index = is_noted and format_ != "hive" and random.random() < 0.3
        WRITERS[writer, format_](frame.set_index("v") if is_index else frame, path := tmp_path / f"{writer}-{format_}")
        # An index is no part of the dot, and only PyArrow's notes tell where a key stood among the columns.
        has_dot = not is_index and (format_ != "hive" or writer in ("pandas", "pyarrow"))
        # To be quick, one way is drawn for most kinds; all are tried for those that only the notes tell apart.
        ways = random.permutation(ways_to_open(writer, format_, kind))
        for way in ways if (kind, format_) == ("digits", "hive") or "categories" in kind else ways[:1]:
            as_levels = kind in IDS or (kind not in FACTORS and random.random() < 0.5)
            formula = "y ~ C(v) + x" if as_levels else "y ~ ." if has_dot else "y ~ v + x"
            is_sorted = "categories" in kind and not keeps_order(writer, format_, kind, way)
            fit, fitted = expected(formula, is_sorted, (writer, kind) == ("duckdb", "zoned times"))
            print(writer, format_, way, formula, is_index)
            data, order = opened(path, writer, format_, way), np.sort if format_ == "hive" else np.asarray
            same_fit(ooreg.lm(formula, data), fit, 1e-7)
            if way == ways[0]:
                close(order(fit.predict(data)), order(fitted), 1e-7)


def test_a_categorical_of_numbers_is_a_factor_in_parquet(tmp_path):
    D.assign(k=pd.Categorical(D.k)).to_parquet(tmp_path / "d.parquet")
    close(ooreg.lm("y ~ k", tmp_path).coef, [2, 8, 3])


def test_text_codes_in_folder_names_are_a_factor(tmp_path):
    D.assign(k=D.k.map({1: "1", 2: "10", 3: "2"})).to_parquet(tmp_path, partition_cols=["k"])
    close(ooreg.lm("y ~ k", tmp_path).coef, [2, 8, 3])


def test_a_response_keeps_its_order_in_feather(tmp_path):
    YES_NO.assign(y=pd.Categorical.from_codes(YES_NO.y, ["stay", "churn"])).to_feather(tmp_path / "l.feather")
    close(ooreg.glm("y ~ x", tmp_path, family="binomial").coef, YES_NO_COEF, 1e-8)


def test_periods_and_intervals_in_a_process_that_has_written_none(tmp_path):
    frame = D.assign(p=pd.PeriodIndex.from_ordinals(D.k, freq="M"), c=pd.cut(D.k * 5, [0, 5, 10, 15]))
    frame.to_feather(tmp_path / "d.feather")
    frame[["y", "p"]].to_parquet(tmp_path / "d.parquet")
    script = """
import ooreg, sys
for term, ending in (("p", "feather"), ("c", "feather"), ("p", "parquet")):
    print(*ooreg.lm(f"y ~ {term}", f"{sys.argv[1]}/d.{ending}").coef.index)"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout.splitlines() == [" ".join(ooreg.lm(f"y ~ {t}", frame).coef.index) for t in "pcp"], done.stderr
    with pytest.raises(ooreg.OoregError, match="d.feather has a column whose type pandas cannot rebuild"):
        ooreg.lm("y ~ c", tmp_path / "d.feather")


def test_a_duckdb_enum_declares_its_order():
    close(ooreg.lm("y ~ g", duckdb.from_df(D.assign(g=pd.Categorical(D.g, list("cab"))))).coef, [5, -3, 5])


def test_a_named_index_is_a_column_but_no_part_of_dot():
    frame = D.set_index(["k", "g"])
    for data in (
        frame,
        [frame[:1], frame[1:]],
        iter([frame]),
        pa.table(frame),
        dd.from_pandas(D[list("yxk")].set_index("k"), 2),
    ):
        close(ooreg.lm("y ~ . | k", data).coef, 0.8571428571)
    for data in (frame, pa.table(frame)):
        assert list(ooreg.lm("y ~ .", data).coef.index) == ["Intercept", "x"]
        assert list(ooreg.lm_fit(data, D.k).coef.index) == ["Intercept", "y", "x"]
    lazy = dd.from_pandas(D.set_index("k"), 2)
    close(ooreg.lm("y ~ C(k)", lazy).predict(lazy).compute(), [2, 2, 10, 10, 5, 5])


def test_an_index_that_is_noted_as_a_range(tmp_path):
    frame = D.set_axis(pd.RangeIndex(2000, 2012, 2, name="year"))
    expected = least_squares(with_ones(frame.index), frame.y)[0]
    for format_ in ("parquet", "feather"):
        (folder := tmp_path / format_).mkdir()
        for number, part in enumerate((frame[:2], frame[2:])):
            getattr(part, f"to_{format_}")(folder / f"{number}.{format_}")
        for data in (frame, pa.table(frame), folder, ds.dataset(folder, format=format_)):
            close((fit := ooreg.lm("y ~ year", data)).coef, expected)
            close(fit.predict(data), with_ones(frame.index) @ expected)
    pq.write_table(pa.table(frame).slice(1), tmp_path / "cut.parquet")
    for data in (pa.table(frame).slice(1), tmp_path / "cut.parquet"):
        with pytest.raises(ooreg.OoregError, match="index 'year' is not stored"):
            ooreg.lm("y ~ year", data)


def test_what_the_caller_changed_outweighs_the_notes(tmp_path):
    frame = D.assign(k=D.k.astype(str))
    rows = pa.table(frame)
    close(ooreg.lm("y ~ k", rows.set_column(2, "k", rows["k"].cast(pa.int32()))).coef, ooreg.lm("y ~ k", D).coef)
    frame.to_parquet(tmp_path, partition_cols=["k"])
    typed = ds.dataset(tmp_path, partitioning=ds.partitioning(pa.schema({"k": pa.int32()}), flavor="hive"))
    close(ooreg.lm("y ~ k", typed).coef, ooreg.lm("y ~ k", D).coef)


@pytest.mark.parametrize("notes", ["[]", "{", '{"columns": [1]}', '{"index_columns": [{"name": "k", "step": 0}]}'])
def test_notes_that_make_no_sense_are_ignored(notes):
    close(ooreg.lm("y ~ g", pa.table(D).replace_schema_metadata({"pandas": notes})).coef, [2, 8, 3])
