"""Published fits, to the digits at which R prints them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import ooreg
from tests.support import close, printed, shared

LINEAR = ["auto", "cholesky", "lu", "qr", "cg", "mm"]


def test_cats(either_size):
    fit = ooreg.lm("Hwt ~ Bwt + Sex", shared("classic/cats.csv"))
    assert list(fit.coef.index) == ["Intercept", "Bwt", "Sex[T.M]"]
    printed(fit.coef, "-0.41495263", "4.07576892", "-0.08209684")
    printed(np.diag(fit.vcov), "0.52900070", "0.08690026", "0.09244480")
    printed([fit.sigma, fit.df_resid, fit.r2, fit.adj_r2, fit.fstat], "1.457138", "141", "0.6468", "0.6418", "129.1")
    assert "-3.5833 -0.9700 -0.0948  1.0432  5.1016" in fit.summary(shared("classic/cats.csv"))


def test_auto(either_size):
    path = shared("classic/auto.csv")
    printed(ooreg.lm("mpg ~ horsepower", path).coef, "39.9358610", "-0.1578447")
    printed(ooreg.lm("mpg ~ poly(horsepower, 2, raw=True)", path).coef, "56.900099702", "-0.466189630", "0.001230536")


def test_bone(either_size):
    males = pd.read_csv(shared("classic/bone.csv")).query("gender == 'male'")

    def fit(terms):
        return ooreg.lm(f"I(100*spnbmd) ~ {terms}", males, memory="1.2MB")

    printed(fit("age").coef, "11.736684", "-0.483386")
    printed(fit("age + I(age**2) + I(age^3)").coef, "-101.330749", "19.916369", "-1.174610", "0.021697")
    printed([fit("bs(age, df=6)").rss, fit("ns(age, df=4)").rss], "3731.46682", "3809.07664")


@pytest.mark.parametrize("solver", LINEAR)
@pytest.mark.parametrize("vcov", ["classical", None])
def test_airq_and_advertising_with_every_solver(solver, vcov):
    fit = ooreg.lm("airq ~ .", shared("classic/airq.csv"), solver=solver, vcov=vcov)
    printed([fit.rss, fit.r2], "14058.45374", "0.3829221")
    assert fit.converged
    assert fit.solver == ("qr" if solver == "auto" else solver)
    fit = ooreg.lm("Sales ~ scale(TV)", shared("classic/advertising.csv"), solver=solver, vcov=vcov)
    printed(fit.coef, "14.0225", "4.08122196")


@pytest.mark.parametrize("solver", [*LINEAR, "lbfgs", "gd"])
def test_wdbc_with_every_solver(solver):
    frame = pd.read_csv(shared("classic/wdbc.csv"))
    formula = "I(diagnosis == 'M') ~ " + " + ".join(f"scale({name})" for name in frame.columns[1:])
    fit = ooreg.glm(formula, frame, family="binomial", solver=solver)
    expected = [0.48701675, -7.22185053, 1.65475615, -1.73763027, 14.00484560, 1.07495329, -0.07723455, 0.67512313]
    close(
        fit.coef, [*expected, 2.59287426, 0.44625631, -0.48248420], 0, 3e-7 if solver in ("mm", "gd", "lbfgs") else 1e-8
    )
    close(fit.se[:2], [0.56432009, 13.0949458], 2e-8)
    printed([fit.deviance, fit.null_deviance, fit.aic], "146.130418", "751.440005", "168.130418")
    assert fit.converged
    assert (np.diff(fit.history.objective) <= 1e-12).all()


@pytest.fixture(scope="module")
def flight_files(flights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    flights.to_parquet(folder, partition_cols=["month"])
    return folder


def test_linear_flights(flight_files):
    fit = ooreg.lm("arr_delay ~ dep_delay + distance + carrier + origin + C(month)", flight_files)
    assert (fit.nobs, fit.n_dropped, len(fit.coef), fit.solver, fit.passes) == (327_346, 9_430, 31, "cholesky", 1)
    printed(
        [fit.coef["Intercept"], fit.coef["dep_delay"], fit.se["dep_delay"]],
        "-5.750780397",
        "1.015910814",
        "7.770631743e-4",
    )
    printed([fit.sigma, fit.r2], "17.56088607", "0.8452127398")
    assert list(fit.coef.index[-3:]) == ["C(month)[T.10]", "C(month)[T.11]", "C(month)[T.12]"]


def test_logistic_flights(flight_files):
    fit = ooreg.glm("arr_delay > 15 ~ dep_delay + distance + carrier + origin", flight_files, family="binomial")
    printed([fit.coef["dep_delay"], fit.deviance], "0.1089838902", "179371.11")
    close(fit.se["dep_delay"], 4.531645811e-4, 1e-7)


def test_absorbed_flights(flight_files):
    fit = ooreg.lm("arr_delay ~ dep_delay | dest + carrier + month", flight_files)
    printed([*fit.coef, *fit.se], "1.0158345064", "0.0007750198")
    assert fit.df_resid == 327_215


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cholesky", "lu", "qr", "cg"])
@pytest.mark.parametrize(
    ("name", "norm"), [("illc1033", "0.7521578687"), ("illc1850", "1.2781393459"), ("well1850", "1.2781393464")]
)
def test_surveying_problems(name, norm, solver, recwarn):
    matrix, response = shared(f"sparse/{name}.mtx"), shared(f"sparse/{name}_b.mtx")
    fit = ooreg.lm_fit(matrix, response, intercept=False, solver=solver, vcov=None)
    x, y = scipy.io.mmread(matrix).toarray(), scipy.io.mmread(response).ravel()
    printed(np.linalg.norm(y - x @ fit.coef.to_numpy()), norm)
    close(fit.coef, np.linalg.lstsq(x, y)[0], 0, 1e-7 * fit.coef.abs().max())
    assert fit.converged
    if (
        solver in ("cholesky", "lu") and name == "illc1033"
    ):  # Its RSS is 1e-8 of the total, which the Gram matrix cannot show.
        assert all(warning.category is ooreg.AccuracyWarning for warning in recwarn)
    else:
        close(np.sqrt(fit.rss), float(norm), 1e-6 if solver in ("cholesky", "lu") else 1e-10)
