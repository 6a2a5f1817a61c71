"""A Dask array or frame as `X`, and the per-row arrays that must keep in step with its blocks."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ooreg.errors import DataError
from ooreg.sources.base import Column, MatrixInfo, Partition, Plan, Sizing, Use
from ooreg.sources.dask.deferred import Deferred, Graph
from ooreg.sources.dask.pairing import disk_shuffles, warn_of_labels, warn_of_pairing
from ooreg.sources.dask.table import DaskTable, is_dask, is_dask_frame, map_frames, scheduler_for, token_of
from ooreg.sources.frames.arrays import matrix_frame
from ooreg.sources.frames.matrices import is_sparse
from ooreg.sources.frames.table import Frame, first_type, is_labelled


class DaskMatrixTable(DaskTable):
    def __init__(self, x: Any, vectors: Mapping[str, Any], client: Any) -> None:
        self.collection, self._vectors, self._client = x, vectors, client
        self.names = list(vectors)
        self._lengths, blocks = _block_lengths(x), _row_blocks(x)
        pieces = {name: _one_per_row(vector) for name, vector in vectors.items() if is_dask(vector)}
        beside = {name: vector for name, vector in vectors.items() if _goes_beside(vector, x)}
        shuffles = disk_shuffles(blocks[0][0])
        for name in vectors:
            own = disk_shuffles(pieces.get(name, [None])[0])
            if len(own) != len(shuffles) if name in beside else own != shuffles:
                warn_of_pairing(f"X or {name}")
        frames, is_plain = [*beside.values(), x], is_dask_frame(x) and len(beside) == len(vectors)
        if beside:
            joint = _in_one_graph(frames)
            if len(disk_shuffles(joint[0][0])) > len(shuffles):
                joint, is_plain = _in_one_graph(frames, shuffle="tasks"), False
                if disk_shuffles(joint[0][0]):
                    warn_of_pairing(f"X or {next(iter(beside))}")
            pieces, blocks = pieces | dict(zip(beside, joint, strict=False)), [[block] for block in joint[-1]]
        self._frames = frames if is_plain else None
        self._check_labels(vectors, blocks)
        cuts = [pieces[n] if n in beside else self._cut(n, v, pieces.get(n), blocks) for n, v in vectors.items()]
        self._values = [(*(cut[index] for cut in cuts), *row) for index, row in enumerate(blocks)]
        self.matrix, self._columns = self._look_at_first_rows()

    def _check_labels(self, vectors: Mapping[str, Any], blocks: Sequence[Sequence[Any]]) -> None:
        """`from_pandas` sorts a frame by its labels, and a pandas `y` stays as it was. This also counts the rows."""
        labelled = {name: vector for name, vector in vectors.items() if is_labelled(vector)}
        if labelled and is_dask_frame(self.collection):
            import pandas as pd

            graph = Graph()
            parts = self._compute(graph, [graph.add("labels", _labels, row[0]) for row in blocks])
            self._lengths, labelled = list(map(len, parts)), {"X": pd.concat(parts), **labelled}
        warn_of_labels(labelled)

    def _cut(self, name: str, vector: Any, pieces: list[Any] | None, blocks: Sequence[Sequence[Any]]) -> list[Any]:
        """A per-row array in as many pieces as X has. `pieces` are its own blocks, if it is Dask's."""
        if pieces is None:
            vector = Frame.of({name: vector}, "the per-row arrays").column(name)
            own = [len(vector)]
        else:
            known = _block_lengths(vector)
            if len(pieces) == len(blocks) and (known is None or self._lengths in (None, known)):
                return pieces
            own = known or self._count(pieces)
        self._lengths = self._lengths or self._count([row[0] for row in blocks])
        if sum(own) != sum(self._lengths):
            raise DataError(f"X has {sum(self._lengths):,} rows, but {name} has {sum(own):,}.")
        spans = list(itertools.pairwise(np.cumsum([0, *self._lengths]).tolist()))
        if pieces is None:
            return [vector[start:stop] for start, stop in spans]
        graph, starts, references = Graph(), np.cumsum([0, *own[:-1]]), []
        for start, stop in spans:
            first = int(np.searchsorted(starts, start, "right")) - 1
            chosen = pieces[first : max(first + 1, int(np.searchsorted(starts, stop)))]
            references.append(graph.add("cut", _rows_of, start - int(starts[first]), stop - start, *chosen))
        return graph.blocks(references)

    def _count(self, blocks: Sequence[Any]) -> list[int]:
        graph = Graph()
        return list(self._compute(graph, [graph.add("rows", _count_rows, block) for block in blocks]))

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
        return self._frames

    def plan(self, uses: Mapping[str, Use], sizing: Sizing) -> Plan:
        build, lengths = self.builder(uses, sizing), self._lengths or ()
        parts = enumerate(itertools.zip_longest(self._values, lengths))
        return Plan([Deferred(values, functools.partial(build, index), rows) for index, (values, rows) in parts])

    def fingerprint(self, uses: Mapping[str, Use]) -> str:
        from dask.base import tokenize

        return tokenize(token_of(self.collection), {name: token_of(vector) for name, vector in self._vectors.items()})


