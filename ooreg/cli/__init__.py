"""The `ooreg` command. Results go to stdout and all else to stderr; a user's mistake exits with status 2."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Sequence
from typing import Any

from ooreg.cli.arguments import REPORTS, build_parser, in_flags
from ooreg.errors import OoregError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, extra = parser.parse_known_args(argv)
    if extra and (not hasattr(arguments, "paths") or any(word.startswith("-") and word != "-" for word in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if extra:  # Paths that follow a flag.
        arguments.paths += extra
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        needs_pandas = arguments.command in ("select", "path", *REPORTS) or any(
            map(vars(arguments).get, ("plot", "scheduler"))
        )
        if argv is None and not needs_pandas:
            _spare_pandas()
        from ooreg.cli import commands, reports

        with warnings.catch_warnings(), contextlib.ExitStack() as cleanup:
            warnings.showwarning = _show_warning
            getattr(reports if arguments.command in REPORTS else commands, arguments.command)(arguments, cleanup)
            sys.stdout.flush()
    except OoregError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return 130
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or flushing at exit would fail again.
        if isinstance(error, BrokenPipeError):  # The reader, such as `head`, has what it wanted.
            return 141
        _say("error", error)
        return 2
    return 0


def _spare_pandas() -> None:
    """PyArrow imports pandas at its first conversion, a quarter of a small fit's time, unless it once found none."""
    if "pandas" not in sys.modules:
        import pyarrow

        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            pyarrow.array([0])
        finally:
            sys.meta_path.remove(finder)


class _NoPandas:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: Any) -> None:
    # A pipe is read through a temporary copy, whose name would mean nothing.
    text = re.sub(rf"{re.escape(tempfile.gettempdir())}[/\\]ooreg-\w+[/\\]stdin", "the piped input", str(message))
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in in_flags(text))
    print(f"ooreg: {kind}: {text}", file=sys.stderr)
