import datetime
import decimal
import os

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import ooreg
from tests.support import LINE, LINE_COEF, chunks, close, is_line, mixed, same_fit


def write(folder, *tables):
    for number, table in enumerate(tables):
        pq.write_table(table if isinstance(table, pa.Table) else pa.table(table), folder / f"part-{number}.parquet")
    return folder


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_dictionaries_that_differ_are_coded_by_value(tmp_path, order):
    parts = [(["b", "a"], [2.0, 1.0]), (["c", "b"], [5.0, 3.0]), (["a"], [0.0])]
    fit = ooreg.lm(
        "y ~ g", write(tmp_path, *({"g": pa.array(parts[n][0]).dictionary_encode(), "y": parts[n][1]} for n in order))
    )
    assert fit.coef.to_dict() == pytest.approx({"Intercept": 0.5, "g[T.b]": 2.0, "g[T.c]": 4.5})


def test_a_saved_categorical_keeps_its_order(tmp_path):
    frame = mixed(50).astype({"a": pd.CategoricalDtype(["r", "p", "q"])})
    frame.to_parquet(tmp_path / "one.parquet", row_group_size=7)
    same_fit(ooreg.lm("y ~ a", tmp_path), ooreg.lm("y ~ a", frame))


@pytest.mark.parametrize("files", [2, 70])
def test_a_file_that_lacks_a_column_is_named(tmp_path, files):
    write(tmp_path, *[LINE] * (files - 1), LINE[["y"]])
    for data in (tmp_path, ds.dataset(tmp_path)):
        with pytest.raises(ooreg.OoregError, match=rf"part-{files - 1}.parquet has no column 'x'"):
            ooreg.lm("y ~ x", data)


def test_integers_are_widened_and_columns_found_by_name(tmp_path):
    halves = LINE.assign(x=LINE.x + 0.5 * (LINE.index > 2))
    same_fit(ooreg.lm("y ~ x", write(tmp_path, LINE[:3], halves[3:][["w", "y", "x"]])), ooreg.lm("y ~ x", halves))


def test_a_folder_as_spark_leaves_it(tmp_path):
    nested = pa.table({"x": LINE.x, "y": LINE.y, "tags": [[{"a": 1}]] * 6})
    pq.write_table(nested.slice(0, 0).select(["y"]), tmp_path / "part-0")
    pq.write_table(pa.table({"x": pa.nulls(2), "y": pa.nulls(2, pa.string())}), tmp_path / "part-1")
    pq.write_table(nested, tmp_path / "part-2")
    for name in ("_SUCCESS", "part-3"):
        (tmp_path / name).touch()
    (tmp_path / "_temporary").mkdir()
    for name in (".part-2.crc", "_temporary/part-9", "README.md", "_metadata"):
        (tmp_path / name).write_text("not data")
    for data in (tmp_path, f"{tmp_path}/part*"):
        fit = ooreg.lm("y ~ x", data)
        is_line(fit)
        assert fit.n_dropped == 2


def test_a_delta_table_without_a_log_is_not_read_as_files(tmp_path):
    (write(tmp_path, LINE) / "_delta_log").mkdir()
    with pytest.raises(ooreg.OoregError, match="Could not read the Delta Lake table"):
        ooreg.lm("y ~ x", tmp_path)


@pytest.mark.parametrize("writer", ["pandas", "duckdb", "polars"])
def test_hive_partitions_are_columns(tmp_path, writer):
    frame = mixed(90)[["y", "x", "a", "i"]]
    frame = frame.assign(a=frame.a.replace({"q": "a b/c"}).mask(frame.x > 6))
    folder = tmp_path / "run=7" / "data"
    folder.parent.mkdir()
    if writer == "pandas":
        frame.to_parquet(folder, partition_cols=["a", "i"])
    elif writer == "polars":
        pl.from_pandas(frame).write_parquet(folder, partition_by=["a", "i"])
    else:
        duckdb.from_arrow(pa.table(frame)).write_parquet(str(folder), partition_by=["a", "i"])
    for formula in ("y ~ .", "y ~ C(i) + a", "y ~ 0 + a"):
        same_fit(ooreg.lm(formula, folder), ooreg.lm(formula, frame))


@pytest.mark.parametrize(
    "type_",
    [
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
        "float16",
        "float32",
        pa.decimal128(25, 3),
        pa.decimal256(50, 0),
    ],
)
def test_every_numeric_type(tmp_path, type_):
    values = (
        pa.array(LINE.x.to_numpy(type_))
        if isinstance(type_, str)
        else pa.array(list(map(decimal.Decimal, range(6))), type_)
    )
    is_line(ooreg.lm("y ~ x", write(tmp_path, {"x": values, "y": LINE.y})))
    assert ooreg.lm("y ~ C(x)", tmp_path).coef.index[1] == "C(x)[T.1]"


@pytest.mark.parametrize("type_", [pa.string(), pa.large_string(), pa.string_view(), pa.binary()])
def test_every_string_type(tmp_path, type_):
    table = pa.table({"g": pa.array(["é", "a", "é"], type_), "y": [3, 1, 4]})
    for data in (table, write(tmp_path, table)):
        assert ooreg.lm("y ~ g", data).coef.to_dict() == pytest.approx({"Intercept": 1, "g[T.é]": 2.5})


