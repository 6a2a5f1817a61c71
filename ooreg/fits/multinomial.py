"""A fitted multinomial logistic regression."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ooreg.errors import OptionError
from ooreg.fits import metrics
from ooreg.fits.base import Frozen, Path
from ooreg.fits.keeping import column_names
from ooreg.fits.many import by_key, check_layout, key_index, tidy_frame
from ooreg.fits.margins import margins
from ooreg.fits.publishing import ClassColumn, Publishable
from ooreg.fits.scoring import Scoring
from ooreg.inference.class_metrics import ClassLossScorer, ClassMetricsPass
from ooreg.inference.many import Estimates, call_of, summarise_many
from ooreg.inference.multinomial import ClassScorer, MultinomialRecord
from ooreg.inference.rowwise import Request
from ooreg.inference.summary import Summary
from ooreg.options import Options, ReadKeywords, SubsetKeywords, check_choice, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

_SCALARS = ("nobs", "n_dropped", "rank", "deviance", "null_deviance", "loglik", "aic", "bic", "converged")


class MultinomialFit(Frozen[MultinomialRecord]):
    """The result of `family="multinomial"`: each class's log-odds against the first. It is immutable and picklable."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<{call_of(self._record)[:300]}: {self.nobs:,} rows, {len(self._record) + 1:,} classes>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _frame(self, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool = True) -> pd.DataFrame:
        import pandas as pd

        values = by_key(self._record, pick, with_errors=with_errors)
        return pd.DataFrame(values.T, self._names(), key_index(self._record), copy=False)

    @property
    def family(self) -> str:
        """Always "multinomial"."""
        return "multinomial"

    @property
    def classes(self) -> list[Any]:
        """Those that have rows. The first is the baseline."""
        return self._record.labels.to_pylist()

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each column of the model, and a column for each class but the baseline; NaN where aliased."""
        return self._frame(lambda own: own.coef, with_errors=False)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, laid out as `coef` is; NaN throughout with `vcov=None`."""
        return self._frame(lambda own: own.errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error: z."""
        return self._frame(Estimates.ratios)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p values."""
        return self._frame(Estimates.pvalues)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of all the coefficients, indexed by class and term; NaN for the aliased ones."""
        import pandas as pd

        record = self._record
        if record.meat is None:
            raise OptionError("This fit has no covariance matrix: it was made with vcov=None.")
        kept = np.tile(record.record(0).reported.kept, len(record))
        matrix = np.full((len(kept), len(kept)), math.nan)
        matrix[np.ix_(kept, kept)] = record.covariance()
        index = pd.MultiIndex.from_product(
            [key_index(record), record.coding.reported_names], names=[record.response, "term"]
        )
        return pd.DataFrame(matrix, index, index, copy=False)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """As a single fit's `tidy()`, indexed by class and term."""
        return tidy_frame(self._record, level)

    def glance(self) -> pd.Series:
        """The fit's scalars."""
        import pandas as pd

        return pd.Series({name: getattr(self, name) for name in _SCALARS}, dtype=float, name="glance")

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased. Each has a coefficient for every class but the baseline."""
        return len(self._record.coefs[0].coef)

    @property
    def aliased(self) -> list[str]:
        """The columns that earlier ones explain entirely, and which have no coefficients."""
        reported = self._record.record(0).reported
        return [reported.name(index) for index in np.flatnonzero(~reported.kept)]

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, without any penalty."""
        return float(self._record.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercepts, if there are any."""
        return float(self._record.null_deviance)

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return float(self._record.criterion(2))

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(self._record.criterion(math.log(self.nobs)))

    @property
    def solver(self) -> str:
        """How Newton's steps were solved: "cholesky" or "cg"."""
        return self._record.solver

    @property
    def converged(self) -> bool:
        """Whether the solver reached the optimum."""
        return bool(self._record.converged)

    @property
    def history(self) -> pd.DataFrame:
        """The `objective` and `gradient_norm` at each step."""
        import pandas as pd

        return pd.DataFrame(self._record.history, columns=["objective", "gradient_norm"], copy=True).rename_axis("step")

    def summary(self, *, max_rows: int | None = 100, width: int | None = None) -> Summary:
        """A table for each class, in about `max_rows` lines (None shows all), and the deviances."""
        check_layout(max_rows, width)
        return summarise_many(self._record, "classes", max_rows, width, self._record.closing())

    def predict(
        self,
        data: Any,
        *,
        type: Literal["response", "probs", "link", "class"] = "response",
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """A frame of probabilities, with a column for each class; otherwise as `LinearFit.predict`.

        `type="class"` gives the likeliest class, and `"link"` the log-odds. `"probs"` is R's name for the default.
        """
        request = self._request(None, 0.95, unseen, type, keep)
        result = self._scoring(request, data, {}, check_options(options, ReadKeywords)).deliver(out)
        if type != "class" or out is not None or hasattr(result, "dask"):
            return result
        is_whole = not (result["class"] if keep else result).hasnans
        return result.astype({"class": self._record.labels.to_pandas().dtype}) if is_whole else result

    def margins(
        self,
        data: Any,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        type: Literal["response"] = "response",
        level: float = 0.95,
        unseen: Literal["raise", "nan"] = "raise",
        weights: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.DataFrame:
        """As `LinearFit.margins`, on the probability of each class: the third level of the index."""
        check_choice("type", type, ("response",))
        vectors = {"weights": weights}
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
        unseen: Literal["raise", "nan"] = "raise",
        weights: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.Series:
        """`nobs`, `n_dropped`, `deviance`, `log_loss` and `accuracy` on these rows; for two classes, `auc` too."""
        scorer, vectors = (
            functools.partial(ClassLossScorer, predictor=self._record.predictor()),
            {"y": y, "weights": weights},
        )
        return metrics.evaluate(self._record.record(0), data, vectors, unseen, options, scorer, ClassMetricsPass)

    def to_list(self) -> list[Publishable]:
        """For `maketables`: a column of a table for each class but the baseline."""
        return [
            ClassColumn(self._record.record(n), f"{self._record.response} = {label}", label, self)
            for n, label in enumerate(self.classes[1:])
        ]

    def _request(self, interval: str | None, level: float, unseen: str, type_: str, keep: Any) -> Request:
        if interval is not None:
            raise OptionError("A multinomial fit gives no intervals for its predictions.")
        check_choice("type", type_, ("response", "probs", "link", "class"))
        check_choice("unseen", unseen, ("raise", "nan"))
        outputs = ("fit", "class") if type_ == "class" else ("fit",)
        return Request(outputs, type_ == "link", unseen_as_nan=unseen == "nan", keep=column_names("keep", keep))

    def _scoring(self, request: Request, data: Any, vectors: Mapping[str, Any], options: Options) -> Scoring:
        own, chooses = self._record, "class" in request.outputs
        scorer = functools.partial(ClassScorer, predictor=own.predictor(), labels=own.labels, chooses=chooses)
        return Scoring(own.record(0), request, data, vectors, options, scorer)
