import re

import dask.dataframe as dd
import mpmath
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse

import ooreg
from ooreg.design import derivatives
from ooreg.design.evaluate import Evaluator
from ooreg.design.syntax import column, parse_expression
from ooreg.families.links import LINKS
from ooreg.inference.level_nodes import nodes_for
from ooreg.sources.base import Batch, Column, Kind
from tests.support import chunks, close, mixed

DATA = mixed(400)

# Richardson's differences of R's own model matrix; the gradient in the coefficients is by the complex step in eta.
IN_R = """
library(splines)
effects <- function(m, v, rows = d, V = vcov(m), w = rep(1, nrow(rows))) {
    inverse <- switch(family(m)$link, identity = identity, log = exp, logit = function(e) 1 / (1 + exp(-e)),
                      inverse = function(e) 1 / e, cloglog = function(e) 1 - exp(-exp(e)))
    at <- function(value) {
        rows[[v]] <- value
        frame <- model.frame(t <- delete.response(terms(m)), rows, xlev = m$xlevels)
        X <- model.matrix(t, frame, m$contrasts); o <- if (is.null(o <- model.offset(frame))) 0 else o
        eta <- drop(X %*% coef(m)) + o
        unname(c(sum(w * inverse(eta)), colSums(w * Im(inverse(eta + 1e-30i)) / 1e-30 * X))) / sum(w)
    }
    x <- d[[v]]
    found <- if (is.double(x)) {
        x <- rows[[v]]; h <- 2^-11
        list((8 * (at(x + h) - at(x - h)) - at(x + 2 * h) + at(x - 2 * h)) / (12 * h))
    } else {
        levels <- sort(unique(x))
        baseline <- at(levels[1])
        lapply(seq_along(levels)[-1], function(l) at(levels[l]) - baseline)
    }
    t(sapply(found, function(f) c(f[1], sqrt(drop(f[-1] %*% V %*% f[-1])))))
}
all_of <- function(m, names, ...) do.call(rbind, lapply(names, effects, m = m, ...))
tight <- function(...) glm(..., method = function(..., start) {
    m <- glm.fit(...); for (step in 1:15) m <- glm.fit(..., start = m$coefficients); m
})
"""
MODELS = {
    "linear": ("y ~ poly(x, 3) * a + log(z):t + ns(w, 3) + factor(i) + scale(z)", None, None),
    "logit": ("yes ~ x * z + a * b + I(x^2):t + bs(w, 4)", "binomial", "logit"),
    "many levels": ("I(w > 1.75) ~ x + factor(g) + a", "binomial", "logit"),
    "cloglog": ("yes ~ poly(x, z, degree = 2) + factor(h)", "binomial", "cloglog"),
    "offsets": ("count ~ x * a + b + sqrt(z) + offset(log(z) + 0.1 * t) + t", "poisson", "log"),
    "indirect": ("count ~ a + I(x * (a == 'q')) + ifelse(t, z, 0) + t + I(i^2):x + factor(i)", "poisson", "log"),
    "indirect linear": ("y ~ b + I(z * (b == 'l')) + I(x * t) + offset(0.1 * x * t)", None, None),
    "contrasts": ("size ~ C(a, contr.sum) * poly(x, 2, raw = TRUE) + b - 1", "Gamma", "inverse"),
}


def fitted(formula, family=None, link=None, **options):
    if family is None:
        return ooreg.lm(formula, DATA, **options)
    return ooreg.glm(formula, DATA, family=family, link=link, **options)


def agree(table, expected, rtol=2e-8):
    close(table[["estimate", "se"]], expected, rtol, 1e-11)


@pytest.mark.parametrize("name", MODELS)
def test_effects_and_errors_are_rs_finite_differences(r, name):
    formula, family, link = MODELS[name]
    table = fitted(formula, family, link).margins(chunks(DATA, 3))
    model = f"lm({formula}, d)" if family is None else f"tight({formula}, {family}('{link}'), d)"
    names = table.index.unique("variable")
    assert set(names) == set(DATA) & set(re.findall(r"\w+", formula.partition("~")[2]))
    agree(table, r(f"{IN_R}\nall_of({model}, strsplit('{' '.join(names)}', ' ')[[1]])", d=DATA))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_they_are_statsmodels(link):
    model = getattr(smf, link)("yes ~ x + z + t", DATA).fit(disp=0, tol=1e-14, cov_type="HC0")
    fit = fitted("yes ~ x + z + t", "binomial", link, vcov="HC0")
    model._results.cov_params_default = fit.vcov.loc[
        model.params.index, model.params.index
    ].to_numpy()  # R's information
    theirs, ours = model.get_margeff(dummy=True).summary_frame(), fit.margins(DATA, ["t", "x", "z"])
    assert ours.index.tolist() == [("t", "True"), ("x", ""), ("z", "")]
    close(ours.drop(columns="nobs"), theirs, 1e-8)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_fit_to_a_matrix(form):
    x = DATA[["x", "z", "t"]].to_numpy(float)
    theirs = sm.Poisson(DATA["count"], sm.add_constant(x)).fit(disp=0, tol=1e-14).get_margeff()
    fit = ooreg.glm_fit(form(x), DATA["count"], family="poisson")
    agree(fit.margins(form(x)), np.column_stack([theirs.margeff, theirs.margeff_se]))


