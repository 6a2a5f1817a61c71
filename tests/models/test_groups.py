"""`by=`: each group's result is the fit to its rows alone."""

import datetime
import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ooreg
from ooreg.cli import main
from ooreg.errors import DataError, FormulaError, OptionError, silenced
from ooreg.models.separate import _InGroup
from tests.support import chunks, close, mixed, same_fit


def _stores():
    """Store 0 lacks the baseline of a, and store 1 a cell of a:b. In store 2, z is constant; in store 3, it is 2x."""
    frame = mixed(900).assign(store=np.arange(900) * 7 % 5)
    frame = frame[~((frame.store == 0) & (frame.a == "p")) & ~((frame.store == 1) & (frame.a + frame.b == "rn"))]
    frame = frame.assign(z=frame.z.mask(frame.store == 2, 0.1).mask(frame.store == 3, 2 * frame.x))
    return frame.assign(x=frame.x.mask(frame.o > 0.08), when=1.7e9 + 50 * frame.w).reset_index(drop=True)


DATA = _stores()
ODD = pd.DataFrame(
    {
        "k": ["fine"] * 4 + ["one", "two", "two", "empty", "zero", "zero", "zero", None],
        "x": [1, 2, 3, 4, 5, 1, 2, np.nan, 0, 1, 2, 1],
        "y": [1, 3, 2, 5, 7, 2, 4, 1, 1, 2, 4, 1],
    }
)
IN_R = """
    lapply(unname(split(d, d$store)), function(own) {{
        fit <- {call}
        table <- coef(summary(fit))
        list(coef = unname(coef(fit)), se = unname(table[, 2]), p = unname(table[, 4]), df = df.residual(fit),
             deviance = deviance(fit), aic = AIC(fit), null = c(fit$null.deviance, summary(fit)$r.squared))
    }})"""


def model_of(options):
    return ooreg.glm if "family" in options else ooreg.lm


def agrees_with_each(fits, formula, data, rtol=1e-8, **options):
    """In the fits themselves, and in the tables that are made without them."""
    tidy, glance, coef, se = fits.tidy(0.9), fits.glance(), fits.coef, fits.se
    assert list(fits) == sorted(data.store.unique())
    for key, rows in data.groupby("store"):
        with silenced():
            alone = model_of(options)(formula, rows, **options)
        same_fit(fits[key], alone, rtol)
        close(fits[key].vcov, alone.vcov, 10 * rtol, rtol * np.nanmax(alone.vcov))
        pd.testing.assert_frame_equal(tidy.loc[key], alone.tidy(0.9), rtol=100 * rtol, atol=1e-10)
        close(coef.loc[key], alone.coef.reindex(coef.columns), rtol, 1e-10)
        close(se.loc[key], alone.se.reindex(coef.columns), rtol)
        close(glance.loc[key], [getattr(alone, name) for name in glance], 100 * rtol)


