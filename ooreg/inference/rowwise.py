"""Predictions and residuals for batches of rows. Every row gives one result: NaN where an input is missing."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import Block, Engine
from ooreg.blocks.products import quadratic_form
from ooreg.blocks.sieve import MISSING, UNKNOWN
from ooreg.design.decode import COMPILED_WORK
from ooreg.design.evaluate import Evaluator
from ooreg.design.row_reader import RowReader, Values
from ooreg.design.spec import PREDICTING, Role
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError, count_of, warn
from ooreg.families.family import GAUSSIAN
from ooreg.inference.record import Record
from ooreg.inference.statistics import critical_value
from ooreg.passes.predictor import Predictor
from ooreg.sources.base import Batch, Use

Outputs = dict[Any, np.ndarray]
UNSEEN = ("raise", "nan", "mean")
INESTIMABLE = "inestimable rows"
"""Beside the outputs, and with no value for each row: counts of the rows whose prediction is not estimable."""


def warn_of_inestimable(count: float) -> None:
    if count:
        warn(
            f"The prediction is not estimable in {count_of(int(count), 'row')}: the fit's own rows had no such "
            "combination of values, so it depends on which columns or absorbed levels were aliased."
        )


@dataclass(frozen=True)
class Request:
    outputs: tuple[str, ...]
    """Any of fit, lwr, upr and residual. With residual may come copies (the frequency weight, or 0 for a row of
    weight 0), observed (the response on the scale of the mean) and weight (the prior weight)."""
    link_scale: bool = False
    interval: str | None = None
    confidence: float = 0.95
    residual: str = "response"
    weighted: bool = False
    """Whether to read the weights and trials."""
    unseen_as_nan: bool = False
    keep: tuple[str, ...] = ()
    """Columns of the data to deliver beside the outputs."""
    unseen_as_mean: bool = False
    """Whether a new level of a random effect counts as zero."""


@dataclass(frozen=True)
class Scorer:
    record: Record
    request: Request

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def outputs(self) -> tuple[Any, ...]:
        """The names of its results."""
        return self.request.outputs

    @property
    def dtype(self) -> Any:
        return np.float64

    def as_arrow(self, values: np.ndarray, *, as_text: bool) -> pa.Array:
        """A result, for a file."""
        return pa.array(values)

    @property
    def _roles(self) -> frozenset[Role]:
        observed = {Role.RESPONSE, Role.TRIALS} if "residual" in self.request.outputs else set()
        return PREDICTING | observed | ({Role.WEIGHT} if self.request.weighted else set())

    def uses(self) -> dict[str, Use]:
        return self.record.design.settled_uses(self.record.design.spec.uses(self._roles))

    @functools.cached_property
    def _variance(self) -> tuple[np.ndarray, bool]:
        record = self.record
        assert record.covariance is not None
        return record.covariance.by_slot(record.coding.slots[record.estimate.kept], record.design.shape)

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Outputs]:
        design, work = self.record.design, 0.0
        reader = RowReader(design, self._roles, allow_infinite=True)
        for batch in batches:
            work += batch.rows * design.shape.row_values
            engine = Engine.COMPILED if work > COMPILED_WORK else Engine.PLAIN
            evaluator, values, keep = self.read(reader, batch, compiled=engine is Engine.COMPILED)
            outputs = {name: np.full(batch.rows, math.nan) for name in self.outputs}
            count = 0
            if keep.any():
                block = reader.block(values if keep.all() else values.take(keep), engine)
                with np.errstate(all="ignore"):
                    computed, count = self._compute(block), self._inestimable(block)
                for name in outputs:
                    outputs[name][keep] = computed[name]
                if not all(np.isfinite(computed[name]).all() for name in outputs):
                    odd = keep & ~np.isfinite(list(outputs.values())).all(axis=0)
                    reader.refuse_infinite(evaluator, values, odd)
            yield outputs | {INESTIMABLE: np.array([count])}

    def read(self, reader: RowReader, batch: Batch, *, compiled: bool) -> tuple[Evaluator, Values, np.ndarray]:
        """A batch's values, and which of its rows have a prediction."""
        evaluator, values = reader.evaluate(batch, compiled=compiled)
        gaps = reader.gaps(evaluator, values, compiled=compiled)
        keep = ~functools.reduce(np.logical_or, gaps.values(), np.zeros(batch.rows, bool))
        return evaluator, values, keep & ~self._unseen(evaluator, values)

    def _inestimable(self, block: Block) -> int:
        null = self.record.null_direction
        is_asked = null is not None and "fit" in self.request.outputs
        return int(np.count_nonzero(np.abs(null.times(block)) > 1)) if null and is_asked else 0

    def _left_out(self, values: Values) -> np.ndarray:
        """Rows of the absorbed levels that the fit saw, but left out as perfect or as singletons."""
        record, rows = self.record, np.zeros(values.rows, bool)
        if record.sample.n_perfect or record.sample.n_singletons:
            for text in record.design.spec.formula.absorbed:
                rows |= (values.codes[text] >= 0) & ~record.coding.present[text].take(values.codes[text], mode="clip")
        return rows

    def _lacks(self, text: str, values: Values) -> np.ndarray:
        """Rows with a level that the design knows, but that had no complete rows."""
        codes, present = values.codes[text], self.record.coding.present.get(text)
        if present is None or text == self.record.design.spec.formula.response:
            return np.zeros(values.rows, bool)
        return (codes >= 0) & ~present[codes.clip(0)]

    @functools.cached_property
    def _only_random(self) -> set[str]:
        """The factors of random effects that are not factors among the terms too."""
        design = self.record.design
        fixed = {text for text, variable in design.variables.items() if variable.levels is not None}
        return {factor for factor, _ in design.spec.formula.random} - fixed

    @functools.cached_property
    def _predictor(self) -> Predictor:
        """The code after a random effect's last level stands for a new one."""
        predictor = self.record.predictor
        if not self.request.unseen_as_mean:
            return predictor
        return replace(predictor, effects=tuple(np.append(values, 0.0) for values in predictor.effects))

    def _unseen_by(self, text: str) -> str:
        return "the fit"

    def _unseen(self, evaluator: Evaluator, values: Values) -> np.ndarray:
        """Rows with a level for which the fit had no rows. Such a row is an error unless it is incomplete anyway."""
        record, left_out = self.record, self._left_out(values)
        unseen = left_out.copy()
        for text, codes in values.codes.items():
            new, is_random = (codes == UNKNOWN) | self._lacks(text, values), text in self._only_random
            if is_random and self.request.unseen_as_mean:
                values.codes[text] = np.where(new, len(record.design.levels[text]), codes)
                continue
            if new.any() and not self.request.unseen_as_nan:
                numbers = [np.isnan(columns[0]) for columns in values.numbers.values()]
                incomplete = np.logical_or.reduce([*numbers, *(other == MISSING for other in values.codes.values())])
                if "residual" in self.request.outputs and (weights := record.design.spec.weights) in values.numbers:
                    incomplete |= values.numbers[weights][0] == 0  # The fit left such a row out too.
                incomplete |= left_out
                if (new & ~incomplete).any():
                    node = parse_expression(text)
                    value = evaluator.label_at(node, int(np.argmax(new & ~incomplete)))
                    raise DataError(
                        f"{node.label!r} has the level {value!r} in {evaluator.batch.origin}, "
                        f"which {self._unseen_by(text)} has not seen. "
                        "Pass unseen='nan' to get NaN for such rows"
                        + (", or unseen='mean' to predict them at the population's mean." if is_random else ".")
                    )
            unseen |= new
        return unseen

    def _linear(self, block: Block) -> tuple[np.ndarray, np.ndarray | None]:
        """The linear predictor, and how far any interval reaches from it."""
        record, request, predictor = self.record, self.request, self._predictor
        if request.interval is None:
            return predictor(block), None
        matrix, is_root = self._variance
        variance = quadratic_form(block, matrix, predictor.shift, is_root=is_root)
        if request.interval == "prediction":
            variance += record.dispersion / (1.0 if block.weights is None else block.weights)
        return predictor(block), critical_value(request.confidence, record.test_df) * np.sqrt(variance)

    def _compute(self, block: Block) -> Outputs:
        record, request, (eta, reach) = self.record, self.request, self._linear(block)
        family = record.family or GAUSSIAN
        scaled = (lambda values: values) if request.link_scale else family.link.mean
        outputs = {"fit": scaled(eta)}
        if reach is not None:
            ends = scaled(eta - reach), scaled(eta + reach)
            outputs.update(lwr=np.minimum(*ends), upr=np.maximum(*ends))
        if "residual" in request.outputs:
            family.check(block.y, block.trials)
            y, weights = family.observed(block.y, block.weights, block.trials)
            outputs.update(observed=y, weight=np.ones(block.rows) if weights is None else weights)
            copies = np.ones(block.rows) if weights is None else weights > 0
            if record.design.spec.frequency and block.weights is not None:
                copies, weights = block.weights * copies, block.trials
            outputs.update(residual=self._residuals(eta, y, 1.0 if weights is None else weights), copies=copies)
        return outputs

    def _residuals(self, eta: np.ndarray, y: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        family, kind = self.record.family or GAUSSIAN, self.request.residual
        gaps = y - family.link.mean(eta)
        if kind == "response":
            return gaps
        unit, score, information = family.unit_terms(eta, y)
        if kind == "working":
            return score / information
        return np.sign(gaps) * np.sqrt(
            weights * (np.maximum(unit, 0) if kind == "deviance" or family.is_normal else score**2 / information)
        )
