"""From a batch to a block: evaluate the expressions, find the incomplete rows, and lay the terms out in slots."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooreg.blocks.block import Block, Engine
from ooreg.blocks.factors import INDICATOR, Factors, code_type
from ooreg.blocks.rows import all_finite, find_odd, take_rows
from ooreg.blocks.sieve import MISSING, Stored, sift
from ooreg.design.design import Design, Placed
from ooreg.design.evaluate import BASES, Evaluator
from ooreg.design.functions import function_name, operands
from ooreg.design.levels import Coder
from ooreg.design.spec import Role
from ooreg.design.syntax import parse_expression
from ooreg.errors import DataError, count_of
from ooreg.sources.base import Batch


@dataclass
class Values:
    """The evaluated expressions of a batch, by their text."""

    rows: int
    numbers: dict[str, list[np.ndarray]]
    codes: dict[str, np.ndarray]
    matrix: Any

    def take(self, keep: np.ndarray, *, compiled: bool = False) -> Values:
        rows, columns = np.flatnonzero(keep), [*itertools.chain(*self.numbers.values()), *self.codes.values()]
        taken = iter(take_rows(columns, rows, compiled=compiled))
        return Values(
            len(rows),
            {text: [next(taken) for _ in columns] for text, columns in self.numbers.items()},
            {text: next(taken) for text in self.codes},
            None if self.matrix is None else self.matrix[rows],
        )


class Complete(NamedTuple):
    """The complete rows of a batch whose weight is not zero, and what the incomplete ones lack."""

    evaluator: Evaluator
    values: Values
    dropped: np.ndarray
    """Flags for the incomplete rows."""
    missing: dict[str, int]
    """For the expressions that are missing in any row, the most rows in which one of their columns is."""
    unknown: set[str]
    """The factors that have a value beyond their levels, which is in a dropped row."""
    numbers: dict[str, list[Stored]]
    codes: dict[str, Stored]

    def gap(self, text: str) -> np.ndarray:
        """The positions of the rows in which an expression is missing."""
        rows = np.flatnonzero(self.dropped)
        gaps = [column.is_missing(rows) for column in self.numbers.get(text, ())]
        gaps += [self.codes[text].is_missing(rows)] if text in self.codes else []
        return rows[functools.reduce(np.logical_or, gaps)]


class RowReader:
    """Evaluates the expressions that have some roles, for successive batches."""

    def __init__(
        self, design: Design, roles: Collection[Role], *, allow_infinite: bool = False, defer: bool = False
    ) -> None:
        """`allow_infinite` lets infinite values into the blocks, for predictions, which may have a finite limit.

        With `defer`, a spline or polynomial may have only its variables, until the values are `expanded`.
        """
        self._allow_infinite = allow_infinite
        self.design, self._expressions = design, design.spec.expressions(roles)
        self._levels = [design.levels_of(expression) for expression in self._expressions]
        pairs = [(expression.text, own) for expression, own in zip(self._expressions, self._levels, strict=True)]
        self._numeric = list(dict.fromkeys(text for text, own in pairs if own is None))
        nodes = {text: parse_expression(text) for text in self._numeric if defer and not allow_infinite}
        self._bases = {text: node for text, node in nodes.items() if function_name(node) in BASES}
        levels = {text: own for text, own in pairs if own is not None}
        self._coders = {text: Coder(levels[text], parse_expression(text).label) for text in levels}
        others = {text for text, role, _ in self._expressions if role is not Role.REGRESSOR}
        narrow = {text for text in levels.keys() - others if len(levels[text]) < 1 << 16}
        self._code_types = [np.uint16 if text in narrow else np.int32 for text in levels]

    def _evaluator(self, batch: Batch, *, compiled: bool) -> Evaluator:
        design = self.design
        return Evaluator(batch, design.columns, design.transforms, compiled=compiled, as_r=design.rounds_as_r)

    def _stored_codes(self, evaluator: Evaluator) -> dict[str, Stored]:
        origin = evaluator.batch.origin
        return {
            text: own.stored(evaluator.labels(parse_expression(text)), origin) for text, own in self._coders.items()
        }

    def _stored_numbers(self, evaluator: Evaluator, text: str) -> list[Stored]:
        node = parse_expression(text)
        if text in self._bases or node.form == "column":
            return list(map(evaluator.stored, operands(node) if text in self._bases else [node]))
        return list(map(Stored, evaluator.basis(node, is_checked=not self._allow_infinite)))

    def complete(self, batch: Batch, unseen: Mapping[str, np.ndarray]) -> Complete | None:
        """A compiled short cut through `evaluate`, `gaps` and `take`, which also clears the flags of levels with rows.

        None for a batch with a matrix, or with a value that may have to be refused.
        """
        if self.design.matrix is not None:
            return None
        evaluator = self._evaluator(batch, compiled=True)
        numbers = {text: self._stored_numbers(evaluator, text) for text in self._numeric}
        if (weights := self.design.spec.weights) in numbers:
            numbers[weights] = [numbers[weights][0]._replace(is_weight=True)]
        codes = self._stored_codes(evaluator)
        plain = list(itertools.chain(*numbers.values()))
        flags = [*[None] * len(plain), *map(unseen.get, codes)]
        sifted = sift([*plain, *codes.values()], [*[np.float64] * len(plain), *self._code_types], flags)
        if sifted is None or (any(sifted.are_odd[: len(plain)]) and not self._allow_infinite):
            return None
        columns, counts = iter(sifted.columns), iter(sifted.missing)
        values = Values(
            len(sifted.columns[0]),
            {text: [next(columns) for _ in own] for text, own in numbers.items()},
            {text: next(columns) for text in codes},
            None,
        )
        of_numbers = {text: [next(counts) for _ in own] for text, own in numbers.items()}
        missing = {text: count for text, count in zip(codes, counts, strict=True) if count}
        missing |= {text: max(own) for text, own in of_numbers.items() if any(own)}
        unknown = set(itertools.compress(codes, sifted.are_odd[len(plain) :]))
        return Complete(evaluator, values, sifted.dropped, missing, unknown, numbers, codes)

    def evaluate(self, batch: Batch, *, compiled: bool = False) -> tuple[Evaluator, Values]:
        evaluator = self._evaluator(batch, compiled=compiled)
        numbers = {
            text: evaluator.variables(self._bases[text])
            if text in self._bases
            else evaluator.basis(parse_expression(text), is_checked=not self._allow_infinite)
            for text in self._numeric
        }
        codes = {text: stored.codes(compiled=compiled) for text, stored in self._stored_codes(evaluator).items()}
        return evaluator, Values(batch.rows, numbers, codes, self._matrix(batch))

    def expanded(self, evaluator: Evaluator, values: Values) -> Values:
        """For complete rows. Screening and selecting them took far less without these many columns."""
        bases = {text: evaluator.expanded(node, values.numbers[text]) for text, node in self._bases.items()}
        return replace(values, numbers=values.numbers | bases)

    def _matrix(self, batch: Batch) -> Any:
        info, matrix = self.design.matrix, batch.matrix
        if info is None:
            return None
        if matrix.shape[1] != info.width:
            found, expected = count_of(matrix.shape[1], "column"), count_of(info.width, "is", "are")
            raise DataError(f"X has {found} in {batch.origin}, where {expected} expected.")
        if info.sparse == isinstance(matrix, np.ndarray):
            from scipy.sparse import csr_array

            return csr_array(matrix) if info.sparse else matrix.toarray()
        return matrix

    def gaps(self, evaluator: Evaluator, values: Values, *, compiled: bool) -> dict[str, np.ndarray]:
        """The rows in which each expression is missing. An infinite value in a row that counts is an error."""
        gaps = {text: codes == MISSING for text, codes in values.codes.items() if codes.min(initial=0) < 0}
        suspects = [
            (text, column)
            for text, columns in values.numbers.items()
            if text not in evaluator.batch.finite or not text.isidentifier()
            for column in columns
        ]
        infinite, found = [], find_odd([column for _, column in suspects], compiled=compiled)
        for (text, column), (has_nan, has_infinity) in zip(suspects, found, strict=True):
            if has_nan:
                gaps[text] = np.isnan(column) | gaps[text] if text in gaps else np.isnan(column)
            if has_infinity:
                infinite.append((text, column))
        matrix, odd_cells = values.matrix, None
        if matrix is not None and not all_finite(matrix if isinstance(matrix, np.ndarray) else matrix.data):
            odd_cells = rows, _, cells = _odd_cells(matrix)
            gaps["X"] = np.bincount(rows[np.isnan(cells)], minlength=values.rows) > 0
        if self._allow_infinite or (not infinite and odd_cells is None):
            return gaps
        spec = self.design.spec
        weightless = [values.numbers[text][0] == 0 for text in (spec.weights, spec.trials) if text in values.numbers]
        counts = ~functools.reduce(np.logical_or, [*gaps.values(), *weightless], np.zeros(values.rows, bool))
        self.refuse_infinite(evaluator, values, counts)
        return gaps

    def refuse_infinite(self, evaluator: Evaluator, values: Values, counts: np.ndarray) -> None:
        """Name an infinite value in these rows, if there is one."""
        for text, column in ((text, column) for text, columns in values.numbers.items() for column in columns):
            if np.isinf(column[counts]).any():
                raise evaluator.infinite(parse_expression(text), np.where(counts, column, 0.0))
        odd_cells = None if values.matrix is None else _odd_cells(values.matrix)
        if odd_cells is not None and counts[odd_cells[0]].any():
            at = np.argmax(counts[odd_cells[0]])
            index, names = odd_cells[1][at], self.design.matrix and self.design.matrix.names
            raise DataError(
                f"Column {names[index] if names else f'x{index}'!r} of X has the infinite value {odd_cells[2][at]} in "
                f"{evaluator.batch.origin}. Remove those rows, or make the values missing."
            )

    def _by_role(self, values: Values) -> dict[Role, list[np.ndarray]]:
        """The codes or numbers of every expression but the regressors."""
        found: dict[Role, list[np.ndarray]] = {role: [] for role in Role}
        for (text, role, _), levels in zip(self._expressions, self._levels, strict=True):
            if role is not Role.REGRESSOR:
                found[role].append(values.numbers[text][0] if levels is None else values.codes[text])
        return found

    def block(self, values: Values, engine: Engine) -> Block:
        design, found = self.design, self._by_role(values)
        dense: Any = []
        if design.matrix is not None:
            dense, sparse = (dense, values.matrix) if design.matrix.sparse else (values.matrix.T, None)
        else:
            dense = [column for term in design.terms if not term.factors for column in _products(term, values)]
            sparse = _factors(design, values).as_sparse() if design.shape.sparse else None
        block = Block(
            dense,
            sparse,
            found[Role.RESPONSE][0].astype(np.float64, copy=False) if found[Role.RESPONSE] else np.zeros(values.rows),
            weights=next(iter(found[Role.WEIGHT]), None),
            offset=functools.reduce(np.add, found[Role.OFFSET]) if found[Role.OFFSET] else None,
            trials=next(iter(found[Role.TRIALS]), None),
            clusters=tuple(found[Role.CLUSTER]),
            effects=tuple(found[Role.EFFECT]),
            folds=tuple(found[Role.FOLD]),
            engine=engine,
            slopes=tuple(found[Role.SLOPE]),
            groups=tuple(found[Role.GROUP]),
            responses=tuple(found[Role.RESPONSE][1:]),
        )
        return block if block.compiled else replace(block, dense=block.dense_matrix())


def _odd_cells(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the entries that are not finite."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(~np.isfinite(matrix))
        return rows, columns, matrix[rows, columns]
    entries = np.flatnonzero(~np.isfinite(matrix.data))
    return np.searchsorted(matrix.indptr, entries, "right") - 1, matrix.indices[entries], matrix.data[entries]


def _products(term: Placed, values: Values) -> list[np.ndarray]:
    """Each product of the term's numeric columns, the first variable varying fastest."""
    columns = [values.numbers[variable.node.text] for variable in reversed(term.numerics)]
    if len(columns) == 1:
        return columns[0]
    with np.errstate(over="ignore", invalid="ignore"):  # The solver names a column that overflowed.
        return [functools.reduce(np.multiply, parts) for parts in itertools.product(*columns)]


def _factors(design: Design, values: Values) -> Factors:
    """The terms with factors. Those that differ only in their numeric variables share a row of codes."""
    terms = [term for term in design.terms if term.factors]
    crossings = [tuple((factor.node.text, factor.size) for factor in term.factors) for term in terms]
    distinct = list(dict.fromkeys(crossings))
    codes = np.empty((len(distinct), values.rows), code_type(max(term.cells for term in terms)))
    for cell, crossing in zip(codes, distinct, strict=True):
        cell[:] = values.codes[crossing[-1][0]]
        for text, size in reversed(crossing[:-1]):
            cell *= size
            np.add(cell, values.codes[text], out=cell, casting="unsafe")
    entries, columns = [], list[np.ndarray]()
    for term, crossing in zip(terms, crossings, strict=True):
        if not term.numerics:
            entries.append((distinct.index(crossing), term.start, term.cells, INDICATOR))
            continue
        for number, product in enumerate(_products(term, values)):
            entries.append((distinct.index(crossing), term.start + number * term.cells, term.cells, len(columns)))
            columns.append(product)
    return Factors(codes, np.array(columns, np.float64).reshape(len(columns), values.rows), np.array(entries, np.int64))
