"""Every formula gives R's columns, in R's order, and so R's numbers."""

import random

import formulaic
import numpy as np
import pytest

import ooreg
from tests.support import chunks, close, mixed

DATA, USED = mixed(), [*"yxzabito", "size"]
NEW = mixed(20, seed=1).assign(x=np.linspace(-6, 12, 20))  # Beyond the boundary knots too.
FITS = """library(splines); lapply(list({}), function(f) {{ m <- lm(f, d); s <- sqrt(diag(vcov(m)))
    list(coef = unname(coef(m)), se = unname(s), fit = unname(predict(m, new)), n = nobs(m)) }})"""

SAME = [
    *(
        "y ~ 1",
        "y ~ x + a",
        "y ~ a * b",
        "y ~ a:b",
        "y ~ a / b",
        "y ~ a / x",
        "y ~ x:a",
        "y ~ x * a * t",
        "y ~ b:a + a",
    ),
    *("y ~ (x + a + b)^2", "y ~ (x + z + a)^3 - x:z", "y ~ a + b %in% a", "y ~ (a + t) / x", "y ~ x:z + a:b + x:a"),
    *("y ~ 0 + a + b", "y ~ a * b - 1", "y ~ 0 + x + x:a", "y ~ -1 + a:b", "y ~ 0 + t", "y ~ x:t", "y ~ 0 + x:b + a"),
    *("y ~ log(z) + sqrt(z) + exp(x / 5)", "log(size) ~ abs(x) + log1p(z) + log(z, 2) : sin(x)", "y + x ~ z"),
    *(
        "y ~ I(x^2) + I(-x^3 + z %% 2) + I(z %/% 2)",
        "y ~ I(x > 2 & z <= 3 | !t)",
        "y ~ I(a == 'q') + I(b %in% c('k', 'n'))",
    ),
    *(
        "y ~ pmin(x, z) + ifelse(t, x, 2 * z) + floor(z) + round(x, 1)",
        "y ~ x + offset(2 * z) + offset(o)",
        "y ~ I(i %in% c(8, 11))",
    ),
    *(
        "y ~ scale(x) * a",
        "y ~ scale(x, center=FALSE) + scale(z, scale=FALSE)",
        "y ~ poly(x, 4) + poly(z, 2):a",
        "y ~ poly(x, 1)",
    ),
    *(
        "y ~ poly(x, 3, raw=TRUE) * poly(z, 2)",
        "y ~ factor(i) * x",
        "y ~ relevel(a, ref='r') * b",
        "y ~ factor(b, levels=c('n', 'k', 'm', 'l'))",
    ),
    *(
        "y ~ bs(x)",
        "y ~ bs(x, df=7) + a",
        "y ~ bs(z, df=5, degree=2):t",
        "y ~ 0 + bs(x, knots=c(2, 4), intercept=TRUE)",
        "y ~ bs(z, df=3, degree=1)",
    ),
    *(
        "y ~ ns(x, df=1)",
        "y ~ ns(x, df=2)",
        "y ~ ns(x, df=3)",
        "y ~ ns(log(z), df=6) * t",
        "y ~ 0 + ns(x, df=4, intercept=TRUE)",
    ),
    *("y ~ ns(x, knots=c(1, 3), Boundary.knots=c(0, 6))", "y ~ ns(x, df=4, Boundary.knots=c(0, 6))"),
]
SPELLED = {
    "y ~ (x + a + b)**2": "y ~ (x + a + b)^2",
    "y ~ np.log(z) + I(x**2) + I((x > 1) and not t)": "y ~ log(z) + I(x^2) + I(x > 1 & !t)",
    "y ~ C(i) + C(a, Treatment('q'))": "y ~ factor(i) + relevel(a, 'q')",
    "y ~ C(b, contr.treatment(base='m'))": "y ~ relevel(b, 'm')",
    "y ~ C(i, baseline=10)": "y ~ relevel(factor(i), '10')",
    "y ~ C(a, levels=['r', 'p', 'q'])": "y ~ factor(a, c('r', 'p', 'q'))",
    "y ~ center(x) + center(z):a": "y ~ scale(x, scale=FALSE) + scale(z, scale=FALSE):a",
}


def in_r(r, formulas, data=DATA):
    return r(FITS.format(", ".join(formulas)), d=data[USED], new=NEW[USED])


@pytest.fixture(scope="module")
def answers(r):
    return dict(zip([*SAME, *SPELLED], in_r(r, [*SAME, *SPELLED.values()]), strict=True))


def check(formula, expected, data=DATA):
    fit = ooreg.lm(formula, chunks(data[USED], 2), memory="40MB")
    close(fit.coef, expected["coef"], 1e-8, 1e-11)
    close(fit.se, expected["se"], 1e-8)
    close(fit.predict(NEW), expected["fit"], 1e-8, 1e-10)
    assert fit.nobs == expected["n"]


@pytest.mark.parametrize("formula", [*SAME, *SPELLED])
def test_formula(answers, formula, either_size):
    check(formula, answers[formula])


def test_any_terms_are_coded_and_aliased_as_in_r(r):
    choose, formulas = random.Random(0), []
    for _ in range(40):
        terms = [choose.sample("xzabt", choose.randint(1, 3)) for _ in range(choose.randint(1, 4))]
        # R orders the variables within a term by their first appearance, and ooreg as written.
        order = list(dict.fromkeys(name for term in terms for name in term))
        written = (":".join(sorted(term, key=order.index)) for term in terms)
        formulas.append(f"y ~ {choose.randint(0, 1)} + " + " + ".join(written))
    for formula, expected in zip(formulas, in_r(r, formulas), strict=True):
        check(formula, expected)


def test_transforms_see_rows_that_other_columns_lose(r):
    data = DATA.assign(y=DATA.y.mask(DATA.x > 5), z=DATA.z.mask(DATA.w > 2.5), a=DATA.a.mask(DATA.o > 0.05))
    formula = "y ~ scale(z) + bs(x, df=5) + a + I(z > 2 | t)"
    check(formula, *in_r(r, [formula], data), data)


@pytest.mark.parametrize("lost", ["p", "q"])
def test_a_level_left_without_rows_goes(r, lost, either_size):
    data = DATA.assign(y=DATA.y.mask(DATA.a == lost))
    expected = r("unname(coef(lm(y ~ a * x + b, d)))", d=data)
    fit = ooreg.lm("y ~ a * x + b", chunks(data, 3))
    close(fit.coef, expected)
    with pytest.raises(ooreg.OoregError, match=f"level '{lost}'"):
        fit.predict(DATA)


def test_an_empty_cell_is_aliased(r, either_size):
    data = DATA[~((DATA.a == "q") & (DATA.b == "m")) & ~((DATA.a == "p") & (DATA.b == "n"))]
    close(ooreg.lm("y ~ a * b + x", data).coef, r("unname(coef(lm(y ~ a * b + x, d)))", d=data))


@pytest.mark.parametrize(
    "terms",
    [
        "x + a + C(i) + x:a + a * b",
        "0 + a + np.log(z) + I(x**2/1e3) + scale(x)",
        "poly(x,2) + poly(z,2,raw=True) + bs(x,df=4)",
        "C(a, Treatment(reference=\"q\")) + C(b, levels=['n','k','l','m']) + `odd name` + log(`odd name`)",
    ],
)
def test_names_are_formulaics(terms):
    data = DATA.assign(**{"odd name": DATA.w})
    assert list(ooreg.lm(f"y ~ {terms}", data).coef.index) == list(formulaic.model_matrix(terms, data).columns)
