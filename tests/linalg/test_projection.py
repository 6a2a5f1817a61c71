"""The solver for absorbed effects on easy and hard graphs, against a direct solve of the dummy variables."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import ooreg
from ooreg.linalg import projection, reduced, tables
from tests.support import chunks, close

WORKERS, FIRMS, YEARS = 900, 150, 4


def panel(kind):
    random = np.random.default_rng(1)
    worker, year = np.divmod(np.arange(WORKERS * YEARS), YEARS)
    moves = random.integers(-1, 2, (WORKERS, YEARS)).cumsum(axis=1).ravel()
    firm = random.integers(FIRMS, size=len(worker)) if kind == "simple" else (worker * FIRMS // WORKERS + moves) % FIRMS
    x = random.normal(size=(2, len(worker))) + np.array([3 * np.sin(firm / 40), np.cos(worker)])
    rows = pd.DataFrame({"worker": worker, "firm": firm, "year": year, "x1": x[0], "x2": x[1]})
    rows = rows.assign(y=x[0] - x[1] + firm / 100 + random.normal(size=len(rows)), w=random.lognormal(size=len(rows)))
    return rows.assign(inside=np.sqrt(firm) - np.sin(worker)).sample(frac=1, random_state=0)


def directly(rows):
    """The slopes and fitted values, by the normal equations of the dummies with a step of refinement."""
    dummies = [
        pd.get_dummies(rows[name]).to_numpy()[:, first:] for name, first in (("worker", 0), ("firm", 1), ("year", 1))
    ]
    x = sparse.hstack([sparse.csr_array(part, dtype=float) for part in (*dummies, rows[["x1", "x2"]])], format="csr")
    weighted = x.T * rows.w.to_numpy()
    solve = splu((weighted @ x).tocsc(), "MMD_AT_PLUS_A", 0.0).solve
    coef = solve(weighted @ rows.y)
    coef += solve(weighted @ (rows.y - x @ coef))
    return coef[-2:], x @ coef, len(rows) - len(coef)


@pytest.fixture
def routes(monkeypatch, large):
    """The kinds of preconditioner that were tried. Kernels, slabs and threads are used however small the tables."""
    taken, solve = [], projection._conjugate_gradient
    monkeypatch.setattr(projection, "_conjugate_gradient", lambda *a: taken.append(a[1].kind) or solve(*a))
    monkeypatch.setattr(tables, "COMPILED_ENTRIES", 1)
    for name, value in (("_SLAB_ROWS", 500), ("_LEAST_PART_ENTRIES", 1), ("_PART_ENTRIES_PER_LEVEL", 1)):
        monkeypatch.setattr(reduced, name, value)
    return taken


@pytest.mark.parametrize(
    ("kind", "limits", "route"),
    [
        ("simple", {}, projection._DIAGONAL),
        ("ring", {}, projection._SMALL_FACTOR),
        ("ring", {"_SMALL_LEVELS": 0}, projection._PAIRS),
        ("ring", {"_SMALL_LEVELS": 0, "_SMALL_WORK": 0, "_WORK_PER_ENTRY": 0}, projection._PAIRS),
        ("ring", {"_SMALL_LEVELS": 0, "by_pairs": lambda *_: None}, projection._FACTOR),
        ("ring", {"by_factoring": lambda *_: None, "by_pairs": lambda *_: None}, projection._DIAGONAL),
    ],
    ids=["easy", "small", "pairs", "pairs from the tables", "factor", "nothing fits"],
)
def test_every_route_gives_the_slopes_of_a_direct_solve(routes, monkeypatch, kind, limits, route):
    for name, value in limits.items():
        monkeypatch.setattr(projection, name, value)
    rows = panel(kind)
    fit = ooreg.lm("y ~ x1 + inside + x2 | year + worker + firm", chunks(rows, 3), weights="w", threads=2)
    coef, fitted, df = directly(rows)
    assert (routes[-1], fit.aliased, fit.df_resid, fit.converged) == (route, ["inside"], df, True)
    close(fit.coef.dropna(), coef, 1e-11)
    close(fit.predict(rows), fitted, 0, 1e-8)


@pytest.mark.parametrize("kind", ["simple", "ring"])
def test_one_pass_is_enough_where_the_effects_leave_much(routes, kind):
    rows = panel(kind)
    fits = [ooreg.lm("y ~ x1 + x2 | worker + firm + year", rows, weights="w", threads=count) for count in (1, 2)]
    assert fits[0].passes == 2
    assert fits[0].coef.tolist() == fits[1].coef.tolist()
    close(fits[0].coef, directly(rows)[0], 1e-10)


def test_stopping_short_is_reported():
    with pytest.warns(ooreg.ConvergenceWarning, match="did not converge in 2 steps"):
        assert not ooreg.lm("y ~ x1 | worker + firm", panel("ring"), max_iter=2).converged


def test_many_dependencies_are_counted_or_admitted(monkeypatch):
    rows = panel("simple").query("worker < 60").assign(firm=lambda d: d.worker // 2 * 2 + d.year % 2)
    firm, worker = (pd.get_dummies(rows[name]).to_numpy() for name in ("firm", "worker"))
    x = np.c_[firm, worker, firm * rows[["x2"]].to_numpy(), worker * rows[["x2"]].to_numpy(), rows.x1]
    fit = ooreg.lm("y ~ x1 | worker[x2] + firm[x2]", rows)
    assert fit.df_resid == len(rows) - np.linalg.matrix_rank(x)
    close(fit.coef, np.linalg.lstsq(x, rows.y)[0][-1])
    monkeypatch.setattr(projection, "_MOST_PROBE_WORK", 0)
    assert "may be too few" in ooreg.lm("y ~ x1 | worker[x2] + firm[x2]", rows).summary()
