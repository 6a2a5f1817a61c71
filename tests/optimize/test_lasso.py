"""On every route, a path meets the optimality conditions of all its columns, and cross-validates alike."""

import functools
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit

import ooreg
from ooreg.optimize.lasso import routes, screening
from ooreg.optimize.lasso.on_rows import OnRows
from tests.support import close

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}
GRID = {"n_lambdas": 12, "lambda_min_ratio": 0.15}


@functools.cache
def text(rows=3000, width=1500):
    """Heavy-tailed counts; a full column far from zero, a constant, duplicates, and a near duplicate."""
    random = np.random.default_rng(0)
    places = np.arange(rows).repeat(25), (width * random.random(25 * rows) ** 3).astype(int)
    words = scipy.sparse.csr_array((random.random(25 * rows), places), (rows, width))
    year = random.integers(2000, 2020, rows)
    near = words[:, [1]].multiply(1 + random.normal(0, 0.05, (rows, 1)))
    x = scipy.sparse.hstack([words, words[:, :3], near, np.c_[year, np.full(rows, 0.1)]], format="csr")
    signal = words[:, :40] @ random.normal(0, 0.5, 40) + (year - 2010) / 20
    signal -= signal.mean()
    responses = {
        "gaussian": 1e6 + signal + random.normal(size=rows) / 2,
        "binomial": 1.0 * (random.logistic(size=rows) < 2 * signal),
        "poisson": 1.0 * random.poisson(np.exp(signal / 2)),
    }
    return x, responses, {"weights": random.uniform(0.5, 2, rows), "offset": random.normal(0, 0.1, rows)}


def worst_violation(path, x, y, weights, offset, l1_ratio=1.0, factors=1.0):
    """Of the optimality conditions under a canonical link, as a share of the penalty."""
    shares, coefs, penalties = weights / weights.sum(), path.sparse_coefs.toarray().T, path.table["lambda"].to_numpy()
    x = scipy.sparse.csr_array(x)
    means = shares @ x
    scales = np.sqrt(np.maximum(shares @ x**2 - means**2, 0))
    scores = shares[:, None] * (y[:, None] - MEANS[path.family](coefs[0] + x @ coefs[1:] + offset[:, None]))
    varies, sizes = scales > 1e-7, np.outer(factors * np.ones(len(scales)), penalties)
    assert not coefs[1:][~varies].any()
    pull = (x.T @ scores - np.outer(means, scores.sum(axis=0)))[varies] / scales[varies, None]
    slopes, sizes = (coefs[1:] * scales[:, None])[varies], sizes[varies]
    spread = np.sqrt(shares @ (y - offset - shares @ (y - offset)) ** 2) if path.family == "gaussian" else 1
    pull -= (1 - l1_ratio) / spread * sizes * slopes
    gaps = np.where(slopes == 0, abs(pull) - l1_ratio * sizes, abs(pull - l1_ratio * sizes * np.sign(slopes)))
    return (np.vstack([gaps, abs(scores.sum(axis=0))]) / penalties).max()


@pytest.fixture
def taken(monkeypatch):
    """The routes that solve a finite penalty. Budgets are taken at their word, however small."""
    names, solve = set(), screening._solve

    def noting(route, problem, trainings, earlier, penalties, host):
        if penalties[0] < np.inf:
            is_mapped = isinstance(route, OnRows) and route.gathered.held.is_mapped
            names.add("mapped" if is_mapped else type(route).__name__)
        return solve(route, problem, trainings, earlier, penalties, host)

    monkeypatch.setattr(screening, "_solve", noting)
    monkeypatch.setattr("ooreg.models.path._LEAST_MEMORY", 0)
    return names


def force(monkeypatch, route):
    """Rows that seem to take more memory than they do send a small matrix down the routes of a large one."""
    if route == "screened":
        monkeypatch.setattr(routes.Planner, "_held_count", lambda self, order: min(len(order), 900))
    else:
        monkeypatch.setattr(routes.Planner, "_held_count", lambda self, order: -1)
    if route == "mapped":
        monkeypatch.setattr(routes.Planner, "_gram_count", lambda self: 0)
    if route == "matrices":
        monkeypatch.setattr(routes.Planner, "vector_bytes", 1 << 40)


