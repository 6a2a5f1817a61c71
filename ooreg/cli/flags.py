"""From flags to what the functions take, with the checks that come before any work."""

from __future__ import annotations

import os
import shutil
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

from ooreg.design.formula import parse_formula
from ooreg.design.syntax import parse_expression
from ooreg.errors import ClusterError, FormulaError, OptionError, StorageError, import_extra
from ooreg.options import Options
from ooreg.sources.files.listing import list_files
from ooreg.storage.atomic import refuse_overwrite

_CONNECT_SECONDS = 15


def options_of(arguments: Namespace, allowed: type) -> dict[str, Any]:
    options = {name: value for name in allowed.__annotations__ if (value := getattr(arguments, name, None)) is not None}
    for name in options.keys() & {"types", "contrasts"}:
        options[name] = dict(options[name])
    if options.get("vcov") == "none":
        options["vcov"] = None
    return options


def paths_of(paths: list[str], cleanup: ExitStack) -> list[str]:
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


def check_output(path: str, inputs: list[str]) -> None:
    """Before the work, not after it."""
    refuse_overwrite(path, inputs)
    if not os.path.isdir(folder := os.path.dirname(path) or ".") or os.path.isdir(path):
        raise OptionError(
            f"Cannot write {path}: {'it is a folder' if os.path.isdir(path) else f'there is no folder {folder}'}."
        )


def connect(address: str, cleanup: ExitStack) -> Any:
    from distributed import Client

    try:
        return cleanup.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ClusterError(f"Could not reach the scheduler at {address}: {error}") from error


def check_outputs(
    outputs: tuple[str | None, ...], arguments: Namespace, paths: list[str], options: Options, *others: str | None
) -> None:
    """No output may replace an input. `others` are further flags that may name files."""
    for output in filter(None, outputs):
        inputs = [file.path for file in list_files(paths, options.storage_options)]
        vectors = [arguments.y, arguments.subset, arguments.weights, arguments.offset, arguments.trials, *others]
        check_output(output, [*inputs, *filter(None, vectors)])


def plot_format_of(path: str | None) -> str | None:
    if path is None:
        return None
    import_extra("matplotlib", "plot")
    if (suffix := os.path.splitext(path)[1][1:].lower()) not in ("png", "svg", "pdf"):
        raise OptionError(f"The format of {path} is taken from its name: .png, .svg or .pdf.")
    return suffix


def matrix_intercept(text: str) -> bool:
    """Whether the formula for a matrix has an intercept, which is all that it may say."""
    formula = parse_formula(text, lambda _: [("X",)])
    is_bare = parse_expression(formula.response).form == "column"
    if not is_bare or formula.terms != (("X",),) or formula.offsets or formula.other_expressions:
        raise FormulaError("A matrix has no column names. Write 'y ~ .', or 'y ~ . - 1' for no intercept.")
    return formula.intercept
