import threading

import dask
import dask.dataframe as dd
import pytest

import ooreg
from tests.support import YES_NO, YES_NO_COEF, close


@pytest.mark.parametrize("name", ["sync", "own"])
def test_the_scheduler_that_dask_is_set_to_is_used(name):
    threads, calls = set(), []
    frame = dd.from_pandas(YES_NO, 2).map_partitions(
        lambda part: threads.add(threading.get_ident()) or part, meta=YES_NO
    )
    with dask.config.set(scheduler=name if name == "sync" else lambda *a, **k: calls.append(1) or dask.get(*a, **k)):
        close(ooreg.glm("y ~ x", frame, family="binomial").coef, YES_NO_COEF, 1e-8)
    assert threads == {threading.get_ident()}
    assert bool(calls) == (name == "own")
