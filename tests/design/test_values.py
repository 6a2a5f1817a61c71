"""A value keeps its identity, and only the rows in a fit count."""

import datetime
import operator
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import ooreg
from tests.support import YES_NO, YES_NO_COEF, D, close

SLOPE, CLUSTERED_SE, BY_K = 0.8571428571, [3.4124681734, 0.8678280497], [2, 8, 3]


def table(**columns):
    return pa.table({"y": D.y, "x": D.x, **columns})


def twice(values, type_=None):
    return pa.array([value for value in values for _ in range(2)], type_)


IDS = {
    "decimal": twice([Decimal(10**17 + n) for n in (1, 2, 1000)], pa.decimal128(38, 0)),
    "long decimal": twice([Decimal(10**37 + n) for n in (1, 2, 1000)], pa.decimal128(38, 0)),
    "longest decimal": twice([Decimal(10**75 + n) for n in (1, 2, 1000)], pa.decimal256(76, 0)),
    "fine decimal": twice([Decimal(f"1.{n:025}") for n in (0, 1, 2)], pa.decimal128(38, 25)),
    "int64": twice([-(2**63), 2**63 - 2, 2**63 - 1]),
    "uint64": twice([7, 2**64 - 2, 2**64 - 1], pa.uint64()),
    "nanoseconds": twice([2**60 + n for n in range(3)], pa.timestamp("ns")),
    "long durations": twice([2**60 + n for n in range(3)], pa.duration("ns")),
    "an hour that comes twice": twice([1636263000 + 3600 * n for n in range(3)], pa.timestamp("s", "America/New_York")),
    "hashes": twice([b"\xff\x00", b"\xff\x01", b"\xff\x02"]),
    "fixed hashes": twice([b"\xff\x00", b"\xff\x01", b"\xff\x02"], pa.binary(2)),
    "uuid": twice([uuid.UUID(int=2**127 + n).bytes for n in range(3)], pa.uuid()),
    "json": twice(["[1]", "[2]", "[3]"], pa.json_()),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_stay_apart(kind, tmp_path):
    rows = table(id=IDS[kind])
    pq.write_table(rows, tmp_path / "d.parquet")
    for data in (rows, [rows.slice(0, 2), rows.slice(2)], tmp_path / "d.parquet"):
        close(ooreg.lm("y ~ x | id", data).coef, SLOPE)
        close(ooreg.lm("y ~ x", data, cluster="id").se, CLUSTERED_SE)
    fit = ooreg.lm("y ~ C(id)", rows.slice(0, 4)).update(rows.slice(4))
    close(fit.coef, BY_K)
    fit.save(tmp_path / "fit")
    close(ooreg.load(tmp_path / "fit").predict(rows.slice(1)), [2, 10, 10, 5, 5])


def test_many_long_ids(monkeypatch):
    monkeypatch.setattr("ooreg.design.levels._MOST_REHASHED", 1)
    for ids in IDS.values():
        close(ooreg.lm("y ~ x | id", table(id=ids)).coef, SLOPE)


def test_integers_beyond_64_bits():
    ids = [2**70 + k for k in D.k]
    for data in (
        D.assign(id=pd.Series(ids, dtype=object)),
        pl.DataFrame(D).with_columns(id=pl.Series(ids, dtype=pl.Int128)),
    ):
        fit = ooreg.lm("y ~ C(id)", data)
        assert fit.coef.to_dict() == pytest.approx({"Intercept": 2, f"C(id)[T.{ids[2]}]": 8, f"C(id)[T.{ids[4]}]": 3})
        close(ooreg.lm(f"y ~ C(id, levels=[{ids[2]}, {ids[0]}, {ids[4]}])", data).coef, [10, -8, -5])


@pytest.mark.parametrize("other", [-1, 0.5, np.uint64(2**63), Decimal("0.1")])
def test_ids_whose_type_differs_between_parts(other):
    parts = [D[:4].assign(id=2**60 + D.k), D[4:].assign(id=other)]
    fit = ooreg.lm("y ~ 0 + C(id)", parts)
    assert fit.coef.to_dict() == pytest.approx(
        {f"C(id)[{2**60 + 1}]": 2, f"C(id)[{2**60 + 2}]": 10, f"C(id)[{other}]": 5}
    )
    with pytest.raises(ooreg.OoregError, match="has not seen"):
        fit.predict({"id": [2**60 + 3]})


@pytest.mark.parametrize(
    ("keys", "type_"),
    [(["1.1", "1.10", "2"], str), ([str(10**20 + n) for n in range(3)], int), (["01", "1", "2"], str)],
)
def test_hive_keys_stay_apart(tmp_path, keys, type_):
    for key, (_, part) in zip(keys, D.groupby("k"), strict=True):
        (tmp_path / f"k={key}").mkdir()
        part[["y"]].to_parquet(tmp_path / f"k={key}" / "0.parquet")
    dataset = ds.dataset(tmp_path, partitioning="hive")
    for data in (tmp_path, dataset, dataset.filter(ds.field("y") > 0)):
        fit = ooreg.lm("y ~ C(k)", data)
        close(fit.coef, BY_K)
        close(fit.predict({"k": list(map(type_, keys))}), [2, 10, 5])


def test_a_uuid_from_duckdb_is_a_factor(tmp_path):
    ids = [str(uuid.UUID(int=k << 100)) for k in D.k]
    duckdb.from_df(D.assign(id=ids)).select("y, id::uuid as id").write_parquet(str(tmp_path / "d.parquet"))
    for data in (tmp_path, ds.dataset(tmp_path), pq.read_table(tmp_path / "d.parquet")):
        assert ooreg.lm("y ~ id", data).coef.to_dict() == pytest.approx(
            {"Intercept": 2, f"id[T.{ids[2]}]": 8, f"id[T.{ids[4]}]": 3}
        )


def test_other_logical_types(tmp_path):
    flags = pa.ExtensionArray.from_storage(pa.bool8(), pa.array([0, 0, 1, 1, 7, 1], pa.int8()))
    close(ooreg.lm("y ~ b", table(b=flags)).coef, [2, 5.5])
    close(ooreg.lm("y ~ g", table(g=pa.RunEndEncodedArray.from_arrays([2, 4, 6], list("abc")))).coef, BY_K)
    spans = duckdb.from_df(D).select("k * 86400 + x as y, to_days(k) + to_seconds(x) as t, to_months(k) as m")
    spans.write_parquet(str(tmp_path / "d.parquet"))
    for data in (spans, tmp_path):
        close(ooreg.lm("y ~ 0 + t", data).coef, 1)
        with pytest.raises(ooreg.OoregError, match="months"):
            ooreg.lm("y ~ m", data)


def marked(expression, rows):
    """The rows in which an expression is true."""
    return ooreg.lm(f"{expression} ~ C(row)", rows.append_column("row", [np.arange(6)])).predict({"row": range(6)})


@pytest.mark.parametrize("precision", [np.float32, np.float16])
def test_single_precision_is_compared_as_pandas_does(precision):
    k = (D.k / 10).astype(precision)
    close(ooreg.lm("y ~ I(k > 0.2)", D.assign(k=k)).coef, [6, -1])
    for text in ("k == 0.2", "0.1 >= k", "k != 0.3", "-k < -0.2", "abs(k - 0.1) <= 0.1", "k * 3 == 0.3", "k < 3 / 10"):
        close(marked(text, table(k=k)), eval(text), atol=1e-12)
    close(marked("k %in% [0.1, 0.3]", table(k=k)), D.k != 2, atol=1e-12)


@pytest.mark.parametrize("kind", ["decimal", "long decimal", "int64", "uint64"])
def test_long_integers_are_compared_exactly(kind):
    ids = np.array([int(value) for value in IDS[kind].to_pylist()], object)
    rows = table(id=IDS[kind], other=IDS[kind].take([2] * 6), wide=IDS[kind].take([2] * 6).cast(pa.decimal256(50, 1)))
    for sign, compare in {"==": operator.eq, ">": operator.gt, "<=": operator.le}.items():
        for right in (ids[2], "other", "wide", f"{ids[2] - 1} + 1"):
            close(marked(f"id {sign} {right}", rows), compare(ids, ids[2]), atol=1e-12)
    close(marked(f"id %in% [{ids[2]}, 0.5]", rows), ids == ids[2], atol=1e-12)
    close(marked("id % 10**3", rows), ids % 1000, atol=1e-9)
    close(marked("id // x > 0", rows), ids > 0, atol=1e-12)
    close(marked("id - other == 0", rows), ids == ids[2], atol=1e-12)
    close(ooreg.lm("y ~ C(id + 1)", rows).coef, BY_K)


def test_an_id_that_is_made_of_small_columns_stays_apart():
    close(ooreg.lm("y ~ x | I(a * 10**9 + k)", D.assign(a=10**9)).coef, SLOPE)
    close(marked("a * a + k - a * a == 2", table(a=[10**9] * 6, k=D.k)), D.k == 2, atol=1e-12)


def test_an_id_in_a_text_file_is_compared_exactly(tmp_path):
    D.assign(id=10**17 + D.k).to_csv(tmp_path / "d.csv")
    close(ooreg.lm(f"y ~ I(id == {10**17 + 2})", tmp_path).coef, [3.5, 6.5])


def test_categories_that_are_numbers_are_compared_as_numbers():
    data = D.assign(k=pd.Categorical(D.k))
    close(ooreg.lm("y ~ I(k == 2)", data).coef, [3.5, 6.5])
    close(ooreg.lm("y ~ I(k %in% [1, 2])", data).coef, [5, 1])
    with pytest.raises(ooreg.OoregError, match="different types"):
        ooreg.lm("y ~ I(g == 2)", data)


def test_far_int96_times_do_not_wrap(tmp_path):
    times = [datetime.datetime(*day) for day in ((2020, 1, 1), (2021, 1, 1), (9999, 12, 31))]
    seconds = [time.replace(tzinfo=datetime.UTC).timestamp() for time in times]
    for store_schema in (True, False):
        rows = pa.table({"t": times, "y": seconds})
        pq.write_table(rows, tmp_path / "d.parquet", use_deprecated_int96_timestamps=True, store_schema=store_schema)
        for data in (tmp_path, ds.dataset(tmp_path)):
            close(ooreg.lm("y ~ 0 + t", data).coef, 1)
            assert ooreg.lm("y ~ C(t)", data).coef.index[-1] == "C(t)[T.9999-12-31]"
    with pytest.raises(ooreg.OoregError, match="wrap around"):
        ooreg.lm("y ~ t", ds.dataset(tmp_path).filter(ds.field("y") > 0))
    pq.write_table(table(id=IDS["nanoseconds"]), tmp_path / "d.parquet", use_deprecated_int96_timestamps=True)
    close(ooreg.lm("y ~ x | id", tmp_path).coef, SLOPE)


def test_times_keep_their_instant_or_warn(tmp_path):
    zoned = D.assign(t=pd.to_datetime(D.k, unit="h", utc=True).dt.tz_convert("Europe/Paris"))
    naive = zoned.assign(t=zoned.t.dt.tz_localize(None))
    naive.to_csv(tmp_path / "d.csv")
    for formula in ("y ~ t", "y ~ C(t)"):
        fit = ooreg.lm(formula, zoned)
        close(fit.predict(zoned.assign(t=zoned.t.dt.tz_convert("UTC"))), fit.predict(zoned))
        for fitted, new in ((zoned, naive), (naive, zoned), (zoned, tmp_path), (tmp_path, zoned)):
            with pytest.warns(ooreg.OoregWarning, match="'t' has the time zone Europe/Paris.*and none"):
                ooreg.lm(formula, fitted).predict(new)


def test_a_label_in_a_row_that_is_left_out_does_not_count(tmp_path):
    labelled = YES_NO.assign(y=YES_NO.y.map({0: "no", 1: "yes"}), w=1)
    for extra in ({"x": np.nan, "w": 1}, {"x": 1, "w": 0}):
        for label in ("unknown", "?"):
            data = pd.concat([labelled, pd.DataFrame([{"y": label, **extra}])])
            close(ooreg.glm("y ~ x", data, family="binomial", weights="w").coef, YES_NO_COEF, 1e-8)
            close(ooreg.glm_fit(data[["x"]], data.y, family="binomial", weights=data.w).coef, YES_NO_COEF, 1e-8)
    fit = ooreg.glm("C(y, levels=['no', 'yes']) ~ x", data, family="binomial", weights="w", checkpoint=tmp_path)
    close(fit.coef, YES_NO_COEF, 1e-8)
    with pytest.raises(ooreg.OoregError, match=r"two labels, but has '\?', 'no', 'yes'"):
        ooreg.glm("y ~ x", data, family="binomial")


def test_residuals_of_a_row_that_was_left_out_for_its_weight():
    data = pd.concat([YES_NO.assign(y=YES_NO.y.map({0: "no", 1: "yes"}), w=1), YES_NO[:1].assign(y="unknown", w=0)])
    fit = ooreg.glm("y ~ x", data, family="binomial", weights="w")
    assert fit.residuals(data).isna().tolist() == [False] * 6 + [True]


def test_an_infinity_under_a_basis_counts_only_in_the_fit():
    data, formula = pd.concat([D, D[:1].assign(k=0)]), "y ~ poly(log(k), 1, raw=True)"
    fit = ooreg.lm(formula, data, weights="k")
    close(fit.coef, [4.931433382, 1.582911574])
    for call in (lambda: ooreg.lm(formula, data), lambda: fit.predict(data)):
        with pytest.raises(ooreg.OoregError, match="infinite value -inf.*k is 0"):
            call()


def test_levels_in_different_time_zones_are_not_pooled():
    times = pd.to_datetime(D.k, unit="h", utc=True)
    with pytest.raises(ooreg.OoregError, match="time zones"):
        ooreg.merge([ooreg.lm("y ~ C(t)", D.assign(t=t)) for t in (times, times.dt.tz_convert("Europe/Paris"))])


def test_the_baseline_of_a_response_is_its_failure():
    fit = ooreg.glm("relevel(y, ref='yes') ~ x", YES_NO.assign(y=YES_NO.y.map({0: "no", 1: "yes"})), family="binomial")
    close(-fit.coef, YES_NO_COEF, 1e-8)


@pytest.mark.parametrize("other", ["NORTH", "North.", "North ", "\uff2e\uff4f\uff52\uff54\uff48", "Nor\u200bth"])
def test_levels_that_look_alike_are_shown(other):
    data = D.assign(g=["North", "North", other, other, "South", "South"])
    with pytest.warns(ooreg.OoregWarning, match="look alike") as caught:
        assert len(ooreg.lm("y ~ g", data).coef) == 3
    assert len(caught) == 1 and repr(other) in str(caught[0].message) and "'North'" in str(caught[0].message)
    ooreg.lm(f"y ~ C(g, levels=['North', '{other}', 'South'])", data)
    ooreg.lm("y ~ g", data.assign(y=data.y.mask(data.g == other)))


def test_levels_that_differ_by_rounding_are_shown():
    data = D.assign(k=[0.3, 0.1 + 0.2, 1, 1, 2, 2])
    with pytest.warns(ooreg.OoregWarning, match="0.3 and 0.30000000000000004"):
        assert len(ooreg.lm("y ~ C(k)", data).coef) == 4
    close(ooreg.lm("y ~ C(round(k, 6))", data).coef, BY_K)
    close(ooreg.lm("y ~ C(k)", D.assign(k=2.0**52 + D.k)).coef, BY_K)


def test_levels_that_differ_in_a_sign_do_not_look_alike():
    assert len(ooreg.lm("y ~ g", D.assign(g=["A+", "A-", "A", "1.1", "11", ".11"])).coef) == 6


def test_a_baseline_by_position():
    data = D.assign(k=D.k - 1)
    with pytest.warns(ooreg.OoregWarning, match="is the level 2. R would take the level at that position, 1"):
        close(ooreg.lm("y ~ relevel(factor(k), ref=2)", data).coef, [5, -3, 5])
    close(ooreg.lm("y ~ relevel(factor(k), ref='2')", data).coef, [5, -3, 5])
    close(ooreg.lm("y ~ C(k, baseline=2)", data).coef, [5, -3, 5])
    for term in ("relevel(factor(k), ref=2)", "relevel(g, 2)", "C(g, contr.treatment(base=2))", "C(g, base=2)"):
        close(ooreg.lm(f"y ~ {term}", D).coef, [10, -8, -5])
    declared = D.assign(g=pd.Categorical(D.g, list("zabc")))
    close(ooreg.lm("y ~ relevel(g, 3)", declared).coef, [10, -8, -5])
    close(ooreg.lm("y ~ relevel(factor(g), 3)", declared).coef, [5, -3, 5])
    with pytest.raises(ooreg.OoregError, match="not among its levels"):
        ooreg.lm("y ~ relevel(g, 4)", D)
