"""The contrasts that a factor may have, as R and patsy spell them.

A contrast says how a value for each level is written as a constant and a coefficient for each column.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooreg.design.constants import constant, listed
from ooreg.design.syntax import Node, parse_expression
from ooreg.errors import FormulaError, OptionError, count_of, listing, nearest

_IN_R = {
    **{name: name.lower() for name in ("treatment", "SAS", "sum", "helmert", "poly")},
    **{f"contr.{name}": name.lower() for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff")},
    **{f"contr.{name}": name.lower() for name in ("Treatment", "Sum", "Helmert")},
    "contr.sdif": "diff",
}
_IN_PATSY = {name: name.lower() for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")}
_OPTIONS = {"treatment": ("base", "reference"), "sum": ("omit",), "poly": ("scores",)}
_MOST_POLYNOMIAL_LEVELS = 95
_MOST_CONDITION = 1e12


@dataclass(frozen=True)
class Contrast:
    scheme: str = "treatment"
    """Or sas, sum, helmert, poly, diff or matrix."""
    is_patsy: bool = False
    option: Node | None = None
    """The baseline, the level that a sum omits, the scores of a polynomial, or the matrix."""
    count: int | None = None
    """The number of levels, which R's functions take first."""

    @property
    def is_mapped(self) -> bool:
        """Whether its columns are other than indicators of levels."""
        return self.scheme not in ("treatment", "sas")

    def check(self, name: str, labels: Sequence[str]) -> None:
        """Refuse levels, those with rows, that it cannot code."""
        count = len(labels)
        if self.count not in (None, count):
            stated, found = count_of(self.count or 0, "level"), count_of(count, "has", "have")
            raise FormulaError(f"The contrast of {name} is for {stated}, but {found} rows.")
        if self.scheme == "poly" and count > _MOST_POLYNOMIAL_LEVELS:
            raise FormulaError(
                f"{name} has {count:,} levels, and polynomial contrasts have a limit of {_MOST_POLYNOMIAL_LEVELS}. "
                "For a trend, write poly(as.integer(g), 3)."
            )
        if self.option is None or not self.is_mapped:
            return
        if self.scheme == "sum":
            if self._omitted(labels) < 0:
                raise FormulaError(f"{name} omits {self.option.label}, which is not among {listing(labels)}.")
            return
        values = _numbers(self.option)
        if self.scheme == "poly" and (values.shape != (count,) or len(np.unique(values)) < count):
            raise FormulaError(f"{name} needs a different score for each of its {count} levels: {listing(labels)}.")
        if self.scheme == "matrix" and (
            values.shape != (count, count - 1) or np.linalg.cond(np.c_[np.ones(count), values]) > _MOST_CONDITION
        ):
            raise FormulaError(
                f"The contrasts of {name} need a row for each of its {count} levels, {listing(labels)}, and "
                "one column fewer. The columns must be independent of each other and of a constant."
            )

    def _omitted(self, labels: Sequence[str]) -> int:
        """As in patsy, a whole number that is no level is a position from 0. -1 if it is neither."""
        value = -1 if self.option is None else constant(self.option)
        if self.option is not None and str(value) in labels:
            return labels.index(str(value))
        return value % len(labels) if type(value) is int and -len(labels) <= value < len(labels) else -1

    def suffixes(self, labels: Sequence[str], *, with_constant: bool) -> list[str]:
        """As patsy has them for its spellings, and formulaic for R's."""
        count = len(labels)
        if self.scheme == "sum":
            omitted = self._omitted(labels)
            names = ["[mean]", *(f"[S.{label}]" for place, label in enumerate(labels) if place != omitted)]
        elif self.scheme == "helmert":
            names = [f"[H.{label}]" for label in ("intercept", *labels[1:])]
        elif self.scheme == "diff":
            is_lower = self.is_patsy and not with_constant  # Only there does patsy name a step for its lower level.
            names = [f"[D.{label}]" for label in (["", *labels[:-1]] if is_lower else labels)]
        elif self.scheme == "poly":
            words = [".Constant", ".Linear", ".Quadratic", ".Cubic", *(f"^{power}" for power in range(4, count))]
            names = [word if self.is_patsy else f"[{word[:2] if word[0] == '.' else word}]" for word in words[:count]]
        else:
            names = [f"[custom{number - 1}]" for number in range(count)]
        return names if with_constant else names[1:]

    def solve(self, values: np.ndarray, labels: Sequence[str]) -> np.ndarray:
        """From a row for each level, to a row for the constant and one for each column.

        No matrix is formed for sums, Helmert's contrasts and differences, so those suit any number of levels.
        """
        count, mean = len(values), values.mean(axis=0, keepdims=True)
        if self.scheme == "sum":
            return np.vstack([mean, np.delete(values, self._omitted(labels), axis=0) - mean])
        if self.scheme == "diff":
            return np.vstack([mean, np.diff(values, axis=0)])
        if self.scheme == "helmert":
            earlier = np.arange(1, count)[:, None]
            return np.vstack([mean, (values[1:] - np.cumsum(values[:-1], axis=0) / earlier) / (earlier + 1)])
        given = np.arange(count, dtype=float) if self.option is None else _numbers(self.option)
        if self.scheme == "poly":
            return np.vstack([mean, _polynomials(given) @ (values - mean)])
        return np.linalg.solve(np.c_[np.ones(count), given], values)