@pytest.mark.parametrize(
    ("formula", "options", "call"),
    [
        ("y ~ x + z + a * b", {}, "lm(y ~ x + z + a * b, own)"),
        ("y ~ 0 + a + x:t + offset(o)", {"weights": "w"}, "lm(y ~ 0 + a + x:t + offset(o), own, weights = w)"),
        ("yes ~ x + z + a", {"family": "binomial"}, "glm(yes ~ x + z + a, binomial, own, epsilon = 1e-11)"),
        (
            "cbind(wins, n - wins) ~ x + a",
            {"family": "binomial", "link": "probit"},
            "glm(cbind(wins, n - wins) ~ x + a, binomial('probit'), own, epsilon = 1e-15)",
        ),
        (
            "count ~ x + a + offset(o)",
            {"family": "poisson", "weights": "w"},
            "glm(count ~ x + a + offset(o), poisson, own, weights = w, epsilon = 1e-13)",
        ),
        ("size ~ x + b", {"family": "gamma", "link": "log"}, "glm(size ~ x + b, Gamma('log'), own, epsilon = 1e-15)"),
    ],
)
def test_each_group_equals_r_on_its_rows(r, formula, options, call):
    fits = model_of(options)(formula, chunks(DATA, 3), by="store", **options)
    for fit, expected in zip(fits.values(), r(IN_R.format(call=call), d=DATA), strict=True):
        close(fit.coef, expected["coef"], 1e-6, 1e-8)
        close(fit.se.dropna(), expected["se"], 1e-5 if "family" in options else 1e-10)
        close(fit.pvalues.dropna(), expected["p"], 1e-3 if "family" in options else 1e-8)
        close([fit.df_resid, fit.deviance, fit.aic], [expected[name] for name in ("df", "deviance", "aic")])
        if "offset" not in formula or "family" in options:
            close(fit.null_deviance if "family" in options else fit.r2, expected["null"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ when + z + x * a", {"weights": "w", "vcov": "HC3"}),
        ("y ~ x + z + C(b, baseline='m') + a:t", {"weights": "f", "weight_type": "frequency", "vcov": "HC1"}),
        ("y ~ x + z + a", {"cluster": "g"}),
        ("y ~ x + z - 1", {"cluster": ["g", "h"], "vcov": "HC0"}),
        ("y ~ x + I(2 * x) + a", {"ridge": 2.0, "weights": "w"}),
        ("y ~ i(b, x, ref='l') + C(i)", {"subset": "z < 4.5"}),
        ("yes ~ when + z + a", {"family": "binomial", "link": "cloglog", "vcov": "HC2"}),
        ("b == 'k' ~ x + z + a", {"family": "binomial", "ridge": 0.5}),
        ("count ~ x + a", {"family": "negative_binomial(3)", "cluster": "h", "offset": "o"}),
        ("count ~ 0 + x + t", {"family": "quasipoisson", "weights": "f", "weight_type": "frequency"}),
        ("size ~ x + z", {"family": "gamma", "weights": "w"}),
        ("y ~ x + z + a * b | g + h[w]", {"cluster": "g", "subset": "o > -0.08", "singletons": "drop"}),
        ("y ~ C(a, Sum) | h | x ~ count + w", {"vcov": "DK", "time": "g"}),
        ("b == 'k' ~ x + a | h", {"family": "binomial", "weights": "f", "weight_type": "frequency"}),
        ("I(count * n) ~ x + a", {"family": "negative_binomial"}),
        ("I(y + sin(g)) ~ a + s(x, k=4) + (1 | g)", {}),
    ],
)
def test_each_group_equals_the_fit_to_its_rows(formula, options):
    fits = model_of(options)(formula, chunks(DATA, 2), by="store", **options)
    agrees_with_each(fits, formula, DATA, **options)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"family": "poisson", "vcov": "HC0"}])
def test_a_small_budget_takes_the_groups_in_several_stacks(monkeypatch, options):
    whole = model_of(options)("count ~ x + a", DATA, by=["store", "t"], **options)
    monkeypatch.setattr("ooreg.models.grouped._LEAST_STATE", 1500)
    monkeypatch.setattr("ooreg.models.grouped._STATE_SHARE", 10**9)
    monkeypatch.setattr("ooreg.inference.group_errors._LEAST_MEMORY", 4000)
    monkeypatch.setattr("ooreg.inference.group_errors._MEMORY_SHARE", 10**9)
    parts = model_of(options)("count ~ x + a", DATA, by=["store", "t"], **options)
    assert parts.passes > 2 * whole.passes
    pd.testing.assert_frame_equal(parts.tidy(), whole.tidy(), rtol=1e-9)
    pd.testing.assert_frame_equal(parts.glance(), whole.glance(), rtol=1e-9)
    close(parts.predict(DATA, "confidence"), whole.predict(DATA, "confidence"))
    same_fit(parts[3, True], model_of(options)("count ~ x + a", DATA[(DATA.store == 3) & DATA.t], **options), 1e-8)


def test_ill_conditioned_groups_keep_their_digits():
    """Wampler's fifth-degree polynomial, whose exact coefficients are all 1, with a residual orthogonal to it."""
    x = np.arange(21.0)
    residual = np.pad([1, -6, 15, -20, 15, -6, 1], 7) * 1e6
    frame = pd.DataFrame({"x": x, "y": np.vander(x, 6).sum(axis=1) + residual})
    both = pd.concat([frame.assign(k=1), frame.assign(k=2, y=3 * frame.y)]).sample(frac=1, random_state=0)
    close(ooreg.lm("y ~ poly(x, 5, raw=True)", chunks(both, 3), by="k").coef, [[1] * 6, [3] * 6], 1e-14)


