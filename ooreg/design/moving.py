"""The slots of one design in terms of another's: for pooling fits, and for sub-models."""

from __future__ import annotations

import numpy as np

from ooreg.design.coding import term_offsets
from ooreg.design.design import Design
from ooreg.design.transforms import Polynomial, Scaling, Transform


def slot_map(old: Design, new: Design) -> tuple[np.ndarray, np.ndarray]:
    """As `Moments.rearranged` takes it. The new design has some of the old terms, with all their levels or more."""
    dense, sparse = np.zeros((new.shape.dense, old.shape.dense + 1)), np.full(new.shape.sparse, -1)
    before = {term.term: term for term in old.terms}
    for term in new.terms:
        source = before[term.term]
        if not term.factors:
            text, rows = term.term[0], slice(term.start, term.start + term.size)
            changed = (
                isinstance(new.transforms.get(text), Scaling | Polynomial)
                and new.transforms[text] != old.transforms[text]
            )
            mixture = (
                _rewriting(old.transforms[text], new.transforms[text])
                if changed
                else np.eye(term.size, term.size + 1, 1)
            )
            dense[rows, 0], dense[rows, 1 + source.start : 1 + source.start + term.size] = mixture[:, 0], mixture[:, 1:]
            continue
        places = [
            ours.levels.find(theirs.levels.values) if ours.levels and theirs.levels else np.arange(ours.size)
            for ours, theirs in zip(term.variables, source.variables, strict=True)
        ]
        own = [np.arange(variable.size) for variable in source.variables]
        sparse[term.start + term_offsets(term, places)] = source.start + term_offsets(source, own)
    return dense, sparse


def _rewriting(old: Transform, new: Transform) -> np.ndarray:
    """Each new column as a combination of 1 and the old columns, from their values at the old data's Gauss nodes."""
    assert isinstance(old, Scaling | Polynomial) and isinstance(new, Scaling | Polynomial) and old.summary is not None
    if isinstance(old, Scaling) and isinstance(new, Scaling):
        return np.array([[(old.centre - new.centre) / new.scale, old.scale / new.scale]])
    assert isinstance(old, Polynomial) and isinstance(new, Polynomial)
    nodes = np.linalg.eigvalsh(np.diag(old.summary.diagonal) + np.diag(old.summary.beside, -1))
    values = np.column_stack([np.ones(len(nodes)), *old.about_origin(nodes)])
    return np.linalg.solve(
        values, np.column_stack(new.about_origin(nodes + (old.summary.origin - new.summary.origin)))
    ).T
