"""While another process compiles a slow kernel, a fit goes on without it, and gets the same bits."""

import fcntl
import importlib
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import ooreg
from ooreg.blocks import background
from ooreg.blocks.jit import OptionalKernel

SOURCE = """
from ooreg.blocks.jit import OptionalKernel

@OptionalKernel
def tripled(value):
    return 3 * value
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Defines the kernel anew, as another program would."""
    (tmp_path / "slow_kernels.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(background, "usable_cores", lambda: 2)
    monkeypatch.delenv(background.SWITCH)

    def define():
        sys.modules.pop("slow_kernels", None)
        return importlib.import_module("slow_kernels").tripled

    yield define
    sys.modules.pop("slow_kernels", None)


def wait_for_the_lock(folder):
    (path,) = folder.rglob("*.lock")
    with path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)


def test_one_process_compiles_for_all_programs(fresh, tmp_path, monkeypatch):
    first = fresh()
    assert first(5) is None
    monkeypatch.setattr("subprocess.call", None)
    assert fresh()(5) is None
    wait_for_the_lock(tmp_path)
    assert first(5) == 15
    assert first.dispatcher.stats.cache_hits


def test_a_kernel_is_compiled_here_if_the_other_process_fails(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(background, "_SCRIPT", "import os; os.fork() and os._exit(0); os._exit(1)")
    tripled = fresh()
    assert tripled(5) is None
    wait_for_the_lock(tmp_path)
    assert tripled(5) == 15


def test_it_can_be_switched_off(fresh, monkeypatch):
    monkeypatch.setenv("OOREG_BACKGROUND_COMPILE", "0")
    assert fresh()(5) == 15


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("calls_missed", [7, 10**9])
def test_a_fit_has_the_same_bits_without_them(flights, large, tmp_path, monkeypatch, kind, calls_missed):
    names = ["arr_delay", "dep_delay", "distance", "carrier", "month", "hour", "tailnum"]
    table, path = pa.Table.from_pandas(flights[names][:150_000], preserve_index=False), tmp_path / f"a.{kind}"
    pq.write_table(table, path, row_group_size=50_000) if kind == "parquet" else pyarrow.csv.write_csv(table, path)
    monkeypatch.setattr("ooreg.sources.parquet.table.LEAST_PAGED_VALUES", 0)
    monkeypatch.setattr("ooreg.sources.csv.table._LEAST_COMPILED_BYTES", 0)

    def fitted():
        formula = "arr_delay ~ bs(dep_delay, df=4) + log(distance) + carrier + C(month)"
        fit = ooreg.lm(formula, path, weights="hour - 1", cluster="tailnum", memory="40MB")
        return np.r_[fit.coef, fit.se, fit.nobs, fit.n_dropped]

    expected, missed, call = fitted(), [], OptionalKernel.__call__

    def late(kernel, *arguments):
        return call(kernel, *arguments) if missed.count(kernel) >= calls_missed else missed.append(kernel)

    monkeypatch.setattr(OptionalKernel, "__call__", late)
    np.testing.assert_array_equal(fitted(), expected)
    assert len(set(missed)) == 2
