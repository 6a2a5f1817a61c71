import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ooreg
from tests.support import chunks, close, mixed

DATA = mixed(400).assign(x=lambda d: d.x.mask(d.o > 0.08))
MODELS = {
    "lm": ("y", "lm(y ~ x + a + z, d)", {}),
    "wls": ("y", "lm(y ~ x + a + z, d, weights = w)", {"weights": "w"}),
    "logit": ("yes", "glm(yes ~ x + a + z, binomial, d, {})", {"family": "binomial"}),
    "probit": (
        "wins",
        "glm(cbind(wins, n - wins) ~ x + a + z, binomial('probit'), d, {})",
        {"family": "binomial", "link": "probit", "trials": "n"},
    ),
    "gamma": (
        "size",
        "glm(size ~ x + a + z, Gamma('log'), d, weights = w, {})",
        {"family": "gamma", "link": "log", "weights": "w"},
    ),
}
KINDS = {
    **{kind: (f"vcovHC(m, '{kind}')", {"vcov": kind}) for kind in ("HC0", "HC1", "HC2", "HC3")},
    "one way": ("vcovCL(m, d$g)", {"cluster": "g"}),
    "two way": ("vcovCL(m, d[c('g', 'h')])", {"cluster": ["g", "h"]}),
    "text, HC0": ("vcovCL(m, d$b, type = 'HC0')", {"cluster": "b", "vcov": "HC0"}),
    "HC1": ("vcovHC(m, 'HC1')", {"vcov": "HC1"}),
    "clustered HC1": ("vcovCL(m, d$g, type = 'HC1')", {"cluster": "g", "vcov": "HC1"}),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_sandwich(r, model, kind, either_size):
    (response, call, options), (covariance, more) = MODELS[model], KINDS[kind]
    expected = r(f"m <- {call.format('epsilon = 1e-30, maxit = 60')}; sandwich::{covariance}", d=DATA.dropna())
    fit = (ooreg.glm if "family" in options else ooreg.lm)(
        f"{response} ~ x + a + z", chunks(DATA, 3), memory="200kB", **options, **more
    )
    close(fit.vcov, expected, 1e-6, 1e-12)
    close(fit.se, np.sqrt(np.diag(expected)), 1e-7)


def test_tests_and_intervals_use_the_chosen_covariance(r):
    fit = ooreg.lm("y ~ x + a", DATA, cluster="g")
    expected = r(
        """m <- lm(y ~ x + a, d); v <- sandwich::vcovCL(m, d$g); b <- coef(m); se <- sqrt(diag(v))
        wald <- function(R, q = 0) drop(t(R %*% b - q) %*% solve(R %*% v %*% t(R), R %*% b - q)) / nrow(R)
        R <- rbind(c(0, 2, -1, 0), c(1, 0, 0, 1)); X <- model.matrix(m)[1:3, ]
        unname(c(2 * pt(-abs(b / se), 24), b + qt(0.95, 24) * se, wald(diag(4)[-1, ]), wald(R, c(0.5, 0)),
                 pf(wald(R, c(0.5, 0)), 2, 24, lower.tail = FALSE),
                 X %*% b + qt(0.975, 24) * sqrt(diag(X %*% v %*% t(X)))))""",
        d=DATA.dropna(),
    )
    test = fit.wald_test("2 * x - a[T.q] = 0.5, Intercept = -a[T.r]")
    upper = fit.predict(DATA.dropna()[:3], "confidence").upr
    close([*fit.pvalues, *fit.confint(0.9).upper, fit.fstat, test.statistic, test.pvalue, *upper], expected)
    assert test == pytest.approx(fit.wald_test([[0, 2, -1, 0], [1, 0, 0, 1]], [0.5, 0]))
    assert "HC1, clustered by g (25 clusters)" in fit.summary()


def test_a_wald_test_of_a_glm_is_chi_squared():
    fit = ooreg.glm("yes ~ x + z", DATA, family="binomial")
    close(fit.wald_test("z"), [fit.tvalues["z"] ** 2, 1, np.inf, fit.pvalues["z"]])
    for hypothesis, message in (("zz = 0", "Did you mean 'z'"), ("x, 2 * x", "redundant"), ([[1, 0]], "each of the 3")):
        with pytest.raises(ooreg.OoregError, match=message):
            fit.wald_test(hypothesis)


def test_labelled_hypotheses_go_by_their_labels():
    fit = ooreg.lm("y ~ x + z", DATA)
    for row in ({"x": 1, "z": 0, "Intercept": 0}, {"x": 1}, {"const": 0, "x": 1, "z": 0}):
        for hypotheses in (pd.DataFrame([row]), pd.Series(row)):
            close(fit.wald_test(hypotheses).statistic, fit.tvalues["x"] ** 2)
    with pytest.raises(ooreg.OoregError, match="'const' does not"):
        fit.wald_test(pd.DataFrame([{"x": 1, "z": 0, "const": 0}]))


@pytest.mark.parametrize("options", [{"vcov": "HC3"}, {"cluster": "g"}, {"cluster": ["g", "h"]}])
def test_sparse_wide_and_ill_conditioned_designs(options):
    data = mixed(2000).assign(k=lambda d: d.index % 80, far=lambda d: d.z + 300)
    dense = pd.get_dummies(data[["x", "k"]], columns=["k"], drop_first=True).to_numpy(float)
    arrays = {key: data[value] if key == "cluster" else value for key, value in options.items()}
    expected = ooreg.lm_fit(dense, data.y, **arrays).vcov
    close(ooreg.lm("y ~ x + C(k)", data, **options).vcov, expected, 1e-7, 1e-12)
    close(ooreg.lm_fit(scipy.sparse.csr_array(dense), data.y, **arrays).vcov, expected, 1e-7, 1e-12)
    raw, orthogonal = (ooreg.lm(f"y ~ {term}", data, **options) for term in ("poly(far, 3, raw=True)", "poly(z, 3)"))
    close([raw.tvalues.iloc[-1], raw.fstat], [orthogonal.tvalues.iloc[-1], orthogonal.fstat], 1e-6)


def test_a_row_with_leverage_one_makes_hc3_undefined():
    with pytest.warns(ooreg.OoregWarning, match="1 row has a leverage of 1"):
        assert ooreg.lm("y ~ z + lone", DATA.assign(lone=DATA.index == 0), vcov="HC3").se.isna().all()


def test_a_missing_cluster_drops_the_row():
    holes = DATA.assign(g=DATA.g.mask(DATA.z > 4.5))
    close(ooreg.lm("y ~ x", holes, cluster="g").se, ooreg.lm("y ~ x", holes.dropna(), cluster="g").se)


@pytest.mark.parametrize("effects", [["g"], ["g", "h"], ["b", "g"], ["h", "g", "b"]])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"weights": "f", "weight_type": "frequency"}, {"vcov": "HC1"}, {"offset": "o"}]
)
def test_absorbing_equals_dummy_variables(r, effects, options, either_size):
    fit = ooreg.lm(f"y ~ x + a * z | {' + '.join(effects)}", chunks(DATA, 4), memory="300kB", **options)
    dummies = ooreg.lm(f"y ~ x + a * z + {' + '.join(f'C({name})' for name in effects)}", DATA, **options)
    names = ["x", "a[T.q]", "a[T.r]", "z", "a[T.q]:z", "a[T.r]:z"]
    assert list(fit.coef.index) == names
    close(fit.vcov, dummies.vcov.loc[names, names], 1e-8)
    for member in ("df_resid", "sigma", "r2", "adj_r2", "aic", "bic", "nobs", "n_dropped"):
        close(getattr(fit, member), getattr(dummies, member))
    close(fit.coef, dummies.coef[names])
    close(fit.predict(DATA), dummies.predict(DATA), 1e-8, 1e-9)
    for place, name in enumerate(effects):
        own = np.append(0, dummies.coef.filter(like=f"C({name})")) + dummies.coef["Intercept"] * (place == 0)
        close(fit.effects[name], own, 1e-7, 1e-8)
        assert list(fit.effects[name].index) == sorted(set(DATA[name]))


