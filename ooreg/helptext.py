"""Puts each option's text, which `options.py` holds once for editors and the manual, into `help()`."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ooreg import options

F = TypeVar("F", bound=Callable[..., Any])

_WIDTH = 100


def with_options(keywords: type) -> Callable[[F], F]:
    """End a function's docstring with the options of this TypedDict. Without sources or docstrings, leave it alone."""

    def extend(function: F) -> F:
        if function.__doc__ and _classes():
            function.__doc__ = "\n\n".join([inspect.cleandoc(function.__doc__), *_sections(keywords.__name__)])
        return function

    return extend


@functools.cache
def _classes() -> dict[str, ast.ClassDef]:
    """Python discards the string below a field, so it is read from the source."""
    try:
        module = ast.parse(inspect.getsource(options))
    except OSError:
        return {}
    return {node.name: node for node in module.body if isinstance(node, ast.ClassDef)}


def _sections(name: str) -> Iterator[str]:
    """A paragraph for the class's own options, and then one for each of its bases."""
    node = _classes()[name]
    lines = [f"{ast.get_docstring(node)}".removesuffix(".") + ":"]
    for field, below in itertools.pairwise(node.body):
        match field, below:
            case ast.AnnAssign(target=ast.Name(id=option)), ast.Expr(value=ast.Constant(value=str(text))):
                entry = f"{option}: {' '.join(text.split())}"
                lines += textwrap.wrap(entry, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
    yield "\n".join(lines)
    for base in map(ast.unparse, node.bases):
        if base in _classes():
            yield from _sections(base)
