"""The tables that smooths and random effects add to a summary."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ooreg.design.random_terms import random_names
from ooreg.inference import numbers
from ooreg.inference.record import Record

_LEAST_LISTED = 5


def tuned_lines(record: Record, max_rows: int | None) -> list[str]:
    tuning, effects, lines = record.tuning, record.design.spec.formula.random, list[str]()
    if tuning is not None and tuning.smooths:
        names = list(tuning.smooths)[: max_rows and max(_LEAST_LISTED, max_rows)]
        edf, ref_df, statistics, pvalues = map(list, zip(*map(tuning.smooths.__getitem__, names), strict=True))
        header = ["", "edf", "Ref.df", "Chi.sq" if record.test_df == math.inf else "F", "p-value", ""]
        columns = [[f"{value:.3f}" for value in own] for own in (edf, ref_df, statistics)]
        columns += [numbers.pvalues(pvalues, 3), [numbers.stars(value).ljust(3) for value in pvalues]]
        lines += ["", "Approximate significance of smooth terms:", *_aligned(header, [names, *columns])]
        lines += [f"... {more:,} more"] if (more := len(tuning.smooths) - len(names)) else []
    if tuning is not None and effects:
        variances = [*tuning.variances, record.dispersion]
        levels = [f"{record.coding.present[factor].sum():,}" for factor, _ in effects]
        columns = [numbers.column(variances, 4), numbers.column(map(math.sqrt, variances), 4), [*levels, ""]]
        names = [*random_names(effects), "Residual"]
        lines += ["", "Random effects:", *_aligned(["", "Variance", "Std.Dev.", "Levels"], [names, *columns])]
        lines.append(f"REML criterion: {-2 * record.loglik:.1f}")
        if record.covariance is not None:
            lines.append("Tests take the variances as known, so with few levels their p values are too small.")
    return lines


def _aligned(header: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    sizes = [max(map(len, [title, *cells])) for title, cells in zip(header, columns, strict=True)]
    return [
        " ".join([name.ljust(sizes[0]), *map(str.rjust, cells, sizes[1:])]).rstrip()
        for name, *cells in (header, *zip(*columns, strict=True))
    ]