@functools.cache
def in_memory(family):
    x, responses, vectors = text()
    return ooreg.elastic_net_fit(x, responses[family], folds=3, family=family, **vectors, **GRID)


@pytest.mark.parametrize("family", MEANS)
def test_a_wide_path_is_optimal(family):
    x, responses, vectors = text()
    assert worst_violation(in_memory(family), x, responses[family], **vectors) < 1e-6
    assert in_memory(family).table.nonzero.iloc[-1] > 30


@pytest.mark.parametrize(
    ("family", "route", "memory", "expected"),
    [
        ("gaussian", "screened", "6MB", "OnRows"),
        ("binomial", "screened", "6MB", "OnRows"),
        ("poisson", "mapped", "1MB", "mapped"),
        ("gaussian", "matrices", "20MB", "OnGrams"),
        ("binomial", "matrices", "50MB", "ByPasses"),
    ],
)
def test_every_route_gives_that_path(family, route, memory, expected, taken, monkeypatch):
    x, responses, vectors = text()
    reference = in_memory(family)
    taken.clear()
    force(monkeypatch, route)
    path = ooreg.elastic_net_fit(x, responses[family], folds=3, family=family, memory=memory, **vectors, **GRID)
    assert taken == {expected}
    assert worst_violation(path, x, responses[family], **vectors) < 1e-6
    close(path.table.drop(columns="nonzero"), reference.table.drop(columns="nonzero"), 1e-6, 1e-9)


@pytest.mark.parametrize("route", ["screened", "mapped", "matrices"])
def test_an_elastic_net_with_unpenalised_columns_is_optimal(route, taken, monkeypatch):
    x, responses, vectors = text()
    factors = np.resize([1, 2, 0.7], x.shape[1]) * (np.arange(x.shape[1]) != 7)
    force(monkeypatch, route)
    options = {"family": "poisson", "penalty_factor": factors, "memory": "20MB", **vectors, **GRID}
    path = ooreg.elastic_net_fit(x, responses["poisson"], 0.5, None, **options)
    assert worst_violation(path, x, responses["poisson"], *vectors.values(), 0.5, factors / factors.mean()) < 1e-6
    assert path.table.nonzero[0] == 1


def test_seeded_folds_are_those_of_the_single_pass():
    x, responses, vectors = text()
    narrow = ooreg.elastic_net_fit(x[:, :300], responses["gaussian"], folds=4, seed=3, **vectors, **GRID)
    wide = scipy.sparse.hstack([x[:, :300], scipy.sparse.csr_array((x.shape[0], 5000))], format="csr")
    several = ooreg.elastic_net_fit(wide, responses["gaussian"], folds=4, seed=3, memory="4MB", **vectors, **GRID)
    assert (narrow.passes, several.passes) == (1, 3)
    close(several.table, narrow.table, 1e-7, 1e-9)


def test_more_columns_than_rows_all_correlated():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 700)) + 3 * random.normal(size=(60, 1))
    y = 1.0 * (x[:, 0] - x[:, 1] > 0)
    for family in ("gaussian", "binomial"):
        path = ooreg.elastic_net_fit(x, y, folds=None, family=family, n_lambdas=20, lambda_min_ratio=1e-3)
        assert worst_violation(path, x, y, np.ones(60), np.zeros(60)) < 1e-6


def test_nested_factors_with_rare_levels_and_nulls(tmp_path):
    random = np.random.default_rng(0)
    plane = (900 * random.random(3000) ** 2).astype(int)
    frame = pd.DataFrame({"plane": plane.astype(str), "fleet": (plane % 12).astype(str), "x": random.normal(size=3000)})
    frame["y"] = random.poisson(np.exp(np.sin(plane % 12) + np.cos(plane) / 3 + frame.x / 5))
    frame.loc[::50, "plane"] = None
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=700)
    options = {"folds": None, "family": "poisson", "n_lambdas": 12, "lambda_min_ratio": 0.003, "memory": "8MB"}
    path, used = ooreg.elastic_net("y ~ fleet + x + plane", tmp_path / "rows.parquet", **options), frame.dropna()
    fleets, planes = (pd.get_dummies(used[name], drop_first=True, dtype=float) for name in ("fleet", "plane"))
    x = np.column_stack([fleets, used.x, planes])
    assert path.n_dropped == 60
    assert worst_violation(path, x, used.y.to_numpy(), np.ones(len(x)), np.zeros(len(x))) < 1e-6


