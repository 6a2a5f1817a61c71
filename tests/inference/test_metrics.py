import dask.dataframe as dd
import numpy as np
import pytest
from sklearn import metrics

import ooreg
from ooreg.inference.ranking import Ranking
from tests.support import chunks, close, mixed

TRAIN, TEST = mixed(), mixed(3000, seed=1)


def by_sklearn(y, mean, weights=None):
    return {
        "rmse": metrics.root_mean_squared_error(y, mean, sample_weight=weights),
        "mae": metrics.mean_absolute_error(y, mean, sample_weight=weights),
        "r2": metrics.r2_score(y, mean, sample_weight=weights),
    }


def of_classes(y, mean, weights=None):
    return {
        "log_loss": metrics.log_loss(y, mean, sample_weight=weights),
        "accuracy": metrics.accuracy_score(y, mean > 0.5, sample_weight=weights),
        "auc": metrics.roc_auc_score(y, mean, sample_weight=weights),
    }


def agree(found, expected):
    close(found[list(expected)], list(expected.values()), 1e-12)


@pytest.mark.parametrize("weights", [None, "w"])
def test_linear_and_count_metrics_are_scikit_learns(weights, either_size):
    rows = TEST.assign(x=TEST.x.mask(TEST.index < 7), y=TEST.y.mask(TEST.index > 2994))
    fit, whole = ooreg.lm("y ~ x + a", TRAIN, weights=weights), rows.dropna()
    found = fit.evaluate(iter(chunks(rows, 7)))
    assert list(found.index) == ["nobs", "n_dropped", "deviance", "rmse", "mae", "r2"]
    agree(found, by_sklearn(whole.y, fit.predict(whole), whole.get(weights)) | {"nobs": 2988, "n_dropped": 12})
    fit, own = ooreg.glm("count ~ x + a + offset(o)", TRAIN, family="poisson", weights=weights), TEST.get(weights)
    deviance = metrics.mean_poisson_deviance(TEST["count"], fit.predict(TEST), sample_weight=own)
    expected = by_sklearn(TEST["count"], fit.predict(TEST), own)
    agree(fit.evaluate(TEST), expected | {"deviance": deviance * (3000 if own is None else own.sum())})


def test_a_large_level_costs_r2_no_digits():
    rows = TEST.assign(y=TEST.y.round(2) * 100 + 1e12)
    fit = ooreg.lm("y ~ x", rows)
    close(fit.evaluate(chunks(rows, 9)).r2, metrics.r2_score(rows.y - 1e12, fit.predict(rows) - 1e12), 1e-12)


@pytest.mark.parametrize("formula", ["yes ~ x * a + z", "yes ~ a + t", "yes ~ x | b"])
def test_class_metrics_are_scikit_learns_with_ties_too(formula):
    fit = ooreg.glm(formula, TRAIN, family="binomial", weights="f", weight_type="frequency")
    expected = of_classes(TEST.yes, fit.predict(TEST), TEST.f) | {"nobs": TEST.f.sum(), "auc_error": 0}
    agree(fit.evaluate(chunks(TEST.sort_values("yes"), 5)), expected)


def test_a_multinomial_fit():
    fit = ooreg.glm("b ~ x + a", TRAIN, family="multinomial", weights="w")
    loss = metrics.log_loss(TEST.b, fit.predict(TEST), sample_weight=TEST.w)
    accuracy = metrics.accuracy_score(TEST.b, fit.predict(TEST, type="class"), sample_weight=TEST.w)
    found = fit.evaluate(chunks(TEST, 2))
    agree(found, {"log_loss": loss, "accuracy": accuracy, "deviance": 2 * loss * TEST.w.sum(), "nobs": 3000})
    assert "auc" not in found
    fit = ooreg.glm("a ~ x + yes", TRAIN.assign(x=TRAIN.x.mask(TRAIN.a == "p")), family="multinomial")
    rows = TEST[TEST.a != "p"]
    agree(fit.evaluate(TEST, unseen="nan"), of_classes(rows.a == "r", fit.predict(rows)["r"]))
    with pytest.raises(ooreg.OoregError, match="has the level 'p'"):
        fit.evaluate(TEST)


