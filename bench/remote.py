"""Parquet behind a web server and an S3 server, with and without a delay for each request."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.measure import Measure, measure
from bench.report import Run, Table, verdict
from bench.stores import Served, s3_server, web_server

DELAY = 0.03
MOST_SLOWDOWN, ROUND_TRIPS, MOST_BYTES = 1.5, 10, 1.2
COLUMNS = ["y", *(f"x{number}" for number in range(1, 20))]
# Files, row groups in each, and rows in each of those.
_SHAPES = {"one file": (1, 20, 20_000), "40 files": (40, 1, 5000)}
_QUICK_SHAPES = {"4 files": (4, 2, 2000)}


def write(folder: Path, files: int, groups: int, rows: int) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{number:02}.parquet" for number in range(files)]
    for number, path in enumerate(paths):
        if not path.exists():
            values = np.random.default_rng(number).normal(size=(len(COLUMNS), groups * rows))
            values[0] += values[1:].sum(axis=0)
            pq.write_table(pa.table(list(values), COLUMNS), path, row_group_size=rows)
    return paths


def needed_bytes(paths: list[Path], names: list[str]) -> int:
    groups = [footer.row_group(n) for footer in map(pq.read_metadata, paths) for n in range(footer.num_row_groups)]
    chunks = [group.column(leaf) for group in groups for leaf in range(group.num_columns)]
    return sum(chunk.total_compressed_size for chunk in chunks if chunk.path_in_schema in names)


def fit(urls: list[str], names: list[str], storage_options: dict[str, Any]) -> Callable[[], Any]:
    import ooreg

    return lambda: ooreg.lm(f"y ~ {' + '.join(names[1:])}", urls, storage_options=storage_options).coef


def _row(served: Served, urls: list[str], paths: list[Path], names: list[str], run: Run) -> dict[str, Any]:
    values = np.column_stack(pq.read_table(paths, columns=names).columns)
    expected = Measure("NumPy", coef=np.linalg.lstsq(np.insert(values[:, 1:], 0, 1, axis=1), values[:, 0])[0])
    settings = {"urls": urls, "names": names, "storage_options": served.storage_options}
    served.forget()
    runs = [measure("counted", fit, repeats=0, fresh=False, **settings)]
    row = {"requests": len(served.requests), "bytes over needed": served.bytes_sent / needed_bytes(paths, names)}
    for served.delay in () if run.quick else (DELAY, 0.0):
        runs.append(measure("ooreg", fit, **settings))
    if problems := [own.problem for own in runs if own.check_against(expected).problem]:
        return {"seconds": problems[0]}
    delayed, direct = runs[1:] or runs * 2
    limit = MOST_SLOWDOWN * direct.seconds + ROUND_TRIPS * DELAY
    is_met = delayed.seconds <= limit and row["bytes over needed"] <= MOST_BYTES
    return {
        "seconds": delayed.seconds,
        "no delay": direct.seconds,
        "limit": limit,
        **row,
        "target": verdict(is_met, run),
    }


def suite(run: Run) -> list[Table]:
    rows, top = [], run.data / "remote"
    for shape, sizes in (_QUICK_SHAPES if run.quick else _SHAPES).items():
        paths = write(top / (name := "-".join(map(str, sizes))), *sizes)
        choices = [COLUMNS[::4]] if run.quick else [COLUMNS, COLUMNS[::4]]
        with web_server(top) as served:
            urls = [f"{served.url}/{name}/{path.name}" for path in paths]
            rows += [
                {"store": "HTTP", "data": shape, "columns": len(names)} | _row(served, urls, paths, names, run)
                for names in choices
            ]
        if not all(map(importlib.util.find_spec, ("moto", "s3fs"))):
            rows.append({"store": "S3", "data": shape, "seconds": "missing: moto or s3fs"})
            continue
        import s3fs

        with s3_server(name) as served:
            s3fs.S3FileSystem(**served.storage_options).put([*map(str, paths)], [f"{name}/t/{p.name}" for p in paths])
            urls = [f"{served.url}/t"]
            rows += [
                {"store": "S3", "data": shape, "columns": len(names)} | _row(served, urls, paths, names, run)
                for names in choices
            ]
    title = (
        f"{DELAY * 1000:.0f} ms a request: at most {MOST_SLOWDOWN} times the time with no delay plus {ROUND_TRIPS} "
        f"round trips, and {MOST_BYTES} times the columns' bytes"
    )
    return [Table("remote", title, rows)]
