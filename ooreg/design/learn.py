"""Learning levels and transform state over the whole data, from only the columns that need it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import Engine
from ooreg.blocks.cells import counted
from ooreg.design.codes import Codes, coded_nodes, operand_levels, state_from
from ooreg.design.decode import Decoder
from ooreg.design.design import Design
from ooreg.design.evaluate import Evaluator
from ooreg.design.functions import (
    TRANSFORMS,
    Type,
    add_uses,
    function_name,
    is_crossing,
    operands,
    read_columns,
    type_of,
)
from ooreg.design.levels import (
    BOOLEAN_LEVELS,
    FactorSettings,
    Levels,
    LevelSet,
    factor_settings,
    pooled_levels,
    unwrapped_factor,
)
from ooreg.design.margins import moves_for
from ooreg.design.quantiles import Brackets, Quantiles
from ooreg.design.spec import Role, Spec
from ooreg.design.summaries import Recurrence
from ooreg.design.syntax import Node, parse_expression
from ooreg.design.transforms import Transform, learner_for
from ooreg.errors import DataError, FormulaError, NoRowsError, OptionError, listing, warn
from ooreg.sources.base import Batch, Column, MatrixInfo, Use


@dataclass
class Findings:
    summaries: dict[str, Recurrence | Quantiles | Brackets | LevelSet]

    def merge(self, other: Findings) -> Findings:
        for text, summary in self.summaries.items():
            summary.merge(other.summaries[text])  # type: ignore[arg-type]
        return self


@dataclass(frozen=True)
class Survey:
    """A pass over batches that fills a summary for each expression. As in R, each sees all its own present values."""

    empty: Findings
    bounds: Mapping[str, tuple[float, float]]
    columns: Mapping[str, Column]
    transforms: Mapping[str, Transform]
    frequencies: str | None
    state_bytes: int = 1 << 20
    compiled: bool = field(default=False, compare=False)

    def start(self) -> Findings:
        return copy.deepcopy(self.empty)

    def update(self, state: Findings, batch: Batch) -> None:
        evaluator = Evaluator(batch, self.columns, self.transforms)
        for text, summary in state.summaries.items():
            node = parse_expression(text)
            if isinstance(summary, LevelSet):
                summary.add(evaluator.labels(node), batch.origin, compiled=self.compiled)
                continue
            values = evaluator.numbers(operands(node)[0])
            weights = None if self.frequencies is None else evaluator.numbers(parse_expression(self.frequencies))
            if self.compiled and weights is None:
                values, weights = counted(values) or (values, None)
            # An infinite value is refused when the rows are decoded, if its row counts.
            keep = (values >= self.bounds[text][0]) & (values <= self.bounds[text][1]) & np.isfinite(values)
            if weights is not None:
                keep &= (weights > 0) & np.isfinite(weights)
            if keep.all():
                summary.add(values, weights)
            elif keep.any():
                summary.add(values[keep], None if weights is None else weights[keep])


@dataclass(frozen=True)
class ResponseSurvey:
    """A pass that finds the labels of the response in the rows that the fit will use."""

    design: Design
    memory: int
    state_bytes: int = 1 << 20

    def start(self) -> Findings:
        text = self.design.spec.formula.response
        return Findings({text: LevelSet(text, self.memory)})

    def update(self, state: Findings, batch: Batch) -> None:
        ((text, seen),) = state.summaries.items()
        assert isinstance(seen, LevelSet)
        for decoded in Decoder(self.design, False, False, Engine.PLAIN)([batch]):
            seen.add(self.design.levels[text].values.filter(decoded.tally.present[text]), batch.origin)


def factor_expressions(spec: Spec, columns: Mapping[str, Column]) -> list[str]:
    """The expressions that have levels. This also checks the type of every expression."""
    factors = []
    for text, role, use in spec.expressions():
        node = parse_expression(text)
        type_ = type_of(node, columns)
        for part in (node, *transform_nodes(node), *coded_nodes(node, columns)):
            if not read_columns(part):
                raise FormulaError(f"{part.label} uses no column of the data.")
        if (type_ is Type.BASIS and role is not Role.REGRESSOR) or (type_ is Type.FACTOR and use is Use.NUMBER):
            remedy = " For two classes, use glm(..., family='binomial')." if role is Role.RESPONSE else ""
            raise FormulaError(f"{node.label!r} must be one column of numbers here, but holds {type_.value}.{remedy}")
        if any(is_crossing(part) and (part is not node or use is not Use.LABEL) for part in node.walk()):
            raise FormulaError(f"{text} cannot be used here. Write a:b, or interaction(a, b).")
        if type_ is Type.FACTOR or use is Use.LABEL:
            factors.append(text)
    return list(dict.fromkeys(factors))


def transform_nodes(node: Node) -> list[Node]:
    inner = [found for part in operands(node) for found in transform_nodes(part)]
    return [*inner, node] if function_name(node) in TRANSFORMS else inner


def state_nodes(spec: Spec, columns: Mapping[str, Column]) -> dict[str, Node]:
    """The calls that have an entry in a design's `transforms`."""
    nodes = [parse_expression(text) for text, *_ in spec.expressions()]
    return {found.text: found for node in nodes for found in (*transform_nodes(node), *coded_nodes(node, columns))}


