"""A model as it was asked for: the formula, and the columns that the per-row options name."""

from __future__ import annotations

import enum
import re
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ooreg.design.contrasts import contrast_text
from ooreg.design.formula import Formula, mentioned_columns, other_columns, parse_formula
from ooreg.design.functions import add_uses, is_crossing, read_columns
from ooreg.design.levels import FactorSettings, factor_settings, unwrapped_factor
from ooreg.design.row_options import counted_response, named_responses, option_expressions, possible_columns
from ooreg.design.syntax import CROSSING, NAMED_CONSTANTS, Node, column, parse_expression, with_constants
from ooreg.errors import FormulaError, OptionError, listing, nearest
from ooreg.options import Options
from ooreg.sources.base import Use


class Role(enum.Enum):
    """The part that an expression plays in a model."""

    RESPONSE = enum.auto()
    REGRESSOR = enum.auto()
    OFFSET = enum.auto()
    WEIGHT = enum.auto()
    TRIALS = enum.auto()
    EFFECT = enum.auto()
    SLOPE = enum.auto()
    CLUSTER = enum.auto()
    FOLD = enum.auto()
    GROUP = enum.auto()


EVERY_ROLE = frozenset(Role)
PREDICTING = frozenset({Role.REGRESSOR, Role.OFFSET, Role.EFFECT, Role.SLOPE, Role.GROUP})
"""What new rows need for a prediction."""


class Expression(NamedTuple):
    text: str
    role: Role
    use: Use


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
    folds: tuple[str, ...] = ()
    lags: int | None = None
    """For Driscoll-Kraay errors, whose periods stand as the one clustering; None for the default."""
    subset: str | None = None
    """The condition on the rows. It is applied to the table, so no role and no prediction needs its columns."""
    group: str | None = None
    """The expression whose levels each get a model."""
    responses: tuple[str, ...] = ()
    """Those of `cbind(y1, y2)` in a linear model, or the columns of a matrix y. The formula has the first."""
    classes: bool = False
    """Whether the response's values are classes, whatever their type."""
    contrasts: tuple[tuple[str, str], ...] = ()
    """From the option: variables of the formula, each with its contrast as `C()` would take it."""

    def settings_of(self, text: str) -> FactorSettings:
        node, contrast = parse_expression(text), dict(self.contrasts).get(text)
        return factor_settings(node if contrast is None else Node("call", "C", (node, parse_expression(contrast))))

    def mapped_factors(self) -> list[str]:
        """The variables whose contrasts are reported by a map from treatment coding."""
        texts = dict.fromkeys(text for term in (*self.formula.terms, *self.formula.instruments) for text in term)
        return [text for text in texts if self.settings_of(text).contrast.is_mapped]

    def refuse_contrasts(self, feature: str, among: Collection[str] | None = None) -> None:
        """For what would not give the same model in treatment coding: of any variable, or of one `among` these."""
        if mapped := [text for text in self.mapped_factors() if among is None or text in among]:
            raise OptionError(
                f"The contrasts of {parse_expression(mapped[0]).label} do not go with {feature}. "
                "Use treatment or SAS contrasts, or make the contrasts columns of the data."
            )

    def expressions(self, roles: Collection[Role] = EVERY_ROLE) -> list[Expression]:
        """The one table of roles, by which data is surveyed, decoded and scored."""
        formula = self.formula
        response_use = Use.LABEL if self.classes else Use.ANY if self.labelled_response else Use.NUMBER
        table: dict[Role, tuple[Sequence[str | None], Use]] = {
            Role.RESPONSE: (self.responses or [formula.response], response_use),
            Role.REGRESSOR: (formula.variables, Use.ANY),
            Role.OFFSET: (formula.offsets, Use.NUMBER),
            Role.WEIGHT: ([self.weights], Use.NUMBER),
            Role.TRIALS: ([self.trials], Use.NUMBER),
            Role.EFFECT: (formula.effect_factors, Use.LABEL),
            Role.SLOPE: (formula.effect_slopes, Use.NUMBER),
            Role.CLUSTER: (self.clusters, Use.LABEL),
            Role.FOLD: (self.folds, Use.LABEL),
            Role.GROUP: ([self.group], Use.LABEL),
        }
        wanted = ((role, *table[role]) for role in table if role in roles)
        return [Expression(text, role, use) for role, texts, use in wanted for text in texts if text]

    def uses(self, roles: Collection[Role] = EVERY_ROLE) -> dict[str, Use]:
        """What the expressions in these roles want of each column."""
        uses: dict[str, Use] = {}
        for text, _, use in self.expressions(roles):
            add_uses(parse_expression(text), use, uses)
        return uses


