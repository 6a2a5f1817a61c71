"""Each kind of model on a tenth of flights30 and on all of it, in the default budget."""

from __future__ import annotations

from typing import Any

from bench import models, workloads
from bench.measure import measure
from bench.report import Run, Table, verdict

_MOST_TIMES, _MOST_MB = 11, 1300
_RIGHT = "dep_delay + distance + air_time"
_MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "linear, clustered": ("lm", f"arr_delay ~ {_RIGHT} + carrier", {"cluster": "tailnum"}),
    "logistic": ("glm", f"arr_delay > 15 ~ {_RIGHT} + carrier", {"family": "binomial"}),
    "estimated theta": ("glm", "minute ~ dep_delay + air_time + origin", {"family": "negative_binomial"}),
    "effects": ("lm", f"arr_delay ~ {_RIGHT} | tailnum + dest", {}),
    "Poisson effects": ("glm", "air_time ~ dep_delay + hour | tailnum + dest", {"family": "poisson"}),
    "instruments": ("lm", "arr_delay ~ distance | dest | dep_delay ~ hour", {}),
    "groups": ("lm", f"arr_delay ~ {_RIGHT}", {"by": "tailnum"}),
    "responses": ("lm", "cbind(arr_delay, air_time) ~ dep_delay + distance + carrier", {}),
    "multinomial": ("glm", f"origin ~ {_RIGHT}", {"family": "multinomial"}),
    "smooths": ("lm", "arr_delay ~ s(dep_delay) + s(distance) + carrier", {}),
    "random intercepts": ("lm", "arr_delay ~ dep_delay + (1 | tailnum) + (1 | dest)", {}),
    "lasso": ("elastic_net", f"arr_delay ~ {_RIGHT} + carrier + dest", {}),
}


def fit(model: str, files: list[str]) -> Any:
    import ooreg

    function, formula, options = _MODELS[model]

    def work() -> None:
        getattr(ooreg, function)(formula, files, **options)

    return work


def suite(run: Run) -> list[Table]:
    files = models.files_in(workloads.flights(run.data, 3, every=150) if run.quick else workloads.flights(run.data))
    rows = []
    for name in list(_MODELS)[: 2 if run.quick else None]:
        tenth, whole = (
            measure("ooreg", fit, repeats=min(2, run.repeats), fresh=not run.quick, model=name, files=own)
            for own in (files[: max(1, len(files) // 10)], files)
        )
        times = whole.seconds / tenth.seconds
        row = {
            "model": name,
            "1M rows, s": tenth.problem or tenth.seconds,
            "10M rows, s": whole.problem or whole.seconds,
        }
        is_met = times <= _MOST_TIMES and whole.peak_mb <= _MOST_MB
        rows.append(row | {"times": times, "peak MB": whole.peak_mb, "target": verdict(is_met, run)})
    return [Table("growth", f"Ten times the rows: at most {_MOST_TIMES} times as long, in {_MOST_MB:,} MB", rows)]
