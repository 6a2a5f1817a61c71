"""The commands that report on saved models: `margins`, `evaluate`, `glance` and `table`."""

from __future__ import annotations

import contextlib
import os
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from ooreg import api
from ooreg.cli.as_json import print_json
from ooreg.cli.flags import check_output, connect, options_of, paths_of, plot_format_of
from ooreg.cli.path import index_at
from ooreg.design.design import Design
from ooreg.design.spec import PREDICTING
from ooreg.errors import OptionError, import_extra, listing
from ooreg.fits.many import Fits
from ooreg.fits.path import PenaltyPath
from ooreg.inference.summary import printable
from ooreg.options import SubsetKeywords
from ooreg.sources.base import Kind, Use
from ooreg.sources.files.listing import list_files
from ooreg.storage.atomic import replacing
from ooreg.storage.output import ending_of, write_tables

_TABLE_FORMATS = {".tex": "tex", ".html": "html", ".docx": "docx", ".typ": "typst"}
_WHOLE = ("nobs", "n_dropped", "n_perfect", "n_perfect_rows", "n_singletons", "rank", "df_resid")


def margins(arguments: Namespace, cleanup: ExitStack) -> None:
    model, paths, options = _inputs(arguments, cleanup, "penalty", ("weights", "offset"))
    ending, plot_format = arguments.out and ending_of(arguments.out), plot_format_of(arguments.plot)
    for output in filter(None, (arguments.out, arguments.plot)):
        inputs = [file.path for file in list_files(paths, arguments.storage_options)]
        check_output(output, [*inputs, *filter(None, (arguments.model, arguments.weights, arguments.offset))])
    options |= {} if isinstance(model, PenaltyPath) else {"level": arguments.level}
    at = _settings(arguments.at or [], model._record.coding.design)
    table = model.margins(paths, arguments.variables, arguments.by, at, type=arguments.type, **options)
    if arguments.plot:
        from ooreg import plot

        with replacing(arguments.plot) as file:
            plot.margins(table).figure.savefig(file, format=plot_format)
    if arguments.out:
        import pyarrow as pa

        rows = pa.Table.from_pandas(_flat(table), preserve_index=False)
        with replacing(arguments.out) as file:
            write_tables(file, ending, [rows], rows.schema)
    if arguments.json:
        print_json(_flat(table).to_dict("records"))
    elif not arguments.out:
        _print_frame(_flat(table))


def evaluate(arguments: Namespace, cleanup: ExitStack) -> None:
    model, paths, options = _inputs(arguments, cleanup, "at", ("y", "weights", "offset", "trials"))
    metrics = _with_counts(model.evaluate(paths, **options))
    if arguments.json:
        print_json(metrics)
    else:
        print(*(f"{name:<10} {_shown(value)}" for name, value in metrics.items()), sep="\n")


def glance(arguments: Namespace, cleanup: ExitStack) -> None:
    import pandas as pd

    rows = []
    for path in arguments.models:
        scalars = api.load(path).glance()
        by_name = {path: scalars} if scalars.ndim == 1 else {f"{path}: {key}": row for key, row in scalars.iterrows()}
        rows += [{"model": name, **_with_counts(row)} for name, row in by_name.items()]
    if arguments.json:
        print_json(rows)
    else:
        _print_frame(pd.DataFrame(rows, dtype=object))


def table(arguments: Namespace, cleanup: ExitStack) -> None:
    maketables = import_extra("maketables", "tables")
    if arguments.out:
        check_output(arguments.out, arguments.models)
    ending = os.path.splitext(arguments.out or "")[1].lower()
    kind = arguments.to or (_TABLE_FORMATS.get(ending) if arguments.out else "tex")
    if kind is None or (kind == "docx" and not arguments.out):
        raise OptionError(f"Give -o a name that ends in {listing(list(_TABLE_FORMATS))}.")
    fits, heads = list[Any](), list[str]()
    for path in arguments.models:
        if isinstance(model := api.load(path), PenaltyPath):
            raise OptionError(f"{path} is a penalty path, which has no standard errors to put in a table.")
        fits += (own := model.to_list() if hasattr(model, "to_list") else [model])
        is_grouped = isinstance(model, Fits) and model._record.coding.design.spec.group
        heads += model._headings() if is_grouped else [""] * len(own)
    settings = {"model_stats": arguments.stats, "labels": dict(arguments.labels or ()), "caption": arguments.caption}
    made = maketables.ETable(fits, model_heads=heads, **settings).make("gt" if kind == "html" else kind)
    text = made.as_raw_html() if kind == "html" else str(made)
    if not arguments.out:
        return print(text)
    with replacing(arguments.out) as file:
        made.save(file) if kind == "docx" else file.write(text.encode())


def _inputs(
    arguments: Namespace, cleanup: ExitStack, penalty_option: str, vectors: tuple[str, ...]
) -> tuple[Any, list[str], dict[str, Any]]:
    model, penalty = api.load(arguments.model), getattr(arguments, penalty_option)
    options = options_of(arguments, SubsetKeywords) | {"unseen": arguments.unseen}
    options |= {name: value for name in vectors if (value := getattr(arguments, name)) is not None}
    if isinstance(model, PenaltyPath):
        options[penalty_option] = float(model._record.table[index_at(model, penalty), 0])
    elif penalty is not None:
        raise OptionError(f"--{penalty_option} chooses a penalty of a path, which this model is not.")
    if arguments.scheduler:
        options["client"] = connect(arguments.scheduler, cleanup)
    return model, paths_of(arguments.paths, cleanup), options


def _settings(flags: list[str], design: Design) -> dict[str, list[Any]]:
    """`x=1,2`, or the flag repeated. Text is taken whole, since a level may hold a comma."""
    uses, settings = design.settled_uses(design.spec.uses(PREDICTING)), dict[str, list[Any]]()
    for flag in flags:
        name = max((name for name in uses if flag.startswith(f"{name}=")), key=len, default=None)
        if name is None:
            raise OptionError(f"--at takes COLUMN=VALUE, for one of {listing(list(uses))}; not {flag!r}.")
        text = flag[len(name) + 1 :]
        is_text = uses[name] is Use.TEXT and design.columns[name].kind is Kind.FACTOR
        settings.setdefault(name, []).extend([text] if is_text else map(_value_of, text.split(",")))
    return settings


def _value_of(text: str) -> Any:
    for parse in (int, float):
        with contextlib.suppress(ValueError):
            return parse(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _flat(table: Any) -> Any:
    """With the index as columns. A column of the data that is named like one of the result's gets a suffix."""
    names = list(table.index.names)
    taken = [*table.columns]
    for place, name in enumerate(names):
        names[place] = f"{name}_" if name in taken else name
        taken.append(names[place])
    return table.rename_axis(names).reset_index()


def _with_counts(scalars: Any) -> dict[str, Any]:
    is_whole = {name: name in _WHOLE and float(value).is_integer() for name, value in scalars.items()}
    found = {name: int(value) if is_whole[name] else float(value) for name, value in scalars.items()}
    return found | ({"converged": bool(found["converged"])} if "converged" in found else {})


def _shown(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))


def _print_frame(frame: Any) -> None:
    print(frame.astype(object).map(_shown).rename(columns=printable).to_string(index=False))
