"""Factors held as codes give the products of the matrix that they stand for."""

import copy
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from ooreg.blocks import products
from ooreg.blocks.block import Block, Engine
from ooreg.blocks.exact import Exact, exact_times, exact_transposed_times
from ooreg.blocks.factors import INDICATOR, Factors
from ooreg.passes.groups import add_group_sums
from tests.support import close

# For each row of codes: its number of levels, whether it has indicators, and how many numeric columns multiply it.
LAYOUTS = {
    "one factor": [(5, True, 0)],
    "mixed sizes": [(16, True, 0), (3, True, 0), (105, True, 0), (1, True, 0), (4, True, 0)],
    "booleans": [(2, True, 0)] * 11,
    "more cells than rows": [(300, True, 0), (2, True, 0), (3, True, 1), (90, True, 0)],
    "by a spline": [(4, True, 3), (7, False, 2), (3, True, 0)],
}
ENGINES = pytest.mark.parametrize("engine", [Engine.PLAIN, Engine.COMPILED], ids=lambda engine: engine.name)


def factor_block(layout, rows, width, engine, *, weighted=False, is_sorted=False):
    """A block, and its sparse columns written out."""
    random = np.random.default_rng(rows)
    codes = np.array([random.integers(size, size=rows) for size, _, _ in layout], np.uint16)
    codes = np.sort(codes) if is_sorted else codes
    entries, values, wide = [], [], []
    for term, (size, has_indicators, numerics) in enumerate(layout):
        for scale in [None] * has_indicators + list(random.normal(size=(numerics, rows))):
            entries.append((term, sum(map(len, wide)), size, INDICATOR if scale is None else len(values)))
            values += [] if scale is None else [scale]
            wide.append((codes[term] == np.arange(size)[:, None]) * (1.0 if scale is None else scale))
    factors = Factors(codes, np.reshape(values, (len(values), rows)), np.array(entries))
    dense, y = list(random.normal(size=(width, rows))), random.normal(size=rows)
    weights = random.uniform(1, 2, rows) if weighted else None
    return Block(dense, factors.as_sparse(), y, weights, engine=engine), np.vstack(wide).T


@ENGINES
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(
    ("rows", "width", "weighted", "is_sorted"), [(1, 0, False, False), (2500, 3, True, False), (700, 9, False, True)]
)
def test_products_of_factors(engine, name, rows, width, weighted, is_sorted):
    block, wide = factor_block(LAYOUTS[name], rows, width, engine, weighted=weighted, is_sorted=is_sorted)
    random = np.random.default_rng(1)
    shift, weights = random.normal(size=width + 1), block.weights if weighted else np.ones(rows)
    head = np.c_[np.ones(rows), np.c_[block.dense_matrix().T, block.y] - shift]
    x = np.c_[head[:, :-1], wide]
    v, u, root = random.normal(size=x.shape[1]), random.normal(size=rows), random.normal(size=(x.shape[1], 11))

    def added(function, shape, *arguments, **options):
        function(block, *arguments, out := np.ones(shape), **options)
        return out - 1

    def check(actual, expected):
        close(actual, expected, 1e-11, 1e-11)

    check(products.times(block, v, shift), x @ v)
    for power in (1, 2, 4):
        check(added(products.add_transposed_times, len(v), u, shift, power=power), u @ x**power)
    check(added(products.add_normal_times, len(v), v, shift), (weights * (x @ v)) @ x)
    check(added(products.add_cross, (wide.shape[1], width + 2), shift), wide.T * weights @ head)
    table = added(products.add_sparse_gram, (wide.shape[1],) * 2)
    check(np.triu(table), np.triu(wide.T * weights @ wide))
    if engine is Engine.COMPILED and not weighted and not len(block.factors.values):
        np.testing.assert_array_equal(table, np.triu(wide.T @ wide))
    check(np.vstack([part for _, part in products.times_matrix(block, root, shift)]), x @ root)
    for matrix, is_root in ((root, True), (root @ root.T, False)):
        check(products.quadratic_form(block, matrix, shift, is_root=is_root), ((x @ root) ** 2).sum(axis=1))
    groups = random.integers(6, size=rows).astype(np.int32)
    expected = (groups == np.arange(6)[:, None]) * u @ np.c_[head, wide]
    check(added(add_group_sums, (6, len(v) + 1), groups, u, shift), expected)
    if engine is Engine.COMPILED:
        assert "indices" not in vars(block.sparse)
    block = replace(block, sparse=scipy.sparse.csr_array(wide))
    check(added(add_group_sums, (6, len(v) + 1), groups, u, shift), expected)


@ENGINES
def test_double_double_products_of_factors_are_exact_to_thirty_digits(engine):
    block, wide = factor_block(LAYOUTS["by a spline"], 40, 1, engine)
    x, fractions = np.c_[np.ones(40), block.dense[0], wide], np.vectorize(Fraction)
    for function, matrix in ((exact_times, x), (exact_transposed_times, x.T)):
        vector = Exact(high := np.random.default_rng(0).normal(size=matrix.shape[1]), high * 1e-17)
        result = function(block, vector)
        expected = fractions(matrix) @ (fractions(vector.high) + fractions(vector.low))
        assert max(map(abs, fractions(result.high) + fractions(result.low) - expected)) < 1e-29


def test_factors_are_a_csr_array_to_code_that_asks():
    block, wide = factor_block(LAYOUTS["by a spline"], 30, 1, Engine.COMPILED)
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
        block, _ = factor_block(LAYOUTS["by a spline"], 3, 1, engine)
        block.dense[0][0], block.factors.values[0, 1] = np.inf, -np.inf
        result = products.times(block, np.ones(block.slots), np.zeros(1))
        assert (result[0], result[1], np.isfinite(result[2])) == (np.inf, -np.inf, True)
