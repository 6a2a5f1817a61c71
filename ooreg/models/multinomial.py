"""Multinomial logistic regression: the log-odds of each class against the first."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ooreg.blocks.block import Shape
from ooreg.blocks.columns import Columns
from ooreg.design.design import Design
from ooreg.design.levels import factor_settings
from ooreg.design.spec import Spec
from ooreg.design.syntax import parse_expression
from ooreg.engine.dataset import open_dataset
from ooreg.engine.rows import SourceRows
from ooreg.errors import (
    AccuracyWarning,
    BudgetError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
    count_of,
    listing,
    warn,
)
from ooreg.inference.assembly import Fitted, sample_of
from ooreg.inference.covariance import MOST_SLOTS_BY_ROOT
from ooreg.inference.estimable import null_direction
from ooreg.inference.multinomial import MultinomialRecord, cluster_meat, robust_meat
from ooreg.linalg.factorisation import SIX_DIGITS, TEN_DIGITS, UNIT_ROUNDOFF, Factorisation
from ooreg.linalg.penalty import Penalty
from ooreg.models.limits import check_design
from ooreg.optimize.least_squares import factorise
from ooreg.optimize.multinomial import ClassObjective, ClassOutcome, newton
from ooreg.optimize.outcome import UNCHECKED_RANK
from ooreg.optimize.scales import Scales, check_constants
from ooreg.optimize.separation import LEAST_MOVE, report_separation
from ooreg.optimize.solution import Estimate, Solution
from ooreg.optimize.stopping import DEFAULT_STEPS, DEFAULT_TOL
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.columns import ColumnPass, ColumnSums
from ooreg.passes.multinomial import ClassTotalsPass, MixedColumnsPass
from ooreg.sources.base import Table

SOLVERS = ("auto", "cholesky", "cg")
_MATRICES, _VECTORS, _ALWAYS_ALLOWED = 5, 14, 1 << 20
"""The states, the information, its factor, its inverse and one more; and the vectors of conjugate gradient."""
_PAIR_BYTES = 1000
"""What the objects of a pair of classes' Gram matrix take."""
_MOST_CLASSES = 5000
_MOST_SPARSE_ERROR = 1e-7
"""Making the columns orthonormal expands the factors, so it is put off this long where they are large."""


def fit_multinomial(table: Table, spec: Spec, options: Options, *, symmetric: bool = False) -> MultinomialRecord:
    """A `symmetric` ridge is scikit-learn's: on the coefficients of all the classes, about their mean."""
    _check_request(spec, options)
    with open_dataset(table, replace(spec, classes=True), options, again=True, family="multinomial") as data:
        check_design(data.design, options)
        state_bytes, factorised = _room(data.design, options)
        rows = data.rows(state_bytes, keep=True)
        classes, totals = _classes(rows, data.design)
        basis = _Basis.of(rows, options, factorised=factorised)
        objective = basis.objective(rows, classes, symmetric=symmetric)
        shares, is_direct = totals / totals.sum(), factorised and options.solver != "cg"
        origin = np.zeros((len(classes) - 1, len(basis.columns)))
        origin[:, : int(basis.columns.intercept)] = np.log(shares[1:] / shares[0])[:, None]
        outcome = newton(
            objective,
            origin if basis.mixing is None else origin @ basis.mixing.r.T,
            None if is_direct else objective.preconditioner(basis.scales, shares),
            totals.sum() / rows.count,
            options.tol or DEFAULT_TOL,
            options.max_iter or DEFAULT_STEPS["newton"],
        )
        position, coding, shape = outcome.end.position, rows.coding, rows.shape
        errors = _Errors.of(objective, outcome, rows, options, factorised=factorised)
        null = totals @ np.log(shares) if basis.columns.intercept else -totals.sum() * math.log(len(classes))
        coefs = [Estimate.from_shifted(basis.columns, basis.kept, own, basis.shift, shape) for own in basis(position)]
        first = Solution(coefs[0], "cholesky" if is_direct else "cg", math.nan, math.nan, rank=basis.rank)
        sample = sample_of(rows.tally, data.passes)
        return MultinomialRecord(
            coding,
            sample,
            classes,
            tuple(coefs),
            max(0.0, outcome.end.value - float(np.vdot(objective.pull(position), position))),
            -2 * float(null),
            errors.parameters,
            options.ridge,
            first.solver,
            outcome.converged,
            np.array(outcome.history),
            _notes(basis, outcome),
            null_direction(basis.rank),
            Fitted(coding, first, sample, None, basis.penalty).aliases(basis.kept),
            errors.kind,
            errors.clusters,
            None if errors.matrix is None else basis(np.eye(len(basis.columns))).T,
            None if errors.matrix is None else errors.matrix.reshape(position.shape * 2),
        )


