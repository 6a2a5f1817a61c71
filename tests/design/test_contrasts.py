"""Contrasts give R's coefficients for R's spellings, and patsy's for patsy's."""

import json
import pickle

import numpy as np
import patsy
import pytest

import ooreg
from ooreg.cli import main
from tests.support import D, chunks, close, least_squares, mixed, same_fit, same_model

DATA = mixed()
GAPPED = DATA[~((DATA.a == "p") & (DATA.b == "k")) & ~((DATA.a == "q") & (DATA.b == "m"))]
BOTH = {"a": "contr.sum", "b": "contr.helmert"}
IN_R = "contrasts = list(a = 'contr.sum', b = 'contr.helmert')"


def test_the_published_answer():
    fit = ooreg.lm("y ~ C(g, Sum)", D)
    assert list(fit.coef.index) == ["Intercept", "C(g, Sum)[S.a]", "C(g, Sum)[S.b]"]
    close(fit.coef, [5.666666667, -3.666666667, 4.333333333])


@pytest.mark.parametrize("data", [DATA, GAPPED], ids=["full", "empty cells"])
@pytest.mark.parametrize(
    "terms",
    [
        "C(a, contr.sum) * C(b, contr.helmert) * x",
        "C(b, contr.poly) * a + poly(x, 2) * C(a, helmert)",
        "0 + C(a, sum) * C(b, poly)",
        "C(a, contr.SAS) / C(b, 'contr.sum') + ordered(i)",
        "C(relevel(b, 'm'), contr.helmert) * C(relevel(a, 'q'), SAS)",
        "C(b, contr.poly, scores=c(1, 2, 5, 9)) + C(a, MASS::contr.sdif) * t",
        "C(b, contr.treatment(4, base=3)) + C(a, contr.sum(3)) + I(a == 'p') + I(b != 'n')",
    ],
)
def test_rs_spellings(r, terms, data):
    code = f"m <- lm(y ~ {terms}, d); list(coef = unname(coef(m)), vcov = unname(vcov(m)), fit = unname(fitted(m)))"
    expected, fit = r(code, d=data), ooreg.lm(f"y ~ {terms}", chunks(data, 3))
    close(fit.coef, expected["coef"], 1e-8, 1e-11)
    close(fit.vcov, expected["vcov"], 1e-8, 1e-12)
    close(fit.predict(data), expected["fit"], 1e-8, 1e-11)
    assert fit.aliased == list(fit.coef.index[fit.coef.isna()])


@pytest.mark.parametrize(
    "terms",
    [
        *(f"{one} + C(b, {name}) * x" for name in ("Sum", "Helmert", "Poly", "Diff") for one in (1, 0)),
        "C(a, Sum('q')) * C(b, Sum(omit=0))",
        "C(b, Poly(scores=[1, 2, 5, 9])) + C(a, [[1, 2], [0, 1], [3, 0]])",
    ],
)
def test_patsys_spellings(terms):
    x, fit = patsy.dmatrix(terms, DATA, return_type="dataframe"), ooreg.lm(f"y ~ {terms}", DATA)
    coef, se = least_squares(x, DATA.y)
    assert sorted(fit.coef.index) == sorted(x.columns)
    close(fit.coef[x.columns], coef)
    close(fit.se[x.columns], se)


def test_tests_tables_and_robust_errors(r):
    code = f"""m <- lm(y ~ a * b + x + z, d, weights = w, {IN_R}); v <- sandwich::vcovHC(m, 'HC3'); b <- coef(m)[2:3]
        s <- step(m, trace = 0)
        list(hc = unname(v), wald = drop(b %*% solve(v[2:3, 2:3], b)) / 2, cl = unname(sandwich::vcovCL(m, ~g)),
             anova = anova(m)[[2]], drop = drop1(m)$RSS, step = unname(coef(s)),
             band = unname(predict(m, d[1:5, ], interval = 'confidence')),
             small = unname(coef(update(m, . ~ a + a:b))))"""
    expected, options = r(code, d=DATA), {"weights": "w", "contrasts": BOTH}
    fit, robust = (ooreg.lm("y ~ a * b + x + z", DATA, vcov=kind, **options) for kind in ("classical", "HC3"))
    close(robust.vcov, expected["hc"], 1e-8, 1e-13)
    close(robust.wald_test("a[S.p] = 0, a[S.q] = 0").statistic, expected["wald"])
    close(ooreg.lm("y ~ a * b + x + z", DATA, cluster="g", **options).vcov, expected["cl"], 1e-8, 1e-13)
    close(fit.anova()["Sum Sq"], expected["anova"])
    close(fit.drop1()["RSS"], expected["drop"])
    close(fit.step().coef, expected["step"])
    close(fit.predict(DATA[:5], "confidence"), expected["band"])
    close(fit.submodel("y ~ a + a:b").coef, expected["small"])
    assert "b[H.n]" in fit.summary()
    close(fit.__maketables_coef_table__["b"], fit.coef)


def test_a_glm_with_empty_cells(r):
    # A tight epsilon would also tighten R's rule for rank, so the fit is restarted from its own means instead.
    code = f"""m <- glm(count ~ a * b + x, poisson, d, {IN_R}); m <- update(m, mustart = fitted(m))
        unname(cbind(coef(m), diag(vcov(m))))"""
    fit = ooreg.glm("count ~ a * b + x", GAPPED, family="poisson", contrasts=BOTH)
    close(np.c_[fit.coef, fit.se**2], r(code, d=GAPPED), 1e-6)


def test_many_empty_cells(r):
    formula = "y ~ C(factor(g), contr.sum) * C(factor(h), contr.helmert) + x"
    close(ooreg.lm(formula, DATA).coef, r(f"unname(coef(lm({formula}, d)))", d=DATA), 1e-7, 1e-9)


