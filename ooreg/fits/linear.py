"""A fitted linear model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from ooreg.design.random_terms import random_names
from ooreg.errors import OptionError
from ooreg.fits.base import Fit, Path, prediction_request
from ooreg.fits.scoring import Scoring
from ooreg.inference import statistics
from ooreg.inference.record import Stages
from ooreg.models.selection import stepwise, tables
from ooreg.models.selection.submodels import FitTerms
from ooreg.models.updating import update_record
from ooreg.options import PassKeywords, ReadKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

    from ooreg.fits.subsets import Subsets


class LinearFit(Fit):
    """The result of `lm` or `lm_fit`. It is immutable and picklable, and holds no rows."""

    __slots__ = ()

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return math.sqrt(self._record.dispersion)

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return self.deviance

    @property
    def r2(self) -> float:
        """The share of the variation that is explained: about the mean, or about zero without an intercept."""
        return statistics.r_squared(self._record)

    @property
    def adj_r2(self) -> float:
        """R², adjusted for the degrees of freedom."""
        return float(statistics.adjusted_r_squared(self._record))

    @property
    def fstat(self) -> float:
        """The F statistic for all slopes being zero; Wald's, with a robust covariance."""
        return statistics.overall_test(self._record).statistic

    @property
    def f_pvalue(self) -> float:
        """The p value of `fstat`."""
        return statistics.overall_test(self._record).pvalue

    @property
    def within_r2(self) -> float:
        """The share that the slopes explain of what the absorbed effects leave; without any, `r2`."""
        effects = self._record.effects
        return self.r2 if effects is None else 1 - statistics.ratio(self.rss, effects.within_total)

    @property
    def variances(self) -> pd.Series:
        """The variance of each random effect, and last that of the `Residual`."""
        import pandas as pd

        record = self._record
        values = [*(record.tuning.variances if record.tuning else ()), record.dispersion]
        return pd.Series(values, [*random_names(record.design.spec.formula.random), "Residual"], name="variance")

    @property
    def first_stage(self) -> dict[str, LinearFit]:
        """With instruments: by endogenous column, its fit on those and the other terms."""
        return {name: LinearFit(record) for name, record in self._stages().first.items()}

    @property
    def iv_tests(self) -> pd.DataFrame:
        """With instruments: the weak-instrument F of each first stage, and the Wu-Hausman and Sargan tests."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._stages().tests, "index", float, list(statistics.Test._fields))

    def _stages(self) -> Stages:
        return self._record.stages or Stages({}, {})

    def predict(
        self,
        data: Any,
        interval: Literal["confidence", "prediction"] | None = None,
        *,
        level: float = 0.95,
        unseen: Literal["raise", "nan", "mean"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        weights: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """A prediction for every row, NaN where an input is missing: a Series, or a frame of `fit`, `lwr` and `upr`.

        The result is lazy for Dask input. `out` streams it to a Parquet, CSV or Arrow file instead. A level that the
        fit has not seen is an error, or NaN with `unseen="nan"`. For a fit to matrices, `offset` and `weights` are
        arrays. Prediction intervals use the rows' precision weights if they have them, and otherwise a weight of 1.
        `keep` names columns of the data to put before the results, in a frame, so that these can be joined. With
        `unseen="mean"`, a new level of a random effect is predicted at the population's mean.
        """
        request = prediction_request(self._record, interval, level, unseen, keep=keep)
        vectors = {"offset": offset, "weights": weights}
        return Scoring(self._record, request, data, vectors, check_options(options, ReadKeywords)).deliver(out)

    def residuals(
        self,
        data: Any,
        y: Any = None,
        *,
        type: Literal["response", "pearson"] = "response",
        unseen: Literal["raise", "nan", "mean"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        weights: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """The response less its prediction, for every row; times the root of its weight for `type="pearson"`.

        It is delivered as `predict` delivers. `y`, `offset` and `weights` are for a fit to matrices.
        """
        return self._residuals(data, {"y": y, "offset": offset, "weights": weights}, type, unseen, keep, out, options)

    def update(
        self, data: Any, y: Any = None, *, weights: Any = None, offset: Any = None, **options: Unpack[PassKeywords]
    ) -> LinearFit:
        """The fit to the old rows and these together, without reading the old ones. New levels may appear."""
        vectors = {"y": y, "weights": weights, "offset": offset}
        return LinearFit(update_record(self._record, data, vectors, check_options(options, PassKeywords)))

    def submodel(self, formula: str | Sequence[str]) -> LinearFit:
        """The fit of some of the terms, on the same rows: `"y ~ a + b"`, `". - a"` or a list of terms."""
        terms = FitTerms(self._record)
        return LinearFit(terms.fit(*terms.parse(formula)))

    def anova(self) -> pd.DataFrame:
        """Sequential sums of squares and F tests, a row for each term."""
        return tables.anova_table(self._record)

    def drop1(self) -> pd.DataFrame:
        """The effect of dropping each term that no interaction contains."""
        return tables.drop1_table(self._record)

    def f_test(self, other: LinearFit | str) -> statistics.Test:
        """The F test between this fit and a nested one, or the sub-model with this formula."""
        other = self.submodel(other) if isinstance(other, str) else other
        if not isinstance(other, LinearFit):
            raise OptionError(f"f_test takes a linear fit or a formula, not {type(other).__name__}.")
        return tables.nested_test(self._record, other._record)

    def step(
        self,
        direction: Literal["both", "backward", "forward"] = "both",
        criterion: Literal["aic", "bic"] | float = "aic",
        *,
        lower: stepwise.Scope = None,
        upper: stepwise.Scope = None,
        start: stepwise.Scope = None,
    ) -> LinearFit:
        """Stepwise selection among this fit's terms. The moves are in the result's `trace`.

        `criterion` may be the penalty for each parameter. `lower` (default: no term) and `upper` (default: all) bound
        the search, which begins at `start`: by default `lower` going forward, and otherwise `upper`.
        """
        return LinearFit(stepwise.stepwise(self._record, direction, criterion, lower, upper, start))

    @property
    def trace(self) -> pd.DataFrame:
        """The moves of the `step` that chose this fit, as R tabulates them; otherwise empty."""
        return stepwise.trace_table(self._record)

    def best_subsets(self, max_size: int | None = None, include: str | Sequence[str] = ()) -> Subsets:
        """The best subset of columns of each size, by exact search: a frame whose `fit(size)` gives that model.

        `include` names columns or terms that every subset has. Sizes count those, but not the intercept.
        """
        from ooreg.fits.subsets import subsets_of

        return subsets_of(FitTerms(self._record), max_size, include)
