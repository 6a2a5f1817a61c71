import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ooreg
from tests.support import chunks, close, mixed, same_fit

DATA = mixed(600).assign(x=lambda d: d.x.mask(d.o > 0.08))
# The later parts bring new levels, and the baselines come last.
PARTS = [DATA[(DATA.a != "p") & (DATA.i > 9)], DATA[(DATA.a != "p") & (DATA.i <= 9)], DATA[DATA.a == "p"]]
FORMULAS = [
    "y ~ x * a + C(i):b + t",
    "y ~ 0 + a + z + offset(o)",
    "y ~ scale(x) + poly(z, 3) + center(w) + a",
    "y ~ bs(z, knots=[2, 3], Boundary.knots=[1, 5]):a + C(i, baseline=11) + scale(x, center=1, scale=2):t",
]
OPTIONS = [{}, {"weights": "w", "ridge": 2}, {"weights": "f", "weight_type": "frequency"}, {"solver": "cholesky"}]


@pytest.mark.parametrize("formula_number", range(len(FORMULAS)))
@pytest.mark.parametrize("options_number", range(len(OPTIONS)))
def test_update_gives_the_pooled_fit(formula_number, options_number, request):
    formula, options = FORMULAS[formula_number], OPTIONS[options_number]
    if (formula_number + options_number) % 2:  # Each formula, and each of the options, meets both sizes.
        request.getfixturevalue("large")
    fit = ooreg.lm(formula, PARTS[0], **options).update(PARTS[1]).update(iter([PARTS[2][:1]])).update(PARTS[2][1:])
    same_fit(fit, expected := ooreg.lm(formula, DATA, **options))
    close(fit.predict(DATA, "confidence"), expected.predict(DATA, "confidence"), 1e-8, 1e-10)
    close([fit.r2, fit.fstat], [expected.r2, expected.fstat])


@pytest.mark.parametrize("formula", FORMULAS[:3])
@pytest.mark.parametrize("solvers", [("qr",) * 3, ("cholesky",) * 3, ("qr", "cholesky", "auto")])
@pytest.mark.filterwarnings("ignore:.*only one level")
def test_merge_gives_the_pooled_fit_and_leaves_its_parts(formula, solvers, tmp_path):
    fits = [ooreg.lm(formula, part, solver=solver, weights="w") for part, solver in zip(PARTS, solvers, strict=True)]
    fits[1].save(tmp_path / "part")
    expected = ooreg.lm(formula, DATA, weights="w")
    for _ in range(2):
        same_fit(ooreg.merge([fits[0], tmp_path / "part", fits[2]]), expected)


def test_a_column_that_was_aliased_comes_back(either_size):
    days = [part.assign(day=1.7e9 + number) for number, part in enumerate(chunks(DATA, 3))]
    fit = ooreg.lm("y ~ z + day", days[0])
    assert fit.aliased == ["day"]
    same_fit(fit.update(days[1:]), ooreg.lm("y ~ z + day", days))


def test_a_declared_order_survives():
    declared = [part.astype({"a": pd.CategoricalDtype(["r", "q", "p"])}) for part in PARTS]
    same_fit(ooreg.lm("y ~ a", declared[0]).update(declared[2]).update(declared[1]), ooreg.lm("y ~ a", declared))


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_matrix_fits(container):
    x, y, w = DATA[["z", "t", "o"]].to_numpy(float), DATA.y.to_numpy(), DATA.w.to_numpy()
    first = ooreg.lm_fit(container(x[:200]), y[:200], weights=w[:200])
    same_fit(first.update(x[200:], y[200:], weights=w[200:]), ooreg.lm_fit(x, y, weights=w))
    with pytest.raises(ooreg.OoregError, match="weights is needed"):
        first.update(x[200:], y[200:])