def test_groups_settings_weights_and_clusters(r, tmp_path, cluster):
    formula = "yes ~ x * a + ns(z, 2) * t + b"
    fit = fitted(formula, "binomial", weights="f", weight_type="frequency", cluster="g")
    expected = r(
        f"""{IN_R}
        d <- d[rep(seq_len(nrow(d)), d$f), ]; m <- tight({formula}, binomial, d); V <- sandwich::vcovCL(m, d$g)
        cells <- expand.grid(z = c(2, 3.5), t = c(FALSE, TRUE), i = 8:11)
        parts <- lapply(seq_len(nrow(cells)), function(n) {{
            rows <- d[d$i == cells$i[n] & d$t == cells$t[n], ]; rows$z <- cells$z[n]
            all_of(m, c("x", "z", "a", "b"), rows = rows, V = V)
        }})
        do.call(rbind, lapply(1:7, function(n) t(sapply(parts, function(part) part[n, ]))))""",
        d=DATA,
    )
    DATA.drop(columns="z").to_csv(tmp_path / "rows.csv", index=False)
    for rows, options in (
        (iter(chunks(DATA, 4)), {}),
        (tmp_path / "rows.csv", {"client": cluster}),
        (dd.from_pandas(DATA.sort_values("i", ascending=False, ignore_index=True), 3), {}),
    ):
        table = fit.margins(rows, ["x", "z", "a", "b"], by=["i", "t"], at={"z": [2, 3.5]}, **options)
        agree(table, expected)
    assert table.index.names == ["variable", "level", "i", "t", "z"]
    assert table.nobs.iloc[:16:2].tolist() == DATA.groupby(["i", "t"]).f.sum().tolist()


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit", "log"])
def test_a_few_nodes_stand_for_many_levels(link):
    shifts = np.append(np.random.default_rng(0).normal(0, 0.5, 1000), [-18, 17, 17])
    nodes, weights = nodes_for(link, shifts)
    assert len(nodes) < 100
    for eta in np.linspace(-3, 3, 13):
        for function in (LINKS[link].mean, LINKS[link].slope):
            with np.errstate(over="ignore"):
                close(weights @ function(eta + nodes), function(eta + shifts), 1e-12, 1e-14)


def test_many_levels_in_small_chunks_are_the_mean_differences_of_predictions(monkeypatch):
    monkeypatch.setattr("ooreg.inference.group_sums._CHUNK_CELLS", 999)
    monkeypatch.setattr("ooreg.inference.delta_method._CHUNK_CELLS", 999)
    frame = mixed(8000).assign(k=lambda d: d.g * 3 + d.f)
    for formula in ("yes ~ x + C(k)", "yes ~ x * C(k)"):
        fit, rows = ooreg.glm(formula, frame, family="binomial"), frame[:300]
        every = rows.merge(pd.DataFrame({"to": range(1, 76)}), "cross").assign(k=lambda d: d.to)
        means = fit.predict(every).groupby([every.to, every.a]).mean().unstack()
        close(fit.margins(rows, "k", by="a").estimate, (means - means.iloc[0])[1:], 1e-11, 1e-14)


IN_MPMATH = vars(mpmath) | {
    "exp2": lambda x: 2**x,
    "log2": lambda x: mpmath.log(x, 2),
    "square": lambda x: x * x,
    "abs": abs,
    "qlogis": lambda x: mpmath.log(x / (1 - x)),
    "plogis": lambda x: 1 / (1 + mpmath.exp(-x)),
    "qnorm": lambda x: mpmath.sqrt(2) * mpmath.erfinv(2 * x - 1),
    "pnorm": mpmath.ncdf,
    "lgamma": mpmath.loggamma,
    "pmax": max,
    "pmin": min,
    "clip": lambda x, low, high: min(max(x, low), high),
}
UNARY = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square sin cos tan sinh cosh tanh asin acos atan asinh atanh"
EXPRESSIONS = [f"{name}(x)" for name in f"{UNARY} qlogis plogis qnorm pnorm lgamma".split()] + [
    *("acosh(1 + x)", "abs(x - 0.5)", "-x / (2 - x) * x", "x ** x", "log(3 * x, 1 + x)", "7 % (x + 2) + x % 0.3"),
    *("pmax(x, 0.5) + 2 * pmin(1 - x, x)", "clip(x, 0.3, 0.6) + clip(0.5, x, 2) + clip(0.5, 0, x)"),
]


