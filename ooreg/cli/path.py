"""`ooreg path`, and how a path is shown."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np

from ooreg import api
from ooreg.cli.flags import check_outputs, connect, matrix_intercept, options_of, paths_of, plot_format_of
from ooreg.errors import OptionError
from ooreg.fits.path import PenaltyPath
from ooreg.inference.summary import printable
from ooreg.models.path_settings import path_settings
from ooreg.options import PathKeywords
from ooreg.sources.opening import holds_matrix
from ooreg.storage.atomic import replacing


def fit_path(arguments: Namespace, cleanup: ExitStack) -> PenaltyPath:
    options, paths = options_of(arguments, PathKeywords), paths_of(arguments.paths, cleanup)
    if "penalty_factor" in options:
        options["penalty_factor"] = _factors(options["penalty_factor"])
    folds = None if arguments.folds.lower() == "none" else _number_or_text(arguments.folds, int)
    own = {"l1_ratio": arguments.l1_ratio, "folds": folds, "seed": arguments.seed, "lambdas": arguments.lambdas}
    checked, _ = path_settings(options, **own)
    check_outputs((arguments.save, arguments.plot), arguments, paths, checked, arguments.folds)
    plot_format_of(arguments.plot)
    if arguments.scheduler:
        options["client"] = connect(arguments.scheduler, cleanup)
    options |= own | {"trials": arguments.trials}
    if holds_matrix(paths, checked):
        return api.elastic_net_fit(paths, arguments.y, intercept=matrix_intercept(arguments.formula), **options)
    if arguments.y:
        raise OptionError("--y is for a matrix. Here the formula names the response.")
    return api.elastic_net(arguments.formula, paths, **options)


def index_at(path: PenaltyPath, at: str | None) -> int:
    return path._index("best" if at is None else _number_or_text(at, float))


def _shown_index(path: PenaltyPath, at: str | None) -> int:
    """Without cross-validation, the last penalty stands in for the best."""
    return index_at(path, at) if at is not None or path._record.is_validated else len(path._record.table) - 1


def _nonzero(path: PenaltyPath, index: int) -> dict[str, float]:
    coef = path._record.coef(index)
    return {path._record.coding.name(column): float(coef[column]) for column in np.flatnonzero(coef)}


def path_text(path: PenaltyPath, at: str | None, most: int) -> str:
    """The chosen penalties, then the coefficients that are not zero at one."""
    index = _shown_index(path, at)
    coef = _nonzero(path, index)
    shown = [(printable(name), value) for name, value in list(coef.items())[: most or None]]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [repr(path), "", f"Coefficients that are not zero at lambda = {path._record.table[index, 0]:.5g}:"]
    lines += [f"{name:<{width}} {value:>12.5g}" for name, value in shown]
    return "\n".join(lines + [f"and {len(coef) - len(shown):,} more; see --max-rows"] * (len(shown) < len(coef)))


def path_content(path: PenaltyPath, at: str | None) -> dict[str, Any]:
    """A fit's JSON at one penalty, and then the whole path."""
    record, index = path._record, _shown_index(path, at)
    coef = dict(zip(record.coding.names, record.coef(index).tolist(), strict=True))
    scalars = ["formula", "family", "link", "nobs", "n_dropped", "passes", "converged", "unconverged"]
    scalars += ["lambda_best", "lambda_1se"] if record.is_validated else []
    return {
        "coef": coef,
        "se": dict.fromkeys(coef),
        "pvalues": dict.fromkeys(coef),
        "lambda": float(record.table[index, 0]),
        **{name: getattr(path, name) for name in scalars},
        "table": path.table.to_dict("records"),
    }


def _number_or_text(text: str, kind: type) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def _factors(texts: list[str]) -> Any:
    """Each is NAME=FACTOR; or there is one, with a factor for each column, separated by commas."""
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0].split(",")
    pairs = [text.rpartition("=") for text in texts]
    return {name: factor for name, _, factor in pairs}


def draw_path(result: PenaltyPath, name: str) -> None:
    from matplotlib.figure import Figure

    from ooreg import plot

    draws = [plot.path, plot.cross_validation] if result._record.is_validated else [plot.path]
    figure = Figure(figsize=(7 * len(draws), 4.8), layout="constrained")
    for draw, ax in zip(draws, np.atleast_1d(figure.subplots(1, len(draws))), strict=True):
        draw(result, ax=ax)
    with replacing(name) as file:
        figure.savefig(file, format=plot_format_of(name))
