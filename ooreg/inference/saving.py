"""Saved models. docs/saving.md describes the format."""

from __future__ import annotations

import io
import math

import numpy as np

from ooreg.design.codes import Codes
from ooreg.design.functions import MOST_DEGREE
from ooreg.design.learn import factor_expressions, transform_nodes
from ooreg.design.smooth_terms import is_smooth, smooth_settings
from ooreg.design.syntax import parse_expression
from ooreg.design.transforms import learner_for
from ooreg.errors import DataError
from ooreg.inference.grouped import GroupedRecord
from ooreg.inference.multinomial import MultinomialRecord
from ooreg.inference.path import PathRecord
from ooreg.inference.record import Record
from ooreg.inference.responses import ResponsesRecord
from ooreg.inference.separate import SeparateRecord
from ooreg.inference.summary import summarise
from ooreg.storage.codec import pack, read_archive, unpack, write_archive

Content = Record | PathRecord | GroupedRecord | SeparateRecord | ResponsesRecord | MultinomialRecord

VERSION = 2
"""Version 2 only adds tags and fields, so a model of version 1 needs no migration."""
_KIND = "ooreg model"
_MOST_SLOTS_PER_COLUMN = 1 << 12
_MOST_PATH_COLUMNS = 1 << 28
"""A sparse path declares more columns than it stores, and one row of them is made to check it."""


def save_model(path: str, content: Content) -> None:
    write_archive(path, _KIND, VERSION, content)


def archive_of(content: Content) -> bytes:
    pack(file := io.BytesIO(), _KIND, VERSION, content)
    return file.getvalue()


def content_of(archive: bytes) -> Content:
    """For a pickle, which could run any code in any case, and so is not checked."""
    return unpack(io.BytesIO(archive), "The pickle", _KIND, VERSION)


def load_model(path: str) -> Content:
    content = read_archive(path, _KIND, VERSION)
    try:
        if isinstance(content, PathRecord):
            _check_path(content)
        elif isinstance(content, GroupedRecord):
            _check_groups(content)
        elif isinstance(content, SeparateRecord):
            _check_separate(content)
        elif isinstance(content, ResponsesRecord | MultinomialRecord):
            _check_alike(content)
        else:
            _check(content)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError) as error:
        raise DataError(f"{path} is damaged: its parts do not agree ({error}).") from error
    return content


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"in the {part}")


def _check_path(path: PathRecord) -> None:
    count, width = path.coefs.shape
    _require(path.table.shape == (count, 5) and path.central_values.shape == (count,), "path")
    _require(width <= min(path.coding.design.shape.slots, _MOST_PATH_COLUMNS), "declared sizes")
    _require(path.cv_mse is None or path.cv_mse.shape == (count,), "cross-validation")
    _require(all(0 <= index < count for index in path.unconverged), "path")
    _check(path.record(0))


def _check_groups(grouped: GroupedRecord) -> None:
    design, count = grouped.coding.design, grouped.groups.count
    stored = 1 + sum(map(len, design.levels.values())) + max(own.columns.width for own in grouped.stacks)
    _require(design.shape.slots <= _MOST_SLOTS_PER_COLUMN * stored, "declared sizes")
    _require(grouped.faults.shape == (count,) and grouped.faults.max() < len(grouped.reasons), "failures")
    members = np.sort(np.concatenate([own.roster.groups for own in grouped.stacks]))
    _require(np.array_equal(members, np.flatnonzero(grouped.faults < 0)), "groups")
    _require(all(own.agrees_with(grouped.coding, count) for own in grouped.stacks), "sizes of its arrays")
    _check(grouped.record(0))


def _check_separate(separate: SeparateRecord) -> None:
    design, faults = separate.coding.design, separate.faults
    for record in separate.records:
        _check(record)
    stored = 1 + sum(map(len, design.levels.values())) + max(len(own.estimate.kept) for own in separate.records)
    _require(design.shape.slots <= _MOST_SLOTS_PER_COLUMN * stored, "declared sizes")
    _require(faults.shape == (len(design.levels[separate.text]),) and faults.max() < len(separate.reasons), "failures")
    _require(len(separate.records) == len(separate), "groups")
    names = set(separate.coding.reported_names)
    _require(all(names.issuperset(own.coding.reported_names) for own in separate.records), "columns")


