"""`scale`, `center`, `poly`, `bs`, `ns` and `cut`: what each learns from the whole data, and R's numbers from that."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import aligned
from ooreg.blocks.exact import Exact
from ooreg.design.bins import Bins, equal_breaks, interval_labels
from ooreg.design.constants import constant, flag, listed
from ooreg.design.functions import MOST_DEGREE, MOST_SPLINE_COLUMNS, arguments_of, function_name, operands
from ooreg.design.levels import label_of
from ooreg.design.pieces import MOST_PIECE_DEGREE, Pieces, pieces_of
from ooreg.design.quantiles import USUAL_CAPACITY, Brackets, Quantiles, capacity_within
from ooreg.design.summaries import Recurrence
from ooreg.design.syntax import Node
from ooreg.errors import DataError, FormulaError, count_of

_SPARE_ROWS = 8
_MOST_INTERVALS, _MOST_LABEL_DIGITS = 100_000, 17
_QUARTILES = [0.0, 0.25, 0.5, 0.75, 1.0]
_SURVEY_STATES = 16
"""About as many as are held at once: one for each thread, and for each level of the tree that merges them."""


@dataclass(frozen=True)
class Scaling:
    centre: float
    scale: float
    summary: Recurrence | None = None
    """What it was learned from, so that more rows can be added."""

    @property
    def suffixes(self) -> list[str]:
        return [""]

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        return [(x - self.centre) / self.scale]

    def slopes(self, x: np.ndarray) -> list[Any]:
        return [1 / self.scale]


@dataclass(frozen=True)
class RawPolynomial:
    degree: int

    @property
    def suffixes(self) -> list[str]:
        return [f"[{index}]" for index in range(self.degree)]  # formulaic counts raw powers from 0.

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        return powers(x, self.degree, compiled=compiled)

    def slopes(self, x: np.ndarray) -> list[Any]:
        return [1.0, *(degree * lower for degree, lower in enumerate(powers(x, self.degree - 1), 2))]


def by_kernel(name: str, columns: int, x: np.ndarray, *settings: Any) -> list[np.ndarray]:
    from ooreg.design import basis_kernels

    # Columns that lie a power of two apart would push each other out of the cache.
    out = aligned(columns, (len(x) + -len(x) % _SPARE_ROWS) | _SPARE_ROWS, np.empty)
    getattr(basis_kernels, name)(_read_only(np.ascontiguousarray(x, float)), *settings, out)
    return list(out[:, : len(x)])


def _read_only(values: np.ndarray) -> np.ndarray:
    """Arrow's arrays are, and a kernel would be compiled anew for any other."""
    values = values.view()
    values.flags.writeable = False
    return values


def powers(x: np.ndarray, degree: int, *, compiled: bool = False) -> list[np.ndarray]:
    """x to x**degree, correctly rounded. NumPy's `power` is not, and its last bit differs between processors."""
    if compiled and degree > 2:
        return by_kernel("powers", degree, x)
    result, running = [x, x * x][:degree], Exact.of(x).times(x) if degree > 2 else None
    while running is not None and len(result) < degree:
        running = running.times(x)
        result.append(np.where(np.isnan(running.high), result[-1] * x, running.high))
    return result


@dataclass(frozen=True)
class Polynomial:
    """Polynomials that are orthonormal over the fitted column."""

    summary: Recurrence

    @property
    def suffixes(self) -> list[str]:
        return [f"[{index + 1}]" for index in range(len(self.summary.beside))]

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        summary = self.summary
        if not compiled:
            return self.about_origin(x - summary.origin)
        recurrence = 1 / math.sqrt(summary.weight), _read_only(summary.diagonal), _read_only(summary.beside)
        return by_kernel("polynomials", len(summary.beside), x, float(summary.origin), *recurrence)

    def about_origin(self, x: np.ndarray) -> list[np.ndarray]:
        summary = self.summary
        columns: list[Any] = [0.0, 1 / math.sqrt(summary.weight)]
        for alpha, beta, previous in zip(summary.diagonal, summary.beside, (0.0, *summary.beside), strict=False):
            columns.append(((x - alpha) * columns[-1] - previous * columns[-2]) / beta)
        return columns[2:]

    def slopes(self, x: np.ndarray) -> list[Any]:
        summary, x = self.summary, x - self.summary.origin
        values: list[Any] = [1 / math.sqrt(summary.weight), *self.about_origin(x)]
        slopes: list[Any] = [0.0, 0.0]
        steps = zip(values, summary.diagonal, summary.beside, (0.0, *summary.beside), strict=False)
        for value, alpha, beta, previous in steps:
            slopes.append((value + (x - alpha) * slopes[-1] - previous * slopes[-2]) / beta)
        return slopes[2:]


