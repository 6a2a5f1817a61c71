import numpy as np
import pytest
import scipy.sparse

import ooreg
from tests.support import LINE, chunks, close, mixed, printed, same_fit, with_ones

SOLVERS = ["auto", "cholesky", "lu", "qr", "cg", "mm"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_precision_weights(solver, container, either_size):
    fit = ooreg.lm_fit(container(LINE[["x"]].to_numpy()), LINE.y, weights=LINE.w, solver=solver)
    close([*fit.coef, *fit.se], [1.113861386, 0.900990099, 0.768244421, 0.233409411], 3e-9)


def test_frequency_weights(either_size):
    fit = ooreg.lm("y ~ x", LINE, weights="w", weight_type="frequency")
    assert (fit.nobs, fit.df_resid) == (12, 10)
    printed(fit.se, "0.485880434", "0.147621073")
    printed(ooreg.lm("y ~ x", LINE, weights="w", weight_type="frequency", vcov="HC0").se, "0.425946864", "0.102307091")


@pytest.mark.parametrize(
    "options", [{}, {"vcov": "HC1"}, {"vcov": "HC3"}, {"cluster": "g"}, {"cluster": ["g", "h"]}, {"ridge": 2}]
)
@pytest.mark.parametrize(
    ("response", "family"), [("y", None), ("yes", "binomial"), ("size", "gamma"), ("count", "poisson")]
)
def test_frequency_weights_are_repeated_rows(options, response, family):
    data = mixed(150).assign(f=lambda d: d.f - 1)
    model, options = (ooreg.glm, {**options, "family": family}) if family else (ooreg.lm, options)
    repeated = data.loc[data.index.repeat(data.f)]
    fit, expected = (
        model(f"{response} ~ x + a", data, weights="f", weight_type="frequency", **options),
        model(f"{response} ~ x + a", repeated, **options),
    )
    same_fit(fit, expected)
    close(fit.bic, expected.bic)
    assert fit.summary(data).splitlines()[4:6] == expected.summary(repeated).splitlines()[4:6]


def test_no_intercept(either_size):
    fit = ooreg.lm("y ~ x - 1", LINE)
    printed([*fit.coef, fit.r2], "1.23636364", "0.923876124")


def test_rows_of_weight_zero_do_not_count(r):
    data = mixed().assign(w=lambda d: d.w * (d.z > 2))
    fit = ooreg.lm("y ~ x + a", data, weights="w")
    expected = r(
        "m <- lm(y ~ x + a, d, weights = w); unname(c(coef(m), sigma(m), AIC(m), BIC(m), nobs(m), df.residual(m)))",
        d=data,
    )
    close([*fit.coef, fit.sigma, fit.aic, fit.bic, fit.nobs, fit.df_resid], expected)
    assert fit.n_dropped == 0


def test_an_offset_is_taken_from_the_response():
    data = mixed()
    fit = ooreg.lm("y ~ x + offset(o)", data, offset="z")
    same_fit(fit, expected := ooreg.lm("I(y - o - z) ~ x", data))
    close(fit.r2, expected.r2)
    close(fit.predict(data), expected.predict(data) + data.o + data.z)
    matrix = ooreg.lm_fit(data[["x"]], data.y, offset=data.o + data.z)
    close(matrix.predict(data[["x"]], offset=data.o + data.z), fit.predict(data))
    with pytest.raises(ooreg.OoregError, match="offset is needed"):
        matrix.predict(data[["x"]])


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_intercept_is_never_penalised(solver, either_size):
    fit, moved = (ooreg.lm("y ~ x", LINE.assign(y=LINE.y + shift), ridge=3, solver=solver) for shift in (0, 1000))
    close(fit.coef, [3.5 - 2.5 * 15.5 / 20.5, 15.5 / 20.5])
    close(moved.coef - fit.coef, [1000, 0], 0, 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_and_its_inference(solver, intercept, either_size):
    data = mixed(40)
    columns = np.c_[data.x, data.z, data.x + data.z, np.zeros(40)]
    x, w, y = with_ones(columns) if intercept else columns, data.w.to_numpy(), data.y.to_numpy()
    gram = x.T * w @ x
    inverse = np.linalg.inv(gram + np.diag([0] * intercept + [5.0] * 4))
    coef, left = inverse @ x.T @ (w * y), 40 - np.trace(inverse @ gram)
    rss = w @ (y - x @ coef) ** 2
    fit = ooreg.lm_fit(
        lambda: [(columns[p.index], p.y, p.w) for p in chunks(data, 3)], ridge=5, solver=solver, intercept=intercept
    )
    close(fit.coef, coef, 1e-7, 1e-12)
    close([fit.rss, fit.df_resid, fit.r2], [rss, left, 1 - rss / (w @ (y - intercept * (w @ y) / w.sum()) ** 2)], 1e-8)
    close(fit.vcov, inverse @ gram @ inverse * rss / left, 1e-8, 1e-14)
