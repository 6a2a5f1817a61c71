"""Dask collections: a frame for a formula, or an array or frame as `X`."""

from __future__ import annotations

import functools
import itertools
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ooreg.errors import DataError, warn
from ooreg.sources.arrays import matrix_frame
from ooreg.sources.base import Column, MatrixInfo, Partition, Plan, Sizing, Table, Use, column_of
from ooreg.sources.deferred import Deferred, Graph, graph_of
from ooreg.sources.frames import Frame, first_type, is_a, row_labels, to_arrow
from ooreg.sources.matrices import is_sparse


def is_dask_frame(value: Any) -> bool:
    return is_a(value, "dask.dataframe", "DataFrame", "Series")


def is_dask(value: Any) -> bool:
    return is_a(value, "dask.array", "Array") or is_dask_frame(value)


class DaskTable(Table):
    slow = True

    @abstractmethod
    def builder(self, uses: Mapping[str, Use], sizing: Sizing) -> Callable[..., Partition]:
        """From a partition's number and its computed values to the partition."""

    @abstractmethod
    def frames(self, uses: Mapping[str, Use]) -> list[Any] | None:
        """The Dask frames whose partitions are those values, if all of them come from frames."""


class DaskFrameTable(DaskTable):
    """A Dask frame. Its lengths are never asked for, and only the needed columns are computed."""

    def __init__(self, frame: Any) -> None:
        self.collection = frame
        self._meta = Frame.of(frame._meta, "the Dask frame")
        self.names = list(self._meta.keys)
        self.hidden = row_labels(self.names)

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        def types(name: str) -> Iterator[Column | None]:
            column = self._meta.column(name)
            if column.dtype != object:
                yield column_of(name, to_arrow(column, name, self._meta.origin).type, self._meta.origin)
            for part in self.collection[[self._meta.keys[name]]].partitions:
                yield Frame.of(part.dropna().head(4096), self._meta.origin).describe(name)

        return {name: first_type(types(name)) for name in uses}

    def builder(self, uses: Mapping[str, Use], sizing: Sizing) -> Callable[..., Partition]:
        return functools.partial(_frame_partition, tuple(uses), sizing.batch_rows)

    def frames(self, uses: Mapping[str, Use]) -> list[Any]:
        return [self.collection[[self._meta.keys[name] for name in uses or self.names[:1]]]]

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        build, blocks = self.builder(uses, sizing), self.frames(uses)[0].to_delayed()
        return Plan([Deferred((block,), functools.partial(build, index)) for index, block in enumerate(blocks)])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(self.collection)


def _frame_partition(names: Sequence[str], batch_rows: int, index: int, value: Any) -> Partition:
    frame = Frame.of(value, f"partition {index} of the Dask frame")
    return frame.part(names, 0, frame.rows, batch_rows)


class DaskMatrixTable(DaskTable):
    """A Dask array (dense or sparse blocks) or frame as `X`, with per-row arrays cut to match its blocks."""

    def __init__(self, x: Any, vectors: Mapping[str, Any], client: Any) -> None:
        self.collection, self._vectors, self._client = x, vectors, client
        self.names = list(vectors)
        self._lengths = _block_lengths(x)
        self._beside = {
            name: vector
            for name, vector in vectors.items()
            if is_dask_frame(x) and is_dask_frame(vector) and vector.npartitions == x.npartitions
        }
        if self._beside:
            *own, first = _in_one_graph([*self._beside.values(), x])
            pieces, blocks = dict(zip(self._beside, own, strict=True)), [[block] for block in first]
        else:
            pieces, blocks = {}, _row_blocks(x)
        pieces |= {name: self._cut(name, vector, blocks) for name, vector in vectors.items() if name not in pieces}
        self._values = [(*(pieces[name][index] for name in vectors), *row) for index, row in enumerate(blocks)]
        for name in vectors:
            _check_pairing(name, pieces[name][0], blocks[0][0])
        self.matrix, self._columns = self._look_at_first_rows()

    def _cut(self, name: str, vector: Any, blocks: Sequence[Sequence[Any]]) -> list[Any]:
        if is_dask(vector):
            own = _block_lengths(vector)
            count = vector.npartitions if is_dask_frame(vector) else len(vector.chunks[0]) if vector.ndim else 0
            if count == len(blocks) and (own is None or self._lengths is None or own == self._lengths):
                return _one_per_row(vector)
            vector = vector.to_dask_array(lengths=True) if is_dask_frame(vector) else vector.copy()
            vector = vector.compute_chunk_sizes() if np.isnan(vector.shape).any() else vector
            _check_dimensions(vector)
        else:
            vector = Frame.of({name: vector}, "the per-row arrays").column(name)
        if self._lengths is None:
            graph = Graph()
            self._lengths = list(self._compute(graph, [graph.add("rows", _count_rows, row[0]) for row in blocks]))
        if len(vector) != sum(self._lengths):
            raise DataError(f"X has {sum(self._lengths):,} rows, but {name} has {len(vector):,}.")
        if is_dask(vector):
            return _one_per_row(vector.rechunk({0: tuple(self._lengths)}))
        stops = np.cumsum(self._lengths).tolist()
        return [vector[stop - length : stop] for length, stop in zip(self._lengths, stops, strict=True)]

    def _compute(self, graph: Graph, references: Sequence[Any]) -> Any:
        return graph.run(scheduler_for(self.collection, self._client), references)

    def _look_at_first_rows(self) -> tuple[MatrixInfo, dict[str, Column]]:
        """A collection's own metadata often calls sparse blocks dense, so ask a block, where it lies."""
        for index, values in enumerate(self._values):
            graph = Graph()
            ((rows, info, columns),) = self._compute(
                graph, [graph.add("look", _description, self.names, index, *values)]
            )
            if rows:
                break
        return info, columns

    def describe(self, uses: Mapping[str, Use]) -> dict[str, Column]:
        return {name: self._columns[name] for name in uses}

    def builder(self, uses: Mapping[str, Use], sizing: Sizing) -> Callable[..., Partition]:
        return functools.partial(_matrix_partition, tuple(self.names), tuple(uses), sizing.batch_rows)

    def frames(self, uses: Mapping[str, Use]) -> list[Any] | None:
        is_all = is_dask_frame(self.collection) and len(self._beside) == len(self._vectors)
        return [*self._beside.values(), self.collection] if is_all else None

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        build, lengths = self.builder(uses, sizing), self._lengths or ()
        parts = enumerate(itertools.zip_longest(self._values, lengths))
        return Plan([Deferred(values, functools.partial(build, index), rows) for index, (values, rows) in parts])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(self.collection, dict(self._vectors))