def option_columns(options: Options, trials: Any) -> dict[str, list[str]]:
    """The texts of the per-row options of a formula fit."""
    cluster = options.cluster
    named = {
        "weights": [options.weights],
        "offset": [options.offset],
        "trials": [trials],
        "cluster": list(cluster) if isinstance(cluster, list | tuple) else [cluster],
        "folds": [options.folds],
        "by": list(options.by),
        "subset": [options.subset],
    }
    named = {option: [name for name in names if name is not None] for option, names in named.items()}
    for option, names in named.items():
        if not all(isinstance(name, str) and name for name in names):
            option = "time" if option == "cluster" and options.vcov == "DK" else option
            raise OptionError(f"With a formula, {option} must name a column, or be an expression or an array.")
    if cluster is not None:
        _check_clusters(named["cluster"], options)
    return named


def _check_clusters(texts: Sequence[str], options: Options) -> None:
    if len(texts) not in (1, 2) or len(set(texts)) < len(texts):
        raise OptionError(f"cluster takes one column or two different ones, not {options.cluster!r}.")


def wanted_columns(text: Any, named: Mapping[str, list[str]]) -> Set[str]:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x', not {type(text).__name__}. For matrices, see lm_fit."
        )
    # A CSV header is matched in any case, and a column PI must not pass for the constant.
    formula = parse_formula(text, lambda _: [])
    constants = set(NAMED_CONSTANTS) - {formula.response, *formula.variables}
    others = {name for own in named.values() for t in own for name in possible_columns(t)}
    return (mentioned_columns(text) | others) - constants.difference(*named.values())


def resolve_constants(text: str, names: Collection[str], response: str | None = None) -> str:
    """A formula in which `pi` and the like are constants, unless they are among these columns."""
    absent = NAMED_CONSTANTS.keys() - set(names)
    # As settings, T and F keep the spelling that saved fits have.
    if any(name in absent for name in re.findall(r"\b[TF]\b", text)):
        formula = parse_formula(text, lambda _: [], response)
        computed = (
            Spec(replace(formula, response=""), None).uses().keys() | parse_expression(formula.response).columns()
        )
        absent -= {"T", "F"} - computed
    return with_constants(text, absent)


def formula_spec(
    text: str,
    names: Sequence[str],
    hidden: Set[str],
    named: Mapping[str, list[str]],
    options: Options,
    *,
    binomial: bool = False,
    several: bool = False,
) -> Spec:
    """The spec of a formula, for data with these columns."""
    nodes = {key: [node for own in named[key] for node in option_expressions(key, own, names)] for key in named}
    texts = {option: [node.text for node in own] for option, own in nodes.items()}
    if texts["cluster"]:
        _check_clusters(texts["cluster"], options)
    # A column that is itself the weights, say, is no predictor. One that they are computed from may well be.
    bare = [
        node for key in nodes.keys() - {"subset"} for node in nodes[key] if node.form == "column" or is_crossing(node)
    ]
    taken = [*hidden, *(name for node in bare for name in node.columns())]
    resolved = resolve_constants(text, names)
    others = parse_formula(resolved, lambda _: [], warns=True).other_expressions
    others = [name for other in others for name in read_columns(parse_expression(other))]
    taken += others
    formula = parse_formula(resolved, lambda response: other_columns(names, [*taken, *response.columns()]))
    if binomial:
        formula, trials = counted_response(formula, has_trials=bool(texts["trials"]))
        texts["trials"] += trials
    spec = _with_options(formula, text, texts, options)
    if several and (responses := tuple(named_responses(formula.response).values())):
        spec = replace(spec, formula=replace(spec.formula, response=responses[0]), responses=responses)
    others += [name for node in nodes["subset"] for name in read_columns(node)]
    removed = [
        name
        for text in formula.removed
        if not text.startswith("offset(")
        for name in read_columns(parse_expression(text))
    ]
    check_present([*spec.uses(), *removed, *others], names)
    spec = replace(spec, contrasts=_contrasts(formula, options.contrasts))
    if options.ridge:
        spec.refuse_contrasts("a ridge, which would penalise other coefficients")
    endogenous = {text for term in formula.endogenous for text in term}
    spec.refuse_contrasts("an endogenous term, as instruments would explain other columns", endogenous)
    return spec


