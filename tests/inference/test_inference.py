import pickle
import re

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import LINE, chunks, close, mixed, same_fit

DATA = mixed()


@pytest.mark.parametrize("formula", ["y ~ x * a + z", "y ~ 0 + x + a", "y ~ x + I(2 * x) + z"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_members_are_rs(r, formula, weights, either_size):
    expected = r(
        f"""m <- lm({formula}, d, weights = {weights or "NULL"}); s <- summary(m); f <- s$fstatistic
        list(table = coef(s), vcov = vcov(m), bounds = confint(m, level = 0.9), residuals = unname(resid(m)),
             numbers = unname(c(s$sigma, deviance(m), s$r.squared, s$adj.r.squared, f[1],
                                pf(f[1], f[2], f[3], lower.tail = FALSE),
                                logLik(m), AIC(m), BIC(m), m$rank)),
             confidence = predict(m, d, interval = 'confidence', level = 0.8),
             prediction = predict(m, d, interval = 'prediction', weights = {"d$w" if weights else 1}))""",
        d=DATA,
    )
    fit = ooreg.lm(formula, chunks(DATA, 3), weights=weights)
    close(fit.tidy().dropna().iloc[:, :4], expected["table"], 1e-8)
    close(fit.vcov, expected["vcov"], 1e-9, 1e-15)
    close(fit.confint(0.9), expected["bounds"])
    close(
        [fit.sigma, fit.rss, fit.r2, fit.adj_r2, fit.fstat, fit.f_pvalue, fit.loglik, fit.aic, fit.bic, fit.rank],
        expected["numbers"],
    )
    close(fit.residuals(DATA), expected["residuals"])
    close(fit.predict(DATA, "confidence", level=0.8), expected["confidence"])
    close(fit.predict(DATA, interval="prediction"), expected["prediction"])


def words(text):
    """A summary from its residuals on, without the names, which R spells differently."""
    text = text[re.search(r"(\w+ )?Residuals:", text).start() :].replace("\u2018", "'").replace("\u2019", "'")
    text = re.split(r"Aliased:|Number of", text)[0]
    return re.sub(r"[()]|\[T\.|\]", "", text).split()


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("lm(y ~ x + a + z, d)", {}),
        ("lm(y ~ x + w, d, weights = w)", {"weights": "w"}),
        ("lm(huge ~ x + tiny, d)", {}),
        ("lm(z ~ o + twice, d)", {}),
        ("glm(yes ~ x + a, binomial, d, epsilon = 1e-14)", {"family": "binomial"}),
        ("glm(size ~ x + z, Gamma, d, epsilon = 1e-14)", {"family": "gamma"}),
    ],
)
def test_the_summary_is_laid_out_as_rs(r, call, options):
    data = DATA.assign(x=DATA.x.mask(DATA.z > 4.9), huge=1e7 * DATA.y, tiny=1e-4 * DATA.z, twice=2 * DATA.o)
    expected = r(f"paste(capture.output(print(summary({call}), show.residuals = TRUE)), collapse = '\\n')", d=data)
    fit = (ooreg.glm if "family" in options else ooreg.lm)(call[call.index("(") + 1 : call.index(",")], data, **options)
    assert words(fit.summary(data)) == words(expected.replace("Gamma", "gamma"))


def test_a_long_summary_shows_every_term_and_fits_a_narrow_terminal():
    data = mixed(6000).assign(k=lambda d: d.index % 2000, **{"a very long name " * 4: lambda d: d.w})
    fit = ooreg.lm(f"y ~ C(k) + x + `{'a very long name ' * 4}`", data)
    lines = fit.summary(width=70).splitlines()
    assert len(lines) < 50
    assert max(map(len, lines)) <= 70
    assert any(line.startswith("x ") for line in lines)
    assert "1,991 more" in fit.summary()
    assert "C(k)[T.1999]" in fit.summary(max_rows=None)


def test_users_text_is_escaped():
    data = DATA.assign(a=DATA.a.replace({"q": "q<script>", "r": "r\x1b[2J\n"})).rename(columns={"x": "<b>"})
    summary = ooreg.lm("y ~ a + `<b>`", data).summary()
    assert "\x1b" not in summary
    assert "r\\x1b[2J\\n" in summary
    assert not re.search("<script>|<b>", summary._repr_html_())
    assert "q&lt;script&gt;" in summary._repr_html_()


