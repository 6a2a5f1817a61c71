"""A fit's summary, laid out as R's, in text and in HTML."""

from __future__ import annotations

import html
import math
import shutil
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ooreg.design.smooth_terms import is_smooth_term
from ooreg.design.spec import Spec
from ooreg.design.syntax import parse_expression
from ooreg.errors import count_of, listing
from ooreg.inference import numbers, statistics
from ooreg.inference.record import Record, Stages
from ooreg.inference.sandwich import lags_for
from ooreg.inference.tuned_summary import tuned_lines

_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_LEAST_ROWS_OF_TERM = 5
_WIDTH = 120


@dataclass(frozen=True)
class Layout:
    above: list[str]
    header: list[str]
    rows: list[list[str]]
    """A row of one cell is a remark."""
    below: list[str]


class Summary(str):
    """Text that shows itself unquoted at a prompt, and as a table in a notebook."""

    _layout: Layout

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        layout = self._layout

        def row(cells: Sequence[str], tag: str) -> str:
            first = f'<th style="text-align:left" colspan="{len(layout.header) if len(cells) == 1 else 1}">'
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f"<tr>{first}{html.escape(cells[0])}</th>{rest}</tr>"

        above, below = (html.escape("\n".join(lines)) for lines in (layout.above, layout.below))
        body = "".join(row(cells, "td") for cells in layout.rows)
        table = f"<table><thead>{row(layout.header, 'th')}</thead><tbody>{body}</tbody></table>"
        return f"<pre>{above}</pre>{table}<pre>{below}</pre>"


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def call_text(record: Record, whole: Spec | None = None) -> str:
    """For one of many fits, `whole` is the spec of them all."""
    spec, family = whole or record.design.spec, record.family
    parts = [f"formula = {' '.join(spec.text.split())}"] if spec.text else ["X", "y"]
    if family is not None:
        parts.append(f"family = {family}, link = {family.link_name}")
    parts += ["family = multinomial"] * spec.classes
    trials = None if (spec.text or "").lstrip().startswith("cbind(") else spec.trials
    parts += [
        f"{n} = {text}" for n, text in (("subset", spec.subset), ("weights", spec.weights), ("trials", trials)) if text
    ]
    parts += [f"by = {spec.group}"] * bool(spec.group)
    parts += ["weight_type = frequency"] * spec.frequency + [f"ridge = {record.ridge:g}"] * bool(record.ridge)
    parts += [f"offset = {text}" for text in spec.formula.offsets if f"offset({text})" not in (spec.text or "")]
    return printable(f"{'glm' if family or spec.classes else 'lm'}{'' if spec.text else '_fit'}({', '.join(parts)})")


def summarise(record: Record, quartiles: np.ndarray | None, max_rows: int | None, width: int | None) -> Summary:
    above = ["Call:", textwrap.shorten(call_text(record), 2000), ""]
    if quartiles is not None:
        weighted = record.design.spec.weights is not None and not record.design.spec.frequency
        title = "Deviance Residuals:" if record.family else "Weighted Residuals:" if weighted else "Residuals:"
        largest = np.abs(quartiles).max()
        cells = numbers.column(
            np.round(quartiles, max(0, int(5.5 - math.log10(largest))) if largest else 0).tolist(), 4
        )
        size = max(6, *map(len, cells))
        lines = (["Min", "1Q", "Median", "3Q", "Max"], cells)
        above += [title, *(" ".join(cell.rjust(size) for cell in line) for line in lines), ""]
    aliased = int((~record.estimate.kept).sum())
    above.append("Coefficients:" + f" ({aliased} not defined because of singularities)" * bool(aliased))
    header, rows = _table(record, max_rows)
    below = ["---", _LEGEND] * (record.covariance is not None and any(len(row) > 1 and row[-1] for row in rows))
    below += tuned_lines(record, max_rows)
    below += ["", *(_linear_lines(record) if record.family is None else _glm_lines(record)), *_remarks(record)]
    return _laid_out(above, header, rows, below, width)


def summarise_sections(
    call: str, sections: Sequence[tuple[str, Record]], below: list[str], max_rows: int | None, width: int | None
) -> Summary:
    """One table for several fits, each under its title. Their numbers are rounded fit by fit."""
    tables = [(title, *_table(record, max_rows)) for title, record in sections]
    rows = [row for title, _, own in tables for row in ([printable(title)], *([f"  {a}", *b] for a, *b in own))]
    return _laid_out(["Call:", textwrap.shorten(call, 2000), "", "Coefficients:"], tables[0][1], rows, below, width)