class _Knowledge:
    """The levels and states of a spec, as far as they are known. Those of `earlier` designs are pooled in."""

    def __init__(self, spec: Spec, columns: Mapping[str, Column], earlier: Sequence[Design] = ()) -> None:
        self._columns, self._earlier = columns, earlier
        self._own = factor_expressions(spec, columns)
        every = state_nodes(spec, columns)
        self.nodes = {text: node for text, node in every.items() if function_name(node) in TRANSFORMS}
        self._coded = [node for text, node in every.items() if text not in self.nodes]
        self.factors = {text: parse_expression(text) for text in self._own}
        self.factors |= {part.text: part for node in self._coded for part in operands(node)}
        self.levels = {text: given for text, node in self.factors.items() if (given := factor_settings(node).levels)}
        self.levels |= {t: BOOLEAN_LEVELS for t, node in self.factors.items() if type_of(node, columns) is Type.BOOLEAN}
        learners = {text: learner_for(node) for text, node in self.nodes.items()}
        self.transforms: dict[str, Any] = {t: own.finish(None) for t, own in learners.items() if own.summary is None}
        self.deduce()

    @property
    def own_levels(self) -> dict[str, Levels]:
        """Without those of factors that are only operands."""
        return {text: own for text, own in self.levels.items() if text in self._own}

    def _is_ready(self, node: Node) -> bool:
        return all(
            inner.text in self.transforms for inner in (*transform_nodes(node), *coded_nodes(node, self._columns))
        )

    def open_transforms(self) -> list[str]:
        """Those that the next pass can learn."""
        return [t for t, node in self.nodes.items() if t not in self.transforms and self._is_ready(operands(node)[0])]

    def open_factors(self) -> list[str]:
        return [text for text, node in self.factors.items() if text not in self.levels and self._is_ready(node)]

    def deduce(self) -> None:
        """Add what follows without data: states from levels, and the levels that states make."""
        count = -1
        while count < (count := len(self.levels) + len(self.transforms)):
            for node in self._coded:
                parts = [self.levels[part.text] for part in operands(node) if part.text in self.levels]
                if node.text not in self.transforms and len(parts) == len(operands(node)):
                    self.transforms[node.text] = self._state(node, parts)
            for text in self.open_factors():
                made = getattr(self.transforms.get(unwrapped_factor(self.factors[text]).text), "levels", None)
                is_labelled = type_of(unwrapped_factor(self.factors[text]), self._columns) is Type.FACTOR
                if made is not None and is_labelled and factor_settings(self.factors[text]).counts_unused:
                    self.levels[text] = made

    def _state(self, node: Node, parts: list[Levels]) -> Any:
        earlier = [design.transforms[node.text] for design in self._earlier]
        sources = [old.source for old in earlier if isinstance(old, Codes) and function_name(node) != "interaction"]
        if any(not set(parts[0].labels) <= set(source.labels) for source in sources):
            raise _renumbered(node)
        state = state_from(node, parts, self.transforms)
        if isinstance(state, Codes) and any(source.labels != state.source.labels for source in sources):
            raise _renumbered(node)
        return state

    def settle(self, text: str, found: Sequence[Levels] = ()) -> None:
        """Take a factor's levels from what a pass found, and from the earlier designs."""
        parts = [*(self._levels_in(design, text) for design in self._earlier), *found]
        self.levels[text] = pooled_levels(self.factors[text].label, parts) if self._earlier else parts[0]

    def _levels_in(self, design: Design, text: str) -> Levels:
        levels, node = {**operand_levels(design.transforms), **design.levels}[text], self.factors[text]
        if not is_crossing(node):
            return levels
        # A combination's key depends on the levels of its parts, which may have grown.
        values = design.transforms[text].values(levels.values.filter(pa.array(levels.values.to_numpy() >= 0)))
        return Levels(self.transforms[text].keys(node, values, "an earlier fit"))


def _renumbered(node: Node) -> OptionError:
    return OptionError(
        f"{node.label} goes by the positions of levels, which differ between these rows. "
        "List them all in the formula, as in factor(g, levels=c('a', 'b'))."
    )


def needs_survey(spec: Spec, columns: Mapping[str, Column]) -> bool:
    known = _Knowledge(spec, columns)
    return bool(known.open_transforms() or known.open_factors())


