"""Per-row options as expressions and as arrays, and `cbind` as a binomial response."""

import numpy as np
import pytest

import ooreg
from ooreg.errors import DataError, FormulaError, OptionError
from tests.support import D, chunks, close, mixed, printed, same_fit

DATA = mixed()
DATA.loc[::31, "w"] = np.nan


def test_against_r(r, tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["i"])
    expected = r(
        """tidy <- function(fit, v = vcov(fit)) list(coef(fit), sqrt(diag(v)), AIC(fit))
        fit <- function(...) eval(substitute(glm(..., data = d, control = list(epsilon = 1e-14))))
        plain <- lm(y ~ x, d)
        list(tidy(lm(y ~ x + z, d, weights = 1 / w^2, offset = 2 * o)),
             tidy(fit(count ~ x, poisson, offset = log(i))),
             tidy(fit(cbind(wins, n - wins) ~ x + a, binomial, weights = f)),
             tidy(fit(cbind(wins, 2 * n - wins) ~ x, binomial)),
             tidy(plain, sandwich::vcovCL(plain, d$g %/% 2)),
             tidy(plain, sandwich::vcovCL(plain, d[c("g", "h")])),
             tidy(plain, sandwich::vcovCL(plain, interaction(d$a, d$h, drop = TRUE))))""",
        d=DATA,
    )
    for data in (DATA, tmp_path):
        fits = [
            ooreg.lm("y ~ x + z", data, weights="1 / w^2", offset="2 * o"),
            ooreg.glm("count ~ x", data, family="poisson", offset="log(i)"),
            ooreg.glm("cbind(wins, n - wins) ~ x + a", data, family="binomial", weights="~f"),
            ooreg.glm("wins ~ x", data, family="binomial", trials="2 * n"),
            *(ooreg.lm("y ~ x", data, cluster=text) for text in ("g %/% 2", "~ g + h", "a:h")),
        ]
        for fit, (coef, se, aic) in zip(fits, expected, strict=True):
            close([*fit.coef, *fit.se, fit.aic], [*coef, *se, aic], 1e-7)


def test_successes_and_failures():
    data = D[["x"]].assign(s=[1, 1, 2, 2, 3, 4], f=[4, 4, 3, 3, 2, 1])
    fit = ooreg.glm("cbind(s, f) ~ .", data, family="binomial")
    printed(fit.coef, "-0.9538565695", "0.5088162293")
    assert "trials" not in fit.summary()
    close(fit.residuals(data, type="response"), data.s / 5 - fit.predict(data[["x"]]))
    for formula, options, message in (
        ("cbind(s, f, x) ~ 1", {}, "successes, failures"),
        ("cbind(s, f) ~ x", {"trials": "f"}, "does not go with trials"),
        ("cbind(s, f - 2) ~ x", {}, "between 0 and its number of trials"),
        ("cbind(s, f) ~ x", {"family": "poisson"}, "cbind"),
    ):
        with pytest.raises(ooreg.OoregError, match=message):
            ooreg.glm(formula, data, **{"family": "binomial", **options})


def test_a_column_of_that_name_wins_and_only_it_leaves_the_dot():
    data = DATA[["y", "x", "z"]].assign(**{"1 / z": DATA.f})
    same_fit(ooreg.lm("y ~ .", data, weights="1 / z"), ooreg.lm("y ~ x + z", DATA, weights="f"))
    same_fit(ooreg.lm("y ~ .", data[["y", "x", "z"]], weights="1/z"), ooreg.lm("y ~ x + z", DATA, weights=1 / DATA.z))


def test_arrays_with_a_frame_in_memory():
    arrays = {"weights": DATA.w, "offset": DATA.o.to_numpy(), "trials": list(DATA.n)}
    expected = ooreg.glm("wins ~ x", DATA, family="binomial", weights="w", offset="o", trials="n", cluster=["g", "b"])
    for data, cluster in ((DATA, DATA[["g", "b"]]), (chunks(DATA, 3), ["g", DATA.b])):
        fit = ooreg.glm("wins ~ x", data, family="binomial", cluster=cluster, **arrays)
        same_fit(fit, expected)
    close(fit.residuals(DATA, **arrays), expected.residuals(DATA))
    close(fit.predict(DATA[["x"]], offset=DATA.o), expected.predict(DATA))
    with pytest.raises(OptionError, match="pass offset="):
        fit.predict(DATA)
    same_fit(ooreg.lm("y ~ x", DATA, cluster=list(DATA.b)), ooreg.lm("y ~ x", DATA, cluster="b"))
    first, second = chunks(DATA, 2)
    pooled = ooreg.lm("y ~ x", first, weights=first.w).update(second, weights=second.w)
    same_fit(pooled, ooreg.lm("y ~ x", DATA, weights="w"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "1 / ww"}, FormulaError, "no column 'ww'"),
        ({"weights": "my weights"}, FormulaError, "no column 'my weights'"),
        ({"weights": "1 / a"}, FormulaError, "needs numbers"),
        ({"weights": 2}, OptionError, "weights must"),
        ({"weights": np.ones(3)}, DataError, "300 rows, but weights has 3"),
        ({"cluster": "g * h"}, OptionError, "unclear"),
        ({"cluster": "g + h + a"}, OptionError, "one column or two"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        ooreg.lm("y ~ x", DATA, **options)
