"""What linear and generalised linear fits share."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, TypeVar

import numpy as np

import ooreg
from ooreg.errors import OptionError, count_of
from ooreg.fits import metrics
from ooreg.fits.effects import effects_by_level
from ooreg.fits.keeping import column_names
from ooreg.fits.margins import margins
from ooreg.fits.publishing import Publishable
from ooreg.fits.scoring import Scoring
from ooreg.inference import statistics
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.record import Record
from ooreg.inference.rowwise import UNSEEN, Request
from ooreg.inference.saving import Content, archive_of, save_model
from ooreg.inference.smooths import SMOOTH_COLUMNS
from ooreg.inference.summary import Summary, call_text, summarise
from ooreg.models.selection.inflation import inflation_table
from ooreg.options import (
    ReadKeywords,
    SubsetKeywords,
    check_choice,
    check_integer,
    check_number,
    check_options,
    check_path,
)
from ooreg.sources.files.formats import named_format

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

R = TypeVar("R", bound=Content)
L = TypeVar("L", Record, MultinomialRecord)
Path = str | os.PathLike[str]

_MANY_NAMES = 5000


class Frozen(Generic[R]):
    """An immutable, picklable front over a record. Every member is a fresh copy, so changing one changes no fit."""

    __slots__ = ("__weakref__", "_record")
    _record: R

    def __init__(self, record: R) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A fit is immutable: {name} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A fit is immutable: {name} cannot be deleted.")

    def __reduce__(self) -> tuple[Any, ...]:
        return ooreg._unpickle, (archive_of(self._record),)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        import pandas as pd

        return pd.Series(values, self._names(), name=name, copy=True)

    def _names(self) -> Any:
        """The columns' names. Millions of `x0`, `x1`, ... would take seconds and gigabytes as Python strings."""
        import pyarrow as pa
        import pyarrow.compute as pc

        coding = self._record.coding
        if coding.design.matrix is None or coding.design.matrix.names or len(coding.slots) < _MANY_NAMES:
            return coding.reported_names
        # Arrow's own pool would take, and then hold on to, many times their size.
        pool, text = pa.system_memory_pool(), pa.large_string()
        numbers = pc.cast(pa.array(coding.slots[coding.intercept :] - 1), text, memory_pool=pool)
        parts = [
            pa.array(["Intercept"] * coding.intercept, text),
            pc.utf8_replace_slice(numbers, 0, 0, "x", memory_pool=pool),
        ]
        return pa.concat_arrays(parts, pool).to_pandas()

    @property
    def formula(self) -> str | None:
        """The formula, or None for a fit to matrices."""
        return self._record.coding.design.spec.text

    @property
    def nobs(self) -> int:
        """The rows used; with frequency weights, their sum. Rows of weight 0 do not count."""
        return self._record.sample.nobs

    @property
    def n_dropped(self) -> int:
        """The rows left out for missing values."""
        return self._record.sample.n_dropped

    @property
    def passes(self) -> int:
        """How many times the data was read, a read of only the factors or transformed columns included."""
        return self._record.sample.passes

    def save(self, path: Path) -> None:
        """Write the model to one file, whole or not at all, for `ooreg.load`."""
        if os.path.exists(path := check_path("path", path)) and named_format(path):
            raise OptionError(f"{path} looks like a data file, which a model must not replace. Name it *.ooreg.")
        save_model(path, self._record)


def prediction_request(
    record: Record, interval: str | None, level: float, unseen: str, type_: str = "response", keep: Any = None
) -> Request:
    check_choice(
        "interval", interval, (None, "confidence", "prediction") if record.family is None else (None, "confidence")
    )
    check_choice("unseen", unseen, UNSEEN)
    check_choice("type", type_, ("response", "link"))
    if interval is not None and record.covariance is None:
        raise OptionError("Intervals need a covariance, but this fit was made with vcov=None.")
    if interval is not None and record.design.spec.formula.effect_factors:
        kind = "random" if record.effects is None else "absorbed"
        raise OptionError(f"Intervals do not go with {kind} effects, whose own uncertainty is not kept.")
    outputs = ("fit",) if interval is None else ("fit", "lwr", "upr")
    level = check_number("level", level, 0, 1)
    spec = record.design.spec
    weighted = interval == "prediction" and spec.weights is not None and not spec.frequency
    request = Request(outputs, type_ == "link", interval, level, weighted=weighted, unseen_as_nan=unseen == "nan")
    return replace(request, keep=column_names("keep", keep), unseen_as_mean=unseen == "mean")


