"""New interpreters: no race among the imports that threads set off, and no setting of the process changed."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from formulaic import model_matrix

from tests.support import chunks, close, least_squares, mixed, with_ones

pytestmark = pytest.mark.slow

DATA = mixed(4000)[["y", "x", "z", "a", "g"]]
COPIES = 20


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Files with enough rows for a partition each."""
    folder = tmp_path_factory.mktemp("fresh")
    for kind in ("parquet", "csv", "feather", "npz"):
        (folder / kind).mkdir()
    (folder / "a.svm").write_text("".join(f"{y!r} 1:{x!r}\n" for y, x in zip(DATA.y, DATA.x, strict=True)) * COPIES)
    for number, part in enumerate(chunks(DATA, 2)):
        part.to_csv(folder / "csv" / f"{number}.csv")
        rows = pd.concat([part] * COPIES, ignore_index=True)
        rows.to_parquet(folder / "parquet" / f"{number}.parquet")
        rows.to_feather(folder / "feather" / f"{number}.feather")
        scipy.sparse.save_npz(folder / "npz" / f"{number}.npz", scipy.sparse.csr_array(rows[["x"]]), compressed=False)
        np.save(folder / "npz" / f"{number}.y.npy", rows.y)
    return folder


@pytest.mark.parametrize("seed", range(3))
def test_the_first_fits_of_a_process(folder, seed):
    command = [sys.executable, "-m", "tests.first_fits", folder, str(seed)]
    child = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert child.returncode == 0, child.stderr
    found = json.loads(child.stdout)
    assert found["changed"] == []
    for name in ("svmlight", "npz"):
        close(found["coef"][name], least_squares(with_ones(DATA.x), DATA.y)[0])
    for name in ("csv", "feather"):
        close(found["coef"][name], least_squares(model_matrix("x + a", DATA), DATA.y)[0])
    close(found["coef"]["parquet"], least_squares(model_matrix("x + bs(z, df=3) + a", DATA), DATA.y)[0])
