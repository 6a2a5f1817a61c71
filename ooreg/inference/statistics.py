"""Statistics that are read off a record: errors, p values, intervals, R², information criteria and tests."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ooreg.errors import OptionError, listing, nearest
from ooreg.inference.covariance import Covariance
from ooreg.inference.record import Record
from ooreg.linalg.factorisation import UNIT_ROUNDOFF


class Test(NamedTuple):
    """An F test; or, where `df_denom` is infinite, a chi-squared test, whose statistic is not divided by `df`."""

    statistic: float
    """F, or chi-squared."""
    df: float
    """The number of independent hypotheses."""
    df_denom: float
    """The degrees of freedom of the estimated variance."""
    pvalue: float
    """The chance of so large a statistic if they all hold."""


def f_test(statistic: float, df: float, df_denom: float) -> Test:
    if df_denom == math.inf:
        return Test(statistic * df, df, df_denom, float(special.chdtrc(df, statistic * df)))
    return Test(statistic, df, df_denom, float(special.fdtrc(df, df_denom, statistic)))


def ratio(top: float, bottom: float) -> float:
    """Division that gives infinity or NaN, as R's does, instead of raising."""
    with np.errstate(all="ignore"):
        return float(np.float64(top) / bottom)


def errors(record: Record) -> np.ndarray:
    reported = record.reported
    return reported.padded(np.array(math.nan) if reported.covariance is None else reported.covariance.errors())


def coefficients(record: Record) -> np.ndarray:
    return record.reported.padded(record.reported.coef)


def ratios(record: Record) -> np.ndarray:
    with np.errstate(all="ignore"):
        return coefficients(record) / errors(record)


def pvalues(statistics: np.ndarray, df: float) -> np.ndarray:
    return 2 * (special.ndtr(-np.abs(statistics)) if df == math.inf else special.stdtr(df, -np.abs(statistics)))


def critical_value(level: float, df: float) -> float:
    return -float(special.ndtri((1 - level) / 2) if df == math.inf else special.stdtrit(df, (1 - level) / 2))


def criterion(record: Record, penalty: float) -> float:
    extra = 1 if record.family is None else record.family.extra_parameters
    return -2 * record.loglik + penalty * ((record.tuning.counted if record.tuning else record.parameters) + extra)


def r_squared(record: Record) -> float:
    return ratio(record.explained, record.explained + record.deviance)


def null_df(record: Record) -> int:
    return record.sample.nobs - record.design.spec.formula.intercept


def adjusted_r_squared(record: Record) -> float:
    if not record.df_resid > 0:
        return math.nan
    return 1 - ratio(record.deviance, record.explained + record.deviance) * null_df(record) / record.df_resid


def overall_test(record: Record) -> Test:
    """That every slope is zero: by sums of squares, or by Wald's test where the covariance is not the classical one."""
    slopes = len(record.estimate.coef) - record.coding.intercept
    if slopes < 1 or record.ridge or record.tuning or (record.vcov is None and record.distrusts_classical):
        return Test(math.nan, slopes, record.test_df, math.nan)
    is_by_squares = record.stages is None and not (record.effects and record.coding.intercept)
    if record.vcov in ("classical", None) and record.family is None and is_by_squares:
        explained = (
            record.explained if record.effects is None else max(0.0, record.effects.within_total - record.deviance)
        )
        return f_test(ratio(explained / slopes, record.dispersion), slopes, record.test_df)
    if record.covariance is None:
        return Test(math.nan, slopes, record.test_df, math.nan)
    return wald_test_from(int(record.coding.intercept), record.estimate.coef, record.covariance, record.test_df)


def wald_test_from(first: int, coef: np.ndarray, covariance: Covariance, df_denom: float) -> Test:
    """That the coefficients from this one on are zero."""
    if first >= len(coef):
        return Test(math.nan, 0, df_denom, math.nan)
    # The root is triangular, so this is a test on the last orthonormal coordinates, whatever the condition number.
    rest = slice(first, None)
    coordinates = np.linalg.solve(covariance.root[rest, rest], coef[rest])
    meat = np.eye(len(coordinates)) if covariance.meat is None else covariance.meat[rest, rest]
    return _wald(coordinates, meat * covariance.scale**2, df_denom)


