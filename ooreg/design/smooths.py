"""The columns of `s()` and `te()`: the splines of Wood's "Generalized Additive Models" (2017).

Each variable's basis is rotated so that its penalty is diagonal, with the constant function first. The penalties of a
tensor product are then diagonal too, and centring a smooth is dropping the constant and subtracting the others' means.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooreg.design.pieces import MOST_PIECE_DEGREE, Pieces, pieces_of
from ooreg.design.smooth_terms import Basis
from ooreg.design.transforms import by_kernel

_P_SPLINE_MARGIN = 0.001
"""The share of the range by which a P-spline reaches beyond each end, as mgcv's does."""


@dataclass(frozen=True, eq=False)
class Margin:
    """The functions of one variable. Beyond the first and last break they go on as lines, or repeat if `cyclic`."""

    breaks: np.ndarray
    degree: int
    cyclic: bool
    mixture: np.ndarray
    """A row for each B-spline on the breaks, and a column for each function but the constant."""
    roughness: np.ndarray
    """The diagonal of the penalty, from the constant's on."""

    @functools.cached_property
    def _curves(self) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(_clamped(self.breaks, self.degree), np.array(self.mixture, order="C"), self.degree)

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        return self._curves(self.breaks[[0, -1]], 1)

    @functools.cached_property
    def _pieces(self) -> Pieces:
        return pieces_of(self._curves, natural=True)

    def apply(self, x: np.ndarray, *, compiled: bool = False) -> list[np.ndarray]:
        curves, lower, upper = self._curves, self.breaks[0], self.breaks[-1]
        if self.cyclic:
            x = lower + np.mod(x - lower, upper - lower)
        if compiled and self.degree <= MOST_PIECE_DEGREE:
            return by_kernel("splines", curves.c.shape[1], x, *self._pieces)
        inside = np.clip(x, lower, upper)
        values = curves(inside) + (x - inside)[:, None] * self._slopes[(x > upper).astype(int)]
        return list(np.ascontiguousarray(values.T))

    def slopes(self, x: np.ndarray) -> list[np.ndarray]:
        lower, upper = self.breaks[0], self.breaks[-1]
        inside = lower + np.mod(x - lower, upper - lower) if self.cyclic else np.clip(x, lower, upper)
        return list(self._curves(inside, 1).T)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Every product of one function from each margin, the last margin varying fastest."""

    margins: tuple[Margin, ...]
    means: np.ndarray | None = None
    """Of all the products but the constant, if the smooth is centred."""

    @property
    def suffixes(self) -> list[str]:
        count = math.prod(len(margin.roughness) for margin in self.margins) - (self.means is not None)
        return [f"[{index + 1}]" for index in range(count)]

    def suits(self, bases: Sequence[Basis]) -> bool:
        """Whether its arrays are as these settings make them. The kernel trusts their sizes."""
        for margin, basis in zip(self.margins, bases, strict=True):
            columns, splines = basis.size - margin.cyclic, len(margin.breaks) + margin.degree - 1
            arrays = (margin.breaks, margin.mixture, margin.roughness)
            if [own.shape for own in arrays] != [(len(margin.breaks),), (splines, columns - 1), (columns,)]:
                return False
            if any(own.dtype != np.float64 for own in arrays) or margin.degree != basis.degree:
                return False
            if len(margin.breaks) < 2 or not (np.diff(margin.breaks) > 0).all():
                return False
        return self.means is None or self.means.shape == (len(self.suffixes),)

    def penalties(self) -> np.ndarray:
        """For each margin, the diagonal of the penalty on roughness along it."""
        grids = np.meshgrid(*(margin.roughness for margin in self.margins), indexing="ij")
        return np.array([grid.ravel()[int(self.means is not None) :] for grid in grids])

    def apply(self, *variables: np.ndarray, compiled: bool = False) -> list[np.ndarray]:
        columns: list[np.ndarray] = []
        for margin, x in zip(self.margins, variables, strict=True):
            own = margin.apply(x, compiled=compiled)
            columns = own + [product for column in columns for product in (column, *(column * b for b in own))]
        if self.means is None:
            return [np.ones(len(variables[0])), *columns]
        for column, mean in zip(columns, self.means, strict=True):
            column -= mean
        return columns

    def slopes(self, *variables: np.ndarray, place: int = 0) -> list[Any]:
        """The columns' derivatives in one of the variables."""
        columns: list[Any] = [1.0]
        for number, (margin, x) in enumerate(zip(self.margins, variables, strict=True)):
            own = [0.0, *margin.slopes(x)] if number == place else [1.0, *margin.apply(x)]
            columns = [column * function for column in columns for function in own]
        return columns[int(self.means is not None) :]


