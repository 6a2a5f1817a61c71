"""What R users type in a formula gives R's columns, from a frame and from files."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import D, chunks, close, mixed, same_fit, same_model

DATA = mixed()
DATA = DATA.assign(
    m=DATA.x.mask(DATA.w > 2.5),
    c=DATA.a.mask(DATA.o > 0.05),
    day=pd.Timestamp("2023-12-20") + pd.to_timedelta(np.arange(300) * 7 % 90, "D"),
    at=pd.Timestamp("2024-03-08", tz="America/New_York") + pd.to_timedelta(np.arange(300) * 23, "min"),
)
IN_R = """library(splines); suppressMessages(library(lubridate)); d$day <- as.Date(d$day)
    d$at <- with_tz(ymd_hms(as.character(d$at)), 'America/New_York'); before <- Sys.getenv('TZ')
    Sys.setenv(TZ = 'America/New_York')
    out <- lapply(c({}), function(f) unname(coef(lm(as.formula(f), d)))); Sys.setenv(TZ = before); out"""

TERMS = [
    "sin(2 * pi * x / 12) + I(t == T) + pmin(z, Inf)",
    "is.na(m) + ifelse(is.na(m), 0, m) + (!is.na(c))",
    "ifelse(x > 6, NA, x) + qlogis(z / 6)",
    "cut(x, c(-Inf, 0.5, 1.5, Inf)) * t",
    "cut(x, 4) + cut(z, 1:5, right=FALSE) + cut(i, seq(8, 11, by=1.5), include.lowest=TRUE, labels=c('lo', 'hi'))",
    "cut(x, quantile(x, 0:3 / 3), include.lowest=TRUE) + cut(z, 3, labels=FALSE) + cut(w, 3, ordered_result=TRUE)",
    "relevel(cut(z, c(0, 2, 3, 5)), '(2,3]') + as.integer(cut(x, c(-99, -98, 0, 3, 99)))",
    "I(i %in% 9:10) + I(g %in% c(1:3, 7)) + I(h %in% 4) + factor(f, levels=3:1)",
    "interaction(a, b) + I(factor(h) %in% c('1', '4')) + factor(i, levels=c('11', '8', '9', '10'))",
    "interaction(relevel(a, 'r'), t, i > 9, lex.order=TRUE, sep='_') + x",
    "ordered(b) + as.factor(i) + as.ordered(a):x + factor(f, ordered=TRUE)",
    "as.numeric(a) + as.integer(factor(g)) + as.integer(x) + poly(as.integer(relevel(b, 'm')), 2)",
    "as.numeric(as.character(factor(i))) + as.character(n + 5)",
    "factor(f, labels=c('one', 'two', 'many')) + factor(b, c('n', 'm', 'l', 'k'), c('u', 'v', 'v', 'w'))",
    "C(a, base=2) + C(b, contr.treatment, base=3)",
    "poly(x, z, degree=2) + polym(w, o, n, degree=2, raw=TRUE):t",
    "splines::ns(x, 3) + stats::poly(z, 2) + base::log(w)",
    "(x > 1) * (a == 'q') + (z < 2 | t) + (x + z)",
    "ifelse(x > 1, 'hi', 'lo') + ifelse(t, as.character(b), ifelse(z > 4, NA, 'none'))",
    "I(ordered(b, levels=c('n', 'k', 'm', 'l')) >= 'm') + I(as.character(a) < 'q')",
    "I(day >= '2024-01-03') + I('2024-02-01' > day) + (day == as.Date('2024-01-10')) + x",
    "I(as.Date(day) - as.Date('2024-01-01'))",
    "year(day) + factor(month(day)) + factor(wday(day)) + mday(day) + isoweek(day) + wday(day, week_start=1):x",
]
ZONED = "hour(at) + minute(at) + yday(at) + I(at < '2024-03-10 03:30:00') + I(at >= '2024-03-12')"


@pytest.fixture(scope="module")
def expected(r):
    formulas = ", ".join(f'"y ~ {terms}"' for terms in (*TERMS, ZONED))
    return dict(zip((*TERMS, ZONED), r(IN_R.format(formulas), d=DATA), strict=True))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("language")
    DATA.to_parquet(folder / "parts", partition_cols=["f"], index=False)
    DATA.to_csv(folder / "all.csv", index=False)
    return folder


@pytest.mark.filterwarnings("ignore:.*is undefined")
@pytest.mark.parametrize("terms", [*TERMS, ZONED])
def test_as_in_r(expected, files, terms, tmp_path):
    fit = ooreg.lm(f"y ~ {terms}", chunks(DATA, 3))
    close(fit.coef, expected[terms], 1e-7, 1e-10)
    fit.save(tmp_path / "m.ooreg")
    same_model(ooreg.load(tmp_path / "m.ooreg"), fit, DATA, 1e-14)
    for source in ["parts"] if terms == ZONED else ["parts", "all.csv"]:
        same_fit(ooreg.lm(f"y ~ {terms}", files / source), fit, 1e-7)
    if terms != ZONED:
        close(fit.predict(files / "all.csv"), fit.predict(DATA), 1e-9, 1e-12)
    same_fit(fit.submodel("."), fit, 1e-7)


@pytest.mark.parametrize(
    ("terms", "coef"),
    [
        ("sin(2 * pi * x / 12)", [4.015828567, 3.625492093]),
        ("is.na(m)", [6, -1]),
        ("cut(x, c(-1, 0.5, 1.5, 5))", [5, -1.5, 3.5]),
        ("(x > 1)", [4.25, 4.25]),
        ("ifelse(x > 1, 'hi', 'lo')", [8.5, -4.25]),
        ("I(t >= '2024-01-03')", [2, 5.5]),
        ("I(k %in% 1:2)", [5, 1]),
        ("I(k == 2)", [3.5, 6.5]),
    ],
)
def test_the_published_answers(terms, coef):
    data = D.assign(m=[None, 1, None, 1, 1, 1], t=pd.date_range("2024-01-01", periods=6), k=pd.Categorical(D.k))
    close(ooreg.lm(f"y ~ {terms}", data).coef, coef)


def test_random_formulas_span_rs_model_matrix_column_by_column(r):
    """A response that is a known sum of R's columns gives back that sum's weights only if the columns are R's."""
    choose = random.Random(0)
    pool = [
        ["x", "poly(x, 2)", "cut(x, c(-Inf, 3, Inf))", "I(x > 2)", "scale(x)"],
        ["log(z)", "ns(z, 2)", "cut(z, 2)", "ifelse(z > 3, 'hi', 'lo')", "poly(z, w, degree=1)"],
        *([name, f"ordered({name})", *(f"C({name}, contr.{k})" for k in ("sum", "helmert", "SAS"))] for name in "ab"),
        ["t", "interaction(t, f > 1)", "as.integer(factor(i))", "C(factor(t), contr.sum)"],
    ]
    formulas = []
    for _ in range(80):
        names = [choose.choice(options) for options in choose.sample(pool, 3)]
        terms = [choose.sample(names, choose.choice([1, 1, 2, 2, 3])) for _ in range(choose.randint(1, 4))]
        order = list(dict.fromkeys(name for term in terms for name in term))  # R's order within a term.
        joined = (choose.choice(":*/").join(sorted(term, key=order.index)) for term in terms)
        formulas.append(choose.choice(["1", "1", "0"]) + " + " + " + ".join(joined))
    data = DATA[~((DATA.a == "p") & (DATA.b == "l"))].drop(columns=["m", "c", "day", "at"])
    code = """library(splines); lapply(c({}), function(f) {{
        x <- model.matrix(as.formula(f), d); y <- drop(x %*% cos(seq_len(ncol(x))))
        list(y = unname(y), coef = unname(lm.fit(x, y)$coefficients)) }})"""
    refusals = []
    for terms, known in zip(formulas, r(code.format(", ".join(f'"~ {f}"' for f in formulas)), d=data), strict=True):
        try:
            fit = ooreg.lm(f"y ~ {terms}", data.assign(y=known["y"]))
        except ooreg.OoregError as error:
            refusals.append(str(error))
        else:
            np.testing.assert_allclose(fit.coef, known["coef"], 1e-6, 1e-6, err_msg=terms)
    assert len(refusals) < 8
    assert all("lacks its margin" in refusal for refusal in refusals)


