"""What a multinomial fit knows, its robust covariances, and its predictions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.block import Block
from ooreg.design.coding import Coding
from ooreg.design.levels import label_of
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError
from ooreg.families.family import GAUSSIAN
from ooreg.inference.covariance import Covariance
from ooreg.inference.many import Estimates, estimates_of
from ooreg.inference.numbers import number
from ooreg.inference.record import Record, Sample
from ooreg.inference.reported import Aliases
from ooreg.inference.rowwise import Outputs, Scorer
from ooreg.inference.sandwich import check_cluster_budget
from ooreg.optimize.multinomial import ClassObjective
from ooreg.optimize.solution import Estimate
from ooreg.passes.gram import GramPass
from ooreg.passes.groups import group_places
from ooreg.passes.multinomial import ClassPredictor, ClassScoresPass, class_pairs
from ooreg.passes.predictor import Predictor
from ooreg.passes.scores import ClusterPass, SandwichBasis
from ooreg.sources.base import Batch
from ooreg.sources.values import EXACT_IN_FLOAT

_LEAST_MEMORY = 1 << 20


@dataclass(frozen=True)
class MultinomialRecord:
    """It follows the protocol `Many`, with a fit for each class but the baseline."""

    coding: Coding
    sample: Sample
    classes: np.ndarray
    """The response's codes that have rows, the baseline first."""
    coefs: tuple[Estimate, ...]
    deviance: float
    null_deviance: float
    parameters: float
    ridge: float
    solver: str
    converged: bool
    history: np.ndarray
    notes: tuple[str, ...]
    null_direction: Predictor | None
    aliases: Aliases | None
    vcov: str | None
    clusters: tuple[int, ...]
    root: np.ndarray | None
    meat: np.ndarray | None
    """The covariance of classes k and l is `root @ meat[k, :, l] @ root.T`, for the shifted columns."""

    def __len__(self) -> int:
        return len(self.coefs)

    @property
    def response(self) -> str:
        return parse_expression(self.coding.design.spec.formula.response).label

    @property
    def labels(self) -> pa.Array:
        design = self.coding.design
        return design.levels[design.spec.formula.response].values.take(self.classes)

    def keys(self) -> dict[str, pa.Array]:
        return {self.response: self.labels[1:]}

    def failures(self) -> tuple[dict[str, pa.Array], list[str]]:
        return {self.response: self.labels[:0]}, []

    def find(self, key: Any) -> int:
        return {label: position for position, label in enumerate(self.labels[1:].to_pylist())}[key]

    def _centres(self) -> np.ndarray:
        first = self.coefs[0]
        return self.coding.columns.centres(first.shift, self.coding.design.shape)[first.kept]

    def record(self, position: int) -> Record:
        """One class's log-odds against the baseline: only its coefficients and their covariance are meaningful."""
        covariance = None
        if self.root is not None and self.meat is not None:
            covariance = Covariance(self.root, self.meat[position, :, position], 1.0, self._centres())
        return Record(
            self.coding,
            self.coefs[position],
            self.sample,
            self.solver,
            ridge=self.ridge,
            vcov=self.vcov,
            covariance=covariance,
            test_df=math.inf,
            null_direction=self.null_direction,
            aliases=self.aliases,
        )

    def estimates(self, *, with_errors: bool) -> Iterator[Estimates]:
        yield estimates_of(list(map(self.record, range(len(self)))), with_errors=with_errors)

    def covariance(self) -> np.ndarray:
        """Of the kept columns as they are reported, class after class."""
        reported = self.record(0).reported.covariance
        assert reported is not None and self.meat is not None
        root = reported.plain_root()
        size = len(self) * len(root)
        matrix = np.einsum("ai,kilj,bj->kalb", root, self.meat, root, optimize=True).reshape(size, size)
        return (matrix + matrix.T) / 2

    @property
    def loglik(self) -> float:
        return -self.deviance / 2

    def criterion(self, penalty: float) -> float:
        return self.deviance + penalty * self.parameters

    def scalars(self) -> dict[str, np.ndarray]:
        """They belong to the whole fit, and none to a class."""
        return {}

    def closing(self) -> list[str]:
        return [
            f"Log-odds against {self.response} = {label_of(self.labels[0].as_py())}, for {len(self) + 1:,} classes",
            f"    Null deviance: {number(self.null_deviance, 7)}",
            f"Residual deviance: {number(self.deviance, 7)}",
            f"AIC: {number(self.criterion(2), 7)}",
            f"Number of iterations: {len(self.history)}",
            f"Observations: {self.sample.nobs:,}",
        ]

    def remarks(self) -> list[str]:
        is_biased = bool(self.ridge) and self.meat is not None
        return ["Standard errors and tests take no account of the ridge's bias."] * is_biased + list(self.notes)

    def predictor(self) -> ClassPredictor:
        slots, shape = self.coding.slots, self.coding.design.shape
        coef = np.array([own.predictor(slots, shape).coef for own in self.coefs])
        return ClassPredictor(coef, self.coefs[0].shift, self.classes)


