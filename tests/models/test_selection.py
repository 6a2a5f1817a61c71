import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from tests.support import chunks, close, mixed, printed, same_fit, shared, with_ones

DATA = mixed(250)
FULL = "y ~ x * a + z * b + a:b + t + o + poly(w, 2)"


@pytest.fixture(params=["qr", "cholesky"])
def diabetes(request, tmp_path):
    ooreg.lm("Y ~ .", shared("classic/diabetes.csv"), solver=request.param).save(tmp_path / "model")
    return ooreg.load(tmp_path / "model")


def test_diabetes(diabetes):
    printed([diabetes.aic, diabetes.rss], "4795.984805", "1263983.156")
    printed([diabetes.step(criterion=name).trace.AIC[0] for name in ("aic", "bic")], "3539.643", "3584.648")
    for direction, criterion in itertools.product(("both", "backward", "forward"), ("aic", "bic")):
        chosen = diabetes.step(direction, criterion)
        assert set(chosen.coef.index[1:]) == {"sex", "bmi", "map", "tc", "ldl", "ltg"}
        printed(chosen.rss, "1271491")
    assert list(diabetes.step().trace.Step[1:]) == ["- age", "- hdl", "- glu", "- tch"]
    printed(diabetes.step().trace.AIC[1:], "3537.67", "3535.90", "3534.98", "3534.26")
    assert list(diabetes.step("forward").trace.Step[1:]) == [
        f"+ {name}" for name in ("bmi", "ltg", "map", "tc", "sex", "ldl")
    ]


def test_diabetes_subsets(diabetes):
    subsets = diabetes.best_subsets()
    printed(
        subsets.cp,
        "148.352561",
        "47.072229",
        "30.663634",
        "21.998461",
        "9.148045",
        "5.560162",
        "6.303221",
        "7.248522",
        "9.028080",
        "11.00000",
    )
    assert subsets.terms[5] == ("sex", "bmi", "map", "hdl", "ltg")
    same_fit(fit := subsets.fit(5), ooreg.lm("Y ~ sex + bmi + map + hdl + ltg", shared("classic/diabetes.csv")))
    close(subsets.loc[5, ["rss", "r2", "adj_r2", "aic", "bic"]], [fit.rss, fit.r2, fit.adj_r2, fit.aic, fit.bic])
    assert subsets.fit("cp").rank == 7


@pytest.mark.parametrize("terms", ["1", "x", "x:a", "0 + b + a", "poly(w, 2) + b:z + t", "x * a + z", "a:b"])
def test_a_submodel_is_the_fit_of_its_formula(terms, either_size):
    fit = ooreg.lm(FULL, chunks(DATA, 3), weights="w").submodel(f"y ~ {terms}")
    expected = ooreg.lm(f"y ~ {terms.replace('b:z', 'z:b')}", DATA, weights="w")
    same_fit(fit, expected)
    close(fit.predict(DATA[list(set("xzabtw") & set(terms)) or ["y"]]), expected.predict(DATA))


def test_a_submodel_keeps_the_rows_of_the_full_fit_and_may_be_spelled_briefly():
    data = DATA.assign(z=DATA.z.mask(DATA.o > 0))
    fit, expected = ooreg.lm("y ~ x + z + a", data), ooreg.lm("y ~ x + a", data.dropna())
    for spelling in ("y ~ x + a", ". - z", "~ . - z", ". ~ . - z", "x + a", ["x", "a"]):
        close(fit.submodel(spelling).coef, expected.coef)
    close(ooreg.lm("y ~ 0 + x + z", data).submodel(". - z").coef, ooreg.lm("y ~ 0 + x", data.dropna()).coef)
    matrix = ooreg.lm_fit(x := DATA[["x", "z", "w"]].to_numpy(), DATA.y).submodel("x0 + x2")
    close(matrix.predict(x), ooreg.lm("y ~ x + w", DATA).predict(DATA))


@pytest.mark.parametrize("formula", [FULL, "y ~ 0 + a + x + b", "y ~ x + I(2 * x) + a + C(a == 'q') + z"])
def test_anova_and_drop1(r, formula, either_size):
    call = f"""m <- lm({formula.replace("C(", "factor(")}, d, weights = w)
        list(as.matrix(anova(m)), as.matrix(drop1(m, test = 'F')))"""
    fit, expected = ooreg.lm(formula, DATA, weights="w"), r(call, d=DATA)
    close(fit.anova(), expected[0], 1e-8)
    close(fit.drop1(), expected[1], 1e-8, 1e-10)


def test_nested_f_test(r):
    large, small = ooreg.lm("y ~ poly(x, 2) + a * z", DATA), ooreg.lm("y ~ x + a", DATA)
    expected = r(
        "t <- anova(lm(y ~ x + a, d), lm(y ~ poly(x, 2) + a * z, d)); unlist(t[2, c(5, 3, 1, 6)], use.names = FALSE)",
        d=DATA,
    )
    close(large.f_test(small), expected)
    close(small.f_test(large), expected)
    close(large.f_test(". - a:z").pvalue, large.drop1().loc["a:z", "Pr(>F)"])
    for other, message in (
        (ooreg.lm("y ~ w", DATA), "nested"),
        (ooreg.lm("y ~ x", DATA[1:]), "same response, weights and rows"),
    ):
        with pytest.raises(ooreg.OoregError, match=message):
            large.f_test(other)