def scheduler_for(collection: Any, client: Any) -> Callable[..., Any]:
    """The `get` that the collection's own `compute` would use."""
    from dask.base import get_scheduler

    return get_scheduler(scheduler=client, collections=[collection])


def map_frames(function: Callable[..., Any], frames: Sequence[Any], meta: Any, *before: Any) -> Any:
    """A Dask frame of `function(*before, *partitions)`, with the partitions paired by position."""
    import dask.dataframe as dd

    return dd.map_partitions(
        function, *before, *frames, meta=meta, align_dataframes=False, enforce_metadata=False, transform_divisions=False
    )


def _together(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _in_one_graph(frames: Sequence[Any]) -> list[list[Any]]:
    """The blocks of each frame. Taken alone, each would get a shuffle of its own, with another row order."""
    joint, graph = map_frames(_together, frames, frames[-1]._meta).to_delayed(), Graph()
    parts = [[graph.add("part", operator.getitem, block, place) for block in joint] for place in range(len(frames))]
    return [graph.blocks(references) for references in parts]


def _check_pairing(name: str, piece: Any, block: Any) -> None:
    """Dask's shuffle through the disk, whose store is a task named zpartd, gives rows in the order that threads end."""

    def stores(value: Any) -> set[str]:
        return {key[0] for key in graph_of([value]) if isinstance(key, tuple) and str(key[0]).startswith("zpartd")}

    if stores(piece) != stores(block):
        warn(
            f"X or {name} comes from a Dask shuffle (a merge, set_index or the like), which can give its rows in "
            "another order each time, so the two may pair wrongly. Pass both as columns of one Dask frame, or "
            "persist() that frame first."
        )


def _block_lengths(collection: Any) -> list[int] | None:
    lengths: Any = [np.nan] if is_dask_frame(collection) or not collection.ndim else collection.chunks[0]
    return None if np.isnan(lengths).any() else list(lengths)


def _check_dimensions(array: Any) -> None:
    if array.ndim not in (1, 2):
        raise DataError(f"A Dask array must have rows and columns, but has the shape {array.shape}.")


def _row_blocks(collection: Any) -> list[list[Any]]:
    if is_dask_frame(collection):
        return [[block] for block in collection.to_delayed()]
    _check_dimensions(collection)
    # Optimised one at a time, X and y would each get their own copy of the work that they share.
    blocks = collection.to_delayed(optimize_graph=False)
    return [list(row) for row in blocks.reshape(len(blocks), -1)]


def _one_per_row(collection: Any) -> list[Any]:
    rows, graph = _row_blocks(collection), Graph()
    if len(rows[0]) == 1:
        return [row[0] for row in rows]
    return graph.blocks([graph.add("row", _side_by_side, *row) for row in rows])


def _count_rows(block: Any) -> int:
    return block.shape[0]


def _side_by_side(*blocks: Any) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    parts = [block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block for block in blocks]
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array, hstack

        return hstack([csr_array(part) for part in parts], format="csr")
    return np.hstack(parts)


def _matrix_frame(names: Sequence[str], index: int, *values: Any) -> Frame:
    vectors = dict(zip(names, values, strict=False))
    return matrix_frame(_side_by_side(*values[len(names) :]), vectors, f"block {index} of the Dask collection")


def _description(names: Sequence[str], index: int, *values: Any) -> tuple[int, MatrixInfo, dict[str, Column]]:
    frame = _matrix_frame(names, index, *values)
    assert frame.matrix is not None
    return frame.rows, frame.matrix.info(), {name: first_type([frame.describe(name)]) for name in names}


def _matrix_partition(
    names: Sequence[str], used: Sequence[str], batch_rows: int, index: int, *values: Any
) -> Partition:
    frame = _matrix_frame(names, index, *values)
    return frame.part(used, 0, frame.rows, batch_rows)
