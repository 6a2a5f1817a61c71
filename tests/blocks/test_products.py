"""Every back end gives NumPy's products for every kind of block, and leaves its input as it was."""

import importlib.util
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

import ooreg
from ooreg.blocks import gram, products
from ooreg.blocks.block import Block, Engine
from ooreg.blocks.exact import Exact, exact_times, exact_transposed_times
from ooreg.blocks.narrow import NarrowBlock
from ooreg.passes.groups import add_group_sums
from ooreg.sources.frames.matrices import array_matrix
from tests.blocks.layouts import LAYOUTS, factors_of
from tests.support import close, least_squares, with_ones

RANDOM = np.random.default_rng(0)


def raw(data, indices, indptr, width, index_type=np.int32):
    matrix = scipy.sparse.csr_array((len(indptr) - 1, width))
    matrix.data, matrix.indices, matrix.indptr = (
        np.array(data, float),
        np.array(indices, index_type),
        np.array(indptr, index_type),
    )
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


SPARSE = {
    "1 x 3": raw([1, 2], [0, 2], [0, 2], 3),
    "3 x 1": raw([1, 2], [0, 0], [0, 1, 1, 2], 1),
    "all zero": raw([], [], [0, 0, 0], 3),
    "unsorted": raw([1, 2, 3, 4], [2, 0, 1, 0], [0, 2, 4], 3),
    "duplicated": raw([1, 2, 3, 4], [1, 1, 2, 2], [0, 3, 4], 3),
    "int64": raw([1, 2, 3], [0, 2, 1], [0, 2, 3], 3, np.int64),
    "two in each row": raw([1, 2, 3, 4, 5, 6], [0, 2, 1, 2, 0, 3], [0, 2, 4, 6], 4),
    "sparse": scipy.sparse.random_array((1500, 400), density=0.03, format="csr", rng=0),
    "few entries": scipy.sparse.random_array((1500, 40), density=0.05, format="csr", rng=0),
    "nearly dense": scipy.sparse.random_array((2500, 30), density=0.6, format="csr", rng=0),
    "none": None,
}


@pytest.fixture(params=list(Engine), ids=lambda engine: engine.name)
def engine(request):
    if request.param is Engine.MKL and importlib.util.find_spec("sparse_dot_mkl") is None:
        pytest.skip("MKL has no build for this platform")
    return request.param


def check_products(sparse, wide, width, weighting, engine):
    """The contract, for a block with these sparse columns. `weighting` is None, or the least of the weights."""
    rows, weighted = len(wide), weighting is not None
    dense, y, shift = RANDOM.normal(size=(rows, width)), RANDOM.normal(size=rows), RANDOM.normal(size=width + 1)
    weights = RANDOM.uniform(weighting, 2, rows) if weighted else np.ones(rows)
    block = Block(list(dense.T) if weighted else dense.T, sparse, y, weights if weighted else None, engine=engine)
    block = NarrowBlock.of(block).widened() if weighted else block
    head = np.c_[np.ones(rows), np.c_[dense, y] - shift]
    x = np.c_[head[:, :-1], wide]
    v, u, root = RANDOM.normal(size=x.shape[1]), RANDOM.normal(size=rows), RANDOM.normal(size=(x.shape[1], 11))

    def added(function, shape, *arguments, **options):
        function(block, *arguments, out := np.ones(shape), **options)
        return out - 1

    def check(actual, expected):
        close(actual, expected, 1e-11, 1e-11)

    check(products.times(block, v, shift), x @ v)
    for power in (1, 2, 4):
        check(added(products.add_transposed_times, len(v), u, shift, power=power), u @ x**power)
    check(added(products.add_normal_times, len(v), v, shift), (weights * (x @ v)) @ x)
    check(products.add_normal_times(block, v, shift, out := np.zeros(len(v)), u), x @ v + u)
    check(out, (weights * (x @ v + u)) @ x)
    products.add_sums_and_squares(block, u, shift, *(out := np.ones((2, len(v)))))
    check(out - 1, [u @ x, u @ x**2])
    check(np.triu(added(gram.add_dense_gram, (width + 2,) * 2, shift)), np.triu(head.T * weights @ head))
    check(np.vstack([part for _, part in products.times_matrix(block, root, shift)]), x @ root)
    for matrix, is_root in ((root, True), (root @ root.T, False)):
        check(products.quadratic_form(block, matrix, shift, is_root=is_root), ((x @ root) ** 2).sum(axis=1))
    groups = RANDOM.integers(6, size=rows).astype(np.int32)
    expected = (groups == np.arange(6)[:, None]) * u @ np.c_[head, wide]
    check(added(add_group_sums, (6, len(v) + 1), groups, u, shift), expected)
    panels = products.panels(replace(block, weights=np.abs(weights) if weighted else None), shift, weighted=True)
    check(np.hstack([panel.copy() for _, panel in panels]), np.c_[x, head[:, -1]].T * np.sqrt(np.abs(weights)))
    if sparse is None:
        return
    check(added(gram.add_cross, (wide.shape[1], width + 2), shift), wide.T * weights @ head)
    table = np.triu(wide.T * weights @ wide)
    for method in (None, "blas") if block.factors else (None, "scipy", "blas", "rows", "columns"):
        check(np.triu(added(gram.add_sparse_gram, table.shape, method=method)), table)
    if gram.is_fused(block):
        sums = gram.sums_of(block, shift)
        sums.add_rest(cross := np.ones((len(table), width + 2)), together := np.ones(table.shape))
        check(np.triu(sums.head), np.triu(head.T * weights @ head))
        check(cross - 1, wide.T * weights @ head)
        check(np.triu(together - 1), table)
    if block.factors and block.compiled:
        assert "indices" not in vars(block.sparse), "the kernels read the codes, and build no CSR array"


