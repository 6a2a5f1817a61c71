"""R's `anova`, `drop1` and `step` for a GLM. As there, sub-models keep an estimated theta until one is chosen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ooreg.design.coding import Coding
from ooreg.design.margins import check_droppable
from ooreg.errors import OptionError, warn
from ooreg.families.family import Family
from ooreg.inference.record import Record
from ooreg.models.selection.refitting import Candidate, Refitter
from ooreg.models.selection.stepwise import LEAST_GAIN, Scope, allowed_moves, penalty_of, scopes_of
from ooreg.models.selection.submodels import ModelTerms
from ooreg.options import check_choice

Refitting = AbstractContextManager[Refitter]


def _tests(test: str | None, family: Family) -> tuple[bool, bool]:
    """Whether to give the chi-squared test, and whether the F test."""
    check_choice("test", test, (None, "Chisq", "LRT", "F"))
    if test == "F" and not family.estimates_dispersion:
        warn(f"The {family} family has no dispersion to estimate, so an F test does not suit it.")
    return test != "F", test == "F" or (test is None and family.estimates_dispersion)


def _fits(refitter: Refitter, terms: ModelTerms, codings: Sequence[Coding], family: Family) -> list[Candidate]:
    """A model without columns cannot be fitted, and need not be: it is the null model."""
    record = terms.record
    empty = Candidate(0, record.null_deviance, math.nan, math.nan, family, True)
    found = iter(refitter.candidates([coding for coding in codings if len(coding.slots)], family))
    return [next(found) if len(coding.slots) else empty for coding in codings]


def _f_test(ratios: np.ndarray, df: np.ndarray, df_resid: float) -> np.ndarray:
    return np.where(df > 0, special.fdtrc(df, df_resid, ratios), np.nan)


def _chi_squared(statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
    return np.where(df > 0, special.chdtrc(df, statistics), np.nan)


def anova_table(record: Record, refitting: Refitting, test: str | None) -> Any:
    import pandas as pd

    terms, whole = ModelTerms(record), Candidate.of(record)
    by_chi, by_f = _tests(test, whole.family)
    null = whole._replace(rank=int(record.coding.intercept), deviance=record.null_deviance)
    with refitting as refitter:
        codings = [terms.columns_of(range(count)) for count in range(1, len(terms))]
        fits = [null, *_fits(refitter, terms, codings, whole.family), whole][: len(terms) + 1]
    ranks, deviances = np.array([fit.rank for fit in fits]), np.array([fit.deviance for fit in fits])
    df, gains = np.diff(ranks, prepend=np.nan), np.maximum(0.0, -np.diff(deviances, prepend=np.nan))
    table = {"Df": df, "Deviance": gains, "Resid. Df": record.sample.nobs - ranks, "Resid. Dev": deviances}
    with np.errstate(all="ignore"):
        if by_chi:
            table["Pr(>Chi)"] = _chi_squared(gains / whole.dispersion, df)
        if by_f:
            table["F"] = ratios = gains / np.where(df > 0, df, np.nan) / whole.dispersion
            is_estimated = whole.family.estimates_dispersion
            table["Pr(>F)"] = _f_test(ratios, df, record.df_resid) if is_estimated else _chi_squared(gains, df)
    return pd.DataFrame(table, ["NULL", *terms.labels])


def _scaled_changes(current: Candidate, others: Sequence[Candidate], nobs: int) -> np.ndarray:
    """By how much each model's -2 log-likelihood exceeds the current one's, at the current dispersion."""
    deviances = np.array([other.deviance for other in others])
    with np.errstate(all="ignore"):
        if current.family.name == "gaussian":
            return nobs * np.log(deviances / current.deviance)
        return (deviances - current.deviance) / current.dispersion


def drop1_table(record: Record, refitting: Refitting, test: str | None) -> Any:
    import pandas as pd

    terms, whole = ModelTerms(record), Candidate.of(record)
    (by_chi, by_f), every = _tests(test, whole.family), range(len(terms))
    check_droppable(record.design.spec, record.design.columns, "drop1")
    dropped = terms.droppable(every)
    with refitting as refitter:
        codings = [terms.columns_of([other for other in every if other != number]) for number in dropped]
        fits = [whole, *_fits(refitter, terms, codings, whole.family)]
    changes, deviances = _scaled_changes(whole, fits, record.sample.nobs), np.array([fit.deviance for fit in fits])
    df = whole.rank - np.array([fit.rank for fit in fits], float)
    table = {"Df": df, "Deviance": deviances} | ({} if math.isnan(whole.aic) else {"AIC": whole.aic + changes - 2 * df})
    df[0] = changes[0] = np.nan
    with np.errstate(all="ignore"):
        if by_chi:
            table["scaled dev." if whole.family.estimates_dispersion else "LRT"] = changes = np.maximum(0.0, changes)
            table["Pr(>Chi)"] = _chi_squared(changes, df)
        if by_f:
            losses = np.maximum(0.0, deviances - whole.deviance) / np.where(df > 0, df, np.nan)
            table["F value"] = ratios = losses * record.df_resid / whole.deviance
            table["Pr(>F)"] = _f_test(ratios, df, record.df_resid)
    return pd.DataFrame(table, ["<none>", *(terms.labels[number] for number in dropped)])


def stepwise(
    record: Record, refitting: Refitting, direction: str, criterion: Any, lower: Scope, upper: Scope, start: Scope
) -> Record:
    terms, nobs, whole = ModelTerms(record), record.sample.nobs, Candidate.of(record)
    least, inside, most = scopes_of(terms, direction, lower, upper, start)
    penalty, family = penalty_of(criterion, nobs), whole.family.without_estimate()
    if not math.isfinite(whole.aic):
        raise OptionError(f"step needs an AIC, but that of this {family} fit is {whole.aic}. Use drop1, for F tests.")
    if not inside and not record.coding.intercept:
        raise OptionError("Without an intercept, the search must start with a term: pass lower= or start=.")

    def score(fit: Candidate) -> float:
        return fit.aic + (penalty - 2) * fit.rank

    with refitting as refitter:
        fits_of = _remembering(
            refitter, terms, {(frozenset(range(len(terms))), own): whole for own in (family, whole.family)}
        )
        (current,), trace, move = fits_of([inside], family), [], ""
        while True:
            trace.append((move, float(nobs - current.rank), current.deviance, score(current)))
            drops, adds = allowed_moves(terms, direction, least, inside, most)
            models = [[other for other in inside if other != number] for number in drops]
            models += [[*inside, number] for number in adds]
            fits = fits_of(models, current.family)
            df = np.array([fit.rank - current.rank for fit in fits])
            changes = np.where(df != 0, _scaled_changes(current, fits, nobs) + penalty * df, np.inf)
            # As in R, a term that adds nothing goes first, the last of them before the others.
            idle = np.flatnonzero(df[: len(drops)] == 0)
            if not len(idle) and not changes.min(initial=0.0) < -LEAST_GAIN:
                break
            best = idle[-1] if len(idle) else int(np.argmin(changes))
            (chosen,) = fits_of([models[best]], family)
            if not len(idle) and not score(chosen) < score(current):
                break
            move = f"{'-' if best < len(drops) else '+'} {terms.labels[(drops + adds)[best]]}"
            current, inside = chosen, models[best]
        if inside == list(range(len(terms))):
            return replace(record, trace=tuple(trace))
        return refitter.record(terms.coding_of(inside), family, tuple(trace))


def _remembering(
    refitter: Refitter, terms: ModelTerms, known: dict[tuple[frozenset[int], Family], Candidate]
) -> Callable[[list[list[int]], Family], list[Candidate]]:
    """A search meets many models twice, and fits each once."""

    def fits_of(models: list[list[int]], family: Family) -> list[Candidate]:
        new = [model for model in models if (frozenset(model), family) not in known]
        fits = refitter.candidates([terms.coding_of(model) for model in new], family)
        known.update({(frozenset(model), family): fit for model, fit in zip(new, fits, strict=True)})
        return [known[frozenset(model), family] for model in models]

    return fits_of
