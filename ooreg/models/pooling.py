"""Pooling linear fits exactly, from their states alone."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.design.functions import TRANSFORMS, function_name, operands
from ooreg.design.learn import pooled_design, transform_nodes
from ooreg.design.moving import slot_map
from ooreg.design.subset import SEVERAL
from ooreg.design.syntax import parse_expression
from ooreg.design.transforms import Polynomial, Scaling, Transform, learner_for
from ooreg.errors import OptionError
from ooreg.inference.assembly import Fitted
from ooreg.inference.record import Record, Sample
from ooreg.linalg.factorisation import Factorisation
from ooreg.linalg.moments import Moments
from ooreg.linalg.penalty import Penalty
from ooreg.optimize.least_squares import hides_columns, solve_moments
from ooreg.sources.base import MatrixInfo


@dataclass(frozen=True)
class Part:
    """Some rows of a pooled fit."""

    coding: Coding
    moments: Moments
    sample: Sample

    def factor(self, ridge: float) -> Factorisation:
        weighted = self.coding.design.spec.weights is not None
        return self.moments.factor(self.coding.columns, Penalty(ridge), weighted=weighted, rows=self.sample.nobs)

    def fitted(self, factorisation: Factorisation) -> Fitted:
        solution = solve_moments(factorisation, self.coding.columns, self.sample.nobs)
        return Fitted(self.coding, solution, self.sample, None, factorisation.penalty)


def moments_of(record: Record, action: str) -> Moments:
    if record.family is not None:
        raise OptionError(f"A GLM cannot be {action} without its rows, since its weights depend on the coefficients.")
    if record.design.spec.formula.instruments:
        raise OptionError(f"A fit with instruments cannot be {action}: it does not keep their moments.")
    if record.tuning is not None:
        raise OptionError(f"A fit with smooths or random effects cannot be {action}: its penalties suit it alone.")
    if record.effects is not None:
        raise OptionError(f"A fit with absorbed effects cannot be {action}: it does not keep their cross-tabulations.")
    if record.moments is None:
        raise OptionError(f"This fit cannot be {action}: it was solved without a dense Gram matrix, with vcov=None.")
    return record.moments


def poolable(record: Record) -> Part:
    moments = moments_of(record, "pooled")
    if record.vcov not in ("classical", None):
        raise OptionError(
            "A fit with robust or clustered standard errors cannot be pooled, since they need every row's residual "
            "under the pooled coefficients. Fit the parts with vcov='classical'."
        )
    if record.coding.selected is not None and record.design.levels:
        raise OptionError("A subset of a factor's columns cannot be pooled. Pool the full fits, and select again.")
    return Part(record.coding, moments, record.sample)


def check_relearnable(design: Design) -> None:
    """Refuse transforms that more rows would change, unless the old columns can be rewritten as the new ones."""
    for text in design.transforms:
        is_learned = function_name(node := parse_expression(text)) in TRANSFORMS and learner_for(node).summary
        if is_learned and not _is_rewritable(design, text):
            raise _unpoolable(text)


def _is_rewritable(design: Design, text: str) -> bool:
    """A term of its own that is a scaling or a polynomial is a linear map of itself, whatever it learns."""
    node = parse_expression(text)
    holders = [other for other, *_ in design.spec.expressions() if node in transform_nodes(parse_expression(other))]
    alone = all(term == (text,) for term in design.spec.formula.terms if text in term) and text in design.variables
    is_linear = isinstance(design.transforms[text], Scaling | Polynomial)
    return is_linear and alone and holders == [text] and not transform_nodes(operands(node)[0])


def _unpoolable(text: str) -> OptionError:
    return OptionError(
        f"{text} learns its knots or scale from the data, so the pooled rows would give it other columns. Fix them in "
        "the formula: knots= and Boundary.knots= for a spline, center= and scale= for scale(), raw=True for poly(), "
        "a list of breaks for cut()."
    )


def merge_records(records: Sequence[Record]) -> Record:
    parts, first = [poolable(record) for record in records], records[0]
    for number, record in enumerate(records[1:], 2):
        if (difference := _difference(first, record)) is not None:
            raise OptionError(f"Fit {number} cannot be pooled with the first: they differ in {difference}.")
    designs, subsets = [record.design for record in records], {record.design.spec.subset for record in records}
    design = replace(
        pooled_design(designs, functools.partial(_pooled_transform, designs)),
        spec=replace(first.design.spec, subset=SEVERAL if len(subsets) > 1 else subsets.pop()),
        columns={
            name: replace(c, single=any(d.columns[name].single for d in designs))
            for name, c in first.design.columns.items()
        },
    )
    passes = max(record.sample.passes for record in records)
    return pool(parts, design, first.ridge, passes, with_errors=any(record.vcov for record in records))


def _difference(first: Record, other: Record) -> str | None:
    def traits(record: Record) -> dict[str, object]:
        spec, matrix, selected = record.design.spec, record.design.matrix, record.coding.selected
        formula = spec.formula
        return {
            "their formulas": (formula.response, set(formula.terms), formula.intercept, set(formula.offsets)),
            "their weights": (spec.weights, spec.frequency),
            "their contrasts": spec.contrasts,
            "their ridge": record.ridge,
            "the columns of X": matrix
            and (matrix.width, _names_of(matrix), None if selected is None else selected.tolist()),
            "their chosen columns": None if selected is None or matrix else set(record.coding.names),
            "where their svmlight indices start": matrix and bool(matrix.zero_based),
            "whether X is sparse": matrix and matrix.sparse,
            "the types of their columns": {
                name: (c.kind, c.unit) for name, c in record.design.columns.items() if name in shared
            },
            # Local times name the levels. Fits saved by 0.3.0 do not know their zones.
            "the time zones of their factors": {name: record.design.columns[name].zone for name in zoned},
        }

    shared = first.design.columns.keys() & other.design.columns.keys()
    in_levels = shared & {name for text in first.design.levels for name in parse_expression(text).columns()}
    zoned = [name for name in in_levels if first.design.columns[name].zone and other.design.columns[name].zone]
    ours, theirs = traits(first), traits(other)
    return next((name for name in ours if ours[name] != theirs[name]), None)


def _names_of(matrix: MatrixInfo) -> tuple[str, ...] | None:
    """None also for the names that unnamed columns get."""
    return matrix.names if any(name != f"x{index}" for index, name in enumerate(matrix.names or ())) else None


def _pooled_transform(designs: Sequence[Design], text: str) -> Transform:
    transforms, learner = [design.transforms[text] for design in designs], learner_for(parse_expression(text))
    if learner.summary is None:
        return transforms[0]
    if not _is_rewritable(designs[0], text):
        # Equal boundaries and no learned inner knots stay so when pooled; equal quantiles or deviations need not.
        if learner.by_range and all(transform == transforms[0] for transform in transforms):
            return transforms[0]
        raise _unpoolable(text)
    summaries = [
        copy.deepcopy(transform.summary) for transform in transforms if isinstance(transform, Scaling | Polynomial)
    ]
    return learner.finish(functools.reduce(lambda a, b: a.merge(b), filter(None, summaries)))


def pool(parts: Sequence[Part], design: Design, ridge: float, passes: int, *, with_errors: bool) -> Record:
    """`design` has every level and the pooled transforms."""
    present = {text: np.zeros(len(levels), bool) for text, levels in design.levels.items()}
    for part in parts:
        for text, levels in design.levels.items():
            present[text][levels.find(part.coding.design.levels[text].values)] |= part.coding.present[text]
    nobs, dropped = sum(part.sample.nobs for part in parts), sum(part.sample.n_dropped for part in parts)
    sample = Sample(nobs, dropped, sum(part.sample.log_weights for part in parts), passes)
    coding = Coding(design, present, parts[0].coding.selected)

    def merged(*, by_qr: bool) -> Part:
        states = (moved_to(part.moments, part.coding.design, design) for part in parts)
        states = (state.as_triangle() if by_qr else state for state in states)
        return Part(coding, functools.reduce(lambda a, b: a.merge(b), states), sample)

    whole = merged(by_qr=not all(part.moments.squared for part in parts))
    # Parts that lie far apart can each be sound, and yet leave too few digits in the sum of their Gram matrices.
    if hides_columns(factorisation := whole.factor(ridge)):
        factorisation = (whole := merged(by_qr=True)).factor(ridge)
    fitted = whole.fitted(factorisation)
    return fitted.record(fitted.errors("classical" if with_errors else None, None), passes)


def moved_to(moments: Moments, old: Design, new: Design) -> Moments:
    """A copy, in another design's slots."""
    return copy.deepcopy(moments) if new.matrix is not None else moments.rearranged(*slot_map(old, new))
