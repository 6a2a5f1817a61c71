"""Large GLMs start from a sample, which may save passes and must change no answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ooreg
from tests.support import chunks, close, with_ones

pytestmark = pytest.mark.slow

ROWS = 1_000_000
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=ROWS)
DATA = pd.DataFrame(
    {
        "x": X + 3,
        "wild": RANDOM.standard_t(1.5, ROWS),
        "yes": (RANDOM.logistic(size=ROWS) < 0.5 * X).astype(int),
        "count": RANDOM.poisson(np.exp(0.3 * X)),
    }
)
FAMILIES = {
    ("binomial", "logit"): ("yes", sm.families.Binomial()),
    ("binomial", "probit"): ("yes", sm.families.Binomial(sm.families.links.Probit())),
    ("poisson", "log"): ("count", sm.families.Poisson()),
}


def check(rows, columns, family, link, parts=8, **options):
    """The distance from the optimum and the standard errors, by statsmodels' score and information there."""
    response, theirs = FAMILIES[family, link]
    fit = ooreg.glm(
        f"{response} ~ {' + '.join(columns)}",
        chunks(rows, parts) if parts > 1 else lambda: [rows],
        family=family,
        link=link,
        **options,
    )
    model = sm.GLM(rows[response].to_numpy(), with_ones(rows[columns]), theirs)
    covariance = np.linalg.inv(-model.hessian(fit.coef.to_numpy(), observed=False))
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(covariance @ model.score(fit.coef.to_numpy())) < 1e-8 * np.maximum(fit.coef.abs(), errors)).all()
    close(fit.se, errors, 1e-7)
    return fit


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@pytest.mark.parametrize("rows", ["plain", "sorted", "outliers"])
def test_the_answer_does_not_depend_on_the_sample(family, link, rows):
    data = DATA.sort_values(["x"]) if rows == "sorted" else DATA
    check(data, ["x", "wild"] if rows == "outliers" else ["x"], family, link)


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_the_sample_takes_most_of_the_error_out_of_the_first_step(where, request, monkeypatch):
    client = request.getfixturevalue("cluster") if where == "cluster" else None
    corrected = check(DATA, ["x"], "binomial", "logit", client=client)
    monkeypatch.setattr("ooreg.families.family.Family.is_canonical", False)
    plain = check(DATA, ["x"], "binomial", "logit")
    assert corrected.history.gradient_norm[0] < plain.history.gradient_norm[0] / 20


def test_a_column_that_is_zero_in_the_sample():
    late = (np.arange(ROWS) % (ROWS // 8) > ROWS // 9).astype(float)
    check(DATA.assign(late=late), ["x", "late"], "binomial", "logit")


@pytest.mark.parametrize("solver", ["auto", "qr"])
@pytest.mark.parametrize("far", [45, 150, 999])
def test_a_far_row_outside_the_sample(solver, far):
    rows = DATA[:400_000].assign(z=X[-400_000:])
    rows.loc[399_995, "x"] = far
    assert check(rows, ["x", "z"], "poisson", "log", solver=solver).converged


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("parts", [1, 8])
def test_a_coefficient_that_few_rows_decide(seed, parts):
    random, rows = np.random.default_rng(seed), DATA[:600_000]
    check(rows.assign(z=random.lognormal(0, 3, len(rows))), ["x", "z"], "binomial", "logit", parts)
    check(rows.assign(z=1.0 * (random.random(len(rows)) < 3e-5)), ["x", "z"], "poisson", "log", parts)


def test_a_level_with_one_outcome_at_the_head_of_each_partition_costs_no_passes():
    rows, place = DATA.assign(rare=np.arange(ROWS) % 400 == 0), np.arange(ROWS) % (ROWS // 8)
    rows["yes"] = np.where(rows.rare, (rows.index < ROWS // 8) | (place < 20_000), rows.yes)
    fit = ooreg.glm("yes ~ x + rare", chunks(rows, 8), family="binomial")
    expected = sm.Logit(rows.yes.to_numpy(), with_ones(rows[["x", "rare"]].astype(float))).fit(disp=0, tol=1e-12)
    close(fit.coef[["Intercept", "x", "rare[T.True]"]], expected.params, 1e-8)
    assert fit.passes <= 4


def test_a_first_step_that_overshoots_is_taken_again_from_the_sample(monkeypatch):
    """Fisher's information gives a badly predicted row no weight, though it pulls hard."""
    rows = DATA.assign(z=np.where(np.arange(ROWS) % 1000 == 0, 1.0, 0.0))
    rows.loc[rows.z == 1, "yes"] = 0
    rows.loc[[0, 1000], "yes"] = 1
    late = rows.index[(rows.z == 1) & (rows.index % (ROWS // 8) > 100_000)]
    rows.loc[late, ["yes", "x"]] = 1, -9.0
    fit = check(rows, ["x", "z"], "binomial", "probit")
    assert fit.history.objective[0] < 1.005 * fit.deviance