def _contrasts(formula: Formula, given: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    """A key is a variable as the formula spells it, or the column within `C(g)` or `factor(g)`."""
    texts = dict.fromkeys(text for term in (*formula.terms, *formula.instruments) for text in term)
    nodes, found = list(map(parse_expression, texts)), dict[str, str]()
    for key, value in given.items():
        spelled = str(key).replace(" ", "").replace('"', "'")
        chosen = [node for node in nodes if key == node.label or spelled == node.text.replace(" ", "")]
        if not (chosen := chosen or [node for node in nodes if unwrapped_factor(node) == column(key)]):
            labels = [node.label for node in nodes]
            hint = nearest(str(key), labels)
            raise OptionError(f"contrasts= names {key!r}, which is not among the variables {listing(labels)}.{hint}")
        found |= dict.fromkeys((node.text for node in chosen), contrast_text(value))
    return tuple(sorted(found.items()))


def matrix_spec(names: Sequence[str], options: Options) -> Spec:
    """The spec of a matrix fit, whose per-row arrays are columns named for their options."""
    if options.contrasts:
        raise OptionError("contrasts= is for the factors of a formula, and a matrix has none.")
    if "y" not in names:
        raise OptionError("y is missing. It may be left out only when X is an iterator of blocks or holds its own.")
    named = {
        option: [name for name in names if name.startswith(option)]
        for option in ("weights", "offset", "trials", "cluster")
    }
    named["folds"] = named.pop("cluster") if options.folds is not None else []
    responses = tuple(name for name in names if re.fullmatch(r"y\d*", name))
    spec = _with_options(Formula("y", ()), None, named, options)
    return replace(spec, responses=responses) if len(responses) > 1 else spec


def _with_options(formula: Formula, text: str | None, named: Mapping[str, list[str]], options: Options) -> Spec:
    if options.weight_type == "frequency" and not named["weights"]:
        raise OptionError("weight_type='frequency' needs weights=.")
    if options.singletons == "drop" and len(formula.absorbed) == len(formula.slopes):
        raise OptionError("singletons='drop' needs absorbed effects, as in 'y ~ x | g'.")
    if options.vcov == "DK" and len(named["cluster"]) > 1:
        raise OptionError("time takes one column.")
    return Spec(
        replace(formula, offsets=(*formula.offsets, *named["offset"]), removed=()),
        text,
        next(iter(named["weights"]), None),
        next(iter(named["trials"]), None),
        tuple(named.get("cluster", ())),
        options.weight_type == "frequency",
        folds=tuple(named["folds"]),
        lags=options.lags,
        group=_group(named.get("by", ())),
        subset=next(iter(named.get("subset", ())), None),
        reading={
            name: value
            for name in ("na_values", "types", "decimal", "thousands")
            if (value := getattr(options, name)) not in (None, {})
        },
    )


def _group(texts: Sequence[str]) -> str | None:
    """Several expressions give a group to each combination that occurs."""
    nodes = map(parse_expression, texts)
    parts = tuple(dict.fromkeys(part for node in nodes for part in (node.arguments if is_crossing(node) else [node])))
    return Node("call", CROSSING, parts).text if len(parts) > 1 else next((part.text for part in parts), None)


def check_present(needed: Sequence[str], names: Sequence[str]) -> None:
    present = set(names)
    for name in needed:
        if name not in present:
            raise FormulaError(
                f"The data has no column {name!r}.{nearest(name, names)} Its columns are {listing(names, 20)}."
            )
