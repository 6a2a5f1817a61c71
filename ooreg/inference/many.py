"""What every collection of fits offers, and the tables and summary that are made from that."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from scipy import special

from ooreg.design.coding import Coding
from ooreg.design.levels import label_of
from ooreg.design.syntax import parse_expression
from ooreg.errors import count_of
from ooreg.inference import statistics
from ooreg.inference.numbers import number
from ooreg.inference.record import Record, Sample
from ooreg.inference.summary import Summary, call_text, summarise_sections

_MOST_LISTED_FAILURES = 5


class Estimates(NamedTuple):
    """Of some fits, with a line for each."""

    positions: np.ndarray
    columns: np.ndarray
    """Where each coefficient stands in the collection's coding; -1 pads a short line."""
    coef: np.ndarray
    errors: np.ndarray
    test_df: np.ndarray

    @np.errstate(all="ignore")
    def ratios(self) -> np.ndarray:
        return self.coef / self.errors

    def pvalues(self) -> np.ndarray:
        sizes, df = -np.abs(self.ratios()), self.test_df[:, None]
        return 2 * (special.ndtr(sizes) if np.isinf(df).all() else special.stdtr(df, sizes))

    def reach(self, level: float) -> np.ndarray:
        return critical_values(level, self.test_df)[:, None] * self.errors


def estimates_of(records: Sequence[Record], *, with_errors: bool) -> Estimates:
    """For fits that have the same columns."""
    coef = np.array(list(map(statistics.coefficients, records)))
    errors = np.array(list(map(statistics.errors, records))) if with_errors else np.broadcast_to(math.nan, coef.shape)
    columns, test_df = np.broadcast_to(np.arange(coef.shape[1]), coef.shape), [own.test_df for own in records]
    return Estimates(np.arange(len(coef)), columns, coef, errors, np.array(test_df, np.float64))


def scalars_of(records: Sequence[Record]) -> dict[str, np.ndarray]:
    rows = list(map(_scalars, records))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _scalars(record: Record) -> dict[str, float]:
    nobs, rank, family = record.sample.nobs, len(record.estimate.coef), record.family
    found = {
        "nobs": nobs,
        "n_dropped": record.sample.n_dropped,
        "df_resid": record.df_resid,
        "rank": rank if record.ridge or record.tuning else min(rank, nobs),
        **({"edf": record.parameters} if record.tuning else {}),
        "deviance": record.deviance,
        "loglik": record.loglik,
        "aic": statistics.criterion(record, 2),
        "bic": statistics.criterion(record, math.log(nobs)),
    }
    if family is not None:
        found |= {"null_deviance": record.null_deviance, "dispersion": record.dispersion, "converged": record.converged}
        if family.estimated:
            found |= {"theta": family.parameter or math.nan, "theta_se": record.theta_se}
        return found
    test = statistics.overall_test(record)
    found |= {
        "sigma": math.sqrt(record.dispersion),
        "r2": statistics.r_squared(record),
        "adj_r2": statistics.adjusted_r_squared(record),
        "fstat": test.statistic,
        "f_pvalue": test.pvalue,
    }
    if record.effects is not None:
        found["within_r2"] = 1 - statistics.ratio(record.deviance, record.effects.within_total)
    return found


def absorbed_remarks(record: Record) -> list[str]:
    absorbed = dict.fromkeys(parse_expression(text).label for text in record.design.spec.formula.absorbed)
    return [f"Absorbed: {', '.join(absorbed)}"] if absorbed else []


def critical_values(level: float, df: np.ndarray) -> np.ndarray:
    """Each is found by a search, so once for each distinct number of degrees of freedom."""
    distinct, places = np.unique(df, return_inverse=True)
    tail = (1 - level) / 2
    return -np.where(distinct == math.inf, special.ndtri(tail), special.stdtrit(distinct, tail))[places]


class Many(Protocol):
    """Fits that share a formula's right side, each at a position and under a key."""

    @property
    def coding(self) -> Coding:
        """It has the columns of them all."""

    @property
    def sample(self) -> Sample: ...

    def __len__(self) -> int: ...

    def keys(self) -> dict[str, pa.Array]:
        """Each part of the keys, by its name."""

    def failures(self) -> tuple[dict[str, pa.Array], list[str]]:
        """The keys that have no fit, and the reasons."""

    def find(self, key: Any) -> int:
        """Its position, or a `KeyError`."""

    def record(self, position: int) -> Record: ...

    def estimates(self, *, with_errors: bool) -> Iterator[Estimates]: ...

    def scalars(self) -> dict[str, np.ndarray]:
        """By position, under the names of a fit's properties."""

    def remarks(self) -> list[str]: ...


