"""From a batch to a block: evaluate the expressions, deal with incomplete rows, and lay the terms out in slots."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ooreg.blocks.block import Block, Engine
from ooreg.blocks.factors import INDICATOR, Factors, code_type
from ooreg.blocks.narrow import NarrowBlock
from ooreg.blocks.products import kernel_factors
from ooreg.blocks.rows import all_finite, find_odd, take_rows, tick_off
from ooreg.design.design import Design, Placed
from ooreg.design.evaluate import BASES, Evaluator
from ooreg.design.functions import function_name
from ooreg.design.levels import MISSING, UNKNOWN, Coder, factor_settings
from ooreg.design.spec import EVERY_ROLE, Role
from ooreg.design.syntax import parse_expression
from ooreg.design.tally import Tally, checksums
from ooreg.errors import DataError, count_of
from ooreg.sources.base import Batch

# Below this much work (in rough nanoseconds), NumPy has finished before the compiled kernels have loaded.
COMPILED_WORK = 3e7


@dataclass(frozen=True)
class Decoded:
    block: Block
    tally: Tally
    borrowed: bool = False

    @property
    def rows(self) -> int:
        return self.tally.read

    @property
    def nbytes(self) -> int:
        return self.block.nbytes(with_regressors=not self.borrowed)

    def copy(self) -> Decoded:
        return copy.deepcopy(self)

    def unpacked(self) -> Decoded:
        """With a `sparse` of its own, so that a CSR array that one pass builds does not stay beside the kept codes."""
        factors = kernel_factors(self.block)
        return self if factors is None else replace(self, block=replace(self.block, sparse=factors.as_sparse()))

    def packed(self) -> Packed:
        return Packed(NarrowBlock.of(self.block, with_dense=not self.borrowed), self.tally, self.borrowed)


@dataclass(frozen=True)
class Packed:
    """A `Decoded` in fewer bytes, to be kept between passes."""

    narrow: NarrowBlock
    tally: Tally
    borrowed: bool

    @property
    def nbytes(self) -> int:
        return self.narrow.block.nbytes(with_regressors=not self.borrowed)

    def copy(self) -> Packed:
        return copy.deepcopy(self)

    def unpacked(self) -> Decoded:
        return Decoded(self.narrow.widened(), self.tally, self.borrowed)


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

    def evaluate(self, batch: Batch, *, compiled: bool = False) -> tuple[Evaluator, Values]:
        design = self.design
        evaluator = Evaluator(batch, design.columns, design.transforms, compiled=compiled, as_r=design.rounds_as_r)
        numbers = {
            text: evaluator.variables(self._bases[text])
            if text in self._bases
            else evaluator.basis(parse_expression(text), is_checked=not self._allow_infinite)
            for text in self._numeric
        }
        codes = {
            text: coder.codes(evaluator.labels(parse_expression(text)), batch.origin, compiled=compiled)
            for text, coder in self._coders.items()
        }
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


@dataclass(frozen=True)
class Decoder:
    """Turns one task's batches into the blocks of a fit."""

    design: Design
    raise_on_missing: bool
    subtract_offset: bool
    engine: Engine
    """PLAIN gives way to the kernels if the task turns out to be large."""
    sums_all: bool = field(default=False, compare=False)
    """Whether the checksum covers the columns too, and not only the response."""
    without: tuple[tuple[str, np.ndarray], ...] = ()
    """Factors, each with flags for the levels whose rows are left out."""

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Decoded]:
        # An infinite value fails only its own group, and the groups' own passes tell which of them have rows.
        spec, levels = self.design.spec, self.design.levels
        reader = RowReader(self.design, EVERY_ROLE, allow_infinite=spec.group is not None, defer=True)
        noted = {text for text, *_ in spec.expressions(EVERY_ROLE - {Role.GROUP})}
        unseen = {text: np.ones(len(levels[text]), bool) for text in levels if text in noted or text != spec.group}
        engine, work = self.engine, 0.0
        for batch in batches:
            work += batch.rows * self.design.shape.gram_row_cost
            engine = Engine.COMPILED if engine is Engine.PLAIN and work > COMPILED_WORK else engine
            values, tally = self._usable_rows(reader, batch, engine)
            _note_levels(values.codes, unseen, tally, compiled=engine is not Engine.PLAIN)
            block = reader.block(values, engine)
            y = block.y
            with np.errstate(over="ignore", invalid="ignore"):
                if self.subtract_offset and block.offset is not None:
                    others = tuple(own - block.offset for own in block.responses)
                    block = replace(block, y=y - block.offset, offset=None, responses=others)
                tally.checksum, tally.sums = checksums(block) if self.sums_all else (float(np.abs(y).sum()), tally.sums)
            yield Decoded(block, tally, batch.borrowed and values.matrix is batch.matrix)
            del batch, values, y, block

    def _usable_rows(self, reader: RowReader, batch: Batch, engine: Engine) -> tuple[Values, Tally]:
        """The complete rows whose weight is not zero."""
        spec, compiled = self.design.spec, engine is not Engine.PLAIN
        evaluator, values = reader.evaluate(batch, compiled=compiled)
        gaps = reader.gaps(evaluator, values, compiled=compiled)
        tally, keep = Tally(read=batch.rows), np.ones(batch.rows, bool)
        for text, gap in gaps.items():
            if gap.any():
                self._note_gap(text, gap, evaluator, tally)
                keep &= ~gap
        tally.dropped = batch.rows - int(np.count_nonzero(keep))
        if spec.group and tally.dropped:
            tally.drop_from_groups(values.codes[spec.group][~keep])
        if spec.weights:
            amounts = values.numbers[spec.weights][0]
            role = "frequency weight" if spec.frequency else "weight"
            _check_amounts(amounts[keep], spec.weights, role, batch.origin, whole=spec.frequency)
            keep &= amounts > 0
        if spec.trials:
            amounts = values.numbers[spec.trials][0]
            _check_amounts(amounts[keep], spec.trials, "number of trials", batch.origin, whole=True)
            if values.numbers[spec.formula.response][0][keep & (amounts == 0)].any():
                raise DataError(f"{batch.origin} has successes in a row whose number of trials, {spec.trials}, is 0.")
            keep &= amounts > 0
        for text in gaps.keys() & values.codes.keys():
            if (unknown := keep & (values.codes[text] == UNKNOWN)).any():
                value = evaluator.label_at(parse_expression(text), int(np.argmax(unknown)))
                declared = any(factor_settings(part).levels is not None for part in parse_expression(text).walk())
                cause = (
                    "is not among its given levels"
                    if declared
                    else "was not there before: the data changed between passes"
                )
                raise DataError(f"{text} has the value {value!r} in {batch.origin}, which {cause}.")
        for text, flags in self.without:
            keep &= ~flags.take(values.codes[text], mode="clip")
        values = reader.expanded(evaluator, values if keep.all() else values.take(keep, compiled=compiled))
        tally.used = values.rows
        weights = values.numbers[spec.weights][0] if spec.weights else None
        tally.nobs = float(weights.sum()) if weights is not None and spec.frequency else values.rows
        if weights is not None and not spec.frequency:
            tally.log_weights = float(np.log(weights).sum())
        return values, tally

    def _note_gap(self, text: str, gap: np.ndarray, evaluator: Evaluator, tally: Tally) -> None:
        node = parse_expression(text)
        if self.raise_on_missing:
            raise DataError(
                f"{node.label!r} has a missing value in {evaluator.batch.origin}. missing='drop' leaves such rows out."
            )
        tally.missing[node.label] = int(np.count_nonzero(gap))
        if node.form != "column" and (count := int(np.count_nonzero(gap & ~evaluator.missing_input(node)))):
            tally.undefined[node.label] = count


def _check_amounts(amounts: np.ndarray, text: str, role: str, origin: str, *, whole: bool) -> None:
    for bad, problem in ((amounts < 0, "a negative"), (whole and amounts != np.floor(amounts), "a fractional")):
        if np.any(bad):
            raise DataError(f"{parse_expression(text).label!r} has {problem} {role}, {amounts[bad][0]:g}, in {origin}.")


def _note_levels(
    codes: Mapping[str, np.ndarray], unseen: dict[str, np.ndarray], tally: Tally, *, compiled: bool
) -> None:
    for text in list(unseen):
        tick_off(unseen[text], codes[text], compiled=compiled)
        tally.present[text] = ~unseen[text]
        if not unseen[text].any():
            del unseen[text]