def robust_meat(objective: ClassObjective, position: np.ndarray, *, frequency: bool) -> np.ndarray:
    """The sum of the rows' squared scores, for the flattened position."""
    gram = GramPass(objective.rows.shape, shift=np.append(objective.shift, 0.0))
    state = objective.rows.run(ClassScoresPass(objective.predictor(position), gram, frequency))
    meat = np.zeros(position.shape * 2)
    for first, second in class_pairs(len(position), with_self=True):
        meat[first, :, second] = meat[second, :, first] = state.parts.pop(0).symmetric(objective.slots)
    return meat.reshape(position.size, position.size)


def cluster_meat(objective: ClassObjective, position: np.ndarray, present: list[np.ndarray]) -> np.ndarray:
    """As `sandwich.cluster_meat` has it."""
    rows, counts, sizes = objective.rows, [int(flags.sum()) for flags in present], tuple(map(len, present))
    if min(counts) < 2:
        raise DataError("Clustered standard errors need at least two clusters.")
    check_cluster_budget(rows.shape, tuple(size * len(position) for size in sizes), rows.memory)
    # A linear model whose predictor is zero has its response as its score.
    basis = SandwichBasis(GAUSSIAN, Predictor(np.zeros(rows.shape.slots), objective.shift), rows.shape, None)
    step = ClusterPass(basis, sizes, max(rows.memory // len(position), _LEAST_MEMORY))
    states = rows.run(ClassScoresPass(objective.predictor(position), step)).parts
    parts = [([own.single[index] for own in states], count, 1) for index, count in enumerate(counts)]
    if len(sizes) == 2:
        pairs = [own.pairs() for own in states]
        parts.append((pairs, len(pairs[0]), -1))
    meat, places = np.zeros((position.size, position.size)), group_places(objective.slots, rows.shape.dense)
    for by_class, count, sign in parts:
        sums = np.hstack([own[:, places] for own in by_class])
        meat += sign * count / (count - 1) * (sums.T @ sums)
    return meat


@dataclass(frozen=True)
class ClassScorer(Scorer):
    """Its record is the first class's."""

    predictor: ClassPredictor
    labels: pa.Array
    chooses: bool
    """Whether it gives the likeliest class."""

    @property
    def outputs(self) -> tuple[Any, ...]:
        return ("class",) if self.chooses else tuple(self.labels.to_pylist())

    def as_arrow(self, values: np.ndarray, *, as_text: bool) -> pa.Array:
        """In a text file a missing class is NA, as a reader would skip an empty line."""
        if not self.chooses:
            return pa.array(values)
        classes = pa.array(values, self.labels.type if values.dtype == object else None, from_pandas=True)
        classes = classes.cast(self.labels.type)
        return classes.cast(pa.string()).fill_null("NA") if as_text else classes

    @property
    def _are_numbers(self) -> bool:
        return all(isinstance(own, int | float) and abs(own) < EXACT_IN_FLOAT for own in self.labels.to_pylist())

    @property
    def dtype(self) -> Any:
        """Classes that are numbers stay doubles, like any prediction, if none is rounded by that."""
        return object if self.chooses and not self._are_numbers else np.float64

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Outputs]:
        labels = np.array([*self.labels.to_pylist(), None], self.dtype) if self.chooses else None
        for outputs in super().__call__(batches):
            if labels is not None:
                outputs["class"] = labels[np.nan_to_num(outputs["class"], nan=-1).astype(np.intp)]
            yield outputs

    def _compute(self, block: Block) -> Outputs:
        eta = self.predictor.linear(block)
        if self.chooses:
            return {"class": np.where(np.isfinite(eta).all(axis=0), eta.argmax(axis=0), math.nan)}
        if not self.request.link_scale:
            eta = np.exp(eta - eta.max(axis=0))
            eta /= eta.sum(axis=0)
        return dict(zip(self.outputs, eta, strict=True))
