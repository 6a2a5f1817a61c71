"""While a long kernel compiles, another process compiles the usual ones."""

import time

import numpy as np
import pandas as pd
import psutil

import ooreg
from ooreg.blocks import dense_kernels, factor_kernels, rehearsal, row_kernels


def test_another_process_fills_the_cache_and_then_ends(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(rehearsal, "_may_start", lambda: True)
    before = set(psutil.Process().children())
    with rehearsal.rehearsing():
        (child,) = set(psutil.Process().children()) - before
        while child.status() != psutil.STATUS_ZOMBIE and not any(tmp_path.rglob("*.kernel")):
            time.sleep(0.02)
    assert any(tmp_path.rglob("dense_kernels*.kernel"))
    assert not child.is_running()


def test_a_fit_needs_the_very_signatures_that_are_rehearsed(large):
    kernels = [dense_kernels.add_gram, factor_kernels.add_cross, factor_kernels.add_gram, factor_kernels.add_times]
    kernels += [dense_kernels.add_times, row_kernels.find_odd, row_kernels.take, row_kernels.look_up]
    rows = np.arange(4000)
    frame = pd.DataFrame({"y": rows % 3 == 0, "x": np.where(rows, np.sin(rows), np.nan), "g": rows % 40})
    ooreg.glm("y ~ x + C(g)", frame, family="binomial")
    needed = [set(kernel.signatures) for kernel in kernels]
    rehearsal.rehearse()
    assert [set(kernel.signatures) for kernel in kernels] == needed
