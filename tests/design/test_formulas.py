import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.design.syntax import parse_expression
from tests.support import LINE, chunks, close, is_line, least_squares, mixed, same_fit, with_ones

DATA = mixed(60)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ zz", "no column 'zz'. Did you mean 'z'"),
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ . - xx", "no column 'xx'"),
        ("x + z", "needs a response"),
        ("~ x", "needs a response"),
        ("y ~", "expected a term"),
        ("y ~ x +", "expected a term"),
        ("y ~ (x", "expected '\\)'"),
        ("y ~ x z", "back quotes"),
        ("y ~ `x", "never closed"),
        ("y ~ x ~ z", "expected an operator"),
        ("y ~ x^2", "use I"),
        ("y ~ 2 * x", "only numbers among terms"),
        ("y ~ x > 2", "inside I"),
        ("y ~ 0", "no columns"),
        ("y ~ I(1 < x < 3)", "chained"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ log(a)", "needs numbers, but a holds text"),
        ("y ~ log(poly(x, 2))", "several columns"),
        ("y ~ I(x == 'a')", "needs numbers"),
        ("a ~ x", "must be one column of numbers"),
        ("y ~ I(x - x.mean())", "depends on other rows"),
        ("y ~ lag(x)", "depends on other rows"),
        ("y ~ x.shift(1)", "depends on other rows"),
        ("y ~ I(x[0])", "cannot run code"),
        ("y ~ poly(t, 2)", "more distinct values"),
        ("y ~ poly(x, 2, row=True)", "unknown or repeated argument 'row'"),
        ("y ~ bs(x, df=2)", "df must be"),
        ("y ~ ns(x, knots=[100])", "strictly between"),
        ("y ~ scale(I(0 * x))", "all its values are the same"),
        ("y ~ C(a, baseline='s')", "not among its levels: 'p', 'q', 'r'"),
        ("y ~ C(a, levels=['p', 'q'])", "'r'.*not among its given levels"),
        ("y ~ x:offset(z)", "stands by itself"),
        ("y ~ x | a - 1", "Only factors"),
        ("y ~ cbind(x, z)", "binomial"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(ooreg.OoregError, match=message) as caught:
        ooreg.lm(formula, DATA)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').mkdir('{}')",
        "I(open('{}', 'w'))",
        'eval(\'open("{}", "w")\')',
        "{{open('{}', 'w')}}",
        "np.save('{}', x)",
    ],
)
def test_a_formula_cannot_run_code(term, tmp_path):
    with pytest.raises(ooreg.OoregError):
        ooreg.lm("y ~ " + term.format(tmp_path / "made"), DATA)
    assert not list(tmp_path.iterdir())


def test_dot_leaves_out_the_response_and_the_columns_of_options():
    fit = ooreg.lm("log(size) ~ . - z", DATA[["size", "x", "z", "w", "o", "t"]], weights="w", offset="o")
    assert list(fit.coef.index) == ["Intercept", "x", "t[T.True]"]


@pytest.mark.parametrize("name", ["Sepal.Length", "größe", "a b", "a-b", "1st", "True", "in", "a`b", "x:y", "log(x)"])
def test_any_column_name_can_be_used(name):
    data = LINE.rename(columns={"x": name})[[name, "y"]]
    is_line(ooreg.lm("y ~ .", data), name)
    is_line(ooreg.lm(f"y ~ `{name.replace('`', '``')}`", data), name)


def test_a_column_named_intercept_is_refused():
    with pytest.raises(ooreg.OoregError, match="named 'Intercept'"):
        ooreg.lm("y ~ Intercept", LINE.rename(columns={"x": "Intercept"}))


def test_integer_products_do_not_overflow():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(50_000, 70_000, (50, 3)), columns=["x", "z", "y"]).astype("int32")
    x, z, y = data.to_numpy(float).T
    close(ooreg.lm("y ~ x:z + I(x**2)", data).coef, least_squares(with_ones(np.c_[x**2, x * z]), y)[0])


def test_a_transform_learns_from_every_chunk():
    parts = [pd.DataFrame({"x": [1, np.nan], "y": [1.0, 2.0]}), pd.DataFrame({"x": [3, 8], "y": [2.0, 7.0]})]
    fit = ooreg.lm("y ~ center(x)", parts)
    assert (fit.nobs, fit.n_dropped) == (3, 1)
    close(fit.predict({"x": [4]}), fit.coef["Intercept"])
    close(fit.coef, least_squares(with_ones([-3, -1, 4]), np.array([1, 2, 7]))[0])


def test_transforms_within_transforms_take_a_pass_each():
    scaled = DATA.assign(x=((DATA.x - DATA.x.mean()) ** 2), a=DATA.z > DATA.z.mean())
    fit = ooreg.lm("y ~ poly(center(x)**2, 2) + C(center(z) > 0)", chunks(DATA, 3))
    close(fit.coef, ooreg.lm("y ~ poly(x, 2) + a", scaled).coef)
    assert fit.passes == 3


