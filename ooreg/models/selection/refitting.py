"""Sub-models of a GLM, fitted on the fit's own rows. Each is solved as `glm` solves it, and they share their passes."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ooreg.blocks.columns import Columns
from ooreg.design.coding import Coding
from ooreg.design.design import Design
from ooreg.engine.dataset import Dataset, open_dataset
from ooreg.engine.inputs import own_rows
from ooreg.errors import BudgetError, ConvergenceWarning, DataError, OptionError, silenced, warn
from ooreg.families.family import Family
from ooreg.inference import statistics
from ooreg.inference.assembly import Fitted
from ooreg.inference.record import Record, Trace
from ooreg.linalg.penalty import NO_PENALTY
from ooreg.models.glm import solve_glm
from ooreg.models.limits import direct_bytes, most_direct_slots
from ooreg.optimize.first_step import Setting
from ooreg.optimize.lockstep import in_lockstep
from ooreg.options import Options, format_bytes
from ooreg.passes.base import Derived, Pass, Rows, S
from ooreg.passes.likelihood import GradientPass
from ooreg.passes.narrowed import NarrowedPass

_MOST_AT_ONCE, _MATRICES_EACH = 16, 16
_CANDIDATE_TOL = 1e-6
"""A candidate is wanted for its deviance, whose error is of second order in that of its coefficients."""
_SAME_DEVIANCE = 1e-6


class Candidate(NamedTuple):
    rank: int
    deviance: float
    dispersion: float
    aic: float
    """R's `extractAIC`, which does not count theta."""
    family: Family
    converged: bool

    @classmethod
    def of(cls, record: Record) -> Candidate:
        assert record.family is not None
        aic = statistics.criterion(record, 2) - 2 * record.family.estimated
        return cls(int(record.parameters), record.deviance, record.dispersion, aic, record.family, record.converged)


class _SubRows(Derived):
    """The rows of `whole`, with the columns of a sub-model."""

    def __init__(self, source: Rows, whole: Design, coding: Coding, samples: Callable[..., Any] | None) -> None:
        """A sample has no `samples` of its own, and only the levels that it happens to hold."""
        super().__init__(source)
        self.shape, self._whole, self._coding, self._samples = coding.design.shape, whole, coding, samples
        before, dense, sparse = {term.term: term for term in whole.terms}, list[int](), list[int]()
        for term in coding.design.terms:
            if (old := before.get(term.term)) is None or (old.size, old.cells) != (term.size, term.cells):
                raise DataError("The fit is damaged: its terms are not those of the fit that it was chosen from.")
            (sparse if term.factors else dense).extend(range(old.start, old.start + old.size, old.cells))
        self._kept = None if whole.matrix is not None else (tuple(dense), tuple(sparse))

    def run(self, step: Pass[S]) -> S:
        return self.source.run(step if self._kept is None else NarrowedPass(step, *self._kept))

    def columns(self) -> Columns:
        if self._samples is not None or self._coding.selected is not None:
            return self._coding.columns
        sample: Any = self.source
        return Coding(self._coding.design, sample.tally.present).columns

    def sample(self, *, glance: bool = False) -> Rows | None:
        if self._samples is None or (sample := self._samples(glance=glance)) is None:
            return None
        return _SubRows(sample, self._whole, self._coding, None)


class Refitter:
    def __init__(self, record: Record, data: Dataset, options: Options) -> None:
        self._record, self._data, self._options = record, data, options
        size = direct_bytes(data.design.shape)
        self._width = max(1, min(_MOST_AT_ONCE, options.memory // (_MATRICES_EACH * size)))
        self._rows = data.rows(self._width * size, keep=True)
        self._samples = functools.cache(self._rows.sample)
        self._check_rows()

    def _sub_rows(self, rows: Rows, coding: Coding) -> Rows:
        return _SubRows(rows, self._data.design, coding, self._samples)

    def _check_rows(self) -> None:
        record = self._record
        assert record.family is not None
        with silenced():
            state = self._sub_rows(self._rows, record.coding).run(GradientPass(record.family, record.predictor))
        deviance, nobs = state.totals["deviance"], round(self._rows.tally.nobs)
        is_close = math.isclose(deviance, record.deviance, rel_tol=_SAME_DEVIANCE, abs_tol=_SAME_DEVIANCE)
        if nobs != record.sample.nobs or not is_close:
            raise DataError(
                f"This is not the data of the fit, which had {record.sample.nobs:,} rows and a deviance of "
                f"{record.deviance:.7g}: here its coefficients give {deviance:.7g} on {nobs:,}. Pass the same data, "
                "with any arrays that were given for subset, weights or the like."
            )

    def _fitted(self, rows: Rows, coding: Coding, family: Family, tol: float | None) -> Fitted:
        setting = Setting(family, NO_PENALTY, "auto", coding.design.spec.frequency, True)
        solution = solve_glm(self._sub_rows(rows, coding), setting, replace(self._options, tol=tol))
        return Fitted(coding, solution, self._record.sample, solution.family or family, NO_PENALTY)

    def _candidate(self, coding: Coding, family: Family, rows: Rows) -> Candidate:
        with silenced():
            fitted = self._fitted(rows, coding, family, None if rows.is_small else _CANDIDATE_TOL)
        return Candidate.of(fitted.record(fitted.errors(None, None), 0))

    def candidates(self, codings: Sequence[Coding], family: Family) -> list[Candidate]:
        jobs = [functools.partial(self._candidate, coding, family) for coding in codings]
        found = in_lockstep(self._rows, jobs, self._width)
        # Where the fit itself is separated, so are most of its sub-models, and their deviances are those of the limit.
        if self._record.converged and not all(candidate.converged for candidate in found):
            warn("Some sub-models did not converge, so their deviances may be too large.", ConvergenceWarning)
        return found

    def record(self, coding: Coding, family: Family, trace: Trace) -> Record:
        """The whole fit of one sub-model, with the kind of standard errors that the fit has."""
        fitted = self._fitted(self._rows, coding, family, None)
        errors = fitted.errors(self._record.vcov, self._sub_rows(self._rows, coding))
        # Without missing values, the sub-model's own columns give the same rows.
        origin = self._data.design if self._record.sample.n_dropped and coding.design.matrix is None else None
        return replace(fitted.record(errors, self._data.passes, trace=trace), origin=origin)


@contextlib.contextmanager
def refitting(
    record: Record, action: str, data: Any, vectors: Mapping[str, Any], options: Options
) -> Iterator[Refitter]:
    design = record.origin or record.design
    if data is None:
        raise OptionError(f"{action} refits a GLM, so it needs the data: pass data=.")
    if record.ridge or record.effects is not None or record.tuning is not None:
        raise OptionError(f"{action} does not go with a ridge, smooths, or absorbed or random effects. Use wald_test.")
    if design.shape.slots > most_direct_slots(options):
        raise BudgetError(
            f"{action} factorises {design.shape.slots:,} columns, too many for memory={format_bytes(options.memory)!r}."
        )
    if record.distrusts_classical:
        warn(f"{action} compares likelihoods, which takes no account of robust errors. For those, use wald_test.")
    table, subset = own_rows(design, set(design.spec.uses()), data, vectors, options)
    spec = replace(design.spec, subset=subset)
    with open_dataset(table, spec, options, again=True, family=record.family, earlier=design, learns=False) as opened:
        yield Refitter(record, opened, options)