@pytest.mark.parametrize(
    "call",
    [
        "cut(x, c(-Inf, -0, 1.5, Inf))",
        "cut(x, c(-10, 2, Inf), right=FALSE, include.lowest=TRUE)",
        "cut(x * 1e4, 5)",
        "cut(x / 1e6, 3, dig.lab=5)",
        "cut(z + 1000, 1001:1005, include.lowest=TRUE)",
        "cut(0 * x, 3)",
        "interaction(a, i)",
    ],
)
def test_labels_are_rs(r, call):
    labels = r(f"I(levels(factor(with(d, {call}))))", d=DATA[["x", "z", "a", "i"]])
    names = ooreg.lm(f"y ~ 0 + {call}", DATA).coef.index
    assert [name[len(name) - len(label) - 1 : -1] for name, label in zip(names, labels, strict=True)] == labels


def test_round_is_rs_and_np_round_is_numpys(r):
    x = np.r_[np.arange(-2005, 2005, 5) / 1000, np.arange(-95, 300, 10), 1e6 + np.arange(50) / 200, 1e300, 1e-300]
    digits = [0, 1, 2, -1, 1.6, 12, 400]
    expected = r(f"lapply(c({', '.join(map(str, digits))}), function(n) round(d$x, n))", d=pd.DataFrame({"x": x}))

    def values(call):
        return ooreg.lm(f"y ~ 0 + offset({call})", D.assign(x=0)).predict({"x": x})

    for count, known in zip(digits, expected, strict=True):
        close(values(f"round(x, {count})"), known, 1e-15)
    close(values("np.round(x, 1)"), np.round(x, 1), 0)