@pytest.mark.parametrize("are_known", [True, False])
def test_derivatives_are_mpmaths(monkeypatch, are_known):
    points, columns = [0.25, 0.5, 0.8], {"x": Column(Kind.NUMBER)}
    evaluator = Evaluator(Batch({"x": pa.array(points)}, 3, ""), columns, {})
    if not are_known:
        monkeypatch.setattr(derivatives, "_PARTIALS", {})
    for text in EXPRESSIONS if are_known else EXPRESSIONS[:26]:
        (found,) = derivatives.Differentiator(evaluator, columns, {}, column("x"))(parse_expression(text))
        expected = [mpmath.diff(eval(f"lambda x: {text}", IN_MPMATH), point) for point in points]
        close(np.broadcast_to(found, 3), expected, 1e-14 if are_known else 1e-10, 1e-15)


def test_a_large_level_and_small_units_cost_no_digits():
    plain = ooreg.lm("y ~ poly(x, 2) * a", DATA.assign(x=(DATA.x * 64).round(), y=(DATA.y * 64).round()))
    rows = DATA.assign(x=(DATA.x * 64).round() + 2**30, y=(DATA.y * 64).round() + 2**40)
    expected = plain.margins(rows.assign(x=rows.x - 2**30))
    agree(ooreg.lm("y ~ poly(x, 2) * a", rows).margins(rows), expected[["estimate", "se"]], 1e-10)


def test_steps_and_dates_are_subjects_as_they_stand():
    days = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(DATA.g * 3 + DATA.h / 24, "D")
    frame = DATA.assign(when=days)
    fit = ooreg.lm(
        "y ~ cut(x, c(-9, 2, 4, 19)) + I(z > 3) + z + floor(w) + hour(when) + relevel(factor(b), 'm')", frame
    )
    table = fit.margins(frame)
    assert table.index.unique("variable").tolist()[1:] == ["z > 3", "z", "floor(w)", "hour(when)", "b"]
    assert table.loc["b"].index.tolist() == ["k", "l", "n"]
    agree(table, fit.tidy().iloc[1:, :2])
    agree(fit.margins(frame, "x"), fit.tidy().iloc[1:3, :2])
    fit = ooreg.lm("y ~ x * when", frame)
    expected = fit.coef["x"] + fit.coef["x:when"] * pd.Timestamp("2024-02-01", tz="Asia/Tokyo").timestamp()
    close(fit.margins(frame, "x", at={"when": "2024-02-01"}).estimate, expected)
    close(fit.margins(frame, "x", at={"when": "2024-02-01", "x": 1}).estimate, expected)


def test_absorbed_effects_instruments_and_paths():
    dummies = fitted("y ~ x * a + C(g)", cluster="h").margins(DATA, ["x", "a"])
    agree(fitted("y ~ x * a | g", cluster="h").margins(DATA), dummies[["estimate", "se"]])
    fit, dummies = fitted("count ~ x * a | g + b", "poisson"), fitted("count ~ x * a + C(g) + b", "poisson")
    with pytest.warns(ooreg.OoregWarning, match="absorbed effects"):
        table = fit.margins(DATA)
    close(table.estimate, dummies.margins(DATA, ["x", "a"]).estimate, 1e-7)
    assert table.se.isna().all()
    agree(fit.margins(DATA, type="link"), dummies.margins(DATA, ["x", "a"], type="link")[["estimate", "se"]], 1e-6)
    fit = fitted("y ~ a | x ~ count")
    agree(fit.margins(DATA, "x"), [fit.coef["x"], fit.se["x"]])
    path = ooreg.elastic_net("y ~ x * z", DATA, n_lambdas=4)
    close(path.margins(DATA, "x").estimate, path.coef["x"] + path.coef["x:z"] * DATA.z.mean())


