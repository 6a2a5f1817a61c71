import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ooreg
from tests.support import close, least_squares, mixed, with_ones

X = scipy.sparse.random_array((3000, 200), density=0.03, format="csr", rng=0)
Y = X @ np.cos(np.arange(200)) + np.random.default_rng(0).normal(size=3000) + 5


@pytest.mark.parametrize("solver", ["cg", "mm"])
def test_stopping_does_not_depend_on_units(solver, either_size):
    units = 10.0 ** np.random.default_rng(1).integers(-9, 9, 200)
    plain, scaled = (ooreg.lm_fit(x, Y, solver=solver, vcov=None) for x in (X, X * units))
    close(plain.coef, least_squares(with_ones(X), Y)[0], 0, 1e-7)
    close(scaled.coef * np.append(1, units), plain.coef, 0, 1e-7)
    assert plain.converged
    assert solver == "mm" or abs(len(plain.history) - len(scaled.history)) <= 1
    assert (np.diff(plain.history.objective) <= 0).all()


@pytest.mark.parametrize("solver", ["cg", "mm"])
@pytest.mark.parametrize("vcov", ["classical", None])
def test_a_solve_that_is_cut_off_says_so(solver, vcov):
    x = np.vander(np.linspace(0, 1, 12), 8, increasing=True)
    with pytest.warns(ooreg.ConvergenceWarning, match="2 steps"):
        fit = ooreg.lm_fit(x, np.sin(np.arange(12)), intercept=False, solver=solver, max_iter=2, vcov=vcov)
    assert not fit.converged
    assert "did not converge" in fit.summary()


@pytest.mark.parametrize("rows", [3000, 120])
def test_cg_on_a_singular_design_gives_the_least_scaled_norm(rows):
    x = scipy.sparse.hstack([X, 3 * X[:, :5], scipy.sparse.csr_array((3000, 2))], format="csr")[:rows]
    fit = ooreg.lm_fit(x, Y[:rows], solver="cg", vcov=None)
    centred = x.toarray() - x.toarray().mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    assert fit.aliased == [f"x{index}" for index in np.flatnonzero(norms == 0)]
    close(
        fit.coef[1:].dropna(),
        np.linalg.lstsq(centred[:, norms > 0] / norms[norms > 0], Y[:rows] - Y[:rows].mean())[0] / norms[norms > 0],
        0,
        1e-6,
    )
    assert "least norm" in fit.summary(width=500)


def test_cg_on_a_formula():
    data = mixed()
    close(
        ooreg.lm("y ~ a * x + C(g)", data, solver="cg", vcov=None, weights="w").coef,
        ooreg.lm("y ~ a * x + C(g)", data, weights="w").coef,
        1e-7,
    )


def test_too_wide_is_refused_or_iterative_before_any_large_allocation():
    x, y = scipy.sparse.random_array((3, 50_000), density=0.01, format="csr", rng=0), np.array([1.0, 2.0, 4.0])
    ooreg.lm_fit(x, y, vcov=None)
    tracemalloc.start()
    with pytest.raises(ooreg.OoregError, match="50,001 columns.*vcov=None"):
        ooreg.lm_fit(x, y)
    with pytest.raises(ooreg.OoregError, match="solver='auto' or 'cg'"):
        ooreg.lm_fit(x, y, solver="qr", vcov=None)
    fit = ooreg.lm_fit(x, y, vcov=None, ridge=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    centred = x.toarray() - x.toarray().mean(axis=0)
    close(fit.coef[1:], centred.T @ np.linalg.solve(centred @ centred.T + np.eye(3), y - y.mean()), 0, 1e-9)
    assert fit.solver == "cg"
    assert peak < 30e6
    assert fit.se.isna().all()


def test_a_factor_too_wide_suggests_absorbing_it():
    with pytest.raises(ooreg.OoregError, match=r"2,001 columns.*after '\|'"):
        ooreg.lm("y ~ C(id)", mixed(2000).assign(id=range(2000)), memory="10MB")


def chain(width):
    """Differences of neighbours and a few anchors: CG needs thousands of steps, and the factor is tiny."""
    differences = scipy.sparse.diags_array([np.ones(width), -np.ones(width - 1)], offsets=[0, 1]).tocsr()
    x = scipy.sparse.vstack([differences, 2 * differences], format="csr")[
        :, np.random.default_rng(0).permutation(width)
    ]
    return x, np.random.default_rng(0).normal(size=2 * width)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "lu"])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_sparse_gram_matrix_is_factorised_sparsely(solver, intercept):
    x, y = chain(3000)
    fit = ooreg.lm_fit(x, y, solver=solver, vcov=None, intercept=intercept, memory="20MB")
    x = scipy.sparse.hstack([np.ones((len(y), 1)), x], format="csr") if intercept else x
    close(fit.coef, scipy.sparse.linalg.spsolve((x.T @ x).tocsc(), x.T @ y), 0, 1e-6)
    assert fit.solver == solver.replace("auto", "cholesky")
    assert fit.converged


