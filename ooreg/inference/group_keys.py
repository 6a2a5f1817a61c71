"""The keys of fits by group, however the groups were fitted."""

from __future__ import annotations

import functools
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.design.coding import Coding
from ooreg.design.crossing import Crossing
from ooreg.design.design import Design
from ooreg.design.levels import Coder
from ooreg.errors import DataError


class Keyed:
    """For a dataclass. A fit's position is its place among the groups that did not fail."""

    faults: np.ndarray
    """For each group, the number of the reason why it failed, or -1."""
    reasons: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.fitted)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @property
    def coding(self) -> Coding:
        """Of all the rows. Its columns include those of every group."""
        raise NotImplementedError

    @property
    def text(self) -> str:
        """The expression whose levels are the groups."""
        return str(self.coding.design.spec.group)

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        """The group at each position."""
        return np.flatnonzero(self.faults < 0)

    def keys(self) -> dict[str, pa.Array]:
        return keys_of(self.coding.design, self.fitted)

    def failures(self) -> tuple[dict[str, pa.Array], list[str]]:
        groups = np.flatnonzero(self.faults >= 0)
        return keys_of(self.coding.design, groups), [self.reasons[fault] for fault in self.faults[groups].tolist()]

    def find(self, key: Any) -> int:
        design, text = self.coding.design, self.text
        parts = design.parts_of(text)
        values = key if isinstance(key, tuple) else (key,)
        if len(values) != len(parts):
            raise KeyError(key)
        try:
            codes = [Coder(own, "").codes(pa.array([v]), "")[0] for (_, own), v in zip(parts, values, strict=True)]
        except (pa.ArrowException, DataError, TypeError, OverflowError):
            raise KeyError(key) from None
        group = min(codes)
        if group >= 0 and len(parts) > 1:
            crossed = np.ravel_multi_index(codes, [len(levels) for _, levels in parts])
            group = design.levels[text].find(pa.array([crossed]))[0]
        if group < 0:
            raise KeyError(key)
        if self.faults[group] >= 0:
            raise KeyError(f"The group {key!r} could not be fitted. {self.reasons[self.faults[group]]}")
        return int(np.searchsorted(self.fitted, group))


def keys_of(design: Design, groups: np.ndarray) -> dict[str, pa.Array]:
    """Each part of these groups' keys, by its name."""
    text = str(design.spec.group)
    values, crossing = design.levels[text].values.take(groups), design.transforms.get(text)
    parts = crossing.values(values) if isinstance(crossing, Crossing) else [values]
    return {node.label: part for (node, _), part in zip(design.parts_of(text), parts, strict=True)}
