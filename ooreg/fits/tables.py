"""The frames and summary of a result that has coefficients under several keys: groups, responses or classes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ooreg.errors import BudgetError
from ooreg.fits.base import Frozen, check_layout
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.many import Estimates, Many, summarise_many, tidy_columns
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.responses import ResponsesRecord
from ooreg.inference.separate import SeparateRecord
from ooreg.inference.summary import Summary
from ooreg.options import check_number

if TYPE_CHECKING:
    import pandas as pd

M = TypeVar("M", bound=GroupedRecord | SeparateRecord | ResponsesRecord | MultinomialRecord)

_MOST_CELLS = 250_000_000
"""2 GB. Where each group has a few levels of a large factor, nearly all of that would be NaN."""


def key_index(many: Many) -> pd.Index:
    import pandas as pd

    parts = [pd.Index(part.to_pandas(), name=name) for name, part in many.keys().items()]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _by_key(many: Many, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool) -> np.ndarray:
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


def _tidy_frame(many: Many, level: float) -> pd.DataFrame:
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


class Tabulated(Frozen[M]):
    __slots__ = ()
    _kind: str
    """What the keys stand for, in the plural."""

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _frame(self, pick: Callable[[Estimates], np.ndarray], *, with_errors: bool = True) -> pd.DataFrame:
        import pandas as pd

        values = _by_key(self._record, pick, with_errors=with_errors)
        return pd.DataFrame(values, key_index(self._record), self._names(), copy=False)

    def _closing(self) -> list[str] | None:
        """The summary's last lines, if the keys are parts of one model."""
        return None

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients by key and column. NaN where a column is aliased, or is not among a group's own."""
        return self._frame(lambda own: own.coef, with_errors=False)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, laid out as `coef` is; NaN throughout with `vcov=None`."""
        return self._frame(lambda own: own.errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error: t, or z where the dispersion is known."""
        return self._frame(Estimates.ratios)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p values, each on its own fit's degrees of freedom."""
        return self._frame(Estimates.pvalues)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """As a single fit's `tidy()`, indexed by key and term."""
        return _tidy_frame(self._record, level)

    def summary(self, *, max_rows: int | None = 100, width: int | None = None) -> Summary:
        """A table for each of the first keys, in about `max_rows` lines (None shows all), and any trouble."""
        check_layout(max_rows, width)
        return summarise_many(self._record, self._kind, max_rows, width, self._closing())
