"""A fitted lasso, elastic-net or ridge path."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ooreg.errors import OptionError
from ooreg.fits.base import Frozen, Path, prediction_request
from ooreg.fits.scoring import Scoring
from ooreg.inference.path import COLUMNS, PathRecord
from ooreg.options import ReadKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

At = Literal["best", "1se"] | float


class PenaltyPath(Frozen[PathRecord]):
    """The result of `elastic_net` or `elastic_net_fit`. It is immutable and picklable, and holds no rows."""

    __slots__ = ()

    def __repr__(self) -> str:
        record = self._record
        chosen = self.table.iloc[[record.best, record.one_se]].set_axis(["best", "1se"])
        title = f"Penalty path: l1_ratio = {record.l1_ratio:g}, {len(record.table)} penalties, {self.nobs:,} rows"
        return f"{title}\n{chosen.to_string(float_format='{:.5g}'.format)}"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each penalty: `lambda`, `nonzero` slopes, `r2`, and the cross-validated `cv_mse` and `cv_se`."""
        import pandas as pd

        return pd.DataFrame(self._record.table, columns=COLUMNS, copy=True).astype({"nonzero": int})

    @property
    def coefs(self) -> pd.DataFrame:
        """The coefficients in the columns' own units, with a row for each penalty."""
        import pandas as pd

        return pd.DataFrame(
            self._record.coefs, pd.Index(self._record.table[:, 0], name="lambda"), self._record.coding.names, copy=True
        )

    @property
    def lambda_best(self) -> float:
        """The penalty with the least cross-validated error."""
        return float(self._record.table[self._record.best, 0])

    @property
    def lambda_1se(self) -> float:
        """The largest penalty whose error is within one standard error of the least."""
        return float(self._record.table[self._record.one_se, 0])

    @property
    def coef(self) -> pd.Series:
        """The coefficients at `lambda_best`."""
        return self.coef_at("best")

    def coef_at(self, at: At) -> pd.Series:
        """The coefficients at "best", "1se" or one of the path's penalties."""
        return self._series(self._record.coefs[self._index(at)], "coef")

    def _index(self, at: At) -> int:
        record = self._record
        if at in ("best", "1se"):
            return record.best if at == "best" else record.one_se
        if isinstance(at, int | float) and (close := np.isclose(record.table[:, 0], at, 1e-9, 0)).any():
            return int(np.argmax(close))
        raise OptionError(f"at must be 'best', '1se' or one of the path's penalties, not {at!r}. See lambdas=.")

    def predict(
        self,
        data: Any,
        *,
        at: At = "best",
        unseen: Literal["raise", "nan"] = "raise",
        out: Path | None = None,
        offset: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """Predictions at one penalty; otherwise as `LinearFit.predict`."""
        record = self._record.record(self._index(at))
        request = prediction_request(record, None, 0.95, unseen)
        return Scoring(record, request, data, {"offset": offset}, check_options(options, ReadKeywords)).deliver(out)
