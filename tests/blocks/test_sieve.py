"""The sieve gives the complete rows that Arrow and NumPy give, for any types, nulls and lengths."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooreg.blocks.sieve import MISSING, TILE_ROWS, UNKNOWN, Stored, sift
from ooreg.sources.values import as_stored

TYPES = ["f8", "f4", "i8", "i4", "i2", "i1", "u4", "u1"]
TABLE = np.array([3, 1, MISSING, 0, 2, UNKNOWN], np.int32)


def drawn(random, type_, rows, share, skipped):
    """Gaps are nulls, or among floats also NaN; they come at random, or only late."""
    values, gaps = random.integers(7, 12, rows + skipped).astype(type_), random.random(rows + skipped) < share
    gaps[: random.choice([0, rows * 3 // 4])] = False
    if type_[0] == "f" and random.random() < 0.5:
        return pa.array(np.where(gaps, np.nan, values).astype(type_)).slice(skipped)
    return pa.array(values, mask=gaps).slice(skipped)


@settings(max_examples=150)
@given(
    types=st.lists(st.sampled_from(TYPES), min_size=1, max_size=4),
    coded=st.lists(st.sampled_from(TYPES[2:]), max_size=2),
    rows=st.sampled_from([1, 7, 8, 9, TILE_ROWS, TILE_ROWS + 1, 3 * TILE_ROWS - 5, 4 * TILE_ROWS]),
    share=st.sampled_from([0, 0.001, 0.1, 0.5, 1]),
    skipped=st.sampled_from([0, 3, 13]),
    seed=st.integers(0, 99),
)
def test_the_complete_rows(types, coded, rows, share, skipped, seed):
    random = np.random.default_rng(seed)
    arrays = [drawn(random, type_, rows, share, skipped) for type_ in (*types, *coded)]
    expected = np.array([array.to_pylist() for array in arrays], float)
    for codes in expected[len(types) :]:
        codes[:] = [{7: 3, 8: 1, 10: 0, 11: 2}.get(value, np.nan) for value in codes]
    complete = ~np.isnan(expected).any(axis=0)

    columns = list(map(as_stored, arrays))
    columns[len(types) :] = [own._replace(are_codes=True, table=TABLE, least=7) for own in columns[len(types) :]]
    results, unseen = [*[np.float64] * len(types), np.uint16, np.int32][: len(arrays)], np.ones((len(coded), 5), bool)
    sifted = sift(columns, results, [*[None] * len(types), *unseen])

    for found, wanted, type_ in zip(sifted.columns, expected[:, complete], results, strict=True):
        np.testing.assert_array_equal(found, wanted.astype(type_), strict=True)
    assert sifted.dropped.tolist() == (~complete).tolist()
    assert sifted.missing == np.isnan(expected).sum(axis=1).tolist()
    assert not any(sifted.are_odd)
    for flags, codes in zip(unseen, expected[len(types) :, complete], strict=True):
        assert set(np.flatnonzero(~flags)) == set(codes)
    for column, wanted in zip(columns, expected, strict=True):
        assert column.is_missing(np.arange(rows)).tolist() == np.isnan(wanted).tolist()


@pytest.mark.parametrize("share", [0, 0.01, 0.6])
@pytest.mark.parametrize("type_", ["f8", "i4"])
def test_rows_without_weight_are_left_out_but_are_not_incomplete(type_, share):
    random, rows = np.random.default_rng(0), 3 * TILE_ROWS + 5
    weights, x = (
        (random.random(rows) > 0.1).astype(type_),
        np.where(random.random(rows) < share, np.nan, np.arange(rows)),
    )
    weights[:TILE_ROWS] = 2
    columns = [Stored(weights, is_finite=True, is_weight=True), Stored(x, is_finite=not share)]
    sifted, kept = sift(columns, [np.float64] * 2, [None] * 2), (weights > 0) & ~np.isnan(x)
    assert [column.tolist() for column in sifted.columns] == [weights[kept].tolist(), x[kept].tolist()]
    assert sifted.dropped.tolist() == np.isnan(x).tolist()


def test_large_integers_round_to_the_nearest_double():
    random = np.random.default_rng(0)
    edges = [sign * (2**power + step) for sign in (1, -1) for power in (31, 32, 53, 54, 62) for step in range(-3, 4)]
    values = [*edges, -(2**63), 2**63 - 1, *(random.integers(-(2**63), 2**63, 999) >> np.arange(999) % 64).tolist()]
    sifted = sift([as_stored(pa.array([*values, None], pa.int64()))], [np.float64], [None])
    assert sifted.columns[0].tolist() == list(map(float, values))


def test_doubles_without_a_gap_are_not_copied():
    values = np.arange(3000.0)
    assert sift([Stored(values)], [np.float64], [None]).columns[0] is values


@pytest.mark.parametrize("row", [0, 700, 1100])
def test_infinite_and_unknown_values_are_reported(row):
    numbers, gaps, codes = np.ones(1101), np.ones(1101), np.zeros(1101, np.int64)
    numbers[row], codes[row] = -np.inf, -9
    columns = [Stored(gaps), Stored(numbers), Stored(codes, are_codes=True, table=TABLE)]
    assert sift(columns, [float, float, np.int32], [None] * 3) is None
    gaps[row] = np.nan
    assert sift(columns, [float, float, np.int32], [None] * 3).are_odd == [False, True, True]
