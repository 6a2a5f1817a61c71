"""A fitted generalised linear model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from ooreg.errors import OptionError
from ooreg.fits.base import Fit, Path, prediction_request
from ooreg.fits.scoring import Scoring
from ooreg.options import ReadKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack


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
        """1 for the binomial and Poisson families; otherwise Pearson's chi-squared over `df_resid`."""
        return float(self._record.dispersion)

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
        return Scoring(self._record, request, data, {"offset": offset}, check_options(options, ReadKeywords)).deliver(
            out
        )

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
        return self._residuals(
            data, {"y": y, "offset": offset, "weights": weights, "trials": trials}, type, unseen, keep, out, options
        )

    def update(self, *_: Any, **__: Any) -> NoReturn:
        """Always refused: only linear fits can be pooled exactly."""
        raise OptionError("A GLM cannot be updated without its old rows, since its weights depend on the coefficients.")