def test_groups_that_cannot_be_fitted_leave_the_rest_alone():
    with pytest.warns(ooreg.OoregWarning, match="2 of 5 groups could not be fitted, such as 'empty'"):
        fits = ooreg.lm("y ~ log(x)", ODD, by="k")
    assert list(fits) == ["fine", "one", "two"] and "zero" not in fits and 3 not in fits
    assert "no complete rows" in fits.failed["empty"] and "'log(x)' is infinite" in fits.failed["zero"]
    assert (fits.nobs, fits.n_dropped) == (7, 2)
    close(fits.coef.loc[["one", "two"]], [[7, np.nan], [2, 2 / np.log(2)]])
    assert fits.se.loc[["one", "two"]].isna().all(axis=None) and fits["one"].aliased == ["log(x)"]
    with pytest.raises(KeyError, match="could not be fitted. Column"):
        fits["zero"]
    assert fits.predict(ODD).isna().tolist() == [False] * 7 + [True] * 5
    assert "k = empty: It has no complete rows." in fits.summary()
    with pytest.raises(DataError, match="None of the 5 groups could be fitted"):
        ooreg.glm("I(-y) ~ x", ODD, by="k", family="poisson")


@pytest.mark.parametrize(
    ("formula", "options", "key", "reason"),
    [
        ("y ~ relevel(a, 'p')", {}, 0, "baseline 'p'"),
        ("y ~ x", {"cluster": "ifelse(store == 4, 0, g)"}, 4, "two clusters"),
        ("I(count - 9 * (store == 1)) ~ x", {"family": "poisson"}, 1, "not be negative"),
        ("y ~ I(x / (store != 3)) | h", {}, 3, "infinite"),
        ("y ~ relevel(a, 'p') | h", {}, 0, "baseline 'p'"),
    ],
)
def test_the_reason_for_a_failure(formula, options, key, reason):
    with pytest.warns(ooreg.OoregWarning, match="1 of 5 groups"):
        fits = model_of(options)(formula, DATA, by="store", **options)
    assert list(fits.failed) == [key] and reason in fits.failed[key] and key not in fits.coef.index
    assert fits.predict(DATA.dropna()).isna().equals(DATA.dropna().store == key)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separation_is_found_group_by_group(link):
    yes = DATA.yes.mask(DATA.store == 0, 0).mask(DATA.store == 1, (DATA.x > 3) * 1)
    data = DATA.assign(yes=yes.mask((DATA.store == 2) & (DATA.a == "r"), 1))
    with pytest.warns(ooreg.SeparationWarning, match="3 of 5 groups"):
        fits = ooreg.glm("yes ~ x + a", data, by="store", family="binomial", link=link)
    assert fits.glance().converged.tolist() == [False, False, False, True, True]
    assert "separated by 'a[T.r]':" in fits[2].summary() and "separated by 'Intercept'" in fits[0].summary()
    rest = ooreg.glm("yes ~ x + a", data[(data.store == 2) & (data.a != "r")], family="binomial", link=link)
    close(fits[2].coef.iloc[:3], rest.coef, 1e-6)
    with pytest.warns(ooreg.ConvergenceWarning, match="In 5 of 5 groups"):
        ooreg.glm("yes ~ x", DATA, by="store", family="binomial", max_iter=1)


