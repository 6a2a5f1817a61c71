"""The errors and warnings that ooreg raises."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from types import FrameType, ModuleType


class OoregError(Exception):
    """Base of every error that ooreg raises on purpose."""


class FormulaError(OoregError, ValueError):
    """The formula is malformed, or does not suit the data."""


class DataError(OoregError, ValueError):
    """The data cannot be read or fitted as it is."""


class NoRowsError(DataError):
    """No row is left to fit."""


class NoPathError(DataError):
    """No penalty, however small, would let a penalised column into the model."""


class OptionError(OoregError, ValueError, TypeError):
    """An option is unknown, has a bad value or does not go with another."""


class BudgetError(OoregError, ValueError, MemoryError):
    """The work would not fit in the memory budget."""


class NotFoundError(OoregError, FileNotFoundError):
    """A path names nothing that can be read."""


class StorageError(OoregError, OSError):
    """A file could not be read or written."""


class ClusterError(OoregError, RuntimeError):
    """A Dask cluster cannot do the work."""


class MissingExtraError(OoregError, ImportError):
    """A feature needs a package that is not installed."""


class OoregWarning(UserWarning):
    """Base of every warning that ooreg gives."""


class ConvergenceWarning(OoregWarning):
    """An iterative solver stopped before it reached the optimum."""


class SeparationWarning(OoregWarning):
    """The likelihood has no maximum: some coefficients run to infinity."""


class AccuracyWarning(OoregWarning):
    """The result may have fewer than six correct digits."""


_SILENCED: ContextVar[list[tuple[str, type[OoregWarning]]] | None] = ContextVar("silenced", default=None)


@contextlib.contextmanager
def silenced() -> Iterator[list[tuple[str, type[OoregWarning]]]]:
    """List this thread's warnings, and give none. `warnings.catch_warnings` would change the filters of all threads."""
    held: list[tuple[str, type[OoregWarning]]] = []
    token = _SILENCED.set(held)
    try:
        yield held
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[OoregWarning] = OoregWarning) -> None:
    """Warn from the line that called into ooreg, however deep the cause lies."""
    if (held := _SILENCED.get()) is not None:
        held.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice closest to `word`, with a leading space; or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:200], by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = ", ".join(repr(item)[:120] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count_of(count: int, noun: str, plural: str | None = None) -> str:
    """For a message: "1 row", or "2,000 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(f"This needs {module.split('.')[0]}: pip install 'ooreg[{extra}]'") from error
