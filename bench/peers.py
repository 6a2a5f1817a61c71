"""ooreg beside its peers, from the files on disk to the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from bench import contenders as c
from bench import workloads
from bench.measure import Measure, measure
from bench.report import Run, Table, verdict

Entry = tuple[Callable[..., Any], dict[str, Any]]


@dataclass(frozen=True)
class Targets:
    """ooreg should be `speedup` times as fast as the fastest peer in `against` (default: all), within the others."""

    speedup: float | None = None
    floors: float | None = None
    mb: float | None = None
    against: tuple[str, ...] = ()

    def verdicts(self, ours: Measure, peers: list[Measure], floor: Measure | None, run: Run) -> Iterator[str]:
        rivals = [peer for peer in peers if not peer.problem and (peer.name in self.against or not self.against)]
        if self.speedup and rivals:
            speedup = min(peer.seconds for peer in rivals) / ours.seconds
            yield f"{self.speedup}x: {verdict(speedup >= self.speedup, run)}"
        if self.floors and floor:
            floors = ours.seconds / floor.seconds
            yield f"{floors:.2f} floors, of {self.floors}: {verdict(floors <= self.floors, run)}"
        if self.mb:
            held = ours.facts.get("input_mb", 0)
            yield f"{'input + ' if held else ''}{self.mb} MB: {verdict(ours.peak_mb <= self.mb + held, run)}"


@dataclass(frozen=True)
class Race:
    """One fit by ooreg and its peers, with the fields of its `Targets`."""

    name: str
    ours: Entry
    peers: dict[str, Entry]
    speedup: float | None = None
    most_mb: float | None = None
    against: tuple[str, ...] = ()
    floor: dict[str, Any] = field(default_factory=dict)
    most_floors: float | None = None


def numeric(run: Run, rows: int, width: int, *, csv: bool = False) -> dict[str, Any]:
    path = workloads.write(run.data, workloads.numeric, run.rows(rows), width, csv=csv)
    return {"path": path, "y": "y", "xs": [f"x{index}" for index in range(width)]}


def tall(run: Run) -> dict[str, Any]:
    return numeric(run, 10_000_000, 20)


def factors(run: Run) -> dict[str, Any]:
    path = workloads.write(run.data, workloads.factors, run.rows(10_000_000), 100 if run.quick else 1)
    return {"path": path, "y": "y", "xs": [f"x{index}" for index in range(5)], "factors": ["a", "b", "c"]}


def linear(run: Run) -> Iterator[Race]:
    for name, data, most_mb, floors in (
        ("tall", tall(run), 450, 1.5),
        ("wide", numeric(run, 1_000_000, 200), 1300, None),
    ):
        peers = {"polars-ds": (c.polars_ds, data), "scikit-learn": (c.sklearn_cholesky, data), "glum": (c.glum, data)}
        yield Race(f"{name}, linear", (c.ooreg_files, data), peers, 1.5, most_mb, floor=data, most_floors=floors)
    data = factors(run)
    absorbed = {"path": data["path"], "y": "y", "xs": data["xs"], "effects": data["factors"]}
    peers = {"glum": (c.glum, data), "pyfixest": (c.pyfixest, absorbed)}
    yield Race("factors, linear", (c.ooreg_files, data), peers, 7, 800, ("glum",), data)


def qr(run: Run) -> Iterator[Race]:
    data = tall(run)
    yield Race("tall, `qr`", (c.ooreg_files, data | {"solver": "qr"}), {"Dask `lstsq`": (c.dask_lstsq, data)}, 6, 450)


def csv(run: Run) -> Iterator[Race]:
    data = numeric(run, 2_000_000, 20, csv=True)
    yield Race("CSV, linear", (c.ooreg_files, data), {}, floor=data, most_floors=1.3)
    path = workloads.write(run.data, workloads.factors, run.rows(5_000_000), 100 if run.quick else 1, csv=True)
    data = {"path": path, "y": "y", "xs": [f"x{index}" for index in range(5)], "factors": ["a", "b", "c"]}
    yield Race("CSV, factors", (c.ooreg_files, data), {"glum": (c.glum, data)}, floor=data)


def logistic(run: Run) -> Iterator[Race]:
    for name, data, speedup in (("tall", tall(run), 3.5), ("factors", factors(run), 4)):
        data |= {"y": "z", "family": "binomial"}
        yield Race(f"{name}, logistic", (c.ooreg_files, data), {"glum": (c.glum, data)}, speedup, 1300)


def sparse(run: Run) -> Iterator[Race]:
    csr = {"shape": [run.rows(1_000_000), 100 if run.quick else 2000, 20]}
    text = {"shape": [run.rows(1_000_000), 6000 if run.quick else 100_000, 20, 4], "ridge": 1}
    bare, tight = {"vcov": None}, 1e-3 if run.quick else 1
    yield Race("csr, with errors", (c.ooreg_sparse, csr), {"glum": (c.glum_sparse, csr)}, 2, 600)
    peers = {"scikit-learn": (c.sklearn_sparse, csr | {"tol": 1e-7 * tight})}
    yield Race("csr, `vcov=None`", (c.ooreg_sparse, csr | bare), peers, 1.2, 300)
    peers = {
        "scikit-learn": (c.sklearn_sparse, text | {"tol": 1e-10 * tight}),
        "SciPy Jacobi `cg`": (c.scipy_jacobi, text | {"tol": 1e-9 * tight}),
    }
    yield Race("text, `vcov=None`", (c.ooreg_sparse, text | bare), peers, 20, 300, ("scikit-learn",))


def sparse_logistic(run: Run) -> Iterator[Race]:
    text = {"shape": [run.rows(1_000_000), 6000 if run.quick else 100_000, 20, 4], "ridge": 1}
    peers = {"scikit-learn": (c.sklearn_sparse, text | {"tol": 1e-13, "logistic": True})}
    yield Race("text, logistic", (c.ooreg_sparse, text | {"vcov": None, "family": "binomial"}), peers)


def widest(run: Run) -> Iterator[Race]:
    data = {"shape": [run.rows(1_000_000), run.rows(5_000_000), 20, 4], "ridge": 1}
    peers = {"SciPy Jacobi `cg`": (c.scipy_jacobi, data | {"tol": 1e-11})}
    yield Race("5M columns", (c.ooreg_sparse, data | {"vcov": None}), peers)


def absorb(run: Run) -> Iterator[Race]:
    path = workloads.write(
        run.data, workloads.panel, run.rows(10_000_000), run.rows(1_000_000), 10 if run.quick else 1000
    )
    data = {"path": path, "y": "y", "xs": [f"x{index}" for index in range(5)], "cluster": "firm"}
    peers = {"pyfixest": (c.pyfixest, data | {"effects": ["firm", "year"]})}
    yield Race("absorbed, clustered", (c.ooreg_files, data | {"absorb": " | firm + year"}), peers, 2)


def lasso(run: Run) -> Iterator[Race]:
    data = tall(run) | {"penalty": 0.2}
    yield Race("tall, lasso", (c.ooreg_lasso, data), {"`LassoCV`": (c.sklearn_lasso, data)}, 3)


def suite(races: Callable[[Run], Iterator[Race]]) -> Callable[[Run], list[Table]]:
    return lambda run: [Table(races.__name__, "Beside peers", [row for race in races(run) for row in _rows(race, run)])]


def _rows(race: Race, run: Run) -> list[dict[str, Any]]:
    def timed(name: str, entry: Entry, repeats: int = run.repeats) -> Measure:
        return measure(name, entry[0], repeats=repeats, fresh=not run.quick, **entry[1])

    if not run.quick:
        timed("ooreg", race.ours, 0)  # So that compiling counts toward neither time nor memory.
    ours = timed("ooreg", race.ours)
    peers = [timed(name, entry).check_against(ours) for name, entry in race.peers.items()]
    floor = timed("read floor", (c.floor, race.floor)) if race.floor else None
    targets = Targets(race.speedup, race.most_floors, race.most_mb, race.against)
    return race_rows(race.name, targets, ours, peers, floor, run)


def race_rows(
    name: str, targets: Targets, ours: Measure, peers: list[Measure], floor: Measure | None, run: Run
) -> list[dict[str, Any]]:
    first = {fact: ours.facts.get(fact, "") for fact in ("solver", "passes")}
    first["targets"] = "" if ours.problem else "; ".join(targets.verdicts(ours, peers, floor, run))
    return [
        {
            "fit": name if result is ours else "",
            "by": result.name,
            "seconds": result.problem or result.seconds,
            "times ooreg's": "" if result.problem or result is ours else result.seconds / ours.seconds,
            "peak MB": result.peak_mb,
        }
        | (first if result is ours else {})
        for result in filter(None, (ours, *peers, floor))
    ]
