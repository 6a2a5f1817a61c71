"""A hunt for slow fits: seeded draws of formulas and families over real tables, the slowest first."""

from __future__ import annotations

import random
import sys
from typing import Any

import numpy as np

from bench import draws, real
from bench.measure import Measure
from bench.models import Model
from bench.report import Run, Table, verdict

MOST_FLOORS = 15
MOST_COLUMNS = 500
"""Wider linear fits have no target."""
_PEER_ERRORS = 1e-3
"""glum's time counts if its slopes are within this many standard errors of the checked ones."""
_QUICK_DRAWS, _QUICK_ROWS = 4, 10_000
_LINEAR_ROUNDS = 2


def _beside_glum(model: Model, path: str, ours: Measure, run: Run) -> dict[str, Any]:
    if model.link not in real.GLUM_LINKS:
        return {"glum, seconds": "lacks the link"}
    try:
        peer = real.timed("glum", real.glum, model, path, run, min(1, run.repeats))
    except np.linalg.LinAlgError:  # Only in this process, in a quick run.
        peer = Measure("glum")
    if peer.coef is None:
        return {"glum, seconds": peer.problem if peer.problem.startswith("missing") else "no answer"}
    if not (np.abs(peer.coef - ours.coef) <= _PEER_ERRORS * np.array(ours.facts["errors"])).all():
        return {"glum, seconds": "another answer"}
    return {
        "glum, seconds": peer.seconds,
        "times glum's": ours.seconds / peer.seconds,
        "target": verdict(ours.seconds <= peer.seconds, run),
    }


def _row(number: int, run: Run) -> dict[str, Any]:
    """Each draw has its own generator, so more draws only add to the earlier ones."""
    chance, rows = random.Random(f"{run.seed} {number}"), _QUICK_ROWS if run.quick else run.drawn_rows
    source, jitter = chance.choice(draws.SOURCES), chance.random() < 0.6
    path, period = draws.grown(source, run.data, rows, jitter=jitter)
    model = draws.draw(source, source.table(rows // 2), chance)
    options = "".join(f", {name}={value}" for name, value in model.options.items())
    row = {"draw": number, "table": source.name + ("" if jitter else ", copied"), "fit": f"`{model.formula}`{options}"}
    rounds = 1 if model.family else _LINEAR_ROUNDS
    ours, floor = real.beside_floor(model, path, run, min(2, run.repeats), rounds, None if jitter else period)
    row |= {name: ours.facts.get(name, "") for name in ("columns", "solver", "passes")}
    if ours.problem:
        return row | {"seconds": ours.problem}
    floors = ours.seconds / floor.seconds
    row |= {"seconds": ours.seconds, "peak MB": ours.peak_mb, "floors": floors}
    if model.family:
        return row | _beside_glum(model, path, ours, run)
    return row | {"target": verdict(floors <= MOST_FLOORS, run) if row["columns"] < MOST_COLUMNS else ""}


def suite(run: Run) -> list[Table]:
    rows = []
    for number in range(_QUICK_DRAWS if run.quick else run.draws):
        rows.append(_row(number, run))
        if not run.quick:
            print(Table("", "", rows[-1:]).markdown().splitlines()[-1], file=sys.stderr, flush=True)
    rows.sort(key=lambda row: -row.get("floors", np.inf))
    linear, general = ([row for row in rows if ("family=" in row["fit"]) == wanted] for wanted in (False, True))
    tables = [
        Table("cliffs-linear", f"Linear fits of seed {run.seed}: at most {MOST_FLOORS} floors", linear),
        Table("cliffs-glm", f"GLMs of seed {run.seed}: no slower than glum", general),
    ]
    return [table for table in tables if table.rows]
