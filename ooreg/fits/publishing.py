"""The plug-in protocol of the `maketables` package, which lays out tables of fits in HTML, LaTeX, Word and Typst.

maketables escapes names for HTML, but writes them into LaTeX as they are, and the protocol gives one name for all
formats. It does translate its `SYMBOLS` for each format, so a fit enters there the LaTeX spelling of its names.
"""

from __future__ import annotations

import math
import re
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ooreg.design.formula import term_label
from ooreg.design.random_terms import written_effect
from ooreg.design.smooth_terms import is_smooth_term
from ooreg.design.syntax import parse_expression
from ooreg.inference import statistics
from ooreg.inference.record import Record
from ooreg.inference.summary import printable

if TYPE_CHECKING:
    import pandas as pd

_MARK = "\u2060"
"""An invisible word joiner. It tells a character of a name from the same one in a table's own LaTeX."""
_ACTIVE = re.compile(r"[\\{}$]|\^(?=\^)|(?<=\^)\^|(?<!\w)&|&(?!\w)")
"""What could run as LaTeX or end a cell. A name has these marked; with any others it stays as the user knows it."""
_IN_LATEX = {
    **{character: f"\\{character}" for character in "{}$&%#_"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_BEFORE_NAMES = ("\n", "& ", "}{", "\u00d7 ", ": ")
"""What maketables puts before a name. The symbols serve every table, so a user's `$y = a + x_1$` must match none."""
_BEFORE_LEVELS = (*_BEFORE_NAMES, "=", "= ", "::", "[", "[T.")
_CUTS = re.compile(r"::?|\[(?:T\.)?|\]")
_LEVEL = re.compile(r"(?:::|\[(?:T\.)?)([^:\[\]]+)")
_PLUS = "\uff0b"
"""Stands for + in the name of an absorbed factor, as maketables splits those at +."""
_STATISTICS = {"N": "nobs", "ll": "loglik", "r2_within": "within_r2", "fvalue": "fstat", "rmse": "sigma"}
"""maketables' keys, where they are not the names in `glance`."""
_spellings: dict[str, dict[str, str]] = {}
_lock = threading.Lock()
_tables: weakref.WeakKeyDictionary[Publishable, pd.DataFrame] = weakref.WeakKeyDictionary()
"""maketables reads a fit's coefficients again for every cell that it fills."""


def _marked(name: str) -> str:
    return _ACTIVE.sub(lambda match: _MARK + match[0], printable(name))


def _enter_spellings(names: Iterable[str], befores: tuple[str, ...]) -> None:
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return
    with _lock:
        for name in map(_marked, names):
            if not _IN_LATEX.keys().isdisjoint(name):
                spelled = "".join(_IN_LATEX.get(character, character) for character in name.replace(_MARK, ""))
                _spellings.update({before + name: {"tex": before + spelled} for before in befores})
        for character in "\\{}$^&":
            plain = dict.fromkeys(("html", "docx", "plain", "typst"), character)
            own = {"tex": _IN_LATEX[character]} | ({"typst": r"\$"} if character == "$" else {})
            _spellings[_MARK + character] = plain | own
        _spellings[_MARK + _PLUS] = dict.fromkeys(("html", "docx", "plain", "typst", "tex"), "+")
        if not _spellings.keys() <= symbols.keys():
            # They are replaced in order, and a name may begin another.
            theirs = {symbol: own for symbol, own in symbols.items() if symbol not in _spellings}
            symbols.clear()
            symbols.update(sorted(_spellings.items(), key=lambda item: -len(item[0])), **theirs)


def as_headings(texts: list[str]) -> list[str]:
    """The data's own text, as it may be put above a table's columns."""
    _enter_spellings(texts, _BEFORE_NAMES)
    return list(map(_marked, texts))


def _effect_names(record: Record) -> list[str]:
    """The terms that a table marks as present, without their coefficients."""
    formula = record.design.spec.formula
    slopes = [None] * (len(formula.absorbed) - len(formula.slopes)) + list(formula.slopes)
    absorbed = [
        parse_expression(text).label + (f"[{parse_expression(slope).label}]" if slope else "")
        for text, slope in zip(formula.absorbed, slopes, strict=True)
    ]
    smooths = [term_label(term) for term in formula.terms if is_smooth_term(term)]
    return [*absorbed, *smooths, *map(written_effect, formula.random)]


def _pieces(record: Record) -> tuple[list[str], list[str]]:
    """The texts that maketables cuts out of a fit's names, and shows: as variables, and as levels."""
    design = record.design
    labels = [parse_expression(expression.text).label for expression in design.spec.expressions()]
    names = [*labels, *record.coding.reported_names]
    variables = [
        *design.columns,
        *labels,
        *(part for name in names for part in (name.partition("[")[0], *_CUTS.split(name))),
        *((design.matrix and design.matrix.names) or ()),
        *_effect_names(record),
        "+".join(parse_expression(text).label for text in design.spec.clusters),
    ]
    levels = [
        *(label for own in design.variables.values() if own.levels is not None for label in own.levels.labels),
        *(label.partition("[")[2] for label in labels),
        *(level for name in names for level in _LEVEL.findall(name)),
    ]
    return variables, levels


class Publishable:
    """For a fit that has a `Record`, `tidy` and `glance`."""

    __slots__ = ()
    _record: Record
    tidy: Callable[..., pd.DataFrame]
    glance: Callable[[], pd.Series]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if "maketables" not in sys.modules:  # The spellings cannot be entered yet.
            return self._coef_table()
        if self not in _tables:
            _tables[self] = self._coef_table()
        return _tables[self].copy()

    def _coef_table(self) -> pd.DataFrame:
        variables, levels = _pieces(self._record)
        _enter_spellings(variables, _BEFORE_NAMES)
        _enter_spellings(levels, _BEFORE_LEVELS)
        table = self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        table[["ci90l", "ci90u"]] = self.tidy(0.9)[["conf_low", "conf_high"]].to_numpy()
        smooth = sum(len(term.slots) for term in self._record.coding.terms if is_smooth_term(term.placed.term))
        return table[: len(table) - smooth].rename(index=_marked).rename_axis("Coefficient").dropna(subset="b")

    def __maketables_stat__(self, key: str) -> Any:
        record = self._record
        if key == "se_type":
            return "Driscoll-Kraay" if record.vcov == "DK" else None
        if key == "n_clusters":
            return " / ".join(f"{count:,}" for count in record.clusters) or None
        if key == "pseudo_r2":
            scalars = self.glance()
            return 1 - statistics.ratio(scalars["deviance"], scalars.get("null_deviance", math.nan))
        if key == "fstat_1st":
            tests = record.stages.tests if record.stages else {}
            return min((test[0] for name, test in tests.items() if name.startswith("Weak")), default=None)
        return self.glance().get(_STATISTICS.get(key, key))

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "pseudo_r2": "Deviance explained",
            "rmse": "Residual S.E.",
            "sigma": "Residual S.E.",
            "within_r2": "Within R²",
            "n_dropped": "Rows dropped",
            "n_perfect": "Groups fitted perfectly",
            "n_perfect_rows": "Rows fitted perfectly",
            "n_singletons": "Singletons",
            "theta_se": "S.E. of theta",
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        record = self._record
        quality = (
            ["r2", *["r2_within"] * (record.effects is not None)] if record.family is None else ["deviance", "aic"]
        )
        return ["N", "se_type", *(["aic"] if record.design.spec.formula.random else quality)]

    @property
    def __maketables_depvar__(self) -> str:
        return _marked(parse_expression(self._record.design.spec.formula.response).label)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(_marked(name).replace("+", _MARK + _PLUS) for name in _effect_names(self._record)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        record = self._record
        clusters = [_marked(parse_expression(text).label) for text in record.design.spec.clusters]
        return {"vcov_type": record.vcov, "clustervar": "+".join(clusters) if record.clusters else None}


class ClassColumn(Publishable):
    """One class of a multinomial fit, with the whole fit's scalars."""

    def __init__(self, record: Record, heading: str, label: Any, fit: Any) -> None:
        self._record, self._heading, self.glance = record, heading, fit.glance
        self.tidy = lambda level=0.95: fit.tidy(level).xs(label)

    @property
    def __maketables_depvar__(self) -> str:
        return as_headings([self._heading])[0]

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "se_type", "deviance", "aic"]
