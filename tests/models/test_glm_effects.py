"""GLMs with absorbed effects, against R's fits with dummy variables, sandwich and pyfixest."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import ooreg
import ooreg.plot
from tests.support import chunks, close, mixed, same_model

DATA = mixed(400).assign(x=lambda d: d.x.mask(d.index % 50 == 0), g=lambda d: d.g % 10)
CONTROL = "control = list(epsilon = 1e-14, maxit = 300)"


def sparse_panel(groups=100):
    """Three rows in each level of g."""
    random, rows = np.random.default_rng(1), 3 * groups
    g, x = np.arange(rows) // 3, random.normal(size=rows)
    signal = 0.4 * x + 0.6 * random.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "h": random.integers(0, 8, rows), "x": x}).assign(
        yes=(random.random(rows) < 1 / (1 + np.exp(0.5 - signal))) * 1,
        count=random.poisson(np.exp(0.5 + signal) * random.exponential(size=rows)),
        y=np.exp(signal / 2) + random.normal(size=rows),
    )


SPARSE = sparse_panel()


@pytest.mark.parametrize(
    ("response", "options", "in_r"),
    [
        ("count", {"family": "poisson", "offset": "o", "weights": "w"}, "poisson, offset = o, weights = w"),
        ("count", {"family": "quasipoisson", "link": "sqrt"}, "quasipoisson('sqrt')"),
        ("count", {"family": "negative_binomial(3)"}, "MASS::negative.binomial(3)"),
        ("count", {"family": "tweedie(1.5)"}, "statmod::tweedie(1.5, 0)"),
        ("yes", {"family": "binomial"}, "binomial"),
        ("wins", {"family": "binomial", "link": "probit", "trials": "n"}, "binomial('probit')"),
        ("wins", {"family": "quasibinomial", "link": "cloglog", "trials": "n"}, "quasibinomial('cloglog')"),
        ("size", {"family": "gamma", "link": "log"}, "Gamma('log')"),
        ("size", {"family": "gamma"}, "Gamma"),
        ("size", {"family": "inverse_gaussian", "link": "identity"}, "inverse.gaussian('identity')"),
        ("size", {"family": "gaussian", "link": "log", "weights": "w"}, "gaussian('log'), weights = w"),
        ("y", {"family": "gaussian"}, "gaussian"),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_every_family_gives_the_fit_with_dummies(r, response, options, in_r, either_size):
    fit = ooreg.glm(f"{response} ~ x + a | b + h + f", chunks(DATA, 3), **options)
    left = "cbind(wins, n - wins)" if "trials" in options else response
    code = f"""m <- glm({left} ~ x + a + b + factor(h) + factor(f), {in_r}, data = d, {CONTROL})
        for (again in 1:3) m <- update(m, start = coef(m))
        list(unname(coef(summary(m))[2:4, ]), c(m$deviance, m$null.deviance, m$df.residual, AIC(m)),
             unname(fitted(m)))"""
    table, scalars, fitted = r(code, d=DATA)
    assert fit.converged
    close(fit.tidy().iloc[:, :4], table, 1e-6, 1e-9)
    close([fit.deviance, fit.null_deviance, fit.df_resid, fit.aic], scalars, 1e-8)
    close(fit.predict(DATA).dropna(), fitted, 1e-6)


@pytest.mark.parametrize(
    ("options", "in_r"),
    [({"vcov": "HC1"}, "vcovHC(m, 'HC1')"), ({"cluster": "g", "vcov": "HC0"}, "vcovCL(m, d$g, type = 'HC0')")],
)
def test_robust_errors_with_slopes_and_pairs_are_sandwichs(r, options, in_r):
    data = DATA.dropna().assign(level=lambda d: d.b.map(ord))
    fit = ooreg.glm("size ~ level + x | b[z] + a^f", data, family="gamma", link="log", weights="w", **options)
    code = f"""m <- glm(size ~ x + b * z + interaction(a, f), Gamma('log'), d, weights = w, {CONTROL})
        for (again in 1:3) m <- update(m, start = coef(m))
        unname(c(coef(m)[2], sqrt(sandwich::{in_r}[2, 2])))"""
    assert fit.aliased == ["level"]
    close([fit.coef["x"], fit.se["x"]], r(code, d=data), 1e-7)


def test_only_slopes_keep_the_intercept_and_a_ridge_spares_the_effects():
    fit, dummies = (ooreg.glm(f"count ~ x {terms}", DATA, family="poisson") for terms in ("| b[[z]]", "+ b:z"))
    close([*fit.coef, *fit.se, fit.null_deviance], [*dummies.coef[:2], *dummies.se[:2], dummies.null_deviance], 1e-7)
    shrunk = ooreg.glm("count ~ x | g", DATA, family="poisson", ridge=500)
    residuals = shrunk.residuals(DATA, type="response")
    close(
        [(residuals * DATA.x).sum(), residuals.groupby(DATA.g).sum().abs().max()],
        [500 * shrunk.coef["x"], 0],
        1e-7,
        1e-7,
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:pyfixest")
def test_a_real_poisson_panel_is_pyfixests(flights):
    import pyfixest

    rows = flights[flights.carrier == "FL"].head(900)[["dep_delay", "air_time", "hour", "tailnum", "day", "dest"]]
    rows = rows.assign(late=rows.dep_delay.clip(0) // 10)
    formula = "late ~ air_time + hour | tailnum + day"
    typed = rows.astype({"tailnum": "string"})
    peer = pyfixest.fepois(formula, typed, vcov={"CRV1": "tailnum"}, fixef_rm="none", iwls_tol=1e-13)
    fit = ooreg.glm(formula, chunks(rows, 3), family="poisson", cluster="tailnum")
    assert fit.n_perfect > 0
    assert (fit.nobs, fit.nobs + fit.n_perfect_rows + fit.n_dropped) == (peer._N, len(rows))
    close([fit.coef, fit.se], [peer.coef(), peer.se()], 1e-5)


def test_perfect_groups_are_dropped_until_none_is_left(r, tmp_path):
    """Without its row in the group of zeros, h = 50 has only ones; and then g = 91 has only a zero."""
    extra = mixed(5).assign(g=[90, 90, 91, 91, 0], h=[0, 50, 50, 1, 50], yes=[0, 0, 1, 0, 1], b="rare")
    data = pd.concat([DATA, extra], ignore_index=True)
    fit = ooreg.glm("yes ~ x + b | g + h", data, family="binomial", cluster="g")
    code = (
        f"m <- glm(yes ~ x + b + factor(g) + factor(h), binomial, d, {CONTROL}); unname(c(coef(m)[2:5], m$df.residual))"
    )
    close([*fit.coef, fit.df_resid], r(code, d=DATA), 1e-7)
    assert (fit.n_perfect, fit.n_perfect_rows, fit.nobs) == (3, 5, 392)
    assert fit.glance()[["n_perfect", "n_perfect_rows"]].tolist() == [3, 5]
    assert list(fit.effects["h"].index) == list(range(12))
    assert fit.predict(extra).isna().all()
    assert "(5 observations deleted in 3 groups that are fitted perfectly)" in fit.summary(data)
    fit.save(tmp_path / "fit.ooreg")
    same_model(ooreg.load(tmp_path / "fit.ooreg"), fit, data, 1e-12)
    assert [label.get_text() for label in ooreg.plot.coefficients(fit).get_yticklabels()] == list(fit.coef.index)
    with pytest.raises(ooreg.OoregError, match="5 are in groups whose response never varies"):
        ooreg.glm("yes ~ x | g + h", extra.assign(yes=0), family="binomial")


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("yes", "binomial")])
def test_separation_by_a_regressor_is_reported(response, family):
    zeros = DATA.index.isin(DATA.index[DATA[response] == 0][:4])
    data = DATA.assign(cause=zeros + np.sin(DATA.g))
    with pytest.warns(ooreg.SeparationWarning, match="separated by 'cause':"):
        fit = ooreg.glm(f"{response} ~ x + cause | g + h", data, family=family)
    assert not fit.converged
    close(fit.coef["x"], ooreg.glm(f"{response} ~ x + C(g) + C(h)", data[~zeros], family=family).coef["x"], 1e-6)


def test_separation_by_the_effects_leaves_the_slopes_of_the_limit(r):
    """Two islands of levels are joined only by rows of zeros, which moving one island fits perfectly."""
    islands = pd.concat([DATA, mixed(100, 1).assign(g=lambda d: 30 + d.g % 5, h=lambda d: 20 + d.h % 3)])
    bridge = mixed(3).assign(g=30, h=0, count=0)
    fit = ooreg.glm("count ~ x + z | g + h", [islands, bridge], family="poisson")
    code = """m <- glm(count ~ x + z + factor(g) + factor(h), poisson, d)
        unname(coef(summary(update(m, etastart = predict(m))))[2:3, 1:2])"""
    close(np.c_[fit.coef, fit.se], r(code, d=islands.dropna()), 1e-7)
    assert fit.converged
    assert "no finite estimate" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("yes", "binomial", "log"),
        ("count", "poisson", "identity"),
        ("count", "poisson", "sqrt"),
        ("count", "negative_binomial", "identity"),
    ],
)
def test_a_small_level_at_the_edge_of_the_range_is_reported(response, family, link):
    with pytest.warns(ooreg.ConvergenceWarning, match=f"with the {link} link, some level's mean has reached the edge"):
        fit = ooreg.glm(f"{response} ~ x | g + h", SPARSE, family=family, link=link)
    assert not fit.converged


def test_the_cauchit_link_reaches_an_optimum_in_small_levels():
    fit = ooreg.glm("yes ~ x | g", SPARSE, family="binomial", link="cauchit")
    rows = SPARSE[SPARSE.groupby("g").yes.transform("nunique") == 2]
    eta = rows.g.map(fit.effects["g"]) + fit.coef["x"] * rows.x
    mean, slope = 0.5 + np.arctan(eta) / np.pi, 1 / (np.pi * (1 + eta**2))
    x, variance = np.c_[rows.x, pd.get_dummies(rows.g)], mean * (1 - mean)
    information = x.T * (slope**2 / variance).to_numpy() @ x
    assert fit.converged and fit.nobs == len(rows)
    close(x.T @ ((rows.yes - mean) * slope / variance), np.zeros(len(x.T)), 0, 1e-7)
    close(fit.se, np.sqrt(np.linalg.inv(information)[0, 0]), 1e-7)


def test_levels_of_negative_responses_recede_under_the_log_link():
    """Given the slope, each level's best multiplier is that of least squares, or else 0."""

    def deviance(slope):
        shape = np.exp(slope * SPARSE.x)
        along, squares = (np.bincount(SPARSE.g, own * shape) for own in (SPARSE.y, shape))
        return SPARSE.y @ SPARSE.y - np.sum(np.maximum(along, 0) ** 2 / squares)

    fit, best = ooreg.glm("y ~ x | g", SPARSE, link="log"), minimize_scalar(deviance, (0, 0.3), tol=1e-10)
    close([fit.coef["x"], fit.deviance], [best.x, best.fun], 1e-6)
    assert fit.converged and "no finite estimate" in " ".join(fit.summary().split())


