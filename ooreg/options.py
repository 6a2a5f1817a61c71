"""The keyword options of a fit: their types for editors, and their checked form for the engine."""

from __future__ import annotations

import codecs
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

from ooreg.errors import OptionError, listing, nearest

LINEAR_SOLVERS = ("auto", "cholesky", "lu", "qr", "cg", "mm")
GLM_SOLVERS = (*LINEAR_SOLVERS, "lbfgs", "gd")
VCOVS = ("classical", "HC0", "HC1", "HC2", "HC3", "DK", None)
FORMATS = ("parquet", "csv", "arrow", "svmlight", "npz", "mtx")
COLUMN_TYPES = ("number", "text", "boolean", "date")

_ELSEWHERE = {
    "by": "goes with lm and glm, which take a formula and a table",
    **dict.fromkeys(("family", "link", "trials"), "goes with glm and glm_fit"),
    **dict.fromkeys(("l1_ratio", "lambdas", "folds"), "goes with elastic_net and elastic_net_fit"),
    "intercept": "goes with a matrix. In a formula, '- 1' leaves out the intercept",
}
"""What to say of the arguments that other functions take."""
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


class ReadKeywords(TypedDict, total=False):
    """Options for reading data."""

    memory: str | int
    """Working-memory budget, such as "1GB" (the default). It sets the chunk size and how many run at once."""
    threads: int | None
    """Local threads. Default: the usable cores."""
    client: Any
    """A `dask.distributed.Client` to run on. A Dask collection uses the current client by default."""
    progress: bool | None
    """Show a progress bar. Default: in a terminal or notebook, after a second."""
    mkl: bool | None
    """Use Intel's Math Kernel Library for sparse products. Default: off, as ooreg's own kernels measure faster."""
    format: Literal["parquet", "csv", "arrow", "svmlight", "npz", "mtx"] | None
    """The files' format. Default: from their first bytes and their names."""
    storage_options: Mapping[str, Any] | None
    """Credentials and settings for URLs, passed to fsspec: `{"anon": True}` for a public bucket."""
    sep: str | None
    """CSV field separator. Default: detected."""
    decimal: str | None
    """CSV decimal mark, "." or ",". Default: detected."""
    thousands: str | None
    """CSV thousands separator; "" for none. Default: detected."""
    encoding: str | None
    """CSV text encoding. Default: from the byte-order mark, or UTF-8."""
    skip_rows: int | None
    """Lines above the CSV header. Default: detected."""
    na_values: Sequence[str] | None
    """The CSV spellings of a missing value, in place of the usual ones."""
    types: Mapping[str, Literal["number", "text", "boolean", "date"]] | None
    """The types of CSV columns, by name. Default: detected."""
    n_features: int | None
    """Columns of an svmlight file. Default: its largest index."""
    zero_based: bool | None
    """Whether svmlight indices start at 0. Default: only if a 0 occurs."""


class SubsetKeywords(ReadKeywords, total=False):
    """Options for choosing rows."""

    subset: Any
    """The rows to use: a condition such as "month <= 6"; or, for data in memory, a mask or positions."""


class PassKeywords(SubsetKeywords, total=False):
    """Options for taking rows into a model."""

    missing: Literal["drop", "raise"]
    """"drop" (the default) counts and leaves out incomplete rows; "raise" stops at the first."""
    checkpoint: str | os.PathLike[str] | None
    """A folder for finished work. The same call resumes from it."""


class RowKeywords(PassKeywords, total=False):
    """Options for weights, offsets and coding."""

    weights: Any
    """Each row's weight: a column, an expression such as "1 / n" or, for a frame in memory or a matrix, an array.
    A negative weight is an error, and rows of weight 0 are left out."""
    weight_type: Literal["precision", "frequency"]
    """With "precision" (the default, as in R), a row's variance is inversely proportional to its weight. With
    "frequency", the fit is as if each row were repeated so many times."""
    offset: Any
    """A term whose coefficient is fixed at 1, such as "log(exposure)". It is given as `weights` is."""
    contrasts: Mapping[str, Any] | None
    """How factors are coded, as a dict by factor: "contr.sum", "contr.helmert", "contr.poly", "contr.SAS" and so on,
    or a matrix. Default: treatment contrasts, which compare each level with the first."""


class RefitKeywords(PassKeywords, total=False):
    """Options of a call that reads a GLM's rows again. The arrays are those that the fit was given, if any."""

    y: Any
    """The response of a fit to a matrix."""
    weights: Any
    """The array of weights."""
    offset: Any
    """The array of offsets."""
    trials: Any
    """The array of trials."""
    cluster: Any
    """The array of clusters."""


