"""Factors held as codes behave as the matrix that they stand for. Their products are in `test_products`."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import scipy.sparse

from ooreg.blocks import products
from ooreg.blocks.block import Block, Engine
from tests.blocks.layouts import LAYOUTS, factors_of


def factor_block(rows, engine):
    sparse, wide = factors_of(LAYOUTS["by a spline"], rows)
    return Block([np.ones(rows)], sparse, np.zeros(rows), engine=engine), wide


def test_factors_are_a_csr_array_to_code_that_asks():
    block, wide = factor_block(30, Engine.COMPILED)
    rows = np.array([7, 2, 2])
    for same in (pickle.loads(pickle.dumps(block)), copy.deepcopy(block), block):
        assert same.factors is not None
        assert same.sparse.has_canonical_format
        np.testing.assert_array_equal(same.take(rows).sparse.toarray(), wide[rows])
        np.testing.assert_array_equal(
            scipy.sparse.vstack([same.sparse[:, 3:], same.sparse[:0, 3:]]).toarray(), wide[:, 3:]
        )
    assert block.take(rows).factors is not None
    for derived, expected in ((block.sparse * 2, 2 * wide), (block.sparse[rows], wide[rows])):
        assert replace(block, sparse=derived).factors is None
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(derived)).toarray(), expected)


def test_an_infinite_value_gives_an_infinite_product():
    for engine in (Engine.PLAIN, Engine.COMPILED):
        block, _ = factor_block(3, engine)
        block.dense[0][0], block.factors.values[0, 1] = np.inf, -np.inf
        result = products.times(block, np.ones(block.slots), np.zeros(1))
        assert (result[0], result[1], np.isfinite(result[2])) == (np.inf, -np.inf, True)
