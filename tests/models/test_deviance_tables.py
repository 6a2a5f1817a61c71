"""`anova`, `drop1` and `step` for GLMs, and `vif`, against R."""

import json
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ooreg
from ooreg.blocks.block import Block, Shape
from ooreg.cli import main
from ooreg.errors import DataError, OptionError
from ooreg.families.family import Family
from ooreg.optimize.lockstep import in_lockstep
from ooreg.passes.base import Held
from ooreg.passes.response import ResponsePass
from tests.support import chunks, close, mixed, same_fit

DATA = mixed(400)
DATA["k"] = np.random.default_rng(1).negative_binomial(2, 2 / (2 + np.exp(1 + 0.2 * DATA.x - 0.2 * DATA.z)))
DATA["twice"] = 2 * DATA.z
DATA.loc[::19, "o"] = np.nan
BLOCK = Block([], None, np.zeros(3))
# The formula, ooreg's options, and R's fit.
MODELS = [
    ("yes ~ x + o + a * z + b", {"family": "binomial"}, "glm(F, binomial"),
    (
        "cbind(wins, n - wins) ~ x + log(z) + o + t + t:b",
        {"family": "binomial", "link": "probit"},
        "glm(F, binomial('probit')",
    ),
    ("count ~ x + z + a + o + offset(log(w))", {"family": "poisson", "weights": "f"}, "glm(F, poisson, weights = f"),
    ("size ~ x + o + z + a + b", {"family": "gamma", "link": "log"}, "glm(F, Gamma('log')"),
    ("y ~ x + o + z + twice + a + b", {}, "glm(F, gaussian"),
    ("k ~ x + o + z + a + b", {"family": "negative_binomial"}, "MASS::glm.nb(F"),
    ("count ~ 0 + a + b + x", {"family": "quasipoisson"}, "glm(F, quasipoisson"),
    ("count ~ 0 + z", {"family": "poisson"}, "glm(F, poisson"),
]