def test_trials_count_as_their_successes_and_failures():
    fit = ooreg.glm("wins ~ x + a", TRAIN, family="binomial", trials="n")
    weights = np.concatenate([TEST.wins, TEST.n - TEST.wins])
    agree(fit.evaluate(TEST), of_classes(np.repeat([1, 0], 3000), np.tile(fit.predict(TEST), 2), weights))


def test_the_auc_of_many_scores_is_within_its_bound_in_any_order():
    random = np.random.default_rng(0)
    scores = np.append(random.normal(-3, 1, 20_000), [1e30, -np.inf])
    y = (random.random(len(scores)) < np.exp(scores.clip(max=0))).astype(float)
    found = set()
    for order in (np.arange(len(y)), np.argsort(scores)):
        rankings = [Ranking(500), Ranking(500)]
        for number, rows in enumerate(np.array_split(order, 30)):
            rankings[number % 2].add(scores[rows], y[rows], 1 - y[rows])
        found.add(rankings[0].merge(rankings[1]).area())
        assert len(rankings[0].parts[0].least) <= 500
    ((area, bound),) = found
    assert 0 < abs(area - metrics.roc_auc_score(y, scores.clip(min=-99))) < bound < 0.005


def test_every_source_and_executor_agrees(tmp_path, cluster):
    fit = ooreg.glm("yes ~ ns(x, 3) + a", TRAIN, family="binomial")
    expected = of_classes(TEST.yes, fit.predict(TEST))
    TEST.to_csv(tmp_path / "rows.csv", index=False)
    TEST.to_parquet(tmp_path / "rows", partition_cols=["a"])
    for rows in (tmp_path / "rows.csv", tmp_path / "rows", dd.from_pandas(TEST, 3), lambda: chunks(TEST, 3)):
        agree(fit.evaluate(rows), expected)
        agree(fit.evaluate(rows, client=cluster), expected)


def test_matrices_and_paths():
    fit = ooreg.lm_fit(TRAIN[["x", "z"]], TRAIN.y)
    agree(fit.evaluate(TEST[["x", "z"]], TEST.y), by_sklearn(TEST.y, fit.predict(TEST[["x", "z"]])))
    path = ooreg.elastic_net("y ~ x + z + a", TRAIN, n_lambdas=5)
    agree(path.evaluate(TEST, at="1se"), by_sklearn(TEST.y, path.predict(TEST, at="1se")))
    assert path.glance()["lambda_1se"] == path.lambda_1se


def test_rows_that_cannot_be_evaluated():
    fit = ooreg.glm("yes ~ x + a", TRAIN, family="binomial", weights="f")
    new = TEST.assign(a=TEST.a.mask(TEST.index < 10, "new"))
    assert fit.evaluate(new, unseen="nan").n_dropped == 10
    assert np.isnan(fit.evaluate(TEST[TEST.yes == 1]).auc)
    for rows, message in [
        (new, "has not seen"),
        (TEST.drop(columns="yes"), "no column 'yes'"),
        (TEST.assign(yes=2), "must be 0/1"),
        (TEST.assign(f=-1), "negative weight"),
        (TEST.assign(x=np.nan), "no complete rows"),
    ]:
        with pytest.raises(ooreg.OoregError, match=message):
            fit.evaluate(rows)


def test_glance_is_rs(r):
    expected = r(
        """m <- lm(y ~ x + a, d); s <- summary(m); g <- glm(count ~ x, poisson, d)
        list(lm = list(nobs = nobs(m), r2 = s$r.squared, adj_r2 = s$adj.r.squared, sigma = s$sigma, aic = AIC(m),
                       fstat = s$fstatistic[[1]], df_resid = m$df.residual, bic = BIC(m)),
             glm = list(deviance = g$deviance, null_deviance = g$null.deviance, loglik = c(logLik(g))))""",
        d=TRAIN,
    )
    linear, counts = ooreg.lm("y ~ x + a", TRAIN).glance(), ooreg.glm("count ~ x", TRAIN, family="poisson").glance()
    for found, own in ((linear, expected["lm"]), (counts, expected["glm"])):
        close(found[list(own)], list(own.values()))
    assert "within_r2" not in linear and "r2" not in counts
    assert "within_r2" in ooreg.lm("y ~ x | a", TRAIN).glance()
