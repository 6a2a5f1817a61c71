"""Timing one contender in a fresh process.

A contender is a function of this package that takes keyword settings, does its imports and any untimed set-up, and
returns the function to time. That returns the coefficients, or the coefficients and a dict of further facts; or a
function that does, and is not timed.
"""

from __future__ import annotations

import gc
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

AGREEMENT = 1e-7
REPEATS = 3
_SLOW_SECONDS = 15


@dataclass
class Measure:
    name: str
    seconds: float = float("nan")
    peak_mb: float = float("nan")
    problem: str = ""
    """Why it has no time that counts."""
    facts: dict[str, Any] = field(default_factory=dict)
    coef: np.ndarray | None = None

    def check_against(self, reference: Measure, agreement: float = AGREEMENT) -> Measure:
        """Peers that absorb factors give only the last coefficients, so vectors are compared from their ends."""
        if self.coef is not None and reference.coef is not None:
            theirs = reference.coef[-len(self.coef) :]
            self.facts["gap"] = gap = float(np.abs(self.coef - theirs).max() / np.abs(theirs).max())
            if not gap <= agreement:
                self.problem = f"disagrees by {gap:.0e}"
        return self


def measure(
    name: str, contender: Callable[..., Any], *, repeats: int = REPEATS, fresh: bool = True, **settings: Any
) -> Measure:
    """Without a `fresh` process only the answer means anything, but the imports are saved."""
    with tempfile.TemporaryDirectory() as folder:
        if not fresh:
            with warnings.catch_warnings():
                return _loaded(name, _run(contender.__module__, contender.__name__, settings, repeats, folder), folder)
        request = json.dumps([contender.__module__, contender.__name__, settings, repeats, folder])
        command = [sys.executable, "-m", "bench.measure", request]
        settled = os.environ | {"OOREG_BACKGROUND_COMPILE": "0"}  # So that the first run does all the compiling.
        done = subprocess.run(
            command, cwd=Path(__file__).parent.parent, env=settled, capture_output=True, text=True, check=False
        )
        if done.returncode:
            return Measure(name, problem=f"failed: {(done.stderr.strip().splitlines() or [done.returncode])[-1]}")
        return _loaded(name, json.loads(Path(folder, "result.json").read_text()), folder)


def _loaded(name: str, fields: dict[str, Any], folder: str) -> Measure:
    return Measure(name, **fields, coef=np.load(coef) if (coef := Path(folder, "coef.npy")).exists() else None)


def _peak_mb() -> float:
    """From /proc, since `ru_maxrss` starts from the parent's size."""
    if not os.path.exists("/proc/self/status"):
        return float("nan")
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM"))


def _run(module: str, function: str, settings: dict[str, Any], repeats: int, folder: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    try:
        work = getattr(importlib.import_module(module), function)(**settings)
    except ImportError as error:
        return {"problem": f"missing: {error.name or error}"}
    times: list[float] = []
    # The first run also loads and compiles, so it counts only where it is too slow for that to matter.
    while len(times) <= repeats * (not times or times[0] < _SLOW_SECONDS):
        gc.collect()
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    peak_mb = _peak_mb()
    result = result() if callable(result) else result
    coef, facts = result if isinstance(result, tuple) else (result, {})
    if coef is not None:
        np.save(Path(folder, "coef.npy"), np.asarray(coef, float))
    return {"seconds": min(times[1:] or times), "peak_mb": peak_mb, "facts": facts}


def best_time(work: Callable[[], Any], repeats: int = REPEATS, least_seconds: float = 0.05) -> float:
    """In this process, for work too short to need its own."""
    work()
    times: list[float] = []
    while len(times) < repeats or sum(times) < least_seconds:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


if __name__ == "__main__":
    arguments = json.loads(sys.argv[1])
    Path(arguments[-1], "result.json").write_text(json.dumps(_run(*arguments)))