def test_a_saved_model_keeps_the_rounding_that_it_was_fitted_with(tmp_path):
    x = np.arange(40) / 20
    old = ooreg.load(Path(__file__).parents[1] / "fixtures" / "rounded-0.3.0.ooreg")
    close(old.predict({"x": x}), np.polyval(np.polyfit(x.round(1), np.sin(x), 1), x.round(1)))
    ooreg.lm("y ~ 0 + offset(round(x, digits=1))", {"x": x, "y": x}).save(tmp_path / "new")
    close(ooreg.load(tmp_path / "new").predict({"x": [0.15]}), [0.1])


def test_arithmetic_that_r_would_do_after_in_warns(tmp_path):
    for call in (
        lambda: ooreg.lm("y ~ I(x * k %in% c(1, 2))", D),
        lambda: ooreg.lm("y ~ I(k %in% 0:1 + 1)", D),
        lambda: ooreg.lm("y ~ x", D, subset="(k) + 1 %in% 2:3"),
    ):
        with pytest.warns(ooreg.OoregWarning, match="Add brackets") as caught:
            call()
        assert len(caught) == 1
    for condition in ("(k + 1) %in% 2:3", "k %in% (0:1 + 1)", "k + 1 in [2, 3]", "k %% 3 %in% 1:2", "-k %in% -1:-2"):
        close(ooreg.lm(f"y ~ I({condition})", D).submodel(".").coef, [5, 1])
        ooreg.lm("y ~ 1", D, subset=condition).save(tmp_path / "m.ooreg")
        close(ooreg.load(tmp_path / "m.ooreg").update(D).coef, 6)


@pytest.mark.parametrize("text", ["a\tb", "a\nb", "a\xa0b", "a\u2003b", "a\\tb", "a'\"b"])
def test_quoted_text_may_have_escapes(text):
    close(ooreg.lm(f"y ~ I(g == {text!r})", D.assign(g=D.g.replace("b", text))).coef, [3.5, 6.5])


def test_a_column_wins_over_a_constant(tmp_path):
    assert list(ooreg.lm("y ~ I(pi * x)", D).coef.index) == ["Intercept", "I(pi * x)"]
    close(ooreg.lm("y ~ I(pi * x)", D.assign(pi=D.k)).coef, ooreg.lm("y ~ k:x", D).coef)
    close(ooreg.lm("y ~ I(T * x)", D.assign(T=D.k)).coef, ooreg.lm("y ~ k:x", D).coef)
    D.assign(PI=D.k).to_csv(tmp_path / "d.csv", index=False)
    fit = ooreg.lm("y ~ k + I(pi * x)", tmp_path / "d.csv", weights="k + pi")
    same_fit(fit, ooreg.lm("y ~ k + I(pi * x)", D.assign(pi=np.pi), weights="k + pi"))
    close(fit.predict(D.assign(pi=0)), fit.predict(D))
    assert len(fit.submodel(". - I(pi * x)").coef) == 2


