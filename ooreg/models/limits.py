"""What fits in the budget: refusals that need no more than a design's levels, and so come before any allocation."""

from __future__ import annotations

import math

from ooreg.blocks.block import Shape
from ooreg.design.design import Design
from ooreg.design.formula import term_label
from ooreg.errors import BudgetError, FormulaError
from ooreg.inference.sandwich import check_cluster_budget
from ooreg.optimize.descent import LBFGS_PAIRS
from ooreg.optimize.least_squares import DIRECT
from ooreg.options import Options, format_bytes

_MATRICES = 4
"""The state, its factor, the factor's inverse, and one more while they are made."""
_VECTORS = 14
_ALWAYS_ALLOWED = 1 << 20
_FIT_MATRICES, _FIT_BYTES = 3, 5000
"""A finished fit holds its moments, and its covariance's root and meat; and so many bytes of small objects."""
_ALWAYS_HELD = 1 << 25


def direct_bytes(shape: Shape) -> int:
    return 8 * (shape.slots + 1) ** 2


def most_direct_slots(options: Options) -> int:
    return math.isqrt(max(options.memory, _ALWAYS_ALLOWED) // (8 * _MATRICES)) - 1


def check_design(design: Design, options: Options) -> None:
    if design.shape.slots == 1 and not (design.spec.formula.intercept or design.spec.formula.offsets):
        raise FormulaError("The model has no columns: give it a term or an intercept.")
    if clusters := design.spec.clusters:
        check_cluster_budget(design.shape, tuple(len(design.levels[text]) for text in clusters), options.memory)


def check_held_fits(count: int, kind: str, matrix_bytes: int, options: Options) -> None:
    """For a result that holds a whole fit for each of its responses, groups or endogenous columns: their `kind`."""
    check_held(count, kind, count * (_FIT_MATRICES * matrix_bytes + _FIT_BYTES), options)


def check_held(count: int, kind: str, needed: int, options: Options) -> None:
    if count > 1 and needed > max(options.memory, _ALWAYS_HELD):
        raise BudgetError(
            f"A fit for each of {count:,} {kind} needs about {format_bytes(needed)} in all, more than "
            f"memory={format_bytes(options.memory)!r}. Raise memory=, or take fewer {kind}."
        )


def fits_directly(design: Design, options: Options) -> bool:
    """Whether the p x p matrices fit. If not, and the options need them, refuse."""
    shape, memory = design.shape, max(options.memory, _ALWAYS_ALLOWED)
    if (needed := _MATRICES * direct_bytes(shape)) <= memory:
        return True
    if options.vcov is not None:
        absorb = " absorb a large factor by writing it after '|'," if shape.sparse else ""
        what, remedy = "its standard errors need", f"Pass vcov=None for coefficients alone,{absorb} or raise memory=."
    elif options.solver == "qr" or (options.solver in DIRECT and not shape.sparse):
        what, remedy = "its factorisation needs", "Use solver='auto' or 'cg', or raise memory=."
    elif (needed := 8 * shape.slots * (_VECTORS + (2 * LBFGS_PAIRS if options.solver == "lbfgs" else 0))) > memory:
        what, remedy = "even an iterative solver needs", "Raise memory=."
    else:
        return False
    # The largest term with a factor is often an identifier that `.` took in.
    term = max((term for term in design.terms if term.factors), key=lambda term: term.size, default=None)
    culprit = "" if term is None else f" The term {term_label(term.term)!r} takes {term.size:,} of the columns."
    raise BudgetError(
        f"The design has {shape.slots:,} columns, so {what} about {format_bytes(needed)}, more than "
        f"memory={format_bytes(options.memory)!r}. {remedy}{culprit}"
    )
