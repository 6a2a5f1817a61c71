import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import special

import ooreg
from ooreg.families.family import FAMILY_LINKS, family_named
from tests.support import YES_NO, YES_NO_COEF, chunks, close, mixed, printed, same_fit

DATA = mixed(400)
SOLVERS = ["auto", "cholesky", "lu", "qr", "cg", "mm", "lbfgs", "gd"]
POWERS = {"log": 0, "identity": 1, "sqrt": 0.5, "inverse": -1, "1/mu^2": -2}
CASES = {
    "gaussian": ("size", "gaussian('{link}')"),
    "binomial": ("yes", "binomial('{link}')"),
    "quasibinomial": ("yes", "quasibinomial('{link}')"),
    "poisson": ("count", "poisson('{link}')"),
    "quasipoisson": ("count", "quasipoisson('{link}')"),
    "gamma": ("size", "Gamma('{link}')"),
    "inverse_gaussian": ("size", "inverse.gaussian('{link}')"),
    "tweedie(1.4)": ("count", "statmod::tweedie(1.4, {power})"),
    "negative_binomial(2.5)": ("count", "MASS::negative.binomial(2.5, '{link}')"),
}
PAIRS = [(family, link) for family in CASES for link in FAMILY_LINKS[family.partition("(")[0]]]
# R's default tolerance leaves its own results off in the fifth digit, so it is run to convergence, from its own result.
BY_R = """
    control <- glm.control(1e-30, 60)
    run <- function(start) glm({formula}, {family}, d, start = start, control = control{more})
    m <- run(coef(run({start}))); s <- summary(m)
    list(coef = unname(coef(m)), se = unname(s$coefficients[, 2]), p = unname(s$coefficients[, 4]),
         numbers = c(m$deviance, m$null.deviance, s$dispersion, AIC(m), BIC(m), m$df.residual),
         link = unname(predict(m)),
         mean = unname(fitted(m)),
         residuals = sapply(c('deviance', 'pearson', 'working', 'response'), residuals, object = m))
"""


def check(fit, expected, data):
    close(fit.coef, expected["coef"], 1e-7, 1e-10)
    close(fit.se, expected["se"], 1e-7)
    close(fit.pvalues, expected["p"], 1e-4)
    close([fit.deviance, fit.null_deviance, fit.dispersion, fit.aic, fit.bic, fit.df_resid], expected["numbers"], 1e-7)
    close(fit.predict(data), expected["mean"], 1e-7)
    close(fit.predict(data, type="link"), expected["link"], 1e-7, 1e-8)
    ours = [fit.residuals(data, type=kind) for kind in ("deviance", "pearson", "working", "response")]
    close(np.transpose(ours), expected["residuals"], 1e-6, 1e-7)
    assert fit.converged


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_every_family_and_link(r, family, link, either_size):
    response, r_family = CASES[family]
    data = DATA.assign(o=DATA.o / 20)
    formula = f"{response} ~ x + z + a + offset(o)"
    level = f"({r_family})$linkfun(mean(d${response}))".format(link=link, power=POWERS.get(link))
    code = BY_R.format(
        formula=formula,
        family=r_family.format(link=link, power=POWERS.get(link)),
        more=", weights = f",
        start=f"c({level}, 0, 0, 0, 0)",
    )
    check(ooreg.glm(formula, chunks(data, 3), family=family, link=link, weights="f"), r(code, d=data), data)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formula", ["x + a", "0 + x + z"])
def test_counts_and_proportions_with_every_solver(r, solver, formula):
    data = DATA.assign(share=DATA.wins / DATA.n)
    expected = r(
        BY_R.format(formula=f"cbind(wins, n - wins) ~ {formula}", family="binomial", more="", start="NULL"), d=data
    )
    check(ooreg.glm(f"wins ~ {formula}", data, family="binomial", trials="n", solver=solver), expected, data)
    check(ooreg.glm(f"share ~ {formula}", data, family="binomial", weights="n", solver=solver), expected, data)