def _laid_out(
    above: list[str], header: list[str], rows: list[list[str]], below: list[str], width: int | None
) -> Summary:
    layout = Layout(above, header, rows, [printable(line) for line in below])
    summary = Summary(
        _as_text(layout, width or (shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDTH))
    )
    summary._layout = layout
    return summary


def _parametric(record: Record) -> int:
    """How many columns come before those of the smooths, which have a table of their own."""
    smooths = [term for term in record.coding.terms if is_smooth_term(term.placed.term)] if record.tuning else []
    return len(record.estimate.kept) - sum(len(term.slots) for term in smooths)


def _shown_rows(record: Record, max_rows: int | None) -> np.ndarray:
    """All the columns if they are few; else the first of each term, so that a large factor hides no other term."""
    count, coding = _parametric(record), record.coding
    if max_rows is None or count <= max_rows:
        return np.arange(count)
    if record.design.matrix is not None or coding.selected is not None:
        return np.arange(max_rows)
    sizes = [1] * coding.intercept + [len(term.slots) for term in coding.terms]
    places = np.concatenate([np.arange(size) for size in sizes])
    return np.flatnonzero(places[:count] < max(_LEAST_ROWS_OF_TERM, max_rows // (3 * len(sizes))))[:max_rows]


def _table(record: Record, max_rows: int | None) -> tuple[list[str], list[list[str]]]:
    shown = _shown_rows(record, max_rows)
    coef = statistics.coefficients(record)[shown].tolist()
    if record.covariance is None:
        header, columns = ["", "Estimate"], [numbers.column(coef, 7)]
    else:
        letter = "z" if record.test_df == math.inf else "t"
        header = ["", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""]
        both = numbers.estimates(coef + statistics.errors(record)[shown].tolist())
        ratios = statistics.ratios(record)[shown]
        pvalues = statistics.pvalues(ratios, record.test_df).tolist()
        columns = [
            both[: len(coef)],
            both[len(coef) :],
            numbers.column([round(value, 3) for value in ratios.tolist()], 4),
        ]
        columns += [numbers.pvalues(pvalues, 3), list(map(numbers.stars, pvalues))]
    rows = []
    skipped = np.diff(np.append(shown, _parametric(record))) - 1
    for index, gap, *cells in zip(shown.tolist(), skipped.tolist(), *columns, strict=True):
        rows.append([printable(record.reported.name(index)), *cells])
        rows += [[f"... {gap:,} more"]] * (gap > 0)
    return header, rows


def _as_text(layout: Layout, width: int) -> str:
    full = [layout.header, *(row for row in layout.rows if len(row) > 1)]
    sizes = [max(len(row[index]) for row in full) for index in range(len(layout.header))]
    room = max(0, width - sum(sizes[1:]) - len(sizes) + 1)
    sizes[0] = max(len(row[0]) for row in full if len(row[0]) <= room)
    lines = []
    for row in [layout.header, *layout.rows]:
        name = row[0]
        if len(row) == 1 or len(name) > sizes[0]:  # A long name is never cut: it gets a line of its own.
            lines.append(name)
            name = ""
        if len(row) > 1:
            cells = [cell.rjust(size) for cell, size in zip(row[1:5], sizes[1:], strict=False)]
            lines.append(" ".join([name.ljust(sizes[0]), *cells, *row[5:]]).rstrip())

    def wrapped(texts: list[str]) -> list[str]:
        return [part for text in texts for part in textwrap.wrap(text, width, subsequent_indent="  ") or [""]]

    return "\n".join([*wrapped(layout.above), *lines, *wrapped(layout.below)])


def _df(value: float) -> str:
    return f"{value:.0f}" if float(value).is_integer() else numbers.number(round(value, 2), 12)


def _dropped(record: Record) -> list[str]:
    groups = "1 group that is" if record.sample.n_perfect == 1 else f"{record.sample.n_perfect} groups that are"
    counts = {
        "due to missingness": record.sample.n_dropped,
        f"in {groups} fitted perfectly": record.sample.n_perfect_rows,
        "as alone in a group": record.sample.n_singletons,
    }
    # R writes no thousands separators here.
    return [f"  ({count_of(n, 'observation').replace(',', '')} deleted {why})" for why, n in counts.items() if n]


def _linear_lines(record: Record) -> list[str]:
    sigma = numbers.number(float(f"{math.sqrt(record.dispersion):.4g}"))
    lines = [f"Residual standard error: {sigma} on {_df(record.df_resid)} degrees of freedom", *_dropped(record)]
    test = statistics.overall_test(record)
    if test.df > 0 or record.effects is not None:
        r2, adjusted = statistics.r_squared(record), statistics.adjusted_r_squared(record)
        lines.append(f"Multiple R-squared:  {numbers.number(r2)},  Adjusted R-squared:  {numbers.number(adjusted)}")
    if record.effects is not None:
        lines.append(
            f"Within R-squared:  {numbers.number(1 - statistics.ratio(record.deviance, record.effects.within_total))}"
        )
    if not math.isnan(test.statistic):
        name = "F-statistic" if record.vcov in ("classical", None) and not record.stages else "Wald F-statistic"
        pvalue = numbers.pvalues([test.pvalue], 4)[0]
        lines.append(f"{name}: {test.statistic:.4g} on {_df(test.df)} and {_df(test.df_denom)} DF,  p-value: {pvalue}")
    return lines


def _stage_lines(stages: Stages) -> list[str]:
    lines = [f"Instrumented: {', '.join(stages.first)}"]
    for name, (statistic, df, df_denom, pvalue) in stages.tests.items():
        if not math.isnan(statistic):
            both = _df(df) if df_denom == math.inf else f"{_df(df)} and {_df(df_denom)}"
            lines.append(f"{name}: {statistic:.4g} on {both} DF,  p-value: {numbers.pvalues([pvalue], 4)[0]}")
    return lines


def _glm_lines(record: Record) -> list[str]:
    deviances = numbers.column([record.null_deviance, record.deviance], 5)
    size = max(map(len, deviances))
    lines = [
        f"(Dispersion parameter for {record.family} family taken to be {numbers.number(record.dispersion, 7)})",
        "",
        f"    Null deviance: {deviances[0]:>{size}}  on {statistics.null_df(record)}  degrees of freedom",
        f"Residual deviance: {deviances[1]:>{size}}  on {_df(record.df_resid)}  degrees of freedom",
        *_dropped(record),
        f"AIC: {numbers.number(statistics.criterion(record, 2), 5)}",
        "",
        f"Number of iterations: {len(record.history)}",
    ]
    if record.family and record.family.estimated:
        theta, error = (numbers.number(value or 0.0, 4) for value in (record.family.parameter, record.theta_se))
        lines.append(f"Theta: {theta}  (standard error {error})")
    response = record.design.spec.formula.response
    if record.family and record.family.is_binary and record.design.response_has_labels:
        failure, success = record.design.levels[response].labels
        lines.append(f"Modelling the probability that {response} is {success!r}, not {failure!r}.")
    elif record.family and record.family.is_binary and not record.design.spec.trials:
        lines.append(
            f"Modelling the probability that {response} is {'True' if record.design.response_is_boolean else 1}."
        )
    return lines


def _remarks(record: Record) -> list[str]:
    spec, lines = record.design.spec, _stage_lines(record.stages) if record.stages else []
    if record.effects is not None:
        slopes = [""] * (len(spec.formula.absorbed) - len(spec.formula.slopes)) + [
            f"[[{t}]]" for t in spec.formula.slopes
        ]
        counts = [
            f"{parse_expression(text).label}{slope} ({count_of(record.coding.present[text].sum(), 'level')})"
            for text, slope in zip(spec.formula.absorbed, slopes, strict=True)
        ]
        lines.append(f"Absorbed: {', '.join(counts)}")
    if record.vcov == "DK" and record.clusters:
        periods, lags = record.clusters[0], lags_for(spec.lags, record.clusters[0])
        lines.append(f"Standard errors: Driscoll-Kraay, by {spec.clusters[0]} ({periods:,} periods, lags = {lags})")
    elif record.clusters:
        groups = " and ".join(
            f"{parse_expression(text).label} ({count_of(count, 'cluster')})"
            for text, count in zip(spec.clusters, record.clusters, strict=True)
        )
        lines.append(f"Standard errors: {record.vcov}, clustered by {groups}")
    elif record.vcov not in ("classical", None):
        lines.append(f"Standard errors: {record.vcov}")
    if record.ridge and record.covariance is not None:
        lines.append("Standard errors and tests take no account of the ridge's bias.")
    if len(aliased := np.flatnonzero(~record.reported.kept)):
        more = f" and {len(aliased) - 10:,} more" if len(aliased) > 10 else ""
        lines.append(f"Aliased: {listing([record.reported.name(index) for index in aliased[:10]], 10)}{more}")
    return [*lines, *record.notes]