@pytest.mark.parametrize(
    ("options", "interval"),
    [
        ({"weights": "w"}, "prediction"),
        ({"family": "poisson", "cluster": "g"}, "confidence"),
        ({"weights": "w", "solver": "qr"}, "prediction"),
    ],
)
def test_each_row_is_predicted_by_its_own_group(options, interval):
    fits = model_of(options)("count ~ when + z + x * a", DATA, by="store", **options)
    predicted, residuals = fits.predict(DATA, interval), fits.residuals(DATA, type="pearson")
    for _, rows in DATA.groupby("store"):
        alone = model_of(options)("count ~ when + z + x * a", rows, **options)
        close(predicted.loc[rows.index], alone.predict(rows, interval), 1e-7)
        close(residuals[rows.index], alone.residuals(rows, type="pearson"), 1e-7, 1e-9)
    new = DATA.dropna().head(3).assign(store=[9, 0, 4], a="p")
    assert fits.predict(new, unseen="nan").isna().tolist() == [True, True, False]
    with pytest.raises(DataError, match="'store' has the level 9"):
        fits.predict(new.iloc[:1])
    with pytest.raises(DataError, match="level 'p' .* the fit for that row's store has not seen"):
        fits.predict(new.iloc[1:])
    with pytest.warns(ooreg.OoregWarning, match="not estimable in 2 rows"):
        fits.predict(new.assign(store=[2, 3, 4], z=7.0))


@pytest.mark.parametrize("source", ["iterator", "folders", "csv", "dates", "expression"])
def test_groups_with_absorbed_effects_equal_r_from_any_source(within_stores, source, tmp_path):
    data, by = DATA, "store"
    if source == "iterator":
        data = iter(chunks(DATA, 3))
    elif source == "folders":
        DATA.to_parquet(data := tmp_path / "rows", partition_cols=["store"])
    elif source == "csv":  # Only one group has a level that is not a number.
        labelled = DATA.assign(
            store=DATA.store.map("0{}".format), h=DATA.h.astype(str).where(DATA.store + DATA.h > 0, "?")
        )
        labelled.to_csv(data := tmp_path / "rows.csv")
    elif source == "dates":
        data = DATA.assign(store=pd.to_datetime(DATA.store, unit="D"))
    else:
        data, by = DATA.assign(store=DATA.store + DATA.w / 4), "floor(store)"
    fits = ooreg.lm("y ~ x + w | h", data, by=by, subset="o > -0.08")
    close(fits.coef, [own["coef"] for own in within_stores])
    close(fits.se, [own["se"] for own in within_stores])
    if source != "iterator":
        found = fits.evaluate(data, subset="o > -0.08")
        close([found.nobs, found.deviance], [fits.nobs, sum(own["rss"] for own in within_stores)])


@pytest.fixture(scope="module")
def within_stores(r):
    code = """lapply(unname(split(d, d$store)), function(own) {
        fit <- lm(y ~ x + w + factor(h), own, subset = o > -0.08)
        list(coef = unname(coef(fit)[2:3]), se = unname(sqrt(diag(vcov(fit)))[2:3]), rss = deviance(fit))
    })"""
    return r(code, d=DATA)


def test_a_group_that_is_fitted_alone_reads_only_its_own_files(tmp_path, monkeypatch):
    DATA.to_parquet(tmp_path / "by-t", partition_cols=["t"])
    DATA.sort_values("store").to_parquet(tmp_path / "sorted.parquet", row_group_size=100)
    DATA.to_parquet(tmp_path / "by-a", partition_cols=["a"])
    sizes, rows_of = [], _InGroup.rows_of
    monkeypatch.setattr(_InGroup, "rows_of", lambda own, batch: sizes.append(batch.rows) or rows_of(own, batch))
    for name, by, most in (("by-a", "a", 0.4), ("sorted.parquet", "store", 0.4), ("by-t", "t", 1)):
        sizes.clear()
        fits = ooreg.lm("y ~ x | h", tmp_path / name, by=by)
        close(fits.coef, ooreg.lm("y ~ x + C(h)", DATA, by=by).coef.x)
        assert sum(sizes) <= most * len(DATA) * sum(fit.passes for fit in fits.values())


def test_groups_that_are_fitted_alone_share_their_warnings_and_refuse_what_differs():
    with pytest.warns(ooreg.ConvergenceWarning, match="In 5 of 5 groups, such as 0: ") as caught:
        fits = ooreg.glm("count ~ x | h", DATA, by="store", family="poisson", max_iter=1)
    assert len(caught) == 1 and not fits.glance().converged.any() and "Absorbed: h" in fits.summary()
    with pytest.raises(DataError, match="not among those of all the rows"):
        ooreg.lm("y ~ cut(x, 3) | h", DATA, by="store")
    with pytest.raises(DataError, match="^'x' has a missing value"):
        ooreg.lm("y ~ x | h", DATA, by="store", missing="raise")
    with pytest.warns(ooreg.OoregWarning, match="In . of 2 groups.*[Tt]heta"):
        fits = ooreg.glm("ifelse(t, yes, count * n) ~ x", DATA, by="t", family="negative_binomial")
    assert np.isinf(fits.glance().theta).tolist() == [False, True]
    with pytest.raises(OptionError, match="its own theta"):
        fits.evaluate(DATA)