def margin_for(basis: Basis, values: np.ndarray, *, in_product: bool) -> Margin:
    """`values` are the variable's distinct values, in order."""
    from scipy.interpolate import make_interp_spline

    breaks = _breaks(basis, values)
    unit = (breaks - breaks[0]) / (breaks[-1] - breaks[0])
    if basis.kind == "ps":
        # mgcv's tensor products penalise a P-spline's values at even points of the data's range.
        ends = np.array(basis.knots or values[[0, -1]])
        lower, upper = (ends - breaks[0]) / (breaks[-1] - breaks[0])
        functions, root, unpenalised = _p_splines(basis, np.linspace(lower, upper, basis.size) if in_product else None)
    else:
        functions, root, unpenalised = _cubics(basis, unit)
    rotation, roughness = _diagonalised(root, unpenalised)
    knots = _clamped(unit, basis.degree)
    points = np.lib.stride_tricks.sliding_window_view(knots[1:-1], basis.degree).mean(axis=1).clip(0, 1)
    mixture = make_interp_spline(points, functions(points) @ rotation[:, 1:], basis.degree, knots).c
    return Margin(breaks, basis.degree, basis.kind == "cc", np.ascontiguousarray(mixture), roughness)


def _breaks(basis: Basis, values: np.ndarray) -> np.ndarray:
    if basis.kind == "ps":
        lower, upper = basis.knots or values[[0, -1]]
        margin = _P_SPLINE_MARGIN * (upper - lower)
        return np.linspace(lower - margin, upper + margin, basis.size - basis.degree + 1)
    if len(basis.knots) == basis.size:
        return np.array(basis.knots)
    return np.quantile(np.union1d(values, basis.knots), np.linspace(0, 1, basis.size))


def _clamped(breaks: np.ndarray, degree: int) -> np.ndarray:
    return np.pad(breaks, degree, "edge")


Functions = Callable[[np.ndarray], np.ndarray]


def _cubics(basis: Basis, knots: np.ndarray) -> tuple[Functions, np.ndarray, np.ndarray]:
    """The splines that are 1 at one knot and 0 at the others; a root of the integral of f''^2; and its null space."""
    from scipy.interpolate import CubicSpline

    count, widths = len(knots), np.diff(knots)
    if basis.kind == "cc":
        functions = CubicSpline(knots, np.eye(count - 1)[np.arange(count) % (count - 1)], bc_type="periodic")
        unpenalised = np.ones((count - 1, 1))
    else:
        functions, unpenalised = CubicSpline(knots, np.eye(count), bc_type="natural"), np.vander(knots, 2, True)
    # The second derivative is linear between knots, so two Gauss points integrate its square exactly.
    points = knots[:-1] + widths * (1 + np.array([[-1], [1]]) / math.sqrt(3)) / 2
    return functions, np.vstack(functions(points, 2) * np.sqrt(widths / 2)[:, None]), unpenalised


def _p_splines(basis: Basis, points: np.ndarray | None) -> tuple[Functions, np.ndarray, np.ndarray]:
    """B-splines on even knots, the differences of their coefficients, and the polynomials that those leave alone.

    Given `points`, the basis is of the splines that are 1 at one of those and 0 at the others.
    """
    from scipy.interpolate import BSpline

    size, degree = basis.size, basis.degree
    knots = np.arange(-degree, size + 1) / (size - degree)
    unpenalised = np.vander(np.linspace(-1, 1, size), basis.order, True)
    at_points = np.eye(size) if points is None else BSpline(knots, np.eye(size), degree)(points)
    coef = np.linalg.inv(at_points)
    return BSpline(knots, coef, degree), np.diff(coef, basis.order, axis=0), at_points @ unpenalised


def _diagonalised(root: np.ndarray, unpenalised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal matrix, scaled so that its first column is ones, and the penalty on each of its columns.

    The null space is given, so its penalty is exactly zero, however large a multiple of it is taken.
    """
    size, free = unpenalised.shape
    rotation = np.linalg.qr(unpenalised, mode="complete")[0]
    _, values, vectors = np.linalg.svd(root @ rotation[:, free:], full_matrices=False)
    rotation[:, free:] = rotation[:, free:] @ vectors[::-1].T
    last_large = size - 1 - np.argmax(np.abs(rotation[::-1]) > np.abs(rotation).max(axis=0) / math.e, axis=0)
    signs = np.sign(rotation[last_large, np.arange(size)])  # LAPACK's own differ between builds.
    return rotation * signs * math.sqrt(size), np.append(np.zeros(free), (values[::-1] / values[0]) ** 2)
