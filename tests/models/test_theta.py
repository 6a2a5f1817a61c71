"""The negative binomial with theta estimated, and the quasi families."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import psi
from scipy.stats import nbinom

import ooreg
from ooreg.errors import DataError, OptionError
from tests.support import chunks, close, mixed, same_fit


def counts(random, mean, theta):
    return random.poisson(mean * random.gamma(theta, 1 / theta, len(mean)))


RANDOM, DATA = np.random.default_rng(3), mixed(400)
MEAN = np.exp(0.6 + 0.2 * DATA.x + 0.5 * (DATA.a == "q") + 0.3 * np.sin(DATA.g))
DATA = DATA.assign(
    k=counts(RANDOM, MEAN, 1.5),
    wild=counts(RANDOM, MEAN, 0.1),
    tame=counts(RANDOM, 40 * MEAN, 300),
    huge=counts(RANDOM, 3e4 * MEAN, 4),
    shifted=counts(RANDOM, 5 + DATA.z, 3),
)
DATA.loc[::29, "x"] = np.nan
_NB = """nb <- function(...) {
    fit <- eval(substitute(MASS::glm.nb(..., data = d, control = glm.control(1e-13, 20))))
    # glm.nb's own error is from the step before its last, and has only three digits.
    again <- MASS::theta.ml(fit$y, fitted(fit), weights = fit$prior.weights, limit = 100, eps = 1e-9 * fit$theta)
    list(coef(fit), sqrt(diag(vcov(fit))), fit$theta, attr(again, "SE"),
         deviance(fit), fit$null.deviance, AIC(fit), BIC(fit))
}
"""


def numbers(fit):
    return [*fit.coef, *fit.se, fit.theta, fit.theta_se, fit.deviance, fit.null_deviance, fit.aic, fit.bic]


def nb(formula, data=DATA, **options):
    return ooreg.glm(formula, data, family="negative_binomial", **options)


def test_against_glm_nb(r, tmp_path, either_size):
    cases = [
        ("k ~ x + a", {}, ""),
        ("k ~ x + offset(log(n))", {"weights": "w"}, ", weights = w"),
        ("k ~ 0 + z", {}, ""),
        ("wild ~ x", {}, ""),
        ("tame ~ x + a + sin(g)", {}, ""),
        ("huge ~ x + a", {}, ""),
        ("I(1.5 * k) ~ x", {}, ""),
        ("shifted ~ z", {"link": "identity"}, ", link = identity"),
        ("shifted ~ z", {"link": "sqrt"}, ", link = sqrt"),
    ]
    expected = r(_NB + f"list({', '.join(f'nb({formula}{more})' for formula, _, more in cases)})", d=DATA)
    for (formula, options, _), parts in zip(cases, expected, strict=True):
        close(numbers(fit := nb(formula, **options)), np.hstack(parts), 1e-6)
        assert fit.converged and fit.dispersion == 1
    DATA.to_parquet(tmp_path, partition_cols=["i"])
    close(numbers(nb("k ~ x + a", tmp_path)), np.hstack(expected[0]), 1e-6)


def test_other_solvers_and_absorbed_effects():
    expected = nb("k ~ x + C(g)")
    for solver in ("qr", "cg", "lbfgs"):
        close(numbers(nb("k ~ x + C(g)", solver=solver)), numbers(expected), 1e-5, 1e-6)
    absorbed = nb("k ~ x | g")
    close([absorbed.coef["x"], absorbed.se["x"]], [expected.coef["x"], expected.se["x"]], 1e-6)
    close(numbers(absorbed)[2:], numbers(expected)[-6:], 1e-6)
    copies = nb("k ~ x", DATA.loc[DATA.index.repeat(DATA.f)])
    close(numbers(nb("k ~ x", weights="f", weight_type="frequency")), numbers(copies), 1e-8)


def test_a_large_theta_keeps_its_digits():
    y, weights = np.array([0, 2]), np.array([1.0002, 1.0])
    fit = nb("y ~ 1", {"y": y, "w": weights}, weights="w")
    with mpmath.workdps(50):
        mean = 2 / (mpmath.mpf(weights[0]) + 1)
        best = mpmath.findroot(lambda t: t**3 * (1 / t + 1 / (t + 1) - 2 / mean * mpmath.log1p(mean / t)), (1e3, 2e3))
    assert best > 1000
    close(fit.theta, float(best), 1e-6)


@pytest.mark.parametrize("seed", [1, 16])
def test_few_rows_for_each_column_solve_the_score_equations(seed):
    """Here the expected information is far from the observed, so steps that trust it swing about the optimum."""
    random, g = np.random.default_rng(seed), np.arange(48) // 3
    u, w, y = random.normal(size=48), random.lognormal(size=48), random.negative_binomial(1, 0.25, 48)
    x = np.c_[np.ones(48), np.eye(16)[g] * u[:, None]]

    def scores(point):
        theta, mean = np.exp(point[-1]), np.exp(x @ point[:-1])
        gap = (y - mean) / (mean + theta)
        return [*x.T @ (w * gap), w @ (psi(y + theta) - psi(theta) - np.log1p(mean / theta) - gap)]

    fit = nb("y ~ C(g):u", {"y": y, "g": g, "u": u, "w": w}, weights="w")
    found = [*fit.coef, math.log(fit.theta)]
    exact = root(scores, np.round(found, 2), tol=1e-14)
    assert fit.converged and np.abs(exact.fun).max() < 1e-11
    close(found, exact.x, 0, 1e-7)


def test_theta_that_runs_to_infinity(tmp_path):
    with pytest.warns(ooreg.ConvergenceWarning, match="theta runs to infinity"):
        fit = nb("wins ~ log(n)")
    poisson = ooreg.glm("wins ~ log(n)", DATA, family="poisson")
    close(
        [*fit.coef, *fit.se, fit.null_deviance, fit.aic - 2],
        [*poisson.coef, *poisson.se, poisson.null_deviance, poisson.aic],
    )
    fit.save(tmp_path / "fit.ooreg")
    loaded = ooreg.load(tmp_path / "fit.ooreg")
    assert loaded.theta == math.inf and math.isnan(loaded.theta_se) and "Poisson fit" in loaded.summary()
    close(loaded.residuals(DATA), poisson.residuals(DATA), 1e-7)


@pytest.mark.parametrize("level", ["p", "r"])
def test_a_level_without_counts_leaves_theta_alone(level, either_size):
    with pytest.warns(ooreg.SeparationWarning):
        fit = nb("k ~ x + a", DATA.assign(k=DATA.k * (DATA.a != level)))
    rest = nb("k ~ x + a", DATA[DATA.a != level])
    close(
        [fit.theta, fit.theta_se, fit.coef["x"], fit.deviance],
        [rest.theta, rest.theta_se, rest.coef["x"], rest.deviance],
        1e-6,
    )


@pytest.mark.parametrize(("formula", "most_passes"), [("k ~ x + a", 6), ("k ~ a", 2)])
def test_large_data_takes_few_passes(formula, most_passes, sampled):
    random, rows = np.random.default_rng(0), 80_000
    data = pd.DataFrame({"x": random.normal(size=rows), "a": pd.Categorical(random.choice(["p", "q"], rows))})
    data["k"] = counts(random, np.exp(2 + 0.4 * data.x + 0.3 * (data.a == "q")), 5)
    fit = nb(formula, chunks(data, 8))
    assert fit.passes <= most_passes
    fixed = ooreg.glm(formula, data, family=f"negative_binomial({fit.theta!r})")
    close(
        [*fit.coef, fit.deviance, fit.null_deviance, fit.loglik],
        [*fixed.coef, fixed.deviance, fixed.null_deviance, fixed.loglik],
        1e-7,
    )

    mean = fit.predict(data)
    low, middle, high = (
        nbinom.logpmf(data.k, t, t / (t + mean)).sum() for t in fit.theta * np.array([0.999, 1, 1.001])
    )
    assert abs(high - low) / (2 * middle - high - low) < 0.002
    close(fit.theta_se, 0.001 * fit.theta / math.sqrt(2 * middle - high - low), 1e-4)


def test_workers_checkpoints_and_files(cluster, tmp_path):
    expected = nb("k ~ x + a", vcov="HC0")
    for options in ({"client": cluster}, {"checkpoint": tmp_path / "c"}, {"checkpoint": tmp_path / "c"}):
        same_fit(nb("k ~ x + a", chunks(DATA, 3), vcov="HC0", **options), expected, 1e-7)
    expected.save(tmp_path / "fit.ooreg")
    loaded = ooreg.load(tmp_path / "fit.ooreg")
    assert (loaded.family, loaded.theta, loaded.theta_se) == ("negative_binomial", expected.theta, expected.theta_se)
    assert "Theta: " in loaded.summary() and "z value" in loaded.summary()


def test_quasi_against_r(r, tmp_path):
    cases = [
        ("y ~ x", "quasi", "quasi()"),
        ("size ~ z + a", "quasi(constant, sqrt)", "quasi(link = 'sqrt')"),
        ("count ~ z", "quasi(mu)", "quasi(variance = 'mu')"),
        ("size ~ z + a", "quasi(link = 'inverse', variance = 'mu^2')", None),
        ("k ~ x + a", "quasi(link = 'log', variance = 'mu^2')", None),
        ("size ~ z", 'quasi(variance = "mu^3", link = log)', None),
        ("I(wins / n) ~ z", "quasi(link = 'logit', variance = 'mu(1-mu)')", None),
    ]
    calls = ", ".join(
        f"tidy(glm({f}, {in_r or family}, d, control = glm.control(1e-15, 200)))" for f, family, in_r in cases
    )
    expected = r(
        f"""tidy <- function(f) list(coef(f), sqrt(diag(vcov(f))), deviance(f), f$null.deviance, summary(f)$dispersion,
                                     residuals(f)[1:20])
        list({calls})""",
        d=DATA,
    )
    DATA.to_parquet(tmp_path, partition_cols=["i"])
    for (formula, family, _), parts in zip(cases, expected, strict=True):
        for data in (DATA, tmp_path) if formula.startswith("k") else (DATA,):
            fit = ooreg.glm(formula, data, family=family)
            found = [*fit.coef, *fit.se, fit.deviance, fit.null_deviance, fit.dispersion]
            close([*found, *fit.residuals(DATA).dropna()[:20]], np.hstack(parts), 1e-6)
        assert math.isnan(fit.aic)
        same_fit(ooreg.glm(formula, DATA, family=fit.family, link=fit.link), fit, 1e-8)


def test_refusals():
    with pytest.raises(DataError, match="0 in every row"):
        nb("I(0 * k) ~ x")
    with pytest.raises(OptionError, match="Theta cannot be estimated"):
        ooreg.elastic_net("k ~ x + z", DATA, family="negative_binomial")
    for family in ("quasi(mu^4)", "quasi(mu, mu^2)", "quasi(mu(1-mu))", "quasi(mu, logit)"):
        with pytest.raises(OptionError, match="one of the variances"):
            ooreg.glm("k ~ x", DATA, family=family)
