"""The sparse products on each back end, by density, on one thread."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.sparse

from bench.measure import AGREEMENT, best_time
from bench.report import Run, Table, verdict
from ooreg.blocks import gram, mkl, products
from ooreg.blocks.block import Block, Engine
from ooreg.engine.blas import blas_threads

DENSITIES = (0.0001, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5)


def _has_mkl() -> bool:
    try:
        mkl.library()
    except ImportError:
        return False
    return True


def _gram_row(x: Any, run: Run) -> dict[str, Any]:
    block, expected = Block([], x, np.zeros(x.shape[0]), engine=Engine.COMPILED), np.triu((x.T @ x).toarray())
    row: dict[str, Any] = {}
    methods = {"dense BLAS": "blas", "SciPy": "scipy", "by rows": "rows", "by columns": "columns", "auto": None}
    table = np.zeros(expected.shape)
    for name, method in methods.items():
        table[:] = 0.0
        gram.add_sparse_gram(block, table, method)
        row[name] = np.inf if np.allclose(np.triu(table), expected, AGREEMENT) else "disagrees"
    for turn in range(run.repeats + 1):  # In turns, so that a slow spell of the machine meets them all.
        for name, method in methods.items():
            if isinstance(row[name], float) and (method != "scipy" or not turn):
                seconds = best_time(functools.partial(gram.add_sparse_gram, block, table, method), 1)
                row[name] = min(row[name], 1e3 * seconds)
    row["MKL"] = 1e3 * best_time(lambda: mkl.library().gram_matrix_mkl(x, dense=True), 1) if _has_mkl() else "missing"
    ratio = row["auto"] / min(value for value in row.values() if isinstance(value, float))
    return row | {"auto / best": ratio, "within 1.3x": verdict(ratio <= 1.3, run)}


def _product_row(x: Any, run: Run) -> dict[str, Any]:
    vector, row = np.ones(x.shape[1] + 1), dict[str, Any]()
    for name, engine in (("SciPy", Engine.PLAIN), ("MKL", Engine.MKL), ("kernel (auto)", Engine.COMPILED)):
        block = Block(np.empty((0, x.shape[0])), x, np.zeros(x.shape[0]), engine=engine)

        def work(block: Block = block) -> None:
            products.add_normal_times(block, vector, np.empty(0), np.zeros(len(vector)))

        row[name] = 1e3 * best_time(work, run.repeats) if engine is not Engine.MKL or _has_mkl() else "missing"
    return row


def suite(run: Run) -> list[Table]:
    rows, width = (1000, 100) if run.quick else (8000, 1000)
    matrices = {100 * d: scipy.sparse.random_array((rows, width), density=d, format="csr", rng=0) for d in DENSITIES}
    _has_mkl()
    with blas_threads(1):
        grams = [{"density, %": density, **_gram_row(x, run)} for density, x in matrices.items()]
        normal = [{"density, %": density, **_product_row(x, run)} for density, x in matrices.items()]
    return [
        Table("sparse-gram", f"X'X of {rows:,} x {width:,}, ms", grams, ("density, %", list(grams[0])[1:-2])),
        Table("sparse-products", f"X'X v of {rows:,} x {width:,}, ms", normal, ("density, %", list(normal[0])[1:])),
    ]
