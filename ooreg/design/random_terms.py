"""lme4's random effects, such as `(1 | g)`. While terms are expanded, each stands as the expression `1 | g`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ooreg.design.syntax import CROSSING, Node, parse_expression
from ooreg.errors import FormulaError

Effect = tuple[str, str]
"""A factor, and the variable of its slope; or "" for its intercept."""
Term = tuple[str, ...]
_ONE = Node("literal", 1)


def random_terms(slopes: Sequence[Term], groups: Sequence[Term], *, intercept: bool, independent: bool) -> list[Term]:
    """What stands before and after the bar. `independent` says that the bar is doubled."""
    if not groups or not (slopes or intercept):
        raise FormulaError("A random effect needs a 1 or a variable, a bar and a factor, as in (1 | g) or (0 + x | g).")
    if product := next((term for term in slopes if len(term) > 1), None):
        raise FormulaError(
            f"A random slope is on one variable. For {':'.join(product)}, write I({' * '.join(product)})."
        )
    names, group = ["1"] * intercept + [f"0 + {term[0]}" for term in slopes], ":".join(groups[-1])
    if len(names) > 1 and not independent:
        raise FormulaError(
            "Correlated random slopes are not supported. For independent ones, write "
            f"{' + '.join(f'({name} | {group})' for name in names)}, or double the bar."
        )
    variables = [_ONE] * intercept + [parse_expression(term[0]) for term in slopes]
    parts = [tuple(map(parse_expression, term)) for term in groups]
    factors = [own[0] if len(own) == 1 else Node("call", CROSSING, own) for own in parts]
    return [(Node("operator", "|", (variable, factor)).text,) for factor in factors for variable in variables]


def is_random(text: str) -> bool:
    node = parse_expression(text)
    return (node.form, node.head) == ("operator", "|")


def without_random(terms: Iterable[Term]) -> tuple[list[Term], tuple[Effect, ...]]:
    """The other terms, and the effects: intercepts first."""
    kept, effects = [], dict[tuple[frozenset[Node], Node], Effect]()
    for term in terms:
        if not any(map(is_random, term)):
            kept.append(term)
            continue
        variable, factor = parse_expression(next(filter(is_random, term))).arguments
        if len(term) > 1 or is_random(variable.text) or any(is_random(part.text) for part in _parts(factor)):
            raise FormulaError(
                "A random effect is a term by itself. For a slope on x in each level, write (0 + x | g)."
            )
        effects.setdefault(
            (frozenset(_parts(factor)), variable), (factor.text, "" if variable == _ONE else variable.text)
        )
    return kept, tuple(sorted(effects.values(), key=lambda effect: bool(effect[1])))


def _parts(factor: Node) -> tuple[Node, ...]:
    return factor.arguments if (factor.form, factor.head) == ("call", CROSSING) else (factor,)


def written_effect(effect: Effect) -> str:
    factor, slope = effect
    return f"({f'0 + {slope}' if slope else 1} | {':'.join(part.text for part in _parts(parse_expression(factor)))})"


def random_names(effects: Iterable[Effect]) -> list[str]:
    """`g`, `a:b`, and for a slope `g[[x]]`, as an absorbed one is named."""
    return [
        ":".join(part.label for part in _parts(parse_expression(factor)))
        + (f"[[{parse_expression(slope).label}]]" if slope else "")
        for factor, slope in effects
    ]
