"""Which rows a block gets."""

import random
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import ooreg
from ooreg.blocks.block import Engine
from ooreg.design.row_reader import RowReader
from ooreg.design.spec import PREDICTING
from ooreg.errors import DataError
from ooreg.sources.base import Batch
from ooreg.sources.values import as_numbers
from tests.support import LINE, LINE_COEF, close

DATA = pd.DataFrame({"y": [1, 3, 9, 11, 4, 6, 5], "k": [1, 1, 2, 2, 3, 3, 0]})


def test_an_infinity_does_no_harm_in_a_row_of_weight_zero(either_size):
    fit = ooreg.lm("y ~ log(k)", DATA, weights="k")
    close(fit.coef, [4.931433382, 1.582911574])  # R's, without that row.
    assert (fit.nobs, fit.n_dropped) == (6, 0)
    close(
        ooreg.lm("y ~ k", DATA.assign(y=np.where(DATA.k > 0, DATA.y, np.inf)), weights="k").coef,
        np.polyfit(DATA.k, DATA.y, 1, w=DATA.k**0.5)[::-1],
    )


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(("y", "weight"), [(1, 0), (np.nan, 1)])
def test_an_infinity_in_a_matrix_does_no_harm_in_a_row_that_is_left_out(kind, y, weight, either_size):
    x = kind(np.r_[LINE.x, np.inf][:, None])
    close(ooreg.lm_fit(x, np.r_[LINE.y, y], weights=np.r_[np.ones(6), weight]).coef, LINE_COEF)


def test_an_infinity_does_no_harm_in_a_row_without_trials(either_size):
    data = pd.DataFrame({"x": [0, 1, np.inf], "y": [1, 3, 0], "n": [4, 4, 0]})
    close(ooreg.glm("y ~ x", data, family="binomial", trials="n").coef, [-np.log(3), np.log(9)], 1e-8)


def test_an_infinity_in_a_row_that_counts_is_named(either_size):
    with pytest.raises(DataError, match=r"infinite value -inf.*k is 1"):
        ooreg.lm("y ~ log(k) + log(abs(k - 1))", DATA, weights="k")
    with pytest.raises(DataError, match="'k' has the infinite value inf"):
        ooreg.lm("y ~ 1", DATA.assign(k=DATA.k.replace(3, np.inf)), weights="k")


@pytest.mark.parametrize("compiled", [False, True])
def test_a_reader_can_let_infinities_through(compiled):
    design = ooreg.lm("y ~ x + w", LINE)._record.design
    batch = Batch({"x": pa.array([np.inf, None, 1.0]), "w": pa.array([1.0, 2.0, -np.inf])}, 3, "the rows")
    reader = RowReader(design, PREDICTING, allow_infinite=True)
    evaluator, values = reader.evaluate(batch)
    kept = values.take(~reader.gaps(evaluator, values, compiled=compiled)["x"], compiled=compiled)
    assert reader.block(kept, Engine.PLAIN).dense_matrix().tolist() == [[np.inf, 1], [1, -np.inf]]
    with pytest.raises(DataError, match="infinite"):
        RowReader(design, PREDICTING).gaps(evaluator, values, compiled=compiled)


@pytest.mark.parametrize("type_", ["bool", "int8", "uint32", "int64", "float32", "float64"])
def test_slices_with_nulls_give_arrows_own_numbers(type_):
    generator = np.random.default_rng(0)
    whole = pa.array(generator.integers(3, size=40).astype(type_), mask=generator.random(40) < 0.3)
    for part in (whole.slice(start, count) for start in (0, 3, 8, 21) for count in (0, 1, 8, 19)):
        np.testing.assert_array_equal(as_numbers(part), np.array(part.to_pylist(), float), strict=True)


@pytest.mark.parametrize(("digits", "scale"), [(4, 2), (15, 7), (15, 22), (15, 23), (17, 3), (30, 0), (3, -2)])
def test_decimals_are_correctly_rounded(digits, scale):
    draw = random.Random(digits)
    values = [Decimal(f"{draw.randrange(-(10**digits), 10**digits)}e{-scale}") if n % 7 else None for n in range(300)]
    found = as_numbers(pa.array(values, pa.decimal128(38, scale)).slice(5))
    np.testing.assert_array_equal(found, [np.nan if value is None else float(value) for value in values[5:]])
