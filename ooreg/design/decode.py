"""A task's batches as the blocks of a fit: which rows are used, and the tally of the others."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg.blas import dasum

from ooreg.blocks.block import Block, Engine
from ooreg.blocks.narrow import NarrowBlock
from ooreg.blocks.products import kernel_factors
from ooreg.blocks.rows import log_sum, tick_off
from ooreg.blocks.sieve import UNKNOWN
from ooreg.design.design import Design
from ooreg.design.evaluate import Evaluator
from ooreg.design.levels import factor_settings
from ooreg.design.row_reader import Complete, RowReader, Values
from ooreg.design.spec import EVERY_ROLE, Role
from ooreg.design.syntax import parse_expression
from ooreg.design.tally import Tally, checksums
from ooreg.errors import DataError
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
        """With a `sparse` of its own, so that a pass's CSR array or cells do not stay beside the kept codes."""
        if (factors := kernel_factors(self.block)) is None:
            return self
        return replace(self, block=replace(self.block, sparse=replace(factors).as_sparse()))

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
    watched: frozenset[str] = field(default=frozenset(), compare=False)
    """Factors whose levels are still being learned. A new one, even in an incomplete row, is an error."""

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
            values, tally = self._usable_rows(reader, batch, unseen, compiled=engine is not Engine.PLAIN)
            block = reader.block(values, engine)
            y = block.y
            with np.errstate(over="ignore", invalid="ignore"):
                if self.subtract_offset and block.offset is not None:
                    others = tuple(own - block.offset for own in block.responses)
                    block = replace(block, y=y - block.offset, offset=None, responses=others)
                tally.checksum, tally.sums = checksums(block) if self.sums_all else (_absolute_sum(y), tally.sums)
            yield Decoded(block, tally, batch.borrowed and values.matrix is batch.matrix)
            del batch, values, y, block

    def _usable_rows(
        self, reader: RowReader, batch: Batch, unseen: dict[str, np.ndarray], *, compiled: bool
    ) -> tuple[Values, Tally]:
        """The complete rows whose weight is not zero. The flags of their levels are cleared among `unseen`."""
        spec, tally = self.design.spec, Tally(read=batch.rows)
        flags = {text: own.copy() for text, own in unseen.items()}
        if complete := reader.complete(batch, flags) if compiled else None:
            evaluator, values = complete.evaluator, complete.values
            self._watch(complete.unknown, batch)
            self._note_dropped(complete, tally)
            keep = self._wanted(values, batch.origin)
        else:
            evaluator, values, keep = self._screened(reader, batch, tally, compiled=compiled)
        if keep is None:
            unseen |= flags
        else:
            values = values if keep.all() else values.take(keep, compiled=complete is not None)
            for text, own in unseen.items():
                tick_off(own, values.codes[text], compiled=complete is not None)
        tally.present = {text: ~own for text, own in unseen.items()}
        for text in [text for text, own in unseen.items() if not own.any()]:
            del unseen[text]
        values = reader.expanded(evaluator, values)
        tally.used = values.rows
        weights = values.numbers[spec.weights][0] if spec.weights else None
        tally.nobs = float(weights.sum()) if weights is not None and spec.frequency else values.rows
        if weights is not None and not spec.frequency:
            tally.log_weights = log_sum(weights)
        return values, tally

    def _screened(
        self, reader: RowReader, batch: Batch, tally: Tally, *, compiled: bool
    ) -> tuple[Evaluator, Values, np.ndarray]:
        """The values of all the rows, and flags for the usable ones. This is the way that names any fault."""
        evaluator, values = reader.evaluate(batch, compiled=compiled)
        self._watch({text for text in self.watched if (values.codes[text] == UNKNOWN).any()}, batch)
        gaps, keep = reader.gaps(evaluator, values, compiled=False), np.ones(batch.rows, bool)
        for text, gap in gaps.items():
            if gap.any():
                self._note_gap(text, np.flatnonzero(gap), evaluator, tally)
                keep &= ~gap
        tally.dropped = batch.rows - int(np.count_nonzero(keep))
        if (group := self.design.spec.group) and tally.dropped:
            tally.drop_from_groups(values.codes[group][~keep])
        keep = self._with_weight(values, keep, batch.origin)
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
        return evaluator, values, self._without_levels(values, keep)

    def _watch(self, unknown: set[str], batch: Batch) -> None:
        if new := unknown & self.watched:
            raise DataError(f"{min(new)} has a value in {batch.origin} that is not among its levels.")

    def _wanted(self, values: Values, origin: str) -> np.ndarray | None:
        """Flags for the usable ones among complete rows; None if all are."""
        if not (self.design.spec.weights or self.design.spec.trials or self.without):
            return None
        keep = self._without_levels(values, self._with_weight(values, np.ones(values.rows, bool), origin))
        return None if keep.all() else keep

    def _with_weight(self, values: Values, keep: np.ndarray, origin: str) -> np.ndarray:
        spec = self.design.spec
        if spec.weights:
            amounts = values.numbers[spec.weights][0]
            role = "frequency weight" if spec.frequency else "weight"
            _check_amounts(amounts, keep, spec.weights, role, origin, whole=spec.frequency)
            keep = keep & (amounts > 0)
        if spec.trials:
            amounts = values.numbers[spec.trials][0]
            _check_amounts(amounts, keep, spec.trials, "number of trials", origin, whole=True)
            if values.numbers[spec.formula.response][0][keep & (amounts == 0)].any():
                raise DataError(f"{origin} has successes in a row whose number of trials, {spec.trials}, is 0.")
            keep = keep & (amounts > 0)
        return keep

    def _without_levels(self, values: Values, keep: np.ndarray) -> np.ndarray:
        for text, flags in self.without:
            keep = keep & ~flags.take(values.codes[text], mode="clip")
        return keep

    def _note_dropped(self, complete: Complete, tally: Tally) -> None:
        for text, count in complete.missing.items():
            if (node := parse_expression(text)).form == "column" and not self.raise_on_missing:
                tally.missing[node.label] = count
            else:
                self._note_gap(text, complete.gap(text), complete.evaluator, tally)
        tally.dropped = int(np.count_nonzero(complete.dropped))
        if (group := self.design.spec.group) and tally.dropped:
            tally.drop_from_groups(complete.codes[group].codes(complete.dropped))

    def _note_gap(self, text: str, rows: np.ndarray, evaluator: Evaluator, tally: Tally) -> None:
        node = parse_expression(text)
        if self.raise_on_missing:
            raise DataError(
                f"{node.label!r} has a missing value in {evaluator.batch.origin}. missing='drop' leaves such rows out."
            )
        tally.missing[node.label] = len(rows)
        if node.form != "column" and (count := int(np.count_nonzero(~evaluator.missing_input(node, rows)))):
            tally.undefined[node.label] = count


def _absolute_sum(values: np.ndarray) -> float:
    """BLAS needs no second array for it."""
    return float(dasum(values)) if len(values) else 0.0


def _check_amounts(amounts: np.ndarray, keep: np.ndarray, text: str, role: str, origin: str, *, whole: bool) -> None:
    for bad, problem in ((amounts < 0, "a negative"), (whole and amounts != np.floor(amounts), "a fractional")):
        if np.any(bad) and (bad := bad & keep).any():
            raise DataError(f"{parse_expression(text).label!r} has {problem} {role}, {amounts[bad][0]:g}, in {origin}.")