def both(formula, model=ooreg.lm, **options):
    return [model(formula, part, **options) for part in chunks(DATA, 2)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ooreg.merge(both("y ~ bs(z, df=5)")), "knots"),
        (lambda: both("y ~ ns(z, df=3)")[0].update(DATA), "knots"),
        (lambda: both("y ~ scale(z) * a")[0].update(DATA), "center= and scale="),
        (lambda: ooreg.merge(both("yes ~ z", ooreg.glm, family="binomial")), "GLM"),
        (lambda: both("yes ~ z", ooreg.glm, family="binomial")[0].update(DATA), "GLM"),
        (lambda: ooreg.merge(both("y ~ z", vcov="HC1")), "robust"),
        (lambda: ooreg.merge(both("y ~ z | g")), "absorbed"),
        (lambda: ooreg.merge(both("y ~ z", solver="cg", vcov=None)), "without a dense Gram"),
        (lambda: ooreg.merge([*both("y ~ z"), *both("y ~ w")]), "Fit 3.*formulas"),
        (lambda: ooreg.merge([*both("y ~ z"), *both("y ~ z", ridge=1)]), "ridge"),
        (lambda: ooreg.merge([*both("y ~ z"), *both("y ~ z", weights="w")]), "weights"),
        (lambda: ooreg.merge([ooreg.lm("y ~ i", DATA), ooreg.lm("y ~ i", DATA.astype({"i": str}))]), "types"),
        (lambda: both("y ~ i")[0].update(DATA.astype({"i": str})), "holds text"),
        (lambda: ooreg.merge([]), "one linear fit or more"),
    ],
)
def test_what_cannot_be_pooled_is_refused_with_the_reason(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call()


def test_a_frame_without_names_merges_with_an_array():
    rows = mixed()
    x, y = rows[["x", "z"]].to_numpy(), rows.y.to_numpy()
    parts = [ooreg.lm_fit(pd.DataFrame(x[:100]), y[:100]), ooreg.lm_fit(x[100:], y[100:])]
    same_fit(ooreg.merge(parts), ooreg.lm_fit(x, y))


@pytest.mark.filterwarnings("ignore::ooreg.AccuracyWarning")
def test_parts_that_lie_far_apart_keep_every_column(large):
    random, formula = np.random.default_rng(0), "y ~ t + I(t^2) + I(t^3)"
    parts = [pd.DataFrame({"t": t, "y": 0.05 * (t - 2015) ** 3 + random.normal(size=50)}) for t in range(2011, 2021)]
    rows = pd.concat(parts)
    cubic, (rss,), *_ = np.polyfit(rows.t - 2015, rows.y, 3, full=True)
    fits = [ooreg.lm(formula, part) for part in parts]
    for fit in (ooreg.merge(fits), fits[0].update(parts[1:])):
        close([fit.coef.iloc[-1], fit.rss], [cubic[0], rss], 1e-6)


@pytest.mark.filterwarnings("ignore::ooreg.AccuracyWarning")
def test_a_submodel_without_an_intercept_keeps_columns_of_timestamps(large):
    rows = mixed().assign(x=lambda d: 1.7e9 + 1000 * d.x, z=lambda d: 1.7e9 + 1000 * d.z)
    close(ooreg.lm("y ~ x + z", rows).submodel(". - 1").coef, np.linalg.lstsq(rows[["x", "z"]], rows.y)[0], 1e-6)


def test_a_gram_matrix_among_r_factors_is_not_trusted_as_one():
    rows, formula = mixed().assign(t=lambda d: 300 + d.z), "y ~ t + I(t^2) + I(t^3)"
    with pytest.warns(ooreg.AccuracyWarning):
        first = ooreg.lm(formula, rows[:100], solver="cholesky")
    with pytest.warns(ooreg.AccuracyWarning, match="solver='qr'"):
        ooreg.merge([first, ooreg.lm(formula, rows[100:], solver="qr")])


def test_different_subsets_of_columns_do_not_merge():
    subsets = ooreg.lm("y ~ poly(x, 3)", mixed()).best_subsets()
    with pytest.raises(ooreg.OoregError, match="chosen columns"):
        ooreg.merge([subsets.fit(1), subsets.fit(2)])


def test_a_submodel_of_a_clustered_fit_gives_no_classical_test_unasked():
    fit = ooreg.lm("y ~ x + z + a", mixed(), cluster="g").submodel(". - a").submodel(". - z")
    assert np.isnan(fit.f_pvalue) and "F-statistic: nan" not in str(fit.summary())
    with pytest.warns(ooreg.OoregWarning, match="classical F tests"):
        fit.anova()
