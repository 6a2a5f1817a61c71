"""What each command does, through the public functions."""

from __future__ import annotations

import json
import math
import os
import shutil
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from ooreg import api
from ooreg.cli import many
from ooreg.design.formula import parse_formula
from ooreg.design.syntax import parse_expression
from ooreg.errors import ClusterError, FormulaError, OptionError, StorageError
from ooreg.fits.base import prediction_request
from ooreg.fits.linear import LinearFit
from ooreg.fits.path import PenaltyPath
from ooreg.fits.scoring import Scoring
from ooreg.inference import statistics
from ooreg.inference.record import Record
from ooreg.inference.summary import printable
from ooreg.options import GLM_SOLVERS, FitKeywords, ReadKeywords, SubsetKeywords, check_options
from ooreg.sources.files.listing import list_files
from ooreg.sources.opening import holds_matrix
from ooreg.storage.atomic import refuse_overwrite, replacing
from ooreg.storage.output import ending_of

_SCALARS = (
    *(
        "formula",
        "family",
        "link",
        "nobs",
        "n_dropped",
        "n_perfect",
        "n_singletons",
        "df_resid",
        "rank",
        "aliased",
        "deviance",
        "loglik",
        "aic",
        "bic",
    ),
    *("sigma", "rss", "r2", "adj_r2", "within_r2", "fstat", "f_pvalue", "null_deviance", "dispersion"),
    *("lambda_best", "lambda_1se", "solver", "passes", "condition", "converged"),
)
_CONNECT_SECONDS = 15


def fit(arguments: Namespace, cleanup: ExitStack) -> None:
    options, paths = _options(arguments, FitKeywords), _paths(arguments.paths, cleanup)
    checked = check_options(options, solvers=GLM_SOLVERS)
    if arguments.family is None and (arguments.link or arguments.trials):
        raise OptionError("--link and --trials need --family.")
    family = (
        {} if arguments.family is None else {name: getattr(arguments, name) for name in ("family", "link", "trials")}
    )
    tidy = None if arguments.tidy == "-" else arguments.tidy
    for output in filter(None, (arguments.save, arguments.plot, tidy)):
        inputs = [file.path for file in list_files(paths, checked.storage_options)]
        vectors = [
            arguments.y,
            arguments.subset,
            arguments.weights,
            arguments.offset,
            arguments.trials,
            arguments.time,
            *(arguments.cluster or ()),
        ]
        _check_output(output, [*inputs, *filter(None, vectors)])
    if tidy:
        ending_of(tidy)
    if arguments.by:
        options["by"] = arguments.by
    if arguments.plot and arguments.by:
        raise OptionError("--plot is for a single fit.")
    if arguments.plot:
        from ooreg import plot

        plot_format = os.path.splitext(arguments.plot)[1][1:].lower()
        if plot_format not in ("png", "svg", "pdf"):
            raise OptionError(f"The format of {arguments.plot} is taken from its name: .png, .svg or .pdf.")
    if arguments.scheduler:
        options["client"] = _connect(arguments.scheduler, cleanup)
    rows: dict[str, Any] = {}
    result: Any
    if holds_matrix(paths, checked):
        formula = parse_formula(arguments.formula, lambda _: [("X",)])
        is_bare = parse_expression(formula.response).form == "column"
        if not is_bare or formula.terms != (("X",),) or formula.offsets or formula.other_expressions:
            raise FormulaError("A matrix has no column names. Write 'y ~ .', or 'y ~ . - 1' for no intercept.")
        if len(options.get("cluster", ())) > 1:
            raise OptionError("Two-way clustering of a matrix needs Python's lm_fit or glm_fit.")
        options["cluster"] = next(iter(options.get("cluster", ())), None)
        result = (api.glm_fit if family else api.lm_fit)(
            paths, arguments.y, intercept=formula.intercept, **family, **options
        )
        rows = {name: getattr(arguments, name) for name in ("y", "weights", "offset", "trials")}
    elif arguments.y:
        raise OptionError("--y is for a matrix. Here the formula names the response.")
    else:
        result = (api.glm if family else api.lm)(arguments.formula, paths, **family, **options)
    _deliver(result, arguments)
    if arguments.plot:
        figure = plot.diagnostics(result, paths, **rows, **_options(arguments, SubsetKeywords))
        with replacing(arguments.plot) as file:
            figure.savefig(file, format=plot_format)


def predict(arguments: Namespace, cleanup: ExitStack) -> None:
    model = api.load(arguments.model)
    record, asked = (
        _record_of(model),
        (arguments.interval, arguments.level, arguments.unseen, arguments.type, arguments.keep),
    )
    options = check_options(_options(arguments, ReadKeywords), ReadKeywords)
    vectors = {"offset": arguments.offset, "weights": arguments.weights}
    if isinstance(record, Record):
        scoring = Scoring(
            record, prediction_request(record, *asked), _paths(arguments.paths, cleanup), vectors, options
        )
    else:
        scoring = model._scoring(model._request(*asked), _paths(arguments.paths, cleanup), vectors, options)
    if arguments.out in (None, "-"):
        scoring.write(sys.stdout.buffer, ".csv")
    else:
        _check_output(arguments.out, [arguments.model])
        scoring.deliver(arguments.out)


