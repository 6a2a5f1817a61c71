"""A classifier's labels, in memory or in a Dask collection: their codes and weights, and its decisions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ooreg.errors import DataError, OptionError
from ooreg.sources.dask.table import is_dask


def distinct_classes(y: Any) -> np.ndarray:
    if is_dask(y):
        import dask.array as da

        classes = np.sort(np.asarray((y.unique() if hasattr(y, "unique") else da.unique(y)).compute()))
    else:
        check_classification_targets(y)
        classes = np.unique(y)
    if len(classes) < 2:
        raise DataError(f"Classification needs two classes or more, but y has {len(classes)} class.")
    return classes


def mapped(values: Any, function: Callable[[np.ndarray], Any], dtype: Any, **layout: Any) -> Any:
    """A function of each row, which stays lazy for Dask. `layout` says how it changes a Dask array's columns."""
    if not is_dask(values):
        return function(np.asarray(values))
    if hasattr(values, "map_blocks"):
        return values.map_blocks(function, dtype=dtype, **layout)
    return values.map_partitions(_on_series, function, meta=(values.name, dtype))


def _on_series(series: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    return type(series)(function(series.to_numpy()), series.index, name=series.name)


def codes_of(y: Any, classes: np.ndarray) -> Any:
    return mapped(y, functools.partial(np.searchsorted, classes), np.intp)


def with_class_weights(codes: Any, weights: Any, classes: np.ndarray, class_weight: Any) -> Any:
    """The rows' weights, each times that of its class. "balanced" gives every class the same total."""
    if class_weight is None:
        return weights
    if weights is not None and type(codes) is not type(weights):  # One is in memory, so there is room for both.
        codes, weights = (np.asarray(own.compute() if is_dask(own) else own) for own in (codes, weights))
    if isinstance(class_weight, dict):
        shares = compute_class_weight(class_weight, classes=classes, y=classes)
    elif class_weight == "balanced":
        totals = _totals(codes, weights, len(classes))
        shares = totals.sum() / len(classes) / np.where(totals > 0, totals, np.inf)
    else:
        raise OptionError(f"class_weight must be None, 'balanced' or a dict by class, not {class_weight!r}.")
    own = mapped(codes, functools.partial(np.take, shares), np.float64)
    return own if weights is None else own * weights


def _totals(codes: Any, weights: Any, count: int) -> np.ndarray:
    if not is_dask(codes):
        return np.bincount(codes, weights, count)
    import dask

    return np.array(
        dask.compute(*(((codes == own) * (1 if weights is None else weights)).sum() for own in range(count)))
    )


def decisions(log_odds: np.ndarray, fitted: np.ndarray, count: int) -> np.ndarray:
    """From the log-odds of the `fitted` classes to scikit-learn's, which sum to zero. Other classes are impossible."""
    result = np.full((len(log_odds), count), -np.inf)
    result[:, fitted] = log_odds - log_odds.mean(axis=1, keepdims=True)
    return result


def likeliest(predictor: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if np.isnan(predictor).any():
        raise DataError("X has a missing value, so that row has no class. Drop or fill such rows first.")
    return classes[predictor.argmax(axis=1) if predictor.ndim == 2 else (predictor > 0).astype(int)]
