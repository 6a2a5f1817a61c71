"""Run benchmark suites, and write their tables, JSON and plots."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from bench import (
    accuracy,
    cliffs,
    cluster,
    flights,
    growth,
    many,
    panels,
    paths,
    peers,
    refits,
    remote,
    report,
    reporting,
    scale,
    selection,
    solvers,
    sparsity,
    tuned,
)

_RACES = (
    peers.linear,
    peers.qr,
    peers.csv,
    peers.logistic,
    peers.sparse,
    peers.sparse_logistic,
    peers.widest,
    peers.absorb,
    panels.effects,
    peers.lasso,
)
SUITES = {
    **{races.__name__.replace("_", "-"): peers.suite(races) for races in _RACES},
    "flights": flights.suite,
    "many": many.suite,
    "smooths": tuned.smooths,
    "mixed": tuned.mixed,
    "cliffs": cliffs.suite,
    "paths": paths.suite,
    "accuracy": accuracy.suite,
    "small": solvers.small,
    "solvers": solvers.suite,
    "sparsity": sparsity.suite,
    "selection": selection.suite,
    "reporting": reporting.suite,
    "refits": refits.suite,
    "scaling": scale.scaling,
    "growth": growth.suite,
    "cold": scale.cold,
    "cluster": cluster.suite,
    "remote": remote.suite,
    "large": scale.large,
}


def main() -> int:
    here = Path(__file__).parent
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"all, or any of: {', '.join(SUITES)} (default: linear)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny data: checks that answers agree, and judges no speed"
    )
    parser.add_argument("--data", type=Path, default=here / "data", help="where workloads are kept between runs")
    parser.add_argument("--out", type=Path, default=here / "results", help="where results go")
    parser.add_argument("--seed", type=int, default=report.Run.seed, help="for the draws of cliffs")
    parser.add_argument("--draws", type=int, default=report.Run.draws, help="how many models cliffs draws")
    parser.add_argument("--rows", type=int, default=report.Run.drawn_rows, help="how far cliffs grows its tables")
    arguments = parser.parse_args()
    names = list(SUITES) if arguments.suites == ["all"] else arguments.suites or ["linear"]
    if unknown := set(names) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(sorted(unknown))}")
    arguments.data.mkdir(parents=True, exist_ok=True)
    run = report.Run(arguments.data.resolve(), arguments.quick, arguments.seed, arguments.draws, arguments.rows)
    problems = []
    for name in names:
        tables = SUITES[name](run)
        print(f"## {name}\n", *(table.markdown() for table in tables), sep="\n", flush=True)
        report.write(arguments.out / "quick" if arguments.quick else arguments.out, name, tables)
        problems += [f"{name}: {problem}" for table in tables for problem in table.problems()]
    print(*problems, sep="\n", file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