def test_a_sparse_factorisation_refuses_collinearity_and_too_much_fill():
    x, y = chain(3000)
    with pytest.raises(ooreg.OoregError, match="collinear.*solver='cg'"):
        ooreg.lm_fit(scipy.sparse.hstack([x, x[:, :1]]), y, solver="cholesky", vcov=None, memory="20MB")
    tangled = scipy.sparse.random_array((6000, 3000), density=0.001, format="csr", rng=0)
    with pytest.raises(ooreg.OoregError, match="sparse factor.*solver='cg'"):
        ooreg.lm_fit(tangled, y, solver="cholesky", vcov=None, ridge=1, memory="20MB")


def test_auto_prefers_cg_when_it_is_cheaper_and_errors_are_not_wanted():
    x = scipy.sparse.random_array((20_000, 1800), density=0.005, format="csr", rng=0)
    y = np.random.default_rng(0).normal(size=20_000)
    iterative, direct = ooreg.lm_fit(x, y, vcov=None), ooreg.lm_fit(x, y)
    assert (iterative.solver, direct.solver) == ("cg", "cholesky")
    close(iterative.coef, direct.coef, 0, 1e-9)


@pytest.mark.parametrize("memory", ["1GB", "300kB"])
def test_a_slow_source_is_read_once_however_many_steps(memory):
    calls = []

    def blocks():
        calls.append(1)
        return ((X[start : start + 500], Y[start : start + 500]) for start in range(0, 3000, 500))

    fit = ooreg.lm_fit(blocks, solver="cg", vcov=None, memory=memory)
    close(fit.coef, least_squares(with_ones(X), Y)[0], 0, 1e-8)
    assert len(calls) == 1 < fit.passes


def test_a_sparse_timestamp_is_not_taken_for_a_constant():
    x = scipy.sparse.hstack([X, np.full((3000, 1), 0.1), 1.7e9 + Y[:, None]], format="csr")
    for model in (ooreg.lm_fit, ooreg.glm_fit):
        with pytest.raises(ooreg.OoregError, match="'x201' varies too little"):
            model(x, Y**2, solver="cg", vcov=None)
        assert model(x[:, :-1], Y, solver="cg", vcov=None).aliased == ["x200"]


def test_a_refusal_names_the_factor_that_makes_the_design_wide():
    rows = {"y": np.arange(9000.0), "x": np.arange(9000) % 7, "id": np.arange(9000).astype(str)}
    with pytest.raises(ooreg.OoregError, match="'id' takes 9,000 of the columns"):
        ooreg.lm("y ~ .", rows)


@pytest.mark.parametrize("intercept", [True, False])
def test_many_unnamed_columns_are_numbered_like_a_few(intercept):
    fit = ooreg.lm_fit(scipy.sparse.eye_array(6000), np.arange(6000), intercept=intercept, ridge=1, vcov=None)
    assert list(fit.coef.index) == ["Intercept"] * intercept + [f"x{index}" for index in range(6000)]
    assert fit.coef.index.name is None
