"""What is computed from a factor's levels: R's codes, new labels for the levels, and `interaction()`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ooreg.blocks.sieve import MISSING, UNKNOWN
from ooreg.design.constants import constant, flag, listed
from ooreg.design.crossing import Crossing
from ooreg.design.functions import arguments_of, function_name, gives_codes, is_crossing, is_relabelling, operands
from ooreg.design.levels import Coder, Levels, factor_settings, label_of, unwrapped_factor
from ooreg.design.syntax import Node, parse_expression
from ooreg.errors import DataError, FormulaError, count_of, listing, warn
from ooreg.sources.base import Column
from ooreg.sources.values import parsed_numbers

_NO_LEVEL = "\0"
"""The label of a value that is not among the levels. It is no level itself, and so is reported where it counts."""


@dataclass(frozen=True, eq=False)
class Codes:
    source: Levels
    """The levels of the factor that is read."""
    codes: np.ndarray
    """For each of those, a position from 0: among `levels`, if there are any."""
    levels: Levels | None = None

    @functools.cached_property
    def _dictionary(self) -> pa.Array:
        assert self.levels is not None
        return pa.concat_arrays([self.levels.values, pa.array([_NO_LEVEL], pa.large_string())])

    def _found(self, node: Node, array: pa.Array, origin: str) -> np.ndarray:
        if pa.types.is_dictionary(array.type) and len(array.dictionary) > len(array):
            array = array.dictionary_decode()  # Else each batch would look up the whole dictionary.
        return Coder(self.source, operands(node)[0].label).codes(array, origin)

    def numbers(self, node: Node, array: pa.Array, origin: str) -> np.ndarray:
        found = self._found(node, array, origin)
        if (unknown := found == UNKNOWN).any():
            raise DataError(
                f"{node.label} has no code for {array[int(np.argmax(unknown))].as_py()!r} in {origin}: the levels are "
                f"{listing(self.source.labels)}. List them all with factor(..., levels=), or leave those rows out."
            )
        return np.where(found == MISSING, np.nan, self.codes.take(found, mode="clip") + 1.0)

    def labelled(self, node: Node, array: pa.Array, origin: str) -> pa.Array:
        found = self._found(node, array, origin)
        codes = np.where(found == UNKNOWN, len(self._dictionary) - 1, self.codes.take(found, mode="clip"))
        indices = pa.array(codes.astype(np.int32), mask=found == MISSING)
        return pa.DictionaryArray.from_arrays(indices, self._dictionary, ordered=True)


def coded_nodes(node: Node, columns: Mapping[str, Column]) -> list[Node]:
    """The parts of an expression that need the levels of their operands, innermost first."""
    inner = [found for part in operands(node) for found in coded_nodes(part, columns)]
    return [*inner, node] if is_crossing(node) or is_relabelling(node) or gives_codes(node, columns) else inner


def state_from(node: Node, parts: Sequence[Levels], states: Mapping[str, Any]) -> Codes | Crossing:
    """For one of `coded_nodes`, given the levels of its operands and the states of the nodes within it."""
    if is_crossing(node):
        return Crossing.of(node, parts)
    (source,), operand = parts, operands(node)[0]
    if function_name(node) == "interaction":
        return _interaction(node, source, states[operand.text])
    if not is_relabelling(node):
        return _numbered(node, source)
    labels = list(map(label_of, listed(arguments_of(node)["labels"])))
    if len(labels) != len(source):
        raise FormulaError(
            f"{node.label} has {count_of(len(labels), 'label')} for {count_of(len(source), 'level')}: "
            f"{listing(source.labels)}. Give levels= and a label for each."
        )
    return _with_labels(source, _in_order(operand, source), labels)


def _in_order(node: Node, levels: Levels) -> np.ndarray:
    return factor_settings(node).in_order(levels, np.arange(len(levels)))


def _with_labels(source: Levels, places: np.ndarray, labels: Sequence[str]) -> Codes:
    """The levels at these places get these labels. As in R, equal labels are one level."""
    coded = pa.array(labels, pa.large_string()).dictionary_encode()
    codes = np.full(len(source), len(coded.dictionary))
    codes[places] = coded.indices.to_numpy()
    return Codes(source, codes, Levels(coded.dictionary, coded.dictionary))


def _numbered(node: Node, source: Levels) -> Codes:
    operand = operands(node)[0]
    counts_unused, inner = factor_settings(operand).counts_unused, unwrapped_factor(operand)
    if counts_unused and function_name(inner) == "interaction" and not flag(inner, arguments_of(inner), "drop"):
        raise FormulaError(f"{node.label} would count combinations that never occur. Pass drop=TRUE to interaction().")
    if counts_unused and source.declared is not None:
        source = Levels(source.declared, source.declared)
    is_text = source.values.type == pa.large_string()
    if operand.form == "column" and not (is_text and np.isnan(parsed_numbers(source.values)).any()):
        warn(
            f"{node.label} gives the positions of the levels, 1, 2, ..., as for a factor in R. For the numbers that "
            f"they spell, write as.numeric(as.character({operand.text})); to confirm, as.factor({operand.text})."
        )
    return Codes(source, np.argsort(_in_order(operand, source)))


def _interaction(node: Node, keys: Levels, crossing: Crossing) -> Codes:
    arguments, parts = arguments_of(node), operands(node)[0].arguments
    separator = constant(arguments["sep"]) if "sep" in arguments else "."
    if not isinstance(separator, str):
        raise FormulaError(f"In {node.label}, sep must be quoted text.")
    known = np.flatnonzero(keys.values.to_numpy() >= 0)
    codes = np.unravel_index(keys.values.to_numpy()[known], [len(levels) for levels in crossing.parts])
    ranks = [np.argsort(_in_order(p, levels))[own] for p, levels, own in zip(parts, crossing.parts, codes, strict=True)]
    order = np.lexsort(ranks[::-1] if flag(node, arguments, "lex.order") else ranks)
    names = [np.array(levels.labels, object)[own[order]] for levels, own in zip(crossing.parts, codes, strict=True)]
    return _with_labels(keys, known[order], list(map(separator.join, zip(*names, strict=True))))


def operand_levels(states: Mapping[str, Any]) -> dict[str, Levels]:
    """The levels from which these states were made, by expression."""
    found: dict[str, Levels] = {}
    for text, state in states.items():
        if isinstance(state, Codes | Crossing):
            parts = state.parts if isinstance(state, Crossing) else (state.source,)
            found |= {node.text: own for node, own in zip(operands(parse_expression(text)), parts, strict=True)}
    return found
