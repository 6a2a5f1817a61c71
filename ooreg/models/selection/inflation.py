"""Variance inflation by term: the generalised factor of Fox and Monette (1992).

With C the covariance of the slopes, a term's factor is det(C[term]) det(inverse(C)[term]).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ooreg.errors import OptionError, listing, warn
from ooreg.inference.record import Record
from ooreg.models.selection.submodels import ModelTerms


def inflation_table(record: Record) -> Any:
    import pandas as pd

    terms, reported = ModelTerms(record), record.reported
    if reported.covariance is None or record.ridge or record.tuning is not None:
        raise OptionError("vif needs an unpenalised covariance: no vcov=None, ridge, smooths or random effects.")
    if len(aliased := np.flatnonzero(~reported.kept)):
        names = listing([reported.name(index) for index in aliased])
        raise OptionError(f"The inflation of some terms is infinite, since {names} is aliased. Leave it out.")
    if not record.design.spec.formula.intercept:
        warn("Without an intercept, vif measures collinearity about zero, and not about the means.")
    # Inflation belongs to the design, so the meat of robust errors plays no part.
    root = reported.covariance.root[int(record.coding.intercept) :]
    root = np.asarray(np.linalg.qr((root / np.linalg.norm(root, axis=1)[:, None]).T, "r"))
    inverse_root, sizes = np.linalg.inv(root).T, np.array([len(slots) for slots in terms.slots], int)
    logs = [
        sum(
            np.log(np.abs(np.diag(np.linalg.qr(own[:, stop - size : stop], "r")))).sum() for own in (root, inverse_root)
        )
        for size, stop in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    return pd.DataFrame({"vif": np.exp(2 * np.array(logs)), "df": sizes}, terms.labels).rename_axis("term")
