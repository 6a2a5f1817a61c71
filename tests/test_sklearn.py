import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import ooreg
import ooreg.sklearn as ours
from tests.support import chunks, close, mixed

pytestmark = pytest.mark.slow

DATA = mixed()
X = DATA[["x", "z", "o"]]
EXACT = {"solver": "newton-cholesky", "tol": 1e-13}
PAIRS = [
    (ours.LinearRegression(), linear_model.LinearRegression(), DATA.y),
    (ours.Ridge(3, fit_intercept=False), linear_model.Ridge(3, fit_intercept=False), DATA.y),
    (ours.PoissonRegressor(), linear_model.PoissonRegressor(**EXACT), DATA["count"]),
    (ours.LogisticRegression(), linear_model.LogisticRegression(**EXACT), DATA.yes.map({0: "no", 1: "yes"})),
    (ours.Ridge(2), linear_model.Ridge(2), DATA[["y", "size"]]),
    *(
        (ours.LogisticRegression(**options), linear_model.LogisticRegression(**options, **EXACT), y)
        for options, y in [({"C": 0.1, "class_weight": "balanced"}, DATA.b), ({"class_weight": {0: 3.0}}, DATA.yes)]
    ),
]


QUICK = {"alphas": 3, "eps": 0.1, "cv": 2}
VARIANTS = ["Ridge", "Lasso", "LassoCV"]
"""These differ from another estimator only in their parameters."""
CHECKED = {name: getattr(ours, name)(**(QUICK if name.endswith("CV") else {})) for name in ours.__all__}


@parametrize_with_checks([CHECKED[name] for name in VARIANTS], legacy=False)
def test_scikit_learns_checks_of_the_interface(estimator, check):
    check(estimator)


@parametrize_with_checks(
    [*(own for name, own in CHECKED.items() if name not in VARIANTS), ours.LogisticRegression(l1_ratio=0.5)]
)
@pytest.mark.filterwarnings("ignore::ooreg.SeparationWarning", "ignore::RuntimeWarning", "ignore:.*not estimable")
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("estimator", "peer", "y"), PAIRS)
@pytest.mark.parametrize("container", ["frame", "sparse", "dask array", "dask frame"])
def test_the_same_model_as_scikit_learns(estimator, peer, y, container):
    x, target = {
        "frame": lambda: (X, y),
        "sparse": lambda: (scipy.sparse.csr_array(X), y),
        "dask array": lambda: (
            da.from_array(X.to_numpy(), (70, 3)),
            da.from_array(np.array(y.to_numpy().tolist()), 70),
        ),
        "dask frame": lambda: (dd.from_pandas(X, 3), dd.from_pandas(y, 3)),
    }[container]()
    estimator.fit(x, target, DATA.w.to_numpy())
    peer.fit(X, y, DATA.w)
    close(np.append(estimator.coef_, estimator.intercept_), np.append(peer.coef_, peer.intercept_), 1e-7)
    if hasattr(peer, "classes_"):
        close(np.asarray(estimator.predict_proba(x)), peer.predict_proba(X), 1e-7)
    close(estimator.score(x, target, DATA.w.to_numpy()), peer.score(X, y, DATA.w), 1e-7)
    close(estimator.score(x, target), peer.score(X, y), 1e-7)
    assert np.asarray(estimator.predict(x)).shape == y.shape
    assert estimator.fit_.tidy().reset_index().term.iloc[-1] == ("o" if "frame" in container else "x2")


@pytest.mark.parametrize(("estimator", "peer", "y"), PAIRS[:2])
def test_partial_fit_is_exact(estimator, peer, y):
    from sklearn.base import clone

    estimator = clone(estimator)
    for part in [DATA[:1], *chunks(DATA[1:], 3)]:
        estimator.partial_fit(part[X.columns], part.y)
    close(estimator.coef_, peer.fit(X, y).coef_)


def test_a_pipeline_in_a_grid_search():
    def search(ridge):
        return GridSearchCV(make_pipeline(OneHotEncoder(), ridge), {"ridge__alpha": [0.1, 10, 1000]}, cv=3).fit(
            DATA[["a", "b"]], DATA.y
        )

    close(
        search(ours.Ridge()).cv_results_["mean_test_score"],
        search(linear_model.Ridge(tol=1e-12)).cv_results_["mean_test_score"],
        1e-7,
    )


def test_a_prediction_that_is_not_estimable_gives_a_warning():
    model = ours.LinearRegression().fit(X.assign(twice=2 * X.x), DATA.y)
    close(model.predict(X.assign(twice=2 * X.x)), linear_model.LinearRegression().fit(X, DATA.y).predict(X))
    with pytest.warns(ooreg.OoregWarning, match="not estimable in 5 rows"):
        model.predict(X[:5].assign(twice=100.0))