def _check_request(spec: Spec, options: Options) -> None:
    if spec.formula.absorbed or spec.formula.instruments:
        raise FormulaError("A multinomial model takes no effects or instruments. Write factors as ordinary terms.")
    refused = {
        "an offset. Write it as an ordinary term": spec.formula.offsets,
        "trials=. Give each class a row, with its count as a frequency weight": spec.trials,
        "by=. Fit each group with subset=": spec.group,
        f"vcov={options.vcov!r}. Use 'HC1', or cluster=": options.vcov in ("HC2", "HC3", "DK"),
    }
    for text in (text for text, is_given in refused.items() if is_given):
        raise OptionError(f"A multinomial model does not go with {text}.")
    if options.solver not in SOLVERS:
        raise OptionError(f"A multinomial model takes the solvers {listing(SOLVERS)}, not {options.solver!r}.")


def _room(design: Design, options: Options) -> tuple[int, bool]:
    """The size of a state, and whether the information is to be made. If it is needed and does not fit, refuse."""
    response, slots, memory = design.spec.formula.response, design.shape.slots, max(options.memory, _ALWAYS_ALLOWED)
    if (count := len(design.levels[response])) > _MOST_CLASSES:
        raise DataError(f"The response {response} has {count:,} different values, too many to be classes. Use lm.")
    state_bytes = count * (count - 1) // 2 * (8 * (slots + 1) ** 2 + _PAIR_BYTES)
    needed = max(_MATRICES * 8 * ((count - 1) * slots) ** 2, _MATRICES * state_bytes)
    if needed <= memory and (options.vcov is not None or options.solver != "cg"):
        return state_bytes, True
    if options.vcov is not None:
        what, remedy = "its standard errors need", "Pass vcov=None for coefficients alone, or raise memory=."
    elif options.solver == "cholesky":
        what, remedy = "its factorisation needs", "Use solver='auto', or raise memory=."
    elif (needed := _VECTORS * 8 * count * slots) > memory:
        what, remedy = "even an iterative solver needs", "Raise memory=."
    else:
        return 8 * count * slots, False
    raise BudgetError(
        f"The model has {count:,} classes and {slots:,} columns, so {what} about {format_bytes(needed)}, more than "
        f"memory={format_bytes(options.memory)!r}. {remedy}"
    )


