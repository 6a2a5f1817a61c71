"""Many models from one read: by group, for several responses, and for several classes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow.parquet as pq

from bench import contenders, peers, workloads
from bench.contenders import Work
from bench.measure import Measure, measure
from bench.models import files_in
from bench.peers import Targets, race_rows
from bench.report import Run, Table, verdict

_CHECKED_GROUPS = 50
_MOST_RESPONSES_TIME = 1.3
_ROWS_PER_GROUP, _CLASSES = 10, 5


def small_groups(random: np.random.Generator, rows: int, groups: int) -> workloads.Columns:
    """Each group has its own slope on x0, and its rows lie all over the files."""
    columns, group = workloads.numeric(random, rows, 3), random.integers(groups, size=rows)
    return columns | {"group": group, "y": columns["y"] + np.sin(group) * columns["x0"]}


def classes(random: np.random.Generator, rows: int) -> workloads.Columns:
    columns = workloads.numeric(random, rows, 4)
    centred = np.array([columns[f"x{index}"] - (1 + index) for index in range(4)])
    utilities = np.cos(np.arange(4 * _CLASSES)).reshape(_CLASSES, 4) @ centred + random.gumbel(size=(_CLASSES, rows))
    return columns | {"y": utilities.argmax(axis=0).astype(np.int8)}


def ooreg_groups(path: str, y: str, xs: list[str], by: str, checked: list[Any]) -> Work:
    import ooreg

    def work() -> Any:
        fits = ooreg.lm(f"{y} ~ {' + '.join(xs)}", path, by=by)
        coef, errors = fits.coef, fits.se
        facts = {"passes": fits.passes, "solver": "cholesky", "se": float(errors.loc[checked[0]].iloc[-1])}
        return coef.loc[checked].to_numpy().ravel(), facts

    return work


def polars_ds_groups(path: str, y: str, xs: list[str], by: str, checked: list[Any], has_tiny: bool) -> Work:
    """It fails if any group has fewer rows than columns, so where there are such, they are filtered out."""
    import polars as pl
    import polars_ds as pds

    def work() -> Any:
        rows = pl.scan_parquet(files_in(path)).select(by, *(pl.col(name).cast(float) for name in (y, *xs))).drop_nulls()
        rows = rows.filter(pl.len().over(by) > len(xs)) if has_tiny else rows
        fits = rows.group_by(by).agg(pds.lin_reg(*xs, target=y, add_bias=True, singular_x_tol=0.0)).collect()
        return lambda: np.roll([fits.filter(pl.col(by) == key).item(0, 1) for key in checked], 1, axis=1).ravel()

    return work


def _by_lstsq(path: str, y: str, xs: list[str], by: str, checked: list[Any]) -> Measure:
    """The reference for the checked groups, which is not timed."""
    frame = pq.read_table(files_in(path), columns=[y, *xs, by], filters=[(by, "in", checked)]).to_pandas().dropna()
    parts = (frame[frame[by] == key] for key in checked)
    coefs = [np.linalg.lstsq(np.c_[np.ones(len(part)), part[xs]], part[y])[0] for part in parts]
    return Measure("NumPy", coef=np.ravel(coefs))


def _varied_groups(path: str, xs: list[str], by: str) -> list[Any]:
    """Those with the most values in the first file. Peers do not alias, so only groups of full rank are compared."""
    frame = pq.read_table(files_in(path)[0], columns=[*xs, by]).to_pandas().dropna()
    counts = frame.groupby(by)[xs].nunique().min(axis=1)
    return counts.nlargest(min(_CHECKED_GROUPS, max(1, len(counts) // 100))).index.tolist()


def ooreg_responses(path: str, ys: list[str], xs: list[str]) -> Work:
    import ooreg

    def work() -> Any:
        fits = ooreg.lm(f"cbind({', '.join(ys)}) ~ {' + '.join(xs)}", path)
        facts = {"passes": fits.passes, "solver": fits[ys[0]].solver, "se": float(fits.se.iloc[-1, -1])}
        return fits.coef.to_numpy().ravel(), facts

    return work


def sklearn_responses(path: str, ys: list[str], xs: list[str]) -> Work:
    import polars as pl
    from sklearn.linear_model import Ridge

    def work() -> Any:
        frame = pl.read_parquet(files_in(path), columns=[*ys, *xs])
        x, y = (frame.select(names).to_numpy(writable=True) for names in (xs, ys))
        model = Ridge(alpha=0, solver="cholesky", copy_X=False).fit(x, y)
        return np.c_[model.intercept_, model.coef_].ravel()

    return work


def ooreg_classes(path: str, xs: list[str]) -> Work:
    import ooreg

    def work() -> Any:
        fit = ooreg.glm(f"y ~ {' + '.join(xs)}", path, family="multinomial")
        return fit.coef.to_numpy().T.ravel(), {"passes": fit.passes, "solver": fit.solver, "se": fit.se.iloc[-1, -1]}

    return work


def sklearn_classes(path: str, xs: list[str]) -> Work:
    import polars as pl
    from sklearn.linear_model import LogisticRegression

    def work() -> Any:
        frame = pl.read_parquet(files_in(path), columns=["y", *xs])
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-9)
        model.fit(frame.select(xs).to_numpy(), frame["y"].to_numpy())
        coef = np.c_[model.intercept_, model.coef_]
        return (coef[1:] - coef[0]).ravel()

    return work


def suite(run: Run) -> list[Table]:
    def timed(name: str, contender: Any, **settings: Any) -> Measure:
        if name == "ooreg" and not run.quick:  # So that compiling counts toward neither time nor memory.
            measure(name, contender, repeats=0, **settings)
        return measure(name, contender, repeats=run.repeats, fresh=not run.quick, **settings)

    rows, count = [], run.rows(10_000_000)
    flights = workloads.flights(run.data, 3, every=150) if run.quick else workloads.flights(run.data)
    million = workloads.write(run.data, small_groups, count, count // _ROWS_PER_GROUP)
    for name, path, y, xs, by, targets in (
        ("groups", flights, "arr_delay", ["dep_delay", "distance", "air_time"], "tailnum", Targets(1.2, mb=600)),
        ("a million groups", million, "y", ["x0", "x1", "x2"], "group", Targets(mb=1300)),
    ):
        data = {"path": path, "y": y, "xs": xs, "by": by, "checked": _varied_groups(path, xs, by)}
        ours = timed("ooreg", ooreg_groups, **data).check_against(_by_lstsq(**data))
        peer = timed("polars-ds", polars_ds_groups, has_tiny=run.quick or path == million, **data).check_against(ours)
        rows += race_rows(name, targets, ours, [peer], None, run)

    tall = peers.tall(run)
    data = {"path": tall["path"], "ys": ["y", *tall["xs"][10:]], "xs": tall["xs"][:10]}
    ours, one = timed("ooreg", ooreg_responses, **data), timed("ooreg, one fit", contenders.ooreg_files, **tall)
    peer = timed("scikit-learn", sklearn_responses, **data).check_against(ours)
    rows += (own := race_rows("11 responses", Targets(mb=450), ours, [one, peer], None, run))
    ratio = ours.seconds / one.seconds
    own[0]["targets"] += f"; {ratio:.2f} fits, of {_MOST_RESPONSES_TIME}: {verdict(ratio <= _MOST_RESPONSES_TIME, run)}"

    data = {"path": workloads.write(run.data, classes, run.rows(2_000_000)), "xs": [f"x{index}" for index in range(4)]}
    ours = timed("ooreg", ooreg_classes, **data)
    peer = timed("scikit-learn", sklearn_classes, **data).check_against(ours)
    rows += race_rows("multinomial", Targets(speedup=4, mb=1300), ours, [peer], None, run)
    return [Table("many", "Many models from one read", rows)]