def residual_request(type_: str, unseen: str, keep: Any) -> Request:
    check_choice("type", type_, ("response", "deviance", "pearson", "working"))
    check_choice("unseen", unseen, UNSEEN)
    weighted, kept = type_ in ("deviance", "pearson"), column_names("keep", keep)
    request = Request(("residual",), residual=type_, weighted=weighted, unseen_as_nan=unseen == "nan", keep=kept)
    return replace(request, unseen_as_mean=unseen == "mean")


def check_layout(max_rows: int | None, width: int | None) -> None:
    for name, value in (("max_rows", max_rows), ("width", width)):
        if value is not None:
            check_integer(name, value, 1)


class Optimum(Frozen[L]):
    """A fit that has one likelihood, and one solver's account of it."""

    __slots__ = ()

    def _criterion(self, penalty: float) -> float:
        record = self._record
        return statistics.criterion(record, penalty) if isinstance(record, Record) else record.criterion(penalty)

    @property
    def deviance(self) -> float:
        """The deviance, without any penalty; for a linear fit, the residual sum of squares."""
        return float(self._record.deviance)

    @property
    def loglik(self) -> float:
        """The log-likelihood; NaN for the quasi and Tweedie families."""
        return float(self._record.loglik)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, by which less is better. As in R, sigma counts as a parameter."""
        return float(self._criterion(2))

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which charges log(nobs) for a parameter where `aic` charges 2."""
        return float(self._criterion(math.log(self.nobs)))

    @property
    def solver(self) -> str:
        """The solver that gave the result; never "auto"."""
        return self._record.solver

    @property
    def converged(self) -> bool:
        """Whether the solver reached the optimum."""
        return bool(self._record.converged)

    @property
    def history(self) -> pd.DataFrame:
        """The `objective` and `gradient_norm` at each step of an iterative solver; empty for a direct one."""
        import pandas as pd

        return pd.DataFrame(self._record.history, columns=["objective", "gradient_norm"], copy=True).rename_axis("step")


