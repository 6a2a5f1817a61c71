"""The benchmarks' dense reference must be able to fail."""

from dataclasses import replace

import pytest

import ooreg
from bench import reference
from bench.models import Model, Term, slope, smooth
from tests.support import mixed

MODEL = Model("y", [slope("x"), smooth("ns", "z", 4), Term("a * C(i)", ("a", "i"))], 3, "binomial", "probit")


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({}, ""),
        ({"link": "logit"}, "fitted values"),
        ({"terms": [*MODEL.terms[::2], smooth("bs", "z", 4)]}, "fitted values"),
        ({"terms": MODEL.terms[:2]}, "rank"),
        ({"vcov": "HC0"}, "standard errors"),
    ],
)
def test_the_fit_of_another_model_disagrees(tmp_path, change, complaint):
    frame = mixed(600)
    model = replace(MODEL, above=round(frame.y.median()))
    for name in ("first", "second"):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    other = replace(model, **change)
    fit = ooreg.glm(other.formula, tmp_path, **other.options)
    for period in (None, len(frame)):
        found = reference.disagreement(fit, model, tmp_path, period)
        assert complaint in found
        assert bool(found) == bool(complaint)
