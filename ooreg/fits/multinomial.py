"""A fitted multinomial logistic regression."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ooreg.errors import OptionError
from ooreg.fits import metrics
from ooreg.fits.base import Optimum, Path
from ooreg.fits.keeping import column_names
from ooreg.fits.margins import margins
from ooreg.fits.publishing import ClassColumn, Publishable
from ooreg.fits.scoring import Scoring
from ooreg.fits.tables import Tabulated, key_index
from ooreg.inference.class_metrics import ClassLossScorer, ClassMetricsPass
from ooreg.inference.many import Estimates, call_of
from ooreg.inference.multinomial import ClassScorer, MultinomialRecord
from ooreg.inference.rowwise import Request
from ooreg.options import Options, ReadKeywords, SubsetKeywords, check_choice, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd


class MultinomialFit(Tabulated[MultinomialRecord], Optimum[MultinomialRecord]):
    """The result of `family="multinomial"`: each class's log-odds against the first. It is immutable and picklable.

    `coef`, `se`, `tvalues` and `pvalues` have a row for each column of the model, and a column for each class but the
    baseline, which is its key.
    """

    __slots__ = ()
    _kind = "classes"

    def __repr__(self) -> str:
        return f"<{call_of(self._record)[:300]}: {self.nobs:,} rows, {len(self._record) + 1:,} classes>"

    def _frame(self, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool = True) -> pd.DataFrame:
        return super()._frame(pick, with_errors=with_errors).T

    def _closing(self) -> list[str]:
        return self._record.closing()

    @property
    def family(self) -> str:
        """Always "multinomial"."""
        return "multinomial"

    @property
    def classes(self) -> list[Any]:
        """Those that have rows. The first is the baseline."""
        return self._record.labels.to_pylist()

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

    def glance(self) -> pd.Series:
        """The fit's scalars."""
        return metrics.glance(self)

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
    def null_deviance(self) -> float:
        """The deviance with only the intercepts, if there are any."""
        return float(self._record.null_deviance)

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
