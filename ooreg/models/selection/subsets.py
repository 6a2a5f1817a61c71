"""The best subset of columns of each size, exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ooreg.errors import BudgetError, DataError, OptionError, listing, nearest
from ooreg.families.family import GAUSSIAN
from ooreg.inference import statistics
from ooreg.inference.record import Record
from ooreg.models.selection.submodels import FitTerms, check_unpenalised
from ooreg.models.selection.workspace import reduced_columns
from ooreg.options import check_integer

MOST_COLUMNS = 200
MOST_EFFORT = 4e10
"""In multiplications: about half a minute."""
_SLICE = 1e8
_TOO_MUCH = "Lower max_size, force columns in with include=, start from a submodel, or use step()."


def best_subsets(terms: FitTerms, max_size: int | None, include: str | Sequence[str]) -> list[tuple[list[int], float]]:
    """For each size, the positions among the fit's columns, and the RSS."""
    from ooreg.models.selection import subset_kernels

    record, coding = terms.record, terms.record.coding
    record.design.spec.refuse_contrasts("best_subsets, which chooses among single columns")
    check_unpenalised(record, "best_subsets")
    if not record.estimate.kept.all():
        aliased = [coding.name(index) for index in np.flatnonzero(~record.estimate.kept)]
        raise DataError(
            f"An exact search needs columns of full rank, but {listing(aliased)} is aliased. Use a submodel without it."
        )
    forced = _included(terms, [include] if isinstance(include, str) else include)
    free = [index for index in range(int(coding.intercept), len(coding.slots)) if index not in forced]
    most = len(forced) + len(free) if max_size is None else check_integer("max_size", max_size, max(1, len(forced)))
    if len(free) > MOST_COLUMNS:
        raise BudgetError(
            f"An exact search over {len(free):,} columns is beyond the limit of {MOST_COLUMNS}. {_TOO_MUCH}"
        )
    r = reduced_columns(terms, coding.slots[[*forced, *free]])[0][len(forced) :, len(forced) :]
    norms = np.linalg.norm(r, axis=0)
    count, sizes = len(free), min(most - len(forced), len(free)) + 1
    factors, orders = np.zeros((count + 1,) * 3), np.zeros((count + 1, count), np.int64)
    bounds, places = np.zeros((count + 1, count)), np.zeros((count + 1, 3), np.int64)
    best, members = np.full(sizes, math.inf), np.zeros((sizes, count), np.int64)
    factors[0], orders[0], places[0], best[0] = r / np.where(norms > 0, norms, 1), free, (0, count, count - 2), 1.0
    subset_kernels.open_node(factors[0], orders[0], 0, count, bounds[0], best, members)
    depth, spent = 0, 0.0
    while (depth := subset_kernels.search(factors, orders, bounds, places, depth, best, members, _SLICE)) >= 0:
        if (spent := spent + _SLICE) >= MOST_EFFORT:
            raise BudgetError(
                f"The exact search did not end within its limit of {MOST_EFFORT:.0e} operations. {_TOO_MUCH}"
            )
    return [
        (sorted([*forced, *members[size, :size].tolist()]), best[size] * norms[-1] ** 2)
        for size in range(int(not forced), sizes)
    ]


def _included(terms: FitTerms, names: Sequence[str]) -> list[int]:
    coding, chosen = terms.record.coding, set()
    for name in names:
        if name in coding.names:
            chosen.add(coding.names.index(name))
        elif name in terms.labels:
            chosen.update(np.flatnonzero(np.isin(coding.slots, terms.slots[terms.labels.index(name)])).tolist())
        else:
            raise OptionError(
                f"include names {name!r}, which is no column or term of the fit.{nearest(str(name), coding.names)}"
            )
    return sorted(chosen - {0} if coding.intercept else chosen)


def subset_row(record: Record, size: int, rss: float) -> dict[str, float]:
    sample, parameters = record.sample, size + record.coding.intercept
    loglik = GAUSSIAN.loglik(rss, 0.0, sample.nobs, sample.nobs, sample.log_weights)
    own = replace(record, deviance=rss, explained=record.null_deviance - rss, parameters=parameters, loglik=loglik)
    return {
        "rss": rss,
        "r2": statistics.r_squared(own),
        "adj_r2": statistics.adjusted_r_squared(own),
        "cp": statistics.ratio(rss, record.dispersion) - sample.nobs + 2 * parameters,
        "aic": statistics.criterion(own, 2),
        "bic": statistics.criterion(own, math.log(sample.nobs)),
    }