def test_dates_count_days_and_times_seconds(tmp_path):
    start = datetime.datetime(2020, 1, 1)
    columns = {
        "day": pa.array([start.date() + datetime.timedelta(n) for n in range(6)]),
        **{
            unit: pa.array([start + datetime.timedelta(0, n) for n in range(6)], pa.timestamp(unit, "UTC"))
            for unit in ("ms", "ns")
        },
        "span": pa.array([datetime.timedelta(0, n) for n in range(6)]),
    }
    write(tmp_path, {**columns, "y": LINE.y})
    for name, origin in (("day", 18262), ("ms", 18262 * 86400), ("ns", 18262 * 86400), ("span", 0)):
        close(ooreg.lm(f"y ~ {name}", tmp_path).coef, [LINE_COEF[0] - origin * LINE_COEF[1], LINE_COEF[1]])
    assert ooreg.lm("y ~ C(day)", tmp_path).coef.index[1] == "C(day)[T.2020-01-02]"
    assert ooreg.lm("y ~ C(ns)", tmp_path).coef.index[1] == "C(ns)[T.2020-01-01 00:00:01]"


def test_a_saved_index_is_not_part_of_dot(tmp_path):
    for index in (pd.Index([9, 3, 5, 1, 0, 7]), pd.Index(list("abcdef"), name="id")):
        LINE[["x", "y"]].set_index(index).to_parquet(tmp_path / "b.parquet")
        is_line(ooreg.lm("y ~ .", tmp_path))


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:-20], lambda raw: raw[:4] + b"\xff" * 60 + raw[64:], lambda raw: b"text"]
)
def test_a_damaged_file_is_named(tmp_path, damage):
    path = write(tmp_path, LINE, LINE) / "part-1.parquet"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ooreg.OoregError, match=r"part-1\.parquet is damaged"):
        ooreg.lm("y ~ x", tmp_path)


def test_only_the_needed_columns_are_read(tmp_path):
    path = write(tmp_path, LINE) / "part-0.parquet"
    chunk, raw = pq.read_metadata(path).row_group(0).column(2), bytearray(path.read_bytes())
    raw[chunk.dictionary_page_offset : chunk.dictionary_page_offset + chunk.total_compressed_size] = (
        b"\xff" * chunk.total_compressed_size
    )
    path.write_bytes(raw)
    is_line(ooreg.lm("y ~ x", path))
    with pytest.raises(ooreg.OoregError, match="damaged"):
        ooreg.lm("y ~ w", path)


def test_a_file_that_changes_between_passes_is_an_error(tmp_path, monkeypatch):
    from ooreg.engine.dataset import Dataset

    # A file that is written twice within a tick of the clock would keep its time.
    os.utime(write(tmp_path, mixed(50)) / "part-0.parquet", (1, 1))
    rows = Dataset.rows
    monkeypatch.setattr(
        Dataset, "rows", lambda *args, **options: (write(tmp_path, mixed(50, 1)), rows(*args, **options))[1]
    )
    with pytest.raises(ooreg.OoregError, match=r"part-0\.parquet changed"):
        ooreg.lm("y ~ a", tmp_path)


@pytest.mark.parametrize("row_group_size", [10_000, 400_000])
def test_a_fit_is_the_same_by_pages(tmp_path, monkeypatch, row_group_size):
    frame = mixed(400_000)[["y", "x", "z", "a"]]
    frame.assign(x=frame.x.mask(frame.z > 4.999)).to_parquet(tmp_path / "one.parquet", row_group_size=row_group_size)
    expected = ooreg.lm("y ~ x + z + a", pd.read_parquet(tmp_path))
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    same_fit(ooreg.lm("y ~ x + z + a", tmp_path), expected, 1e-11)


def test_a_hive_key_of_na_among_numbers_is_missing(tmp_path):
    for key, y in (*zip(LINE.x, LINE.y, strict=True), ("NA", 9)):
        (tmp_path / f"x={key}").mkdir()
        write(tmp_path / f"x={key}", {"y": [y]})
    is_line(ooreg.lm("y ~ x", tmp_path))


def test_a_dictionary_that_grows_within_a_row_group(tmp_path):
    random = np.random.default_rng(0)
    ids, y = np.sort(random.integers(0, 60_000, 400_000)) + random.integers(0, 9, 400_000), random.normal(size=400_000)
    frame = pd.DataFrame({"y": y, "id": pd.Series(ids).map("{:036}".format).mask(ids % 50 == 0)})
    frame.to_parquet(tmp_path / "ids.parquet")
    sums = (y - y[ids % 50 > 0].mean()) * (ids % 50 > 0)
    count, rows = frame.id.nunique(), frame.id.count()
    expected = np.linalg.norm(np.bincount(ids, sums)) / rows * np.sqrt(count / (count - 1))
    close(ooreg.lm("y ~ 1", tmp_path / "ids.parquet", cluster="id").se, expected)


def test_many_tiny_files_are_joined_unless_they_differ(tmp_path):
    frame = mixed(700)[["y", "x", "a", "i"]].assign(k=lambda rows: rows.index // 100)
    for number, rows in enumerate(chunks(frame, 70)):
        (folder := tmp_path / f"k={number // 10}").mkdir(exist_ok=True)
        own = rows.drop(columns="k").astype({"i": "int32" if number % 9 else "float64"})
        own.to_parquet(folder / f"{number:02}.parquet")
    fit = ooreg.lm("y ~ x + a + i + C(k)", tmp_path)
    same_fit(fit, ooreg.lm("y ~ x + a + i + C(k)", frame))
    close(fit.predict(tmp_path), fit.predict(frame))
    frame[:9].drop(columns="k").assign(x="text").to_parquet(tmp_path / "k=3" / "35.parquet")
    with pytest.raises(ooreg.OoregError, match=r"k=3/35\.parquet"):
        ooreg.lm("y ~ x", tmp_path)
