"""Files with factors are read once, wherever their levels first appear."""

import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import chunks, mixed, same_fit

FORMULA = "y ~ x * a + C(g) * t + b:a + offset(o)"


@pytest.fixture(scope="module")
def rows():
    rows = mixed(30_000)[["y", "x", "a", "b", "g", "t", "o", "w"]].sort_values(["a", "g"], ascending=False)
    rows.iloc[-2, rows.columns.get_indexer(["x", "b"])] = np.nan, "dropped"
    rows.iloc[-40:-5, rows.columns.get_loc("b")] = "first"
    return rows.reset_index(drop=True)


def written(frames, folder, kind="parquet"):
    for number, frame in enumerate(frames):
        getattr(frame, f"to_{kind}")(folder / f"{number}.{kind}", index=False)
    return folder


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_levels_are_learned_in_the_pass_that_fits(r, rows, tmp_path, kind, either_size):
    fit = ooreg.lm(FORMULA, written(chunks(rows, 7), tmp_path, kind), solver="cholesky", memory="8MB")
    same_fit(fit, ooreg.lm(FORMULA, rows))
    assert fit.passes == 1
    assert fit.rss == pytest.approx(r(f"deviance(lm({FORMULA.replace('C(', 'factor(')}, d))", d=rows), 1e-11)


def test_a_declared_order_a_baseline_that_comes_late_and_later_passes(rows, tmp_path, cluster):
    rows = rows.astype({"b": pd.CategoricalDtype(["n", "first", "k", "dropped", "m", "l"])})
    formula, options = "y ~ x + b + C(a, baseline='p')", {"weights": "w", "vcov": "HC1", "memory": "8MB"}
    paths = sorted(written(chunks(rows, 4), tmp_path).iterdir())
    for more in ({"client": cluster}, {"checkpoint": tmp_path / "work"}, {"checkpoint": tmp_path / "work"}):
        fit = ooreg.lm(formula, paths, **options, **more)
        same_fit(fit, ooreg.lm(formula, rows, **options))
        assert fit.passes == 2


def test_a_design_that_outgrows_the_budget_is_refused_as_it_would_be(rows, tmp_path):
    rows = rows.assign(id=np.where(rows.index < 20_000, 0, rows.index))
    with pytest.raises(ooreg.OoregError, match="10,003 columns"):
        ooreg.lm("y ~ x + C(id)", written(chunks(rows, 3), tmp_path), memory="50MB")


def test_levels_that_keep_coming_are_left_to_a_second_pass(rows, tmp_path):
    rows = rows.assign(id=rows.index // 60)
    fit = ooreg.lm("y ~ x + C(id)", written(chunks(rows, 10), tmp_path))
    same_fit(fit, ooreg.lm("y ~ x + C(id)", rows))
    assert fit.passes == 2


@pytest.mark.parametrize("memory", ["1MB", "8MB"])
def test_a_level_that_only_an_incomplete_row_has_is_learned_too(rows, tmp_path, either_size, memory):
    rows = rows.assign(k=rows.index % 3 * 2)
    rows.loc[17_000, ["x", "k"]] = np.nan, 1
    with pytest.raises(ooreg.OoregError, match="has no complete rows"):  # And not: is not among its levels.
        ooreg.lm("y ~ x + relevel(factor(k), ref='1')", written(chunks(rows, 3), tmp_path), memory=memory)
