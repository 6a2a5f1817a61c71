"""Quantiles are exact however little is kept."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest

import ooreg
from ooreg.design.quantiles import MOST_CAPACITY, Quantiles
from tests.support import chunks, close

ROWS = 200_000
RANDOM = np.random.default_rng(0)
COLUMNS = {
    "skewed": RANDOM.lognormal(size=ROWS),
    "ascending": np.arange(ROWS) + 1.7e9,
    "mostly zeros": RANDOM.normal(size=ROWS) * (RANDOM.random(ROWS) < 0.4),
    "just past a heavy tie": np.where(RANDOM.random(ROWS) < 0.499, 0.0, RANDOM.random(ROWS)),
    "whole numbers": RANDOM.integers(5000, size=ROWS).astype(float),
}


def held(summary):
    parts = getattr(summary, "within", [summary])
    return sum(points.shape[1] for part in parts for points in (*part.exact, *part.thinned) if points is not None)


def filled(empty, values, weights):
    parts = [copy.deepcopy(empty) for _ in range(3)]
    for number, rows in enumerate(np.array_split(np.arange(len(values)), 25)):
        parts[number % 3].add(values[rows], None if weights is None else weights[rows])
    return functools.reduce(lambda a, b: a.merge(b), parts)


@pytest.mark.parametrize("weights", [None, RANDOM.integers(1, 9, ROWS)], ids=["equal", "frequencies"])
@pytest.mark.parametrize("name", COLUMNS)
def test_passes_narrow_to_the_exact_quantiles(name, weights):
    values, probabilities = COLUMNS[name], np.array([0, 1e-6, 0.1, 1 / 3, 0.5, 0.999, 1])
    empty, passes = Quantiles(capacity=1024), 0
    while empty is not None:
        summary, passes = filled(empty, values, weights), passes + 1
        assert held(summary) < 20_000
        empty = summary.narrowed(probabilities)
    assert 2 <= passes <= 3
    expected = np.quantile(values if weights is None else values.repeat(weights), probabilities)
    np.testing.assert_allclose(summary.at(probabilities), expected, rtol=1e-15)


def test_one_pass_is_within_the_stated_error():
    values, shares = np.arange(3_000_000.0), np.linspace(0.01, 0.99, 50)
    summary = filled(Quantiles(capacity=MOST_CAPACITY), values, None)
    assert summary.thinned
    assert np.abs(summary.at(shares) / len(values) - shares).max() < 4e-4


def test_knots_and_quartiles_of_many_distinct_values():
    x = COLUMNS["skewed"][:30_000]
    frame = pd.DataFrame({"x": x, "y": np.log(x) + np.sin(np.arange(len(x)))})
    knots = np.quantile(x, [0.25, 0.5, 0.75]).tolist()
    given = ooreg.lm(f"y ~ ns(x, knots={knots})", frame)
    for data in (frame, iter(chunks(frame, 7))):
        fit = ooreg.lm("y ~ ns(x, df=4)", data, memory="8MB")
        assert fit.passes == given.passes + 1
        close(fit.coef.to_numpy(), given.coef.to_numpy(), 1e-11)
    assert str(fit.summary(frame, memory="1MB")) == str(fit.summary(frame))
