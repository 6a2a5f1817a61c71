import json
import warnings

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from tests.support import LINE, LINE_COEF, LINE_SE, chunks, close, least_squares, mixed, same_fit, shared, with_ones

CEILINGS = {
    "norris": 14.1,
    "pontius": 13.5,
    "noint1": 14.7,
    "noint2": 15,
    "filip": 7.6,
    "longley": 14.6,
    "wampler1": 15,
    "wampler2": 13.2,
    "wampler3": 15,
    "wampler4": 15,
    "wampler5": 15,
}
DIRECT = ["auto", "cholesky", "lu", "qr"]


def digits(values, truths):
    with mpmath.workdps(50):
        errors = [
            abs(mpmath.mpf(float(v)) - mpmath.mpf(t)) / (abs(mpmath.mpf(t)) or 1)
            for v, t in zip(values, truths, strict=True)
        ]
        return 0.0 if np.isnan(values).any() else float(-mpmath.log10(max(*errors, 1e-15)))


def exact(x, y, weights=None):
    """Coefficients and standard errors at 100 digits."""
    with mpmath.workdps(100):
        x, y = mpmath.matrix(x.tolist()), mpmath.matrix(list(y))
        weighted = x.T * mpmath.diag([1] * len(y) if weights is None else list(weights))
        inverse = (weighted * x) ** -1
        coef = inverse * (weighted * y)
        squares = sum((1 if weights is None else weights[i]) * r**2 for i, r in enumerate(y - x * coef))
        return list(coef), [mpmath.sqrt(inverse[j, j] * squares / (x.rows - x.cols)) for j in range(x.cols)]


@pytest.mark.parametrize("name", CEILINGS)
def test_nist_in_any_chunks_and_order(r, name):
    certified, frame = (
        json.loads(shared("nist/certified.json").read_text())[name],
        pd.read_csv(shared(f"nist/{name}.csv"), float_precision="round_trip"),
    )
    by_r = r(
        f"m <- lm({certified['formula'].replace('True', 'TRUE')}, d); list(sqrt(diag(vcov(m))), sigma(m))", d=frame
    )
    sources = [
        shared(f"nist/{name}.csv"),
        *(chunks(frame.sample(frac=1, random_state=n), n) for n in (1, 2, 3, 5, 7, 11, len(frame))),
    ]
    for source in [*sources, iter(chunks(frame, 4))]:
        fit = ooreg.lm(certified["formula"], source)
        assert digits(fit.coef.to_numpy(), certified["coef"]) >= CEILINGS[name] - 0.5
        assert digits(fit.se.to_numpy(), certified["se"]) >= digits(np.ravel(by_r[0]), certified["se"]) - 0.5
        assert digits([fit.sigma], [certified["sigma"]]) >= digits([by_r[1]], [certified["sigma"]]) - 0.5


@pytest.mark.parametrize("name", CEILINGS)
def test_nist_repeated_until_it_is_large(name):
    certified, frame = (
        json.loads(shared("nist/certified.json").read_text())[name],
        pd.read_csv(shared(f"nist/{name}.csv"), float_precision="round_trip"),
    )
    fit = ooreg.lm(certified["formula"], frame.loc[np.tile(frame.index, 200_000 // len(frame))])
    assert digits(fit.coef.to_numpy(), certified["coef"]) >= min(10, CEILINGS[name] - 0.5)


def conditioned(seed, power, noise, rows=40, width=5):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=shape))[0] for shape in ((rows, width), (width, width)))
    x = (left * np.logspace(0, -power, width)) @ right * 10.0 ** random.integers(-6, 6, width)
    return x, x @ (random.normal(size=width) / np.linalg.norm(x, axis=0)) + noise * random.normal(size=rows)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [*DIRECT, "cg"])