def _check_alike(many: ResponsesRecord | MultinomialRecord) -> None:
    """Fits whose predictions are made from the same blocks."""
    records = list(map(many.record, range(len(many))))
    for record in records:
        _check(record)
        _require(record.design.shape == records[0].design.shape, "number of columns")
    _require(records and all(len(part) == len(many) for part in many.keys().values()), "keys")


def _check(record: Record) -> None:
    """Compiled kernels trust a record's sizes, so each is checked before anything is built from it."""
    design, estimate = record.design, record.estimate
    _require(isinstance(record, Record) and estimate.kept.dtype == bool and estimate.kept.ndim == 1, "estimate")
    _require(all(design.spec.formula.terms) and set(design.spec.uses()) <= set(design.columns), "columns")
    for node in (node for text, *_ in design.spec.expressions() for node in transform_nodes(parse_expression(text))):
        learner, transform = learner_for(node), design.transforms[node.text]
        is_as_written = learner.summary is not None or transform == learner.finish(None)
        _require(is_as_written and 0 < getattr(transform, "degree", 1) <= MOST_DEGREE, "transforms")
        with np.errstate(all="ignore"):
            _require(len(transform.apply(np.zeros(1))) == len(transform.suffixes), "transforms")
    for node in filter(is_smooth, map(parse_expression, design.spec.formula.variables)):
        _require(design.transforms[node.text].suits(smooth_settings(node).bases), "smooths")
    for codes in (state for state in design.transforms.values() if isinstance(state, Codes)):
        most = len(codes.source) - 1 if codes.levels is None else len(codes.levels)
        _require(codes.codes.shape == (len(codes.source),) and np.isin(codes.codes, range(most + 1)).all(), "codes")
    for text in factor_expressions(design.spec, design.columns):
        _require(record.coding.present[text].shape == (len(design.levels[text]),), "levels")
    shape, rank = design.shape, int(estimate.kept.sum())
    stored = (
        len(estimate.kept)
        + sum(map(len, design.levels.values()))
        + np.size(record.coding.selected if record.coding.selected is not None else 0)
        + 1
    )
    _require(shape.slots <= _MOST_SLOTS_PER_COLUMN * stored, "declared sizes")
    arrays = [(estimate.coef, (rank,)), (estimate.shift, (shape.dense,)), (record.history, (len(record.history), 2))]
    _require(len(record.coding.slots) == len(estimate.kept), "number of columns")
    if (covariance := record.covariance) is not None:
        arrays += [(covariance.root, (rank, rank)), (covariance.centres, (rank,))]
        arrays += [] if covariance.meat is None else [(covariance.meat, (rank, rank))]
    arrays += [] if record.moments is None else record.moments.sizes(shape)
    if (null := record.null_direction) is not None:
        arrays += [(null.coef, (shape.slots,)), (null.shift, (shape.dense,))]
        absorbed = record.effects.values if record.effects else ()
        arrays += [(v, own.shape) for v, own in zip(null.effects, absorbed, strict=True)]
    if record.aliases is not None:
        kept, parts = record.aliases
        _require(kept.dtype == bool and kept.shape == estimate.kept.shape and kept.sum() == rank, "aliases")
        arrays.append((parts, (rank, len(kept) - rank)))
    effects = record.effects.values if record.effects else record.tuning.effects if record.tuning else ()
    factors = design.spec.formula.effect_factors
    arrays += [(v, (len(design.levels[text]),)) for v, text in zip(effects, factors, strict=True)]
    _require(all(array.dtype == np.float64 and array.shape == size for array, size in arrays), "sizes of its arrays")
    _require(math.isfinite(estimate.central_value) and record.sample.nobs > 0, "estimate")
    for first in record.stages.first.values() if record.stages else ():
        _check(first)
    summarise(record, None, 1, 80)
