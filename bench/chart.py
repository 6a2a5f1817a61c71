"""The chart of the manual, from the results of a run: python -m bench.chart RESULTS FILE."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

_GROUPS = {
    "On flights30": ("#1b6ca8", ["flights", "smooths", "mixed", "many"]),
    "On synthetic data": ("#a9b4be", ["effects", "paths", "many", "linear", "logistic", "sparse", "lasso"]),
}
_REAL_OF_MANY = {"groups"}
_NOT_PEERS = ("ooreg", "read floor")


def _races(file: Path) -> Iterator[tuple[str, str, float]]:
    """Each fit that has a peer, with the fastest peer and its time over ooreg's."""
    peers: dict[str, list[tuple[float, str]]] = {}
    for row in json.loads(file.read_text())["tables"][0]["rows"]:
        if row["fit"]:
            own = peers[row["fit"]] = []
        elif not row["by"].startswith(_NOT_PEERS) and isinstance(row["times ooreg's"], float):
            own.append((row["times ooreg's"], row["by"]))
    yield from ((fit, *min(own)[::-1]) for fit, own in peers.items() if own)


def draw(results: Path, target: Path) -> None:
    ax = Figure((8, 7), layout="constrained").subplots()
    for is_real, (title, (colour, suites)) in zip((True, False), _GROUPS.items(), strict=True):
        races = [
            race
            for suite in suites
            for race in _races(results / f"{suite}.json")
            if suite != "many" or (race[0] in _REAL_OF_MANY) == is_real
        ]
        labels = [f"{fit} ({peer})".replace("`", "") for fit, peer, _ in races]
        bars = ax.barh(labels, [ratio - 1 for *_, ratio in races], left=1, color=colour, label=title)
        ax.bar_label(bars, [f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x" for *_, ratio in races], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.3, 2000), xlabel="The fastest peer's time over ooreg's")
    ax.set_xticks(ticks := [1, 10, 100, 1000], [f"{tick:,}x" for tick in ticks])
    ax.margins(y=0.01)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    with rc_context({"savefig.dpi": 110}):
        ax.figure.savefig(target)


if __name__ == "__main__":
    draw(*map(Path, sys.argv[1:]))
