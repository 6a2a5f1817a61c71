"""What fits in the budget, and what to say when a solver does not finish."""

from __future__ import annotations

import numpy as np

from ooreg.blocks.block import Shape
from ooreg.errors import BudgetError, ConvergenceWarning, SeparationWarning, listing, warn
from ooreg.optimize.descent import LBFGS_PAIRS
from ooreg.optimize.objective import Objective, Outcome, Scales
from ooreg.options import Options, format_bytes

DIRECT = ("cholesky", "lu", "qr")
DEFAULT_TOL = 1e-8
DEFAULT_STEPS = {"newton": 100, "cg": 20_000, "lbfgs": 20_000, "mm": 100_000, "gd": 100_000}
UNCHECKED_RANK = (
    "Collinearity was not checked. If the design is singular, this is the solution of least norm in scaled columns, "
    "and the rank is overstated."
)

_MATRICES = 4
"""The state, its factor, the factor's inverse, and one more while they are made."""
_VECTORS = 14
_ALWAYS_ALLOWED = 1 << 20


def direct_bytes(shape: Shape) -> int:
    return 8 * (shape.slots + 1) ** 2


def fits_directly(shape: Shape, options: Options) -> bool:
    """Whether the p x p matrices fit. If not, and the options need them, refuse before anything is allocated."""
    needed = _MATRICES * direct_bytes(shape)
    if needed <= max(options.memory, _ALWAYS_ALLOWED):
        return True
    excess = f"about {format_bytes(needed)}, more than memory={format_bytes(options.memory)!r}"
    facts = f"The design has {shape.slots:,} columns, so its %s {excess}."
    if options.vcov is not None:
        absorb = " absorb a large factor by writing it after '|' (linear models)," if shape.sparse else ""
        raise BudgetError(
            f"{facts % 'standard errors need'} Pass vcov=None for coefficients alone,{absorb} or raise memory=."
        )
    if options.solver == "qr" or (options.solver in DIRECT and not shape.sparse):
        raise BudgetError(f"{facts % 'factorisation needs'} Use solver='auto' or 'cg', or raise memory=.")
    vectors = _VECTORS + 2 * LBFGS_PAIRS * (options.solver == "lbfgs")
    if (needed := 8 * vectors * shape.slots) > max(options.memory, _ALWAYS_ALLOWED):
        raise BudgetError(
            f"The design has {shape.slots:,} columns, so even an iterative solver needs about {format_bytes(needed)}, "
            f"more than memory={format_bytes(options.memory)!r}. Raise memory=."
        )
    return False


def report(outcome: Outcome, solver: str, objective: Objective, scales: Scales) -> tuple[str, ...]:
    """Warn if the optimum was not reached, and return the same as a note for the summary."""
    if outcome.converged:
        return ()
    if outcome.receding is None:
        message = (
            f"The {solver} solver did not converge in {len(outcome.history) - 1:,} steps, so the coefficients are not "
            "the optimum. Raise max_iter, add a ridge, or try another solver."
        )
        warn(message, ConvergenceWarning)
        return (message,)
    moves = np.abs(outcome.receding) * scales.reach
    moving = moves > 1e-3 * moves.max()
    moving[0] &= not objective.columns.intercept or not moving[1:].any()
    message = (
        f"The response is separated by {listing(objective.columns.take(moving).names(), 20)}: "
        "the likelihood rises for ever "
        "as these coefficients grow, so they and their standard errors are meaningless. Leave them out, merge levels, "
        "or add a ridge."
    )
    warn(message, SeparationWarning)
    return (message,)