@dataclass(frozen=True)
class Spline:
    """B-splines, continued beyond the boundary as polynomials; or natural cubic splines, continued as lines."""

    inner: tuple[float, ...]
    lower: float
    upper: float
    degree: int
    intercept: bool
    natural: bool

    @property
    def suffixes(self) -> list[str]:
        count = len(self.inner) + self.degree + self.intercept - 2 * self.natural
        return [f"[{index + (self.natural or not self.intercept)}]" for index in range(count)]

    @functools.cached_property
    def _curves(self) -> Any:
        from scipy.interpolate import BSpline

        knots = np.array([*[self.lower] * (self.degree + 1), *self.inner, *[self.upper] * (self.degree + 1)])
        mixture = np.eye(len(knots) - self.degree - 1)[:, int(not self.intercept) :]
        if self.natural:
            # The combinations without curvature at the boundary, in the Householder basis that R reports.
            curvature = BSpline(knots, mixture, 3)([self.lower, self.upper], 2) + 0.0
            mixture = mixture @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return BSpline(knots, mixture, self.degree)

    @functools.cached_property
    def _pieces(self) -> Pieces:
        return pieces_of(self._curves, natural=self.natural)

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        if compiled and self.degree <= MOST_PIECE_DEGREE:
            return by_kernel("splines", self._curves.c.shape[1], x, *self._pieces)
        inside = np.clip(x, self.lower, self.upper) if self.natural else x
        values = self._curves(inside)
        beyond = np.abs(x - inside) > 0
        if beyond.any():
            values[beyond] += (x - inside)[beyond, None] * self._curves(inside[beyond], 1)
        return list(np.ascontiguousarray(values.T))

    def slopes(self, x: np.ndarray) -> list[np.ndarray]:
        """At a knot where they jump, the mean of both sides."""
        values = self._curves(np.clip(x, self.lower, self.upper) if self.natural else x, 1)
        if (at_knot := np.isin(x, self.inner)).any():
            values[at_knot] = (values[at_knot] + self._curves(np.nextafter(x[at_knot], -np.inf), 1)) / 2
        return list(values.T)


Transform = Scaling | RawPolynomial | Polynomial | Spline | Bins