class FitKeywords(RowKeywords, total=False):
    """Options for the solver and the standard errors."""

    solver: Literal["auto", "cholesky", "lu", "qr", "cg", "mm", "lbfgs", "gd"]
    """The default, "auto", takes the cheapest route that keeps ten digits. "cholesky", "lu" and "qr" factor a matrix
    with a row and a column for each coefficient. "cg" (conjugate gradient) and "mm" (majorise-minimise) iterate
    without one, as do "lbfgs" and "gd" (gradient descent), which are for GLMs."""
    tol: float | None
    """Iterative solvers: the relative distance from the optimum at which to stop. Default: 1e-8 or less."""
    max_iter: int | None
    """Iterative solvers: the most steps to take. Default: 100 of Newton's, and 20,000 or more of the others."""
    ridge: float
    """Adds `ridge * sum(b**2)` to the residual sum of squares or the deviance, for the slopes b. Default: 0."""
    vcov: Literal["classical", "HC0", "HC1", "HC2", "HC3", "DK"] | None
    """The kind of standard errors. "classical" (the default) assumes independent rows with the model's variance.
    "HC0" to "HC3" allow any variances. "DK", Driscoll and Kraay's, allows dependence within and between nearby
    periods. None gives coefficients alone, in far less memory if there are many."""
    cluster: Any
    """A column whose values group the rows, for standard errors that allow any dependence within a group. Give two
    in a list for two-way clustering, or "a^b" for their pairs. With a frame in memory or a matrix, an array too."""
    time: Any
    """For `vcov="DK"`: the column whose sorted values are the periods."""
    lags: int | None
    """For `vcov="DK"`: how many periods apart errors may be correlated. Default: the fourth root of their number."""
    singletons: Literal["keep", "drop"]
    """"drop" leaves out the rows that are alone in a level of an absorbed factor, until none is. Default: "keep"."""


class PathKeywords(RowKeywords, total=False):
    """Options for a penalised path."""

    family: str
    """The response's distribution, as in `glm`, but not "multinomial". Default: "gaussian"."""
    link: str | None
    """The function of the mean that is linear in the terms, as in `glm`. Default: the family's usual one."""
    penalty_factor: Any
    """A number for each slope, or a dict by term or column. 0 leaves one unpenalised, and infinity leaves it out."""
    n_lambdas: int
    """How many penalties there are, unless `lambdas` gives them. Default: 100."""
    lambda_min_ratio: float | None
    """The last default penalty, as a share of the first. Default: 1e-4, or 1e-2 with more columns than rows."""
    standardize: bool
    """Whether the penalty is on the slopes of columns scaled to unit variance (the default), or on the slopes."""
    tol: float | None
    """By how much, relative to the size of a row's score, a solution may miss its optimality conditions."""
    max_iter: int | None
    """The most Newton steps for each penalty. Default: 100."""


@dataclass(frozen=True)
class Options:
    """Checked options. Their texts are in the TypedDicts above."""

    memory: int = 10**9
    threads: int | None = None
    client: Any = None
    progress: bool | None = None
    mkl: bool | None = None
    format: str | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    na_values: tuple[str, ...] | None = None
    types: Mapping[str, str] = field(default_factory=dict)
    n_features: int | None = None
    zero_based: bool | None = None
    subset: Any = None
    weights: Any = None
    weight_type: str = "precision"
    offset: Any = None
    contrasts: Mapping[str, Any] = field(default_factory=dict)
    solver: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    ridge: float = 0.0
    vcov: str | None = "classical"
    cluster: Any = None
    """With `vcov="DK"`, the caller's `time`."""
    lags: int | None = None
    singletons: str = "keep"
    missing: str = "drop"
    checkpoint: str | None = None
    folds: Any = None
    """A path's own argument, where it gives each row's fold."""
    by: tuple[str, ...] = ()
    """An argument of `lm` and `glm` themselves."""
    keep_empty_rows: bool = False
    """Not a caller's option: predictions need one for a CSV row of empty fields too, to stay in line."""