def test_a_model_of_an_offset_alone(r, either_size):
    code = """a <- lm(y ~ 0 + offset(o), d); b <- glm(count ~ offset(log(z)) - 1, poisson, d)
        c(deviance(a), AIC(a), df.residual(a), deviance(b), b$null.deviance, AIC(b))"""
    linear, counts = (
        ooreg.lm("y ~ 0 + offset(o)", DATA),
        ooreg.glm("count ~ offset(log(z)) - 1", DATA, family="poisson"),
    )
    figures = [linear.rss, linear.aic, linear.df_resid, counts.deviance, counts.null_deviance, counts.aic]
    close(figures, r(code, d=DATA[["y", "o", "count", "z"]]))
    close(counts.predict(DATA), DATA.z)
    assert linear.coef.empty
    close(ooreg.lm("y ~ x + offset(o)", DATA).submodel("0").rss, linear.rss)
    assert all("offset" in fit.summary() for fit in (linear, counts))


def test_codes_and_comparisons_follow_a_declared_order(tmp_path):
    data = D.assign(g=pd.Categorical(D.g, ["c", "unused", "a", "b"], ordered=True), k=pd.Categorical(10 * D.k))
    data.to_parquet(tmp_path / "d.parquet", row_group_size=2)
    for source in (data, tmp_path / "d.parquet"):
        for term, values in {
            "as.integer(g)": [3, 3, 4, 4, 1, 1],
            "as.integer(factor(g))": [2, 2, 3, 3, 1, 1],
            "I(g >= 'a')": [1, 1, 1, 1, 0, 0],
            "I(k > 15)": [0, 0, 1, 1, 1, 1],
            "as.numeric(as.character(k))": 10 * D.k,
        }.items():
            close(ooreg.lm(f"y ~ {term}", source).coef, np.polyfit(values, D.y, 1)[::-1])
        close(ooreg.lm("y ~ 1", source, subset="g <= 'a'").coef, 3.5)
    with pytest.warns(ooreg.OoregWarning, match="positions of the levels"):
        close(ooreg.lm("y ~ as.numeric(k)", data).coef, np.polyfit(D.k, D.y, 1)[::-1])


def test_codes_wait_for_levels_that_come_late_in_large_files(tmp_path):
    data = pd.DataFrame({"g": np.repeat(list("dbca"), 6000), "y": np.random.default_rng(0).normal(size=24_000)})
    data.assign(x=data.y.shift(1, fill_value=0)).to_parquet(tmp_path / "d.parquet", row_group_size=3000)
    for terms in ("g + as.integer(g):x", "g + C(center(x) > 0)", "g + cut(x, c(-9, 0, 9))"):
        same_fit(*(ooreg.lm(f"y ~ {terms}", s) for s in (tmp_path / "d.parquet", pd.read_parquet(tmp_path))))


def test_pooling_keeps_codes_or_refuses():
    late = (DATA.b == "k") | ((DATA.a == "q") & (DATA.b == "m"))
    formula = "y ~ interaction(a, b) + as.integer(a):x + cut(z, 0:5)"
    whole, first = ooreg.lm(formula, DATA), ooreg.lm(formula, DATA[~late])
    same_fit(first.update(DATA[late]), whole)
    same_fit(ooreg.merge([ooreg.lm(formula, DATA[late]), first]), whole)
    first = ooreg.lm("y ~ as.integer(b)", DATA[~late])
    for call in (lambda: first.update(DATA), lambda: ooreg.merge([first, ooreg.lm(first.formula, DATA)])):
        with pytest.raises(ooreg.OoregError, match="positions of levels"):
            call()
    with pytest.raises(ooreg.OoregError, match="no code for 'k'"):
        first.predict(DATA)
    with pytest.raises(ooreg.OoregError, match="list of breaks"):
        ooreg.lm("y ~ cut(x, 3)", DATA).update(DATA)


def test_a_curve_holds_dates_at_their_typical_value():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib.figure import Figure

    from ooreg import plot

    data = DATA.assign(day=DATA.day.mask(DATA.t, pd.Timestamp("2024-02-10")))
    fit = ooreg.lm("y ~ poly(x, 2, raw=T) + C(month(day)) + (day == '2024-02-10')", data)
    x, y = plot.curve(fit, data, ax=Figure().subplots()).lines[0].get_data()
    close(y, fit.predict(pd.DataFrame({"x": x, "day": pd.Timestamp("2024-02-10")})))


