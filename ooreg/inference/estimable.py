"""Which predictions a fit with aliased columns can make: those of rows that keep the dependencies among its own."""

from __future__ import annotations

import math

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.linalg.factorisation import ROUNDING, Factorisation
from ooreg.linalg.stacks import Triangles
from ooreg.optimize.within import Absorbed
from ooreg.passes.predictor import Predictor

_TOLERANCE = 1e-6
"""Of the terms in a dependency, as in R."""
_ABSORBED_TOLERANCE = 1e-5
"""Wider, since the effects come from an iterative solver."""
_EMPTY_SCALE = 1e-100


def null_direction(
    factorisation: Factorisation | None, target: tuple[np.ndarray, Shape] | None = None
) -> Predictor | None:
    """A predictor that is below 1 in size where a row is estimable: a random sum of the dependencies, each scaled.

    `target` gives the columns' slots and shape in the fit's design, if the factorisation's are others.
    """
    if factorisation is None or factorisation.kept.all():
        return None
    aliases, shape, kept = factorisation.aliases, factorisation.moments.shape, factorisation.kept
    centres = aliases.columns.centres(factorisation.shift, shape)
    is_empty = (aliases.norms == 0) & (centres == 0)
    null, root_weight = factorisation.null_space(~is_empty), math.sqrt(factorisation.moments.weight)
    spreads, means, slots, single = np.zeros(len(kept)), np.zeros(len(kept)), np.zeros(len(kept), int), kept.copy()
    for part, columns, norms in (
        (kept, factorisation.columns, factorisation.norms),
        (~kept, aliases.columns, aliases.norms),
    ):
        spreads[part], means[part] = norms / root_weight, np.abs(columns.centres(factorisation.shift, shape))
        slots[part], single[part] = columns.slots, columns.single
    spreads[: int(factorisation.columns.intercept)] = 0.0
    sizes = _TOLERANCE * spreads + np.where(single, _TOLERANCE, ROUNDING) * (means + spreads)
    mixture = np.random.default_rng(0).uniform(1, 2, len(is_empty))
    slots, shape = target or (slots, shape)
    coef = np.zeros(shape.slots)
    coef[slots] = null @ (mixture[~is_empty] / (sizes @ np.abs(null)))
    coef[slots[~kept][is_empty]] = mixture[is_empty] / _EMPTY_SCALE
    return Predictor(coef, np.zeros(shape.dense))


def stack_null_directions(triangles: Triangles, shift: np.ndarray, single: np.ndarray) -> np.ndarray:
    """The same for each member of a stack, by its shifted slots in order. `single` is by column of all the groups."""
    columns = triangles.columns
    null = triangles.inverse() * (~triangles.kept & (columns.columns >= 0))[:, None, :]
    norms, means = triangles.norms, np.abs(columns.centres(shift))
    spreads = norms / np.take_along_axis(norms, np.argmin(columns.order, axis=1)[:, None], axis=1)
    shares = np.where(np.append(single, False)[columns.columns], _TOLERANCE, ROUNDING)
    sizes = np.where(columns.order > 0, _TOLERANCE * spreads + shares * (means + spreads), 0.0)
    scales = np.maximum(np.einsum("ni,nij->nj", sizes, np.abs(null)), _EMPTY_SCALE)
    return np.einsum("nij,nj->ni", null, np.random.default_rng(0).uniform(1, 2, columns.width) / scales)


def absorbed_null_direction(
    absorbed: Absorbed, rank: Factorisation, order: np.ndarray, shape: Shape
) -> Predictor | None:
    """The same with effects. `rank` is of the columns within them, at these positions."""
    if absorbed.null is None and rank.kept.all():
        return None
    columns, aliased = absorbed.columns, order[~rank.kept]
    null = np.zeros((len(order), len(aliased)))
    null[order[rank.kept]], null[aliased] = -rank.dependencies()[0], np.eye(len(aliased))
    stored, is_shifted = absorbed.stored_norms[:-1], columns.centres(absorbed.shift, shape) != 0
    sizes = (
        _ABSORBED_TOLERANCE * np.where(is_shifted & ~columns.single, absorbed.norms[:-1], stored) + ROUNDING * stored
    )
    scales = np.maximum(sizes @ np.abs(null) / math.sqrt(absorbed.weight), _EMPTY_SCALE)
    coef = null @ (np.random.default_rng(0).uniform(1, 2, len(aliased)) / scales)
    effects = [-(projection[:, :-1] @ coef) for projection in absorbed.projections]
    for effect, own in zip(effects, absorbed.null or (), strict=False):
        effect += own
    return Predictor(columns.spread(coef, shape), absorbed.shift[:-1], tuple(absorbed.uncentred(effects)))
