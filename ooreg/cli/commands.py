"""What each command does, through the public functions."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from ooreg import api
from ooreg.cli.as_json import fit_content, print_json
from ooreg.cli.flags import check_output, check_outputs, connect, matrix_intercept, options_of, paths_of, plot_format_of
from ooreg.cli.path import draw_path, fit_path, index_at, path_content, path_text
from ooreg.cli.tidy import write_tidy
from ooreg.errors import OptionError
from ooreg.fits.base import prediction_request, residual_request
from ooreg.fits.glm import GLMFit
from ooreg.fits.linear import LinearFit
from ooreg.fits.path import PenaltyPath
from ooreg.fits.scoring import Scoring
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord
from ooreg.inference.rowwise import Request
from ooreg.inference.separate import SeparateRecord
from ooreg.inference.summary import printable
from ooreg.options import GLM_SOLVERS, FitKeywords, ReadKeywords, SubsetKeywords, check_options
from ooreg.sources.files.listing import list_files
from ooreg.sources.opening import holds_matrix
from ooreg.storage.atomic import replacing
from ooreg.storage.output import ending_of


def fit(arguments: Namespace, cleanup: ExitStack) -> None:
    options, paths = options_of(arguments, FitKeywords), paths_of(arguments.paths, cleanup)
    checked = check_options(options, solvers=GLM_SOLVERS)
    if arguments.family is None and (arguments.link or arguments.trials):
        raise OptionError("--link and --trials need --family.")
    family = (
        {} if arguments.family is None else {name: getattr(arguments, name) for name in ("family", "link", "trials")}
    )
    tidy = None if arguments.tidy == "-" else arguments.tidy
    others = arguments.time, *(arguments.cluster or ())
    check_outputs((arguments.save, arguments.plot, tidy), arguments, paths, checked, *others)
    if tidy:
        ending_of(tidy)
    if arguments.by:
        options["by"] = arguments.by
    is_many = arguments.by or (arguments.family is None and arguments.formula.lstrip().startswith("cbind("))
    if arguments.plot and (is_many or arguments.family == "multinomial"):
        raise OptionError("--plot is for a single fit of one response.")
    plot_format = plot_format_of(arguments.plot)
    if arguments.scheduler:
        options["client"] = connect(arguments.scheduler, cleanup)
    rows: dict[str, Any] = {}
    result: Any
    if holds_matrix(paths, checked):
        intercept = matrix_intercept(arguments.formula)
        if len(options.get("cluster", ())) > 1:
            raise OptionError("Two-way clustering of a matrix needs Python's lm_fit or glm_fit.")
        options["cluster"] = next(iter(options.get("cluster", ())), None)
        result = (api.glm_fit if family else api.lm_fit)(paths, arguments.y, intercept=intercept, **family, **options)
        rows = {name: getattr(arguments, name) for name in ("y", "weights", "offset", "trials")}
    elif arguments.y:
        raise OptionError("--y is for a matrix. Here the formula names the response.")
    else:
        result = (api.glm if family else api.lm)(arguments.formula, paths, **family, **options)
    _deliver(result, arguments)
    if arguments.plot:
        from ooreg import plot

        figure = plot.diagnostics(result, paths, **rows, **options_of(arguments, SubsetKeywords))
        with replacing(arguments.plot) as file:
            figure.savefig(file, format=plot_format)


def path(arguments: Namespace, cleanup: ExitStack) -> None:
    result = fit_path(arguments, cleanup)
    _deliver(result, arguments)
    if arguments.plot:
        draw_path(result, arguments.plot)


def predict(arguments: Namespace, cleanup: ExitStack) -> None:
    model = _loaded(arguments)
    record = _record_of(model, arguments)
    asked = arguments.interval, arguments.level, arguments.unseen, arguments.type, arguments.keep
    request = prediction_request(record, *asked) if isinstance(record, Record) else model._request(*asked)
    _score(model, record, request, ("offset", "weights"), arguments, cleanup)


def residuals(arguments: Namespace, cleanup: ExitStack) -> None:
    model = _loaded(arguments)
    record = _record_of(model, arguments)
    if not isinstance(record, Record | GroupedRecord | SeparateRecord):
        raise OptionError("Residuals are for a model of one response that is a number, or has two classes.")
    kind = arguments.type or ("response" if record.family is None else "deviance")
    request = residual_request(kind, arguments.unseen, arguments.keep)
    _score(model, record, request, ("y", "offset", "weights", "trials"), arguments, cleanup)


def _score(
    model: Any, record: Any, request: Request, vectors: tuple[str, ...], arguments: Namespace, cleanup: ExitStack
) -> None:
    options = check_options(options_of(arguments, ReadKeywords), ReadKeywords)
    source = paths_of(arguments.paths, cleanup), {name: getattr(arguments, name) for name in vectors}, options
    scoring = Scoring(record, request, *source) if isinstance(record, Record) else model._scoring(request, *source)
    if arguments.out in (None, "-"):
        scoring.write(sys.stdout.buffer, ".csv")
    else:
        check_output(arguments.out, [arguments.model])
        scoring.deliver(arguments.out)


def summary(arguments: Namespace, cleanup: ExitStack) -> None:
    if arguments.tidy not in (None, "-"):
        check_output(arguments.tidy, [arguments.model])
    _deliver(_loaded(arguments), arguments)


def merge(arguments: Namespace, cleanup: ExitStack) -> None:
    check_output(arguments.save, arguments.models)
    _deliver(api.merge(arguments.models), arguments)


def select(arguments: Namespace, cleanup: ExitStack) -> None:
    model = api.load(arguments.model)
    is_refitted = isinstance(model, GLMFit) and arguments.method == "step"
    if not isinstance(model, LinearFit) and not is_refitted:
        raise OptionError(f"Selection works on linear fits, and step on GLMs too, but {arguments.model} is neither.")
    if is_refitted != bool(arguments.data):
        raise OptionError("--data gives a GLM its rows again, which only step on a GLM needs, and always does.")
    paths = paths_of(arguments.data or [], cleanup)
    if arguments.save:
        data = [file.path for file in list_files(paths, {})] if paths else []
        check_output(arguments.save, [arguments.model, *data])
    flags = {"step": ("direction", "lower", "upper", "start"), "subsets": ("max_size", "include")}
    given = {
        name: value for names in flags.values() for name in names if (value := getattr(arguments, name)) is not None
    }
    for name in given.keys() - flags[arguments.method]:
        raise OptionError(f"--{name.replace('_', '-')} does not go with --method {arguments.method}.")
    if is_refitted:
        given |= {"data": paths, **options_of(arguments, ReadKeywords)}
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


def _loaded(arguments: Namespace) -> Any:
    model = api.load(arguments.model)
    if arguments.at and not isinstance(model, PenaltyPath):
        raise OptionError("--at chooses a penalty of a path, which this model is not.")
    return model


def _record_of(model: Any, arguments: Namespace) -> Any:
    if isinstance(model, PenaltyPath):
        return model._record.record(index_at(model, arguments.at))
    return model._record


def _deliver(model: Any, arguments: Namespace, **more: Any) -> None:
    if getattr(arguments, "save", None):
        model.save(arguments.save)
    if tidy := getattr(arguments, "tidy", None):
        own = _record_of(model, arguments)
        write_tidy(ResponsesRecord.of_one(own) if isinstance(own, Record) else own, tidy)
    if tidy == "-":
        return
    at = getattr(arguments, "at", None)
    if arguments.json:
        print_json(path_content(model, at) if isinstance(model, PenaltyPath) else fit_content(model) | more)
    elif isinstance(model, PenaltyPath):
        print(path_text(model, at, arguments.max_rows))
    else:
        print(model.summary(max_rows=arguments.max_rows or None))
