"""DuckDB relations and Polars LazyFrames."""

import gc
import os

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import ooreg
from ooreg.sources.base import Sizing
from ooreg.sources.frames.polars_lazy import _morsels
from tests.support import close, mixed, same_fit, same_model

DATA = mixed(6000)
MODELS = {
    "robust": lambda data, **more: ooreg.lm("y ~ ns(x, df=3) + a", data, vcov="HC3", **more),
    "one pass": lambda data, **more: ooreg.lm("y ~ x + z", data, subset="z > 2", **more),
    "effects": lambda data, **more: ooreg.lm("y ~ 1 | g + h | x ~ z + w", data, cluster="g", **more),
    "glm": lambda data, **more: ooreg.glm("count ~ x + a | g", data, family="poisson", **more),
    "path": lambda data, **more: ooreg.elastic_net("y ~ x + z + a", data, folds="f", **more),
}


@pytest.fixture
def connection():
    with duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False}) as own:
        own.register("rows", pa.table(DATA))
        yield own


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_relation_that_can_be_read_only_once_serves_every_model(connection, model, monkeypatch):
    monkeypatch.setattr("ooreg.sources.frames.streams._MOST_READ_AHEAD", 1000)
    relation = connection.from_arrow(pa.table(DATA).to_reader(500))
    if model is MODELS["path"]:
        same_model(model(relation), model(DATA), DATA[:20], 1e-6)
    else:
        same_fit(model(relation), model(DATA), 1e-7)


def test_only_the_columns_of_the_model_are_computed(connection):
    relation = connection.sql("""SELECT y, x AS "a ""b", z AS Y2, error('not this') AS broken FROM rows""")
    fit = ooreg.lm('y ~ `a "b` + Y2', relation)
    close(fit.coef, ooreg.lm("y ~ x + z", DATA).coef)
    close(fit.residuals(relation), DATA.y - fit.predict(relation))
    with pytest.raises(ooreg.OoregError, match="DuckDB relation.*not this"):
        ooreg.lm("y ~ C(broken)", relation)


def test_a_relation_serves_what_follows_a_fit(connection):
    fit, relation = ooreg.glm("yes ~ x + a", DATA, family="binomial"), connection.table("rows")
    close(fit.margins(relation).estimate, fit.margins(DATA).estimate)
    close(fit.evaluate(relation), fit.evaluate(DATA))
    close(fit.predict(relation, keep=["g"]), fit.predict(DATA, keep=["g"]))


def test_a_joined_and_sorted_relation_keeps_its_order(connection):
    left, right = (
        connection.table("rows").select("y, g").set_alias("l"),
        connection.sql("SELECT range AS g, sin(range) AS s FROM range(25)").set_alias("r"),
    )
    relation = left.join(right, "l.g = r.g").order("y")
    fit = ooreg.lm("y ~ s", relation)
    close(fit.predict(relation), fit.predict(DATA.assign(s=np.sin(DATA.g)).sort_values("y")))
    with pytest.raises(ooreg.OoregError, match="more than one column named 'g'"):
        ooreg.lm("y ~ g", relation)


def test_a_relation_resumes_a_checkpoint_only_with_the_same_rows(connection, tmp_path):
    for _ in range(2):
        same_fit(ooreg.lm("y ~ x + a", connection.table("rows"), checkpoint=tmp_path), ooreg.lm("y ~ x + a", DATA))
    with pytest.raises(ooreg.OoregError, match="other data"):
        ooreg.lm("y ~ x + a", connection.sql("FROM rows LIMIT 99"), checkpoint=tmp_path)


def test_the_settings_of_both_engines_are_left_as_they_were(connection):
    def state():
        return connection.sql(
            "SELECT name, value FROM duckdb_settings() UNION SELECT view_name, '' FROM duckdb_views() ORDER BY ALL"
        ).fetchall(), dict(os.environ)

    ooreg.lm("y ~ x", DATA)
    gc.collect()  # An earlier test's traceback may hold a query that has not ended.
    before = state()
    for data in (connection.table("rows"), pl.from_pandas(DATA).lazy()):
        ooreg.lm("y ~ x", data)
    assert state() == before


def test_polars_cuts_up_every_file_even_after_another_query_has_ended(tmp_path):
    for number in range(12):
        DATA[["y", "x"]].to_parquet(tmp_path / f"{number}.parquet")
    gc.collect()
    before = dict(os.environ)
    first, second = (_morsels(pl.scan_parquet(tmp_path), Sizing(800, 1, 10**6)) for _ in range(2))
    lengths = [len(morsel) for morsel in (next(first), next(second), *first, *second)]
    assert sum(lengths) == 24 * len(DATA)
    assert max(lengths) < 1000
    assert dict(os.environ) == before


def test_duckdb_reads_local_files_page_by_page_and_keeps_a_depth_that_was_set(connection):
    query = "SELECT range AS x, current_setting('disable_parquet_prefetching')::INT AS y FROM range(5)"
    connection.execute("SET read_ahead_depth = 3")
    close(ooreg.lm("I(x + y) ~ 1", connection.sql(query)).coef, [3])
    assert connection.sql("SELECT current_setting('read_ahead_depth')").fetchall() == [(3,)]


def test_the_bits_of_a_lazy_fit_do_not_depend_on_its_pieces(tmp_path, large):
    fits = []
    for rows in (70, 6000):
        DATA.to_parquet(tmp_path / f"{rows}.parquet", row_group_size=rows)
        fits.append(
            ooreg.lm("y ~ x + a", pl.scan_parquet(tmp_path / f"{rows}.parquet").filter(pl.col("z") > 2), memory="1MB")
        )
    assert np.array_equal(fits[0].coef, fits[1].coef)
    same_fit(fits[0], ooreg.lm("y ~ x + a", DATA[DATA.z > 2]))