@pytest.mark.parametrize("solver", ["cg", "lbfgs", "gd"])
@pytest.mark.parametrize(
    ("family", "link"),
    [("poisson", "identity"), ("gamma", "inverse"), ("gamma", "log"), ("binomial", "cloglog"), ("gaussian", "log")],
)
def test_gradient_solvers_need_no_scaling(solver, family, link):
    data, formula = DATA.assign(x=1e6 * DATA.x + 1e9, z=1e-5 * DATA.z), f"{CASES[family][0]} ~ x + z + a"
    fit = ooreg.glm(formula, data, family=family, link=link, solver=solver, vcov=None)
    close(fit.coef, ooreg.glm(formula, data, family=family, link=link).coef, 1e-6)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_score_and_information_are_the_derivatives(family, link):
    chosen = family_named(family, link)
    mean, y = (
        (np.array([0.2, 0.5, 0.7]), np.array([0.0, 1.0, 0.4]))
        if chosen.is_binary
        else (np.array([0.7, 2.0, 5.0]), np.array([1.0, 4.0, 3.0]))
    )
    eta = chosen.link.predictor(mean)
    step = 1e-5 * np.maximum(np.abs(eta), 0.01)
    above, below = (chosen.unit_terms(eta + sign * step, y) for sign in (1, -1))
    close(chosen.unit_terms(eta, y)[1], (below[0] - above[0]) / (4 * step), 1e-6)
    # Where the response equals its mean, the observed information is Fisher's.
    above, below = (chosen.unit_terms(eta + sign * step, mean) for sign in (1, -1))
    close(chosen.unit_terms(eta, y)[2], (below[1] - above[1]) / (2 * step), 1e-6)


def test_the_likelihood_is_exact_in_the_tails():
    def deviance(link, eta, y):
        return family_named("binomial", link).terms(np.array([eta], float), np.array([y], float), None).deviance

    close(
        [deviance("logit", 40, 1), deviance("logit", -800, 1), deviance("cloglog", -800, 1)],
        [2 * math.exp(-40), 1600, 1600],
        1e-14,
    )
    close(
        [deviance("probit", -50, 1), deviance("cauchit", 1e20, 0)],
        [-2 * special.log_ndtr(-50), 2 * math.log(math.pi * 1e20)],
        1e-14,
    )


@pytest.mark.parametrize(
    ("coding", "success"), [([False, True], "True"), ([0, 1], "1"), ([-1, 1], "1"), (["no", "yes"], "'yes'")]
)
def test_response_coding(coding, success):
    y = np.array(coding)[YES_NO.y]
    for fit in (
        ooreg.glm("y ~ x", YES_NO.assign(y=y), family="binomial"),
        ooreg.glm_fit(YES_NO[["x"]], y, family="binomial"),
    ):
        printed(fit.coef, *map(str, YES_NO_COEF))
        assert f"probability that y is {success}" in fit.summary()


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (2, {"family": "binomial"}, "value 2"),
        (-1, {"family": "binomial"}, "-1 beside 0"),
        (-3, {"family": "poisson"}, "value -3"),
        (1, {"family": "gamma"}, "value 0"),
        (9, {"family": "binomial", "trials": "n"}, "value 9"),
        (1, {"family": "poisson", "trials": "n"}, "binomial families"),
        (1, {"family": "poison"}, "Did you mean 'poisson'"),
        (1, {"family": "tweedie"}, "variance power"),
        (1, {"family": "poisson", "link": "logit"}, "takes the links"),
        (1, {"family": "poisson", "solver": "mm"}, "bound on the curvature"),
    ],
)
def test_bad_input_is_explained(last, options, message):
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.glm("y ~ x", chunks(YES_NO.assign(y=[*YES_NO.y[:5], last], n=4), 3), **options)


def test_three_labels_are_refused():
    with pytest.raises(ooreg.OoregError, match="two labels, but has 'p', 'q', 'r'"):
        ooreg.glm("a ~ x", DATA, family="binomial")


