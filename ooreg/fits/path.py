"""A fitted lasso, elastic-net or ridge path."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ooreg.errors import OptionError, count_of
from ooreg.families.family import GAUSSIAN
from ooreg.fits import metrics
from ooreg.fits.base import Frozen, Path, prediction_request
from ooreg.fits.margins import margins
from ooreg.fits.scoring import Scoring
from ooreg.inference.path import PathRecord
from ooreg.options import ReadKeywords, SubsetKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

At = Literal["best", "1se"] | float

_SHOWN_PENALTIES = 6
_SHOWN_DIGITS = 1e-4
"""A penalty may be given as it is printed."""


class PenaltyPath(Frozen[PathRecord]):
    """The result of `elastic_net` or `elastic_net_fit`. It is immutable and picklable, and holds no rows."""

    __slots__ = ()

    def __repr__(self) -> str:
        record, table = self._record, self.table
        if record.is_validated:
            shown = table.iloc[[record.best, record.one_se]].set_axis(["best", "1se"])
        else:
            shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, _SHOWN_PENALTIES).astype(int)), :3]
        kind = "" if record.family is None else f"{self.family} family, {self.link} link, "
        penalties = count_of(len(table), "penalty", "penalties")
        title = f"Penalty path: {kind}l1_ratio = {record.l1_ratio:g}, {penalties}, {self.nobs:,} rows"
        note = f"\nNot converged at {len(record.unconverged)} of the penalties." if record.unconverged else ""
        return f"{title}\n{shown.to_string(float_format='{:.5g}'.format)}{note}"

    @property
    def family(self) -> str:
        """The family, as `family=` takes it."""
        return str(self._record.family or GAUSSIAN)

    @property
    def link(self) -> str:
        """The link, as `link=` takes it."""
        return (self._record.family or GAUSSIAN).link_name

    @property
    def table(self) -> pd.DataFrame:
        """A row for each penalty: `lambda`, `nonzero` slopes, `r2`, and the cross-validated `cv_mse` and `cv_se`.

        A GLM is scored by `cv_deviance`. `cv_se` is then its standard error, and `r2` the share of the deviance.
        """
        import pandas as pd

        record = self._record
        score = "cv_mse" if record.family is None else "cv_deviance"
        table = pd.DataFrame(record.table, columns=["lambda", "nonzero", "r2", score, "cv_se"], copy=True)
        if record.family is not None:
            table.insert(3, "cv_mse", np.nan if record.cv_mse is None else record.cv_mse.copy())
        return table.astype({"nonzero": int})

    @property
    def coefs(self) -> pd.DataFrame:
        """The coefficients in the columns' own units, with a row for each penalty. If wide, see `sparse_coefs`."""
        import pandas as pd

        coefs, index = self._record.coefs, pd.Index(self._record.table[:, 0].copy(), name="lambda")
        values = coefs.copy() if isinstance(coefs, np.ndarray) else coefs.toarray()
        return pd.DataFrame(values, index, self._names(), copy=False)

    @property
    def sparse_coefs(self) -> Any:
        """The same as a SciPy CSR array, which holds only those that are not zero."""
        from scipy.sparse import csr_array

        return csr_array(self._record.coefs, copy=True)

    @property
    def lambda_best(self) -> float:
        """The penalty with the least cross-validated error."""
        return float(self._record.table[self._record.best, 0])

    @property
    def lambda_1se(self) -> float:
        """The largest penalty whose error is within one standard error of the least."""
        return float(self._record.table[self._record.one_se, 0])

    @property
    def converged(self) -> bool:
        """Whether every solution, in every fold, meets its optimality conditions."""
        return not self._record.unconverged

    @property
    def unconverged(self) -> list[float]:
        """The penalties at which one does not."""
        return self._record.table[list(self._record.unconverged), 0].tolist()

    @property
    def coef(self) -> pd.Series:
        """The coefficients at `lambda_best`."""
        return self.coef_at("best")

    def coef_at(self, at: At) -> pd.Series:
        """The coefficients at "best", "1se" or one of the path's penalties."""
        return self._series(self._record.coef(self._index(at)), "coef")

    def _index(self, at: At) -> int:
        record = self._record
        if isinstance(at, str) and at in ("best", "1se"):
            return record.best if at == "best" else record.one_se
        if isinstance(at, numbers.Real) and np.isfinite(penalty := float(at)):
            gaps = np.abs(record.table[:, 0] - penalty)
            if gaps.min() <= _SHOWN_DIGITS * penalty:
                return int(np.argmin(gaps))
        raise OptionError(f"at must be 'best', '1se' or one of the path's penalties, not {at!r}. See lambdas=.")

    def glance(self) -> pd.Series:
        """The path's scalars, under the names of those members."""
        return metrics.glance(self, () if self._record.is_validated else ("lambda_best", "lambda_1se"))

    def margins(
        self,
        data: Any,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        penalty: At = "best",
        type: Literal["response", "link"] = "response",
        unseen: Literal["raise", "nan"] = "raise",
        weights: Any = None,
        offset: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.DataFrame:
        """As `LinearFit.margins`, for the solution at one penalty. A path has no standard errors, so those are NaN."""
        record, vectors = self._record.record(self._index(penalty)), {"weights": weights, "offset": offset}
        return margins(
            record, data, variables, by, at, type_=type, level=0.95, unseen=unseen, vectors=vectors, keywords=options
        )

    def evaluate(
        self,
        data: Any,
        y: Any = None,
        *,
        at: At = "best",
        unseen: Literal["raise", "nan"] = "raise",
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        **options: Unpack[SubsetKeywords],
    ) -> pd.Series:
        """How well the solution at one penalty predicts these rows; otherwise as `LinearFit.evaluate`."""
        vectors = {"y": y, "weights": weights, "offset": offset, "trials": trials}
        return metrics.evaluate(self._record.record(self._index(at)), data, vectors, unseen, options)

    def predict(
        self,
        data: Any,
        *,
        at: At = "best",
        type: Literal["response", "link"] = "response",
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """The means at one penalty, or the linear predictor for `type="link"`; otherwise as `LinearFit.predict`."""
        record = self._record.record(self._index(at))
        request = prediction_request(record, None, 0.95, unseen, type, keep)
        return Scoring(record, request, data, {"offset": offset}, check_options(options, ReadKeywords)).deliver(out)