def test_polynomials_that_empty_cells_leave_nearly_collinear_warn():
    data = {"g": np.tile(np.arange(90), 2), "y": DATA.y[:180].to_numpy()}
    with pytest.warns(ooreg.AccuracyWarning, match="With these contrasts"):
        ooreg.lm("y ~ ordered(g) * x", data | {"x": DATA.x[:180].to_numpy() * (data["g"] < 12)})


def test_absorbed_effects(r):
    expected = r(f"unname(coef(lm(y ~ 0 + factor(h) + a * b, d, {IN_R})))", d=DATA)
    fit = ooreg.lm("y ~ a * b | h", DATA, contrasts=BOTH)
    close([*fit.effects["h"], *fit.coef], expected, 1e-7)
    expected = r(f"unname(coef(lm(y ~ 0 + factor(h) + a * b, d, {IN_R})))", d=GAPPED)
    fit = ooreg.lm("y ~ a * b | h", GAPPED, contrasts=BOTH)
    close(fit.coef, expected[12:], 1e-7)
    with pytest.raises(ooreg.OoregError, match="values of absorbed effects"):
        _ = fit.effects


def test_new_levels_change_the_contrasts_of_pooled_fits(tmp_path):
    formula, old, new = "y ~ a * b + x", GAPPED[GAPPED.b != "n"], GAPPED[GAPPED.b == "n"]
    whole, first, second = (ooreg.lm(formula, part, contrasts=BOTH) for part in (GAPPED, old, GAPPED[:0:-1][:99]))
    same_fit(first.update(new), whole)
    same_fit(ooreg.merge([first, second]), ooreg.lm(formula, [old, GAPPED[:0:-1][:99]], contrasts=BOTH))
    whole.save(tmp_path / "m.ooreg")
    same_model(ooreg.load(tmp_path / "m.ooreg"), whole, GAPPED, 1e-14)
    same_fit(pickle.loads(pickle.dumps(whole)), whole)
    with pytest.raises(ooreg.OoregError, match="their contrasts"):
        ooreg.merge([whole, ooreg.lm(formula, GAPPED)])


def test_many_levels_need_no_matrix():
    random = np.random.default_rng(0)
    data = {"g": np.repeat(np.arange(30_000), 2), "y": random.normal(size=60_000)}
    means = data["y"].reshape(-1, 2).mean(axis=1)
    fit = ooreg.lm("y ~ C(g, contr.sum)", data, vcov=None, tol=1e-12)
    close(fit.coef, [means.mean(), *(means[:-1] - means.mean())], 1e-7, 1e-8)


def test_the_command_line(tmp_path, capsys):
    D.to_csv(tmp_path / "d.csv", index=False)
    assert not main(["fit", "y ~ factor(k)", str(tmp_path / "d.csv"), "--contrasts", "k=contr.sum", "--json"])
    close(json.loads(capsys.readouterr().out)["coef"]["factor(k)[S.1]"], -3.666666667)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ooreg.lm("y ~ C(a, Sum)", DATA, ridge=1), "C\\(a, Sum\\) do not go with a ridge"),
        (lambda: ooreg.elastic_net("y ~ ordered(a)", DATA), "penalised path"),
        (lambda: ooreg.lm("y ~ x | C(a, Sum) ~ z + w", DATA), "an endogenous term"),
        (lambda: ooreg.lm("y ~ C(a, Sum)", DATA).best_subsets(), "best_subsets"),
        (lambda: ooreg.lm("y ~ 0 + a + C(b, Sum)", DATA).drop1(), "a stands in for the intercept"),
        (lambda: ooreg.lm("y ~ a:x + a:C(b, Sum)", DATA), "lacks its margin.*Add a,"),
        (lambda: ooreg.lm("y ~ a * x + a * b", DATA, contrasts=BOTH).submodel("a:x + a:b"), "lacks its margin"),
        (lambda: ooreg.lm("y ~ C(a, Summ)", DATA), "Did you mean 'Sum'"),
        (lambda: ooreg.lm("y ~ C(a, Sum('s'))", DATA), "omits 's'"),
        (lambda: ooreg.lm("y ~ C(a, contr.sum(4))", DATA), "for 4 levels, but 3"),
        (lambda: ooreg.lm("y ~ C(a, contr.poly, 1)", DATA), "poly\\(as.integer\\(a\\), 1\\)"),
        (lambda: ooreg.lm("y ~ C(a, contr.sum, base=2)", DATA), "one baseline"),
        (lambda: ooreg.lm("y ~ a", DATA, contrasts={"a": np.ones((3, 2))}), "independent"),
        (lambda: ooreg.lm("y ~ a", DATA, contrasts={"a": sum}), "name in quotes"),
        (lambda: ooreg.lm("y ~ a", DATA, contrasts={"A": "Sum"}), "Did you mean 'a'"),
        (lambda: ooreg.lm("y ~ i", DATA, contrasts={"i": "Sum"}), "Write C\\(i\\)"),
        (lambda: ooreg.lm_fit(DATA[["x"]], DATA.y, contrasts={"x": "Sum"}), "matrix has none"),
    ],
)
def test_what_would_differ_is_refused(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call()


def test_sas_contrasts_are_indicators_and_so_take_a_ridge():
    fit = ooreg.lm("y ~ b", DATA, contrasts={"b": "contr.SAS"}, ridge=5)
    close(fit.coef, ooreg.lm_fit(DATA.b.to_numpy()[:, None] == np.array(list("klm")), DATA.y, ridge=5).coef)