def in_r(formula, call):
    """Its `step` would refit on other rows, were the incomplete ones left in."""
    rows = "na.omit(d)" if " o" in formula else "d"
    tol = 1e-8 if "twice" in formula else 1e-13  # R finds aliased columns at a thousandth of this.
    return f"e <- {rows}; fit <- {call.replace('F', formula)}, data = e, control = glm.control({tol}, 20))"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    DATA.assign(half=DATA.i // 10).to_parquet(path := tmp_path_factory.mktemp("tables"), partition_cols=["half"])
    return path


def same_table(table, expected):
    assert list(table.index) == expected["rows"]
    for name in expected["columns"]:
        close(table[name], expected["columns"][name], 2e-6, 1e-9)


@pytest.mark.parametrize(("formula", "options", "call"), MODELS)
def test_tables(formula, options, call, r, folder):
    expected = r(
        f"""{in_r(formula, call)}
        tidy <- function(table) list(rows = rownames(table), columns = as.list(table))
        tests <- c("Chisq", if (summary(fit)$dispersion != 1) "F")
        lapply(tests, function(test) list(tidy(anova(fit, test = test)), tidy(drop1(fit, test = test))))""",
        d=DATA,
    )
    for data in (DATA, folder) if formula.startswith("yes") else (DATA,):
        fit = ooreg.glm(formula, data, **options)
        tables = fit.anova(data), fit.drop1(data)
        for in_turn, one_by_one in expected:
            same_table(tables[0], in_turn)
            same_table(tables[1], one_by_one)
    if "0 +" in formula or "twice" in formula:
        assert list(fit.drop1(DATA, test="LRT")) == list(expected[0][1]["columns"])


@pytest.mark.parametrize(("formula", "options", "call"), MODELS[:6])
def test_step(formula, options, call, r, folder):
    expected = r(
        f"""{in_r(formula, call)}
        tidy <- function(s) list(as.list(as.character(s$anova$Step)), s$anova$`Resid. Df`, s$anova$`Resid. Dev`,
                                 s$anova$AIC, sort(coef(s)), sort(sqrt(diag(vcov(s)))))
        least <- update(fit, reformulate(c("1", "{"offset(log(w))" if "offset" in formula else 1}"), "."))
        list(tidy(step(fit, scope = formula(fit), trace = 0)),
             tidy(step(least, scope = formula(fit), direction = "forward", k = log(nrow(e)), trace = 0)))""",
        d=DATA,
    )
    fit, data = ooreg.glm(formula, DATA, **options), folder if "offset" in formula else DATA
    for chosen, (moves, *parts) in zip(
        (fit.step(data=data), fit.step("forward", "bic", data=DATA)), expected, strict=True
    ):
        trace = chosen.trace
        assert [move.replace("twice", "z") for move in trace.Step] == [move.replace("twice", "z") for move in moves]
        found = [trace["Resid. Df"], trace["Resid. Dev"], trace["AIC"], sorted(chosen.coef), sorted(chosen.se)]
        close(np.hstack(found), np.hstack(parts), 2e-6)
        assert chosen.nobs == fit.nobs


def test_a_chosen_fit_is_whole_and_keeps_the_rows(tmp_path):
    options = {"family": "binomial", "cluster": "g^t", "subset": "n > 1"}
    fit = ooreg.glm("cbind(wins, n - wins) ~ x + o + z + a + b", DATA, **options)
    with pytest.warns(ooreg.OoregWarning, match="robust"):
        fit.step(criterion="bic", data=DATA, lower="cbind(wins, n - wins) ~ a").save(tmp_path / "fit.ooreg")
    chosen, complete = ooreg.load(tmp_path / "fit.ooreg"), DATA.dropna()
    assert chosen.formula == "cbind(wins, n - wins) ~ z + a"
    expected = ooreg.glm(chosen.formula, complete, **options)
    close([chosen.coef, chosen.se], [expected.coef, expected.se], 1e-8)
    close(chosen.predict(DATA[["z", "a"]]), expected.predict(DATA))
    with pytest.warns(ooreg.OoregWarning, match="robust"):
        close(chosen.drop1(DATA), expected.drop1(complete), 1e-7)


def test_matrices_arrays_and_workers(cluster, tmp_path):
    names, mask = ["x", "z", "w", "h"], (DATA.n > 2).to_numpy()
    fit = ooreg.glm("count ~ x + z + w + h", DATA, family="poisson", subset=mask, weights=DATA.f)
    arrays = {"subset": mask, "weights": DATA.f}
    expected = fit.drop1(DATA, **arrays)
    for options in ({"client": cluster}, {"checkpoint": tmp_path}, {"checkpoint": tmp_path}):
        close(fit.drop1(chunks(DATA, 2), **arrays, **options), expected, 1e-7)
    matrix = ooreg.glm_fit(DATA[names], DATA["count"], family="poisson", **arrays)
    close(matrix.drop1(DATA[names], y=DATA["count"], **arrays), expected, 1e-7)
    same_fit(matrix.step(data=DATA[names], y=DATA["count"], **arrays), fit.step(data=DATA, **arrays), 1e-7)


def test_candidates_share_their_passes(sampled):
    random, rows = np.random.default_rng(0), 60_000
    data = pd.DataFrame({name: random.normal(size=rows) for name in "xz"})
    data = data.assign(a=pd.Categorical(random.integers(0, 4, rows)), b=pd.Categorical(random.integers(0, 9, rows)))
    data["yes"] = random.random(rows) < 1 / (1 + np.exp(1 - data.x - 0.01 * data.z - 0.5 * (data.a == 1)))
    terms, parts = ["a", "b", "x", "z", "a:z"], chunks(data, 6)
    fit = ooreg.glm("yes ~ " + " + ".join(terms), parts, family="binomial")
    alone = [ooreg.glm("yes ~ " + " + ".join(terms[:count]), parts, family="binomial") for count in range(1, 5)]
    close(fit.anova(parts)["Resid. Dev"][1:-1], [own.deviance for own in alone], 1e-10)
    fixed = fit.step("backward", data=parts, lower="x")
    assert fixed.passes <= 6 * len(fixed.trace) + 4


def test_a_failure_in_a_shared_pass_leaves_no_thread():
    rows, before = (
        Held(SimpleNamespace(shape=Shape(0, 0), weighted=False, rereadable=True, memory=99), BLOCK),
        threading.active_count(),
    )
    jobs = [lambda own, name=name: own.run(ResponsePass(Family(name, "log"), False)) for name in ("poisson", "gamma")]
    with pytest.raises(DataError, match="must be positive"):
        in_lockstep(rows, jobs, 2)
    with pytest.raises(ZeroDivisionError):
        in_lockstep(rows, [jobs[0], lambda own: 1 / 0], 2)
    assert threading.active_count() <= before


def test_the_command_line(folder, tmp_path, capsys):
    fit = ooreg.glm("k ~ x + t", folder, family="negative_binomial")
    fit.save(path := str(tmp_path / "fit.ooreg"))
    assert main(["select", path, "--data", str(folder), "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["theta"], fit.step(data=DATA).theta, 1e-7)


def test_refusals():
    fit = ooreg.glm("count ~ x + z", DATA, family="poisson")
    for call, error, message in (
        (fit.anova, OptionError, "needs the data"),
        (lambda: fit.step(DATA), OptionError, "by name"),
        (lambda: fit.drop1(DATA[1:]), DataError, "not the data of the fit"),
        (lambda: fit.drop1(DATA.assign(x=DATA.x + 0.1)), DataError, "not the data of the fit"),
        (lambda: fit.anova(DATA, test="Rao"), OptionError, "test must be"),
        (lambda: ooreg.glm("count ~ x", DATA, family="quasipoisson").step(data=DATA), OptionError, "needs an AIC"),
        (lambda: ooreg.glm("count ~ x | g", DATA, family="poisson").drop1(DATA), OptionError, "absorbed"),
        (ooreg.lm("y ~ z + twice", DATA).vif, OptionError, "'twice' is aliased"),
        (ooreg.lm("y ~ z + x", DATA, vcov=None).vif, OptionError, "covariance"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_vif(r, folder):
    expected = r(
        """list(car::vif(lm(y ~ poly(x, 2) + size + a * z, d, weights = w))[, 1:2],
                car::vif(glm(yes ~ x + count + b, binomial, d, control = glm.control(1e-14)))[, 1:2],
                car::vif(lm(y ~ a * z + b, d, contrasts = list(a = 'contr.sum')))[, 1:2])""",
        d=DATA,
    )
    for data in (DATA, folder):
        fits = (
            ooreg.lm("y ~ poly(x, 2) + size + a * z", data, weights="w", vcov="HC1"),
            ooreg.glm("yes ~ x + count + b", data, family="binomial"),
            ooreg.lm("y ~ a * z + b", data, contrasts={"a": "contr.sum"}),
        )
        for fit, table in zip(fits, expected, strict=True):
            close(fit.vif(), table, 1e-6)
    assert list(fits[1].vif().index) == ["x", "count", "b"] and list(fits[1].vif()) == ["vif", "df"]