@dataclass(frozen=True)
class Learner:
    """A summary that a transform needs filled (None if its arguments say all), and the step to its state."""

    summary: Recurrence | Quantiles | Brackets | None
    finish: Callable[[Any], Transform]
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """Only values in this range go into the summary."""
    by_range: bool = False
    """Whether it needs only the least and greatest value."""
    probabilities: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Those of the quantiles that it needs."""

    def again(self, filled: Recurrence | Quantiles | Brackets) -> Learner | None:
        """The learner for another pass, if the `filled` summary is not enough."""
        narrower = None if isinstance(filled, Recurrence) else filled.narrowed(self.probabilities)
        return None if narrower is None else replace(self, summary=narrower)


def learner_for(node: Node, memory: int | None = None) -> Learner:
    """`memory` bounds what its summaries hold together."""
    name, arguments = function_name(node), arguments_of(node)
    if name == "cut":
        return _cut_learner(node, arguments, memory)
    settings = {key: constant(value) for key, value in arguments.items() if key != "x"}
    if name in ("bs", "ns"):
        return _spline_learner(node, settings, memory)
    if name == "poly":
        degree = _whole(node, "degree", settings.get("degree", 1), 1, MOST_DEGREE)
        if flag(node, arguments, "raw"):
            return Learner(None, lambda _: RawPolynomial(degree))
        return Learner(Recurrence(degree + 1), lambda summary: _polynomial(node, summary, degree))
    centre, scale = settings.get("center", True), settings.get("scale", name == "scale")
    if (
        not isinstance(centre, int | float)
        or not isinstance(scale, int | float)
        or (scale is not False and not scale > 0)
    ):
        raise FormulaError(f"In {node.text}, center and scale must be True, False or numbers, and the scale positive.")
    summary = Recurrence(2) if centre is True or scale is True else None
    return Learner(summary, lambda summary: _scaling(node, summary, centre, scale))


def _whole(node: Node, name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0 or not least <= value <= most:
        raise FormulaError(f"In {node.text}, {name} must be a whole number from {least} to the limit of {most:,}.")
    return int(value)


def _numbers(node: Node, name: str, value: Any) -> list[float]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(item, int | float) and not math.isnan(item) for item in values):
        raise FormulaError(f"In {node.text}, {name} must be numbers.")
    return sorted(map(float, values))


def _scaling(node: Node, summary: Recurrence, centre: float, scale: float) -> Scaling:
    if centre is True or scale is True:
        mean = summary.origin + summary.diagonal[0]
        centre = mean if centre is True else centre
    if scale is True:
        spread = math.hypot(summary.beside[0] if len(summary.beside) else 0.0, mean - centre)
        scale = spread * math.sqrt(summary.weight / max(1.0, summary.weight - 1))
        if scale == 0:
            raise DataError(f"{node.text} cannot be scaled: all its values are the same.")
    return Scaling(float(centre), float(scale or 1), summary)


def _polynomial(node: Node, summary: Recurrence, degree: int) -> Polynomial:
    if len(summary.beside) < degree:
        raise DataError(f"{node.text} needs more distinct values than its degree, but has {len(summary.diagonal)}.")
    return Polynomial(summary)


def _spline_learner(node: Node, settings: dict[str, Any], memory: int | None) -> Learner:
    natural = function_name(node) == "ns"
    degree = _whole(node, "degree", settings.get("degree", 3), 1, MOST_DEGREE)
    intercept = flag(node, arguments_of(node), "intercept")
    least = degree + intercept - 2 * natural
    given = _numbers(node, "knots", settings["knots"]) if "knots" in settings else None
    count = _whole(node, "df", settings.get("df", least + len(given or ())), least, MOST_SPLINE_COLUMNS) - least
    if given is not None and count != len(given):
        raise FormulaError(f"In {node.text}, df does not agree with the knots. Give one of them.")
    ends = [settings.get("lower_bound", -math.inf), settings.get("upper_bound", math.inf)]
    bounds = _numbers(node, "the boundary knots", settings.get("Boundary.knots", ends))
    if len(bounds) != 2:
        raise FormulaError(f"In {node.text}, Boundary.knots must be two numbers.")

    probabilities = np.arange(1, count + 1) / (count + 1) if given is None else np.empty(0)

    def finish(summary: Quantiles | Brackets) -> Spline:
        lower = bounds[0] if math.isfinite(bounds[0]) else summary.least
        upper = bounds[1] if math.isfinite(bounds[1]) else summary.most
        inner = given or (summary.at(probabilities).tolist() if count else [])
        if not lower < min(inner, default=upper) or not max(inner, default=lower) < upper:
            raise DataError(
                f"The knots of {node.text}, {inner}, must lie strictly between the boundary knots {lower} and {upper}. "
                "If the column has many equal values, lower df or give knots=."
            )
        return Spline(tuple(inner), lower, upper, degree, intercept, natural)

    by_range = not len(probabilities)
    summary = None if by_range and all(map(math.isfinite, bounds)) else _quantiles(memory)
    return Learner(summary, finish, (bounds[0], bounds[1]), by_range, probabilities)


def _quantiles(memory: int | None) -> Quantiles:
    capacity = USUAL_CAPACITY if memory is None else capacity_within(memory // _SURVEY_STATES, USUAL_CAPACITY)
    return Quantiles(capacity=capacity)


def _cut_learner(node: Node, arguments: dict[str, Node], memory: int | None) -> Learner:
    right, closed = flag(node, arguments, "right", True), flag(node, arguments, "include.lowest")
    digits = constant(arguments["dig.lab"]) if "dig.lab" in arguments else 3
    digits = _whole(node, "dig.lab", digits, 1, _MOST_LABEL_DIGITS)
    given = listed(arguments["labels"]) if "labels" in arguments else [False]

    def bins(breaks: list[float]) -> Bins:
        if len(set(breaks)) < max(len(breaks), 2):
            raise DataError(f"The breaks of {node.label} must be two or more different numbers, but are {breaks}.")
        is_default = len(given) == 1 and given[0] is False
        labels = interval_labels(breaks, digits, right=right, closed=closed) if is_default else given
        if len(labels) != len(breaks) - 1:
            found, needed = count_of(len(labels), "label"), count_of(len(breaks) - 1, "interval")
            raise FormulaError(f"{node.label} has {found} for {needed}.")
        return Bins(tuple(breaks), right, closed, tuple(map(label_of, labels)))

    if function_name(arguments["breaks"]) == "quantile":
        wanted = _probabilities(node, arguments["breaks"])
        inner = np.array([value for value in wanted if 0 < value < 1])

        def at_quantiles(summary: Quantiles | Brackets) -> Bins:
            found = summary.at(inner).tolist() if len(inner) else []
            return bins([summary.least] * wanted.count(0) + found + [summary.most] * wanted.count(1))

        return Learner(_quantiles(memory), at_quantiles, by_range=not len(inner), probabilities=inner)
    if any(isinstance(value, str) for value in listed(arguments["breaks"])):
        raise FormulaError(f"In {node.label}, breaks must be numbers. For periods, write C(year(t)) or C(month(t)).")
    if len(breaks := _numbers(node, "breaks", constant(arguments["breaks"]))) != 1:
        return Learner(None, lambda _: bins(breaks))
    count = _whole(node, "a number of breaks", breaks[0], 2, _MOST_INTERVALS)
    return Learner(_quantiles(memory), lambda seen: bins(equal_breaks(seen.least, seen.most, count)), by_range=True)


def _probabilities(node: Node, call: Node) -> list[float]:
    """Of `quantile(x, probs)` as the breaks of `cut(x, ...)`."""
    given = [*call.arguments, *(value for key, value in call.keywords if key != "na.rm")]
    is_plain = len(given) in (1, 2) and {key for key, _ in call.keywords} <= {"probs", "na.rm"}
    if is_plain and given[0].text == operands(node)[0].text:
        wanted = _numbers(node, "probs", constant(given[1])) if len(given) == 2 else _QUARTILES
        if all(0 <= value <= 1 for value in wanted):
            return wanted
    raise FormulaError(f"In {node.label}, the breaks must be quantiles of what is cut, as in quantile(x, 0:4 / 4).")


def product_degrees(node: Node) -> list[tuple[int, ...]]:
    """For `poly` of several columns: the degree of each in every column of the result. The first varies fastest."""
    given = arguments_of(node).get("degree")
    most = _whole(node, "degree", 1 if given is None else constant(given), 1, MOST_DEGREE)
    if math.comb(most + len(operands(node)), most) > MOST_SPLINE_COLUMNS:
        raise FormulaError(f"{node.label} has more columns than the limit of {MOST_SPLINE_COLUMNS:,}.")
    rows: list[tuple[int, ...]] = [()]
    for _ in operands(node):
        rows = [(*row, degree) for degree in range(most + 1) for row in rows if sum(row) + degree <= most]
    return rows[1:]
