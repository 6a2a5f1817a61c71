"""The functions that `ooreg` exports."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack, overload

from ooreg.design.formula import parse_formula
from ooreg.design.row_options import named_responses
from ooreg.design.spec import Spec
from ooreg.engine.inputs import formula_input, matrix_input
from ooreg.errors import OptionError
from ooreg.families.family import Family, family_named
from ooreg.fits.base import Fit, Path
from ooreg.fits.glm import GLMFit
from ooreg.fits.linear import LinearFit
from ooreg.fits.many import Fits
from ooreg.fits.multinomial import MultinomialFit
from ooreg.fits.path import PenaltyPath
from ooreg.helptext import with_options
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.path import PathRecord
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord
from ooreg.inference.saving import Content, content_of, load_model
from ooreg.inference.separate import SeparateRecord
from ooreg.models.absorbed import fit_absorbed
from ooreg.models.absorbed_glm import fit_absorbed_glm
from ooreg.models.glm import fit_glm
from ooreg.models.grouped import can_stack, fit_grouped
from ooreg.models.instrumented import fit_instrumented
from ooreg.models.linear import fit_linear
from ooreg.models.multinomial import fit_multinomial
from ooreg.models.path import fit_path
from ooreg.models.path_settings import path_settings
from ooreg.models.pooling import merge_records
from ooreg.models.responses import fit_responses
from ooreg.models.separate import fit_separately
from ooreg.models.tuned import fit_tuned
from ooreg.options import (
    GLM_SOLVERS,
    FitKeywords,
    Options,
    PathKeywords,
    check_options,
    check_path,
    with_groups,
)
from ooreg.sources.base import Table
from ooreg.sources.frames.arrays import response_columns


@overload
def lm(formula: str, data: Any, *, by: None = None, **options: Unpack[FitKeywords]) -> LinearFit: ...
@overload
def lm(formula: str, data: Any, *, by: str | Sequence[str], **options: Unpack[FitKeywords]) -> Fits: ...
@with_options(FitKeywords)
def lm(
    formula: str, data: Any, *, by: str | Sequence[str] | None = None, **options: Unpack[FitKeywords]
) -> LinearFit | Fits:
    """Fit a linear model, with R's numbers, in bounded memory.

    Args:
        formula: R's, as in `"y ~ x + C(month) + log(z):g"`. Factors after `|` are absorbed, and
            `| d ~ z` gives d the instrument z. `s(x)` is a penalised smooth, and `(1 | g)` a random
            intercept. `cbind(y1, y2) ~ x` fits a model for each response.
        data: A file, folder, glob or URL (Parquet, CSV or Arrow) or a list of them; a Delta Lake or
            Iceberg table; a pandas, Polars, Dask or Arrow frame; a dict of columns; a list or
            iterator of frames; or a function that returns such an iterator.
        by: A column's name, or several. A model is fitted for each of their values.

    Returns:
        A `LinearFit`; or `Fits`, with `by` or several responses.
    """
    checked = with_groups(check_options(options), by)
    table, spec = formula_input(formula, data, checked, several=True)
    if spec.responses:
        names = named_responses(parse_formula(formula, lambda _: []).response)
        return Fits(fit_responses(table, spec, list(names), checked))
    if spec.group:
        return _by_group(table, spec, None, checked)
    return LinearFit(_fit_one(table, spec, checked, None))


@with_options(FitKeywords)
def lm_fit(X: Any, y: Any = None, *, intercept: bool = True, **options: Unpack[FitKeywords]) -> LinearFit | Any:
    """Fit a linear model to a matrix. Options for each row, such as `weights`, are arrays.

    Args:
        X: A NumPy array or memmap, a frame of numbers, any SciPy sparse container, a Dask array, or
            the path of svmlight, `.npz` or Matrix Market files. With `y` left out, it may be an
            iterator of `(X, y)` or `(X, y, weights)` blocks, or a function that returns one.
        y: The response, as an array or a file's path, unless `X` holds it. Several columns fit a
            model for each.
        intercept: Whether to add one. `X` needs no column of ones.

    Returns:
        A `LinearFit`; or `Fits`, with several responses.
    """
    checked = check_options(options)
    table, spec = matrix_input(X, y, intercept, checked, several=True)
    if not spec.responses:
        return LinearFit(fit_linear(table, spec, checked))
    names = list(response_columns(y)) or list(range(len(spec.responses)))
    are_numbers = all(type(name) is int for name in names)
    return Fits(fit_responses(table, spec, names if are_numbers else list(map(str, names)), checked))


@overload
def glm(
    formula: str, data: Any, *, family: Literal["multinomial"], **options: Unpack[FitKeywords]
) -> MultinomialFit: ...
@overload
def glm(
    formula: str,
    data: Any,
    *,
    family: str = ...,
    link: str | None = ...,
    trials: Any = ...,
    by: None = None,
    **options: Unpack[FitKeywords],
) -> GLMFit: ...
@overload
def glm(
    formula: str,
    data: Any,
    *,
    family: str = ...,
    link: str | None = ...,
    trials: Any = ...,
    by: str | Sequence[str],
    **options: Unpack[FitKeywords],
) -> Fits: ...
@with_options(FitKeywords)
def glm(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    by: str | Sequence[str] | None = None,
    **options: Unpack[FitKeywords],
) -> GLMFit | Fits | MultinomialFit:
    """Fit a generalised linear model (GLM), such as a logistic or Poisson regression.

    Args:
        formula: As in `lm`. The response may be a condition, as in `"delay > 15 ~ x"`.
        data: Files or a frame: whatever `lm` takes.
        family: The response's distribution: "gaussian", "binomial", "multinomial", "poisson",
            "gamma", "inverse_gaussian", "quasibinomial", "quasipoisson", "tweedie(POWER)",
            "quasi(VARIANCE)", "negative_binomial(THETA)" or, to estimate theta, "negative_binomial".
        link: The function of the mean that is linear in the terms: "identity", "log", "inverse",
            "sqrt", "1/mu^2", "logit", "probit", "cloglog" or "cauchit". Default: the family's usual one.
        trials: For a binomial family: each row's number of trials, which makes the response a count
            of successes. `cbind(successes, failures) ~` does the same.
        by: A column's name, or several. A model is fitted for each of their values.

    Returns:
        A `GLMFit`; a `MultinomialFit` for that family; or `Fits`, with `by`.
    """
    checked = with_groups(check_options(options, solvers=GLM_SOLVERS), by)
    if _is_multinomial(family, link):
        return MultinomialFit(fit_multinomial(*formula_input(formula, data, checked, trials), checked))
    chosen = family_named(family, link)
    table, spec = formula_input(formula, data, checked, trials, binomial=chosen.is_binary)
    if spec.group:
        return _by_group(table, spec, chosen, checked)
    return GLMFit(_fit_one(table, spec, checked, chosen))


def _fit_one(table: Table, spec: Spec, options: Options, family: Family | None) -> Record:
    formula = spec.formula
    if formula.is_tuned:
        return fit_tuned(table, spec, options, family)
    if family is not None:
        return (fit_absorbed_glm if formula.absorbed else fit_glm)(table, spec, family, options)
    model = fit_instrumented if formula.instruments else fit_absorbed if formula.absorbed else fit_linear
    return model(table, spec, options)


def _by_group(table: Table, spec: Spec, family: Family | None, options: Options) -> Fits:
    if can_stack(spec, family, options):
        return Fits(fit_grouped(table, spec, family, options))
    return Fits(fit_separately(table, spec, family, options, functools.partial(_fit_one, family=family)))


@with_options(FitKeywords)
def glm_fit(
    X: Any,
    y: Any = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    intercept: bool = True,
    **options: Unpack[FitKeywords],
) -> GLMFit | Any:
    """Fit a generalised linear model to a matrix. Options for each row, such as `weights`, are arrays.

    Args:
        X: A dense or sparse matrix, or its files: whatever `lm_fit` takes.
        y: The response, as an array or a file's path, unless `X` holds it.
        family: The response's distribution, such as "binomial" or "poisson". `glm` lists them.
        link: The function of the mean that is linear in `X`. Default: the family's usual one.
        trials: For a binomial family: each row's number of trials, of which `y` counts the successes.
        intercept: Whether to add one. `X` needs no column of ones.

    Returns:
        A `GLMFit`; or a `MultinomialFit` for that family.
    """
    checked = check_options(options, solvers=GLM_SOLVERS)
    if _is_multinomial(family, link):
        return MultinomialFit(fit_multinomial(*matrix_input(X, y, intercept, checked, trials), checked))
    chosen = family_named(family, link)
    return GLMFit(fit_glm(*matrix_input(X, y, intercept, checked, trials), chosen, checked))


def _is_multinomial(family: Any, link: Any) -> bool:
    if (is_so := str(family).strip().lower() == "multinomial") and link not in (None, "logit"):
        raise OptionError(f"The multinomial family takes the link 'logit', not {link!r}.")
    return is_so


@with_options(PathKeywords)
def elastic_net(
    formula: str,
    data: Any,
    l1_ratio: float = 1.0,
    folds: int | str | None = 10,
    *,
    trials: Any = None,
    lambdas: Sequence[float] | None = None,
    seed: int = 0,
    **options: Unpack[PathKeywords],
) -> PenaltyPath:
    """Fit a lasso, elastic-net or ridge model at a series of penalties, and cross-validate them.

    The objective is glmnet's: half the mean deviance, plus lambda times a blend of the slopes'
    absolute values (the lasso) and their squares (the ridge).

    Args:
        formula: As in `lm`, without absorbed effects, instruments, smooths or random effects.
        data: Files or a frame: whatever `lm` takes.
        l1_ratio: The lasso's share of the penalty. 1 is the lasso, and 0 a ridge.
        folds: How many parts to split the rows into for cross-validation; a column that gives each
            row's part; or None for no cross-validation.
        trials: For a binomial family: each row's number of trials, as in `glm`.
        lambdas: The penalties, in place of the default series.
        seed: Decides which rows fall in which fold.

    Returns:
        A `PenaltyPath`, whose `coef` is that of the best penalty.
    """
    checked, settings = path_settings(options, l1_ratio, folds, seed, lambdas)
    table, spec = formula_input(formula, data, checked, trials, binomial=settings.family.is_binary)
    return PenaltyPath(fit_path(table, spec, checked, settings))


@with_options(PathKeywords)
def elastic_net_fit(
    X: Any,
    y: Any = None,
    l1_ratio: float = 1.0,
    folds: Any = 10,
    *,
    trials: Any = None,
    intercept: bool = True,
    lambdas: Sequence[float] | None = None,
    seed: int = 0,
    **options: Unpack[PathKeywords],
) -> PenaltyPath:
    """Fit `elastic_net`'s path to a matrix. Options for each row, such as `weights`, are arrays.

    Args:
        X: A dense or sparse matrix, or its files: whatever `lm_fit` takes.
        y: The response, as an array or a file's path, unless `X` holds it.
        l1_ratio: The lasso's share of the penalty. 1 is the lasso, and 0 a ridge.
        folds: How many parts to split the rows into for cross-validation; an array that gives each
            row's part; or None for no cross-validation.
        trials: For a binomial family: each row's number of trials, of which `y` counts the successes.
        intercept: Whether to add one. It is never penalised.
        lambdas: The penalties, in place of the default series.
        seed: Decides which rows fall in which fold.

    Returns:
        A `PenaltyPath`, whose `coef` is that of the best penalty.
    """
    checked, settings = path_settings(options, l1_ratio, folds, seed, lambdas)
    return PenaltyPath(fit_path(*matrix_input(X, y, intercept, checked, trials), checked, settings))


def load(path: Path) -> Any:
    """Open a saved fit of any kind. No code in a file is ever run.

    Args:
        path: A file that a fit's `save` wrote, in this release or an earlier one.
    """
    return _front(load_model(check_path("path", path)))


def from_archive(archive: bytes) -> Any:
    return _front(content_of(archive))


def _front(record: Content) -> Any:
    if isinstance(record, GroupedRecord | SeparateRecord | ResponsesRecord):
        return Fits(record)
    if isinstance(record, MultinomialRecord):
        return MultinomialFit(record)
    if isinstance(record, PathRecord):
        return PenaltyPath(record)
    return LinearFit(record) if record.family is None else GLMFit(record)


def merge(fits: Iterable[LinearFit | Path]) -> LinearFit:
    """Pool linear fits into exactly the fit to all their rows, without reading those again.

    Args:
        fits: Fits of one formula, or the paths of saved ones.
    """
    if isinstance(fits, str | os.PathLike) or not isinstance(fits, Iterable):
        raise OptionError("merge takes a list of fits, or of their paths.")
    loaded = [load(fit) if isinstance(fit, str | os.PathLike) else fit for fit in fits]
    if not loaded or not all(isinstance(fit, Fit) for fit in loaded):
        raise OptionError("merge takes one linear fit or more, and nothing else.")
    return LinearFit(merge_records([fit._record for fit in loaded]))
