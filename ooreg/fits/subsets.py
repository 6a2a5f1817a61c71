"""The table of best subsets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd

from ooreg.errors import OptionError
from ooreg.fits.linear import LinearFit
from ooreg.models.selection.submodels import FitTerms
from ooreg.models.selection.subsets import best_subsets, subset_row


class Subsets(pd.DataFrame):
    """A row for each size, with its `terms` and their `rss`, `r2`, `adj_r2`, `cp`, `aic` and `bic`."""

    _metadata: ClassVar[list[str]] = ["_search"]
    _search: tuple[Any, ...]
    """The whole fit (in pickles of 0.3.0, its record), and the positions of each size's columns."""

    def fit(self, size: int | str) -> Any:
        """The `LinearFit` of one size; or, given "cp", "aic", "bic" or "adj_r2", of the size that is best by that."""
        whole, members = self._search[:2]
        record = getattr(whole, "_record", whole)
        if not members:
            raise OptionError("The fit has no columns to choose among.")
        if size in ("cp", "aic", "bic", "adj_r2"):
            size = self[size].idxmax() if size == "adj_r2" else self[size].idxmin()
        if size not in members:
            raise OptionError(f"Choose a size from {min(members)} to {max(members)}, or a criterion, not {size!r}.")
        return LinearFit(
            FitTerms(record).fit_columns(record.coding.slots[members[int(size)]].tolist(), record.coding.intercept)
        )


def subsets_of(terms: FitTerms, max_size: int | None, include: str | Sequence[str]) -> Subsets:
    record, found = terms.record, best_subsets(terms, max_size, include)
    rows = [
        {"terms": tuple(map(record.coding.name, chosen)), **subset_row(record, len(chosen), rss)}
        for chosen, rss in found
    ]
    table = Subsets(rows, pd.Index([len(chosen) for chosen, _ in found], name="size"))
    table._search = LinearFit(record), {len(chosen): chosen for chosen, _ in found}
    return table
