"""Large data with a few rows or columns that defeat a rough first look at it."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import expit

import ooreg
from tests.support import close, least_squares, with_ones

pytestmark = pytest.mark.slow

ROWS = 200_000
RANDOM = np.random.default_rng(0)
X, Z, NOISE = RANDOM.normal(size=(3, ROWS))
YES = 1.0 * (RANDOM.random(ROWS) < expit(X - 1))


def logistic(x, y):
    return sm.GLM(y, with_ones(x), sm.families.Binomial()).fit(tol=1e-13)


@pytest.mark.parametrize(("count", "value"), [(600, 1e6), (600, 1e7), (600, 1e8), (1, 1e8), (1, 1e10)])
def test_first_rows_that_are_far_out_and_fitted_perfectly_change_nothing(count, value):
    x, y = np.r_[[value] * count, X], np.r_[[1] * count, YES]
    fit, expected = ooreg.glm("y ~ x", {"x": x, "y": y}, family="binomial"), logistic(X, YES)
    assert fit.converged
    close(fit.coef, expected.params, 1e-8)
    close(fit.se, expected.bse, 1e-7)


@pytest.mark.parametrize(("rows", "width"), [(ROWS, 1), (4000, 330)])
def test_first_rows_that_are_far_out_and_weigh_little(rows, width):
    x = np.c_[X[:rows], RANDOM.normal(size=(rows, width))]
    y, weights = X[:rows] + NOISE[:rows], np.ones(rows)
    x[:600, 0], weights[:600] = -999_999, 1e-11
    fit, (coef, se) = ooreg.lm_fit(x, y, weights=weights), least_squares(with_ones(x), y, weights)
    close(fit.coef, coef, 1e-10, 1e-12)
    close(fit.se, se, 1e-10)


def test_a_sparse_column_of_like_values_keeps_ten_digits():
    x, y = np.c_[np.where(X > 0, 19.9, 20.1), Z], X + Z + NOISE
    coef, se = least_squares(with_ones(x - [20, 0]), y)
    fit = ooreg.lm_fit(scipy.sparse.csr_array(x), y)
    close(fit.coef[1:], coef[1:], 1e-10)
    close(fit.se[1:], se[1:], 1e-10)


@pytest.mark.parametrize("solver", ["auto", "cg", "lbfgs"])
def test_separation_in_a_rare_column(solver):
    rare = np.zeros(ROWS)
    rare[np.flatnonzero(YES == 0)[:30]] = 1
    with pytest.warns(ooreg.SeparationWarning, match="'x2'"):
        assert not ooreg.glm_fit(np.c_[X, Z, rare], YES, family="binomial", solver=solver).converged


def test_separation_in_one_row_of_millions():
    y, rare = np.tile(YES, 8), np.zeros(8 * ROWS)
    rare[np.argmin(y)] = 1
    with pytest.warns(ooreg.SeparationWarning, match="'x0'"):
        assert not ooreg.glm_fit(rare, y, family="binomial").converged


def test_a_small_coefficient_beside_huge_counts():
    x = np.c_[X, np.arange(ROWS) < 6][:40_000]
    y = np.random.default_rng(1).poisson(np.exp(4 * x[:, 0] + 3))
    expected = sm.GLM(y, with_ones(x), sm.families.Poisson()).fit(tol=1e-13)
    close(ooreg.glm_fit(x, y, family="poisson", solver="lbfgs").coef, expected.params, 1e-7)


def test_newton_cg_follows_weights_that_heavy_tails_make_uneven():
    random = np.random.default_rng(0)
    x = scipy.sparse.random_array((20_000, 100), density=0.05, format="csr", rng=0)
    x.data = np.exp(3 * random.normal(size=x.nnz))
    y = 1.0 * (random.random(20_000) < expit(x @ random.normal(size=100)))
    fit = ooreg.glm_fit(x, y, family="binomial", solver="cg", ridge=1, vcov=None)
    coef = fit.coef.to_numpy()
    close((y - expit(with_ones(x) @ coef)) @ with_ones(x), np.r_[0, coef[1:]], 1e-6, 1e-7)
    assert fit.passes < 1000  # With its first scales throughout, it takes over 5,000.
