import datetime
import uuid
from decimal import Decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import ooreg
from tests.support import chunks, close, mixed

DATA = mixed(60)
FIT = ooreg.lm("y ~ x + a + C(i)", DATA)
COUNT = np.arange(60)
KEPT = pa.table(
    {
        "id": pa.array(2**62 + COUNT, mask=COUNT == 40),
        "small": pa.array(COUNT, pa.uint8()),
        "text": [None] * 25 + [f'0{n},"\n' for n in range(35)],
        "single": pa.array(COUNT / 10, pa.float32()),
        "when": pa.array(COUNT * 10**15 + 1, pa.timestamp("ns", "Asia/Tokyo")),
        "day": [datetime.date(2024, 1, 1 + n % 28) for n in range(60)],
        "price": [Decimal(n**3) / 100 + Decimal("0.00") for n in range(60)],
        "flag": pa.array(COUNT % 2 == 0, mask=COUNT == 3),
        "tags": [[n] for n in range(60)],
    }
)
TABLE = pa.table({**dict(zip(KEPT.column_names, KEPT.columns, strict=True)), **DATA[["x", "a", "i", "y"]]})
FRAME = DATA.assign(
    id=pd.array([*(2**62 + COUNT[1:]), None], "Int64"),
    grade=pd.Categorical(DATA.b, list("nmlkz"), ordered=True),
    when=pd.date_range("2024-01-01", periods=60, tz="Asia/Tokyo"),
    late=pd.Series([None] * 45 + ["007"] * 15, dtype=object),
).set_axis(pd.Index(COUNT // 2, name="pair"))


def test_a_frame_keeps_its_columns_as_they_are_and_so_does_a_lazy_one(tmp_path):
    frame = FRAME.assign(thing=[uuid.uuid4() for _ in COUNT])
    names = ["id", "grade", "when", "late", "thing", "x"]
    result = FIT.predict(frame, "confidence", keep=names)
    pd.testing.assert_frame_equal(result, pd.concat([frame[names], FIT.predict(frame, "confidence")], axis=1))
    assert FIT.residuals(frame, keep="pair").pair.tolist() == frame.index.tolist()
    lazy = dd.from_pandas(FRAME, 3).shuffle("g", shuffle_method="tasks")
    result = FIT.residuals(lazy, keep=["id", "grade", "when", "y"])
    assert result.dtypes.equals(result.compute().dtypes)
    found = result.compute().sort_values("when")
    pd.testing.assert_frame_equal(found.iloc[:, :4], FRAME[["id", "grade", "when", "y"]])
    close(found.residual, FIT.residuals(FRAME))


@pytest.mark.parametrize("ending", ["parquet", "arrow"])
@pytest.mark.parametrize("source", ["table", "file", "stream"])
def test_arrow_types_reach_the_file(tmp_path, source, ending):
    pq.write_table(TABLE, tmp_path / "in.parquet", row_group_size=20)
    rows = {"table": TABLE, "file": tmp_path / "in.parquet", "stream": iter(TABLE.to_batches(7))}[source]
    FIT.predict(rows, keep=KEPT.column_names, out=(out := tmp_path / f"out.{ending}"))
    written = pq.read_table(out) if ending == "parquet" else pyarrow.feather.read_table(out)
    assert written.select(KEPT.column_names).equals(KEPT)
    close(written["fit"], FIT.predict(DATA))


def test_long_ids_with_gaps_stay_integers_from_any_source(tmp_path):
    table = TABLE.select(["id", "text", "x", "a", "i"])
    pq.write_table(table, path := tmp_path / "in.parquet")
    for rows in (table, path, pl.scan_parquet(path), pl.read_parquet(path), duckdb.from_arrow(table)):
        result = FIT.predict(rows, keep=["id", "text", "a"])
        assert pa.array(result.id).equals(KEPT["id"].chunk(0))
        assert result.text[25:].tolist() == KEPT["text"][25:].to_pylist()
        assert result.a.tolist() == DATA.a.tolist() and result.a.dtype != "category"


@pytest.mark.parametrize("ending", ["parquet", "arrow"])
def test_types_that_the_first_rows_do_not_show(tmp_path, ending):
    parts = [part.assign(own=part.g.astype(str).astype("category")) for part in chunks(FRAME, 4)]
    FIT.predict(parts, keep=["late", "own", "id"], out=(out := tmp_path / f"out.{ending}"))
    written = pq.read_table(out) if ending == "parquet" else pyarrow.feather.read_table(out)
    assert written["late"].to_pylist() == FRAME.late.tolist()
    assert written["own"].to_pylist() == FRAME.g.astype(str).tolist()
    assert written["id"].to_pylist()[:-1] == FRAME.id[:-1].tolist()


def test_a_dask_frame_is_written_from_its_workers(tmp_path, cluster):
    FIT.predict(dd.from_pandas(FRAME, 3), keep=["grade", "when"], out=tmp_path / "out.parquet", client=cluster)
    expected = FIT.predict(FRAME, keep=["grade", "when"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), expected)


def test_csv_cells_keep_their_identity(tmp_path):
    columns = {"id": 2**59 + COUNT, "zip": [f"{n:05}" for n in COUNT], "long": [f"{n + 10**25}" for n in range(60)]}
    columns |= {"a, b": 'say "hi"', "local": "01/02/2024", "amount": COUNT / 8}
    frame, names = DATA.assign(**columns), list(columns)
    frame.to_csv(tmp_path / "in.csv", index=False)
    result = FIT.predict(tmp_path / "in.csv", keep=names)
    assert result[names].to_dict("list") == frame[names].to_dict("list")
    assert (result.id.dtype, result.amount.dtype) == (np.int64, np.float64)
    FIT.predict(tmp_path / "in.csv", keep=names, out=tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype={"zip": str, "long": str})
    assert written[names].to_dict("list") == frame[names].to_dict("list")


def test_large_files_and_their_folder_keys(tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    frame = mixed(40_000).assign(id=lambda d: 2**62 + d.index, small=lambda d: d.g.astype("int8"))
    frame.to_parquet(tmp_path / "in", partition_cols=["t"])
    names = ["id", "small", "b", "t", "i"]
    result = FIT.predict(tmp_path / "in", keep=names, memory="2MB").sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(result, frame[names].assign(fit=FIT.predict(frame)))


def test_what_cannot_be_kept(tmp_path):
    changing = [DATA.assign(id=1), DATA.assign(id=1.5)]
    for call, message in [
        (lambda: FIT.predict(DATA, keep="ix"), "no column 'ix'"),
        (lambda: FIT.predict(DATA.assign(fit=1), keep="fit"), "'fit' of its own"),
        (lambda: FIT.predict(DATA, keep=["x", "x"]), "different names"),
        (lambda: FIT.predict(TABLE, keep="tags", out=tmp_path / "out.csv"), "CSV lacks"),
        (lambda: FIT.predict(changing, keep="id", out=tmp_path / "out.parquet"), "int64 in some rows and double"),
        (lambda: FIT.predict([DATA.assign(id=2**60 + 1), changing[1]], keep="id"), "without changing values"),
        (lambda: ooreg.lm_fit(DATA[["x"]], DATA.y).predict(DATA[["x"]], keep="x"), "needs a fit with a formula"),
    ]:
        with pytest.raises(ooreg.OoregError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    assert list(FIT.predict(TABLE.slice(0, 0), keep="id").columns) == ["id", "fit"]