@settings(max_examples=60)
@given(
    st.integers(0, 999), st.floats(0, 12), st.sampled_from([1, 1e-4, 1e-9]), st.booleans(), st.booleans(), st.booleans()
)
def test_a_fit_is_accurate_or_aliased_or_warns(solver, either_size, seed, power, noise, intercept, weighted, sparse):
    x, y = conditioned(seed, power, noise)
    weights = np.random.default_rng(seed).uniform(0.1, 10, len(y)) if weighted else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ooreg.OoregWarning)
        options = {
            "intercept": intercept,
            "weights": weights,
            "solver": solver,
            "vcov": None if solver == "cg" else "classical",
        }
        fit = ooreg.lm_fit(scipy.sparse.csr_array(x) if sparse else x, y, memory="20kB", max_iter=300, **options)
    if solver == "auto" and power < 9:
        assert not caught
        assert not fit.aliased
    if not caught and not fit.aliased:
        x = with_ones(x) if intercept else x
        coef, se = (np.array(values, float) for values in exact(x, y, weights))
        if solver == "cg":
            norms = np.linalg.norm(x, axis=0)
            assert np.linalg.norm((fit.coef - coef) * norms) <= 1e-6 * np.linalg.norm(coef * norms)
        else:
            assert (
                np.abs(fit.coef - coef) <= (1e-10 if solver == "auto" else 1e-6) * np.maximum(np.abs(coef), se)
            ).all()
            close(fit.se, se, 1e-10 if solver == "auto" and power < 5 else 1e-5)


@pytest.mark.parametrize("solver", ["cholesky", "lu"])
@pytest.mark.parametrize("power", [5.5, 7, 9])
def test_a_forced_solver_that_loses_digits_names_the_remedy(solver, power):
    with pytest.warns(ooreg.AccuracyWarning, match="solver='auto'"):
        ooreg.lm_fit(*conditioned(0, power, 1), solver=solver)


def test_ordinary_data_takes_one_pass_and_hard_data_more():
    data = mixed(60_000).assign(stamp=lambda d: 1.7e9 + d.w)
    easy = ooreg.lm("y ~ x + z + stamp", data)
    assert (easy.solver, easy.passes) == ("cholesky", 1)
    close(easy.coef[1:], least_squares(with_ones(np.c_[data.x, data.z, data.stamp - 1.7e9]), data.y)[0][1:], 1e-11)
    close(easy.condition, np.linalg.cond(np.corrcoef(data[["x", "z", "stamp"]].T)) ** 0.5, 1e-6)
    hard = ooreg.lm("y ~ poly(I(z + 50), 4, raw=True)", data)
    assert hard.solver == "qr"
    assert hard.passes >= 2
    close(hard.rss, ooreg.lm("y ~ poly(z, 4)", data).rss, 1e-9)


def test_a_nearly_perfect_fit_keeps_its_sigma(large):
    x, y = conditioned(0, 0, 1e-11)
    close(ooreg.lm_fit(x, y).se, np.array(exact(with_ones(x), y)[1], float), 1e-10)


@pytest.mark.parametrize("solver", [*DIRECT, "cg", "mm"])
def test_a_singular_design_aliases_the_later_columns(solver, either_size):
    fit = ooreg.lm("y ~ x + c + z", LINE.assign(c=7, z=2 * LINE.x), solver=solver)
    assert (fit.aliased, fit.rank, fit.df_resid) == (["c", "z"], 2, 4)
    close(fit.coef, [*LINE_COEF, np.nan, np.nan], 2e-9)
    close(fit.se, [*LINE_SE, np.nan, np.nan], 2e-9)
    assert fit.vcov.isna().sum().sum() == 12


@pytest.mark.parametrize("solver", DIRECT)
@pytest.mark.parametrize("rows", [50, 300_000])
@pytest.mark.parametrize("type_", ["float64", "float32"])
def test_rounded_sums_are_aliased_at_any_size(solver, rows, type_):
    data = mixed(rows)[["y", "x", "z", "w", "o"]].astype(type_)
    data = data.assign(
        total=data.x + 0.1 * data.z + 1000, whole=data.w / (data.w + data.z) + data.z / (data.w + data.z), tenth=0.1
    )
    fit = ooreg.lm("y ~ x + z + total + whole + tenth + o", data, solver=solver, weights="w")
    assert fit.aliased == ["total", "whole", "tenth"]
    close(fit.coef.dropna(), least_squares(with_ones(data[["x", "z", "o"]]), data.y, data.w)[0], 1e-8)