@pytest.mark.parametrize(("link", "power"), [("inverse", -1), ("1/mu^2", -2)])
def test_levels_of_zeros_are_dropped_under_inverse_links(r, link, power):
    fit = ooreg.glm("I(count * (g > 1)) ~ z | g", DATA, family="tweedie(1.5)", link=link)
    code = f"""m <- glm(count ~ z + factor(g), statmod::tweedie(1.5, {power}), d, mustart = 0 * z + 4, {CONTROL})
        unname(coef(summary(update(m, mustart = fitted(m))))[2, 1:2])"""
    close([*fit.coef, *fit.se], r(code, d=DATA[DATA.g > 1]), 1e-6)
    assert (fit.converged, fit.n_perfect, fit.n_perfect_rows) == (True, 2, (DATA.g <= 1).sum())


def test_the_largest_factor_may_have_only_slopes_on_a_negative_variable():
    data = DATA.assign(u=-DATA.z)
    fit, dummies = (
        ooreg.glm(f"yes ~ x {terms}", data, family="binomial") for terms in ("| g[[u]] + a", "+ C(g):u + a")
    )
    assert fit.converged
    close([*fit.coef, *fit.se], [dummies.coef["x"], dummies.se["x"]], 1e-7)


def test_frequency_weights_repeat_rows():
    fit = ooreg.glm("count ~ x | g + h", DATA, family="poisson", weights="f", weight_type="frequency", vcov="HC1")
    repeated = ooreg.glm("count ~ x | g + h", DATA.loc[DATA.index.repeat(DATA.f)], family="poisson", vcov="HC1")
    close([*fit.coef, *fit.se, fit.aic, fit.nobs], [*repeated.coef, *repeated.se, repeated.aic, repeated.nobs], 1e-7)


def test_a_checkpoint_gives_the_same_fit(tmp_path):
    data = DATA.assign(count=DATA["count"] * (DATA.g != 3))
    first, again = (ooreg.glm("count ~ x | g + h[z]", data, family="poisson", checkpoint=tmp_path) for _ in range(2))
    same_model(again, first, data, 1e-14)


def test_stopping_short_is_reported():
    with pytest.warns(ooreg.ConvergenceWarning, match="did not converge in 1 step,"):
        assert not ooreg.glm("count ~ x | g", DATA, family="poisson", max_iter=1).converged
    with pytest.warns(ooreg.ConvergenceWarning, match="the inverse link can be slow, or have no optimum"):
        assert not ooreg.glm("y ~ x | g", SPARSE, link="inverse", max_iter=20).converged
