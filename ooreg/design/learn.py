"""Learning levels and transform state over the whole data, from only the columns that need it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Engine
from ooreg.design.crossing import Crossing
from ooreg.design.decode import Decoder
from ooreg.design.design import Design
from ooreg.design.evaluate import Evaluator
from ooreg.design.functions import TRANSFORMS, Type, add_uses, function_name, is_crossing, operands, type_of
from ooreg.design.levels import BOOLEAN_LEVELS, Levels, LevelSet, factor_settings, pooled_levels
from ooreg.design.quantiles import Brackets, Quantiles
from ooreg.design.spec import Role, Spec
from ooreg.design.summaries import Recurrence
from ooreg.design.syntax import Node, parse_expression
from ooreg.design.transforms import Transform, learner_for
from ooreg.errors import DataError, FormulaError, NoRowsError, listing, warn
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

    def start(self) -> Findings:
        return copy.deepcopy(self.empty)

    def update(self, state: Findings, batch: Batch) -> None:
        evaluator = Evaluator(batch, self.columns, self.transforms)
        for text, summary in state.summaries.items():
            node = parse_expression(text)
            if isinstance(summary, LevelSet):
                summary.add(evaluator.labels(node), batch.origin)
                continue
            values = evaluator.numbers(operands(node)[0])
            if np.isinf(values).any():
                raise evaluator.infinite(operands(node)[0], values)
            keep = (values >= self.bounds[text][0]) & (values <= self.bounds[text][1])
            weights = None if self.frequencies is None else evaluator.numbers(parse_expression(self.frequencies))
            if weights is not None:
                keep &= (weights > 0) & np.isfinite(weights)
            if keep.any():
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
        if not node.columns():
            raise FormulaError(f"{text} uses no column of the data.")
        if (type_ is Type.BASIS and role is not Role.REGRESSOR) or (type_ is Type.FACTOR and use is Use.NUMBER):
            remedy = " For two classes, use glm(..., family='binomial')." if role is Role.RESPONSE else ""
            raise FormulaError(f"{node.label!r} must be one column of numbers here, but holds {type_.value}.{remedy}")
        if any(is_crossing(part) and (part is not node or use is not Use.LABEL) for part in node.walk()):
            raise FormulaError(f"In {text}, interaction() cannot be used. Among the terms, write a:b.")
        if type_ is Type.FACTOR or use is Use.LABEL:
            factors.append(text)
    return list(dict.fromkeys(factors))


def transform_nodes(node: Node) -> list[Node]:
    inner = [found for part in operands(node) for found in transform_nodes(part)]
    return [*inner, node] if function_name(node) in TRANSFORMS else inner


def needs_survey(spec: Spec, columns: Mapping[str, Column]) -> bool:
    nodes = [node for text, *_ in spec.expressions() for node in transform_nodes(parse_expression(text))]
    factors = [parse_expression(text) for text in factor_expressions(spec, columns)]
    return any(learner_for(node).summary for node in nodes) or any(
        factor_settings(node).levels is None for node in factors
    )


def given_levels(spec: Spec, columns: Mapping[str, Column]) -> dict[str, Levels]:
    """Those that need no data."""
    return _given_levels({text: parse_expression(text) for text in factor_expressions(spec, columns)}, columns)


def _given_levels(factors: Mapping[str, Node], columns: Mapping[str, Column]) -> dict[str, Levels]:
    levels = {text: given for text in factors if (given := factor_settings(factors[text]).levels)}
    return levels | {text: BOOLEAN_LEVELS for text, node in factors.items() if type_of(node, columns) is Type.BOOLEAN}


def learn_design(
    spec: Spec,
    columns: Mapping[str, Column],
    matrix: MatrixInfo | None,
    run: Callable[[Any, list[str]], Findings],
    memory: int,
    earlier: Design | None = None,
) -> Design:
    """`run(survey, names)` makes a pass over those columns. One does, unless a transform stands within another, or
    needs the quantiles of many distinct values.

    What an `earlier` design learned from other rows is pooled with what these show.
    """
    factors = {text: parse_expression(text) for text in factor_expressions(spec, columns)}
    own_factors, crossed = list(factors), [node for node in factors.values() if is_crossing(node)]
    factors |= {part.text: part for node in crossed for part in node.arguments}
    levels = _given_levels(factors, columns)
    nodes = {node.text: node for text, *_ in spec.expressions() for node in transform_nodes(parse_expression(text))}
    learners = {text: learner_for(node, memory // len(nodes)) for text, node in nodes.items()}
    transforms: dict[str, Any] = {text: own.finish(None) for text, own in learners.items() if own.summary is None}

    def is_ready(node: Node) -> bool:
        return all(inner.text in transforms for inner in ([node] if is_crossing(node) else transform_nodes(node)))

    while True:
        for node in crossed:
            if all(part.text in levels for part in node.arguments):
                transforms[node.text] = Crossing.of(node, [levels[part.text] for part in node.arguments])
        wanted: dict[str, Any] = {
            **{t: learners[t].summary for t in nodes if t not in transforms and is_ready(operands(nodes[t])[0])},
            **{t: LevelSet(node.label, memory) for t, node in factors.items() if t not in levels and is_ready(node)},
        }
        if not wanted:
            break
        frequencies = spec.weights if spec.frequency and wanted.keys() & nodes.keys() else None
        uses: dict[str, Use] = {}
        for text in filter(None, [*wanted, frequencies]):
            add_uses(parse_expression(text), Use.ANY, uses)
        bounds = {text: learners[text].bounds for text in wanted if text in learners}
        findings = run(Survey(Findings(wanted), bounds, columns, dict(transforms), frequencies), list(uses))
        for text, summary in findings.summaries.items():
            if isinstance(summary, LevelSet):
                own = summary.levels()
                levels[text] = own if earlier is None else pooled_levels(summary.name, [earlier.levels[text], own])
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
    for text, node in factors.items():
        _check_baseline(node, levels[text])
    levels = {text: own for text, own in levels.items() if text in own_factors}
    design = Design(spec, columns, levels, transforms, matrix)
    if not spec.labelled_response or spec.formula.response not in levels:
        return design
    return replace(design, levels=levels | {spec.formula.response: _two_classes(design, run, memory)})


def _check_baseline(node: Node, levels: Levels) -> None:
    settings = factor_settings(node)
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
