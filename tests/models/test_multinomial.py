import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ooreg
from ooreg.cli import main
from ooreg.errors import BudgetError, DataError, FormulaError, OptionError
from tests.support import chunks, close, mixed, with_ones

DATA = mixed(400).assign(
    kind=lambda d: pd.cut(d.y, [-99, -1, 0, 1, 99], labels=list("dcba")).astype(str),
    x=lambda d: d.x.mask(d.o > 0.1),
)
COMPLETE = DATA.dropna()


def multinomial(formula, data=DATA, **options):
    return ooreg.glm(formula, data, family="multinomial", **options)


@pytest.fixture(scope="module")
def nnet(r):
    return r(
        """m <- nnet::multinom(kind ~ x + z + a, d, weights = w, Hess = TRUE, reltol = 1e-15, maxit = 1e4, trace = F)
        null <- nnet::multinom(kind ~ 1, na.omit(d), weights = w, reltol = 1e-15, trace = FALSE)
        list(coef = unname(t(coef(m))), vcov = unname(vcov(m)), fit = unname(fitted(m)),
             scalars = c(deviance(m), AIC(m), deviance(null)), class = as.character(predict(m)))""",
        d=DATA,
    )


@pytest.mark.parametrize(("solver", "stacked_classes"), [("auto", 2), ("auto", 9), ("cg", 9)])
def test_against_nnet(nnet, either_size, monkeypatch, solver, stacked_classes):
    monkeypatch.setattr("ooreg.passes.multinomial._LEAST_STACKED_CLASSES", stacked_classes)
    fit = multinomial("kind ~ x + z + a", chunks(DATA, 3), weights="w", solver=solver)
    assert fit.classes == list("abcd") and list(fit.coef) == list("bcd") and fit.converged
    close(fit.coef, nnet["coef"], 1e-5, 1e-6)
    close(fit.vcov, nnet["vcov"], 1e-5, 1e-8)
    close(fit.se.T, np.sqrt(np.diag(nnet["vcov"])), 1e-6)
    close([fit.deviance, fit.aic, fit.null_deviance], nnet["scalars"], 1e-10)
    close(fit.predict(COMPLETE), nnet["fit"], 1e-5)
    assert fit.predict(COMPLETE, type="class").tolist() == nnet["class"]
    assert fit.predict(DATA, type="class").isna().sum() == fit.n_dropped == len(DATA) - len(COMPLETE)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + I(2 * x) + a", {"vcov": "HC1", "weights": "f", "weight_type": "frequency"}),
        ("poly(z + 50, 4, raw=True) + a", {"cluster": ["g", "h"]}),
        ("0 + x + a", {"ridge": 2.0, "weights": "w"}),
        ("x + C(a, Sum) + I(a == 'p')", {}),
    ],
)
def test_two_classes_are_the_binomial_fit(right, options):
    fit, binomial = (ooreg.glm(f"yes ~ {right}", DATA, family=own, **options) for own in ("multinomial", "binomial"))
    pd.testing.assert_frame_equal(fit.tidy().loc[1], binomial.tidy(), rtol=1e-6)
    close(fit.vcov, binomial.vcov, 1e-6)
    close([fit.deviance, fit.null_deviance, fit.bic], [binomial.deviance, binomial.null_deviance, binomial.bic])
    assert fit.aliased == binomial.aliased and fit.predict(COMPLETE, type="class").dtype == np.int64


@pytest.mark.parametrize("cluster", [None, "g"])
def test_robust_errors_are_the_sandwich_of_the_scores(cluster):
    plain, fit = multinomial("kind ~ x + z"), multinomial("kind ~ x + z", vcov="HC0", cluster=cluster)
    gaps = (pd.get_dummies(COMPLETE.kind) - plain.predict(COMPLETE)).to_numpy(float)[:, 1:]
    scores = pd.DataFrame((gaps[:, :, None] * with_ones(COMPLETE[["x", "z"]])[:, None]).reshape(len(gaps), -1))
    sums = scores.groupby(COMPLETE.g.to_numpy()).sum() * np.sqrt(25 / 24) if cluster else scores
    close(fit.vcov, plain.vcov.to_numpy() @ (sums.T @ sums).to_numpy() @ plain.vcov.to_numpy(), 1e-7)