def test_the_classes_of_a_multinomial_fit(r):
    theirs = sm.MNLogit(DATA.b, sm.add_constant(DATA[["x", "z"]])).fit(disp=0, tol=1e-14).get_margeff()
    table = ooreg.glm("b ~ x + z", DATA, family="multinomial").margins(DATA)
    assert table.index[:2].tolist() == [("x", "", "k"), ("x", "", "l")]
    agree(table, np.column_stack([theirs.margeff.ravel(), theirs.margeff_se.ravel()]))
    fit = ooreg.glm("b ~ x * a + log(z) + I(z * t)", DATA, family="multinomial", cluster="g")
    expected = r(
        """b <- B$b; V <- as.matrix(V)
        at <- function(rows) {
            X <- model.matrix(~ x + a + log(z) + I(z * t) + x:a, rows)
            means <- function(b) { e <- exp(cbind(0, X %*% matrix(b, ncol(X)))); colMeans(e / rowSums(e)) }
            cbind(means(b), sapply(seq_along(b), function(j) Im(means(b + 1e-30i * (seq_along(b) == j))) / 1e-30))
        }
        d <- d[d$f == 2, ]; h <- 2^-11; set <- function(v, value) { d[[v]] <- value; at(d) }
        slope <- function(v, x = d[[v]])
            (8 * (set(v, x + h) - set(v, x - h)) - set(v, x + 2 * h) + set(v, x - 2 * h)) / 12 / h
        level <- function(l) set("a", factor(l, levels(d$a))) - set("a", factor("p", levels(d$a)))
        f <- rbind(slope("x"), level("q"), level("r"), slope("z"), set("t", TRUE) - set("t", FALSE))
        unname(cbind(f[, 1], sqrt(rowSums(f[, -1] %*% V * f[, -1]))))""",
        d=DATA,
        B=pd.DataFrame({"b": fit.coef.to_numpy().T.ravel()}),
        V=pd.DataFrame(fit.vcov.to_numpy()),
    )
    agree(fit.margins(chunks(DATA, 2), by="f").xs(2, level="f"), expected)


def test_smooths_and_random_effects():
    frame = DATA.assign(
        a=DATA.a.astype("category"), y=DATA.y + np.sin(DATA.x) + np.sin(DATA.g) + np.cos(DATA.h) * DATA.w
    )
    fit = ooreg.lm("y ~ a + s(x, by=a, k=5) + te(z, w, k=3) + s(o, bs='cc', k=5)", frame)
    for name, step in (("x", 2**-10), ("w", 2**-10), ("o", 2**-16)):
        means = [fit.predict(frame.assign(**{name: frame[name] + n * step})).mean() for n in (-2, -1, 1, 2)]
        close(fit.margins(frame, name).estimate, np.dot(means, [1, -8, 8, -1]) / (12 * step), 1e-7, 1e-9)
    fit = ooreg.lm("y ~ x + w + a + (1 | g) + (0 + w | h)", frame)
    agree(fit.margins(frame.assign(g=frame.g + 5)), fit.tidy().iloc[1:, :2])


@pytest.mark.parametrize("family", [None, "poisson"])
def test_what_is_not_estimable_is_nan(family):
    frame = DATA[(DATA.a != "r") | (DATA.b != "l")].assign(twice=2e9 * DATA.x)
    options = {} if family is None else {"family": family}
    fit = (ooreg.glm if family else ooreg.lm)("count ~ x + twice + log(z) + a * b", frame, **options)
    with pytest.warns(ooreg.OoregWarning, match="'x', 'twice', 'a=r', 'b=l' are NaN where they are not estimable"):
        table = fit.margins(frame)
    plain = (ooreg.glm if family else ooreg.lm)("count ~ x + log(z) + a * b", frame, **options)
    agree(table.loc["z"], plain.margins(frame, "z")[["estimate", "se"]])
    assert table.estimate.isna().sum() == 4


def test_the_rows_are_those_with_a_prediction_in_the_fits_subset():
    fit = fitted("yes ~ x + a", "binomial", subset="z > 2")
    rows = DATA.assign(x=DATA.x.mask(DATA.g == 1), a=DATA.a.mask(DATA.g == 2, "new"), b=DATA.b.mask(DATA.g == 3))
    expected = fit.margins(DATA[~DATA.g.isin([1, 2, 3]) & (DATA.z > 2)], by="b", subset="z > 0")
    pd.testing.assert_frame_equal(fit.margins(rows, by="b", unseen="nan"), expected)


def test_refusals():
    fit = fitted("y ~ sqrt(w) + a + ifelse(z > 2, x, 0) + x:C(g) | g")
    for arguments, message in [
        ({"variables": "ww"}, "no variable 'ww'. Did you mean 'w'"),
        ({"variables": "g"}, "absorbed effects"),
        ({"variables": "z"}, "no slope"),
        ({"at": {"w": 0}}, "no finite slope"),
        ({"at": {"w": "high"}}, "cannot be set to 'high'"),
        ({"at": {"a": "new"}}, "has not seen"),
        ({"at": {"y": 1}}, "predictions do not use"),
        ({"at": {"a": "p"}, "by": "a"}, "both by= and at="),
        ({"by": "nothing"}, "no column 'nothing'"),
        ({"by": "o", "memory": "1MB"}, "groups, too many"),
        ({"subset": "x > 99"}, "no complete rows"),
    ]:
        with pytest.raises(ooreg.OoregError, match=message):
            fit.margins(DATA, **arguments)