def test_a_group_is_an_ordinary_fit():
    old, new = chunks(DATA, 2)
    fit, rows = ooreg.lm("y ~ x + z + a * t", old, by="store")[0], DATA[DATA.store == 0]
    same_fit(fit.update(new[new.store == 0]), ooreg.lm("y ~ x + z + a * t", rows))
    same_fit(fit.submodel("y ~ x + a"), ooreg.lm("y ~ x + a", old[old.store == 0]))
    with pytest.raises(OptionError, match=r"pass fits\[key\]"):
        ooreg.plot.residuals(ooreg.lm("y ~ x", old, by="store"), old)
    close(pickle.loads(pickle.dumps(fit)).predict(rows.drop(columns="store")), fit.predict(rows), 0)


def test_keys_keep_their_values():
    data = DATA.assign(day=[datetime.date(2024, 1, 1 + store) for store in DATA.store], id=DATA.store + 10**17)
    by_day, by_id = (ooreg.lm("y ~ .", data[["y", "x", name]], by=name) for name in ("day", "id"))
    assert list(by_id) == [10**17 + store for store in range(5)] and list(by_id.coef) == ["Intercept", "x"]
    same_fit(by_day[datetime.date(2024, 1, 3)], by_id[10**17 + 2])
    pairs = ooreg.lm("y ~ x", DATA, by="a^store")
    assert ("p", 0) not in pairs and "p" not in pairs and pairs.tidy().index.names == ["a", "store", "term"]
    same_fit(pairs["q", 1], ooreg.lm("y ~ x", DATA[(DATA.a == "q") & (DATA.store == 1)]))


@pytest.mark.parametrize("formula", ["y ~ x + a", "y ~ x | h"])
def test_a_dask_frame_is_predicted_lazily(formula):
    fits = ooreg.lm(formula, DATA, by="store")
    close(fits.predict(dd.from_pandas(DATA, npartitions=3)).compute(), fits.predict(DATA))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + z | t"])
def test_the_command_line_gives_a_tidy_table(formula, tmp_path, capfd):
    DATA.to_parquet(rows := str(tmp_path / "rows.parquet"))
    model, table = str(tmp_path / "m.ooreg"), str(tmp_path / "tidy.parquet")
    fits = ooreg.lm(formula, DATA, by=["store", "a"])
    assert main(["fit", formula, rows, "--by", "store", "--by", "a", "--save", model, "--tidy", table, "--json"]) == 0
    close([row["r2"] for row in json.loads(capfd.readouterr().out)["glance"]], fits.glance().r2)
    pd.testing.assert_frame_equal(pd.read_parquet(table), fits.tidy().reset_index())
    assert main(["summary", model, "--tidy", "-"]) == 0
    assert capfd.readouterr().out.startswith("store,a,term,estimate,")
    assert main(["summary", model, "--max-rows", "6"]) == 0
    assert "... 12 more groups" in capfd.readouterr().out
    assert main(["predict", model, rows, "-o", table]) == 0
    close(pd.read_parquet(table), fits.predict(DATA))
    assert main(["residuals", model, rows, "-o", table]) == 0
    close(pd.read_parquet(table), DATA.y - fits.predict(DATA), 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("formula", "options", "error"),
    [
        ("y ~ x | g", {"vcov": "HC3"}, "leverages"),
        ("y ~ x", {"by": "stor"}, "Did you mean 'store'"),
        ("y ~ x", {"by": DATA.store}, "must name a column"),
        ("y ~ relevel(a, ref=2)", {}, "by its position"),
    ],
)
def test_what_does_not_go_with_groups(formula, options, error):
    with pytest.raises((FormulaError, OptionError), match=error):
        ooreg.lm(formula, DATA, **{"by": "store"} | options)
