"""The algebra of terms: from `y ~ a * b - 1 | firm` to a list of terms, as R expands it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ooreg.design.indicators import indicator_term, is_indicator
from ooreg.design.random_terms import Effect, random_terms, without_random, written_effect
from ooreg.design.smooth_terms import check_smooth_terms, is_smooth, is_smooth_term, smooth_term
from ooreg.design.syntax import CROSSING, Node, Parser, column, parse_expression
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
    slopes: tuple[str, ...] = ()
    """The variables that multiply the last of the absorbed factors. A factor is listed once for each of its effects."""
    endogenous: tuple[Term, ...] = ()
    """Those of the terms that the `instruments` stand in for."""
    instruments: tuple[Term, ...] = ()
    random: tuple[Effect, ...] = ()
    """The random effects, with those that are slopes last."""

    @property
    def is_tuned(self) -> bool:
        """Whether it has penalties for REML to choose."""
        return bool(self.random) or any(map(is_smooth_term, self.terms))

    @property
    def effect_factors(self) -> tuple[str, ...]:
        """Of the absorbed effects, or of the random ones. A model does not have both."""
        return (*self.absorbed, *(factor for factor, _ in self.random))

    @property
    def effect_slopes(self) -> tuple[str, ...]:
        return (*self.slopes, *(slope for _, slope in self.random if slope))

    @property
    def has_intercept_column(self) -> bool:
        """Absorbed factors take its place, unless they have only slopes."""
        return self.intercept and len(self.absorbed) == len(self.slopes)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def other_expressions(self) -> list[str]:
        """What stands after the bars or among the instruments, which `.` leaves out."""
        crossed = (variable for term in (*self.endogenous, *self.instruments) for variable in term)
        return [*self.effect_factors, *crossed]

    def __str__(self) -> str:
        def written(terms: Iterable[Term]) -> list[str]:
            return [":".join(term) for term in terms]

        parts = written(term for term in self.terms if term not in self.endogenous)
        parts += [f"offset({offset})" for offset in self.offsets] + list(map(written_effect, self.random))
        split = len(self.absorbed) - len(self.slopes)
        slopes = (f"{factor}[[{slope}]]" for factor, slope in zip(self.absorbed[split:], self.slopes, strict=True))
        stages = (" + ".join(written(terms)) for terms in (self.endogenous, self.instruments) if terms)
        right = " + ".join(parts or ["1"] if self.intercept else ["0", *parts])
        later = filter(None, [" + ".join([*self.absorbed[:split], *slopes]), " ~ ".join(stages)])
        return " | ".join([f"{self.response} ~ {right}", *later])


def term_label(term: Term) -> str:
    return ":".join(parse_expression(variable).label for variable in term)


@functools.lru_cache(maxsize=64)
def mentioned_columns(text: str) -> frozenset[str]:
    """The columns that a formula names. This checks its syntax before any data is opened."""
    formula = parse_formula(text, lambda _: [])
    texts = (formula.response, *formula.variables, *formula.offsets, *formula.effect_slopes, *formula.other_expressions)
    return frozenset(name for text in (*texts, *formula.removed) for name in parse_expression(text).columns())


def parse_formula(
    text: str, dot: Callable[[Node], Sequence[Term]], response: str | None = None, *, warns: bool = False
) -> Formula:
    """Expand a formula. `dot(response)` gives the terms of `.`; `response` may stand in for a missing one."""
    parser = Parser(text, warns=warns)
    if response is not None and (parser.at("~") or "~" not in text or parser.accept(".")):
        left = parse_expression(response)
        parser.accept("~")
    else:
        if parser.at("~") or "~" not in text:
            parser.fail("it needs a response, then ~, then the terms, as in 'y ~ x'")
        left = parser.expression()
        parser.expect("~")
    algebra = _Algebra(parser, lambda: dot(left))
    right, absorbed, stages = algebra.sum(), None, algebra.stages
    while parser.accept("|"):
        if _is_at_stages(parser):
            stages.append(_read_stages(parser))
        elif absorbed is None:
            absorbed = _EffectsAlgebra(parser, lambda: parser.fail("'.' cannot be absorbed"), depth=1).sum()
        else:
            parser.fail("all the absorbed factors go after one '|', as in 'y ~ x | firm + year | d ~ z'")
    if parser.kind:
        if parser.at("<", ">", "<=", ">=", "==", "!=", "&"):
            parser.fail("a comparison must stand inside I(...)")
        parser.unexpected("an operator")
    terms, random = without_random(term for term in right.terms.values() if term != (left.text,))
    terms, offsets = _without_offsets(terms)
    used = {variable for term in terms for variable in term}
    formula = Formula(
        left.text,
        tuple(sorted(terms, key=lambda term: math.inf if is_smooth_term(term) else len(term))),
        right.intercept is not False,
        offsets,
        removed=tuple(variable for variable in algebra.named if variable not in used),
        random=random,
    )
    if stages:
        formula = _with_stages(formula, stages)
    formula = formula if absorbed is None else _with_absorbed(formula, absorbed)
    check_smooth_terms(formula.terms, [left.text, *offsets, *formula.effect_slopes, *formula.other_expressions])
    return formula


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
    if absorbed.intercept is not None or not absorbed.terms:
        raise FormulaError("Only factors may follow '|', as in 'y ~ x | firm + industry^year + worker[t]'.")
    names: dict[frozenset[str], str] = {}
    factors, slopes = [], []
    for term in absorbed.terms.values():
        nodes = list(map(parse_expression, term))
        parts, variables = (tuple(node for node in nodes if (node.form == "list") == flag) for flag in (False, True))
        name = parts[0].text if len(parts) == 1 else Node("call", CROSSING, parts).text
        name = names.setdefault(frozenset(part.text for part in parts), name)
        if len(variables) > 1:
            raise FormulaError(f"The slopes of {parse_expression(name).label} go in one bracket, as in a^b[t, u].")
        if variables:
            slopes.append((name, variables[0].arguments[0].text))
        else:
            factors.append(name)
    return replace(
        formula,
        absorbed=(*factors, *(name for name, _ in slopes)),
        slopes=tuple(variable for _, variable in slopes),
        intercept=formula.intercept or bool(factors),
    )


def _is_at_stages(parser: Parser) -> bool:
    """Whether `~` comes before the next bar or the end, outside any bracket."""
    ahead, depth = copy.copy(parser), 0
    while ahead.kind and (depth or not ahead.at("~", "|")):
        depth += ahead.at("(", "[") - ahead.at(")", "]")
        ahead.advance()
    return ahead.at("~")


def _read_stages(parser: Parser) -> tuple[_Terms, _Terms]:
    """`d ~ z`: the endogenous terms and their instruments."""
    algebra = _Algebra(parser, lambda: parser.fail("'.' cannot stand among endogenous terms or instruments"), depth=1)
    endogenous = algebra.sum()
    parser.expect("~")
    return endogenous, algebra.sum()


def _with_stages(formula: Formula, stages: list[tuple[_Terms, _Terms]]) -> Formula:
    (endogenous, instruments), own = stages[0], {frozenset(term) for term in formula.terms}
    if len(stages) > 1:
        raise FormulaError("All the endogenous terms go together, as in 'y ~ x | d1 + d2 ~ z1 + z2'.")
    terms = [*endogenous.terms.values(), *instruments.terms.values()]
    if not endogenous.terms or endogenous.intercept is not None or instruments.intercept is False:
        raise FormulaError("Write endogenous terms, then ~, then their instruments, with no 0 or 1: 'y ~ x | d ~ z'.")
    if _without_offsets(terms)[1] or (formula.response,) in terms:
        raise FormulaError("Neither the response nor an offset can be endogenous or an instrument.")
    for key, term in endogenous.terms.items():
        if key in own or key in instruments.terms:
            place = "among the other terms" if key in own else "its own instrument"
            raise FormulaError(f"{term_label(term)} is endogenous, so it cannot also be {place}.")
    excluded = tuple(term for key, term in instruments.terms.items() if key not in own)
    if not excluded:
        raise FormulaError("There are too few instruments: none is given that is not also a term of the model.")
    every = tuple(sorted([*formula.terms, *endogenous.terms.values()], key=len))
    return replace(formula, terms=every, endogenous=tuple(endogenous.terms.values()), instruments=excluded)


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

    def __init__(self, parser: Parser, dot: Callable[[], Sequence[Term]], depth: int = 0) -> None:
        self._parser, self._dot, self._depth = parser, dot, depth
        self.stages: list[tuple[_Terms, _Terms]] = []
        self._work, self._takes_random = 0, not depth
        self.named: dict[str, None] = {}

    def sum(self) -> _Terms:
        result = _Terms({})
        sign = self._parser.accept("+", "-") or "+"
        while sign:
            if extra := self._parser.accept("+", "-"):
                sign = "+" if extra == sign else "-"
            if sign == "+" and not self._depth and self._parser.accept("["):
                self.stages.append(_read_stages(self._parser))
                self._parser.expect("]")
                sign = self._parser.accept("+", "-")
                continue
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
        if parser.at("(") and parser.at_condition():
            self.named[text := Node("call", "I", (parser.operand(),)).text] = None
            return _Terms({}).add([(text,)])
        if parser.accept("("):
            parser.nest(1)
            self._depth += 1
            result = self.sum()
            if self._takes_random and parser.accept("|"):
                is_double, slopes = bool(parser.accept("|")), list(result.terms.values())
                groups, intercept = list(self.sum().terms.values()), result.intercept is not False
                result = _Terms({}).add(random_terms(slopes, groups, intercept=intercept, independent=is_double))
            self._depth -= 1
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
        node = parser.operand()
        term = indicator_term(node) if is_indicator(node) else smooth_term(node) if is_smooth(node) else (node.text,)
        self.named |= dict.fromkeys(term)
        return _Terms({}).add([term])


class _EffectsAlgebra(_Algebra):
    """After the bar, `a^b` is `a:b`. The variable of a varying slope is part of its term, as the list `[t]`."""

    def _power(self) -> _Terms:
        parser, result = self._parser, self._atom()
        while parser.accept("^"):
            if parser.kind == "number":
                parser.fail("'^' crosses two factors here, as in firm^year")
            result = _Terms({}).add(result.crossed(self._atom()))
        if not parser.at("["):
            return result
        variables = parser.operand()
        is_alone = len(variables.arguments) == 1 and variables.arguments[0].form == "list"
        variables = variables.arguments[0] if is_alone else variables
        if not variables.arguments or any(node.form == "list" for node in variables.arguments):
            parser.fail("a varying slope is written a[t], a[t, u] or a[[t]]")
        slopes = result.crossed(_Terms({}).add((f"[{node.text}]",) for node in variables.arguments))
        return (_Terms({}) if is_alone else result).add(slopes)


def other_columns(names: Iterable[str], taken: Iterable[str]) -> list[Term]:
    """What `.` stands for in a fit: every column that has no other part in it."""
    excluded = set(taken)
    return [(column(name).text,) for name in names if name not in excluded]