def test_grouped_binomial_and_poisson_offset():
    printed(ooreg.glm("y ~ 1", {"y": [1, 3], "n": [4, 4]}, family="binomial", trials="n").aic, "7.54517744")
    data = {"y": [1, 3, 2, 10], "exposure": [1, 1, 2, 2], "g": [0, 0, 1, 1]}
    close(ooreg.glm("y ~ g + offset(log(exposure))", data, family="poisson").coef, np.log([2, 1.5]), 1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_separation_names_the_column(solver, either_size):
    with pytest.warns(ooreg.SeparationWarning, match=r"by 'g\[T\.b\]':"):
        fit = ooreg.glm("y ~ g", {"g": list("aabb"), "y": [0, 1, 1, 1]}, family="binomial", solver=solver)
    assert not fit.converged
    close([fit.coef["Intercept"], fit.deviance], [0, 4 * math.log(2)], 0, 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "link", "names"),
    [
        *(("I(x > 3) ~ x", "binomial", link, "'x':") for link in ("logit", "probit", "cloglog", "cauchit")),
        ("I(yes | (a == 'r')) ~ x + a", "binomial", None, r"'a\[T\.r\]':"),
        ("I(yes & (a != 'p')) ~ x + a", "binomial", None, r"'a\[T\.q\]', 'a\[T\.r\]':"),
        ("I(count * (b != 'm')) ~ x + b", "poisson", None, r"'b\[T\.m\]':"),
        ("I(0 * yes) ~ x", "binomial", None, "'Intercept':"),
    ],
)
def test_complete_and_quasi_complete_separation(formula, family, link, names):
    with pytest.warns(ooreg.SeparationWarning, match=f"by {names}"):
        ooreg.glm(formula, DATA, family=family, link=link)
    assert "0 *" in formula or ooreg.glm(formula, DATA, family=family, link=link, ridge=1).converged


def test_extreme_probabilities_are_not_separation(r):
    data = pd.DataFrame({"x": [-900, -2, -1, 0.1, -0.1, 1, 2, 900], "y": [0, 0, 0, 0, 1, 1, 1, 1]})
    close(
        ooreg.glm("y ~ x", data, family="binomial").coef,
        r("unname(coef(glm(y ~ x, binomial, d, epsilon = 1e-14)))", d=data),
        1e-7,
        1e-9,
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_that_is_cut_off_says_so(solver):
    with pytest.warns(ooreg.ConvergenceWarning):
        assert not ooreg.glm("yes ~ x + z + a", DATA, family="binomial", solver=solver, max_iter=1).converged


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_ridge_is_scikit_learns(solver, container, either_size):
    from sklearn.linear_model import LogisticRegression

    x = DATA[["x", "z", "t", "o"]].to_numpy(float)
    peer = LogisticRegression(C=1 / 4, solver="newton-cholesky", tol=1e-13).fit(x, DATA.yes, DATA.w)
    fit = ooreg.glm_fit(container(x), DATA.yes, family="binomial", ridge=4, weights=DATA.w, solver=solver)
    close(fit.coef, np.append(peer.intercept_, peer.coef_), 1e-7, 1e-9)


def test_collinear_columns_are_aliased_and_ill_conditioned_ones_use_qr(either_size):
    data = DATA.assign(sum=DATA.x + DATA.z, far=DATA.z + 200)
    fit = ooreg.glm("yes ~ x + z + sum + a + C(a == 'q')", data, family="binomial")
    assert fit.aliased == ["sum", "C(a == 'q')[T.True]"]
    close(fit.coef.dropna(), ooreg.glm("yes ~ x + z + a", data, family="binomial").coef)
    raw, orthogonal = (
        ooreg.glm(f"yes ~ {term}", data, family="binomial") for term in ("poly(far, 3, raw=True)", "poly(z, 3)")
    )
    assert raw.solver == "qr"
    close([raw.deviance, raw.tvalues.iloc[-1]], [orthogonal.deviance, orthogonal.tvalues.iloc[-1]], 1e-6)


def test_a_design_too_wide_for_a_hessian_uses_newton_cg():
    from sklearn.linear_model import LogisticRegression

    x = scipy.sparse.random_array((400, 20_000), density=0.002, format="csr", rng=0)
    fit = ooreg.glm_fit(x, DATA.yes, family="binomial", ridge=0.5, vcov=None)
    peer = LogisticRegression(C=2, solver="newton-cg", tol=1e-13).fit(x, DATA.yes)
    close(fit.coef, np.append(peer.intercept_, peer.coef_), 0, 1e-8)
    assert fit.solver == "cg"


@pytest.mark.parametrize(("level", "order", "most_passes"), [(0, None, 4), (0, "y", 5), (-10, "y", 16), (0, "x", 5)])
def test_large_sorted_and_rare(level, order, most_passes):
    import statsmodels.api as sm

    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(600_000, 2)), columns=["x", "z"])
    data = data.assign(y=random.logistic(size=len(data)) < level + data.x - data.z / 2)
    fit = ooreg.glm("y ~ x + z", data.sort_values(order) if order else data, family="binomial", memory="60MB")
    peer = sm.Logit(data.y, sm.add_constant(data[["x", "z"]])).fit(disp=0, tol=1e-12)
    close(fit.coef, peer.params, 1e-8)
    close(fit.se, peer.bse, 1e-6)
    close(
        fit.null_deviance, -2 * len(data) * (special.xlogy(m := data.y.mean(), m) + special.xlog1py(1 - m, -m)), 1e-10
    )
    assert fit.passes <= most_passes


