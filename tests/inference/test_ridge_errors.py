"""A ridge's standard errors and degrees of freedom where columns are collinear, against 60 digits."""

import mpmath
import numpy as np
import pytest
import scipy.sparse

import ooreg
from tests.support import close, with_ones

RANDOM = np.random.default_rng(0)
PARTS, Y = RANDOM.integers(10**5, 10**6, (200, 2)).astype(float), RANDOM.normal(size=200)
DESIGNS = {
    "a sum": np.c_[PARTS, PARTS.sum(axis=1), RANDOM.normal(size=200)],
    "a multiple": np.c_[PARTS[:, 0] % 2, 10**4 * (PARTS[:, 0] % 2)],
    "every level": np.c_[np.eye(4)[np.arange(200) % 4], PARTS[:, 0]],
}


def exact(x, ridge):
    """The standard errors for a unit dispersion, and the residual degrees of freedom."""
    with mpmath.workdps(60):
        design = mpmath.matrix(with_ones(x).tolist())
        gram = design.T * design
        inverse = (gram + mpmath.diag([0] + [ridge] * x.shape[1])) ** -1
        hat, covariance = (np.array(m.tolist(), float) for m in (inverse * gram, inverse * gram * inverse))
    return np.sqrt(np.diag(covariance)), len(x) - np.trace(hat)


@pytest.mark.parametrize("ridge", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("design", DESIGNS)
def test_collinear_columns(design, container, ridge, either_size):
    errors, left = exact(DESIGNS[design], ridge)
    fit = ooreg.lm_fit(container(DESIGNS[design]), Y, ridge=ridge)
    close(fit.se / fit.sigma, errors, 1e-6)
    close(fit.df_resid, left, 1e-8)


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"vcov": "HC1"}, {"family": "binomial"}], ids=str)
def test_a_constant_column_has_no_slope_and_no_test(container, options, either_size):
    x, model = DESIGNS["a sum"][:, 3:], ooreg.glm_fit if "family" in options else ooreg.lm_fit
    fit, without = (model(container(own), Y > 0, ridge=1, **options) for own in (np.c_[x, np.full(200, 0.1)], x))
    close(fit.tidy()[:2], without.tidy())
    assert (fit.coef.x1, fit.se.x1) == (0, 0)
    assert np.isnan([fit.tvalues.x1, fit.pvalues.x1]).all()


def test_a_glm_and_a_sandwich_are_those_of_the_independent_columns():
    """Columns x and 3 x under a ridge act as the one column sqrt(10) x, whose coefficient they share."""
    x, yes, shares = PARTS[:, :1], Y > 0, np.array([1, 10**-0.5, 3 * 10**-0.5])
    for vcov in ("classical", "HC1"):
        both, one = (
            ooreg.glm_fit(columns, yes, family="binomial", ridge=1, vcov=vcov) for columns in (x * [1, 3], x * 10**0.5)
        )
        close(both.se, one.se.to_numpy()[[0, 1, 1]] * shares, 1e-6)


def test_a_gram_matrix_that_cannot_resolve_them_says_so():
    x = np.c_[PARTS[:, 0], PARTS[:, 0] + 0.1 * Y[::-1]]
    with pytest.warns(ooreg.AccuracyWarning, match="Use solver='qr', or raise the ridge"):
        ooreg.lm_fit(x, Y, ridge=1e5, solver="cholesky")
    fit = ooreg.lm_fit(x, Y, ridge=1e5, solver="qr")
    close(fit.se / fit.sigma, exact(x, 1e5)[0], 1e-7)
