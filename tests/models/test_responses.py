"""Several responses: each result is the fit of that response alone, on the rows that are complete in all."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ooreg
from ooreg.cli import main
from ooreg.errors import DataError, FormulaError
from tests.support import chunks, close, least_squares, mixed, same_fit, with_ones

DATA = mixed().assign(size=lambda d: d["size"].mask(d.o > 0.08), exact=lambda d: 1e3 + 2 * d.x + 1e-4 * d.w)
COMPLETE = DATA.dropna()
X, Y = COMPLETE[["x", "z"]].to_numpy(), COMPLETE[["y", "size", "count"]].to_numpy()


def test_against_r(r):
    fits = ooreg.lm("cbind(y, log(size), big = count > 4) ~ x * a + I(2 * x) + offset(o)", DATA, weights="w")
    expected = r(
        """m <- lm(cbind(y, log(size), count > 4) ~ x * a + I(2 * x) + offset(o), d, weights = w)
        se <- unname(t(sapply(summary(m), function(own) sqrt(diag(vcov(own))))))
        list(coef = unname(t(coef(m))), se = se, rss = unname(deviance(m)))""",
        d=DATA,
    )
    assert list(fits) == ["y", "log(size)", "big"] and fits.n_dropped == len(DATA) - len(COMPLETE) > 0
    close(fits.coef, expected["coef"])
    close(fits.se, expected["se"])
    close(fits.glance().deviance, expected["rss"])


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + z + a * b", {}),
        ("x + a", {"vcov": "HC2", "weights": "w"}),
        ("0 + x + a", {"solver": "qr", "cluster": "g"}),
        ("x + a", {"ridge": 3.0}),
        ("x + C(a, Sum)", {}),
        ("x + a | g + h", {"cluster": "g"}),
        ("x + z | g[w]", {"weights": "f", "offset": "o"}),
    ],
)
def test_each_equals_its_own_fit(either_size, monkeypatch, right, options):
    monkeypatch.setattr("ooreg.models.responses._LEAST_BUNDLE", 1)
    names = ["y", "size", "exact", "count", "wins", "yes", "n"]
    fits = ooreg.lm(f"cbind({', '.join(names)}) ~ {right}", chunks(DATA, 2), **options)
    predicted, tidy, glance = fits.predict(COMPLETE), fits.tidy(), fits.glance().drop(columns="n_dropped")
    for name in ("y", "exact", "n"):
        alone, rtol = ooreg.lm(f"{name} ~ {right}", COMPLETE, **options), 1e-5 if name == "exact" else 1e-9
        close(fits[name].coef, alone.coef, rtol, 1e-11)
        close(tidy.loc[name].std_error, alone.se, rtol)
        close(glance.loc[name], [getattr(alone, own) for own in glance], rtol, 1e-14)
        close(predicted[name], alone.predict(COMPLETE), 1e-9, 1e-11)
        assert fits[name].formula == alone.formula and list(fits.coef) == list(alone.coef.index)


def test_the_reads_do_not_grow_with_the_responses(large):
    many = ", ".join(f"I(y + {number} * w)" for number in range(12))
    assert ooreg.lm(f"cbind({many}) ~ x + z", DATA).passes == 1
    assert ooreg.lm(f"cbind({many}) ~ x + z", DATA, vcov="HC1").passes == 3
    assert ooreg.lm(f"cbind({many}) ~ x + z", iter(chunks(DATA, 3))).passes == 1


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: (X, Y), {}),
        (lambda: (sparse.csr_array(X), Y.tolist()), {"solver": "cg", "tol": 1e-12}),
        (lambda: (da.from_array(X, chunks=100), da.from_array(Y, chunks=100)), {}),
        (lambda: (iter([(X[:90], Y[:90]), (X[90:], Y[90:])]),), {}),
    ],
)
def test_a_matrix_of_responses(make, options):
    fits = ooreg.lm_fit(*make(), **options)
    expected = [least_squares(with_ones(X), y) for y in Y.T]
    assert list(fits) == [0, 1, 2]
    close(fits.coef, [coef for coef, _ in expected], 1e-8)
    close(fits.se, [se for _, se in expected], 1e-8)
    close(fits.predict(X), with_ones(X) @ fits.coef.T.to_numpy())


def test_a_response_is_an_ordinary_fit(large):
    old, new = chunks(COMPLETE[["y", "size", "x", "a"]], 2)
    fit = ooreg.lm("cbind(y, size) ~ .", old)["size"]
    same_fit(fit.update(new), ooreg.lm("size ~ x + a", COMPLETE))
    assert fit.formula == "size ~ x + a"
    named = ooreg.lm_fit(old[["x"]], old[["y", "size"]])
    same_fit(named["size"].update(new[["x"]], new["size"]), ooreg.lm("size ~ x", COMPLETE))


def test_with_a_checkpoint_saved_and_from_the_command_line(tmp_path):
    formula, model, out = "cbind(y, pmin(x, 2)) ~ z + a", str(tmp_path / "m.ooreg"), str(tmp_path / "out.csv")
    DATA.to_parquet(rows := str(tmp_path / "rows.parquet"))
    local = ooreg.lm(formula, DATA, vcov="HC1")
    assert main(["fit", formula, rows, "--vcov", "HC1", "--save", model, "--checkpoint", str(tmp_path / "work")]) == 0
    resumed = ooreg.lm(formula, rows, vcov="HC1", checkpoint=tmp_path / "work")
    for other in (ooreg.load(model), pickle.loads(pickle.dumps(local)), resumed):
        pd.testing.assert_frame_equal(other.tidy(), local.tidy())
    assert "response = pmin(x, 2) (300 rows" in local.summary()
    assert main(["predict", model, rows, "-o", out]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out), local.predict(DATA))


def test_what_does_not_go_with_several_responses():
    for formula, options, error in [
        ("cbind(y, y) ~ x", {}, "a name of its own"),
        ("cbind(y, a) ~ x", {}, "one column of numbers"),
        ("cbind(y, w) ~ x", {"by": "a"}, "by="),
        ("cbind(y, w) ~ 1 | x ~ z", {}, "instruments"),
    ]:
        with pytest.raises(FormulaError, match=error):
            ooreg.lm(formula, DATA, **options)
    with pytest.raises(DataError, match="only lm_fit"):
        ooreg.glm_fit([(X, Y)])
    with pytest.raises(DataError, match="another number of columns"):
        ooreg.lm_fit([(X, Y[:, :2]), (X, Y)])
    with pytest.raises(KeyError, match="no response 3"):
        ooreg.lm_fit(X, np.abs(Y))[3]
