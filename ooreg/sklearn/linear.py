"""Estimators whose `fit_` has standard errors: least squares, ridge, Poisson and logistic regression."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils.multiclass import check_classification_targets

from ooreg import api
from ooreg.errors import BudgetError, DataError, OptionError
from ooreg.options import check_number
from ooreg.sklearn.base import Estimator, classes_of, plain_path, total_weight
from ooreg.sources.dask.table import is_dask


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
        coef = np.nan_to_num(fit._record.padded(fit._record.estimate.coef))
        self.fit_, self.n_iter_ = fit, max(1, len(fit.history))
        self.intercept_ = float(coef[0]) if self.fit_intercept else 0.0
        self.coef_ = coef[int(self.fit_intercept) :]
        return self


class _LeastSquares(RegressorMixin, _Direct):
    def _ridge(self) -> float:
        return 0.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._checked(X, y, sample_weight)
        return self._fit(api.lm_fit, X, y, weights=weights, ridge=self._ridge())

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result is exactly that of `fit` on all the rows so far."""
        if not hasattr(self, "fit_"):
            return self.fit(X, y, sample_weight)
        X, y, weights = self._checked(X, y, sample_weight, reset=False)
        record = self.fit_._record
        if record.coding.intercept != bool(self.fit_intercept):
            raise OptionError("fit_intercept has changed since the earlier rows. Call fit to start again.")
        if weights is None and record.design.spec.weights:
            weights = y * 0 + 1.0
        earlier = type(self.fit_)(replace(record, ridge=self._ridge()))
        return self._keep(
            earlier.update(X, y, weights=weights, missing="raise", memory=self.memory, threads=self.threads)
        )

    def predict(self, X: Any) -> Any:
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
        X, y, weights = self._checked(X, y, sample_weight)
        ridge = check_number("alpha", self.alpha, 0, math.inf, closed=True) * total_weight(y, weights)
        return self._fit(api.glm_fit, X, y, family="poisson", weights=weights, ridge=max(0.0, ridge))

    def predict(self, X: Any) -> Any:
        return np.exp(self._predictor(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the deviance that is explained."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(d2_tweedie_score(y, np.exp(predictor), sample_weight=weights, power=1))


class LogisticRegression(ClassifierMixin, _Direct):
    """For two classes: the log loss plus `(l1_ratio * sum(abs(coef_)) + (1 - l1_ratio) * sum(coef_**2) / 2) / C`.

    `C=np.inf` gives the unpenalised fit. With an `l1_ratio` above 0, `fit_` is a path of one penalty.
    """

    l1_ratio = 0.0
    """For pickles from before there was one."""

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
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
        self.C, self.l1_ratio = C, l1_ratio

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._checked(X, y, sample_weight)
        if is_dask(y):
            import dask.array as da

            classes = np.sort(np.asarray((y.unique() if hasattr(y, "unique") else da.unique(y)).compute()))
        else:
            check_classification_targets(y)
            classes = np.unique(y)
        if len(classes) != 2:
            raise DataError(
                f"Only binary classification is supported, but y has {len(classes)} class{'es' * (len(classes) > 1)}."
            )
        ridge = 0.0 if math.inf == self.C else 1 / check_number("C", self.C, 0, math.inf)
        success, options = y == classes[1], {"family": "binomial", "weights": weights}
        if not check_number("l1_ratio", self.l1_ratio, 0, 1, closed=True) or not ridge:
            self._fit(api.glm_fit, X, success, ridge=ridge, **options)
        elif self.solver != "auto" or self.vcov not in ("auto", None):
            raise OptionError("With an l1_ratio above 0 there is one solver, and no standard errors: leave both out.")
        else:
            total = total_weight(success, weights)
            alpha = ridge / total if total > 0 else ridge  # The fit says what is wrong with such weights.
            self._keep_path(plain_path(self, X, success, self.l1_ratio, None, [alpha], **options))
        self.classes_, self.coef_, self.intercept_ = classes, self.coef_[None], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Any:
        return self._predictor(X)

    def predict(self, X: Any) -> Any:
        predictor, choose = self._predictor(X), functools.partial(classes_of, classes=self.classes_)
        return predictor.map_blocks(choose, dtype=self.classes_.dtype) if is_dask(predictor) else choose(predictor)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(accuracy_score(y, classes_of(predictor, self.classes_), sample_weight=weights))

    def predict_proba(self, X: Any) -> Any:
        return expit(self._predictor(X)[:, None] * np.array([-1.0, 1.0]))

    def predict_log_proba(self, X: Any) -> Any:
        return log_expit(self._predictor(X)[:, None] * np.array([-1.0, 1.0]))