def as_keys(parts: Mapping[str, pa.Array]) -> list[Any]:
    """Plain values, or tuples of them."""
    lists = [part.to_pylist() for part in parts.values()]
    return lists[0] if len(lists) == 1 else list(zip(*lists, strict=True))


def tidy_columns(many: Many, level: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """A line for each coefficient of each fit: the fit's position, the column's, and `Fit.tidy`'s numbers."""
    parts = []
    for own in many.estimates(with_errors=True):
        reach, is_real = own.reach(level), own.columns >= 0
        numbers = own.coef, own.errors, own.ratios(), own.pvalues(), own.coef - reach, own.coef + reach
        parts.append([np.repeat(own.positions, is_real.sum(axis=1)), *(v[is_real] for v in (own.columns, *numbers))])
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    positions, columns, *joined = (np.concatenate([part.pop(0) for part in parts])[order] for _ in range(8))
    names = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
    return positions, columns, dict(zip(names, joined, strict=True))


def tidy_table(many: Many, level: float = 0.95) -> pa.Table:
    """With the keys and the term as columns."""
    positions, columns, numbers = tidy_columns(many, level)
    rest = {"term": pa.array(many.coding.reported_names, pa.large_string()).take(columns), **numbers}
    return keyed_table({name: part.take(positions) for name, part in many.keys().items()}, rest)


def keyed_table(keys: Mapping[str, pa.Array], rest: dict[str, Any]) -> pa.Table:
    """A key that shares the name of another column gets an underscore."""
    return pa.table({f"{name}_" if name in rest else name: part for name, part in keys.items()} | rest)


def _key_texts(parts: Mapping[str, pa.Array], count: int) -> list[str]:
    labels = [[f"{name} = {label_of(value)}" for value in part[:count].to_pylist()] for name, part in parts.items()]
    return list(map(", ".join, zip(*labels, strict=True)))


def call_of(many: Many) -> str:
    return call_text(many.record(0), many.coding.design.spec)


def _size_of(record: Record) -> str:
    rows = count_of(record.sample.nobs, "row")
    if record.family is not None:
        return f"{rows}, deviance {number(record.deviance, 5)}" + ", not converged" * (not record.converged)
    return f"{rows}, sigma {number(math.sqrt(record.dispersion))}, R-squared {number(statistics.r_squared(record))}"


def summarise_many(
    many: Many, kind: str, max_rows: int | None, width: int | None, closing: list[str] | None = None
) -> Summary:
    """The tables of the first fits, up to `max_rows` lines in all. `kind` is a plural, such as "groups"."""
    sections, left = list[tuple[str, Record]](), math.inf if max_rows is None else max_rows
    for position, title in enumerate(_key_texts(many.keys(), max_rows or len(many))):
        record = many.record(position)
        if sections and len(record.estimate.kept) > left:
            break
        sections.append((title if closing is not None else f"{title} ({_size_of(record)})", record))
        left -= len(record.estimate.kept) + 1
    sample, (failed, reasons) = many.sample, many.failures()
    below = [f"... {len(many) - len(sections):,} more {kind}: see tidy()"] * (len(sections) < len(many))
    below += ["", f"{len(many):,} {kind}, {sample.nobs:,} observations"] if closing is None else ["", *closing]
    below += [f"  ({sample.n_dropped:,} deleted due to missingness)"] * (sample.n_dropped > 0)
    if reasons:
        titles = _key_texts(failed, _MOST_LISTED_FAILURES)
        below += [f"Not fitted: {len(reasons):,}", *(f"  {a}: {b}" for a, b in zip(titles, reasons, strict=False))]
        below += [f"  ... {len(reasons) - len(titles):,} more: see failed"] * (len(reasons) > len(titles))
    first = sections[0][1]
    if first.vcov not in ("classical", None):
        clusters = " and ".join(first.design.spec.clusters)
        below.append(f"Standard errors: {first.vcov}" + (f", by {clusters}" if clusters else ""))
    return summarise_sections(call_of(many), sections, below + many.remarks(), max_rows, width)