def test_too_wide_for_standard_errors_still_fits():
    x = scipy.sparse.random_array((300, 30_000), density=0.001, format="csr", rng=0)
    close(ours.Ridge().fit(x, DATA.y).coef_, linear_model.Ridge(tol=1e-12).fit(x, DATA.y).coef_, 0, 1e-8)


def test_partial_fit_follows_a_new_penalty_and_refuses_a_new_intercept():
    model = ours.Ridge(1).partial_fit(X[:100], DATA.y[:100]).set_params(alpha=500).partial_fit(X[100:], DATA.y[100:])
    close(model.coef_, linear_model.Ridge(500).fit(X, DATA.y).coef_)
    with pytest.raises(ValueError, match="fit_intercept has changed"):
        model.set_params(fit_intercept=False).partial_fit(X, DATA.y)


@pytest.mark.parametrize(("model", "peer", "y"), PAIRS[2:4])
def test_a_dask_fit_takes_y_as_a_list_or_a_frame(model, peer, y):
    for given in (y.tolist(), dd.from_pandas(y.to_frame(), 3)):
        close(model.fit(dd.from_pandas(X, 3), given, 2.0).coef_, peer.fit(X, y, 2.0).coef_, 1e-7)


def test_a_lazy_row_with_a_missing_value_gets_no_class():
    model = ours.LogisticRegression().fit(X.to_numpy(), DATA.yes)
    with pytest.raises(ValueError, match="missing value"):
        model.predict(da.from_array(np.array([[np.nan, 1, 0]]))).compute()


TIGHT = {"tol": 1e-13, "max_iter": 100_000}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Lasso", {"alpha": 0.02}),
        ("ElasticNet", {"alpha": 0.02, "l1_ratio": 0.3, "fit_intercept": False}),
        ("LassoCV", {"alphas": 12}),
        ("ElasticNetCV", {"alphas": 8, "l1_ratio": [0.2, 0.9], "cv": 3, "fit_intercept": False}),
        ("ElasticNetCV", {"alphas": [0.3, 0.01, 0.1], "cv": TimeSeriesSplit(3)}),
        ("LogisticRegression", {"C": 0.2, "l1_ratio": 0.7}),
    ],
    ids=str,
)
def test_the_same_sparse_model_as_scikit_learns(name, settings):
    frame, is_binary = DATA[["x", "z", "o", "f", "n"]].assign(one=1.0), name == "LogisticRegression"
    y, solver = (DATA.yes, {"solver": "saga", "random_state": 0}) if is_binary else (DATA.y, {})
    peer = getattr(linear_model, name)(**settings, **TIGHT, **solver).fit(frame, y, sample_weight=DATA.w.to_numpy())
    for x in (frame, scipy.sparse.coo_matrix(frame)):
        model = getattr(ours, name)(**settings).fit(x, y, DATA.w.to_numpy())
        close(np.append(model.coef_, model.intercept_), np.append(peer.coef_, peer.intercept_), 1e-6, 1e-8)
        close(model.score(x, y), peer.score(frame, y), 1e-7)
        for member in ("alpha_", "alphas_", "mse_path_") if name.endswith("CV") else ():
            assert np.shape(getattr(model, member)) == np.shape(getattr(peer, member))
            close(getattr(model, member), getattr(peer, member), 1e-7)


def test_more_splits_than_a_path_takes_are_fitted_one_by_one(monkeypatch):
    for module in ("models.path", "sklearn.lasso"):
        monkeypatch.setattr(f"ooreg.{module}.MOST_FOLDS", 2)
    model, peer = ours.LassoCV(alphas=4, cv=3), linear_model.LassoCV(alphas=4, cv=3, **TIGHT)
    close(model.fit(X, DATA.y).mse_path_, peer.fit(X, DATA.y).mse_path_, 1e-7)


def test_a_lasso_takes_dask_input():
    model = ours.LassoCV(alphas=8).fit(dd.from_pandas(X, 3), dd.from_pandas(DATA.y, 3))
    close(model.coef_, linear_model.Lasso(model.alpha_, **TIGHT).fit(X, DATA.y).coef_, 1e-7)


def test_several_targets_can_be_added_to():
    whole, parts = ours.Ridge().fit(X, DATA[["y", "size"]]), ours.Ridge()
    for part in chunks(DATA, 3):
        parts.partial_fit(part[X.columns], part[["y", "size"]])
    close(np.c_[parts.intercept_, parts.coef_], np.c_[whole.intercept_, whole.coef_])


@pytest.mark.parametrize(
    "lazy", [lambda own: dd.from_pandas(own, 3), lambda own: dd.from_pandas(own, 3).to_dask_array(True)]
)
def test_classes_are_balanced_lazily(lazy):
    fit = ours.LogisticRegression(class_weight="balanced", solver="cg").fit(lazy(X), lazy(DATA.i), lazy(DATA.w))
    close(
        fit.coef_, linear_model.LogisticRegression(class_weight="balanced", **EXACT).fit(X, DATA.i, DATA.w).coef_, 1e-6
    )
