"""The first fits of a new interpreter, all at once: python -m tests.first_fits FOLDER SEED. Prints what it finds."""

import csv
import json
import locale
import multiprocessing
import os
import random
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import ooreg


class SlowImports:
    """Keeps each library half imported for longer, so that another thread is likely to meet it so."""

    def __init__(self, seed):
        self._random = random.Random(seed)

    def find_spec(self, name, *_):
        if threading.current_thread() is not threading.main_thread() and name.count(".") < 3:
            time.sleep(self._random.random() / 2000)


def settings():
    return {
        "environment": dict(os.environ),
        "csv": csv.field_size_limit(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "interrupt": repr(signal.getsignal(signal.SIGINT)),
        "interpreter": [sys.getrecursionlimit(), sys.getswitchinterval(), locale.setlocale(locale.LC_ALL), os.getcwd()],
        "random": hash(random.getstate()),
    }


def library_settings():
    """Libraries add warning filters and thread pools as they load, so these are compared once all are loaded."""
    import numpy as np
    import pyarrow as pa
    from threadpoolctl import threadpool_info

    return {
        "warnings": repr(warnings.filters),
        "threads": [pa.cpu_count(), pa.io_thread_count(), *(pool["num_threads"] for pool in threadpool_info())],
        "numpy": [np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()],  # noqa: NPY002
    }


FITS = {
    "svmlight": lambda: ooreg.lm_fit("a.svm", memory="8MB", threads=4),
    "npz": lambda: ooreg.lm_fit("npz", threads=4),
    "parquet": lambda: ooreg.lm("y ~ x + bs(z, df=3) + a", "parquet", threads=4),
    "csv": lambda: ooreg.lm("y ~ x + a", "csv", threads=1, progress=True),
    "feather": lambda: ooreg.lm("y ~ x + a", "feather", cluster="g", threads=4),
}

if __name__ == "__main__":
    os.chdir(sys.argv[1])
    before = settings()
    sys.meta_path.insert(0, SlowImports(seed := int(sys.argv[2])))
    # One fit has the imports on its own threads; the others then race each other too.
    names = [*FITS][seed % len(FITS) :] + [*FITS][: seed % len(FITS)]
    fits = {names[0]: FITS[names[0]]()} if seed % 2 == 0 else {}
    with ThreadPoolExecutor(len(FITS)) as pool:
        fits |= dict(zip(names[len(fits) :], pool.map(lambda name: FITS[name](), names[len(fits) :]), strict=True))
    coef = {name: fit.coef.tolist() for name, fit in fits.items()}
    before |= library_settings()
    for name in ("npz", "csv"):
        FITS[name]()
    after = settings() | library_settings()
    print(json.dumps({"coef": coef, "changed": [name for name in before if before[name] != after[name]]}))
