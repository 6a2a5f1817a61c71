"""Estimators whose `fit_` has standard errors: least squares, ridge, Poisson and logistic regression."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score

from ooreg import api
from ooreg.engine.inputs import matrix_input
from ooreg.errors import BudgetError, DataError, OptionError, count_of
from ooreg.fits.base import Fit
from ooreg.fits.many import Fits
from ooreg.fits.multinomial import MultinomialFit
from ooreg.inference.responses import ResponsesRecord
from ooreg.models.multinomial import SOLVERS, fit_multinomial
from ooreg.options import check_number, check_options
from ooreg.sklearn.base import Estimator, plain_path, total_weight
from ooreg.sklearn.classes import codes_of, decisions, distinct_classes, likeliest, mapped, with_class_weights
from ooreg.sources.frames.arrays import response_columns


class _Direct(Estimator):
    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        vcov: str | None = "auto",
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        self.fit_intercept, self.solver, self.tol, self.max_iter = fit_intercept, solver, tol, max_iter
        self.vcov, self.memory, self.threads = vcov, memory, threads

    def _fit(self, model: Any, X: Any, y: Any, **options: Any) -> Self:
        options |= {name: getattr(self, name) for name in ("solver", "tol", "max_iter", "memory", "threads")}
        options |= {"intercept": bool(self.fit_intercept), "missing": "raise"}
        if self.vcov != "auto":
            return self._keep(model(X, y, vcov=self.vcov, **options))
        try:
            return self._keep(model(X, y, **options))
        except BudgetError:  # It comes before any pass.
            return self._keep(model(X, y, vcov=None, **options))

    def _keep(self, fit: Any) -> Self:
        """With several responses or classes, `coef_` has a row for each."""
        own, is_one = fit._record, isinstance(fit, Fit)
        records = [own] if is_one else list(map(own.record, range(len(own))))
        coef = np.nan_to_num([record.padded(record.estimate.coef) for record in records])
        self.fit_, self.n_iter_ = fit, max(1, len(getattr(own, "history", records[0].history)))
        intercepts, slopes = (
            coef[:, 0] if self.fit_intercept else np.zeros(len(coef)),
            coef[:, int(self.fit_intercept) :],
        )
        self.intercept_, self.coef_ = (float(intercepts[0]), slopes[0]) if is_one else (intercepts, slopes)
        return self


class _LeastSquares(MultiOutputMixin, RegressorMixin, _Direct):
    def _ridge(self) -> float:
        return 0.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense, sparse or Dask input, and return the estimator."""
        X, y, weights = self._checked(X, y, sample_weight)
        return self._fit(api.lm_fit, X, y, weights=weights, ridge=self._ridge())

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result is exactly that of `fit` on all the rows so far."""
        if not hasattr(self, "fit_"):
            return self.fit(X, y, sample_weight)
        X, y, weights = self._checked(X, y, sample_weight, reset=False)
        fits = list(self.fit_.values()) if isinstance(self.fit_, Fits) else [self.fit_]
        targets, record = list(response_columns(y).values()) or [y], fits[0]._record
        if len(targets) != len(fits):
            raise DataError(f"y has {count_of(len(targets), 'column')}, but had {len(fits)} in the earlier rows.")
        if record.coding.intercept != bool(self.fit_intercept):
            raise OptionError("fit_intercept has changed since the earlier rows. Call fit to start again.")
        if weights is None and record.design.spec.weights:
            weights = targets[0] * 0 + 1.0
        options = {"weights": weights, "missing": "raise", "memory": self.memory, "threads": self.threads}
        earlier = (type(fit)(replace(fit._record, ridge=self._ridge())) for fit in fits)
        updated = [fit.update(X, target, **options) for fit, target in zip(earlier, targets, strict=True)]
        if not isinstance(self.fit_, Fits):
            return self._keep(updated[0])
        records = tuple(fit._record for fit in updated)
        return self._keep(Fits(ResponsesRecord(records[0].coding, tuple(self.fit_), records)))

    def predict(self, X: Any) -> Any:
        """The predicted mean of each row."""
        return self._predictor(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(r2_score(y, predictor, sample_weight=weights))


class LinearRegression(_LeastSquares):
    """Least squares. A column that earlier ones explain gets the coefficient 0, where scikit-learn shares it out."""


class Ridge(_LeastSquares):
    """Least squares plus `alpha * sum(coef_**2)`."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        vcov: str | None = "auto",
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            vcov=vcov,
            memory=memory,
            threads=threads,
        )
        self.alpha = alpha

    def _ridge(self) -> float:
        return check_number("alpha", self.alpha, 0, math.inf, closed=True)


