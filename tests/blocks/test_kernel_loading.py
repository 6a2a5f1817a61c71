"""A process that finds its kernels in the cache runs them without importing Numba's compiler."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys
import numpy as np
from ooreg.blocks.sparse_kernels import add_gram_by_rows

add_gram_by_rows(np.array([2.0, 3.0]), np.arange(2), np.array([0, 2]), np.empty(0), table := np.zeros((2, 2)))
print(*table.ravel(), "numba.np.linalg" in sys.modules)
"""


def test_a_kept_kernel_that_makes_arrays_needs_no_compiler(tmp_path):
    place = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": Path(__file__).parents[2]}
    outputs = [subprocess.check_output([sys.executable, "-c", SCRIPT], text=True, **place) for _ in range(2)]
    assert outputs == ["4.0 6.0 0.0 9.0 True\n", "4.0 6.0 0.0 9.0 False\n"]
