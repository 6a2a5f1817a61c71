"""The algebra of terms: from `y ~ a * b - 1 | firm` to a list of terms, as R expands it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ooreg.design.syntax import Node, Parser, column, parse_expression
from ooreg.errors import FormulaError

MOST_TERMS = 50_000

Term = tuple[str, ...]
"""The expressions that are multiplied, each in its one spelling."""


@dataclass(frozen=True)
class Formula:
    response: str
    terms: tuple[Term, ...]
    intercept: bool = True
    offsets: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()
    """Expressions that were mentioned and taken out again: a misspelt one must still be noticed."""

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    def __str__(self) -> str:
        parts = [":".join(term) for term in self.terms] + [f"offset({offset})" for offset in self.offsets]
        right = " + ".join(parts or ["1"] if self.intercept else ["0", *parts])
        return f"{self.response} ~ {right}" + (f" | {' + '.join(self.absorbed)}" if self.absorbed else "")


def term_label(term: Term) -> str:
    return ":".join(parse_expression(variable).label for variable in term)


@functools.lru_cache(maxsize=64)
def mentioned_columns(text: str) -> frozenset[str]:
    """The columns that a formula names. This checks its syntax before any data is opened."""
    formula = parse_formula(text, lambda _: [])
    texts = (formula.response, *formula.variables, *formula.offsets, *formula.absorbed, *formula.removed)
    return frozenset(name for text in texts for name in parse_expression(text).columns())


def parse_formula(text: str, dot: Callable[[Node], Sequence[Term]], response: str | None = None) -> Formula:
    """Expand a formula. `dot(response)` gives the terms of `.`; `response` may stand in for a missing one."""
    parser = Parser(text)
    if response is not None and (parser.at("~") or "~" not in text or parser.accept(".")):
        left = parse_expression(response)
        parser.accept("~")
    else:
        if parser.at("~") or "~" not in text:
            parser.fail("it needs a response, then ~, then the terms, as in 'y ~ x'")
        left = parser.expression()
        parser.expect("~")
    algebra = _Algebra(parser, lambda: dot(left))
    right = algebra.sum()
    absorbed = _Algebra(parser, lambda: parser.fail("'.' cannot be absorbed")).sum() if parser.accept("|") else None
    if parser.kind:
        if parser.at("<", ">", "<=", ">=", "==", "!=", "&"):
            parser.fail("a comparison must stand inside I(...)")
        parser.unexpected("an operator")
    terms, offsets = _without_offsets(term for term in right.terms.values() if term != (left.text,))
    used = {variable for term in terms for variable in term}
    formula = Formula(
        left.text,
        tuple(sorted(terms, key=len)),
        right.intercept is not False,
        offsets,
        removed=tuple(variable for variable in algebra.named if variable not in used),
    )
    return formula if absorbed is None else _with_absorbed(formula, absorbed)


def _without_offsets(terms: Iterable[Term]) -> tuple[list[Term], tuple[str, ...]]:
    kept, offsets = [], []
    for term in terms:
        nodes = [node for node in map(parse_expression, term) if (node.form, node.head) == ("call", "offset")]
        if not nodes:
            kept.append(term)
        elif len(term) > 1 or len(nodes[0].arguments) != 1 or nodes[0].keywords:
            raise FormulaError(f"offset() takes one expression and stands by itself, unlike {':'.join(term)}.")
        else:
            offsets.append(nodes[0].arguments[0].text)
    return kept, tuple(offsets)


def _with_absorbed(formula: Formula, absorbed: _Terms) -> Formula:
    if absorbed.intercept is not None or not absorbed.terms or any(len(term) > 1 for term in absorbed.terms.values()):
        raise FormulaError("Only a sum of factors may follow '|', as in 'y ~ x | firm + year'.")
    return replace(formula, absorbed=tuple(term[0] for term in absorbed.terms.values()), intercept=True)


@dataclass
class _Terms:
    terms: dict[frozenset[str], Term]
    intercept: bool | None = None
    """Whether a 1 or a 0 was written, if either."""

    def add(self, terms: Iterable[Term]) -> _Terms:
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
            if len(self.terms) > MOST_TERMS:
                raise _too_many()
        return self

    def crossed(self, other: _Terms) -> list[Term]:
        if len(self.terms) * len(other.terms) > 20 * MOST_TERMS:
            raise _too_many()
        return [tuple(dict.fromkeys(a + b)) for a in self.terms.values() for b in other.terms.values()]

    def whole(self) -> _Terms:
        """One term that multiplies all the variables."""
        term = tuple(dict.fromkeys(variable for term in self.terms.values() for variable in term))
        return _Terms({}).add([term] if term else [])


def _too_many() -> FormulaError:
    return FormulaError(f"The formula expands to more than the limit of {MOST_TERMS:,} terms.")


class _Algebra:
    """One method for each level of binding, loosest first."""

    def __init__(self, parser: Parser, dot: Callable[[], Sequence[Term]]) -> None:
        self._parser, self._dot = parser, dot
        self._work = 0
        self.named: dict[str, None] = {}

    def sum(self) -> _Terms:
        result = _Terms({})
        sign = self._parser.accept("+", "-") or "+"
        while sign:
            if extra := self._parser.accept("+", "-"):
                sign = "+" if extra == sign else "-"
            part = self._counted(self._product())
            if sign == "+":
                result.add(part.terms.values())
            else:
                for key in part.terms:
                    result.terms.pop(key, None)
            if part.intercept is not None:
                result.intercept = part.intercept == (sign == "+")
            sign = self._parser.accept("+", "-")
        return result

    def _counted(self, terms: _Terms) -> _Terms:
        """Bound the work too: a long formula could rebuild one large set of terms again and again."""
        self._work += len(terms.terms)
        if self._work > 20 * MOST_TERMS:
            raise _too_many()
        return terms

    def _product(self) -> _Terms:
        result = self._interaction()
        while operator := self._parser.accept("*", "/"):
            right = self._interaction()
            crossed = (result if operator == "*" else result.whole()).crossed(right)
            self._counted(result.add([*right.terms.values(), *crossed] if operator == "*" else crossed))
            result.intercept = result.intercept if right.intercept is None else right.intercept
        return result

    def _interaction(self) -> _Terms:
        result = self._power()
        while operator := self._parser.accept(":", "%in%"):
            right = self._power()
            if result.intercept is not None or right.intercept is not None:
                self._parser.fail("0 and 1 cannot be part of an interaction")
            result = self._counted(
                _Terms({}).add(result.crossed(right) if operator == ":" else right.whole().crossed(result))
            )
        return result

    def _power(self) -> _Terms:
        parser = self._parser
        lone = parser.kind in ("name", "quoted")
        base = self._atom()
        if not parser.accept("**", "^"):
            return base
        if parser.kind != "number" or not parser.value.isdigit() or len(parser.value) > 6 or int(parser.value) < 1:
            parser.fail("the power of a sum of terms must be a whole number from 1; for arithmetic, use I(...)")
        if lone:
            # R reads x^2 as x:x, which is x. Nobody means that.
            parser.fail("a power of one term crosses it with itself and changes nothing; for arithmetic, use I(x**2)")
        result = _Terms(dict(base.terms), base.intercept)
        for _ in range(min(int(parser.advance()), len(base.terms)) - 1):
            result = self._counted(_Terms({}, base.intercept).add(base.crossed(result)))
        return result

    def _atom(self) -> _Terms:
        parser = self._parser
        if parser.accept("("):
            parser.nest(1)
            result = self.sum()
            parser.expect(")")
            parser.nest(-1)
            return result
        if parser.accept("."):
            return _Terms({}).add(self._dot())
        if parser.kind == "number":
            if parser.value not in ("0", "1"):
                parser.fail(
                    "the only numbers among terms are 0 and 1; put arithmetic in I(...), and odd names in back quotes"
                )
            return _Terms({}, parser.advance() == "1")
        if parser.kind not in ("name", "quoted"):
            parser.unexpected("a term")
        text = parser.operand().text
        self.named[text] = None
        return _Terms({}).add([(text,)])


def other_columns(names: Iterable[str], taken: Iterable[str]) -> list[Term]:
    """What `.` stands for in a fit: every column that has no other part in it."""
    excluded = set(taken)
    return [(column(name).text,) for name in names if name not in excluded]
