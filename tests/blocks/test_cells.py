"""Cells stand for the factors of a block without changing a bit of its products with a vector."""

import numpy as np
import pytest

from ooreg.blocks import products
from ooreg.blocks.block import Block, Engine
from ooreg.blocks.cells import counted
from tests.blocks.layouts import LAYOUTS, factors_of


@pytest.mark.parametrize("name", ["mixed sizes", "booleans", "more cells than rows"])
def test_a_rows_predictor_does_not_depend_on_its_neighbours(name):
    random = np.random.default_rng(0)
    few = Block([random.normal(size=50)], factors_of(LAYOUTS[name], 50)[0], np.zeros(50), engine=Engine.COMPILED)
    rows, coef = random.integers(50, size=3000), random.normal(size=few.slots)
    many = few.take(rows)
    assert (few.factors.cells, few.take(rows[:0]).factors.cells) == (None, None)
    assert many.factors.cells.size <= 51
    np.testing.assert_array_equal(products.times(many, coef, np.ones(1)), products.times(few, coef, np.ones(1))[rows])


def test_repeated_values_are_counted():
    random = np.random.default_rng(0)
    values = random.choice(np.append(random.normal(size=200), [np.inf, 0.0]), 5000)
    distinct, counts = counted(values)
    order = np.argsort(distinct)
    np.testing.assert_array_equal([distinct[order], counts[order]], np.unique(values, return_counts=True))
    assert counted(random.normal(size=5000)) is None