@pytest.mark.parametrize("solver", DIRECT)
def test_rank_depends_on_neither_rows_nor_units(solver):
    many = LINE.loc[np.tile(LINE.index, 100_000)].astype("float32")
    close(ooreg.lm("y ~ x", many, solver=solver).coef, LINE_COEF)
    for unit in (1e-8, 1e-120, 1e120):
        fit = ooreg.lm("y ~ x", LINE.assign(x=LINE.x * unit), solver=solver)
        close([fit.coef["x"] * unit, fit.se["x"] * unit, fit.rank], [LINE_COEF[1], LINE_SE[1], 2], 2e-9)


@pytest.mark.parametrize("solver", [*DIRECT, "cg"])
@pytest.mark.parametrize("unit", [1e-150, 1e-200, 1e150, 1e200])
@pytest.mark.parametrize("name", ["x", "y"])
def test_extreme_columns_are_refused(solver, unit, name, either_size):
    with pytest.raises(ooreg.OoregError, match=f"too {'small' if unit < 1 else 'large'}.*Rescale"):
        ooreg.lm("y ~ x", LINE.assign(**{name: LINE[name] * unit}), solver=solver, vcov=None)


@pytest.mark.parametrize("solver", DIRECT)
def test_more_columns_than_rows(r, solver, either_size):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 10)), columns=[*"abcdefghi", "y"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if solver in ("cholesky", "lu") else "error", ooreg.AccuracyWarning)
        fit = ooreg.lm("y ~ .", data, solver=solver)
    close(fit.coef, r("unname(coef(lm(y ~ ., d)))", d=data))
    assert (fit.rank, fit.df_resid) == (6, 0)
    assert np.isnan(fit.sigma)
    assert "NA" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("extra", "weights", "passes"), [("", None, 2), ("", "w", 3), (" + level", None, 3)])
def test_nested_factors_do_not_need_qr(extra, weights, passes):
    data = mixed(100_000).assign(
        town=lambda d: d.index % 900, region=lambda d: d.town // 20, level=lambda d: np.sin(d.town)
    )
    fit = ooreg.lm(f"y ~ x + C(region) + C(town){extra}", data, weights=weights)
    assert (fit.solver, fit.passes, fit.rank, len(fit.aliased)) == ("cholesky", passes, 901, 44 + bool(extra))
    assert fit.aliased[0] == "C(town)[T.39]"
    w = data[weights] if weights else pd.Series(1.0, data.index)
    within = [
        data[name] - (data[name] * w).groupby(data.town).transform("sum") / w.groupby(data.town).transform("sum")
        for name in "xy"
    ]
    close(fit.coef["x"], (w * within[0]) @ within[1] / ((w * within[0]) @ within[0]), 1e-11)


def test_a_nearly_nested_column_is_kept(large):
    data = mixed(2000).assign(near=lambda d: np.sin(d.g) + 1e-7 * d.z)
    fit = ooreg.lm("y ~ C(g) + near", data)
    assert not fit.aliased
    close(fit.coef["near"] * 1e-7, ooreg.lm("y ~ C(g) + z", data).coef["z"], 1e-7)


@pytest.mark.parametrize("solver", ["qr", "lu"])
def test_solvers_agree_on_factors_weights_ridge_and_short_chunks(solver, either_size):
    data, options = mixed(90), {"weights": "w", "ridge": 0.7}
    same_fit(
        ooreg.lm("y ~ a * x + C(g)", [data[:0], *chunks(data, 30)], solver=solver, **options),
        ooreg.lm("y ~ a * x + C(g)", data, **options),
    )


def test_a_perfect_fit_of_many_rows_is_no_cause_for_a_warning():
    x = np.arange(60_000) % 10.0
    close(ooreg.lm("y ~ x", {"x": x, "y": x}).coef, [0, 1], 1e-15, 1e-15)
