"""Integers as places in a table, where any that lie outside it fall on its last entry."""

import math

import numpy as np
import pytest

from ooreg.blocks.rows import log_sum, look_up, tick_off


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("type_", ["i1", "u1", "i2", "i4", "u4", "i8"])
def test_places_outside_a_table_are_its_last(type_, compiled):
    limits = np.iinfo(type_)
    integers = np.array([5, 7, 4, 8, limits.max, limits.min, 7], type_).repeat(2)[::2]
    table, flags = np.array([50, 60, 70, -2], np.int32), np.ones(4, bool)
    assert look_up(table, integers, 5, compiled=compiled).tolist() == [50, 70, -2, -2, -2, -2, 70]
    tick_off(flags, integers[:2], 5, compiled=compiled)
    assert flags.tolist() == [False, True, False, True]
    tick_off(flags, integers, 5, compiled=compiled)
    assert flags.tolist() == [False, True, False, False]


@pytest.mark.parametrize("rows", [0, 5, 16, 1001])
@pytest.mark.parametrize("powers", [(-2, 3), (-18, -17), (17, 18), (-300, 300), (-320, -310)])
def test_a_sum_of_logarithms_stays_in_range(powers, rows):
    values = 10 ** np.random.default_rng(0).uniform(*powers, rows)
    assert log_sum(values) == pytest.approx(math.fsum(map(math.log, values)), rel=1e-13)
