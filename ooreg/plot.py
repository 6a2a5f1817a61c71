"""Plots, with matplotlib: `pip install 'ooreg[plot]'`. Each takes `ax=`, or makes a figure, and returns the axes.

Those that take data read it once, at any size, and draw a seeded sample. Their further keywords are the reading
options, and `y`, `weights`, `offset` and `trials` for a fit to matrices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.design.functions import read_columns
from ooreg.design.syntax import parse_expression
from ooreg.errors import OptionError, import_extra, listing
from ooreg.fits.base import Fit
from ooreg.fits.glm import GLMFit
from ooreg.fits.linear import LinearFit
from ooreg.fits.many import Fits
from ooreg.fits.multinomial import MultinomialFit
from ooreg.fits.path import PenaltyPath
from ooreg.fits.sampling import POINTS, Residuals, sample_residuals, sample_rows
from ooreg.inference.smooths import curve_of, smooth_parts
from ooreg.inference.statistics import critical_value
from ooreg.inference.summary import call_text, printable
from ooreg.options import SubsetKeywords, check_integer, check_number, check_options
from ooreg.sources.base import Column, Kind

__all__ = [
    "coefficients",
    "convergence",
    "cross_validation",
    "curve",
    "diagnostics",
    "margins",
    "path",
    "qq",
    "residuals",
    "smooth",
    "smooths",
    "subsets",
]

_Figure = import_extra("matplotlib.figure", "plot").Figure
_POINT, _LINE, _GUIDE = "#4477aa", "#cc3311", "#888888"
_MOST_NAMED_PATHS, _MOST_PATHS = 10, 500


def __dir__() -> list[str]:
    return __all__


def _axes(ax: Any, height: float = 4.2) -> Any:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _single(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        remedy = " For one of them, pass fits[key]." if isinstance(fit, Fits) else ""
        raise OptionError(f"This plot is of one linear fit or GLM, not {type(fit).__name__}.{remedy}")
    return fit


def _path(fit: Any) -> PenaltyPath:
    if not isinstance(fit, PenaltyPath):
        raise OptionError(f"This plot is of the result of elastic_net, not {type(fit).__name__}.")
    return fit


def _text(text: str, most: int = 40) -> str:
    """Users' text, short enough for a label, and never read as mathematics."""
    text = printable(text)
    return (text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 :]}").replace("$", r"\$")


def _scatter(ax: Any, x: Any, y: Any, rows: int) -> None:
    label = f"{len(x):,} of {rows:,} rows" if rows > POINTS else "rows"
    ax.scatter(
        x, y, s=16 if len(x) < 500 else 6, color=_POINT, alpha=0.6 if len(x) < 500 else 0.3, linewidths=0, label=label
    )