def _wald(gaps: np.ndarray, variance: np.ndarray, df_denom: float) -> Test:
    """NaN where the covariance is singular, as with fewer clusters than hypotheses, or a level that is one cluster.

    The coordinates are orthonormal, so a variance far below the others is rounding error.
    """
    if not np.isfinite(variance).all() or not (np.diag(variance) > UNIT_ROUNDOFF * np.diag(variance).max()).all():
        return Test(math.nan, len(gaps), df_denom, math.nan)
    scales = np.sqrt(np.diag(variance))
    values, vectors = np.linalg.eigh(variance / scales / scales[:, None])
    statistic = ((gaps / scales) @ vectors) ** 2 @ (1 / values) if values[0] > 1e-12 * values[-1] else math.nan
    return f_test(float(statistic) / len(gaps), len(gaps), df_denom)


def wald_test(record: Record, hypotheses: Any, values: Any) -> Test:
    names, covariance, kept = record.reported.names, record.reported.covariance, record.reported.kept
    if covariance is None:
        raise OptionError("A Wald test needs a covariance, but this fit was made with vcov=None.")
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    try:
        if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
            rows = np.array([row for text in texts for row in _parse_hypotheses(text, names)])
            matrix, targets = rows[:, :-1], values - rows[:, -1]
        else:
            matrix = _in_order_of(names, hypotheses)
            targets = np.broadcast_to(np.asarray(values, float), len(matrix))
    except OptionError:
        raise
    except (ValueError, TypeError) as error:
        raise OptionError(
            f"Hypotheses must be text such as 'x = z', or a matrix with a value for each row: {error}"
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise OptionError(
            f"The matrix of hypotheses needs a column of numbers for each of the {len(names)} coefficients."
        )
    if (aliased := matrix.any(axis=0) & ~kept).any():
        raise OptionError(
            f"{listing([names[index] for index in np.flatnonzero(aliased)])} is aliased, and cannot be tested."
        )
    basis, triangle = np.linalg.qr(covariance.combined(matrix[:, kept]).T)
    if len(triangle) < len(matrix) or (np.abs(np.diag(triangle)) <= 1e-13 * np.linalg.norm(triangle, axis=0)).any():
        raise OptionError("The hypotheses are redundant: one follows from the others, or has no coefficient in it.")
    gaps = np.linalg.solve(triangle.T, matrix[:, kept] @ record.reported.coef - targets)
    variance = np.eye(len(gaps)) if covariance.meat is None else basis.T @ covariance.meat @ basis
    return _wald(gaps, variance * covariance.scale**2, record.test_df)


def _in_order_of(names: Sequence[str], hypotheses: Any) -> np.ndarray:
    """A matrix of hypotheses. A frame or Series that is labelled by coefficients goes by its labels."""
    matrix = np.atleast_2d(np.asarray(hypotheses, float))
    labels = list(hypotheses.axes[-1] if hasattr(hypotheses, "axes") else ())
    places = {name: place for place, name in enumerate(names)}
    if all(places.get(label, place) == place for place, label in enumerate(labels)) and (
        len(labels) in (0, len(names)) or not places.keys() & labels
    ):
        return matrix
    if unknown := [label for label in labels if label not in places or labels.count(label) > 1]:
        raise OptionError(f"Each label of the hypotheses must name one coefficient, which {unknown[0]!r} does not.")
    full = np.zeros((len(matrix), len(names)))
    full[:, [places[label] for label in labels]] = matrix
    return full


def _parse_hypotheses(text: str, names: Sequence[str]) -> list[np.ndarray]:
    """Equations such as `2 * x - g[T.b] = 1, z = 0`, each as weights on the coefficients and then on 1."""
    known = "|".join(
        re.escape(name) for name in sorted((name for name in names if name in text), key=len, reverse=True)
    )
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    term = re.compile(rf"\s*([-+]?)\s*(?:(?:({number})\s*\*\s*)?({known or '(?!)'})|({number}))\s*(?=[-+=,]|$)")
    rows, position, side = [np.zeros(len(names) + 1)], 0, 1.0
    while True:
        match = term.match(text, position)
        if match is None:
            rest = re.split(r"[=,]", text[position:])[0].strip(" +-")
            raise OptionError(
                f"Cannot read the hypothesis at {rest!r}: expected a coefficient or a number.{nearest(rest, names)}"
            )
        rows[-1][names.index(match[3]) if match[3] else -1] += side * float(match[1] + (match[2] or match[4] or "1"))
        position = match.end()
        if position == len(text):
            return rows
        if text[position] == "," or (text[position] == "=" and side > 0):
            rows += [np.zeros(len(names) + 1)] * (text[position] == ",")
            side, position = 1.0 if text[position] == "," else -1.0, position + 1