def given_levels(spec: Spec, columns: Mapping[str, Column]) -> dict[str, Levels]:
    """Those that need no data."""
    return _Knowledge(spec, columns).own_levels


def pooled_design(designs: Sequence[Design], transform: Callable[[str], Transform]) -> Design:
    """What one fit to the rows of all these would have learned. `transform` pools a call that reads numbers."""
    known = _Knowledge(designs[0].spec, designs[0].columns, designs)
    known.transforms |= {text: transform(text) for text in known.nodes}
    known.deduce()
    while texts := known.open_factors():
        for text in texts:
            known.settle(text)
        known.deduce()
    return replace(designs[0], levels=known.own_levels, transforms=known.transforms)


def learn_design(
    spec: Spec,
    columns: Mapping[str, Column],
    matrix: MatrixInfo | None,
    run: Callable[[Any, list[str]], Findings],
    memory: int,
    earlier: Design | None = None,
) -> Design:
    """`run(survey, names)` makes a pass over those columns. One does, unless something that is learned stands within
    another, or needs the quantiles of many distinct values.

    What an `earlier` design learned from other rows is pooled with what these show.
    """
    known = _Knowledge(spec, columns, [] if earlier is None else [earlier])
    moves_for(spec, columns)  # Refuses contrasts that do not suit the terms, before any pass.
    learners = {text: learner_for(node, memory // len(known.nodes)) for text, node in known.nodes.items()}
    transforms = known.transforms
    while True:
        wanted: dict[str, Any] = {text: learners[text].summary for text in known.open_transforms()}
        wanted |= {text: LevelSet(known.factors[text].label, memory) for text in known.open_factors()}
        if not wanted:
            break
        frequencies = spec.weights if spec.frequency and known.open_transforms() else None
        uses: dict[str, Use] = {}
        for text in filter(None, [*wanted, frequencies]):
            add_uses(parse_expression(text), Use.ANY, uses)
        bounds = {text: learners[text].bounds for text in wanted if text in learners}
        findings = run(Survey(Findings(wanted), bounds, columns, dict(transforms), frequencies), list(uses))
        for text, summary in findings.summaries.items():
            if isinstance(summary, LevelSet):
                known.settle(text, [summary.levels()])
                continue
            if isinstance(before := earlier and getattr(earlier.transforms[text], "summary", None), Recurrence):
                assert isinstance(summary, Recurrence)
                summary = copy.deepcopy(before).merge(summary)
            if summary.weight == 0 if isinstance(summary, Recurrence) else summary.least > summary.most:
                raise NoRowsError(f"There are no complete rows: {text} has no value to learn from.")
            if again := learners[text].again(summary):
                learners[text] = again
            else:
                transforms[text] = learners[text].finish(summary)
        known.deduce()
    for text, node in known.factors.items():
        _check_baseline(node, spec.settings_of(text), known.levels[text])
    levels = known.own_levels
    design = Design.new(spec, columns, levels, transforms, matrix)
    if not spec.labelled_response or spec.formula.response not in levels:
        return design
    return replace(design, levels=levels | {spec.formula.response: _two_classes(design, run, memory)})


def _check_baseline(node: Node, settings: FactorSettings, levels: Levels) -> None:
    baseline = settings.baseline_in(levels)
    if baseline is not None and baseline not in levels.labels:
        raise FormulaError(
            f"The baseline {baseline!r} of {node.text} is not among its levels: {listing(levels.labels)}."
        )
    if (in_r := settings.level_at_position(levels)) not in (None, baseline):
        warn(
            f"The baseline of {node.text} is the level {baseline}. R would take the level at that position, {in_r}. "
            f"To say which you mean, quote it: '{baseline}' or '{in_r}'."
        )
    if settings.position == len(levels) and f"contr.treatment({len(levels)})" in node.text:
        warn(
            f"The baseline of {node.text} is the level {baseline}, where R would read the number of levels and take "
            "the first. Write contr.treatment alone, or with base=."
        )


def _two_classes(design: Design, run: Callable[[Any, list[str]], Findings], memory: int) -> Levels:
    """The labels of a binary response, failure first. Any others must lie in rows that are left out."""
    text = design.spec.formula.response
    levels = design.levels[text]
    if len(levels) > 2:
        seen = run(ResponseSurvey(design, memory), list(design.spec.uses())).summaries[text]
        assert isinstance(seen, LevelSet)
        if seen.parts:
            levels = replace(levels, values=levels.values.take(np.sort(levels.find(seen.levels().values))))
    if len(levels) != 2:
        raise DataError(f"The response {text} must have two labels, but has {listing(levels.labels)}.")
    is_reversed = factor_settings(parse_expression(text)).baseline_in(design.levels[text]) == levels.labels[1]
    return replace(levels, values=levels.values.take([1, 0])) if is_reversed else levels