def test_a_fit_is_immutable_picklable_and_holds_no_rows():
    fit = ooreg.lm("y ~ bs(x, df=5) + a", mixed(50_000))
    with pytest.raises(AttributeError):
        fit.coef = 1
    coef = fit.coef
    coef.iloc[0] = 99
    assert fit.coef.iloc[0] != 99
    fit.predict(DATA)
    assert len(payload := pickle.dumps(fit)) < 10_000
    same_fit(pickle.loads(payload), fit, 1e-15)


def test_predictions_keep_the_index_and_have_nan_for_missing_rows():
    fit = ooreg.lm("y ~ x + a", DATA)
    new = pd.DataFrame({"x": [1, np.nan, 1, np.nan], "a": ["p", "q", None, "new"]}, list("wxyz"))
    assert fit.predict(new).isna().to_dict() == {"w": False, "x": True, "y": True, "z": True}
    assert list(fit.predict(new, "confidence").columns) == ["fit", "lwr", "upr"]
    assert fit.predict(new[:0]).empty
    close(ooreg.lm("y ~ 1", LINE).predict(LINE), [3.5] * 6)


def test_an_unseen_level_is_never_the_baseline():
    fit, new = ooreg.lm("y ~ g", {"g": list("aabb"), "y": [1, 2, 3, 5]}), {"g": ["b", "c"]}
    with pytest.raises(ooreg.OoregError, match="level 'c'"):
        fit.predict(new)
    close(fit.predict(new, unseen="nan"), [4, np.nan])


def test_a_text_file_is_read_with_the_types_of_the_fit(tmp_path):
    fit = ooreg.lm("y ~ g + C(i)", {"g": ["1", "x", "1", "x"], "i": [1, 1, 2, 2], "y": [1, 2, 3, 4]})
    (tmp_path / "new.csv").write_text("i,g\n2.0,1\n")
    close(fit.predict(tmp_path / "new.csv"), [3])


def test_a_matrix_fit_finds_columns_by_name():
    fit = ooreg.lm_fit(DATA[["x", "z"]], DATA.y)
    close(fit.predict(DATA[["z", "w", "x"]]), fit.predict(DATA[["x", "z"]].to_numpy()))
    close(fit.residuals(DATA[["x", "z"]], DATA.y), DATA.y - fit.predict(DATA))
    for new, message in ((DATA[["x", "w"]], "but the fit has 'x', 'z'"), (np.ones((2, 3)), "3 columns")):
        with pytest.raises(ooreg.OoregError, match=message):
            fit.predict(new)


def test_dask_predictions_are_lazy():
    fit, computed = ooreg.lm("y ~ x + a", DATA), []
    lazy = dd.from_map(lambda part: computed.append(1) or part, chunks(DATA, 3), meta=DATA[:0])
    predictions, residuals = fit.predict(lazy, "prediction"), fit.residuals(lazy)
    assert not computed
    pd.testing.assert_frame_equal(predictions.compute(), fit.predict(DATA, "prediction"), check_index_type=False)
    close(residuals.compute(), fit.residuals(DATA))
    known = dd.from_pandas(DATA, 3)
    close(known.assign(p=fit.predict(known)).compute().p, fit.predict(DATA))
    x = DATA[["x", "z"]].to_numpy()
    matrix = ooreg.lm_fit(x, DATA.y)
    assert isinstance(result := matrix.predict(da.from_array(x, 70), "confidence"), da.Array)
    close(result, matrix.predict(x, "confidence"))


@pytest.mark.parametrize(
    ("name", "read"),
    [("o.parquet", pd.read_parquet), ("o.CSV", pd.read_csv), ("o.csv.gz", pd.read_csv), ("o.arrow", pd.read_feather)],
)
def test_results_stream_to_a_file_in_row_order(tmp_path, name, read):
    data = mixed(150_000).assign(x=lambda d: d.x.mask(d.z > 4.9))
    data.to_parquet(tmp_path / "data.parquet", row_group_size=20_000)
    fit = ooreg.lm("y ~ x + a", data)
    fit.residuals(tmp_path / "data.parquet", out=tmp_path / name)
    close(
        read(tmp_path / name).residual,
        data.y - fit.coef @ np.array([data.z**0, data.x, data.a == "q", data.a == "r"]),
        1e-9,
        1e-12,
    )


def test_an_output_never_replaces_an_input_or_is_left_half_written(tmp_path):
    fit, path = ooreg.lm("y ~ a", DATA), tmp_path / "data.csv"
    DATA.to_csv(path)
    before = path.read_bytes()
    for source in (path, tmp_path):
        with pytest.raises(ooreg.OoregError, match="also an input"):
            fit.predict(source, out=path)
    with pytest.raises(ooreg.OoregError, match="level 'new'"):
        fit.predict(iter([DATA, DATA.assign(a="new")]), out=path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
