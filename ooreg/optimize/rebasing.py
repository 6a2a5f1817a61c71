"""The R factor of an ill-conditioned design, from a second Gram pass and not from TSQR, which expands factors.

The first Gram matrix sorts the slots into three kinds, by Cholesky with pivoting over all levels, baselines included:

- *Strong* ones are well conditioned together, so their Gram matrix keeps its digits.
- *Redundant* ones are whole multiples of the strong, as among nested factors. One extra column checks them all.
- The few *weak* ones, and y, are replaced by their residuals, worked out row by row. Those are nearly orthogonal to the
  rest, so the second Gram matrix is well conditioned. This is CholeskyQR2, for the columns that need it.

A number within the levels of a factor is first centred within them, which keeps it sparse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular

from ooreg.blocks.block import Shape
from ooreg.blocks.lapack import fold_panel
from ooreg.linalg.cholesky import factor_skipping
from ooreg.linalg.factorisation import TINY, UNIT_ROUNDOFF, inverted
from ooreg.linalg.moments import Moments
from ooreg.linalg.triangle import Triangle
from ooreg.passes.base import Rows
from ooreg.passes.rebased import RebasedPass

_LEAST_SLOTS = 16
"""With fewer, TSQR costs little more."""
_MATRICES = 12
_STRONG_PIVOT, _MOST_INFLATION = 3e-3, 2000
"""What earlier columns leave of a strong column's square, and the most that their inverse's trace exceeds its size."""
_INFLATION_MARGIN = 20
_RESOLVED_PIVOT = 1e-14
_VANISHING = (1e-12, 1e-24)
"""Shares of a square that count as zero: by the first Gram matrix, and by one that was summed with the centres."""
_NEGLIGIBLE = 1e-16
"""A residual with this share of its column's square needs no digits of its own."""
_CHECK_MARGIN = 8
_MOST_PASSES = 4


def can_rebase(rows: Rows) -> bool:
    fits = _MATRICES * 8 * rows.shape.slots**2 <= rows.memory
    return fits and rows.rereadable and rows.shape.slots >= _LEAST_SLOTS and not rows.is_small


@dataclass(frozen=True)
class _Basis:
    """Indices are slots, and the last is y."""

    strong: np.ndarray
    redundant: np.ndarray
    multiples: np.ndarray
    """A column of coefficients on the strong slots for each redundant one."""
    weak: np.ndarray
    residuals: np.ndarray
    """A row of coefficients by slot for each weak one. Among the weak slots, they are a unit triangle."""

    def suits(self, squares: np.ndarray) -> bool:
        """Whether it has every slot that is not all zeros, and checks none that is."""
        others = np.delete(squares, np.concatenate([self.strong, self.redundant, self.weak]))
        return bool(squares[self.redundant].all() and not others.any())


