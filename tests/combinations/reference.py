"""The textbook formulas on dense matrices, with a column for every absorbed level."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from tests.combinations.cases import LASSO, RIDGE, regressors


def _curves(family, theta=None):
    """The mean, its slope and the variance."""
    if family is None:
        return lambda eta: eta, np.ones_like, np.ones_like
    if family in ("binomial", "trials"):
        return special.expit, lambda m: m * (1 - m), lambda m: m * (1 - m)
    power = 1.5 if family == "tweedie(1.5)" else 1
    return np.exp, lambda m: m, lambda m: m**power + (m**2 / theta if theta else 0)


def design(case, rows):
    """The named columns, and those of the effects."""
    named = regressors(case, rows)
    if not case.effects:
        return pd.concat([pd.Series(1.0, rows.index, name="Intercept"), named], axis=1), np.empty((len(rows), 0))
    levels = pd.get_dummies(rows.b).to_numpy(float)
    more = {"b + i": pd.get_dummies(rows.i).to_numpy(float)[:, 1:], "b[v]": levels * rows[["v"]].to_numpy()}
    return named, np.c_[levels, more.get(case.effects, levels[:, :0])]


def row_inputs(case, rows, response):
    prior = np.ones(len(rows)) * np.asarray({"precision": rows.w, "expression": 1 / rows.n}.get(case.weights, 1))
    trials = rows.n.to_numpy() if case.family == "trials" else 1
    y = rows[response].to_numpy()
    return y if case.family == "multinomial" else y / trials, prior * trials, rows.o.to_numpy() * case.offset


def _theta(y, mean, prior):
    def slope(theta):
        own = special.digamma(theta + y) - special.digamma(theta) - np.log1p(mean / theta)
        return prior @ (own + (mean - y) / (theta + mean))

    return optimize.brentq(slope, 0.1, 100, xtol=1e-13)


def solution(case, rows, response):
    """A frame of `coef` and `se` by column, and the fitted means."""
    if case.family == "multinomial":
        return _multinomial(case, rows, response)
    (named, effects), (y, prior, offset) = design(case, rows), row_inputs(case, rows, response)
    x = fitted = np.c_[named, effects]
    if case.instruments:
        z = np.c_[named.drop(columns="d"), rows.u, rows.e, effects]
        fitted = z @ np.linalg.solve(z.T * prior @ z, z.T * prior @ x)
    penalty = np.diag(
        np.r_[named.columns != "Intercept", np.zeros(effects.shape[1])] * (case.penalty == "ridge") * RIDGE
    )
    coef, theta = np.zeros(x.shape[1]), 2.0 if case.family == "negative_binomial" else None
    for step in range(200):
        mean_of, slope_of, variance_of = _curves(case.family, theta)
        mean = mean_of(x @ coef + offset)
        weights = prior * slope_of(mean) ** 2 / variance_of(mean)
        scores = weights * (y - mean) / slope_of(mean)
        bread = np.linalg.inv(fitted.T * weights @ fitted + penalty)
        if np.abs(move := bread @ (scores @ fitted - penalty @ coef)).max() < 1e-12:
            break
        coef += move / max(1, 4 - step)
        theta = _theta(y, mean, prior) if theta and step > 4 else theta
    leverage = weights * ((x @ bread) * fitted).sum(axis=1)
    left = len(x) - leverage.sum()
    if case.cluster or case.vcov not in ("classical", None):
        meat = _meat(case, rows, fitted * scores[:, None], leverage, left)
    else:
        is_known = case.family not in (None, "tweedie(1.5)")
        meat = fitted.T * weights @ fitted * (1 if is_known else (scores**2 / weights).sum() / left)
    return _table(case, named.columns, coef, bread @ meat @ bread), mean


def _table(case, names, coef, covariance):
    with np.errstate(invalid="ignore"):  # A two-way variance can be negative.
        se = np.sqrt(np.diag(covariance)) * (np.nan if case.vcov is None else 1)
    return pd.DataFrame({"coef": coef[: len(names)], "se": se[: len(names)]}, names)


def _meat(case, rows, scores, leverage, left):
    def sums(*names):
        return pd.DataFrame(scores).groupby([rows[name].to_numpy() for name in names]).sum().to_numpy()

    if case.vcov == "DK":
        periods = sums("h")
        lags, apart = int(len(periods) ** 0.25), np.abs(np.subtract.outer(*[np.arange(len(periods))] * 2))
        kernel = np.maximum(0, 1 - apart / (lags + 1))
        return periods.T @ kernel @ periods * len(periods) / (len(periods) - 1) * (len(rows) - 1) / left
    if not case.cluster:
        inflation = (1 - leverage) ** -{"HC2": 1, "HC3": 2}.get(case.vcov, 0)
        return scores.T * inflation @ scores * (len(rows) / left) ** (case.vcov == "HC1")
    parts = [(sums("g"), 1)] if case.cluster == "g" else [(sums("g"), 1), (sums("h"), 1), (sums("g", "h"), -1)]
    counts = [min(len(own) for own, _ in parts) if case.effects else len(own) for own, _ in parts]
    meat = sum(sign * own.T @ own * count / (count - 1) for (own, sign), count in zip(parts, counts, strict=True))
    is_hc1 = case.vcov == "HC1" or (case.vcov == "classical" and bool(case.family is None or case.effects))
    return meat * ((len(rows) - 1) / left) ** is_hc1


def _multinomial(case, rows, response):
    named, (labels, prior, _) = design(case, rows)[0], row_inputs(case, rows, response)
    x, y = named.to_numpy(), pd.get_dummies(labels).iloc[:, 1:]
    penalty = np.diag(np.tile(named.columns != "Intercept", 2) * (case.penalty == "ridge") * RIDGE)
    coef = np.zeros(len(penalty))
    for _ in range(10):
        shares = special.softmax(np.c_[np.zeros(len(x)), x @ coef.reshape(2, -1).T], axis=1)
        p = shares[:, 1:]
        scores = np.hstack([x * own[:, None] for own in (y.to_numpy(float) - p).T * prior])
        information = np.block([[x.T * (prior * p[:, j] * ((j == k) - p[:, k])) @ x for k in (0, 1)] for j in (0, 1)])
        bread = np.linalg.inv(information + penalty)
        coef += bread @ (scores.sum(axis=0) - penalty @ coef)
    is_robust, left = case.cluster or case.vcov not in ("classical", None), len(x) - np.vdot(bread, information)
    meat = _meat(case, rows, scores, np.zeros(len(x)), left) if is_robust else information
    return _table(case, pd.MultiIndex.from_product([y.columns, named.columns]), coef, bread @ meat @ bread), shares


def lasso_misses(case, rows, response, coef):
    """By how much these coefficients miss the optimality conditions of standardised columns; and the fitted means."""
    x, (y, prior, offset) = design(case, rows)[0].to_numpy(), row_inputs(case, rows, response)
    mean_of, slope_of, variance_of = _curves(case.family)
    mean, shares = mean_of(x @ coef + offset), prior / prior.sum()
    gradient = (shares * (y - mean) * slope_of(mean) / variance_of(mean)) @ x
    bound = LASSO * np.sqrt(shares @ (x - shares @ x) ** 2)
    return np.where(coef != 0, gradient - bound * np.sign(coef), np.maximum(0, np.abs(gradient) - bound)), mean
