"""A fitted generalised linear model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from ooreg.errors import OptionError
from ooreg.fits.base import Fit, Path, prediction_request
from ooreg.fits.scoring import Scoring
from ooreg.models.selection import deviance, stepwise
from ooreg.models.selection.refitting import refitting
from ooreg.options import PassKeywords, ReadKeywords, RefitKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

_ARRAYS = ("y", "weights", "offset", "trials", "cluster")


class GLMFit(Fit):
    """The result of `glm` or `glm_fit`. It is immutable and picklable, and holds no rows."""

    __slots__ = ()

    @property
    def family(self) -> str:
        """The family, as `family=` takes it."""
        return str(self._record.family)

    @property
    def link(self) -> str:
        """The link, as `link=` takes it."""
        assert self._record.family is not None
        return self._record.family.link_name

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and the offset."""
        return float(self._record.null_deviance)

    @property
    def dispersion(self) -> float:
        """1 for binomial, Poisson and an estimated theta; otherwise Pearson's chi-squared over `df_resid`."""
        return float(self._record.dispersion)

    @property
    def theta(self) -> float:
        """The negative binomial's theta, given or estimated: the variance is mu + mu**2 / theta. Otherwise NaN."""
        family = self._record.family
        return float(family.parameter or math.nan) if family and family.name == "negative_binomial" else math.nan

    @property
    def theta_se(self) -> float:
        """The standard error of an estimated theta; otherwise NaN."""
        return float(self._record.theta_se)

    def predict(
        self,
        data: Any,
        interval: Literal["confidence"] | None = None,
        *,
        type: Literal["response", "link"] = "response",
        level: float = 0.95,
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """The mean of every row, or its linear predictor for `type="link"`; otherwise as `LinearFit.predict`.

        A confidence interval is made on the link scale, and then transformed.
        """
        request = prediction_request(self._record, interval, level, unseen, type, keep)
        checked = check_options(options, ReadKeywords)
        return Scoring(self._record, request, data, {"offset": offset}, checked).deliver(out)

    def residuals(
        self,
        data: Any,
        y: Any = None,
        *,
        type: Literal["deviance", "pearson", "working", "response"] = "deviance",
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        weights: Any = None,
        trials: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """R's residuals, delivered as `predict` delivers. `y` and the other arrays are for a fit to matrices."""
        vectors = {"y": y, "offset": offset, "weights": weights, "trials": trials}
        return self._residuals(data, vectors, type, unseen, keep, out, options)

    def _refitting(self, action: str, data: Any, options: Any) -> deviance.Refitting:
        others = check_options({name: value for name, value in options.items() if name not in _ARRAYS}, PassKeywords)
        return refitting(self._record, action, data, {name: options.get(name) for name in _ARRAYS}, others)

    def anova(
        self, data: Any = None, *, test: Literal["Chisq", "LRT", "F"] | None = None, **options: Unpack[RefitKeywords]
    ) -> pd.DataFrame:
        """R's analysis of deviance, with the terms added in order. `data` is what the model was fitted to.

        By default it has the chi-squared test, and the F test too where the dispersion is estimated.
        """
        return deviance.anova_table(self._record, self._refitting("anova", data, options), test)

    def drop1(
        self, data: Any = None, *, test: Literal["Chisq", "LRT", "F"] | None = None, **options: Unpack[RefitKeywords]
    ) -> pd.DataFrame:
        """The effect of dropping each term that no interaction contains. The arguments are `anova`'s."""
        return deviance.drop1_table(self._record, self._refitting("drop1", data, options), test)

    def step(
        self,
        direction: Literal["both", "backward", "forward"] = "both",
        criterion: Literal["aic", "bic"] | float = "aic",
        *,
        data: Any = None,
        lower: stepwise.Scope = None,
        upper: stepwise.Scope = None,
        start: stepwise.Scope = None,
        **options: Unpack[RefitKeywords],
    ) -> GLMFit:
        """As `LinearFit.step`, on the `data` that the model was fitted to. Every model has this fit's rows."""
        if data is None and not (isinstance(direction, str) and direction in ("both", "backward", "forward")):
            raise OptionError("step takes the direction first. Pass the data by name: step(data=...).")
        refit = self._refitting("step", data, options)
        return GLMFit(deviance.stepwise(self._record, refit, direction, criterion, lower, upper, start))

    @property
    def trace(self) -> pd.DataFrame:
        """The moves of the `step` that chose this fit, as R tabulates them; otherwise empty."""
        return stepwise.trace_table(self._record)

    def update(self, *_: Any, **__: Any) -> NoReturn:
        """Always refused: only linear fits can be pooled exactly."""
        raise OptionError("A GLM cannot be updated without its old rows, since its weights depend on the coefficients.")
