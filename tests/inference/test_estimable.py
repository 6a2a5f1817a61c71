"""What a fit cannot know is never given silently: predictions, limits, nesting, and errors on the edge of a range."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import YES_NO, YES_NO_COEF, close, mixed

CELLS = pd.DataFrame({"y": [1, 3, 9, 11, 4, 6], "g": list("aaaabb"), "h": list("uuvvuu")})
DATA = mixed(200)


@pytest.mark.parametrize("model", [ooreg.lm, ooreg.glm])
def test_a_cell_without_rows_is_predicted_with_a_warning(model, either_size, tmp_path):
    model("y ~ g * h", CELLS).save(tmp_path / "fit")
    fit, new = ooreg.load(tmp_path / "fit"), pd.DataFrame({"g": list("bab"), "h": list("vvv")})
    close(fit.predict(CELLS), [2, 2, 10, 10, 5, 5])
    with pytest.warns(ooreg.OoregWarning, match="not estimable in 4 rows") as caught:
        close(fit.predict([new, new], "confidence").fit, [13, 10, 13] * 2)
    assert len(caught) == 1
    with pytest.warns(ooreg.OoregWarning, match="not estimable in 2 rows"):
        fit.predict(dd.from_pandas(new, 1)).compute(scheduler="sync")


@pytest.mark.parametrize("type_", ["float64", "float32"])
@pytest.mark.parametrize("term", ["total", "constant", "area", "time"])
def test_only_rows_that_break_a_dependency_are_counted(term, type_, either_size):
    rows = DATA.assign(constant=7.0, area=DATA.b < "m", time=1.7e9 + 3600.0 * DATA.i).astype({"x": type_, "z": type_})
    rows["total"] = rows.x / 3 + rows.z
    fit = ooreg.lm(f"y ~ x + z + b + i + {term}", rows)
    assert len(fit.aliased) == 1
    assert fit.predict(rows).notna().all()
    rows.loc[:2, term] = ~rows.area[:3] if term == "area" else rows[term][:3] + 1
    with pytest.warns(ooreg.OoregWarning, match="in 3 rows"):
        fit.predict(rows)


def test_a_prediction_with_a_finite_limit_gets_it(either_size):
    logistic, new = ooreg.glm("y ~ x", YES_NO, family="binomial"), pd.DataFrame({"x": [-np.inf, 0, np.inf]})
    close(logistic.predict(new), [0, 1 / (1 + np.exp(-YES_NO_COEF[0])), 1], 1e-8)
    rates = ooreg.glm("count ~ x + offset(log(z))", DATA, family="poisson")
    close(rates.predict(pd.DataFrame({"x": [1.0], "z": [0.0]}), "confidence"), [0, 0, 0])
    with pytest.raises(ooreg.OoregError, match="'x' has the infinite value -inf"):
        ooreg.lm("y ~ x", YES_NO).predict(new)


@pytest.mark.parametrize(
    ("small", "large"),
    [("x + I(x^2)", "poly(x, 3)"), ("poly(z, 2)", "bs(z, df=5)"), ("log(i) + x", "C(i) * x"), ("x", "x:a + z")],
)
def test_nested_fits_are_tested_without_a_warning(r, small, large):
    expected = r(f"library(splines); C <- factor; anova(lm(y ~ {small}, d), lm(y ~ {large}, d))$F[2]", d=DATA)
    close(ooreg.lm(f"y ~ {large}", DATA).f_test(ooreg.lm(f"y ~ {small}", DATA)).statistic, expected)


def test_nesting_is_not_taken_from_names():
    large = ooreg.lm("y ~ x + z + a", DATA)
    with pytest.warns(ooreg.OoregWarning, match="holds only if"):
        large.f_test(ooreg.lm("y ~ log(z)", DATA))
    with pytest.raises(ooreg.OoregError, match="nested"):
        large.f_test(ooreg.lm("y ~ x", DATA.assign(x=DATA.w)))
    whole = ooreg.lm_fit(DATA[["x", "z"]].to_numpy(), DATA.y)
    close(whole.f_test(ooreg.lm_fit(DATA[["z"]].to_numpy(), DATA.y)).statistic, whole.tvalues["x0"] ** 2)
    with pytest.warns(ooreg.OoregWarning, match="holds only if"):
        whole.f_test(ooreg.lm_fit(DATA[["w"]].to_numpy(), DATA.y))


@pytest.mark.filterwarnings("ignore::ooreg.ConvergenceWarning")
@pytest.mark.parametrize("family", ["tweedie(1.5)", "poisson"])
def test_an_optimum_on_the_edge_of_the_range_is_reported(family):
    """Its information is as large as the solver went near, so repeated and weighted rows would give other errors."""
    rows = pd.DataFrame({"x": range(8), "y": [0, 0, 0, 1, 4, 3, 9, 8], "f": [1, 2] * 4})
    for data, options in (
        (rows.loc[rows.index.repeat(rows.f)], {}),
        (rows, {"weights": "f", "weight_type": "frequency"}),
    ):
        with pytest.warns(ooreg.AccuracyWarning, match="edge"):
            fit = ooreg.glm("y ~ x", data, family=family, link="identity", **options)
        assert abs(fit.coef["Intercept"]) < 1e-6
        assert "edge" in str(fit.summary())
