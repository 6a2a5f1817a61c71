"""Factors of many shapes, for the tests of blocks."""

import numpy as np

from ooreg.blocks.factors import INDICATOR, Factors

# For each row of codes: its number of levels, whether it has indicators, and how many numeric columns multiply it.
LAYOUTS = {
    "one factor": [(5, True, 0)],
    "mixed sizes": [(16, True, 0), (3, True, 0), (105, True, 0), (1, True, 0), (4, True, 0)],
    "booleans": [(2, True, 0)] * 11,
    "more cells than rows": [(300, True, 0), (2, True, 0), (3, True, 1), (90, True, 0)],
    "large factors": [(40, True, 0), (700, True, 0), (12, True, 0)],
    "by a spline": [(4, True, 3), (7, False, 2), (3, True, 0)],
}


def factors_of(layout, rows, *, is_sorted=False):
    """A block's `sparse`, and its columns written out."""
    random = np.random.default_rng(rows)
    codes = np.array([random.integers(size, size=rows) for size, _, _ in layout], np.uint16)
    codes = np.sort(codes) if is_sorted else codes
    entries, values, wide = [], [], []
    for term, (size, has_indicators, numerics) in enumerate(layout):
        for scale in [None] * has_indicators + list(random.normal(size=(numerics, rows))):
            entries.append((term, sum(map(len, wide)), size, INDICATOR if scale is None else len(values)))
            values += [] if scale is None else [scale]
            wide.append((codes[term] == np.arange(size)[:, None]) * (1.0 if scale is None else scale))
    return Factors(codes, np.reshape(values, (len(values), rows)), np.array(entries)).as_sparse(), np.vstack(wide).T