@np.errstate(all="ignore")
def rebased(rows: Rows, guide: Moments, most_weak: int) -> Triangle | None:
    """None if too many slots are weak, or the passes do not settle.

    The `guide` only proposes a basis, which the pass checks. So it may be of some of the rows, or under other weights.
    """
    shape, shift = rows.shape, guide.means()
    first = _whole(guide.shifted(shift))
    if not np.isfinite(first).all():
        return None
    squares, (own, partners) = np.diag(first).copy(), _partners(shape)
    centres = np.zeros(shape.slots)
    centres[own] = first[own, partners] / np.maximum(squares[partners], TINY)
    first[own] -= centres[own, None] * first[partners]
    first[:, own] -= centres[own] * first[:, partners]

    basis, may_sort_again = _sorted(first, squares, shape, _VANISHING[0]), True
    for _ in range(_MOST_PASSES):
        if len(basis.weak) > most_weak:
            break
        check = _check_column(basis, squares)
        step = RebasedPass(shape, shift, centres, np.vstack([check, basis.residuals])[:, :-1])
        matrix = _whole(rows.run(step).shifted(np.append(shift[:-1], np.zeros(len(step.extras)))))
        if not np.isfinite(matrix).all():
            break
        slots = np.arange(shape.slots + 1)
        places = np.where(slots > shape.dense, slots + len(basis.weak), slots)
        extras = np.append(shape.dense + 1 + np.arange(len(basis.weak)), -1)
        strong, plain = places[basis.strong], np.ix_(places, places)
        squares = np.diag(matrix)[places]
        squares[own] += centres[own] ** 2 * squares[partners]
        squares[-1] = max(squares[-1], first[-1, -1] * min(1.0, squares[0] / first[0, 0]))
        allowed = (_CHECK_MARGIN * UNIT_ROUNDOFF) ** 2 * (1 + shape.entries) * (check**2 @ squares)
        is_apt = basis.suits(squares) and _is_strong(matrix, strong)
        if not is_apt or _root(matrix, strong, extras[:1])[-1, -1] ** 2 > allowed:
            if not may_sort_again:
                break
            # These sums are of all the rows, and with the centres. In y's place they have its residual.
            fitted, basis = step.extras[-1], _sorted(matrix[plain], squares, shape, _VANISHING[1])
            basis.residuals[-1, :-1] += fitted
            may_sort_again = False
            continue
        root, sizes = _root(matrix, strong, extras[1:]), np.diag(matrix)[extras[1:]]
        is_sound = np.diag(root)[len(basis.strong) :] ** 2 >= _STRONG_PIVOT * sizes
        if (is_sound | (sizes <= _NEGLIGIBLE * squares[basis.weak])).all():
            return _triangle(root, basis, shift, centres, own, partners)
        basis = _orthogonalised(basis, root)
    return None


def _whole(moments: Moments) -> np.ndarray:
    matrix = np.pad(moments.symmetric(np.arange(moments.shape.slots)), (0, 1))
    matrix[-1] = matrix[:, -1] = np.append(moments.with_response(), moments.squares()[-1])
    return matrix


def _partners(shape: Shape) -> np.ndarray:
    """The slots that hold a number within a level, and beside them those of the levels' indicators."""
    runs = [np.add.outer([own, partner], np.arange(size)) for own, partner, size in shape.partners]
    return 1 + shape.dense + np.hstack([np.zeros((2, 0), int), *runs])


def _sorted(matrix: np.ndarray, squares: np.ndarray, shape: Shape, vanishing: float) -> _Basis:
    """`squares` are from before centring. Sparse slots come first, so that dependencies among them stay whole."""
    slots = np.arange(shape.slots)
    is_dense, varies = (slots > 0) & (slots <= shape.dense), np.diag(matrix)[:-1] > vanishing * squares[:-1]
    strong = _strong(matrix, slots[:0], slots[varies & ~is_dense])
    rest = np.setdiff1d(slots[~is_dense & (squares[:-1] > 0)], strong)
    among = matrix[np.ix_(strong, strong)]
    multiples = np.round(cho_solve(cho_factor(among), matrix[np.ix_(strong, rest)])) * varies[rest]
    left = np.diag(matrix)[rest] + np.einsum("ij,ij->j", multiples, among @ multiples - 2 * matrix[strong][:, rest])
    is_redundant = ~varies[rest] | (left <= _VANISHING[0] * (np.diag(matrix)[rest] + np.diag(among) @ multiples**2))
    dense = _strong(matrix, strong, slots[varies & is_dense])
    strong, redundant = np.append(strong, dense), rest[is_redundant]
    weak = np.append(np.setdiff1d(slots[squares[:-1] > 0], np.append(strong, redundant)), shape.slots)
    residuals = np.zeros((len(weak), len(matrix)))
    residuals[np.arange(len(weak)), weak] = 1.0
    basis = _Basis(strong, redundant, np.pad(multiples[:, is_redundant], ((0, len(dense)), (0, 0))), weak, residuals)
    return _orthogonalised(basis, _root(matrix, strong, weak))