def _numbers(node: Node) -> np.ndarray:
    try:
        return np.asarray_chkfinite(listed(node), float)
    except ValueError:
        raise FormulaError(f"{node.label} must be a list of numbers, or of equally long lists of them.") from None


def _polynomials(scores: np.ndarray) -> np.ndarray:
    """A row for each degree from 1, orthonormal over the scores. Powers of the scores would lose the high degrees."""
    centred, basis = scores - scores.mean(), np.full((len(scores), len(scores)), len(scores) ** -0.5)
    for degree in range(1, len(scores)):
        row = centred * basis[degree - 1]
        for _ in range(2):
            row -= (basis[:degree] @ row) @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return basis[1:]


def contrast_named(node: Node) -> Contrast:
    """From what stands second in `C(g, ...)`."""
    if node.form == "literal" and isinstance(node.head, str):
        node = parse_expression(node.head)
    if node.form == "list":
        return Contrast("matrix", option=node)
    name, known = str(node.head), {**_IN_R, **_IN_PATSY}
    if node.form not in ("column", "call") or name not in known:
        raise FormulaError(
            f"Unknown contrast {node.label}.{nearest(name, known)} Use contr.treatment, contr.sum, contr.helmert, "
            "contr.poly, contr.SAS, contr.sdif, patsy's names for them, or a list with a row for each level."
        )
    scheme, options, count = known[name], list(node.children), None
    # A lone argument of contr.treatment has always been the baseline here, as it is in formulaic.
    if name in _IN_R and node.arguments and type(options[0].head) is int and (scheme != "treatment" or options[1:]):
        count = options.pop(0).head
    allowed = _OPTIONS.get(scheme, ())
    if len(options) > bool(allowed) or any(key not in allowed for key, _ in node.keywords):
        takes = f"only {allowed[0]}=" if allowed else "no arguments"
        raise FormulaError(f"{node.label} takes {takes}.")
    return Contrast(scheme, name in _IN_PATSY, next(iter(options), None), count)


def contrast_text(value: Any) -> str:
    """A value of the `contrasts=` option, as it would stand in a formula."""
    try:
        text = value if isinstance(value, str) else str(np.asarray_chkfinite(value, float).tolist())
    except (TypeError, ValueError):
        raise OptionError(f"A contrast is a name in quotes, such as 'contr.sum', or a matrix; not {value!r}.") from None
    node = parse_expression(text)
    contrast_named(node)
    return node.text