@pytest.mark.slow
def test_files_several_times_the_budget_take_few_passes_within_it(tmp_path):
    x, responses, _ = text(45_000, 8000)
    for number in range(15):
        scipy.sparse.save_npz(tmp_path / f"{number:02}.npz", x[3000 * number : 3000 * (number + 1)], compressed=False)
    options = {"folds": None, "family": "binomial", "lambda_min_ratio": 0.1, "tol": 1e-8, "memory": 12 * x.nnz // 3}
    first = options | {"n_lambdas": 2, "lambda_min_ratio": 0.9}
    ooreg.elastic_net_fit(tmp_path, responses["binomial"], **first)  # Compiling takes memory too.
    tracemalloc.start()
    path = ooreg.elastic_net_fit(tmp_path, responses["binomial"], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.passes < len(path.table) / 4
    assert peak < options["memory"]
    assert worst_violation(path, x, responses["binomial"], np.ones(45_000), np.zeros(45_000)) < 1e-6


def test_very_many_columns_take_their_stated_bytes_or_are_refused(monkeypatch):
    random, rows, width = np.random.default_rng(0), 10_000, 200_000
    values = np.c_[random.random((rows, 20)), random.random(rows) < 0.5]
    places = np.c_[np.arange(width).reshape(rows, 20), np.full(rows, width)]
    x = scipy.sparse.csr_array((values.ravel(), places.ravel(), np.arange(rows + 1) * 21))
    y = values[:, -1] + random.normal(size=rows)
    fit = functools.partial(ooreg.elastic_net_fit, x, y, folds=2, lambdas=[0.3, 0.2], memory="10MB")
    assert worst_violation(fit(), x, y, np.ones(rows), np.zeros(rows)) < 1e-6  # Compiling takes memory too.
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 112 * width
    monkeypatch.setattr("ooreg.models.path.SLACK", 0)
    with pytest.raises(ooreg.OoregError, match="200,002 columns needs at least 2"):
        fit()


def test_a_path_that_outgrows_the_budget_keeps_what_it_has_checked(taken, monkeypatch):
    x, responses, vectors = text()
    force(monkeypatch, "matrices")
    with pytest.warns(ooreg.OoregWarning, match=r"stops after \d+ of its 12 penalties"):
        path = ooreg.elastic_net_fit(x, responses["gaussian"], folds=None, memory="1MB", n_lambdas=12, **vectors)
    assert worst_violation(path, x, responses["gaussian"], **vectors) < 1e-6


def test_dask_workers_give_the_same_path(cluster, monkeypatch):
    x, responses, vectors = text()
    reference = in_memory("binomial")
    force(monkeypatch, "screened")
    lazy = da.from_array(scipy.sparse.csr_matrix(x), (1100, -1), asarray=False)
    expected = reference.table[:5].drop(columns="nonzero")
    options = {"family": "binomial", "lambdas": expected["lambda"], "client": cluster, **vectors}
    path = ooreg.elastic_net_fit(lazy, responses["binomial"], folds=3, **options)
    close(path.table.drop(columns="nonzero"), expected, 1e-6, 1e-9)


@pytest.mark.parametrize("route", ["screened", "matrices"])
def test_an_interrupted_path_resumes_to_the_same_bits(route, tmp_path, monkeypatch, capsys):
    x, responses, _ = text()
    force(monkeypatch, route)
    options = {"folds": 2, "family": "binomial", "n_lambdas": 4, "lambda_min_ratio": 0.4, "memory": "30MB"}
    fit = functools.partial(ooreg.elastic_net_fit, x, responses["binomial"], **options)
    first = fit(checkpoint=tmp_path, threads=1, progress=True)
    assert "Pass" in capsys.readouterr().err
    for lost in sorted(tmp_path.glob("pass-*"))[::3]:
        lost.unlink()
    assert fit(checkpoint=tmp_path).table.equals(first.table)
    monkeypatch.delattr("ooreg.engine.runner.fold")
    monkeypatch.delattr("ooreg.optimize.lasso.on_rows.Search")
    assert fit(checkpoint=tmp_path).coefs.equals(first.coefs)