def _together(*partitions: Any) -> tuple[Any, ...]:
    return partitions


def _in_one_graph(frames: Sequence[Any], shuffle: str | None = None) -> list[list[Any]]:
    """The blocks of each frame. Taken alone, each would get a shuffle of its own, with another row order.

    Dask may still give each its own. A `shuffle` by "tasks" then keeps one order, at the price of memory.
    """
    import dask

    with dask.config.set({"dataframe.shuffle.method": shuffle} if shuffle else {}):
        joint, graph = map_frames(_together, frames, frames[-1]._meta).to_delayed(), Graph()
    parts = [[graph.add("part", operator.getitem, block, place) for block in joint] for place in range(len(frames))]
    return [graph.blocks(references) for references in parts]


def _goes_beside(vector: Any, x: Any) -> bool:
    return is_dask_frame(x) and is_dask_frame(vector) and vector.npartitions == x.npartitions


def _block_lengths(collection: Any) -> list[int] | None:
    lengths: Any = [np.nan] if is_dask_frame(collection) or not collection.ndim else collection.chunks[0]
    return None if np.isnan(lengths).any() else list(lengths)


def _row_blocks(collection: Any) -> list[list[Any]]:
    if is_dask_frame(collection):
        return [[block] for block in collection.to_delayed()]
    if collection.ndim not in (1, 2):
        raise DataError(f"A Dask array must have rows and columns, but has the shape {collection.shape}.")
    # Optimised one at a time, X and y would each get their own copy of the work that they share.
    blocks = collection.to_delayed(optimize_graph=False)
    return [list(row) for row in blocks.reshape(len(blocks), -1)]


def _one_per_row(collection: Any) -> list[Any]:
    rows, graph = _row_blocks(collection), Graph()
    if len(rows[0]) == 1:
        return [row[0] for row in rows]
    return graph.blocks([graph.add("row", _side_by_side, *row) for row in rows])


def _count_rows(block: Any) -> int:
    return block.shape[0] if hasattr(block, "shape") else len(block)


def _labels(block: Any) -> Any:
    return block.index.to_frame()[[]]


def _rows_of(start: int, count: int, *blocks: Any) -> Any:
    """Each kind is joined in its own way, which keeps masks and the order of categories."""
    if is_labelled(blocks[0]):
        import pandas as pd

        rows = pd.concat(blocks).iloc[start : start + count]
        return rows.squeeze(axis=1) if rows.ndim == 2 else rows
    return _joined([block.toarray() if is_sparse(block) else block for block in blocks], 0)[start : start + count]


def _joined(arrays: Sequence[Any], axis: int) -> np.ndarray:
    return (np.ma if any(map(np.ma.isMaskedArray, arrays)) else np).concatenate(arrays, axis)


def _side_by_side(*blocks: Any) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    parts = [block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block for block in blocks]
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array, hstack

        return hstack([csr_array(part) for part in parts], format="csr")
    return _joined(parts, 1)


def _matrix_frame(names: Sequence[str], index: int, *values: Any) -> Frame:
    vectors = dict(zip(names, values, strict=False))
    rows = _count_rows(values[-1])
    for name, vector in vectors.items():
        if (own := _count_rows(vector)) != rows:
            raise DataError(
                f"The numbers of rows differ in block {index} of the Dask collection: X has {rows:,}, and {name} has "
                f"{own:,}. Partition them alike, or pass {name} as a NumPy array."
            )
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
