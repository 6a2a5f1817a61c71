"""A fit's absorbed or random effects, as Series by level."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ooreg.design.crossing import Crossing
from ooreg.design.random_terms import random_names
from ooreg.design.syntax import parse_expression
from ooreg.inference.record import Record

if TYPE_CHECKING:
    import pandas as pd


def effects_by_level(record: Record) -> dict[str, pd.Series]:
    design, predictor, result = record.design, record.predictor, dict[str, Any]()
    formula = design.spec.formula
    if formula.random:
        named = zip(random_names(formula.random), formula.effect_factors, predictor.effects, strict=True)
        return {name: _by_level(record, text, values) for name, text, values in named}
    intercept = predictor.coef[0] - predictor.coef[1 : 1 + len(predictor.shift)] @ predictor.shift
    if math.isnan(intercept := intercept + record.reported.constant):
        design.spec.refuse_contrasts("the values of absorbed effects, where some columns are aliased")
    slopes = [None] * (len(formula.absorbed) - len(formula.slopes)) + list(map(parse_expression, formula.slopes))
    for text, slope, values in zip(formula.absorbed, slopes, predictor.effects, strict=True):
        name, level = parse_expression(text).label, 0.0 if result or slope else intercept
        result[f"{name}[[{slope.label}]]" if slope else name] = _by_level(record, text, values + level)
    return result


def _by_level(record: Record, text: str, values: np.ndarray) -> pd.Series:
    import pandas as pd

    design, seen = record.design, record.coding.present[text]
    levels, crossing = design.levels[text].values.filter(seen), design.transforms.get(text)
    if isinstance(crossing, Crossing):
        names = [part.label for part, _ in design.parts_of(text)]
        index = pd.MultiIndex.from_arrays([own.to_pandas() for own in crossing.values(levels)], names=names)
    else:
        index = pd.Index(levels.to_pandas(), name=parse_expression(text).label)
    return pd.Series(values[seen], index, name="effect")
