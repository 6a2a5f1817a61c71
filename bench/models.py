"""A model on real columns, described once for ooreg, for glum and for the dense reference.

Its columns are built here without ooreg's code. They span the same space as R's, in another basis.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq


class Term(NamedTuple):
    """The cells of some factors, a curve in one column, or such a curve within each cell."""

    text: str
    factors: tuple[str, ...] = ()
    column: str = ""
    curve: str = ""
    """One of "line", "log", "poly", "ns" and "bs"; or "slope", a line whose coefficient the data settles."""
    df: int = 1


def slope(column: str) -> Term:
    return Term(column, column=column, curve="slope")


def smooth(curve: str, column: str, df: int) -> Term:
    return Term(f"{curve}({column}, {'' if curve == 'poly' else 'df='}{df})", (), column, curve, df)


@dataclass(frozen=True)
class Model:
    response: str
    terms: list[Term]
    above: float | None = None
    """The response is whether its column is above this."""
    family: str | None = None
    link: str | None = None
    weights: str | None = None
    exposure: str | None = None
    """The offset is this column's logarithm."""
    vcov: str | None = None
    cluster: str | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Model:
        return cls(**fields | {"terms": [Term(*term) for term in fields["terms"]]})

    @property
    def formula(self) -> str:
        left = self.response if self.above is None else f"{self.response} > {self.above:g}"
        offset = [f"offset(log({self.exposure}))"] if self.exposure else []
        return f"{left} ~ {' + '.join([*(term.text for term in self.terms), *offset])}"

    @property
    def options(self) -> dict[str, str]:
        return {name: value for name in ("family", "link", "weights", "vcov", "cluster") if (value := vars(self)[name])}

    @property
    def slopes(self) -> list[str]:
        """The columns that enter as they are. Their coefficients are the same in any basis."""
        return [term.column for term in self.terms if term.curve == "slope"]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.factors))

    @property
    def columns(self) -> list[str]:
        others = (self.response, *(term.column for term in self.terms), self.weights, self.exposure, self.cluster)
        return list(dict.fromkeys([*filter(None, others), *self.factors]))

    def y(self, frame: Any) -> np.ndarray:
        values = frame[self.response].to_numpy(float)
        return values if self.above is None else (values > self.above).astype(float)


def files_in(path: str) -> list[str]:
    return sorted(str(file) for file in Path(path).iterdir() if not file.name.startswith("_"))


def knots_of(term: Term, values: np.ndarray) -> np.ndarray:
    """The boundary and inner knots, which R takes from all of a column's present values."""
    return np.nanquantile(values, np.linspace(0, 1, {"ns": term.df + 1, "bs": term.df - 1}.get(term.curve, 2)))


def read(model: Model, path: str) -> tuple[Any, dict[str, np.ndarray]]:
    """The rows that a fit uses, under their numbers in the files; and the knots of each curve, by its text."""
    frame = pq.read_table(files_in(path), columns=model.columns, read_dictionary=model.factors).to_pandas()
    curves = [term for term in model.terms if term.curve in ("poly", "ns", "bs")]
    knots = {term.text: knots_of(term, frame[term.column].to_numpy(float)) for term in curves}
    frame = frame.dropna()
    return frame[frame[model.weights] > 0] if model.weights else frame, knots


def cells_of(factors: tuple[str, ...], frame: Any) -> np.ndarray:
    """A number from 0 for each combination that occurs."""
    codes = 0
    for name in factors:
        own, levels = frame[name].factorize()
        codes = codes * len(levels) + own
    return codes if len(factors) == 1 else np.unique(codes, return_inverse=True)[1]


def curve_of(term: Term, x: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
    """A matrix with the term's `df` columns."""
    from scipy.interpolate import BSpline, CubicSpline

    if knots is None:
        return (np.log(x) if term.curve == "log" else x)[:, None]
    if term.curve == "poly":
        return np.polynomial.legendre.legvander(2 * (x - knots[0]) / (knots[1] - knots[0]) - 1, term.df)[:, 1:]
    if term.curve == "ns":
        return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(x)
    return BSpline(np.pad(knots, 3, "edge"), np.eye(term.df + 1)[:, 1:], 3)(x)