def curve(
    fit: LinearFit | GLMFit, data: Any, x: str | None = None, *, level: float = 0.95, ax: Any = None, **options: Any
) -> Any:
    """The fitted mean against the column `x` (default: the first numeric one), with its confidence band, over the data.

    Other columns are held at their median, or their commonest level.
    """
    record = _single(fit)._record
    design = record.design
    names = (
        name
        for variable in design.variables.values()
        if variable.levels is None
        for name in read_columns(variable.node)
    )
    numeric = list(dict.fromkeys(name for name in names if design.columns[name].kind is Kind.NUMBER))
    x = next(iter(numeric), None) if x is None else x
    if x is None or x not in numeric:
        raise OptionError(f"A curve needs a numeric column of the formula; this fit has {listing(numeric) or 'none'}.")
    frame, rows = sample_rows(record, data, check_options(options, SubsetKeywords))
    grid = {
        name: [values.sort_values().iloc[len(values) // 2] if name in numeric else values.mode().iloc[0]] * 200
        for name, values in frame.items()
    }
    grid[x] = np.linspace(frame[x].min(), frame[x].max(), 200).tolist()
    # The sample holds dates and times as the numbers that they stand for. Durations stay so, and dates are made again.
    dated = {
        name: own for name, own in design.columns.items() if own.unit == "days" or (own.zone is not None and own.unit)
    }
    plain = replace(design, columns={name: replace(own, unit="") for name, own in design.columns.items()} | dated)
    along, points, frame, grid = grid[x], frame[x], _with_dates(frame, dated), _with_dates(grid, dated)
    fit, ax = type(fit)(replace(record, coding=replace(record.coding, design=plain))), _axes(ax)
    _scatter(ax, points, fit.predict(frame, unseen="nan") + fit.residuals(frame, type="response", unseen="nan"), rows)
    if record.covariance is None or design.spec.formula.effect_factors:
        mean = fit.predict(grid)
    else:
        band = fit.predict(grid, "confidence", level=level)
        ax.fill_between(
            along, band["lwr"], band["upr"], color=_LINE, alpha=0.25, linewidth=0, label=f"{100 * level:g}% band"
        )
        mean = band["fit"]
    held = len({name for variable in design.variables.values() for name in read_columns(variable.node)}) > 1
    ax.plot(along, mean, color=_LINE, label="fit, with other columns at typical values" if held else "fit")
    ax.set(
        xlabel=_text(x) + f" ({design.columns[x].unit})" * bool(design.columns[x].unit),
        ylabel=_text(parse_expression(design.spec.formula.response).label),
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def _with_dates(values: Any, dated: dict[str, Column]) -> Any:
    import pandas as pd

    frame = pd.DataFrame(values)
    for name in dated.keys() & set(frame):
        ticks = np.round(frame[name] * (86_400e6 if dated[name].unit == "days" else 1e6)).astype(np.int64)
        frame[name] = pd.to_datetime(ticks, unit="us", utc=bool(dated[name].zone))
    return frame


def smooth(fit: Fit, term: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """One row of `fit.smooths` (default: the first), on the link scale: a curve with its band, or a map for `te()`.

    The map's dashed lines show the band's half width. Any further variables are held at their middle knot.
    """
    record, table = _single(fit)._record, fit.smooths
    term = next(iter(table.index), None) if term is None else term
    if term not in table.index:
        raise OptionError(f"The fit has no smooth {term!r}; it has {listing(list(table.index)) or 'none'}.")
    part = next(part for part in smooth_parts(record.design) if part.name == term)
    margins, critical = part.smooth.margins, critical_value(check_number("level", level, 0, 1), record.test_df)
    points = [np.linspace(own.breaks[0], own.breaks[-1], 200 if len(margins) == 1 else 60) for own in margins[:2]]
    grid = np.meshgrid(*points, *([np.median(own.breaks)] for own in margins[2:]), indexing="ij")
    values, errors = (own.reshape(grid[0].shape[:2]) for own in curve_of(record, part, [own.ravel() for own in grid]))
    ax, names, reach = _axes(ax), [_text(node.label) for node in part.node.arguments], critical * errors
    if len(margins) == 1:
        ax.fill_between(points[0], values - reach, values + reach, color=_LINE, alpha=0.25, linewidth=0)
        ax.plot(points[0], values, color=_LINE)
        ax.axhline(0, color=_GUIDE, linewidth=0.8)
    else:
        ax.figure.colorbar(ax.contourf(*points, values.T, 12, cmap="RdBu_r"), ax=ax)
        if np.ptp(reach) > 0:
            ax.clabel(ax.contour(*points, reach.T, 5, colors="black", linestyles="dashed", linewidths=0.6), fontsize=7)
    title = f"{_text(part.name)}, {table['edf'][term]:.1f} degrees of freedom"
    ax.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else f"Effect, with {100 * level:g}% band", title=title)
    return ax


def smooths(fit: Fit, *, level: float = 0.95, most: int = 24) -> Any:
    """A figure with a panel for each of the first `most` smooths."""
    if not (terms := list(_single(fit).smooths.index[: check_integer("most", most, 1)])):
        raise OptionError("The fit has no smooths.")
    rows = -(-len(terms) // 3)
    columns = -(-len(terms) // rows)
    figure = _Figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    for number, term in enumerate(terms, 1):
        smooth(fit, term, level=level, ax=figure.add_subplot(rows, columns, number))
    return figure


def _sampled(fit: Fit, data: Any, options: dict[str, Any]) -> Residuals:
    vectors = {name: options.pop(name, None) for name in ("y", "weights", "offset", "trials")}
    return sample_residuals(_single(fit)._record, data, vectors, check_options(options, SubsetKeywords))


def _residual_name(fit: Fit) -> str:
    spec = fit._record.design.spec
    return (
        "Deviance residual"
        if isinstance(fit, GLMFit)
        else "Weighted residual"
        if spec.weights and not spec.frequency
        else "Residual"
    )


def residuals(fit: Fit, data: Any, *, ax: Any = None, **options: Any) -> Any:
    """Residuals against fitted values, with their mean in bins."""
    return _draw_residuals(fit, _sampled(fit, data, options), _axes(ax))


def _draw_residuals(fit: Fit, sample: Residuals, ax: Any) -> Any:
    _scatter(ax, sample.fitted, sample.residuals, sample.rows)
    ax.axhline(0, color=_GUIDE, linewidth=0.8)
    bins = np.array_split(np.argsort(sample.fitted), max(1, min(20, len(sample.fitted) // 25)))
    ax.plot(
        *zip(*((sample.fitted[b].mean(), sample.residuals[b].mean()) for b in bins), strict=True),
        color=_LINE,
        label="mean in bins",
    )
    ax.set(
        xlabel="Linear predictor" if isinstance(fit, GLMFit) else "Fitted value",
        ylabel=_residual_name(fit),
        title="Residuals against fitted",
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def qq(fit: Fit, data: Any, *, ax: Any = None, **options: Any) -> Any:
    """The quantiles of all the residuals against the normal's, with the line through the quartiles."""
    return _draw_qq(fit, _sampled(fit, data, options), _axes(ax))


def _draw_qq(fit: Fit, sample: Residuals, ax: Any) -> Any:
    ax.scatter(sample.theoretical, sample.observed, s=10, color=_POINT, linewidths=0)
    quartiles = np.array([-0.6745, 0.6745])
    ax.axline(
        *zip(quartiles, np.interp(quartiles, sample.theoretical, sample.observed), strict=True),
        color=_LINE,
        linewidth=1,
    )
    ax.set(xlabel="Normal quantile", ylabel=_residual_name(fit), title="Normal Q-Q")
    return ax


def coefficients(
    fit: Fit | Fits | MultinomialFit,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    most: int = 30,
    ax: Any = None,
) -> Any:
    """Coefficients with their intervals: those named, or the `most` significant besides the intercept.

    With several groups, responses or classes, a coefficient has a line for each.
    """
    table = (fit if isinstance(fit, Fits | MultinomialFit) else _single(fit)).tidy(level).dropna(subset="estimate")
    terms, title = table.index.get_level_values(-1), "Coefficients"
    if names is not None:
        names = [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in terms]:
            raise OptionError(f"The fit has no coefficient {listing(unknown)}.")
        table = table.iloc[[row for name in names for row in np.flatnonzero(terms == name)]]
    else:
        if fit._record.coding.intercept and (terms != "Intercept").any():
            table = table[terms != "Intercept"]
        if len(table) > check_integer("most", most, 1):
            measure = "statistic" if table["statistic"].notna().any() else "estimate"
            best = "most significant" if measure == "statistic" else "largest"
            title = f"The {most} {best} of {len(table):,} coefficients"
            table = table[table.index.isin(table[measure].abs().nlargest(most).index)]
    labels = [key if isinstance(key, str) else ", ".join(map(str, (key[-1], *key[:-1]))) for key in table.index]
    ax = _draw_intervals(list(map(_text, labels)), table["estimate"], table["conf_low"], table["conf_high"], ax)
    interval = f", with {100 * level:g}% interval" * bool(table["std_error"].notna().any())
    ax.set(xlabel=f"Estimate{interval}", title=title)
    return ax


def margins(table: Any, *, most: int = 30, ax: Any = None) -> Any:
    """The result of `fit.margins`, with its intervals: the `most` largest beside their errors, if there are more.

    Where the last of its `by` and `at` is three numbers or more, a few effects are drawn as curves along that.
    """
    if not {"estimate", "lower", "upper"} <= set(getattr(table, "columns", ())):
        raise OptionError("plot.margins takes the frame that fit.margins(data) returns.")
    table, most = table.dropna(subset="estimate"), check_integer("most", most, 1)
    names, last = list(table.index.names), table.index.get_level_values(-1)
    keys = [key if len(names) > 1 else (key,) for key in table.index]
    if last.dtype.kind in "iufM" and last.nunique() > 2 and len({key[:-1] for key in keys}) <= _MOST_NAMED_PATHS:
        ax = _axes(ax)
        ax.axhline(0, color=_GUIDE, linewidth=0.8)
        for start in dict.fromkeys(key[:-1] for key in keys):
            rows = np.array([row for row in np.argsort(last) if keys[row][:-1] == start])
            own, label = table.iloc[rows], " " + _effect_label(names, start)
            (line,) = ax.plot(last[rows], own["estimate"], marker="o" if len(rows) < 20 else None, label=label)
            ax.fill_between(last[rows], own["lower"], own["upper"], color=line.get_color(), alpha=0.2, linewidth=0)
        ax.set(xlabel=_text(str(names[-1])), ylabel="Effect, with its interval", title="Average marginal effects")
        if keys and len(names) > 1:
            ax.legend(frameon=False, fontsize="small")
        return ax
    sizes = table["statistic" if table["statistic"].notna().any() else "estimate"].abs().fillna(0).to_numpy()
    rows = np.sort(np.argsort(-sizes, kind="stable")[:most])
    own, labels = table.iloc[rows], [_effect_label(names, keys[row]) for row in rows]
    ax = _draw_intervals(labels, own["estimate"], own["lower"], own["upper"], ax)
    title = "Average marginal effects" + (f": {most} of {len(table):,}" if len(table) > most else "")
    ax.set(xlabel="Effect" + ", with its interval" * bool(own["lower"].notna().any()), title=title)
    return ax


def _effect_label(names: Sequence[str], key: tuple[Any, ...]) -> str:
    parts = dict(zip(names, key, strict=False))
    own = " = ".join(filter(None, (parts.pop("variable", ""), parts.pop("level", ""))))
    return _text(", ".join(filter(None, (own, *(f"{name} = {value}" for name, value in parts.items())))), 60)


def _draw_intervals(labels: Sequence[str], estimates: Any, lower: Any, upper: Any, ax: Any) -> Any:
    ax, places = _axes(ax, max(2.5, 1.2 + 0.22 * len(labels))), np.arange(len(labels))
    ax.axvline(0, color=_GUIDE, linewidth=0.8)
    ax.hlines(places, lower, upper, color=_POINT)
    ax.scatter(estimates, places, s=18, color=_POINT)
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_ylim(max(1, len(labels)) - 0.5, -0.5)
    return ax


def convergence(fit: Fit | MultinomialFit, *, ax: Any = None, label: str | None = None) -> Any:
    """The scaled gradient's norm at each step of an iterative solver. Draw several fits on one `ax` to compare them."""
    if (fit if isinstance(fit, MultinomialFit) else _single(fit)).history.dropna().empty:
        raise OptionError(f"The {fit.solver} solver recorded no steps, so there is no convergence to plot.")
    ax, norms = _axes(ax), fit.history["gradient_norm"]
    label = label or fit.solver + " (not converged)" * (not fit.converged)
    ax.semilogy(norms.index, norms.where(norms > 0), marker="o" if len(norms) < 40 else None, markersize=4, label=label)
    ax.xaxis.get_major_locator().set_params(**({"integer": True} if ax.get_xscale() == "linear" else {}))
    ax.set(xlabel="Step", ylabel="Norm of the scaled gradient", title="Convergence")
    ax.legend(frameon=False, fontsize="small")
    return ax


def subsets(table: Any, *, ax: Any = None) -> Any:
    """Cp, AIC and BIC against the size of each best subset, each less its minimum, which is ringed."""
    ax = _axes(ax)
    for column, name, style in (("cp", "Cp", "o-"), ("aic", "AIC", "s--"), ("bic", "BIC", "^:")):
        if table[column].notna().any():
            (line,) = ax.plot(
                table.index,
                table[column] - table[column].min(),
                style,
                markersize=4,
                label=f"{name}: best at {table[column].idxmin()}",
            )
            ax.scatter(table[column].idxmin(), 0, s=120, facecolors="none", edgecolors=line.get_color())
    ax.set_yscale("symlog", linthresh=10)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(
        xlabel="Columns, besides the intercept",
        ylabel="Above the minimum (linear to 10, then logarithmic)",
        title="Best subsets",
        ylim=(-1, None),
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def _mark_penalties(fit: PenaltyPath, ax: Any) -> None:
    if fit._record.is_validated:
        ax.axvline(fit.lambda_best, color=_GUIDE, linestyle="--", linewidth=1, label="least error")
        ax.axvline(fit.lambda_1se, color=_GUIDE, linestyle=":", linewidth=1, label="within one standard error")
    ax.set(xscale="log", xlabel="Penalty (lambda)")


def path(fit: PenaltyPath, *, ax: Any = None) -> Any:
    """The slopes along a penalty path. The ten that stay longest are named, and at most 500 are drawn."""
    coding, coefs, ax = _path(fit)._record.coding, fit.sparse_coefs.tocsc(), _axes(ax)
    penalties, columns = fit.table["lambda"], np.arange(int(coding.intercept), coefs.shape[1])
    lives, sizes = np.diff(coefs.indptr)[columns], abs(coefs).max(axis=0).toarray().ravel()[columns]
    drawn = columns[np.lexsort((-sizes, -lives))[:_MOST_PATHS]]
    named, others = drawn[:_MOST_NAMED_PATHS], drawn[_MOST_NAMED_PATHS:]
    if len(others):
        ax.plot(penalties, coefs[:, others].toarray(), color=_GUIDE, linewidth=0.5, alpha=0.4)
    for column in named:  # A label that starts with _ would be hidden.
        ax.plot(penalties, coefs[:, [column]].toarray(), label=" " + _text(coding.name(column), 24))
    _mark_penalties(fit, ax)
    entered = np.count_nonzero(lives)
    share = f": the first {_MOST_PATHS} of {entered:,} slopes" if entered > _MOST_PATHS else ""
    ax.set(ylabel="Coefficient", title=f"Penalty path{share}")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def cross_validation(fit: PenaltyPath, *, ax: Any = None) -> Any:
    """The cross-validated error along a penalty path, with one standard error either side."""
    if not _path(fit)._record.is_validated:
        raise OptionError("This path was fitted with folds=None, so there is no cross-validation to plot.")
    ax, (penalties, _, _, errors, spread) = _axes(ax), fit._record.table.T.copy()
    ax.fill_between(penalties, errors - spread, errors + spread, color=_POINT, alpha=0.25, linewidth=0)
    ax.plot(penalties, errors, color=_POINT)
    _mark_penalties(fit, ax)
    ax.set(ylabel="Mean squared error" if fit._record.family is None else "Mean deviance", title="Cross-validation")
    ax.legend(frameon=False, fontsize="small")
    return ax


def diagnostics(fit: Fit, data: Any, **options: Any) -> Any:
    """A figure with the residual, Q-Q, coefficient and (for an iterative solver) convergence plots, from one read."""
    sample, figure = _sampled(fit, data, options), _Figure(figsize=(12, 9.5), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=(1, 1.25))
    left, right = upper.subplots(1, 2)
    _draw_residuals(fit, sample, _axes(left))
    _draw_qq(fit, sample, _axes(right))
    panels = np.atleast_1d(lower.subplots(1, 1 if fit.history.dropna().empty else 2))
    coefficients(fit, ax=panels[0])
    if len(panels) > 1:
        convergence(fit, ax=panels[1])
    figure.suptitle(_text(call_text(fit._record), 120))
    return figure
