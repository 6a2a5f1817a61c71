"""The table of distinct rows finds the groups that pandas finds, however its rows are split up."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from ooreg.blocks.block import Block, Engine
from ooreg.blocks.distinct import DistinctRows
from ooreg.blocks.factors import INDICATOR, Factors
from ooreg.storage.codec import read_archive, write_archive


def repeating(rows, levels=3):
    random = np.random.default_rng(0)
    entries = [(term, levels * term, levels, INDICATOR) for term in range(5)] + [(0, 5 * levels, levels, 0)]
    x, value, offset, y = random.choice([1.0, np.nextafter(1, 2)], (4, rows))
    factors = Factors(random.integers(levels, size=(5, rows)).astype(np.uint16), value[None], np.array(entries))
    effects = (random.integers(4, size=rows, dtype=np.int32),)
    return Block([x], factors.as_sparse(), y, random.normal(size=rows), offset, effects=effects, engine=Engine.COMPILED)


def written_out(block):
    return np.c_[block.dense_matrix().T, block.sparse.toarray(), block.offset, *block.effects, block.y]


@pytest.mark.parametrize("by_response", [False, True])
def test_cells_and_sums_are_those_of_a_group_by(by_response, tmp_path):
    block = repeating(40_000)
    frame = pd.DataFrame(written_out(block)[:, : None if by_response else -1])
    expected = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    whole, parts = DistinctRows(20_000), [DistinctRows(20_000) for _ in range(4)]
    np.testing.assert_array_equal(whole.add(block, [None, block.weights], by_response=by_response), expected)
    for table, rows in zip([parts[1], parts[1], parts[2]], np.split(np.arange(block.rows), [1, 9000]), strict=True):
        table.add(block.take(rows), [None, block.weights[rows]], by_response=by_response)
    write_archive(str(tmp_path / "state"), "state", 1, parts[1])
    stored, sent = read_archive(str(tmp_path / "state"), "state", 1), pickle.loads(pickle.dumps(parts[2]))
    merged = parts[0].merge(stored).merge(sent.merge(parts[3]))
    for table in (whole, merged):
        assert table.rows == block.rows
        np.testing.assert_array_equal(written_out(table.block())[expected][:, : frame.shape[1]], frame)
        np.testing.assert_array_equal(table.sums()[0], np.bincount(expected))
        np.testing.assert_array_equal(table.sums()[1], pd.Series(block.weights).groupby(expected).agg(math.fsum))


def test_a_design_of_only_an_intercept_has_one_cell_whose_sums_lose_no_digits():
    table, values = DistinctRows(10), np.r_[1e17, np.full(1000, 0.25), -1e17]
    table.add(Block([], None, values), [values, np.r_[np.inf, values[1:]]])
    assert (table.block().rows, table.sums().tolist()) == (1, [[250.0], [np.inf]])


def test_the_table_gives_up_only_beyond_its_limit():
    def table_of(values, limit):
        table = DistinctRows(limit)
        table.add(Block([np.array(values, float)], None, np.zeros(len(values))))
        return table

    assert table_of([1, 2, 3, 1], 3).count == 3
    assert table_of([1, 2, 3, 4], 3).gave_up
    assert not table_of([1, 2], 3).merge(table_of([2, 3], 3)).gave_up
    assert table_of([1, 2], 3).merge(table_of([3, 4], 3)).gave_up
    assert DistinctRows(3).merge(table_of(range(4), 3)).merge(table_of([1], 3)).gave_up
    assert table_of(np.random.default_rng(0).integers(100_000, size=50_000), 100_000).count > 39_000
    assert table_of(range(10_000), 100_000).gave_up, "rows that never repeat are not followed up to the limit"


def test_a_csr_matrix_is_not_collapsed():
    table, block = DistinctRows(100), repeating(5)
    assert table.add(replace(block, sparse=scipy.sparse.csr_array(np.eye(5)))) is None
    assert table.add(block) is None
