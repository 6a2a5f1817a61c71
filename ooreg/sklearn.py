"""scikit-learn estimators: `pip install 'ooreg[sklearn]'`.

They have scikit-learn's objectives and default penalties, take dense, sparse or Dask input, and keep the whole ooreg
fit, with its standard errors, as `fit_`.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit

from ooreg import api
from ooreg.errors import BudgetError, DataError, OptionError, import_extra
from ooreg.options import check_number
from ooreg.sources.base import Sizing, Use
from ooreg.sources.dask.deferred import Graph
from ooreg.sources.dask.matrix import DaskMatrixTable
from ooreg.sources.dask.table import is_dask, scheduler_for
from ooreg.sources.frames.table import is_frame

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["LinearRegression", "LogisticRegression", "PoissonRegressor", "Ridge"]

_ACCEPTED = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}


class _Estimator(BaseEstimator):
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, weights: Any, *, reset: bool = True) -> tuple[Any, Any, Any]:
        """Dask collections stay lazy, and a frame keeps its names."""
        if is_dask(X):
            validate_data(self, _stand_in(X), skip_check_array=True, reset=reset)
            return X, _one_column(y), np.full(len(X), weights) if np.isscalar(weights) else _one_column(weights)
        array, y = validate_data(self, X, y, reset=reset, y_numeric=isinstance(self, RegressorMixin), **_ACCEPTED)
        if weights is not None:
            weights = np.full(len(y), weights) if np.isscalar(weights) else weights
            weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
        is_named = (
            is_frame(X)
            and isinstance(array, np.ndarray)
            and "Intercept" not in getattr(self, "feature_names_in_", ["Intercept"])
        )
        return dict(zip(self.feature_names_in_, array.T, strict=True)) if is_named else array, y, weights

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
        self.intercept_: Any = float(coef[0]) if self.fit_intercept else 0.0
        self.coef_ = coef[int(self.fit_intercept) :]
        return self

    def _predictor(self, X: Any) -> Any:
        check_is_fitted(self, "fit_")
        if is_dask(X):
            validate_data(self, _stand_in(X), skip_check_array=True, reset=False)
            X = X.to_dask_array() if hasattr(X, "to_dask_array") else X
        else:
            X = validate_data(self, X, reset=False, **_ACCEPTED)
        result = self.fit_.predict(X, memory=self.memory, **({"type": "link"} if hasattr(self.fit_, "link") else {}))
        return result if is_dask(result) else result.to_numpy(copy=True)

    def _scored(self, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """The linear predictor, the target and the weights, in memory and in one order of rows."""
        if not is_dask(X):
            return self._predictor(X), y, weights
        check_is_fitted(self, "fit_")
        validate_data(self, _stand_in(X), skip_check_array=True, reset=False)
        table, graph = DaskMatrixTable(X, {"y": y} | ({} if weights is None else {"weights": weights}), None), Graph()
        parts: Any = table.plan(dict.fromkeys(table.names, Use.ANY), Sizing(1 << 16, 1, 1 << 30)).partitions
        tasks = [graph.add("score", _columns, self.coef_.ravel(), part.build, *part.values) for part in parts]
        batches = [batch for part in graph.run(scheduler_for(X, None), tasks) for batch in part]
        product, target, *rest = map(np.concatenate, zip(*batches, strict=True))
        return product + self.intercept_, target, next(iter(rest), None)


def _columns(coef: np.ndarray, build: Any, *values: Any) -> list[list[np.ndarray]]:
    return [[batch.matrix @ coef, *map(np.asarray, batch.columns.values())] for batch in build(*values).batches()]


def _one_column(values: Any) -> Any:
    if isinstance(values, list | tuple):
        values = np.asarray(values)
    if getattr(values, "ndim", 1) == 2 and values.shape[1] == 1:
        return getattr(values, "iloc", values)[:, 0]
    return values


def _classes_of(predictor: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if np.isnan(predictor).any():
        raise DataError("X has a missing value, so that row has no class. Drop or fill such rows first.")
    return classes[(predictor > 0).astype(int)]


def _stand_in(X: Any) -> Any:
    """No rows, and the columns of a Dask collection."""
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))


class _LeastSquares(RegressorMixin, _Estimator):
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


class PoissonRegressor(RegressorMixin, _Estimator):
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
        total = (y * 0 + 1.0 if weights is None else weights).sum()
        ridge = check_number("alpha", self.alpha, 0, math.inf, closed=True) * float(
            total.compute() if hasattr(total, "compute") else total
        )
        return self._fit(api.glm_fit, X, y, family="poisson", weights=weights, ridge=max(0.0, ridge))

    def predict(self, X: Any) -> Any:
        return np.exp(self._predictor(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the deviance that is explained."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(d2_tweedie_score(y, np.exp(predictor), sample_weight=weights, power=1))


class LogisticRegression(ClassifierMixin, _Estimator):
    """For two classes: the log loss plus `sum(coef_**2) / (2 * C)`. `C=np.inf` gives the unpenalised fit."""

    def __init__(
        self,
        *,
        C: float = 1.0,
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
        self.C = C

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
        self._fit(api.glm_fit, X, y == classes[1], family="binomial", weights=weights, ridge=ridge)
        self.classes_, self.coef_, self.intercept_ = classes, self.coef_[None], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Any:
        return self._predictor(X)

    def predict(self, X: Any) -> Any:
        predictor, choose = self._predictor(X), functools.partial(_classes_of, classes=self.classes_)
        return predictor.map_blocks(choose, dtype=self.classes_.dtype) if is_dask(predictor) else choose(predictor)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(accuracy_score(y, _classes_of(predictor, self.classes_), sample_weight=weights))

    def predict_proba(self, X: Any) -> Any:
        return expit(self._predictor(X)[:, None] * np.array([-1.0, 1.0]))

    def predict_log_proba(self, X: Any) -> Any:
        return log_expit(self._predictor(X)[:, None] * np.array([-1.0, 1.0]))
