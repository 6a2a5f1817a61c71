"""Numbers as R prints them."""

from __future__ import annotations

import math
from collections.abc import Iterable

_LEAST_PVALUE = 2.220446049250313e-16


def column(values: Iterable[float], digits: int) -> list[str]:
    """One layout for all: enough decimals for `digits` significant digits in each, or exponents if shorter."""
    values = list(values)
    needs = []
    for value in filter(math.isfinite, values):
        mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
        needs.append((len(mantissa.replace(".", "").rstrip("0")) or 1, int(exponent)))
    decimals = max((max(0, figures - exponent - 1) for figures, exponent in needs), default=0)
    layouts = (f".{decimals}f", f".{max((figures for figures, _ in needs), default=1) - 1}e")
    best = min(layouts, key=lambda form: max((len(format(v, form)) for v in values if math.isfinite(v)), default=0))
    return [format(value + 0.0, best) if math.isfinite(value) else _special(value) for value in values]


def _special(value: float) -> str:
    return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def number(value: float, digits: int = 4) -> str:
    return column([value], digits)[0]


def estimates(values: list[float]) -> list[str]:
    """Coefficients and their errors together, rounded to four digits of the smallest."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    decimals = max(1, 3 - math.floor(math.log10(min(sizes)))) if sizes else 1
    return column([round(value, decimals) for value in values], 4)


def pvalues(values: list[float], digits: int) -> list[str]:
    fixed = iter(column([value for value in values if value >= 1e-4], digits))
    small = iter(column([value for value in values if _LEAST_PVALUE <= value < 1e-4], digits))
    texts = [
        "NA" if math.isnan(v) else next(fixed) if v >= 1e-4 else next(small) if v >= _LEAST_PVALUE else ""
        for v in values
    ]
    tiny = "< 2.2e-16" if digits > 3 else "< 2e-16" if max(map(len, texts), default=0) > 6 else "<2e-16"
    return [text or tiny for text in texts]


def stars(pvalue: float) -> str:
    return next(
        (mark for bound, mark in ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, ".")) if pvalue <= bound), ""
    )
