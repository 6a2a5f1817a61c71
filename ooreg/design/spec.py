"""A model as it was asked for: the formula, and the columns that the per-row options name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

from ooreg.design.formula import Formula, mentioned_columns, other_columns, parse_formula
from ooreg.design.functions import add_uses
from ooreg.design.syntax import column, parse_expression
from ooreg.errors import FormulaError, OptionError, listing, nearest
from ooreg.options import Options
from ooreg.sources.base import Use
from ooreg.storage.codec import storable


@storable("spec")
@dataclass(frozen=True)
class Spec:
    formula: Formula
    text: str | None
    """The formula as the caller wrote it; None for matrices."""
    weights: str | None = None
    trials: str | None = None
    clusters: tuple[str, ...] = ()
    frequency: bool = False
    labelled_response: bool = False
    """Whether the response may be a factor with two levels."""
    reading: Mapping[str, Any] = field(default_factory=dict)
    """The caller's options that say what CSV cells mean. They are the defaults for later data."""

    def expressions(self) -> Iterator[tuple[str, Use]]:
        yield self.formula.response, Use.ANY if self.labelled_response else Use.NUMBER
        yield from ((variable, Use.ANY) for variable in self.formula.variables)
        yield from ((text, Use.NUMBER) for text in (*self.formula.offsets, self.weights, self.trials) if text)
        yield from ((text, Use.LABEL) for text in (*self.formula.absorbed, *self.clusters))

    def uses(self) -> dict[str, Use]:
        uses: dict[str, Use] = {}
        for text, use in self.expressions():
            add_uses(parse_expression(text), use, uses)
        return uses


def option_columns(options: Options, trials: Any) -> dict[str, list[str]]:
    """The columns that the per-row options of a formula fit name."""
    cluster = options.cluster
    named = {
        "weights": [options.weights],
        "offset": [options.offset],
        "trials": [trials],
        "cluster": list(cluster) if isinstance(cluster, list | tuple) else [cluster],
    }
    named = {option: [name for name in names if name is not None] for option, names in named.items()}
    for option, names in named.items():
        if not all(isinstance(name, str) and name for name in names):
            raise OptionError(f"With a formula, {option} must name a column of the data. Add the values as a column.")
    if cluster is not None and (
        len(named["cluster"]) not in (1, 2) or len(set(named["cluster"])) < len(named["cluster"])
    ):
        raise OptionError(f"cluster takes one column or two different ones, not {cluster!r}.")
    return named


def wanted_columns(text: Any, named: Mapping[str, list[str]]) -> Set[str]:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x', not {type(text).__name__}. For matrices, see lm_fit."
        )
    return mentioned_columns(text) | {name for names in named.values() for name in names}


def formula_spec(
    text: str, names: Sequence[str], hidden: Set[str], named: Mapping[str, list[str]], options: Options
) -> Spec:
    """The spec of a formula, for data with these columns."""
    taken = [
        *hidden,
        *(name for option in ("weights", "offset", "trials") for name in named[option]),
        *named["cluster"],
    ]
    taken += [
        name for factor in parse_formula(text, lambda _: []).absorbed for name in parse_expression(factor).columns()
    ]
    formula = parse_formula(text, lambda response: other_columns(names, [*taken, *response.columns()]))
    spec = _with_options(
        formula, text, {option: [column(name).text for name in named[option]] for option in named}, options
    )
    removed = [
        name for text in formula.removed if not text.startswith("offset(") for name in parse_expression(text).columns()
    ]
    check_present([*spec.uses(), *removed], names)
    return spec


def matrix_spec(names: Sequence[str], options: Options) -> Spec:
    """The spec of a matrix fit, whose per-row arrays are columns named for their options."""
    if "y" not in names:
        raise OptionError("y is missing. It may be left out only when X is an iterator of blocks or holds its own.")
    named = {
        option: [name for name in names if name.startswith(option)]
        for option in ("weights", "offset", "trials", "cluster")
    }
    return _with_options(Formula("y", ()), None, named, options)


def _with_options(formula: Formula, text: str | None, named: Mapping[str, list[str]], options: Options) -> Spec:
    if options.weight_type == "frequency" and not named["weights"]:
        raise OptionError("weight_type='frequency' needs weights=.")
    return Spec(
        replace(formula, offsets=(*formula.offsets, *named["offset"]), removed=()),
        text,
        next(iter(named["weights"]), None),
        next(iter(named["trials"]), None),
        tuple(named["cluster"]),
        options.weight_type == "frequency",
        reading={
            name: value
            for name in ("na_values", "types", "decimal", "thousands")
            if (value := getattr(options, name)) not in (None, {})
        },
    )


def check_present(needed: Sequence[str], names: Sequence[str]) -> None:
    present = set(names)
    for name in needed:
        if name not in present:
            raise FormulaError(
                f"The data has no column {name!r}.{nearest(name, names)} Its columns are {listing(names, 20)}."
            )
