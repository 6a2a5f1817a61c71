"""An optimum on the edge of a family's range, where the usual standard errors do not hold."""

from __future__ import annotations

from ooreg.errors import AccuracyWarning, warn
from ooreg.families.family import Family
from ooreg.passes.base import Rows
from ooreg.passes.extremes import SpanPass
from ooreg.passes.predictor import Predictor

NEAR_EDGE = 1e-6


def distance_to_edge(rows: Rows, predictor: Predictor) -> float:
    """How near any row's predictor comes to 0, where every edge lies, as a share of the farthest."""
    span = rows.run(SpanPass(predictor))
    near, far = sorted((abs(span.helps), abs(span.harms)))
    return near / far if far else 0.0


def edge_notes(rows: Rows, family: Family, predictor: Predictor) -> tuple[str, ...]:
    """A note for the summary, with its warning, if some row's mean lies there."""
    if not family.has_edge or distance_to_edge(rows, predictor) > NEAR_EDGE:
        return ()
    message = (
        f"Some fitted means lie at the edge of the {family} family's range, so the standard errors are not valid. "
        "Use another link."
    )
    warn(message, AccuracyWarning)
    return (message,)
