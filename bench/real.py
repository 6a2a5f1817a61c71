"""The contenders for a `Model`. Each gives the coefficients of the model's plain slopes."""

from __future__ import annotations

import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from bench import contenders, models
from bench.contenders import Work
from bench.measure import Measure, measure
from bench.models import Model
from bench.report import Run

GLUM_LINKS = ("identity", "log", "logit", "cloglog")


def ooreg_model(fields: dict[str, Any], path: str, saved: str) -> Work:
    import ooreg

    model = Model.from_json(fields)

    def work() -> Any:
        fit = (ooreg.glm if model.family else ooreg.lm)(model.formula, path, **model.options)
        facts = {"passes": fit.passes, "solver": fit.solver, "columns": len(fit.se)}

        def finish() -> Any:
            fit.save(saved)
            return fit.coef[model.slopes], facts | {"errors": fit.se[model.slopes].tolist()}

        return finish

    return work


def _glum_slopes(model: Model, frame: Any, knots: dict[str, np.ndarray], y: np.ndarray, weights: Any) -> np.ndarray:
    """Factors go in as categoricals, which glum never expands, and interactions as the cells that occur."""
    import pandas as pd
    from glum import GeneralizedLinearRegressor

    columns: dict[str, Any] = {}
    for term in sorted(model.terms, key=lambda term: term.text in model.slopes):
        masks: list[Any] = [1.0]
        if term.factors:
            cells = models.cells_of(term.factors, frame)
            columns[term.text] = pd.Categorical.from_codes(cells, np.arange(cells.max() + 1))
            masks = [cells == cell for cell in range(cells.max() + 1)] if term.column else []
        if term.column:
            curve = models.curve_of(term, frame[term.column].to_numpy(float), knots.get(term.text))
            columns |= {f"{term.text} {i} {j}": x * mask for i, x in enumerate(curve.T) for j, mask in enumerate(masks)}
    fit = GeneralizedLinearRegressor(
        family={"quasipoisson": "poisson", None: "gaussian"}.get(model.family, model.family),
        link=model.link or "identity",
        alpha=0,
        drop_first=True,
        gradient_tol=1e-8,
        solver="irls-ls",
    )
    offset = np.log(frame[model.exposure].to_numpy(float)) if model.exposure else None
    fit.fit(pd.DataFrame(columns, copy=False), y, sample_weight=weights, offset=offset)
    return fit.coef_[-len(model.slopes) :]


def glum(fields: dict[str, Any], path: str) -> Work:
    import glum  # noqa: F401

    model = Model.from_json(fields)

    def work() -> Any:
        frame, knots = models.read(model, path)
        weights = frame[model.weights].to_numpy(float) if model.weights else None
        return _glum_slopes(model, frame, knots, model.y(frame), weights)

    return work


def grouped_glum(fields: dict[str, Any], path: str) -> Work:
    """Polars collapses equal rows to their count and their share of events, and glum fits those."""
    import glum  # noqa: F401
    import polars as pl

    model = Model.from_json(fields)

    def work() -> Any:
        rows = pl.scan_parquet(models.files_in(path)).select(model.columns).drop_nulls()
        groups = rows.group_by(name for name in model.columns if name != model.response)
        frame = groups.agg((pl.col(model.response) > model.above).mean(), pl.len()).collect().to_pandas()
        return _glum_slopes(model, frame, {}, frame[model.response].to_numpy(), frame["len"].to_numpy(float))

    return work


def timed(name: str, contender: Any, model: Model, path: str, run: Run, repeats: int, **settings: Any) -> Measure:
    return measure(name, contender, repeats=repeats, fresh=not run.quick, fields=asdict(model), path=path, **settings)


def beside_floor(
    model: Model, path: str, run: Run, repeats: int, rounds: int, period: int | None = None
) -> tuple[Measure, Measure]:
    """ooreg's time, which counts only if the dense reference agrees with its fit; and the floor's.

    They take turns for some `rounds`, and each keeps its best, as a shared machine's speed can halve within seconds.
    """
    import ooreg
    from bench import reference

    with tempfile.TemporaryDirectory() as folder:
        saved = str(Path(folder, "fit.ooreg"))
        turns = [
            (timed("ooreg", ooreg_model, model, path, run, repeats, saved=saved), floor(model, path, run))
            for _ in range(1 if run.quick else rounds)
        ]
        ours, least = (min(own, key=lambda one: (not one.problem, one.seconds)) for own in zip(*turns, strict=True))
        ours.problem = ours.problem or reference.disagreement(ooreg.load(saved), model, path, period)
    return ours, least


def floor(model: Model, path: str, run: Run) -> Measure:
    schema = pq.read_schema(models.files_in(path)[0])
    text = [name for name in model.columns if "string" in str(schema.field(name).type)]
    y, *xs = (name for name in model.columns if name not in text)
    settings = {"path": path, "y": y, "xs": xs, "factors": text}
    return measure("read floor", contenders.floor, repeats=run.repeats, fresh=not run.quick, **settings)


def compile_for(model: Model, path: str, run: Run) -> None:
    """So that compiling counts toward neither time nor memory."""
    with tempfile.TemporaryDirectory() as folder:
        timed("ooreg", ooreg_model, model, path, run, 0, saved=str(Path(folder, "fit.ooreg")))