class Fit(Optimum[Record], Publishable):
    __slots__ = ()

    def __repr__(self) -> str:
        rows, columns = count_of(self.nobs, "row"), count_of(len(self._record.estimate.kept), "column")
        return f"<{call_text(self._record)[:300]}: {rows}, {columns}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def coef(self) -> pd.Series:
        """The coefficients by column name. NaN where a column is aliased: earlier ones explain it entirely."""
        return self._series(statistics.coefficients(self._record), "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN where aliased, and throughout with `vcov=None`."""
        return self._series(statistics.errors(self._record), "se")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error: t, or z where the dispersion is known."""
        return self._series(statistics.ratios(self._record), "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p values."""
        return self._series(statistics.pvalues(statistics.ratios(self._record), self._record.test_df), "pvalue")

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix; NaN in the rows and columns of aliased ones."""
        import pandas as pd

        reported, kept = self._record.reported, self._record.reported.kept
        if reported.covariance is None:
            raise OptionError("This fit has no covariance matrix: it was made with vcov=None.")
        matrix = np.full((len(kept), len(kept)), math.nan)
        matrix[np.ix_(kept, kept)] = reported.covariance.matrix()
        return pd.DataFrame(matrix, reported.names, reported.names, copy=False)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals (a multiple of the standard error on either side), in the columns `lower` and `upper`."""
        import pandas as pd

        reach = statistics.critical_value(check_number("level", level, 0, 1), self._record.test_df) * self.se
        return pd.DataFrame({"lower": self.coef - reach, "upper": self.coef + reach})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient: `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`."""
        import pandas as pd

        bounds = self.confint(level)
        columns = {"estimate": self.coef, "std_error": self.se, "statistic": self.tvalues, "p_value": self.pvalues}
        return pd.DataFrame({**columns, "conf_low": bounds["lower"], "conf_high": bounds["upper"]}).rename_axis("term")

    def glance(self) -> pd.Series:
        """The fit's scalars, such as `nobs`, `r2` and `aic`, under the names of those members."""
        record = self._record
        return metrics.glance(self, ("converged",) * (record.family is None) + ("edf",) * (record.tuning is None))

    def margins(
        self,
        data: Any,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        type: Literal["response", "link"] = "response",
        level: float = 0.95,
        unseen: Literal["raise", "nan"] = "raise",
        weights: Any = None,
        offset: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.DataFrame:
        """Average marginal effects over these rows, with errors by the delta method: a frame by variable and level.

        A number gets the mean's slope in it, through every term; a factor, each level's difference from its baseline.
        `by` averages within groups. `at` gives columns one value in all rows, as in `{"x": [0, 1]}`, for every
        combination. `unseen="nan"` leaves out rows with a new level. The arrays are for a fit to matrices.
        """
        vectors = {"weights": weights, "offset": offset}
        return margins(
            self._record,
            data,
            variables,
            by,
            at,
            type_=type,
            level=level,
            unseen=unseen,
            vectors=vectors,
            keywords=options,
        )

    def evaluate(
        self,
        data: Any,
        y: Any = None,
        *,
        unseen: Literal["raise", "nan", "mean"] = "raise",
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.Series:
        """How well the fit predicts these rows: `nobs`, `n_dropped`, `deviance`, `rmse`, `mae` and `r2`.

        A binomial fit adds `log_loss`, `accuracy` and `auc`, which is within `auc_error` of the exact area. Rows count
        by their weights. `unseen="nan"` leaves out those with a new level. The arrays are for a fit to matrices.
        """
        vectors = {"y": y, "weights": weights, "offset": offset, "trials": trials}
        return metrics.evaluate(self._record, data, vectors, unseen, options)

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The absorbed or random effects by factor, and `a[[t]]` for slopes. The first absorbed has the intercept."""
        return effects_by_level(self._record)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model: without a penalty, its number of parameters."""
        return float(self._record.parameters)

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its `edf`, and the `ref_df`, `statistic` and `pvalue` of the test that it is zero."""
        import pandas as pd

        table = self._record.tuning.smooths if self._record.tuning else {}
        return pd.DataFrame(list(table.values()), pd.Index(list(table), name="term"), list(SMOOTH_COLUMNS), float)

    @property
    def n_perfect(self) -> int:
        """The groups that a GLM left out: levels of its absorbed factors whose responses are all 0 or all 1."""
        return self._record.sample.n_perfect

    @property
    def n_perfect_rows(self) -> int:
        """The rows of the groups that `n_perfect` counts."""
        return self._record.sample.n_perfect_rows

    @property
    def n_singletons(self) -> int:
        """The rows left out by `singletons="drop"`."""
        return self._record.sample.n_singletons

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: a whole number, unless there is a penalty."""
        return self._record.df_resid

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        count = len(self._record.estimate.coef)
        return count if self._record.ridge or self._record.tuning else min(count, self.nobs)

    @property
    def aliased(self) -> list[str]:
        """The columns that earlier ones explain entirely, and which have no coefficient."""
        return [self._record.reported.name(index) for index in np.flatnonzero(~self._record.reported.kept)]

    @property
    def condition(self) -> float:
        """The condition number of the weighted design, centred if it has an intercept, with columns of unit length."""
        return float(self._record.condition)

    def wald_test(self, hypotheses: str | Sequence[str] | Any, values: Any = 0.0) -> statistics.Test:
        """Test linear hypotheses jointly, with the fit's covariance.

        Give equations, as in `"x = 0, g[T.b] = 2 * z"`; or a matrix R, to test `R @ coef == values`.
        """
        return statistics.wald_test(self._record, hypotheses, values)

    def vif(self) -> pd.DataFrame:
        """For each term, its variance inflation factor `vif` (generalised, if it has several columns) and its `df`."""
        return inflation_table(self._record)

    def summary(
        self,
        data: Any = None,
        y: Any = None,
        *,
        max_rows: int | None = 100,
        width: int | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> Summary:
        """R's table, as text that is HTML in a notebook. Given the data, it has the residuals' quartiles too.

        Beyond `max_rows` coefficients, large terms are shortened; None shows all. `width` defaults to the terminal's.
        """
        check_layout(max_rows, width)
        checked, quartiles = check_options(options, SubsetKeywords), None
        if data is not None:
            request = Request(("residual", "copies"), residual="deviance", weighted=True)
            vectors = {"y": y, "weights": weights, "offset": offset, "trials": trials}
            quartiles = Scoring(self._record, request, data, vectors, checked).quartiles()
        return summarise(self._record, quartiles, max_rows, width)

    def _residuals(
        self, data: Any, vectors: dict[str, Any], type_: str, unseen: str, keep: Any, out: Path | None, options: Any
    ) -> Any:
        request = residual_request(type_, unseen, keep)
        return Scoring(self._record, request, data, vectors, check_options(options, ReadKeywords)).deliver(out)
