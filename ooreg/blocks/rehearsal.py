"""Compiling on two cores. Numba compiles one kernel at a time, so a second process fills the cache with others."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from ooreg.blocks import products, rows
from ooreg.blocks.block import Block, Engine
from ooreg.blocks.cores import usable_cores
from ooreg.blocks.factors import Factors

_ROWS = 64


def rehearse() -> None:
    """Call the kernels that most fits need, in the order in which they do."""
    column, codes, shift = np.ones(_ROWS), np.zeros(_ROWS, np.int32), np.zeros(2)
    block = Block([column], Factors.of_groups(codes, 1).as_sparse(), column, engine=Engine.COMPILED)
    products.add_dense_gram(block, shift, np.zeros((3, 3)))
    rows.find_odd([column, column], compiled=True)
    rows.take_rows([column], np.arange(_ROWS), compiled=True)
    rows.tick_off(np.ones(2, bool), codes, compiled=True)
    rows.look_up(codes, codes, compiled=True)
    products.add_cross(block, shift, np.zeros((1, 3)))
    products.add_sparse_gram(block, np.zeros((1, 1)), "codes")
    products.add_transposed_times(block, products.times(block, np.zeros(3), shift), shift, np.zeros(3))


@contextlib.contextmanager
def rehearsing() -> Iterator[None]:
    """Let another process `rehearse` until this ends. It only saves time, so nothing comes of its failure."""
    process = None
    if _may_start():
        script = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import rehearse; rehearse()"
        with contextlib.suppress(OSError, ValueError):
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-c", script, *map(str, sys.path)]
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if process is not None:
            process.kill()
            process.wait()


def _may_start() -> bool:
    """A worker of a pool has no core to spare, and in a program that embeds Python, `sys.executable` is the program."""
    is_python = os.path.basename(sys.executable or "").startswith("python") and not hasattr(sys, "frozen")
    return usable_cores() > 1 and is_python and multiprocessing.parent_process() is None