def test_disconnected_groups_and_absorbed_regressors(r):
    data = DATA.dropna().assign(h=lambda d: d.h % 3 + 3 * (d.g % 4), size=lambda d: np.sqrt(d.g) - np.cos(d.h), one=0.1)
    fit = ooreg.lm("y ~ size + x + one + z | g + h", data)
    expected = r(
        "m <- lm(y ~ x + z + factor(g) + factor(h), d); unname(c(coef(summary(m))[2:3, 1:2], df.residual(m)))", d=data
    )
    assert fit.aliased == ["size", "one"]
    close([*fit.coef.dropna(), *fit.se.dropna(), fit.df_resid], expected)
    close(fit.residuals(data) @ fit.residuals(data), fit.rss)


@pytest.mark.parametrize(
    ("effects", "cluster"), [("g", "g"), ("g + h", "g"), ("g + h", "b"), ("g + h", "region"), ("g + h + b", "g+h")]
)
def test_clustered_errors_with_effects_are_pyfixests(effects, cluster):
    import pyfixest

    data = DATA.dropna().assign(region=lambda d: d.g // 3)
    peer = pyfixest.feols(f"y ~ x + z | {effects}", data, vcov={"CRV1": cluster}, weights="w", fixef_rm="none")
    fit = ooreg.lm(f"y ~ x + z | {effects}", chunks(data, 3), cluster=cluster.split("+"), weights="w")
    close([*fit.coef, *fit.se, fit.within_r2], [*peer.coef(), *peer.se(), peer._r2_within], 1e-6)
    close(fit.pvalues, peer.pvalue(), 1e-5, 1e-14)


def test_many_levels_of_text_across_partitions():
    data = mixed(120_000).assign(firm=lambda d: "f" + (d.index * 7919 % 30_000).astype(str))
    fit = ooreg.lm("y ~ x | firm", data)
    x, y = (data[name] - data.groupby("firm")[name].transform("mean") for name in "xy")
    close(fit.coef, x @ y / (x @ x))
    assert fit.df_resid == 120_000 - 30_001


def test_effects_alone():
    fit = ooreg.lm("y ~ 1 | b", DATA)
    close(fit.effects["b"], DATA.groupby("b").y.mean())
    assert "Absorbed: b (4 levels)" in fit.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ooreg.lm("y ~ x | g", DATA, vcov="HC3"), "leverages"),
        (lambda: ooreg.lm("y ~ x | g", DATA, solver="cg"), "absorbed effects"),
        (lambda: ooreg.lm("y ~ x | g", DATA).predict(DATA, "confidence"), "absorbed effects"),
        (lambda: ooreg.lm("y ~ x | g", DATA).predict(DATA.assign(g=99)), "level 99"),
        (lambda: ooreg.lm("y ~ x | g", DATA).anova(), "absorbed effects"),
        (lambda: ooreg.lm("y ~ x", DATA, cluster="g", vcov="HC3"), "does not go with"),
        (lambda: ooreg.lm("y ~ x", DATA, cluster=["g", "h", "b"]), "one column or two"),
        (lambda: ooreg.lm("y ~ x", DATA.assign(g=1), cluster="g"), "two clusters"),
        (lambda: ooreg.lm("y ~ x", mixed(50_000), cluster="z", memory="2MB"), "50,000 clusters"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call()


@pytest.mark.parametrize("spread", [3, 5])
def test_workers_and_firms_with_very_uneven_weights(spread):
    random = np.random.default_rng(0)
    worker = random.integers(250, size=1000)
    firm = (worker * 30 // 250 + (random.random(1000) < 0.1)) % 31
    data = mixed(1000).assign(worker=worker, firm=firm, w=np.exp(spread * random.normal(size=1000)))
    data = data.assign(absorbed=np.sin(firm) + np.cos(worker), x=data.x + 100 * np.sin(firm))
    fit = ooreg.lm("y ~ x + absorbed | worker + firm", data, weights="w")
    assert fit.aliased == ["absorbed"]
    close(fit.coef["x"], ooreg.lm("y ~ C(worker) + C(firm) + x", data, weights="w").coef["x"], 1e-7)


@pytest.mark.parametrize("options", [{"vcov": "HC1"}, {"cluster": "g"}])
@pytest.mark.parametrize("seed", range(4))
def test_levels_with_a_constant_response_have_errors_of_zero(options, seed):
    rows = mixed(seed=seed).assign(y=lambda d: d.b.map({"k": 1.0, "l": 2.0, "m": 3.0}).fillna(d.y))
    close(ooreg.lm("y ~ b", rows, **options).se[:3], [0, 0, 0], 0, 1e-7)