@pytest.mark.parametrize(
    ("name", "width", "weighting"),
    [
        *((name, *dense) for name in SPARSE for dense in ((0, None), (3, -1), (70, None))),
        ("few entries", 14, 1),
        ("none", 330, -1),
    ],
)
def test_products_with_a_csr_array(engine, name, width, weighting):
    given = SPARSE[name]
    if given is None:
        check_products(None, np.zeros((700, 0)), width, weighting, engine)
        return
    before = [array.copy() for array in (given.data, given.indices, given.indptr)]
    check_products(array_matrix(given).read()[0], given.toarray(), width, weighting, engine)
    for array, copy in zip((given.data, given.indices, given.indptr), before, strict=True):
        np.testing.assert_array_equal(array, copy, strict=True)


@pytest.mark.parametrize("engine", [Engine.PLAIN, Engine.COMPILED], ids=lambda engine: engine.name)
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(
    ("rows", "width", "weighting", "is_sorted"), [(1, 0, None, False), (2501, 3, -1, False), (700, 9, None, True)]
)
def test_products_with_factors(engine, name, rows, width, weighting, is_sorted):
    check_products(*factors_of(LAYOUTS[name], rows, is_sorted=is_sorted), width, weighting, engine)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("width", [0, 5, 15])
def test_factors_that_occur_in_few_combinations_are_summed_within_those(name, width, monkeypatch):
    sparse, wide = factors_of(LAYOUTS[name], 90)
    rows, found = RANDOM.integers(90, size=1203), []
    within_cells = gram._within_cells
    monkeypatch.setattr(gram, "_within_cells", lambda *given: found.append(given) or within_cells(*given))
    check_products(sparse.factors.take(rows).as_sparse(), wide[rows], width, -1, Engine.COMPILED)
    assert len(found) == 1


@pytest.mark.parametrize("has_factors", [False, True])
def test_double_double_products_are_exact_to_thirty_digits(engine, has_factors):
    dense, sparse = RANDOM.normal(size=(70, 2)), scipy.sparse.random_array((70, 3), density=0.5, format="csr", rng=0)
    sparse, wide = factors_of(LAYOUTS["by a spline"], 70) if has_factors else (sparse, sparse.toarray())
    block, x = Block(dense.T, sparse, np.zeros(70), engine=engine), with_ones(np.c_[dense, wide])
    fractions = np.vectorize(Fraction)
    for function, matrix in ((exact_times, x), (exact_transposed_times, x.T)):
        vector = Exact(high := RANDOM.normal(size=matrix.shape[1]), high * 1e-17)
        result = function(block, vector)
        errors = (
            fractions(result.high)
            + fractions(result.low)
            - fractions(matrix) @ (fractions(vector.high) + fractions(vector.low))
        )
        assert max(map(abs, errors)) < 1e-29


@pytest.mark.parametrize("solver", ["cholesky", "qr", "cg"])
def test_a_fit_on_each_back_end(engine, solver, request):
    if engine is Engine.COMPILED:
        request.getfixturevalue("large")
    x = SPARSE["few entries"]
    y = RANDOM.normal(size=x.shape[0])
    blocks = [(x[:0], y[:0]), (x[:1] * 0, y[:1]), (x[1:], y[1:])]
    fit = ooreg.lm_fit(lambda: blocks, solver=solver, mkl=engine is Engine.MKL)
    close(fit.coef, least_squares(with_ones(scipy.sparse.vstack([block[0] for block in blocks])), y)[0], 1e-7)


def test_a_corrupt_matrix_is_refused():
    for matrix in (raw([1, 2], [0, 7], [0, 1, 2], 3), raw([1, 2], [0, -1], [0, 1, 2], 3)):
        with pytest.raises(ooreg.OoregError, match="corrupt"):
            ooreg.lm_fit(matrix, [1, 2])
