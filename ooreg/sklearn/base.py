"""What the estimators share: taking dense, sparse or Dask input, predicting and scoring."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import get_tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ooreg.engine.inputs import matrix_input
from ooreg.fits.path import PenaltyPath
from ooreg.models.path import fit_path
from ooreg.models.path_settings import path_settings
from ooreg.sources.base import Sizing, Use
from ooreg.sources.dask.deferred import Graph
from ooreg.sources.dask.matrix import DaskMatrixTable
from ooreg.sources.dask.table import is_dask, scheduler_for
from ooreg.sources.frames.arrays import as_responses, response_columns
from ooreg.sources.frames.table import is_frame

ACCEPTED = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}


class Estimator(BaseEstimator):
    """Input checks and prediction, for an estimator whose `fit_` is an ooreg fit or path."""

    fit_: Any
    coef_: Any
    intercept_: Any
    fit_intercept: bool
    memory: str | int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, weights: Any, *, reset: bool = True) -> tuple[Any, Any, Any]:
        """Dask collections stay lazy, and a frame keeps its names."""
        if is_dask(X):
            validate_data(self, _stand_in(X), skip_check_array=True, reset=reset)
            return X, _one_column(y), np.full(len(X), weights) if np.isscalar(weights) else _one_column(weights)
        target = {
            "y_numeric": isinstance(self, RegressorMixin),
            "multi_output": get_tags(self).target_tags.multi_output,
        }
        array, y = validate_data(self, X, y, reset=reset, **target, **ACCEPTED)
        y = _one_column(y.toarray() if hasattr(y, "toarray") else y)
        if weights is not None:
            weights = np.full(len(y), weights) if np.isscalar(weights) else weights
            weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
        is_named = (
            is_frame(X)
            and isinstance(array, np.ndarray)
            and "Intercept" not in getattr(self, "feature_names_in_", ["Intercept"])
        )
        return dict(zip(self.feature_names_in_, array.T, strict=True)) if is_named else array, y, weights

    def _keep_path(self, path: Any, index: int = 0) -> Self:
        coef = path._record.coef(index)
        self.fit_, self._penalty, self.n_iter_ = path, float(path._record.table[index, 0]), 1
        self.intercept_ = float(coef[0]) if self.fit_intercept else 0.0
        self.coef_ = coef[int(self.fit_intercept) :].copy()
        return self

    def _predictor(self, X: Any) -> Any:
        check_is_fitted(self, "fit_")
        if is_dask(X):
            validate_data(self, _stand_in(X), skip_check_array=True, reset=False)
            X = X.to_dask_array() if hasattr(X, "to_dask_array") else X
        else:
            X = validate_data(self, X, reset=False, **ACCEPTED)
        scale: dict[str, Any] = {"type": "link"} if hasattr(self.fit_, "link") or hasattr(self.fit_, "classes") else {}
        penalty = {"at": self._penalty} if isinstance(self.fit_, PenaltyPath) else {}
        result = self.fit_.predict(X, memory=self.memory, **scale, **penalty)
        return result if is_dask(result) else result.to_numpy(copy=True)

    def _scored(self, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """The linear predictor, the target and the weights, in memory and in one order of rows."""
        if not is_dask(X):
            return self._predictor(X), y, weights
        check_is_fitted(self, "fit_")
        validate_data(self, _stand_in(X), skip_check_array=True, reset=False)
        targets = as_responses(response_columns(y).values() or [y])
        table, graph = DaskMatrixTable(X, targets | ({} if weights is None else {"weights": weights}), None), Graph()
        coef = self.coef_.T if len(np.atleast_2d(self.coef_)) > 1 else self.coef_.ravel()
        parts: Any = table.plan(dict.fromkeys(table.names, Use.ANY), Sizing(1 << 16, 1, 1 << 30)).partitions
        tasks = [graph.add("score", _columns, coef, part.build, *part.values) for part in parts]
        batches = [batch for part in graph.run(scheduler_for(X, None), tasks) for batch in part]
        product, *columns = map(np.concatenate, zip(*batches, strict=True))
        weights = None if weights is None else columns.pop()
        return product + self.intercept_, np.column_stack(columns) if len(columns) > 1 else columns[0], weights


def _columns(coef: np.ndarray, build: Any, *values: Any) -> list[list[np.ndarray]]:
    return [[batch.matrix @ coef, *map(np.asarray, batch.columns.values())] for batch in build(*values).batches()]


def _one_column(values: Any) -> Any:
    if isinstance(values, list | tuple):
        values = np.asarray(values)
    if getattr(values, "ndim", 1) == 2 and values.shape[1] == 1:
        return getattr(values, "iloc", values)[:, 0]
    return values


def _stand_in(X: Any) -> Any:
    """No rows, and the columns of a Dask collection."""
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]))


def total_weight(y: Any, weights: Any) -> float:
    total = (np.ones_like(y, float) if isinstance(y, np.ndarray) else y * 0 + 1.0) if weights is None else weights
    total = total.sum()
    return float(total.compute() if hasattr(total, "compute") else total)


def plain_path(estimator: Any, X: Any, y: Any, l1_ratio: float, folds: Any, alphas: Any, **given: Any) -> PenaltyPath:
    """A path on scikit-learn's scale: neither the columns nor y are standardised."""
    given |= {name: getattr(estimator, name) for name in ("tol", "max_iter", "memory", "threads")}
    options, settings = path_settings(given | {"standardize": False, "missing": "raise"}, l1_ratio, folds, 0, alphas)
    table, spec = matrix_input(X, y, bool(estimator.fit_intercept), options)
    return PenaltyPath(fit_path(table, spec, options, replace(settings, scales_response=False)))
