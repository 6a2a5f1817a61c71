"""The tokens of a formula, and the expressions that stand inside its terms.

Operators bind as in R, and Python's spellings are accepted too. Nothing here, or anywhere, is evaluated as code.
"""

from __future__ import annotations

import copy
import functools
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from ooreg.errors import FormulaError, warn
from ooreg.sources.values import MOST_DIGITS

MOST_CHARACTERS = 1_000_000
MOST_NESTING = 100
CROSSING = "crossed"
"""The call that stands for `a^b` among absorbed effects."""
SMOOTHS = ("s", "te")
NAMED_CONSTANTS = {
    **dict.fromkeys(("pi", "np.pi", "math.pi"), math.pi),
    **dict.fromkeys(("Inf", "np.inf"), math.inf),
    **dict.fromkeys(("NA", "NaN", "np.nan"), math.nan),
    "T": True,
    "F": False,
}
"""A column of the same name wins. Where the data has none, the constant is spelled `base::pi` from then on."""
_BASE = "base::"

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
    |(?P<name>(?:(?:base|stats|splines|MASS|car|lubridate|dplyr|data\.table|fixest|mgcv)::)?{_NAME})
    |`(?P<quoted>(?:[^`]|``)+)`
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<operator>\*\*|//|%%|%/%|%in%|[<>=!]=|[-+*/^:~|&!<>=%,.()\[\]{{}}]))""",
    re.VERBOSE | re.DOTALL,
)
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_WORDS = {"and": "&", "or": "|", "not": "!", "in": "%in%"}
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u(?![dD][89a-fA-F])[0-9a-fA-F]{4}|[nrt])|\\(.)", re.DOTALL)
_COMPARISON, _SIGN, _ATOM = 4, 9, 11
_BINDING = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!=", "%in%"), _COMPARISON),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "//": 6,
    "%%": 7,
    "%/%": 7,
    ":": 8,
    "**": 10,
    "^": 10,
}


@dataclass(frozen=True)
class Node:
    """A column (`head` is its name), a literal, a list, an operator or a call."""

    form: str
    head: Any
    arguments: tuple[Node, ...] = ()
    keywords: tuple[tuple[str, Node], ...] = ()
    name: str = ""
    """Of a literal that is one of the `NAMED_CONSTANTS`."""

    @functools.cached_property
    def text(self) -> str:
        """The one spelling of this expression, which parses back to it."""
        if self.form == "column":
            plain = re.fullmatch(_NAME, self.head) and self.head not in _CONSTANTS and self.head not in _WORDS
            return self.head if plain else f"`{self.head.replace('`', '``')}`"
        if self.form == "literal" and isinstance(self.head, str):
            quote = '"' if "'" in self.head and '"' not in self.head else "'"
            return quote + self.head.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote
        if self.form == "literal":
            return _BASE + self.name if self.name else repr(self.head)
        if self.form != "operator":
            parts = [node.text for node in self.arguments] + [f"{key}={node.text}" for key, node in self.keywords]
            return f"[{', '.join(parts)}]" if self.form == "list" else f"{self.head}({', '.join(parts)})"
        binding = self._binding
        if len(self.arguments) == 1:
            return self.head + self.arguments[0]._within(_SIGN)
        if binding < _COMPARISON:
            needs = (_COMPARISON + 1, _COMPARISON + 1)
        else:
            needs = (binding + 1, _SIGN) if binding > _SIGN else (binding + (binding == _COMPARISON), binding + 1)
        joint = ":" if self.head == ":" else f" {self.head} "
        return self.arguments[0]._within(needs[0]) + joint + self.arguments[1]._within(needs[1])

    @property
    def label(self) -> str:
        """The name of its column in a result."""
        if (self.form, self.head) == ("call", CROSSING):
            return "^".join(part.label for part in self.arguments)
        if self.form == "call" and self.head in SMOOTHS:
            return f"{self.head}({', '.join(part.label for part in self.arguments)})"
        return self.head if self.form == "column" else self.text.replace(_BASE, "")

    @property
    def _binding(self) -> int:
        if self.form != "operator":
            return _ATOM
        return _BINDING[self.head] if len(self.arguments) == 2 else 3 if self.head == "!" else _SIGN

    def _within(self, binding: int) -> str:
        return self.text if self._binding >= binding else f"({self.text})"

    @property
    def children(self) -> tuple[Node, ...]:
        return (*self.arguments, *(node for _, node in self.keywords))

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((child.depth for child in self.children), default=0)

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    def columns(self) -> list[str]:
        return [node.head for node in self.walk() if node.form == "column"]


def column(name: str) -> Node:
    return Node("column", name)


def with_constants(source: str, names: Collection[str]) -> str:
    """The same text, in which those of these names that are `NAMED_CONSTANTS` no longer stand for columns."""

    def spelled(token: re.Match[str]) -> str:
        name = token["name"]
        return token[0].replace(name, _BASE + name) if name in NAMED_CONSTANTS and name in names else token[0]

    return _TOKEN.sub(spelled, source) if NAMED_CONSTANTS.keys() & names else source


class Parser:
    """A cursor over the tokens of one formula. With `warns`, it warns of what R would read otherwise."""

    def __init__(self, source: str, *, warns: bool = False) -> None:
        if len(source) > MOST_CHARACTERS:
            raise FormulaError(f"The formula is longer than the limit of {MOST_CHARACTERS:,} characters. Use '.'.")
        self._source, self._end, self._nesting = source.rstrip(), 0, 0
        self.kind = self.value = ""
        self._warns = warns
        self._last_bracketed: Node | None = None
        self.advance()

    def advance(self) -> str:
        """Move on, and return the token that is left behind."""
        passed = self.value
        match = _TOKEN.match(self._source, self._end)
        if match is None:
            self._start = len(self._source) - len(self._source[self._end :].lstrip())
            if self._start < len(self._source):
                found = self._source[self._start]
                if found == "$":
                    self.fail("'$' takes a column of an R object; put the column in the data, and write its name alone")
                self.fail("this quote is never closed" if found in "`'\"" else f"{found!r} has no meaning here")
            self.kind = self.value = ""
            return passed
        self.kind = match.lastgroup or ""
        self.value, self._start, self._end = match[self.kind], match.start(self.kind), match.end()
        return passed

    def at(self, *operators: str) -> bool:
        return self.kind == "operator" and self.value in operators

    def accept(self, *operators: str) -> str:
        return self.advance() if self.at(*operators) else ""

    def expect(self, operator: str) -> None:
        if not self.accept(operator):
            self.unexpected(repr(operator))

    def unexpected(self, wanted: str) -> NoReturn:
        if self.at(".", "[") or self.value.startswith("."):
            self.fail(
                "methods and indexing are not allowed: a formula works row by row, and cannot run code; "
                "compute the column first"
            )
        if self.at("!"):
            self.fail("a negation must stand in brackets, as in (!is.na(x))")
        hint = " (put a name with spaces or symbols in back quotes)" if self.kind in ("name", "number") else ""
        self.fail(f"expected {wanted}, but found {repr(self.value[:60]) if self.kind else 'the end'}{hint}")

    def fail(self, problem: str) -> NoReturn:
        first = max(0, self._start - 50)
        excerpt = re.sub(r"[^\S ]|[\x00-\x1f\x7f-\x9f]", " ", self._source[first : self._start + 30])
        raise FormulaError(f"Bad formula: {problem}.\n  {excerpt}\n  {' ' * (self._start - first)}^")

    def nest(self, change: int) -> None:
        self._nesting += change
        if self._nesting > MOST_NESTING:
            self.fail(f"it nests deeper than the limit of {MOST_NESTING}")

    def _operator(self) -> str:
        return self.value if self.kind == "operator" else _WORDS.get(self.value, "") if self.kind == "name" else ""

    def expression(self, least: int = 1) -> Node:
        """The longest expression whose operators bind at least as tightly as `least`."""
        self.nest(1)
        sign = self._operator()
        if sign in ("-", "+", "!", "~"):
            self.advance()
            operand = self.expression(_COMPARISON if sign == "!" else _SIGN)
            node = Node("operator", "!" if sign == "~" else sign, (operand,))
        else:
            node = self.operand()
        while _BINDING.get(operator := self._operator(), 0) >= least:
            is_as_in_r = self.advance() == "%in%" and not self.at("[")
            binding, left_is_loose = _BINDING[operator], self._is_loose(node)
            node = Node("operator", operator, (node, self.expression(_SIGN if binding > _SIGN else binding + 1)))
            if self._warns and is_as_in_r and (left_is_loose or self._is_loose(node.arguments[1])):
                warn(
                    f"In {node.label}, the arithmetic comes before %in%, and in R after it. Add brackets to say which."
                )
            if binding == _COMPARISON == _BINDING.get(self._operator()):
                self.fail("comparisons cannot be chained; join them with &")
            if node.depth > 2 * MOST_NESTING:
                self.fail(f"it chains more operators than the limit of {2 * MOST_NESTING}")
        self.nest(-1)
        return node

    def _is_loose(self, node: Node) -> bool:
        """Whether what was just read is arithmetic, without brackets, that R binds less tightly than `%in%`."""
        is_binary = node.form == "operator" and len(node.arguments) == 2
        return is_binary and node.head in ("+", "-", "*", "/") and node is not self._last_bracketed

    def whole_expression(self) -> Node:
        node = self.expression()
        if self.kind:
            self.unexpected("the end")
        return node

    def at_condition(self) -> bool:
        """Whether a bracket opens here that holds a comparison or logic, and so cannot be a sum of terms."""
        ahead, depth = copy.copy(self), 0
        while ahead.kind and (depth := depth + ahead.at("(", "[") - ahead.at(")", "]")) in range(1, MOST_NESTING):
            if depth == 1 and ahead.at("<", ">", "<=", ">=", "==", "!=", "&", "!"):
                return True
            is_in = depth == 1 and ahead._operator() == "%in%"
            ahead.advance()
            if is_in and (
                ahead.at("[") or ahead.kind in ("number", "text") or ahead._source.startswith("c(", ahead._start)
            ):
                return True
        return False

    def operand(self) -> Node:
        kind = self.kind
        if self.accept("("):
            node = self._last_bracketed = self.expression()
            self.expect(")")
            return node
        if self.accept("["):
            return self._call("list", "", "]")
        if kind == "number":
            if float(self.value) == float("inf"):
                self.fail("this number is too large")
            digits = self.advance()
            return Node("literal", int(digits) if digits.isdigit() and len(digits) <= MOST_DIGITS else float(digits))
        if kind == "text":
            return Node("literal", _ESCAPE.sub(_unescaped, self.advance()[1:-1]))
        if kind == "quoted":
            return column(self.advance().replace("``", "`"))
        if kind != "name":
            self.unexpected("a column or a function")
        package, _, name = self.advance().rpartition("::")
        if not self.accept("("):
            if package and name in NAMED_CONSTANTS:
                return Node("literal", NAMED_CONSTANTS[name], name=name)
            return Node("literal", _CONSTANTS[name]) if name in _CONSTANTS else column(name)
        node = self._call("list", "", ")") if name == "c" else self._call("call", name, ")")
        if name == "Q" and len(node.children) == 1 and isinstance(node.children[0].head, str) and node.children[0].head:
            return column(node.children[0].head)
        return node

    def _call(self, form: str, name: str, closer: str) -> Node:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.accept(closer):
            if self.at(","):
                self.fail("an argument is left empty; name those that follow it")
            node = self.expression()
            if form == "call" and node.form == "column" and re.fullmatch(_NAME, node.head) and self.accept("="):
                if node.head in keywords:
                    self.fail(f"{node.head}= is given twice")
                keywords[node.head] = self.expression()
            else:
                arguments.append(node)
            if not self.at(closer) and not self.accept(","):
                self.unexpected(f"',' or {closer!r}")
        return Node(form, name, tuple(arguments), tuple(keywords.items()))


def _unescaped(escape: re.Match[str]) -> str:
    return escape[2] or escape[0].encode().decode("unicode_escape")


@functools.lru_cache(maxsize=1 << 15)
def parse_expression(text: str) -> Node:
    return Parser(text).whole_expression()