class PoissonRegressor(RegressorMixin, _Direct):
    """Half the mean Poisson deviance, plus `alpha * sum(coef_**2) / 2`, with the log link."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        vcov: str | None = "auto",
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            vcov=vcov,
            memory=memory,
            threads=threads,
        )
        self.alpha = alpha

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense, sparse or Dask input, and return the estimator."""
        X, y, weights = self._checked(X, y, sample_weight)
        ridge = check_number("alpha", self.alpha, 0, math.inf, closed=True) * total_weight(y, weights)
        return self._fit(api.glm_fit, X, y, family="poisson", weights=weights, ridge=max(0.0, ridge))

    def predict(self, X: Any) -> Any:
        """The predicted mean of each row."""
        return np.exp(self._predictor(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the deviance that is explained."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(d2_tweedie_score(y, np.exp(predictor), sample_weight=weights, power=1))


class LogisticRegression(ClassifierMixin, _Direct):
    """The log loss plus `(l1_ratio * sum(abs(coef_)) + (1 - l1_ratio) * sum(coef_**2) / 2) / C`.

    `C=np.inf` gives the unpenalised fit. With an `l1_ratio` above 0, which is for two classes, `fit_` is a path of
    one penalty. With more classes it is a `MultinomialFit`, whose classes are positions in `classes_`.
    """

    l1_ratio = 0.0
    class_weight: Any = None
    """For pickles from before there were these."""

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        vcov: str | None = "auto",
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            vcov=vcov,
            memory=memory,
            threads=threads,
        )
        self.C, self.l1_ratio, self.class_weight = C, l1_ratio, class_weight

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not self.l1_ratio
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense, sparse or Dask input, and return the estimator."""
        X, y, weights = self._checked(X, y, sample_weight)
        classes = distinct_classes(y)
        codes = codes_of(y, classes)
        weights = with_class_weights(codes, weights, classes, self.class_weight)
        codes = codes == 1 if len(classes) == 2 else codes
        ridge = 0.0 if math.inf == self.C else 1 / check_number("C", self.C, 0, math.inf)
        has_l1 = check_number("l1_ratio", self.l1_ratio, 0, 1, closed=True) > 0 and ridge > 0
        if len(classes) == 2:
            self._fit_two(X, codes, weights, ridge, has_l1=has_l1)
        elif has_l1:
            raise DataError(
                f"Only binary classification is supported with an l1_ratio above 0, but y has {len(classes)} classes."
            )
        else:
            self._fit(_symmetric_multinomial, X, codes, weights=weights, ridge=ridge)
            fitted, log_odds = np.array(self.fit_.classes), np.pad(np.c_[self.intercept_, self.coef_], ((1, 0), (0, 0)))
            coef = decisions(log_odds.T, fitted, len(classes)).T
            self.intercept_, self.coef_ = coef[:, 0], np.nan_to_num(coef[:, 1:], neginf=0.0)
        self.classes_ = classes
        return self

    def _fit_two(self, X: Any, success: Any, weights: Any, ridge: float, *, has_l1: bool) -> None:
        options = {"family": "binomial", "weights": weights}
        if not has_l1:
            self._fit(api.glm_fit, X, success, ridge=ridge, **options)
        elif self.solver != "auto" or self.vcov not in ("auto", None):
            raise OptionError("With an l1_ratio above 0 there is one solver, and no standard errors: leave both out.")
        else:
            total = total_weight(success, weights)
            alpha = ridge / total if total > 0 else ridge  # The fit says what is wrong with such weights.
            self._keep_path(plain_path(self, X, success, self.l1_ratio, None, [alpha], **options))
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])

    def _predictor(self, X: Any) -> Any:
        predictor, count = super()._predictor(X), len(self.classes_)
        if count == 2:
            return predictor
        spread = functools.partial(decisions, fitted=np.array(self.fit_.classes), count=count)
        return mapped(predictor, spread, np.float64, chunks=(getattr(predictor, "chunks", [None])[0], (count,)))

    def decision_function(self, X: Any) -> Any:
        """The log-odds of each row; with more than two classes, a score for each class."""
        return self._predictor(X)

    def predict(self, X: Any) -> Any:
        """The likeliest class of each row."""
        predictor, choose = self._predictor(X), functools.partial(likeliest, classes=self.classes_)
        return mapped(predictor, choose, self.classes_.dtype, drop_axis=[1] if predictor.ndim == 2 else None)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(accuracy_score(y, likeliest(predictor, self.classes_), sample_weight=weights))

    def predict_proba(self, X: Any) -> Any:
        """A row of probabilities for each row, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithms of `predict_proba`."""
        predictor = self._predictor(X)
        if predictor.ndim == 1:
            return log_expit(predictor[:, None] * np.array([-1.0, 1.0]))
        return mapped(predictor, functools.partial(log_softmax, axis=1), np.float64)


def _symmetric_multinomial(X: Any, y: Any, *, intercept: bool, **given: Any) -> MultinomialFit:
    """With scikit-learn's penalty, which treats all the classes alike."""
    options = check_options(given, solvers=SOLVERS)
    return MultinomialFit(fit_multinomial(*matrix_input(X, y, intercept, options), options, symmetric=True))
