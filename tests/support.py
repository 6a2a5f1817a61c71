"""Data, oracles and comparisons that the tests share."""

import contextlib
import hashlib
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ooreg

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

LINE = pd.DataFrame({"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 2, 5, 4, 6], "w": [1, 2, 3, 1, 2, 3]})
LINE_COEF, LINE_SE = [1.285714286, 0.885714286], [0.702764221, 0.232115383]
YES_NO = pd.DataFrame({"x": [0, 1, 2, 3, 4, 5], "y": [0, 0, 1, 0, 1, 1]})
YES_NO_COEF = [-3.03506896, 1.21402759]
D = pd.DataFrame({"y": [1, 3, 9, 11, 4, 6], "x": [0, 1, 0, 2, 1, 4], "k": [1, 1, 2, 2, 3, 3], "g": list("aabbcc")})


def shared(name):
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared/data is absent")
    return SHARED / name


def close(actual, expected, rtol=1e-9, atol=0.0):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.size == expected.size
    np.testing.assert_allclose(actual.ravel(), expected.ravel(), rtol, atol)


def printed(actual, *texts):
    """Agreement with published figures, to the last digit that they give."""
    for value, text in zip(np.ravel(actual), texts, strict=True):
        mantissa, _, exponent = text.partition("e")
        assert abs(value - float(text)) <= 0.5001 * 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2])), (
            value,
            text,
        )


def is_line(fit, name="x"):
    assert list(fit.coef.index) == ["Intercept", name]
    close(fit.coef, LINE_COEF)
    close(fit.se, LINE_SE, 2e-9)
    assert (fit.nobs, fit.df_resid) == (6, 4)


def same_fit(actual, expected, rtol=1e-9):
    assert list(actual.coef.index) == list(expected.coef.index)
    close(actual.coef, expected.coef, rtol, rtol * 1e-2 * expected.coef.abs().max())
    close(actual.se, expected.se, rtol)
    close([actual.deviance, actual.aic, actual.df_resid], [expected.deviance, expected.aic, expected.df_resid], rtol)
    assert (actual.nobs, actual.n_dropped) == (expected.nobs, expected.n_dropped)


def same_model(loaded, fresh, new, rtol):
    assert type(loaded) is type(fresh)
    close(loaded.coef, fresh.coef, rtol, rtol)
    close(loaded.predict(new), fresh.predict(new), rtol, rtol)
    if isinstance(fresh, ooreg.Fits):
        assert list(loaded) == list(fresh)
        for key in fresh:
            same_fit(loaded[key], fresh[key], rtol)
    elif isinstance(fresh, ooreg.MultinomialFit):
        close(loaded.se, fresh.se, rtol)
        assert loaded.summary() == fresh.summary()
    elif not isinstance(fresh, ooreg.PenaltyPath):
        same_fit(loaded, fresh, rtol)
        assert loaded.summary() == fresh.summary()


def mixed(rows=300, seed=0):
    """Columns of every kind, and responses for every family."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": random.normal(3, 2, rows),
            "z": random.uniform(1, 5, rows),
            "a": random.choice(["p", "q", "r"], rows),
            "b": random.choice(["k", "l", "m", "n"], rows),
            "i": random.integers(8, 12, rows),
            "t": random.random(rows) < 0.4,
            "w": random.uniform(0.5, 3, rows),
            "f": random.integers(1, 4, rows),
            "o": random.normal(0, 0.05, rows),
            "g": random.integers(0, 25, rows),
            "h": random.integers(0, 12, rows),
            "n": random.integers(1, 9, rows),
        }
    )
    signal = 0.1 * frame.x - 0.15 * frame.z + 0.3 * (frame.a == "q")
    chance = 1 / (1 + np.exp(0.8 - signal))
    return frame.assign(
        y=3 * signal + 0.3 * np.sin(frame.g) + random.normal(size=rows) * frame.z / 3,
        yes=(random.random(rows) < chance).astype(int),
        wins=random.binomial(frame.n, chance),
        count=random.poisson(4 * np.exp(signal)),
        size=random.gamma(8, np.exp(signal / 2) / 4),
    )


def chunks(frame, count):
    return [frame.iloc[len(frame) * index // count : len(frame) * (index + 1) // count] for index in range(count)]


def least_squares(x, y, weights=None):
    """Coefficients and standard errors from NumPy's QR, for a design of full rank."""
    root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights, float))
    q, r = np.linalg.qr(np.asarray(x, float) * root[:, None])
    coef = np.linalg.solve(r, q.T @ (np.asarray(y) * root))
    residual = (np.asarray(y) - np.asarray(x, float) @ coef) * root
    return coef, np.linalg.norm(np.linalg.inv(r), axis=1) * np.sqrt(residual @ residual / (len(y) - len(coef)))


def with_ones(x):
    x = x.toarray() if hasattr(x, "toarray") else np.asarray(x, float)
    return np.column_stack([np.ones(len(x)), x])


@contextlib.contextmanager
def local_cluster(workers, **settings):
    """A client of worker processes. Every port is a free one on loopback; left alone, the scheduler would try 8787."""
    from distributed import Client, LocalCluster

    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **ports, **settings) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


class R:
    """One R process, which evaluates code and answers in JSON. Frames are passed as keyword arguments.

    The same code on the same frames is evaluated only once.
    """

    _LOOP = """
        input <- file("stdin", "r")
        while (length(path <- readLines(input, 1))) {
            value <- tryCatch(list(value = suppressWarnings(source(path, local = new.env())$value)),
                              error = function(e) list(error = conditionMessage(e)))
            cat(jsonlite::toJSON(value, digits = I(17), na = "string", auto_unbox = TRUE, force = TRUE), "\\n")
            flush(stdout())
        }"""

    def __init__(self, folder):
        self._folder, self._answers = folder, {}
        (folder / "loop.R").write_text(self._LOOP)
        self.process = subprocess.Popen(
            ["Rscript", folder / "loop.R"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __call__(self, code, **frames):
        lines = []
        for name, frame in frames.items():
            flags = {column: frame[column].map({True: "TRUE", False: "FALSE"}) for column in frame.select_dtypes(bool)}
            frame.assign(**flags).to_csv(self._folder / f"{name}.csv", index=False, float_format="%.17g", na_rep="NA")
            lines.append(f"{name} <- read.csv('{self._folder / name}.csv', stringsAsFactors = TRUE)")
        key = code, *((name, hashlib.sha256((self._folder / f"{name}.csv").read_bytes()).digest()) for name in frames)
        if key not in self._answers:
            (self._folder / "code.R").write_text("\n".join([*lines, code]))
            print(self._folder / "code.R", file=self.process.stdin, flush=True)
            self._answers[key] = self.process.stdout.readline()
        text = self._answers[key]
        for special, value in (('"NA"', "NaN"), ('"NaN"', "NaN"), ('"Inf"', "Infinity"), ('"-Inf"', "-Infinity")):
            text = text.replace(special, value)
        answer = json.loads(text)
        assert "error" not in answer, answer["error"]
        return answer["value"]