def _classes(rows: Rows, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The response's codes that have rows, the baseline first; and their weights."""
    text = design.spec.formula.response
    levels = design.levels[text]
    totals = rows.run(ClassTotalsPass(len(levels))).values
    classes, baseline = np.flatnonzero(totals > 0), factor_settings(parse_expression(text)).baseline_in(levels)
    if len(classes) < 2:
        raise DataError(f"The response {text} needs two classes or more, but has only {levels.labels[classes[0]]!r}.")
    if baseline is not None:
        if not totals[first := levels.labels.index(baseline)]:
            raise DataError(f"The baseline {baseline!r} of {text} has no complete rows. Choose another.")
        classes = np.append(first, classes[classes != first])
    return classes, totals[classes]


class _Mixed(Derived):
    def __init__(self, source: Rows, matrix: np.ndarray, shift: np.ndarray) -> None:
        super().__init__(source)
        self.shape, self._mixture = Shape(matrix.shape[1], 0), (matrix, shift)

    def run(self, step: Pass[S]) -> S:
        return self.source.run(MixedColumnsPass(step, *self._mixture))


@dataclass(frozen=True)
class _Basis:
    """The columns that are fitted. Where they are ill-conditioned, the solver sees orthonormal mixtures of them."""

    columns: Columns
    kept: np.ndarray
    shift: np.ndarray
    scales: Scales
    penalty: Penalty
    rank: Factorisation | None
    mixing: Factorisation | None

    @classmethod
    def of(cls, rows: Rows, options: Options, *, factorised: bool) -> _Basis:
        penalty, columns, mixing = Penalty(options.ridge), rows.columns(), None
        rank = factorise(rows, "auto", penalty, rank_only=True) if factorised else None
        sums = rows.run(ColumnPass(rows.shape)) if rank is None else ColumnSums.of(rank.moments)
        kept = np.ones(len(columns), bool) if rank is None else rank.kept.copy()
        scales, varies = Scales.of(sums, columns.take(kept), penalty, settled=factorised)
        kept[kept] = varies
        if not kept.any():
            raise DataError("Every column of the model is zero.")
        if rank is None:
            check_constants(rows, sums, columns)
        elif options.solver != "cg":
            bearable = _MOST_SPARSE_ERROR if rows.shape.sparse > MOST_SLOTS_BY_ROOT else TEN_DIGITS
            mixing = rank if UNIT_ROUNDOFF * rank.condition**2 > bearable else None
        return cls(columns.take(kept), kept, (rank or sums).shift[:-1], scales, penalty, rank, mixing)

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """From the solver's coefficients to those of the shifted columns."""
        return position if self.mixing is None else position @ self.mixing.inverse.T

    def objective(self, rows: SourceRows, classes: np.ndarray, *, symmetric: bool) -> ClassObjective:
        class_of = np.zeros(classes.max() + 1, np.intp)
        class_of[classes] = np.arange(len(classes))
        coupling = np.eye(len(classes) - 1) - (1 / len(classes) if symmetric else 0.0)
        penalties, count = self.penalty.diagonal(self.columns), len(self.columns)
        if self.mixing is None:
            return ClassObjective(rows, self.columns.slots, self.shift, class_of, penalties, coupling)
        inverse = self.mixing.inverse
        mixed, penalties = (
            _Mixed(rows, self.columns.spread(inverse, rows.shape), self.shift),
            inverse.T * penalties @ inverse,
        )
        return ClassObjective(mixed, 1 + np.arange(count), np.zeros(count), class_of, penalties, coupling)


@dataclass(frozen=True)
class _Errors:
    parameters: float
    kind: str | None = None
    clusters: tuple[int, ...] = ()
    matrix: np.ndarray | None = None
    """The covariance of the solver's coefficients."""

    @classmethod
    def of(
        cls, objective: ClassObjective, outcome: ClassOutcome, rows: SourceRows, options: Options, *, factorised: bool
    ) -> _Errors:
        """By the definitions of `Fitted`."""
        position, spec = outcome.end.position, rows.coding.design.spec
        if options.vcov is None and not (options.ridge and factorised):
            return cls(math.nan if options.ridge else position.size)
        information = outcome.end.information
        if information is None:
            information = objective.evaluate(position, with_information=True).information
        assert information is not None
        bread = np.triu(lapack.dpotri(objective.factor(information), overwrite_c=1)[0])
        bread += np.triu(bread, 1).T
        parameters = float(np.vdot(bread, information)) if options.ridge else position.size
        if options.vcov is None:
            return cls(parameters)
        present, nobs = [rows.coding.present[text] for text in spec.clusters], rows.tally.nobs
        kind = "HC0" if present and options.vcov == "classical" else options.vcov
        if kind == "classical":
            return cls(parameters, kind, (), bread @ information @ bread if options.ridge else bread)
        if present:
            meat = cluster_meat(objective, position, present)
        else:
            meat = robust_meat(objective, position, frequency=spec.frequency)
        scale = math.nan if nobs <= parameters else (nobs - bool(present)) / (nobs - parameters) if kind == "HC1" else 1
        return cls(parameters, kind, tuple(int(flags.sum()) for flags in present), scale * bread @ meat @ bread)


def _notes(basis: _Basis, outcome: ClassOutcome) -> tuple[str, ...]:
    """This warns of each but the unchecked rank."""
    notes = [UNCHECKED_RANK] if basis.rank is None and not basis.penalty else []
    if outcome.receding is not None:
        moves = np.abs(basis(outcome.receding)).max(axis=0) * basis.scales.reach
        moving = moves > LEAST_MOVE * moves.max()
        moving[0] &= not basis.columns.intercept or not moving[1:].any()
        notes.append(report_separation(basis.columns.take(moving)))
    elif not outcome.converged:
        notes.append(
            f"Newton's method did not converge in {count_of(len(outcome.history) - 1, 'step')}, "
            "so the coefficients are not the optimum. Raise max_iter, or add a ridge."
        )
        warn(notes[-1], ConvergenceWarning)
    elif basis.rank is not None and UNIT_ROUNDOFF * basis.rank.condition ** (1 if basis.mixing else 2) > SIX_DIGITS:
        notes.append(
            f"At a condition number of {basis.rank.condition:.1e}, fewer than six digits may be right. "
            "Leave a column out, or add a ridge."
        )
        warn(notes[-1], AccuracyWarning)
    return tuple(notes)
