"""A fit's absorbed effects, as Series by level."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ooreg.design.crossing import Crossing
from ooreg.design.syntax import parse_expression
from ooreg.inference.record import Record

if TYPE_CHECKING:
    import pandas as pd


def effects_by_level(record: Record) -> dict[str, pd.Series]:
    import pandas as pd

    design, predictor, result = record.design, record.predictor, dict[str, pd.Series]()
    formula = design.spec.formula
    intercept = predictor.coef[0] - predictor.coef[1 : 1 + len(predictor.shift)] @ predictor.shift
    if math.isnan(intercept := intercept + record.reported.constant):
        design.spec.refuse_contrasts("the values of absorbed effects, where some columns are aliased")
    slopes = [None] * (len(formula.absorbed) - len(formula.slopes)) + list(map(parse_expression, formula.slopes))
    for text, slope, values in zip(formula.absorbed, slopes, predictor.effects, strict=True):
        name, seen = parse_expression(text).label, record.coding.present[text]
        levels, crossing = design.levels[text].values.filter(seen), design.transforms.get(text)
        if isinstance(crossing, Crossing):
            names = [part.label for part, _ in design.parts_of(text)]
            index = pd.MultiIndex.from_arrays([own.to_pandas() for own in crossing.values(levels)], names=names)
        else:
            index = pd.Index(levels.to_pandas(), name=name)
        level = 0.0 if result or slope else intercept
        result[f"{name}[[{slope.label}]]" if slope else name] = pd.Series(values[seen] + level, index, name="effect")
    return result