def test_times_are_compared_to_the_nanosecond():
    data = D.assign(t=pd.Timestamp("2024-01-03 10:00", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(6) - 2, "ns"))
    for written in ("'2024-01-03 10:00'", "'2024-01-03T01:00Z'", "as.POSIXct('2024/1/3 01:00:00', tz='UTC')"):
        close(ooreg.lm(f"y ~ I(t >= {written})", data).coef, [2, 5.5])
    close(ooreg.lm("y ~ I(t > '2024-01-03 09:59:59.999999999' & t < '9999-12-31')", data).coef, [2, 5.5])
    days = D.assign(t=pd.date_range("2024-01-01", periods=6).astype(str))
    close(ooreg.lm("y ~ I(day(t) > 2)", days).coef, [2, 5.5])
    close(ooreg.lm("y ~ I(!as.Date(t) %in% as.Date(c('2024-01-01', '2024-01-02')))", days).coef, [2, 5.5])


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "bs(x, df=4)", "ns(x, df=3)"])
def test_an_infinity_under_a_transform_matters_only_where_its_row_counts(term):
    data = pd.concat([DATA, DATA[:1].assign(x=np.inf, w=0.0)])
    same_fit(ooreg.lm(f"y ~ {term}", data, weights="w"), ooreg.lm(f"y ~ {term}", DATA, weights="w"))
    with pytest.raises(ooreg.OoregError, match="infinite value"):
        ooreg.lm(f"y ~ {term}", data)


@pytest.mark.parametrize("base", [2**53, 2**63, 10**24])
def test_long_ids_in_text_keep_their_digits(tmp_path, base, either_size, monkeypatch):
    monkeypatch.setattr("ooreg.sources.csv.table._SAMPLE_CELLS", 100)  # The long ones come after the sample.
    ids = [index + base * (index >= 2000) for index in range(2040)]
    (tmp_path / "d.csv").write_text("id,y\n" + "".join(f"{id_},{id_ % 10 + 5}\n" for id_ in ids) + ",1\n-999,1\n")
    fit = ooreg.lm("y ~ I(id % 10)", tmp_path / "d.csv", na_values=["-999.0"])
    close([*fit.coef, fit.rss, fit.n_dropped], [5, 1, 0, 2], atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("cut(x, c(1, 1, 2))", "different numbers"),
        ("cut(x, 1)", "number of breaks"),
        ("cut(x, 3, labels=c('a', 'b'))", "2 labels for 3 intervals"),
        ("cut(x, quantile(z))", "quantiles of what is cut"),
        ("cut(day, 'month')", "C\\(month\\(t\\)\\)"),
        ("factor(a, labels=c('u', 'v'))", "2 labels for 3 levels"),
        ("factor(a, c('p', 'q'), c('u', 'r'))", "value 'r'.*given levels"),
        ("interaction(factor(a, c('p', 'q')), b)", "given levels"),
        ("as.integer(interaction(a, b))", "drop=TRUE"),
        ("C(a:b)", "interaction\\(a, b\\)"),
        ("I(x %in% 1:1e9)", "limit"),
        ("I(x %in% z)", "written out"),
        ("I(a + 1)", "as.integer\\(a\\)"),
        ("ifelse(t, 'a', 1)", "mixes text"),
        ("I(day > '2024-02-30')", "not a date"),
        ("I(day > as.Date('soon'))", "not a date"),
        ("I(at - as.Date('2024-01-01'))", "mixes dates"),
        ("I(at > as.Date('2024-01-01') + 5)", "mixes dates"),
        ("I(x > scale(2))", "uses no column"),
        ("year(x)", "dates or timestamps"),
        ("year(a)", "where dates such as"),
        ("I(ordered(a, c('p', 'q', 'r')) > 's')", "both sides"),
        ("!t", "in brackets"),
        ("d$x", "name alone"),
        ("C(a, , 1)", "left empty"),
        ("x + Error(b)", "cluster="),
        ("fitted(m)", "as a column"),
        ("paste(a, b)", "interaction"),
        ("pi", "uses no column"),
    ],
)
def test_a_refusal_has_a_remedy(terms, message):
    with pytest.raises(ooreg.OoregError, match=message):
        ooreg.lm(f"y ~ {terms}", DATA)