def summary(arguments: Namespace, cleanup: ExitStack) -> None:
    if arguments.tidy not in (None, "-"):
        _check_output(arguments.tidy, [arguments.model])
    _deliver(api.load(arguments.model), arguments)


def merge(arguments: Namespace, cleanup: ExitStack) -> None:
    _check_output(arguments.save, arguments.models)
    _deliver(api.merge(arguments.models), arguments)


def select(arguments: Namespace, cleanup: ExitStack) -> None:
    model = api.load(arguments.model)
    if not isinstance(model, LinearFit):
        raise OptionError(f"Selection works on linear fits, which {arguments.model} is not.")
    if arguments.save:
        _check_output(arguments.save, [arguments.model])
    flags = {"step": ("direction", "lower", "upper", "start"), "subsets": ("max_size", "include")}
    given = {
        name: value for names in flags.values() for name in names if (value := getattr(arguments, name)) is not None
    }
    for name in given.keys() - flags[arguments.method]:
        raise OptionError(f"--{name.replace('_', '-')} does not go with --method {arguments.method}.")
    if arguments.method == "step":
        is_number = arguments.criterion.replace(".", "", 1).isdigit()
        chosen = model.step(criterion=float(arguments.criterion) if is_number else arguments.criterion, **given)
        table = chosen.trace
    else:
        subsets = model.best_subsets(**given)
        chosen, table = subsets.fit(arguments.criterion), subsets.reset_index()
        table["terms"] = [" + ".join(terms) for terms in table["terms"]]
    if not arguments.json:
        text = table.to_string(
            index=False, na_rep="", formatters={"Df": lambda df: "" if math.isnan(df) else f"{df:.0f}"}
        )
        print(*map(printable, text.splitlines()), "", sep="\n")
    _deliver(chosen, arguments, selection=table.to_dict("records"))


def _options(arguments: Namespace, allowed: type) -> dict[str, Any]:
    options = {name: value for name in allowed.__annotations__ if (value := getattr(arguments, name, None)) is not None}
    for name in options.keys() & {"types", "contrasts"}:
        options[name] = dict(options[name])
    if options.get("vcov") == "none":
        options["vcov"] = None
    return options


def _paths(paths: list[str], cleanup: ExitStack) -> list[str]:
    """Standard input and pipes can be read only once, so they are copied to a temporary file."""
    result = []
    for path in paths:
        if path == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ooreg-"))
            source, path = path, os.path.join(folder, "stdin")
            try:
                with (
                    open(0 if source == "-" else source, "rb", closefd=source != "-") as pipe,
                    open(path, "wb") as copy,
                ):
                    shutil.copyfileobj(pipe, copy)
            except OSError as error:
                raise StorageError(f"Could not copy {source} to {folder}: {error.strerror}.") from error
        result.append(path)
    return result


def _check_output(path: str, inputs: list[str]) -> None:
    """Before the work, not after it."""
    refuse_overwrite(path, inputs)
    if not os.path.isdir(folder := os.path.dirname(path) or ".") or os.path.isdir(path):
        raise OptionError(
            f"Cannot write {path}: {'it is a folder' if os.path.isdir(path) else f'there is no folder {folder}'}."
        )


def _connect(address: str, cleanup: ExitStack) -> Any:
    from distributed import Client

    try:
        return cleanup.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ClusterError(f"Could not reach the scheduler at {address}: {error}") from error


def _record_of(model: Any) -> Any:
    return model._record.record(model._record.best) if isinstance(model, PenaltyPath) else model._record


def _deliver(model: Any, arguments: Namespace, **more: Any) -> None:
    if getattr(arguments, "save", None):
        model.save(arguments.save)
    record, tidy = _record_of(model), getattr(arguments, "tidy", None)
    if tidy:
        many.write_tidy(record, tidy)
    if tidy == "-":
        return
    if not arguments.json:
        print(model if isinstance(model, PenaltyPath) else model.summary(max_rows=arguments.max_rows or None))
        return
    # Straight from the record, which spares the command the time to import pandas.
    if not isinstance(record, Record):
        scalars = {name: getattr(model, name) for name in _SCALARS if hasattr(model, name)}
        print(json.dumps(_finite(scalars | many.as_json(record)), allow_nan=False, default=str))
        return
    columns = {"coef": statistics.coefficients(record), "se": statistics.errors(record)}
    columns["pvalues"] = statistics.pvalues(statistics.ratios(record), record.test_df)
    content: dict[str, Any] = {
        name: dict(zip(record.reported.names, values.tolist(), strict=True)) for name, values in columns.items()
    }
    content |= {name: getattr(model, name) for name in _SCALARS if hasattr(model, name)}
    if record.stages:
        tests = record.stages.tests.items()
        content["iv_tests"] = {name: statistics.Test(*test)._asdict() for name, test in tests}
    print(json.dumps(_finite(content | more), allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