def test_gaussian_is_least_squares():
    same_fit(ooreg.glm("y ~ x * a", iter(chunks(DATA, 5)), weights="w"), ooreg.lm("y ~ x * a", DATA, weights="w"))


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_the_gradient_from_a_factor_is_that_of_the_gradient_pass(solver, monkeypatch):
    from ooreg.optimize.steps import DirectStepper

    evaluate, pairs = DirectStepper.evaluate, []

    def both(self, position, after=None):
        pairs.append((self.objective.evaluate(position).gradient, (local := evaluate(self, position, after)).gradient))
        return local

    monkeypatch.setattr(DirectStepper, "evaluate", both)
    ooreg.glm("size ~ x * a", DATA, family="gamma", ridge=1, solver=solver)
    close(*zip(*pairs, strict=True), 1e-9, 1e-9)


@pytest.mark.parametrize("solver", ["cg", "lbfgs"])
@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_a_nearly_flat_direction_is_not_missed(solver, gap):
    import statsmodels.api as sm

    x = np.random.default_rng(0).normal(size=(400, 6))
    peer = sm.Logit(DATA.yes.to_numpy(), sm.add_constant(x)).fit(disp=0, tol=1e-13)
    x[:, 5] = x[:, 4] + gap * x[:, 5]
    close(
        ooreg.glm_fit(x, DATA.yes, family="binomial", solver=solver, vcov=None).coef.iloc[-1],
        peer.params[-1] / gap,
        1e-6,
    )


@pytest.mark.parametrize("mean", [1e4, 1e8])
def test_a_negative_binomial_with_large_counts(r, mean):
    random = np.random.default_rng(0)
    data = DATA.assign(y=random.poisson(mean * np.exp(0.1 * DATA.x) * random.gamma(0.5, 2, len(DATA))))
    fit = ooreg.glm("y ~ x", data, family="negative_binomial(0.5)")
    close(
        fit.coef,
        r("unname(coef(glm(y ~ x, MASS::negative.binomial(0.5), d, epsilon = 1e-30, maxit = 99)))", d=data),
        1e-7,
    )
    assert fit.passes < 25


@pytest.mark.parametrize("seed", range(3))
def test_timestamps_in_interactions(seed):
    data = mixed(30_000, seed).assign(at=lambda d: 1.7e9 + 3e3 * d.x)
    fit, centred = (
        ooreg.glm(f"yes ~ {name} * a", data[:400], family="binomial", link="probit") for name in ("at", "x")
    )
    close(fit.deviance, centred.deviance)
    assert fit.passes < 25
    data.loc[:9, ["a", "yes"]] = "z", 0
    with pytest.warns(ooreg.SeparationWarning, match=r"a\[T\.z\]"):
        ooreg.glm("yes ~ at * a", data, family="binomial")


@pytest.mark.parametrize("solver", ["cg", "lbfgs"])
@pytest.mark.parametrize("rows", [400, 200_000])
def test_a_singular_design_converges_without_a_hessian(solver, rows):
    data = mixed(rows)
    x = scipy.sparse.csr_array(pd.get_dummies(data[["x", "a", "b"]]).assign(twice=2 * data.x).to_numpy(float))
    fit = ooreg.glm_fit(x, data["count"], family="poisson", solver=solver, vcov=None)
    close(fit.predict(x), ooreg.glm("count ~ x + a + b", data, family="poisson").predict(data), 1e-7)


def test_rows_whose_normal_mean_underflows_count_in_the_dispersion():
    rows = mixed(2000).assign(size=lambda d: d["size"] * np.exp(0.5 * d.x))
    rows.loc[:4, ["x", "size"]] = -3000, 0.5
    fit = ooreg.glm("size ~ x", rows, family="gaussian", link="log")
    gaps = rows["size"] - np.exp(fit.coef.iloc[0] + fit.coef.iloc[1] * rows.x)
    close(fit.dispersion, gaps @ gaps / 1998)
    close(fit.residuals(rows, type="pearson"), gaps, atol=1e-9)
