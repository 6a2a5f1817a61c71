"""The lasso and the elastic net, at one penalty or at the best by cross-validation. Their `fit_` is a path.

They minimise half the mean squared error, plus
`alpha * (l1_ratio * sum(abs(coef_)) + (1 - l1_ratio) * sum(coef_**2) / 2)`.
"""

from __future__ import annotations

import math
import numbers
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, issparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv

from ooreg.errors import NoPathError, OptionError
from ooreg.fits.path import PenaltyPath
from ooreg.models.path import MOST_FOLDS
from ooreg.options import check_integer, check_number
from ooreg.sklearn.base import Estimator, plain_path
from ooreg.sources.dask.table import is_dask

_FOLDS = 5
Splits = list[tuple[np.ndarray, np.ndarray]]


class _Penalised(RegressorMixin, Estimator):
    def predict(self, X: Any) -> Any:
        """The predicted mean of each row."""
        return self._predictor(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²."""
        predictor, y, weights = self._scored(X, y, sample_weight)
        return float(r2_score(y, predictor, sample_weight=weights))


class ElasticNet(_Penalised):
    """Least squares with both penalties, in the shares that `l1_ratio` gives."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.tol, self.max_iter, self.memory, self.threads = tol, max_iter, memory, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense, sparse or Dask input, and return the estimator."""
        X, y, weights = self._checked(X, y, sample_weight)
        alpha = check_number("alpha", self.alpha, 0, math.inf, closed=True)
        return self._keep_path(plain_path(self, X, y, self.l1_ratio, None, [alpha], weights=weights))


class Lasso(ElasticNet):
    """Half the mean squared error, plus `alpha * sum(abs(coef_))`."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        super().__init__(
            alpha, l1_ratio=1.0, fit_intercept=fit_intercept, tol=tol, max_iter=max_iter, memory=memory, threads=threads
        )


class ElasticNetCV(_Penalised):
    """The elastic net at the best of some `alphas`, or of so many down to `eps` times the largest that matters.

    `l1_ratio` may be a list. `cv` is scikit-learn's; with Dask input it is a number of ooreg's own seeded folds.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        self.l1_ratio, self.eps, self.alphas, self.cv, self.fit_intercept = l1_ratio, eps, alphas, cv, fit_intercept
        self.tol, self.max_iter, self.memory, self.threads = tol, max_iter, memory, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense, sparse or Dask input, and return the estimator."""
        X, y, weights = self._checked(X, y, sample_weight)
        if not is_dask(X):
            splits: int | Splits = list(check_cv(self.cv).split(np.empty((len(y), 0)), y))
        else:
            splits = check_integer("With Dask input, cv", _FOLDS if self.cv is None else self.cv, 2)
        if not (ratios := np.ravel(self.l1_ratio).tolist()):
            raise OptionError("l1_ratio is empty.")
        paths, errors = zip(*(self._validated(X, y, weights, ratio, splits) for ratio in ratios), strict=True)
        means = np.mean(errors, axis=2)
        best, index = np.unravel_index(np.argmin(means), means.shape)
        alphas = np.array([path._record.table[:, 0] for path in paths])
        self.alphas_ = alphas if len(ratios) > 1 and isinstance(self.alphas, numbers.Integral) else alphas[0]
        self.mse_path_ = np.array(errors) if len(ratios) > 1 else errors[0]
        self.alpha_, self.l1_ratio_ = float(alphas[best, index]), ratios[best]
        return self._keep_path(paths[best], int(index))

    def _validated(
        self, X: Any, y: Any, weights: Any, ratio: float, splits: int | Splits
    ) -> tuple[PenaltyPath, np.ndarray]:
        """The path of all the rows, and the mean squared error of each split at each of its penalties."""
        folds = splits if isinstance(splits, int) else _as_folds(splits, len(y), weights)
        path = self._path(X, y, weights, ratio, folds)
        if path._record.fold_errors is not None:
            return path, path._record.fold_errors.T.copy()
        assert not isinstance(splits, int)
        errors, matrix = [], np.column_stack([*X.values()]) if isinstance(X, dict) else X
        matrix = csr_array(matrix) if issparse(matrix) else matrix  # A csr_matrix would make ** a matrix power.
        for train, test in splits:
            kept, left = (None, None) if weights is None else (weights[train], weights[test])
            own = plain_path(self, matrix[train], y[train], ratio, None, path._record.table[:, 0], weights=kept)
            coefs = own.sparse_coefs
            fitted = matrix[test] @ coefs[:, int(self.fit_intercept) :].T
            fitted = fitted + (coefs[:, [0]].toarray().T if self.fit_intercept else np.zeros((1, coefs.shape[0])))
            errors.append(np.average((y[test, None] - fitted) ** 2, axis=0, weights=left))
        return path, np.transpose(errors)

    def _path(self, X: Any, y: Any, weights: Any, ratio: float, folds: Any) -> PenaltyPath:
        if not isinstance(self.alphas, numbers.Integral):
            return plain_path(self, X, y, ratio, folds, self.alphas, weights=weights)
        count, eps = check_integer("alphas", self.alphas, 1), check_number("eps", self.eps, 0, 1)
        try:
            return plain_path(self, X, y, ratio, folds, None, weights=weights, n_lambdas=count, lambda_min_ratio=eps)
        except NoPathError:  # Every penalty gives the mean, which in a search or a pipeline is an answer.
            return plain_path(self, X, y, ratio, folds, np.geomspace(1, eps, count), weights=weights)


def _as_folds(splits: Splits, rows: int, weights: Any) -> np.ndarray | None:
    """Each row's fold, if every row is tested once, and trains in all the other splits."""
    if not 1 < len(splits) <= MOST_FOLDS:
        return None
    folds = np.full(rows, -1)
    for number, (train, test) in enumerate(splits):
        if (folds[test] >= 0).any() or (weights is not None and not weights[test].any()):
            return None
        folds[test] = number
        if not np.array_equal(np.sort(train), np.flatnonzero(folds != number)):
            return None
    return folds if (folds >= 0).all() else None


class LassoCV(ElasticNetCV):
    """The lasso at the best of some `alphas`; otherwise as `ElasticNetCV`."""

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        memory: str | int = "1GB",
        threads: int | None = None,
    ) -> None:
        super().__init__(
            l1_ratio=1.0,
            eps=eps,
            alphas=alphas,
            cv=cv,
            fit_intercept=fit_intercept,
            tol=tol,
            max_iter=max_iter,
            memory=memory,
            threads=threads,
        )