def test_transforms_keep_their_digits_far_from_zero():
    near = DATA.assign(x=np.round(DATA.x * 1024) / 1024)
    formula = "y ~ poly(x, 5) + scale(x):a"
    close(
        ooreg.lm(formula, chunks(near.assign(x=near.x + 2**31), 7)).predict(near.assign(x=near.x + 2**31)),
        ooreg.lm(formula, near).predict(near),
        1e-6,
    )
    close(
        ooreg.lm("y ~ poly(x, 5)", chunks(near.assign(x=near.x + 2**31), 7)).coef,
        ooreg.lm("y ~ poly(x, 5)", near).coef,
        1e-11,
    )


def test_frequency_weights_count_in_transforms_too():
    formula = "y ~ scale(x) + poly(z, 3) + ns(w, df=4) + a"
    data = DATA.assign(f=DATA.f - 1)
    same_fit(
        ooreg.lm(formula, chunks(data, 3), weights="f", weight_type="frequency"),
        ooreg.lm(formula, data.loc[data.index.repeat(data.f)]),
    )


def test_levels_are_sorted_by_value_unless_all_the_data_declares_one_order():
    declared = DATA.assign(a=pd.Categorical(DATA.a, ["unused", "r", "p", "q"]))
    assert list(ooreg.lm("y ~ a", chunks(declared, 3)).coef.index) == ["Intercept", "a[T.p]", "a[T.q]"]
    assert list(ooreg.lm("y ~ a", [declared, DATA]).coef.index) == ["Intercept", "a[T.q]", "a[T.r]"]
    numbers = ooreg.lm("y ~ C(i)", [DATA, DATA.astype({"i": float})])
    assert list(numbers.coef.index) == ["Intercept", "C(i)[T.9]", "C(i)[T.10]", "C(i)[T.11]"]


def test_levels_too_large_for_a_float_stay_apart():
    fit = ooreg.lm("y ~ C(i)", DATA.assign(i=DATA.i + 2**60))
    close(fit.coef, ooreg.lm("y ~ C(i)", DATA).coef)


def test_a_factor_with_one_level_warns():
    with pytest.warns(ooreg.OoregWarning, match="'g' has only one level"):
        is_line(ooreg.lm("y ~ x + g", LINE.assign(g="a")))


def test_an_undefined_value_is_dropped_with_a_warning():
    with pytest.warns(ooreg.OoregWarning, match=r"sqrt\(x - 1\) is undefined \(NaN\) in 1 row whose"):
        assert ooreg.lm("y ~ sqrt(x - 1)", LINE).n_dropped == 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "log(" * 5000 + "x" + ")" * 5000,
        "y ~ I(" + "-" * 5000 + "x)",
        "y ~ I(" + "x + " * 5000 + "x)",
        "y ~ " + "x + " * 300_000 + "x",
        "y ~ (" + " + ".join(f"x{n}" for n in range(60)) + ")^30",
        "y ~ " + " * ".join(f"x{n}" for n in range(60)),
        "y ~ poly(x, 1000000000)",
        "y ~ bs(x, df=1000000000)",
    ],
    ids=range(9),
)
def test_limits_are_refused_by_name(formula):
    with pytest.raises(ooreg.OoregError, match="limit"):
        ooreg.lm(formula, DATA)


LEAVES = st.sampled_from(["x", "z", "2", "0.5"])
ARITHMETIC = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/"]), inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
        st.builds("{} ** 2".format, LEAVES),
        st.builds("np.{}({})".format, st.sampled_from(["sin", "abs", "tanh"]), inner),
    ),
    max_leaves=8,
)


@settings(max_examples=50)
@given(ARITHMETIC)
def test_arithmetic_is_pythons_and_its_spelling_parses_back(text):
    node = parse_expression(text)
    assert parse_expression(node.text) == node
    with np.errstate(all="ignore"):
        names = {"x": DATA.x, "z": DATA.z, "np": np}
        expected = DATA.w + eval(text.replace("2", "np.float64(2)").replace("0.5", "np.float64(0.5)"), names)
    if np.isfinite(expected).all():
        close(ooreg.lm(f"w + ({text}) ~ 1", DATA).coef, expected.mean(), 1e-12, 1e-12 * np.abs(expected).max())


WORDS = [
    *("x", "z", "a", "t", "y", ".", "0", "1", "2", "'p'", "TRUE", "df=", "levels="),
    *("+", "-", "*", ":", "/", "**", "^", "(", ")", ",", "=", "==", ">", "&", "|", "!", "~", "`", "[", "]", "%in%"),
    *("I(", "C(", "log(", "poly(", "bs(", "ns(", "scale(", "offset(", "c("),
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=7), st.integers(0, 2))
@pytest.mark.filterwarnings("ignore::ooreg.OoregWarning")
def test_any_text_gives_a_fit_or_our_error(words, closers):
    try:
        fit = ooreg.lm("y ~ " + " ".join(words) + ")" * closers, DATA[["y", "x", "z", "a", "t"]])
    except ooreg.OoregError as error:
        assert str(error)
    else:
        close(np.nansum(fit.residuals(DATA) ** 2), fit.rss, 1e-8, 1e-12)
