"""Kept blocks take few bytes, and come back bit for bit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooreg
from ooreg.blocks.block import Block
from ooreg.blocks.factors import Factors
from ooreg.blocks.narrow import NarrowBlock
from ooreg.design.decode import Decoder

EDGES = [-0.0, 0.1, 0.5, 127, 128, -128, -129, 255, 256, 32767, 32768, -32769, 65535, 65536, 2**24 + 1, 2**31, 1e-50]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(EDGES) | st.floats(), min_size=1, max_size=3), st.integers(0, 990))
def test_a_few_odd_values_among_small_ones_keep_their_bits(odd, place):
    column = np.arange(1000.0) % 7
    column[place : place + len(odd)] = odd
    for dense in ([column], np.array([column, column]), np.c_[column, column].T):
        block = NarrowBlock.of(Block(dense, None, column, offset=column)).widened()
        assert {part.tobytes() for part in (*block.dense, block.y, block.offset)} == {column.tobytes()}
        assert block.dense[0].strides == dense[0].strides


@pytest.mark.parametrize(
    ("values", "size"),
    [([0, 1], 1), ([0, 255], 1), ([-1, 255], 2), ([0, 65535], 2), ([1, 1.7e9 + 1], 4), ([1, 0.5], 4), ([1, 0.1], 8)],
)
def test_columns_take_their_least_size(values, size):
    column = np.resize(np.array(values, float), 100)
    assert NarrowBlock.of(Block([column], None, column)).block.nbytes() == 200 * size


@pytest.mark.parametrize(("levels", "size"), [(256, 1), (257, 2), (70_000, 4)])
def test_codes_take_their_least_size(levels, size):
    factors = Factors.of_groups(np.arange(levels), levels)
    narrow = NarrowBlock.of(Block([], factors.as_sparse(), np.zeros(levels)))
    assert narrow.block.factors.nbytes == levels * size
    np.testing.assert_array_equal(narrow.widened().factors.codes, factors.codes, strict=True)


def test_small_columns_are_read_once_in_a_budget_below_their_size_as_doubles(monkeypatch):
    random, decoded = np.random.default_rng(0), []
    data = pd.DataFrame(random.integers(100, size=(150_000, 12)), columns=list("abcdefghijkl"))
    data["y"] = random.poisson(1 + data.a / 50)
    decode = Decoder.__call__
    monkeypatch.setattr(Decoder, "__call__", lambda *given: (decoded.append(d.rows) or d for d in decode(*given)))
    fit = ooreg.glm("y ~ .", data, family="poisson", memory="8MB", threads=1)
    assert sum(decoded) == len(data)
    x = np.c_[np.ones(len(data)), data.drop(columns="y")]
    assert np.abs((data.y - np.exp(x @ fit.coef)) @ x / (data.y @ x)).max() < 1e-9