def test_a_wide_sparse_matrix_takes_the_iterative_route():
    x = sparse.random_array((500, 900), density=0.01, rng=np.random.default_rng(0), format="csr")
    y = np.arange(500) % 3 * 10
    with pytest.raises(BudgetError, match="3 classes and 901 columns"):
        ooreg.glm_fit(x, y, family="multinomial", ridge=0.5, memory="20MB")
    fit = ooreg.glm_fit(x, y, family="multinomial", ridge=0.5, memory="20MB", vcov=None)
    gaps = (y[:, None] == [10, 20]) - fit.predict(x)[[10, 20]].to_numpy()
    close(with_ones(x).T @ gaps, 0.5 * fit.coef * (np.arange(901) > 0)[:, None], 1e-7, 1e-8)
    assert fit.solver == "cg" and fit.converged


def test_the_baseline_is_the_first_class_with_rows():
    plain, moved = multinomial("kind ~ x"), multinomial("relevel(kind, 'c') ~ x")
    assert moved.classes == list("cabd")
    close(moved.coef["d"], plain.coef["d"] - plain.coef["c"])
    stray = DATA.assign(kind=pd.Categorical(DATA.kind.mask(DATA.x.isna(), "none"), ["none", *"dcba"]))
    assert multinomial("kind ~ x", stray).classes == list("dcba")


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_separation_names_its_columns(solver):
    data = DATA[~((DATA.a == "r") & (DATA.kind == "c"))]
    with pytest.warns(ooreg.SeparationWarning, match=r"separated by 'a\[T.r\]':"):
        assert not multinomial("kind ~ x + a", data, solver=solver).converged
    with pytest.warns(ooreg.SeparationWarning, match="'y'"):
        multinomial("kind ~ y", solver=solver)
    assert multinomial("kind ~ y", ridge=1, solver=solver).converged
    with pytest.warns(ooreg.ConvergenceWarning):
        multinomial("kind ~ x", max_iter=1, solver=solver)


def test_with_a_checkpoint_saved_and_from_the_command_line(tmp_path, capfd):
    model, out, work = (str(tmp_path / name) for name in ("m.ooreg", "out.csv", "work"))
    DATA.to_csv(rows := str(tmp_path / "rows.csv"), index=False)
    local, lazy = multinomial("kind ~ x + a"), dd.from_pandas(DATA, npartitions=2)
    flags = ["--family", "multinomial", "--save", model, "--checkpoint", work, "--json"]
    assert main(["fit", "kind ~ x + a", rows, *flags]) == 0
    close([row["estimate"] for row in json.loads(capfd.readouterr().out)["tidy"]], local.coef.T)
    resumed = multinomial("kind ~ x + a", rows, checkpoint=work)
    for other in (ooreg.load(model), pickle.loads(pickle.dumps(local)), resumed):
        pd.testing.assert_frame_equal(other.tidy(), local.tidy())
    assert "Log-odds against kind = a, for 4 classes" in local.summary()
    assert main(["predict", model, rows, "--type", "class", "-o", out]) == 0
    expected = local.predict(DATA, type="class").fillna("").tolist()
    assert pd.read_csv(out)["class"].fillna("").tolist() == expected
    assert local.predict(lazy, type="class").compute().fillna("").tolist() == expected
    pd.testing.assert_frame_equal(local.predict(lazy).compute(), local.predict(DATA), check_column_type=False)


@pytest.mark.parametrize(
    ("formula", "options", "error"),
    [
        ("kind ~ x | g", {}, "ordinary terms"),
        ("kind ~ x", {"offset": "o"}, "an offset"),
        ("kind ~ x", {"by": "a"}, "by="),
        ("kind ~ x", {"vcov": "HC3"}, "HC3"),
        ("kind ~ x", {"link": "probit"}, "logit"),
        ("kind ~ x", {"subset": "kind == 'a'"}, "two classes or more"),
    ],
)
def test_what_is_refused(formula, options, error):
    with pytest.raises((DataError, FormulaError, OptionError), match=error):
        multinomial(formula, **options)
