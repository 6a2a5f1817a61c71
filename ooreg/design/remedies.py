"""What to write in place of the functions that R users try and that a formula here does not have."""

from __future__ import annotations

from collections.abc import Iterable

from ooreg.design.syntax import Node
from ooreg.errors import FormulaError, nearest

_OTHER_ROWS = "depends on other rows, so it would change with the chunks in which the data is read."
_REMEDIES = {
    "mean sum min max median std sd var rank quantile": f"{_OTHER_ROWS} Use center() or scale(), or write the number.",
    "lag lead shift diff cumsum ave rev L d time cycle": f"{_OTHER_ROWS} Compute the column first.",
    "cbind": "can only be a response: several in lm, or successes and failures with family='binomial'.",
    "offset": "must be a term by itself.",
    "seq": "can stand only after %in%, or as levels, breaks or knots.",
    "Error": "asks for aov's strata, which are not supported. Pass cluster=, or absorb the factor after '|'.",
    "residuals resid fitted predict": "needs another fit. Add that fit's predict() or residuals() as a column.",
    "paste paste0": "is not supported. To combine factors, write interaction(a, b).",
    "format strftime weekdays months": "is not supported. For the parts of a date, write C(month(t)) or C(wday(t)).",
    "addNA": "is not supported. Write ifelse(is.na(g), 'missing', as.character(g)).",
    "droplevels": "is not needed: levels without rows are left out.",
    "reorder fct_relevel fct_reorder": "is not supported. Give the order, as in factor(g, levels=c('b', 'a')).",
    "case_when recode": "is not supported. Use ifelse(), cut() or factor(g, levels=, labels=).",
    "as.logical": "is not supported. Write the comparison, as in I(x != 0).",
    "between": "is not supported. Write I(x >= low & x <= high).",
    "cr rcs": "is not supported. For a natural cubic spline, write ns(x, df=4).",
    "ti t2": "is not supported. Write te(x, z), which holds the main effects too.",
    "standardize": "is not supported. Write scale(x), which divides by R's standard deviation.",
}


def unknown_function(node: Node, name: str, known: Iterable[str]) -> FormulaError:
    for names, remedy in _REMEDIES.items():
        if name.rpartition(".")[2] in names.split() or name in names.split():
            return FormulaError(f"{node.label} {remedy}")
    remedy = nearest(name, known) or " Compute it as a column first."
    return FormulaError(f"Unknown function {node.head}() in the formula, which cannot run code.{remedy}")