@pytest.mark.parametrize("direction", ["both", "backward", "forward"])
@pytest.mark.parametrize(
    ("criterion", "penalty", "lower"), [("aic", 2, "1"), ("bic", math.log(250), "o + b"), (0.7, 0.7, "1")]
)
def test_step_makes_rs_moves(r, direction, criterion, penalty, lower):
    formula = FULL + " + I(x + o)" * (direction == "backward")
    expected = r(
        f"""m <- step(lm({f"y ~ {lower}" if direction == "forward" else formula}, d),
                     list(lower = ~ {lower}, upper = {formula}),
                     direction = '{direction}', k = {penalty!r}, trace = 0)
        list(steps = I(as.character(m$anova$Step)), table = as.matrix(m$anova[-1]), fit = unname(fitted(m)))""",
        d=DATA,
    )
    chosen = ooreg.lm(formula, DATA).step(direction, criterion, lower=lower)
    assert [sorted(move) for move in chosen.trace.Step] == [sorted(move) for move in expected["steps"]]
    close(chosen.trace.iloc[:, 1:], expected["table"], 1e-8, 1e-9)
    close(chosen.predict(DATA), expected["fit"], 1e-8)


def test_selection_keeps_the_accuracy_of_the_factor():
    data = DATA.assign(**{f"p{power}": (DATA.z + 20) ** power for power in range(1, 6)})
    fit = ooreg.lm("y ~ p1 + p2 + p3 + p4 + p5", data)
    close(fit.anova()["Sum Sq"][:5], ooreg.lm("y ~ poly(z, 5)", data).coef[1:] ** 2, 1e-6)
    same_fit(fit.submodel(". - p5"), ooreg.lm("y ~ p1 + p2 + p3 + p4", data), 1e-8)


@pytest.mark.parametrize("span", ["span", "poly(span, 2, raw=True)"])
def test_a_small_difference_of_large_columns_stays_aliased(span):
    """The rounding of two timestamps is far more than that of the span between them."""
    data = DATA.assign(start=1.7e9 + 1e5 * DATA.x, span=DATA.z).assign(end=lambda d: d.start + d.span)
    fit = ooreg.lm(f"y ~ start + end + {span} + w", data)
    table, chosen = fit.anova(), fit.step("forward", 0, lower="start + end")
    assert (len(fit.aliased), table.Df.sum()) == (1, len(data) - 1)
    close(table["Sum Sq"].sum(), len(data) * data.y.var(ddof=0), 1e-7)
    assert chosen.trace["Resid. Df"].iloc[-1] == fit.df_resid


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 12), st.booleans(), st.integers(0, 2))
def test_best_subsets_are_those_of_brute_force(seed, width, intercept, forced):
    random = np.random.default_rng(seed)
    x = random.normal(size=(30, width)) @ (np.eye(width) + random.normal(size=(width, width)))
    y, include = x @ random.normal(size=width) / 9 + random.normal(size=30), list(range(width))[: min(forced, width)]
    most = int(random.integers(max(1, len(include)), width + 1))
    subsets = ooreg.lm_fit(x, y, intercept=intercept).best_subsets(most, [f"x{index}" for index in include])
    assert list(subsets.index) == list(range(max(1, len(include)), most + 1))

    def rss(columns):
        return np.linalg.lstsq(with_ones(x[:, columns])[:, int(not intercept) :], y)[1][0]

    for size in subsets.index:
        best = min((c for c in itertools.combinations(range(width), size) if set(include) <= set(c)), key=rss)
        assert subsets.terms[size] == tuple(f"x{index}" for index in best)
        close([subsets.rss[size], subsets.fit(size).rss], [rss(best)] * 2)


def test_a_subset_may_split_a_factor():
    fit = ooreg.lm("y ~ x + a + z + b", DATA).best_subsets(3).fit(3)
    assert list(fit.coef.index) == ["Intercept", "x", "a[T.q]", "z"]
    close(fit.predict(DATA), ooreg.lm("y ~ x + I(a == 'q') + z", DATA).predict(DATA))


def test_a_search_past_its_effort_points_to_step(monkeypatch):
    monkeypatch.setattr("ooreg.models.selection.subsets.MOST_EFFORT", 1)
    random = np.random.default_rng(0)
    with pytest.raises(ooreg.OoregError, match=r"limit.*step\(\)"):
        ooreg.lm_fit(random.normal(size=(100, 70)), random.normal(size=100)).best_subsets()


def test_a_submodel_of_a_robust_fit_has_no_classical_errors_in_their_place():
    fit = ooreg.lm("y ~ x + z", DATA, cluster="g").submodel("x")
    assert fit.se.isna().all()
    assert "robust ones need the rows" in fit.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.submodel("y ~ zz"), "Did you mean 'z'"),
        (lambda fit: fit.submodel("y ~ . - zz"), "not a term"),
        (lambda fit: fit.submodel("x ~ z"), "keeps the fit's response"),
        (lambda fit: fit.step(lower="x", upper="z"), "must nest"),
        (lambda fit: fit.step(criterion="cp"), "criterion must be"),
        (lambda fit: fit.best_subsets(include=["q"]), "no column or term"),
        (lambda _: ooreg.lm("y ~ x + I(2 * x)", DATA).best_subsets(), "aliased"),
        (lambda _: ooreg.lm("y ~ x", DATA, ridge=1).step(), "ridge"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call(ooreg.lm("y ~ x + z", DATA))
