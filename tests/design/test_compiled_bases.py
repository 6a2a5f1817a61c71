"""The compiled splines and polynomials give R's numbers, beyond the boundary too."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from ooreg.design.summaries import Recurrence
from ooreg.design.syntax import parse_expression
from ooreg.design.transforms import Polynomial, Spline, learner_for, powers
from tests.support import close

X = np.random.default_rng(0).lognormal(size=700).round(1)
NEW = np.concatenate([X, [-3, 0, X.max() + 9, np.nan]])


def learned(text):
    learner = learner_for(parse_expression(text))
    learner.summary.add(X[(learner.bounds[0] <= X) & (learner.bounds[1] >= X)], None)
    return learner.finish(learner.summary)


CALLS = [
    *("bs(x, df=12)", "bs(x, df=4, degree=1, intercept=TRUE)", "bs(x, df=9, degree=7)", "bs(x, knots=c(1, 1, 1, 3))"),
    *(
        "ns(x, df=1)",
        "ns(x, df=8)",
        "ns(x, df=5, intercept=TRUE, Boundary.knots=c(0.5, 4))",
        "poly(x, 1)",
        "poly(x, 6)",
    ),
]


def test_bases_are_rs(r):
    bases = ", ".join(f"unclass(predict({call}, new$x))" for call in CALLS)
    frames = {"old": pd.DataFrame({"x": X}), "new": pd.DataFrame({"x": NEW})}
    for call, expected in zip(CALLS, r(f"library(splines); x <- old$x; list({bases})", **frames), strict=True):
        expected, transform = np.array(expected).reshape(len(NEW), -1), learned(call)
        for compiled in (False, True):
            columns = np.column_stack(transform.apply(NEW.repeat(2)[::2], compiled=compiled))
            assert np.isnan(columns[-1]).all()
            sizes = np.abs(expected[:-1]).max(axis=1, keepdims=True) + 1e-3
            assert np.abs((columns - expected)[:-1] / sizes).max() < 1e-11, call


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("degree", [1, 3, 7, 8])
def test_splines_keep_their_digits_and_their_zeros_in_any_unit(unit, degree):
    knots = np.array([0, 1e-9, 0.3, 0.31, 7, 1000])
    x = np.concatenate([knots, X, np.nextafter(knots[1:], 0), 1000 * np.random.default_rng(1).random(99)])
    expected = BSpline.design_matrix(x, np.pad(knots, degree, "edge"), degree).toarray()
    scale = 2.0 ** round(np.log2(unit))
    spline = Spline(tuple(scale * knots[1:-1]), 0.0, scale * 1000, degree, True, False)
    columns = np.column_stack(spline.apply(scale * x, compiled=True))
    assert np.abs(columns - expected).max() < 2e-14
    assert not columns[expected == 0].any()


@pytest.mark.parametrize("compiled", [False, True])
def test_powers_are_correctly_rounded(compiled):
    x = np.random.default_rng(0).normal(size=300) * 7
    for degree, column in enumerate(powers(x, 11, compiled=compiled), 1):
        assert column.tolist() == [float(Fraction(value) ** degree) for value in x]
    with np.errstate(all="ignore"):
        cubes = powers(np.array([-1e200, 1e200, np.nan, 0, -np.inf]), 3, compiled=compiled)[-1]
    np.testing.assert_array_equal(cubes, [-np.inf, np.inf, np.nan, 0, -np.inf])


def test_a_polynomial_is_the_same_from_counts_of_repeated_values():
    values = np.tile(X, 6)
    counted, listed = Recurrence(7), Recurrence(7)
    counted.add(values, None)
    for part in np.split(values, 6):
        listed.add(part, None)
    close(Polynomial(counted).apply(values), Polynomial(listed).apply(values), 1e-9, 1e-13)