def _strong(matrix: np.ndarray, given: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Candidates that are well conditioned, together with the `given` slots."""
    left, norms = _beside(matrix, given, candidates)[2], np.sqrt(np.diag(matrix)[candidates])
    left /= norms * norms[:, None]
    if not (np.diag(left) > _STRONG_PIVOT).any():
        return candidates[:0]
    root, order, rank, _ = lapack.dpstrf(left, tol=_STRONG_PIVOT)
    inflations = (inverted(np.triu(root[:rank, :rank])) ** 2).sum(axis=0) - 2
    return candidates[order[: np.count_nonzero(np.cumsum(inflations.clip(0)) <= _MOST_INFLATION)] - 1]


def _is_strong(matrix: np.ndarray, slots: np.ndarray) -> bool:
    norms = np.sqrt(np.diag(matrix)[slots])
    root, failed = lapack.dpotrf(matrix[np.ix_(slots, slots)] / norms / norms[:, None])
    return not failed and bool((inverted(root) ** 2).sum() <= _INFLATION_MARGIN * (_MOST_INFLATION + len(slots)))


def _beside(matrix: np.ndarray, first: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The R factor of the first slots, the later ones' part of it, and the Gram matrix of what is left of those."""
    root, beside = matrix[np.ix_(first, first)], matrix[np.ix_(first, later)]
    if len(first):
        root = cholesky(root, check_finite=False)
        beside = solve_triangular(root, beside, trans="T", check_finite=False)
    return root, beside, matrix[np.ix_(later, later)] - beside.T @ beside


def _root(matrix: np.ndarray, strong: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The R factor of both, with a row of zeros where the matrix cannot resolve a later column."""
    root, beside, left = _beside(matrix, strong, later)
    factor_skipping(left, _RESOLVED_PIVOT * np.diag(matrix)[later])
    return np.block([[root, beside], [np.zeros(beside.T.shape), np.triu(left)]])


def _orthogonalised(basis: _Basis, root: np.ndarray) -> _Basis:
    """Take from each residual what the strong slots and the earlier residuals explain, by their R factor."""
    count, pivots = len(basis.strong), np.diag(root).copy()
    pivots[pivots == 0] = 1.0
    coef = solve_triangular(root / pivots[:, None], np.eye(len(root))[:, count:], unit_diagonal=True)
    residuals = coef[count:].T @ basis.residuals
    residuals[:, basis.strong] += coef[:count].T
    return replace(basis, residuals=residuals)


def _check_column(basis: _Basis, squares: np.ndarray) -> np.ndarray:
    """A random sum of the redundant slots' residuals, which vanishes only if they all do."""
    mixture = np.random.default_rng(0).uniform(1, 2, len(basis.redundant)) / np.sqrt(squares[basis.redundant])
    coef = np.zeros(len(squares))
    coef[basis.redundant], coef[basis.strong] = mixture, -basis.multiples @ mixture
    return coef


def _triangle(
    root: np.ndarray, basis: _Basis, shift: np.ndarray, centres: np.ndarray, own: np.ndarray, partners: np.ndarray
) -> Triangle:
    """From the R factor of the strong slots and the residuals, back to every slot."""
    count, by_slot = len(basis.strong), np.zeros((len(centres) + 1, len(root)))
    by_slot[basis.strong] = strong = root[:, :count].T
    by_slot[basis.redundant] = basis.multiples.T @ strong
    left = root[:, count:].T - basis.residuals @ by_slot  # After a second sorting, y's also has redundant slots.
    by_slot[basis.weak] = solve_triangular(basis.residuals[:, basis.weak], left, lower=True, unit_diagonal=True)
    by_slot[own] += centres[own, None] * by_slot[partners]
    lower = np.zeros((len(by_slot), len(by_slot)))
    fold_panel(lower, by_slot)
    return Triangle(shift, lower, method="cholesky")
