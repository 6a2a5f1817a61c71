"""Everyday models on a real table of 10M rows: whole numbers with nulls, rare levels and near collinearity."""

from __future__ import annotations

from typing import Any

from bench import real, workloads
from bench.models import Model, Term, slope, smooth
from bench.peers import Targets, race_rows
from bench.report import Run, Table

_ROUNDS = 3
_CARRIER = Term("carrier", ("carrier",))
_FACTORS = [_CARRIER, Term("origin", ("origin",)), Term("dest", ("dest",)), Term("C(month)", ("month",))]
_NUMBERS = [slope(name) for name in ("dep_delay", "distance", "air_time", "hour")]
_TREND = Term("year + I(year**2)", column="year", curve="poly", df=2)
_ROUTES = [
    Term("distance", (), "distance", "line"),  # It all but follows from the route.
    Term("dep_delay * carrier", ("carrier",), "dep_delay", "line"),
    Term("origin * dest", ("origin", "dest")),
]
_SPLINES = [smooth("ns", "dep_delay", 8), smooth("ns", "distance", 8), smooth("bs", "sched_dep_time", 12)]
_LATE: dict[str, Any] = {"above": 15, "family": "binomial", "link": "logit"}

_ROWS: dict[str, tuple[Model, Targets, dict[str, Any]]] = {
    "flights": (Model("arr_delay", _NUMBERS + _FACTORS), Targets(floors=2.5, mb=450), {}),
    "trend": (Model("arr_delay", [*_NUMBERS, _TREND, *_FACTORS]), Targets(floors=8, mb=600), {}),
    "routes": (Model("arr_delay", [slope("air_time"), *_ROUTES]), Targets(floors=10, mb=600), {}),
    "splines": (Model("arr_delay", [slope("air_time"), *_SPLINES, _CARRIER]), Targets(floors=15, mb=600), {}),
    "late": (Model("arr_delay", _NUMBERS + _FACTORS, **_LATE), Targets(speedup=8, mb=1000), {"glum": real.glum}),
    "cells": (
        Model("arr_delay", [slope("hour"), *_FACTORS], **_LATE),
        Targets(speedup=1, mb=450),
        {"Polars' `group_by`, then glum": real.grouped_glum},
    ),
}


def suite(run: Run) -> list[Table]:
    path = workloads.flights(run.data, 3, every=150) if run.quick else workloads.flights(run.data)
    rows = []
    for name, (model, targets, rivals) in _ROWS.items():
        if not run.quick:
            real.compile_for(model, path, run)
        ours, floor = real.beside_floor(model, path, run, run.repeats, _ROUNDS)
        peers = [real.timed(by, fit, model, path, run, run.repeats).check_against(ours) for by, fit in rivals.items()]
        rows += race_rows(name, targets, ours, peers, floor, run)
    return [Table("flights", "Real-shaped models", rows)]
