"""Tables of results, and the files that a run leaves."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import json
import math
import os
import platform
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

_PACKAGES = "ooreg numpy scipy pyarrow numba dask polars polars-ds scikit-learn glum pyfixest statsmodels mkl"


@dataclass(frozen=True)
class Run:
    data: Path
    quick: bool
    seed: int = 0
    draws: int = 30
    drawn_rows: int = 3_000_000
    """The size of the tables that `cliffs` draws models for."""

    def rows(self, count: int) -> int:
        """Quick mode checks results, not speed, so it shrinks everything."""
        return max(2000, count // 500) if self.quick else count

    @property
    def repeats(self) -> int:
        return 0 if self.quick else 3


@dataclass
class Table:
    name: str
    title: str
    rows: list[dict[str, Any]]
    plot: tuple[str, list[str]] | None = None
    """The columns for the two logarithmic axes."""

    def markdown(self) -> str:
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        lines = [names, ["---"] * len(names), *([_cell(row.get(name, "")) for name in names] for row in self.rows)]
        return f"### {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def problems(self) -> list[str]:
        """A missing peer is only reported. A failure or a wrong answer fails the run."""
        cells = (cell for row in self.rows for cell in row.values() if isinstance(cell, str))
        return [cell for cell in cells if cell.startswith(("failed", "disagrees"))]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def verdict(met: bool, run: Run) -> str:
    return "not judged" if run.quick else "met" if met else "**missed**"


def environment() -> dict[str, Any]:
    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "missing"

    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    processor = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    machine = {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory GiB": round(memory),
        "python": platform.python_version(),
    }
    return machine | {name: version(name) for name in _PACKAGES.split()}


def write(folder: Path, suite: str, tables: list[Table]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    facts = environment()
    content = json.dumps({"environment": facts, "tables": list(map(asdict, tables))}, default=str)
    (folder / f"{suite}.json").write_text(json.dumps(json.loads(content, parse_constant=lambda _: None), indent=1))
    footer = ", ".join(f"{name} {value}" for name, value in facts.items())
    (folder / f"{suite}.md").write_text("\n".join([*(table.markdown() for table in tables), footer, ""]))
    for table in tables:
        if table.plot and importlib.util.find_spec("matplotlib"):
            _draw(table, *table.plot, folder / f"{table.name}.png")


def _draw(table: Table, x: str, ys: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(layout="constrained").subplots()
    for y in ys:
        points = [(row[x], row[y]) for row in table.rows if isinstance(row.get(y), float)]
        if points:
            ax.loglog(*zip(*points, strict=True), "o-", label=y)
    ax.set(xlabel=x, title=table.title)
    ax.legend(frameon=False)
    ax.figure.savefig(path)
