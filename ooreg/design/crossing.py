"""`a^b`: a factor with a level for each combination that occurs.

The levels of its parts are learned first. A row's value is then one integer made from their codes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ooreg.blocks.sieve import MISSING, UNKNOWN
from ooreg.design.levels import Coder, Levels
from ooreg.design.syntax import Node
from ooreg.errors import DataError


@dataclass(frozen=True)
class Crossing:
    parts: tuple[Levels, ...]

    @classmethod
    def of(cls, node: Node, parts: Sequence[Levels]) -> Crossing:
        if math.prod(map(len, parts)) >= 2**63:
            raise DataError(f"{node.label} has too many possible combinations. Make a column of those that occur.")
        return cls(tuple(parts))

    def keys(self, node: Node, arrays: Sequence[pa.Array], origin: str) -> pa.Array:
        """Null where a part is missing, and negative where one has a new level. The first part varies slowest."""
        count = len(arrays[0])
        keys, missing, unknown = np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(count, bool)
        for part, levels, array in zip(node.arguments, self.parts, arrays, strict=True):
            if pa.types.is_dictionary(array.type) and len(array.dictionary) > count:
                array = array.dictionary_decode()  # Else each batch would look up the whole dictionary.
            codes = Coder(levels, part.label).codes(array, origin)
            keys *= len(levels)
            keys += codes
            missing |= codes == MISSING
            unknown |= codes == UNKNOWN
        keys[unknown] = -1
        return pa.array(keys, mask=missing if missing.any() else None)

    def values(self, keys: pa.Array) -> list[pa.Array]:
        """Each part's value, for these keys."""
        codes = np.unravel_index(keys.to_numpy(), [len(levels) for levels in self.parts])
        return [levels.values.take(own) for levels, own in zip(self.parts, codes, strict=True)]
