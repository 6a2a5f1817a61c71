"""Many fits from one read: one for each group, or for each response."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from ooreg.errors import OptionError, count_of
from ooreg.fits import metrics
from ooreg.fits.base import Path, prediction_request, residual_request
from ooreg.fits.glm import GLMFit
from ooreg.fits.linear import LinearFit
from ooreg.fits.publishing import as_headings
from ooreg.fits.scoring import Scoring
from ooreg.fits.tables import Tabulated, key_index
from ooreg.inference.group_rowwise import GroupScorer, SeparateScorer
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.many import as_keys, call_of
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord, ResponsesScorer
from ooreg.inference.rowwise import Request, Scorer
from ooreg.inference.separate import SeparateRecord
from ooreg.options import Options, ReadKeywords, SubsetKeywords, check_options

if TYPE_CHECKING:
    from typing import Unpack

    import pandas as pd


class Fits(Tabulated[GroupedRecord | SeparateRecord | ResponsesRecord], Mapping[Any, Any]):
    """The result of `by=`, or of several responses: a read-only mapping from each key to an ordinary fit.

    A key is a group's value (a tuple, for several columns) or a response's name. It is immutable and picklable.
    `coef`, `se`, `tvalues` and `pvalues` have a row for each key.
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

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return "responses" if isinstance(self._record, ResponsesRecord) else "groups"

    @property
    def failed(self) -> Mapping[Any, str]:
        """The groups that could not be fitted, each with the reason. They are not among the keys."""
        keys, reasons = self._record.failures()
        return dict(zip(as_keys(keys), reasons, strict=True))

    def glance(self) -> pd.DataFrame:
        """A row for each key, with its fit's scalars: `nobs`, `df_resid`, `deviance`, `aic`, `r2` and so on."""
        import pandas as pd

        return pd.DataFrame(self._record.scalars(), key_index(self._record), copy=False)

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
        if isinstance(self._record, ResponsesRecord):
            raise OptionError("Ask each response's own fit for its residuals: fits[name].residuals(data).")
        kind = type or ("response" if self._record.family is None else "deviance")
        request = residual_request(kind, unseen, keep)
        return self._scoring(request, data, {}, check_options(options, ReadKeywords)).deliver(out)

    def evaluate(
        self, data: Any, *, unseen: Literal["raise", "nan"] = "raise", **options: Unpack[SubsetKeywords]
    ) -> pd.Series:
        """As a single fit's, over all the rows together, each predicted by its own group's model."""
        if isinstance(self._record, ResponsesRecord):
            raise OptionError("Evaluate each response's own fit: fits[name].evaluate(data).")
        if self._record.family is not None and self._record.family.estimated:
            raise OptionError("Each group has its own theta, and so its own deviance: call fits[key].evaluate(data).")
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


def _as_one(many: GroupedRecord | SeparateRecord) -> tuple[Record, Callable[..., Scorer]]:
    """A record of all the groups' rows, and the scorer that gives each its own model."""
    first = many.record(0)
    shared = Record(many.coding, first.estimate, many.sample, first.solver, family=many.family)
    if isinstance(many, GroupedRecord):
        return shared, functools.partial(GroupScorer, grouped=many)
    return shared, functools.partial(SeparateScorer, grouped=many)