def check_options(
    given: Mapping[str, Any], allowed: type = FitKeywords, solvers: Sequence[str] = LINEAR_SOLVERS
) -> Options:
    """Turn a caller's keywords into `Options`, refusing names outside the TypedDict `allowed` and bad values."""
    for name in given:
        if name not in allowed.__annotations__:
            if name in _ELSEWHERE and allowed in (FitKeywords, PathKeywords):
                raise OptionError(f"{name}= {_ELSEWHERE[name]}.")
            if name in FitKeywords.__annotations__:
                raise OptionError(f"The option {name!r} does not apply to this call.")
            raise OptionError(f"Unknown option {name!r}.{nearest(name, allowed.__annotations__)}")
    values = {name: value for name, value in given.items() if value is not None or name == "vcov"}
    choices: dict[str, Sequence[Any]] = {
        "weight_type": ("precision", "frequency"),
        "solver": solvers,
        "vcov": VCOVS,
        "missing": ("drop", "raise"),
        "singletons": ("keep", "drop"),
        "format": FORMATS,
        "decimal": (".", ","),
        "thousands": ("", ",", ".", " ", "'", "_"),
        "progress": (True, False),
        "mkl": (True, False),
        "zero_based": (True, False),
    }
    for name in choices.keys() & values.keys():
        check_choice(name, values[name], choices[name])
    for name, least in (("threads", 1), ("max_iter", 1), ("skip_rows", 0), ("n_features", 1), ("lags", 0)):
        if name in values:
            values[name] = check_integer(name, values[name], least)
    if "ridge" in values:
        values["ridge"] = check_number("ridge", values["ridge"], 0, math.inf, closed=True)
    if "tol" in values:
        values["tol"] = check_number("tol", values["tol"], 0, 1)
    if "memory" in values:
        values["memory"] = _parse_bytes(values["memory"])
    if "checkpoint" in values:
        values["checkpoint"] = check_path("checkpoint", values["checkpoint"])
    _check_text_options(values)
    _check_periods(values)
    options = Options(**values)
    if options.cluster is not None and options.vcov in ("HC2", "HC3", None):
        raise OptionError(f"cluster= does not go with vcov={options.vcov!r}. Leave vcov out, or use 'HC0' or 'HC1'.")
    if options.client is not None and not hasattr(options.client, "submit"):
        raise OptionError("client must be a dask.distributed.Client.")
    return options


def _check_periods(values: dict[str, Any]) -> None:
    """Scores are summed within periods as within clusters, so `time` takes the place of `cluster`."""
    if values.get("vcov") != "DK":
        if values.keys() & {"time", "lags"}:
            raise OptionError("time= and lags= need vcov='DK'.")
    elif "time" not in values or "cluster" in values:
        raise OptionError("vcov='DK' needs time=, and does not go with cluster=.")
    else:
        values["cluster"] = values.pop("time")


def _check_text_options(values: dict[str, Any]) -> None:
    if "sep" in values:
        sep = values["sep"] = "\t" if values["sep"] in ("\\t", "tab") else values["sep"]
        if not (isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'):
            raise OptionError(f"sep must be one ASCII character, not {sep!r}.")
    if "decimal" in values and values["decimal"] == values.get("thousands"):
        raise OptionError("decimal and thousands must differ.")
    if "encoding" in values:
        try:
            b"a".decode(values["encoding"], "ignore")
            values["encoding"] = codecs.lookup(values["encoding"]).name
        except (LookupError, TypeError):
            raise OptionError(f"Unknown encoding {values['encoding']!r}.") from None
    if "na_values" in values:
        spellings = values["na_values"]
        values["na_values"] = tuple(map(str, [spellings] if isinstance(spellings, str | int | float) else spellings))
    for name in ("types", "storage_options", "contrasts"):
        if not isinstance(values.get(name, {}), Mapping):
            raise OptionError(f"{name} must be a dict, not {values[name]!r}.")
    for column, kind in values.get("types", {}).items():
        check_choice(f"types[{column!r}]", kind, COLUMN_TYPES)


def with_groups(options: Options, by: Any) -> Options:
    texts = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    if by is not None and not (texts and all(isinstance(text, str) and text for text in texts)):
        raise OptionError("by must name a column of the data, or be a list of names. Add the values as a column.")
    if len(set(texts)) < len(texts):
        raise OptionError(f"by names a column twice: {listing(texts)}.")
    return replace(options, by=texts)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str | bool)) or value not in choices:
        raise OptionError(f"{name} must be one of {listing(choices, 12)}, not {value!r}.")


def check_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """`value` as a finite float between `low` and `high`, which count as inside when `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    if high == math.inf:
        raise OptionError(
            f"{name} must be a finite number {'of at least' if closed else 'above'} {low}, not {value!r}."
        )
    raise OptionError(f"{name} must be a number between {low} and {high}, not {value!r}.")


def check_path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise OptionError(f"{name} must be a path, not {type(value).__name__}.")
    return os.path.expanduser(os.fspath(value))


def _parse_bytes(value: Any) -> int:
    match = re.fullmatch(r"(\d*\.?\d+(?:e\+?\d\d?)?) *([kmgt]i?|)b?", str(value).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2]]) if match else 0
    if size < 1:
        raise OptionError(f"memory must be a size such as '500MB' or '2GiB', or a number of bytes, not {value!r}.")
    return size


def format_bytes(size: float) -> str:
    """A size as `memory=` takes it."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:,.1f}".removesuffix(".0") + unit
    return f"{size:.0f}B"
