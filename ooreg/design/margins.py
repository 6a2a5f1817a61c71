"""R's rule for which factors of a term get contrasts, and where the part that a contrast leaves out belongs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ooreg.design.formula import Formula, Term, term_label
from ooreg.design.functions import Type, type_of
from ooreg.design.indicators import is_indicator, references
from ooreg.design.spec import Spec
from ooreg.design.syntax import parse_expression
from ooreg.errors import FormulaError, OptionError
from ooreg.sources.base import Column

INTERCEPT = -1


def has_indicator(term: Term) -> bool:
    return any(is_indicator(parse_expression(text)) for text in term)


def contrasted_in(formula: Formula, factors: Collection[str]) -> list[list[bool]]:
    """For each variable of each term, whether it is a factor that drops its baseline.

    It does if the rest of the term is empty or lies within an earlier term. Without an intercept, the first such
    factor keeps all its levels after all.
    """
    earlier: dict[str, list[frozenset[str]]] = {}
    result = []
    for term in formula.terms:
        flags = []
        for text in term:
            rest = set(term) - {text}
            flags.append(text in factors and (not rest or any(rest <= other for other in earlier.get(min(rest), ()))))
        result.append(flags)
        for text in term:
            earlier.setdefault(text, []).append(frozenset(term))
    if not formula.intercept:
        for term, flags in zip(formula.terms, result, strict=True):
            if has_indicator(term) and (len(term) > 1 or references(parse_expression(term[0]))):
                continue
            if own := [text for text in term if text in factors]:
                flags[term.index(min(own, key=formula.variables.index))] = False
                break
    return result


class Move(NamedTuple):
    """The part of a term that does not vary with one of its factors belongs to an earlier term, its home."""

    term: int
    axis: int
    home: int


def moves_for(spec: Spec, columns: Mapping[str, Column]) -> list[Move]:
    """What takes a model from treatment coding to its own contrasts, from the last term to the first.

    Where a part has no home, the two codings are different models, which is refused.
    """
    formula, mapped = spec.formula, spec.mapped_factors()
    if not mapped and not spec.contrasts:
        return []
    types = {text: type_of(parse_expression(text), columns) for text in formula.variables}
    factors = {text for text, type_ in types.items() if type_ in (Type.FACTOR, Type.BOOLEAN)}
    for text, _ in spec.contrasts:
        if text in types and text not in factors:
            raise OptionError(f"contrasts= names {text}, which holds numbers. Write C({text}) in the formula.")
    moves: list[Move] = []
    homes: set[int] = set()
    for number, flags in reversed(list(enumerate(contrasted_in(formula, factors)))):
        term = formula.terms[number]
        if has_indicator(term) and set(term) & set(mapped):
            raise FormulaError(f"In {term_label(term)}, i() does not go with other contrasts than treatment.")
        for axis, text in enumerate(term):
            if flags[axis] and (text in mapped or number in homes):
                moves.append(Move(number, axis, _home(formula, factors, number, text)))
                homes.add(moves[-1].home)
    return moves


def _home(formula: Formula, factors: Collection[str], number: int, text: str) -> int:
    rest = tuple(other for other in formula.terms[number] if other != text)
    if not rest and formula.intercept:
        return INTERCEPT
    for home, term in enumerate(formula.terms[:number]):
        if set(rest) <= set(term) and all(other in factors for other in {*term} - {*rest}) and not has_indicator(term):
            return home
    raise FormulaError(
        f"The term {term_label(formula.terms[number])} lacks its margin, so its contrasts would decide which model is "
        f"fitted, not only how it is reported. Add {term_label(rest) or 'the intercept'}, or use treatment contrasts."
    )


def check_droppable(spec: Spec, columns: Mapping[str, Column], action: str) -> None:
    """Refuse to drop terms from the fitted columns where what is left would depend on the contrasts."""
    terms = spec.formula.terms
    for number, axis, home in moves_for(spec, columns):
        if home != INTERCEPT and not set(terms[home]) < set(terms[number]):
            margin = term_label(terms[number][:axis] + terms[number][axis + 1 :]) or "the intercept"
            raise OptionError(
                f"{action} would depend on the contrasts in {term_label(terms[number])}, since "
                f"{term_label(terms[home])} stands in for {margin}. Add {margin}, or use treatment contrasts."
            )
