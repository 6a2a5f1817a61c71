"""Many fits from one read: one for each group, or for each response."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from ooreg.errors import BudgetError, OptionError, count_of
from ooreg.fits import metrics
from ooreg.fits.base import Frozen, Path, prediction_request, residual_request
from ooreg.fits.glm import GLMFit
from ooreg.fits.linear import LinearFit
from ooreg.fits.publishing import as_headings
from ooreg.fits.scoring import Scoring
from ooreg.inference.group_rowwise import GroupScorer
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.many import Estimates, Many, as_keys, call_of, summarise_many, tidy_columns
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord, ResponsesScorer
from ooreg.inference.rowwise import Request
from ooreg.inference.summary import Summary
from ooreg.options import Options, ReadKeywords, SubsetKeywords, check_integer, check_number, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd

_MOST_CELLS = 250_000_000
"""2 GB. Where each group has a few levels of a large factor, nearly all of that would be NaN."""


def key_index(many: Many) -> pd.Index:
    import pandas as pd

    parts = [pd.Index(part.to_pandas(), name=name) for name, part in many.keys().items()]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def by_key(many: Many, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool = True) -> np.ndarray:
    """A row for each fit, and a column for each column of any."""
    if len(many) * len(many.coding.slots) > _MOST_CELLS:
        raise BudgetError(
            f"A frame of {len(many):,} fits by the {len(many.coding.slots):,} columns that they have between them is "
            f"beyond the limit of {_MOST_CELLS:,} cells. Use tidy(), which lists only each fit's own columns."
        )
    values = np.full((len(many), len(many.coding.slots)), math.nan)
    for own in many.estimates(with_errors=with_errors):
        is_real = own.columns >= 0
        values[np.repeat(own.positions, is_real.sum(axis=1)), own.columns[is_real]] = pick(own)[is_real]
    return values


def tidy_frame(many: Many, level: float) -> pd.DataFrame:
    import pandas as pd

    positions, columns, numbers = tidy_columns(many, check_number("level", level, 0, 1))
    keys = key_index(many)
    levels, codes = (keys.levels, keys.codes) if keys.nlevels > 1 else ([keys], [np.arange(len(keys))])
    index = pd.MultiIndex(
        [*levels, many.coding.reported_names],
        [*(own[positions] for own in codes), columns],
        names=[*keys.names, "term"],
    )
    return pd.DataFrame(numbers, index, copy=False)


def check_layout(max_rows: int | None, width: int | None) -> None:
    for name, value in (("max_rows", max_rows), ("width", width)):
        if value is not None:
            check_integer(name, value, 1)


class Fits(Frozen[GroupedRecord | ResponsesRecord], Mapping[Any, Any]):
    """The result of `by=`, or of several responses: a read-only mapping from each key to an ordinary fit.

    A key is a group's value (a tuple, for several columns) or a response's name. It is immutable and picklable.
    """

    __slots__ = ()
    # A mapping's own equality would build every fit.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __len__(self) -> int:
        return len(self._record)

    def __iter__(self) -> Iterator[Any]:
        return iter(as_keys(self._record.keys()))

    def __getitem__(self, key: Any) -> LinearFit | GLMFit:
        record = self._record.record(self._record.find(key))
        return LinearFit(record) if record.family is None else GLMFit(record)

    def __contains__(self, key: Any) -> bool:
        try:
            return self._record.find(key) >= 0
        except KeyError:
            return False

    def __repr__(self) -> str:
        fits = count_of(len(self), self._kind.removesuffix("s"))
        return f"<{call_of(self._record)[:300]}: {fits}, {count_of(self.nobs, 'row')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _kind(self) -> str:
        return "groups" if isinstance(self._record, GroupedRecord) else "responses"

    def _frame(self, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool = True) -> pd.DataFrame:
        import pandas as pd

        values = by_key(self._record, pick, with_errors=with_errors)
        return pd.DataFrame(values, key_index(self._record), self._names(), copy=False)

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each key. NaN where a column is aliased, or is not among a group's own."""
        return self._frame(lambda own: own.coef, with_errors=False)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, laid out as `coef` is."""
        return self._frame(lambda own: own.errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error."""
        return self._frame(Estimates.ratios)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p values, each on its own fit's degrees of freedom."""
        return self._frame(Estimates.pvalues)

    @property
    def failed(self) -> Mapping[Any, str]:
        """The groups that could not be fitted, each with the reason. They are not among the keys."""
        keys, reasons = self._record.failures()
        return dict(zip(as_keys(keys), reasons, strict=True))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Every fit's `tidy()`, one below another, indexed by key and term."""
        return tidy_frame(self._record, level)

    def glance(self) -> pd.DataFrame:
        """A row for each key, with its fit's scalars: `nobs`, `df_resid`, `deviance`, `aic`, `r2` and so on."""
        import pandas as pd

        return pd.DataFrame(self._record.scalars(), key_index(self._record), copy=False)

    def summary(self, *, max_rows: int | None = 100, width: int | None = None) -> Summary:
        """The coefficients of the first fits, in about `max_rows` lines (None shows all), and any trouble."""
        check_layout(max_rows, width)
        return summarise_many(self._record, self._kind, max_rows, width)

    def predict(
        self,
        data: Any,
        interval: Literal["confidence", "prediction"] | None = None,
        *,
        type: Literal["response", "link"] = "response",
        level: float = 0.95,
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        offset: Any = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """As a single fit predicts, but each row by its own group's model; or a frame with a column for each response.

        A new group is an error, or NaN with `unseen="nan"`. The rows of a group that failed are NaN.
        """
        request = self._request(interval, level, unseen, type, keep)
        return self._scoring(request, data, {"offset": offset}, check_options(options, ReadKeywords)).deliver(out)

    def residuals(
        self,
        data: Any,
        *,
        type: Literal["deviance", "pearson", "working", "response"] | None = None,
        unseen: Literal["raise", "nan"] = "raise",
        keep: str | Sequence[str] | None = None,
        out: Path | None = None,
        **options: Unpack[ReadKeywords],
    ) -> Any:
        """Each row's residual in its own group's model, delivered as `predict` delivers. `type` is as for one fit."""
        if not isinstance(self._record, GroupedRecord):
            raise OptionError("Ask each response's own fit for its residuals: fits[name].residuals(data).")
        kind = type or ("response" if self._record.family is None else "deviance")
        request = residual_request(kind, unseen, keep)
        return self._scoring(request, data, {}, check_options(options, ReadKeywords)).deliver(out)

    def evaluate(
        self, data: Any, *, unseen: Literal["raise", "nan"] = "raise", **options: Unpack[SubsetKeywords]
    ) -> pd.Series:
        """As a single fit's, over all the rows together, each predicted by its own group's model."""
        if not isinstance(self._record, GroupedRecord):
            raise OptionError("Evaluate each response's own fit: fits[name].evaluate(data).")
        record, scorer = _as_one(self._record)
        return metrics.evaluate(record, data, {}, unseen, options, scorer)

    def margins(self, *_: Any, **__: Any) -> NoReturn:
        """Always refused: each of the fits has its own."""
        raise OptionError("Marginal effects are those of one fit: call fits[key].margins(data), with that key's rows.")

    def to_list(self) -> list[LinearFit | GLMFit]:
        """The fits in the order of their keys, which is how `maketables` takes several at once."""
        return list(self.values())

    def _headings(self) -> list[str]:
        return as_headings([", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in self])

    def _request(self, interval: str | None, level: float, unseen: str, type_: str, keep: Any) -> Request:
        if interval is not None and isinstance(self._record, ResponsesRecord):
            raise OptionError("Ask each response's own fit for its intervals: fits[name].predict(data, interval).")
        return prediction_request(self._record.record(0), interval, level, unseen, type_, keep)

    def _scoring(self, request: Request, data: Any, vectors: Mapping[str, Any], options: Options) -> Scoring:
        many, first = self._record, self._record.record(0)
        if isinstance(many, ResponsesRecord):
            predictors = tuple(own.predictor for own in many.records)
            scorer = functools.partial(ResponsesScorer, names=many.names, predictors=predictors)
            return Scoring(first, request, data, vectors, options, scorer)
        shared, grouped = _as_one(many)
        return Scoring(shared, request, data, vectors, options, grouped)


def _as_one(many: GroupedRecord) -> tuple[Record, Callable[..., GroupScorer]]:
    """A record of all the groups' rows, and the scorer that gives each its own model."""
    first = many.record(0)
    shared = Record(many.coding, first.estimate, many.sample, first.solver, family=many.family)
    return shared, functools.partial(GroupScorer, grouped=many)
